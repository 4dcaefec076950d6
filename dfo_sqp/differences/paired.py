"""Derivatives of a mean over seeds. The runs of one difference share a seed, so its noise cancels.

A method's points carry their seed as a last column.
"""

from dataclasses import replace

import numpy as np

from noise_estimation.types import Array, Method, T

from ..problem.exchange import SEEDS
from .formulas import Slopes
from .measure import Measured, measure_again
from .survey import NoValue

SEEDS_AVERAGED = 16
# Student's t for so many seeds, at the confidence of three standard deviations.
_SPREAD = 3.6


def with_seed(method: Method[T], seed: int) -> Method[T | None]:
    """The same method on one seed. None if the function fails at the point on that seed."""
    try:
        points = next(method)
        while True:
            points = method.send((yield np.column_stack([points, np.full(len(points), seed)])))
    except StopIteration as end:
        return end.value  # type: ignore[no-any-return]
    except NoValue:
        return None


def together(methods: list[Method[T]]) -> Method[list[T]]:
    """Run methods in step, so that they share their batches."""
    results: dict[int, T] = {}
    replies: dict[int, Array | None] = dict.fromkeys(range(len(methods)))
    while True:
        batches = {}
        for index, values in replies.items():
            try:
                batches[index] = methods[index].send(values)  # type: ignore[arg-type]
            except StopIteration as end:
                results[index] = end.value
        if not batches:
            return [results[index] for index in range(len(methods))]
        values = yield np.vstack(list(batches.values()))
        parts = np.split(values, np.cumsum([len(batch) for batch in batches.values()])[:-1])
        replies = dict(zip(batches, parts, strict=True))


def mean_and_error(values: Array, errors: Array) -> tuple[Array, Array]:
    """Over the first axis, which is that of the seeds. Their scatter holds the noise of each."""
    count = np.isfinite(values).sum(axis=0)
    mean = np.nansum(values, axis=0) / count
    scatter = np.sqrt(np.nansum((values - mean) ** 2, axis=0) / (count * (count - 1)))
    # Truncation is about half of each bound, and no averaging lowers it.
    error = _SPREAD * scatter + np.min(errors, axis=0) / 2
    return mean, np.where(count > 1, error, np.inf)


def over_seeds(first: Method[Measured], rng: np.random.Generator) -> Method[Measured]:
    """Find the intervals on one seed, and use them on the others."""
    seeds = rng.integers(SEEDS, size=SEEDS_AVERAGED).tolist()
    if (measured := (yield from with_seed(first, seeds[0]))) is None:
        raise NoValue
    others = [with_seed(measure_again(measured.site.x, measured), seed) for seed in seeds[1:]]
    slopes = [one.slopes for one in (measured, *(yield from together(others))) if one]
    tables = np.array([one.value for one in slopes]), np.array([one.error for one in slopes])
    return replace(measured, slopes=Slopes(*mean_and_error(*tables), measured.slopes.length))
