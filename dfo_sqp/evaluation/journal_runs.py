"""A journal's runs as arrays and as CSV."""

import csv
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from noise_estimation.types import Array, Mask

from .journal_format import Contents, JournalError, parse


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
    """

    x: Array
    f: Array
    c: Array
    failed: Mask
    errors: list[str]
    variable_names: list[str]
    output_names: list[str]
    residuals: Array | None = None

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write one row for each run, with floats exact."""
        with open(path, "w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(map(_inert, ["run", *self.variable_names, *self.output_names, "error"]))
            numbers = np.column_stack([self.x, self.f, self.c]).tolist()
            for run, (row, error) in enumerate(zip(numbers, self.errors, strict=True), 1):
                writer.writerow([run, *("" if np.isnan(v) else v for v in row), _inert(error)])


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
    good = [run.values.ravel() for _, run in contents.runs if run.values is not None]
    outputs = good[0].size if good else len(names.get("outputs", "f"))
    failed = np.array([run.values is None for _, run in contents.runs], bool)
    values = np.full((failed.size, outputs), np.nan)
    values[~failed] = np.reshape(good, (-1, outputs))
    points = np.reshape([x for x, _ in contents.runs], (-1, size))
    logarithmic = names.get("logarithmic", [])
    points[:, logarithmic] = np.exp(points[:, logarithmic])
    output_names = names.get("outputs") or ["f", *(f"c{index}" for index in range(outputs - 1))]
    if names.get("tables") and good:
        sizes = next(run.sizes for _, run in contents.runs if run.values is not None)
        output_names = row_names(output_names, sizes)
    return JournalRuns(
        points,
        -values[:, 0] if names.get("maximize") else values[:, 0],
        values[:, 1:],
        failed,
        [run.error for _, run in contents.runs],
        names.get("variables") or [f"x{index}" for index in range(size)],
        output_names,
        _residuals(contents),
    )


def _residuals(contents: Contents) -> Array | None:
    rows = [run.residuals for _, run in contents.runs]
    failed = next((np.nan * row for row in rows if row is not None), None)
    return None if failed is None else np.array([failed if row is None else row for row in rows])


def row_names(outputs: list[str], sizes: tuple[int, ...]) -> list[str]:
    """A name for each value, where outputs after the first may have several rows."""
    return [
        name if size == 1 else f"{name}[{row + 1}]"
        for name, size in zip(outputs, (1, *sizes), strict=True)
        for row in range(size)
    ]


def _inert(text: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    return (
        "'" + text
        if text.lstrip().startswith(("=", "+", "-", "@")) or text[:1] in ("\t", "\r")
        else text
    )
