"""Bayesian regression of one output on the runs around a point.

The output is a quadratic plus a random remainder that grows with the cube of the distance, plus
noise. Runs come nearest first, so the Cholesky factor gives each run's surprise given all the
nearer ones. The surprises size the remainder and the noise, and expose runs too wild to trust.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from noise_estimation.types import Array

# The value and the gradient get priors this much wider than anything seen, in variance.
_DIFFUSE = 1e3
_NUGGET = 1e-13
# Beyond this squared surprise a far run counts less, and cannot inflate the remainder.
_WILD = 9.0
# How many runs' worth of belief holds each variance at its last value.
_INERTIA = np.array([1.0, 1.0, 6.0])
# A variance that must grow by more than this makes the fit worth repeating.
_REFIT = 4.0
_MOST_FITS = 4
_QUADRATIC_RANGE = (1e-2, 1e2)
_CORE = 1.0
_OUT = 1e2
_LOCAL = 3.0


@dataclass(frozen=True)
class Fit:
    """Corrections to the prior model, in the coordinates of the runs.

    `variances` are those of the quadratic term, the remainder and the noise, as now estimated.
    """

    value: float
    gradient: Array
    hessian: Array
    value_variance: float
    covariance: Array
    variances: Array


def regress(
    steps: Array, residuals: Array, noise_shape: Array, variances: Array, noise_range: Array
) -> Fit | None:
    """Fit residuals from the prior model. In these coordinates its Hessian is of size 1.

    A run's noise variance is its `noise_shape` times the last of `variances`, which is kept within
    `noise_range`. None means that the algebra broke down.
    """
    count, size = steps.shape
    inner = steps @ steps.T
    square = inner.diagonal().copy()
    quadratic = inner * inner
    total = square[:, None] + (square + 1e-150)
    # inner^3 / (2 - t) is a sum of powers of a kernel, so it is one too; no cubic fits it exactly.
    cubic = quadratic * inner * total / (2 * (total - inner))
    quadratic /= 4
    rank = np.arange(count)
    core = int(_CORE * (2 * size + 2))
    nearness = 1 / (1 + (rank / (_LOCAL * (size + 1))) ** 2)
    away = np.flatnonzero(square > 0)[: 3 * size + 8]
    right = np.column_stack([residuals, np.ones(count), steps])
    lowest = np.array([_QUADRATIC_RANGE[0], 1e-20, noise_range[0]])
    highest = np.array([_QUADRATIC_RANGE[1], 1e100, noise_range[1]])
    for _ in range(_MOST_FITS):
        used = variances
        noise = used[2] * noise_shape
        kernel = used[0] * quadratic + used[1] * cubic
        spread = (residuals**2 + kernel.diagonal() + noise)[away] / square[away]
        slope_prior = _DIFFUSE * (np.sort(spread)[away.size // 2] if away.size else 1.0)
        value_prior = _DIFFUSE * (noise[0] + residuals[0] ** 2 + slope_prior * square[0])
        kernel += slope_prior * inner + value_prior
        kernel.flat[:: count + 1] = kernel.diagonal() * (1 + _NUGGET) + noise
        factor, failed = lapack.dpotrf(kernel.T, lower=1, overwrite_a=1)
        if failed:
            return None
        solved = lapack.dtrtrs(factor, right, lower=1)[0]
        inverse = lapack.dtrtri(factor, lower=1)[0]
        surprise = solved[:, 0] ** 2
        capped = surprise.copy()
        capped[core:] = np.minimum(surprise[core:], _WILD)
        shares = used[:, None] * np.array(
            [
                ((inverse @ quadratic) * inverse).sum(axis=1),
                ((inverse @ cubic) * inverse).sum(axis=1),
                (inverse * inverse) @ noise_shape,
            ]
        )
        shares = np.minimum(np.abs(shares), 1.0) ** 2
        shares[:2] *= nearness
        shares[:, surprise > _OUT * capped] = 0.0
        growth = (shares @ capped + _INERTIA) / (shares.sum(axis=1) + _INERTIA)
        variances = np.minimum(np.maximum(used * growth, lowest), highest)
        if (variances <= _REFIT * used).all():
            break
    trusted = solved[:, 0] * np.where(surprise > capped, capped / surprise, 1.0)
    duals = lapack.dtrtrs(factor, trusted, lower=1, trans=1)[0]
    of_value, of_slope = value_prior * solved[:, 1], slope_prior * solved[:, 2:]
    covariance = -of_slope.T @ of_slope
    covariance.flat[:: size + 1] += slope_prior * (1 + 1e-14)
    fit = Fit(
        of_value @ trusted,
        trusted @ of_slope,
        (steps.T * (used[0] / 2 * duals)) @ steps,
        abs(value_prior - of_value @ of_value),
        covariance,
        variances,
    )
    return fit if np.isfinite(fit.hessian).all() and np.isfinite(covariance).all() else None
