"""The lines of a table as cells: CSV with any usual separator, or words aligned by spaces."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from itertools import pairwise
from pathlib import Path

from .numbers import VECTOR, Unreadable, starts_with_number
from .text import pieces

Lines = Iterable[tuple[int, str]]  # each with its number
SEPARATORS = ("\t", ";", "|", ",")
RULE = re.compile(r"[\s|+:=_,;\u2500-\u257f-]*")
NO_VALUE = re.compile(r"|-+|\?|#?n/?a|nan|null|none", re.IGNORECASE)
NO_RESULT = re.compile(r"failed|diverged|#?n/?a|null|none|\?", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"\s*(?:#(?:N/A|NV\b|[A-Z/0]+[!?])|#{3,}[,;\t])")
TOUCHING = re.compile(r"\.\d*(?:[eEdD][-+]\d+)?(?:[-+]?\d*\.\d|\*{3})|[A-Z]{2}-\d+\.\d")
PLAIN_NUMBER = re.compile(r"[+-]?(?:\d+[.,]?\d*|\.\d+)(?:[eEdD][+-]?\d+)?|\*+")
_NARROWEST_FIELD = 8
_UNSEEN = re.compile(r"\x1b\[[0-9;]*m|[\x1a\0\f]")
_WORDS, _PHRASES = re.compile(r"\S+"), re.compile(r"\S+(?: \S+)*")
# After an exponent, a sign can only begin the next number.
_BEFORE_SIGN = r"[-+]?\d*\.\d+[eEdD][-+]\d+(?=[-+]\d*\.\d)"
_CELLS = re.compile(rf'"[^"]*"|{VECTOR.pattern}(?!\S)|{_BEFORE_SIGN}|\S+')
WITH_UNIT = re.compile(r"(.*?)\s*[(\[]([^()\[\]]*)[)\]]")
_UNIT_WITH_DIGITS = re.compile(r"[(\[]?(?:1 ?/ ?[^\W\d]|10\^)")
_NO_BRACKETS = str.maketrans("()", "  ")


@dataclass(frozen=True)
class Line:
    """`after_gap` says that a blank line or a rule comes right before it."""

    number: int
    text: str
    cells: list[str]
    after_gap: bool

    @property
    def words(self) -> int:
        return sum(bool(cell) and not is_number(cell) for cell in self.cells)

    @property
    def has_numbers(self) -> bool:
        return any(map(is_number, self.cells))

    @property
    def label(self) -> str:
        """The first cell, but for the empty one that a frame of bars leaves."""
        framed = self.text.lstrip().startswith("|")
        return self.cells[framed] if len(self.cells) > framed else ""

    @property
    def is_comment(self) -> bool:
        return self.text.lstrip().startswith("#") and not _SPREADSHEET_ERROR.match(self.text)

    def __str__(self) -> str:
        return f"line {self.number}, {self.text.strip()[:80]!r}"


@dataclass(frozen=True)
class Header:
    """A column's `index` among the `names`. No `separator` means aligned by spaces.

    If `flat`, the names stand in parentheses, one for each component of the rows' vectors.
    `span` is where the column's name stands in the `line`. For a column that is known by its
    number, a row serves as the line.
    """

    index: int
    names: list[str]
    separator: str
    line: str
    flat: bool = False
    span: tuple[int, int] | None = None

    @property
    def name(self) -> str:
        return self.names[self.index]

    def cells(self, line: str) -> list[str]:
        """A line's cells. Empty ones at the end count for nothing, as spreadsheets add them."""
        line = self.without_note(line)
        cells = split(line.translate(_NO_BRACKETS) if self.flat else line, self.separator)
        if not self.separator and (len(cells) < len(self.names) or TOUCHING.search(line)):
            parted = fixed_width_cells(line, self.line)
            if len(parted) == len(self.names):
                return parted
        while len(cells) > len(self.names) and not cells[-1]:
            cells.pop()
        if not self.separator and len(cells) > len(self.names) > 1:
            # Wider gaps may part a label of several words, such as "gust 7", from the values.
            label, *others = re.split(r"\s\s+|\t", line.strip())
            values = " ".join(others).split()
            if len(values) == len(self.names) - 1 and not is_number(label):
                return [label, *values] if self.under(line) in values else cells
        return cells

    @property
    def unit(self) -> str:
        """What stands in brackets after the name."""
        text = self.line[self.span[0] :] if self.span and not self.separator else self.name
        found = WITH_UNIT.match(text[:200])
        return found[2].strip() if found and self.name in (found[0], found[1]) else ""

    def without_note(self, line: str) -> str:
        """Words after the number that stands under the last name belong to no column."""
        if self.separator or line.rstrip()[-1:].isdigit():
            return line
        numbers = [word for word in _WORDS.finditer(line) if value_of(word[0]) is not None]
        if not numbers or not (note := line[numbers[-1].end() :]).startswith("  "):
            return line
        *_, last = _WORDS.finditer(self.line)
        alone = _overlap(numbers[-1], last.span()) and not any(map(is_number, note.split()))
        return line.removesuffix(note) if alone else line

    def under(self, line: str) -> str | None:
        """The one word that stands under the name, for lines whose cells cannot be counted."""
        if (place := self.span) is None or self.separator:
            return None
        # Names that a single space parts may be one name or two, so the whole phrase counts.
        phrases = list(_PHRASES.finditer(self.line))
        own = next(one for one in phrases if one.start() <= place[0] < one.end())
        words = [word for word in _WORDS.finditer(line) if _overlap(word, own.span())]
        if len(words) != 1 or not _overlap(words[0], place):
            return None
        return None if sum(_overlap(words[0], one.span()) for one in phrases) > 1 else words[0][0]


def header_of(line: str, name: str) -> Header | None:
    """The header that this line is, if it has a column of that name."""
    line = re.sub(r"^(\s*)([#%!]+)", lambda mark: " " * len(mark[0]), line)
    readings = [(line, one) for one in SEPARATORS if one in line] + [(line, "")]
    for text, separator in (*readings, (line.translate(_NO_BRACKETS), "")):
        names = split(text, separator)
        if not separator and text is line:
            phrases = [plain(phrase) for phrase in _PHRASES.findall(text)]
            # Names that wider gaps part are the cells, unless a single space parts some too.
            names = phrases if name in phrases else names
        if separator and name not in names:  # "time" is the column "time (s)", if that is all
            alike = (one for one in names if one.startswith(name) and len(one) < 200)
            units = [one for one in map(WITH_UNIT.fullmatch, alike) if one and one[1] == name]
            if len(units) == 1:
                return header_of(line, units[0][0])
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
        place = re.search(rf"(?<!\S){re.escape(name)}(?!\S)", text)
        span = place.span() if place else None
        return Header(names.index(name), names, separator, text, text is not line, span)
    return None


def fixed_width_cells(line: str, header: str) -> list[str]:
    """Cells that touch, cut where the header's names all end, or where they all begin.

    There are none unless each cell then fills its column up to that edge.
    """
    line, words = line.rstrip(), _WORDS.findall(line)
    note = line[len(header.rstrip()) :]
    if note.startswith(" ") and not any(map(is_number, note.split())):
        line = line.removesuffix(note)
    for names in (list(_WORDS.finditer(header)), list(_PHRASES.finditer(header))):
        ends, starts = [one.end() for one in names], [one.start() for one in names]
        label = re.match(r"\s*[^\W\d]\S*(?: [^\W\d]\S*)*(?= )", line)
        ends[:1] = [max(end, label.end() if label else 0) for end in ends[:1]]
        for cuts, edge in ((ends[:-1], -1), (starts[1:], 0)):
            parts = [line[start:end] for start, end in pairwise([0, *cuts, len(line)])]
            cells = [part.strip() for part in parts]
            if not (names and all(cells)) or any(" " in cell for cell in cells[1:]):
                continue
            if " " in cells[0] and any(map(is_number, cells[0].split())):
                continue
            flush = all(part[edge] != " " for part in parts[1:])
            flush &= not edge or parts[0][-1] != " " or not is_number(cells[0])
            # A value that is too wide for its field moves the cells, unless a sign shows the cut.
            fits = not edge or len(line) == ends[-1] or parts[-1][0] in "+-"
            cut = [cell for cell in cells[1:] if cell not in words]
            clean = all(PLAIN_NUMBER.fullmatch(one) or NO_RESULT.fullmatch(one) for one in cut)
            # A name of two words has an edge inside its own number, which leaves a short piece.
            clean &= not any(
                PLAIN_NUMBER.fullmatch(word := first + second) and word in words
                for first, second in pairwise(cells)
                if len(second) < _NARROWEST_FIELD or second[0] == "."
            )
            if flush and fits and clean:
                return cells
    return []


def has_label(text: str, label: str) -> str | None:
    """The rest of a line whose first cell is this label; None for any other line."""
    words = r"\s+".join(map(re.escape, label.split()))
    start, end = r"[\s|]*[\"']?", r"[\"']?(?:\s*(?:\.{2,}|[:=])|(?=\s*(?:[,;|\t]|$))|(?=\s))"
    if match := re.match(start + words + end, unicodedata.normalize("NFC", text)):
        return match.string[match.end() :]
    match = re.match(r"[\s|]*([^\s,;|]+)", text)
    same = match and value_of(label) is not None and value_of(match[1]) == value_of(label)
    return text[match.end() :] if match and same else None


def value_of(cell: str) -> Decimal | None:
    """A cell that is just a number, with the digits that it is printed to."""
    try:
        value = Decimal(cell.replace(",", ".").replace("D", "E"))
    except InvalidOperation:
        return None
    return value if value.is_finite() and abs(value.adjusted()) < 400 else None


def spans(line: str) -> list[tuple[int, int]]:
    """Where each cell stands in a line that is aligned by spaces."""
    return [cell.span() for cell in _CELLS.finditer(line)]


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
    if cell[:1].isdigit() and PLAIN_NUMBER.fullmatch(cell):
        return True
    if cell in ("*", "**"):  # the mark of a footnote
        return False
    return starts_with_number(cell.lstrip("$\u20ac\u00a3(<> ")) and not (
        _UNIT_WITH_DIGITS.match(cell) or re.match(r"(?i)nan[a-z]{2}", cell)
    )


def split(line: str, separator: str) -> list[str]:
    if not separator:
        return [word.strip('"') for word in _CELLS.findall(line)]
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []
    return [plain(cell).strip("'") for cell in cells]


def _overlap(one: re.Match[str], other: tuple[int, int]) -> bool:
    return one.start() < other[1] and one.end() > other[0]
