"""A driver for OpenMDAO, whose loosely converged solvers make just our kind of function."""

from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

from noise_estimation import SimulationFailed
from noise_estimation.types import Array

from .optimize import minimize
from .problem.constraints import OutputConstraint

try:
    from openmdao.core.analysis_error import AnalysisError
    from openmdao.core.driver import Driver as BaseDriver
    from openmdao.core.driver import RecordingDebugging
except ImportError as error:
    raise ImportError("This driver needs OpenMDAO: pip install 'dfo-sqp[openmdao]'") from error

__all__ = ["Driver"]
_OPTIONS = (
    "maxfev",
    "maxiter",
    "maxtime",
    "tol",
    "noise",
    "x_scale",
    "rng",
    "starts",
    "journal",
    "reuse",
)
# OpenMDAO writes this for no limit.
_NO_LIMIT = 1e30


class Driver(BaseDriver):  # type: ignore[misc]
    """Optimizes a model from its values alone, and leaves it at the answer.

    Its options are `maxfev`, `maxiter`, `maxtime`, `tol`, `noise`, `x_scale`, `rng`, `starts`,
    `journal`, `reuse` and `disp`, as for `minimize`, and in the driver's scaled units. An
    `AnalysisError` is a failed run. Afterwards `solution` is the result of `minimize`.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        kinds = ("inequality", "equality", "two_sided", "linear")
        for name in ("optimization", *(f"{kind}_constraints" for kind in kinds)):
            self.supports[name] = True
        for name in ("multiple_objectives", "integer_design_vars", "distributed_design_vars"):
            self.supports[name] = False
        self.supports["gradients"] = False
        self.solution: Any = None

    def _declare_options(self) -> None:
        for name in _OPTIONS:
            self.options.declare(name, default=None, desc=f"`{name}` of dfo_sqp.minimize")
        self.options.declare("disp", default=False, types=bool, desc="Show progress")

    def _get_name(self) -> str:
        return "dfo_sqp"

    def run(self) -> bool:
        """True if the solve has failed, as OpenMDAO expects."""
        self.result.reset()
        self.iter_count = 0
        self._check_for_missing_objective()
        self._check_for_invalid_desvar_values()
        sizes = [meta["size"] for meta in self._objs.values()]
        if sizes != [1] or not self._designvars:
            raise ValueError("The driver needs design variables, and one objective of one number.")
        start = self._flat(self.get_design_var_values(), list(self._designvars))
        bounds = Bounds(*self._limits("design_var", self._designvars))
        self._linear, constraints = self._linear_constraints(start)
        simulated = {name: meta for name, meta in self._cons.items() if name not in self._linear}
        if simulated:
            constraints.append(OutputConstraint(*self._limits("constraint", simulated)))

        def simulator(x: Array) -> Any:
            self._run_model(x)
            objective = self._flat(self.get_objective_values(), list(self._objs))[0]
            if not simulated:
                return objective
            return objective, self._flat(self.get_constraint_values(), list(simulated))

        options = {name: self.options[name] for name in (*_OPTIONS, "disp")}
        self.solution = minimize(
            simulator, start, bounds=bounds, constraints=constraints, **options
        )
        self._run_model(self.solution.x)
        self.fail = not self.solution.success
        return self.fail

    def _run_model(self, x: Array) -> None:
        """One recorded run. After a failure the states go back, or they would spoil the next."""
        model = self._problem().model
        states = model._outputs.asarray(copy=True)
        self._vectors["design_var"].set_data(x, driver_scaling=True)
        self._set_design_vars(driver_scaling=True)
        failure = None
        with RecordingDebugging(self._get_name(), self.iter_count, self):
            self.iter_count += 1
            try:
                self._run_solve_nonlinear()
            except AnalysisError as error:
                failure = error
        if failure or np.isnan(self._flat(self.get_objective_values(), list(self._objs))[0]):
            model._outputs.set_val(states)
            raise SimulationFailed(str(failure or "The objective is NaN.")) from failure

    def _linear_constraints(self, start: Array) -> tuple[list[str], list[Any]]:
        """The constraints that are declared linear and have derivatives. They cost no runs."""
        names = [name for name, meta in self._cons.items() if meta.get("linear")]
        if not names:
            return [], []
        self._run_model(start)
        totals = self._problem().compute_totals(
            names, list(self._designvars), return_format="dict", driver_scaling=True
        )
        values, exact = self.get_constraint_values(), {}
        for name in names:
            matrix = np.hstack([totals[name][variable] for variable in self._designvars])
            if matrix.any(axis=1).all():  # a component with no partials gives zeros
                offset = np.ravel(values[name]) - matrix @ start
                lower, upper = self._limits("constraint", {name: self._cons[name]})
                exact[name] = LinearConstraint(matrix, lower - offset, upper - offset)
        return list(exact), list(exact.values())

    def _limits(self, kind: str, entries: dict[str, Any]) -> tuple[Array, Array]:
        """The scaled lower and upper limits of these variables or constraints, end to end."""
        scaled, sides = self._autoscaler.get_bounds_scaling(kind), []
        for name, meta in entries.items():
            own = scaled[name]
            equals = getattr(own, "equals", None) if meta.get("equals") is not None else None
            pair = (own.lower, own.upper) if equals is None else (equals, equals)
            sides.append(
                [
                    np.resize(default if side is None else side, meta["size"])
                    for side, default in zip(pair, (-np.inf, np.inf), strict=True)
                ]
            )
        table = np.hstack(sides).astype(float)
        lower, upper = np.where(np.abs(table) >= _NO_LIMIT, np.copysign(np.inf, table), table)
        return lower, upper

    @staticmethod
    def _flat(values: dict[str, Any], names: list[str]) -> Array:
        return np.concatenate([np.ravel(values[name]) for name in names]).astype(float)
