"""Where a descent stands: its frame, and what is known and believed there."""

from dataclasses import replace
from enum import IntEnum

import numpy as np

from noise_estimation.types import EPSILON, Array, Mask

from ...differences.stencil import Stencil
from ...problem.standard import Problem
from ..core.estimate import Estimate
from ..core.frame import Frame
from ..core.history import History
from ..core.limits import Limits
from ..core.noise import Noise
from ..core.outliers import Suspect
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
# Noise that was measured over this many lengths away is out of date, if an output has changed by
# this many times that noise on the way.
_ELSEWHERE, _CHANGED = 0.5, 10.0


class Coverage(IntEnum):
    """The best stencil run at a point."""

    NONE = 0
    FORWARD = 1
    CENTRAL = 2


class Iterate:
    """The current point, with its frame, its model and its noise. Only its methods change those.

    `given` marks the variables whose lengths the user gave. `unexplained` marks the noise levels
    that may be the function's own shape.
    """

    def __init__(
        self,
        frame: Frame,
        model: Model,
        history: History,
        noise: Noise,
        limits: Limits,
        given: Mask,
    ) -> None:
        self.frame, self.model, self.history = frame, model, history
        self.noise, self.limits, self.given = noise, limits, given
        self.region = frame.region()
        self.unrelaxable = Unrelaxable(model, limits)
        self.least_scale = frame.scale
        self.coverage = Coverage.FORWARD
        self.moves = 0
        self.unexplained = np.zeros(noise.sigma.size, bool)
        self._probed_at = frame.centre

    @property
    def sigma(self) -> Array:
        return self.noise.sigma

    @property
    def tolerance(self) -> Array:
        """The violation of each constraint that one run cannot tell from none."""
        # A model that has been carried far may claim a size that no run has shown.
        sizes = np.minimum(self.model.sizes(), 1e3 * self.history.spread)
        return np.asarray(self.noise.bound_at(self.model.value) + TOLERATED_SHARE * sizes)[1:]

    @property
    def has_binary_constraint(self) -> bool:
        """Whether a constraint that says only yes or no has said both."""
        violated = self.limits.violation(self.history.values) > 0
        both = violated.any(axis=0) & ~violated.all(axis=0)
        return bool(both.any() and (both & self.history.binary[1:]).any())

    def fit(self, weights: Array, threshold: float) -> list[Suspect]:
        """Fit the model to all trusted runs. The arguments and the result are `Model.fit`'s."""
        model, frame = self.model, self.frame
        seen = self.history.value_at(frame.centre)
        reach = np.abs(frame.centre / frame.units)[frame.free].max() + 0.01
        rounding = EPSILON * (abs(seen) + reach * np.abs(model.gradient).sum(axis=1))
        self.noise = self.noise.with_rounding(rounding + self._input_rounding())
        if suspects := model.fit(frame, self.history, self.noise, weights, threshold):
            return suspects
        self.noise = replace(self.noise, sigma=model.sigma)
        model.anchor(seen, _ANCHOR * model.sigma)
        self.unrelaxable.survey(frame, self.history, self.noise.bound)
        return []

    def probed(self, noise: Noise, unexplained: Mask | None = None) -> None:
        """Take the noise that a probe has found here."""
        self.noise, self._probed_at = noise, self.frame.centre
        self.unexplained = np.zeros(noise.sigma.size, bool) if unexplained is None else unexplained

    def expire_noise(self, values: Array, watched: Mask) -> None:
        """Let the noise expire if a watched one of these outputs has changed in size."""
        self.noise = self.noise.followed(values, watched)

    def follow_noise(self, watched: Mask) -> None:
        """Noise belongs to a place.

        Let it expire if the point or a watched output has moved far.
        """
        self.expire_noise(self.model.value, watched)
        # A walk over level ground changes nothing that the noise could have excused.
        changed = np.abs(self.model.value - self.noise.values) > _CHANGED * self.noise.sigma
        if (changed & watched).any() and np.abs(
            self.frame.steps(self._probed_at)
        ).max() > _ELSEWHERE:
            self.noise = replace(self.noise, current=False)

    def _input_rounding(self) -> Array | float:
        """A simulator that reads few digits of x has this much noise, so no stencil is finer."""
        frame = self.frame
        if frame.problem.resolution is None:
            return 0.0
        steps = frame.problem.smallest_steps(frame.centre)[:, None] * frame.per_unit()
        rises = np.linalg.norm(steps @ self.model.gradient.T, axis=0) / 12**0.5
        return np.asarray(rises + (steps**2).sum() * (self.model.sizes() if self.moves else 0.0))

    def points(self, steps: Array) -> Array:
        """Where to sample for these steps: there, unless the simulator is expected to fail."""
        return self.frame.points(self.unrelaxable.mirrored(steps, self.region))

    def observe(self, stencil: Stencil, points: Array, coverage: Coverage) -> None:
        """Take in a stencil around the current point."""
        self.model.observe(stencil, points, self.frame.centre, self.history)
        self.coverage = max(self.coverage, coverage)

    def reject(self, step: Array, values: Array) -> None:
        """Take in a trial point that the line search has turned down."""
        self.model.reject(step, values)

    def distrust(self) -> None:
        """Treat the stencil and the noise level here as out of date."""
        self.coverage = Coverage.NONE
        self.noise = replace(self.noise, current=False)

    def frame_at(self, x: Array) -> Frame:
        """A frame for another descent, with the scales that suit x."""
        return self.frame.followed_to(x, self.least_scale)

    def move_to(self, x: Array, coverage: Coverage = Coverage.NONE) -> None:
        """Make x the current point, around which a stencil may have been run already."""
        self.model.move(self.frame.steps(x))
        old, self.frame = self.frame, self.frame_at(x)
        if self.frame.scale is not old.scale:
            self.model.rescale(self.frame.change_from(old))
        self.region = self.frame.region()
        self.coverage = coverage
        self.moves += 1

    def continued(self, problem: Problem, x: Array, history: History, limits: Limits) -> "Iterate":
        """An iterate at x for a problem with other limits, which takes over this one's model."""
        self.move_to(x)
        frame = Frame(problem, x, self.frame.scale, self.frame.logarithmic)
        new = Iterate(frame, self.model, history, self.noise, limits, self.given)
        new.least_scale, new.coverage, new._probed_at = (
            self.least_scale,
            Coverage.NONE,
            self._probed_at,
        )
        return new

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
