"""Edges, grain and rugged ground, against minima that are known in closed form."""

import numpy as np
import pytest
from support import Watched, frozen_noise

from dfo_sqp import OutputConstraint, minimize


@pytest.mark.parametrize("seed", range(3))
def test_vertex_is_reached_where_runs_fail_beyond_every_limit(seed):
    """Eight curved limits meet at all ones, so nearly every run around it would fail."""
    rng = np.random.default_rng(seed)

    def simulator(x):
        loads = 2 * x**2 + np.roll(x, 1) ** 2
        if loads.max() > 3.001:
            raise RuntimeError("the structure has buckled")
        return -x.sum() + 5e-4 * rng.normal(), loads + 5e-4 * rng.normal(size=8)

    result = minimize(
        simulator,
        np.linspace(0.2, 0.6, 8),
        constraints=OutputConstraint(ub=3),
        catch=(RuntimeError,),
    )
    assert result.x.sum() > 8 - 3e-3
    assert result.nfev < 450 and result.nfail < result.nfev / 3


def test_constraint_that_is_all_shape_at_first_is_met():
    """The angle's size says nothing of its scale, and only a noisy constraint shows it."""
    for seed in (0, 1, 8, 11, 38, 41, 42, 72, 79):
        rng = np.random.default_rng(seed)

        def simulator(x, rng=rng):
            outputs = (x[0] - 0.5) ** 2, x[0] - np.sin(x[1])
            return tuple(outputs + rng.uniform(-2e-3, 2e-3, 2))

        x = minimize(simulator, [2.0, 900.0 + seed], constraints=OutputConstraint(0, 0)).x
        assert abs(x[0] - np.sin(x[1])) < 1e-2


def test_far_ground_is_reached_past_fine_ripples():
    """Ripples cut the scales to a thousandth of the way that there is to go."""

    def simulator(x):
        return np.sum(0.3 * abs(np.sin(40 * x)) - x / 20), float(x[0] + x[1] > 170)

    result = minimize(
        simulator, [50.0, 40, 60], bounds=[(0, 100)] * 3, constraints=OutputConstraint(ub=0.5)
    )
    assert result.x.sum() > 240 and result.constr[0] == 0


def test_grain_is_found_in_every_output():
    def simulator(x):
        offsets = 1e-3 * frozen_noise(np.floor(x / 0.03) + 0.0, 2)
        return x.sum() + offsets[0], x @ x + offsets[1]

    results = [
        minimize(simulator, [0.3, 0.1 * k, -0.2], constraints=OutputConstraint(ub=3), rng=k)
        for k in range(6)
    ]
    assert max(one.x.sum() for one in results) < -3 + 6e-3
    grainy = [one.noise > 1e-4 for one in results]
    assert sum(one.all() for one in grainy) >= 3


def test_start_of_1e20_excuses_no_worse_answer_than_a_run():
    def simulator(x):
        return round(x[1] ** 2 + x[2] ** 2, 4), round(10 * (x[3] - x[0] ** 2), 4)

    fun = Watched(simulator)
    result = minimize(fun, [-1.2, 1e10, 1e10, 1], constraints=OutputConstraint(0, 0))
    least = min(f for f, c in map(simulator, fun.points) if c == 0)
    assert simulator(result.x)[0] <= least + 1e-3


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(("least", "whole"), [(0, [0, 0]), (3, [1, 0])])
def test_start_on_the_minimum_of_a_printed_output_is_a_success(least, whole, seed):
    """All runs near it tie, which says nothing of the curvature."""
    result = minimize(
        lambda x: round((x[0] - 1) ** 2 + (x[1] - 2) ** 2 + least, 3),
        [1.0, 2.0],
        bounds=[(0, 5)] * 2 if any(whole) else None,
        integrality=whole,
        rng=seed,
    )
    assert result.success and result.fun == least
