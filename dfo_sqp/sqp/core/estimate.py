"""What is believed of one point."""

from dataclasses import dataclass

import numpy as np

from noise_estimation.types import Array

from .residuals import Residuals


@dataclass(frozen=True)
class Estimate:
    """A point with its denoised outputs, their standard errors, and one run's noise there."""

    x: Array
    outputs: Array
    errors: Array
    sigma: Array
    multipliers: Array
    excess: float = np.nan  # how far above the minimum it may be, while noise is averaged
    residuals: Residuals | None = None  # of a fit
    normals: Array | None = None  # of the active constraints, in the residuals' frame
