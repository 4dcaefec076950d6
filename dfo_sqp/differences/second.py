"""A Hessian: a ladder of intervals along each variable, then rectangles across each pair."""

from dataclasses import dataclass, replace

import numpy as np

from noise_estimation.types import Array, Indices, Mask, Method
from noise_estimation.verdict import BOUND_OVER_SIGMA

from ..problem.exchange import SEEDS
from .columns import Site, plan_columns
from .paired import SEEDS_AVERAGED, mean_and_error, together, with_seed
from .richardson import SELECTION, extrapolate
from .survey import Known, NoValue, survey

# A Hessian may take this many runs for each entry, and a variable's ladder so many pairs of them.
_RUNS_PER_ENTRY = 10
_PAIRS = (5, 9)
# A pair's first two rectangles, as shares of its sides. The third lies between them if they differ
# by this many times their noise. If not, a larger one has less noise and may be as true.
_FIRST_RUNGS, _BETWEEN, _BEYOND, _DIFFERENT = np.array([0.45, 1.0]), 0.76, 3.0, 3.0
_CORNERS = 12
# Few rectangles fit fewer terms than a ladder does, so their sides are shorter than its longest
# interval: by this factor, and by this power of the relative noise.
_SIDE, _SIDE_POWER = 0.5, 0.04
# Rectangles with failed runs are tried again, this much smaller.
_RETRY_SHARE, _RETRIES = 0.3, 3


@dataclass(frozen=True)
class Curvatures:
    """Each output's second derivatives and their error bounds, and the longest intervals used."""

    site: Site
    value: Array
    error: Array
    length: Array


def measure_second(x: Array, known: Known, rng: np.random.Generator) -> Method[Curvatures]:
    """Everything from scratch."""
    site, spent = yield from survey(x, known, rng, frugal=True, bends=True)
    columns = plan_columns(site, None, split=False)
    free, count = columns.variable, max(columns.variable.size, 1)
    left = _RUNS_PER_ENTRY * count**2 - spent - _CORNERS * count * (count - 1) // 2
    own = yield from extrapolate(site, columns, int(np.clip(left // (2 * count), *_PAIRS)), order=2)
    (value, error), length = np.zeros((2, site.values.size, x.size, x.size)), np.zeros(x.size)
    value[:, free, free], error[:, free, free], length[free] = own.value.T, own.error.T, own.length
    sides = length.copy()
    sides[free] *= _SIDE * columns.relative_noise(site) ** _SIDE_POWER
    pairs = free[np.column_stack(np.triu_indices(free.size, 1))]
    for attempt in range(1 + _RETRIES):
        if not len(pairs):
            break
        found, bound = yield from _across(_one_sided(site) if attempt else site, pairs, sides)
        for rows, others in (pairs.T, pairs.T[::-1]):
            value[:, rows, others], error[:, rows, others] = found, bound
        pairs, sides = (
            pairs[np.isnan(found).any(axis=0) & sides[pairs].all(axis=1)],
            _RETRY_SHARE * sides,
        )
    return Curvatures(site, value, error, length)


def second_over_seeds(x: Array, known: Known, rng: np.random.Generator) -> Method[Curvatures]:
    """The Hessian of the mean over seeds.

    The noise and the lengths are measured on the first seed alone.
    """
    seeds = rng.integers(SEEDS, size=SEEDS_AVERAGED).tolist()
    if (first := (yield from with_seed(measure_second(x, known, rng), seeds[0]))) is None:
        raise NoValue
    known = replace(
        known,
        noise=BOUND_OVER_SIGMA * first.site.sigma,
        scale=np.where(first.site.size > 0, first.site.size, 1.0),
    )
    others = [with_seed(measure_second(x, known, rng), seed) for seed in seeds[1:]]
    found = [one for one in (first, *(yield from together(others))) if one]
    tables = np.array([one.value for one in found]), np.array([one.error for one in found])
    return Curvatures(first.site, *mean_and_error(*tables), first.length)


def _one_sided(site: Site) -> Site:
    """With a bound at x on each side that a variable's ladder has had to avoid."""
    lower, upper = site.lower.copy(), site.upper.copy()
    for variable, (offsets, _) in site.rungs.items():
        if offsets.prod() > 0:
            (lower if offsets[0] > 0 else upper)[variable] = site.x[variable]
    return replace(site, lower=lower, upper=upper)


def _across(site: Site, pairs: Indices, sides: Array) -> Method[tuple[Array, Array]]:
    """Each pair's cross derivative and its error bound, from rectangles of several sizes."""
    below, above = site.x - site.lower, site.upper - site.x
    centred = 3 * np.minimum(below, above) >= sides
    one_way = np.where(above >= below, np.minimum(sides, above), -np.minimum(sides, below))
    reach = np.where(centred, np.minimum(sides, np.minimum(below, above)), one_way)
    reach, centred = reach[pairs], centred[pairs]
    rungs = np.tile(_FIRST_RUNGS, (len(pairs), 1))
    quotients, noises = yield from _rectangles(site, pairs, reach, centred, rungs)
    alike = (np.ptp(quotients, axis=2) < _DIFFERENT * noises[:, :, 0]).all(axis=0)
    room = np.where(centred, np.minimum(below, above)[pairs], np.maximum(below, above)[pairs])
    furthest = np.minimum((room / np.abs(reach)).min(axis=1), _BEYOND)
    third = np.where(alike & (furthest > 1 / _BETWEEN), furthest, _BETWEEN)[:, None]
    more = yield from _rectangles(site, pairs, reach, centred, third)
    # The error of a centred rectangle has only even powers of its size.
    sizes = np.hstack([rungs, third]) ** (1 + centred.all(axis=1, keepdims=True))
    quotients, noises = np.dstack([quotients, more[0]]), np.dstack([noises, more[1]])
    tables = np.stack(np.broadcast_arrays(sizes, quotients, noises), axis=2)
    limits = np.array([[_best_limit(one) for one in output] for output in tables])
    return limits[..., 0], limits[..., 1]


def _rectangles(
    site: Site, pairs: Indices, reach: Array, centred: Mask, rungs: Array
) -> Method[tuple[Array, Array]]:
    """The cross difference quotients of shape (outputs, pairs, rungs), and their noise."""
    # The two values that each variable of a pair takes at the corners.
    ends = np.stack([reach, -reach * centred], axis=-1)[:, :, None, :] * rungs[:, None, :, None]
    x, lower, upper = (one[pairs][..., None, None] for one in (site.x, site.lower, site.upper))
    ends = np.clip(x + ends, lower, upper)
    points, rows = np.tile(site.x, (*rungs.shape, 2, 2, 1)), np.arange(len(pairs))
    points[rows, ..., pairs[:, 0]] = ends[:, 0, :, :, None]
    points[rows, ..., pairs[:, 1]] = ends[:, 1, :, None, :]
    distinct, places = np.unique(points.reshape(-1, site.x.size), axis=0, return_inverse=True)
    values = (yield distinct)[places.ravel()].T.reshape(-1, *points.shape[:-1])
    areas = (ends[..., 0] - ends[..., 1]).prod(axis=1)
    crossed = np.diff(np.diff(values, axis=3), axis=4)[..., 0, 0]
    return crossed / areas, 2 * site.sigma[:, None, None] / np.abs(areas)


def _best_limit(table: Array) -> tuple[float, float]:
    """From rows of sizes, quotients and noises: with or without the largest rectangle."""
    table = table[:, np.isfinite(table[1])]
    table = table[:, table[0].argsort()]
    limits = [_limit(*table[:, :count]) for count in range(2, table.shape[1] + 1)]
    return min(limits, key=lambda limit: limit[1], default=(np.nan, np.inf))


def _limit(sizes: Array, quotients: Array, noises: Array) -> tuple[float, float]:
    """The value at size 0 of the polynomial whose estimated error is least, and that error."""
    basis, triangle = np.linalg.qr(np.vander(sizes, increasing=True) / noises[:, None])
    weights = np.linalg.inv(triangle)[0]
    estimates = np.cumsum(weights * (basis.T @ (quotients / noises)))
    errors = SELECTION * BOUND_OVER_SIGMA * np.sqrt(np.cumsum(weights**2))
    # What a degree leaves out is the way to the highest, and there the next term of the series.
    terms = np.abs(np.diff(estimates))
    beyond = terms[-1] * np.fmin(np.sqrt(terms[-1] / terms[0]), 1.0)
    errors += 1.5 * np.abs(estimates - estimates[-1]) + beyond
    return float(estimates[errors.argmin()]), float(errors.min())
