"""What the limits cost near an answer, and the last small move onto them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from noise_estimation.types import Array

from ...problem.exchange import Runs
from ...problem.standard import Problem
from ...search.branching import nearest_admissible
from ...sqp.core.limits import Limits
from ...sqp.core.qp import Region, project
from .correction import Layout, Pair
from .paired_runs import Noise

# With no noise, an equality must hold to this share of its output's change over a length.
_EXACT = 1e-9
# A move aims inside each limit by this share of the way that it has to come, for the slopes' error.
_OVERSHOOT = 0.1
# A limit is met under random noise if the mean is this many standard errors inside it.
_INSIDE = 2.0
# A point is on a bound or a linear limit if it is within this share of a length.
_ON_LIMIT = 1e-4
_MOST_MOVES = 8


@dataclass(frozen=True)
class Prices:
    """The `multipliers` of an answer, and `penalties` above them for breaking each limit."""

    limits: Limits
    multipliers: Array
    penalties: Array

    @classmethod
    def of(cls, limits: Limits, multipliers: Array, usual: Array | float = 0.0) -> "Prices":
        """A limit with no multiplier has the `usual` penalty."""
        multipliers = np.nan_to_num(multipliers)
        multipliers *= np.isfinite(np.where(multipliers > 0, limits.lower, limits.upper))
        return cls(limits, multipliers, np.where(multipliers, 2 * np.abs(multipliers), usual))

    @classmethod
    def by_slopes(
        cls, problem: Problem, limits: Limits, guess: Array, slopes: Array, lengths: Array
    ) -> "Prices":
        """The multipliers that best balance the objective's slope at the problem's start.

        Only equalities, and limits with a multiplier in the `guess`, get one.
        """
        x, linear, guess = problem.start, problem.linear, np.nan_to_num(guess)
        equal, sums = limits.lower == limits.upper, linear.matrix @ x
        near = _ON_LIMIT * np.abs(linear.matrix) @ lengths
        sides = [
            (slopes[1:], equal | (guess > 0), equal | (guess < 0)),
            (
                np.eye(x.size),
                x - problem.lower < _ON_LIMIT * lengths,
                problem.upper - x < _ON_LIMIT * lengths,
            ),
            (linear.matrix, sums - linear.lower < near, linear.upper - sums < near),
        ]
        normals = (
            np.vstack([side for rows, low, high in sides for side in (rows[low], -rows[high])])
            * lengths
        )
        norms = np.linalg.norm(normals, axis=1) + 1e-150
        gradient, multipliers = slopes[0] * lengths, np.zeros(guess.size)
        if len(normals):
            weights = (
                nnls((normals / norms[:, None]).T, gradient, maxiter=50 * len(norms))[0] / norms
            )
            _, low, high = sides[0]
            multipliers[low] += weights[: low.sum()]
            multipliers[high] -= weights[low.sum() : low.sum() + high.sum()]
        # A limit with room to spare is priced as if it alone were to balance the objective.
        rates = np.linalg.norm(slopes[1:] * lengths, axis=1)
        return cls.of(limits, multipliers, (np.linalg.norm(gradient) + 1e-100) / (rates + 1e-150))

    def bind(self, values: Array) -> bool:
        return bool(self.multipliers.any() or not self.limits.met(values))

    def worth(self, changes: Array) -> float:
        """The most that changes of these sizes in all outputs can do to the least objective."""
        return float(changes[0] + np.abs(self.multipliers) @ changes[1:])

    def at_limits(self, values: Array) -> float:
        """The objective that a point would have if it were moved onto the active limits."""
        active = np.where(self.multipliers > 0, self.limits.lower, self.limits.upper)
        gaps = np.where(self.multipliers != 0, active - values[1:], 0.0)
        return float(values[0] + self.multipliers @ gaps)

    def merit(self, values: Array) -> float:
        return float(values[0] + self.penalties @ self.limits.violation(values))


def onto_limits(
    problem: Problem,
    limits: Limits,
    run: Callable[[Array], Runs[Pair]],
    layout: Layout,
    pair: Pair,
    slopes: Array,
    lengths: Array,
    noise: Noise,
) -> Runs[tuple[Array, Array, float] | None]:
    """Take Newton steps until accurate runs meet every limit. None if they do not.

    Returns the point, its row, and the share of one run's variance that is left in that row.
    """
    first, made = max(layout.width, 1), [pair]
    rows, equal = slopes[first:] * lengths, limits.lower == limits.upper
    rates = np.linalg.norm(rows, axis=1)
    for _ in range(_MOST_MOVES):
        x, used = made[-1].x, made if noise.random else made[-1:]
        row = np.mean([one.accurate + slopes @ (x - one.x) for one in used], axis=0)
        values, errors = layout.values(row), noise.sigma[first:] / len(used) ** 0.5
        allowed = np.where(
            equal, np.maximum(2 * errors, _EXACT * rates), -_INSIDE * noise.random * errors
        )
        if limits.met(values, allowed):
            return x, row, 1 / len(used)
        margins = (1 + _INSIDE * noise.random) * errors + _EXACT * rates
        aim = limits.tightened(margins + _OVERSHOOT * limits.violation(values))
        moved = _moved(
            problem.slice_at(x), lengths, rows, aim.lower - values[1:], aim.upper - values[1:]
        )
        if moved is None or (moved == x).all():
            return None
        made.append((yield from run(moved)))
    return None


def _moved(problem: Problem, lengths: Array, rows: Array, low: Array, high: Array) -> Array | None:
    """The nearest point to the start at which `rows` times the move lies between these."""
    x, linear = problem.start, problem.linear
    sums = linear.matrix @ x
    rows = np.vstack([rows, linear.matrix * lengths])
    low, high = np.append(low, linear.lower - sums), np.append(high, linear.upper - sums)
    norms = np.linalg.norm(rows * (problem.lower < problem.upper), axis=1)
    kept = norms > 0
    region = Region(
        (problem.lower - x) / lengths,
        (problem.upper - x) / lengths,
        rows[kept] / norms[kept, None],
        low[kept] / norms[kept],
        high[kept] / norms[kept],
    )
    if (step := project(np.zeros(x.size), region)) is None:
        return None
    return nearest_admissible(problem, np.clip(x + step * lengths, problem.lower, problem.upper))
