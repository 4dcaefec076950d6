"""Worst cases whose pieces are known, and designs with many limits."""

import numpy as np
import pytest
from scipy import optimize
from support import never_run

from dfo_sqp import OutputConstraint, estimate_noise, minimax, minimize


@pytest.mark.parametrize("seed", range(8))
def test_best_polynomial_is_chebyshevs(seed):
    rng, t = np.random.default_rng(seed), np.cos(np.linspace(0, np.pi, 25))

    def misses(x):
        return np.outer([1, -1], np.polyval(x, t) - t**4).ravel() + 1e-6 * rng.normal(size=50)

    result = minimax(misses, rng.normal(size=4), rng=seed)
    assert result.success
    assert result.fun == pytest.approx(1 / 8, abs=2e-5)
    np.testing.assert_allclose(result.x, [0, 1, 0, -1 / 8], atol=1e-3)
    assert result.nfev < 100


def test_worst_case_under_a_limit():
    towns = np.array([[0.0, 0.0], [4.0, 0.0]])
    result = minimax(
        lambda x: (((towns - x) ** 2).sum(axis=1).round(6), x[1]),
        [0.5, 3.0],
        constraints=OutputConstraint(lb=1),
    )
    assert result.success
    np.testing.assert_allclose([*result.x, result.fun, *result.constr], [2, 1, 5, 1], atol=1e-3)
    assert result.multipliers == pytest.approx([2], rel=0.02)


def test_pieces_whose_number_changes_still_give_the_least_maximum():
    def pieces(x):
        return [(x[0] - 1) ** 2, (x[0] + 1) ** 2] + [0.0] * int(x[0] < 1.5)

    assert minimax(pieces, [3.0]).fun == pytest.approx(1, abs=1e-4)


def test_jac_is_refused_before_any_run():
    with pytest.raises(ValueError, match="no jac"):
        minimax(never_run, [1.0], jac=True)


def test_limits_that_are_far_from_active_cost_no_runs():
    def solve(count):
        normals = np.random.default_rng(0).normal(size=(count, 5))

        def simulator(x):
            limits = np.append(x @ x - 1, np.tanh(normals @ x) - 3)
            return round(-x.sum(), 6), limits.round(6)

        return minimize(simulator, np.full(5, 0.2), constraints=OutputConstraint(ub=0))

    few, many = solve(20), solve(1000)
    assert many.fun == pytest.approx(-(5**0.5), abs=1e-4)
    assert many.nfev <= 1.3 * few.nfev


@pytest.mark.parametrize("size", [18, 34])
def test_curved_equalities_either_side_of_the_change_of_model(size):
    weights = np.geomspace(1, 30, size)

    def exact(x):
        return weights @ (x - 1) ** 2 / size, (x**2).reshape(2, -1).mean(axis=1) - [0.5, 0.3]

    start = np.full(size, 0.4)
    limit = {"type": "eq", "fun": lambda x: exact(x)[1]}
    best = optimize.minimize(lambda x: exact(x)[0], start, constraints=limit, tol=1e-12)
    result = minimize(
        lambda x: tuple(np.round(one, 6) for one in exact(x)),
        start,
        constraints=OutputConstraint(0, 0),
        maxfev=60 * (size + 1),
    )
    assert result.success
    assert exact(result.x)[0] == pytest.approx(best.fun, abs=1e-4)
    assert np.abs(exact(result.x)[1]).max() < 3e-6


def test_noise_may_be_an_estimate_for_the_pieces():
    def pieces(x):
        return np.round([(x[0] - 1) ** 2, (x[0] + 1) ** 2], 4)

    result = minimax(pieces, [0.7], noise=estimate_noise(pieces, [0.7]))
    assert result.success and result.fun == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("whole", [[1, 1], [1, 0]])
def test_a_worst_case_with_whole_variables(whole):
    def pieces(x):  # the distances to three towns, squared
        return np.sum((x - np.array([[0, 0], [7, 1], [2, 9]])) ** 2, axis=1)

    result = minimax(pieces, [9, 9], bounds=[(0, 10)] * 2, integrality=whole)
    grid = np.arange(11) if whole[1] else np.linspace(0, 10, 2001)
    least = min(pieces(np.array([a, b])).max() for a in range(11) for b in grid)
    assert result.success
    assert result.fun == pytest.approx(least, abs=0.03)
