"""`tradeoff`: the front of two goals, on the driver and the workers of `minimize`."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from noise_estimation.types import Seed, Workers

from ..evaluation.pools import Parallelism
from ..optimize import checked_simulator, checked_twin, solve
from ..problem.constraints import Block
from ..problem.settings import Settings, checked_settings, whole_number
from ..problem.standard import standard_problem
from .front import MOST_POINTS, POINTS, Front

# By default a front may cost this many times the budget of one solve, for each of its points.
_BUDGET_PER_POINT = 0.5


class FrontResult(OptimizeResult):  # type: ignore[misc]
    """A SciPy `OptimizeResult` that prints its front as a table."""

    def __repr__(self) -> str:
        rows = [
            f"  {one.fun[0]:<13.7g} {one.fun[1]:<13.7g} "
            f"{np.array2string(one.x, precision=4, threshold=8)}"
            + "  (not checked)"
            * (not one.checked)
            for one in self.front
        ]
        heads = f"  {'f1':13} {'f2':13} x"
        return "\n".join([self.message, heads, *rows, f"  {self.nfev} runs ({self.nfail} failed)"])


def tradeoff(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    points: int = POINTS,
    bounds: Any = None,
    constraints: Any = (),
    x_scale: ArrayLike | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    maxfev: int | None = None,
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
    coarse: Callable[..., Any] | None = None,
) -> FrontResult:
    """Find evenly spread designs at which one goal can fall only if the other rises.

    Parameters
    ----------
    fun
        ``fun(x, *args)`` returns ``(f1, f2)``, or ``((f1, f2), c)`` with an `OutputConstraint`.
    points
        How many designs to find, from 2 to 200.
    tol, rtol
        As for `minimize`, in each solve. By default a point is found to 0.3% of the
        front's extent, or to the noise.
    maxfev
        The limit on all runs. By default 100 (n + 1) a point.
    starts
        As for `minimize`, in the search for the two ends.
    x0, args, bounds, constraints, x_scale, disp, n_jobs, workers, rng, catch, timeout, journal
        As for `minimize`; and so are `seeded`, `maxtime`, `reuse`, `batch`, `integrality`,
        `values`, `categorical` and `coarse`.

    Returns
    -------
    scipy.optimize.OptimizeResult
        `front` lists the designs by rising `f1`. Each has `x`, `fun` and `fun_error` (both goals),
        `constr`, `constr_error`, `maxcv` and `checked`. A design that is not checked is a run that
        no other beats, and has NaN for its errors. The other keys are `success`, `status`,
        `message`, `nfev`, `coarse_nfev`, `nfail` and `failures`.

    Examples
    --------
    >>> found = tradeoff(lambda x: (x[0] ** 2, (x[0] - 2) ** 2), [0.5], bounds=[(0, 2)], points=3)
    >>> [round(float(one.x[0]), 2) for one in found.front][1]
    1.0
    """
    stated = standard_problem(x0, bounds, constraints, integrality, values, categorical)
    simulator = replace(checked_simulator(fun, args, None, stated, catch), two_goals=True)
    second = Block("the second goal", np.array([-np.inf]), np.array([np.inf]))
    problem = replace(stated, blocks=[second, *stated.blocks])
    own = {"rtol": rtol, "seeded": seeded, "maxtime": maxtime, "batch": batch, "starts": starts}
    settings = checked_settings(problem, None, x_scale, tol, maxfev, None, rng, **own)
    settings = for_front(settings, points, maxfev is None, maximize_second=False)
    parallelism = Parallelism.checked(n_jobs, workers, timeout)
    twin = checked_twin(simulator, coarse)
    result = solve(
        simulator, problem, settings, parallelism, journal, reuse, None, disp, Front, twin
    ).result()
    kept = {
        key: result[key]
        for key in ("success", "status", "message", "nfev", "coarse_nfev", "nfail", "failures")
    }
    found = FrontResult(kept, front=list(map(_point, result.minima)))
    if disp:
        print(found)
    return found


def for_front(settings: Settings, points: Any, own_budget: bool, maximize_second: bool) -> Settings:
    """The settings of a solve, made those of a front. With `own_budget` it gets a larger one."""
    if (count := whole_number(points, "points", 2)) > MOST_POINTS:
        raise ValueError(f"points is limited to {MOST_POINTS}, not {count}. Give fewer.")
    budget = (
        int(settings.maxfev * max(_BUDGET_PER_POINT * count, 3)) if own_budget else settings.maxfev
    )
    return replace(
        settings, maxfev=budget, study={"points": count, "sign": -1.0 if maximize_second else 1.0}
    )


def _point(record: Any) -> Any:
    return OptimizeResult(
        x=record.x,
        fun=np.array([record.fun, record.constr[0]]),
        fun_error=np.array([record.fun_error, record.constr_error[0]]),
        constr=record.constr[1:],
        constr_error=record.constr_error[1:],
        maxcv=record.maxcv,
        checked=record.starts > 0,
    )
