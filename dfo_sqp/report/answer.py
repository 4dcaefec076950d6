"""The answer as rows of text, shared by the terminal and the page."""

from typing import Any

import numpy as np

from noise_estimation.types import Array

from ..evaluation.driver import Driver
from ..views.labels import Labels

VARIABLE_COLUMNS = ("variable", "value", "bounds", "state")
OUTPUT_COLUMNS = ("output", "value", "noise", "wanted", "state", "multiplier")
Rows = list[tuple[str, ...]]


def variable_rows(driver: Driver, result: Any, labels: Labels) -> Rows:
    """Each variable, and whether a bound holds it."""
    problem = driver.problem
    rows: Rows = []
    for name, value, low, high in zip(
        labels.variables, result.x, problem.lower, problem.upper, strict=True
    ):
        near = 1e-9 * max(abs(value), high - low if np.isfinite(high - low) else 0.0)
        state = "at min" if value - low <= near else "at max" if high - value <= near else ""
        rows.append((name, f"{value:.8g}", _limits(low, high), "fixed" if low == high else state))
    return rows


def output_rows(driver: Driver, result: Any, labels: Labels) -> Rows:
    """The objective, then each constraint and whether it is active."""
    value = f"{labels.sign * result.fun:.8g} +/- {result.fun_error:.2g}"
    goal = "maximize" if labels.maximize else "minimize"
    rows: Rows = [(labels.outputs[0], value, f"{result.noise[0]:.2g}", goal, "", "")]
    rows += _constraint_rows(
        labels.outputs[1:],
        result.constr,
        result.noise[1:],
        driver.limits,
        labels.sign * result.multipliers,
    )
    linear = driver.problem.linear
    names = [f"linear {index}" for index in range(len(linear.matrix))]
    unknown = np.full(len(names), np.nan)
    limits = linear.lower, linear.upper
    return rows + _constraint_rows(names, linear.matrix @ result.x, unknown, limits, unknown)


def _constraint_rows(
    names: list[str], values: Array, noise: Array, limits: tuple[Array, Array], multipliers: Array
) -> Rows:
    rows: Rows = []
    for name, value, bound, low, high, pull in zip(
        names, values, noise, *limits, multipliers, strict=False
    ):
        slack = min(value - low, high - value)
        near = np.nan_to_num(bound) + 1e-8 * max(abs(value), 1.0 if np.isnan(bound) else 0.0)
        state = "VIOLATED" if slack < -near else "active" if slack <= near else ""
        shown = f"{pull:.3g}" if state and np.isfinite(pull) else ""
        level = "" if np.isnan(bound) else f"{bound:.2g}"
        rows.append((name, f"{value:.8g}", level, _limits(low, high), state, shown))
    return rows


def _limits(low: float, high: float) -> str:
    if low == high:
        return f"= {low:.10g}"
    if np.isfinite(low) and np.isfinite(high):
        return f"{low:.10g} to {high:.10g}"
    return f">= {low:.10g}" if np.isfinite(low) else f"<= {high:.10g}" if np.isfinite(high) else ""
