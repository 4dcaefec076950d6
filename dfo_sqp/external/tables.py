"""The cells of a table by their address: a section, a row and a column.

A simulator's outputs, the data of a fit and the points of a scan are all read here.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from difflib import get_close_matches
from itertools import takewhile
from math import inf
from pathlib import Path

from .cells import (
    NO_RESULT,
    RULE,
    SEPARATORS,
    Header,
    Line,
    Lines,
    has_label,
    header_of,
    is_number,
    numbered_lines,
    plain,
    split,
)
from .numbered import blocks
from .numbers import VECTOR, Missing, Unreadable
from .rows import Column, Table
from .sections import sections

MOST_ROWS = 1_000_000
# A remark or a blank line may part a row from its table, so this many lines count as near it.
_NEAR = 2
_COMPONENT = re.compile(r"(.+)(?:\.([xyz])|\[([1-9])\])")


def column(
    path: Path, name: str | int | None, after: str | None = None, row: str | None = None
) -> Column:
    """The cells under the header `name`, or in the column of that number.

    Tables that repeat the header are joined, and so are sections that repeat the title `after`.
    `U.x` or `U[1]` is the first component of the vectors under `U`, if no column has that name.
    """
    found, lacks = Column(), list[Missing]()
    where = f"{path.name} below {after!r}" if after else path.name
    parts: list[Lines] = [*sections(path, after)] if after else [_File(path)]
    for lines in parts:
        count = len(found.rows)
        try:
            if isinstance(name, str):
                _by_name(lines, plain(name), row, where, bool(after), found)
            else:
                _by_number(lines, name, row, where, bool(after), found)
            lacks = []
            if row is None:
                _doubt_blank_rows(lines, found.rows[count:], found)
                _doubt_cut_row(found.rows[count:], found)
        except Missing as lack:
            lacks.append(lack)
    if len(found.rows) > MOST_ROWS:
        raise Unreadable(f"has over {MOST_ROWS} rows in {path.name}. Print fewer")
    if not found.rows:
        raise lacks[-1]
    if lacks:
        found.doubts.append(f"is from an earlier section, since the last {after!r} lacks it")
    return found


def tables_under(lines: Lines, name: str) -> tuple[list[tuple[Header, list[Line]]], set[str]]:
    """Each header with the lines up to the next; and some words from before the first."""
    tables: list[tuple[Header, list[Line]]] = []
    seen: set[str] = set()
    gap = False
    for number, text in lines:
        if RULE.fullmatch(text):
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


class _File:
    """A file's lines, which can be gone through again without being held."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def __iter__(self) -> Iterator[tuple[int, str]]:
        return numbered_lines(self._path)


def _by_name(
    lines: Lines, name: str, row: str | None, where: str, first_only: bool, found: Column
) -> None:
    tables, seen = tables_under(lines, name)
    component = None if tables else _COMPONENT.fullmatch(name)
    tables = tables_under(lines, component[1])[0] if component else tables
    if not tables:
        by_case = {word.lower(): word for word in seen}
        close = get_close_matches(name.lower(), by_case, n=1)
        hint = f" (the nearest word there is {by_case[close[0]]!r})" if close else ""
        raise Missing(f"is missing: {where} has no column {name!r}{hint}")
    own, used = replace(found, rows=[]), list[Header]()
    for header, below in tables:
        if first_only and used and header.names != used[0].names:
            break
        count = len(own.rows)
        Table(header, below, own).read()
        used += [header] * (len(own.rows) > count)
    if len({tuple(header.names) for header in used}) > 1:
        own.doubts.append("is in tables with different headers. Name the title of one in after")
    if not own.rows:
        # Lines with numbers that make no rows are not the same as an empty table.
        unread = any(line.has_numbers for _, below in tables for line in below[:3])
        error = Unreadable if unread else Missing
        raise error(f"is missing: the column {name!r} of {where} has no rows")
    if row is not None:
        own.rows = _labelled(own, row, where)
    if component:
        index = "xyz".index(component[2]) if component[2] else int(component[3]) - 1
        own.rows = [(_component(cell, index, line), line) for cell, line in own.rows]
    found.rows += own.rows
    found.header, found.unit, found.units = found.header or used[0], own.unit, own.units
    found.heading, found.first_name = plain(used[-1].line), next(filter(None, used[0].names))


def _labelled(table: Column, row: str, where: str) -> list[tuple[str, Line]]:
    """The rows with this label. One whose first cell is just that comes before a longer one."""
    rows = [(cell, line) for cell, line in table.rows if has_label(line.text, row) is not None]
    rows = [(cell, line) for cell, line in rows if not line.label.startswith(f"{row} ")]
    if rows:
        return rows
    _refuse_flagged([(line.number, line.text) for _, line in table.rows], row)
    for line in table.passed_over:
        if re.search(rf", '[|\" ]*{re.escape(row)}(?![\w.])", line):
            raise Unreadable(f"is in no row, but in {line}. Give the column by its number")
    raise Missing(f"is missing: the table in {where} has no row {row!r}")


def _refuse_flagged(lines: Lines, row: str) -> None:
    """A label with a mark, as in "J2*", is no missing row, for which a default could stand in."""
    flagged = re.compile(rf"[\s|\"']*{re.escape(row)} ?[(\[]?[*!?\u2020\u2021]+")
    for number, text in lines:
        if match := flagged.match(text):
            raise Unreadable(f"has no row {row!r}, but line {number} begins {match[0].strip()!r}")


def _by_number(
    lines: Lines, number: int | None, row: str | None, where: str, first_only: bool, found: Column
) -> None:
    tables, end = blocks(lines), inf
    if row is None or first_only:  # a line such as "Case 3" is no table
        tables = [one for one in tables if one.is_plainly_a_table or one.has(row)] or tables
    if first_only:
        own = list(takewhile(lambda one: one.continues(tables[0]), tables))
        for later in tables[len(own) :][:1]:
            words = f"line {later.lines[0][0]} and what follows"
            found.passed_over.append(f"{words}: another table")
            found.doubts += [f"leaves out {words}, which may be rows"] * (len(later.heading) < 2)
        tables, end = own, own[-1].lines[-1][0] if own else inf
    if row is not None:
        tables = [one for one in tables if one.has(row)]
    if found.doubts and not tables:
        raise Unreadable(f"has no row {row!r}, but {found.doubts[-1]}")
    if not tables:
        if row:
            _refuse_flagged(list(takewhile(lambda one: one[0] <= end + _NEAR, lines)), row)
        for place, text in lines if row else ():
            if row and place <= end + _NEAR and has_label(text, row) is not None:
                raise Unreadable(f"has no plain number in line {place}, {text.strip()[:80]!r}")
        raise Missing(f"is missing: {where} has no " + (f"row {row!r}" if row else "table"))
    if other := next((one for one in tables if not one.continues(tables[0])), None):
        raise Unreadable(
            f"may be in the table at line {tables[0].lines[0][0]} or in that at line "
            f"{other.lines[0][0]} of {where}. Name the title above the right one in after"
        )
    count = len(found.rows)
    for table in tables:
        if row is None:
            table.read(number or 1, found)
        else:
            table.read_row(row, number, found)
    if len(found.rows) == count:
        error = Unreadable if row is None else Missing
        raise error(f"is missing: the table in {where} has no such rows")
    found.heading = " / ".join(map(plain, tables[0].heading[-1:]))
    found.first_name = "".join(tables[0].cells("".join(tables[0].heading[-1:]).lstrip("#"))[:1])


def _doubt_blank_rows(lines: Lines, rows: list[tuple[str, Line]], found: Column) -> None:
    """A first or last row with no value has only its layout to show that it is one."""
    if not rows:
        return
    first, last = rows[0][1].number, rows[-1][1].number
    near = [one for one in lines if 0 < max(first - one[0], one[0] - last) <= _NEAR]
    above, below = [one for one in near if one[0] < first], [one for one in near if one[0] > last]
    for (cell, row), side in ((rows[0], above[::-1]), (rows[-1], below)):
        for number, text in takewhile(lambda one: not _is_drawn_rule(one[1]), side):
            line = Line(number, text, [], False)
            told = any(str(line) in words for words in found.doubts)
            if not (told or line.is_comment) and _lacks_cell(text, row, cell):
                found.doubts.append(f"leaves out {line}, which may be a row with no value")


def _doubt_cut_row(rows: list[tuple[str, Line]], found: Column) -> None:
    """Output that is cut off may end in the middle of a number."""
    if len(rows) > 2:
        (cell, last), counts = rows[-1], [sum(map(bool, line.cells)) for _, line in rows]
        if counts[-1] < min(counts[:-1]) and last.text.endswith(cell):
            found.doubts.append(f"ends {last}, which is short and may have been cut off")


def _is_drawn_rule(text: str) -> bool:
    return bool(text.strip() and RULE.fullmatch(text))


def _lacks_cell(text: str, row: Line, cell: str) -> bool:
    """Whether a line is laid out as this row is, with a label, and no value where it has `cell`."""
    if not text.strip() or not cell or row.label == cell:
        return False
    for separator in SEPARATORS:
        if cell in (theirs := split(row.text, separator))[1:]:
            own, place = split(text, separator), theirs.index(cell, 1)
            alike = len(own) == len(theirs) and any(own[:place])
            return alike and (not own[place] or bool(NO_RESULT.fullmatch(own[place])))
    end = row.text.rfind(cell) + len(cell)
    indents = {len(one) - len(one.lstrip()) for one in (text, row.text)}
    blank = len(text) >= end and not text[end - len(cell) - 1 : end + 1].strip()
    return blank and len(indents) == 1


def _remark(header: Header, tables: list[tuple[Header, list[Line]]]) -> bool:
    """Whether a line amid a table's rows only mentions the column, as in "Temp was rescaled"."""
    if not tables:
        return False
    earlier, lines = tables[-1]
    cells = earlier.cells(header.line)
    if len(cells) >= len(earlier.names) > 1 and not any(map(is_number, earlier.names)):
        labelled = header.name in plain("".join(cells[: earlier.index])).split()
        mostly_numbers = sum(map(is_number, cells)) >= len(earlier.names) - 1
        if (
            is_number(cells[earlier.index])
            or mostly_numbers
            or (labelled and header.name not in cells)
        ):
            return True  # a row, whose label has the column's name in it
    has_values = any(is_number(cell) or NO_RESULT.fullmatch(cell) for cell in cells)
    if (
        has_values
        and any(line.has_numbers for line in lines[-3:])
        and not any(map(is_number, earlier.names))
    ):
        return not header.separator or header.separator == earlier.separator
    if header.separator:
        return False
    amid = bool(lines) and not lines[-1].words and len(lines[-1].cells) == len(earlier.names) > 1
    return amid and set(header.names) & set(earlier.names) == {header.name}


def _component(cell: str, index: int, line: Line) -> str:
    if not VECTOR.fullmatch(cell) or index >= len(parts := cell.strip("()").split()):
        raise Unreadable(f"is no vector with a component {index + 1} in {line}")
    return parts[index]
