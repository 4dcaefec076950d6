"""One column of a table, by its header: CSV with any usual separator, or aligned by spaces."""

import csv
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

from .numbers import Unreadable, starts_with_number
from .text import pieces

MOST_ROWS = 1_000_000
_SEPARATORS = ("\t", ";", "|", ",")
_SUMMARY = re.compile(
    r"(?:grand |sub)?(?:totals?|sum|mean|average|max(?:imum)?|min(?:imum)?)\b", re.I
)
_RULE = re.compile(r"[\s|+:=_,;\u2500-\u257f-]*")
_UNSEEN = re.compile(r"\x1b\[[0-9;]*m|[\x1a\0\f]")
_WORDS, _PHRASES = re.compile(r"\S+"), re.compile(r"\S+(?: \S+)*")


@dataclass(frozen=True)
class _Header:
    """The column's place among `cells`. With no separator, `line` shows where each one stands."""

    separator: str
    cells: list[str]
    index: int
    line: str


def column(path: Path, name: str) -> list[tuple[str, str]]:
    """The text of each cell under the header `name`, with its line. Repeated tables are joined."""
    name, rows = _plain(name), []
    header: _Header | None = None
    shape: list[bool] | None = None  # which cells of a row are numbers
    seen: set[str] = set()
    for line in _records(path):
        if _RULE.fullmatch(line):
            continue
        if name in _plain(line) and (found := _header(line, name)):
            header, shape = found, None
        elif header is None:
            seen.update(re.findall(r"[^\s,;|\"]{1,40}", line)[:50] if len(seen) < 2000 else ())
        elif not line.lstrip().startswith("#"):
            cells = _cells(line, header.separator)
            numbers = list(map(_is_number, cells))
            if not any(numbers):
                # Words in as many cells are another table's header; fewer are a remark.
                if shape is not None and len(cells) == len(shape) > 1:
                    header = None
            elif (cell := _cell(header, line, cells, numbers, shape, name)) is not None:
                shape = shape or numbers
                rows.append((cell, line))
                if len(rows) > MOST_ROWS:
                    raise Unreadable(f"has over {MOST_ROWS} rows in {path.name}. Print fewer")
    if rows:
        return rows
    if header is not None:
        raise Unreadable(f"is missing: the column {name!r} of {path.name} has no rows")
    close = get_close_matches(name.lower(), (by_case := {word.lower(): word for word in seen}), n=1)
    hint = f" (the nearest word there is {by_case[close[0]]!r})" if close else ""
    raise Unreadable(f"is missing: {path.name} has no column {name!r}{hint}")


def _records(path: Path) -> Iterator[str]:
    """The lines; but a quoted cell may hold a few line ends."""
    held: list[str] = []
    for piece in pieces(path):
        for line in _UNSEEN.sub("", piece).split("\n"):
            if held or (
                line.count('"') % 2 and re.search(r'(?:^|[,;\t|] *)"[^"]*$', line.replace('""', ""))
            ):
                held.append(line)
                if len(held) > 1 and line.count('"') % 2:
                    yield " ".join(held)
                    held = []
                elif len(held) > 20:
                    yield from held
                    held = []
            else:
                yield line
    yield from held


def _plain(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).replace("\ufeff", "").split())


def _cells(line: str, separator: str) -> list[str]:
    if not separator:
        return [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line)]
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []
    return [_plain(cell).strip("'") for cell in cells]


def _is_number(cell: str) -> bool:
    return starts_with_number(cell.lstrip("$\u20ac\u00a3(<>"))


def _header(line: str, name: str) -> _Header | None:
    line = re.sub(r"^(\s*)([#%!]+)", lambda mark: " " * len(mark[0]), line)
    for separator in (*(one for one in _SEPARATORS if one in line), ""):
        cells = _cells(line, separator)
        if not separator:
            phrases = [_plain(phrase) for phrase in _PHRASES.findall(line)]
            # Names that wider gaps part are the cells, unless a single space parts some too.
            cells = phrases if name in phrases else cells
        if name not in cells:
            continue
        # A line such as "CL = 0.5", or a row of values, names no column.
        others = [cell for cell in cells if cell != name]
        if not separator and (
            {"=", ":"} & set(others) or (others and all(map(_is_number, others)))
        ):
            return None
        if cells.count(name) > 1:
            raise Unreadable(f"is in two columns named {name!r}. Rename one, or give a pattern")
        return _Header(separator, cells, cells.index(name), line)
    return None


def _cell(
    header: _Header,
    line: str,
    cells: list[str],
    numbers: list[bool],
    shape: list[bool] | None,
    name: str,
) -> str | None:
    """The column's cell in a line that holds numbers; None if that is a remark or a total."""
    if _SUMMARY.match(next(filter(None, cells))):
        return None
    count = len(header.cells)
    if header.separator:
        if len(cells) >= count and not any(cells[count:]):
            return cells[header.index]
        if len(cells) < count and header.index < len(cells) and not any(header.cells[len(cells) :]):
            return cells[header.index]
        remark = len(list(filter(None, cells))) == 1 and not re.fullmatch(r"\S+", line.strip())
    else:
        usual = count if shape is None else len(shape)
        remark = 2 * sum(numbers) < len(numbers) + (len(cells) != usual) and numbers != shape
        remark = remark and not (shape is None and len(cells) == count and numbers[header.index])
        remark = remark or bool(shape and shape[0] and not numbers[0] and sum(numbers) < sum(shape))
        if not remark and len(cells) == count == usual:
            return cells[header.index]
        if (
            not remark
            and (shape is None or len(cells) == usual)
            and (cell := _under(header, line, name))
        ):
            return cell
    if remark:
        return None
    raise Unreadable(
        f"cannot be told from its neighbours in the row {line.strip()[:80]!r}, which has "
        f"{len(cells)} cells under a header of {count}. Print a separator and a header for each"
    )


def _under(header: _Header, line: str, name: str) -> str | None:
    """The one word that stands under the name, where headers of several words defeat counting."""
    place = re.search(rf"(?<!\S){re.escape(name)}(?!\S)", header.line)
    if place is None:
        return None
    words = [
        word
        for word in _WORDS.finditer(line)
        if word.start() < place.end() and word.end() > place.start()
    ]
    phrases = list(_PHRASES.finditer(header.line))
    # Names that a single space parts may be one name or two, so their places prove nothing.
    own = next(phrase for phrase in phrases if phrase.start() <= place.start() < phrase.end())
    beneath = [
        word
        for word in _WORDS.finditer(line)
        if word.start() < own.end() and word.end() > own.start()
    ]
    shared = any(
        one is not own and one.start() < word.end() and one.end() > word.start()
        for one in phrases
        for word in words
    )
    return words[0][0] if len(words) == len(beneath) == 1 and not shared else None
