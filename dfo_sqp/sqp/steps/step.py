"""A planned step, and how far the errors in the model put it in doubt."""

from dataclasses import dataclass

import numpy as np

from noise_estimation.types import Array

from ..core.merit import Merit
from .curvature import split_space


@dataclass(frozen=True)
class Step:
    """A proposed move, with the outputs and the fall in merit that the model predicts.

    `weights` are the Lagrangian's: 1, then a multiplier per constraint. `normals` are the unit
    normals of the active constraints, and `multipliers` theirs (inf for an equality).
    `left` is what the objective alone could still gain: inf if no subproblem could be solved.
    """

    move: Array
    outputs: Array
    gain: float
    left: float
    merit: Merit
    weights: Array
    normals: Array
    multipliers: Array
    hessian: Array
    elastic: bool

    def free_curvature(self, covariance: Array) -> tuple[Array, Array, Array]:
        """Along the directions that no constraint firmly holds: the principal axes as columns, the
        curvature on each, and the variance of the slope on each, given the gradient's `covariance`.
        """
        normals = self.normals
        if len(normals):
            releases = np.linalg.pinv(normals, rcond=1e-6)
            errors = np.sqrt(np.abs(((covariance @ releases) * releases).sum(axis=0)))
            normals = normals[self.multipliers > 2 * errors]
        free = split_space(normals)[0]
        levels, axes = np.linalg.eigh(free.T @ self.hessian @ free)
        axes = free @ axes
        return axes, np.abs(levels), np.abs(((covariance @ axes) * axes).sum(axis=0))

    def doubt(self, covariance: Array, reach: float) -> float:
        """The merit that errors in the gradient are expected to cost, within `reach`."""
        _, levels, variances = self.free_curvature(covariance)
        sideways = np.minimum(variances / (2 * levels), np.sqrt(variances) * reach).sum()
        return float(sideways + np.sqrt(abs(self.move @ covariance @ self.move)))
