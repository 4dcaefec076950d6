"""The keys that a fit adds to a result, or gives SciPy's meaning."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from noise_estimation.types import Array, Mask
from noise_estimation.verdict import BOUND_OVER_SIGMA

from .problem.exchange import cost_of
from .problem.losses import Loss
from .problem.standard import Problem
from .sqp.core.residuals import Residuals
from .sqp.termination.uncertainty import uncertainty

# Standard errors in `fun_error`. The point was chosen for looking good, so two would be too few.
ERROR_BAR = 3.0
_MOST_NAMED = 10
_LEVEL = 0.1
_QUANTILES = 1000


def fit_keys(
    record: Any, value: Array, sigma: Array, leftover: float, loss: Loss | None, run: Array | None
) -> dict[str, Any]:
    """`record` holds the keys of `minimize`, in which the cost is the objective.

    `value` holds the residuals as the solver saw them, `sigma` their noise in one run, and
    `leftover` the share of its variance that is left. `run` has those of the run at x.
    """
    cost = cost_of(value)
    if loss and run is not None:
        # Where the loss is nearly level, the solver's model says little of the residual itself.
        roots, slopes = loss.roots(run)
        telling = np.where(slopes > _LEVEL * np.sqrt(loss.weights(run.size)), slopes, np.nan)
        value, sigma = run + np.nan_to_num((value - roots) / telling), sigma / telling
    return {
        "cost": cost,
        "cost_error": record.fun_error,
        "cost_noise": float(record.noise[0]),
        "fun": value.copy(),
        "fun_error": ERROR_BAR * sigma * leftover**0.5,
        "noise": np.append(BOUND_OVER_SIGMA * sigma, record.noise[1:]),
    }


def error_keys(
    problem: Problem,
    record: Any,
    fitted: Residuals | None = None,
    normals: Array | None = None,
    loss: Loss | None = None,
    absolute: bool = False,
) -> dict[str, Any]:
    """The Jacobian and the error bars. They are NaN until a stencil has been run."""
    x, residuals = record.x, record.fun
    jacobian, covariance = np.full((residuals.size, x.size), np.nan), np.full((x.size,) * 2, np.nan)
    held, undetermined, freedom = problem.lower == problem.upper, np.zeros(x.size, bool), None
    gradient = np.full(x.size, np.nan)
    if fitted:
        per_unit = fitted.frame.per_unit()
        gradient, variance = per_unit @ fitted.gradient, 1.0 if absolute else None
        with np.errstate(all="ignore"):
            if loss:
                fitted, variance = _robust(fitted, residuals, loss, absolute)
            found = uncertainty(fitted, x, normals, variance)
        jacobian = (per_unit @ fitted.slopes).T
        covariance, held, undetermined = found.covariance, found.held, found.undetermined
        # A residual with no weight is left out of the fit.
        freedom = found.freedom - (int((loss.weights(residuals.size) == 0).sum()) if loss else 0)
    active = np.where(x - problem.lower <= problem.upper - x, -1, 1) * held
    active *= np.minimum(x - problem.lower, problem.upper - x) <= 1e-9 * np.abs(x) + 1e-12
    return {
        "jac": jacobian,
        "grad": gradient,
        "optimality": float(np.abs(np.where(active * gradient < 0, 0.0, gradient)).max()),
        "active_mask": active,
        "covariance": covariance,
        "x_error": np.sqrt(np.abs(covariance.diagonal())),
        "at_bound": np.flatnonzero(held).tolist(),
        "undetermined": np.flatnonzero(undetermined).tolist(),
        "dof": freedom,
    }


def _robust(
    fitted: Residuals, residuals: Array, loss: Loss, absolute: bool
) -> tuple[Residuals, float]:
    """The slopes and the variance that give an M-estimator's covariance (Huber, 1981, 7.6).

    It is K mean(psi^2) / mean(psi') times the inverse of J' diag(psi') J, where psi is the cost's
    derivative by a residual. That weighted J is also what SciPy returns under a loss. A loss's
    own weight for a residual is taken as one over that residual's variance, as `sigma` would be.
    """
    influence, weights = loss.influence(residuals)
    factors = np.where(weights > 0, np.sqrt(np.abs(weights)) / loss.roots(residuals)[1], 0.0)
    weighted = replace(fitted, slopes=fitted.slopes * factors)
    own = loss.weights(residuals.size)
    used = own > 0

    def unweighted(terms: tuple[Array, Array]) -> tuple[Array, Array]:
        return terms[0][used] / np.sqrt(own[used]), terms[1][used] / own[used]

    if absolute:
        # The means are over a normal distribution, in sets of as many as there are residuals.
        total = own.size * -(-_QUANTILES // own.size)
        normals = np.random.default_rng(0).permutation(ndtri((np.arange(total) + 0.5) / total))
        sets = normals.reshape(-1, own.size) / np.sqrt(np.where(used, own, 1.0))
        influence, weights = np.hstack([unweighted(loss.influence(one)) for one in sets])
        return weighted, float(np.mean(influence**2) / np.maximum(weights, 0.0).mean())
    influence, weights = unweighted((influence, weights))
    count, size = int(used.sum()), fitted.frame.size
    if count <= size or weights.mean() <= 0:
        return weighted, np.inf
    small_sample = 1 + size / count * weights.var() / weights.mean() ** 2
    spread = influence @ influence / (count - size) / weights.mean() ** 2
    return weighted, float(small_sample * spread * np.maximum(weights, 0.0).mean())


def fit_remarks(record: Any, names: list[str], whole: Mask) -> list[str]:
    """Which parameters have no error bar, and why."""

    def listed(variables: list[int]) -> str:
        more = f" and {len(variables) - _MOST_NAMED} more" * (len(variables) > _MOST_NAMED)
        return ", ".join(names[index] for index in variables[:_MOST_NAMED]) + more

    remarks = []
    if record.undetermined:
        remarks.append(
            f"The data cannot determine {listed(record.undetermined)}: other values fit as well. "
            "Fix one of them, or add data. If one should matter, its start may be many powers of "
            "ten too small."
        )
    for kind, own in (("Held on a bound or a constraint", ~whole), ("Whole", whole)):
        if held := [index for index in record.at_bound if own[index]]:
            remarks.append(f"{kind}, with no error: {listed(held)}.")
    if record.dof is not None and record.dof <= 0 and not np.isfinite(record.x_error).all():
        remarks.append(
            "Error bars need more residuals than parameters, to show the data's scatter."
        )
    return remarks
