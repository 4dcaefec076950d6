"""Read TOML and take checked values from its tables. Every error names the key."""

import re
import tomllib
from collections.abc import Sequence
from math import inf, isfinite, isnan
from pathlib import Path
from typing import Any

from ..external.text import decode
from ..problem.spelling import unknown
from .exits import BadInput

_MOST_BYTES = 5_000_000
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){32}""")
# What people often write for a key that is spelt quite differently here.
_SYNONYMS = {
    "lower": "min", "lb": "min", "upper": "max", "ub": "max", "initial": "start", "x0": "start",
    "value": "start", "objective": "goal", "parameters": "variables",
    "regex": "pattern", "copy": "files", "cmd": "command", "data": "target", "measured": "target",
    "error": "sigma", "std": "sigma", "uncertainty": "sigma",
    "keep_feasible": "strict", "section": "after", "below": "after", "col": "column",
    "int": "integer", "increment": "step", "granularity": "step", "options": "choices",
}  # fmt: skip


def read_toml(path: Path) -> dict[str, Any]:
    """The file's tables, however an editor encoded it."""
    if not path.is_file():
        raise BadInput("there is no such file. `dfo-sqp init` writes a problem to start from.")
    if path.stat().st_size > _MOST_BYTES:
        raise BadInput(f"the file is over {_MOST_BYTES // 10**6} MB. Is it the problem file?")
    text = decode(path.read_bytes()).rstrip("\x1a")
    if _DEEP_KEY.search(text):
        raise BadInput("a key has more than 32 parts between dots. Keys here have at most three.")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        lines, where = text.split("\n"), re.search(r"line (\d+)", str(error))
        line = (lines[int(where[1]) - 1] if where else text.rstrip().split("\n")[-1]).strip(" \t")[
            :200
        ]
        raise BadInput(f"not valid TOML: {error}. {_syntax_hint(line)}\n    {line}") from None


def _syntax_hint(line: str) -> str:
    for pattern, hint in (
        ("[\u2018\u2019\u201c\u201d]", 'Use straight quotes, ", not curly ones.'),
        ("[\u00a0\u202f]", "The line holds a no-break space. Type its spaces again."),
        ("[\u200b\ufeff]", "The line holds an invisible character. Type it again."),
        (r'"[^"]*\\', "Put text with backslashes in single quotes, or use / in paths."),
        (r"=\s*-?\d+,\d", "Write numbers with a decimal point."),
        (
            r"=\s*-?(\.\d|[\d.]+\s*[a-df-zA-DF-Z]|\d+\.(?!\d))",
            "Write numbers as 0.5, 2.0 or 4.7e3.",
        ),
        (r"^[^=\"']*[^\x00-\x7f][^=]*=", 'Put a name with accents in quotes, as in "d\u00e9bit".'),
    ):
        if re.search(pattern, line):
            return hint
    return "Check the quotes, commas and brackets here, and that no name comes twice:"


class Table:
    """One TOML table, at the dotted path `where`, with only the `keys` given (None for any)."""

    def __init__(self, value: Any, where: str, keys: Sequence[str] | None, example: str) -> None:
        self.where = where
        if not isinstance(value, dict):
            raise BadInput(f"{where} must be a table, as in {example}, not {value!r:.60}.")
        self.entries: dict[str, Any] = value
        for key in value:
            if keys is not None and key not in keys:
                meant = _SYNONYMS.get(key.lower())
                words = unknown("key", key, keys)
                if meant in keys:
                    words = f"unknown key {key!r}. Did you mean {meant!r}?"
                if key in ("title", "description"):
                    words = f"{key} belongs at the top of the file, above the first [section]."
                raise BadInput(f"{where}: {words}" if where else words)

    def number(self, key: str, default: float) -> float:
        """A finite number; or an infinite one, where the default is that."""
        if key not in self.entries:
            return default
        value = self.entries[key]
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise self.wrong(key, "a number without quotes or units, such as 4.7e3")
        number = float(value) if abs(value) < 1e308 else inf if value > 0 else -inf
        if isnan(value if isinstance(value, float) else 0) or not (
            isfinite(number) or number == default
        ):
            raise self.wrong(key, "a finite number")
        return number

    def positive(self, key: str) -> float | None:
        if key not in self.entries:
            return None
        if self.number(key, 1.0) <= 0:
            raise self.wrong(key, "above 0")
        return self.number(key, 1.0)

    def whole(self, key: str, least: int) -> int | None:
        value = self.entries.get(key)
        if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
            value = int(value)
        if value is not None and (type(value) is not int or value < least):
            raise self.wrong(key, f"a whole number of {least} or more")
        return value

    def flag(self, key: str) -> bool:
        value = self.entries.get(key, False)
        if not isinstance(value, bool):
            raise self.wrong(key, "true or false, without quotes")
        return value

    def limits(self) -> tuple[float, float]:
        """From `min` and `max`, or from `equals`."""
        if "equals" in self.entries:
            if "min" in self.entries or "max" in self.entries:
                raise BadInput(
                    f"{self.where} has equals, and min or max too. Keep one or the other."
                )
            return (self.number("equals", 0.0),) * 2
        low, high = self.number("min", -inf), self.number("max", inf)
        if low > high:
            raise BadInput(f"{self.where}: min {low:g} is above max {high:g}. Are they swapped?")
        return low, high

    def text(self, key: str) -> str | None:
        value = self.entries.get(key)
        if value is not None and not (isinstance(value, str) and value):
            raise self.wrong(key, "text in quotes")
        return value

    def texts(self, key: str, example: str) -> list[str]:
        value = self.entries.get(key, [])
        if not isinstance(value, list) or not all(isinstance(entry, str) for entry in value):
            raise self.wrong(key, f"a list of texts in quotes, such as {example}")
        return value

    def wrong(self, key: str, wanted: str) -> BadInput:
        return BadInput(f"{self.where}.{key} must be {wanted}, not {self.entries[key]!r:.60}.")
