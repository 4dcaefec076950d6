"""`least_squares`: the solve of `minimize`, with a model of each residual."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds

from noise_estimation.types import Seed, Workers

from .optimize import solve_call, with_options
from .result import Result


def least_squares(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    jac: Callable[..., Any] | bool | str | None = None,
    noise: ArrayLike | None = None,
    x_scale: ArrayLike | str | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    maxfev: int | None = None,
    maxiter: int | None = None,
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    n_jobs: int | None = None,
    workers: Workers = None,
    rng: Seed = None,
    catch: type[BaseException] | tuple[type[BaseException], ...] = (),
    timeout: float | None = None,
    journal: str | os.PathLike[str] | None = None,
    seeded: bool = False,
    maxtime: float | None = None,
    reuse: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None = None,
    batch: int | None = None,
    starts: int | ArrayLike | None = None,
    integrality: ArrayLike | None = None,
    values: Mapping[int, ArrayLike] | None = None,
    categorical: ArrayLike | None = None,
    loss: str | Callable[..., Any] = "linear",
    f_scale: float = 1.0,
    absolute_sigma: bool = False,
    coarse: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    **others: Any,
) -> Result:
    """Fit a noisy simulator to data: minimize half the sum of squared residuals.

    Parameters
    ----------
    fun
        ``fun(x, *args)`` returns up to 100,000 residuals, or ``(residuals, c)`` with an
        `OutputConstraint`. Divide each by its measurement's error, if those differ. A complex one
        counts as two, and a masked one is left out.
    bounds
        As for `minimize`, or a tuple ``(lower, upper)`` as in SciPy's `least_squares`.
    jac
        The residuals' Jacobian, if you have it; or True if `fun` returns ``(residuals, jac)``.
    noise
        A first bound on the simulator's error: one number, or one for each residual and then each
        constraint value. By default it is measured.
    tol, rtol
        The accuracy wanted in the cost, and the same as a share of it. The looser counts.
    loss, f_scale
        A robust loss as in SciPy: ``"soft_l1"``, ``"huber"``, ``"cauchy"``, ``"arctan"`` or a
        function; and the size of residual at which it sets in.
    absolute_sigma
        Take the residuals' errors to be 1, in place of finding their size from the scatter.
    x0, args, constraints, x_scale, maxfev, maxiter, callback, disp, n_jobs, workers, rng, catch
        As for `minimize`; and so are `timeout`, `journal`, `seeded`, `maxtime`, `reuse`, `batch`,
        `starts`, `integrality`, `values`, `categorical`, `coarse` and `options`.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With `x`, `cost`, `fun` (the residuals), `jac`, `grad`, `optimality` and `active_mask` as
        in SciPy, and the other keys of `minimize`.
        `covariance` and `x_error` (one standard deviation) are inf for the parameters
        listed in `undetermined`, and NaN for those in `at_bound`.

    Examples
    --------
    >>> import numpy as np
    >>> times, data = np.arange(5.0), np.array([2.02, 1.19, 0.75, 0.44, 0.28])
    >>> fit = least_squares(lambda x: x[0] * np.exp(-x[1] * times) - data, [1.0, 1.0])
    >>> fit.x.round(2).tolist(), fit.x_error.round(3).tolist()
    ([2.01, 0.5], [0.018, 0.009])
    """
    call = with_options(least_squares, locals())
    others = call["others"]
    call["disp"] = bool(others.pop("verbose", 0)) or call["disp"]
    if isinstance(call["x_scale"], str) and call["x_scale"] == "jac":
        call["x_scale"] = None  # the lengths are measured in any case
    if keywords := others.pop("kwargs", None):
        for name in ("fun", "jac", "coarse"):
            call[name] = partial(call[name], **keywords) if callable(call[name]) else call[name]
    call["bounds"] = _either_form(call["bounds"], x0)
    return solve_call(least_squares, call, fit=True)


def _either_form(bounds: Any, x0: ArrayLike) -> Any:
    """SciPy's `least_squares` takes ``(lower, upper)``, where its `minimize` takes pairs."""
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        return bounds
    try:
        lower, upper = (np.asarray(side, float) for side in bounds)
        start = np.asarray(x0, float).ravel()
    except (TypeError, ValueError):
        return bounds
    if start.size == 2 and lower.shape == upper.shape == (2,):
        table = np.array([lower, upper])
        if np.isnan(table).any():  # None belongs to pairs
            return bounds
        as_sides, as_pairs = (
            ((low <= high).all(), ((low <= start) & (start <= high)).all())
            for low, high in (table, table.T)
        )
        # Where both readings hold the start, a tuple is SciPy's form and the rest hold pairs.
        tie = as_pairs == as_sides and not isinstance(bounds, tuple)
        if tie and table[0, 1] != table[1, 0]:
            warnings.warn(
                "bounds is read as one (min, max) pair for each variable, but SciPy would read it "
                "as (lower, upper). Give scipy.optimize.Bounds(lower, upper) to leave no doubt.",
                stacklevel=3,
            )
        if tie or as_pairs > as_sides:
            return bounds
    return Bounds(lower, upper)
