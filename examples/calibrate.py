"""Calibrate a predator and prey model against counts, beside SciPy's `least_squares`.

The counts are made up: the model's own, with errors of 8%. The integrator's tolerance is loose, so
its choice of steps makes each residual slightly rough in the parameters.
"""

import numpy as np
from scipy import optimize
from scipy.integrate import solve_ivp

import dfo_sqp

NAMES = ("births", "predation", "deaths", "conversion")
TRUTH, START = np.array([0.55, 0.028, 0.8, 0.024]), [0.45, 0.02, 0.9, 0.03]
YEARS, ERROR = np.arange(1.0, 13.0), 0.08


def populations(rates, tolerance):
    births, predation, deaths, conversion = rates

    def growth(time, state):
        prey, predators = state
        return prey * (births - predation * predators), predators * (conversion * prey - deaths)

    span = (0, YEARS[-1])
    return solve_ivp(
        growth, span, [30, 4], "LSODA", YEARS, rtol=tolerance, atol=tolerance
    ).y.ravel()


COUNTS = populations(TRUTH, 1e-11) * np.random.default_rng(0).lognormal(0, ERROR, 2 * YEARS.size)


def residuals(rates, tolerance=1e-4):
    return (populations(rates, tolerance) / COUNTS - 1) / ERROR


def fit_all():
    """Our fit, SciPy's, and SciPy's with an accurate simulator."""
    bounds = (1e-3, 3)
    return (
        dfo_sqp.least_squares(residuals, START, bounds=bounds),
        optimize.least_squares(residuals, START, bounds=bounds),
        optimize.least_squares(residuals, START, bounds=bounds, args=(1e-11,), diff_step=1e-5),
    )


if __name__ == "__main__":
    ours, plain, accurate = fit_all()
    print(f"{ours}\n\n{'':12}{'truth':>8}{'dfo-sqp':>20}{'SciPy':>10}{'accurate':>10}")
    for name, *row in zip(NAMES, TRUTH, ours.x, ours.x_error, plain.x, accurate.x, strict=True):
        print("{:12}{:8.4f}{:9.4f} +/- {:.4f}{:10.4f}{:10.4f}".format(name, *row))
