"""A solve whose iterations and result are on record, so that reading them needs no solver.

Replay depends on every rounding error. What a user has already seen must not.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .evaluation.driver import Driver
from .evaluation.journal_format import Contents
from .problem.standard import Problem
from .result import UNKNOWNS, Result, build_result, iterate_record, result_of_runs
from .sqp.status import Status

# These have an entry for each residual of a fit, which is too much to store at every iteration.
_LONG = ("fun", "fun_error")
_LISTS = ("at_bound", "undetermined")
# After these the same call goes on, so the journal has no line for a result.
_CUT_SHORT = (Status.RUNNING, Status.MAXTIME, Status.SIMULATOR_FAILING)
_INTERIM = "interim"


class RecordedSolve(Driver):
    """A `Driver` that writes its state to the journal, and reads a finished solve back.

    `names` are those of the variables, for the messages.
    """

    names: list[str] | None = None
    _closed = False

    def result(self) -> Result:
        """The result so far; the final one once the solve has finished."""
        if self.from_record:
            result = recorded_result(self.problem, self.past)
        else:
            result = build_result(self, self.names)
        result.message = " ".join([result.message, *self.provenance])
        if self.problem.fit:
            given = sum(run.jacobian is not None for _, run in self.past.runs)
            result.njev = given or result.nit
        return result

    def replay_history(self, watch: Callable[[Any], None]) -> None:
        """Show the iterations of a solve that had finished before."""
        for record in self.result().history if self.from_record else ():
            watch(record)

    def close(self) -> None:
        """A study that is cut short records what it has, since no iteration shows that."""
        news = self.nfev > self._book.on_record
        cut_short = self.status in _CUT_SHORT and self._book.writable and self.has_good_run
        try:
            if self.settings.study and cut_short and news and not self._closed:
                self._book.write({"findings": {_INTERIM: self._result_line()}})
        finally:
            self._closed = True
            super().close()

    def _iteration_line(self) -> dict[str, Any]:
        estimate, nfev, nfail = self.history[-1]
        record = iterate_record(self, estimate, len(self.history), nfev, nfail)
        if self.problem.fit:
            record.noise = record.noise[record.fun.size :]
            record = {key: value for key, value in record.items() if key not in _LONG}
        return dict(_plain(record))

    def _result_line(self) -> dict[str, Any]:
        result = build_result(self, self.names)
        return dict(_plain({key: value for key, value in result.items() if key != "history"}))


def recorded_result(problem: Problem, contents: Contents) -> Result:
    """The journal's result. If it has none, its last iteration, or else the best of its runs."""
    history = [_restored(one) for one in contents.iterations]
    runs = {x.tobytes(): run for x, run in contents.all_runs}
    width = next((run.residuals.size for run in runs.values() if run.residuals is not None), 0)
    for record in history if problem.fit else ():
        run, unknown = runs.get(record.x.tobytes()), np.full(width, np.nan)
        record.fun = unknown if run is None or run.residuals is None else run.residuals
        record.fun_error, record.noise = unknown, np.append(unknown, record.noise)
    interim = contents.findings.get(_INTERIM, {})
    line = contents.result or (interim if interim.get("nfev") == len(contents.runs) else None)
    if line is None:
        return result_of_runs(problem, contents, history)
    result = Result(UNKNOWNS | _restored(line), history=history)
    result.status = Status(result.status)
    result.minima = [_restored(one) for one in line["minima"]]
    result.failures = [_restored(one) for one in line["failures"]]
    return result


def _plain(value: Any) -> Any:
    """For JSON, which has no NaN or inf: those become text."""
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if np.isfinite(value).all() else _plain(value.tolist())
    if isinstance(value, list):
        return list(map(_plain, value))
    return str(value) if isinstance(value, float) and not np.isfinite(value) else value


def _restored(line: dict[str, Any]) -> Any:
    record = OptimizeResult(line)
    for key, value in line.items():
        if isinstance(value, list) and key not in (*_LISTS, "minima", "failures"):
            record[key] = np.array(value, int if key == "active_mask" else float)
        elif value in ("nan", "inf", "-inf") and key != "error":
            record[key] = float(value)
    return record
