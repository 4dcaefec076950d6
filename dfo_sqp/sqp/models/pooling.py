"""The regression that pools stencils, whose rows are levels, slopes and what is left."""

from dataclasses import dataclass

import numpy as np

from noise_estimation.types import Array, Indices

from ..core.frame import Frame
from ..core.residuals import Residuals

LEVEL, SLOPE, REST = range(3)
# A row counts less beyond this many standard deviations, so that a rare outliers run does no harm.
_HUBER = 5.0
# How many rows' worth of belief holds each variance at its last value.
_INERTIA = 2.0


@dataclass(frozen=True)
class Rows:
    """All stencils as one regression. `grams` are the design's, for each kind of row.

    Its terms are the value, `size` slopes, and the curvatures.
    """

    size: int
    design: Array
    kinds: Indices
    weights: Array
    grams: list[Array]


@dataclass(frozen=True)
class Solution:
    """The terms of columns that share their `variances`, and the covariance of each column's."""

    terms: Array
    covariance: Array
    variances: Array


def solve(rows: Rows, values: Array, rise: float, before: Array) -> Solution:
    """`rise` is the variance expected of a curvature, and `before` the last variances."""
    design, kinds, weights = rows.design, rows.kinds, rows.weights
    prior = np.full(design.shape[1], 1 / (rise + 1e-200))
    prior[: rows.size + 1] *= 1e-8
    variances, trusted = before, values
    least = 1e-14 * np.mean(values**2) + 1e-200
    counts = np.bincount(kinds, weights, 3)
    for _ in range(3):
        variances = np.maximum(variances, max(least, 1e-8 * variances.max()))
        precision = sum(gram / one for gram, one in zip(rows.grams, variances, strict=True))
        covariance = _inverse(precision + np.diag(prior))
        terms = covariance @ ((design.T * (weights / variances[kinds])) @ trusted)
        residuals = values - design @ terms
        powers = (residuals**2).mean(axis=1)
        squares = np.bincount(kinds, weights * powers, 3)
        limit = _HUBER**2 * np.maximum(variances, squares / (counts + 1e-100))[kinds]
        trusted = values - residuals * (1 - np.sqrt(limit / np.maximum(powers, limit)))[:, None]
        spent = np.array([(gram * covariance).sum() for gram in rows.grams]) / variances
        spare = np.maximum(counts - spent, 0.0)
        variances = (squares + _INERTIA * before) / (spare + _INERTIA)
        # Whatever disturbs the rest disturbs a slope, and whatever disturbs that, the level.
        variances = np.maximum.accumulate(variances[::-1])[::-1]
    return Solution(terms, covariance, variances)


def mean_residuals(
    frame: Frame, root: Array, rows: Rows, values: Array, origin: Array, found: Solution
) -> tuple[Residuals, float]:
    """A fit's residuals, from their `values` less `origin`; and the error in their cost."""
    count, linear, variances = origin.size, slice(1, rows.size + 1), found.variances
    value, slopes = origin + found.terms[0], root @ found.terms[linear]
    level, unit = found.covariance[0, 0], root @ found.covariance[linear, linear] @ root.T
    say = np.sqrt(rows.weights / variances[rows.kinds])[:, None]
    misses = (values - rows.design @ found.terms) * say
    each = np.sqrt((misses**2).sum(axis=0) / ((misses**2).sum() / count + 1e-200))
    # A seed may move all residuals together, so their errors are measured where they matter.
    toward, spreads = np.vstack([value, slopes]), []
    for kind in (LEVEL, SLOPE):
        own = misses[rows.kinds == kind]
        seen, usual = own @ toward.T, (toward * each**2) @ toward.T
        spreads.append((seen.T @ seen + usual) / ((own**2).sum() / count + 1))
    # It may also move each slope in proportion, which only the stencils' own scatter shows.
    pulls, firsts = rows.design * say @ found.covariance[linear].T @ root.T, rows.kinds == LEVEL
    blur, stencils = 0 * unit, float(rows.weights[firsts].sum())
    for part in np.split(np.arange(len(misses)), np.flatnonzero(firsts)[1:]):
        error = pulls[part].T @ misses[part]
        blur += error @ error.T
    blur = blur * (1 + 1 / stencils) + count * unit / stencils**3
    runs = len(misses) / firsts.sum()
    noise = variances[REST] + max(variances[LEVEL] - variances[REST], 0) / runs
    covariance = spreads[SLOPE][0, 0] * unit + level * spreads[LEVEL][1:, 1:]
    flat = np.empty((0, rows.size)), np.empty((0, count))
    fitted = Residuals(
        frame, value, slopes, *flat, each * noise**0.5, min(level / noise, 1.0), blur, covariance
    )
    return fitted, float(np.hypot((level * spreads[LEVEL][0, 0]) ** 0.5, count * level / 2))


def _inverse(precision: Array) -> Array:
    units = np.outer(*(precision.diagonal() ** -0.5,) * 2)
    return np.asarray(units * np.linalg.inv(units * precision + 1e-13 * np.eye(len(units))))
