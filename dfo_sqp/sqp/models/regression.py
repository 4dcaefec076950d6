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
# The quadratic term's variance never vanishes: the prior Hessian came from these same runs.
_QUADRATIC_RANGE = (1e-2, 1e2)
# Beyond this multiple of `_WILD`, a run says nothing about the variances at all.
_ABSURD = 100.0
# Variances that are too large may hide a wild run, but only by this much.
_LEAST_USUAL = 0.05
# In stencils of one run per variable: the runs that are never doubted, the rank at which a run's
# say on the remainder has halved, and where it ends.
_CORE, _HALF_SAY, _LAST_SAY = 2, 3, 6


@dataclass(frozen=True)
class Fit:
    """Corrections to the prior model, in the coordinates of the runs.

    `variances` are those of the quadratic term, the remainder and the noise, as now estimated.
    `misses` are the errors of predicting each near run from all others, and `scores` their squares
    over what the other runs make usual.
    """

    value: float
    gradient: Array
    hessian: Array
    value_variance: float
    covariance: Array
    variances: Array
    misses: Array
    scores: Array


def regress(
    steps: Array, residuals: Array, noise_shape: Array, variances: Array, noise_range: Array
) -> Fit | None:
    """Fit residuals from the prior model. In these coordinates its Hessian is of size 1.

    A run's noise variance is its `noise_shape` times the last of `variances`, which is kept within
    `noise_range`. None means that the algebra broke down.
    """
    count, size = steps.shape
    inner, quadratic, cubic = _kernels(steps)
    square = inner.diagonal()
    core, near = _CORE * (size + 1), min(_LAST_SAY * (size + 1), count)
    say = np.zeros((3, count))
    say[:2, :near], say[2] = 1 / (1 + (np.arange(near) / (_HALF_SAY * (size + 1))) ** 2), 1.0
    away = square.nonzero()[0][: 3 * size + 8]
    right = np.empty((count, size + 2), order="F")
    right[:, 0], right[:, 1], right[:, 2:] = residuals, 1.0, steps
    lowest = _QUADRATIC_RANGE[0], 1e-20, noise_range[0]
    highest = _QUADRATIC_RANGE[1], 1e100, noise_range[1]
    shares = np.zeros((3, count))
    doubts = None
    for _ in range(_MOST_FITS):
        used = variances
        noise = used[2] * noise_shape
        kernel = used[0] * quadratic
        kernel += used[1] * cubic
        diagonal = kernel.reshape(-1)[:: count + 1]
        spread = (residuals**2 + diagonal + noise)[away] / square[away]
        spread.sort()
        slope_prior = _DIFFUSE * (spread[away.size // 2] if away.size else 1.0)
        value_prior = _DIFFUSE * (noise[0] + residuals[0] ** 2 + slope_prior * square[0])
        kernel += slope_prior * inner
        kernel += value_prior
        diagonal += _NUGGET * diagonal + noise
        factor, failed = lapack.dpotrf(kernel.T, lower=1, overwrite_a=1)
        if failed:
            return None
        solved = lapack.dtrtrs(factor, right, lower=1)[0]
        surprise = solved[:, 0] ** 2
        capped = np.minimum(surprise, _WILD)
        capped[:core] = surprise[:core]
        # The share of each run's expected surprise that is due to each of the three variances.
        inverse = lapack.dtrtri(factor, lower=1)[0]
        doubts = doubts or _left_out(inverse[:, :near], solved[:, 0])
        corner = inverse[:near, :near]
        shares[0, :near] = ((corner @ quadratic[:near, :near]) * corner).sum(axis=1)
        shares[1, :near] = ((corner @ cubic[:near, :near]) * corner).sum(axis=1)
        shares[2] = (inverse * inverse) @ noise_shape
        votes = (
            np.minimum((used[:, None] * shares) ** 2, 1.0) * say * (surprise <= _ABSURD * capped)
        )
        growth = (votes @ capped + _INERTIA) / (votes.sum(axis=1) + _INERTIA)
        variances = np.minimum(np.maximum(used * growth, lowest), highest)
        if (variances <= _REFIT * used).all():
            break
    trusted = solved[:, 0] * np.fmin(capped / surprise, 1.0)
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
        *(doubts or ()),
    )
    return fit if np.isfinite(fit.hessian.sum() + covariance.sum()) else None


def _left_out(inverse: Array, whitened: Array) -> tuple[Array, Array]:
    precision, pull = (inverse * inverse).sum(axis=0), whitened @ inverse
    misses = pull / precision
    # Were the worst run gone, the surprises of the rest would show whether the variances are right.
    scores = pull * misses
    worst = scores.argmax()
    rest = (whitened - inverse[:, worst] * misses[worst])[: scores.size] ** 2
    rest.sort()
    return misses, scores / max(rest[(3 * rest.size) // 4], _LEAST_USUAL)


def _kernels(steps: Array) -> tuple[Array, Array, Array]:
    """The covariances between runs of a linear term, a quadratic term and the remainder."""
    inner = steps @ steps.T
    square = inner.diagonal()
    quadratic = inner * inner
    # inner^3 / (2 - t), with t = 2 inner / (|u|^2 + |v|^2), is a sum of powers of a kernel, so it
    # is one too. Unlike inner^3 alone, it lets no cubic fit the runs exactly.
    cubic = square[:, None] + (square + 1e-150)
    cubic /= 2 * (cubic - inner)
    cubic *= quadratic
    cubic *= inner
    quadratic /= 4
    return inner, quadratic, cubic
