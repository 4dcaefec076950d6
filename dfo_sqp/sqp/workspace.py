"""The solver's state at its current point, and the plan that follows from it."""

from dataclasses import dataclass
from enum import Enum, IntEnum

import numpy as np

from noise_estimation.types import EPSILON, Array, Mask

from .archive import Archive
from .frame import Frame
from .merit import Limits
from .model import Model
from .noise import NoiseLevels
from .scaling import followed_scale
from .selection import Estimate
from .step import Step
from .subproblem import Planner
from .wall import wall

# Without noise, the floor is this share of how much the objective changes over its scale.
FINEST = 1e-14
# A constraint at its limit needs a good gradient even while its multiplier is 0.
_LEAST_IMPORTANCE = 0.03
# A predicted gain of this many times the floor calls for central differences, and of this many
# for a fresh look at the noise.
_NEAR_FLOOR = 30.0
_AT_FLOOR = 3.0
# A change of the noise's size over a whole variable's scale does not deserve a step.
_FLATTEST = 2.0
# A violation counts as none within this much noise, and this share of the constraint's size.
_FEASIBLE_SIGMAS = 0.7
_FEASIBLE_SHARE = 1e-11
# Two failures among this many trial points suggest a region of failure, not bad luck.
_TRIALS_REMEMBERED = 6


class Pace(Enum):
    """How a descent sets out: its first and its largest move limit, in units of the scales."""

    BOLD = (1.0, 4.0)
    SHORT = (0.1, 1.0)
    FEASIBLE_FIRST = (0.1, 0.4)


class Coverage(IntEnum):
    """The best stencil run at the current point."""

    NONE = 0
    FORWARD = 1
    CENTRAL = 2


@dataclass(frozen=True)
class Plan:
    """A step, with the noise `floor` in the Lagrangian that its gain is measured against.

    `watched` marks the outputs whose noise matters here. `walled` is true if failures cut it short.
    """

    step: Step
    floor: float
    watched: Mask
    walled: bool

    @property
    def near_floor(self) -> bool:
        return self.step.gain <= _NEAR_FLOOR * self.floor

    @property
    def at_floor(self) -> bool:
        return self.step.gain <= _AT_FLOOR * self.floor

    @property
    def length(self) -> float:
        return float(np.abs(self.step.move).max())


class Workspace:
    """Everything that the steps of the method share."""

    def __init__(
        self,
        frame: Frame,
        model: Model,
        archive: Archive,
        noise: NoiseLevels,
        limits: Limits,
        rng: np.random.Generator,
        pace: Pace,
    ) -> None:
        self.frame, self.model, self.archive = frame, model, archive
        self.noise, self.limits, self.rng = noise, limits, rng
        self.region = frame.region()
        self.least_scale = frame.scale
        self.planner = Planner(limits.lower.size, pace == Pace.FEASIBLE_FIRST)
        # How much an error in each output matters, in units of the objective.
        self.importance = self.planner.weights
        self.radius, self.largest_radius = pace.value  # the move limit
        self.moves = 0
        self.reach = 1.0  # how many times their scales the longest stencil arms may span
        self.coverage = Coverage.FORWARD
        self.forward_doubt = 0.0  # the merit that plain forward differences last put in doubt
        self.on_track = False  # whether the last step was accepted at once
        self.coarsest = 0.0  # the floor that the user's tolerance sets
        self._trial_failures: list[bool] = []

    @property
    def sigma(self) -> Array:
        """The noise in the value of a new point, which may be a mean of several runs."""
        return np.asarray(self.noise.sigma / self.archive.repeats**0.5)

    def plan(self) -> Plan:
        """Fit the model to all runs so far, and solve the subproblem."""
        model, frame = self.model, self.frame
        reach = np.abs(frame.centre / frame.scale)[frame.free].max() + 0.01
        seen = np.abs(self.archive.value_at(frame.centre))
        self.noise.set_rounding(EPSILON * (seen + reach * np.abs(model.gradient).sum(axis=1)))
        weights = self.importance if model.remembers else self.planner.weights
        model.fit(frame, self.archive, self.noise, weights)

        region, plane = self.region, None
        if sum(self._trial_failures) >= 2:
            plane = wall(
                frame.steps(np.array(self.archive.failures)), frame.steps(self.archive.points)
            )
        if plane is not None:
            region = region.with_rows(plane[0][None], np.array([-np.inf]), np.array([plane[1]]))
        flattest = _FLATTEST * self.sigma / self.reach**2
        step = self.planner.plan(model, self.limits, region, self.radius, flattest)
        walled = plane is not None and plane[0] @ step.move >= 0.99 * plane[1] - 1e-12

        sizes = model.sizes()
        slack = np.minimum(self.limits.slack(model.value), self.limits.slack(step.outputs))
        margin = self.noise.bound + 1e-3 * sizes * np.abs(step.move).max()
        watched = np.append(True, slack <= margin[1:])
        least = watched * _LEAST_IMPORTANCE * sizes[0] / sizes
        self.importance = np.maximum(np.abs(step.weights), least)
        floor = float(np.abs(step.weights) @ self.sigma + FINEST * sizes[0])
        self.noise.follow(model.value, watched)
        return Plan(step, max(floor, self.coarsest), watched, bool(walled))

    def doubt(self, plan: Plan) -> float:
        """The merit that errors in the gradients are expected to cost."""
        return plan.step.doubt(self.model.covariance(self.importance), min(self.radius, 1.0))

    def feasible(self) -> bool:
        """Whether the denoised constraints hold to within their noise."""
        model = self.model
        # The worst of many errors is larger than one.
        worst_of = np.sqrt(2 * np.log(np.count_nonzero(self.planner.weights)))
        tolerance = np.maximum(_FEASIBLE_SIGMAS * self.sigma, 1.5 * worst_of * model.value_error)
        tolerance = np.minimum(tolerance, self.noise.bound) + _FEASIBLE_SHARE * model.sizes()
        return bool((self.limits.violation(model.value) <= tolerance[1:]).all())

    def note_trial(self, failed: bool) -> None:
        self._trial_failures = [*self._trial_failures, failed][-_TRIALS_REMEMBERED:]

    def move_to(self, x: Array) -> None:
        """Make x the current point."""
        old = self.frame
        self.model.move(old.steps(x))
        old.centre = x
        scale = followed_scale(old.problem, x, old.scale, self.least_scale)
        if scale is not None and (new := Frame(old.problem, x, scale)).size == old.size:
            self.frame = new
            self.model.rescale(new.change_from(old))
            self.planner.forget_faces()
        self.region = self.frame.region()
        self.coverage = Coverage.NONE
        self.moves += 1

    def estimate(self) -> Estimate:
        """The current point as the model sees it."""
        return Estimate(
            self.frame.centre,
            self.model.value.copy(),
            self.model.value_error.copy(),
            self.noise.sigma.copy(),
            0.0 - self.planner.weights[1:],
        )
