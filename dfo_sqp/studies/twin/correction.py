"""A twin that is corrected to agree with the accurate simulator near one point.

Each output becomes ``scale * twin + offset + slopes @ move``, which matches the accurate value and
its first derivatives (Alexandrov, Dennis, Lewis and Torczon, 1998). The twin supplies the
curvature. What separates the two simulators is small and smooth, so wide steps measure its slopes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from noise_estimation.types import Array

from ...problem.exchange import Outcome, cost_of
from ...problem.standard import Problem
from ...search.branching import nearest_admissible

# A twin's changes are scaled by no more than this factor. One that needs more is of little use.
_MOST_SCALE = 4.0
# A step is of use if this share of it leads in a direction that no earlier step has taken.
_NEW = 0.05
# A step spans at least this many of the smallest that the simulator can see.
_SMALLEST_STEPS = 8


@dataclass(frozen=True)
class Layout:
    """A run as one row: the objective, or else a fit's `width` residuals; then the constraints."""

    width: int

    @classmethod
    def of(cls, run: Outcome) -> "Layout":
        return cls(0 if run.residuals is None else run.residuals.size)

    def row(self, run: Outcome) -> Array:
        assert run.values is not None
        return run.values if run.residuals is None else np.append(run.residuals, run.values[1:])

    def values(self, row: Array) -> Array:
        """The objective and the constraints."""
        return np.append(cost_of(row[: self.width]), row[self.width :]) if self.width else row

    def errors(self, row: Array, errors: Array) -> Array:
        """Those of the objective and the constraints, from independent errors in a row."""
        if not self.width:
            return errors
        own = errors[: self.width]
        cost = np.linalg.norm(own * row[: self.width]) + cost_of(own)
        return np.append(cost, errors[self.width :])

    def outcome(self, run: Outcome, row: Array) -> Outcome:
        residuals = row[: self.width] if self.width else None
        return Outcome(self.values(row), run.sizes, seed=run.seed, residuals=residuals)


@dataclass(frozen=True)
class Pair:
    """The rows of both simulators at one point."""

    x: Array
    accurate: Array
    cheap: Array


def features(
    problem: Problem, centre: Array, lengths: Array, points: Array, bent: Sequence[Array] = ()
) -> Array:
    """The moves from the centre, in which the correction is linear.

    A whole variable has one for each side, and a choice one for each option. So the correction
    is exact at every neighbouring value. The way toward each `bent` point also has its square.
    """
    moves = (np.atleast_2d(points) - centre) / lengths
    columns = [moves[:, ~problem.whole]]
    columns += [(moves @ ((x - centre) / lengths)[:, None]) ** 2 for x in bent]
    for index, grid in problem.lattice.items():
        own = moves[:, [index]]
        if grid.ordered:
            columns += [np.maximum(own, 0.0), np.minimum(own, 0.0)]
        else:
            options = np.arange(problem.lower[index], problem.upper[index] + 1)
            others = options[options != centre[index]]
            columns.append(1.0 * (np.atleast_2d(points)[:, [index]] == others))
    return np.hstack(columns)


def stencil(problem: Problem, centre: Array, steps: Array, failed: list[Array]) -> Array:
    """Admissible points around the centre, one for each feature that can change.

    A step that does not fit, or whose run has `failed`, is taken to the other side.
    """
    least = _SMALLEST_STEPS * problem.smallest_steps(centre)
    lengths = np.maximum(np.abs(steps), least)
    points: list[Array] = []
    taken = np.empty((0, features(problem, centre, lengths, centre).size))
    for index in np.flatnonzero(problem.lower < problem.upper):
        step = np.copysign(lengths[index], steps[index])
        for value in _sides(problem, centre, int(index), step):
            x = np.where(np.arange(centre.size) == index, value, centre)
            # The whole variables are held, so that the continuous ones make up for a step.
            moved = x if problem.admits(x) else nearest_admissible(problem.slice_at(x), x)
            if moved is None or any((moved == other).all() for other in failed):
                continue
            move = features(problem, centre, lengths, moved)[0]
            new = move - taken.T @ (taken @ move)
            if (size := np.linalg.norm(new)) > _NEW * min(
                1.0, abs(value - centre[index]) / abs(step)
            ):
                points.append(moved)
                taken = np.vstack([taken, new / size])
    return np.reshape(points, (-1, centre.size))


def _sides(problem: Problem, centre: Array, index: int, step: float) -> list[float]:
    """The other values to try for one variable, in the order of preference."""
    low, high, at = problem.lower[index], problem.upper[index], centre[index]
    if (grid := problem.lattice.get(index)) is None:
        values = np.clip(at + np.array([step, -step]), low, high)
        values = values[np.argsort(-np.abs((values - at) / step).round(6), kind="stable")]
    elif grid.ordered:
        values = grid.at(grid.place(at) + np.array([-1, 1]))
    else:
        values = np.arange(low, high + 1)
    return [float(value) for value in values if value != at and low <= value <= high]


def common_scale(pairs: list[Pair]) -> Array:
    """How much each accurate output bends for a bend of 1 in the twin's, over all pairs.

    Whatever is linear is left out, since the correction's slopes take care of that.
    """
    points = np.array([one.x for one in pairs])
    basis = np.column_stack(
        [np.ones(len(pairs)), (points - points[-1]) / (np.ptp(points, axis=0) + 1e-300)]
    )
    tables = np.array([p.accurate for p in pairs]), np.array([p.cheap for p in pairs])
    accurate, cheap = (one - basis @ np.linalg.lstsq(basis, one, rcond=None)[0] for one in tables)
    squares, products = (cheap * cheap).sum(axis=0), (cheap * accurate).sum(axis=0)
    # Where the two hardly go together, their ratio is chance.
    related = (products > 0) & (products**2 > 0.9 * squares * (accurate * accurate).sum(axis=0))
    related &= squares > 1e-20 * (tables[1] ** 2).sum(axis=0)
    return np.clip(np.where(related, products / squares, 1.0), 1 / _MOST_SCALE, _MOST_SCALE)


@dataclass(frozen=True)
class Correction:
    """Turns the twin's row at a point into a prediction of the accurate one."""

    layout: Layout
    scale: Array | float
    offset: Array
    moves: Callable[[Array], Array] | None = None
    slopes: Array | None = None

    @classmethod
    def level(cls, layout: Layout, centre: Pair, scale: Array | float = 1.0) -> "Correction":
        """One that matches the values alone."""
        return cls(layout, scale, centre.accurate - scale * centre.cheap)

    def tilted(
        self, moves: Callable[[Array], Array], around: list[Pair], sigma: Array
    ) -> "Correction":
        """With the slopes that also match the runs `around` the centre.

        A miss is shrunk as it nears the noise `sigma`. Otherwise noise would tilt the directions in
        which the twin is level, and the answer would slide along them to the move limit.
        """
        if not around:
            return self
        misses = np.array([one.accurate - self.row(one.x, one.cheap) for one in around])
        misses *= np.maximum(1 - 2 * sigma**2 / (misses**2 + 1e-300), 0.0)
        table = moves(np.array([one.x for one in around]))
        return replace(self, moves=moves, slopes=np.linalg.lstsq(table, misses, rcond=None)[0])

    def row(self, x: Array, cheap: Array) -> Array:
        row = self.scale * cheap + self.offset
        return np.asarray(row + self.moves(x)[0] @ self.slopes if self.moves else row)

    def outcome(self, x: Array, run: Outcome) -> Outcome:
        if run.values is None:
            return run
        return self.layout.outcome(run, self.row(x, self.layout.row(run)))
