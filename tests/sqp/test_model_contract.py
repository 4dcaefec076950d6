"""What the subproblem asks of every model, checked on a problem whose derivatives are known."""

import numpy as np
import pytest

from dfo_sqp import OutputConstraint
from dfo_sqp.problem.exchange import Outcome, cost_of
from dfo_sqp.problem.settings import checked_settings
from dfo_sqp.problem.standard import standard_problem
from dfo_sqp.sqp import start as starting
from dfo_sqp.sqp.core.space import Space
from dfo_sqp.sqp.termination.tracker import Tracker

X0, TARGET, NOISE = np.array([-1.0, -2.0, -1.5]), np.array([0.5, -0.5, 1.0]), 1e-6


def truth(x):
    """The outputs, and their gradients."""
    return np.array([cost_of(x - TARGET), x @ x]), np.array([x - TARGET, 2 * x])


def driven(steps, fit, rng):
    """Answer a generator's requests for runs, and give what it returns."""

    def run(x):
        residuals = rng.normal(x - TARGET, NOISE)
        values = np.array([cost_of(residuals), rng.normal(x @ x, NOISE)])
        return Outcome(values, (1,), residuals=residuals if fit else None)

    try:
        request = next(steps)
        while True:
            request = steps.send([run(x) for x in request.points])
    except StopIteration as end:
        return end.value


@pytest.fixture(autouse=True)
def as_in_a_solve():
    with np.errstate(all="ignore"):
        yield


@pytest.fixture(params=["regression", "bfgs", "process"])
def kind(request, monkeypatch):
    if request.param == "bfgs":
        monkeypatch.setattr(starting.Tuning, "MOST_FOR_REGRESSION", 0)
    return request.param


@pytest.fixture(params=[False, True], ids=["minimize", "fit"])
def fitted(request, kind):
    """A model at X0, and the change in x for a step of 1 along each of its axes."""
    fit, rng = request.param, np.random.default_rng(0)
    problem = standard_problem(X0, None, OutputConstraint(ub=20), None, None, None)
    start = starting.Start(problem, checked_settings(problem, None, None, None, None, None, 0), [])
    frame = driven(start.begin(Tracker(None)), fit, rng)
    if kind == "process":
        driven(start.history.evaluate(X0 + rng.uniform(-1, 1, (50, 3))), fit, rng)
        model = start.wide_model(Space(problem, X0, frame.scale), X0)
        model.fit(True)
        return model.local(X0), np.diag(model.space.units * model.lengths)
    iterate = driven(start.set_up(frame), fit, rng)
    assert not iterate.fit(np.array([1.0, 0.0]), np.inf)
    return iterate.model, iterate.frame.axes()


def test_values_and_gradients_are_within_their_errors(fitted):
    model, axes = fitted
    values, gradients = truth(X0)
    assert (np.abs(model.value - values) <= 5 * model.value_error + 10 * NOISE).all()
    misses = np.abs(model.gradient - gradients @ axes.T).max(axis=1)
    assert (misses <= 5 * model.slope_errors() + 100 * NOISE).all()
    assert (model.slope_errors() < 0.05 * model.sizes()).all()


def test_predictions_agree_with_their_own_slopes_and_curvature(fitted):
    model, _ = fitted
    step, arms, weights = np.array([0.05, -0.02, 0.03]), 1e-3 * np.eye(3), np.array([1.0, 0.0])
    np.testing.assert_allclose(model.predict(0 * step)[0], model.value)
    ahead, behind = ([model.predict(step + sign * arm) for arm in arms] for sign in (1, -1))
    slopes, bends = (
        np.array([one[part] - other[part] for one, other in zip(ahead, behind, strict=True)]) / 2e-3
        for part in (0, 1)
    )
    np.testing.assert_allclose(model.predict(step)[1], slopes.T, rtol=1e-3)
    curvature = model.curvature(weights, step)
    np.testing.assert_allclose(curvature, bends[:, 0], atol=0.05 * np.abs(curvature).max())


def test_covariance_and_caution_are_positive(fitted):
    model, weights = fitted[0], np.array([1.0, 0.5])
    assert np.linalg.eigvalsh(model.covariance(weights))[0] > 0
    assert np.linalg.eigvalsh(model.caution(weights, np.full(3, 0.1)))[0] >= 0
