"""`gradient`, `jacobian` and `FiniteDifferences` against exact derivatives."""

import math

import numdifftools
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse
from support import Rounds, Watched, frozen_noise, never_run

from dfo_sqp import FiniteDifferences, SimulationFailed, gradient, jacobian

METHODS = ("forward", "central", "richardson")
X = np.array([0.7, 1.3, -0.4])
SLOPE = np.exp(X) + np.cos(X)
CURVES = {  # a function, a point, and the derivative there
    "plain": (np.exp, 1.0, np.e),
    "tiny x": (lambda x: np.exp(1e6 * x), 1e-6, 1e6 * np.e),
    "huge x": (lambda x: np.sin(x / 1e6), 1e6, np.cos(1) / 1e6),
    "oscillating": (lambda x: np.sin(60 * x), 1.0, 60 * np.cos(60)),
    "no second derivative": (np.sin, 0.0, 1.0),
    "no third derivative": (lambda x: x + np.cos(x) + x**5, 0.0, 1.0),
}


def rough(x):
    return np.sum(np.exp(x) + np.sin(x)) + 1e-7 * frozen_noise(x)


def with_noise(curve, sigma, rng):
    return lambda x: curve(x) + sigma * rng.standard_normal(np.shape(x))


@pytest.mark.parametrize("name", CURVES)
@pytest.mark.parametrize("method", METHODS[:2])
def test_error_is_near_that_of_the_best_fixed_interval(name, method):
    curve, x, truth = CURVES[name]
    rng = np.random.default_rng(0)
    fun = with_noise(curve, 1e-6, rng)
    found = [gradient(lambda y: fun(y[0]), [x], method=method, rng=rng) for _ in range(40)]
    errors = np.array([abs(one.value[0] - truth) for one in found])
    bounds = np.array([one.error[0] for one in found])
    ahead = (x or 1) * np.logspace(-7, 0, 50)[:, None] * np.ones(200)
    behind = ahead * (method == "central")
    fixed = (fun(x + ahead) - fun(x - behind)) / (ahead + behind)
    assert np.median(errors) <= 3 * np.median(abs(fixed - truth), axis=1).min()
    assert np.mean(errors <= bounds) >= 0.9
    assert np.median(bounds / errors) <= 12


def test_richardson_matches_numdifftools_in_fewer_runs():
    rng = np.random.default_rng(0)
    fun, points = with_noise(np.exp, 1e-5, rng), np.linspace(0.5, 1.5, 300)
    ours = [gradient(lambda y: fun(y[0]), [x], method="richardson") for x in points]
    errors = abs(np.array([one.value[0] for one in ours]) - np.exp(points))
    theirs = abs(np.array([numdifftools.Derivative(fun)(x) for x in points]) - np.exp(points))
    assert np.median(errors) <= np.median(theirs)
    assert max(one.nfev for one in ours) <= 26  # numdifftools takes 30


@given(
    st.sampled_from(METHODS),
    st.lists(st.sampled_from([0.0, 1e-3, 0.1, np.inf]), min_size=6, max_size=6),
)
def test_runs_stay_within_bounds_and_the_error_is_covered(method, gaps):
    lower, upper, fun = X - gaps[:3], X + gaps[3:], Watched(rough)
    found = gradient(fun, X, method=method, bounds=optimize.Bounds(lower, upper))
    assert ((lower <= fun.points) & (fun.points <= upper)).all()
    assert (abs(found.value - SLOPE * (lower < upper)) <= 2 * found.error).all()
    assert found.error.max() < 0.02
    assert found.nfev == len(fun.calls)


@pytest.mark.parametrize("method", METHODS)
def test_failing_side_is_avoided(method):
    def one_sided(x):
        if x[0] > X[0]:
            raise SimulationFailed
        return rough(x)

    np.testing.assert_allclose(gradient(one_sided, X, method=method).value, SLOPE, atol=5e-3)


@pytest.mark.parametrize("method", METHODS)
def test_jacobian_of_outputs_with_very_different_noise(method):
    def fun(x):
        return [x[0] * math.exp(x[1]), np.sin(x[2]) + 1e-5 * frozen_noise(x)]

    truth = [[np.exp(X[1]), X[0] * np.exp(X[1]), 0], [0, 0, np.cos(X[2])]]
    found = jacobian(fun, X, method=method)
    assert (abs(found.value - truth) <= found.error).all()
    assert found.error[0].max() < 1e-5
    assert found.error[1].max() < 0.03


def test_tridiagonal_jacobian_costs_tens_of_runs():
    x = np.linspace(0.5, 1.5, 1000)
    truth = sparse.diags([2 * x[:-1], np.exp(x), np.cos(x[1:])], [-1, 0, 1])

    def fun(x):
        exact = np.exp(x) + np.r_[np.sin(x[1:]), 0] + np.r_[0, x[:-1] ** 2]
        return exact + 1e-7 * frozen_noise(x, x.size)

    found = jacobian(fun, x, sparsity=truth)
    assert found.nfev < 100
    np.testing.assert_allclose(found.value, truth.toarray(), atol=2e-3)


@pytest.mark.parametrize("method", METHODS)
def test_rounds_do_not_grow_with_the_variables(method):
    few, many = Rounds(), Rounds()
    gradient(rough, np.linspace(0.5, 1, 4), method=method, workers=few)
    gradient(rough, np.linspace(0.5, 1, 80), method=method, workers=many)
    assert len(many.sizes) <= len(few.sizes) + 2 <= 9


@pytest.mark.parametrize("method", METHODS)
def test_result_is_the_same_for_any_n_jobs(method):
    def fun(x):
        return round(float(np.sum(np.exp(x))), 7)

    serial, parallel = (gradient(fun, X, method=method, n_jobs=jobs) for jobs in (None, 2))
    assert serial.value.tobytes() == parallel.value.tobytes()
    assert serial.error.tobytes() == parallel.error.tobytes()


@pytest.mark.parametrize(("method", "runs"), [("forward", 4), ("central", 7)])
def test_later_calls_cost_n_or_2n_runs(method, runs):
    slope = FiniteDifferences(rough, method=method)
    slope(X)
    costs = []
    for x in X + np.linspace(0.1, 0.2, 10)[:, None]:
        np.testing.assert_allclose(slope(x), np.exp(x) + np.cos(x), atol=5e-3)
        costs.append(slope.last.nfev)
    # Now and then two more runs check that the intervals still hold.
    assert set(costs) <= {runs, runs + 2} and costs.count(runs) >= 8


def test_reusable_gradient_rescues_lbfgsb():
    def fun(x):
        return optimize.rosen(x) + 1e-6 * frozen_noise(x)

    plain, helped = (
        optimize.minimize(fun, [-1.2, 1.0], jac=jac, method="L-BFGS-B").x
        for jac in (None, FiniteDifferences(fun))
    )
    assert optimize.rosen(helped) < 1e-4 < 1 < optimize.rosen(plain)


def test_reusable_jacobian_serves_least_squares():
    times = np.linspace(0, 2, 12)

    def residuals(p, data):
        return np.round(p[0] * np.exp(-p[1] * times), 5) - data

    fit = optimize.least_squares(
        residuals, [1.0, 1.0], FiniteDifferences(residuals), args=(2 * np.exp(-0.7 * times),)
    )
    np.testing.assert_allclose(fit.x, [2, 0.7], atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "centrl"}, "Did you mean 'central'"),
        ({"noise": -1}, "noise must be"),
        ({"sparsity": np.ones((2, 2))}, "sparsity has shape"),
        ({"x": np.ones(3001)}, "the limit is 3000"),
        ({"x": [1j]}, "complex"),
    ],
)
def test_bad_input_is_refused_before_any_run(options, message):
    with pytest.raises(ValueError, match=message):
        jacobian(never_run, **{"x": X} | options)


@pytest.mark.parametrize(
    ("fun", "message"), [(lambda x: x, "Use jacobian"), (lambda x: np.nan, "failed at x itself")]
)
def test_unusable_function_is_named(fun, message):
    with pytest.raises(ValueError, match=message):
        gradient(fun, X)


def test_jacobian_of_residuals_and_a_constraint():
    found = jacobian(lambda x: (x**2, [x[1] ** 3]), [1.0, 2.0])
    np.testing.assert_allclose(found.value, [[2, 0], [0, 4], [0, 12]], atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rows", [61, 601])
def test_error_covers_the_slope_between_two_rows_of_a_table(method, rows):
    knots = np.linspace(300, 900, rows)
    table = np.exp(knots / 300)
    for x in np.random.default_rng(0).uniform(350, 850, 8):
        found = gradient(lambda y: np.interp(y[0], knots, table) * y[1], [x, 2], method=method)
        truth = 2 * (np.diff(table) / np.diff(knots))[np.searchsorted(knots, x) - 1]
        assert abs(found.value[0] - truth) <= 2 * found.error[0] < 0.1 * truth
