"""Richardson extrapolation that knows the noise: a series of intervals, and the best fit to it."""

from collections.abc import Iterator

import numpy as np

from noise_estimation.types import EPSILON, Array, Mask, Method
from noise_estimation.verdict import BOUND_OVER_SIGMA

from .columns import Columns, Site
from .formulas import Slopes

RUNS_PER_VARIABLE = 20
# The longest interval, over the function's own scale, is this times a root of the relative noise.
_REACH = 4.0
_LONGEST = 1.6
_HIGHEST_DEGREE = 12
# The least of many error estimates is too small more often than any one of them.
SELECTION = 1.6
# What the weights and the sums of a fit lose to floating point.
_ROUNDING = 10 * EPSILON


def extrapolate(site: Site, columns: Columns, pairs: int, order: int = 1) -> Method[Slopes]:
    """Derivatives of this order from at most `pairs` pairs of runs for each column."""
    size = site.size[columns.variable]
    noise, room = columns.relative_noise(site), np.column_stack(columns.room(site))
    series = [
        _Series(
            size[k],
            site.limit[columns.variable[k]],
            noise[k],
            room[k],
            site.sigma,
            columns.outputs[k],
            pairs,
        )
        for k in range(size.size)
    ]
    for one, variable in zip(series, columns.variable.tolist(), strict=True):
        if (
            variable in site.rungs
            and abs(site.rungs[variable][0][0]) <= 1.01 * site.limit[variable]
        ):
            one.take(*site.rungs[variable])
    while True:
        wishes = [one.next_offsets() for one in series]
        if not any(wish.size for wish in wishes):
            break
        offsets = np.zeros((size.size, max(wish.size for wish in wishes)))
        for row, wish in zip(offsets, wishes, strict=True):
            row[: wish.size] = wish
        offsets, changes = yield from columns.run(site, offsets)
        for k, one in enumerate(series):
            one.add(offsets[k, : wishes[k].size], changes[k, : wishes[k].size])
    shape = (size.size, site.values.size)
    slopes = Slopes(np.empty(shape), np.empty(shape), np.empty(size.size))
    for k, one in enumerate(series):
        slopes.value[k], slopes.error[k], slopes.length[k] = one.best(order)
    return slopes


class _Series:
    """One column's runs: short rungs until the function's scale shows, then the rest at once."""

    def __init__(
        self,
        size: float,
        limit: float,
        noise: float,
        room: Array,
        sigma: Array,
        wanted: Mask,
        pairs: int,
    ) -> None:
        self._cap, self._room, self._pairs = limit, room, pairs
        self._sigma, self._wanted, self._left = sigma, wanted, pairs
        self._top = size * self._reach(noise)
        self._offsets, self._changes = np.zeros(1), np.zeros((1, sigma.size))
        self._scouting = True

    def next_offsets(self) -> Array:
        self._top = min(self._top, self._cap)
        if self._scouting:
            # A rung that the survey has run stands in for one of the first two.
            shares = np.array([0.107, 0.214])
            if self._offsets.size == 3 and self._offsets[1] == -self._offsets[2] != 0:
                shares = shares[
                    [np.abs(np.log(shares * self._top / abs(self._offsets[1]))).argmax()]
                ]
        else:
            shares = np.sin(np.pi / 2 * np.arange(1, self._left + 1) / max(self._left + 0.3, 1))
        self._left -= shares.size
        near, far = self._room.min(), self._room.max()
        if 4 * near >= min(self._top, far):
            return np.outer(min(self._top, near) * shares, [1.0, -1.0]).ravel()
        # One-sided, the same number of runs crowd towards both ends of a longer line.
        count = 2 * shares.size
        shares = (
            np.arange(1, count + 1) / (4 * count)
            if self._scouting
            else np.sin(np.pi / 2 * np.arange(1, count + 1) / max(count, 1)) ** 2
        )
        return np.asarray(min(1.5 * self._top, far) * shares * (1 if self._room[1] > near else -1))

    def take(self, offsets: Array, changes: Array) -> Mask:
        """Keep the runs that are good, and say which those are."""
        good = np.isfinite(changes).all(axis=1) & (offsets != 0)
        self._offsets = np.append(self._offsets, offsets[good])
        self._changes = np.vstack([self._changes, changes[good]])
        return np.asarray(good)

    def add(self, offsets: Array, changes: Array) -> None:
        good = self.take(offsets, changes)
        if not self._scouting:
            return
        scouted = float(np.abs(offsets).max())
        if good.all() and self._offsets.size > 4:
            top, sure = self._scale_from(self._offsets[-4:], self._changes[-4:])
        elif good.all():
            top, sure = self._top, False
        else:
            top, sure = scouted / 2, False
            side = np.sign(offsets[~good])
            if (side == side[0]).all() and self._room[int(side[0] < 0)] > 0:
                self._room[int(side[0] > 0)] = np.abs(offsets[~good]).min() / 2
                top = self._top
        self._top, self._scouting = top, not sure and self._left >= 4

    def _reach(self, noise: float) -> float:
        return float(min(_REACH * noise ** (1 / (2 * min(self._pairs, 6) + 1)), _LONGEST))

    def _scale_from(self, offsets: Array, changes: Array) -> tuple[float, bool]:
        """The longest useful interval by a quartic through four runs, and whether that is sure."""
        span = float(np.abs(offsets).max())
        weights = np.linalg.pinv((offsets[:, None] / span) ** np.arange(1, 5))
        terms = np.abs(weights @ changes[:, self._wanted]) * [[1], [2], [6], [24]]
        errors = np.outer(
            np.linalg.norm(weights, axis=1) * [1, 2, 6, 24], self._sigma[self._wanted]
        )
        clear = (terms[2:] > 3 * errors[2:]).any(axis=0)
        if not clear.any():
            return min(self._cap, 30 * span), span > 0.05 * self._cap
        terms, sigma = np.maximum(terms - errors, 0)[:, clear], self._sigma[self._wanted][clear]
        scale = np.ones(sigma.size)
        for _ in range(4):
            scale = np.sqrt((terms[0] + terms[1] * scale) / (terms[2] + terms[3] * scale) + 1e-4)
        height = terms[2] * scale**3 + terms[3] * scale**4
        top = span * min(
            length * self._reach(noise) for length, noise in zip(scale, sigma / height, strict=True)
        )
        if scale.min() < 1:
            # The runs were further apart than the function's own scale, by an unknown amount.
            return min(top, span / 4), False
        return top, True

    def best(self, order: int) -> tuple[Array, Array, float]:
        """For each output, the fit of least estimated error; and the longest interval in one."""
        value, error = np.full(self._sigma.size, np.nan), np.full(self._sigma.size, np.inf)
        length = np.zeros(self._sigma.size)
        for reach in np.unique(np.abs(self._offsets).astype(np.float32))[1:]:
            near = np.abs(self._offsets) <= 1.001 * reach
            # Values far out may be larger than those at x, and so is their rounding.
            sigma = np.maximum(self._sigma, EPSILON * np.abs(self._changes[near]).max(axis=0))
            for slope, bound in _fits(self._offsets[near], self._changes[near], sigma, order):
                # A fit to longer intervals must not contradict the best one from shorter ones.
                better = (bound < error) & ~(np.abs(slope - value) > bound + 3 * error)
                value[better], error[better], length[better] = slope[better], bound[better], reach
        error += _ROUNDING * np.nan_to_num(np.abs(value))
        return value, error, float(length[self._wanted].min())


def _fits(
    offsets: Array, changes: Array, sigma: Array, order: int
) -> Iterator[tuple[Array, Array]]:
    """The derivative and its error bound from polynomials of each degree."""
    from numdifftools.fornberg import fd_weights  # slow to load

    # Two runs that differ only by rounding are one, or their weights would be huge.
    first = np.unique((offsets / np.abs(offsets).max()).round(6), return_index=True)[1]
    offsets = offsets[first]
    if offsets.size <= order:
        return
    reach, changes = np.abs(offsets).max(), changes[first]
    nodes = offsets / reach
    symmetric = bool(np.allclose(nodes, -nodes[::-1], atol=1e-3))
    stride = 1 + symmetric
    full = np.asarray(fd_weights(nodes, 0.0, order), float)
    basis = np.linalg.qr(np.polynomial.chebyshev.chebvander(nodes, nodes.size - 1))[0]
    # Richardson's weights use every run at the highest order. Cutting them off at a lower degree
    # gives the weights of that order with the least noise.
    weights, terms = full @ basis / reach**order, basis.T @ changes
    slopes = np.cumsum(weights[:, None] * terms, axis=0)
    gains = np.sqrt(np.cumsum(weights**2))
    # Runs that crowd near x have large weights, whose rounding stays when they are cut off.
    rounding = 2 * EPSILON * np.linalg.norm(weights) * np.linalg.norm(changes, axis=0)
    lowest = max(stride, order)
    for degree in range(lowest, min(nodes.size, _HIGHEST_DEGREE * stride + 1), stride):
        noise = SELECTION * BOUND_OVER_SIGMA * gains[degree] * sigma
        if degree + stride < nodes.size or degree > lowest:
            yield slopes[degree], noise + rounding + _left_out(slopes, degree, stride)


def _left_out(estimates: Array, degree: int, stride: int) -> Array:
    """A bound on what a fit of this degree leaves out, from the estimates of every degree."""
    if degree + stride < len(estimates):
        later = np.abs(estimates[degree + 1 :] - estimates[degree])[: 2 * stride]
        return np.asarray(1.5 * later.max(axis=0))
    last = np.abs(estimates[degree] - estimates[degree - stride])
    before = np.abs(estimates[degree - stride] - estimates[degree - 2 * stride])
    decay = np.fmin(np.sqrt(last / before), 1.0) if degree > 3 * stride else 1.0
    return np.asarray(2 * last * decay)
