"""Errors and costs of `hessian` beside `numdifftools.Hessian`, against exact second derivatives."""

import warnings

import numdifftools
import numpy as np
import pandas as pd
from scipy import optimize, special

import dfo_sqp

NOISES = (0.0, 1e-11, 1e-8, 1e-5, 1e-3)


def ridges(size, rng, shape, bend, units=1.0):
    """A sum of one curve over random directions: the function, a point and the Hessian there."""
    rows, x = (
        rng.normal(0, size**-0.5, (4 * size, size)) / units,
        units * rng.uniform(0.5, 1.5, size),
    )
    return lambda y: shape(rows @ y).sum(), x, (rows.T * bend(rows @ x)) @ rows


def logistic(size, rng):
    return ridges(
        size, rng, lambda t: np.logaddexp(0, t), lambda t: special.expit(t) * special.expit(-t)
    )


def poisson(size, rng):
    return ridges(size, rng, lambda t: np.exp(t) - t, np.exp)


def cauchy(size, rng):
    return ridges(
        size, rng, lambda t: np.log1p(t * t), lambda t: 2 * (1 - t * t) / (1 + t * t) ** 2
    )


def waves(size, rng):
    return ridges(size, rng, lambda t: np.sin(5 * t), lambda t: -25 * np.sin(5 * t))


def mixed_units(size, rng):
    return ridges(size, rng, np.cosh, np.cosh, np.logspace(-2, 3, size))


def rosenbrock(size, rng):
    x = rng.uniform(0.5, 1.5, size)
    return optimize.rosen, x, optimize.rosen_hess(x)


def measure(seeds):
    """A row for each case and tool. An error is the worst entry's, over the size of its row."""
    rows = []
    for family in (logistic, poisson, cauchy, waves, mixed_units, rosenbrock):
        for size, sigma, seed in (
            (n, s, k) for n in (2, 3, 5, 10) for s in NOISES for k in range(seeds)
        ):
            rng, calls = np.random.default_rng([size, seed]), []
            function, x, truth = family(size, rng)

            def noisy(y, function=function, sigma=sigma, rng=rng, calls=calls):
                calls.append(1)
                return function(y) + sigma * rng.standard_normal()

            units = np.outer(x, x) / abs(truth * np.outer(x, x)).max()
            found = dfo_sqp.hessian(noisy, x, rng=seed)
            theirs = numdifftools.Hessian(noisy)(x)
            ours, peer = (
                np.nan_to_num(abs(one - truth), nan=np.inf) for one in (found.value, theirs)
            )
            rows.append(
                {"function": family.__name__, "n": size, "noise": sigma}
                | {"error": (ours * units).max(), "peer error": (peer * units).max()}
                | {"runs": found.nfev, "peer runs": len(calls) - found.nfev}
                | {"covered %": 100 * np.mean(ours <= found.error)}
            )
    return pd.DataFrame(rows)


def main(seeds=5):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table = measure(seeds)
    table["over peer"] = table.error / table["peer error"]
    noisy = table[table.noise > 0]
    form = {"float_format": "{:.2g}".format}
    print(table.groupby("noise")[["error", "peer error"]].median().to_string(**form), end="\n\n")
    print(noisy.groupby("n")[["runs", "peer runs"]].median().to_string(), end="\n\n")
    print("Error over that of numdifftools")
    print(table.pivot_table("over peer", "function", "noise", "median").to_string(**form))
    print(f"Under noise, more exact in {np.mean(noisy['over peer'] <= 1):.0%} of the cases.")
    print(f"The bounds cover {table['covered %'].mean():.1f}% of the entries.")
    return table
