"""The table that `ask` writes and `tell` reads: a row for each run, with cells for its outputs."""

import csv
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from noise_estimation.types import Array

from ..evaluation.journal_format import Contents
from ..evaluation.journal_runs import inert
from ..external.cells import Line
from ..external.numbers import Unreadable
from ..external.rows import Column
from ..problem.exchange import Outcome
from .exits import BadInput
from .points_file import Points, column_values, columns_of, read_points
from .posing import Posed

Asked = Mapping[int, tuple[Array, int | None]]  # each run's point and seed, by its number
_FAILED = re.compile(r"fail(ed|ure)?|diverged|nan", re.IGNORECASE)
# A spreadsheet saves a cell as it shows it, which is with this many digits or more by default.
_FEWEST_DIGITS = 6


@dataclass(frozen=True)
class Result:
    """A row that is not on record yet. It has a `number` if it was asked for."""

    number: int | None
    x: Array
    outcome: Outcome


def write_asked(path: Path, posed: Posed, asked: Asked, decimal: str) -> None:
    seeds = ["seed"] * posed.file.program.seeded
    heads = [_run_head(posed), *posed.labels.variables, *seeds, *_measured(posed)]

    def cell(value: object) -> str:
        return inert(value) if isinstance(value, str) else repr(value).replace(".", decimal)

    # The mark at the start tells Excel that this is UTF-8.
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        table = csv.writer(file, delimiter=";" if decimal == "," else ",")
        table.writerow(map(inert, heads))
        for number, (x, seed) in asked.items():
            cells = [number, *posed.named(x).values(), *[seed] * len(seeds)]
            table.writerow([*map(cell, cells), *[""] * (len(heads) - len(cells))])


def read_results(
    path: Path, posed: Posed, past: Contents, decimal: str
) -> tuple[list[Result], list[str]]:
    """The rows that are news to the journal, and any doubts. Nothing is taken from a bad table."""
    names = [_run_head(posed), *_measured(posed), *["seed"] * posed.file.program.seeded]
    table = read_points(path, posed.file.variables, decimal, names)
    try:
        for index in np.flatnonzero(np.isnan(table.values[0])):
            raise BadInput(f"it has no column for {posed.labels.variables[index]}. Add one.")
        heads = {names[k]: head for head, k in columns_of(table.header.names, names).items()}
        numbers = [_cell(table, line, heads.get(names[0])) for line in table.lines]
        rows = zip(
            table.lines, table.values, numbers, _outputs(table, heads, posed, decimal), strict=True
        )
        matcher = _Matcher(posed, past, table.doubts.copy())
        found = [matcher.news(*row) for row in rows if row[3] != {}]
    except (BadInput, Unreadable) as error:
        raise BadInput(f"{path}: {str(error).rstrip('.')}.") from None
    return [one for one in found if one], matcher.doubts


def _run_head(posed: Posed) -> str:
    taken = {name.casefold() for name in (*posed.labels.variables, *posed.file.program.outputs)}
    return "run" if "run" not in taken else "run_number"


def _measured(posed: Posed) -> list[str]:
    """The outputs that have a cell. The others are formulas."""
    program = posed.file.program
    for name in sorted(program.tables):
        raise BadInput(
            f"outputs.{name} has many rows in each run, which do not fit in a cell. Use the "
            "folders of `ask`, without --csv and --from."
        )
    return [name for name, spec in program.specs.items() if "formula" not in spec]


def _cell(table: Points, line: Line, head: str | None) -> str:
    return "".join(line.cells[table.header.names.index(head) :][:1]) if head else ""


def _outputs(
    table: Points, heads: dict[str, str], posed: Posed, decimal: str
) -> list[dict[str, float] | None]:
    """Of each line, those that are filled in; or None if its run failed."""
    rows: list[dict[str, float]] = [{} for _ in table.lines]
    failed, optional = set[int](), posed.file.program.optional
    for name in _measured(posed):
        if name not in heads:
            if name not in optional:
                raise BadInput(f"it has no column for the output {name}. Add one.")
            continue
        cells = {k: _cell(table, line, heads[name]) for k, line in enumerate(table.lines)}
        bad = {k for k, cell in cells.items() if _FAILED.fullmatch(cell)}
        failed |= bad
        cells = {k: cell for k, cell in cells.items() if cell and k not in bad}
        own = Column(
            [(cell, table.lines[k]) for k, cell in cells.items()],
            unit=table.units.get(heads[name], ""),
        )
        values = column_values(own, heads[name], name, posed.file.units.get(name), decimal)
        for k, value in zip(cells, values.tolist(), strict=True):
            if np.isnan(value) and name not in optional:
                raise BadInput(
                    f"line {table.lines[k].number} has {cells[k]!r} for {name}. Write failed for "
                    "a run that failed, and nothing for one that is still to be made."
                )
            rows[k] |= {} if np.isnan(value) else {name: value}
    return [None if k in failed else row for k, row in enumerate(rows)]


class _Matcher:
    """Finds the run that each row stands for."""

    def __init__(self, posed: Posed, past: Contents, doubts: list[str]) -> None:
        self._posed, self._past, self.doubts = posed, past, doubts
        self._wanted, self._seen = past.wanted(), set[int]()
        self._known = [(posed.values(x), run) for x, run in past.all_runs]

    def news(
        self, line: Line, values: Array, label: str, outputs: dict[str, float] | None
    ) -> Result | None:
        outcome, asked = self._outcome(line, values, outputs), self._past.asked
        number = int(label) if label.isdecimal() and len(label) < 12 else 0
        if 0 < number <= len(asked) and self._is_at(values, asked[number - 1][0]):
            if number in self._seen:
                raise BadInput(f"line {line.number} repeats run {number}. Clear its number.")
            self._seen.add(number)
            if number not in self._wanted:
                if not self._on_record(values, outcome):
                    self.doubts.append(
                        f"run {number} is on record with other outputs than line {line.number} "
                        "has, and the record stands. Clear the number to add that line as a run"
                    )
                return None
        elif near := [k for k, (x, _) in self._wanted.items() if self._is_at(values, x)]:
            number = min(
                near, key=lambda k: np.abs(self._posed.values(asked[k - 1][0]) - values).sum()
            )
        else:
            return self._unasked(line, values, number, outcome)
        x = self._wanted.pop(number)[0]
        return Result(number, x, self._outcome(line, self._posed.values(x), outputs))

    def _unasked(self, line: Line, values: Array, number: int, outcome: Outcome) -> Result | None:
        if self._on_record(values, outcome):
            return None
        if self._posed.file.program.seeded:
            raise BadInput(f"line {line.number} was not asked for, so it has no seed. Remove it.")
        if number in self._wanted:
            self.doubts.append(
                f"line {line.number} is not at the point of run {number}, so it counts as a run of "
                "its own, and that one is still wanted. If a variable cannot be set so finely, "
                "give it a step"
            )
        return Result(None, self._posed.to_solver(values[None])[0], outcome)

    def _outcome(self, line: Line, values: Array, outputs: dict[str, float] | None) -> Outcome:
        if outputs is None:
            return Outcome(None, error="told as failed")
        try:
            run = Outcome(None, outputs=outputs)
            return replace(
                self._posed.recalled(values, run, self._posed.file.program.specs)[1], doubts=()
            )
        except LookupError as lack:
            raise BadInput(
                f"line {line.number} has no {lack.args[0]}. Fill in all of its outputs, or none."
            ) from None

    def _is_at(self, values: Array, x: Array) -> bool:
        return _is_rounded(values, self._posed.values(x))

    def _on_record(self, values: Array, outcome: Outcome) -> bool:
        def measured(run: Outcome) -> list[float]:
            return [(run.outputs or {}).get(name, np.nan) for name in _measured(self._posed)]

        return any(
            _is_rounded(values, at) and np.array_equal(measured(run), measured(outcome), True)
            for at, run in self._known
        )


def _is_rounded(values: Array, exact: Array) -> bool:
    """Whether each value is the exact one, but for the digits that a spreadsheet drops."""
    return bool(np.isclose(values, exact, rtol=10.0 ** (1 - _FEWEST_DIGITS), atol=0).all()) and all(
        any(float(f"{full:.{digits}g}") == value for digits in range(_FEWEST_DIGITS, 18))
        or abs(value - full) <= 1e-14 * abs(full)
        for value, full in zip(values.tolist(), exact.tolist(), strict=True)
    )
