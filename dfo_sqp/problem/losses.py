"""Robust losses, with SciPy's definitions: the cost is half the sum of C^2 rho((r / C)^2).

The solver only knows sums of squares. So it is given each residual r as the number with the same
sign whose square is that residual's term of the sum.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from noise_estimation import inputs
from noise_estimation.types import Array

from .exchange import Outcome, cost_of
from .spelling import unknown


def _huber(z: Array) -> Any:
    root = np.sqrt(np.maximum(z, 1.0))
    return np.where(z <= 1, z, 2 * root - 1), 1 / root, np.where(z <= 1, 0.0, -0.5 / root**3)


_SHAPE = "A loss function must return rho and two derivatives, shape (3, m)."
# Each gives rho and its first two derivatives.
_LOSSES: dict[str, Callable[[Array], Any]] = {
    "soft_l1": lambda z: (2 * z / (np.sqrt(1 + z) + 1), (1 + z) ** -0.5, -0.5 * (1 + z) ** -1.5),
    "huber": _huber,
    "cauchy": lambda z: (np.log1p(z), 1 / (1 + z), -((1 + z) ** -2.0)),
    "arctan": lambda z: (np.arctan(z), 1 / (1 + z * z), -2 * z / (1 + z * z) ** 2),
}


@dataclass(frozen=True)
class Loss:
    """`rho` is a name or a function, and `scale` is C."""

    rho: str | Callable[[Array], Any]
    scale: float

    def record(self) -> list[Any]:
        return [self.rho if isinstance(self.rho, str) else "callable", self.scale]

    def roots(self, residuals: Array) -> tuple[Array, Array]:
        """The numbers that the solver squares, and their derivatives by the residuals."""
        rho, slope, _ = self._terms(residuals)
        roots = np.sign(residuals) * self.scale * np.sqrt(rho)
        at_zero = np.sqrt(np.abs(slope))
        return roots, np.divide(slope * residuals, roots, out=at_zero, where=roots != 0)

    def weights(self, count: int) -> Array:
        """What a function weighs each small residual by; all 1 if it treats them alike."""
        slopes: Array = self._terms(np.zeros(count))[1]
        return slopes if np.isfinite(slopes).all() and np.ptp(slopes) else np.ones(count)

    def influence(self, residuals: Array) -> tuple[Array, Array]:
        """The first and the second derivative of the cost by each residual."""
        _, slope, bend = self._terms(residuals)
        return slope * residuals, slope + 2 * bend * (residuals / self.scale) ** 2

    def applied(self, run: Outcome) -> Outcome:
        """A run as the solver is to see it."""
        if run.values is None or run.residuals is None:
            return run
        roots, slopes = self.roots(run.residuals)
        run = replace(run, values=np.append(cost_of(roots), run.values[1:]), residuals=roots)
        if run.slopes is not None:
            run.jacobian = None if run.jacobian is None else slopes[:, None] * run.jacobian
            gradient = np.nan * run.slopes[0] if run.jacobian is None else roots @ run.jacobian
            run.slopes = np.vstack([gradient, run.slopes[1:]])
        return run

    def _terms(self, residuals: Array) -> Array:
        rho = _LOSSES[self.rho] if isinstance(self.rho, str) else self.rho
        with np.errstate(over="ignore"):
            terms = np.array(rho((residuals / self.scale) ** 2), float)
        if terms.shape != (3, residuals.size):
            raise ValueError(f"{_SHAPE} For m = {residuals.size} it gave {terms.shape}.")
        return terms


def checked_loss(loss: Any, f_scale: Any) -> Loss | None:
    """None for the plain sum of squares."""
    scale = inputs.positive(f_scale, "f_scale")
    if callable(loss):
        # One that weighs each residual takes only their own number, which the first run shows.
        try:
            shape = np.shape(loss(np.ones(1)))
        except (ValueError, IndexError):
            shape = (3, 1)
        if len(shape) != 2 or shape[0] != 3:
            raise ValueError(_SHAPE)
    elif not isinstance(loss, str) or loss not in ("linear", *_LOSSES):
        raise ValueError(f"least_squares: {unknown('loss', loss, ['linear', *_LOSSES])}")
    return None if loss == "linear" else Loss(loss, scale)
