"""The result of a solve, built from the driver's state."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import OptimizeResult

from noise_estimation.verdict import BOUND_OVER_SIGMA

from .evaluation.driver import Driver
from .evaluation.journal_format import Contents
from .fit_result import ERROR_BAR, error_keys, fit_keys, fit_remarks
from .problem.standard import Problem
from .sqp.core.comparison import best_run
from .sqp.core.estimate import Estimate
from .sqp.core.limits import Limits
from .sqp.status import JUMPS, MESSAGES, UNDER_JUMPS, Status
from .views.labels import Labels, objective_of, with_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# The messages of these say themselves whether the point is feasible.
_SAY_FEASIBLE = (Status.CONVERGED, Status.INFEASIBLE)
# Every result has these keys. They keep these values unless the solve has found better ones.
UNKNOWNS = {"excess": np.nan, "coarse_nfev": 0}


class Result(OptimizeResult):  # type: ignore[misc]
    """A SciPy `OptimizeResult` that prints as a short summary. `docs/minimize.md` has its keys."""

    def __repr__(self) -> str:
        def vector(values: Any, digits: int) -> str:
            formatter: Any = {"float_kind": lambda value: f"{value:.{digits}g}"}
            return np.array2string(values, formatter=formatter, threshold=12, prefix=" " * 14)

        value, error, _ = objective_of(self)
        lines = [
            self.message,
            f"  {'cost' if 'cost' in self else 'objective':11} {with_error(value, error)}",
            f"  x           {vector(self.x, 7)}",
            *([f"  x_error     {vector(self.x_error, 2)}"] if "x_error" in self else []),
            f"  violation   {self.maxcv:.2g}",
            f"  noise       {vector(self.noise, 2)}",
            f"  runs        {self.nfev} ({self.nfail} failed), in {self.nit} iterations",
        ]
        for number, one in enumerate(self.minima if len(self.minima) > 1 else (), 1):
            lines.append(f"  minimum {number:<3} {objective_of(one)[0]:.8g} at {vector(one.x, 4)}")
        return "\n".join(lines)

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(repr(self))

    def plot(self) -> Figure:
        """Draw the objective, the violation and the variables against runs."""
        from .views.plots import result_figure

        return result_figure(self)


def iterate_record(driver: Driver, estimate: Estimate, nit: int, nfev: int, nfail: int) -> Any:
    """One point of a solve, as callbacks and `history` see it."""
    record = _point_record(driver.problem, Limits(*driver.limits), estimate)
    record.update(nit=nit, nfev=nfev, nfail=nfail)
    if driver.problem.fit:
        fitted, loss = estimate.residuals, driver.settings.loss
        run = None if fitted and not loss else driver.residuals_at(estimate.x)
        seen = np.full(1, np.nan) if run is None else loss.roots(run)[0] if loss else run
        value, leftover = (fitted.value, fitted.leftover) if fitted else (seen, 1.0)
        latest = fitted or driver.solver.tracker.residuals
        sigma = latest.sigma if latest else np.nan * value
        record.update(fit_keys(record, value, sigma, leftover, loss, run))
    return record


def _point_record(problem: Problem, limits: Limits, estimate: Estimate) -> Any:
    violation = limits.violation(estimate.outputs).max(initial=0.0)
    return OptimizeResult(
        x=estimate.x.copy(),
        fun=float(estimate.outputs[0]),
        fun_error=ERROR_BAR * float(estimate.errors[0]),
        constr=estimate.outputs[1:].copy(),
        constr_error=ERROR_BAR * estimate.errors[1:],
        maxcv=max(float(violation), problem.linear_violation(estimate.x)),
        multipliers=estimate.multipliers.copy(),
        noise=BOUND_OVER_SIGMA * estimate.sigma,
        excess=float(estimate.excess),
    )


def _feasible(problem: Problem, limits: Limits, estimate: Estimate) -> bool:
    """An equality need hold only to within its noise. Nothing is said where no run is good."""
    errors = np.nan_to_num(ERROR_BAR * estimate.errors[1:]) * (limits.lower == limits.upper)
    met = np.isnan(estimate.outputs[0]) or limits.met(estimate.outputs, errors)
    return bool(met) and problem.linear_violation(estimate.x) <= 1e-9 * np.abs(estimate.x).max()


def _minimum(driver: Driver, estimate: Estimate, starts: int) -> Any:
    record = iterate_record(driver, estimate, 0, 0, 0)
    kept = {key: value for key, value in record.items() if key not in ("nit", "nfev", "nfail")}
    return OptimizeResult(kept, starts=starts)


def result_of_runs(problem: Problem, contents: Contents, history: list[Any]) -> Result:
    """The result of a solve that has not ended: its last iteration, or else its best run."""
    failures = [
        OptimizeResult(run=number, x=x, error=run.error)
        for number, (x, run) in enumerate(contents.runs, 1)
        if run.values is None
    ]
    good = [
        (x, run) for x, run in contents.all_runs if run.values is not None and problem.admits(x)
    ]
    sizes = good[0][1].sizes if good else tuple(block.lower.size for block in problem.blocks)
    limits = Limits(*problem.limits(sizes))
    unknown = np.full(1 + limits.lower.size, np.nan)
    x, outputs, residuals = problem.start, unknown, unknown[:1]
    if good:
        table = np.array([run.values for _, run in good])
        x, run = good[row := best_run(table, limits)]
        outputs, residuals = table[row], residuals if run.residuals is None else run.residuals
    record = _point_record(problem, limits, Estimate(x, outputs, unknown, unknown, unknown[1:]))
    if problem.fit:
        record.update(fit_keys(record, residuals, np.nan * residuals, 1.0, None, None))
    record.update(history[-1] if history else {})
    if problem.fit:
        record.update(error_keys(problem, record))
    counts = {"nit": len(history), "nfev": len(contents.runs), "nfail": len(failures)}
    status = {"success": False, "status": Status.RUNNING, "message": MESSAGES[Status.RUNNING]}
    lists = {"history": history, "minima": [], "failures": failures}
    return Result(UNKNOWNS | record | counts | status | lists)


def _status_words(driver: Driver, best: Estimate) -> list[str]:
    """The status, what may be left to gain, and what limits that."""
    status, jumping = driver.status, best.limited_by_jumps
    words = [UNDER_JUMPS[status] if jumping and status in UNDER_JUMPS else MESSAGES[status]]
    if np.isfinite(best.excess) and status not in (Status.INFEASIBLE, Status.UNBOUNDED):
        subject = "It is" if status == Status.CONVERGED else "This point seems to be"
        words.append(f"{subject} within {best.excess:.2g} of the best nearby.")
    if jumping:
        words.append(JUMPS.format(BOUND_OVER_SIGMA * float(best.weights @ best.sigma)))
    return words


def build_result(driver: Driver, names: list[str] | None = None) -> Result:
    """The result so far; the final one once the driver has finished. `names` are the variables'."""
    best = driver.best()
    if best is None:
        unknown = np.full(1 + driver.limits[0].size, np.nan)
        best = Estimate(driver.problem.start, unknown, unknown, unknown, unknown[1:])
    failures = driver.failures
    words = [*_status_words(driver, best), *driver.remarks]
    problem = driver.problem
    if (
        driver.status == Status.CONVERGED
        and (problem.whole & (problem.lower < problem.upper)).any()
    ):
        words.append("Runs at the neighbouring values of the whole variables were no better.")
    if driver.status == Status.SIMULATOR_FAILING and failures:
        words.append(f"The last error: {failures[-1][2]}")
    record = iterate_record(driver, best, len(driver.history), driver.nfev, len(failures))
    if driver.problem.fit:
        fitted = best.residuals
        if fitted is None and (latest := driver.solver.tracker.residuals):
            fitted = replace(
                latest.moved(latest.frame.steps(best.x)), value=record.fun, leftover=1.0
            )
        options = driver.settings.loss, driver.settings.absolute_sigma
        record.update(error_keys(driver.problem, record, fitted, best.normals, *options))
        words += fit_remarks(record, names or Labels.numbered(best.x.size).variables, problem.whole)
    if not (
        driver.status in _SAY_FEASIBLE or _feasible(driver.problem, Limits(*driver.limits), best)
    ):
        words.append(f"This point is not feasible: it misses a limit by {record.maxcv:.2g}.")
    return Result(
        UNKNOWNS | record | driver.solver.tracker.findings,
        success=driver.status == Status.CONVERGED,
        status=driver.status,
        message=" ".join(words),
        history=[
            iterate_record(driver, estimate, nit, nfev, nfail)
            for nit, (estimate, nfev, nfail) in enumerate(driver.history, 1)
        ],
        minima=[_minimum(driver, *one) for one in driver.minima()],
        failures=[OptimizeResult(run=run, x=x.copy(), error=error) for run, x, error in failures],
    )
