"""Find named outputs in what a simulator wrote. `docs/problem-file.md` gives the rules."""

import json
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from .matches import Matches, Place, Text, find
from .numbers import (
    VECTOR,
    Missing,
    Quantity,
    Unreadable,
    differ_by_a_factor,
    read_number,
    starts_with_number,
)
from .rows import Column
from .sections import sections
from .shapes import Shape, match_shape, table_shape
from .tables import column
from .text import pieces, tail

# A journal keeps up to this many of the rows that `take` reduces, so that another take can use
# them.
MOST_ROWS_KEPT = 1000
_JSON_WINDOW = 2_000_000
TAKES: dict[str, Callable[[list[float]], Any]] = {
    "last": lambda values: values[-1],
    "first": lambda values: values[0],
    "min": min,
    "max": max,
    "absmax": lambda values: max(map(abs, values)),
    "mean": fmean,
    "all": np.array,
}
_MULTIPLIER = re.compile(r"(?:[Mm][Ee][Gg]|[fpnu\u00b5\u03bckMG])")


@dataclass(frozen=True)
class Found:
    """A value, the line that it was read from, and anything doubtful about that."""

    value: Any
    line: str
    doubt: str = ""
    rows: Sequence[float] = ()  # the values that this one was taken from, if all are known
    passed_over: Sequence[str] = ()  # the lines of its table that are no rows, and why
    shape: Shape | None = None
    against: Any = None  # the same rows' values in the column that its place names so


@dataclass(frozen=True)
class OutputReader:
    """Reads the outputs that are in one file."""

    places: Mapping[str, Place]
    positional: bool
    decimal_comma: bool
    _quantities: dict[str, Quantity] = field(default_factory=dict)

    def read(self, path: Path, optional: Collection[str] = ()) -> dict[str, Found | Unreadable]:
        """Each output's value, or why it has none. No run needs the `optional` ones."""
        whole = {name: one for name, one in self.places.items() if not (one.in_table or one.after)}
        matches = find(whole, pieces(path), tail(path, _JSON_WINDOW)) if whole else {}
        if self.positional and not matches:
            matches = self._last_row(path, optional)
        results: dict[str, Found | Unreadable] = {}
        for name, place in self.places.items():
            try:
                results[name] = _with_rows_checked(self._output(name, path, matches), place)
            except Unreadable as error:
                results[name] = Unreadable(f"{name!r} {error}")
                if isinstance(error, Missing) and place.default is not None:
                    results[name] = Found(place.default, f"its default, since it {error}")
        return results

    def _output(self, name: str, path: Path, matches: Mapping[str, Matches]) -> Found:
        place = self.places[name]
        if place.in_table:
            table = column(path, place.column, place.after, place.row)
            found = self._from_table(name, table)
            quantity = self._quantities[name]
            unit = quantity.unit or table.stated_unit or quantity.stated
            _require_unit("is", unit, place.units[0])
            return replace(found, against=self._against(place, path, table))
        if place.after:
            # A name says what its value is, so it may stand under a lower heading.
            parts = sections(path, place.after, nested=not place.pattern)
            texts = ["".join(f"{line}\n" for _, line in part) for part in parts]
            matches = find({name: place}, texts, texts[-1][-_JSON_WINDOW:])
        if not (own := matches.get(name)):
            raise self._missing(name, path)
        found = self._taken(name, own.texts, place.take)
        count = max(own.count, len(found.rows), np.size(found.value))
        headings = () if place.after else own.headings
        return replace(found, shape=match_shape(count, headings, found.line, place.take == "first"))

    def _from_table(self, name: str, table: Column) -> Found:
        place = self.places[name]
        texts = [Text(cell, line.text, where=f" in {line}") for cell, line in table.rows]
        found = self._taken(name, texts, place.take)
        used = {"first": table.rows[:1], "last": table.rows[-1:]}.get(place.take, table.rows)
        for unit in dict.fromkeys(table.unit_beside(*row) or table.stated_unit for row in used):
            self._quantities[name].state(unit)
        if place.take in ("first", "last") and len(texts) <= MOST_ROWS_KEPT:
            with suppress(Unreadable):  # rows that are not used need not be readable
                found = replace(found, rows=self._taken(name, texts, "all").rows)
        if not isinstance(place.column, str) and table.heading:
            found = replace(found, line=f"{found.line}  (under {table.heading[:80]!r})")
        doubt, shape = "; ".join(table.doubts[:3]), table_shape(table, place.take)
        return replace(found, doubt=doubt, passed_over=table.passed_over, shape=shape)

    def _against(self, place: Place, path: Path, table: Column) -> Any:
        """The values of the same rows in the column `against`; None if the table has no such."""
        if place.against is None:
            return None
        try:
            axis = column(path, place.against, place.after)
        except Unreadable:
            if table.header and place.against in table.header.names:
                raise
            return None
        cells = {line.number: cell for cell, line in axis.rows}
        if not cells.keys() & {line.number for _, line in table.rows}:
            return None
        quantity, values = Quantity(self.decimal_comma), []
        for _, line in table.rows:
            try:
                values.append(quantity.read(cells.get(line.number, "")))
            except Unreadable as error:
                raise Unreadable(f"has a {place.against!r} that {error}, in {line}") from None
        _require_unit(f"has {place.against!r}", quantity.unit or axis.stated_unit, place.units[1])
        return np.array(values)

    def _taken(self, name: str, texts: list[Text], take: str) -> Found:
        texts = texts[-1:] if take == "last" else texts[:1] if take == "first" else texts
        if take not in ("last", "first") and isinstance(texts[-1].text, list):  # from JSON
            texts = [replace(texts[-1], text=entry) for entry in texts[-1].text] or texts
        texts = [part for one in texts for part in _components(one, take)]
        values = []
        for one in texts:
            try:
                values.append(self._number(name, one.text))
            except Unreadable as error:
                raise Unreadable(f"{error}{one.where and ','}{one.where}") from None
        value = TAKES[take](values)
        sizes = list(map(abs, values)) if take == "absmax" else values
        source = texts[sizes.index(value) if take in ("min", "max", "absmax") else -1]
        line = source.line.strip()[:200] + (f"  ({take} of {len(texts)})" if len(texts) > 1 else "")
        place = self.places[name]
        plain = isinstance(source.text, str) and not (place.pattern or place.in_table)
        rows = () if take in ("first", "last") or len(values) > MOST_ROWS_KEPT else values
        return Found(value, line, source.doubt or (_doubt(source.text) if plain else ""), rows)

    def _number(self, name: str, text: Any) -> float:
        if not isinstance(text, str):  # from JSON
            single = text[0] if isinstance(text, list) and len(text) == 1 else text
            return read_number(json.dumps(single))[0]
        quantity = self._quantities.setdefault(name, Quantity(self.decimal_comma))
        return quantity.read(text, cell=self.places[name].in_table)

    def _last_row(self, path: Path, optional: Collection[str]) -> dict[str, Matches]:
        """NOMAD's form: one line of values, in the order of the outputs."""

        def is_row(words: list[str]) -> bool:
            if len(words) != len(self.places):
                return all(map(starts_with_number, words))
            pairs = zip(self.places, words, strict=True)
            return all(name in optional or starts_with_number(word) for name, word in pairs)

        lines = [line.split() for line in tail(path, 200_000).splitlines()]
        rows = [line for line in lines if line and is_row(line)]
        # A line with a word in it may be a remark, so one of numbers alone comes first.
        full = [row for row in rows if len(row) == len(self.places)]
        if any(all(map(starts_with_number, row)) for row in full):
            rows = [row for row in rows if all(map(starts_with_number, row))]
        elif not full and is_row(words := [word for line in lines for word in line]):
            rows = [words]
        if rows and len(rows[-1]) < len(self.places):  # NOMAD 3 takes values from several lines
            rows = [[word for row in rows for word in row]]
        if not rows or len(rows[-1]) != len(self.places):
            return {}
        doubt = f"is from the last of {len(rows)} lines of numbers, where NOMAD reads the first"
        line = " ".join(rows[-1])
        return {
            name: Matches([Text(text, line, doubt * (len(rows) > 1))], 1)
            for name, text in zip(self.places, rows[-1], strict=True)
        }

    def _missing(self, name: str, path: Path) -> Unreadable:
        place = self.places[name]
        where = f"{path.name} below {place.after!r}" if place.after else path.name
        if pattern := place.pattern:
            return Missing(
                f"is missing: nothing in {where} matches its pattern {pattern.pattern!r}"
            )
        if self.positional:
            return Unreadable(
                f"is missing: the last line of numbers in {path.name} must hold exactly "
                f"{len(self.places)}, one for each output (NOMAD's form, used when no "
                "{{name}} is filled in)"
            )
        ending = tail(path, 20_000)
        if unit := re.search(
            rf"(?<!\w){re.escape(name)} *([(\[][^()\[\]\n]{{0,30}}[)\]]) *[=:]", ending
        ):
            return Unreadable(
                f"is missing: {path.name} has the unit {unit[1]} between the name and the value. "
                f'Name the output "{unit[0][:-1].strip()}", in quotes, or give a pattern'
            )
        if (
            re.search(r'"\s*:[^{}]*,\s*[}\]]|[}\]]\s*,\s*[}\]]', ending)
            and name.split(".")[-1] in ending
        ):
            return Unreadable(
                f"is missing: the JSON in {path.name} has a trailing comma, before "
                "} or ]. Remove it"
            )
        seen = {word.lower(): word for word in re.findall(r"(\w{1,60}) *[=:]", ending)}
        close = get_close_matches(name.lower(), seen, n=1)
        hint = f" (the nearest name there is {seen[close[0]]!r})" if close else ""
        return Missing(f"is missing: {where} has no line '{name} = value'{hint}")


def _require_unit(subject: str, own: str, of_data: str) -> None:
    if differ_by_a_factor(own, of_data):
        raise Unreadable(
            f"{subject} in {own}, but in {of_data} in the data. Units are never converted, so "
            "give both in one"
        )


def _components(text: Text, take: str) -> list[Text]:
    """A vector in parentheses gives a value for each component, and anything else just one."""
    if not (isinstance(text.text, str) and (vector := VECTOR.match(text.text))):
        return [text]
    if take in ("first", "last"):
        raise Unreadable(
            f'is the vector {vector[0][:60]}. Take "all", "max" or the like, or name a component '
            'of a column, as in column = "U.x"'
        )
    return [replace(text, text=part) for part in vector[0].strip("()").split()]


def _with_rows_checked(found: Found, place: Place) -> Found:
    """Once the rows are stated, or a `default` says that they come and go, they are no shape."""
    assert found.shape
    count = found.shape["rows"]
    if isinstance(place.rows, int) and count != place.rows:
        raise Unreadable(f"has {count} rows, but a good run has rows = {place.rows}")
    if place.rows is None and place.default is None and found.against is None:
        return found
    return replace(found, shape={key: one for key, one in found.shape.items() if key != "end"})


def _doubt(text: str) -> str:
    """What else the text after a name could mean."""
    words = re.split(r"[ \t]*[,;][ \t]+|[ \t]+", text.strip())
    if len(words) > 1 and _MULTIPLIER.fullmatch(words[1]):
        return f"is followed by {words[1]!r}, which is not applied as a multiplier"
    if len(words) > 1 and starts_with_number(words[1]):
        return "is the first of a row of numbers. Give a pattern for the one wanted"
    return ""
