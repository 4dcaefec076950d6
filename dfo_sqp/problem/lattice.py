"""Whole variables: the values that each may take, checked before any run."""

from collections.abc import Mapping, Set
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from math import isfinite
from typing import Any

import numpy as np

from noise_estimation.inputs import real_array
from noise_estimation.types import Array, Mask

# One model covers all variables of a problem that has whole ones, and it has a coordinate for each
# option of a choice.
MOST_WITH_WHOLE, MOST_OPTIONS, MOST_OPTIONS_IN_ALL = 30, 20, 60
MOST_VALUES = 10_000
# Beyond this many steps from its origin, floating point cannot tell a grid's points apart.
_MOST_STEPS = 1e14

# The preferred numbers of IEC 60063. E24 departs from the geometric series in eight places.
_E24 = (
    10, 11, 12, 13, 15, 16, 18, 20, 22, 24, 27, 30, 33, 36, 39, 43, 47, 51, 56, 62, 68, 75, 82, 91,
)  # fmt: skip
_E192 = tuple(920 if k == 185 else round(100 * 10 ** (k / 192)) for k in range(192))
SERIES = {f"E{24 // k}": _E24[::k] for k in (4, 2, 1)} | {
    f"E{192 // k}": _E192[::k] for k in (4, 2, 1)
}


@dataclass(frozen=True)
class Grid:
    """The `listed` values, in rising order; or else `origin` plus any whole number of steps.

    A value's *place* is its index in the list, or that number of steps.
    """

    step: float = 1.0
    origin: float = 0.0
    listed: Array | None = None
    ordered: bool = True  # if not, the values are only labels

    @property
    def integral(self) -> bool:
        """Whether every value is a whole number."""
        values = np.array([self.step, self.origin]) if self.listed is None else self.listed
        return not (values % 1).any()

    def place(self, x: Any) -> Any:
        """That of the nearest value."""
        if self.listed is None:
            return np.rint((x - self.origin) / self.step)
        return np.searchsorted((self.listed[1:] + self.listed[:-1]) / 2, x)

    def at(self, place: Any) -> Any:
        """The value at a place, with no more digits than the step has; infinite past a list."""
        if self.listed is not None:
            padded = np.concatenate([[-np.inf], self.listed, [np.inf]])
            return padded[np.clip(np.asarray(place, int) + 1, 0, padded.size - 1)]
        values = self.origin + place * self.step
        return (np.round(values, self._decimals) if self._decimals else values) + 0.0

    def ends(self, low: float, high: float) -> tuple[float, float]:
        """The first and the last value within these bounds. They cross if there is none."""
        ends = []
        for bound, inward in ((low, 1), (high, -1)):
            if self.listed is None and not abs(bound - self.origin) < _MOST_STEPS * self.step:
                ends.append(bound)
                continue
            place = self.place(bound)
            outside = inward * (self.at(place) - bound) < 0
            ends.append(float(self.at(place + inward * outside)))
        return ends[0], ends[1]

    def record(self) -> dict[str, Any]:
        if self.listed is not None:
            return {"values": self.listed.tolist()}
        return {"step": self.step, "origin": self.origin, "ordered": self.ordered}

    @classmethod
    def of(cls, record: dict[str, Any]) -> "Grid":
        if "values" in record:
            return cls(listed=np.array(record["values"], float))
        return cls(float(record["step"]), float(record["origin"]), None, bool(record["ordered"]))

    @cached_property
    def _decimals(self) -> int:
        """Those of the step and the origin; 0 if rounding to them would not be exact."""
        numbers = (Decimal(repr(float(one))).normalize() for one in (self.step, self.origin))
        decimals = max(-int(one.as_tuple().exponent) for one in numbers)
        return decimals if 0 < decimals <= 22 else 0


# The grid of each whole variable, by its index.
Lattice = dict[int, Grid]


def snapped(lattice: Lattice, x: Array) -> Array:
    """Points with each whole variable at its nearest value."""
    x = x.copy()
    for index, grid in lattice.items():
        x[..., index] = grid.at(grid.place(x[..., index]))
    return x


def series_values(name: str, low: float, high: float) -> Array:
    """Those of an E series, over all decades from `low` to `high`."""
    decades = range(int(np.floor(np.log10(low))) - 3, int(np.ceil(np.log10(high))) + 1)
    values = np.array([float(f"{one}e{decade}") for decade in decades for one in SERIES[name]])
    return values[(low <= values) & (values <= high)]


def listed_grid(values: Any, name: str) -> Grid:
    if isinstance(values, range | Set | list | tuple) or np.ndim(values):
        _require(len(values), MOST_VALUES, f"{name} has", "values. Give fewer, or a step")
        values = list(values)
    listed = real_array(values, name)
    if listed.ndim != 1 or not listed.size or not np.isfinite(listed).all():
        raise ValueError(f"{name} must list one or more finite numbers, not {values!r:.60}.")
    return Grid(listed=np.unique(listed) + 0.0)


def checked_lattice(size: int, integrality: Any, values: Any, categorical: Any) -> Lattice:
    """The lattice that the arguments of `minimize` describe."""
    integers, labels = (
        _mask(integrality, size, "integrality"),
        _mask(categorical, size, "categorical"),
    )
    lattice = {k: Grid(ordered=not labels[k]) for k in np.flatnonzero(integers | labels).tolist()}
    if values is not None and not isinstance(values, Mapping):
        raise TypeError(
            f"values must map a variable's index to its values, as in {{0: [1.0, 2.2, 4.7]}}, not "
            f"{values!r:.60}."
        )
    for key, own in (values or {}).items():
        if isinstance(key, bool) or not isinstance(key, int | np.integer) or not 0 <= key < size:
            raise ValueError(f"values has the key {key!r}. Give an index from 0 to {size - 1}.")
        grid = lattice[int(key)] = listed_grid(own, f"values[{key}]")
        if labels[key] or (integers[key] and not grid.integral):
            other = "categorical" if labels[key] else "integrality"
            raise ValueError(f"x[{key}] is in {other}, but values lists others. Keep one of them.")
    return dict(sorted(lattice.items()))


def lattice_bounds(
    lattice: Lattice, lower: Array, upper: Array, rows: Array, names: list[str]
) -> tuple[Array, Array]:
    """The bounds, moved in to the lattice. `rows` are those of the linear constraints."""
    lower, upper, options = lower.copy(), upper.copy(), 0
    for index, grid in lattice.items():
        name, (low, high) = names[index], grid.ends(lower[index], upper[index])
        if low > high or (low == high and not isfinite(low)):
            counts = grid.listed is None and grid.step == 1
            kind = "whole number" if counts else "value that it may take"
            raise ValueError(
                f"{name} has no {kind} from {lower[index]:g} to {upper[index]:g}. Widen its bounds."
            )
        if not grid.ordered:
            if not isfinite(high - low):
                raise ValueError(
                    f"{name} is categorical. Give bounds for its first and last label."
                )
            _require(int(high - low + 1), MOST_OPTIONS, f"{name} has", "options. Give fewer")
            options += int(high - low + 1)
            if rows[:, index].any():
                raise ValueError(f"{name} is a label. Leave it out of the linear constraints.")
        lower[index], upper[index] = low, high
    if any(lower[index] < upper[index] for index in lattice):
        free = "free variables, of which some are whole. Fix some"
        _require(int((lower < upper).sum()), MOST_WITH_WHOLE, "The problem has", free)
        _require(options, MOST_OPTIONS_IN_ALL, "The choices have", "options in all. Give fewer")
    return lower, upper


def _require(count: int, most: int, subject: str, rest: str) -> None:
    if count > most:
        raise ValueError(f"{subject} {count} {rest}: the limit is {most}.")


def _mask(given: Any, size: int, name: str) -> Mask:
    if given is None:
        return np.zeros(size, bool)
    mask = real_array(given, name)
    if mask.shape not in ((), (size,)) or not np.isin(mask, (0, 1)).all():
        raise ValueError(
            f"{name} must have a 0 or a 1 for each of the {size} variables, not {given!r:.60}."
        )
    return np.resize(mask == 1, size)
