"""Errors and costs of `gradient` beside the best fixed interval and other libraries."""

import warnings

import numdifftools
import numpy as np
import pandas as pd
from scipy import differentiate, optimize

import dfo_sqp

from .simulators import SIMULATORS

# name: (function, derivative, where x is drawn from, the function's own length scale)
FUNCTIONS = {
    "exp": (np.exp, np.exp, (0.2, 1.5), 1.0),
    "sin": (np.sin, np.cos, (0.2, 1.2), 1.0),
    "runge": (lambda x: 1 / (1 + x * x), lambda x: -2 * x / (1 + x * x) ** 2, (0.3, 2.0), 1.0),
    "log": (np.log, lambda x: 1 / x, (2.0, 9.0), 2.0),
    "offset 1e4": (lambda x: 1e4 + np.exp(x), np.exp, (0.2, 1.5), 1.0),
    "x near 1e-6": (lambda x: np.exp(1e6 * x), lambda x: 1e6 * np.exp(1e6 * x), (5e-7, 1e-6), 1e-6),
    "x near 1e6": (lambda x: np.sin(x / 1e6), lambda x: np.cos(x / 1e6) / 1e6, (5e5, 1e6), 1e6),
    "slow at 0": (lambda x: np.exp(x / 1e4), lambda x: np.exp(x / 1e4) / 1e4, (0.0, 0.0), 1e4),
    "fast at 0": (lambda x: np.sin(1e3 * x + 1), lambda x: 1e3 * np.cos(1.0), (0.0, 0.0), 1e-3),
    "oscillating": (lambda x: np.sin(60 * x), lambda x: 60 * np.cos(60 * x), (0.5, 2.0), 1 / 60),
    "f'' = 0": (np.sin, np.cos, (0.0, 0.0), 1.0),
    "f''' = 0": (lambda x: x + np.cos(x) + x**5, lambda x: 1.0, (0.0, 0.0), 1.0),
}
NOISES = (0.0, 1e-11, 1e-8, 1e-5, 1e-3)
FORMULAS = {
    "forward": lambda f, x, h: (f(x + h) - f(x)) / ((x + h) - x),
    "central": lambda f, x, h: (f(x + h) - f(x - h)) / ((x + h) - (x - h)),
}


class Noisy:
    """A function of one number or an array of them, with Gaussian noise, that counts its runs."""

    def __init__(self, function, sigma, rng):
        self.function, self.sigma, self.rng, self.runs = function, sigma, rng, 0

    def __call__(self, x):
        self.runs += np.size(x)
        return self.function(x) + self.sigma * self.rng.standard_normal(np.shape(x))


def ours(method):
    def estimate(f, x):
        result = dfo_sqp.gradient(lambda point: f(point[0]), [x], method=method, rng=f.rng)
        return result.value[0], result.error[0]

    return estimate


TOOLS = {
    "forward": ours("forward"),
    "central": ours("central"),
    "richardson": ours("richardson"),
    "approx_fprime": lambda f, x: (optimize.approx_fprime([x], lambda y: f(y[0]))[0], np.nan),
    "scipy.differentiate": lambda f, x: (float(differentiate.derivative(f, x).df), np.nan),
    "numdifftools": lambda f, x: (float(numdifftools.Derivative(f)(x)), np.nan),
}


def best_fixed_error(formula, noisy, points, truth, scale):
    """The least median error of any one interval, chosen knowing the truth."""
    intervals = scale * np.logspace(-10, 0, 81)
    points, truth = np.tile(points, 20), np.tile(truth, 20)
    return min(np.nanmedian(abs(formula(noisy, points, h) / truth - 1)) for h in intervals)


def measure(seeds):
    """One row for each function, noise level and tool."""
    rows = []
    for name, (function, derivative, span, scale) in FUNCTIONS.items():
        for sigma in NOISES:
            rng = np.random.default_rng([len(rows), 0])
            points = rng.uniform(*span, seeds)
            truth = np.array([derivative(x) for x in points])
            for tool, estimate in TOOLS.items():
                noisy = Noisy(function, sigma, rng)
                values, bounds = np.array([estimate(noisy, x) for x in points]).T
                errors = np.nan_to_num(abs(values - truth), nan=np.inf)
                row = {"function": name, "noise": sigma, "tool": tool, "runs": noisy.runs / seeds}
                row["error"] = max(np.median(errors / abs(truth)), 1e-16)
                if tool in FORMULAS:
                    best = best_fixed_error(FORMULAS[tool], noisy, points, truth, scale)
                    row["over best"] = row["error"] / max(best, 1e-16)
                if np.isfinite(bounds).any():
                    row["covered"] = 100 * np.mean(errors <= bounds)
                    row["overstated"] = np.median(bounds / errors)
                rows.append(row)
    return pd.DataFrame(rows)


def tridiagonal(size=1000):
    rng, x = np.random.default_rng(0), np.linspace(0.5, 1.5, size)
    truth = np.diag(np.exp(x)) + np.diag(np.cos(x[1:]), 1) + np.diag(2 * x[:-1], -1)

    def function(x):
        return (
            np.exp(x) + np.r_[np.sin(x[1:]), 0] + np.r_[0, x[:-1] ** 2] + rng.normal(0, 1e-6, size)
        )

    found = dfo_sqp.jacobian(function, x, sparsity=truth != 0)
    errors, bounds = abs(found.value - truth)[truth != 0], found.error[truth != 0]
    covered = np.mean(errors <= bounds)
    return f"{found.nfev} runs, median error {np.median(errors):.0e}, {covered:.1%} covered"


def real_noise(points=20):
    """Jacobians of the noisy simulators, against differences of the accurate ones."""
    rows, rng = [], np.random.default_rng(0)
    for name, simulator in SIMULATORS.items():
        output = simulator.noisiest

        def noisy(x, run=simulator.run, output=output):
            return run(x, rng)[output]

        for x in simulator.start * rng.uniform(0.8, 1.2, (points, len(simulator.start))):
            ahead, behind = (
                np.array([simulator.run(x + step)[output] for step in sign * np.eye(x.size)])
                for sign in (1e-4, -1e-4)
            )
            truth = (ahead - behind) / 2e-4
            for method in ("forward", "central", "richardson"):
                found = dfo_sqp.gradient(noisy, x, method=method, bounds=simulator.bounds)
                errors = abs(found.value - truth)
                covered = 100 * np.mean(errors <= found.error)
                rows.append((name, method, errors.max() / abs(truth).max(), covered))
            errors = abs(optimize.approx_fprime(x, noisy) - truth)
            rows.append((name, "approx_fprime", errors.max() / abs(truth).max(), np.nan))
    table = pd.DataFrame(rows, columns=["simulator", "tool", "error", "covered %"])
    for column, summary, form in (("error", "median", "{:.1e}"), ("covered %", "mean", "{:.0f}")):
        figures = table.pivot_table(column, "simulator", "tool", summary, sort=False)
        print(f"\nOn real noise: {column}\n{figures.to_string(float_format=form.format)}")


def main(seeds=40):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table = measure(seeds)
    noisy = table[table.noise > 0].groupby("tool", sort=False)
    summary = noisy[["runs", "over best", "overstated"]].median()
    summary["worst over best"] = noisy["over best"].max()
    summary["covered %"] = noisy["covered"].mean()
    print(summary.round(1).to_string(), end="\n\n")
    by_noise = table.pivot_table("error", "tool", "noise", "median", sort=False)
    print("Median relative error by noise level")
    print(by_noise.to_string(float_format="{:.1e}".format), end="\n\n")
    errors = table.pivot_table("error", "function", ["tool", "noise"], sort=False)
    print("Error of richardson over that of numdifftools")
    print((errors["richardson"] / errors["numdifftools"]).to_string(float_format="{:.2g}".format))
    print(f"\nA tridiagonal Jacobian of 1,000 variables: {tridiagonal()}")
    real_noise()
    return table
