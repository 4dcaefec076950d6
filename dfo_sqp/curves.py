"""`curve_fit`: SciPy's call, as a thin layer over `least_squares`."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg
from scipy.optimize import Bounds, OptimizeWarning

from noise_estimation import inputs
from noise_estimation.types import Array

from .fitting import least_squares


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Callable[..., Any] | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit ``ydata = f(xdata, *params)``, where the model may be noisy, rounded or slow.

    The arguments and the result are those of `scipy.optimize.curve_fit`. `kwargs` may also hold
    any option of `least_squares`, such as `n_jobs`, `journal` or `loss`. Masked data are left out.
    `coarse` is a cheap twin of `f`, and is called as that is.

    Returns
    -------
    popt, pcov
        The parameters and their covariance. With `full_output`, also `infodict`, `mesg` and `ier`.
        `infodict` has `nfev`, `fvec`, and under `result` all that `least_squares` returns.

    Raises
    ------
    RuntimeError
        If the fit does not converge. Its `result` holds the best point all the same.

    Examples
    --------
    >>> def decay(t, height, rate):  # printed to three decimals
    ...     return np.round(height * np.exp(-rate * t), 3)
    >>> popt, pcov = curve_fit(decay, [0, 1, 2, 3, 4], [2.02, 1.19, 0.75, 0.44, 0.28])
    >>> popt.round(1).tolist(), np.sqrt(pcov.diagonal()).round(2).tolist()
    ([2.0, 0.5], [0.02, 0.01])
    """
    inputs.checked_function(f, "f")
    if "args" in kwargs:
        raise ValueError("curve_fit takes no args. Bind them to f with functools.partial.")
    size = _parameter_count(f) if p0 is None else np.size(p0)
    try:
        sides = bounds if isinstance(bounds, Bounds) else Bounds(*bounds)
        lower, upper = inputs.checked_bounds(sides, size)
    except TypeError:
        raise ValueError("bounds must be (lower, upper), or a scipy.optimize.Bounds.") from None
    xdata, data, errors = _checked_data(xdata, ydata, sigma, check_finite, nan_policy)
    if kwargs.get("maxfev") == 0:  # which asks SciPy for its default
        del kwargs["maxfev"]
    transposed = bool(kwargs.pop("col_deriv", False))
    if kwargs.get("coarse") is not None:
        inputs.checked_function(kwargs["coarse"], "coarse")
        kwargs["coarse"] = _Weighted(kwargs["coarse"], derivative=False)
    fit = least_squares(
        _Weighted(f, derivative=False),
        _inside(lower, upper) if p0 is None else p0,
        (xdata, data, errors),
        bounds=Bounds(lower, upper),
        jac=_Weighted(jac, True, transposed) if callable(jac) else jac,
        absolute_sigma=bool(absolute_sigma),
        method=method,
        **kwargs,
    )
    if not fit.success:
        error = RuntimeError(f"Optimal parameters not found: {fit.message}")
        error.result = fit  # type: ignore[attr-defined]
        raise error
    covariance = fit.covariance
    if fit.at_bound and not fit.undetermined:  # SciPy's covariance takes no notice of bounds
        covariance = _unbounded_covariance(fit, lower < upper, absolute_sigma)
    if not np.isfinite(covariance).all():
        words = "Covariance of the parameters could not be estimated"
        warnings.warn(f"{words}. {fit.message}", OptimizeWarning, stacklevel=2)
        covariance = np.where(np.isnan(covariance), np.inf, covariance)
    if not full_output:
        return fit.x, covariance
    return fit.x, covariance, {"nfev": fit.nfev, "fvec": fit.fun, "result": fit}, fit.message, 1


@dataclass(frozen=True)
class _Weighted:
    """The residuals of a model, or their Jacobian, in units of the data's errors."""

    model: Callable[..., Any]
    derivative: bool
    transposed: bool = False

    def __post_init__(self) -> None:
        # A journal then knows the simulator by the model's own code.
        object.__setattr__(self, "__wrapped__", self.model)

    def __call__(self, params: Array, xdata: Any, data: Any, errors: Array, **seed: int) -> Any:
        values = np.asarray(self.model(xdata, *params, **seed))
        kept = ~np.ma.getmaskarray(data).ravel()
        if self.derivative:
            values = (values.T if self.transposed else values).reshape(data.size, -1)[kept]
        else:
            try:
                values = (np.broadcast_to(values, data.shape) - data.data).ravel()[kept]
            except ValueError:
                raise ValueError(
                    f"f returned shape {values.shape}, but ydata has {data.shape}. Return one "
                    "value for each of the data."
                ) from None
        if errors.ndim == 2:
            return linalg.solve_triangular(errors, values, lower=True, check_finite=False)
        return (values.T / errors).T


def _parameter_count(f: Callable[..., Any]) -> int:
    kinds = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    count = sum(one.kind in kinds for one in inspect.signature(f).parameters.values()) - 1
    if count < 1:
        raise ValueError("The number of parameters cannot be told from f's signature. Give p0.")
    return count


def _inside(lower: Array, upper: Array) -> Array:
    """SciPy's default start: 1, or the middle of the bounds, or 1 away from a single bound."""
    low, high = np.isfinite(lower), np.isfinite(upper)
    lower, upper = np.where(low, lower, 0.0), np.where(high, upper, 0.0)
    return np.select([low & high, low, high], [(lower + upper) / 2, lower + 1, upper - 1], 1.0)


def _checked_data(
    xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> tuple[Any, Any, Array]:
    """The abscissae; the data as a masked array; and their errors, or a Cholesky factor."""
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be None, 'raise' or 'omit', not {nan_policy!r:.60}.")
    data: Any = np.ma.array(ydata, dtype=complex if np.iscomplexobj(ydata) else float, copy=True)
    if not data.size:
        raise ValueError("ydata is empty. Give at least one value.")
    # Any other object goes to f as it is, as in SciPy.
    numbers = isinstance(xdata, list | tuple | np.ndarray)
    xdata = np.asarray(xdata, float) if numbers else xdata
    check = nan_policy is None if check_finite is None else check_finite
    for name, values in {"xdata": xdata if numbers else 0.0, "ydata": data.compressed()}.items():
        if (
            not np.isfinite(values).all()
            if check
            else nan_policy == "raise" and np.isnan(values).any()
        ):
            raise ValueError(f"{name} holds NaN or inf. Remove those, or give nan_policy='omit'.")
    errors = np.ones(1) if sigma is None else inputs.real_array(sigma, "sigma")
    if errors.size == 1 or errors.shape == data.shape:
        errors = np.resize(errors, data.size)
    elif errors.shape != (data.size,) * 2:
        raise ValueError(
            f"sigma has shape {errors.shape}. Give one error for each of the data, or their "
            "covariance."
        )
    left = np.arange(data.size)
    if nan_policy == "omit":
        gaps = np.isnan(np.asarray(xdata, float)).reshape(-1, data.size).any(axis=0)
        good = ~(gaps | np.isnan(data.data).ravel())
        if not good.all():
            xdata = xdata[..., good] if numbers else np.asarray(xdata, float)[..., good]
            data, left = data.ravel()[good], left[good]
    left = left[~np.ma.getmaskarray(data).ravel()]
    if errors.ndim == 1:
        if not (np.abs(errors[left]) > 0).all():
            raise ValueError("sigma holds 0 or NaN. Each of the data needs an error above 0.")
        return xdata, data, errors[left]
    try:
        return xdata, data, linalg.cholesky(errors[np.ix_(left, left)], lower=True)
    except (linalg.LinAlgError, ValueError):
        raise ValueError("sigma, as a covariance, must be finite and positive definite.") from None


def _unbounded_covariance(fit: Any, free: Any, absolute: bool) -> Array:
    jacobian, covariance = fit.jac[:, free], np.zeros(fit.covariance.shape)
    units = np.linalg.norm(jacobian, axis=0) + 1e-300
    inverse = np.linalg.pinv(jacobian / units) / units[:, None]
    freedom = len(jacobian) - len(units)
    variance = 1.0 if absolute else 2 * fit.cost / freedom if freedom > 0 else np.nan
    covariance[np.ix_(free, free)] = variance * inverse @ inverse.T
    return covariance
