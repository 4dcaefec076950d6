"""`dfo-sqp check`: one run, and what was read from it."""

from argparse import Namespace
from collections.abc import Callable
from math import isfinite
from typing import Any

import numpy as np

from noise_estimation.types import Array

from ..evaluation.journal_format import Contents, JournalError
from ..evaluation.journal_runs import load, run_at
from ..external.reading import Reading
from ..external.shapes import differences
from ..problem.exchange import Outcome
from ..views.labels import Labels, printable, value_names
from . import exits
from .console import print_table, side_by_side, warn
from .posing import Posed
from .problem_file import NO_GOAL, journal_beside, read_problem
from .records import recorded_answer

_CHANGE_OVER_SCATTER = 20.0
_MOST_LISTED = 20


def check(options: Namespace) -> int:
    """At the start or at the answer, and maybe with other constants."""
    changes = dict(map(_setting, options.set or ()))
    posed = Posed(file := read_problem(options.problem).with_constants(changes, "--set"))
    if options.at == "answer":
        contents, x = recorded_answer(posed)
        recorded = run_at(contents, np.array((contents.result or {})["x"], float))
    else:
        x, recorded = posed.values(posed.start), _recorded_start(posed)
    seed = recorded.seed if recorded else None
    warn(file.doubts)
    with side_by_side(file, options):
        reading = posed.read(x, seed)
        if recorded and not (reading.faults or changes):
            warn(_differences(posed, reading, recorded, lambda: posed.read(x, seed)))
    named = file.program.named(x)
    shown = [(name, str(named[name])) for name in (*file.program.variables, *changes)]
    print_table(("variable", options.at), shown)
    print()
    beside = options.at == "answer" or bool(changes)
    _print_outputs(posed, reading, (recorded.outputs or {}) if recorded and beside else {}, beside)
    for name, lines in reading.passed_over.items():
        more = [f"and {len(lines) - _MOST_LISTED} more"] * (len(lines) > _MOST_LISTED)
        if lines:
            listed = "\n  ".join([*lines[:_MOST_LISTED], *more])
            print(printable(f"\nPassed over in the table of {name}:\n  {listed}"))
    warn(reading.doubts)
    if recorded and not changes:
        warn(differences(reading.shapes, recorded.shapes or {}).values())
    faults = (
        reading.faults
        + reading.unread
        + [f"its files are kept in {reading.folder}"] * bool(reading.folder)
    )
    if file.goal is None and not file.targets:
        faults.append(NO_GOAL)
    if faults:
        raise exits.BadInput(f"{options.problem}: the check failed:\n  " + "\n  ".join(faults))
    print("\nEvery output was read.")
    return exits.DONE


def _setting(text: str) -> tuple[str, float | str]:
    """A constant's name, and a number or a formula."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals and value):
        raise exits.BadInput(f"--set takes a constant and its value, as in cell=0.5, not {text!r}.")
    for kind in (int, float):
        try:
            if isfinite(number := kind(value)):
                return name, number
        except (ValueError, OverflowError):
            continue
    return name, value


def _print_outputs(posed: Posed, reading: Reading, recorded: dict[str, Any], late: bool) -> None:
    """With the `recorded` values beside them, if any. A `late` run should meet the limits."""
    file, rows = posed.file, []
    for name in file.program.outputs:
        value, (low, high) = reading.values.get(name), file.limits.get(name, (-np.inf, np.inf))
        note = "the goal" if name in file.goals else ""
        if target := next((one for one in file.targets if one.name == name), None):
            how = f"matched by {target.axis}" if name in reading.against else "paired by position"
            note = f"fitted to {target.measured.sum()} of {target.data.size} rows, {how}"
            note = note if name in file.program.tables else f"fitted to {target.data[0]:g}"
        if value is not None and not np.all((low <= value) & (value <= high)):
            note = "outside its limits" + ", which is fine at the start" * (not late)
        before = (
            (_shown(recorded.get(name)), _change(value, recorded.get(name))) if recorded else ()
        )
        rows.append((name, _shown(value), *before, reading.lines.get(name, ""), note))
    print_table(
        ("output", "value", *("recorded", "change") * bool(recorded), "read from", ""), rows
    )


def _shown(value: Any) -> str:
    if value is None:
        return "NOT READ"
    return (
        f"{value.size} rows, {value.min():g} to {value.max():g}" if np.ndim(value) else repr(value)
    )


def _change(value: Array | float | None, before: Array | float | None) -> str:
    """Of a column, the largest in any row."""
    if value is None or before is None or np.shape(value) != np.shape(before):
        return ""
    changes, size = np.ravel(np.subtract(value, before)), np.abs(before).max()
    change = changes[np.abs(changes).argmax()]
    return f"{change:+.3g}" + (f" ({change / size:+.2%})" if size and change else "")


def _recorded_start(posed: Posed) -> Outcome | None:
    """The journal's run at this start, if it has the same variables and outputs."""
    try:
        contents = load(journal_beside(posed.file.path))
    except (OSError, JournalError):
        contents = Contents()
    names, own = (contents.header or {}).get("names"), posed.labels
    if not names or _meaning(Labels(**names)) != _meaning(own):
        return None
    runs, start = (*contents.runs, *contents.reused), posed.start
    return next(
        (run for x, run in runs if np.array_equal(x, start) and run.values is not None), None
    )


def _meaning(labels: Labels) -> tuple[Any, ...]:
    return labels.variables, labels.outputs, labels.maximize, labels.targets


def _differences(
    posed: Posed, reading: Reading, recorded: Outcome, again: Callable[[], Reading]
) -> list[str]:
    """An edit can hide behind an import. A second run tells it from random noise."""
    old, new = recorded.values, posed.outcome(reading).values
    if old is None or new is None or np.array_equal(old, new):
        return []
    words = "the outputs have other rows now"
    if old.shape == new.shape:
        second = posed.outcome(again()).values
        scatter = np.abs(second - new) if second is not None and second.shape == new.shape else 0
        if not (changed := np.flatnonzero(np.abs(old - new) > _CHANGE_OVER_SCATTER * scatter)).size:
            return []
        index, sign = changed[0], posed.labels.sign if changed[0] == 0 else 1
        name = value_names(posed.labels, recorded.sizes)[index]
        words = f"{name} was {sign * old[index]:.10g} and is now {sign * new[index]:.10g}"
    return [
        f"this run differs from the journal's at the same point: {words}. If the simulator has "
        f"changed, move {journal_beside(posed.file.path)} away, or its stale runs will be used"
    ]
