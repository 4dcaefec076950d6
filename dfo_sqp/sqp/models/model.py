"""What the solver needs from a local model of the outputs."""

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np

from noise_estimation.types import Array

from ...differences.stencil import Stencil
from ..core.frame import Frame
from ..core.history import History
from ..core.noise import Noise
from ..core.outliers import Suspect
from ..core.residuals import Residuals


class Surrogate(Protocol):
    """What is needed to plan a step. `Model` has the meaning of each entry."""

    inner_iterations: int
    value: Array
    value_error: Array
    gradient: Array

    def predict(self, step: Array) -> tuple[Array, Array]: ...
    def curvature(self, weights: Array, step: Array) -> Array: ...
    def caution(self, weights: Array, step: Array) -> Array: ...
    def slope_errors(self) -> Array: ...
    def sizes(self) -> Array: ...


class Model(ABC):
    """Denoised values and gradients at the frame's centre, each with its standard error.

    `weights` always has one entry per output, the objective first.
    """

    # Solving the subproblem again from its solution takes in curvature, at no cost in runs.
    inner_iterations = 4
    # Whether old runs can stand in for a stencil at a new point.
    remembers: bool
    # Of a fit, whose objective is half the sum of their squares.
    residuals: Residuals | None = None

    def __init__(self, values: Array, size: int) -> None:
        self.value = values.copy()
        self.value_error = np.zeros(values.size)
        self.gradient = np.zeros((values.size, size))
        self.sigma = np.zeros(values.size)  # one run's noise, as the last fit has refined it
        self.given = np.zeros(values.size, bool)

    @abstractmethod
    def fit(
        self, frame: Frame, history: History, noise: Noise, weights: Array, threshold: float
    ) -> list[Suspect]:
        """Take in the runs so far. `weights` are those of the Lagrangian.

        If a run's squared surprise passes `threshold`, it is returned and nothing is taken in.
        """

    def anchor(self, seen: Array, margin: Array) -> None:
        """Keep the values within `margin` of the run at the centre, whatever other runs suggest."""
        self.value = np.minimum(np.maximum(self.value, seen - margin), seen + margin)

    def finest(self, sigma: Array) -> Array:
        """The least change in each output that is worth a step, given one run's noise."""
        return sigma

    @abstractmethod
    def observe(self, stencil: Stencil, points: Array, centre: Array, history: History) -> None:
        """Note a stencil around the centre and the points of its runs, ahead of the next fit."""

    @abstractmethod
    def reject(self, step: Array, values: Array) -> None:
        """Note a trial point that the line search turned down, ahead of the next fit."""

    @abstractmethod
    def move(self, step: Array) -> None:
        """Follow the centre by one step."""

    @abstractmethod
    def rescale(self, change: Array) -> None:
        """Switch to coordinates in which ``old step = change @ new step``."""

    @abstractmethod
    def predict(self, step: Array) -> tuple[Array, Array]:
        """The outputs and their gradients after a step."""

    @abstractmethod
    def hessian(self, weights: Array) -> Array:
        """The Hessian of the weighted sum of outputs."""

    def curvature(self, weights: Array, step: Array) -> Array:
        """The Hessian for a subproblem at the end of a step."""
        return self.hessian(weights)

    @abstractmethod
    def caution(self, weights: Array, step: Array) -> Array:
        """Curvature to add, so that a step is not drawn to where the model knows least."""

    @abstractmethod
    def covariance(self, weights: Array) -> Array:
        """The covariance of the error in the weighted sum of gradients."""

    @abstractmethod
    def slope_errors(self) -> Array:
        """The typical error in one entry of each output's gradient."""

    @abstractmethod
    def sizes(self) -> Array:
        """How much each output changes over a step of 1."""

    @abstractmethod
    def stencil_metric(self, weights: Array, noise: float, central: bool, step: Array) -> Array:
        """A metric in which the best difference interval is 1 in every direction.

        `noise` is that of the weighted sum, and `step` the latest move.
        """
