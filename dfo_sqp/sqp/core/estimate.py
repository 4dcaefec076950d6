"""What is believed of one point."""

from dataclasses import dataclass, replace

import numpy as np

from noise_estimation.types import Array, Mask

from ..tuning import EstimateTuning as Tuning
from .residuals import Residuals


@dataclass(frozen=True)
class Estimate:
    """A point with its denoised outputs, their standard errors, and one run's noise there."""

    x: Array
    outputs: Array
    errors: Array
    sigma: Array
    multipliers: Array
    excess: float = np.nan  # a bound on how far above the minimum it is
    jumps: Array | None = None  # the part of `sigma` that is due to located jumps
    residuals: Residuals | None = None  # of a fit
    normals: Array | None = None  # of the active constraints, in the residuals' frame
    repeatable: Mask | None = None  # the outputs in which another run at x would be the same

    @property
    def weights(self) -> Array:
        """What an error in each output costs the objective."""
        return np.append(1.0, np.abs(np.nan_to_num(self.multipliers)))

    def as_run(self, seen: Array, repeatable: Mask) -> "Estimate":
        """With the values of the run at x in these outputs, so that a user can reproduce them."""
        errors = np.where(repeatable, np.maximum(self.errors, self.sigma), self.errors)
        return replace(self, outputs=np.where(repeatable, seen, self.outputs), errors=errors)

    @property
    def limited_by_jumps(self) -> bool:
        """Whether jumps are most of the noise, and little more than that is left to gain."""
        floor = float(self.weights @ self.sigma)
        jumping = self.jumps is not None and 2 * self.weights @ self.jumps > floor
        return bool(jumping and not self.excess > Tuning.NEAR_FLOOR * floor)
