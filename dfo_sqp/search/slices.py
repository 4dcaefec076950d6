"""The points of a lattice that are worth comparing, as the model of wide runs sees them.

A *slice* is one setting of the whole variables. Each is judged with its continuous variables
solved again, since whole and continuous variables make up for each other.
"""

from dataclasses import dataclass, replace

import numpy as np

from noise_estimation.types import Array, Mask

from ..sqp.core.limits import Limits
from ..sqp.core.merit import Merit
from ..sqp.core.qp import Region, solve_qp
from ..sqp.models.wide import WideModel
from ..sqp.steps.elastic import solve_elastic
from ..sqp.steps.step import Step
from ..sqp.steps.subproblem import linearized
from ..sqp.tuning import INSIDE_ERRORS, OPTIMISM, WIDE_RADIUS
from ..sqp.tuning import SlicesTuning as Tuning
from .branching import Relaxation, best_points


@dataclass(frozen=True)
class Slices:
    """A point in each slice, with the model's outputs there and their errors.

    `doubts` are the errors of the Lagrangian. `margins` are those that a mean needs to the limits.
    """

    points: Array
    values: Array
    errors: Array
    doubts: Array
    margins: Array
    beside: Mask  # whether the slice is a neighbour of the centre's

    def scores(self, merit: Merit, hope: Array | float) -> Array:
        """The merit of each, with so many standard errors in its favour."""
        hope = np.reshape(hope, (-1, 1))
        lacking = self.margins - merit.limits.slack(self.values) - hope * self.errors[:, 1:]
        penalty = np.maximum(lacking, 0.0) @ merit.penalties
        return np.asarray(self.values[:, 0] - hope[:, 0] * self.doubts + penalty)


class SliceFinder:
    """Looks around the model's centre. `step` solves the subproblem with no regard to the lattice.

    `margins` are those at the centre, and `offset` brings the model onto the centre's run.
    """

    def __init__(
        self, model: WideModel, step: Step, merit: Merit, margins: Array, offset: Array
    ) -> None:
        self._model, self._step, self._merit = model, step, merit
        self._margins, self._offset = margins, offset
        self._space, self._centre = model.space, model.centre.x
        self._region, self._sizes = model.region(self._centre), model.local(self._centre).sizes()

    def found(self, rng: np.random.Generator | None) -> Slices:
        """The centre's slice, its neighbours, the model's best and their neighbours.

        With an `rng` it looks further off too.
        """
        model, x = self._model, self._centre
        beside = self._neighbours(x)
        others = [
            model.space.moved(x, self._step.move[None] * model.lengths),
            self._branched(x, *Tuning.OWN),
        ]
        options = [one for one in beside if (one != x)[self._space.labels].any()]
        others += [self._branched(one, *Tuning.OTHER) for one in options]
        others += [self._further_off(one, rng) for one in (x, *options) if rng]
        first = self._rated(np.vstack([x, beside, *others]), len(beside))
        best = int(first.scores(self._merit, 0.0).argmin())
        if not best:
            return first
        more = self._rated(self._neighbours(first.points[best]), 0, first.points)
        return Slices(
            *(
                np.concatenate(pair)
                for pair in zip(vars(first).values(), vars(more).values(), strict=True)
            )
        )

    def poll(self) -> Array:
        """The neighbours, and for each the best point that shares its one changed variable.

        Those follow a valley that runs across the axes, in which no single step can gain.
        """
        x, space = self._centre, self._space
        points = [x[None], beside := self._neighbours(x)]
        # With limits and no continuous variable, many points seem to lie beside a lower valley.
        # Further starts are a better use of the runs there.
        valleys = space.continuous.any() or self._model.outputs == 1
        for one in beside:
            moved = space.offsets(x, one) * ~space.continuous
            held = np.abs(moved) == np.abs(moved).max(initial=1e-300)
            points.append(best := self._branched(one, *Tuning.OTHER, held=held))
            if valleys and held.any() and len(best):
                points.append(self._down_valley(best[0], held))
        return self._rated(np.vstack(points), 0).points[1:]

    def _down_valley(self, point: Array, held: Mask) -> Array:
        """Points further along the line from the centre to the valley's floor beside this point.

        There are none unless that floor is lower than the centre. If it is, the point can lose only
        by its rounding, and one further on may lie closer to the floor.
        """
        x, space = self._centre, self._space
        region, relaxed = self._relaxed(point, held)
        rise = self._model.local(point).value[0] - self._model.local(x).value[0]
        if (floor := relaxed(region)) is None or rise + floor[1] >= 0:
            return np.empty((0, x.size))
        return space.moved(x, np.outer(Tuning.ALONG_VALLEY, space.offsets(x, point) + floor[0]))

    def _neighbours(self, x: Array) -> Array:
        """One whole variable moves one step, or takes another option.

        Where that breaks a linear constraint, other variables move too, as little as they can.
        """
        space, problem, found = self._space, self._space.problem, []
        for index, options in zip(space.labels, space.options, strict=True):
            found += [
                np.where(np.arange(x.size) == index, one, x) for one in options if one != x[index]
            ]
        for axis in np.flatnonzero(~space.continuous).tolist():
            grid = problem.lattice[index := int(space.ordered[axis])]
            for value in grid.at(grid.place(x[index]) + np.array([-1, 1])):
                if problem.lower[index] <= value <= problem.upper[index]:
                    point = np.where(np.arange(x.size) == index, value, x)
                    admitted = space.admitted(point[None])
                    found += list(admitted if len(admitted) else self._mended(x, point, axis))
        return np.reshape(found, (-1, x.size))

    def _further_off(self, x: Array, rng: np.random.Generator) -> Array:
        """Slices that the subproblem cannot see, by a random search that narrows on the hopeful."""
        model, space = self._model, self._space
        kept, limits = x[None], self._merit.limits
        for width in Tuning.WIDTHS if space.size else ():
            moves = width * rng.standard_normal((Tuning.DRAWN, space.size))
            moves *= rng.random(moves.shape) < 0.7
            moves *= np.maximum(1.0, Tuning.STEPS_IN_REACH * space.steps(x))
            points = np.vstack(
                [kept, space.moved(kept[rng.integers(len(kept), size=Tuning.DRAWN)], moves)]
            )
            rows = model.posterior.rows(places := space.coordinates(points))
            errors = OPTIMISM * model.posterior.errors(places, rows)
            lacking = np.maximum(-limits.slack(rows[:, : model.outputs]) - errors[:, 1:], 0.0)
            points = points[np.argsort(rows[:, 0] - errors[:, 0] + lacking @ self._merit.penalties)]
            firsts = np.unique(points[:, space.problem.whole], axis=0, return_index=True)[1]
            kept = points[np.sort(firsts)[: Tuning.KEPT]]
        return kept

    def _mended(self, x: Array, point: Array, axis: int) -> Array:
        space, region = self._space, self._space.region(x)
        move = space.offsets(x, point)[axis]
        (region.low if move > 0 else region.high)[axis] = move
        plain = np.eye(space.size), np.zeros(space.size)
        found = space.admitted(
            best_points(space, x, region, _relaxation(*plain), Tuning.MENDED, Tuning.OWN[1])
        )
        changed = (found != x)[:, space.problem.whole].sum(axis=1)
        return np.asarray(found[changed == changed.min(initial=x.size)])

    def _branched(self, x: Array, count: int, nodes: int, held: Mask | None = None) -> Array:
        """The best points of the subproblem at x, with some variables `held` there."""
        if self._space.continuous.all():
            return x[None]
        return best_points(self._space, x, *self._relaxed(x, held), count, nodes)

    def _relaxed(self, x: Array, held: Mask | None) -> tuple[Region, Relaxation]:
        """The subproblem at x, as if no variable were whole."""
        model, space = self._model, self._space
        local, lengths = model.local(x), model.lengths
        limits = self._merit.limits.tightened(self._margins)
        box = self._region.seen_from(space.offsets(self._centre, x) / lengths)
        box = box.within(np.maximum(WIDE_RADIUS, Tuning.STEPS_IN_REACH * space.steps(x) / lengths))
        box = box if held is None else box.held(held)
        region = linearized(box, limits, local.value + self._offset, local.gradient, self._sizes)
        region = replace(
            region, low=box.low * lengths, high=box.high * lengths, rows=region.rows / lengths
        )
        program = self._step.hessian / np.outer(lengths, lengths), local.gradient[0] / lengths
        return region, _relaxation(*program)

    def _rated(self, points: Array, beside: int, known: Array | None = None) -> Slices:
        """The first point of each new slice. The points after the first are so many neighbours."""
        model, whole = self._model, self._space.problem.whole
        seen = {x[whole].tobytes() for x in (() if known is None else known)}
        kept = []
        for row, x in enumerate(points):
            if (key := x[whole].tobytes()) not in seen and len(self._space.admitted(x[None])):
                seen.add(key)
                kept.append(row)
        points, pulls = self._space.admitted(points[kept]), np.zeros((len(kept), model.outputs - 1))
        for turn in range(Tuning.SQP_STEPS * self._space.continuous.any(), -1, -1):
            places = self._space.coordinates(points)
            rows = model.posterior.rows(places)
            values = rows[:, : model.outputs] + self._offset
            errors = model.posterior.errors(places, rows)
            for row, slopes in enumerate(model.posterior.slopes(places, rows) if turn else ()):
                inside = self._margins + (INSIDE_ERRORS * errors[row] * ~model.noisy)[1:]
                limits = self._merit.limits.tightened(1.1 * inside)
                points[row], pulls[row] = self._stepped(points[row], values[row], slopes, limits)
        # Errors that a slice shares with the centre do not change which of them is better.
        apart = model.posterior.errors_apart(places, rows, self._space.coordinates(self._centre))
        doubts = np.hypot(
            np.where(model.noisy[0], apart, errors[:, 0]),
            np.linalg.norm(pulls * errors[:, 1:], axis=1),
        )
        neighbours = (np.array(kept) > 0) & (np.array(kept) <= beside)
        return Slices(
            points, values, errors, doubts, np.tile(self._margins, (len(kept), 1)), neighbours
        )

    def _stepped(
        self, x: Array, values: Array, slopes: Array, limits: Limits
    ) -> tuple[Array, Array]:
        """One SQP step in the continuous variables, and its multipliers."""
        space, lengths, count = self._space, self._model.lengths, limits.lower.size
        slopes, free = slopes[:, : space.size] * lengths, space.continuous
        box = self._region.seen_from(space.offsets(self._centre, x) / lengths).within(WIDE_RADIUS)
        region = linearized(box, limits, values, slopes, self._sizes)
        region = replace(region, low=box.low[free], high=box.high[free], rows=region.rows[:, free])
        program = self._step.hessian[np.ix_(free, free)], slopes[0, free], region
        found = solve_qp(*program)
        if found is None and count:
            found = (
                elastic := solve_elastic(*program, self._merit.penalties * self._sizes[1:])
            ) and elastic[:2]
        if found is None:
            return x, np.zeros(count)
        move = np.zeros(space.size)
        move[free] = found[0] * lengths[free]
        pulls = np.minimum(
            np.abs(found[1][len(found[1]) - count :]) / self._sizes[1:], self._merit.penalties
        )
        return next(iter(space.admitted(space.moved(x, move[None]))), x), pulls


def _relaxation(hessian: Array, gradient: Array) -> Relaxation:
    def relaxed(region: Region) -> tuple[Array, float] | None:
        found = solve_qp(hessian, gradient, region)
        return found and (found[0], float((gradient + hessian @ found[0] / 2) @ found[0]))

    return relaxed
