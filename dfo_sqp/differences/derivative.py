"""The result of differentiating."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from noise_estimation.types import Array


@dataclass(frozen=True)
class Derivative:
    """A gradient (n,), a Jacobian (outputs, n) or a Hessian (n, n), and how far to trust it.

    Attributes
    ----------
    value
        The derivatives. A variable that the bounds fix has 0. NaN means that runs failed on both
        sides.
    error
        A bound on the error of each entry; inf where `value` is NaN.
    step
        Each variable's difference interval (the shortest, if outputs needed different ones).
    noise
        The noise bound used: one per output for a Jacobian, and otherwise a float.
    nfev
        The runs spent.
    """

    value: Array
    error: Array
    step: Array
    noise: Any
    nfev: int

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        """NumPy sees the `value`."""
        return np.array(self.value, dtype, copy=copy)
