"""Find named outputs in what a simulator wrote. `docs/command-line.md` gives the rules."""

import json
import re
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from .numbers import Unreadable, read_number, starts_with_number
from .text import pieces, tail

_JSON_WINDOW = 2_000_000
_MOST_JSON_OBJECTS = 200
_PREFIXES = ("", *"fpnu\u00b5\u03bcmkMGT")


@dataclass(frozen=True)
class OutputReader:
    """`patterns` maps each output's name to a regular expression with one group, or to None."""

    patterns: Mapping[str, re.Pattern[str] | None]
    positional: bool
    decimal_comma: bool
    _units: dict[str, str] = field(default_factory=dict)

    def read(self, path: Path) -> dict[str, float | Unreadable]:
        """Each output's value, or why it has none."""
        texts = self._find(path)
        if self.positional and not texts:
            texts = self._last_row(path)
        results: dict[str, float | Unreadable] = {}
        for name in self.patterns:
            try:
                if name not in texts:
                    raise Unreadable(self._missing(name, path))
                results[name] = self._number(name, texts[name])
            except Unreadable as error:
                results[name] = Unreadable(f"{name!r} {error}")
        return results

    def _number(self, name: str, text: Any) -> float:
        if not isinstance(text, str):  # from JSON
            single = text[0] if isinstance(text, list) and len(text) == 1 else text
            return read_number(json.dumps(single))[0]
        value, unit = read_number(text, self.decimal_comma)
        first = self._units.setdefault(name, unit)
        if unit != first and _bases(unit) & _bases(first):
            raise Unreadable(f"is in {unit}, but was in {first}. Print it in one unit")
        return value

    def _find(self, path: Path) -> dict[str, Any]:
        """The text after each name. A later match replaces one of the same or a lower rank."""
        within: dict[str, str] = {}
        leading: dict[str, str] = {}
        by_name = {name: _name_pattern(name) for name, own in self.patterns.items() if not own}
        for piece in pieces(path):
            for name, pattern in self.patterns.items():
                if pattern:
                    for match in deque(pattern.finditer(piece), maxlen=1):
                        leading[name] = _captured(match)
                elif name in piece:
                    for match in by_name[name].finditer(piece):
                        if match["lead"] is not None:
                            leading[name] = match["value"]
                        elif starts_with_number(match["value"]):
                            within[name] = match["value"]
        return within | leading | _from_json(tail(path, _JSON_WINDOW), list(by_name))

    def _last_row(self, path: Path) -> dict[str, str]:
        """NOMAD's form: one line of values, in the order of the outputs."""
        lines = [line.split() for line in tail(path, 200_000).splitlines()]
        rows = [line for line in lines if line and all(map(starts_with_number, line))]
        if rows and len(rows[-1]) == len(self.patterns):
            return dict(zip(self.patterns, rows[-1], strict=True))
        return {}

    def _missing(self, name: str, path: Path) -> str:
        if pattern := self.patterns[name]:
            return f"is missing: nothing in {path.name} matches its pattern {pattern.pattern!r}"
        if self.positional:
            return (
                f"is missing: the last line of numbers in {path.name} must hold exactly "
                f"{len(self.patterns)}, one for each output (NOMAD's form, used when no "
                "{{name}} is filled in)"
            )
        seen = {word.lower(): word for word in re.findall(r"(\w{1,60}) *[=:]", tail(path, 20_000))}
        close = get_close_matches(name.lower(), seen, n=1)
        hint = f" (the nearest name there is {seen[close[0]]!r})" if close else ""
        return f"is missing: {path.name} has no line '{name} = value'{hint}"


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


def _from_json(text: str, names: list[str]) -> dict[str, Any]:
    """Values from the objects that begin a line. A dot in a name reaches into a nested one."""
    found: dict[str, Any] = {}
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
                found[name] = value
    return found


def _bases(unit: str) -> set[str]:
    return {unit.removeprefix(prefix) for prefix in _PREFIXES} - {""}
