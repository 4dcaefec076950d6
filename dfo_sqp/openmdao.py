"""A driver for OpenMDAO, whose loosely converged solvers make just our kind of function."""

import os
from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

from noise_estimation import SimulationFailed
from noise_estimation.types import Array

from .evaluation.journal import OtherSimulator
from .evaluation.journal_format import JournalError
from .evaluation.journal_runs import read_journal
from .optimize import minimize
from .problem.constraints import OutputConstraint
from .sqp.status import Status

try:
    from openmdao.core.analysis_error import AnalysisError
    from openmdao.core.driver import Driver as BaseDriver
    from openmdao.core.driver import RecordingDebugging
except ImportError as error:
    raise ImportError('This driver needs OpenMDAO: pip install "dfo-sqp[openmdao]"') from error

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
_METHODS = ("compute", "compute_primal", "apply_nonlinear", "solve_nonlinear")
_OF_QUANTITIES = ("source", "units", "total_scaler", "total_adder")
_FOR_DISPLAY = ("iprint", "debug_print")
# OpenMDAO writes this for no limit.
_NO_LIMIT = 1e30
# A recorded answer is another model's if a new run differs by this share, beyond the noise. A
# loose solver that starts from other states does not repeat itself more closely.
_STALE = 1e-3
_OTHER_MODEL = (
    "The runs in {} are not this model's. At {} it gives {}, and they have {}. Move the journal "
    "away, or give another path."
)
# Where a run differs from its record, so many are made, and the record may lie this many of their
# standard deviations off.
_REPEATS, _DEVIATIONS = 5, 10.0
# A linear constraint holds to this share of its terms.
_LINEAR = 1e-6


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
        self._failure = ""  # why the latest run failed

    def _declare_options(self) -> None:
        for name in _OPTIONS:
            self.options.declare(name, default=None, desc=f"`{name}` of dfo_sqp.minimize")
        self.options.declare("disp", default=False, types=bool, desc="Show progress")

    def _get_name(self) -> str:
        return "dfo_sqp"

    def _get_recorder_metadata(self, case_name: str) -> dict[str, Any]:
        usual: dict[str, Any] = super()._get_recorder_metadata(case_name)
        return usual | {"success": int(not self._failure), "msg": self._failure}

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
        description = self._description(start)
        linear = self._linear_constraints(start)
        constraints: list[Any] = list(linear.values())
        simulated = {name: meta for name, meta in self._cons.items() if name not in linear}
        if simulated:
            constraints.append(OutputConstraint(*self._limits("constraint", simulated)))

        def outputs(x: Array) -> Array:
            self._run_model(x)
            objective = self._flat(self.get_objective_values(), list(self._objs))
            if not simulated:
                return objective
            return np.append(objective, self._flat(self.get_constraint_values(), list(simulated)))

        unchecked = self._journals()

        def simulator(x: Array, _: Any) -> Any:
            while unchecked:  # only now is each known to be of this problem's size
                _require_same_model(unchecked.pop(), outputs)
            values = outputs(x)
            return (values[0], values[1:]) if simulated else values[0]

        options = {name: self.options[name] for name in (*_OPTIONS, "disp")}
        # The journal knows a simulator by its arguments.
        try:
            found = self.solution = minimize(
                simulator, start, (description,), bounds=bounds, constraints=constraints, **options
            )
        except OtherSimulator as error:
            raise OtherSimulator(error.path, ["the model or its inputs"]) from None
        try:
            last = outputs(found.x)
        except SimulationFailed as failure:
            self._set_design(found.x)
            self._withdraw(f"The last run, at the answer, failed: {failure}")
        else:
            self._check_record(last)
            self._check_linear(linear)
        self.fail = not found.success
        return self.fail

    def _journals(self) -> list[Any]:
        """The paths of those whose runs the solve may mix with its own."""
        reuse = self.options["reuse"]
        paths = [self.options["journal"], *(reuse if isinstance(reuse, list | tuple) else [reuse])]
        return [one for one in paths if isinstance(one, str | os.PathLike) and os.path.isfile(one)]

    def _withdraw(self, reason: str, status: Status = Status.SIMULATOR_FAILING) -> None:
        if self.solution.success:
            self.solution.update(success=False, status=status, message=reason)

    def _check_record(self, live: Array) -> None:
        """Refuse an answer from recorded runs that the model no longer gives."""
        found, source = self.solution, self.options["journal"] or self.options["reuse"]
        seen = np.array([np.append(one.fun, one.constr) for one in (*found.history, found)])
        errors = np.append(found.fun_error, found.constr_error)
        allowed = (
            3 * found.noise + errors + _STALE * np.fmax(np.abs(seen[-1]), np.ptp(seen, axis=0))
        )
        if source and (np.abs(live - seen[-1]) > allowed).any():
            self._withdraw(_OTHER_MODEL.format(source, "their answer", live, seen[-1]))
            raise JournalError(found.message)

    def _check_linear(self, linear: dict[str, LinearConstraint]) -> None:
        values, x = self.get_constraint_values(), self.solution.x
        for name, planned in linear.items():
            lower, upper = self._limits("constraint", {name: self._cons[name]})
            value = np.ravel(values[name])
            slack = _LINEAR * (np.abs(planned.A) @ (np.abs(x) + 1) + np.abs(value))
            if ((value < lower - slack) | (value > upper + slack)).any():
                self._withdraw(
                    f"The answer breaks {name}, which is not linear as its derivatives say. "
                    "Leave out linear=True.",
                    Status.INFEASIBLE,
                )

    def _description(self, start: Array) -> dict[str, Any]:
        """All that can be seen of the model, apart from the start and the limits."""
        model = self._problem().model
        states = model._outputs.asarray(copy=True)
        self._set_design(0 * start)
        given = model.get_io_metadata("output", tags="openmdao:indep_var")
        inputs = {name: deepcopy(model.get_val(name)) for name in given}
        model._outputs.set_val(states)
        systems = {
            one.pathname: (
                type(one).__qualname__,
                [getattr(getattr(one, name, None), "__code__", None) for name in _METHODS],
                getattr(one, "_exprs", None),
                _options_of(one),
                _options_of(one.nonlinear_solver),
            )
            for one in model.system_iter(include_self=True)
        }
        quantities = [
            (name, str(meta.get("indices")), [meta.get(key) for key in _OF_QUANTITIES])
            for entries in (self._designvars, self._objs, self._cons)
            for name, meta in entries.items()
        ]
        connections = dict(model._conn_global_abs_in2out)
        return {"inputs": inputs, "systems": systems, "scaled": quantities, "links": connections}

    def _set_design(self, x: Array) -> None:
        self._vectors["design_var"].set_data(x, driver_scaling=True)
        self._set_design_vars(driver_scaling=True)

    def _run_model(self, x: Array) -> None:
        """One recorded run. After a failure the states go back, or they would spoil the next."""
        model = self._problem().model
        states = model._outputs.asarray(copy=True)
        self._set_design(x)
        self._failure = ""
        with RecordingDebugging(self._get_name(), self.iter_count, self):
            self.iter_count += 1
            try:
                self._run_solve_nonlinear()
            except AnalysisError as error:
                self._failure = str(error) or "AnalysisError"
                # The responses are still an earlier run's, which the recorder must not keep.
                for meta in self._responses.values():
                    model._outputs._abs_get_val(meta["source"])[:] = np.nan
                self._set_design(x)
            else:
                values = self.get_objective_values() | self.get_constraint_values()
                if wrong := [name for name, one in values.items() if not np.isfinite(one).all()]:
                    self._failure = f"{wrong[0]} is NaN or inf."
        if self._failure:
            model._outputs.set_val(states)
            raise SimulationFailed(self._failure)

    def _linear_constraints(self, start: Array) -> dict[str, LinearConstraint]:
        """The constraints that are declared linear and have derivatives. They cost no runs."""
        names = [name for name, meta in self._cons.items() if meta.get("linear")]
        if not names or not self._problem().model._use_derivatives:
            return {}
        try:
            self._run_model(start)
        except SimulationFailed:
            return {}
        totals = self._problem().compute_totals(
            names, list(self._designvars), return_format="dict", driver_scaling=True
        )
        # For a list of outputs, compute_totals applies the scalers but not the units.
        units = {name: meta.get("unit_scaler") or 1.0 for name, meta in self._designvars.items()}
        values, exact = self.get_constraint_values(), {}
        for name in names:
            matrix = np.hstack([totals[name][variable] / units[variable] for variable in units])
            matrix *= self._cons[name].get("unit_scaler") or 1.0
            if matrix.any(axis=1).all():  # a component with no partials gives zeros
                offset = np.ravel(values[name]) - matrix @ start
                lower, upper = self._limits("constraint", {name: self._cons[name]})
                exact[name] = LinearConstraint(matrix, lower - offset, upper - offset)
        return exact

    def _limits(self, kind: str, entries: dict[str, Any]) -> tuple[Array, Array]:
        """The scaled lower and upper limits of these variables or constraints, end to end."""
        scaled, sides = self._autoscaler.get_bounds_scaling(kind), []
        for name, meta in entries.items():
            own = scaled[name]
            equals = getattr(own, "equals", None) if meta.get("equals") is not None else None
            pair = (own.lower, own.upper) if equals is None else (equals, equals)
            ends = np.array(
                [
                    np.resize(default if side is None else side, meta["size"])
                    for side, default in zip(pair, (-np.inf, np.inf), strict=True)
                ],
                float,
            )
            # A negative scaler turns an upper limit into a lower one. OpenMDAO scales each finite
            # limit, but leaves it on its side.
            scaler = 1.0 if meta["total_scaler"] is None else np.ravel(meta["total_scaler"])
            none = np.abs(ends) >= _NO_LIMIT
            ends, none = (np.where(scaler < 0, table[::-1], table) for table in (ends, none))
            sides.append(np.where(none, [[-np.inf], [np.inf]], ends))
        lower, upper = np.hstack(sides)
        return lower, upper

    @staticmethod
    def _flat(values: dict[str, Any], names: list[str]) -> Array:
        return np.concatenate([np.ravel(values[name]) for name in names]).astype(float)


def _options_of(part: Any) -> dict[str, Any]:
    """Those that are set, less the ones that only say what is printed."""
    entries = {} if part is None else part.options._dict
    return {name: one["val"] for name, one in entries.items() if name not in _FOR_DISPLAY}


def _require_same_model(path: Any, outputs: Callable[[Array], Array]) -> None:
    """Make a journal's last good run again, or the one before if that was an outlier."""
    runs, complaint = read_journal(path), ""
    table = np.column_stack([runs.f, runs.c])[~runs.failed]
    for x, recorded in zip(runs.x[~runs.failed][:-3:-1], table[:-3:-1], strict=True):
        try:
            live = outputs(x)[None, : recorded.size]
            allowed = _STALE * np.fmax(np.abs(recorded), np.ptp(table, axis=0))[: live.size]
            recorded = recorded[: live.size]  # a reused journal may have had other limits
            if (np.abs(live - recorded) > allowed).any():
                live = np.vstack([live, *(outputs(x)[: live.size] for _ in range(_REPEATS - 1))])
        except SimulationFailed:
            return
        if (np.abs(live.mean(axis=0) - recorded) <= allowed + _DEVIATIONS * live.std(axis=0)).all():
            return
        complaint = _OTHER_MODEL.format(path, x, live[0], recorded)
    if complaint:
        raise JournalError(complaint)
