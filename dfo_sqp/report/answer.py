"""The answer as rows of text, shared by the terminal and the page."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from noise_estimation.types import Array

from ..evaluation.journal_format import Contents
from ..evaluation.journal_runs import run_at
from ..problem.standard import Problem
from ..problem.targets import by_target
from ..sqp.core.limits import Limits
from ..sqp.status import MESSAGES, Status
from ..studies.backoff import TOO_TIGHT
from ..views.labels import Labels, constraint_noise, objective_of, with_error
from .digits import limit_words

_VARIABLE_COLUMNS = ("variable", "start", "answer", "bounds", "state")
_TARGET_COLUMNS = ("fitted", "target", "answer", "misfit", "over sigma", "noise")
_MOST_SHOWN = 8
_OUTPUT_COLUMNS = ("output", "start", "answer", "noise", "wanted", "state", "multiplier")
Rows = list[tuple[str, ...]]
# The library's advice names its own arguments.
_IN_FILE_WORDS = {
    f"{MESSAGES[Status.INFEASIBLE]} {TOO_TIGHT}": TOO_TIGHT,
    MESSAGES[
        Status.MAXFEV
    ]: "The budget of runs is spent. Run again with a larger --max-runs to go on.",
    MESSAGES[Status.MAXTIME]: "The time is up. The same command goes on from here.",
    MESSAGES[
        Status.RUNNING
    ]: "Interrupted. This is the best point so far; the same command goes on.",
    MESSAGES[
        Status.SIMULATOR_FAILING
    ]: "The simulator has begun to fail everywhere. Mend the cause, and the same command goes on.",
    "set x_scale": "give the variables a scale",
    "from x": "from this point",
}


def in_file_words(message: str) -> str:
    """A result's message for the user of a problem file."""
    for words, own in _IN_FILE_WORDS.items():
        message = message.replace(words, own)
    return message


@dataclass(frozen=True)
class Answer:
    """A result, with the problem, the names and the runs that belong to it."""

    problem: Problem
    contents: Contents
    result: Any
    labels: Labels

    @property
    def sizes(self) -> tuple[int, ...] | None:
        """How many values each block of constraints has; None if no run is good."""
        runs = self.contents.all_runs
        return next((run.sizes for _, run in runs if run.values is not None), None)

    @property
    def limits(self) -> Limits:
        return Limits(*self.problem.limits(self.sizes or ()))

    @property
    def study(self) -> dict[str, Any]:
        """The options of a front or of a yield."""
        return dict((self.contents.settings or {}).get("study", {}))

    @property
    def is_front(self) -> bool:
        return "points" in self.study and bool(self.result.minima)

    @property
    def start(self) -> Array:
        """The outputs of the run at the start, or else of the solve's first run."""
        runs = self.contents
        first = run_at(runs, self.problem.start) or next((run for _, run in runs.runs), None)
        unknown = np.full(1 + self.result.constr.size, np.nan)
        return unknown if first is None or first.values is None else first.values

    def by_output(self, values: Array) -> Iterator[tuple[str, Array]]:
        """Each output after the objective, with its rows of `values`."""
        sizes = self.sizes if self.labels.tables and self.sizes else [1] * len(values)
        parts = np.split(values, np.cumsum(sizes, dtype=int)[:-1])
        return zip(self.labels.outputs[1:], parts, strict=False)

    def multipliers(self) -> dict[str, float]:
        """The change in the goal when an output's limit rises by 1, in all its rows at once."""
        table = self.labels.sign * self.result.multipliers
        return {name: float(part.sum()) + 0.0 for name, part in self.by_output(table)}

    def constraint_values(self, record: Any) -> Array:
        """Those of a point, with NaN for an output that is only shown and could not be read."""
        values, run = record.constr.copy(), run_at(self.contents, record.x)
        for name, rows in self.by_output(np.arange(values.size, dtype=float)):
            if run and run.outputs is not None and name not in run.outputs:
                values[rows.astype(int)] = np.nan
        return np.asarray(values)

    def other_outputs(self, x: Array) -> dict[str, Any]:
        """The outputs that the solver never saw, from the run at x."""
        run = run_at(self.contents, x)
        named = (run and run.outputs) or {}
        return {name: value for name, value in named.items() if name not in self.labels.outputs}


def answer_tables(answer: Answer) -> list[tuple[Sequence[str], Rows]]:
    """The heads and rows of each table that this answer has."""
    result, labels = answer.result, answer.labels
    shown = labels.variables[:_MOST_SHOWN]
    minima: Rows = [
        (
            str(number),
            f"{labels.sign * objective_of(one)[0]:.8g}",
            str(one.starts),
            *(labels.written(*pair, 6) for pair in enumerate(labels.values(one.x)[:_MOST_SHOWN])),
        )
        for number, one in enumerate(result.minima, 1)
    ]
    tables: list[tuple[Sequence[str], Rows]] = [
        (_VARIABLE_COLUMNS, variable_rows(answer.problem, result, labels)),
        (_TARGET_COLUMNS, _target_rows(result, labels)),
        (_OUTPUT_COLUMNS, _output_table(answer)),
        (("minimum", labels.outputs[0], "starts", *shown), minima * (len(minima) > 1)),
    ]
    return [table for table in tables if table[1]]


def variable_rows(problem: Problem, result: Any, labels: Labels) -> Rows:
    """Each variable, with its error if it was fitted, and whether a bound holds it."""
    table = np.array([problem.start, result.x, problem.lower, problem.upper])
    rows: Rows = []
    errors = labels.errors(result.x, result.get("x_error", np.nan * result.x))
    for index, (name, (_, value, low, high), shown, step) in enumerate(
        zip(
            labels.variables,
            table.T,
            labels.values(table).T,
            problem.smallest_steps(result.x),
            strict=True,
        )
    ):
        near = step / 2 * (index not in problem.lattice) + 1e-9 * max(
            abs(value), high - low if np.isfinite(high - low) else 0.0
        )
        state = "at min" if value - low <= near else "at max" if high - value <= near else ""
        bounds = np.where(abs(shown[2:]) > 1e299, np.copysign(np.inf, shown[2:]), shown[2:])
        wanted = limit_words(-np.inf if 0 < bounds[0] < 1e-299 else bounds[0], bounds[1])
        answer = labels.written(index, shown[1], 8)
        answer += f" +/- {errors[index]:.2g}" * bool(np.isfinite(errors[index]))
        if name in labels.choices:
            wanted, state = ", ".join(labels.choices[name]), ""
        state = "UNDETERMINED" if index in result.get("undetermined", ()) else state
        state = "fixed" if low == high else state
        rows.append(
            (labels.with_unit(name), labels.written(index, shown[0], 8), answer, wanted, state)
        )
    return rows


def _target_rows(result: Any, labels: Labels) -> Rows:
    """Each fitted output. Of a table, the misfit is the root of the mean square."""
    rows: Rows = []
    if not labels.targets:
        return rows
    table = np.column_stack([result.fun, result.noise[: result.fun.size]])
    for target, part in by_target(labels.targets, table):
        (residuals, noise), sigma = part.T, target.sigma[target.measured]
        values = f"{residuals.size} rows", ""
        if target.data.size == 1:
            values = f"{target.data[0]:.8g}", f"{target.simulated(residuals)[0]:.8g}"
        misfit, weighed, bound = (
            _number(float(np.mean(one**2)) ** 0.5, 2)
            for one in (sigma * residuals, residuals, sigma * noise)
        )
        rows.append((target.name, *values, misfit, weighed * bool((sigma != 1).any()), bound))
    return rows


@dataclass(frozen=True)
class OutputRow:
    """An output that is no goal, or a linear constraint. Of a table, it is the tightest row."""

    output: str
    name: str
    start: float
    value: float
    noise: float
    low: float
    high: float
    multiplier: float
    spread: float = 0.0  # the standard deviation of its builds, if the design is for a yield

    @property
    def wanted(self) -> str:
        return limit_words(self.low, self.high)

    @property
    def slack(self) -> float:
        return min(self.value - self.low, self.high - self.value)

    @property
    def state(self) -> str:
        """A limit that keeps a margin for noise is active too."""
        slack, unit = self.slack, np.isnan(self.noise)
        near = np.nan_to_num(self.noise) + 1e-7 * max(abs(self.value), float(unit))
        active = slack <= near or np.nan_to_num(self.multiplier)
        if active and self.spread and slack > near:
            return "backed off"
        return "VIOLATED" if slack < -near else "active" if active else ""


def output_rows(answer: Answer) -> list[OutputRow]:
    problem, result, labels, rows = answer.problem, answer.result, answer.labels, []
    limits, multipliers = problem.limits(answer.sizes or ()), answer.multipliers()
    table = [answer.start[1:], answer.constraint_values(result), constraint_noise(result), *limits]
    builds = result.get("tolerance")
    table.append(
        np.array(builds["sd"][1 : 1 + limits[0].size]) if builds else np.zeros(limits[0].size)
    )
    for name, part in answer.by_output(np.column_stack(table)):
        row = int(np.minimum(part[:, 1] - part[:, 3], part[:, 4] - part[:, 1]).argmin())
        start, value, noise, low, high, spread = part[row]
        shown = name + f" (row {row + 1} of {len(part)})" * (len(part) > 1)
        rows.append(
            OutputRow(name, shown, start, value, noise, low, high, multipliers[name], spread)
        )
    linear = problem.linear
    for index, terms in enumerate(linear.matrix):
        name, offset = labels.rules[index] if labels.rules else (f"linear {index}", 0.0)
        sums = [terms @ problem.start, terms @ result.x, linear.lower[index], linear.upper[index]]
        start, value, low, high = np.add(sums, offset)
        rows.append(OutputRow(name, name, start, value, np.nan, low, high, np.nan))
    return rows


def _output_table(answer: Answer) -> Rows:
    """The objective, and then each constraint and whether it binds."""
    labels, (value, error, noise) = answer.labels, objective_of(answer.result)
    start, found = labels.sign * answer.start[0], with_error(labels.sign * value, error)
    goal = "maximize" if labels.maximize else "minimize"
    rows: Rows = [
        (
            labels.with_unit(labels.outputs[0]),
            _number(start),
            found,
            _number(noise, 2),
            goal,
            "",
            "",
        )
    ]
    for one in output_rows(answer):
        name = one.name.replace(one.output, labels.with_unit(one.output), 1)
        numbers = _number(one.start), _number(one.value), _number(one.noise, 2)
        multiplier = _number(one.multiplier, 3) * bool(one.state)
        rows.append((name, *numbers, one.wanted, one.state, multiplier))
    return rows


def _number(value: float, digits: int = 8) -> str:
    return "" if np.isnan(value) else f"{value:.{digits}g}"
