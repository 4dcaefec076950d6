"""One run: call the user's functions at a point and read what they return.

Worker processes import this module, so it leaves SciPy out.
"""

import inspect
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from math import isfinite
from typing import Any

import numpy as np

from noise_estimation.inputs import checked_catch as checked_catch
from noise_estimation.inputs import is_pair, outputs_of, real_array
from noise_estimation.runs import FAILURES
from noise_estimation.types import Array

from ..problem.exchange import HUGE, MOST_RESIDUALS, Outcome, cost_of


@dataclass(frozen=True)
class Source:
    """Where one block of constraint values comes from. No `fun` means the objective's own run."""

    name: str
    fun: Callable[..., Any] | None
    jac: Callable[..., Any] | None
    args: tuple[Any, ...]


@dataclass(frozen=True)
class Simulator:
    """The objective and every constraint as one picklable function of x."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    jac: Callable[..., Any] | bool
    sources: tuple[Source, ...]
    catch: tuple[type[BaseException], ...]
    fit: bool = False  # whether `fun` gives residuals in place of the objective
    two_goals: bool = False  # whether it gives two, of which the second then is the first block

    def __call__(self, x: Array, slopes: bool, seed: int | None) -> Outcome:
        try:
            return (self if seed is None else self._given(seed))._run(x, slopes)
        except _Failed as failure:
            return Outcome(None, error=str(failure))

    def _given(self, seed: int) -> "Simulator":
        """This simulator, with the seed going to `fun` and to any other function that takes it."""

        def bound(fun: Any) -> Any:
            return partial(fun, seed=seed) if callable(fun) and takes_seed(fun, False) else fun

        sources = tuple(
            replace(one, fun=bound(one.fun), jac=bound(one.jac)) for one in self.sources
        )
        return replace(self, fun=partial(self.fun, seed=seed), jac=bound(self.jac), sources=sources)

    def _run(self, x: Array, slopes: bool) -> Outcome:
        value, gradient, own = _call(self.catch, self.fun, x, self.args), None, None
        if self.jac is True:
            value, gradient = split_pair(value, "With jac=True, fun must return (f, gradient)")
        elif any(source.fun is None for source in self.sources):
            value, own = split_pair(value, "With an OutputConstraint, fun must return (f, c)")
        second = []
        if self.two_goals:
            value, *second = _read_goals(value)
        objective = read_residuals(value) if self.fit else read_objective(value)
        if (alone := assemble(objective, [])).values is None:
            return alone
        blocks = second + [
            read_block(
                _call(self.catch, source.fun, x, source.args) if source.fun else own, source.name
            )
            for source in self.sources
        ]
        outcome = assemble(objective, blocks) if blocks else alone
        given = self.jac or any(source.jac for source in self.sources)
        if slopes and given and not self.two_goals and outcome.values is not None:
            self._add_slopes(x, value, gradient, outcome)
        return outcome

    def _add_slopes(self, x: Array, value: Any, gradient: Any, outcome: Outcome) -> None:
        if callable(self.jac):
            gradient = _call(self.catch, self.jac, x, self.args)
        if self.jac and outcome.residuals is not None:
            if hasattr(gradient, "matmat"):  # SciPy's LinearOperator
                gradient = gradient.matmat(np.eye(gradient.shape[1]))
            jacobian = read_slopes(
                _real_rows(gradient, value), (outcome.residuals.size, x.size), "jac"
            )
            outcome.jacobian = jacobian if np.isfinite(jacobian).all() else None
            gradient = outcome.residuals @ jacobian
        rows = [read_slopes(gradient, (1, x.size), "jac") if self.jac else _unknown(1, x.size)]
        for source, size in zip(self.sources, outcome.sizes, strict=True):
            if source.jac is None:
                rows.append(_unknown(size, x.size))
            else:
                given = _call(self.catch, source.jac, x, source.args)
                rows.append(read_slopes(given, (size, x.size), f"the jac of {source.name}"))
        slopes = np.concatenate(rows)
        outcome.slopes = np.where(np.isfinite(slopes), slopes, np.nan)


@dataclass(frozen=True)
class PlainSimulator:
    """A function whose outputs are all alike, as a measurement takes it. Some may fail alone."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    catch: tuple[type[BaseException], ...]
    no_arrays: str = ""  # the error, if it must return one number or else (f, c)

    def __call__(self, x: Array, slopes: bool, seed: int | None) -> Outcome:
        fun = self.fun if seed is None else partial(self.fun, seed=seed)
        try:
            value = _call(self.catch, fun, x, self.args)
        except _Failed as failure:
            return Outcome(None, error=str(failure))
        values = outputs_of(value)
        # A list of two numbers is an array, but one of a number and a list can only be (f, c).
        paired = is_pair(value) and (
            isinstance(value, tuple) or np.ndim(value[1]) > np.ndim(value[0])
        )
        if self.no_arrays and values.size > 1 and not paired:
            raise ValueError(self.no_arrays.format(values.size))
        if values.size and not np.isfinite(values).any():
            return Outcome(None, error="It returned NaN or inf.")
        return Outcome(values, plain=True)


@dataclass(frozen=True)
class Timed:
    """A simulator that starts no run after `deadline`, by the clock wherever it runs."""

    run: Callable[[Array, bool, int | None], Outcome]
    deadline: float

    def __call__(self, x: Array, slopes: bool, seed: int | None) -> Outcome:
        return (
            self.run(x, slopes, seed)
            if time.time() < self.deadline
            else Outcome(None, skipped=True)
        )


class _Failed(Exception):
    pass


def _call(
    catch: tuple[type[BaseException], ...], fun: Callable[..., Any], x: Array, args: tuple[Any, ...]
) -> Any:
    # Only the user's own code is guarded, so `catch` cannot hide a wrong shape.
    failures: tuple[type[BaseException], ...] = (*FAILURES, *catch)
    try:
        return fun(x.copy(), *args)
    except failures:
        raise _Failed(traceback.format_exc()) from None
    except Exception as error:
        error.add_note(f"The simulator raised this at x = {x.tolist()}")
        raise


def takes_seed(fun: Callable[..., Any], if_unknown: bool) -> bool:
    """Whether `fun` can be called with ``seed=``."""
    try:
        inspect.signature(fun).bind_partial(seed=0)
    except TypeError:
        return False
    except ValueError:
        return if_unknown
    return True


def require_seed(fun: Callable[..., Any]) -> None:
    """Refuse a function that `seeded=True` could not call."""
    if not takes_seed(fun, True):
        raise TypeError(
            "With seeded=True, fun is called as fun(x, *args, seed=...), but it takes no seed. Add "
            "the parameter, and make all of its random numbers from it."
        )


def split_pair(value: Any, rule: str) -> tuple[Any, Any]:
    """The two parts of a pair. A lone NaN or inf stands for a failure of both."""
    if isinstance(value, tuple | list) and len(value) == 2:
        return value[0], value[1]
    if isinstance(value, float | np.floating) and not isfinite(value):
        return value, value
    raise ValueError(f"{rule}, but it returned {value!r:.80}.")


def read_objective(value: Any) -> float:
    """One real number."""
    if isinstance(value, float):
        return float(value)
    advice = "If it returns (f, c), add an OutputConstraint; if (f, gradient), pass jac=True."
    if isinstance(value, tuple) and len(value) == 2:
        raise ValueError(f"The objective must be one number, but fun returned a pair. {advice}")
    array = real_array(value, "The objective")
    if array.size != 1:
        raise ValueError(f"The objective must be one number, but has shape {array.shape}. {advice}")
    return float(array.item())


def _read_goals(value: Any) -> list[Array]:
    """Two arrays of one number each. A lone NaN or inf stands for a failure of both."""
    if isinstance(value, tuple | list) and len(value) == 2 and np.size(value[0]) > 1:
        raise ValueError(
            "fun returned ((f1, f2), c). Add an OutputConstraint with the limits of c."
        )
    goals = read_block(value, "fun")
    if goals.size != 2 and (goals.size != 1 or np.isfinite(goals[0])):
        raise ValueError(
            f"A trade-off takes two goals, but fun returned {goals.size}. Return (f1, f2), and "
            "give any further goal a limit, as a constraint."
        )
    return [goals[:1], goals[-1:]]


def read_residuals(value: Any) -> Array:
    """A flat copy of a fit's residuals."""
    pair = isinstance(value, tuple) and len(value) == 2 and np.ndim(value[0])
    if pair and np.shape(value[0]) != np.shape(value[1]):
        raise ValueError(
            "fun returned a pair. If it is (residuals, c), add an OutputConstraint; if both are "
            "residuals, join them in one array."
        )
    residuals = real_array(
        _real_rows(np.ma.ravel(value) if np.ma.isMA(value) else value), "The residuals"
    ).ravel()
    if not 0 < residuals.size <= MOST_RESIDUALS:
        raise ValueError(
            f"fun gave {residuals.size} residuals, and a fit takes 1 to {MOST_RESIDUALS}. Average "
            "or thin out dense data."
        )
    return residuals


def _real_rows(value: Any, like: Any = None) -> Any:
    """Without the rows that are masked in `like`, and with imaginary parts after the real ones."""
    like = value if like is None else like
    if np.ma.isMA(like):
        value = np.asarray(value)[~np.ma.getmaskarray(like).ravel()]
    with suppress(ValueError):  # what is no array at all is refused by the caller
        if np.iscomplexobj(like):
            value = np.ravel(value) if value is like else np.asarray(value)
            return np.concatenate([value.real, value.imag])
    return value


def read_block(value: Any, name: str) -> Array:
    """A flat copy of one constraint's values."""
    if isinstance(value, list | tuple) and any(isinstance(entry, np.ndarray) for entry in value):
        value = [np.squeeze(entry) for entry in value]
    array = real_array(value, f"The value of {name}")
    if array.ndim > 1 and np.squeeze(array).ndim > 1:
        raise ValueError(f"{name} gave shape {array.shape}. Return a number or a flat array.")
    return array.ravel()


def assemble(objective: float | Array, blocks: list[Array]) -> Outcome:
    """A run's outcome, from its objective or its residuals; a failure if any is NaN or huge."""
    if isinstance(objective, np.ndarray):
        if not (good := np.abs(objective) < HUGE**0.5 / objective.size).all():
            return Outcome(None, error=f"residual {good.argmin()} is {objective[good.argmin()]}")
        outcome = assemble(cost_of(objective), blocks)
        outcome.residuals = None if outcome.values is None else objective
        return outcome
    values = np.concatenate([[objective], *blocks]) if blocks else np.array([objective])
    if (blocks or not abs(objective) < HUGE) and not (good := np.abs(values) < HUGE).all():
        index = int(np.argmin(good))
        name = f"constraint value {index - 1}" if index else "the objective"
        return Outcome(None, error=f"{name} is {values[index]}")
    return Outcome(values, tuple(block.size for block in blocks))


def _unknown(rows: int, columns: int) -> Array:
    return np.full((rows, columns), np.nan)


def read_slopes(value: Any, shape: tuple[int, int], name: str) -> Array:
    """Derivatives that the user gave, in the shape expected."""
    array = real_array(value.toarray() if hasattr(value, "toarray") else value, name)
    if array.shape != shape and not (1 in shape and array.size == shape[0] * shape[1]):
        raise ValueError(
            f"{name} returned shape {array.shape}, but must be {shape}: a row for each value and "
            "a column for each variable."
        )
    return array.reshape(shape)
