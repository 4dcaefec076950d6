"""The development set, posed as real simulators misbehave."""

from functools import partial

import pandas as pd

from .cutest.measure import cases, run_problem
from .cutest.problems import ROUGH


def main(reuse=False):
    figures, run = {}, partial(run_problem, noises=ROUGH)
    for solver in ("dfo-sqp", "cobyqa", "slsqp-tuned"):
        table = cases("development", solver, 0, reuse, run, "-rough")
        figures[solver] = {
            **(100 * (table.error <= 1).groupby("noise").mean()),
            "infeasible success": (table.success & ~(table.violation <= 10)).sum(),
            "far success %": 100 * (table.success & ~(table.error <= 100)).mean(),
        }
    print(f"% at the floor\n{pd.DataFrame(figures).round(1).to_string()}")
