"""The solvers on simulators whose noise is not injected, judged at tight tolerance."""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import optimize

from noise_estimation import estimate_noise

from .cutest.problems import BudgetSpent, Problem
from .cutest.problems import Simulator as Counter
from .cutest.solvers import SOLVERS
from .simulators import SIMULATORS

STARTS = 21


class Run(Counter):
    """The CUTEst adapters' view of a real simulator."""

    def __init__(self, simulator, seed):
        rng = np.random.default_rng(seed)
        lower, upper = np.transpose(simulator.bounds).astype(float)
        start = np.clip(simulator.start * rng.uniform(0.7, 1.3, lower.size), lower, upper)
        none = np.empty((0, start.size)), np.empty(0), np.empty(0)
        limits = np.array([-np.inf]), np.zeros(1)
        problem = Problem(
            "real", start, lower, upper, *limits, *none, lambda x: simulator.run(x, rng)
        )
        super().__init__(problem, "clean", {"f": 0, "multipliers": 0}, seed, 100 * (start.size + 1))
        # The tuned SLSQP is told the noise; measuring it is not charged to it.
        self.unit_c = estimate_noise(problem.exact, start).bound.max()
        self.noise = "its own"

    def _disturb(self, x, exact):
        return exact


def best_value(simulator):
    limit = {"type": "ineq", "fun": lambda x: -simulator.run(x)[1:]}
    options = {"ftol": 1e-13, "maxiter": 500, "finite_diff_rel_step": 1e-4}
    return optimize.minimize(
        lambda x: simulator.run(x)[0],
        simulator.start,
        jac="3-point",
        bounds=simulator.bounds,
        constraints=limit,
        method="SLSQP",
        options=options,
    ).fun


def case(name, solver, seed, best):
    warnings.simplefilter("ignore")
    run = Run(SIMULATORS[name], seed)
    try:
        x = SOLVERS[solver](run)[0]
    except (Exception, BudgetSpent):
        x = run.problem.x0
    exact = SIMULATORS[name].run(x)
    excess = (exact[0] - best) / abs(best)
    figures = {"error": max(excess, *exact[1:]), "objective error": abs(excess), "runs": run.runs}
    return {"simulator": name, "solver": solver} | figures


def main():
    best = {name: best_value(simulator) for name, simulator in SIMULATORS.items()}
    jobs = [
        (name, solver, seed, best[name])
        for name in best
        for solver in SOLVERS
        for seed in range(STARTS)
    ]
    table = pd.DataFrame(Parallel(-1)(delayed(case)(*job) for job in jobs))
    for column, form in (("error", "{:.1e}"), ("objective error", "{:.1e}"), ("runs", "{:.0f}")):
        medians = table.pivot_table(column, "simulator", "solver", "median", sort=False)
        print(
            f"Median {column} over {STARTS} starts\n{medians.to_string(float_format=form.format)}\n"
        )
