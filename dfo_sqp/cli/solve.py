"""`dfo-sqp run`."""

import sys
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from noise_estimation import SimulationFailed
from noise_estimation.types import Array

from ..evaluation.driver import Driver, StartFailed
from ..evaluation.journal import Journal
from ..evaluation.journal_format import header_record
from ..evaluation.pools import Parallelism, open_pool
from ..evaluation.simulator import assemble
from ..optimize import drive
from ..problem.constraints import OutputConstraint
from ..problem.exchange import Outcome
from ..problem.settings import checked_settings
from ..problem.standard import standard_problem
from ..report.answer import OUTPUT_COLUMNS, VARIABLE_COLUMNS, output_rows, variable_rows
from ..result import Result, build_result
from ..sqp.geometry.scales import first_scale
from ..sqp.status import MESSAGES, Status
from ..views.labels import printable
from ..views.progress import Progress
from . import exits
from .console import print_json, print_table, side_by_side
from .problem_file import ProblemFile, journal_beside, read_problem, runs_beside

# The library's advice names its own arguments.
_ADVICE = {
    Status.MAXFEV: "The budget of runs is spent. Run again with a larger --max-runs to go on.",
    Status.RUNNING: "Interrupted. This is the best point so far; the same command goes on.",
    Status.STALLED: "Stalled: neither steps nor polls make progress, yet this could not be shown "
    "to be a minimum. Start again from this point, or give the variables a scale.",
    Status.SIMULATOR_FAILING: "The simulator has begun to fail everywhere. Mend the cause, and the "
    "same command goes on.",
}


def run(options: Namespace) -> int:
    """Optimize, or resume."""
    file = read_problem(options.problem)
    driver = _driver(file, options.max_runs)
    interrupted = False
    try:
        with (
            Progress(driver, file.labels, sys.stderr if options.json else sys.stdout) as progress,
            side_by_side(file, options.jobs) as mapper,
            open_pool(_Run(file), Parallelism(mapper=mapper)) as pool,
        ):
            drive(driver, pool, [progress.show])
    except KeyboardInterrupt:
        interrupted = True
    except StartFailed:
        journal_beside(file.path).unlink()  # it holds no value, and would refuse the mended problem
        raise exits.BadInput(
            f"the run at the start failed: {driver.failures[-1][2] if driver.failures else ''}\n"
            "Mend that, or choose another start; `dfo-sqp check` tries one run."
        ) from None
    finally:
        driver.close()
    result = build_result(driver)
    if result.status in _ADVICE:
        result.message = result.message.replace(MESSAGES[result.status], _ADVICE[result.status])
    if options.json:
        print_json(_as_json(file, result))
    else:
        _print_answer(file, driver, result)
    if interrupted:
        return exits.INTERRUPTED
    return exits.DONE if result.success else exits.NOT_CONVERGED


class _Run:
    """The program's outputs in the solver's order, with a maximized objective turned over."""

    def __init__(self, file: ProblemFile) -> None:
        self._program, self._sign = file.program, file.labels.sign
        self._order = [file.program.outputs.index(name) for name in file.labels.outputs]

    def __call__(self, x: Array, slopes: bool, seed: int | None) -> Outcome:
        try:
            values = self._program.values(x)[self._order]
        except SimulationFailed as failure:
            return Outcome(None, error=str(failure))
        return assemble(self._sign * values[0], [values[1:]] if values.size > 1 else [])


def _driver(file: ProblemFile, max_runs: int | None) -> Driver:
    if file.goal is None:
        raise exits.BadInput(f'{file.path}: outputs has no goal. Give one goal = "minimize".')
    constraints = (
        [OutputConstraint(*np.transpose(list(file.limits.values())))] if file.limits else []
    )
    path = journal_beside(file.path)
    try:
        problem = standard_problem(file.start, file.bounds, constraints)
        given = file.variables[:, 3]
        scale = np.where(np.isnan(given), first_scale(problem, problem.start), given)
        settings = checked_settings(
            problem,
            None,
            None if np.isnan(given).all() else scale,
            file.tol,
            max_runs or file.max_runs,
            None,
            file.seed,
        )
        about = {"simulator": file.program.fingerprint(), "names": asdict(file.labels)}
        driver = Driver(problem, settings, Journal(path, header_record(problem, settings, about)))
    except ValueError as error:
        raise exits.BadInput(str(error).replace(", or give another path", "")) from None
    if driver.nfev:
        _announce_resume(file, path, driver.nfev)
    return driver


def _announce_resume(file: ProblemFile, journal: Path, runs: int) -> None:
    print(printable(f"Resuming from the {runs} runs in {journal}."), file=sys.stderr)
    for path in file.program.named_files():
        if path.stat().st_mtime > journal.stat().st_mtime:
            warning = (
                f"{path.name} has changed since. If its results differ, move the journal away."
            )
            print(f"Warning: {printable(warning)}", file=sys.stderr)


def _as_json(file: ProblemFile, result: Result) -> dict[str, Any]:
    labels = file.labels

    def by_output(objective: float, others: Array) -> dict[str, float]:
        named = dict(zip(labels.outputs, [objective, *others.tolist()], strict=True))
        return named | {labels.outputs[0]: objective}

    return {
        "x": dict(zip(labels.variables, result.x.tolist(), strict=True)),
        "outputs": by_output(labels.sign * result.fun, result.constr),
        "success": result.success,
        "status": result.status.name.lower(),
        "message": result.message,
        "runs": result.nfev,
        "failed_runs": result.nfail,
        "objective_error": result.fun_error,
        "violation": result.maxcv,
        "noise": by_output(float(result.noise[0]), result.noise[1:]),
        "journal": str(journal_beside(file.path)),
    }


def _print_answer(file: ProblemFile, driver: Driver, result: Result) -> None:
    print(f"\n{printable(result.message)}\n")
    if driver.has_good_run:
        print_table(VARIABLE_COLUMNS, variable_rows(driver, result, file.labels))
        print()
        print_table(OUTPUT_COLUMNS, output_rows(driver, result, file.labels))
    failed = f", {result.nfail} failed (kept in {runs_beside(file.path)})" if result.nfail else ""
    print(printable(f"\n{result.nfev} runs{failed}. Journal: {journal_beside(file.path)}"))
