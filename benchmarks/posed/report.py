"""Run the solvers on drawn cases, and print the shares that they solve."""

import time
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from .cases import Case
from .solvers import SOLVERS

# NOMAD is slow, so it runs only on the first cases, beside dfo-sqp on the same ones.
CASES, FEW = 200, 40
# A success at over this many times the allowed error is false.
FALSE = 5


def run(solver, number, budget, whole):
    warnings.simplefilter("ignore")
    case, began = Case(number, budget, whole), time.process_time()
    x, success = SOLVERS[solver](case)
    row = {key: getattr(case, key) for key in ("name", "bounds", "noise", "trouble", "refused")}
    row |= {"solver": solver, "number": number, "error": case.error(x), "success": success}
    return row | {"runs": case.runs, "ms": 1e3 * (time.process_time() - began) / case.runs}


def measured(solvers, numbers, budget, whole=False):
    jobs = (delayed(run)(solver, k, budget, whole) for solver in solvers for k in numbers)
    table = pd.DataFrame(Parallel(-1, batch_size=1)(jobs))
    table["solved %"] = 100 * (table.error <= 1)
    table["false"] = table.success & (table.error > FALSE)
    figures = {"solved %": "mean", "false": "sum", "refused": np.count_nonzero}
    figures |= {"runs": "median", "ms": "median"}
    print(f"\n{len(numbers)} cases, {budget} budget")
    print(table.groupby("solver", sort=False).agg(figures).round(1).to_string(), flush=True)
    return table


def continuous():
    for budget in ("full", "short"):
        table = measured(("dfo-sqp", "COBYQA"), range(CASES), budget)
        for kind in ("name", "bounds", "noise", "trouble"):
            print(table.pivot_table("solved %", "solver", kind).round().to_string())


def whole():
    for budget in ("short", "full"):
        measured(("dfo-sqp",), range(CASES // 2), budget, whole=True)
    measured(("dfo-sqp", "NOMAD"), range(FEW), "short", whole=True)
