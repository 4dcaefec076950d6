"""Run a method's batches on a plain function: the small driver of the stand-alone tools."""

import pickle
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from .copies import warn_of_generators
from .inputs import checked_args, checked_catch, checked_function, checked_parallelism, outputs_of
from .types import Array, Method, T, Workers

PICKLE_REMEDY = (
    "The function cannot be sent to worker processes, because it or its args cannot be pickled. "
    "Open files, locks and connections inside the function, not outside it; or use threads, with "
    "joblib.parallel_config(backend='threading'); or leave out n_jobs."
)


class SimulationFailed(Exception):
    """Raise this from a simulator to say that a point has no value."""


# `math` raises an OverflowError where NumPy returns inf, and both mean that the run has failed.
FAILURES = (SimulationFailed, OverflowError)


def is_pickling_error(error: BaseException) -> bool:
    """Whether a pool failed to send its task. Pickle has no one type for that."""
    if hasattr(error, "__notes__"):  # raised by the function itself
        return False
    words = str(error).lower()
    return isinstance(error, pickle.PicklingError) or "pickle" in words or "local object" in words


@dataclass(frozen=True)
class _Call:
    fun: Callable[..., Any]
    args: tuple[Any, ...]
    catch: tuple[type[BaseException], ...]

    def __reduce__(self) -> tuple[Any, ...]:
        warn_of_generators((self.fun, self.args))
        return _Call, (self.fun, self.args, self.catch)

    def __call__(self, task: tuple[Array, dict[str, int]]) -> Array | str:
        """The outputs at a point, perhaps on a seed; or the traceback of a failed run."""
        x, seed = task
        try:
            value = self.fun(x.copy(), *self.args, **seed)
        except FAILURES + self.catch:
            return traceback.format_exc()
        except Exception as error:
            error.add_note(f"The function raised this at x = {x.tolist()}")
            raise
        return outputs_of(value)


def run_method(
    method: Method[T], bounds: tuple[Array, Array], evaluate: Callable[[Array], Array]
) -> T:
    """Answer each of a method's batches, within bounds, and return what it returns."""
    values: Any = None
    while True:
        try:
            with np.errstate(all="ignore"):  # failed runs are NaN by design
                points = method.send(values)
        except StopIteration as end:
            return end.value  # type: ignore[no-any-return]
        values = evaluate(np.clip(points, *bounds))


@contextmanager
def plain_pool(
    fun: Callable[..., Any],
    args: Any,
    n_jobs: int | None,
    workers: Workers,
    catch: Any,
    seeds: np.random.Generator | None,
) -> Iterator[Callable[[Array], list[Array | str]]]:
    """A function from points to each one's outputs, or to the traceback of its failure.

    With `seeds`, each run gets a seed of its own from that generator.
    """
    import joblib  # slow to load, and not needed for `ecnoise`

    checked_function(fun, "fun")
    call = _Call(fun, checked_args(args), checked_catch(catch))
    n_jobs, mapper = checked_parallelism(n_jobs, workers)
    with ExitStack() as stack:
        if mapper is None and joblib.effective_n_jobs(n_jobs) > 1:
            pool = joblib.Parallel(n_jobs, batch_size=1, pre_dispatch="all", max_nbytes=None)
            stack.enter_context(pool)

            def mapper(call: _Call, tasks: list[Any]) -> Any:
                return pool(joblib.delayed(call)(task) for task in tasks)

        def run(points: Array) -> list[Array | str]:
            tasks = [(x, {"seed": int(seeds.integers(2**31))} if seeds else {}) for x in points]
            try:
                results = list((mapper or map)(call, tasks)) if len(points) else []
            except Exception as error:
                if mapper and is_pickling_error(error):
                    raise TypeError(PICKLE_REMEDY) from error
                raise
            if len(results) != len(points):
                raise ValueError(
                    f"workers returned {len(results)} results for {len(points)} points. It must "
                    "work as map does."
                )
            return results

        yield run


class Outputs:
    """Stacks the results of batches, and learns their shape."""

    def __init__(self, most_outputs: int = 100_000) -> None:
        self._most_outputs = most_outputs
        self.shape: tuple[int, ...] | None = None
        self.nfev = 0
        self.last_failure = ""

    def stack(self, results: list[Array | str]) -> Array:
        """A row for each run, with NaN for what failed."""
        self.nfev += len(results)
        good = {}
        for index, result in enumerate(results):
            if isinstance(result, str):
                self.last_failure = result
            elif np.isfinite(result).any() or result.size == 0:
                self.check_shape(result)
                good[index] = result.ravel()
        values = np.full((len(results), int(np.prod(self.shape or ()))), np.nan)
        for index, row in good.items():
            values[index] = np.where(np.isfinite(row), row, np.nan)
        return values

    def check_shape(self, result: Array) -> None:
        """Refuse what is not a number or a flat array, or differs from the earlier results."""
        if np.squeeze(result).ndim > 1 or result.size == 0:
            raise ValueError(
                f"The function returned shape {result.shape}. Return a number or a flat array."
            )
        if result.size > self._most_outputs:
            raise ValueError(
                f"The function has {result.size} outputs, and the limit here is "
                f"{self._most_outputs}. Take a part of them at a time."
            )
        if self.shape is None:
            self.shape = result.shape
        elif result.size != np.prod(self.shape):
            raise ValueError(
                f"The function returned shape {self.shape}, then {result.shape}. Return the same "
                "outputs at every point, with NaN for those that failed."
            )
