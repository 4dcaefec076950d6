"""The step on a piecewise model: the usual subproblem, with one constraint for each plane.

The objective is the highest of its planes. So the subproblem minimizes a further variable t, with
each plane at most t (the epigraph form), and its steps follow a kink.
"""

from dataclasses import dataclass

import numpy as np

from noise_estimation.types import Array

from ..core.limits import Limits
from ..core.merit import Merit
from ..core.qp import Region
from ..models.piecewise import PiecewiseModel
from ..tuning import PiecewiseStepTuning as Tuning
from .subproblem import Planner, restoring_move


@dataclass(frozen=True)
class PiecewiseStep:
    """A move and its predicted reduction. `weights` are the Lagrangian's, summed over planes."""

    move: Array
    gain: float
    merit: Merit
    weights: Array


class _Epigraph:
    """The planes as the constraints of a smooth problem in (step, t), as `Planner` takes one."""

    inner_iterations = 1

    def __init__(self, model: PiecewiseModel, size: int) -> None:
        cuts = model.cuts.values()
        self.outputs = np.repeat(list(model.cuts), [one.heights.size for one in cuts]).astype(int)
        self.value = np.concatenate([[0.0], *(one.heights for one in cuts)])
        self.value_error = np.zeros(self.value.size)
        self.gradient = np.zeros((self.value.size, size + 1))
        self.gradient[:, :size] = np.vstack([np.zeros(size), *(one.gradients for one in cuts)])
        if 0 in model.cuts:
            # The unit of t is so large that the move limit never holds it back.
            unit, rows = 3 * model.slopes[0] * size**0.5, 1 + np.flatnonzero(self.outputs == 0)
            self.gradient[0, size], self.gradient[rows, size] = unit, -unit
        self._sizes = model.slopes[np.append(0, self.outputs)]

    def predict(self, step: Array) -> tuple[Array, Array]:
        return self.value + self.gradient @ step, self.gradient

    def curvature(self, weights: Array, step: Array) -> Array:
        return np.zeros((step.size, step.size))

    def caution(self, weights: Array, step: Array) -> Array:
        return np.zeros((step.size, step.size))

    def slope_errors(self) -> Array:
        return self.value_error

    def sizes(self) -> Array:
        return np.asarray(self._sizes)


def piecewise_step(
    model: PiecewiseModel, limits: Limits, region: Region, radius: float, penalties: Array
) -> PiecewiseStep:
    """The best step within `radius`. The `penalties` fall only by halves."""
    size = region.low.size
    lifted, rows, wider = _epigraph_form(model, limits, region)
    outputs = lifted.outputs
    flattest = np.append(Tuning.FLATTEST * model.slopes[0] / radius, np.zeros(outputs.size))
    planner = Planner(np.append(1.0, (outputs == 0) & (np.arange(outputs.size) == 0)))
    step = planner.plan(lifted, rows, wider, radius, flattest)

    weights = np.append(1.0, np.bincount(outputs, step.weights[1:], model.values.size)[1:])
    needed = np.maximum(
        2 * np.abs(weights[1:]), Tuning.LEAST_PENALTY * model.slopes[0] / model.slopes[1:]
    )
    merit = Merit(limits, np.maximum(needed, (needed + penalties) / 2))
    moves = np.outer([0.0, 1.0, 0.5, 0.2], step.move[:size])
    merits = np.array([merit(model.predict(move)) for move in moves])
    gain = float(merits[0] - merits.min())
    return PiecewiseStep(moves[merits.argmin()], gain, merit, weights * model.signs)


def piecewise_restoring(model: PiecewiseModel, limits: Limits, region: Region) -> Array | None:
    """The shortest move after which every plane meets the limits."""
    move = restoring_move(*_epigraph_form(model, limits, region))
    return None if move is None else move[:-1]


def _epigraph_form(
    model: PiecewiseModel, limits: Limits, region: Region
) -> tuple[_Epigraph, Limits, Region]:
    size = region.low.size
    lifted = _Epigraph(model, size)
    outputs = lifted.outputs
    objective, first = outputs == 0, np.diff(outputs, prepend=-1) > 0
    # Planes are turned so that higher is worse. Only the one at the centre speaks for both sides.
    room = np.array(
        [np.append(0.0, side - model.values[1:]) for side in (limits.lower, limits.upper)]
    )
    lower, upper = np.sort(room * model.signs, axis=0)[:, outputs]
    upper[~first & ~objective & (lower == upper)] = np.inf
    lower[~first | objective] = -np.inf
    wider = Region(
        np.append(region.low, -np.inf),
        np.append(region.high, np.inf),
        np.column_stack([region.rows, np.zeros(len(region.rows))]),
        region.lower,
        region.upper,
    )
    return lifted, Limits(lower, upper), wider
