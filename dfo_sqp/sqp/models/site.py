"""Where a descent stands: its frame, and what is known and believed there."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from noise_estimation.types import EPSILON, Array

from ...differences.stencil import Stencil
from ..evidence.archive import Archive
from ..evidence.noise import NoiseLevels
from ..geometry.frame import Frame
from ..geometry.limits import Limits
from ..geometry.scales import followed_scale
from .model import Model

# Without noise, the floor is this share of how much the objective changes over its scale.
FINEST = 1e-14
# A violation counts as none within this much noise, and this share of the constraint's size.
_FEASIBLE_SIGMAS = 0.7
_FEASIBLE_SHARE = 1e-11


class Coverage(IntEnum):
    """The best stencil run at a point."""

    NONE = 0
    FORWARD = 1
    CENTRAL = 2


@dataclass(frozen=True)
class Estimate:
    """A point with its denoised outputs, their standard errors, and one run's noise there."""

    x: Array
    outputs: Array
    errors: Array
    sigma: Array
    multipliers: Array


class Site:
    """The current point. Others read its fields, and change them only through its methods."""

    def __init__(
        self, frame: Frame, model: Model, archive: Archive, noise: NoiseLevels, limits: Limits
    ) -> None:
        self.frame, self.model, self.archive = frame, model, archive
        self.noise, self.limits = noise, limits
        self.region = frame.region()
        self.least_scale = frame.scale
        self.coverage = Coverage.FORWARD
        self.moves = 0

    @property
    def sigma(self) -> Array:
        """The noise in the value of a new point, which may be a mean of several runs."""
        return np.asarray(self.noise.sigma / self.archive.repeats**0.5)

    def fit(self, weights: Array) -> None:
        """Fit the model to all runs so far. `weights` say how much each output matters."""
        model, frame = self.model, self.frame
        reach = np.abs(frame.centre / frame.scale)[frame.free].max() + 0.01
        seen = np.abs(self.archive.value_at(frame.centre))
        self.noise.set_rounding(EPSILON * (seen + reach * np.abs(model.gradient).sum(axis=1)))
        model.fit(frame, self.archive, self.noise, weights)

    def observe(self, stencil: Stencil, values: Array, coverage: Coverage) -> None:
        """Take in a stencil around the current point."""
        self.model.observe(stencil, values, self.archive.value_at(self.frame.centre))
        self.coverage = max(self.coverage, coverage)

    def distrust(self) -> None:
        """Treat the stencil and the noise level here as out of date."""
        self.coverage = Coverage.NONE
        self.noise.expire()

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
        return bool((self.limits.violation(model.value) <= tolerance[1:]).all())

    def estimate(self, weights: Array) -> Estimate:
        """The current point as the model sees it, given the Lagrangian's weights."""
        model = self.model
        return Estimate(
            self.frame.centre,
            model.value.copy(),
            model.value_error.copy(),
            self.noise.sigma.copy(),
            0.0 - weights[1:],
        )
