"""All that is known about one run of a program."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from noise_estimation.types import Array

from .outputs import Found
from .shapes import Shape


@dataclass(frozen=True)
class Reading:
    """One run: the values that could be read, and what went wrong. `folder` is set if kept.

    `lines` are those that the values were read from, and `doubts` what else they could mean.
    """

    values: dict[str, Any]
    faults: list[str]
    folder: Path | None
    lines: dict[str, str] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    passed_over: dict[str, Sequence[str]] = field(default_factory=dict)  # lines of each table
    rows: dict[str, Any] = field(default_factory=dict)  # that `take` has reduced to one value
    unread: list[str] = field(default_factory=list)  # the faults of outputs that may be missing
    shapes: dict[str, Shape] = field(default_factory=dict)
    against: dict[str, Array] = field(default_factory=dict)  # the column that a fit's data name
    at_data: dict[str, Any] = field(default_factory=dict)  # values at the rows of those data

    @property
    def cause(self) -> str:
        return "; ".join(self.faults) + (f". Kept: {self.folder}" if self.folder else "")

    @classmethod
    def of(cls, found: dict[str, Found], faults: dict[str, str], optional: set[str]) -> Self:
        """The faults of `optional` outputs do not fail the run."""
        needed = [fault for name, fault in faults.items() if name not in optional]
        return cls(
            {name: one.value for name, one in found.items()},
            list(dict.fromkeys(needed)),
            None,
            {name: one.line for name, one in found.items()},
            [f"{name!r} {one.doubt}: {one.line}" for name, one in found.items() if one.doubt],
            {name: one.passed_over for name, one in found.items()},
            {
                name: one.rows
                for name, one in found.items()
                if len(one.rows) and not np.ndim(one.value)
            },
            [fault for fault in dict.fromkeys(faults.values()) if fault not in needed],
            {
                name: one.shape
                for name, one in found.items()
                if one.shape and one.shape != {"rows": 1}
            },
            {name: one.against for name, one in found.items() if one.against is not None},
        )
