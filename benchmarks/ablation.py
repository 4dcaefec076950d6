"""What each mechanism of the solver is worth: the development set with that one switched off."""

from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd

from .cutest.measure import cases, run_problem, summary


def no_leap(site, plan):
    yield from ()
    return False


def no_second_descent(solver, frame, first, minimum, *_):
    yield from ()
    return first, minimum


# name: what to replace in `dfo_sqp.sqp`, and with what
SWITCHES = {
    "regression (plain differences and BFGS)": ("campaign.start.MOST_FOR_REGRESSION", 0),
    "relaxed line search": ("steps.merit.Merit.relaxation", lambda *_: 0.0),
    "second descent": ("campaign.solver.Solver._look_again", no_second_descent),
    "steps on old runs": ("sampling.sampler._FIRST_CREDIT", 0.0),
    "leap": ("loop.leap", no_leap),
    "longer stencils where flat": ("verdict.stopping._FURTHEST", 1.0),
    "nudge off a saddle": ("steps.curvature._SADDLE_DEPTH", np.inf),
    "caution": ("steps.subproblem._CAUTION", 0.0),
    "restoration": ("steps.restoration._MOST_MOVES", 0),
}
NOISES = ("clean", "uniform-5", "frozen", "flaky")
COLUMNS = ["at the floor %", "within 10 times %", "clean %", "far success %", "runs to stop"]


def without(mechanism):
    def run(*case):
        target, replacement = SWITCHES[mechanism]
        with patch(f"dfo_sqp.sqp.{target}", replacement):
            return run_problem(*case, NOISES)

    return run


def main(reuse=False, problem_set="development"):
    whole = partial(run_problem, noises=NOISES)
    tables = {"nothing": cases(problem_set, "dfo-sqp", 0, reuse, whole, "nothing")}
    for mechanism in SWITCHES:
        tables[mechanism] = cases(problem_set, "dfo-sqp", 0, reuse, without(mechanism), mechanism)
    figures = {name: summary(table, tables["nothing"]) for name, table in tables.items()}
    print(f"Without...\n{pd.DataFrame(figures).T[COLUMNS].round(1).to_string()}")
