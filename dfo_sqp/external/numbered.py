"""A column by its number. No header is needed, so a table is known by its rows alone."""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import takewhile

from .cells import (
    NO_RESULT,
    RULE,
    SEPARATORS,
    TOUCHING,
    Header,
    Line,
    Lines,
    fixed_width_cells,
    has_label,
    is_number,
    plain,
    spans,
    split,
    value_of,
)
from .numbers import Unreadable
from .rows import Column, Table
from .sections import DECORATION

_LEADER = re.compile(r"\.{2,}|[:=]")


@dataclass
class Block:
    """The lines from a table's first row to its end, and the `heading` lines above them."""

    heading: list[str]
    separator: str
    lines: list[tuple[int, str]] = field(default_factory=list)

    def cells(self, text: str) -> list[str]:
        return _cells(text, self.separator)

    @property
    def rows(self) -> list[str]:
        rows = [text for _, text in self.lines[:200] if _is_row(text, self.separator)]
        return rows or [self.lines[0][1]]

    @property
    def pattern(self) -> str:
        """A row that has the usual count of numbers, and if possible the header's of cells."""
        counts = Counter(_numbers(self.cells(text)) for text in self.rows)
        usual = max(counts, key=lambda count: (counts[count] > 1, count))
        like = [text for text in self.rows if _numbers(self.cells(text)) == usual]
        width = len(self.cells("".join(self.heading[-1:])))
        like = [text for text in like if len(self.cells(text)) == width] or like
        like = [text for text in like if not TOUCHING.search(text)] or like
        return min(like, key=lambda text: len(split(text, self.separator)))

    @property
    def is_plainly_a_table(self) -> bool:
        widths = [len(self.cells(text)) for text in (*self.heading[-1:], *self.rows)]
        cells = self.cells(self.pattern)
        values = sum(value_of(cell) is not None for cell in cells)
        return len(widths) > len(set(widths)) or (values > 1 and 2 * values >= len(cells))

    def fits(self, text: str) -> bool:
        """Whether a line has this table's separators and a number, whatever follows that."""
        if not self.separator or Line(0, text, [], False).is_comment:
            return False
        cells = self.cells(text)
        return len(cells) == len(self.cells(self.lines[0][1])) and _numbers(cells[1:]) > 0

    def has(self, label: str | None) -> bool:
        return bool(label) and any(
            has_label(text, label or "") is not None for _, text in self.lines
        )

    def continues(self, other: "Block") -> bool:
        """Whether it is the same table, or repeats its header and has no title of its own."""
        own, theirs = ([*map(plain, one.heading)] for one in (self, other))
        return self is other or (bool(own) and own == theirs[-len(own) :])

    def header(self, number: int) -> Header:
        """A row in the place of a header. The real one serves where it parts cells that touch."""
        text = self.pattern
        names, places = self.cells(text), spans(text)
        if not self.separator and self.heading:
            parted = fixed_width_cells(text, self.heading[-1])
            if len(parted) > len(names) or (parted and TOUCHING.search(text)):
                text, names, places = self.heading[-1], parted, spans(self.heading[-1])
        framed = text.lstrip().startswith("|")
        index = number - 1 + framed
        if index >= len(names) - (framed and not names[-1]):
            raise Unreadable(f"has no column {number} in the table of {text.strip()[:80]!r}")
        if any(map(TOUCHING.search, names[1:index])):
            raise Unreadable(f"has cells that touch in {text.strip()[:80]!r}. Print them wider")
        extra = len(places) - len(names)  # the further words of a label
        span = places[index + extra] if index and extra >= 0 and not self.separator else None
        while len(names) > index + 1 and not names[-1]:
            names.pop()
        return Header(index, names, self.separator, text, span=span)

    def read(self, number: int, found: Column) -> None:
        """Add the cells of all rows."""
        header, lines, gap = self.header(number), [], False
        for place, text in self.lines:
            if not RULE.fullmatch(text):
                own = self.cells(bare := header.without_note(text))
                plain_row = len(own) == len(header.names) and not TOUCHING.search(text)
                cells = own if plain_row else header.cells(text)
                # The words of a label must not make up for a blank cell.
                if len(own) < len(cells) == len(header.names) and cells == bare.split():
                    cells = own
                lines.append(Line(place, text, cells, gap))
            gap = bool(RULE.fullmatch(text))
        Table(header, lines, found).read()

    def read_row(self, label: str, number: int | None, found: Column) -> None:
        """Add the cell of each row with this label, which counts as one cell."""
        before, words = len(found.rows), False
        for place, text in self.lines:
            if (rest := has_label(text, label)) is None:
                cells = self.cells(text) if len(found.rows) > before else []
                words |= len(cells) > 1 and not any(map(is_number, cells))
                continue
            cells = split(rest, self.separator)
            if self.separator:
                cells[:1] = [label]
            elif re.match(r" [^\W\d]\S*(?: \S+)*(?:\s\s| ?\.\.)", rest):
                continue  # the label of this row is longer
            else:
                cells = [label, *(cell for cell in cells if not _LEADER.fullmatch(cell))]
            line = Line(place, text, cells, False)
            found.header = found.header or (self.header(number) if number else None)
            if words:
                raise Unreadable(
                    f"is in {line} too, which may be in another table. Print a blank line "
                    "between tables, and # before a remark"
                )
            found.rows.append((self._cell(line, number) if number else _only_number(line), line))

    def _cell(self, line: Line, number: int) -> str:
        header, cells = self.header(number), line.cells
        if line.text.lstrip().startswith("|"):
            cells = ["", *cells]
        usual, index = header.names, header.index
        if not self.separator and (len(usual) > len(cells) or TOUCHING.search(line.text)):
            if len(parted := fixed_width_cells(line.text, header.line)) == len(usual):
                return parted[index]
            if any(map(TOUCHING.search, cells[1:index])):
                cells = []
        # A blank in an aligned table moves the later cells, so that counting them is not enough.
        if self.separator:
            whole = len(cells) > index and not any(map(is_number, cells[len(usual) :]))
        else:
            numbers = [sum(map(is_number, one[1:])) for one in (cells, usual)]
            whole = len(cells) == len(usual) or (len(cells) > len(usual) and len({*numbers}) == 1)
            whole &= numbers[0] >= numbers[1] or header.under(line.text) in cells[index : index + 1]
        if whole:
            return cells[index]
        if (cell := header.under(line.text)) is None:
            raise Unreadable(
                f"has no cell that is surely in column {number} of {line}, which is unlike the "
                "other rows. Print a value in each cell"
            )
        return cell


def blocks(lines: Lines) -> list[Block]:
    """The tables among these lines.

    One ends at a heading, or where a blank line is followed by anything but a row like its own.
    """
    found: list[Block] = []
    held: list[tuple[int, str]] = []  # the lines since the last row
    for number, text in lines:
        last = found[-1] if found else None
        separator = _separator(text)
        if not (_is_row(text, separator) or (last and last.fits(text))):
            held.append((number, text))
            continue
        if last and not _parts(last, [one for _, one in held], text):
            last.lines += [*held, (number, text)]
        else:
            if last:
                last.lines += _adjoining(held, last, False)
            heading = [one for _, one in held if not DECORATION.fullmatch(one)][-6:]
            found.append(Block(heading, separator, [(number, text)]))
            _add_failed_first_rows(found[-1], held)
        held = []
    if found:
        found[-1].lines += _adjoining(held, found[-1], True)
    return found


def _parts(block: Block, between: list[str], row: str) -> bool:
    """Whether the lines between a table's last row and the next row make that another table's."""
    if not between:
        return False
    words = [one for one in between if not (DECORATION.fullmatch(one) or one.startswith("#"))]
    words = [one for one in words if not _is_failed_row(one, block.separator)]
    blank = not all(one.strip() for one in between)
    cells, usual = block.cells(row), [block.cells(one) for one in block.rows[:5]]
    if not words:
        most = max(sum(not is_number(cell) for cell in one) for one in usual)
        # A sentence with a number in it, such as a title with a time, may have passed for a row.
        own = sum(not is_number(cell) for cell in cells)
        return blank and _is_sentence(cells, most) != _is_sentence(usual[0], own)
    if block.heading and plain(words[-1]) == plain(block.heading[-1]):
        return True  # the header again, as on a new page
    heads = 1 < len(_cells(words[-1], _separator(row))) == len(_cells(row, _separator(row)))
    alone = len(usual) == 1 and not block.is_plainly_a_table and not block.heading
    return blank or alone or (heads and len(words) > 1)


def _numbers(cells: list[str]) -> int:
    """Cells that touch hold more than one."""
    return sum(1 + len(TOUCHING.findall(cell)) for cell in cells if is_number(cell))


def _is_sentence(cells: list[str], usual_words: int) -> bool:
    """Whether it has many more words before its first number than a row has in all."""
    leading = takewhile(lambda cell: not is_number(cell), cells)
    return len(" ".join(leading).split()) > usual_words + 3


def _adjoining(held: list[tuple[int, str]], block: Block, last: bool) -> list[tuple[int, str]]:
    """The lines right below a table, which may be rows that have no number."""
    count = next((k for k, (_, one) in enumerate(held) if DECORATION.fullmatch(one)), None)
    if count is None and not last:  # the rest is the next table's heading
        return list(takewhile(lambda one: _is_failed_row(one[1], block.separator), held))
    failed = [k for k, (_, one) in enumerate(held[:4]) if _is_failed_row(one, block.separator)]
    return held[: failed[-1] + 1 if failed and count is not None and failed[-1] > count else count]


def _add_failed_first_rows(block: Block, held: list[tuple[int, str]]) -> None:
    """A first row with no number at all must not pass for a part of the header."""
    filled = [one for one in reversed(held) if one[1].strip()]
    near = list(takewhile(lambda one: not DECORATION.fullmatch(one[1]), filled))
    width, count = len(block.cells(block.rows[0])), 0
    for back, (_, text) in enumerate(near[: len(block.heading) - 1], 1):
        cells, below_header = block.cells(text), width == len(block.cells(block.heading[-back - 1]))
        blank = len(cells) == 1 < width and below_header and near[0][0] + 1 == block.lines[0][0]
        annotated = block.separator and (
            _numbers(cells[1:]) or (len(cells) >= width and below_header)
        )
        if _is_failed_row(text, block.separator) or blank or (back == count + 1 and annotated):
            count = back
    block.lines[:0] = near[:count][::-1]
    del block.heading[len(block.heading) - count :]


def _is_failed_row(text: str, separator: str) -> bool:
    """Whether a word such as FAILED stands in a cell of its own."""
    cells = _cells(text, separator)[1:]
    return any(NO_RESULT.fullmatch(cell.rstrip(" *")) or TOUCHING.search(cell) for cell in cells)


def _separator(text: str) -> str:
    """A comma between digits, in a line with spaces between its cells, is a decimal mark."""
    for one in SEPARATORS:
        decimal = one == "," and re.search(r"\s\s[-+]?\d+,\d+(?![\d,])", text.strip())
        if (
            one in text.strip()
            and not decimal
            and any(map(is_number if one == "\t" else _is_value, split(text, one)))
        ):
            return one
    return ""


def _cells(text: str, separator: str) -> list[str]:
    """A label of several words is one cell, if a wider gap or dots part it from the rest."""
    if separator:
        return split(text, separator)
    label = re.match(r"\s*([^\W\d]\S*(?: [^\s.:=]\S*)*?)(?:\s*(?:\.{2,}|[:=])|\s\s)", text)
    if not label or sum(map(_is_value, label[1].split())) > 1:
        return split(text, "")
    return [label[1], *split(text[label.end() :], "")]


def _is_value(cell: str) -> bool:
    return is_number(cell) and len(cell.split()) <= 2


def _is_row(text: str, separator: str) -> bool:
    """Whether a line has numbers, and is no sentence that mentions some."""
    if DECORATION.fullmatch(text) or Line(0, text, [], False).is_comment:
        return False
    cells = _cells(text, separator)
    # Stars are a value that overflowed, but at the start of a line they frame a title.
    numbers = sum(map(_is_value, cells[text.lstrip().startswith("*") :]))
    in_columns = separator or re.search(r"\S\s\s+\S", text) or is_number(cells[0])
    return bool(numbers and (in_columns or len(cells) - numbers <= max(2, numbers)))


def _only_number(line: Line) -> str:
    numbers = [cell for cell in line.cells[1:] if is_number(cell)]
    if len(numbers) != 1:
        raise Unreadable(f"has {len(numbers)} numbers in {line}. Say which, as in column = 2")
    return numbers[0]
