"""How much further `tol` below the floor gets with ten times the runs, on the paper's problems."""

import numpy as np
from joblib import Parallel, delayed

import dfo_sqp
from examples.paper_problems import PROBLEMS, noisy

SEEDS = 40
NOISE = 1e-3


def errors(name, seed):
    """The true error and the distance to the solution: at the floor, then below it."""
    problem, found, options = PROBLEMS[name], [], {}
    for _ in range(2):
        rng = np.random.default_rng(seed)
        f, c = noisy(problem.f, NOISE, rng), noisy(problem.c, NOISE, rng)
        limit = {"type": "eq", "fun": c}
        result = dfo_sqp.minimize(f, problem.start, constraints=limit, rng=seed, **options)
        gap = abs(problem.f(result.x) - problem.f(np.array(problem.solution)))
        found.append(
            [max(gap, *abs(problem.c(result.x))), np.linalg.norm(result.x - problem.solution)]
        )
        options = {"tol": NOISE / 1e4, "maxfev": 10 * result.nfev}
    return found


def main():
    for name in PROBLEMS:
        at, below = np.median(Parallel(-1)(delayed(errors)(name, s) for s in range(SEEDS)), axis=0)
        error, distance = at / below
        print(f"{name:5} error {at[0]:.1e} falls {error:.1f} times; distance {distance:.1f} times")
