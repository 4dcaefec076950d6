"""A table that the user has saved: the data of a fit, or the points of a scan."""

from pathlib import Path

import numpy as np

from noise_estimation.types import Array

from ..external.cells import NO_VALUE
from ..external.numbers import Quantity, Unreadable
from ..external.rows import Column
from .exits import BadInput


def require_text(path: Path, most_bytes: int) -> None:
    if path.stat().st_size > most_bytes or path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise BadInput(f"{path} must be text, such as CSV, of up to {most_bytes // 10**6} MB.")


def numbers(table: Column, quantity: Quantity) -> Array:
    """The column's values, with NaN where one is missing."""
    values = []
    for row, (cell, line) in enumerate(table.rows, 1):
        try:
            values.append(np.nan if NO_VALUE.fullmatch(cell) else quantity.read(cell))
        except Unreadable as error:
            raise Unreadable(f"in row {row} {error} (line {line.number})") from None
    return np.array(values)
