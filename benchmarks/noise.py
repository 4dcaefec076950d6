"""How often `estimate_noise`, with no hint, is within a factor of 2 and of 4 of the truth."""

import hashlib
from itertools import product

import numpy as np
import pandas as pd

from noise_estimation import estimate_noise

from .simulators import SIMULATORS

SHAPES = (
    lambda u: np.exp(u[0]) * np.sin(u[1]) + u[2] ** 2,
    lambda u: u @ u,
    lambda u: np.log(1 + u @ u) - np.sqrt(u[0]),
)


def frozen(x, rng):
    seed = int.from_bytes(hashlib.sha256(x.tobytes()).digest()[:8], "big")
    return np.random.default_rng(seed).standard_normal()


KINDS = {  # each of standard deviation 1
    "Gaussian": lambda x, rng: rng.standard_normal(),
    "uniform": lambda x, rng: rng.uniform(-(3**0.5), 3**0.5),
    "deterministic": frozen,
}


def trial(seed, kind, sigma, value, size, corner):
    rng = np.random.default_rng(seed)
    shape, start = SHAPES[seed % len(SHAPES)], rng.uniform(0.5, 2, 3)
    x = size * start

    def function(y):
        return value + (shape(y / size) - shape(start)) + np.multiply(sigma, KINDS[kind](y, rng))

    bounds = [(x[0], None), (None, x[1]), (x[2], 3 * size)] if corner else None
    found = estimate_noise(function, x, bounds=bounds, rng=rng)
    return [(ratio, found.nfev) for ratio in np.atleast_1d(found.sigma / sigma)]


def figures(table):
    off = np.abs(np.log2(table.ratio))
    shares = {f"within {2**k} %": 100 * (off <= k).mean() for k in (1, 2)}
    return pd.Series({"trials": len(table), **shares, "median runs": table.runs.median()})


def real_noise():
    """Beside each estimate, the error that the same kind of line really has about its trend."""
    for name, simulator in SIMULATORS.items():
        rng, ratios = np.random.default_rng(0), []
        for _ in range(15):
            x = simulator.start * rng.uniform(0.8, 1.2, len(simulator.start))
            found = estimate_noise(lambda y, s=simulator, r=rng: s.run(y, r), x, rng=rng)
            steps = np.linspace(-0.05, 0.05, 25)
            line = x + np.outer(steps, x * rng.choice([-1, 1], x.size))
            errors = np.array([simulator.run(y, rng) - simulator.run(y) for y in line])
            trend = np.vander(steps, 2) @ np.polyfit(steps, errors, 1)
            output = simulator.noisiest
            ratios.append(found.sigma[output] / np.std(errors - trend, axis=0)[output])
        low, middle, high = np.quantile(ratios, [0.25, 0.5, 0.75])
        print(f"{name}: sigma over the true scatter {middle:.2f} (quartiles {low:.2f}, {high:.2f})")


def main(repeats=8):
    names = ["kind", "sigma", "value", "size of x", "corner"]
    grid = product(
        KINDS, (1e-12, 1e-9, 1e-6, 1e-3, 1e-1), (0, 1, 1e6), (1e-6, 1, 1e6), (False, True)
    )
    above_rounding = [case for case in grid if case[1] > 1e-15 * case[2]] * repeats
    rows = [(*case, *row) for seed, case in enumerate(above_rounding) for row in trial(seed, *case)]
    table = pd.DataFrame(rows, columns=[*names, "ratio", "runs"])
    groups = {f"{name} {key}": figures(part) for name in names for key, part in table.groupby(name)}
    levels = np.array([1e-12, 1e-7, 1e-2])
    rows = [row for seed in range(300) for row in trial(seed, "Gaussian", levels, 1, 1, False)]
    groups["three outputs, ten orders apart"] = figures(
        pd.DataFrame(rows, columns=["ratio", "runs"])
    )
    print(pd.DataFrame({"all": figures(table)} | groups).T.round(1).to_string(), end="\n\n")
    real_noise()
