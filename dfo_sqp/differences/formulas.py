"""Forward and central differences at given intervals, one-sided where a bound is in the way."""

from dataclasses import dataclass
from math import factorial

import numpy as np

from noise_estimation.types import EPSILON, Array, Mask, Method
from noise_estimation.verdict import BOUND_OVER_SIGMA

from .columns import Columns, Site
from .stencil import FORWARD_GAIN, RETRY_SHARE, parabola

# Two-sided differences are about this much more exact, so they are worth shortening by as much.
_TWO_SIDED_WORTH = 3.0
# The next derivative is only an estimate, taken over a wider stretch.
_TRUNCATION_MARGIN = 1.5
_RETRIES = 4


@dataclass(frozen=True)
class Intervals:
    """Each column's interval, and the size of the derivative that the formula leaves out."""

    order: int
    length: Array
    next_derivative: Array


@dataclass(frozen=True)
class Slopes:
    """Derivatives and error bounds of shape (columns, outputs), and the intervals used."""

    value: Array
    error: Array
    length: Array


def fitted_offsets(length: Array, count: int, order: int, room: tuple[Array, Array]) -> Array:
    """`count` offsets a column: h, -h, 2h, -2h if of order 2 and they fit; else h, 2h, ..."""
    below, above = room
    ladder = np.arange(1.0, count + 1)
    ahead, behind = np.minimum(length, above / count), np.minimum(length, below / count)
    offsets = np.where(ahead >= behind, ahead, -behind)[:, None] * ladder
    if order == 1:
        return np.asarray(offsets)
    both = np.minimum(length, np.minimum(below, above) / (count // 2))
    two_sided = _TWO_SIDED_WORTH * both >= np.abs(offsets[:, 0])
    mirrored = both[:, None] * np.ceil(ladder / 2) * (-1) ** (ladder + 1)
    return np.asarray(np.where(two_sided[:, None], mirrored, offsets))


def highest_derivative(offsets: Array, changes: Array) -> tuple[Array, Array]:
    """The derivative whose order is the number of offsets, and its error per unit of noise."""
    count = offsets.shape[1]
    gaps = offsets[:, :, None] - offsets[:, None, :] + np.eye(count)
    weights = factorial(count) / (offsets * gaps.prod(axis=2))
    # The changes are taken from the centre, whose own noise has minus the sum of the weights.
    gain = np.hypot.reduce(np.abs(np.column_stack([weights, weights.sum(axis=1)])), axis=1)
    return np.asarray((weights[:, :, None] * changes).sum(axis=1)), gain


def first_derivative(offsets: Array, changes: Array) -> tuple[Array, Array]:
    """The slope from one or two offsets, and its error per unit of noise."""
    arm = offsets[:, :1]
    if offsets.shape[1] == 1:
        return changes[:, 0] / arm, FORWARD_GAIN / np.abs(arm[:, 0])
    slopes, _, gain = parabola(changes[:, 0], changes[:, 1], offsets[:, 1:] / arm)
    return slopes / arm, (gain / np.abs(arm))[:, 0]


def truncation(offsets: Array) -> Array:
    """The error of `first_derivative` for each unit of the next derivative."""
    return np.asarray(np.abs(offsets.prod(axis=1)) / factorial(offsets.shape[1] + 1))


def bounded_slopes(offsets: Array, changes: Array, next_derivative: Array, sigma: Array) -> Slopes:
    """`first_derivative`, with a bound on its noise and truncation together."""
    value, gain = first_derivative(offsets, changes)
    error = BOUND_OVER_SIGMA * gain[:, None] * sigma + 2 * EPSILON * np.abs(value)
    error = error + _TRUNCATION_MARGIN * truncation(offsets)[:, None] * next_derivative
    return Slopes(value, np.where(np.isnan(value), np.inf, error), np.abs(offsets[:, 0]))


def difference(site: Site, columns: Columns, intervals: Intervals) -> Method[Slopes]:
    """One batch of differences. Where runs fail, the other side or a shorter interval is tried."""
    order, length = intervals.order, intervals.length
    below, above = columns.room(site)
    room = below, above
    offsets, changes = yield from columns.run(site, fitted_offsets(length, order, order, room))
    for _ in range(_RETRIES):
        failed = np.asarray(np.isnan(changes).any(axis=2))
        again = np.asarray(failed.any(axis=1))
        if not again.any():
            break
        room = avoiding(failed, offsets, (below, above))
        length = np.where(again, RETRY_SHARE * length, length)
        retry = fitted_offsets(length, order, order, room) * again[:, None]
        new_offsets, new_changes = yield from columns.run(site, retry)
        offsets[again], changes[again] = new_offsets[again], new_changes[again]
    return bounded_slopes(offsets, changes, intervals.next_derivative, site.sigma)


def avoiding(failed: Mask, offsets: Array, room: tuple[Array, Array]) -> tuple[Array, Array]:
    """The room, with a side closed if runs failed on it alone and the other side is open."""
    below, above = room
    low, high = (failed * (offsets < 0)).any(axis=1), (failed * (offsets > 0)).any(axis=1)
    close_below, close_above = low & ~high & (above > 0), high & ~low & (below > 0)
    return np.where(close_below, 0, below), np.where(close_above, 0, above)
