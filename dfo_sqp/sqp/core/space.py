"""Fixed coordinates for a model of wide runs, in which every variable's length is about 1.

Unlike a `Frame`, they keep one axis for each variable, since whole variables move along their own.
"""

import numpy as np

from noise_estimation.lengths import guessed_lengths
from noise_estimation.types import Array, Mask

from ...problem.lattice import snapped
from ...problem.standard import Problem
from ..tuning import LOOSE
from ..tuning import SpaceTuning as Tuning
from .coordinates import changes_to, displaced
from .frame import Frame
from .qp import Region
from .scaling import may_be_logarithmic


class Space:
    """The free variables that have an order come first. `size` counts those, and `width` all axes.

    `lengths` are in the variables' own units, and infinite where the bounds alone are to decide.
    """

    def __init__(
        self, problem: Problem, origin: Array, lengths: Array, logarithmic: Mask | None = None
    ) -> None:
        self.problem, self._origin = problem, origin
        self.logarithmic = may_be_logarithmic(problem) if logarithmic is None else logarithmic
        free = np.flatnonzero(problem.lower < problem.upper).tolist()
        self.labels = [k for k in free if k in problem.lattice and not problem.lattice[k].ordered]
        self.ordered = np.array([k for k in free if k not in self.labels], int)
        self.options = [np.arange(problem.lower[k], problem.upper[k] + 1) for k in self.labels]
        self.size = self.ordered.size
        self.width = self.size + sum(map(len, self.options))
        self.continuous = ~problem.whole[self.ordered]
        with np.errstate(all="ignore"):
            own = np.where(
                self.logarithmic,
                np.minimum(lengths / origin, 1.0) * Tuning.OF_LOGARITHM,
                Tuning.OF_LENGTH * lengths,
            )
        sides = changes_to(problem.lower, problem.upper, self.logarithmic)
        self.units = np.where(sides > 0, np.minimum(own, Tuning.OF_WIDTH * sides), 1.0)
        self.units[self.ordered] *= np.maximum(self.steps(origin), 1.0)  # none is under one step

    def steps(self, x: Array) -> Array:
        """The move to the nearest other value along each ordered axis; 0 if it is continuous."""
        gaps = np.zeros(x.size)
        for index, grid in self.problem.lattice.items():
            gaps[index] = np.abs(grid.at(grid.place(x[index]) + np.array([-1, 1])) - x[index]).min()
        return self.offsets(x, x + gaps)

    def zoomed(self, x: Array, share: float) -> "Space":
        """The same axes around x, with this share of each unit."""
        lengths = (
            np.where(self.logarithmic, x / Tuning.OF_LOGARITHM, 1 / Tuning.OF_LENGTH) * self.units
        )
        return Space(self.problem, x, share * lengths, self.logarithmic)

    def coordinates(self, x: Array) -> Array:
        """For one point or for rows of them."""
        ordered = self.offsets(self._origin, x)
        chosen = [x[..., [k]] == own for k, own in zip(self.labels, self.options, strict=True)]
        return np.concatenate([ordered, *(Tuning.OF_OPTION * one for one in chosen)], axis=-1)

    def moved(self, x: Array, moves: Array) -> Array:
        """x after moves along the ordered axes: within the bounds, and on the lattice."""
        changes = np.zeros((*moves.shape[:-1], x.shape[-1]))
        changes[..., self.ordered] = moves * self.units[self.ordered]
        return snapped(self.problem.lattice, displaced(self.problem, x, changes, self.logarithmic))

    def offsets(self, x: Array, others: Array) -> Array:
        """The moves from x to other points, which need not be on the lattice."""
        return np.asarray((changes_to(x, others, self.logarithmic) / self.units)[..., self.ordered])

    def region(self, x: Array) -> Region:
        """The moves from x that keep the bounds and the linear constraints."""
        problem, linear = self.problem, self.problem.linear
        rows = (linear.matrix * self.units)[:, self.ordered]
        norms = np.linalg.norm(rows, axis=1)
        kept, values = norms > 0, linear.matrix @ x
        lower, upper = (
            (side - values)[kept] / norms[kept] for side in (linear.lower, linear.upper)
        )
        low, high = self.offsets(x, problem.lower), self.offsets(x, problem.upper)
        return Region(low, high, rows[kept] / norms[kept, None], lower, upper)

    def frame_at(self, x: Array) -> Frame:
        """That of the continuous variables, with the whole ones held."""
        return Frame(self.problem.slice_at(x), x, self.units, self.logarithmic)

    def admitted(self, points: Array) -> Array:
        """The points, with their continuous variables moved onto the linear constraints.

        A point for which that cannot be done is left out.
        """
        if not len(self.problem.linear.matrix):
            return points
        linear, found = self.problem.linear, []
        for x in points:
            values = linear.matrix @ x
            inside = ((linear.lower <= values) & (values <= linear.upper)).all()
            found.append(x if inside else self.frame_at(x).nearest_feasible())
        return np.reshape([x for x in found if x is not None], (-1, points.shape[1]))


def boxed(problem: Problem) -> Mask:
    """The variables whose bounds, or whose size as a positive number, show how far they may go."""
    width = problem.upper - problem.lower
    guess = guessed_lengths(problem.start, problem.lower, problem.upper)
    return np.asarray((width <= LOOSE * guess) | may_be_logarithmic(problem))


def unmeasured_space(problem: Problem, origin: Array, guess: Array, given: Mask) -> Space:
    """The space for a start at which no length has been measured."""
    return Space(problem, origin, np.where(boxed(problem) & ~given, np.inf, guess))
