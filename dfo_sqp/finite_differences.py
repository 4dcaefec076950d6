"""A derivative to hand to another optimizer, which pays for its searches only once."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from noise_estimation import inputs
from noise_estimation.types import Array, Method, Seed, Workers

from .derivatives import checked_method, planned, prepare, run, shaped
from .differences.derivative import Derivative
from .differences.kept import holds, in_doubt
from .differences.measure import Measured, measure_again
from .evaluation.measurer import Measurer


class FiniteDifferences:
    """A callable for ``jac=`` of any SciPy optimizer or of `least_squares`.

    The first call measures the noise and finds the intervals. Later calls keep them, and cost
    n + 1 runs (forward) or 2n + 1 (central). Far from the last point, two more runs check
    that they still hold, and if not they are measured afresh. It returns a gradient if `fun`
    returns a scalar, and a Jacobian otherwise. Further arguments of a call go to `fun`. The
    keywords are those of `jacobian`, less `seeded`.

    Attributes
    ----------
    last
        The latest `Derivative`, with its error bounds; None before the first call.
    nfev
        The runs spent by all calls.

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> def rounded(x):
    ...     return round((x[0] - 1) ** 2 + (x[1] + 2) ** 2, 5)
    >>> result = minimize(rounded, [3.0, 3.0], jac=FiniteDifferences(rounded), method="L-BFGS-B")
    >>> result.x.round(2).tolist()
    [1.0, -2.0]
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        *,
        method: str = "central",
        sparsity: Any = None,
        noise: ArrayLike | None = None,
        bounds: Any = None,
        n_jobs: int | None = None,
        workers: Workers = None,
        rng: Seed = None,
        catch: type[BaseException] | tuple[type[BaseException], ...] = (),
        timeout: float | None = None,
        journal: str | os.PathLike[str] | None = None,
        x_scale: ArrayLike | None = None,
    ) -> None:
        inputs.checked_function(fun, "fun")
        self._fun = fun
        self._options = checked_method(method), noise, sparsity, rng, x_scale
        self._running = bounds, n_jobs, workers, catch, timeout, journal
        # Where the intervals were found, and where they were last seen to hold.
        self._kept: tuple[Measured, Measured] | None = None
        self._rng = np.random.default_rng(0)
        self.last: Derivative | None = None
        self.nfev = 0

    def __call__(self, x: ArrayLike, *args: Any, **kwargs: Any) -> Array:
        fun = partial(self._fun, **kwargs) if kwargs else self._fun
        point, runner = prepare(fun, x, args, *self._running)
        if self._kept and point.size != self._kept[0].site.x.size:
            raise ValueError("x has changed its size. Call reset() first.")
        try:
            measured = run(runner, self._steps(point, runner))
        finally:
            self.nfev += runner.outputs.nfev
        self.last = shaped(measured, runner.outputs.nfev, scalar=not runner.outputs.shape)
        return self.last.value.copy()

    def reset(self) -> None:
        """Measure the noise and the intervals afresh at the next call."""
        self._kept = None

    def _steps(self, point: Array, runner: Measurer) -> Method[Measured]:
        if self._kept:
            first, checked = self._kept
            now = yield from measure_again(point, first)
            if not in_doubt(now, checked, first):
                return now
            if (yield from holds(now, first, self._rng)):
                self._kept = first, now
                return now
        now = yield from planned(point, runner, *self._options)
        self._kept = now, now
        return now
