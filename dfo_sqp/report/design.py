"""The answer for a reader who did not run the solve: the design, and what limits it."""

import numpy as np

from noise_estimation.types import Array

from ..views.labels import objective_of
from .answer import Answer, output_rows, variable_rows
from .digits import MOST_DIGITS, plain, rounded_to
from .studies import Table


def with_unit(answer: Answer, name: str, number: str) -> str:
    return f"{number} {answer.labels.units.get(name, '')}".strip()


def goal_sentence(answer: Answer) -> str:
    """The goal's value, and how that compares with the start."""
    labels, (value, error, noise) = answer.labels, objective_of(answer.result)
    name, value, start = labels.outputs[0], labels.sign * value, labels.sign * answer.start[0]
    shown = with_unit(answer, name, rounded_to(value, error))
    words = f"{name} is {shown}" + f", give or take {error:.1g}" * bool(
        error > 10.0**-MOST_DIGITS * abs(value)
    )
    return (
        words + f". At the start it was {with_unit(answer, name, rounded_to(start, noise, 4))}."
        if np.isfinite(start)
        else f"{words}."
    )


def design_table(answer: Answer, resolution: Array | None) -> Table:
    """Each variable to the digits that `resolution` allows, or that its error does in a fit."""
    problem, result, labels = answer.problem, answer.result, answer.labels
    errors = labels.errors(result.x, result.get("x_error", np.nan * result.x))
    values, rows = labels.values(result.x), list[tuple[str, ...]]()
    for index, (_, _, exact, allowed, state) in enumerate(variable_rows(problem, result, labels)):
        name, value, error = labels.variables[index], float(values[index]), float(errors[index])
        if index in problem.lattice or state in ("at min", "at max", "fixed"):
            shown = exact.partition(" +/-")[0] if name not in labels.choices else exact
        elif np.isfinite(error):
            shown = f"{rounded_to(value, error / 3, 15)} +/- {error:.2g}"
        else:
            shown = (
                exact
                if resolution is None
                else rounded_to(value, resolution[index], 9 if resolution[index] else MOST_DIGITS)
            )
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
        value = with_unit(answer, one.output, rounded_to(one.value, one.noise))
        rows.append((one.name, value, one.wanted, one.state or "has room" * bool(one.wanted), cost))
    return ("output", "value", "limit", "", "what it costs"), rows
