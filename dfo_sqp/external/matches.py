"""Search a simulator's text for outputs: by a pattern, in JSON, or as `name = value`."""

import json
import re
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

from .numbers import VECTOR, starts_with_number
from .sections import heading_above
from .tables import MOST_ROWS

_MOST_JSON_OBJECTS = 200
# Headings are looked up for so many of the first and of the last matches.
_MOST_HEADINGS = 20


@dataclass(frozen=True)
class Place:
    """Where an output is: by its name, unless there is a `pattern`, a `column` or a `row`.

    A good run has so many `rows`, where "any" allows all. `against` names a column to read too.
    """

    pattern: re.Pattern[str] | None = None
    column: str | int | None = None
    take: str = "last"
    after: str | None = None
    row: str | None = None
    rows: int | str | None = None
    default: float | None = None
    against: str | None = None
    units: tuple[str, str] = ("", "")  # those of a fit's data, and of their `against`

    @property
    def in_table(self) -> bool:
        return self.column is not None or self.row is not None


@dataclass(frozen=True)
class Text:
    """What stands for a value, and the line that holds it."""

    text: Any
    line: str
    doubt: str = ""
    where: str = ""


@dataclass
class Matches:
    """The texts that `take` needs, of `count` in all; and the headings above some of them."""

    texts: list[Text] = field(default_factory=list)
    count: int = 0
    headings: list[str] = field(default_factory=list)

    def add(self, found: Iterable[re.Match[str]], place: Place, name: str) -> None:
        """Take in the matches of one piece of text."""
        found = iter(found)
        first = list(islice(found, _MOST_HEADINGS))
        kept = {"last": _MOST_HEADINGS, "first": 0}.get(place.take, MOST_ROWS)
        counted = deque(enumerate(found, len(first) + 1), max(kept, 1))
        matches = first + [match for _, match in counted]
        count = counted[-1][0] if counted else len(first)
        headings = _headings(first + matches[len(first) :][-_MOST_HEADINGS:])
        if place.after and len(set(headings)) > 1 and count == len(headings):
            # Those under a later heading belong to another part of the report.
            count = next(k for k, one in enumerate(headings) if one != headings[0])
            matches, headings = matches[:count], headings[:count]
        self.count += count
        self.headings += headings
        if place.take == "last":
            self.texts = [_text(match, name) for match in matches[-1:]] or self.texts
        elif place.take == "first":
            self.texts = self.texts or [_text(match, name) for match in matches[:1]]
        elif self.count > MOST_ROWS:
            self.texts = [Text(f"one of over {MOST_ROWS} matches", "")]
        else:
            self.texts += [_text(match, name) for match in matches]


def find(places: Mapping[str, Place], parts: Iterable[str], ending: str) -> dict[str, Matches]:
    """The matches of each name, by the highest rule that finds any."""
    within, leading = ({name: Matches() for name in places} for _ in range(2))
    by_name = {name: _name_pattern(name) for name in places if not places[name].pattern}
    for piece in parts:
        for name in places:
            if pattern := (place := places[name]).pattern:
                leading[name].add(pattern.finditer(piece), place, name)
            elif name in piece:
                matches = list(by_name[name].finditer(piece))
                leading[name].add((one for one in matches if one["lead"] is not None), place, name)
                within[name].add(filter(_is_later_value, matches), place, name)
    texts = {name: one for own in (within, leading) for name, one in own.items() if one.count}
    for name in texts.keys() & by_name.keys():
        if _among_nested_keys(ending, name):
            doubt = "is one of several nested keys of that name. Name its path, as in outer." + name
            texts[name].texts = [replace(one, doubt=doubt) for one in texts[name].texts]
    for name, values in _from_json(ending, list(by_name)).items():
        found = [Text(value, f"{json.dumps(name)}: {json.dumps(value)}") for value in values]
        texts[name] = Matches(found, len(found))
    return texts


def _is_later_value(match: re.Match[str]) -> bool:
    value = match["value"]
    return match["lead"] is None and bool(starts_with_number(value) or VECTOR.match(value))


def _text(match: re.Match[str], name: str) -> Text:
    if "lead" not in match.re.groupindex or match.re.groups == 1:  # the user's own pattern
        return Text(_captured(match), _line(match))
    before = "" if match["lead"] is not None else _line(match, before=True)
    longer = re.search(r"(?:^|[,;])\s*([^\W\d][\w ]*) $", before)
    doubt = f"may be another quantity, {longer[1] + ' ' + name!r}" if longer else ""
    return Text(match["value"], _line(match), doubt)


def _headings(matches: list[re.Match[str]]) -> list[str]:
    """The heading above each match. With none since the last match, it is that one's."""
    headings, start = [""], 0
    for match in matches:
        at = max(match.start(), match.start(1))
        headings.append(heading_above(match.string, start, at) or headings[-1])
        start = at + 1
    return headings[1:]


def _line(match: re.Match[str], before: bool = False) -> str:
    """The line of a match, or its part `before` the match."""
    text, at = (
        match.string,
        match.start(1) if match.lastgroup is None and match[1] else match.start(),
    )
    start = text[max(at - 150, 0) : at].rpartition("\n")[2]
    return start if before else start + text[at : at + 150].partition("\n")[0]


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
    cut = cut or re.match(r"\([0-9]+\)[eEdD]|-(?:\s|$)", rest)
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
