"""`dfo-sqp run`."""

import shlex
import sys
from argparse import Namespace
from contextlib import closing, suppress
from math import inf
from typing import Any

import numpy as np

from noise_estimation.types import Array

from ..evaluation.backends import Record
from ..evaluation.driver import Driver, StartFailed
from ..evaluation.journal import OtherProblem, OtherSimulator
from ..evaluation.journal_format import header_record
from ..evaluation.logbook import Rules
from ..evaluation.pools import Pool, open_pool
from ..evaluation.reuse import open_record
from ..external import folders
from ..external.templates import Overflow
from ..optimize import drive, timed
from ..problem.exchange import Outcome, Request
from ..problem.settings import checked_settings
from ..recording import RecordedSolve
from ..report.answer import Answer, answer_tables, in_file_words
from ..views.labels import constraint_noise, objective_of, printable
from ..views.progress import Progress
from . import exits
from .console import print_json, print_table, side_by_side, warn
from .posing import Posed
from .problem_file import NO_GOAL, best_beside, journal_beside, read_problem, runs_beside


def run(options: Namespace) -> int:
    """Optimize, or resume."""
    posed = Posed(file := read_problem(options.problem))
    if file.goal is None and not file.targets:
        raise exits.BadInput(f"{file.path}: {NO_GOAL}.")
    interrupted, driver = False, None
    try:
        with side_by_side(file, options) as parallelism, closing(driver := _driver(posed, options)):
            warn(file.doubts)
            with (
                Progress(
                    driver,
                    posed.labels,
                    sys.stderr if options.json else sys.stdout,
                    parallelism.count,
                ) as progress,
                open_pool(timed(posed, driver.settings), parallelism) as pool,
            ):
                drive(driver, _Watchful(pool, driver), [progress.show])
    except KeyboardInterrupt:
        if driver is None:
            raise
        interrupted = True
    except StartFailed:
        assert driver
        if not driver.reused:  # it holds no value, and would refuse the mended problem
            journal_beside(file.path).unlink()
        raise exits.BadInput(
            f"the run at the start failed: {driver.failures[-1][2] if driver.failures else ''}\n"
            "Mend that, or choose another start; `dfo-sqp check` tries one run."
        ) from None
    result = driver.result()
    answer = Answer(posed.problem, driver.past, result, posed.labels)
    result.message = in_file_words(result.message)
    written = driver.has_good_run and _write_design(posed, result.x)
    if options.json:
        print_json(_as_json(posed, answer))
    else:
        _print_answer(posed, answer, written)
    if interrupted:
        return exits.INTERRUPTED
    return exits.DONE if result.success else exits.NOT_CONVERGED


class _Watchful:
    """A pool that voices the first run's doubts, and fails a run whose table has other rows."""

    def __init__(self, pool: Pool, driver: Driver) -> None:
        self._pool, self._driver, self._warned = pool, driver, False

    def __call__(self, request: Request, record: Record) -> None:
        def checked(row: int, outcome: Outcome) -> None:
            if outcome.values is not None:
                if not self._warned:
                    self._warned = True
                    warn(outcome.doubts)
                if (usual := self._driver.sizes) not in (None, outcome.sizes):
                    words = (
                        f"the outputs have {list(outcome.sizes)} rows, but had {list(usual or ())}"
                    )
                    outcome = Outcome(None, error=f'{words}. If that may vary, take "max" or "min"')
                elif usual is None:
                    try:
                        self._driver.check_sizes(outcome.sizes)
                    except ValueError as error:
                        raise exits.BadInput(f'{error} Or take "max" or "min" for "all".') from None
            record(row, outcome)

        self._pool(request, checked)


def _driver(posed: Posed, options: Namespace) -> RecordedSolve:
    file, path = posed.file, journal_beside(posed.file.path)
    again = f"dfo-sqp run {shlex.quote(str(file.path))}"
    try:
        settings = checked_settings(
            posed.problem,
            None,
            posed.scale,
            file.tol,
            options.max_runs or file.max_runs,
            None,
            file.seed,
            seeded=file.program.seeded,
            maxtime=options.max_time or file.max_time,
            batch=options.batch or file.batch,
            starts=posed.starts(options.starts),
            **file.fit_options,
        )
        header = header_record(posed.problem, settings, posed.about)
        record = open_record(path, header, options.reuse, options.trust, posed.recalled)
        driver = RecordedSolve(
            posed.problem, settings, record, Rules(file.program.timeout or inf, posed.parts)
        )
    except OtherSimulator as error:
        reuse = "".join(f" --reuse {shlex.quote(name)}" for name in options.reuse or ())
        raise exits.BadInput(
            f"The journal {error.path} belongs to a different problem: the simulator has "
            "changed, in "
            f"{', '.join(error.changed)}. If its results differ, move the journal away. If "
            "they are "
            f"the same, go on with:\n  {again}{reuse} --trust"
        ) from None
    except OtherProblem as error:
        raise exits.BadInput(
            f"{str(error).partition(' To solve')[0]} To solve the new one from its runs:\n"
            f"  {again} --reuse {shlex.quote(str(path))}{' --trust' * options.trust}"
        ) from None
    except ValueError as error:
        raise exits.BadInput(str(error).replace(", or give another path", "")) from None
    driver.names = posed.labels.variables
    if driver.replayed:
        print(printable(f"Resuming from the {driver.replayed} runs in {path}."), file=sys.stderr)
    return driver


def _write_design(posed: Posed, x: Array) -> bool:
    """Leave the inputs at the answer. False if the program takes them in its command alone."""
    folder, program = best_beside(posed.file.path), posed.file.program
    folder.mkdir(exist_ok=True)
    with suppress(Overflow):
        program.write_inputs(folder, program.named(posed.values(x)))
    with suppress(OSError):
        folder.rmdir()
    return folder.exists()


def _as_json(posed: Posed, answer: Answer) -> dict[str, Any]:
    labels, result = posed.labels, answer.result

    def variables(values: Array) -> dict[str, float]:
        return dict(zip(labels.variables, values.tolist(), strict=True))

    def outputs(objective: float, others: Array) -> dict[str, Any]:
        named = {
            name: part.tolist() if name in posed.file.program.tables else float(part[0])
            for name, part in answer.by_output(others)
        }
        return {labels.outputs[0]: float(objective)} | named | {labels.outputs[0]: float(objective)}

    def point(record: Any) -> dict[str, Any]:
        value = labels.sign * objective_of(record)[0]
        others = {
            name: np.asarray(one).tolist() for name, one in answer.other_outputs(record.x).items()
        }
        named = outputs(value, answer.constraint_values(record)) | others
        return {"x": variables(posed.values(record.x)), "outputs": named}

    _, error, noise = objective_of(result)
    found = point(result) | {
        "success": result.success,
        "status": result.status.name.lower(),
        "message": result.message,
        "runs": result.nfev,
        "failed_runs": result.nfail,
        "objective_error": error,
        "violation": result.maxcv,
        "noise": outputs(noise, constraint_noise(result)),
        "multipliers": answer.multipliers(),
        "minima": list(map(point, result.minima)),
        "journal": str(journal_beside(posed.file.path)),
    }
    if labels.targets:
        covariance = labels.errors(result.x, labels.errors(result.x, result.covariance).T)
        found["x_error"] = variables(labels.errors(result.x, result.x_error))
        found["covariance"] = covariance.tolist()
        for key in ("undetermined", "at_bound"):
            found[key] = [labels.variables[index] for index in result[key]]
    return found


def _print_answer(posed: Posed, answer: Answer, written: bool) -> None:
    path, result = posed.file.path, answer.result
    print(f"\n{printable(result.message)}\n")
    for columns, rows in answer_tables(answer) if answer.sizes is not None else ():
        print_table(columns, rows)
        print()
    kept = f" (up to {folders.MOST_KEPT} kept in {runs_beside(path)})" * runs_beside(path).exists()
    failed = f", {result.nfail} failed{kept}" if result.nfail else ""
    print(printable(f"{result.nfev} runs{failed}. Journal: {journal_beside(path)}"))
    if written:
        print(printable(f"The inputs at the answer: {best_beside(path)}"))
