"""Five problems of SimOpt (Eckman, Henderson and Shashaani), beside CMA-ES and its own ASTRO-DF.

A run is a mean of replications, and the budget is 100 (n + 1) runs. The gap is the returned point's
excess over the best known value, as a share of the start's, by many replications on fixed seeds.
"""

import warnings

import cma
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from mrg32k3a.mrg32k3a import MRG32k3a
from scipy.optimize import Bounds
from simopt.base import Solution
from simopt.directory import problem_directory, solver_directory

import dfo_sqp

# The replications in a run and in a judgement, and the best known value.
PROBLEMS = {
    "SAN-1": (10, 3000, 18.05),
    "MM1-1": (3, 150, 1.554413),
    "SSCONT-1": (10, 1500, 518.0),
    "PARAMESTI-1": (30, 20000, 4.628937),
    "FACSIZE-1": (200, 10000, 573.2235),
}
TRIALS = 5
ALLOWED_MISS = 0.01  # in a probability


class Case:
    def __init__(self, name, trial):
        self.name, self.trial, self.fresh = name, trial, np.random.default_rng([1, trial])
        self.replications = PROBLEMS[name][0]
        self.problem = problem = problem_directory[name]()
        self.start = np.array(problem.factors["initial_solution"], float)
        self.bounds = np.array([problem.lower_bounds, problem.upper_bounds], float)
        self.budget, self.limited = 100 * (self.start.size + 1), problem.n_stochastic_constraints

    def run(self, x, seed=None, replications=None):
        """The objective, to be minimized, and the constraints, to be at most 0."""
        rng = self.fresh if seed is None else np.random.default_rng(seed)
        streams = rng.integers(1, 2**31, (self.problem.model.n_rngs, 6)).tolist()
        solution = Solution(tuple(x.tolist()), self.problem)
        solution.attach_rngs([MRG32k3a(ref_seed=tuple(one)) for one in streams], copy=False)
        try:
            self.problem.simulate(solution, replications or self.replications)
        except (ArithmeticError, ValueError):
            return np.nan, np.full(self.limited, np.nan)
        limits = solution.stoch_constraints_mean if self.limited else np.empty(0)
        return -self.problem.minmax[0] * float(solution.objectives_mean[0]), limits

    def gap(self, x):
        _, replications, best = PROBLEMS[self.name]
        (first, _), (value, limits) = (self.run(one, 0, replications) for one in (self.start, x))
        return max(value - best, 0) / (first - best) if (limits <= ALLOWED_MISS).all() else np.inf


def ours(case, seeded=False):
    return dfo_sqp.minimize(
        case.run if case.limited else lambda x, seed=None: case.run(x, seed)[0],
        case.start,
        bounds=Bounds(*case.bounds),
        constraints=[dfo_sqp.OutputConstraint(ub=0)] * bool(case.limited),
        maxfev=case.budget,
        rng=case.trial,
        seeded=seeded,
    ).x


def cma_es(case):
    width = np.ptp(case.bounds, axis=0)
    spreads = np.where(np.isfinite(width), 0.2 * width, 0.3 * np.maximum(abs(case.start), 1e-3))
    options = {"bounds": list(case.bounds), "CMA_stds": spreads, "seed": case.trial + 1}
    strategy = cma.CMAEvolutionStrategy(case.start, 1, options | {"verbose": -9, "maxstd": np.inf})
    for _ in range(case.budget // strategy.popsize):
        points = strategy.ask()
        strategy.tell(points, [np.nan_to_num(case.run(x)[0], nan=1e300) for x in points])
    return np.array(strategy.result.xfavorite)


def astro_df(case):
    budget = {"budget": case.budget * case.replications}
    problem, solver = (
        problem_directory[case.name](fixed_factors=budget),
        solver_directory["ASTRODF"](),
    )
    count = problem.model.n_rngs
    streams = [MRG32k3a(s_ss_sss_index=[case.trial + 3, k, 0]) for k in range(count + 3)]
    solver.attach_rngs(streams[count:])
    solver.solution_progenitor_rngs = streams[:count]
    return np.array(solver.run(problem).solution.iloc[-1], float)


SOLVERS = {
    "dfo-sqp": ours,
    "seeded": lambda case: ours(case, seeded=True),
    "CMA-ES": cma_es,
    "ASTRO-DF": astro_df,
}


def measured(name, solver, trial):
    warnings.simplefilter("ignore")
    case = Case(name, trial)
    applies = solver in ("dfo-sqp", "seeded") or not case.limited
    return name, solver, 100 * case.gap(SOLVERS[solver](case)) if applies else np.nan


def main():
    jobs = [(name, solver, k) for name in PROBLEMS for solver in SOLVERS for k in range(TRIALS)]
    rows = Parallel(-1)(delayed(measured)(*job) for job in jobs)
    gaps = (
        pd.DataFrame(rows, columns=["problem", "solver", "gap"]).groupby(["problem", "solver"]).gap
    )
    for title, table in (("Median", gaps.median()), ("Worst", gaps.max())):
        print(f"{title} gap, %\n{table.unstack().round(2).to_string()}")
