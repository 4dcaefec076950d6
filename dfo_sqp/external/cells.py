"""The lines of a table as cells: CSV with any usual separator, or words aligned by spaces."""

import csv
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from .numbers import VECTOR, Unreadable, starts_with_number
from .text import pieces

_SEPARATORS = ("\t", ";", "|", ",")
_UNSEEN = re.compile(r"\x1b\[[0-9;]*m|[\x1a\0\f]")
_WORDS, _PHRASES = re.compile(r"\S+"), re.compile(r"\S+(?: \S+)*")
_CELLS = re.compile(rf'"[^"]*"|{VECTOR.pattern}(?!\S)|\S+')
_UNIT_WITH_DIGITS = re.compile(r"[(\[]?(?:1 ?/ ?[^\W\d]|10\^)")
_NO_BRACKETS = str.maketrans("()", "  ")


@dataclass(frozen=True)
class Header:
    """A column's `name` and its place among the `names`. No `separator` means aligned by spaces.

    If `flat`, the names stand in parentheses, one for each component of the rows' vectors.
    """

    name: str
    names: list[str]
    separator: str
    line: str
    flat: bool

    @property
    def index(self) -> int:
        return self.names.index(self.name)

    def cells(self, line: str) -> list[str]:
        """A line's cells. Empty ones at the end count for nothing, as spreadsheets add them."""
        cells = _split(line.translate(_NO_BRACKETS) if self.flat else line, self.separator)
        while len(cells) > len(self.names) and not cells[-1]:
            cells.pop()
        if not self.separator and len(cells) > len(self.names) > 1:
            # Wider gaps may part a label of several words, such as "gust 7", from the values.
            label, *others = re.split(r"\s\s+|\t", line.strip())
            values = " ".join(others).split()
            if len(values) == len(self.names) - 1 and not is_number(label):
                return [label, *values] if self.under(line) in values else cells
        return cells

    def under(self, line: str) -> str | None:
        """The one word that stands under the name, for lines whose cells cannot be counted."""
        place = re.search(rf"(?<!\S){re.escape(self.name)}(?!\S)", self.line)
        if place is None or self.separator:
            return None
        # Names that a single space parts may be one name or two, so the whole phrase counts.
        phrases = list(_PHRASES.finditer(self.line))
        own = next(one for one in phrases if one.start() <= place.start() < one.end())
        words = [word for word in _WORDS.finditer(line) if _overlap(word, own)]
        if len(words) != 1 or not _overlap(words[0], place):
            return None
        return None if sum(_overlap(words[0], one) for one in phrases) > 1 else words[0][0]


def header_of(line: str, name: str) -> Header | None:
    """The header that this line is, if it has a column of that name."""
    line = re.sub(r"^(\s*)([#%!]+)", lambda mark: " " * len(mark[0]), line)
    readings = [(line, one) for one in _SEPARATORS if one in line] + [(line, "")]
    for text, separator in (*readings, (line.translate(_NO_BRACKETS), "")):
        names = _split(text, separator)
        if not separator and text is line:
            phrases = [plain(phrase) for phrase in _PHRASES.findall(text)]
            # Names that wider gaps part are the cells, unless a single space parts some too.
            names = phrases if name in phrases else names
        if name not in names:
            continue
        # A line such as "CL = 0.5", or a row of values, names no column.
        others = [cell for cell in names if cell != name]
        if not separator and ({"=", ":"} & set(others) or (others and all(map(is_number, others)))):
            return None
        if names.count(name) > 1:
            raise Unreadable(f"is in two columns named {name!r}. Rename one, or give a pattern")
        while not names[-1]:
            names.pop()
        return Header(name, names, separator, text, text is not line)
    return None


def numbered_lines(path: Path) -> Iterator[tuple[int, str]]:
    """The lines and their numbers. A quoted cell may hold a few line ends."""
    held: list[tuple[int, str]] = []
    number = 0
    for piece in pieces(path):
        for line in _UNSEEN.sub("", piece).removesuffix("\n").split("\n"):
            number += 1
            odd = line.count('"') % 2
            if held or (odd and re.search(r'(?:^|[,;\t|] *)"[^"]*$', line.replace('""', ""))):
                held.append((number, line))
                if len(held) > 1 and odd:
                    yield held[0][0], " ".join(text for _, text in held)
                    held = []
                elif len(held) > 20:
                    yield from held
                    held = []
            else:
                yield number, line
    yield from held


def plain(text: str) -> str:
    """Text without the differences that a reader cannot see."""
    return " ".join(unicodedata.normalize("NFC", text).replace("\ufeff", "").split())


def is_number(cell: str) -> bool:
    """Whether a cell holds a value, readable or not. A unit such as 1/s holds none."""
    return starts_with_number(cell.lstrip("$\u20ac\u00a3(<> ")) and not (
        _UNIT_WITH_DIGITS.match(cell) or re.match(r"(?i)nan[a-z]{2}", cell)
    )


def _split(line: str, separator: str) -> list[str]:
    if not separator:
        return [word.strip('"') for word in _CELLS.findall(line)]
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []
    return [plain(cell).strip("'") for cell in cells]


def _overlap(one: re.Match[str], other: re.Match[str]) -> bool:
    return one.start() < other.end() and one.end() > other.start()
