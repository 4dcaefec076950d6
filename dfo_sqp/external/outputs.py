"""Find named outputs in what a simulator wrote. `docs/problem-file.md` gives the rules."""

import json
import re
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from .numbers import VECTOR, Unreadable, read_number, starts_with_number
from .tables import MOST_ROWS, Column, column
from .text import pieces, tail

# A journal keeps up to this many of the rows that `take` reduces, so that another take can use
# them.
MOST_ROWS_KEPT = 1000
_JSON_WINDOW = 2_000_000
_MOST_JSON_OBJECTS = 200
_PREFIXES = ("", *"fpnu\u00b5\u03bcmkMGT")
TAKES: dict[str, Callable[[list[float]], Any]] = {
    "last": lambda values: values[-1],
    "first": lambda values: values[0],
    "min": min,
    "max": max,
    "absmax": lambda values: max(map(abs, values)),
    "mean": fmean,
    "all": np.array,
}
_MULTIPLIER = re.compile(r"(?:[Mm][Ee][Gg]|[fpnu\u00b5\u03bckMG]|thousand|[mb]illion)")


@dataclass(frozen=True)
class Place:
    """Where an output is: by its name, unless there is a `pattern` or a `column`."""

    pattern: re.Pattern[str] | None = None
    column: str | None = None
    take: str = "last"


@dataclass(frozen=True)
class Found:
    """A value, the line that it was read from, and anything doubtful about that."""

    value: Any
    line: str
    doubt: str = ""
    rows: Sequence[float] = ()  # the values that this one was taken from, if all are known
    passed_over: Sequence[str] = ()  # the lines of its table that are no rows, and why


@dataclass(frozen=True)
class _Text:
    """What stands for a value, and the line that holds it."""

    text: Any
    line: str
    doubt: str = ""
    where: str = ""


@dataclass(frozen=True)
class OutputReader:
    """Reads the outputs that are in one file."""

    places: Mapping[str, Place]
    positional: bool
    decimal_comma: bool
    _units: dict[str, str] = field(default_factory=dict)

    def read(self, path: Path) -> dict[str, Found | Unreadable]:
        """Each output's value, or why it has none."""
        texts = self._find(path)
        if self.positional and not texts:
            texts = self._last_row(path)
        results: dict[str, Found | Unreadable] = {}
        for name, place in self.places.items():
            try:
                if place.column is not None:
                    results[name] = self._from_table(name, column(path, place.column), place.take)
                elif name in texts:
                    results[name] = self._taken(name, texts[name], place.take)
                else:
                    raise Unreadable(self._missing(name, path))
            except Unreadable as error:
                results[name] = Unreadable(f"{name!r} {error}")
        return results

    def _from_table(self, name: str, table: Column, take: str) -> Found:
        texts = [_Text(cell, line.text, where=f" in {line}") for cell, line in table.rows]
        found = self._taken(name, texts, take)
        if take in ("first", "last") and len(texts) <= MOST_ROWS_KEPT:
            with suppress(Unreadable):  # rows that are not used need not be readable
                found = replace(found, rows=self._taken(name, texts, "all").rows)
        return replace(found, doubt="; ".join(table.doubts[:3]), passed_over=table.passed_over)

    def _taken(self, name: str, texts: list[_Text], take: str) -> Found:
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
        plain = isinstance(source.text, str) and not (place.pattern or place.column)
        rows = () if take in ("first", "last") or len(values) > MOST_ROWS_KEPT else values
        return Found(value, line, source.doubt or (_doubt(source.text) if plain else ""), rows)

    def _number(self, name: str, text: Any) -> float:
        if not isinstance(text, str):  # from JSON
            single = text[0] if isinstance(text, list) and len(text) == 1 else text
            return read_number(json.dumps(single))[0]
        value, unit = read_number(text, self.decimal_comma)
        first = self._units.setdefault(name, unit)
        if unit != first and _bases(unit) & _bases(first):
            raise Unreadable(f"is in {unit}, but was in {first}. Print it in one unit")
        return value

    def _find(self, path: Path) -> dict[str, list[_Text]]:
        """The texts after each name, by the highest rule that finds any."""
        within: dict[str, list[_Text]] = {}
        leading: dict[str, list[_Text]] = {}
        places = {name: place for name, place in self.places.items() if place.column is None}
        by_name = {name: _name_pattern(name) for name, place in places.items() if not place.pattern}
        for piece in pieces(path) if places else ():
            for name, place in places.items():
                if not place.pattern and name not in piece:
                    continue
                matches: Any = (place.pattern or by_name[name]).finditer(piece)
                for match in (
                    deque(matches, 1) if place.pattern and place.take == "last" else matches
                ):
                    if place.pattern:
                        _keep(leading, name, place, _Text(_captured(match), _line(match)))
                    elif match["lead"] is not None:
                        _keep(leading, name, place, _Text(match["value"], _line(match)))
                    elif starts_with_number(match["value"]) or VECTOR.match(match["value"]):
                        longer = re.search(
                            r"(?:^|[,;])\s*([^\W\d][\w ]*) $", _line(match, before=True)
                        )
                        doubt = (
                            f"may be another quantity, {longer[1] + ' ' + name!r}" if longer else ""
                        )
                        _keep(within, name, place, _Text(match["value"], _line(match), doubt))
        ending = tail(path, _JSON_WINDOW) if by_name else ""
        texts = within | leading
        for name in texts.keys() & by_name.keys():
            if _among_nested_keys(ending, name):
                doubt = (
                    "is one of several nested keys of that name. Name its path, as in outer." + name
                )
                texts[name] = [replace(one, doubt=doubt) for one in texts[name]]
        for name, values in _from_json(ending, list(by_name)).items():
            texts[name] = [
                _Text(value, f"{json.dumps(name)}: {json.dumps(value)}") for value in values
            ]
        return texts

    def _last_row(self, path: Path) -> dict[str, list[_Text]]:
        """NOMAD's form: one line of values, in the order of the outputs."""
        lines = [line.split() for line in tail(path, 200_000).splitlines()]
        rows = [line for line in lines if line and all(map(starts_with_number, line))]
        if rows and len(rows[-1]) < len(self.places):  # NOMAD 3 takes values from several lines
            rows = [[word for row in rows for word in row]]
        if not rows or len(rows[-1]) != len(self.places):
            return {}
        doubt = f"is from the last of {len(rows)} lines of numbers, where NOMAD reads the first"
        line = " ".join(rows[-1])
        return {
            name: [_Text(text, line, doubt * (len(rows) > 1))]
            for name, text in zip(self.places, rows[-1], strict=True)
        }

    def _missing(self, name: str, path: Path) -> str:
        if pattern := self.places[name].pattern:
            return f"is missing: nothing in {path.name} matches its pattern {pattern.pattern!r}"
        if self.positional:
            return (
                f"is missing: the last line of numbers in {path.name} must hold exactly "
                f"{len(self.places)}, one for each output (NOMAD's form, used when no "
                "{{name}} is filled in)"
            )
        ending = tail(path, 20_000)
        if unit := re.search(
            rf"(?<!\w){re.escape(name)} *([(\[][^()\[\]\n]{{0,30}}[)\]]) *[=:]", ending
        ):
            return (
                f"is missing: {path.name} has the unit {unit[1]} between the name and the value. "
                f'Name the output "{unit[0][:-1].strip()}", in quotes, or give a pattern'
            )
        if (
            re.search(r'"\s*:[^{}]*,\s*[}\]]|[}\]]\s*,\s*[}\]]', ending)
            and name.split(".")[-1] in ending
        ):
            return (
                f"is missing: the JSON in {path.name} has a trailing comma, before "
                "} or ]. Remove it"
            )
        seen = {word.lower(): word for word in re.findall(r"(\w{1,60}) *[=:]", ending)}
        close = get_close_matches(name.lower(), seen, n=1)
        hint = f" (the nearest name there is {seen[close[0]]!r})" if close else ""
        return f"is missing: {path.name} has no line '{name} = value'{hint}"


def _components(text: _Text, take: str) -> list[_Text]:
    """A vector in parentheses gives a value for each component, and anything else just one."""
    if not (isinstance(text.text, str) and (vector := VECTOR.match(text.text))):
        return [text]
    if take in ("first", "last"):
        raise Unreadable(
            f'is the vector {vector[0][:60]}. Take "all", "max" or the like, or name a component '
            'of a column, as in column = "U.x"'
        )
    return [replace(text, text=part) for part in vector[0].strip("()").split()]


def _keep(texts: dict[str, list[_Text]], name: str, place: Place, text: _Text) -> None:
    kept = texts.setdefault(name, [])
    if place.take == "last" or not kept:
        kept[:] = [text]
    elif len(kept) == MOST_ROWS:
        kept[-1] = _Text(f"one of over {MOST_ROWS} matches", text.line)
    elif place.take != "first":
        kept.append(text)


def _line(match: re.Match[str], before: bool = False) -> str:
    """The line of a match, or its part `before` the match."""
    text, at = (
        match.string,
        match.start(1) if match.lastgroup is None and match[1] else match.start(),
    )
    start = text[max(at - 150, 0) : at].rpartition("\n")[2]
    return start if before else start + text[at : at + 150].partition("\n")[0]


def _doubt(text: str) -> str:
    """What else the text after a name could mean."""
    words = re.split(r"[ \t]*[,;][ \t]+|[ \t]+", text.strip())
    if len(words) > 1 and _MULTIPLIER.fullmatch(words[1]):
        return f"is followed by {words[1]!r}, which is not applied as a multiplier"
    if len(words) > 1 and starts_with_number(words[1]):
        return "is the first of a row of numbers. Give a pattern for the one wanted"
    return ""


def _among_nested_keys(text: str, name: str) -> bool:
    """Whether the last JSON object holds the name more than once."""
    start = text.rfind("\n{") + 1
    return len(re.findall(rf'"{re.escape(name)}"\s*:', text[start:])) > 1


def _name_pattern(name: str) -> re.Pattern[str]:
    return re.compile(
        rf"""(?:(?P<lead>^[ \t]*)|(?<![\w./\\-]))["']?{re.escape(name)}["']?[ \t]*[=:]"""
        r"(?=[ \t]*(?P<value>[^\n]{0,400}))",
        re.MULTILINE,
    )


def _captured(match: re.Match[str]) -> str:
    """The pattern's group; with what follows, if the pattern cut the number short."""
    text, rest = match[1] or "", match.string[match.end(1) : match.end(1) + 40]
    comma = "" if "," in match.re.pattern or "." in text else "|,[0-9]"
    cut = re.match(rf"[eEdD][+-]?[0-9]|\.[0-9]|[+-][0-9]{{3}}(?![0-9.]){comma}", rest)
    return text + rest.partition("\n")[0] if cut else text


def _from_json(text: str, names: list[str]) -> dict[str, list[Any]]:
    """Values from the objects that begin a line. A dot in a name reaches into a nested one."""
    found: dict[str, list[Any]] = {}
    decoder, end = json.JSONDecoder(), 0
    for match in deque(re.finditer(r'^[ \t]*(?=\{\s*")', text, re.MULTILINE), _MOST_JSON_OBJECTS):
        if match.end() < end:
            continue
        try:
            whole, end = decoder.raw_decode(text, match.end())
        except (ValueError, RecursionError):
            continue
        for name in names:
            value = whole
            for key in [name] if name in whole else name.split("."):
                value = value.get(key, ...) if isinstance(value, dict) else ...
            if value is not ...:
                found.setdefault(name, []).append(value)
    return found


def _bases(unit: str) -> set[str]:
    return {unit.removeprefix(prefix) for prefix in _PREFIXES} - {""}
