"""`minimize` under noise, judged by the true values at the point that it returns."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from paper_problems import PROBLEMS, noisy
from scipy import optimize
from support import (
    HS71,
    HS71_START,
    Watched,
    frozen_hs71,
    frozen_noise,
    hs71,
    hs71_error,
    noisy_hs71,
)

from dfo_sqp import OutputConstraint, minimize


def solve_paper_problem(name, level, seed, **options):
    """The result and its true error."""
    problem, rng = PROBLEMS[name], np.random.default_rng(seed)
    f, c = noisy(problem.f, level, rng), noisy(problem.c, level, rng)
    result = minimize(f, problem.start, constraints={"type": "eq", "fun": c}, rng=seed, **options)
    gap = abs(problem.f(result.x) - problem.f(np.array(problem.solution)))
    return result, max(gap, *abs(problem.c(result.x)))


@pytest.mark.parametrize("level", [1e-7, 1e-4, 1e-1])
@pytest.mark.slow
def test_it_stops_by_itself_at_the_noise_floor(level):
    results = [
        minimize(noisy_hs71(level, seed), HS71_START, **HS71, maxfev=400) for seed in range(10)
    ]
    assert all(result.success for result in results)
    assert sum(hs71_error(result.x) <= level for result in results) >= 9
    # At 0.1 the floor is a tenth of the gain, so the noise is averaged.
    assert (np.median([result.nfev for result in results]) < 150) == (level < 0.1)
    assert np.median([result.noise for result in results]) == pytest.approx(3**0.5 * level, rel=0.4)


@pytest.mark.slow
def test_error_bar_covers_the_truth_and_is_under_the_noise():
    results = [minimize(noisy_hs71(1e-3, seed), HS71_START, **HS71) for seed in range(30)]
    assert sum(abs(hs71(one.x)[0] - one.fun) <= one.fun_error for one in results) >= 27
    assert np.median([one.fun_error / one.noise[0] for one in results]) <= 1


def test_printed_digits():
    def printed(x):
        return tuple(np.round(part, 3) for part in hs71(x))

    assert hs71_error(minimize(printed, HS71_START, **HS71).x) <= 1e-3


def test_relative_noise_is_measured_again_as_the_objective_falls():
    def fun(x):
        return (optimize.rosen(x) + 1e-3) * (1 + 1e-4 * frozen_noise(x))

    result = minimize(fun, [-3.0, -4.0])
    assert optimize.rosen(result.x) < 1e-6
    assert result.noise[0] < 3e-6


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.slow
def test_wrong_noise_level_is_corrected(name):
    def solves(stated):
        return [solve_paper_problem(name, 1e-4, seed, noise=stated) for seed in range(5)]

    right = np.median([error for _, error in solves(1e-4)])
    for stated in (1e-7, 1e-1):
        results, errors = zip(*solves(stated), strict=True)
        assert np.median(errors) <= 10 * right
        assert "contradict" in results[0].message


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.slow
def test_tol_below_the_floor_averages_the_noise_down(name):
    at_floor, below = [], []
    for seed in range(5):
        result, error = solve_paper_problem(name, 1e-3, seed)
        at_floor.append(error)
        below.append(solve_paper_problem(name, 1e-3, seed, tol=1e-7, maxfev=10 * result.nfev)[1])
    assert np.median(below) < np.median(at_floor) / 2


def test_tol_below_the_floor_gives_up_where_repeats_change_nothing():
    def printed(x):
        return tuple(np.round(part, 3) for part in hs71(x))

    result = minimize(printed, HS71_START, tol=1e-12, maxfev=10_000, **HS71)
    assert result.nfev < 1000
    assert "tol was not reached" in result.message


@given(
    st.lists(st.sampled_from([1e-6, 1.0, 1e6]), min_size=7, max_size=7),
    st.sampled_from([0.0, 1e6]),
    st.integers(0, 100),
)
def test_units_do_not_matter(factors, offset, seed):
    of_x, of_f, of_c = np.array(factors[:4]), factors[4], np.array(factors[5:])
    simulator = noisy_hs71(1e-4, seed)

    def rescaled(y):
        f, c = simulator(y / of_x)
        return of_f * (f + offset), of_c * c

    limits = OutputConstraint(of_c * [25, 40], of_c * [np.inf, 40])
    bounds = optimize.Bounds(of_x, 5 * of_x)
    result = minimize(rescaled, of_x * HS71_START, bounds=bounds, constraints=limits)
    assert result.success
    assert hs71_error(result.x / of_x) <= 2e-4
    assert result.nfev < 200


@given(st.integers(1, 5), st.integers(0, 1000), st.integers(1, 150), st.sampled_from([0, 1e-3]))
def test_runs_keep_the_bounds_and_the_budget_and_never_repeat(size, seed, budget, level):
    rng = np.random.default_rng(seed)
    lower = rng.normal(size=size)
    upper, target = lower + rng.choice([0, 1e-7, 1, np.inf], size), 2 * rng.normal(size=size)
    fun = Watched(lambda x: np.sum((x - target) ** 2) + level * rng.uniform(-1, 1))
    result = minimize(
        fun, 3 * rng.normal(size=size), bounds=optimize.Bounds(lower, upper), maxfev=budget
    )
    assert ((lower <= fun.points) & (fun.points <= upper)).all()
    assert len(fun.calls) == result.nfev <= budget
    assert len(np.unique(fun.points, axis=0)) == result.nfev
    assert np.isfinite(result.fun)
    if result.success:
        best = np.sum((np.clip(target, lower, upper) - target) ** 2)
        assert np.sum((result.x - target) ** 2) - best <= 3 * level + 1e-9


@given(st.integers(2, 5), st.integers(0, 1000))
def test_keep_feasible_holds_for_every_run(size, seed):
    rng = np.random.default_rng(seed)
    rows, target = rng.normal(size=(size + 1, size)), 3 * rng.normal(size=size)
    limit = optimize.LinearConstraint(rows, ub=1, keep_feasible=True)
    fun = Watched(lambda x: np.sum((x - target) ** 2) + 1e-5 * rng.uniform(-1, 1))
    result = minimize(fun, 3 * rng.normal(size=size), constraints=limit)
    assert (fun.points @ rows.T <= 1).all()
    pulls = optimize.nnls(np.vstack([-rows.T, rows @ target - 1]), np.eye(size + 1)[-1])[0]
    residual = np.vstack([-rows.T, rows @ target - 1]) @ pulls - np.eye(size + 1)[-1]
    least = np.sum((residual[:-1] / residual[-1]) ** 2)  # Lawson and Hanson's least distance
    assert np.sum((result.x - target) ** 2) - least <= 1e-4


def test_many_variables_and_constraints():
    size, rng = 60, np.random.default_rng(0)

    def simulator(x):
        noise = rng.uniform(-1e-4, 1e-4, 1 + size // 2)
        return np.sum((x - [3, 4] * (size // 2)) ** 2) + noise[0], np.hypot(
            x[::2], x[1::2]
        ) + noise[1:]

    result = minimize(simulator, np.ones(size), constraints=OutputConstraint(ub=1))
    assert result.success
    # Each pair ends 4 from its target, with a multiplier of 8.
    # The margin of two standard errors to each limit costs up to as much again as the noise.
    assert np.sum((result.x - [3, 4] * 30) ** 2) - 16 * 30 < 2e-4 * (1 + 8 * 30)
    assert np.hypot(result.x[::2], result.x[1::2]).max() < 1 + 1e-4


def test_global_random_state_is_left_alone_and_the_answer_repeats():
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    first, second = (minimize(frozen_hs71, HS71_START, **HS71) for _ in range(2))
    assert first.x.tobytes() == second.x.tobytes()
    assert (np.random.get_state()[1] == before).all()  # noqa: NPY002


@pytest.mark.parametrize(("start", "level"), [([0, 0], 0), ([0, 1], 0), ([0, 1], 1e-6)])
def test_variable_with_no_effect_at_the_start_is_not_sent_far_afield(start, level):
    rng = np.random.default_rng(0)

    def misfit(x):  # math.exp raises where it overflows
        gaps = [x[0] * math.exp(x[1] * t) - 2 * math.exp(-t) for t in range(4)]
        return np.sum(np.square(gaps)) + level * rng.uniform(-1, 1)

    np.testing.assert_allclose(minimize(misfit, start).x, [2, -1], atol=3e-3)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter_for_a_start_at_zero(unit):
    def fun(x):
        return optimize.rosen([x[0], x[1] / unit]) + 1e-5 * frozen_noise(x)

    result = minimize(fun, [0.0, 0.0])
    assert optimize.rosen(result.x / [1, unit]) < 1e-4


def in_pairs(objective, level, seed):
    """A simulator whose constraints are the squared length of each pair of variables."""
    rng = np.random.default_rng(seed)

    def simulator(x):
        noise = rng.uniform(-level, level, 1 + x.size // 2)
        return objective(x) + noise[0], x[::2] ** 2 + x[1::2] ** 2 + noise[1:]

    return simulator


@pytest.mark.parametrize(("level", "seed"), [(1e-2, 0), (1e-4, 1), (1e-6, 2)])
@pytest.mark.slow
def test_a_hundred_equalities_do_not_keep_it_from_stopping(level, seed):
    weights = np.linspace(1, 5, 100)

    def objective(x):  # each pair is 4 from its circle, with a multiplier of 4 times its weight
        return np.repeat(weights, 2) @ (x - [3, 4] * 100) ** 2

    simulator, circles = in_pairs(objective, level, seed), OutputConstraint(1, 1)
    result = minimize(simulator, np.full(200, 2.0), constraints=circles, maxfev=10_000)
    assert result.success
    assert abs(result.x[::2] ** 2 + result.x[1::2] ** 2 - 1).max() < 2 * level
    assert objective(result.x) - 16 * weights.sum() < level * 4 * weights.sum()


def test_many_curved_valleys_are_followed_past_the_errors_of_forward_differences():
    def valleys(x):
        return np.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)

    simulator, discs = in_pairs(valleys, 1e-4, 0), OutputConstraint(ub=1)
    result = minimize(simulator, [-1.2, 1.0] * 50, constraints=discs, maxfev=10_000)
    # Rosenbrock's function in the unit disc has the minimum 0.0456748.
    assert valleys(result.x) == pytest.approx(50 * 0.0456748, abs=3e-3)
