"""Least-squares problems of CUTEst beside DFO-LS and SciPy; error bars; and many residuals.

Noise is Gaussian, and a share of the residuals' size at the start. A fit is at the floor if its
true sum of squares is above the least by no more than the noise's own.
"""

import json
import resource
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from multiprocessing import get_context
from pathlib import Path

import dfols
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import optimize

import dfo_sqp

from . import fits_from_ones
from .cutest.problems import BudgetSpent, load

SHARES = (0.0, 1e-5, 1e-3)
# NIST's certified standard deviations, for problems that CUTEst takes from its reference datasets.
CERTIFIED = {
    "DANIWOOD": [1.8281973860e-2, 5.1726610913e-2],
    "ECKERLE4": [1.5408051163e-2, 4.6803020753e-2, 4.6800518816e-2],
    "MGH09": [1.1435312227e-2, 1.9633220911e-1, 8.0842031232e-2, 9.0025542308e-2],
    "MISRA1A": [2.7070075241, 7.2668688436e-6],
    "MISRA1C": [4.6638326572, 1.7728423155e-6],
}


def with_dfo_ls(noisy):
    def solve(fun, problem, budget):
        units = np.where(problem.x0 == 0, 1.0, abs(problem.x0))
        limits = np.clip(np.array([problem.xl, problem.xu]) / units, -1e20, 1e20)
        np.random.seed(0)  # noqa: NPY002 (DFO-LS draws from the global generator)
        options = {"maxfun": budget, "objfun_has_noise": noisy, "do_logging": False}
        found = dfols.solve(
            lambda u: fun(u * units), problem.x0 / units, bounds=tuple(limits), **options
        )
        return found.x * units

    return solve


def ours(fun, problem, budget):
    bounds = optimize.Bounds(problem.xl, problem.xu)
    return dfo_sqp.least_squares(fun, problem.x0, bounds=bounds, maxfev=budget, rng=0).x


def with_scipy(fun, problem, _):
    return optimize.least_squares(fun, problem.x0, bounds=(problem.xl, problem.xu), max_nfev=99).x


SOLVERS = {
    "dfo-sqp": ours,
    "DFO-LS": with_dfo_ls(False),
    "DFO-LS for noise": with_dfo_ls(True),
    "SciPy": with_scipy,
}


def measured(name, least, share, solver):
    warnings.simplefilter("ignore")
    problem, rng, errors = load(name), np.random.default_rng([0, *name.encode()]), []
    first, budget = problem.exact(problem.x0)[1:] - problem.lb, 100 * (problem.x0.size + 1)
    floor = max(max(share**2, 1e-10) * (first @ first), 1e-6 * least)

    def truth(x):
        residuals = problem.exact(np.array(x, float))[1:] - problem.lb
        return residuals, (residuals @ residuals - least) / floor

    def simulator(x):
        if len(errors) == budget:
            raise BudgetSpent
        residuals, error = truth(x)
        errors.append(error)
        return residuals + share * np.mean(first**2) ** 0.5 * rng.standard_normal(first.size)

    x = problem.x0
    with suppress(Exception, BudgetSpent):
        x = SOLVERS[solver](simulator, problem, budget)
    hit = next((run for run, error in enumerate(errors, 1) if error <= 1), np.nan)
    return solver, name, share, truth(x)[1] <= 1, hit, len(errors)


def comparison():
    lines = (Path(__file__).parent / "cutest" / "fits.jsonl").read_text().splitlines()
    jobs = (
        delayed(measured)(case["name"], case["squares"], share, solver)
        for case in map(json.loads, lines)
        for share in SHARES
        for solver in SOLVERS
    )
    columns = ["solver", "problem", "noise", "solved", "hit", "runs"]
    table = pd.DataFrame(Parallel(-1)(jobs), columns=columns).set_index(columns[:3]).sort_index()
    figures = {
        solver: {
            "at the floor %": 100 * (own := table.loc[solver]).solved.mean(),
            **(100 * own.solved.groupby("noise").mean()),
            "runs / DFO-LS": (own.hit / table.loc["DFO-LS"].hit).median(),
            "runs to stop": own.runs.median(),
        }
        for solver in SOLVERS
    }
    return pd.DataFrame(figures).round(2).to_string()


def certified(name):
    problem = load(name)
    with np.errstate(all="ignore"):
        fit = dfo_sqp.least_squares(lambda x: problem.exact(x)[1:] - problem.lb, problem.x0)
    return f"{name}: x_error is off by {abs(fit.x_error / CERTIFIED[name] - 1).max():.0e}"


def decay(x, size):
    return x[0] * np.exp(-x[1] * np.linspace(0, 4, size)) + x[2]


def covered(scatter, noise, seed):
    rng, truth = np.random.default_rng(seed), np.array([2.0, 0.7, 0.3])
    data = rng.normal(decay(truth, 40), scatter)
    fit = dfo_sqp.least_squares(
        lambda x: rng.normal(decay(x, 40), noise) - data, np.ones(3), rng=seed
    )
    return abs(fit.x - truth) / fit.x_error


def large(size):
    rng = np.random.default_rng(0)
    data = rng.normal(decay([2.0, 0.7, 0.3], size), 0.02)
    with tempfile.TemporaryDirectory() as folder:
        path, began = Path(folder, "fit.jsonl"), time.process_time()
        fit = dfo_sqp.least_squares(
            lambda x: rng.normal(decay(x, size), 1e-5) - data, np.ones(3), journal=path
        )
        each, disk = 1e3 * (time.process_time() - began) / fit.nfev, path.stat().st_size / 1e6
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return (
        f"{size} residuals: {fit.status.name} in {fit.nfev} runs, {each:.0f} ms and "
        f"{disk / fit.nfev:.2f} MB of journal a run, peak memory {peak:.0f} MB"
    )


def main():
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh:
        print(*fresh.map(large, (100, 10_000, 100_000)), sep="\n")
    print(comparison(), *map(certified, CERTIFIED), sep="\n")
    fits_from_ones.main()
    for scatter, noise in ((0.02, 1e-4), (0.02, 0.02), (0.002, 0.02)):
        scores = np.array(Parallel(-1)(delayed(covered)(scatter, noise, k) for k in range(200)))
        print(
            f"scatter {scatter:g}, noise {noise:g}: within one error {np.mean(scores <= 1):.0%}, "
            f"within two {np.mean(scores <= 2):.0%}"
        )
