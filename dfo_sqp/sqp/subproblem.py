"""The step: minimize the model within the move limit, by a few quadratic programs."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from noise_estimation.types import Array, Mask

from .curvature import convexified, split_space
from .merit import Limits, Merit
from .model import Model
from .qp import Region, solve_qp

_INNER_ITERATIONS = 4
_INNER_TOLERANCE = 0.02
_PENALTY_OVER_MULTIPLIER = 1.5
# A constraint whose multiplier is 0 is still not free to violate.
_LEAST_PENALTY = 0.03
_WARY_PENALTY = 30.0
# What a unit of scaled violation may cost, in units of the objective's size: at first and at most.
_ELASTIC_PRICES = (30.0, 1e7)
_DECISIVE_PRICE = 1e4
# The price rises until a step wins this share of the feasibility within reach.
_FEASIBILITY_SHARE = 0.3
# A change of the noise's size over a whole variable's scale does not deserve a step.
_FLATTEST = 2.0
_CAUTION = 0.5
_FLIP = 1.0
_MEMORY = 0.5
_STICKY = 30.0


@dataclass(frozen=True)
class Step:
    """A proposed move, with the outputs and the fall in merit that the model predicts.

    `weights` are the Lagrangian's: 1, then a multiplier per constraint. `normals` are the unit
    normals of the active constraints, and `pulls` their multipliers (inf for an equality).
    """

    move: Array
    outputs: Array
    gain: float
    merit: Merit
    weights: Array
    normals: Array
    pulls: Array
    hessian: Array
    elastic: bool
    solved: bool


@dataclass(frozen=True)
class _Iterate:
    move: Array
    multipliers: Array
    normals: Array
    pulls: Array
    elastic: bool


class Planner:
    """Plans steps, and carries multipliers and penalties from one to the next."""

    def __init__(self, limits: Limits, wary: bool) -> None:
        self._least_penalty = _WARY_PENALTY if wary else _LEAST_PENALTY
        self.limits = limits
        self.weights = np.append(1.0, np.zeros(limits.lower.size))
        self.penalties = np.zeros(limits.lower.size)
        self._price = _ELASTIC_PRICES[0]
        self._normals: Array | None = None
        self._sizes = np.ones(self.weights.size)

    @property
    def at_top_price(self) -> bool:
        """Whether feasibility already outweighs the objective so far that it alone decides."""
        return self._price >= _DECISIVE_PRICE

    def raise_price(self) -> None:
        self._price = min(10 * self._price, _ELASTIC_PRICES[1])

    def forget_faces(self) -> None:
        self._normals = None

    def remember(self, step: Step) -> None:
        """Let the penalties follow an accepted step."""
        self.penalties = step.merit.penalties
        sizes = self._sizes
        if not step.elastic:
            pull = float(np.max(np.abs(step.weights) * sizes)) / sizes[0]
            self._price = min(self._price, max(_ELASTIC_PRICES[0], 3 * pull))

    def plan(self, model: Model, region: Region, radius: float, sigma: Array) -> Step:
        """The best step that the model offers. It is 0 if no subproblem could be solved."""
        size = region.low.size
        sizes = self._sizes = model.sizes()
        box = region.within(radius)
        bands = self._bands(model, sizes, radius)
        move, weights = np.zeros(size), self.weights
        normals = np.empty((0, size)) if self._normals is None else self._normals
        iterates: list[_Iterate] = []
        for _ in range(_INNER_ITERATIONS if model.curved else 1):
            outputs, slopes = model.predict(move)
            floor = _FLATTEST * float(np.abs(weights) @ sigma)
            caution = _CAUTION * model.caution(weights, move)
            hessian, flip = convexified(
                model.hessian(weights) + caution, normals, floor + 1e-9 * sizes[0]
            )
            slopes[0] += (caution + _FLIP * flip) @ move
            local = box.seen_from(move)
            found = self._solve(hessian, outputs, slopes, sizes, bands, local, not iterates)
            if found is None:
                break
            change, multipliers, elastic = found
            before, move = weights, move + change
            weights = np.append(1.0, multipliers[size + len(box.rows) :] / sizes[1:])
            normals, pulls = self._active(multipliers, move, slopes[1:] / sizes[1:, None], region)
            iterates.append(_Iterate(move, weights[1:], normals, pulls, elastic))
            moved = np.abs(weights - before) @ sizes > 0.1 * np.abs(weights) @ sizes
            if not moved and np.abs(change).max() <= _INNER_TOLERANCE * np.abs(move).max():
                break
        solved = bool(iterates)
        if not solved:
            iterates.append(_Iterate(move, weights[1:], normals, np.zeros(len(normals)), True))
        return self._choose(iterates, model, sizes, hessian, solved)

    def _choose(
        self, iterates: list[_Iterate], model: Model, sizes: Array, hessian: Array, solved: bool
    ) -> Step:
        """The inner iterate of least merit; or else the first, shortened until it descends."""
        needed = np.maximum(np.abs(iterates[0].multipliers), np.abs(iterates[-1].multipliers))
        needed = np.maximum(
            _PENALTY_OVER_MULTIPLIER * needed, self._least_penalty * sizes[0] / sizes[1:]
        )
        merit = Merit(self.limits, np.maximum(needed, needed + _MEMORY * (self.penalties - needed)))
        if iterates[0].elastic:
            merit = Merit(self.limits, self._penalties_at_price(sizes))
        start = merit(model.value)
        outputs = [model.predict(iterate.move)[0] for iterate in iterates]
        index = int(np.argmin([merit(values) for values in outputs]))
        best, move, predicted = iterates[index], iterates[index].move, outputs[index]
        if merit(predicted) > start:
            best, move = iterates[0], iterates[0].move
            for _ in range(12):
                move = move / 2
                predicted = model.predict(move)[0]
                if merit(predicted) <= start:
                    break
        self.weights, self._normals = np.append(1.0, best.multipliers), best.normals
        gain = max(start - merit(predicted), 0.0)
        return Step(
            move,
            predicted,
            gain,
            merit,
            self.weights,
            best.normals,
            best.pulls,
            hessian,
            best.elastic,
            solved,
        )

    def _bands(self, model: Model, sizes: Array, radius: float) -> Array:
        """Slack for equalities that repeat others to within their errors.

        Held exactly, two noisy copies of one constraint would pin a direction that is free.
        """
        bands = np.zeros(self.limits.lower.size)
        equal = np.flatnonzero(self.limits.lower == self.limits.upper) + 1
        if equal.size:
            errors = model.slope_errors()[equal] + 1e-10 * sizes[equal]
            repeated = _repeated(model.gradient[equal] / errors[:, None])
            wide = model.value_error[equal] + errors * min(radius, 0.1)
            bands[equal[repeated] - 1] = 3 * wide[repeated]
        return bands

    def _solve(
        self,
        hessian: Array,
        outputs: Array,
        slopes: Array,
        sizes: Array,
        bands: Array,
        box: Region,
        steer: bool,
    ) -> tuple[Array, Array, bool] | None:
        """One QP; made elastic if its constraints conflict, or cost more than they are worth."""
        count = bands.size
        region = box.with_rows(
            slopes[1:] / sizes[1:, None],
            (self.limits.lower - bands - outputs[1:]) / sizes[1:],
            (self.limits.upper + bands - outputs[1:]) / sizes[1:],
        )
        exact = solve_qp(hessian, slopes[0], region)
        if exact is not None and (
            count == 0 or np.abs(exact[1][-count:]).max() <= self._price * sizes[0]
        ):
            return *exact, False
        if count == 0:
            return None
        prices = self._penalties_at_price(sizes) * sizes[1:]
        now = prices @ np.maximum(np.maximum(region.lower, -region.upper), 0.0)[-count:]
        found = _elastic(hessian, slopes[0], region, prices)
        if steer and found is not None and self._price < _ELASTIC_PRICES[1]:
            utmost = _elastic(hessian, 0 * slopes[0], region, prices)
            if utmost is not None and now - found[2] < _FEASIBILITY_SHARE * (now - utmost[2]):
                self.raise_price()
                return self._solve(hessian, outputs, slopes, sizes, bands, box, False)
        if found is None:
            return None if exact is None else (*exact, False)
        return found[0], found[1], True

    def _penalties_at_price(self, sizes: Array) -> Array:
        # Penalties that rose and fell with the sizes would let the iterates cycle.
        fresh = self._price * sizes[0] / sizes[1:]
        return np.clip(self.penalties, fresh, _STICKY * fresh)

    def _active(
        self, multipliers: Array, move: Array, slopes: Array, region: Region
    ) -> tuple[Array, Array]:
        """Normals and multipliers of the active constraints. The move limit is not one of them."""
        size = move.size
        on_bound = np.minimum(move - region.low, region.high - move) <= 1e-9 * np.abs(move) + 1e-14
        bounds = np.flatnonzero((multipliers[:size] != 0) & on_bound)
        equal = np.append(np.zeros(len(region.rows), bool), self.limits.lower == self.limits.upper)
        rows = np.concatenate([region.rows, slopes])
        norms = np.linalg.norm(rows, axis=1)
        active = ((multipliers[size:] != 0) | equal) & (norms > 0)
        pulls = np.where(equal, np.inf, np.abs(multipliers[size:]) * norms)[active]
        normals = np.concatenate([np.eye(size)[bounds], rows[active] / norms[active, None]])
        return normals, np.append(np.abs(multipliers[bounds]), pulls)


def _repeated(rows: Array) -> Mask:
    """Which rows, in units of their errors, lie within a few errors of the span of the others."""
    triangle, order = qr(rows.T, mode="r", pivoting=True, check_finite=False)
    rank = int((np.abs(triangle.diagonal()) > 3 * rows.shape[1] ** 0.5).sum())
    repeated = np.ones(len(rows), bool)
    repeated[order[:rank]] = False
    return repeated


def _elastic(
    hessian: Array, gradient: Array, region: Region, prices: Array
) -> tuple[Array, Array, float] | None:
    """The QP in which the last rows may be missed, each at its price; and what that costs."""
    size, total, count = gradient.size, len(region.rows), prices.size
    last = np.arange(total - count, total)
    short, over = last[np.isfinite(region.lower[last])], last[np.isfinite(region.upper[last])]
    slacks = short.size + over.size
    columns = np.zeros((total, slacks))
    columns[np.append(short, over), np.arange(slacks)] = np.repeat([1, -1], [short.size, over.size])
    wide = np.zeros((size + slacks, size + slacks))
    wide[:size, :size] = hessian
    # The dual method needs some curvature everywhere to stay accurate at a high price.
    costs = prices[np.append(short, over) - total]
    wide.flat[:: size + slacks + 1] += np.append(np.full(size, 1e-7 * prices.max()), 1e-4 * costs)
    solution = solve_qp(
        wide,
        np.append(gradient, costs),
        Region(
            np.append(region.low, np.zeros(slacks)),
            np.append(region.high, np.full(slacks, np.inf)),
            np.concatenate([region.rows, columns], axis=1),
            region.lower,
            region.upper,
        ),
    )
    if solution is None:
        return None
    step, multipliers = solution
    kept = np.append(multipliers[:size], multipliers[size + slacks :])
    return step[:size], kept, float(costs @ step[size:])


def doubt(step: Step, model: Model, weights: Array, reach: float) -> float:
    """The merit that errors in the gradients are expected to cost, within `reach` of the step."""
    covariance = model.covariance(weights)
    normals = step.normals
    if len(normals):
        releases = np.linalg.pinv(normals, rcond=1e-6)
        errors = np.sqrt(np.abs(((covariance @ releases) * releases).sum(axis=0)))
        normals = normals[step.pulls > 2 * errors]
    free = split_space(normals)[0]
    levels, axes = np.linalg.eigh(free.T @ step.hessian @ free)
    axes = free @ axes
    variances = np.abs(((covariance @ axes) * axes).sum(axis=0))
    sideways = np.minimum(variances / (2 * np.abs(levels)), np.sqrt(variances) * reach).sum()
    return float(sideways + np.sqrt(abs(step.move @ covariance @ step.move)))
