"""`dfo-sqp check`, `noise` and `gradient`: looks at the simulator at its start."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace

import numpy as np

from noise_estimation import NoiseEstimate, NoiseStatus, SimulationFailed
from noise_estimation.api import planned_probe
from noise_estimation.estimate import ADVICE, table_lines

from ..derivatives import planned, prepare, run, shaped
from ..evaluation.journal import Journal, OtherProblem, set_aside
from ..evaluation.journal_format import JournalError, measurement_header
from ..evaluation.journal_runs import read_journal
from ..evaluation.measurer import Measurer
from ..views.labels import Labels, printable
from . import exits
from .console import print_json, print_table, side_by_side
from .problem_file import ProblemFile, probes_beside, read_problem


def check(options: Namespace) -> int:
    """One run, and what was read from it."""
    file = read_problem(options.problem)
    program = file.program
    with side_by_side(file, 1):
        reading = program.read(file.start)
    print_table(
        ("variable", "start"),
        list(zip(program.variables, map(repr, file.start.tolist()), strict=True)),
    )
    rows = []
    for name in program.outputs:
        value, (low, high) = reading.values.get(name), file.limits.get(name, (-np.inf, np.inf))
        note = "the goal" if name == file.goal else ""
        if value is not None and not low <= value <= high:
            note = "outside its limits, which is fine at the start"
        rows.append((name, "NOT READ" if value is None else repr(value), note))
    print()
    print_table(("output", "value", ""), rows)
    faults = [*reading.faults, f"its files are kept in {reading.folder}"] if reading.faults else []
    if file.goal is None:
        faults.append('outputs has no goal, which `run` needs. Give one goal = "minimize"')
    if faults:
        raise exits.BadInput(f"{options.problem}: the check failed:\n  " + "\n  ".join(faults))
    print("\nEvery output was read.")
    return exits.DONE


def noise(options: Namespace) -> int:
    """The noise level of each output."""
    file = read_problem(options.problem)
    if not np.ptp(file.bounds, axis=1).any():
        raise exits.BadInput(f"{options.problem}: every variable is fixed. Widen a min or a max.")
    with _measurer(file, options) as runner:
        probe = runner.drive(planned_probe(file.start, *runner.bounds, None, None, file.seed))
    found = NoiseEstimate.from_findings(probe.findings, False, runner.outputs.nfev)
    if runner.outputs.shape is None:
        raise exits.BadInput("every run failed. `dfo-sqp check` shows why.")
    columns = zip(
        file.program.outputs, found.sigma, found.bound, found.digits, found.status, strict=True
    )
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
        for index, name in enumerate(file.program.outputs if options.table else ()):
            print(f"\n{printable(name)}", *table_lines(found.table[:, :, index]), sep="\n")
        print(f"\n{found.nfev} runs.")
    return exits.NOT_CONVERGED if NoiseStatus.FAILED in list(found.status) else exits.DONE


def gradient(options: Namespace) -> int:
    """The sensitivity of each output to each variable."""
    file = read_problem(options.problem)
    program = file.program
    try:
        with _measurer(file, options) as runner:
            steps = planned(file.start, runner, options.method, None, None, file.seed)
            found = shaped(run(runner, steps), runner.outputs.nfev, scalar=False)
    except SimulationFailed:
        raise exits.BadInput("the run at the start failed. `dfo-sqp check` shows why.") from None
    except ValueError as error:
        raise exits.BadInput(str(error)) from None
    entries = {
        output: {
            variable: {"value": float(found.value[i, j]), "error": float(found.error[i, j])}
            for j, variable in enumerate(program.variables)
        }
        for i, output in enumerate(program.outputs)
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
    return exits.DONE if np.isfinite(found.value).all() else exits.NOT_CONVERGED


@contextmanager
def _measurer(file: ProblemFile, options: Namespace) -> Iterator[Measurer]:
    """Runs the program, and keeps the runs beside the problem file."""
    path = probes_beside(file.path)
    names = asdict(Labels(file.program.variables, file.program.outputs))
    header = measurement_header(
        file.start, {"simulator": file.program.fingerprint(), "names": names}
    )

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

    with side_by_side(file, options.jobs) as mapper:
        _, runner = prepare(file.program.values, file.start, (), file.bounds, None, mapper)
        try:
            yield replace(runner, open_journal=open_journal)
        except JournalError as error:
            raise exits.BadInput(str(error)) from None
        finally:
            if (
                runner.outputs.nfev
                and runner.outputs.shape is None
                and read_journal(path).failed.all()
            ):
                path.unlink()  # failures alone would be replayed to the mended simulator
