"""`dfo-sqp noise` and `gradient`: measurements of the simulator at one design."""

import sys
import zlib
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from math import inf

import numpy as np

from noise_estimation import NoiseEstimate, NoiseStatus, SimulationFailed
from noise_estimation.api import planned_probe
from noise_estimation.estimate import advice_of, table_lines
from noise_estimation.types import Array

from ..derivatives import planned, prepare, run, shaped
from ..evaluation.journal import Journal, OtherProblem, set_aside
from ..evaluation.journal_format import JournalError, measurement_header
from ..evaluation.journal_runs import read_journal
from ..evaluation.logbook import Rules
from ..evaluation.measurer import Measurer
from ..problem.exchange import SEEDS
from ..problem.spelling import row_names
from ..views.labels import Labels, printable
from . import exits
from .console import print_json, print_table, side_by_side, warn
from .posing import Posed
from .problem_file import probes_beside, read_problem
from .records import recorded_answer


def noise(options: Namespace) -> int:
    """The noise level of each output."""
    posed = Posed(file := read_problem(options.problem))
    if not np.ptp(file.bounds, axis=1).any():
        raise exits.BadInput(f"{options.problem}: every variable is fixed. Widen a min or a max.")
    x = _point(posed, options)
    with _measurer(posed, options, x, seeded=False) as runner:
        probe = runner.drive(planned_probe(x, *runner.bounds, None, None, file.seed))
    names = row_names(posed.rows, posed.rows.values())
    found = NoiseEstimate.from_findings(probe, False, runner.outputs.nfev)
    if runner.outputs.shape is None:
        raise exits.BadInput("every run failed. `dfo-sqp check` shows why.")
    columns = zip(
        names, found.sigma, found.bound, found.digits, found.status, found.kind, strict=True
    )
    if options.json:
        keys = ("sigma", "bound", "digits", "status", "kind")
        outputs = {
            name: dict(zip(keys, (float(sigma), float(bound), int(digits), *rest), strict=True))
            for name, sigma, bound, digits, *rest in columns
        }
        print_json({"outputs": outputs, "runs": found.nfev})
    else:
        rows = [
            (name, f"{sigma:.2g}", f"{bound:.2g}", str(digits), advice)
            for (name, sigma, bound, digits, *_), advice in zip(
                columns, advice_of(found), strict=True
            )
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
    # Beside an edge the steps may shrink to less than a format writes, and then nothing changes.
    steps_written = program.resolution()
    for index in np.flatnonzero(steps_written.any(axis=0)) if steps_written is not None else ():
        if not (found.value[:, index].any() or posed.problem.whole[index]):
            found.error[:, index] = inf
            warn([
                f"no output changed with {program.variables[index]}, perhaps since its format "
                "rounded the steps away. Give the format more digits"
            ])  # fmt: skip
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
    problem = posed.problem
    whole = [posed.labels.variables[index] for index in problem.lattice]
    if whole and (problem.whole | (problem.lower == problem.upper)).all():
        raise exits.BadInput("no variable is continuous. Try `dfo-sqp scan --vary NAME` instead.")
    warn(
        [f"the whole variables {', '.join(whole)} are held. `scan --vary` moves one"] * bool(whole)
    )
    return recorded_answer(posed)[1] if options.at == "answer" else posed.values(posed.start)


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
            name: int(np.size(reading.at_data.get(name, reading.values[name])))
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
        rules = Rules(
            file.program.timeout or inf,
            lambda: parts | posed.parts(),
            posed.broken,
            jobs=file.queue,
        )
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
