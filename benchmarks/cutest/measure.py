"""Run the solvers on a set of problems, and sum up the cases."""

import json
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from .problems import NOISES, BudgetSpent, Simulator, load, posed
from .solvers import SOLVERS

RESULTS = Path(__file__).parent.parent / "results"


def run_problem(reference, solver, seed, noises=NOISES):
    warnings.simplefilter("ignore")
    plain, rows = load(reference["name"]), []
    for noise in noises:
        if (problem := posed(plain, noise)) is None:
            continue
        sim = Simulator(problem, noise, reference, seed, budget=100 * (problem.x0.size + 1))
        if sim.error(problem.x0) <= 10:  # the start is already near the floor: nothing to win
            continue
        began, crashed = time.process_time(), False
        try:
            x, success = SOLVERS[solver](sim)
        except (Exception, BudgetSpent):
            x, success, crashed = problem.x0, False, True
        seconds, exact = time.process_time() - began, problem.exact(x)
        row = {"problem": problem.name, "n": x.size, "noise": noise, "error": sim.error(x)}
        row |= {"violation": problem.violation(x, exact[1:]) / sim.unit_c, "success": bool(success)}
        row |= dict(zip(("hit_runs", "hit_rounds"), sim.first_hit or (np.nan, np.nan), strict=True))
        row |= {"runs": sim.runs, "outside": sim.outside, "crashed": crashed, "seconds": seconds}
        if sim.result is not None:
            row["covered"] = float(abs(exact[0] - sim.result.fun) <= sim.result.fun_error)
            row["bar"] = sim.result.fun_error / sim.result.noise[0]
        rows.append(row)
    return rows


def cases(problem_set, solver, seed, reuse, run=run_problem, variant=""):
    """One row for each problem and noise. With `reuse`, from the last run if there was one."""
    path = RESULTS / f"{problem_set}-{solver}-{seed}{variant}.csv"
    if not (reuse and path.exists()):
        lines = (Path(__file__).parent / f"{problem_set}.jsonl").read_text().splitlines()
        jobs = (delayed(run)(json.loads(line), solver, seed) for line in lines)
        RESULTS.mkdir(exist_ok=True)
        rows = [row for rows in Parallel(-1, batch_size=1)(jobs) for row in rows]
        pd.DataFrame(rows).to_csv(path, index=False)
    return pd.read_csv(path).set_index(["problem", "noise"])


def summary(own, rival):
    """The headline figures. Ratios are medians against `rival`, where both reach the floor."""
    clean, own = own.xs("clean", level="noise"), own.drop("clean", level="noise")
    figures = {
        "noisy cases": len(own),
        "at the floor %": 100 * (own.error <= 1).mean(),
        "within 10 times %": 100 * (own.error <= 10).mean(),
        "clean %": 100 * (clean.error <= 1).mean(),
        "runs / COBYQA": (own.hit_runs / rival.hit_runs).median(),
        "rounds / COBYQA": (own.hit_rounds / rival.hit_rounds).median(),
        "runs to stop": own.runs.median(),
        "infeasible success": (own.success & ~(own.violation <= 10)).sum(),
        "far success %": 100 * (own.success & ~(own.error <= 100)).mean(),
        "out of bounds": (own.outside > 0).sum(),
        "crashes": own.crashed.sum(),
    }
    if "covered" in own:
        figures["fun_error covers %"] = 100 * own.covered.mean()
        figures["fun_error / noise"] = own.bar.median()
    return figures
