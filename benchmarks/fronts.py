"""Fronts of published constrained problems under noise, beside NSGA-II and NOMAD's DMultiMads.

The problems are pymoo's. Each peer gets five times the runs that dfo-sqp took, and its front is
made of all its runs that looked feasible. Every point is then judged by its true values.
"""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import ElementwiseProblem
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from scipy.optimize import Bounds

import dfo_sqp

from .posed.solvers import run_nomad

PROBLEMS = ("bnh", "tnk", "osy", "truss2d", "welded_beam")
POINTS, MORE_RUNS = 10, 5
NOISE = 1e-4  # of each output's own size, and of its usual size
NOMAD_SECONDS = 60


class Noisy:
    """Gives both goals, and then constraints that must be at most 0. It keeps every run."""

    def __init__(self, name):
        self.problem, self.rng, self.runs = get_problem(name), np.random.default_rng(0), []
        self.lower, self.upper = self.problem.bounds()
        self.start = (self.lower + self.upper) / 2
        sample = self.rng.uniform(self.lower, self.upper, (200, self.start.size))
        self.usual = np.quantile(np.abs([self.true(x) for x in sample]), 0.1, axis=0)

    def true(self, x):
        return np.hstack(self.problem.evaluate(np.asarray(x, float), return_values_of=["F", "G"]))

    def __call__(self, x):
        values = self.true(x)
        values += NOISE * (self.usual + np.abs(values)) * self.rng.normal(size=values.size)
        self.runs.append((np.array(x), values))
        return values

    def goals(self, points):
        """The true goals of those points that are feasible to within the noise."""
        values = np.reshape([self.true(x) for x in points], (-1, self.usual.size))
        return values[(values[:, 2:] <= 3 * NOISE * self.usual[2:]).all(axis=1), :2]

    def front_of_runs(self):
        return self.goals([x for x, values in self.runs if (values[2:] <= 0).all()])


def ours(noisy):
    found = dfo_sqp.tradeoff(
        lambda x: tuple(np.split(noisy(x), [2])),
        noisy.start,
        bounds=Bounds(noisy.lower, noisy.upper),
        constraints=dfo_sqp.OutputConstraint(ub=0),
        points=POINTS,
    )
    return noisy.goals([point.x for point in found.front])


def nsga2(noisy, budget):
    class Wrapped(ElementwiseProblem):
        def _evaluate(self, x, out):
            out["F"], out["G"] = np.split(noisy(x), [2])

    sizes = {"n_var": noisy.start.size, "n_obj": 2, "n_ieq_constr": noisy.usual.size - 2}
    minimize(Wrapped(**sizes, xl=noisy.lower, xu=noisy.upper), NSGA2(), ("n_eval", budget), seed=0)
    return noisy.front_of_runs()


def nomad(noisy, budget):
    kinds = "BB_OUTPUT_TYPE OBJ OBJ" + " PB" * (noisy.usual.size - 2)
    mode = "DMULTIMADS_OPTIMIZATION yes", "DIRECTION_TYPE ORTHO 2N", f"MAX_TIME {NOMAD_SECONDS}"
    run_nomad(noisy, noisy.start, noisy.lower, noisy.upper, budget, kinds, *mode)
    return noisy.front_of_runs()


def undominated(goals):
    goals = goals[np.lexsort(goals.T[::-1])]
    return goals[
        goals[:, 1] < np.append(np.inf, np.minimum.accumulate(goals[:-1, 1]))[: len(goals)]
    ]


def hypervolume(goals, count=None):
    """The area that the best `count` points dominate below (1.1, 1.1), by dynamic programming."""
    width, height = np.maximum(1.1 - undominated(goals), 0).T
    areas = width * height  # of the best set that ends at each point
    gains = np.where(np.tri(width.size, k=-1), width[:, None] * (height[:, None] - height), -np.inf)
    for _ in range(min(count or width.size, width.size) - 1):
        areas = np.maximum(areas, (areas + gains).max(axis=1))
    return areas.max(initial=0.0)


PEERS = {"NSGA-II": nsga2, "NOMAD": nomad}


def compared(name, peers=tuple(PEERS)):
    warnings.simplefilter("ignore")
    own = ours(first := Noisy(name))
    rows = []
    for peer in peers:
        other = PEERS[peer](second := Noisy(name), MORE_RUNS * len(first.runs))
        # Scaled by the ends of the best front that the two found.
        best = undominated(np.vstack([own, other]))
        areas = [
            hypervolume((goals - best.min(axis=0)) / np.ptp(best, axis=0), POINTS)
            for goals in (own, other)
        ]
        rows.append((peer, name, areas[0], len(first.runs), areas[1], len(second.runs)))
    return rows


def main():
    rows = [row for rows in Parallel(-1)(map(delayed(compared), PROBLEMS)) for row in rows]
    columns = ["peer", "problem", "dfo-sqp", "runs", "the peer", "its runs"]
    print(pd.DataFrame(sorted(rows), columns=columns).round(3).to_string(index=False))
