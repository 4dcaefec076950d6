"""The shape of a run's output, which shows a run that went wrong although it could be read.

A shape is a mapping that a journal can hold. That of a table has its `rows`, and the `end` of its
first column with the largest `step` in it. That of a match has the `heading` above it, and the
`others` under which there were matches too.
"""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

from .cells import value_of
from .rows import Column

Shape = dict[str, Any]
Shapes = Mapping[str, Shape]
_ITERATIONS = re.compile(r"(?i)it|its|itn|.*iter.*|sweeps?|epochs?|pass|gen(?:eration)?|trials?")
_TIME = re.compile(r"(?i)(?:t|.*time.*|days?|hours?|years?)(?:\W.*)?")
# Adaptive steps may end this many of their largest step apart, but no more than this share of all.
_STEPS_APART, _SHARE_APART = 1.5, 0.25


def table_shape(table: Column, take: str) -> Shape:
    """It has no `end` if the table's length says nothing, as that of a log of iterations."""
    shape: Shape = {"rows": len(table.rows), "heading": table.heading, "row": True}
    labels = [line.label for _, line in table.rows]
    header = table.header
    is_first = header is not None and not any(header.names[: header.index])
    if is_first or take == "first" or _ITERATIONS.fullmatch(table.first_name):
        return shape
    values = [float(value) for label in labels if (value := value_of(label)) is not None]
    if len(values) < len(labels):
        return shape | {"end": labels[-1]}
    steps = [later - earlier for earlier, later in pairwise(values)]
    counts = values[0] in (0, 1) and set(steps) <= {1} and not _TIME.fullmatch(table.first_name)
    # A count that is read at its end is that of iterations. A peak is taken over a history.
    if (counts and take in ("last", "min")) or min(steps, default=0) < 0 < max(steps, default=0):
        return shape
    sizes = list(map(abs, steps)) or [0.0]
    if max(sizes) < 1.05 * min(sizes):
        return shape | {"end": values[-1], "step": max(sizes)}
    slack = min(_STEPS_APART * max(sizes), _SHARE_APART * sum(sizes))
    return shape | {"end": values[-1], "step": slack}


def match_shape(count: int, headings: Sequence[str], line: str, first: bool) -> Shape:
    """Of the matches under these headings, the `first` or the last is used, and is in `line`."""
    if not headings or not (heading := headings[0 if first else -1]):
        return {"rows": count}
    others = [one for one in dict.fromkeys(headings) if one and one != heading][-5:]
    row = len(line.split()) > 2 and not re.search(r"=|: ", line)
    return {"rows": count, "heading": heading, "others": others, "row": row}


def differences(shapes: Shapes, usual: Shapes) -> dict[str, str]:
    """For each output whose shape is not the usual one, how it differs and what settles that."""
    pairs = ((name, shape, usual[name]) for name, shape in shapes.items() if name in usual)
    return {name: words for name, *pair in pairs if (words := _difference(name, *pair))}


class Watch:
    """Holds each run against the first, and tells of each output once."""

    def __init__(self) -> None:
        self.usual: dict[str, Shape] = {}
        self._told: set[str] = set()

    def news(self, shapes: Shapes) -> list[str]:
        self.usual = {**shapes, **self.usual}
        found = differences(shapes, self.usual)
        news = [words for name, words in found.items() if name not in self._told]
        self._told |= found.keys()
        return news


def _difference(name: str, shape: Shape, usual: Shape) -> str:
    now, before = shape.get("heading"), usual.get("heading")
    if now and before and now != before:
        moved = before in shape.get("others", ()) or now in usual.get("others", ())
        headers = {re.sub(r"[-+.\d]+", "", one.rpartition(" / ")[2]) for one in (now, before)}
        if moved or (shape.get("row") and usual.get("row") and len(headers) > 1):
            return (
                f"{name!r} was read under {_short(now)} in one run, and under {_short(before)} in "
                f"the first, so it may be another quantity. Name the right title in "
                f"outputs.{name}.after"
            )
    end, usual_end = shape.get("end"), usual.get("end")
    if end is None or usual_end is None or shape["rows"] == usual["rows"] or end == usual_end:
        return ""
    if "step" in shape and "step" in usual:
        steps = shape["step"], usual["step"]
        same_steps = abs(steps[0] - steps[1]) < 1e-3 * max(steps)
        if abs(end - usual_end) <= max(steps) * (0.5 if same_steps else 1):
            return ""
        end, usual_end = f"{end:g}", f"{usual_end:g}"
    return (
        f"the table of {name!r} ends at {end} after {shape['rows']} rows in one run, and at "
        f"{usual_end} after {usual['rows']} in the first, so one may have stopped short. To fail "
        f"such runs, set outputs.{name}.rows = {max(shape['rows'], usual['rows'])}, or "
        'simulator.fail_if or require. If the length may vary, set rows = "any"'
    )


def _short(heading: str) -> str:
    return repr(heading if len(heading) < 130 else f"{heading[:70]} ... {heading[-50:]}")
