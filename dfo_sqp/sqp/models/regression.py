"""Bayesian regression of one output on the runs around a point.

The output is a quadratic plus a random remainder that grows with the cube of the distance, plus
noise. Runs come nearest first, so the Cholesky factor gives each run's surprise given all the
nearer ones. The surprises size the remainder and the noise, and expose outliers.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from noise_estimation.types import Array

from ..tuning import RegressionTuning as Tuning


@dataclass(frozen=True)
class Fit:
    """Corrections to the prior model, in the coordinates of the runs.

    `variances` are those of the quadratic term, the remainder and the noise, as now estimated.
    `scores` are the squared errors of predicting each near run from all others, over what the other
    runs make usual, and `miss` is that error for the run that scores most.
    """

    value: float
    gradient: Array
    hessian: Array
    value_variance: float
    covariance: Array
    variances: Array
    scores: Array
    miss: float


@dataclass(frozen=True)
class Conditioned:
    """What the runs imply for columns of values that share one kernel.

    `inverse` turns a column into each run's surprise given the nearer ones, as in `whitened`.
    `trust` weighs those, and `of_value` and `of_slope` sum them. `noisy` is the share of each that
    is due to noise. `of_miss` turns a column into the `miss` of `Fit`.
    """

    inverse: Array
    whitened: Array
    trust: Array
    of_value: Array
    of_slope: Array
    value_variance: float
    covariance: Array
    quadratic_variance: float
    variances: Array
    noisy: Array
    scores: Array
    of_miss: Array


def regress(
    steps: Array, residuals: Array, noise_shape: Array, variances: Array, noise_range: Array
) -> Fit | None:
    """Fit one output's residuals from the prior model. The arguments are those of `condition`."""
    if (known := condition(steps, residuals[:, None], noise_shape, variances, noise_range)) is None:
        return None
    trusted = known.whitened[:, 0] * known.trust
    fit = Fit(
        float(known.of_value @ trusted),
        trusted @ known.of_slope,
        (steps.T * (known.quadratic_variance / 2 * (trusted @ known.inverse))) @ steps,
        known.value_variance,
        known.covariance,
        known.variances,
        known.scores,
        float(known.of_miss @ residuals),
    )
    return fit if np.isfinite(fit.hessian.sum()) else None


def regress_together(steps: Array, residuals: Array, variances: Array) -> list[Fit]:
    """Fit rows of residuals with one kernel, at their typical variances. Their noise is kept.

    The list is empty if the algebra broke down.
    """
    count, typical = len(residuals), np.median(variances, axis=0)
    columns, noise = residuals.T / count**0.5, np.full(2, typical[2])
    if (known := condition(steps, columns, np.ones(len(steps)), typical, noise)) is None:
        return []
    trusted = (known.whitened * known.trust[:, None]).T * count**0.5
    hessians = (steps.T * (known.quadratic_variance / 2 * trusted @ known.inverse)[:, None]) @ steps
    parts = trusted @ known.of_value, trusted @ known.of_slope, hessians, variances[:, 2]
    errors = known.value_variance, known.covariance
    return [
        Fit(value, slope, hessian, *errors, np.append(known.variances[:2], own), known.scores, 0.0)
        for value, slope, hessian, own in zip(*parts, strict=True)
    ]


def condition(
    steps: Array, columns: Array, noise_shape: Array, variances: Array, noise_range: Array
) -> Conditioned | None:
    """In these coordinates the Hessian is of size 1. Variances are sums over the columns.

    A run's noise variance is its `noise_shape` times the last of `variances`, which is kept within
    `noise_range`. None means that the algebra broke down.
    """
    (count, size), width = steps.shape, columns.shape[1]
    inner, quadratic, cubic = _kernels(steps)
    square, power = inner.diagonal(), (columns * columns).sum(axis=1)
    core, near = Tuning.CORE * (size + 1), min(Tuning.LAST_WEIGHT * (size + 1), count)
    rank_weights = np.zeros((3, count))
    rank_weights[:2, :near], rank_weights[2] = (
        1 / (1 + (np.arange(near) / (Tuning.HALF_WEIGHT * (size + 1))) ** 2),
        1.0,
    )
    away = square.nonzero()[0][: 3 * size + 8]
    right = np.empty((count, width + size + 1), order="F")
    right[:, :width], right[:, width], right[:, width + 1 :] = columns, 1.0, steps
    lowest = Tuning.QUADRATIC_RANGE[0], 1e-20, noise_range[0]
    highest = Tuning.QUADRATIC_RANGE[1], 1e100, noise_range[1]
    shares = np.zeros((3, count))
    doubts = None
    for _ in range(Tuning.MOST_FITS):
        used = variances
        noise = used[2] * noise_shape
        kernel = used[0] * quadratic
        kernel += used[1] * cubic
        diagonal = kernel.reshape(-1)[:: count + 1]
        spread = (power + diagonal + noise)[away] / square[away]
        spread.sort()
        slope_prior = Tuning.DIFFUSE * (spread[away.size // 2] if away.size else 1.0)
        value_prior = Tuning.DIFFUSE * (noise[0] + power[0] + slope_prior * square[0])
        kernel += slope_prior * inner
        kernel += value_prior
        diagonal += Tuning.NUGGET * diagonal + noise
        factor, failed = lapack.dpotrf(kernel.T, lower=1, overwrite_a=1)
        if failed:
            return None
        solved = lapack.dtrtrs(factor, right, lower=1)[0]
        whitened = solved[:, :width]
        surprise = (whitened * whitened).sum(axis=1)
        capped = np.minimum(surprise, Tuning.OUTLYING)
        capped[:core] = surprise[:core]
        # The share of each run's expected surprise that is due to each of the three variances.
        inverse = lapack.dtrtri(factor, lower=1)[0]
        doubts = doubts or _left_out(inverse, whitened, near)
        corner = inverse[:near, :near]
        shares[0, :near] = ((corner @ quadratic[:near, :near]) * corner).sum(axis=1)
        shares[1, :near] = ((corner @ cubic[:near, :near]) * corner).sum(axis=1)
        shares[2] = (inverse * inverse) @ noise_shape
        votes = (
            np.minimum((used[:, None] * shares) ** 2, 1.0)
            * rank_weights
            * (surprise <= Tuning.ABSURD * capped)
        )
        growth = (votes @ capped + Tuning.INERTIA) / (votes.sum(axis=1) + Tuning.INERTIA)
        variances = np.minimum(np.maximum(used * growth, lowest), highest)
        if (variances <= Tuning.REFIT * used).all():
            break
    of_value, of_slope = value_prior * solved[:, width], slope_prior * solved[:, width + 1 :]
    covariance = -of_slope.T @ of_slope
    covariance.flat[:: size + 1] += slope_prior * (1 + 1e-14)
    if not (doubts and np.isfinite(covariance.sum() + surprise.sum())):
        return None
    return Conditioned(
        inverse,
        whitened,
        np.fmin(capped / surprise, 1.0),
        of_value,
        of_slope,
        abs(value_prior - of_value @ of_value),
        covariance,
        used[0],
        variances,
        votes[2],
        *doubts,
    )


def _left_out(inverse: Array, whitened: Array, near: int) -> tuple[Array, Array]:
    pulls = inverse[:, :near].T
    precision = (pulls * pulls).sum(axis=1)[:, None]
    misses = pulls @ whitened / precision
    # Were the worst run gone, the surprises of the rest would show whether the variances are right.
    scores = (misses * misses * precision).sum(axis=1)
    worst = scores.argmax()
    rest = ((whitened - pulls[worst, :, None] * misses[worst])[:near] ** 2).sum(axis=1)
    rest.sort()
    usual = max(rest[(3 * near) // 4], Tuning.LEAST_USUAL)
    return scores / usual, pulls[worst] @ inverse / precision[worst]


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
