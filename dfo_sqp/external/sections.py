"""The parts of a report: the section below a title, and the heading above a match."""

import re
from collections import deque
from contextlib import suppress
from pathlib import Path

from .cells import is_number, numbered_lines, plain
from .numbers import Missing, Unreadable

Section = list[tuple[int, str]]
MOST_LINES = 2_000_000
DECORATION = re.compile(r"[\s|+:=_,;*#~\u2500-\u257f-]*")
_FARTHEST_HEADING, _LONGEST_HEADING = 5000, 8
_SAYS_EMPTY = re.compile(
    r"\W*(?:none|no(?: \w+){1,4} (?:were|was|found)\b[^\d]*)\W*", re.IGNORECASE
)


def sections(path: Path, after: str, nested: bool = False) -> list[Section]:
    """The lines below each line that `after` names, up to the next title that is written alike.

    If `nested`, a title that is alike only in its wording is taken for a subtitle.
    """
    titles, found = _titles(path, after), list[Section]()
    above: deque[str] = deque(["", ""], 2)
    surroundings, count = [], 0
    for number, text in numbered_lines(path):
        if number in titles:
            found.append([])
            surroundings.append([above[-1], text])
        elif found:
            found[-1].append((number, text))
            if (count := count + 1) > MOST_LINES:
                raise Unreadable(f"has over {MOST_LINES} lines below {after!r}. Print fewer")
        above.append(text)
    for own, (over, title) in zip(found, surroundings, strict=True):
        del own[_end(own, over, title, nested) :]
        while own and re.fullmatch(r"\s*(?:\*{6,}|[#~]*)\s*", own[-1][1]):  # the next one's frame
            own.pop()
    return found


def heading_above(text: str, start: int, position: int) -> str | None:
    """The title and the header that the line at `position` stands under, if `start` is above them.

    They are lines with no number. A remark amid a log has none either, so a heading must also be
    set off by a blank line or a rule, or have a word for each cell of the line below it.
    """
    end = text.rfind("\n", 0, position)
    below = text[end + 1 : end + 400].partition("\n")[0]
    block: list[str] = []
    set_off, blanks = False, 0
    for _ in range(_FARTHEST_HEADING):
        if end < start:
            set_off |= start == 0
            break
        begin = text.rfind("\n", 0, end)
        line, end = text[begin + 1 : end][:300], begin
        if DECORATION.fullmatch(line):
            set_off |= bool(block) or bool(line.strip())
            blanks += bool(block) and not line.strip()
        elif not _has_number(line):
            if blanks > 2 or len(block) == _LONGEST_HEADING:
                break
            set_off |= not block and _heads(line, below)
            block.append(plain(line))
        elif block and set_off:
            break
        else:
            block, set_off, blanks, below = [], False, 0, line
    return " / ".join(reversed(block)) if block and set_off else None


def _heads(line: str, below: str) -> bool:
    count = len(_words(line))
    return line.rstrip().endswith(":") or (1 < count == len(_words(below)) and "=" not in below)


def _words(line: str) -> list[str]:
    return re.findall(r"[^\s,;|=]+", line)


def _has_number(line: str) -> bool:
    return any(is_number(word) and word[0] != "*" for word in _words(line))


def _titles(path: Path, after: str) -> set[int]:
    """The lines that are this text; else those that hold it; else those that it matches."""
    text = plain(after)
    words = re.compile(rf"(?<!\w){re.escape(text)}(?!\w|\.\d)")
    pattern = None
    with suppress(re.error, RecursionError, OverflowError):
        pattern = re.compile(after) if re.search(r"[\\^$*+?\[|(]", after) else None
    ranks: list[dict[int, str]] = [{}, {}, {}]
    first = text.partition(" ")[0]
    for number, line in numbered_lines(path):
        if (first in line or not line.isascii()) and words.search(own := plain(line)):
            ranks[own.strip(' *#=-:|,;"') != text][number] = own
        elif pattern and pattern.search(line):
            ranks[2][number] = ""
    if not (found := next(filter(None, ranks), None)):
        raise Missing(f"is missing: no line of {path.name} has {after!r}")
    if len(kinds := {_without_numbers(line): line for line in found.values()}) > 1:
        one, other, *_ = kinds.values()
        raise Unreadable(
            f"may be below {one[:60]!r} or below {other[:60]!r}. Give more of the title in after"
        )
    return set(found)


def _end(section: Section, above: str, title: str, nested: bool) -> int:
    """The place of the next title that is written like this one, unless the section is empty."""
    texts = [above, title, *(text for _, text in section), "", ""]
    style = _decoration(*texts[:3])
    first = next((k for k, (_, text) in enumerate(section) if not DECORATION.fullmatch(text)), 0)
    if _SAYS_EMPTY.fullmatch(texts[first + 2]) and not texts[first + 3].strip():
        return first + 1
    for place, (_, text) in enumerate(section):
        before, following = texts[place + 1], texts[place + 3 : place + 5]
        if DECORATION.fullmatch(text):
            continue
        if _without_numbers(text) == _without_numbers(title):
            return place
        if not (place and DECORATION.fullmatch(before) and _is_title(text)):
            continue
        below = next((one for one in following if not DECORATION.fullmatch(one)), "")
        if len(_words(text)) == len(_words(below)) and _has_number(below) and style[0] != "*":
            continue  # the header of a table
        # A rule below either title may be the top of its table, so the wording can overrule that.
        own = _decoration(before, text, following[0])
        worded_alike = not nested and own[::2] == style[::2] and _same_style(text, title)
        if (own == style and any(style)) or worded_alike:
            return place
    return len(section)


def _decoration(above: str, text: str, below: str) -> tuple[str, str, str]:
    """The characters of the rules above and below a line, and of a mark at its start."""
    over, under = (one.strip()[:1] if DECORATION.fullmatch(one) else "" for one in (above, below))
    return over, under, re.sub(r"[^*#=>-].*", "", text.strip())


def _is_title(text: str) -> bool:
    """Whether a line is one phrase, and no sentence or row."""
    text = text.strip(" \t,;")
    return not (re.search(r"\s\s|[\t,;|]|\w ?[=:] ?[-+.\d]|\.$", text) or is_number(text))


def _same_style(one: str, other: str) -> bool:
    if len(one) - len(one.lstrip()) != len(other) - len(other.lstrip()) or _has_number(one):
        return False
    first, second = one.split(), other.split()
    return (
        first[0] == second[0]
        or first[-1] == second[-1]
        or (one.isupper() and other.isupper())
        or (one.istitle() and other.istitle())
    )


def _without_numbers(text: str) -> str:
    return re.sub(r"[-+]?\d[\d.]*(?:[eE][-+]?\d+)?", "#", plain(text))
