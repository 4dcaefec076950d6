"""The step: minimize the model within the move limit, by a few quadratic programs."""

from dataclasses import dataclass

import numpy as np

from noise_estimation.types import Array

from ..core.limits import Limits
from ..core.merit import Merit
from ..core.qp import Region, solve_qp
from ..models.model import Surrogate
from ..tuning import SubproblemTuning as Tuning
from .curvature import convexified, downhill_nudge
from .elastic import solve_elastic, widened
from .step import Step


@dataclass(frozen=True)
class _Inner:
    move: Array
    weights: Array
    normals: Array
    multipliers: Array
    elastic: bool


class Planner:
    """Plans steps, and carries multipliers and penalties from one to the next."""

    def __init__(self, weights: Array, feasible_first: bool = False) -> None:
        self.weights, constraints = weights, weights.size - 1
        self._least_penalty = Tuning.FIRST_ELASTIC if feasible_first else Tuning.LEAST_PENALTY
        self._penalties = np.zeros(constraints)
        self._elastic_penalty = Tuning.FIRST_ELASTIC
        self._normals: Array | None = None
        self._sizes = np.ones(self.weights.size)

    @property
    def at_top_penalty(self) -> bool:
        """Whether feasibility already outweighs the objective so far that it alone decides."""
        return self._elastic_penalty >= Tuning.DECISIVE_ELASTIC

    def raise_penalty(self) -> None:
        self._elastic_penalty = min(10 * self._elastic_penalty, Tuning.TOP_ELASTIC)

    def forget_faces(self) -> None:
        self._normals = None

    def remember(self, step: Step) -> None:
        """Let the penalties follow an accepted step."""
        self._penalties = step.merit.penalties
        if not step.elastic:
            pull = float(np.max(np.abs(step.weights) * self._sizes)) / self._sizes[0]
            self._elastic_penalty = min(self._elastic_penalty, max(Tuning.FIRST_ELASTIC, 3 * pull))

    def plan(
        self, model: Surrogate, limits: Limits, region: Region, radius: float, flattest: Array
    ) -> Step:
        """The best step that the model offers. It is 0 if no subproblem could be solved.

        `flattest` is, for each output, the curvature below which its noise would steer the step.
        """
        size = region.low.size
        sizes = self._sizes = model.sizes()
        box, loose = region.within(radius), widened(limits, model, radius)
        move, weights, nudge = np.zeros(size), self.weights, np.zeros(size)
        normals = np.empty((0, size)) if self._normals is None else self._normals
        iterates: list[_Inner] = []
        promise = np.inf
        for _ in range(model.inner_iterations):
            outputs, slopes = model.predict(move)
            floor = float(np.abs(weights) @ flattest) + 1e-9 * sizes[0]
            caution = Tuning.CAUTION * model.caution(weights, move)
            hessian, mirrored = convexified(
                model.curvature(weights, move) + caution, normals, floor
            )
            if not iterates:
                nudge = downhill_nudge(mirrored, slopes[0], floor, min(radius, 1.0))
            gradient = slopes[0] + (caution + mirrored) @ move + nudge
            local = linearized(box.seen_from(move), loose, outputs, slopes, sizes)
            found = self._solve(hessian, gradient, local, steer=not iterates)
            if found is None:
                break
            change, multipliers, elastic = found
            if not iterates:
                promise = -float((slopes[0] + hessian @ change / 2) @ change)
            before, move = weights, move + change
            weights = np.append(1.0, multipliers[size + len(box.rows) :] / sizes[1:])
            normals, pulls = _active(multipliers, move, local.rows, region, loose)
            iterates.append(_Inner(move, weights, normals, pulls, elastic))
            settled = np.abs(weights - before) @ sizes <= 0.1 * np.abs(weights) @ sizes
            if settled and np.abs(change).max() <= Tuning.INNER_TOLERANCE * np.abs(move).max():
                break
        iterates = iterates or [_Inner(move, weights, normals, np.zeros(len(normals)), True)]
        return self._choose(iterates, model, limits, hessian, promise)

    def _solve(
        self, hessian: Array, gradient: Array, region: Region, steer: bool
    ) -> tuple[Array, Array, bool] | None:
        """One QP; made elastic if its constraints conflict, or cost more than they are worth."""
        count, penalty = self._penalties.size, self._elastic_penalty * self._sizes[0]
        exact = solve_qp(hessian, gradient, region)
        plain = None if exact is None else (*exact, False)
        if count == 0 or (exact is not None and np.abs(exact[1][-count:]).max() <= penalty):
            return plain
        penalties = self._elastic_penalties() * self._sizes[1:]
        found = solve_elastic(hessian, gradient, region, penalties)
        if found is None:
            return plain
        if steer and self._elastic_penalty < Tuning.TOP_ELASTIC:
            now = penalties @ np.maximum(np.maximum(region.lower, -region.upper), 0.0)[-count:]
            utmost = solve_elastic(hessian, 0 * gradient, region, penalties)
            if utmost is not None and now - found[2] < Tuning.FEASIBILITY_SHARE * (now - utmost[2]):
                self.raise_penalty()
                return self._solve(hessian, gradient, region, steer=False)
        return found[0], found[1], True

    def _elastic_penalties(self) -> Array:
        return np.asarray(self._elastic_penalty * self._sizes[0] / self._sizes[1:])

    def _merit(self, iterates: list[_Inner], limits: Limits) -> Merit:
        """Penalties under which the first iterate descends. They fall only by halves (Powell)."""
        if iterates[0].elastic:
            return Merit(limits, self._elastic_penalties())
        pulls = np.maximum(np.abs(iterates[0].weights), np.abs(iterates[-1].weights))[1:]
        least = self._least_penalty * self._sizes[0] / self._sizes[1:]
        needed = np.maximum(Tuning.PENALTY_OVER_MULTIPLIER * pulls, least)
        # An output that was flat, as a probability of 0 is, has left a penalty beyond all measure.
        most = Tuning.DECISIVE_ELASTIC * self._sizes[0] / self._sizes[1:]
        return Merit(limits, np.maximum(needed, (needed + np.minimum(self._penalties, most)) / 2))

    def _choose(
        self,
        iterates: list[_Inner],
        model: Surrogate,
        limits: Limits,
        hessian: Array,
        promise: float,
    ) -> Step:
        """The inner iterate of least merit; or else the first, shortened until it descends."""
        merit = self._merit(iterates, limits)
        start = merit(model.value)
        predictions = [(iterate, model.predict(iterate.move)[0]) for iterate in iterates]
        best, outputs = min(predictions, key=lambda pair: merit(pair[1]))
        move, left = best.move, float(model.value[0] - outputs[0])
        if merit(outputs) > start or np.isinf(promise):
            best, move, left = iterates[0], iterates[0].move, promise
            for _ in range(12):
                move = move / 2
                outputs = model.predict(move)[0]
                if merit(outputs) <= start:
                    break
        self.weights, self._normals = best.weights, best.normals
        gain = max(start - merit(outputs), 0.0)
        faces = best.normals, best.multipliers
        return Step(move, outputs, gain, left, merit, best.weights, *faces, hessian, best.elastic)


def restoring_move(model: Surrogate, limits: Limits, region: Region) -> Array | None:
    """The shortest move that meets the linearized constraints, whatever the objective."""
    loose, size = widened(limits, model, 0.0), region.low.size
    local = linearized(region.within(1.0), loose, model.value, model.gradient, model.sizes())
    # The QP's tolerance is absolute, and the moves that are wanted here can be far below it.
    unit = float(np.clip(np.maximum(local.lower, -local.upper).max(initial=0.0) * 1e3, 1e-8, 1.0))
    scaled = Region(
        local.low / unit, local.high / unit, local.rows, local.lower / unit, local.upper / unit
    )
    found = solve_qp(np.eye(size), np.zeros(size), scaled)
    return None if found is None else unit * found[0]


def linearized(box: Region, limits: Limits, outputs: Array, slopes: Array, sizes: Array) -> Region:
    """The box, with a row for each constraint in units of its size."""
    lower, upper = ((side - outputs[1:]) / sizes[1:] for side in (limits.lower, limits.upper))
    return box.with_rows(slopes[1:] / sizes[1:, None], lower, upper)


def _active(
    multipliers: Array, move: Array, rows: Array, region: Region, limits: Limits
) -> tuple[Array, Array]:
    """Normals and multipliers of the active constraints. The move limit is not one of them."""
    size = move.size
    on_bound = np.minimum(move - region.low, region.high - move) <= 1e-9 * np.abs(move) + 1e-14
    bounds = np.flatnonzero((multipliers[:size] != 0) & on_bound)
    equal = np.concatenate([region.lower == region.upper, limits.lower == limits.upper])
    norms = np.sqrt((rows * rows).sum(axis=1))
    active = ((multipliers[size:] != 0) | equal) & (norms > 0)
    pulls = np.where(equal, np.inf, np.abs(multipliers[size:]) * norms)[active]
    normals = np.concatenate([np.eye(size)[bounds], rows[active] / norms[active, None]])
    return normals, np.concatenate([np.abs(multipliers[bounds]), pulls])
