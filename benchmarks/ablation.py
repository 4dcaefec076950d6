"""What each mechanism of the solver is worth: the development set with that one switched off."""

from functools import partial
from unittest.mock import patch

import pandas as pd

from .cutest.measure import cases, run_problem, summary


def no_runs(*_):
    yield from ()


# name: what to replace in `dfo_sqp.sqp`, and with what
SWITCHES = {
    "regression (plain differences and BFGS)": ("tuning.StartTuning.MOST_FOR_REGRESSION", 0),
    "relaxed line search": ("core.merit.Merit.relaxation", lambda *_: 0.0),
    "second start": ("solver.Solver.second_pace", lambda *_: None),
    "steps on old runs": ("tuning.SamplerTuning.FIRST_CREDIT", 0.0),
    "opening of wide runs": ("solver.Solver._opens_wide", lambda *_: False),
    "final poll": ("modes.smooth.final_poll", no_runs),
}
NOISES = ("clean", "frozen", "flaky")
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
