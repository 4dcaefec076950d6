"""What each mechanism of the solver is worth: the development set with that one switched off."""

from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd

from .cutest.measure import cases, run_problem


def no_runs(*_):
    yield from ()


def never(*_, **__):
    yield from ()
    return False


# name: what to replace in `dfo_sqp.sqp`, and with what
SWITCHES = {
    "regression": ("tuning.StartTuning.MOST_FOR_REGRESSION", 0),
    "relaxed line search": ("core.merit.Merit.relaxation", lambda *_: 0.0),
    "second start": ("solver.Solver.second_pace", lambda *_: None),
    "steps on old runs": ("tuning.SamplerTuning.FIRST_CREDIT", 0.0),
    "opening of wide runs": ("solver.Solver._opens_wide", lambda *_: False),
    "logarithms": ("start.may_be_logarithmic", lambda problem: problem.start < -np.inf),
    "wide poll": ("modes.smooth.Smooth._wide_poll", no_runs),
    "run inside the limits": ("modes.smooth.run_inside", no_runs),
    "test for kinks": ("termination.smoothness.SmoothnessTest.found", never),
    "final poll": ("modes.smooth.final_poll", no_runs),
    "runs along a valley": ("modes.smooth.bracket", no_runs),
}
NOISES = ("flaky",)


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
    solved = tables["nothing"].error <= 1
    figures = {
        name: {
            "at the floor": (table.error <= 1).sum(),
            "lost": (solved & ~(table.error <= 1)).sum(),
            "won": (~solved & (table.error <= 1)).sum(),
            "far successes": (table.success & ~(table.error <= 100)).sum(),
            "median runs": table.runs.median(),
            "crashes": table.crashed.sum(),
        }
        for name, table in tables.items()
    }
    print(f"Of {len(solved)} cases, without...\n{pd.DataFrame(figures).T.to_string()}")
