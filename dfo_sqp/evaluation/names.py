"""A journal knows a program's variables and outputs by name, wherever they stand in a list."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from noise_estimation.types import Array

Header = dict[str, Any]


def first_line(path: Path) -> Header:
    """A journal's header, unchecked; empty if there is none."""
    try:
        with path.open("rb") as file:
            header = json.loads(file.readline())
    except (OSError, ValueError, RecursionError):
        return {}
    return header if isinstance(header, dict) else {}


def program_of(header: Header) -> dict[str, Any] | None:
    """The program's `variables`, `outputs` and `constants`. Version 4 has the first two."""
    if header.get("program"):
        return dict(header["program"])
    if not (names := header.get("names")):
        return None
    outputs = list(names.get("read") or names["outputs"])
    return {"variables": names["variables"], "outputs": outputs, "constants": {}}


def in_order_of(earlier: Sequence[str], names: Iterable[str]) -> list[str]:
    """The names in the earlier order if they are the same ones, and otherwise as they are."""
    names = list(names)
    return list(earlier) if sorted(earlier) == sorted(names) else names


class Variables:
    """Where each variable of the `new` header is found in the runs of the `old` one.

    A new name in the place of one that has gone is the same variable. A constant may have become a
    variable, or a variable a constant. `lack` says why no old run can be used, if that is so.
    """

    def __init__(self, old: Header, new: Header) -> None:
        before, now = program_of(old), program_of(new)
        sizes = [len(header["problem"]["x0"]) for header in (old, new)]
        self.sources: list[int | None] = list(range(sizes[1]))
        self._values, self._held = np.zeros(sizes[1]), dict[int, float]()
        self.lack = "have another number of variables" * (sizes[0] != sizes[1])
        if before and now:
            self.lack = self._match(before, now)
        self.same = not self.lack and self.sources == list(range(sizes[0]))

    def moved(self, x: Array) -> Array:
        """An old point as a new one. LookupError if the new problem has no such point."""
        if any(abs(x[index] - value) > 1e-12 * abs(value) for index, value in self._held.items()):
            raise LookupError("point at the values that the constants have now")
        pairs = zip(self.sources, self._values, strict=True)
        return np.array([value if source is None else x[source] for source, value in pairs])

    def _match(self, before: dict[str, Any], now: dict[str, Any]) -> str:
        gone = {k: one for k, one in enumerate(before["variables"]) if one not in now["variables"]}
        for index, name in enumerate(now["variables"]):
            if name in before["variables"]:
                self.sources[index] = before["variables"].index(name)
            elif name in before["constants"]:
                self.sources[index], self._values[index] = None, before["constants"][name]
            elif index in gone and gone[index] not in now["constants"]:
                del gone[index]
            else:
                return f"have no value for the variable {name!r}"
        for index, name in gone.items():
            if name not in now["constants"]:
                return f"depend on {name!r}, which is now neither a variable nor a constant"
            self._held[index] = now["constants"][name]
        return ""
