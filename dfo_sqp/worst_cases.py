"""`minimax`: the least maximum of pieces that the simulator gives."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import LinearConstraint

from noise_estimation import NoiseEstimate
from noise_estimation.types import Array

from .evaluation.simulator import Simulator, read_block, split_pair
from .optimize import minimize, solve_call, with_options
from .problem.constraints import MOST_CONSTRAINTS, check_size
from .problem.exchange import Outcome
from .result import Result
from .search.worst_case import Pieces, WorstCase

_ROWS = "pieces"


@dataclass(frozen=True)
class _Highest(Simulator):
    """A simulator whose objective is the highest of the pieces that `fun` gives."""

    def __call__(self, x: Array, slopes: bool, seed: int | None) -> Outcome:
        seen: list[Array] = []
        paired = any(source.fun is None for source in self.sources)

        def highest(*args: Any, **seed: int) -> Any:
            seen.append(value := self.fun(*args, **seed))
            try:
                return self._read(value, paired, seen)
            except ValueError:  # raised again below, where `catch` cannot hide it
                return np.nan

        run = Simulator.__call__(replace(self, fun=highest), x, slopes, seed)
        if len(seen) == 1:
            self._read(seen[0], paired, seen)
        return run if run.values is None else replace(run, rows={_ROWS: seen[1].tolist()})

    @staticmethod
    def _read(value: Any, paired: bool, seen: list[Array]) -> Any:
        rule = "With an OutputConstraint, fun must return (pieces, c)"
        pieces, own = split_pair(value, rule) if paired else (value, None)
        pieces = read_block(pieces, "fun")
        check_size(pieces.size, MOST_CONSTRAINTS, "pieces")
        top = float(pieces.max()) if np.isfinite(pieces).all() else np.nan
        seen.append(pieces)
        return (top, own) if paired else top


def minimax(fun: Callable[..., Any], x0: ArrayLike, args: Any = (), **options: Any) -> Result:
    """Minimize the highest of the pieces that ``fun(x, *args)`` returns.

    This takes far fewer runs than `minimize` on the maximum itself, whose kinks it would have to
    find. For the least maximum of absolute values, return each piece with both signs.

    Parameters
    ----------
    fun
        Returns a flat array of up to 5,000 pieces; with an `OutputConstraint`, ``(pieces, c)``.
    x0, args, **options
        As for `minimize`, but for `jac`. `noise` and `tol` are those of the maximum.

    Returns
    -------
    scipy.optimize.OptimizeResult
        As that of `minimize`. Its `fun` is the maximum.

    Examples
    --------
    >>> import numpy as np
    >>> points = np.array([[0.0, 0.0], [4.0, 0.0], [1.0, 1.0]])
    >>> result = minimax(lambda x: ((points - x) ** 2).sum(axis=1).round(6), [1.0, 2.0])
    >>> result.x.round(2).tolist() == [2, 0], round(result.fun, 3)
    (True, 4.0)
    """
    call = inspect.signature(minimize).bind(fun, x0, args, **options)
    call.apply_defaults()
    named = with_options(minimize, call.arguments)
    if named["jac"]:
        raise ValueError("minimax takes no jac. Leave it out, and the slopes are measured.")
    if isinstance(named["noise"], NoiseEstimate):
        named["noise"] = _noise_of_highest(named["noise"], named["constraints"])
    return solve_call(minimize, named, False, partial(WorstCase, [Pieces(_ROWS)]), _Highest)


def _noise_of_highest(estimate: NoiseEstimate, constraints: Any) -> Array:
    """Where there are only pieces, the noisiest one bounds the error of their maximum."""
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    only_pieces = all(one is None or isinstance(one, LinearConstraint) for one in listed)
    bound = np.ravel(estimate.bound)
    return bound.max(keepdims=True) if only_pieces else bound
