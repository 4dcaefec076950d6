"""A derivative from start to end: the noise, then the intervals, then the differences."""

from dataclasses import dataclass, replace

import numpy as np

from noise_estimation.types import EPSILON, Array, Method

from .columns import Columns, Site, plan_columns
from .formulas import Intervals, Slopes, difference
from .intervals import differentiate
from .richardson import RUNS_PER_VARIABLE, extrapolate
from .survey import Known, NoValue, survey

ORDERS = {"forward": 1, "central": 2, "richardson": 0}
_FEWEST_PAIRS = 2


@dataclass(frozen=True)
class Measured:
    """Derivatives at one site, with what a later call needs to skip the searches."""

    site: Site
    columns: Columns
    slopes: Slopes
    intervals: Intervals | None

    def arrays(self) -> tuple[Array, Array, Array]:
        """The Jacobian, its error bounds, and the interval for each variable."""
        site, columns = self.site, self.columns
        value, error = np.zeros((2, site.values.size, site.x.size))
        unknown = ~(np.isfinite(site.values) & np.isfinite(site.sigma))
        value[unknown], error[unknown] = np.nan, np.inf
        column, output = np.nonzero(columns.outputs)
        value[output, columns.variable[column]] = self.slopes.value[column, output]
        error[output, columns.variable[column]] = self.slopes.error[column, output]
        for variable, gap in site.kinks.items():  # the bound covers the slopes on both sides
            error[:, variable] += np.where(gap * site.size[variable] > site.sigma, gap, 0.0)
        if tangent := site.tangent:
            # Long intervals may agree with each other on a trend, as across the rows of a table.
            sizes, missed = (
                np.abs(tangent.direction),
                np.abs(value @ tangent.direction - tangent.slopes),
            )
            belied = missed > error @ sizes + tangent.errors
            covering = np.outer(
                belied * (missed + tangent.errors), 1 / np.where(sizes > 0, sizes, np.inf)
            )
            error = np.fmax(error, covering * (error > 0))
        step = np.full(site.x.size, np.inf)
        np.minimum.at(step, columns.variable, self.slopes.length)
        return value, error, np.where(np.isinf(step), 0.0, step)


def measure(
    x: Array,
    known: Known,
    method: str,
    rng: np.random.Generator,
) -> Method[Measured]:
    """Everything from scratch."""
    order = ORDERS[method]
    site, spent = yield from survey(x, known, rng, frugal=not order)
    columns = plan_columns(site, known.pattern, split=bool(order))
    if order:
        return Measured(site, columns, *(yield from differentiate(site, columns, order)))
    groups = max(np.unique(columns.group).size, 1)
    pairs = (RUNS_PER_VARIABLE * groups - spent) // (2 * groups)
    if pairs < _FEWEST_PAIRS:  # the search for the function's scale has used up the allowance
        pairs = RUNS_PER_VARIABLE // 2
    return Measured(site, columns, (yield from extrapolate(site, columns, pairs)), None)


def measure_again(x: Array, earlier: Measured) -> Method[Measured]:
    """At a new point, with the noise and the intervals of an earlier one."""
    (values,) = yield x[None]
    if np.isnan(values).all():
        raise NoValue
    columns, unseen = earlier.columns, np.zeros(x.size, bool)
    site = replace(earlier.site, x=x, values=values, rungs={}, unseen=unseen)
    site = replace(site, trends={}, kinks={}, tangent=None)
    site = replace(site, sigma=np.maximum(site.sigma, EPSILON * np.abs(values) / 2))
    if earlier.intervals is None:
        slopes = yield from extrapolate(site, columns, RUNS_PER_VARIABLE // 2 - 1)
    else:
        least = 4 * np.spacing(np.abs(x[columns.variable]))
        intervals = replace(earlier.intervals, length=np.maximum(earlier.intervals.length, least))
        slopes = yield from difference(site, columns, intervals)
    return Measured(site, columns, slopes, earlier.intervals)
