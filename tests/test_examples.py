"""The examples run, and show what they claim."""

from pathlib import Path

import calibrate
import help_desk
import numpy as np
import oscillator
import pytest
from support import python

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_oscillator_is_solved_where_slsqp_fails():
    answers = oscillator.solve_all()
    (ours, miss), (plain, _), (best, _) = (
        oscillator.simulate(x, 1e-10) for x, _ in answers.values()
    )
    assert ours == pytest.approx(best, rel=2e-3)
    assert abs(miss).max() < 2e-3
    assert abs(plain - best) > 10 * abs(ours - best)


@pytest.mark.parametrize(
    ("script", "shown"),
    [
        ("measure_noise.py", "trustworthy digits"),
        ("sensitivities.py", "L-BFGS-B with"),
        ("trajectory.py", "Fuel: 168.66 after"),  # as SLSQP finds with every digit
        # The best tank is as high as it is wide: its area is 3 (200 pi)^(1/3).
        ("parallel.py", "objective   25.69"),
        ("dask_cluster.py", "objective   25.69"),
        ("resume.py", "objective   25.69"),
        ("ask_tell.py", "objective   25.69"),
    ],
)
def test_example_runs(script, shown):
    assert shown in python(EXAMPLES / script, check=True).stdout


def test_calibration_agrees_with_the_accurate_simulator():
    ours, _, accurate = calibrate.fit_all()
    variance = 2 * accurate.cost / (accurate.fun.size - 4)
    errors = np.sqrt(variance * np.linalg.inv(accurate.jac.T @ accurate.jac).diagonal())
    assert ours.success
    assert (abs(ours.x - accurate.x) < 0.3 * errors).all()
    np.testing.assert_allclose(ours.x_error, errors, rtol=0.15)


def test_paper_tables_and_figure(tmp_path):
    printed = python(EXAMPLES / "paper_tables.py", 1, cwd=tmp_path, check=True).stdout
    assert printed.count("BT11") == 6
    assert (tmp_path / "convergence.png").read_bytes().startswith(b"\x89PNG")


def test_seeds_gain_on_a_discrete_event_model():
    result = help_desk.solve(seeded=True, trial=0, maxfev=120)
    assert help_desk.excess(result.x) < 0.04 * help_desk.excess(np.array(help_desk.START))
