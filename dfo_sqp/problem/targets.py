"""The data that a simulator's outputs are fitted to, and the residuals that follow from them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from noise_estimation.types import Array, Mask


@dataclass(frozen=True)
class Target:
    """One output's data and their errors, a row each. Rows whose data are NaN are left out.

    Plots draw them `against` the quantity named `axis`.
    """

    name: str
    data: Array
    sigma: Array
    against: Array
    axis: str

    @property
    def measured(self) -> Mask:
        return ~np.isnan(self.data)

    def residuals(self, simulated: Array) -> Array:
        return np.asarray((simulated - self.data) / self.sigma)[self.measured]

    def simulated(self, residuals: Array) -> Array:
        """The output that gave these residuals; NaN in the rows left out."""
        rows = np.full(self.data.size, np.nan)
        rows[self.measured] = residuals
        return np.asarray(self.data + self.sigma * rows)

    def record(self) -> dict[str, Any]:
        """As a journal stores it."""
        columns = {"data": self.data, "sigma": self.sigma, "against": self.against}
        return {"name": self.name, "axis": self.axis} | {
            key: np.where(np.isnan(column), np.array(None), column).tolist()
            for key, column in columns.items()
        }

    @classmethod
    def stored(cls, record: dict[str, Any]) -> "Target":
        data, sigma, against = (
            np.array(record[key], float) for key in ("data", "sigma", "against")
        )
        return cls(str(record["name"]), data, sigma, against, str(record["axis"]))


def by_target(records: Sequence[dict[str, Any]], values: Array) -> Iterator[tuple[Target, Array]]:
    """Each stored target, with its part of an array that has an entry for each residual."""
    start = 0
    for target in map(Target.stored, records):
        end = start + int(target.measured.sum())
        yield target, values[start:end]
        start = end
