"""Sort SciPy's constraint forms into exact linear rows and blocks of simulated outputs."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from noise_estimation.inputs import checked_function, checked_limits, real_array
from noise_estimation.types import Array, Mask

from .spelling import unknown

# The algebra is dense, as for the variables.
MOST_CONSTRAINTS = 5000


@dataclass(frozen=True)
class OutputConstraint:
    """Limits ``lb <= c <= ub`` for a simulator that returns ``(f, c)`` from one run.

    Equal limits make an equality. A single number applies to every entry of `c`.

    Examples
    --------
    >>> from dfo_sqp import minimize
    >>> def simulator(x):
    ...     return x[0] + x[1], [x[0] ** 2 + x[1] ** 2]
    >>> result = minimize(simulator, [1.0, 0.5], constraints=OutputConstraint(ub=2.0))
    >>> result.x.round(4).tolist()
    [-1.0, -1.0]
    """

    lb: ArrayLike = -np.inf
    ub: ArrayLike = np.inf


@dataclass(frozen=True)
class Block:
    """Outputs with limits. Without `fun`, they come from the objective's own run.

    No run may break the limits that are `strict`.
    """

    name: str
    lower: Array
    upper: Array
    fun: Callable[..., Any] | None = None
    jac: Callable[..., Any] | None = None
    args: tuple[Any, ...] = ()
    strict: Mask | None = None


@dataclass(frozen=True)
class LinearRows:
    """``lower <= matrix @ x <= upper``; `strict` rows may not be missed even by rounding."""

    matrix: Array
    lower: Array
    upper: Array
    strict: Mask


def sort_constraints(constraints: Any, size: int) -> tuple[list[Block], LinearRows]:
    """Check every constraint, and split the simulated from the linear."""
    single = Mapping | OutputConstraint | LinearConstraint | NonlinearConstraint
    if constraints is None:
        constraints = ()
    elif isinstance(constraints, single) or not np.iterable(constraints):
        constraints = (constraints,)
    blocks = []
    linear = [LinearRows(np.empty((0, size)), np.empty(0), np.empty(0), np.empty(0, bool))]
    for index, item in enumerate(constraints):
        name = f"constraints[{index}]"
        if isinstance(item, LinearConstraint):
            linear.append(_linear(item, size, name))
        elif isinstance(item, OutputConstraint):
            blocks.append(Block(name, *checked_limits(item.lb, item.ub, name)))
        elif isinstance(item, NonlinearConstraint):
            blocks.append(_nonlinear(item, name))
        elif isinstance(item, Mapping):
            blocks.append(_from_dict(item, name))
        else:
            raise TypeError(
                f"{name} is {item!r:.60}. Use an OutputConstraint, a NonlinearConstraint, a "
                "LinearConstraint, or a dict with 'type' and 'fun'."
            )
    if sum(block.fun is None for block in blocks) > 1:
        raise ValueError("Give one OutputConstraint, with one entry of lb and ub for each output.")
    return blocks, LinearRows(
        np.vstack([rows.matrix for rows in linear]),
        np.concatenate([rows.lower for rows in linear]),
        np.concatenate([rows.upper for rows in linear]),
        np.concatenate([rows.strict for rows in linear]),
    )


def dense(matrix: Any, name: str) -> Array:
    """A float array from a dense or a sparse one."""
    return real_array(matrix.toarray() if sparse.issparse(matrix) else matrix, name)


def _linear(item: Any, size: int, name: str) -> LinearRows:
    if sparse.issparse(item.A):  # refuse it before it is made dense
        check_size(item.A.shape[0], MOST_CONSTRAINTS, "constraints")
        if item.A.shape[-1] != size:
            raise ValueError(
                f"{name}.A has shape {item.A.shape}, but needs {size} columns, as x0 has."
            )
    matrix = np.atleast_2d(dense(item.A, f"{name}.A"))
    if matrix.shape[1:] != (size,):
        raise ValueError(f"{name}.A has shape {matrix.shape}, but needs {size} columns, as x0 has.")
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name}.A holds NaN or inf. Every coefficient must be finite.")
    lower, upper = checked_limits(item.lb, item.ub, name)
    count = len(matrix)
    strict = np.resize(np.asarray(item.keep_feasible, bool), count)
    return LinearRows(matrix, np.resize(lower, count), np.resize(upper, count), strict)


def _nonlinear(item: Any, name: str) -> Block:
    checked_function(item.fun, f"{name}.fun")
    lower, upper = checked_limits(item.lb, item.ub, name)
    jac = item.jac if callable(item.jac) else None
    # As in SciPy, keep_feasible does nothing to an equality.
    strict = np.ravel(np.asarray(item.keep_feasible, bool))
    if 1 not in (strict.size, lower.size) and strict.size != lower.size:
        raise ValueError(f"{name}.keep_feasible must be one flag, or one for each limit.")
    strict = strict & (lower < upper)
    return Block(name, lower, upper, item.fun, jac, strict=strict if strict.any() else None)


def _from_dict(item: Mapping[str, Any], name: str) -> Block:
    keys = ("type", "fun", "jac", "args")
    for key in item:
        if key not in keys:
            raise ValueError(f"{name}: {unknown('key', key, keys)}")
    kind = str(item.get("type")).lower()
    if kind not in ("eq", "ineq"):
        raise ValueError(f"{name}['type'] must be 'eq' or 'ineq', not {item.get('type')!r}.")
    checked_function(item.get("fun"), f"{name}['fun']")
    args = item.get("args", ())
    return Block(
        name,
        np.zeros(1),
        np.full(1, 0.0 if kind == "eq" else np.inf),
        item["fun"],
        item["jac"] if callable(item.get("jac")) else None,
        tuple(args) if isinstance(args, tuple | list) or _unpacks(item["fun"], args) else (args,),
    )


def _unpacks(fun: Callable[..., Any], args: Any) -> bool:
    """SciPy unpacks an array of arguments. A function that takes it whole still gets it so."""
    if not isinstance(args, np.ndarray) or not args.ndim:
        return False
    try:
        signature = inspect.signature(fun)
        signature.bind(None, *args)
    except (TypeError, ValueError):
        return False
    return len(args) > 1 or len(signature.parameters) != 2


def check_size(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise ValueError(
            f"The problem has {count} {what}, and dfo-sqp takes at most {limit}. Use fewer, or a "
            "sparse solver with exact derivatives."
        )
