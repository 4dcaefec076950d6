"""The result of differentiating."""

from dataclasses import dataclass
from typing import Any

from noise_estimation.types import Array


@dataclass(frozen=True)
class Derivative:
    """A gradient of shape (n,), or a Jacobian of shape (outputs, n), and how far to trust it.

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
        The noise bound used: a float for a gradient, one per output for a Jacobian.
    nfev
        The runs spent.
    """

    value: Array
    error: Array
    step: Array
    noise: Any
    nfev: int
