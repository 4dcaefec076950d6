"""Algorithm 1 of Oztoprak, Byrd and Nocedal, Constrained Optimization in the Presence of Noise."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from noise_estimation import inputs
from noise_estimation.types import Array, Method

from .evaluation.simulator import read_block, read_objective, read_slopes
from .finite_differences import FiniteDifferences
from .problem.settings import whole_number
from .sqp.core.limits import Limits
from .sqp.core.merit import Merit
from .sqp.status import Status
from .sqp.steps.line_search import Trial, backtrack

# The paper does not say when its line search gives up. By now the step is a millionth of itself.
_MOST_HALVINGS = 20
_MESSAGES = {
    Status.CONVERGED: "The stop test holds: feasible and stationary to within the noise.",
    Status.MAXITER: "The limit on iterations is reached.",
    Status.STALLED: "The line search failed. Use relax=True, with eps_f and eps_c large enough.",
    Status.SIMULATOR_FAILING: "A value or a derivative is not finite. Use minimize.",
    Status.INFEASIBLE: "The constraints' Jacobian has lost rank, which this method does not allow. "
    "Use minimize.",
}


def reference_sqp(
    fun: Callable[[Array], Any],
    x0: ArrayLike,
    *,
    constraint: Callable[[Array], Any],
    eps_f: float,
    eps_c: float,
    jac: Callable[[Array], Any] | None = None,
    constraint_jac: Callable[[Array], Any] | None = None,
    eps_g: float | None = None,
    eps_J: float | None = None,
    beta: float = 50.0,
    nu: float = 0.1,
    tau: float = 0.9,
    relax: bool = True,
    maxiter: int = 1000,
) -> OptimizeResult:
    """Minimize `fun` subject to ``constraint(x) = 0``, exactly as the paper does.

    It is here for study and comparison. For real work, use `minimize`.

    Parameters
    ----------
    fun, x0, constraint
        The objective, the start, and the equality constraints.
    eps_f, eps_c
        Bounds on the noise in the objective, and in the 1-norm of the constraints.
    jac, constraint_jac
        Derivatives. Those not given come from central differences.
    eps_g, eps_J
        Bounds on the noise in the derivatives. With both, the paper's stop test applies.
    beta, nu, tau
        The Hessian is ``beta * I``; `nu` is Armijo's share; `tau` sets the penalty's margin.
    relax
        Whether the line search allows for the noise.
    maxiter
        The limit on iterations.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With `x`, `fun`, `maxcv`, `success`, `status`, `message`, `nit`, `nfev`, `multipliers`,
        `penalty`, and `path`, which holds every iterate, `x0` first.

    Examples
    --------
    >>> result = reference_sqp(
    ...     lambda x: x @ x, [2.0, 0.0], constraint=lambda x: x[0] + x[1] - 1,
    ...     eps_f=1e-9, eps_c=1e-9, beta=4.0, maxiter=30)
    >>> result.x.round(4).tolist(), result.path.shape
    ([0.5, 0.5], (31, 2))
    """
    x = inputs.checked_point(x0, "x0")
    _check(eps_f, eps_c, eps_g, eps_J, beta, nu, tau)
    maxiter = whole_number(maxiter, "maxiter", 0)
    problem = _Functions(fun, constraint, jac, constraint_jac, (eps_f, eps_c))
    values = problem.values(x)
    count = values.size - 1
    limits, noise = Limits(np.zeros(count), np.zeros(count)), problem.noise_bounds(count)
    path, penalty, multipliers, status = [x], 1.0, np.full(count, np.nan), Status.MAXITER
    while True:
        slopes = problem.slopes(x, count, len(path)) if np.isfinite(values).all() else values
        if not np.isfinite(slopes).all():
            status = Status.SIMULATOR_FAILING
            break
        gradient, jacobian, residual = slopes[0], slopes[1:], values[1:]
        multipliers, _, rank, _ = np.linalg.lstsq(jacobian.T, gradient)
        if rank < count:
            status = Status.INFEASIBLE
            break
        projected = gradient - jacobian.T @ multipliers
        largest, violation = np.abs(multipliers).max(initial=0.0), np.abs(residual).sum()
        if (
            eps_g is not None
            and eps_J is not None
            and violation <= eps_c
            and (np.linalg.norm(projected) <= eps_g + largest * eps_J)
        ):
            status = Status.CONVERGED
            break
        if len(path) > maxiter:
            break
        direction = -projected / beta - np.linalg.lstsq(jacobian, residual)[0]
        if penalty < largest / (1 - tau):
            penalty = 2 * largest / (1 - tau)
        merit = Merit(limits, np.full(count, penalty))
        predicted = penalty * violation - gradient @ direction
        relaxation = merit.relaxation(noise) if relax else 0.0
        attempt = partial(_halved, x, direction, merit, merit(values), predicted, relaxation)
        trial = problem.drive(backtrack(attempt, nu, _MOST_HALVINGS))
        if trial is None:
            status = Status.STALLED
            break
        x = trial.point
        path.append(x)
        values = problem.values(x)
    return OptimizeResult(
        x=x,
        fun=float(values[0]),
        maxcv=float(np.abs(values[1:]).max(initial=0.0)),
        success=status == Status.CONVERGED,
        status=status,
        message=_MESSAGES[status],
        nit=len(path) - 1,
        nfev=problem.nfev,
        multipliers=multipliers,
        penalty=penalty,
        path=np.array(path),
    )


def _halved(
    x: Array, direction: Array, merit: Merit, start: float, predicted: float, slack: float, k: int
) -> Method[Trial[Array]]:
    point = x + 0.5**k * direction
    values = yield point
    return Trial(point, start - merit(values), 0.5**k * predicted, slack)


class _Functions:
    def __init__(
        self, fun: Any, constraint: Any, jac: Any, constraint_jac: Any, eps: tuple[float, float]
    ) -> None:
        for name, function in (("fun", fun), ("constraint", constraint)):
            inputs.checked_function(function, name)
        self._fun, self._constraint, self._eps = fun, constraint, eps
        self._jac, self._constraint_jac = jac, constraint_jac
        self._differences: FiniteDifferences | None = None
        self.nfev = 0

    def values(self, x: Array) -> Array:
        self.nfev += 1
        objective = read_objective(self._fun(x.copy()))
        return np.append(objective, read_block(self._constraint(x.copy()), "constraint"))

    def noise_bounds(self, count: int) -> Array:
        return np.append(self._eps[0], np.full(count, self._eps[1] / max(count, 1)))

    def slopes(self, x: Array, count: int, iterate: int) -> Array:
        slopes = np.empty((1 + count, x.size))
        if self._jac is None or self._constraint_jac is None:
            # The curvature changes along the path, so intervals are found again at 1, 2, 4, ...
            if self._differences is None or iterate.bit_count() == 1:
                self._differences = FiniteDifferences(self.values, noise=self.noise_bounds(count))
            slopes = self._differences(x)
        if self._jac is not None:
            slopes[:1] = read_slopes(self._jac(x.copy()), (1, x.size), "jac")
        if self._constraint_jac is not None:
            rows = self._constraint_jac(x.copy())
            slopes[1:] = read_slopes(rows, (count, x.size), "constraint_jac")
        return slopes

    def drive(self, search: Method[Trial[Array] | None]) -> Trial[Array] | None:
        point = next(search)
        while True:
            values = self.values(point)
            try:
                point = search.send(values)
            except StopIteration as end:
                return end.value  # type: ignore[no-any-return]


def _check(*numbers: float | None) -> None:
    names = ("eps_f", "eps_c", "eps_g", "eps_J", "beta", "nu", "tau")
    given = dict(zip(names, numbers, strict=True))
    if (given["eps_g"] is None) != (given["eps_J"] is None):
        raise ValueError("The stop test needs both eps_g and eps_J. Give both, or neither.")
    for name, value in given.items():
        if name.startswith("eps") and (value == 0 or (value is None and name in names[2:4])):
            continue
        if inputs.positive(value, name) >= 1 and name in ("nu", "tau"):
            raise ValueError(f"{name} must lie between 0 and 1, not at {value}.")
