"""Find each variable's best interval, all variables in step.

The best interval balances noise against the first derivative that the formula leaves out. At that
interval the noise hides this derivative, so it is measured at a longer one, where it stands clear.
"""

import numpy as np

from noise_estimation.types import Array, Mask, Method

from .balance import balancing_share
from .columns import Columns, Site
from .formulas import (
    Intervals,
    Slopes,
    avoiding,
    bounded_slopes,
    difference,
    first_derivative,
    fitted_offsets,
    highest_derivative,
    truncation,
)

# How far the next derivative should stand above its noise: at least, ideally, and at most.
_CLEAR = (5.0, 25.0, 400.0)
_MOST_ROUNDS = 8
# Among many columns that share their runs, one or another never settles.
_MOST_SHARED_ROUNDS = 5
_BLIND_GROWTH = 30.0
# Slopes at the two intervals that differ by more than this many error bounds expose a false find.
_DISAGREEMENT = 2.0
_GROWN = 3.0
# Noise parts two third differences that share three runs by up to this many of their errors.
_KINK_NOISE = 6.0


def differentiate(site: Site, columns: Columns, order: int) -> Method[tuple[Slopes, Intervals]]:
    """Slopes by the formula of this order, and the intervals found for it."""
    size = site.size[columns.variable]
    guess = size * np.minimum((100 * columns.relative_noise(site)) ** (1 / (order + 1)), 0.113)
    cap = site.limit[columns.variable] / 2  # a test reaches out to twice the interval
    search = _Search(site, columns, order, np.minimum(guess, cap), cap)
    for last in (False, True):
        yield from search.run()
        intervals, wide = search.result()
        slopes = yield from difference(site, columns, intervals)
        gap = np.abs(slopes.value - wide.value)
        false = np.asarray((gap > _DISAGREEMENT * (slopes.error + wide.error)).any(axis=1))
        # Most likely the longer interval spanned whole waves of an oscillation.
        if last or not false.any() or columns.shared:
            break
        search.reopen(false, slopes.length)
    unexplained = np.nan_to_num(gap - wide.error - slopes.error, nan=0.0, neginf=0.0)
    error = slopes.error + np.maximum(unexplained, 0.0)
    return Slopes(slopes.value, error, slopes.length), intervals


class _Search:
    def __init__(self, site: Site, columns: Columns, order: int, guess: Array, cap: Array) -> None:
        self._site, self._columns, self._order = site, columns, order
        count, outputs = guess.size, site.values.size
        self._trial, self._cap = guess, cap
        self._short, self._long = np.zeros(count), np.full(count, np.inf)
        self._open = np.ones(count, bool)
        self._room = columns.room(site)
        # The latest test of each column in which no run failed.
        self._offsets = fitted_offsets(guess, 2 * order, order, self._room)
        self._changes = np.full((count, 2 * order, outputs), np.nan)
        self._cancels = np.zeros(count, bool)  # whether the noise grows as the interval shrinks

    def run(self) -> Method[None]:
        for _ in range(_MOST_SHARED_ROUNDS if self._columns.shared else _MOST_ROUNDS):
            if not self._open.any():
                break
            wanted = fitted_offsets(self._trial, 2 * self._order, self._order, self._room)
            offsets, changes = yield from self._columns.run(
                self._site, np.where(self._open[:, None], wanted, 0.0)
            )
            failed = np.asarray(np.isnan(changes).any(axis=2))
            good = self._open & ~failed.any(axis=1)
            before = self._offsets.copy(), self._changes.copy(), self._clearness()
            self._offsets[good], self._changes[good] = offsets[good], changes[good]
            # No shape is clearer on a shorter interval. Rounding is, in a formula that cancels.
            shorter = np.abs(offsets[:, 0]) < np.abs(before[0][:, 0])
            worse = good & shorter & (self._clearness() > _GROWN * before[2])
            self._offsets[worse], self._changes[worse] = before[0][worse], before[1][worse]
            self._cancels |= worse
            self._open, good = self._open & ~worse, good & ~worse
            self._retreat(self._open & ~good, failed, offsets)
            self._adjust(good, np.abs(wanted[:, 0]) < 0.99 * self._trial)

    def reopen(self, columns: Mask, length: Array) -> None:
        self._open, self._trial = columns, np.where(columns, length / 3, self._trial)
        self._short, self._long = 0 * length, np.where(columns, length, self._long)

    def result(self) -> tuple[Intervals, Slopes]:
        """The best intervals, and the slopes at the longer ones that were tested."""
        order, sigma = self._order, self._site.sigma
        size, gain = self._next_derivative()
        offsets = self._offsets[:, :order]
        tested = np.abs(offsets[:, 0])
        # The error is noise / h + truncation * h^order, each as it was at the tested interval.
        noise = first_derivative(offsets, self._changes[:, :order])[1]
        left_out = truncation(offsets) * (size / sigma).max(axis=1, initial=0)
        shrink = np.where(
            (self._clearness() < _CLEAR[0]) | self._cancels,
            1.0,
            balancing_share(noise, left_out, order),
        )
        length = np.where(np.isnan(shrink), self._trial, tested * np.minimum(shrink, 1.0))
        length = np.maximum(length, 4 * np.spacing(np.abs(self._site.x[self._columns.variable])))
        size = np.where(np.isnan(size), np.inf, size + gain[:, None] * sigma)
        wide = bounded_slopes(offsets, self._changes[:, :order], size, sigma)
        return Intervals(order, length, size), wide

    def _next_derivative(self) -> tuple[Array, Array]:
        offsets, changes = self._offsets, self._changes
        if self._order == 1:
            value, gain = highest_derivative(offsets, changes)
            return np.abs(value), gain
        # Leaving out each of the two outer runs in turn gives two; their mean is the central one.
        first, second = (
            highest_derivative(offsets[:, k], changes[:, k]) for k in ([0, 1, 2], [0, 1, 3])
        )
        central = (offsets[:, 0] * offsets[:, 1] < 0)[:, None]
        value = np.where(central, (first[0] + second[0]) / 2, first[0])
        # A kink at x cancels in that mean. It shows in their difference, which is of fourth order.
        apart = np.abs(first[0] - second[0]) - _KINK_NOISE * first[1][:, None] * self._site.sigma
        value = np.maximum(np.abs(value), np.where(central, apart, 0.0))
        return value, np.where(central[:, 0], 2**-1.5, 1.0) * first[1]

    def _clearness(self) -> Array:
        size, gain = self._next_derivative()
        wanted = np.where(self._columns.outputs, size / self._site.sigma, 0.0)
        return np.asarray(wanted.max(axis=1) / gain)

    def _retreat(self, columns: Mask, failed: Mask, offsets: Array) -> None:
        """After failed runs: keep an earlier test if it was shorter, else try again closer."""
        self._open &= ~(columns & (self._short > 0))
        below, above = avoiding(failed, offsets, self._columns.room(self._site))
        self._room = (
            np.where(columns, below, self._room[0]),
            np.where(columns, above, self._room[1]),
        )
        one_side = (below == 0) != (above == 0)
        self._trial = np.where(columns, np.where(one_side, 0.43, 0.043) * self._trial, self._trial)

    def _adjust(self, columns: Mask, cramped: Mask) -> None:
        clearness, tested = self._clearness(), np.abs(self._offsets[:, 0])
        short, long = columns & (clearness < _CLEAR[0]), columns & self._too_long(clearness)
        self._short = np.where(short, tested, self._short)
        self._long = np.where(long, tested, self._long)
        aimed = tested * (_CLEAR[1] / clearness) ** (1 / (self._order + 1))
        trial = np.where(clearness < 2, _BLIND_GROWTH ** (1 / self._order) * tested, aimed)
        trial = np.where(long, np.minimum(aimed, tested / 2.3), trial)
        trial = np.minimum(trial, self._cap)
        outside = ((trial <= self._short) | (trial >= self._long)) & (self._short > 0)
        outside &= np.isfinite(self._long)
        self._trial = np.where(
            columns, np.where(outside, np.sqrt(self._short * self._long), trial), self._trial
        )
        spent = short & (cramped | (self._trial < 1.3 * tested))
        self._open &= ~(columns & (spent | ~(short | long)))

    def _too_long(self, clearness: Array) -> Mask:
        """Too clear; or clear and as large as the changes themselves, so no small correction."""
        spread = np.abs(self._changes).max(axis=1)
        term = self._next_derivative()[0] * np.abs(self._offsets[:, :1]) ** (self._order + 1)
        rough = ((term > 0.7 * spread) & (term > 30 * self._site.sigma)).any(axis=1)
        return np.asarray((clearness > _CLEAR[2]) | (rough & (clearness > _CLEAR[1])))
