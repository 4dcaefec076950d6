"""The points of `scan --from`: a table as a spreadsheet saves it, a column for each variable."""

import csv
import io
import re
from pathlib import Path

import numpy as np

from noise_estimation.types import Array

from ..external.text import decode
from ..studies.scan import MOST_POINTS
from .exits import BadInput
from .variables import Variable

_MOST_BYTES = 20_000_000
_WITH_UNIT = re.compile(r"(.*?)\s*[(\[]([^()\[\]]*)[)\]]")
_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?\n', re.IGNORECASE)


def read_points(
    path: Path, variables: list[Variable], decimal: str
) -> tuple[Array, list[int], list[str]]:
    """A row for each point, with NaN for a variable that has no column; their lines; and doubts."""
    if not path.is_file():
        raise BadInput(f"there is no file {path}. Name a table of points, such as a CSV file.")
    if path.stat().st_size > _MOST_BYTES or path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise BadInput(f"{path} must be text, such as CSV, of up to {_MOST_BYTES // 10**6} MB.")
    try:
        (_, heads), *rows = _rows(decode(path.read_bytes()).rstrip("\x1a"), decimal)
        columns = _columns(heads, variables)
        if not 0 < len(rows) <= MOST_POINTS:
            raise BadInput(f"it has {len(rows)} points, and a scan takes 1 to {MOST_POINTS}.")
        points = np.full((len(rows), len(variables)), np.nan)
        for point, (line, cells) in zip(points, rows, strict=True):
            if any(cells[len(heads) :]):
                raise BadInput(
                    f"line {line} has more cells than the first. If its numbers have decimal "
                    "commas, save the table with ; between the cells."
                )
            for column, index in columns.items():
                cell = cells[column] if column < len(cells) else ""
                point[index] = _value(cell, variables[index], decimal, line)
    except (BadInput, csv.Error) as error:
        raise BadInput(f"{path}: {error}") from None
    unused = [head for column, head in enumerate(heads) if head and column not in columns]
    doubts = [
        f"the column {head!r} of {path.name} names no variable, and is not used" for head in unused
    ]
    return points, [line for line, _ in rows], doubts


def _rows(text: str, decimal: str) -> list[tuple[int, list[str]]]:
    """The cells of each line that has any, with the line's number."""
    stated = _SEPARATOR_LINE.match(text)
    text = "\n" + text[stated.end() :] if stated else text
    head = re.sub(r'"[^"]*"', "", text.lstrip().partition("\n")[0])
    # A table of one column has no separator, and a decimal comma must not pass for one.
    separator = stated[1] if stated else next((one for one in "\t;," if one in head), ";")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    if not (rows := [row for row in rows if any(row[1])]):
        raise BadInput("it is empty. Its first line names variables, and each other is a point.")
    return rows


def _columns(heads: list[str], variables: list[Variable]) -> dict[int, int]:
    """The variable of each column that has one. A head may have the unit in brackets."""
    names, columns = [one.name for one in variables], dict[int, int]()
    for column, head in enumerate(heads):
        parts = None if head in names else _WITH_UNIT.fullmatch(head[:200])
        name, unit = (parts[1], parts[2].strip()) if parts else (head, None)
        alike = [k for k, one in enumerate(names) if one.casefold() == name.casefold()]
        for index in [names.index(name)] if name in names else alike:
            if index in columns.values() or column in columns:
                raise BadInput(
                    f"the column {head!r} is ambiguous. Name each variable once, exactly."
                )
            if unit and (own := variables[index].unit) not in (None, unit):
                raise BadInput(
                    f"the column {head!r} is not in {own}, as the variable is. Convert it."
                )
            columns[column] = index
    if not columns:
        raise BadInput(
            f"its first line names no variable. Put names there, such as {', '.join(names[:5])}, "
            "with commas, semicolons or tabs between them."
        )
    return columns


def _value(cell: str, variable: Variable, decimal: str, line: int) -> float:
    where = f"line {line} has {cell[:40]!r} for {variable.name}"
    if variable.choices:
        if cell not in variable.choices:
            raise BadInput(f"{where}. Write one of: {', '.join(variable.choices)}.")
        return float(variable.choices.index(cell))
    text = cell.replace("\u2212", "-")
    if not _NUMBER.fullmatch(text.replace(decimal, ".")) or (decimal == "," and "." in text):
        other = "." if decimal == "," else ","
        remedy = (
            f'If {other} is its decimal mark, give --decimal "{other}"'
            if other in text
            else "Write a plain number"
        )
        raise BadInput(f"{where}. {remedy}.")
    value, grid = float(text.replace(decimal, ".")), variable.grid
    if not (variable.low <= value <= variable.high and np.isfinite(value)) or (
        variable.log and value <= 0
    ):
        raise BadInput(f"{where}, outside its min and max. Move it inside, or widen them.")
    if grid and abs((nearest := float(grid.at(grid.place(value)))) - value) > 1e-12 * abs(value):
        raise BadInput(f"{where}, which it may not take. The nearest value is {nearest:g}.")
    return nearest if grid else value
