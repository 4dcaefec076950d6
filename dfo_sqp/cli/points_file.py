"""The points of `scan --from`: a table as a spreadsheet saves it, a column for each variable."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from noise_estimation.types import Array

from ..external.cells import SEPARATORS, WITH_UNIT, Header, Line, header_of, numbered_lines, split
from ..external.numbers import Quantity, Unreadable
from ..external.rows import Column
from ..external.tables import column, tables_under
from ..studies.scan import MOST_POINTS
from .data_file import numbers, require_text
from .exits import BadInput
from .variables import Variable

_MOST_BYTES = 20_000_000
_MOST_LINES_ABOVE = 200


@dataclass(frozen=True)
class Points:
    """A row of `values` for each of the `lines`, with NaN for a variable that has no column."""

    values: Array
    lines: list[Line]
    header: Header
    units: dict[str, str]  # under each head, if a line of units follows the header
    doubts: list[str]


def read_points(
    path: Path, variables: list[Variable], decimal: str, others: Sequence[str] = ()
) -> Points:
    """The `others` are names of further columns, which the caller will read."""
    if not path.is_file():
        raise BadInput(f"there is no file {path}. Name a table of points, such as a CSV file.")
    require_text(path, _MOST_BYTES)
    try:
        header, columns = _header(path, variables)
        used = columns_of(header.names, [*(one.name for one in variables), *others])
        tables = _tables(path, header, {head: variables[index] for head, index in columns.items()})
        lines = next(iter(tables.values())).rows
        if not 0 < len(lines) <= MOST_POINTS:
            raise BadInput(f"it has {len(lines)} points, and a scan takes 1 to {MOST_POINTS}.")
        points = np.full((len(lines), len(variables)), np.nan)
        for head, index in columns.items():
            points[:, index] = _values(tables[head], head, variables[index], decimal)
    except (BadInput, Unreadable) as error:
        raise BadInput(f"{path}: {str(error).rstrip('.')}.") from None
    unused = [head for head in header.names if head and head not in used]
    doubts = [
        f"the column {head!r} of {path.name} names no variable, and is not used" for head in unused
    ]
    for table in list(tables.values())[:1]:
        doubts += [f"{path.name} {doubt}" for doubt in table.doubts]
        totals = [line for line in table.passed_over if line.endswith("rows above")]
        doubts += [f"{path.name} has no point in {line}" for line in totals]
    units = next(iter(tables.values())).units
    under = dict(zip(header.names, (unit.strip("()[]") for unit in units), strict=False))
    return Points(points, [line for _, line in lines], header, under, doubts)


def _header(path: Path, variables: list[Variable]) -> tuple[Header, dict[str, int]]:
    """Of the lines at the top, the one that names the most variables; and each head's variable."""
    found: list[tuple[Header, dict[str, int]]] = []
    names = [one.name for one in variables]
    for _, text in islice(numbered_lines(path), _MOST_LINES_ABOVE):
        bare = text.lstrip("#%! ")
        readings = [split(bare, one) for one in SEPARATORS if one in bare]
        for heads in (*readings, re.split(r"\s\s+", bare.strip()), split(bare, "")):
            if named := columns_of(heads, names):
                if header := header_of(text, next(iter(named))):
                    found.append((header, columns_of(header.names, names)))
                break
    if not found:
        some = ", ".join(names[:5])
        raise BadInput(
            f"no line names a variable. Put names above the points, such as {some}, with commas, "
            "semicolons or tabs between them."
        )
    # A title may mention a variable too, and it comes first.
    return max(reversed(found), key=lambda one: len(one[1]))


def _tables(path: Path, header: Header, variables: dict[str, Variable]) -> dict[str, Column]:
    """Each head's column. Those of numbers say which lines are rows, and must agree on that."""
    tables = {}
    for head in (head for head, variable in variables.items() if not variable.choices):
        try:
            tables[head] = column(path, head)
        except Unreadable as error:
            raise Unreadable(f"{head!r} {error}") from None
    lines: dict[int, Line] = {one.number: one for own in tables.values() for _, one in own.rows}
    if not tables:
        below = tables_under(numbered_lines(path), header.name)[0]
        lines = {one.number: one for _, own in below for one in own if not one.is_comment}
    for head, table in tables.items():
        for number in sorted(lines.keys() - {line.number for _, line in table.rows}):
            raise BadInput(f"{lines[number]} has no number for {head}. Mend it, or remove it.")
    for head in (head for head in variables if head not in tables):
        index = header.names.index(head)
        tables[head] = Column(
            [("".join(one.cells[index : index + 1]), one) for one in lines.values()]
        )
    return tables


def columns_of(heads: list[str], names: list[str]) -> dict[str, int]:
    """The place in `names` of each head that has one. A head may have the unit in brackets."""
    columns: dict[str, int] = {}
    for head in heads:
        parts = None if head in names else WITH_UNIT.fullmatch(head[:200])
        name = parts[1] if parts else head
        alike = [k for k, one in enumerate(names) if one.casefold() == name.casefold()]
        for index in [names.index(name)] if name in names else alike:
            if index in columns.values() or head in columns:
                raise BadInput(
                    f"the column {head!r} is ambiguous. Name each variable once, exactly."
                )
            columns[head] = index
    return columns


def _values(table: Column, head: str, variable: Variable, decimal: str) -> list[float]:
    if variable.choices:
        for cell, line in table.rows:
            if cell not in variable.choices:
                raise BadInput(
                    f"line {line.number} has {cell[:40]!r} for {variable.name}. Write one of: "
                    f"{', '.join(variable.choices)}."
                )
        return [float(variable.choices.index(cell)) for cell, _ in table.rows]
    values = column_values(table, head, variable.name, variable.unit, decimal)
    return [
        _allowed(value, variable, f"line {line.number} has {cell[:40]!r} for {variable.name}")
        for value, (cell, line) in zip(values.tolist(), table.rows, strict=True)
    ]


def column_values(table: Column, head: str, name: str, unit: str | None, decimal: str) -> Array:
    """The numbers of the quantity `name`, which must be in its `unit`."""
    try:
        values = numbers(table, quantity := Quantity(decimal == ","))
    except Unreadable as error:
        words = re.sub(
            r'(?:set )?decimal = ","(?:; for a list give a pattern)?', '--decimal ","', str(error)
        )
        raise Unreadable(f"{head!r} {words.replace('comma --', 'comma give --')}") from None
    parts = WITH_UNIT.fullmatch(head[:200]) if head != name else None
    stated = {parts[2].strip() if parts else "", table.unit.strip("-"), quantity.unit or ""} - {""}
    # A unit in the cells may be a multiplier, so it is taken only if it is the problem's own.
    if stated - {unit} and (unit or quantity.unit):
        wanted = f"in {unit}, as the problem has it" if unit else "of plain numbers"
        raise BadInput(f"the column {head!r} is not {wanted}. Convert it.")
    return values


def _allowed(value: float, variable: Variable, where: str) -> float:
    if np.isnan(value):
        raise BadInput(f"{where}. Write a plain number.")
    for bound in (variable.low, variable.high):  # a spreadsheet may have rounded it
        value = bound if np.isclose(value, bound, rtol=1e-14, atol=0) else value
    if not variable.low <= value <= variable.high or (variable.log and value <= 0):
        raise BadInput(f"{where}, outside its min and max. Move it inside, or widen them.")
    if (grid := variable.grid) is None:
        return value
    if abs((nearest := float(grid.at(grid.place(value)))) - value) > 1e-12 * abs(value):
        raise BadInput(f"{where}, which it may not take. The nearest value is {nearest:g}.")
    return nearest
