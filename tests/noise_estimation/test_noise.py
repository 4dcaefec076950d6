"""`ecnoise` and `estimate_noise` against noise of a known size."""

from math import factorial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds
from support import Watched, frozen_noise, never_run

from noise_estimation import SimulationFailed, ecnoise, estimate_noise
from noise_estimation.patterns import step_at

X = np.array([0.7, 1.3])


def smooth(x):
    return np.exp(x[0]) * np.sin(x[1])


def factor_off(found, truth):
    return np.exp(np.abs(np.log(np.divide(found, truth))))


def test_ecnoise_is_the_formula_of_more_and_wild():
    values = np.linspace(0, 1, 9) ** 2 + 1e-4 * np.random.default_rng(3).standard_normal(9)
    found = ecnoise(values)
    column, gamma = np.diff(values, 3), factorial(3) ** 2 / factorial(6)
    assert found.order == 3
    assert found.sigma == pytest.approx(np.sqrt(gamma * np.mean(column**2)))
    np.testing.assert_allclose(found.table[:6, 3], column)


@given(st.sampled_from([0.0, -1.0, 1e3]), st.integers(-100, 100), st.integers(0, 1000))
def test_ecnoise_ignores_an_offset_and_follows_a_factor(offset, power, seed):
    values = np.linspace(-1, 1, 10) + 1e-3 * np.random.default_rng(seed).standard_normal(10)
    moved = ecnoise(2.0**power * (values + offset))
    assert moved.sigma == pytest.approx(2.0**power * ecnoise(values).sigma, rel=1e-6, abs=0)


@pytest.mark.parametrize("kind", ["gaussian", "uniform", "deterministic"])
@pytest.mark.parametrize(
    ("sigma", "value", "size"), [(1e-11, 0, 1), (1e-6, 1e6, 1e-6), (1e-3, 0, 1e6), (0.1, 1, 1)]
)
def test_level_is_found_with_no_hint(kind, sigma, value, size):
    found = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        draw = {
            "gaussian": lambda x, rng=rng: rng.standard_normal(),
            "uniform": lambda x, rng=rng: rng.uniform(-(3**0.5), 3**0.5),
            "deterministic": frozen_noise,
        }[kind]

        def fun(x, draw=draw):
            return value + (smooth(x / size) - smooth(X)) + sigma * draw(x)

        found.append(estimate_noise(fun, size * X, rng=seed))
    off = factor_off([one.sigma for one in found], sigma)
    assert np.mean(off <= 2) >= 0.85
    assert np.mean(off <= 4) >= 0.95
    # A table of ten, two runs that prove its level, and five that look for jumps.
    assert np.median([one.nfev for one in found]) <= 17


def test_each_output_gets_its_own_level():
    rng, levels = np.random.default_rng(0), np.array([1e-12, 1e-7, 1e-2])
    found = estimate_noise(lambda x: smooth(x) + levels * rng.standard_normal(3), X)
    assert (factor_off(found.sigma, levels) < 3).all()
    np.testing.assert_array_equal(found.bound, 3 * found.sigma)


@given(st.lists(st.sampled_from([0.0, 1e-9, 1e-3, 1.0, np.inf]), min_size=4, max_size=4))
def test_no_run_leaves_the_bounds(gaps):
    lower, upper = X - gaps[:2], X + gaps[2:]
    upper[0] += 1e-6
    fun = Watched(lambda x: smooth(x) + 1e-5 * frozen_noise(x))
    found = estimate_noise(fun, X, bounds=Bounds(lower, upper))
    assert ((lower <= fun.points) & (fun.points <= upper)).all()
    assert factor_off(found.sigma, 1e-5) < 4
    assert found.nfev == len(fun.calls)


@pytest.mark.parametrize(
    ("rounding", "quantum"),
    [
        (lambda v: round(v, 6), 1e-6),
        (lambda v: round(v, 2), 1e-2),
        (lambda v: float(f"{1e5 * v:.4e}"), 10.0),
        (np.float32, 2.0**-23),
        (lambda v: round(64 * v) / 64, 1 / 64),
        (lambda v: round(4 * v) / 4, 1 / 4),
    ],
)
def test_rounded_output_gives_its_quantum_over_root_twelve(rounding, quantum):
    found = estimate_noise(lambda x: rounding(smooth(x)), X)
    assert found.trusted
    assert factor_off(found.sigma, quantum / 12**0.5) < 1.6


@pytest.mark.parametrize(("fun", "status"), [(smooth, "smooth"), (lambda x: 2.5, "constant")])
def test_function_without_noise_gives_rounding_level(fun, status):
    found = estimate_noise(fun, X)
    assert found.status == status
    assert 0 < found.sigma < 1e-14
    assert "no noise above floating-point rounding" in repr(found)


@pytest.mark.parametrize(
    "shape", [np.abs, np.sign, lambda t: np.maximum(t, 0), lambda t: np.abs(t - 1e-3)]
)
@pytest.mark.parametrize("background", [smooth, lambda x: 0.0])
def test_kink_or_jump_is_not_passed_off_as_noise(shape, background):
    for seed in range(10):
        found = estimate_noise(lambda x: background(x) + shape(x[0] - X[0]), X, rng=seed)
        assert not found.trusted or found.sigma < 1e-12


def test_a_few_failed_runs_do_not_lose_the_estimate():
    def fun(x):
        if len(watched.calls) == 2:
            raise SimulationFailed
        return np.nan if len(watched.calls) == 7 else smooth(x) + 1e-5 * frozen_noise(x)

    watched = Watched(fun)
    found = estimate_noise(watched, X)
    assert found.status == "detected"
    assert factor_off(found.sigma, 1e-5) < 3


def test_no_estimate_says_why_and_what_to_try():
    found = estimate_noise(lambda x: np.nan, X)
    assert (found.status, found.trusted, np.isnan(found.sigma)) == ("failed", False, True)
    assert "try another point" in repr(found)


def test_report_and_plot():
    found = estimate_noise(lambda x: round(smooth(x), 6), X)
    assert "6 trustworthy digits" in repr(found)
    assert "order 3" in found.report(table=True)
    np.testing.assert_array_equal(found.plot().axes[0].lines[0].get_ydata(), found.table[:, 0])


def test_given_line_is_followed():
    fun = Watched(lambda x, shift: smooth(x) + shift + 1e-6 * frozen_noise(x))
    estimate_noise(fun, X, args=(1.0,), direction=[0, 2], spacing=0.01)
    assert (fun.points[:, 0] == X[0]).all()
    np.testing.assert_allclose(np.diff(fun.points[:10, 1]), 0.01)


def test_processes_give_the_same_estimate():
    def fun(x):
        return round(float(np.exp(x[0]) * x[1]), 7) + 1e-6 * np.sin(1e9 * x[0])

    assert estimate_noise(fun, X, n_jobs=2).sigma == estimate_noise(fun, X).sigma


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": [np.nan]}, r"x\[0\] is nan"),
        ({"bounds": [(1, 2), (0, 2)]}, "outside its bounds"),
        ({"bounds": [(0.7, 0.7), (1.3, 1.3)]}, "fix every variable"),
        ({"direction": [0, 0]}, "not all zero"),
        ({"spacing": -1}, "above 0"),
        ({"n_jobs": 2, "workers": map}, "not both"),
    ],
)
def test_bad_input_is_refused_before_any_run(options, message):
    with pytest.raises(ValueError, match=message):
        estimate_noise(never_run, **{"x": X} | options)


def test_ecnoise_needs_four_values():
    with pytest.raises(ValueError, match="at least 4"):
        ecnoise([1.0, 2.0, 3.0])


def test_constant_output_does_not_send_runs_far_afield():
    fun = Watched(lambda x: [smooth(x), 1.0])
    assert list(estimate_noise(fun, X).status) == ["smooth", "constant"]
    assert np.abs(fun.points).max() < 10


@pytest.mark.parametrize(
    ("values", "step"),
    [([0.001, 0.002, 0.007, 0.115, 1.25], 1e-3), ([0.00113, 0.00247, 0.0071, 0.115, 1.25], 1e-5)],
)
def test_fixed_decimals_are_told_from_significant_digits(values, step):
    assert step / 10 < step_at(np.array(values), 0.002) < 1.001 * step
