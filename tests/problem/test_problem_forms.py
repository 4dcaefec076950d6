"""Every way of stating a problem to `minimize`, and every way of getting it wrong."""

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from support import HS71, HS71_MULTIPLIERS, HS71_START, HS71_X, Watched, hs71, never_run

from dfo_sqp import OutputConstraint, Status, minimize


def distance(x):
    """The squared distance from (2, 1), so each minimum is a projection of that point."""
    return (x[0] - 2) ** 2 + (x[1] - 1) ** 2


ON_CIRCLE = np.array([2, 1]) / 5**0.5
FORMS = {
    "none": ({}, [2, 1]),
    "pairs": ({"bounds": [(None, 1.5), (1.2, None)]}, [1.5, 1.2]),
    "Bounds": ({"bounds": Bounds(-1, 0.5)}, [0.5, 0.5]),
    "dict with args": (
        {"constraints": {"type": "ineq", "fun": lambda x, r: r - x @ x, "args": (1,)}},
        ON_CIRCLE,
    ),
    "equality dict": ({"constraints": [{"type": "eq", "fun": lambda x: x @ x - 20}]}, [4, 2]),
    "two-sided, upper": ({"constraints": NonlinearConstraint(lambda x: x @ x, 0.2, 1)}, ON_CIRCLE),
    "two-sided, lower": ({"constraints": NonlinearConstraint(lambda x: x @ x, 20, 30)}, [4, 2]),
    "inactive": ({"constraints": NonlinearConstraint(lambda x: x @ x, -np.inf, 30)}, [2, 1]),
    "linear": ({"constraints": LinearConstraint([[1, 1]], ub=1)}, [1, 0]),
    "sparse": ({"constraints": LinearConstraint(sparse.csr_array([[1, -1]]), 0, 0)}, [1.5, 1.5]),
    "redundant": (
        {"constraints": NonlinearConstraint(lambda x: [x @ x - 1, 2 * (x @ x - 1)], 0, 0)},
        ON_CIRCLE,
    ),
    "more equalities than variables": (
        {"constraints": NonlinearConstraint(lambda x: [x @ x, *x], [2, 1, 1], [2, 1, 1])},
        [1, 1],
    ),
    "mixed": (
        {
            "bounds": [(0, 0.6), (None, None)],
            "constraints": (
                {"type": "ineq", "fun": lambda x: 1 - x @ x},
                LinearConstraint([1, 1], 0, 5),
            ),
        },
        [0.6, 0.8],
    ),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("through_scipy", [False, True])
def test_each_form_gives_the_projection(form, through_scipy):
    problem, solution = FORMS[form]
    if through_scipy:
        result = optimize.minimize(distance, [0.3, 0.4], method=minimize, **problem)
    else:
        result = minimize(distance, [0.3, 0.4], **problem)
    assert result.success
    np.testing.assert_allclose(result.x, solution, atol=1e-5)


def test_output_constraint_gives_the_published_solution_and_multipliers():
    result = minimize(hs71, HS71_START, **HS71)
    assert isinstance(result, optimize.OptimizeResult)
    np.testing.assert_allclose(result.x, HS71_X, atol=1e-5)
    np.testing.assert_allclose(result.multipliers, HS71_MULTIPLIERS, atol=1e-4)
    np.testing.assert_allclose(result.constr, [25, 40], atol=1e-8)


def test_inconsistent_linearization_at_the_start():
    # At 0 the constraint has no slope, so no step meets its linearization.
    result = minimize(distance, [0, 0], constraints={"type": "eq", "fun": lambda x: x @ x - 1})
    np.testing.assert_allclose(result.x, ON_CIRCLE, atol=1e-5)


@pytest.mark.parametrize("paired", [False, True])
def test_given_derivatives_save_runs(paired):
    weights, start = np.arange(1.0, 11), np.full(10, 2.0)

    def fun(x):
        return weights @ (x - 1) ** 2

    def slope(x):
        return 2 * weights * (x - 1)

    ball = {"type": "ineq", "fun": lambda x: 4 - x @ x}
    plain = minimize(fun, start, constraints=ball)
    given = {"fun": lambda x: (fun(x), slope(x)), "jac": True} if paired else {"fun": fun}
    ball["jac"] = lambda x: -2 * x
    helped = minimize(x0=start, constraints=ball, **{"jac": slope} | given)
    pull = optimize.brentq(lambda m: np.sum((weights / (weights + m)) ** 2) - 4, 0, 100)
    np.testing.assert_allclose(helped.x, weights / (weights + pull), atol=1e-5)
    assert helped.success
    assert helped.nfev < 0.6 * plain.nfev


def test_scipy_passes_args_tol_and_options():
    def fun(x, shift):
        return optimize.rosen(x - shift)

    short = optimize.minimize(fun, [0, 0], (1,), method=minimize, options={"maxfev": 12})
    loose = optimize.minimize(fun, [0, 0], (1,), method=minimize, tol=1e-3)
    assert (short.status, short.nfev) == (Status.MAXFEV, 12)
    assert loose.success
    assert fun(loose.x, 1) < 1e-3


def test_both_callback_styles_and_stop_iteration():
    points, records = [], []

    def by_record(intermediate_result):
        records.append(intermediate_result)
        if len(records) == 3:
            raise StopIteration

    whole = optimize.minimize(optimize.rosen, [-1.2, 1], method=minimize, callback=points.append)
    cut = optimize.minimize(optimize.rosen, [-1.2, 1], method=minimize, callback=by_record)
    assert len(points) == whole.nit
    assert (cut.status, cut.success, cut.nit) == (Status.CALLBACK, False, 3)
    np.testing.assert_array_equal([record.x for record in records], points[:3])


@pytest.mark.parametrize("start", [3, [3], np.array(3.0), np.array([3], np.float32)])
@pytest.mark.parametrize("wrap", [float, np.atleast_1d, np.atleast_2d, lambda v: [v]])
def test_loose_types(start, wrap):
    assert minimize(lambda x: wrap((x[0] - 1) ** 2), start).x == pytest.approx([1], abs=1e-6)


def test_function_that_spoils_its_argument_and_reuses_its_output():
    buffer = np.empty(2)

    def untidy(x):
        f, buffer[:] = hs71(x)
        x[:] = np.nan
        return f, buffer

    np.testing.assert_allclose(minimize(untidy, HS71_START, **HS71).x, HS71_X, atol=1e-5)


def test_fixed_variables_cost_no_runs():
    padded = Watched(lambda x: distance(x[:2]))
    result = minimize(padded, [0.3, 0.4, 5, 5], bounds=[(None, None)] * 2 + [(7, 7)] * 2)
    assert (padded.points[:, 2:] == 7).all()
    assert result.nfev == minimize(distance, [0.3, 0.4]).nfev
    assert minimize(distance, [0, 0], bounds=[(1, 1)] * 2).nfev == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": [1, np.nan]}, r"x0\[1\] is nan"),
        ({"x0": [[1, 2], [3, 4]]}, "flat list"),
        ({"x0": []}, "at least one"),
        ({"x0": [1j, 0]}, "complex"),
        ({"x0": np.zeros(2001)}, "at most 2000"),
        ({"bounds": [(1, 0), (0, 1)]}, "crossed"),
        ({"bounds": [(0, 1)] * 3}, "covers 3 variables"),
        ({"constraints": OutputConstraint(2, 1)}, "crossed"),
        ({"constraints": OutputConstraint(np.zeros(5001))}, "at most 5000"),
        ({"constraints": LinearConstraint([[1, 2, 3]], 0, 1)}, "needs 2 columns"),
        ({"constraints": {"type": "le", "fun": never_run}}, "'eq' or 'ineq'"),
        ({"constraints": {"type": "eq", "func": never_run}}, "Did you mean 'fun'"),
        ({"constraints": [never_run]}, "Use an OutputConstraint"),
        ({"noise": [1, 2]}, "2 entries"),
        ({"x_scale": 0}, "above 0"),
        ({"maxfev": 0}, "1 or more"),
        ({"tol": -1}, "above 0"),
        ({"timeout": 0}, "above 0"),
        ({"catch": "ValueError"}, "exception classes"),
        ({"max_fev": 10}, "Did you mean 'maxfev'"),
    ],
)
def test_bad_input_is_refused_before_any_run(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(never_run, **{"x0": [1.0, 2.0]} | options)


@pytest.mark.parametrize(
    ("fun", "options", "message"),
    [
        (lambda x: x, {}, "must be one number"),
        (lambda x: None, {}, "must be a number"),
        (lambda x: 1j, {}, "complex"),
        (lambda x: (1.0, x), {}, "add an OutputConstraint"),
        (lambda x: 1.0, {"constraints": OutputConstraint(0)}, r"must return \(f, c\)"),
        (lambda x: (1.0, x), {"constraints": OutputConstraint([0, 0, 0])}, "has 3 limits"),
        (distance, {"jac": lambda x: [1, 2, 3]}, "jac returned shape"),
    ],
)
def test_bad_return_value_is_named_at_the_first_run(fun, options, message):
    watched = Watched(fun)
    with pytest.raises(ValueError, match=message):
        minimize(watched, [1.0, 2.0], catch=ValueError, **options)
    assert len(watched.calls) == 1
