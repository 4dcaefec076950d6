"""Fill `{{name}}` with a variable's value, in input files and in the command's arguments."""

import os
import re
import shutil
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from math import floor, log10
from pathlib import Path
from typing import Any

from ..problem.spelling import unknown
from .text import decode, encoding_of

_PLACEHOLDER = re.compile(r"\{\{[ \t]*([^{}\n]+?)[ \t]*\}\}")
MOST_TEMPLATE_BYTES = 100_000_000
_FORMAT = re.compile(
    r"(?:.?[<>=^])?[+ -]?z?#?0?(?P<width>\d{1,3})?(?:\.(?P<digits>\d{1,2}))?(?P<kind>[deEfFgG])?"
)
_BRACES = re.compile(r"\{\{[^{}\n]{0,80}\}\}?|\{[^{}\n]{0,80}\}\}")


class Overflow(ValueError):
    """A value does not fit the width of its format."""


def _parsed(inside: str, names: Container[str]) -> tuple[str, str] | None:
    """The name and the format between the braces, if both are known."""
    if inside in names:
        return inside, ""
    name, _, spec = inside.rpartition(":")
    name, match = name.strip(), _FORMAT.fullmatch(spec)
    if name not in names or not match or (match["kind"] == "d" and match["digits"]):
        return None
    try:
        format(0 if match["kind"] == "d" else 0.0, spec)
    except ValueError:
        return None
    return name, spec


def placeholders(text: str, names: Sequence[str], where: str) -> set[tuple[str, str]]:
    """The names and formats in `text`. Double braces around anything else are left alone."""
    used, known = set(), set(names)
    for inside in sorted(set(_PLACEHOLDER.findall(text))):
        if parsed := _parsed(inside, known):
            used.add(parsed)
        elif inside.replace("-", "_").isidentifier():
            raise ValueError(f"{where}: {unknown('variable', inside, names)}")
    return used


def unfilled(text: str, names: Sequence[str]) -> list[str]:
    """What looks like a placeholder, but would stay as it is."""
    left = _BRACES.findall(_PLACEHOLDER.sub(lambda m: "" if _parsed(m[1], names) else m[0], text))
    return [
        one
        for one in dict.fromkeys(left)
        if set(re.findall(r"\w+", one)) & set(names) or re.fullmatch(r"\{\{ *\w+ *:.*\}\}", one)
    ]


def filled(text: str, values: Mapping[str, Any]) -> str:
    """The text with each value in its format, or else in the shortest digits that are exact."""

    def written(match: re.Match[str]) -> str:
        if (parsed := _parsed(match[1], values)) is None:
            return match[0]
        (name, spec), value = parsed, values[parsed[0]]
        if not spec:
            return str(value)
        text = format(round(value) if spec.endswith("d") else float(value), spec)
        parts = _FORMAT.fullmatch(spec)
        if parts and parts["width"] and len(text) > int(parts["width"]):
            raise Overflow(
                f"{name} = {text.strip()} does not fit the {parts['width']} characters of "
                f"{match[0]}. Widen the format, or narrow the bounds"
            )
        return text

    return _PLACEHOLDER.sub(written, text)


def resolution(spec: str) -> tuple[float, float]:
    """The step between values that a format can write: absolute, and relative to the decade."""
    parts = _FORMAT.fullmatch(spec)
    if not parts or not (parts["kind"] or parts["digits"]):
        return 0.0, 0.0
    kind, digits = (parts["kind"] or "g").lower(), int(parts["digits"] or 6)
    if kind in "df":
        return 10.0 ** -(digits * (kind == "f")), 0.0
    return 0.0, 10.0 ** -(digits if kind == "e" else max(digits - 1, 0))


@dataclass(frozen=True)
class Template:
    """An input file, read once, so that an edit during a solve cannot change the problem."""

    source: Path
    name: Path
    text: str
    encoding: str

    @classmethod
    def read(cls, source: Path, name: Path) -> "Template":
        if source.stat().st_size > MOST_TEMPLATE_BYTES:
            raise ValueError(
                f"templates: {name} is over {MOST_TEMPLATE_BYTES // 10**6} MB. Put the variables "
                "in a small file, and list the large one under files."
            )
        data = source.read_bytes()
        # Few simulators read a byte-order mark or UTF-16. Other encodings are kept.
        encoding = "utf-8"
        if encoding_of(data) == "utf-8" and data.decode(errors="replace").encode() != data:
            encoding, data = "latin-1", data.decode("latin-1").encode()
        return cls(source, name, decode(data), encoding)

    def write(self, folder: Path, values: Mapping[str, float]) -> None:
        target = folder / self.name
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(filled(self.text, values), self.encoding, newline=os.linesep)
        shutil.copymode(self.source, target)

    def lost_line(self, folder: Path, values: Mapping[str, float]) -> str | None:
        """A line that was filled in, and that the folder's copy no longer has, spacing aside."""
        if not (target := folder / self.name).is_file():
            return None
        present = {"".join(line.split()) for line in decode(target.read_bytes()).splitlines()}
        for line in filter(_PLACEHOLDER.search, self.text.splitlines()):
            if "".join((written := filled(line, values)).split()) not in present:
                return written.strip()
        return None


def require_exact(name: str, spec: str, values: list[float]) -> None:
    """Refuse a format that would move a whole variable off its values."""
    absolute, relative = resolution(spec)
    for value in values:
        step = max(absolute, relative * 10 ** floor(log10(abs(value) or 1.0)))
        if step and abs((count := value / step) - round(count)) > 1e-3 + 1e-14 * abs(count):
            raise ValueError(
                f"{{{{{name}:{spec}}}}} cannot write {value!r}, which {name} may take. Give the "
                "format more digits."
            )
