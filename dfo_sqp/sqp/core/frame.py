"""Coordinates around the current point, in which a step of 1 is large for every variable.

Fixed variables and linear equalities are removed here, so no run is spent across them.
"""

from copy import copy

import numpy as np
from scipy import linalg

from noise_estimation.types import EPSILON, Array, Mask

from ...problem.standard import Problem
from ..tuning import FrameTuning as Tuning
from .coordinates import changes_to, displaced
from .qp import Region, project
from .scaling import followed_scale


class Frame:
    """Maps steps to points, ``x = centre + scale * (basis @ step)``, and back.

    For a `logarithmic` variable that holds of its logarithm, which its `scale` is then for.
    """

    def __init__(
        self, problem: Problem, centre: Array, scale: Array, logarithmic: Mask | None = None
    ) -> None:
        self.problem, self.centre, self.scale = problem, centre, scale
        self.logarithmic = np.zeros(centre.size, bool) if logarithmic is None else logarithmic
        self.free = problem.lower < problem.upper
        self._unit = scale[self.free]
        linear = problem.linear
        rows = linear.matrix[:, self.free] * self._unit
        self._norms = np.linalg.norm(rows, axis=1)
        self._norms[self._norms == 0] = 1.0
        self._rows = rows / self._norms[:, None]
        equal = linear.lower == linear.upper
        self._basis = None
        if self._rows[equal].any():
            # Variables in no equality keep their own axes.
            tied = self._rows[equal].any(axis=0)
            mixed = linalg.null_space(self._rows[equal][:, tied], rcond=1e-11)
            self._basis = np.zeros((tied.size, tied.size - tied.sum() + mixed.shape[1]))
            self._basis[tied, : mixed.shape[1]] = mixed
            self._basis[~tied, mixed.shape[1] :] = np.eye(tied.size - tied.sum())
        self.size = self._unit.size if self._basis is None else self._basis.shape[1]

    @property
    def units(self) -> Array:
        """The change in each variable, to first order, for a move of 1 in it."""
        return np.where(self.logarithmic, self.scale * self.centre, self.scale)

    def rescaled(self, scale: Array) -> "Frame":
        """Other scales around the same centre, unless rounding would lose or gain a direction."""
        new = Frame(self.problem, self.centre, scale, self.logarithmic)
        return new if new.size == self.size else self

    def with_logarithms(self, chosen: Mask) -> "Frame":
        """The same lengths, with these variables moving by factors; by up to e for a step of 1."""
        new = chosen & ~self.logarithmic
        scale = np.where(
            new, np.minimum(self.scale / np.where(new, self.centre, 1.0), 1.0), self.scale
        )
        return Frame(self.problem, self.centre, scale, chosen | self.logarithmic)

    def followed_to(self, x: Array, least: Array, origin: Array) -> "Frame":
        """A frame at x, with new scales if it is further than the old ones from their `origin`."""
        scale = followed_scale(self.problem, x, origin, self.scale, least, self.logarithmic)
        return self.moved_to(x) if scale is None else self.moved_to(x).rescaled(scale)

    def moved_to(self, centre: Array) -> "Frame":
        """The same axes around another point."""
        moved = copy(self)
        moved.centre = centre
        return moved

    def coincides(self, other: "Frame") -> bool:
        return self.scale is other.scale and bool((self.centre == other.centre).all())

    def points(self, steps: Array) -> Array:
        """Points for steps, one to a row; always within the bounds."""
        moves = steps if self._basis is None else steps @ self._basis.T
        return self._displaced(moves)

    def axes(self) -> Array:
        """The change in x for a step of 1 along each axis, one to a row."""
        axes = np.zeros((self.size, self.centre.size))
        axes[:, self.free] = np.eye(self.size) if self._basis is None else self._basis.T
        return axes * self.units

    def per_unit(self) -> Array:
        """The step for a change of 1 in each variable, one to a row."""
        return self._reduced(np.eye(self.centre.size)[:, self.free] / self.units[self.free])

    def steps(self, points: Array) -> Array:
        """The steps that floating point really took."""
        return self._reduced(self._moves(points))

    def slopes(self, gradients: Array) -> Array:
        """Gradients with respect to x, as gradients with respect to the step."""
        return self._reduced((gradients * self.units)[..., self.free])

    def change_from(self, old: "Frame") -> Array:
        """The matrix that turns a step in this frame into the same move in `old`."""
        moves = np.eye(self.size) if self._basis is None else self._basis.T
        return old._reduced(moves * self._unit / old._unit).T

    def region(self) -> Region:
        """The steps that keep the bounds and the linear inequalities."""
        whole = self._whole_region(Tuning.STRICT_MARGIN)
        keep = self.problem.linear.lower < self.problem.linear.upper
        rows, lower, upper = whole.rows[keep], whole.lower[keep], whole.upper[keep]
        low, high = whole.low, whole.high
        if self._basis is not None:
            rows = np.concatenate([self._basis, rows @ self._basis])
            lower, upper = np.append(low, lower), np.append(high, upper)
            low, high = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        norms = np.linalg.norm(rows, axis=1)
        keep = (norms > 1e-11) & (np.isfinite(lower) | np.isfinite(upper))
        norms = norms[keep]
        region = Region(
            low, high, rows[keep] / norms[:, None], *(np.array([lower, upper])[:, keep] / norms)
        )
        return region.seen_from(np.zeros(self.size))

    def nearest_feasible(self) -> Array | None:
        """The point nearest the centre that meets every linear constraint, if there is one."""
        for margin in (Tuning.STRICT_MARGIN, 0.0):
            region = self._whole_region(margin)
            # The centre's own rounding is no violation.
            slack = 8 * EPSILON * (np.abs(self.problem.linear.matrix) @ np.abs(self.centre))
            if (np.maximum(region.lower, -region.upper) <= slack / self._norms).all():
                return self.centre
            move = project(np.zeros(self._unit.size), region) if self._unit.size else None
            if move is not None:
                return self._displaced(move)
        return None

    def _whole_region(self, margin: float) -> Region:
        problem, linear = self.problem, self.problem.linear
        values = linear.matrix @ self.centre
        lower, upper = (linear.lower - values) / self._norms, (linear.upper - values) / self._norms
        inset = np.minimum(margin * linear.strict, (upper - lower) / 4)
        return Region(
            self._moves(problem.lower),
            self._moves(problem.upper),
            self._rows,
            lower + inset,
            upper - inset,
        )

    def _moves(self, points: Array) -> Array:
        changes = changes_to(self.centre, points, self.logarithmic)
        return np.asarray(changes[..., self.free] / self._unit)

    def _reduced(self, moves: Array) -> Array:
        return moves if self._basis is None else moves @ self._basis

    def _displaced(self, moves: Array) -> Array:
        changes = np.zeros((*moves.shape[:-1], self.centre.size))
        changes[..., self.free] = moves * self._unit
        return displaced(self.problem, self.centre, changes, self.logarithmic)
