"""`curve_fit` and the options of SciPy's fits, against SciPy on models that are exact."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from test_fitting import NIST

from dfo_sqp import curve_fit, least_squares, minimize

TIMES = np.linspace(0, 4, 20)
ERRORS = np.linspace(0.01, 0.05, 20)
DATA = np.random.default_rng(0).normal(2 * np.exp(-0.7 * TIMES), ERRORS)
CORRELATED = np.outer(ERRORS, ERRORS) * 0.5 ** np.abs(np.subtract.outer(*[np.arange(20)] * 2))


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def misfit(x, data=DATA):
    return decay(TIMES, *x) - data


@pytest.mark.parametrize("name", NIST)
def test_certified_values_and_deviations(name):
    model, x, y, start, values, deviations = NIST[name]
    found, covariance = curve_fit(lambda x, *b: model(b, x), x, y, start)
    np.testing.assert_allclose(found, values, rtol=1e-5)
    np.testing.assert_allclose(covariance.diagonal() ** 0.5, deviations, rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sigma": ERRORS},
        {"sigma": ERRORS, "absolute_sigma": True},
        {"sigma": CORRELATED},
        {"bounds": ([0, 0], [5, 0.6])},
        {"nan_policy": "omit", "ydata": np.where(np.arange(20) == 3, np.nan, DATA)},
        {"xdata": pd.Series(TIMES, index=range(5, 25)), "ydata": pd.Series(DATA)},
    ],
    ids=lambda options: "-".join(options),
)
def test_same_call_as_scipys_gives_the_same_answer(options):
    arguments = {"xdata": TIMES, "ydata": DATA} | options
    ours, theirs = (fit(decay, **arguments) for fit in (curve_fit, optimize.curve_fit))
    np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-4)
    np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-2)


def test_printed_model_is_fitted_as_the_exact_one_is():
    best, covariance = optimize.curve_fit(decay, TIMES, DATA)
    found, own, details, _, code = curve_fit(
        lambda t, a, b: decay(t, a, b).round(4), TIMES, DATA, full_output=True
    )
    assert (np.abs(found - best) < 0.05 * covariance.diagonal() ** 0.5).all()
    np.testing.assert_allclose(own, covariance, rtol=0.05)
    assert (code, details["fvec"]) == (1, pytest.approx(misfit(best), abs=1e-3))


def test_fit_that_is_cut_short_raises():
    with pytest.raises(RuntimeError, match="Optimal parameters not found"):
        curve_fit(decay, TIMES, DATA, maxfev=5)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_loss_has_scipys_minimum(loss):
    spoilt = DATA + 0.5 * (np.arange(20) % 7 == 3)
    options = {"loss": loss, "f_scale": 0.05, "kwargs": {"data": spoilt}}
    ours, theirs = (
        fit(misfit, [1.9, 0.8], **options) for fit in (least_squares, optimize.least_squares)
    )
    assert (ours.x, ours.cost) == (pytest.approx(theirs.x, rel=1e-3), pytest.approx(theirs.cost))
    assert (np.abs(ours.x - [2, 0.7]) < 3 * ours.x_error).all()
    assert (ours.x_error < 0.5 * least_squares(misfit, [1, 1], (spoilt,)).x_error).all()


def test_complex_and_masked_residuals():
    assert least_squares(lambda x: [x[0] + 1j * x[1] - (2 - 3j)], [0, 0]).x == pytest.approx(
        [2, -3]
    )
    data = np.ma.masked_greater([1.0, 3.0, 999.0], 100)
    assert least_squares(lambda x: x[0] - data, [0]).x == pytest.approx([2])


def test_bounds_and_keywords_of_scipy():
    with pytest.warns(UserWarning, match="ignores the options xtol, method"):
        fit = least_squares(
            misfit,
            [1, 0.2],
            bounds=np.array([[0.5, 0], [5, 0.6]]),
            xtol=1e-9,
            method="trf",
            x_scale="jac",
        )
    assert (fit.x[1], fit.active_mask.tolist()) == (0.6, [0, 1])
    assert fit.optimality < 1e-3
    with pytest.raises(TypeError, match="least_squares"):
        least_squares(misfit, [1, 1], los="huber")


def test_maxiter_of_cobyla_is_warned_of():
    with pytest.warns(UserWarning, match="To limit runs, give maxfev"):
        optimize.minimize(np.cosh, [1], method=minimize, options={"rhobeg": 0.5, "maxiter": 20})


@pytest.mark.parametrize(
    ("first", "width", "signal", "start", "digits"),
    [
        (930.0, 1.5, 1e6, 1.0, 17),
        (6.0, 1.0, 1e6, 0.0, 17),
        (3e4, 1e3, 1.0, 0.0, 6),
        (0, 1e-8, 1e-7, 1.0, 9),
    ],
)
def test_parabola_in_raw_units(first, width, signal, start, digits):
    """Its coefficients are nearly dependent, and many powers of ten from the start."""
    share = np.linspace(0, 1, 40)
    t = first + width * share
    data = signal * np.random.default_rng(0).normal((share - 0.3) * (2 * share - 1), 0.01)

    def residuals(x):
        return np.array([float(f"{value:.{digits}g}") for value in np.polyval(x, t)]) - data

    fit = least_squares(residuals, [start] * 3, maxfev=400)
    best, covariance = np.polyfit(share, data, 2, cov=True)
    assert fit.success
    assert fit.x[0] * width**2 == pytest.approx(best[0], abs=0.2 * covariance[0, 0] ** 0.5)
    assert fit.x_error[0] * width**2 == pytest.approx(covariance[0, 0] ** 0.5, rel=0.1)


def test_overflow_in_a_parameter_that_does_nothing_is_a_failed_run():
    rising = 1 - DATA

    def residuals(x):  # the best height is 0, and then the rate is tried far and wide
        return [x[0] * math.exp(-x[1] * t) + x[2] for t in TIMES] - rising

    fit = least_squares(residuals, [1, 2, 0], bounds=([0, -np.inf, -np.inf], np.inf))
    assert fit.nfail
    assert fit.cost <= np.sum((rising - rising.mean()) ** 2) / 2 + 1e-9
