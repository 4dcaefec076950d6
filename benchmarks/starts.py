"""Eight starts in one solve, beside one start and beside eight separate solves."""

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import dfo_sqp

STARTS, TRIALS, NOISE = 8, 10, 1e-4


def camel(x):
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2


def styblinski_tang(x):
    return np.sum(x**4 - 16 * x**2 + 5 * x) / 2


def wells(x):
    """Five bells of unequal depth in a shallow bowl."""
    centres = np.random.default_rng(0).uniform(-2, 2, (5, x.size))
    return 0.02 * x @ x - np.arange(2, 7) @ np.exp(-((x - centres) ** 2).sum(axis=1) / 1.5)


# The function, its number of variables, and the half width of its box.
PROBLEMS = ((camel, 2, 2.5), (styblinski_tang, 3, 5.0), (wells, 5, 3.0))


def trial(function, size, reach, seed):
    rng, points = np.random.default_rng(seed), []

    def noisy(x):
        points.append(x)
        return function(x) + rng.uniform(-NOISE, NOISE)

    options = {"bounds": [(-reach, reach)] * size, "rng": seed}
    joint = dfo_sqp.minimize(noisy, rng.uniform(-reach, reach, size), starts=STARTS, **options)
    apart = [dfo_sqp.minimize(noisy, x, **options) for x in points[:STARTS]]
    ends = {"one": apart[:1], "joint": [joint], "apart": apart}
    return [
        (function.__name__, way, min(function(one.x) for one in own), sum(one.nfev for one in own))
        for way, own in ends.items()
    ]


def main():
    jobs = (delayed(trial)(*problem, seed) for problem in PROBLEMS for seed in range(TRIALS))
    rows = [row for rows in Parallel(-1)(jobs) for row in rows]
    table = pd.DataFrame(rows, columns=["problem", "way", "value", "runs"])
    lowest = table.groupby("problem").value.transform("min")
    table["lowest %"] = 100 * (table.value <= lowest + 10 * NOISE)
    print(table.pivot_table(["lowest %", "runs"], "problem", "way").round().to_string())
