"""`dfo-sqp run`."""

import sys
from argparse import Namespace
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from noise_estimation.types import Array

from ..evaluation.backends import Record
from ..evaluation.driver import Driver, Method, StartFailed
from ..evaluation.journal_runs import run_at
from ..evaluation.pools import Parallelism, Pool, open_pool
from ..evaluation.study_book import other_rows
from ..external import folders
from ..external.shapes import differences
from ..external.templates import Overflow
from ..optimize import drive, timed
from ..problem.exchange import Outcome, Request
from ..problem.settings import Settings
from ..recording import RecordedSolve
from ..report.answer import Answer, answer_tables, in_file_words
from ..report.design import twin_table
from ..report.studies import front_table, tolerance_json, tolerance_table, tolerance_words
from ..search.starts import Starts
from ..search.worst_case import WorstCase
from ..studies.backoff import MOST_YIELD, BackOff
from ..studies.front import POINTS, Front
from ..studies.tradeoff import for_front
from ..studies.twin.search import with_twin
from ..views.labels import constraint_noise, objective_of, printable
from ..views.progress import Progress
from . import exits
from .coarse import coarse_runs
from .console import print_json, print_table, side_by_side, warn
from .posing import Posed
from .problem_file import NO_GOAL, best_beside, journal_beside, read_problem, runs_beside
from .records import file_settings, in_commands_words, open_journal

# A solve for a yield has the budget of this many plain ones.
_SOLVES_FOR_A_YIELD = 3


def run(options: Namespace) -> int:
    """Optimize, or resume."""
    posed = Posed(file := read_problem(options.problem))
    if file.goal is None and not file.targets:
        raise exits.BadInput(f"{file.path}: {NO_GOAL}.")
    interrupted, driver = False, None
    try:
        with side_by_side(file, options) as parallelism, ExitStack() as stack:
            stack.enter_context(closing(driver := open_driver(posed, options, parallelism, stack)))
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
        raise start_failed(posed, driver) from None
    code = conclude(posed, driver, {} if options.json else None)
    return exits.INTERRUPTED if interrupted else code


def start_failed(posed: Posed, driver: Driver) -> exits.BadInput:
    if not any(run.values is not None for _, run in driver.past.all_runs):
        # it holds no value, and would refuse the mended problem
        journal_beside(posed.file.path).unlink()
    return exits.BadInput(
        f"the run at the start failed: {driver.failures[-1][2] if driver.failures else ''}\n"
        "Mend that, or choose another start; `dfo-sqp check` tries one run."
    )


def conclude(posed: Posed, driver: RecordedSolve, json: dict[str, Any] | None) -> int:
    """Print the answer, as JSON with these further keys if any, and give the exit code."""
    result = driver.result()
    answer = Answer(posed.problem, driver.past, result, posed.labels)
    result.message = in_file_words(result.message) + _shape_at_answer(posed, driver, result.x)
    written = driver.has_good_run and len(posed.file.goals) < 2 and _write_design(posed, result.x)
    if json is not None:
        print_json(_as_json(posed, answer) | json)
    else:
        _print_answer(posed, answer, written)
    return exits.DONE if result.success else exits.NOT_CONVERGED


class _Watchful:
    """A pool that fails a run whose table has other rows."""

    def __init__(self, pool: Pool, driver: Driver) -> None:
        self._pool, self._driver = pool, driver

    def __call__(self, request: Request, record: Record) -> None:
        def checked(row: int, outcome: Outcome) -> None:
            if outcome.values is not None:
                if (usual := self._driver.sizes) not in (None, outcome.sizes):
                    outcome = Outcome(None, error=other_rows(outcome.sizes, usual or ()))
                elif usual is None:
                    try:
                        self._driver.check_sizes(outcome.sizes)
                    except ValueError as error:
                        raise exits.BadInput(f'{error} Or take "max" or "min" for "all".') from None
            record(row, outcome)

        self._pool(request, checked)


def _shape_at_answer(posed: Posed, driver: Driver, x: Array) -> str:
    """Say so if the answer rests on a run whose output is unlike the start's."""
    start, answer = (run_at(driver.past, point) for point in (posed.start, x))
    names = differences((answer and answer.shapes) or {}, (start and start.shapes) or {})
    return "".join(f" The answer's own run is such a one, so check {name!r}." for name in names)


def open_driver(
    posed: Posed,
    options: Namespace,
    parallelism: Parallelism,
    stack: ExitStack,
    patient: bool = False,
) -> RecordedSolve:
    """What it needs is closed with the `stack`."""
    path = journal_beside(posed.file.path)
    with in_commands_words(posed, options):
        settings, method = _search(posed, options, file_settings(posed, options))
        tol, rtol = vars(options).get("tol") or (posed.file.tol, posed.file.rtol)
        study = settings.study | ({"coarse": True} if posed.file.coarse else {})
        settings = replace(settings, tol=tol, rtol=rtol or 0.0, study=study)
        journal, rules = open_journal(posed, options, settings)
        stack.callback(journal.close)
        if posed.file.coarse:
            method = with_twin(
                method, stack.enter_context(coarse_runs(posed, settings, parallelism))
            )
        driver = RecordedSolve(posed.problem, settings, journal, rules, patient, method)
    driver.names = posed.labels.variables
    if driver.replayed and not patient:
        print(printable(f"Resuming from the {driver.replayed} runs in {path}."), file=sys.stderr)
    return driver


def _search(posed: Posed, options: Namespace, settings: Settings) -> tuple[Settings, Method]:
    """One solve, a front, or a solve for a yield."""
    file, share = posed.file, vars(options)["yield"]
    own_budget = not (options.max_runs or file.max_runs)
    if len(file.goals) > 1 and share:
        raise ValueError("--yield takes one goal. Give the other a min or a max.")
    if len(file.goals) > 1:
        return for_front(
            settings, options.points or file.points or POINTS, own_budget, *posed.labels.second_goal
        ), Front
    if options.points:
        raise ValueError("--points is for a trade-off. Give a second output a goal.")
    if not share:
        worst = [] if file.coarse else posed.worst_cases
        return settings, partial(WorstCase, worst) if worst else Starts
    if share > MOST_YIELD:
        raise ValueError(
            f"--yield is limited to {MOST_YIELD}. For more, tighten the limits by hand."
        )
    study = {"yield": share} | {key: one.tolist() for key, one in vars(posed.scatter()).items()}
    budget = settings.maxfev * (_SOLVES_FOR_A_YIELD if own_budget else 1)
    return replace(settings, study=study, maxfev=budget), BackOff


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
        return {"x": posed.named(record.x), "outputs": named}

    _, error, noise = objective_of(result)
    found: dict[str, Any] = point(result) | {
        "success": result.success,
        "status": result.status.name.lower(),
        "message": result.message,
        "runs": result.nfev,
        "coarse_runs": result.coarse_nfev,
        "failed_runs": result.nfail,
        "objective_error": error,
        "excess": result.excess,
        "violation": result.maxcv,
        "noise": outputs(noise, constraint_noise(result)),
        "multipliers": answer.multipliers(),
        "minima": list(map(point, result.minima)),
        "journal": str(journal_beside(posed.file.path)),
    }
    found["output_errors"] = outputs(error, result.get("constr_error", np.nan * result.constr))
    if labels.second_goal:
        designs = zip(found.pop("minima"), result.minima, strict=True)
        found["front"] = [design | {"checked": one.starts > 0} for design, one in designs]
    if "coarse_error" in result:
        found["coarse_errors"] = outputs(
            labels.sign * result.coarse_error[0], result.coarse_error[1:]
        )
    if "tolerance" in result:
        study = found["tolerance"] = tolerance_json(result.tolerance, labels, answer.sizes or ())
        found |= {key: study[key] for key in ("yield", "yield_error")}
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
    tables = [] if answer.sizes is None else answer_tables(answer)
    if posed.labels.second_goal and result.minima:
        tables = [front_table(result, posed.labels)]
    if "tolerance" in result:
        tables.append(
            tolerance_table(result.tolerance, posed.labels, posed.problem, answer.sizes or ())
        )
    if "coarse_error" in result:
        tables.append(twin_table(answer))
    for columns, rows in tables:
        print_table(columns, rows)
        print()
    if "tolerance" in result:
        print(tolerance_words(result.tolerance))
    kept = f" (up to {folders.MOST_KEPT} kept in {runs_beside(path)})" * runs_beside(path).exists()
    failed = f", {result.nfail} failed{kept}" if result.nfail else ""
    coarse = f", and {result.coarse_nfev} coarse ones" * bool(result.coarse_nfev)
    print(printable(f"{result.nfev} runs{failed}{coarse}. Journal: {journal_beside(path)}"))
    if written:
        print(printable(f"The inputs at the answer: {best_beside(path)}"))
