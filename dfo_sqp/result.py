"""The result of a solve, built from the driver's state."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import OptimizeResult

from noise_estimation.verdict import BOUND_OVER_SIGMA

from .evaluation.driver import Driver
from .fit_result import ERROR_BAR, error_keys, fit_keys, fit_remarks
from .sqp.core.estimate import Estimate
from .sqp.core.limits import Limits
from .sqp.status import MESSAGES, Status
from .views.labels import Labels, objective_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(OptimizeResult):  # type: ignore[misc]
    """A SciPy `OptimizeResult` that prints as a short summary. `docs/minimize.md` has its keys."""

    def __repr__(self) -> str:
        def vector(values: Any, digits: int) -> str:
            formatter: Any = {"float_kind": lambda value: f"{value:.{digits}g}"}
            return np.array2string(values, formatter=formatter, threshold=12, prefix=" " * 14)

        value, error, _ = objective_of(self)
        lines = [
            self.message,
            f"  {'cost' if 'cost' in self else 'objective':11} {value:.8g} +/- {error:.2g}",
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
    violation = Limits(*driver.limits).violation(estimate.outputs).max(initial=0.0)
    record = OptimizeResult(
        x=estimate.x.copy(),
        fun=float(estimate.outputs[0]),
        fun_error=ERROR_BAR * float(estimate.errors[0]),
        constr=estimate.outputs[1:].copy(),
        maxcv=max(float(violation), driver.problem.linear_violation(estimate.x)),
        multipliers=estimate.multipliers.copy(),
        noise=BOUND_OVER_SIGMA * estimate.sigma,
        nit=nit,
        nfev=nfev,
        nfail=nfail,
    )
    if driver.problem.fit:
        record.update(fit_keys(driver, estimate, record))
    return record


def _minimum(driver: Driver, estimate: Estimate, starts: int) -> Any:
    record = iterate_record(driver, estimate, 0, 0, 0)
    kept = {key: value for key, value in record.items() if key not in ("nit", "nfev", "nfail")}
    return OptimizeResult(kept, starts=starts)


def build_result(driver: Driver, names: list[str] | None = None) -> Result:
    """The result so far; the final one once the driver has finished. `names` are the variables'."""
    best = driver.best()
    if best is None:
        unknown = np.full(1 + driver.limits[0].size, np.nan)
        best = Estimate(driver.problem.start, unknown, unknown, unknown, unknown[1:])
    failures = driver.failures
    words = [MESSAGES[driver.status], *driver.remarks]
    if driver.status == Status.SIMULATOR_FAILING and failures:
        words.append(f"The last error: {failures[-1][2]}")
    record = iterate_record(driver, best, len(driver.history), driver.nfev, len(failures))
    if driver.problem.fit:
        record.update(error_keys(driver, best, record.fun))
        words += fit_remarks(record, names or Labels.numbered(best.x.size).variables)
    return Result(
        record,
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
