"""Which of the lines under a header are rows.

A table spans the lines from its header to its last row. Each of them is a row, or is shown not to
be one, or makes the column unreadable. `docs/problem-file.md` lists what counts as showing it.
"""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import takewhile

from .cells import (
    NO_RESULT,
    NO_VALUE,
    PLAIN_NUMBER,
    TOUCHING,
    Header,
    Line,
    is_number,
    spans,
    value_of,
)
from .numbers import Unreadable
from .summaries import is_summary_label, sums_up

_FAILURE = re.compile(r"fail|err|#[A-Z]|diverg|abort|undef|invalid", re.IGNORECASE)
_UNITS_LABEL = re.compile(r"|-+|[(\[].*[)\]]|units?:?", re.IGNORECASE)
_UNITS_HEAD = re.compile(r"\bunits?\b", re.IGNORECASE)
_TWO_WORDS = re.compile(r"\s*([^\W\d]\S*) [^\W\d]\S*(?=\s\s)")
_UNITS = "units"


@dataclass
class Column:
    """The cells with their lines; the lines passed over, with the reason; and the doubts.

    `header` is that of its first table, and `unit` what a line of units has for it. `heading` is
    the line above the rows, and `first_name` the name of their first column.
    """

    rows: list[tuple[str, Line]] = field(default_factory=list)
    passed_over: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    header: Header | None = None
    unit: str = ""
    heading: str = ""
    first_name: str = ""
    units: list[str] = field(default_factory=list)  # the whole line of units

    @property
    def stated_unit(self) -> str:
        return self.unit or (self.header.unit if self.header else "")

    def unit_beside(self, cell: str, line: Line) -> str:
        """The word one space after a row's cell, or next to it if a column has units."""
        if self.header is None or not (after := line.cells[self.header.index + 1 :]):
            return ""
        beside = f"{cell} {after[0]}" in line.text or _UNITS_HEAD.search(self.heading)
        is_word = after[0].lstrip("\u00b0").isalpha() and line.cells[self.header.index] == cell
        return after[0] if beside and is_word else ""


class Table:
    """Sorts the lines under one header, and adds them to a `Column`.

    The lines that are most like rows set the pattern: how many cells a row has, and whether its
    first cell is a label. All lines are then held against that.
    """

    def __init__(self, header: Header, lines: list[Line], found: Column) -> None:
        self._header, self._lines, self._found = header, lines, found
        found.header = found.header or header
        self._rows: list[Line] = []
        self._since_total = 0
        self._width = len(header.names)
        first = [line for line in lines[:50] if line.has_numbers and not line.is_comment][:3]
        if not header.separator and all(self._cell(line) is None for line in first):
            # Names of several words defeat counting, so the rows' own width must do.
            widths = Counter(len(line.cells) for line in first if line.words <= 1)
            self._width = widths.most_common(1)[0][0] if widths else self._width
        elif not header.separator and first and _label_has_no_name(first[0], header):
            self._width += 1
        valued = [one for one in lines[:50] if is_number(self._cell(one) or "")]
        valued = [line for line in valued if not line.is_comment]
        likely = [line for line in valued if not is_summary_label(line)] or valued
        # Only the block at the top speaks for the table. What follows may be anything.
        top = [line for k, line in enumerate(likely) if line.number - likely[0].number <= k + 2]
        self._labelled = 2 * sum(is_number(line.label) for line in top) < max(len(top), 1)
        self._labelled &= self._width > 1 and bool(
            top or any(line.is_comment for line in lines[:50])
        )
        self._most_words = max((line.words for line in top), default=1)
        whole = [line for line in top if len(line.cells) == self._width]
        self._pattern = min(
            whole, key=lambda line: (bool(TOUCHING.search(line.text)), line.words), default=None
        )
        self._bare = all(re.search(r"[\d.)]$", self._cell(line) or "") for line in top[1:])

    def read(self) -> None:
        unexplained: list[Line] = []
        passed: list[str] = []
        suspects: list[Line] = []  # remarks with a number where the rows have theirs
        for place, line in enumerate(self._lines):
            if not (unexplained or suspects or passed) and self._is_plain_row(line):
                self._rows.append(line)
                self._found.rows.append((line.cells[self._header.index], line))
                continue
            if self._rows and self._begins_another(place):
                passed.append(f"{line}, and what follows: another table")
                break
            cell = self._annotated_cell(line)
            if reason := self._why_no_row(place, cell is not None):
                passed.append(f"{line}: {reason}")
                if reason == _UNITS:
                    self._found.unit = (self._cell(line) or "").strip("()[]")
                    self._found.units = line.cells
                elif reason.startswith("a remark") and self._holds_value(line):
                    suspects.append(line)
                elif reason.startswith(("a remark", "it holds")) and self._has_rows_label(place):
                    self._doubt(line)
            elif cell is None and (cell := self._row_cell(line)) is None:
                if not line.words or (is_number(line.label) and not self._labelled):
                    raise self._refusal(line)
                unexplained.append(line)
            else:
                if unexplained or suspects:
                    raise self._refusal((unexplained or suspects)[0])
                self._rows.append(line)
                self._found.rows.append((cell, line))
                self._found.passed_over += passed
                passed = []
                if self._labelled and is_summary_label(line):
                    self._found.doubts.append(f"counts {line}, as a row: it sums up no others")
        self._end(passed, unexplained, suspects)

    def _is_plain_row(self, line: Line) -> bool:
        """A number under each name. Long tables have little else, so this must be quick."""
        whole = len(line.cells) == len(self._header.names) == self._width
        return whole and all(map(PLAIN_NUMBER.fullmatch, line.cells))

    def _end(self, passed: list[str], unexplained: list[Line], suspects: list[Line]) -> None:
        """The table has ended. Lines that adjoin it may yet have been meant as rows."""
        found = self._found
        found.passed_over += passed[:3] + [f"{line}: after the table" for line in unexplained[:3]]
        if not self._rows:
            return
        last = self._rows[-1]
        for line in (*unexplained[:3], *suspects[:1]):
            adjoins = line.number == last.number + 1
            holds = self._holds_value(line)
            if adjoins and holds and self._header.separator and not is_summary_label(line):
                raise self._refusal(line)
            if adjoins or (holds and line.number <= last.number + 3):
                found.doubts.append(f"leaves out {line}, which is unlike its rows")
        below = (line for line in self._lines if line.number > last.number)
        for line in takewhile(lambda line: self._labelled and not line.after_gap, below):
            separator = self._header.separator
            bare = (
                separator in line.text
                if separator
                else len(line.text.split()) == 1 or "  " in line.text.strip()
            )
            doubted = line in unexplained and line.number == last.number + 1
            if bare and not (line.has_numbers or line.is_comment or doubted):
                self._doubt(line)
        named = not (is_number(last.label) or NO_VALUE.fullmatch(last.label))
        if named and not self._labelled and self._width > 1:
            found.doubts.append(f"counts {last}, as a row, though the others begin with a number")

    def _doubt(self, line: Line) -> None:
        words = f"leaves out {line}, which may be a row with no value"
        self._found.doubts += [words] * (words not in self._found.doubts)

    def _has_rows_label(self, place: int) -> bool:
        """Whether a line at the table begins with a label that stands just where the rows' do."""
        line, pattern, span = self._lines[place], self._pattern, self._header.span
        label = re.match(r"(\s*)(\S+(?: \S+)*)(\s\s|$)", line.text)
        if self._header.separator or not (pattern and span and label) or label.end(2) >= span[0]:
            return False
        near = not self._rows or self._rows[-1] is self._lines[place - 1]
        aligned = len(label[1]) == spans(pattern.text)[0][0] and bool(label[1] or label[3])
        return near and aligned and is_number(label[2]) == is_number(pattern.label)

    def _holds_value(self, line: Line) -> bool:
        """Whether a line has a number where the rows have theirs, by its place or by counting."""
        index, pattern = self._header.index, self._pattern
        if self._aligned_numbers(line):
            return True
        if pattern is None or len(line.cells) <= index or value_of(line.cells[index]) is None:
            return False
        if line.label.endswith(":") and not pattern.label.endswith(":"):
            return False
        return index > 0 and _kinds(line.cells[1:index]) == _kinds(pattern.cells[1:index])

    def _annotated_cell(self, line: Line) -> str | None:
        """The cell of a line that is a row up to the column, whatever words it has after that."""
        index, pattern = self._header.index, self._pattern
        if pattern is None or self._width != len(self._header.names):
            return None
        if self._header.separator:
            # A program may leave out the empty cells at the end, such as those of notes.
            short = index < len(line.cells) < self._width and line.has_numbers
            notes = not any(_kinds(pattern.cells[len(line.cells) :]))
            return line.cells[index] if short and notes and not line.is_comment else None
        if len(line.cells) == self._width and _kinds(line.cells) == _kinds(pattern.cells):
            return None  # a plain row
        if line.is_comment or (is_summary_label(line) and not self._labelled):
            return None
        if not line.has_numbers:
            cell = self._header.under(line.text)
            return cell if cell and cell != line.label and NO_RESULT.fullmatch(cell) else None
        if index and is_number(line.label) and NO_RESULT.fullmatch("".join(line.cells[index:][:1])):
            return line.cells[index]
        if (cell := self._cell_by_place(line, pattern)) is not None:
            return cell
        if len(line.cells) < self._width or not (index and is_number(line.cells[index])):
            return None
        last_number = max(k for k, cell in enumerate(pattern.cells) if is_number(cell))
        alike = _kinds(line.cells[1 : last_number + 1]) == _kinds(
            pattern.cells[1 : last_number + 1]
        )
        following = line.cells[last_number + 1 : last_number + 2]
        if not alike or any(_kinds(following)):
            return None
        numbered = is_number(line.label) or re.fullmatch(r"(?i)#?n/?a|#\S+", line.label)
        return line.cells[index] if numbered and not self._labelled else None

    def _cell_by_place(self, line: Line, pattern: Line) -> str | None:
        """In an aligned table, a line is a row if its cells stand right under the others'."""
        if TOUCHING.search(pattern.text):
            return None
        usual = spans(self._header.without_note(pattern.text))[-self._width :]
        if len(usual) != self._width or not self._header.index or not self._aligned_numbers(line):
            return None
        if not (self._labelled or is_number(line.label)):
            return None
        last = max(k for k, cell in enumerate(pattern.cells) if is_number(cell))
        cells: dict[int, str] = {}
        for start, end in spans(line.text):
            places = [k for k, edges in enumerate(usual) if start == edges[0] or end == edges[1]]
            if len(places) != 1 and end > usual[1][0] and start < usual[last][1]:
                return None
            cells |= dict.fromkeys(places, line.text[start:end])
        return cells.get(self._header.index, "")

    def _aligned_numbers(self, line: Line) -> bool:
        """Whether a number shares an edge with one of the rows', in a table with wide gaps."""
        pattern = self._pattern
        if self._header.separator or pattern is None:
            return False
        if "  " not in pattern.text.strip() or "  " not in line.text.strip():
            return False
        own, usual = (
            [(start, end) for start, end in spans(text)[1:] if is_number(text[start:end])]
            for text in (line.text, pattern.text)
        )
        return any(one[0] == other[0] or one[1] == other[1] for one in own for other in usual)

    def _cell(self, line: Line) -> str | None:
        """The column's cell, by counting if the line has the header's width, or else by place."""
        header, count = self._header, len(line.cells)
        if count == len(header.names) == self._width:
            # A label of two words and a blank cell would cancel out in the count.
            label = None if header.separator else _TWO_WORDS.match(line.text)
            above = header.line[: label.end()].strip() if label else ""
            if (
                label
                and line.cells[0] == label[1]
                and above == header.names[0]
                and "  " in header.line.strip()
            ):
                return header.under(line.text)
            return line.cells[header.index]
        labels = next((k for k, cell in enumerate(line.cells) if is_number(cell)), 0)
        return header.under(line.text) if count - max(labels - 1, 0) == self._width else None

    def _row_cell(self, line: Line) -> str | None:
        """The cell of a line that has the pattern of a row."""
        cell, label = self._cell(line), line.label
        if cell is None or is_number(label) or not (label and line.has_numbers):
            return cell
        if not self._labelled:
            # Between separators a word can name a row. Between spaces it more often begins a
            # remark.
            return cell if self._header.separator and not is_summary_label(line) else None
        return cell if is_number(cell) or line.words <= self._most_words + 1 else None

    def _why_no_row(self, place: int, annotated: bool) -> str:
        """What shows that a line is no row; empty if nothing does."""
        line, separator = self._lines[place], self._header.separator
        cell, label = self._cell(line), line.label
        numbered = bool(re.match(r"#\d", label))
        if line.is_comment and not (numbered and self._labelled):
            if re.match(r"#[^\s#]", label) and is_number(cell or ""):
                self._found.doubts.append(f"leaves out {line}, as a comment, but it may be a row")
            return "a comment"
        if self._is_total(line):
            self._since_total = len(self._rows)
            return "a total of the rows above"
        if annotated:
            return ""
        if cell is not None and _FAILURE.match(cell) and (self._labelled or line.words == 1):
            return ""
        if not self._rows and cell is not None and not is_number(label):
            suffixed = self._bare and not re.search(r"[\d.)]$", cell)
            if self._lacks_value(line, cell):
                return ""
            if (suffixed or not is_number(cell)) and (
                not self._labelled or _UNITS_LABEL.fullmatch(label)
            ):
                return _UNITS
        if not line.has_numbers:
            if cell and NO_VALUE.fullmatch(cell) and all(map(NO_VALUE.fullmatch, line.cells)):
                return ""
            # Beside a label, a blank or a word is a row's value that is missing.
            if separator:
                missing = cell is not None or len(line.cells) > self._width > 1
            else:
                short = len(line.text.rstrip()) < self._header.line.find(self._header.name)
                missing = short or (cell is not None and self._header.under(line.text) == cell)
            heading = line.text.rstrip().endswith(":") or (
                line.after_gap and cell is None and not (separator and missing)
            )
            if heading and self._labelled and missing and not line.text.rstrip().endswith(":"):
                self._doubt(line)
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

    def _lacks_value(self, line: Line, cell: str) -> bool:
        """Whether a first line with no number in the column is a row, and not a line of units."""
        numbers = {one for one in line.cells if value_of(one) is not None}
        if NO_VALUE.fullmatch(cell):
            blanks = all(map(NO_VALUE.fullmatch, line.cells))
            return bool(numbers) or (blanks and any(one.strip("-") for one in line.cells))
        return bool(numbers - {"1"})  # 1 is the unit of a pure number

    def _begins_another(self, place: int) -> bool:
        """Whether this line is the header of another table whose rows would pass for ours."""
        line, names = self._lines[place], self._header.names
        if line.has_numbers or len(line.cells) != len(names) or len(names) == 1:
            return False
        span, wide = self._header.span, "  " in self._header.line.strip() and not line.after_gap
        if span and wide and not self._header.separator and len(line.text.rstrip()) < span[0]:
            return False  # a label of several words, with a blank beside it
        cell = line.cells[self._header.index]
        # A line of units may lie between a header and its rows, but no gap and then other words.
        after = self._lines[place + 1 : place + 3]
        below = next((one for one in after if one.has_numbers or one.after_gap), None)
        if (
            NO_VALUE.fullmatch(cell)
            or _FAILURE.match(cell)
            or (line.is_comment and not line.after_gap)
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
        values = [value_of(one.label) for one in (*self._rows[-2:], line)]
        if len(known := [value for value in values if value is not None]) < max(len(values), 2):
            return False
        return known == sorted(set(known)) or (len(known) > 2 and known[0] > known[1] > known[2])

    def _is_total(self, line: Line) -> bool:
        """Whether the label says so, and a cell sums up the rows above to the digits printed."""
        if not (self._rows and is_summary_label(line)):
            return False
        return sums_up(line, self._rows) or sums_up(
            line, self._rows[self._since_total :] or self._rows
        )

    def _refusal(self, line: Line) -> Unreadable:
        count, width = len(line.cells), len(self._header.names)
        remedy = "Print a separator and a header for each cell, and # before a remark"
        if count > width and self._header.separator == ",":
            remedy = "If more cells come from decimal commas, put ; between the cells"
        return Unreadable(
            f"cannot be read in {line}, which is neither a row like the others nor plainly a "
            f"remark: it has {count} cells under a header of {width}. {remedy}"
        )


def _label_has_no_name(row: Line, header: Header) -> bool:
    """Whether a row has a number for each name, and a label to the left of them all."""
    indent = len(header.line) - len(header.line.lstrip())
    numbers = len(row.cells) == len(header.names) + 1 and all(_kinds(row.cells[1:]))
    return numbers and not is_number(row.label) and spans(row.text)[0][1] < indent


def _kinds(cells: list[str]) -> list[bool]:
    return list(map(is_number, cells))
