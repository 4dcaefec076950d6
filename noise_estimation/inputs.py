"""Check what a user passes, before any run is spent."""

from numbers import Integral
from typing import Any

import numpy as np

from .types import Array, Seed, Workers


def real_array(value: Any, name: str) -> Array:
    """A new float array, or an error that names `name`."""
    if type(value) is float:
        return np.array(value)
    try:
        array = np.array(value)
        if array.dtype.kind == "O" and any(entry is None for entry in array.flat):
            raise TypeError
        if array.dtype.kind in "biufO":
            return array.astype(float, copy=False)
    except (TypeError, ValueError):
        pass
    else:
        if array.dtype.kind == "c":
            raise ValueError(f"{name} is complex. Use its real part or its absolute value.")
    raise ValueError(f"{name} must be a number or an array of numbers, not {value!r:.80}.")


def checked_point(x: Any, name: str) -> Array:
    """A finite vector of at least one variable."""
    point = np.atleast_1d(real_array(x, name))
    if point.ndim != 1 or point.size == 0:
        raise ValueError(
            f"{name} must be a flat list of at least one number, but has shape {point.shape}."
        )
    if not np.isfinite(point).all():
        index = np.flatnonzero(~np.isfinite(point))[0]
        raise ValueError(f"{name}[{index}] is {point[index]}. Give each variable a finite value.")
    return point


def checked_limits(lower: Any, upper: Any, name: str) -> tuple[Array, Array]:
    """Lower and upper limits of one shape that some value can meet."""
    low, high = real_array(lower, f"{name}: lb"), real_array(upper, f"{name}: ub")
    try:
        low, high = (np.array(side) for side in np.broadcast_arrays(low.ravel(), high.ravel()))
    except ValueError:
        raise ValueError(
            f"{name} has {low.size} lower and {high.size} upper limits. Give as many of each."
        ) from None
    if np.isnan(low).any() or np.isnan(high).any():
        raise ValueError(f"{name} holds NaN. Use -inf or inf for a side without a limit.")
    for index in np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))[:1]:
        raise ValueError(
            f"{name}: no value lies between the lower limit {low[index]} and the upper limit "
            f"{high[index]} at index {index}. Are they crossed?"
        )
    return low, high


def checked_bounds(bounds: Any, size: int) -> tuple[Array, Array]:
    """Lower and upper bounds from None, a SciPy `Bounds`, or (min, max) pairs with None."""
    if bounds is None:
        return np.full(size, -np.inf), np.full(size, np.inf)
    try:
        if hasattr(bounds, "lb"):
            sides = [np.ravel(bounds.lb), np.ravel(bounds.ub)]
        else:
            pairs = [(low, high) for low, high in bounds]
            sides = [np.array([_single(pair[side]) for pair in pairs], object) for side in (0, 1)]
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be a scipy.optimize.Bounds, or one (min, max) pair for each variable, "
            "such as [(0, 1), (0, None)]."
        ) from None
    lower, upper = checked_limits(
        [-np.inf if value is None else value for value in sides[0]],
        [np.inf if value is None else value for value in sides[1]],
        "bounds",
    )
    if lower.size not in (1, size):
        raise ValueError(f"bounds covers {lower.size} variables, but there are {size}.")
    return np.resize(lower, size), np.resize(upper, size)


def _single(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) else value


def require_inside(x: Array, lower: Array, upper: Array) -> None:
    """Refuse a point that a measurement would have to move."""
    for index in np.flatnonzero((x < lower) | (x > upper))[:1]:
        raise ValueError(
            f"x[{index}] = {x[index]} lies outside its bounds ({lower[index]}, {upper[index]}). "
            "Move x inside, or widen the bounds."
        )


def positive(value: Any, name: str) -> float:
    """A finite number above zero."""
    number = real_array(value, name)
    if number.size != 1 or not 0 < number.item() < np.inf:
        raise ValueError(f"{name} must be one finite number above 0, not {value!r:.80}.")
    return float(number.item())


def checked_scale(x_scale: Any, size: int) -> Array | None:
    """A length for each variable, with NaN for one that is to be measured."""
    if x_scale is None:
        return None
    scale = real_array(x_scale, "x_scale").ravel()
    if scale.size not in (1, size) or (scale <= 0).any() or np.isinf(scale).any():
        raise ValueError(
            f"x_scale must be 1 or {size} finite numbers above 0, with NaN for a length that is to "
            "be measured."
        )
    return np.resize(scale, size)


def checked_flag(value: Any, name: str) -> bool:
    """True or False, and nothing that merely counts as one."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r:.80}.")
    return bool(value)


def checked_catch(catch: Any) -> tuple[type[BaseException], ...]:
    """The exceptions that count as a failed run."""
    caught = tuple(catch) if isinstance(catch, tuple | list | set) else (catch,)
    if not all(isinstance(kind, type) and issubclass(kind, BaseException) for kind in caught):
        raise TypeError(f"catch must be exception classes, as in (ValueError,), not {catch!r:.80}.")
    return caught


def is_pair(value: Any) -> bool:
    """Whether a function has returned ``(f, c)``: a number, and the constraints' values."""
    pair = isinstance(value, tuple | list) and len(value) == 2
    return pair and not isinstance(value[0], tuple | list) and np.size(value[0]) == 1


def outputs_of(value: Any) -> Array:
    """What a function has returned, as an array. ``(f, c)`` becomes f and then the entries of c."""
    name = "The function's value"
    if isinstance(value, tuple | list) and len(value) == 2:  # f may be a fit's residuals
        return np.concatenate([real_array(part, name).ravel() for part in value])
    return real_array(value, name)


def checked_function(fun: Any, name: str) -> None:
    """Refuse what cannot be called."""
    if not callable(fun):
        raise TypeError(f"{name} must be a function, not {fun!r:.80}.")


def checked_args(args: Any) -> tuple[Any, ...]:
    """SciPy's rule: anything but a tuple is one argument."""
    return args if isinstance(args, tuple) else (args,)


def checked_parallelism(n_jobs: int | None, workers: Workers) -> tuple[int | None, Any]:
    """A joblib job count, and a map-like callable or None."""
    if workers is not None and n_jobs is not None:
        raise ValueError("Give n_jobs or workers, not both.")
    if callable(workers):
        return None, workers
    count = n_jobs if workers is None else workers
    if count is not None and (not isinstance(count, Integral) or count == 0):
        raise ValueError(
            f"{'n_jobs' if workers is None else 'workers'} must be a number of processes, or -1 "
            f"for every core, not {count!r:.80}. workers may also be a function like map."
        )
    return (None if count is None else int(count)), None


def generator(rng: Seed) -> np.random.Generator:
    """A random generator. No seed means a fixed one, so that results repeat."""
    try:
        return np.random.default_rng(0 if rng is None else rng)
    except (TypeError, ValueError):
        raise ValueError(
            f"rng must be a whole number from 0 up or a numpy Generator, not {rng!r:.80}."
        ) from None
