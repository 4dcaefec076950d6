"""One column of a table, by its header.

A table spans the lines from its header to its last row. Each of them is a row, or is shown not to
be one, or makes the column unreadable. `docs/problem-file.md` lists what counts as showing it.
"""

import re
from collections import Counter
from dataclasses import dataclass, field
from decimal import Decimal, InvalidOperation
from difflib import get_close_matches
from pathlib import Path

from .cells import Header, header_of, is_number, numbered_lines, plain
from .numbers import VECTOR, Unreadable

MOST_ROWS = 1_000_000
NO_VALUE = re.compile(r"|-+|\?|#?n/?a|nan|null|none", re.IGNORECASE)
_FAILURE = re.compile(r"fail|err|#[A-Z]|diverg|abort|undef|invalid", re.IGNORECASE)
_SUMMARY = re.compile(
    r"(?:grand |sub-?)?(?:totals?|sum)\b.*|(?:mean|average|avg|max(?:imum)?|min(?:imum)?)\W*", re.I
)
_UNITS_LABEL = re.compile(r"|-+|[(\[].*[)\]]|units?:?", re.IGNORECASE)
_RULE = re.compile(r"[\s|+:=_,;\u2500-\u257f-]*")
_COMPONENT = re.compile(r"(.+)(?:\.([xyz])|\[([1-9])\])")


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

    def __str__(self) -> str:
        return f"line {self.number}, {self.text.strip()[:80]!r}"


@dataclass
class Column:
    """The cells with their lines; the lines passed over, with the reason; and the doubts."""

    rows: list[tuple[str, Line]] = field(default_factory=list)
    passed_over: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


def column(path: Path, name: str) -> Column:
    """The cells under the header `name`. Tables that repeat the header are joined.

    `U.x` or `U[1]` is the first component of the vectors under `U`, if no column has that name.
    """
    name, found = plain(name), Column()
    tables, seen = _tables(path, name)
    component = None if tables else _COMPONENT.fullmatch(name)
    for header, lines in _tables(path, component[1])[0] if component else tables:
        _Table(header, lines, found).read()
    if len(found.rows) > MOST_ROWS:
        raise Unreadable(f"has over {MOST_ROWS} rows in {path.name}. Print fewer")
    if component:
        index = "xyz".index(component[2]) if component[2] else int(component[3]) - 1
        found.rows = [(_component(cell, index, line), line) for cell, line in found.rows]
    if found.rows:
        return found
    if tables:
        raise Unreadable(f"is missing: the column {name!r} of {path.name} has no rows")
    close = get_close_matches(name.lower(), (by_case := {word.lower(): word for word in seen}), n=1)
    hint = f" (the nearest word there is {by_case[close[0]]!r})" if close else ""
    raise Unreadable(f"is missing: {path.name} has no column {name!r}{hint}")


def _tables(path: Path, name: str) -> tuple[list[tuple[Header, list[Line]]], set[str]]:
    """Each header with the lines up to the next; and some words from before the first."""
    tables: list[tuple[Header, list[Line]]] = []
    seen: set[str] = set()
    gap = False
    for number, text in numbered_lines(path):
        if _RULE.fullmatch(text):
            gap = True
            continue
        if (
            name in plain(text)
            and (header := header_of(text, name))
            and not _remark(header, tables)
        ):
            tables.append((header, []))
        elif tables:
            tables[-1][1].append(Line(number, text, tables[-1][0].cells(text), gap))
        elif len(seen) < 2000:
            seen.update(re.findall(r"[^\s,;|\"]{1,40}", text)[:50])
        gap = False
    return tables, seen


def _remark(header: Header, tables: list[tuple[Header, list[Line]]]) -> bool:
    """Whether a line amid a table's rows only mentions the column, as in "Temp was rescaled"."""
    if not tables or header.separator:
        return False
    earlier, lines = tables[-1]
    amid = bool(lines) and not lines[-1].words and len(lines[-1].cells) == len(earlier.names) > 1
    return amid and set(header.names) & set(earlier.names) == {header.name}


def _component(cell: str, index: int, line: Line) -> str:
    if not VECTOR.fullmatch(cell) or index >= len(parts := cell.strip("()").split()):
        raise Unreadable(f"is no vector with a component {index + 1} in {line}")
    return parts[index]


class _Table:
    """Sorts the lines under one header, and adds them to a `Column`.

    The lines that are most like rows set the pattern: how many cells a row has, and whether its
    first cell is a label. All lines are then held against that.
    """

    def __init__(self, header: Header, lines: list[Line], found: Column) -> None:
        self._header, self._lines, self._found = header, lines, found
        self._rows: list[Line] = []
        self._since_total = 0
        self._width = len(header.names)
        first = [line for line in lines[:50] if line.has_numbers and not _is_comment(line)][:3]
        if not header.separator and all(self._cell(line) is None for line in first):
            # Names of several words defeat counting, so the rows' own width must do.
            widths = Counter(len(line.cells) for line in first if line.words <= 1)
            self._width = widths.most_common(1)[0][0] if widths else self._width
        likely = [
            line
            for line in lines[:50]
            if is_number(self._cell(line) or "")
            and not (_is_comment(line) or _SUMMARY.fullmatch(_label(line)))
        ]
        # Only the block at the top speaks for the table. What follows may be anything.
        top = [line for k, line in enumerate(likely) if line.number - likely[0].number <= k + 2]
        self._labelled = 2 * sum(is_number(_label(line)) for line in top) < max(len(top), 1)
        self._labelled &= self._width > 1 and bool(top or any(map(_is_comment, lines[:50])))
        self._most_words = max((line.words for line in top), default=1)
        self._bare = all(re.search(r"[\d.)]$", self._cell(line) or "") for line in top[1:])

    def read(self) -> None:
        unexplained: list[Line] = []
        passed: list[str] = []
        for place, line in enumerate(self._lines):
            if self._rows and self._begins_another(place):
                passed.append(f"{line}, and what follows: another table")
                break
            if reason := self._why_no_row(place):
                passed.append(f"{line}: {reason}")
            elif (cell := self._row_cell(line)) is None:
                if not line.words or (is_number(_label(line)) and not self._labelled):
                    raise self._refusal(line)
                unexplained.append(line)
            else:
                if unexplained:
                    raise self._refusal(unexplained[0])
                self._rows.append(line)
                self._found.rows.append((cell, line))
                self._found.passed_over += passed
                passed = []
                if self._labelled and _SUMMARY.fullmatch(_label(line)):
                    self._found.doubts.append(f"counts {line}, as a row: it sums up no others")
        # The table has ended. Lines that adjoin it may yet have been meant as rows.
        self._found.passed_over += passed[:3] + [
            f"{line}: after the table" for line in unexplained[:3]
        ]
        if unexplained and self._rows and unexplained[0].number == self._rows[-1].number + 1:
            self._found.doubts.append(f"leaves out {unexplained[0]}, which is unlike its rows")

    def _cell(self, line: Line) -> str | None:
        """The column's cell, by counting if the line has the header's width, or else by place."""
        header, count = self._header, len(line.cells)
        if count == len(header.names) == self._width:
            return line.cells[header.index]
        labels = next((k for k, cell in enumerate(line.cells) if is_number(cell)), 0)
        return header.under(line.text) if count - max(labels - 1, 0) == self._width else None

    def _row_cell(self, line: Line) -> str | None:
        """The cell of a line that has the pattern of a row."""
        cell, label = self._cell(line), _label(line)
        if cell is None or is_number(label) or not (label and line.has_numbers):
            return cell
        if not self._labelled:
            # Between separators a word can name a row. Between spaces it more often begins a
            # remark.
            return cell if self._header.separator and not _SUMMARY.fullmatch(label) else None
        return cell if is_number(cell) or line.words <= self._most_words + 1 else None

    def _why_no_row(self, place: int) -> str:
        """What shows that a line is no row; empty if nothing does."""
        line, separator = self._lines[place], self._header.separator
        cell, label = self._cell(line), _label(line)
        numbered = bool(re.match(r"#\d", label))
        if _is_comment(line) and not (numbered and self._labelled):
            if numbered and is_number(cell or ""):
                self._found.doubts.append(f"leaves out {line}, as a comment, but it may be a row")
            return "a comment"
        if self._is_total(line):
            self._since_total = len(self._rows)
            return "a total of the rows above"
        if cell is not None and _FAILURE.match(cell) and (self._labelled or line.words == 1):
            return ""
        if not self._rows and cell is not None and not is_number(label):
            suffixed = self._bare and not re.search(r"[\d.)]$", cell)
            if (suffixed or not is_number(cell)) and (
                not self._labelled or _UNITS_LABEL.fullmatch(label)
            ):
                return "units"
        if not line.has_numbers:
            # Beside a label, a blank or a word is a row's value that is missing.
            if separator:
                missing = cell is not None
            else:
                short = len(line.text.rstrip()) < self._header.line.find(self._header.name)
                missing = short or (cell is not None and self._header.under(line.text) == cell)
            heading = line.text.rstrip().endswith(":") or (line.after_gap and cell is None)
            return "it holds no number" * (heading or not (self._labelled and missing))
        if separator:
            lone = sum(map(bool, line.cells)) == 1 and self._width > 1
            return "a remark, with no separator" * bool(lone and " " in label)
        if self._row_cell(line) is None or (self._width == 1 and line.words):
            if line.words > self._most_words + 1:
                return "a remark: it has more words than a row"
            if not self._labelled and not is_number(label) and (cell is None or line.words > 1):
                return "a remark: rows begin with a number"
        adjoins = not place or (self._rows and self._rows[-1] is self._lines[place - 1])
        if cell is None and self._rows and not adjoins and not self._continues(line):
            return "it belongs to the remark above, and has another width"
        return ""

    def _begins_another(self, place: int) -> bool:
        """Whether this line is the header of another table whose rows would pass for ours."""
        line, names = self._lines[place], self._header.names
        if line.has_numbers or len(line.cells) != len(names) or len(names) == 1:
            return False
        cell = line.cells[self._header.index]
        # A line of units may lie between a header and its rows, but no gap and then other words.
        after = self._lines[place + 1 : place + 3]
        below = next((one for one in after if one.has_numbers or one.after_gap), None)
        if (
            NO_VALUE.fullmatch(cell)
            or _FAILURE.match(cell)
            or (_is_comment(line) and not line.after_gap)
        ):
            return False
        if below is None or not below.has_numbers or self._row_cell(below) is None:
            return False
        shared = len(set(line.cells) & set(names))
        if 2 * shared >= len(names):
            return True
        if self._continues(below):
            return False
        if shared or line.after_gap or self._rows[-1] is not self._lines[place - 1]:
            return True
        raise Unreadable(
            f"has {line}, which may be a remark, a failed row or another table's header. Print a "
            "blank line between tables, and # before a remark"
        )

    def _continues(self, line: Line) -> bool:
        """Whether a line's first number goes on from those of the rows, as a time does."""
        values = [_value(_label(one)) for one in (*self._rows[-2:], line)]
        if len(known := [value for value in values if value is not None]) < max(len(values), 2):
            return False
        return known == sorted(set(known)) or (len(known) > 2 and known[0] > known[1] > known[2])

    def _is_total(self, line: Line) -> bool:
        """Whether the label says so, and a cell sums up the rows above to the digits printed."""
        if not (self._rows and _SUMMARY.fullmatch(_label(line))):
            return False
        totals = [total for cell in line.cells if (total := _value(cell)) is not None]
        for rows in (self._rows, self._rows[self._since_total :] or self._rows):
            for back in range(1, min(len(row.cells) for row in rows)):
                values = [one for row in rows if (one := _value(row.cells[-back])) is not None]
                if values and any(_sums_up(_label(line).lower(), one, values) for one in totals):
                    return True
        return False

    def _refusal(self, line: Line) -> Unreadable:
        return Unreadable(
            f"cannot be read in {line}, which is neither a row like the others nor plainly a "
            f"remark: it has {len(line.cells)} cells under a header of {len(self._header.names)}. "
            "Print a separator and a header for each cell, and # before a remark"
        )


def _label(line: Line) -> str:
    """The first cell, but for the empty one that a frame of bars leaves."""
    framed = line.text.lstrip().startswith("|")
    return line.cells[framed] if len(line.cells) > framed else ""


def _is_comment(line: Line) -> bool:
    return line.text.lstrip().startswith("#")


def _value(cell: str) -> Decimal | None:
    try:
        value = Decimal(cell.replace(",", ".").replace("D", "E"))
    except InvalidOperation:
        return None
    return value if value.is_finite() and abs(value.adjusted()) < 400 else None


def _sums_up(label: str, total: Decimal, values: list[Decimal]) -> bool:
    def rounding(value: Decimal) -> Decimal:
        return Decimal("0.5").scaleb(int(value.as_tuple().exponent)) + abs(value) / 10**13

    if label.startswith(("max", "min")):
        return total == (max if label.startswith("max") else min)(values)
    count = len(values) if label.startswith(("mean", "av")) else 1
    return abs(total - sum(values) / Decimal(count)) <= rounding(total) + sum(
        map(rounding, values)
    ) / Decimal(count)
