"""Print the tables for each set of problems, and draw the data profiles."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .measure import cases, summary
from .solvers import SOLVERS

PICTURE = Path(__file__).parents[2] / "docs" / "profiles.png"
SETS = ("development", "second")


def main(reuse=False):
    for problem_set in SETS:
        tables = {solver: cases(problem_set, solver, 0, reuse) for solver in SOLVERS}
        if problem_set == SETS[0]:
            draw_profiles(tables).savefig(PICTURE, dpi=100)
            tables["dfo-sqp, seed 1"] = cases(problem_set, "dfo-sqp", 1, reuse)
        figures = {solver: summary(table, tables["cobyqa"]) for solver, table in tables.items()}
        print(f"The {problem_set} set\n{pd.DataFrame(figures).round(2).to_string()}\n")
        shares = {
            name: (table.error <= 1).groupby("noise").mean() for name, table in tables.items()
        }
        print(f"% at the floor\n{(100 * pd.DataFrame(shares)).round().to_string()}\n")


def draw_profiles(tables):
    """Data profiles (Moré and Wild, 2009) in runs and in rounds, and the errors returned."""
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    by_runs, by_rounds, by_error = figure.subplots(1, 3, sharey=True)
    for solver, table in tables.items():
        noisy = table.drop("clean", level="noise")
        style = {"label": solver, "linewidth": 2.8 if solver == "dfo-sqp" else 1.3}
        for axes, cost, grid in (
            (by_runs, noisy.hit_runs / (noisy.n + 1), np.geomspace(1, 100, 200)),
            (by_rounds, noisy.hit_rounds, np.geomspace(1, 1000, 200)),
            (by_error, noisy.error, np.geomspace(0.1, 1e4, 200)),
        ):
            axes.semilogx(grid, [100 * (cost <= limit).mean() for limit in grid], **style)
    by_runs.set(title="Reached the noise floor", xlabel="runs / (variables + 1)")
    by_runs.set(ylabel="% of noisy cases", ylim=(0, 100))
    by_rounds.set(title="The same, on 16 workers", xlabel="rounds of waiting")
    by_error.set(title="Error of the point returned", xlabel="true error / noise floor")
    by_runs.legend(loc="upper left")
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    return figure
