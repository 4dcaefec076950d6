"""The step over pieces: each is a row of its own in the quadratic program, so it follows a kink."""

from dataclasses import dataclass, replace

import numpy as np

from noise_estimation.types import Array

from ..core.limits import Limits
from ..core.merit import Merit
from ..core.qp import Region, solve_qp
from ..models.piecewise import PiecewiseModel
from .curvature import convexified
from .elastic import solve_elastic

_INNER_ITERATIONS = 4
# In units of the objective's slope over the constraint's: the least penalty, and what violation
# costs where the constraints cannot all be met.
_LEAST_PENALTY, _PRICE = 0.3, 300.0


@dataclass(frozen=True)
class PiecewiseStep:
    """A move and its gain in merit. `weights` are the Lagrangian's, summed over pieces.

    `faces` are the unit normals of what holds the step, and `folded` says that a kink is one.
    """

    move: Array
    gain: float
    merit: Merit
    weights: Array
    faces: Array
    folded: bool


def piecewise_step(
    model: PiecewiseModel,
    seen: Array,
    limits: Limits,
    region: Region,
    radius: float,
    penalties: Array,
) -> PiecewiseStep:
    """The best step within `radius`. Penalties fall only by halves from the earlier ones."""
    size = region.low.size
    listed = [(output, one) for output, pieces in enumerate(model.pieces) for one in pieces]
    outputs = np.array([output for output, _ in listed], np.intp)
    units, objective = model.slopes[outputs], outputs == 0
    # The room under each piece's limit. Only the piece at the centre can speak for the other side.
    room = np.array([np.append(0.0, side - seen[1:]) for side in (limits.lower, limits.upper)])
    lower, upper = np.sort(room * model.signs, axis=0)[:, outputs]
    first = np.diff(outputs, prepend=-1) > 0
    upper[~first & ~objective & (lower == upper)] = np.inf
    lower[~first | objective] = -np.inf
    hessians = np.array([one.hessian for _, one in listed]).reshape(-1, size, size)
    gradients = np.array([one.gradient for _, one in listed]).reshape(-1, size)
    pulls, move, moves = 1.0 * (first & objective), np.zeros(size), []
    feasible = (limits.violation(model.values) <= 3 * model.sigma[1:]).all()
    box, elastic = region.within(radius), False
    for _ in range(_INNER_ITERATIONS):
        # In units of the radius and the slopes, with the objective's height as a last variable.
        heights = np.array([one.at(move) for _, one in listed])
        rows = np.column_stack([(gradients + hessians @ move) / units[:, None], -1.0 * objective])
        curvature = np.tensordot(pulls / units, hessians, 1) * radius
        hessian = np.diag(np.full(size + 1, 1e-4))
        hessian[:size, :size] = convexified(curvature, np.empty((0, size)), 1e-4)[0]
        local = box.seen_from(move)
        lifted = Region(
            np.append(local.low / radius, -np.inf if objective.any() else 0.0),
            np.append(local.high / radius, np.inf),
            np.vstack([np.column_stack([local.rows, np.zeros(len(local.rows))]), rows]),
            np.append(local.lower, (lower - heights) / units) / radius,
            np.append(local.upper, (upper - heights) / units) / radius,
        )
        found = solve_qp(hessian, np.eye(size + 1)[-1], lifted)
        if found is None and feasible:
            # Facets that conflict at a feasible point do so by their errors alone.
            found = solve_qp(
                hessian,
                np.eye(size + 1)[-1],
                replace(
                    lifted,
                    lower=np.minimum(lifted.lower, 0),
                    upper=np.where(
                        lifted.rows[:, -1] == 0, np.maximum(lifted.upper, 0), lifted.upper
                    ),
                ),
            )
        if found is None and not objective.all():
            costs = np.full((~objective).sum(), _PRICE)
            missed = solve_elastic(hessian, np.eye(size + 1)[-1], lifted, costs)
            found, elastic = missed and missed[:2], True
        if found is None:
            break
        move, pulls = move + radius * found[0][:size], found[1][size + 1 + len(local.rows) :]
        moves.append(move)
    weights = np.bincount(outputs, pulls, seen.size) * model.slopes[0] / model.slopes
    weights[0] = 1.0
    ratios = model.slopes[0] / model.slopes[1:]
    needed = np.maximum(2 * np.abs(weights[1:]), (_PRICE if elastic else _LEAST_PENALTY) * ratios)
    merit = Merit(limits, np.maximum(needed, (needed + penalties) / 2))
    moves += [share * moves[0] for share in (0.5, 0.2) if moves]
    merits = [merit(model.predict(one, seen)) for one in (np.zeros(size), *moves)]
    best = int(np.argmin(merits))
    held = np.abs(pulls) > 1e-6
    faces = gradients[held & ~objective]
    faces = np.vstack([faces, np.diff(gradients[held & objective], axis=0)])
    return PiecewiseStep(
        moves[best - 1] if best else np.zeros(size),
        merits[0] - merits[best],
        merit,
        weights * model.signs,
        faces / (np.linalg.norm(faces, axis=1, keepdims=True) + 1e-300),
        bool(np.bincount(outputs[held], minlength=1).max() > 1),
    )
