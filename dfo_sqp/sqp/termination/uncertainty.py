"""The error bars of a fit, from the scatter of the data and the noise of the simulator."""

from dataclasses import dataclass

import numpy as np

from noise_estimation.types import Array, Mask

from ..core.noise import cost_noise
from ..core.residuals import Residuals
from ..steps.curvature import split_space
from ..tuning import UncertaintyTuning as Tuning


@dataclass(frozen=True)
class Uncertainty:
    """The covariance has NaN for a variable that is `held`, and inf for one `undetermined`.

    `freedom` is the number of residuals less the directions fitted to them.
    """

    covariance: Array
    held: Mask
    undetermined: Mask
    freedom: int


def uncertainty(
    fitted: Residuals, x: Array, normals: Array | None, variance: float | None = None
) -> Uncertainty:
    """Along the bounds that x sits on and the constraints with these `normals`.

    `variance` is that of the data, if it is not to be found from their scatter.
    """
    axes, least = fitted.frame.axes(), 1e-6 * fitted.frame.units
    inside = _along_faces(fitted, _on_bounds(fitted, x), normals)
    basis = free_directions(fitted, x, normals) if fitted.arms is None else inside
    free, slopes, blur, doubt = _along(fitted, basis)
    # No measured direction moves a `fixed` variable. One that is only `held` may prove to be flat.
    fixed, held = (
        np.linalg.norm(axes.T @ one, axis=1) <= least for one in (np.linalg.qr(free.T)[0], inside)
    )
    strengths, directions = _directions(slopes, blur)
    clear, moves = strengths > Tuning.CLEAR, (free @ axes).T @ directions
    # Errors in the slopes add 1 to each of these, on average.
    normal = strengths[clear] ** 2 - 1
    inverse = (moves[:, clear] / normal) @ moves[:, clear].T
    undetermined = ((moves[:, ~clear] ** 2).sum(axis=1) > Tuning.LEAK * inverse.diagonal()) & ~fixed
    held = (held | fixed) & ~undetermined
    freedom = fitted.value.size - int(clear.sum())
    if freedom > 0 or variance is not None:
        # The simulator's noise is part of what scatters, but that part is counted by itself.
        scatter = fitted.value @ fitted.value / max(freedom, 1) - fitted.leftover * np.mean(
            fitted.sigma**2
        )
        scatter = scatter if variance is None else variance
        response = (moves[:, clear] / normal) @ directions[:, clear].T
        covariance = max(scatter, 0.0) * inverse + response @ doubt @ response.T
    else:
        covariance = np.full(inverse.shape, np.inf)
    for variables, mark in ((undetermined, np.inf), (held, np.nan)):
        covariance[variables] = covariance[:, variables] = mark
    return Uncertainty(covariance, held, undetermined, freedom)


def free_directions(fitted: Residuals, x: Array, normals: Array | None) -> Array:
    """Orthonormal columns for the steps along the bounds that hold x, and these constraints.

    A flat direction may drift to a bound, which holds x only if it withholds a gain over the noise.
    """
    per_unit, pressed = fitted.frame.per_unit(), _on_bounds(fitted, x)
    basis = _along_faces(fitted, pressed, None)
    # Where more than bounds are active, the cost's slope alone does not show what holds x.
    if normals is None or not (np.abs(normals @ basis) > 1e-9).any():
        powers = ((per_unit @ fitted.slopes) ** 2).sum(axis=1)
        pressed &= powers > Tuning.CLEAR**2 * ((per_unit @ fitted.blur) * per_unit).sum(axis=1)
        gains = (per_unit @ fitted.gradient) ** 2 / (2 * powers + 1e-300)
        pressed &= gains > cost_noise(fitted.value, fitted.sigma)
        normals = None
    return _along_faces(fitted, pressed, normals)


def _on_bounds(fitted: Residuals, x: Array) -> Mask:
    frame = fitted.frame
    gaps = np.minimum(x - frame.problem.lower, frame.problem.upper - x)
    return np.asarray(gaps <= Tuning.ON_BOUND * frame.units)


def _along_faces(fitted: Residuals, bounds: Mask, normals: Array | None) -> Array:
    faces = (fitted.frame.axes() / fitted.frame.units).T[bounds]
    return split_space(faces if normals is None else np.vstack([faces, normals]))[0]


def clarity(fitted: Residuals, basis: Array) -> float:
    """The Jacobian over its error, in the direction where that is least."""
    return float(_directions(*_along(fitted, basis)[1:3])[0].min())


def _along(fitted: Residuals, basis: Array) -> tuple[Array, Array, Array, Array]:
    """Rows that span the basis, with the slopes, blur and the covariance for steps along them."""
    if fitted.arms is not None and fitted.arm_slopes is not None:
        return fitted.arms, fitted.arm_slopes, fitted.blur, fitted.covariance
    return (
        basis.T,
        basis.T @ fitted.slopes,
        basis.T @ fitted.blur @ basis,
        basis.T @ fitted.covariance @ basis,
    )


def _directions(slopes: Array, blur: Array) -> tuple[Array, Array]:
    """Columns along which the slopes' errors are 1, and how much the residuals change on each."""
    size = len(slopes)
    if not size:
        return np.empty(0), np.empty((0, 0))
    own = np.linalg.norm(slopes, axis=1)
    blur = blur + np.diag((Tuning.FINEST_SLOPE * own) ** 2 + (1e-15 * own.max()) ** 2 + 1e-200)
    units = blur.diagonal() ** -0.5
    levels, axes = np.linalg.eigh(blur * np.outer(units, units))
    whitening = units[:, None] * axes / np.sqrt(np.maximum(levels, 1e-14))
    _, strengths, turn = np.linalg.svd(np.linalg.qr(slopes.T @ whitening, mode="r"))
    return np.pad(strengths, (0, size - strengths.size)), whitening @ turn.T
