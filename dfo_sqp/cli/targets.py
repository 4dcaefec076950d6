"""An output's `target` and `sigma`: numbers, lists, or columns of a data file."""

from pathlib import Path
from typing import Any

import numpy as np

from noise_estimation.types import Array

from ..external.numbers import Quantity, Unreadable
from ..external.tables import column
from ..problem.exchange import MOST_RESIDUALS
from ..problem.targets import Target
from .data_file import numbers, require_text
from .exits import BadInput, warn
from .fields import Table

KEYS = ("target", "sigma")
_EXAMPLE = '{ file = "data.csv", column = "temperature" }'
_MOST_BYTES = 100_000_000


def read_targets(
    outputs: dict[str, Table], tables: set[str], folder: Path
) -> tuple[list[Target], dict[str, tuple[str, str]]]:
    """The targets of the outputs that have one. `tables` have a value for each row.

    Also gives, for each, the units that its file states for the data and for their axis.
    """
    targets, units = [], {}
    for name, table in outputs.items():
        if "target" in table.entries:
            target, units[name] = _target(name, table, name in tables, folder)
            targets.append(target)
        elif "sigma" in table.entries:
            raise BadInput(f"{table.where} has a sigma but no target. Add the value measured.")
    if (count := sum(int(target.measured.sum()) for target in targets)) > MOST_RESIDUALS:
        raise BadInput(
            f"the targets have {count} values, and a fit takes {MOST_RESIDUALS}. Thin them out."
        )
    return targets, units


def _target(
    name: str, table: Table, has_rows: bool, folder: Path
) -> tuple[Target, tuple[str, str]]:
    given = table.entries["target"]
    source = given if isinstance(given, dict) else {}
    data, unit = _values(table, "target", {}, folder)
    if data.size > 1 and not has_rows:
        raise BadInput(
            f"{table.where}.target has {data.size} rows, but the output is one number. Add take = "
            '"all" to it.'
        )
    if has_rows and not isinstance(given, dict | list):
        raise table.wrong("target", f"a value for each row: a list, or {_EXAMPLE}")
    if np.isnan(data).all():
        raise BadInput(f"{table.where}.target has no value in any row. Is it the right column?")
    sigma = _values(table, "sigma", source, folder)[0] if "sigma" in table.entries else np.ones(1)
    against, axis = np.arange(1.0, data.size + 1), source.get("against", "row")
    axis_unit = ""
    if "against" in source:
        own = Table(source, f"{table.where}.target", None, _EXAMPLE)
        against, axis_unit = _column(own, "against", folder)
    for key, rows in (("sigma", sigma.size), ("target.against", against.size)):
        if rows not in (data.size, 1 if key == "sigma" else None):
            raise BadInput(
                f"{table.where}.{key} has {rows} rows, and the target {data.size}. Give as many."
            )
    sigma = np.resize(sigma, data.size)
    for row in np.flatnonzero(~(sigma > 0) & ~np.isnan(data)):
        raise BadInput(
            f"{table.where}.sigma must be above 0, but is {sigma[row]:g}"
            + f" in row {row + 1}" * (data.size > 1)
            + ". It is the error of the measurement."
        )
    return Target(name, data, sigma, against, axis), (unit, axis_unit)


def _values(table: Table, key: str, defaults: dict[str, Any], folder: Path) -> tuple[Array, str]:
    """`defaults` are the target's own file and decimal mark, which its sigma may share."""
    given, where = table.entries[key], f"{table.where}.{key}"
    if isinstance(given, dict):
        keys = ("file", "column", "decimal", *["against"] * (key == "target"))
        shared = {name: defaults[name] for name in ("file", "decimal") if name in defaults}
        return _column(Table(shared | given, where, keys, _EXAMPLE), "column", folder)
    if isinstance(given, list) and given:
        rows = Table({f"{row}": one for row, one in enumerate(given, 1)}, where, None, "")
        return np.array([rows.number(row, 0.0) for row in rows.entries]), ""
    if isinstance(given, str | list):
        raise table.wrong(key, f"a number, a list of numbers, or {_EXAMPLE}")
    return np.array([table.number(key, 0.0)]), ""


def _column(source: Table, key: str, folder: Path) -> tuple[Array, str]:
    file, name, decimal = source.text("file"), source.text(key), source.text("decimal") or "."
    if file is None or name is None:
        raise BadInput(f"{source.where} needs a file and a column, as in {_EXAMPLE}")
    if decimal not in (".", ","):
        raise source.wrong("decimal", '"." or ","')
    path = folder / file.replace("\0", "")
    path = path if path.is_file() else folder / file.replace("\0", "").replace("\\", "/")
    if not path.is_file():
        raise BadInput(f"{source.where}: there is no file {path}. Paths start beside this file.")
    require_text(path, _MOST_BYTES)
    try:
        table = column(path, name)
        values = numbers(table, quantity := Quantity(decimal == ","))
    except Unreadable as error:
        raise BadInput(f"{source.where}: {name!r} {error}.") from None
    warn(f"the column {name!r} of {path.name} {doubt}" for doubt in table.doubts)
    return values, quantity.unit or table.stated_unit
