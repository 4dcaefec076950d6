"""A journal's runs as arrays and as CSV."""

import csv
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from noise_estimation.types import Array, Mask

from ..problem.exchange import Outcome
from ..problem.spelling import row_names
from ..sqp.core.limits import Limits
from .journal_format import Contents, JournalError, is_solve, parse, stored_problem


@dataclass(frozen=True)
class JournalRuns:
    """Every run of a journal, in the order in which they ended.

    Attributes
    ----------
    x, f, c
        Points of shape (runs, n), objectives (runs,) and constraint values (runs, m). A failed run
        has NaN. An objective that a problem file maximizes has the simulator's own sign.
    failed, errors
        Which runs failed, and why; the text is empty for a good run.
    variable_names, output_names
        The problem file's names; otherwise x0, x1, ... and f, c0, c1, ...
    residuals
        Of a fit, whose `f` is the cost: shape (runs, residuals). Otherwise None.
    seeds, feasible
        Each run's seed or None, and whether its own values meet every limit.
    outputs
        Of a problem file: the outputs that are not in `f` or `c`, by name, a row for each run.
    choices
        The words of each variable that has choices. `x` has a word's place in that list.
    studies
        For each run, the study that made it, such as "scan". Those follow the solve's own runs.
    """

    x: Array
    f: Array
    c: Array
    failed: Mask
    errors: list[str]
    variable_names: list[str]
    output_names: list[str]
    residuals: Array | None = None
    seeds: list[int | None] = field(default_factory=list)
    feasible: Mask | None = None
    outputs: dict[str, Array] = field(default_factory=dict)
    choices: dict[str, list[str]] = field(default_factory=dict)
    studies: list[str] = field(default_factory=list)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write one row for each run, with floats exact."""
        with open(path, "w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            others = [
                name if table.shape[1] == 1 else f"{name}[{row + 1}]"
                for name, table in self.outputs.items()
                for row in range(table.shape[1])
            ]
            names = [*self.variable_names, *self.output_names, "error", "seed", "feasible", *others]
            names += ["study"] * any(self.studies)
            writer.writerow(map(inert, ["run", *names]))
            numbers = np.column_stack([self.x, self.f, self.c])
            rest = np.hstack([numbers[:, :0], *self.outputs.values()])
            for run, error in enumerate(self.errors):
                cells = _cells(numbers[run])
                for index, name in enumerate(self.variable_names):
                    if name in self.choices:
                        cells[index] = inert(self.choices[name][int(cells[index])])
                seed = self.seeds[run] if self.seeds else None
                feasible = None if self.feasible is None else bool(self.feasible[run])
                cells += [inert(error), seed, feasible, *_cells(rest[run])]
                writer.writerow([run + 1, *cells, *self.studies[run : run + any(self.studies)]])


def read_journal(path: str | os.PathLike[str]) -> JournalRuns:
    """Read a journal, also while a solve is writing to it."""
    return runs_of(load(path))


def load(path: str | os.PathLike[str]) -> Contents:
    """The contents of a journal that has at least its header."""
    contents = parse(Path(path).read_bytes(), Path(path))
    if contents.header is None:
        raise JournalError(f"The journal {path} is empty. Run the solve first.")
    return contents


def runs_of(contents: Contents) -> JournalRuns:
    """The arrays for a journal's contents."""
    assert contents.header is not None
    size, names = len(contents.header["problem"]["x0"]), contents.header.get("names") or {}
    good = [run.values.ravel() for _, run in contents.own_runs if run.values is not None]
    outputs = good[0].size if good else len(names.get("outputs", "f"))
    failed = np.array([run.values is None for _, run in contents.own_runs], bool)
    values = np.full((failed.size, outputs), np.nan)
    values[~failed] = np.reshape(good, (-1, outputs))
    points = np.reshape([x for x, _ in contents.own_runs], (-1, size))
    logarithmic = names.get("logarithmic", [])
    points[:, logarithmic] = np.exp(points[:, logarithmic])
    output_names = names.get("outputs") or ["f", *(f"c{index}" for index in range(outputs - 1))]
    if names.get("tables") and good:
        sizes = next(run.sizes for _, run in contents.own_runs if run.values is not None)
        output_names = row_names(output_names, (1, *sizes))
    named = _named_outputs(contents)
    for column, name in enumerate(output_names[1:], 1):
        if name in named:  # the solver is given a stand-in for one that is only shown, and unread
            kept = [run.outputs is not None for _, run in contents.own_runs]
            values[kept, column] = named[name][kept, 0]
    return JournalRuns(
        points,
        -values[:, 0] if names.get("maximize") else values[:, 0],
        values[:, 1:],
        failed,
        [run.error for _, run in contents.own_runs],
        names.get("variables") or [f"x{index}" for index in range(size)],
        output_names,
        _residuals(contents),
        [run.seed for _, run in contents.own_runs],
        _feasible(contents),
        {name: table for name, table in named.items() if name not in names["outputs"]},
        names.get("choices", {}),
        [""] * len(contents.runs) + contents.study_names,
    )


def run_at(contents: Contents, x: Array) -> Outcome | None:
    """The latest good run at exactly this point."""
    runs = reversed(contents.all_runs)
    return next((run for at, run in runs if run.values is not None and (at == x).all()), None)


def _feasible(contents: Contents) -> Mask | None:
    assert contents.header is not None
    if not is_solve(contents.header):
        return None
    problem = stored_problem(contents.header)
    sizes = next((run.sizes for _, run in contents.own_runs if run.values is not None), None)
    if sizes is None:
        return np.zeros(len(contents.own_runs), bool)
    limits = Limits(*problem.limits(sizes))
    linear = len(problem.linear.matrix) > 0
    return np.array(
        [
            run.values is not None and limits.met(run.values) and (not linear or problem.admits(x))
            for x, run in contents.own_runs
        ]
    )


def _named_outputs(contents: Contents) -> dict[str, Array]:
    """Each output of a problem file as a table, with NaN where a run has fewer rows, or none."""
    widths: dict[str, int] = {}
    for _, run in contents.own_runs:
        for name, value in (run.outputs or {}).items():
            widths[name] = max(widths.get(name, 0), np.size(value))
    tables = {
        name: np.full((len(contents.own_runs), width), np.nan) for name, width in widths.items()
    }
    for row, (_, run) in enumerate(contents.own_runs):
        for name, value in (run.outputs or {}).items():
            tables[name][row, : np.size(value)] = value
    return tables


def _cells(numbers: Array) -> list[Any]:
    return ["" if np.isnan(value) else value for value in numbers.tolist()]


def _residuals(contents: Contents) -> Array | None:
    rows = [run.residuals for _, run in contents.own_runs]
    failed = next((np.nan * row for row in rows if row is not None), None)
    return None if failed is None else np.array([failed if row is None else row for row in rows])


def inert(text: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    return (
        "'" + text
        if text.lstrip().startswith(("=", "+", "-", "@")) or text[:1] in ("\t", "\r")
        else text
    )
