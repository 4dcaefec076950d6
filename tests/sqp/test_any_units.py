"""The answer does not depend on units, on an origin, or on bounds that never bind."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import frozen_noise

from dfo_sqp import OutputConstraint, gradient, hessian, least_squares, minimize
from dfo_sqp.differences.survey import Known, survey

EXPONENTS = st.lists(st.integers(-7, 7), min_size=2, max_size=2)


def valley(z):
    with np.errstate(over="ignore"):
        return np.cosh(z[0] - 1) + (z[1] - 2 + 0.3 * z[0]) ** 2


@settings(max_examples=15)
@given(EXPONENTS, st.sampled_from([0, 1e4]), st.sampled_from([1e12, np.inf]), st.booleans())
def test_minimum_in_any_units(exponents, origin, reach, from_zero):
    units = 10.0 ** np.array(exponents)
    start = units * (origin + (0 if from_zero else np.array([3, -1])))
    result = minimize(
        lambda x: round(valley(x / units - origin), 6), start, bounds=[(-reach, reach)] * 2
    )
    assert result.success
    assert valley(result.x / units - origin) < 1 + 1e-5


@given(EXPONENTS, st.sampled_from([0, 1e4]), st.integers(0, 100))
def test_derivatives_in_any_units(exponents, origin, seed):
    units, rng = 10.0 ** np.array(exponents), np.random.default_rng(seed)
    slope = np.array([np.sinh(-1) - 1.2, -4])
    bend = np.array([[np.cosh(1) + 0.18, 0.6], [0.6, 2]])
    for tool, truth, unit in ((gradient, slope, units), (hessian, bend, np.outer(units, units))):
        found = tool(lambda x: rng.normal(valley(x / units - origin), 1e-6), units * origin)
        assert (np.abs(found.value * unit - truth) <= 2 * found.error * unit).all()
        assert (found.error * unit < 0.2).all()


def test_steep_wall_is_not_taken_for_noise():
    result = minimize(lambda x: np.cosh(8 * (x[0] + 1)) + (x[1] - 3) ** 2, [5.0, 0.0])
    assert (result.success, result.fun) == (True, pytest.approx(1, abs=1e-8))


@pytest.mark.parametrize(("seed", "digits"), [(21, 17), (355, 17), (50, 6), (158, 6)])
def test_no_success_rests_on_the_noise_or_the_lengths_of_a_wall_left_behind(seed, digits):
    rng = np.random.default_rng(seed)
    size, rate = rng.integers(2, 5), rng.uniform(4, 11)
    least = rng.uniform(-3, 3, size)
    start = np.round(rng.uniform(-3, 3, size)) * (rng.random(size) < 0.6)
    start[0] = np.round(least[0] + rng.uniform(3, 6))

    def wall(x):
        return np.cosh(rate * (x[0] - least[0])) + np.sum((x[1:] - least[1:]) ** 2)

    result = minimize(lambda x: float(f"{wall(x):.{digits}e}"), start)
    assert not result.success or wall(result.x) < 1.001


def test_error_bar_of_a_slope_under_heavy_noise_covers():
    rng = np.random.default_rng(0)
    found = [gradient(lambda x: rng.normal(np.cos(x[0]), 0.03), [1.0], rng=k) for k in range(20)]
    assert sum(abs(one.value[0] + np.sin(1)) <= one.error[0] < 0.8 for one in found) >= 18


def test_nearly_dependent_parameters_get_the_answer_of_linear_algebra():
    times = 1.8e9 + 3600 * np.arange(30)
    data = np.random.default_rng(0).normal(5 + 1e-5 * (times - times[0]), 0.02)
    (slope, _), covariance = np.polyfit(times - times.mean(), data, 1, cov=True)
    fit = least_squares(lambda x: x[0] * times + x[1] - data, [0.0, 0.0])
    assert abs(fit.x[0] - slope) < 0.01 * covariance[0, 0] ** 0.5
    assert fit.x_error[0] == pytest.approx(covariance[0, 0] ** 0.5, rel=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_run_at_the_answer_meets_the_limits_of_a_simulator_that_repeats_itself(seed):
    def simulator(x):
        return x.sum(), np.array([x @ x, -x[0]]) + 1e-4 * frozen_noise(x, 2)

    result = minimize(
        simulator, [0.5, 0.2, 0.1], constraints=OutputConstraint(ub=[3, 0.5]), rng=seed
    )
    assert result.success
    assert (simulator(result.x)[1] <= [3, 0.5]).all()
    assert result.x.sum() < -0.5 - 5.5**0.5 + 2e-3


@pytest.mark.filterwarnings("ignore:No spacing")
def test_change_far_afield_says_nothing_of_a_slope_that_noise_hides():
    def wave(x, rng):  # the noise hides the wave, and only a rise far away shows
        return np.sin(x[0]) + max(x[0] - 5, 0) / 3 + rng.standard_t(6)

    found = [
        gradient(wave, [1.0], args=(np.random.default_rng(seed),), bounds=[(0, None)])
        for seed in range(20)
    ]
    assert sum(abs(one.value[0] - np.cos(1)) <= one.error[0] for one in found) >= 18


@pytest.mark.parametrize("seed", range(3))
def test_jumps_on_every_axis_are_no_short_lengths(seed):
    def meshed(x):  # parabolas, and in each cell of a mesh a small offset of its own
        cell = np.floor(x / 0.03 + 0.37).astype(int) % 2**31
        offsets = np.random.default_rng([seed, *cell]).uniform(-1e-3, 1e-3, 4)
        return (x - np.roll(x, 1)) ** 2 + x + offsets

    free = Known(np.full(4, -np.inf), np.full(4, np.inf))
    steps = survey(np.ones(4), free, np.random.default_rng(seed), frugal=False)
    with pytest.raises(StopIteration) as end, np.errstate(all="ignore"):
        points = next(steps)
        while True:
            points = steps.send(np.array([meshed(x) for x in points]))
    assert (end.value.value[0].size > 0.2).all()


def test_variable_that_acts_linearly_keeps_its_own_scale_among_noisy_outputs():
    rng, runs = np.random.default_rng(0), []

    def weight(x):  # none of the thirty limits depends on x
        runs.append(x)
        return -x.sum() + 1e-6 * rng.normal(), 1e-6 * rng.normal(size=30) - 1

    limit = OutputConstraint(ub=0)
    minimize(weight, np.ones(6), bounds=[(1, np.inf)] * 6, constraints=limit, batch=2, maxfev=60)
    first_step = next(x for x in runs if x.min() > 1.5)
    assert first_step == pytest.approx(2)  # a step in the logarithm would lead to e
