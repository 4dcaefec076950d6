"""The keys that a fit adds to a result, or gives SciPy's meaning."""

from typing import Any

import numpy as np

from noise_estimation.types import Array
from noise_estimation.verdict import BOUND_OVER_SIGMA

from .problem.exchange import cost_of
from .problem.standard import Problem
from .sqp.core.residuals import Residuals
from .sqp.termination.uncertainty import uncertainty

# Standard errors in `fun_error`. The point was chosen for looking good, so two would be too few.
ERROR_BAR = 3.0
_MOST_NAMED = 10


def fit_keys(
    problem: Problem, residuals: Array, sigma: Array, leftover: float, record: Any
) -> dict[str, Any]:
    """`record` holds the keys of `minimize`, in which the cost is the objective.

    `sigma` is each residual's noise in one run, and `leftover` the share of its variance left.
    """
    return {
        "cost": cost_of(residuals),
        "cost_error": record.fun_error,
        "cost_noise": float(record.noise[0]),
        "fun": residuals.copy(),
        "fun_error": ERROR_BAR * sigma * leftover**0.5,
        "noise": np.append(BOUND_OVER_SIGMA * sigma, record.noise[1:]),
    }


def error_keys(
    problem: Problem, fitted: Residuals | None, normals: Array | None, record: Any
) -> dict[str, Any]:
    """The Jacobian and the error bars. They are NaN until a stencil has been run."""
    x, residuals = record.x, record.fun
    jacobian, covariance = np.full((residuals.size, x.size), np.nan), np.full((x.size,) * 2, np.nan)
    held, undetermined, freedom = problem.lower == problem.upper, np.zeros(x.size, bool), None
    if fitted:
        frame = fitted.frame
        jacobian = (
            frame.steps(frame.centre + np.diag(frame.scale)) @ fitted.slopes
        ).T / frame.scale
        with np.errstate(all="ignore"):
            found = uncertainty(fitted, x, normals)
        covariance, held, undetermined = found.covariance, found.held, found.undetermined
        freedom = found.freedom
    return {
        "jac": jacobian,
        "grad": residuals @ jacobian,
        "covariance": covariance,
        "x_error": np.sqrt(np.abs(covariance.diagonal())),
        "at_bound": np.flatnonzero(held).tolist(),
        "undetermined": np.flatnonzero(undetermined).tolist(),
        "dof": freedom,
    }


def fit_remarks(record: Any, names: list[str]) -> list[str]:
    """Which parameters have no error bar, and why."""

    def listed(variables: list[int]) -> str:
        more = f" and {len(variables) - _MOST_NAMED} more" * (len(variables) > _MOST_NAMED)
        return ", ".join(names[index] for index in variables[:_MOST_NAMED]) + more

    remarks = []
    if record.undetermined:
        remarks.append(
            f"The data cannot determine {listed(record.undetermined)}: other values fit as well. "
            "Fix one of them, or add data."
        )
    if record.at_bound:
        remarks.append(
            f"Held on a bound or a constraint, with no error: {listed(record.at_bound)}."
        )
    if record.dof is not None and record.dof <= 0:
        remarks.append(
            "Error bars need more residuals than parameters, to show the data's scatter."
        )
    return remarks
