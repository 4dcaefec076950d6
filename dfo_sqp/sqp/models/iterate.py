"""Where a descent detected: its frame, and what is known and believed there."""

from enum import IntEnum

import numpy as np

from noise_estimation.types import EPSILON, Array

from ...differences.stencil import Stencil
from ...problem.exchange import Runs
from ..core.estimate import Estimate
from ..core.frame import Frame
from ..core.history import History
from ..core.limits import Limits
from ..core.noise import NoiseLevels
from ..core.scaling import followed_scale
from .failures import Unrelaxable
from .model import Model

# Without noise, the floor is this share of how much the objective changes over its scale.
FINEST = 1e-14
# A violation counts as none within this much noise, and this share of the constraint's size.
_FEASIBLE_SIGMAS = 0.7
_FEASIBLE_SHARE = 1e-11
TOLERATED_SHARE = 1e-9
# A denoised value stays within this many standard deviations of the run at its point.
_ANCHOR = 4.0
_MOST_SUSPECTS = 4


class Coverage(IntEnum):
    """The best stencil run at a point."""

    NONE = 0
    FORWARD = 1
    CENTRAL = 2


class Iterate:
    """The current point. Others read its fields, and change them only through its methods."""

    def __init__(
        self, frame: Frame, model: Model, history: History, noise: NoiseLevels, limits: Limits
    ) -> None:
        self.frame, self.model, self.history = frame, model, history
        self.noise, self.limits = noise, limits
        self.region = frame.region()
        self.unrelaxable = Unrelaxable(model, limits)
        self.least_scale = frame.scale
        self.coverage = Coverage.FORWARD
        self.moves = 0

    @property
    def sigma(self) -> Array:
        return self.noise.sigma

    @property
    def tolerance(self) -> Array:
        """The violation of each constraint that one run cannot tell from none."""
        # A model that has been carried far may claim a size that no run has shown.
        sizes = np.minimum(self.model.sizes(), 1e3 * self.history.spread)
        return np.asarray(self.noise.bound + TOLERATED_SHARE * sizes)[1:]

    @property
    def has_binary_constraint(self) -> bool:
        """Whether a constraint that says only yes or no has said both."""
        violated = self.limits.violation(self.history.values) > 0
        both = violated.any(axis=0) & ~violated.all(axis=0)
        return bool(both.any() and (both & self.history.binary[1:]).any())

    def fit(self, weights: Array) -> Runs[None]:
        """Fit the model to all trusted runs. `weights` say how much each output matters."""
        model, history, noise = self.model, self.history, self.noise
        for tries in range(_MOST_SUSPECTS + 1):
            if np.isnan(history.value_at(self.frame.centre)[0]):  # it has proved to be a failure
                distances = np.abs(self.frame.steps(history.points)).max(axis=1)
                self.move_to(history.points[distances.argmin()].copy())
            frame, seen = self.frame, history.value_at(self.frame.centre)
            reach = np.abs(frame.centre / frame.scale)[frame.free].max() + 0.01
            rounding = EPSILON * (abs(seen) + reach * np.abs(model.gradient).sum(axis=1))
            noise.set_rounding(rounding + self._input_rounding())
            threshold = history.suspicion.threshold if tries < _MOST_SUSPECTS else np.inf
            if not (suspects := model.fit(frame, history, noise, weights, threshold)):
                break
            yield from history.examine(suspects)
        model.anchor(seen, _ANCHOR * noise.sigma)
        self.unrelaxable.survey(self.frame, history, noise.bound)

    def _input_rounding(self) -> Array | float:
        """A simulator that reads few digits of x has this much noise, so no stencil is finer."""
        frame = self.frame
        if frame.problem.resolution is None:
            return 0.0
        steps = frame.steps(frame.centre + np.diag(frame.problem.smallest_steps(frame.centre)))
        rises = np.linalg.norm(steps @ self.model.gradient.T, axis=0) / 12**0.5
        return np.asarray(rises + (steps**2).sum() * (self.model.sizes() if self.moves else 0.0))

    def points(self, steps: Array) -> Array:
        """Where to sample for these steps: there, unless the simulator is expected to fail."""
        return self.frame.points(self.unrelaxable.mirrored(steps, self.region))

    def observe(self, stencil: Stencil, values: Array, coverage: Coverage) -> None:
        """Take in a stencil around the current point."""
        self.model.observe(stencil, values, self.history.value_at(self.frame.centre))
        self.coverage = max(self.coverage, coverage)

    def distrust(self) -> None:
        """Treat the stencil and the noise level here as out of date."""
        self.coverage = Coverage.NONE
        self.noise.expire()

    def frame_at(self, x: Array) -> Frame:
        """A frame for another descent, with the scales that suit x."""
        return self.frame.followed_to(x, self.least_scale)

    def move_to(self, x: Array, coverage: Coverage = Coverage.NONE) -> None:
        """Make x the current point, around which a stencil may have been run already."""
        self.model.move(self.frame.steps(x))
        old = self.frame = self.frame.moved_to(x)
        scale = followed_scale(old.problem, x, old.scale, self.least_scale)
        if scale is not None and (new := Frame(old.problem, x, scale)).size == old.size:
            self.frame = new
            self.model.rescale(new.change_from(old))
        self.region = self.frame.region()
        self.coverage = coverage
        self.moves += 1

    def feasible(self, weights: Array) -> bool:
        """Whether the denoised constraints hold to within their noise."""
        model = self.model
        # The worst of many errors is larger than one.
        worst_of = np.sqrt(2 * np.log(np.count_nonzero(weights)))
        tolerance = np.maximum(_FEASIBLE_SIGMAS * self.sigma, 1.5 * worst_of * model.value_error)
        tolerance = np.minimum(tolerance, self.noise.bound) + _FEASIBLE_SHARE * model.sizes()
        return bool(self.limits.met(model.value, tolerance[1:]))

    def estimate(self, weights: Array, normals: Array) -> Estimate:
        """The current point as the model sees it, given the Lagrangian's weights."""
        model = self.model
        return Estimate(
            self.frame.centre,
            model.value.copy(),
            np.maximum(model.value_error, self.noise.discretization),
            self.noise.sigma.copy(),
            0.0 - weights[1:],
            residuals=model.residuals,
            normals=normals if model.residuals else None,
        )
