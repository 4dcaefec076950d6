"""Fill `{{name}}` with a variable's value, in input files and in the command's arguments."""

import os
import re
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..problem.spelling import unknown
from .text import decode, encoding_of

_PLACEHOLDER = re.compile(r"\{\{[ \t]*([^{}\n]+?)[ \t]*\}\}")
MOST_TEMPLATE_BYTES = 100_000_000


def placeholders(text: str, variables: Sequence[str], where: str) -> set[str]:
    """The variables that `text` uses. Double braces around anything but a name are left alone."""
    used = set(_PLACEHOLDER.findall(text))
    for name in sorted(used.difference(variables)):
        if name.replace("-", "_").isidentifier():
            raise ValueError(f"{where}: {unknown('variable', name, variables)}")
    return used.intersection(variables)


def filled(text: str, values: Mapping[str, float]) -> str:
    """The text with each value in the shortest digits that give back the same float."""
    return _PLACEHOLDER.sub(lambda m: repr(values[m[1]]) if m[1] in values else m[0], text)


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
