"""Long valleys with many variables, beside L-BFGS-B on central differences at their best step."""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import optimize

import dfo_sqp

NOISE = 1e-5
# Errors under this count as solved: many variables leave several times one run's noise.
GOAL = 100 * NOISE
STEPS = (1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2)


def chained_rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def paired_rosenbrock(x):
    return np.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)


def powell(x):
    a, b, c, d = x.reshape(-1, 4).T
    return np.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


def broyden(x):
    padded = np.pad(x, 1)
    return np.sum(((3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1) ** 2)


def string(x):
    """A stiff chain whose links hang on each other's sines."""
    return np.sum(20 * (x[1:] - np.sin(x[:-1]) - 1 + np.sin(1)) ** 2) + np.sum((x[::5] - 1) ** 2)


def stiff_bowl(x):
    return np.sum(np.geomspace(1, 1e3, x.size) * np.cumsum(x - 1) ** 2) / x.size


# Each has the minimum 0: the function, the start's pattern, and the numbers of variables.
PROBLEMS = (
    (chained_rosenbrock, [0.0], (60, 100)),
    (chained_rosenbrock, [-1.2, 1.0], (50,)),
    (paired_rosenbrock, [-1.2, 1.0], (50, 200)),
    (powell, [3.0, -1.0, 0.0, 1.0], (60, 200)),
    (broyden, [-1.0], (50, 200)),
    (string, [-0.5], (80,)),
    (stiff_bowl, [0.3], (100,)),
)


class Solved(Exception):
    pass


def runs_to_goal(solve, function, start, seed):
    """The runs up to the first one within the goal; NaN if there is none."""
    rng, runs = np.random.default_rng(seed), 0

    def noisy(x):
        nonlocal runs
        runs += 1
        if (value := function(x)) <= GOAL or runs > budget(start):
            raise Solved
        return value + rng.uniform(-NOISE, NOISE)

    try:
        solve(noisy, start)
    except Solved:
        return runs if runs <= budget(start) else np.nan
    return np.nan


def budget(start):
    return 1500 * (start.size + 1)


def ours(noisy, start):
    dfo_sqp.minimize(noisy, start, maxfev=budget(start))


def lbfgsb(step):
    def solve(noisy, start):
        def slopes(x):
            return np.array([noisy(x + arm) - noisy(x - arm) for arm in step * np.eye(x.size)]) / (
                2 * step
            )

        options = {"maxfun": 10**9, "maxiter": 10**9, "ftol": 0, "gtol": 0}
        optimize.minimize(noisy, start, jac=slopes, method="L-BFGS-B", options=options)

    return solve


def compare(function, pattern, size, seed=0):
    warnings.simplefilter("ignore")
    start = np.resize(pattern, size)
    peer = pd.Series({step: runs_to_goal(lbfgsb(step), function, start, seed) for step in STEPS})
    return {
        "problem": f"{function.__name__} from {pattern[0]:g}",
        "variables": size,
        "dfo-sqp": runs_to_goal(ours, function, start, seed),
        "L-BFGS-B": peer.min(),
        "its step": peer.fillna(np.inf).idxmin(),
    }


def main():
    cases = [(function, start, size) for function, start, sizes in PROBLEMS for size in sizes]
    table = pd.DataFrame(Parallel(2)(delayed(compare)(*case) for case in cases))
    table["ratio"] = (table["dfo-sqp"] / table["L-BFGS-B"]).round(2)
    print(f"Runs to within {GOAL:g} of the minimum\n{table.to_string(index=False)}")
