"""An entry of a problem file's `[variables]`."""

import re
from dataclasses import dataclass, replace
from math import inf, isfinite, isnan, nan

from ..problem.lattice import SERIES, Grid, listed_grid, series_values
from ..problem.spelling import unknown
from .exits import BadInput
from .fields import Table

_KINDS = ("integer", "step", "values", "series", "choices")
_KEYS = ("start", "min", "max", "scale", "log", *_KINDS, "unit", "tolerance")
_PERCENT = re.compile(r"\s*(?:\u00b1|\+/?-)?\s*([0-9]*\.?[0-9]+(?:[eE][+-]?[0-9]+)?)\s*%\s*")
# A tolerance is this many standard deviations.
_TOLERANCE_SIGMAS = 3.0


@dataclass(frozen=True)
class Variable:
    """The solver sees one of several `choices` as its place in that list.

    `scale` is NaN if it is to be measured. `scatter` is the standard deviation of a build: a fixed
    part, and a share of the value.
    """

    name: str
    start: float
    low: float
    high: float
    scale: float = nan
    log: bool = False
    grid: Grid | None = None
    choices: tuple[str, ...] = ()
    unit: str | None = None
    scatter: tuple[float, float] = (0.0, 0.0)

    def value(self, table: Table, key: str) -> float:
        """The variable's value under `key` of another table. By default, its start."""
        if self.choices:
            return _place_of_word(table, key, self.choices) if key in table.entries else self.start
        value = table.number(key, self.start)
        if not self.low <= value <= self.high or (self.log and value <= 0):
            raise table.wrong(key, "within the variable's min and max" + ", above 0" * self.log)
        return value


def read_variable(name: str, entry: object) -> Variable:
    if isinstance(entry, int | float):
        entry = {"start": entry}
    table = Table(entry, f"variables.{name}", _KEYS, "{ start = 2.0, min = 0.5, max = 10 }")
    table.flag("integer")
    kinds = [key for key in _KINDS if table.entries.get(key, False) is not False]
    if len(kinds) > 1 and kinds != ["integer", "step"]:
        raise BadInput(f"{table.where} has {kinds[0]} and {kinds[1]}. Keep one of them.")
    if "choices" in kinds:
        return _choice(name, table)
    (low, high), log = table.limits(), table.flag("log")
    if log and (-inf < low <= 0 or high <= 0 or table.number("start", 1.0) <= 0):
        raise BadInput(f"{table.where} has log = true, so its start, min and max must be above 0.")
    grid = _grid(table, kinds, low, high)
    first, last = (low, high) if grid is None else grid.ends(low, high)
    if first > last or (first == last and not isfinite(first)):
        raise BadInput(f"{table.where} can take no value from min to max. Widen them.")
    by_factors = (log or "series" in kinds) and first > 0
    middle = first**0.5 * last**0.5 if by_factors else (first + last) / 2
    middle = min(max(middle, first), last) if isfinite(last - first) else nan
    start = table.number("start", middle if isnan(middle) or not grid else _nearest(grid, middle))
    if isnan(start):
        raise BadInput(f"{table.where}.start is missing. Give a start, or both min and max.")
    if not low <= start <= high:
        raise BadInput(
            f"{table.where}.start is {start:g}, outside min {low:g} and max {high:g}. Move it "
            "inside, or widen them."
        )
    if "tolerance" in table.entries and "integer" in kinds:
        raise BadInput(
            f"{table.where} is a count, which has no tolerance. For a size in whole units, write "
            "step = 1."
        )
    found = Variable(name, start, low, high, table.positive("scale") or nan, log)
    # The search of a lattice takes logarithms by itself, where they are exact enough.
    return replace(
        found, log=log and not grid, grid=grid, unit=table.text("unit"), scatter=_scatter(table)
    )


def _nearest(grid: Grid, value: float) -> float:
    return float(grid.at(grid.place(value)))


def _grid(table: Table, kinds: list[str], low: float, high: float) -> Grid | None:
    if "step" in kinds:
        grid = Grid(table.positive("step") or 1.0, low if isfinite(low) else 0.0)
        if "integer" in kinds and not grid.integral:
            raise BadInput(f"{table.where} is an integer, so its step and min must be whole.")
        return grid
    if "values" in kinds:
        if not isinstance(given := table.entries["values"], list) or not given:
            raise table.wrong("values", "a list of one or more numbers, such as [1.5, 2.5, 4]")
        if any(isinstance(one, str) for one in given):
            raise table.wrong("values", "numbers without quotes or units. For words, write choices")
        rows = Table(
            {f"{k}": one for k, one in enumerate(given, 1)}, f"{table.where}.values", None, ""
        )
        try:
            return listed_grid([rows.number(k, 0.0) for k in rows.entries], rows.where)
        except ValueError as error:
            raise BadInput(str(error)) from None
    if "series" in kinds:
        if (series := (table.text("series") or "").upper()) not in SERIES:
            raise BadInput(f"{table.where}.series: {unknown('series', series, SERIES)}")
        if not 1e-25 < low <= high < 1e25:
            raise BadInput(f"{table.where} has a series, so it needs a min above 0, and a max.")
        if not (values := series_values(series, low, high)).size:
            raise BadInput(f"{table.where}: {series} has no value from min to max. Widen them.")
        return Grid(listed=values)
    return Grid() if kinds else None


def _choice(name: str, table: Table) -> Variable:
    for key in sorted(table.entries.keys() - {"choices", "start", "integer"}):
        raise BadInput(f"{table.where} has choices, which are words and have no {key}. Remove it.")
    words = tuple(table.texts("choices", '["steel", "brass"]. For numbers, write values'))
    if not words or len(set(words)) < len(words) or not all(w and w.isprintable() for w in words):
        raise table.wrong("choices", "one or more words that differ, each on one line")
    start = _place_of_word(table, "start", words) if "start" in table.entries else 0.0
    return Variable(name, start, 0.0, len(words) - 1.0, grid=Grid(ordered=False), choices=words)


def _place_of_word(table: Table, key: str, words: tuple[str, ...]) -> float:
    if (word := table.text(key) or "") not in words:
        raise BadInput(f"{table.where}.{key}: {unknown('choice', word, words)}")
    return float(words.index(word))


def _scatter(table: Table) -> tuple[float, float]:
    given = table.entries.get("tolerance")
    if not isinstance(given, str):
        if (size := table.number("tolerance", 0.0)) < 0:
            raise table.wrong("tolerance", "0 or more")
        return size / _TOLERANCE_SIGMAS, 0.0
    if not (match := _PERCENT.fullmatch(given)) or float(match[1]) > 50:
        raise table.wrong("tolerance", 'a number such as 0.1, or a share up to "50%" such as "1%"')
    return 0.0, float(match[1]) / 100 / _TOLERANCE_SIGMAS
