"""Fits from a start that knows nothing, and a textbook fit through `solve_ivp`, beside SciPy.

Both solvers have their defaults. A fit is right if its exact sum of squares is within 1% of the
least. A success is false if it is not right, and a careful descent from it gains over 1%.
"""

import json
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.integrate import solve_ivp

import dfo_sqp

from .cutest.problems import load

CLOSE, DRAWS = 0.01, 6
# Each is a curve over t, and the parameters that give it a height h over a range of t from 0 to w.
CURVES = {
    "line": (lambda t, a, b: a + b * t, lambda h, w: [0.4 * h, h / w]),
    "parabola": (
        lambda t, a, b, c: a + b * t + c * t**2,
        lambda h, w: [h, -3 * h / w, 3 * h / w**2],
    ),
    "cooling": (lambda t, a, b, c: a * np.exp(-t / b) + c, lambda h, w: [h, 0.3 * w, 0.2 * h]),
    "growth": (lambda t, a, b: a * np.exp(b * t), lambda h, w: [0.1 * h, 2.3 / w]),
    "bell": (
        lambda t, a, b, c, d: d + a * np.exp(-0.5 * ((t - b) / c) ** 2),
        lambda h, w: [h, 0.45 * w, 0.13 * w, 0.2 * h],
    ),
    "logistic": (
        lambda t, a, b, c, d: d + a / (1 + np.exp(-(t - b) / c)),
        lambda h, w: [h, 0.45 * w, 0.1 * w, 0.2 * h],
    ),
    "saturation": (lambda t, a, b: a * t / (b + t), lambda h, w: [h, 0.25 * w]),
}
# Thousands of pelts that the Hudson's Bay Company took in each year from 1900 to 1920.
HARES = "30 47.2 70.2 77.4 36.3 20.6 18.1 21.4 22 25.4 27.1 40.3 57 76.6 52.3 19.5 11.2 7.6 14.6 16.2 24.7"  # noqa: E501
LYNXES = "4 6.1 9.8 35.2 59.4 41.7 19 13 8.3 9.1 7.4 8 12.3 19.5 45.7 51.1 29.7 15.8 9.7 10.1 8.6"
PELTS = np.array([HARES.split(), LYNXES.split()], float)
TEXTBOOK = np.array([0.55, 0.028, 0.8, 0.024, 33.0, 6.0])


@dataclass
class Case:
    residuals: Callable  # what the solvers see
    exact: Callable
    start: np.ndarray
    least: float  # sum of squares
    floor: float = 0.0  # a sum of squares that counts as 0
    bounds: tuple = (-np.inf, np.inf)


def polished(exact, x, bounds=(-np.inf, np.inf)):
    """The sum of squares after a careful descent from x."""
    tight = {"ftol": 1e-12, "xtol": 1e-14, "gtol": None, "max_nfev": 200}
    return 2 * optimize.least_squares(exact, x, "3-point", bounds, x_scale="jac", **tight).cost


def cutest(name, least):
    problem = load(name)

    def residuals(x):
        return problem.exact(np.array(x, float))[1:] - problem.lb

    bounds = problem.xl, problem.xu
    return Case(residuals, residuals, np.clip(1.0, *bounds), least, 1e-8, bounds)


def curve(name, draw):
    """Heights run from 0.01 to 10,000, and ranges from 0.1 to 300."""
    model, parameters = CURVES[name]
    rng = np.random.default_rng([draw, *name.encode()])
    height, width = 10 ** rng.uniform([-2, -1], [4, 2.5])
    t, truth = np.linspace(0, width, 35), parameters(height, width)
    data = rng.normal(model(t, *truth), 0.02 * height)

    def residuals(x):
        return model(t, *x) - data

    return Case(residuals, residuals, np.ones(len(truth)), polished(residuals, truth))


def pelts(x, **tolerances):
    """The residuals of Lotka and Volterra's equations, with four rates and both first counts."""

    def rates(_, counts):
        return counts * [x[0] - x[1] * counts[1], x[3] * counts[0] - x[2]]

    path = solve_ivp(rates, (0, 20), x[4:], t_eval=np.arange(21), **tolerances)
    return (path.y - PELTS).ravel() if path.success else np.full(PELTS.size, np.nan)


exact_pelts = partial(pelts, method="DOP853", rtol=1e-10, atol=1e-10)


@cache
def least_of_pelts():
    return polished(exact_pelts, TEXTBOOK)


def hares(draw):
    start = TEXTBOOK * np.random.default_rng(draw).uniform(0.85, 1.15, 6)
    return Case(pelts, exact_pelts, start, least_of_pelts(), bounds=(0, np.inf))


def cases():
    """The makers of the cases, by their set and their name."""
    lines = (Path(__file__).parent / "cutest" / "fits.jsonl").read_text().splitlines()
    known = [(one["name"], one["squares"]) for one in map(json.loads, lines)]
    return (
        {("CUTEst", name): partial(cutest, name, least) for name, least in known}
        | {("curves", f"{n} {k}"): partial(curve, n, k) for n in CURVES for k in range(DRAWS)}
        | {("hares", f"start {k}"): partial(hares, k) for k in range(8)}
    )


def judged(case, solver):
    row = {"right": False, "success": False, "false success": False, "raised": False}
    bounds = optimize.Bounds(*np.broadcast_arrays(*case.bounds, case.start)[:2])
    try:
        fit = solver(case.residuals, case.start, bounds=bounds)
    except (ValueError, ArithmeticError, RuntimeError) as error:
        return row | {"raised": True, "message": repr(error)}
    squares = np.sum(case.exact(fit.x) ** 2)
    row["right"] = bool(squares <= (1 + CLOSE) * case.least + case.floor)
    if fit.success and not row["right"]:
        nearby = polished(case.exact, fit.x, case.bounds)
        row["false success"] = bool(squares > (1 + CLOSE) * nearby + case.floor)
    return row | {key: fit[key] for key in ("success", "nfev", "message")} | {"squares": squares}


def measured():
    solvers = {"dfo-sqp": dfo_sqp.least_squares, "SciPy": optimize.least_squares}
    for (kind, name), make in cases().items():
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            case = make()
            if not np.sum(case.residuals(case.start) ** 2) < np.inf:
                continue  # the model has no value at ones
            rows = {label: judged(case, solver) for label, solver in solvers.items()}
        for label, row in rows.items():
            yield {"set": kind, "case": name, "solver": label, "least": case.least} | row


def summary(table):
    others = table.pivot(index="case", columns="solver", values="right").sum(axis=1)
    table = table.assign(cases=1, alone=table.right & (table.case.map(others) == 1))
    table["and says so"] = table.right & table.success
    columns = ["cases", "right", "and says so", "alone", "false success", "raised"]
    return table.groupby(["set", "solver"])[columns].sum().to_string()


def main():
    print(summary(pd.DataFrame(measured())))


if __name__ == "__main__":
    main()
