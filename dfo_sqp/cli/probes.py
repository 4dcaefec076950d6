"""`dfo-sqp check`, `noise` and `gradient`: looks at the simulator at its start."""

import sys
import zlib
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from math import inf

import numpy as np

from noise_estimation import NoiseEstimate, NoiseStatus, SimulationFailed
from noise_estimation.api import planned_probe
from noise_estimation.estimate import ADVICE, table_lines
from noise_estimation.types import Array

from ..derivatives import planned, prepare, run, shaped
from ..evaluation.journal import Journal, OtherProblem, set_aside
from ..evaluation.journal_format import Contents, JournalError, measurement_header
from ..evaluation.journal_runs import load, read_journal
from ..evaluation.logbook import Rules
from ..evaluation.measurer import Measurer
from ..external.program import Reading
from ..problem.exchange import SEEDS, Outcome
from ..problem.spelling import row_names
from ..views.labels import Labels, printable, value_names
from . import exits
from .console import print_json, print_table, side_by_side, warn
from .posing import Posed
from .problem_file import NO_GOAL, journal_beside, probes_beside, read_problem

_CHANGE_OVER_SCATTER = 20.0
_MOST_LISTED = 20


def check(options: Namespace) -> int:
    """One run, and what was read from it."""
    posed = Posed(file := read_problem(options.problem))
    program, start, recorded = file.program, posed.values(posed.start), _recorded_start(posed)
    seed = recorded.seed if recorded else None
    warn(file.doubts)
    with side_by_side(file, options):
        reading = posed.read(start, seed)
        if recorded and not reading.faults:
            warn(_differences(posed, reading, recorded, lambda: posed.read(start, seed)))
    print_table(
        ("variable", "start"), [(name, str(one)) for name, one in posed.named(posed.start).items()]
    )
    rows = []
    for name in program.outputs:
        value, (low, high) = reading.values.get(name), file.limits.get(name, (-np.inf, np.inf))
        note, shown = "the goal" if name in file.goals else "", repr(value)
        if target := next((one for one in file.targets if one.name == name), None):
            note = f"fitted to {target.measured.sum()} of {target.data.size} rows"
            note = note if name in program.tables else f"fitted to {target.data[0]:g}"
        if value is None:
            shown = "NOT READ"
        elif np.ndim(value):
            shown = f"{value.size} rows, {value.min():g} to {value.max():g}"
        if value is not None and not np.all((low <= value) & (value <= high)):
            note = "outside its limits, which is fine at the start"
        rows.append((name, shown, reading.lines.get(name, ""), note))
    print()
    print_table(("output", "value", "read from", ""), rows)
    for name, lines in reading.passed_over.items():
        more = [f"and {len(lines) - _MOST_LISTED} more"] * (len(lines) > _MOST_LISTED)
        if lines:
            listed = "\n  ".join([*lines[:_MOST_LISTED], *more])
            print(printable(f"\nPassed over in the table of {name}:\n  {listed}"))
    warn(reading.doubts)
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


def _recorded_start(posed: Posed) -> Outcome | None:
    """The journal's run at this start, if it has the same outputs."""
    try:
        contents = load(journal_beside(posed.file.path))
    except (OSError, JournalError):
        return None
    names, start = (contents.header or {}).get("names") or {}, posed.start
    stored = names.get("outputs"), names.get("maximize"), names.get("targets", [])
    if stored != (posed.labels.outputs, posed.labels.maximize, posed.labels.targets):
        return None
    runs = (*contents.runs, *contents.reused)
    return next(
        (run for x, run in runs if np.array_equal(x, start) and run.values is not None), None
    )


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
        f"this run differs from the journal's at the same start: {words}. If the simulator has "
        f"changed, move {journal_beside(posed.file.path)} away, or its stale runs will be used"
    ]


def noise(options: Namespace) -> int:
    """The noise level of each output."""
    posed = Posed(file := read_problem(options.problem))
    if not np.ptp(file.bounds, axis=1).any():
        raise exits.BadInput(f"{options.problem}: every variable is fixed. Widen a min or a max.")
    x = _point(posed, options)
    with _measurer(posed, options, x, seeded=False) as runner:
        probe = runner.drive(planned_probe(x, *runner.bounds, None, None, file.seed))
    names = row_names(posed.rows, posed.rows.values())
    found = NoiseEstimate.from_findings(probe.findings, False, runner.outputs.nfev)
    if runner.outputs.shape is None:
        raise exits.BadInput("every run failed. `dfo-sqp check` shows why.")
    columns = zip(names, found.sigma, found.bound, found.digits, found.status, strict=True)
    if options.json:
        keys = ("sigma", "bound", "digits", "status")
        outputs = {
            name: dict(zip(keys, (float(sigma), float(bound), int(digits), status), strict=True))
            for name, sigma, bound, digits, status in columns
        }
        print_json({"outputs": outputs, "runs": found.nfev})
    else:
        rows = [
            (name, f"{sigma:.2g}", f"{bound:.2g}", str(digits), ADVICE[status])
            for name, sigma, bound, digits, status in columns
        ]
        print_table(("output", "sigma", "bound", "digits", "finding"), rows)
        for index, name in enumerate(names if options.table else ()):
            print(f"\n{printable(name)}", *table_lines(found.table[:, :, index]), sep="\n")
        print(f"\n{found.nfev} runs.")
    return exits.NOT_CONVERGED if NoiseStatus.FAILED in list(found.status) else exits.DONE


def gradient(options: Namespace) -> int:
    """The sensitivity of each output to each variable."""
    posed = Posed(file := read_problem(options.problem))
    program, x = file.program, _point(posed, options)
    try:
        with _measurer(posed, options, x, program.seeded) as runner:
            steps = planned(
                x,
                runner,
                options.method,
                None,
                None,
                file.seed,
                file.scale,
            )
            found = shaped(run(runner, steps), runner.outputs.nfev, scalar=False)
    except SimulationFailed:
        raise exits.BadInput("the run at the start failed. `dfo-sqp check` shows why.") from None
    except ValueError as error:
        raise exits.BadInput(str(error)) from None
    entries = {
        output: {
            variable: {"value": float(found.value[i, j]), "error": float(found.error[i, j])}
            for j, variable in enumerate(program.variables)
            if j not in posed.problem.lattice
        }
        for i, output in enumerate(row_names(posed.rows, posed.rows.values()))
    }
    if options.json:
        print_json({"outputs": entries, "runs": found.nfev})
    else:
        rows = [
            (output, variable, f"{entry['value']:.6g}", f"+/- {entry['error']:.2g}")
            for output, by_variable in entries.items()
            for variable, entry in by_variable.items()
        ]
        print_table(("output", "variable", "sensitivity", "error"), rows)
        print(f"\n{found.nfev} runs.")
    return (
        exits.DONE
        if np.isfinite(found.value[:, ~posed.problem.whole]).all()
        else exits.NOT_CONVERGED
    )


def _point(posed: Posed, options: Namespace) -> Array:
    """The start or the answer, in the user's units. Whole variables are held there."""
    problem, path = posed.problem, journal_beside(posed.file.path)
    whole = [posed.labels.variables[index] for index in problem.lattice]
    if whole and (problem.whole | (problem.lower == problem.upper)).all():
        raise exits.BadInput("no variable is continuous. Try `dfo-sqp scan --vary NAME` instead.")
    warn(
        [f"the whole variables {', '.join(whole)} are held. `scan --vary` moves one"] * bool(whole)
    )
    if options.at != "answer":
        return posed.values(posed.start)
    try:
        contents = load(path)
    except (OSError, JournalError):
        contents = Contents()
    names = Labels(**(contents.header or {}).get("names") or {"variables": [], "outputs": []})
    if not contents.result or (names.variables, names.choices) != (
        posed.labels.variables,
        posed.labels.choices,
    ):
        raise exits.BadInput("there is no answer yet. `dfo-sqp run` finds one.")
    return np.asarray(
        np.clip(names.values(np.array(contents.result["x"], float)), *posed.file.bounds.T)
    )


@contextmanager
def _measurer(posed: Posed, options: Namespace, x: Array, seeded: bool) -> Iterator[Measurer]:
    """Runs the program, and keeps the runs beside the problem file."""
    file, path = posed.file, probes_beside(posed.file.path)
    if file.program.tables:  # only a run shows how many rows each has
        with side_by_side(file, options):
            reading = posed.read(x, None)
        if reading.faults:
            raise exits.BadInput("the first run failed. `dfo-sqp check` shows why.")
        posed.rows |= {
            name: int(np.size(reading.values[name]))
            for name in posed.rows
            if name in reading.values
        }
    outputs = row_names(posed.rows, posed.rows.values())
    names = asdict(Labels(file.program.variables, outputs))
    parts = posed.parts() | {"the outputs": ascii(outputs)}
    header = measurement_header(file.start, posed.about | {"names": names, "parts": parts})

    def open_journal() -> Journal:
        try:
            journal = Journal(path, header)
        except OtherProblem:
            set_aside(path)
            journal = Journal(path, header)
        if journal.contents.runs:
            words = f"The {len(journal.contents.runs)} runs in {path} are used where they fit."
            print(printable(f"{words} Move it away to measure afresh."), file=sys.stderr)
        return journal

    with side_by_side(file, options) as parallelism:
        fun = posed.outputs if seeded or not file.program.seeded else _UnpairedSeeds(posed)
        _, runner = prepare(
            fun, x, (), np.where(posed.problem.whole, x, file.bounds.T).T, None, None, seeded=seeded
        )
        rules = Rules(file.program.timeout or inf, lambda: parts | posed.parts())
        try:
            yield replace(runner, open_journal=open_journal, parallelism=parallelism, rules=rules)
        except JournalError as error:
            raise exits.BadInput(str(error)) from None
        finally:
            if (
                runner.outputs.nfev
                and runner.outputs.shape is None
                and read_journal(path).failed.all()
            ):
                path.unlink()  # failures alone would be replayed to the mended simulator


@dataclass(frozen=True)
class _UnpairedSeeds:
    """A new seed at each point, so that a probe sees the noise from seed to seed."""

    posed: Posed

    def __call__(self, x: Array) -> Array:
        return self.posed.outputs(x, zlib.crc32(x.tobytes()) % SEEDS)
