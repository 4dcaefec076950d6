"""Each way that a solve can end, failed runs included. Only a real minimum is a success."""

import numpy as np
import pytest
from scipy import optimize
from support import HS71, HS71_START, Watched, frozen_hs71, frozen_noise, hs71_error

from dfo_sqp import OutputConstraint, SimulationFailed, Status, minimize


def bowl(x):
    return (x[0] - 2) ** 2 + (x[1] - 1) ** 2 + 1e-6 * frozen_noise(x)


@pytest.mark.parametrize("level", [0, 1e-4])
def test_infeasible(level):
    def two_discs(x):
        discs = np.array([x @ x, (x[0] - 3) ** 2 + x[1] ** 2])
        return x[1], discs + level * frozen_noise(x, 2)

    result = minimize(two_discs, [1.0, 1.0], constraints=OutputConstraint(ub=1))
    assert (result.status, result.success) == (Status.INFEASIBLE, False)
    assert result.maxcv >= 1.24
    assert "try another start" in result.message


def test_contradictory_linear_constraints():
    limit = optimize.LinearConstraint([[1, 1]], lb=3)
    result = minimize(bowl, [0, 0], bounds=[(0, 1)] * 2, constraints=limit)
    assert (result.status, result.nfev) == (Status.INFEASIBLE, 1)


@pytest.mark.parametrize("level", [0, 1e-3])
def test_unbounded(level):
    result = minimize(lambda x: x[1] ** 2 - x[0] + level * frozen_noise(x), [1.0, 1.0])
    assert (result.status, result.success) == (Status.UNBOUNDED, False)
    assert "Add bounds" in result.message


def test_limits_on_runs_and_iterations():
    by_runs, by_iterations = (
        minimize(optimize.rosen, [-1.2, 1], **limit) for limit in ({"maxfev": 40}, {"maxiter": 4})
    )
    assert (by_runs.status, by_runs.nfev, by_runs.success) == (Status.MAXFEV, 40, False)
    assert (by_iterations.status, by_iterations.nit) == (Status.MAXITER, 4)
    assert optimize.rosen(by_runs.x) < 5


def test_wrong_gradient_is_overruled_by_runs():
    result = minimize(bowl, [0.0, 0.0], jac=lambda x: [1.0, 1.0])
    np.testing.assert_allclose(result.x, [2, 1], atol=3e-3)


def test_saddle_is_left():
    result = minimize(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1.0, 0.0])
    np.testing.assert_allclose(np.abs(result.x), [0, 1], atol=1e-5)


@pytest.mark.parametrize("size", [2, 4])
def test_start_exactly_on_a_maximum_is_left(size):
    result = minimize(lambda x: np.sum((x**2 - 1) ** 2), np.zeros(size))
    np.testing.assert_allclose(np.abs(result.x), 1, atol=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_luckiest_sample_is_not_returned(seed):
    rng, seen = np.random.default_rng(seed), []

    def fun(x):
        seen.append(np.sum((x - 1) ** 2) + rng.uniform(-0.01, 0.01))
        return seen[-1]

    result = minimize(fun, np.zeros(4))
    assert min(seen) < result.fun
    assert abs(result.fun - np.sum((result.x - 1) ** 2)) <= result.fun_error


@pytest.mark.parametrize("failure", [np.nan, np.inf, -np.inf, 1e300, SimulationFailed, KeyError])
def test_scattered_failures_are_survived(failure):
    def flaky(x):
        if len(fun.calls) % 9:
            return frozen_hs71(x)
        if isinstance(failure, type):
            raise failure
        return failure, [30, 40]

    fun = Watched(flaky)
    result = minimize(fun, HS71_START, catch=KeyError, **HS71)
    assert result.success
    assert hs71_error(result.x) < 3e-4
    assert result.nfail == len(result.failures) == result.nfev // 9


@pytest.mark.parametrize("shift", np.arange(8) / 50)
def test_region_of_failure_is_steered_around(shift):
    def holed(x):
        return np.nan if np.hypot(x[0] - 0.5, x[1] - 0.2) < 0.7 else bowl(x)

    result = minimize(holed, [shift - 1, -0.5])
    assert result.nfail > 0
    assert result.success
    np.testing.assert_allclose(result.x, [2, 1], atol=3e-3)


def test_minimum_on_the_edge_of_a_region_of_failure():
    result = minimize(lambda x: np.nan if x[0] > 1 else bowl(x), [0.0, 0.0])
    assert result.x[0] <= 1
    assert bowl(result.x) < 1 + 1e-3


def test_simulator_that_begins_to_fail_everywhere():
    def expiring(x):
        if len(fun.calls) > 25:
            raise SimulationFailed("the licence has expired")
        return optimize.rosen(x)

    fun = Watched(expiring)
    result = minimize(fun, [-1.2, 1.0])
    assert result.status == Status.SIMULATOR_FAILING
    assert result.nfev < 70
    assert optimize.rosen(result.x) < 5
    assert "the licence has expired" in result.message


def test_failure_at_the_start_shows_the_users_traceback():
    def meshing(x):
        raise SimulationFailed("negative cell volume")

    with pytest.raises(SimulationFailed, match=r"(?s)at the start.*in meshing.*negative cell"):
        minimize(meshing, [1.0])


def test_other_exceptions_reach_the_user_with_the_point():
    with pytest.raises(ZeroDivisionError) as raised:
        minimize(lambda x: 1 // 0, [1.5])
    assert "x = [1.5]" in raised.value.__notes__[0]


@pytest.mark.slow
def test_a_kink_is_not_taken_for_noise_that_excuses_stopping():
    def valley(x):
        return 10 * abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2

    for start in [-1.2, 1] * np.random.default_rng(0).normal(1, 0.1, (4, 2)):
        result = minimize(valley, start)
        assert valley(result.x) < (1e-3 if result.success else 0.1)


@pytest.mark.slow
def test_one_wild_run_is_not_taken_for_noise_that_excuses_stopping():
    def valley(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    def misled(wild_run):
        rng, runs = np.random.default_rng(0), iter(range(1000))

        def glitchy(x):
            return valley(x) + 1e-4 * rng.normal() - (next(runs) == wild_run)

        result = minimize(glitchy, [-1.2, 1], maxfev=200)
        return result.success and valley(result.x) > 1e-2

    assert sum(map(misled, range(10, 70, 2))) == 0


@pytest.mark.parametrize(("slope", "told"), [(0, True), (1, False)])
def test_an_objective_that_ignores_x_is_pointed_out(slope, told):
    result = minimize(lambda x: 5 + slope * x[0], [1.0], bounds=[(0, 2)])
    assert ("never changed" in result.message) == told


@pytest.mark.parametrize("shift", np.arange(8) / 5)
def test_failures_in_an_outage_are_forgotten(shift):
    def licensed(x):
        if 60 <= len(fun.calls) < 88:
            return np.nan
        bends = (x[0] - 1) ** 2 + 3 * (x[1] - x[0] ** 2) ** 2 + (x[2] - 0.5) ** 2
        return round(4 + bends + np.cosh(x[3] - x[2]), 4)

    fun = Watched(licensed)
    result = minimize(fun, [shift - 1, 2, 2, -1], bounds=[(-3, 3)] * 4)
    assert (result.success, result.fun) == (True, pytest.approx(5, abs=3e-4))
    assert result.nfev < 250
