"""Processor time per run beside COBYQA's. The two take turns, so both meet the same load."""

import json
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed

from .cutest.measure import run_problem


def both(reference):
    solvers = ("dfo-sqp", "cobyqa")
    return [row | {"solver": name} for name in solvers for row in run_problem(reference, name, 0)]


def main():
    lines = (Path(__file__).parent / "cutest" / "development.jsonl").read_text().splitlines()
    found = Parallel(-1, batch_size=1)(delayed(both)(json.loads(line)) for line in lines[::4])
    table = pd.DataFrame(row for rows in found for row in rows).query("noise != 'clean'")
    ours, theirs = (1e3 * table.seconds / table.runs).groupby(table.solver, sort=False).median()
    print(f"{ours:.2f} ms a run, COBYQA {theirs:.2f}: a ratio of {ours / theirs:.2f}")
