"""A convex quadratic program over a polyhedron of steps, solved by daqp."""

from dataclasses import dataclass

import daqp
import numpy as np

from noise_estimation.types import Array, Mask

from ..tuning import QpTuning as Tuning

_EQUALITY = 5  # daqp's flag for a row that is always active
_INFINITY = 1e30


@dataclass(frozen=True)
class Region:
    """Steps with ``low <= step <= high`` and ``lower <= rows @ step <= upper``."""

    low: Array
    high: Array
    rows: Array
    lower: Array
    upper: Array

    def within(self, radius: Array | float) -> "Region":
        low, high = np.maximum(self.low, -radius), np.minimum(self.high, radius)
        return Region(low, high, self.rows, self.lower, self.upper)

    def held(self, axes: Mask) -> "Region":
        """With no move along these axes."""
        low, high = np.where(axes, 0.0, [self.low, self.high])
        return Region(low, high, self.rows, self.lower, self.upper)

    def seen_from(self, step: Array) -> "Region":
        """The same region around `step`, which is taken to lie in it."""
        moved = self.rows @ step
        return Region(
            np.minimum(self.low - step, 0.0),
            np.maximum(self.high - step, 0.0),
            self.rows,
            np.minimum(self.lower - moved, 0.0),
            np.maximum(self.upper - moved, 0.0),
        )

    def with_rows(self, rows: Array, lower: Array, upper: Array) -> "Region":
        return Region(
            self.low,
            self.high,
            np.concatenate([self.rows, rows]),
            np.concatenate([self.lower, lower]),
            np.concatenate([self.upper, upper]),
        )

    def room(self, directions: Array) -> Array:
        """How many times each direction fits before it leaves the region."""
        rates = np.concatenate([directions, directions @ self.rows.T], axis=1)
        ahead, behind = np.concatenate([self.high, self.upper]), np.append(self.low, self.lower)
        # A direction along a face still has a rate of rounding size across it.
        moving = np.abs(rates) > 1e-13 * np.abs(directions).max(axis=1, keepdims=True)
        fits = np.where(rates > 0, ahead, behind) / rates
        return np.asarray(np.where(moving, fits, np.inf).min(axis=1))


def solve_qp(hessian: Array, gradient: Array, region: Region) -> tuple[Array, Array] | None:
    """The minimizer and its multipliers (bounds first, positive at an upper limit), or None."""
    size = max(float(hessian.diagonal().max()), 1e-300)
    upper = np.minimum(np.concatenate([region.high, region.upper]), _INFINITY)
    lower = np.maximum(np.concatenate([region.low, region.lower]), -_INFINITY)
    equal = upper == lower
    # Equalities that depend on each other are accepted only as pairs of inequalities.
    for tolerance, flag in zip(Tuning.TOLERANCES, (_EQUALITY, 0), strict=True):
        step, _, status, details = daqp.solve(
            hessian / size,
            gradient / size,
            np.ascontiguousarray(region.rows),
            upper,
            lower,
            np.where(equal, flag, 0).astype(np.intc),
            primal_tol=tolerance,
            iter_limit=200 + 10 * len(upper),
        )
        if status == 1 and np.isfinite(step).all():
            moved = region.rows @ step
            if (np.maximum(region.lower - moved, moved - region.upper) <= 1e-7).all():
                return np.minimum(np.maximum(step, region.low), region.high), details["lam"] * size
    return None


def project(target: Array, region: Region) -> Array | None:
    """The step in the region nearest to `target`."""
    if not len(region.rows):
        return np.clip(target, region.low, region.high)
    solution = solve_qp(np.eye(target.size), -target, region)
    return None if solution is None else solution[0]
