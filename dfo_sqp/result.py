"""The result of a solve, built from the driver's state."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import OptimizeResult

from noise_estimation.verdict import BOUND_OVER_SIGMA

from .evaluation.driver import Driver
from .sqp.geometry.limits import Limits
from .sqp.models.site import Estimate
from .sqp.status import MESSAGES, Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Standard errors in `fun_error`. The point was chosen for looking good, so two would be too few.
_ERROR_BAR = 3.0


class Result(OptimizeResult):  # type: ignore[misc]
    """A SciPy `OptimizeResult` that prints as a short summary. `docs/minimize.md` has its keys."""

    def __repr__(self) -> str:
        def vector(values: Any, digits: int) -> str:
            formatter: Any = {"float_kind": lambda value: f"{value:.{digits}g}"}
            return np.array2string(values, formatter=formatter, threshold=12, prefix=" " * 14)

        lines = [
            self.message,
            f"  objective   {self.fun:.8g} +/- {self.fun_error:.2g}",
            f"  x           {vector(self.x, 7)}",
            f"  violation   {self.maxcv:.2g}",
            f"  noise       {vector(self.noise, 2)}",
            f"  runs        {self.nfev} ({self.nfail} failed), in {self.nit} iterations",
        ]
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
    return OptimizeResult(
        x=estimate.x.copy(),
        fun=float(estimate.outputs[0]),
        fun_error=_ERROR_BAR * float(estimate.errors[0]),
        constr=estimate.outputs[1:].copy(),
        maxcv=max(float(violation), driver.problem.linear_violation(estimate.x)),
        multipliers=estimate.multipliers.copy(),
        noise=BOUND_OVER_SIGMA * estimate.sigma,
        nit=nit,
        nfev=nfev,
        nfail=nfail,
    )


def build_result(driver: Driver) -> Result:
    """The result so far; the final one once the driver has finished."""
    best = driver.best()
    if best is None:
        unknown = np.full(1 + driver.limits[0].size, np.nan)
        best = Estimate(driver.problem.start, unknown, unknown, unknown, unknown[1:])
    failures = driver.failures
    words = [MESSAGES[driver.status], *driver.remarks]
    if driver.status == Status.SIMULATOR_FAILING and failures:
        words.append(f"The last error: {failures[-1][2]}")
    return Result(
        iterate_record(driver, best, len(driver.history), driver.nfev, len(failures)),
        success=driver.status == Status.CONVERGED,
        status=driver.status,
        message=" ".join(words),
        history=[
            iterate_record(driver, estimate, nit, nfev, nfail)
            for nit, (estimate, nfev, nfail) in enumerate(driver.history, 1)
        ],
        failures=[OptimizeResult(run=run, x=x.copy(), error=error) for run, x, error in failures],
    )
