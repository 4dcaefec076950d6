"""The answer for a reader who did not run the solve: the design, and what limits it."""

import numpy as np

from noise_estimation.types import Array

from ..views.labels import objective_of, value_names
from .answer import Answer, OutputRow, output_rows, variable_rows
from .digits import percent, plain, rounded_to
from .studies import Table
from .summary import with_unit

# No variable or limit is shown finer than this share of its size, or of the range that was tried.
_FINEST = 1e-3
_MOST_ROWS = 12
_STATES = {"active": "at its limit", "VIOLATED": "BREAKS ITS LIMIT"}


def design_table(answer: Answer, resolution: Array | None) -> Table:
    """Each variable to the digits that `resolution` allows, or that its error does in a fit."""
    problem, result, labels = answer.problem, answer.result, answer.labels
    errors = labels.errors(result.x, result.get("x_error", np.nan * result.x))
    values, rows = labels.values(result.x), list[tuple[str, ...]]()
    tried = labels.values(np.array([result.x, *(x for x, _ in answer.contents.all_runs)]))
    finest = _FINEST * np.minimum(np.abs(values), np.ptp(tried, axis=0))
    steps = finest if resolution is None else np.maximum(resolution, finest)
    for index, (_, _, exact, allowed, state) in enumerate(variable_rows(problem, result, labels)):
        name, value, error = labels.variables[index], float(values[index]), float(errors[index])
        if index in problem.lattice or state in ("at min", "at max", "fixed"):
            shown = exact.partition(" +/-")[0] if name not in labels.choices else exact
        elif np.isfinite(error):
            shown = f"{rounded_to(value, error / 3, 15)} +/- {error:.2g}"
        else:
            shown = rounded_to(value, steps[index], 9)
        rows.append((name, with_unit(answer, name, shown), allowed, state))
    return ("variable", "value", "allowed", ""), rows


def limit_table(answer: Answer) -> Table:
    """The limits, those that bind first, and what a looser one would gain."""
    goal, rows = answer.labels.outputs[0], list[tuple[str, ...]]()
    for one in sorted(output_rows(answer), key=lambda one: not one.state):
        cost = ""
        if one.state and np.nan_to_num(one.multiplier):
            limit = one.low if abs(one.value - one.low) < abs(one.value - one.high) else one.high
            step = float(f"{abs(limit) / 100:.1g}") or 1.0
            change = one.multiplier * step
            # The side on which the limit would gain.
            raised = (change < 0) == (answer.labels.sign > 0)
            cost = (
                f"a limit {with_unit(answer, one.output, plain(step))} "
                f"{'higher' if raised else 'lower'} would "
                f"{'lower' if answer.labels.sign > 0 else 'raise'} {goal} by about "
                f"{with_unit(answer, goal, plain(float(f'{abs(change):.2g}')))}"
            )
        finest = _FINEST * np.nanmin([abs(one.value), abs(one.value - one.start) or np.nan])
        digits = rounded_to(one.value, np.fmax(one.noise, finest), 9)
        value = with_unit(answer, one.output, digits)
        rows.append((one.name, value, one.wanted, _state(answer, one), cost))
    return ("output", "value", "limit", "", "what it costs"), rows


def _state(answer: Answer, row: OutputRow) -> str:
    if row.state == "backed off":
        margin = with_unit(answer, row.output, plain(float(f"{row.slack:.2g}")))
        return f"kept {margin} inside its limit, since builds scatter"
    return _STATES.get(row.state, "has room" * bool(row.wanted))


def twin_table(answer: Answer) -> Table:
    """Each output at the answer, by the accurate simulator and by the cheap twin."""
    labels, result = answer.labels, answer.result
    names = value_names(labels, answer.sizes or ())
    signs = np.array(labels.signs(len(names)))
    values = signs * np.append(objective_of(result)[0], result.constr)
    errors = signs * result.coarse_error
    shares = np.abs(errors) / (np.abs(values) + 1e-300)
    return ("output", "accurate", "twin", "off by"), [
        (
            labels.with_unit(names[row]),
            f"{values[row]:.5g}",
            f"{values[row] + errors[row]:.5g}",
            percent(shares[row]) if shares[row] < 10 else f"{abs(errors[row]):.2g}",
        )
        for row in [0, *1 + np.argsort(-shares[1:], kind="stable")[:_MOST_ROWS]]
    ]
