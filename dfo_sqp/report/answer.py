"""The answer as rows of text, shared by the terminal and the page."""

from typing import Any

import numpy as np

from ..evaluation.driver import Driver
from ..sqp.status import MESSAGES, Status
from ..views.labels import Labels

VARIABLE_COLUMNS = ("variable", "start", "answer", "bounds", "state")
OUTPUT_COLUMNS = ("output", "start", "answer", "noise", "wanted", "state", "multiplier")
Rows = list[tuple[str, ...]]
# The library's advice names its own arguments.
_IN_FILE_WORDS = {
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


def variable_rows(driver: Driver, result: Any, labels: Labels) -> Rows:
    """Each variable, and whether a bound holds it."""
    problem = driver.problem
    table = np.array([problem.start, result.x, problem.lower, problem.upper])
    rows: Rows = []
    for name, (_, value, low, high), shown, step in zip(
        labels.variables,
        table.T,
        labels.values(table).T,
        problem.smallest_steps(result.x),
        strict=True,
    ):
        near = step / 2 + 1e-9 * max(abs(value), high - low if np.isfinite(high - low) else 0.0)
        state = "at min" if value - low <= near else "at max" if high - value <= near else ""
        bounds = np.where(abs(shown[2:]) > 1e299, np.copysign(np.inf, shown[2:]), shown[2:])
        wanted = _limits(-np.inf if 0 < bounds[0] < 1e-299 else bounds[0], bounds[1])
        rows.append(
            (name, f"{shown[0]:.8g}", f"{shown[1]:.8g}", wanted, "fixed" if low == high else state)
        )
    return rows


def output_rows(driver: Driver, result: Any, labels: Labels) -> Rows:
    """The objective, then each constraint and whether it binds; of a table, the tightest row."""
    first = driver.first_run()
    start = (
        np.full(result.noise.size, np.nan)
        if first is None or first.values is None
        else first.values
    )
    value = f"{labels.sign * result.fun:.8g} +/- {result.fun_error:.2g}"
    goal = "maximize" if labels.maximize else "minimize"
    rows: Rows = [
        (
            labels.outputs[0],
            _number(labels.sign * start[0]),
            value,
            f"{result.noise[0]:.2g}",
            goal,
            "",
            "",
        )
    ]
    low, high = driver.limits
    table = np.column_stack(
        [start[1:], result.constr, result.noise[1:], low, high, labels.sign * result.multipliers]
    )
    sizes = driver.sizes if labels.tables and driver.sizes else [1] * len(table)
    for name, part in zip(
        labels.outputs[1:], np.split(table, np.cumsum(sizes, dtype=int)[:-1]), strict=False
    ):
        row = int(np.minimum(part[:, 1] - part[:, 3], part[:, 4] - part[:, 1]).argmin())
        rows.append(
            _row(name if len(part) == 1 else f"{name} (row {row + 1} of {len(part)})", *part[row])
        )
    linear = driver.problem.linear
    for index, terms in enumerate(linear.matrix):
        name, offset, limits = f"linear {index}", 0.0, (linear.lower[index], linear.upper[index])
        if labels.rules:
            name, offset = labels.rules[index]
        values = (
            np.array([terms @ driver.problem.start, terms @ result.x, np.nan, *limits]) + offset
        )
        rows.append(_row(name, *values, np.nan))
    return rows


def _row(name: str, *numbers: float) -> tuple[str, ...]:
    start, value, bound, low, high, pull = numbers
    slack = min(value - low, high - value)
    near = np.nan_to_num(bound) + 1e-7 * max(abs(value), 1.0 if np.isnan(bound) else 0.0)
    state = "VIOLATED" if slack < -near else "active" if slack <= near else ""
    shown = f"{pull:.3g}" if state and np.isfinite(pull) else ""
    return name, _number(start), f"{value:.8g}", _number(bound, 2), _limits(low, high), state, shown


def _number(value: float, digits: int = 8) -> str:
    return "" if np.isnan(value) else f"{value:.{digits}g}"


def _limits(low: float, high: float) -> str:
    if low == high:
        return f"= {low:.10g}"
    if np.isfinite(low) and np.isfinite(high):
        return f"{low:.10g} to {high:.10g}"
    return f">= {low:.10g}" if np.isfinite(low) else f"<= {high:.10g}" if np.isfinite(high) else ""
