"""Where a descent stands: its frame, and what is known and believed there."""

from dataclasses import replace
from enum import IntEnum

import numpy as np

from noise_estimation.proof import TABLE_ERROR
from noise_estimation.types import EPSILON, Array, Mask

from ...differences.stencil import Stencil
from ...problem.standard import Problem
from ..core.estimate import Estimate
from ..core.frame import Frame
from ..core.history import History
from ..core.limits import Limits
from ..core.noise import Noise
from ..core.outliers import Suspect
from ..core.scaling import ran_away
from ..tuning import TOLERATED_SHARE
from ..tuning import IterateTuning as Tuning
from .failures import Unrelaxable
from .model import Model


class Coverage(IntEnum):
    """The best stencil run at a point."""

    NONE = 0
    FORWARD = 1
    CENTRAL = 2


class Iterate:
    """The current point, with its frame, its model and its noise. Only its methods change those.

    `given` marks the variables whose lengths the user gave. `shaped` says that the last noise
    table met shape far finer than the lengths, and `distrusted` that runs have contradicted it.
    `outgrown` says that jumps have been found since the lengths were judged against the noise.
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
        self.shaped = self.outgrown = self.distrusted = False
        self.stalled = False  # whether a smooth descent could not go on from here
        self._probed_at = self._origin = frame.centre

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
        model.anchor(seen, Tuning.ANCHOR * model.sigma)
        self.unrelaxable.survey(frame, self.history, self.noise.bound)
        return []

    def probed(self, noise: Noise, shaped: bool = False, x: Array | None = None) -> None:
        """Take the noise that has been proved here, or at x."""
        if x is None and (noise.jumps > TABLE_ERROR * self.noise.sigma).any():
            self.outgrown = True
            self.history.thin(self.frame.centre, np.where(noise.jumps > 0, noise.bound, np.inf))
        self.noise, self.shaped, self.distrusted = noise, shaped, False
        self._probed_at = self.frame.centre if x is None else x

    def follow_noise(self, watched: Mask, x: Array, values: Array) -> None:
        """Let the noise expire if it no longer holds at x, in a watched one of these outputs."""
        distance = float(np.abs(self.frame.moved_to(x).steps(self._probed_at)).max())
        self.noise = self.noise.followed(values, watched, distance)

    def ran_away(self, x: Array, objective: float) -> bool:
        lengths = np.where(self.frame.logarithmic, 0.0, self.least_scale)
        return ran_away(self.frame.problem, x, lengths, objective)

    def take_lengths(self, frame: Frame) -> None:
        """Make these the lengths from which the next descent begins."""
        self.frame, self.least_scale, self._origin = frame, frame.scale, frame.centre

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
        self.coverage, self.distrusted = Coverage.NONE, True
        self.noise = replace(self.noise, current=False)

    def frame_at(self, x: Array, last: Frame | None = None) -> Frame:
        """A frame with the scales that suit x, which follows this one or the `last`."""
        return (last or self.frame).followed_to(x, self.least_scale, self._origin)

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
        tolerance = np.maximum(
            Tuning.FEASIBLE_SIGMAS * self.sigma, 1.5 * worst_of * model.value_error
        )
        tolerance = np.minimum(tolerance, self.noise.bound) + Tuning.FEASIBLE_SHARE * model.sizes()
        return bool(self.limits.met(model.value, tolerance[1:]))

    def estimate(self, weights: Array, normals: Array) -> Estimate:
        """The current point as the model sees it, given the Lagrangian's weights."""
        model = self.model
        return Estimate(
            self.frame.centre,
            model.value.copy(),
            np.maximum(model.value_error, self.noise.jumps),
            self.noise.sigma.copy(),
            0.0 - weights[1:],
            jumps=self.noise.jumps,
            residuals=model.residuals,
            normals=normals if model.residuals else None,
            repeatable=~self.noise.random,
        )
