"""A scan, a front and a study of tolerances as text, shared by the terminal and the page."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..problem.standard import Problem
from ..sqp.core.comparison import best_run
from ..sqp.core.limits import Limits
from ..views.labels import Labels, objective_of, value_names
from .digits import limit_words, percent, plain

Table = tuple[Sequence[str], list[tuple[str, ...]]]
# The part of a scan that its model cannot follow: noise, or a shape that needs more runs.
UNEXPLAINED = "(unexplained)"
_MOST_RUNS, _MOST_COLUMNS, _MOST_ROWS = 25, 8, 40
# A variable is named as a cause if it has this share of an output's variance.
_NAMED = 0.05
# Checks that miss by this many of the model's standard errors are worth a remark.
_POOR = 3.0


def run_table(scan: dict[str, Any], labels: Labels, names: list[str], limits: Limits) -> Table:
    """A scan's runs: all in their order if they are few, and else the best."""
    points, values = labels.values(np.array(scan["x"])), np.array(scan["values"])
    feasible, rows = limits.met(values), np.arange(len(points))
    if len(rows) > _MOST_RUNS:
        rows = np.lexsort((values[:, 0], ~feasible))[:_MOST_RUNS]
    varied = np.flatnonzero(np.ptp(points, axis=0) > 0).tolist()[:_MOST_COLUMNS]
    best, shown = best_run(values, limits), values * labels.signs(values.shape[1])
    heads = [
        labels.with_unit(name)
        for name in (*(labels.variables[k] for k in varied), *names[:_MOST_COLUMNS])
    ]
    return (*heads, ""), [
        (
            *(labels.written(k, points[row, k], 5) for k in varied),
            *(f"{value:.5g}" for value in shown[row, :_MOST_COLUMNS]),
            "breaks a limit" if not feasible[row] else "best" * (row == best),
        )
        for row in rows.tolist()
    ]


def effect_table(scan: dict[str, Any], labels: Labels, names: list[str]) -> Table:
    """The variables, by their largest share of any output, and what none explains last."""
    shares = np.array(scan["effects"])[:_MOST_COLUMNS]
    varied = np.flatnonzero(np.ptp(scan["x"], axis=0) > 0)
    ranked = varied[np.argsort(-shares[:, varied].max(axis=0), kind="stable")]
    rows = [(labels.variables[k], *map(percent, shares[:, k])) for k in ranked]
    return ("variable", *names[:_MOST_COLUMNS]), [
        *rows,
        (UNEXPLAINED, *map(percent, scan["noise"][:_MOST_COLUMNS])),
    ]


def front_table(result: Any, labels: Labels) -> Table:
    """Both goals and the variables of each point, and whether a solve has checked it."""
    variables = labels.variables[:_MOST_COLUMNS]
    return [*map(labels.with_unit, (*labels.outputs[:2], *variables)), "checked"], [
        (
            f"{labels.sign * objective_of(one)[0]:.5g}",
            f"{one.constr[0]:.5g}",
            *(
                labels.written(k, value, 4)
                for k, value in enumerate(labels.values(one.x)[: len(variables)])
            ),
            "yes" if one.starts else "no",
        )
        for one in result.minima
    ]


def tolerance_words(study: dict[str, Any]) -> str:
    """The yield, and what limits its accuracy."""
    share, error = 100 * study["yield"], float(f"{100 * study['yield_error']:.1g}")
    decimals = int(np.clip(-np.floor(np.log10(error)), 0, 4))
    words = [f"{share:.{decimals}f}% of builds meet every limit, give or take {plain(error)}%."]
    if study["failed"]:
        words.append(
            f"The error allows for the {study['failed']} of {study['runs']} runs that failed."
        )
    if study["miss"] > _POOR:
        words.append(
            f"Runs missed the model by {study['miss']:.0f} times its own error, and the error "
            "allows for that."
        )
    if study["outside"] > study["yield_error"]:
        words.append(
            f"{percent(study['outside'])} of builds lie beyond a variable's min or max, where no "
            "run checked the model."
        )
    return " ".join(words)


def _spread_names(labels: Labels, sizes: tuple[int, ...], count: int) -> list[str]:
    names = value_names(labels, sizes)
    return [
        *names,
        *([name for name, _ in labels.rules] or (f"linear {k}" for k in range(count - len(names)))),
    ]


def _shown(study: dict[str, Any], labels: Labels, key: str) -> Any:
    """Values with the goal's own sign, and the constants of the linear constraints."""
    values = np.array(study[key]) * labels.signs(len(study[key]))
    values[values.size - len(labels.rules) :] += [offset for _, offset in labels.rules]
    return values


def tolerance_table(
    study: dict[str, Any], labels: Labels, problem: Problem, sizes: tuple[int, ...]
) -> Table:
    """The goal, and then the outputs that builds break most often."""
    names, nominal = (
        _spread_names(labels, sizes, len(study["sd"])),
        _shown(study, labels, "nominal"),
    )
    offsets = np.array([offset for _, offset in labels.rules]) if labels.rules else 0.0
    linear = problem.linear.lower + offsets, problem.linear.upper + offsets
    lower, upper = (
        np.concatenate([[edge], own, rule])
        for edge, own, rule in zip((-np.inf, np.inf), problem.limits(sizes), linear, strict=True)
    )
    rows: list[tuple[str, ...]] = []
    for row in [0, *1 + np.argsort(study["met"][1:], kind="stable")[:_MOST_ROWS]]:
        causes, limit = np.array(study["causes"][row]), limit_words(lower[row], upper[row])
        named = [
            f"{labels.variables[k]} {percent(causes[k])}"
            for k in np.argsort(-causes)[:4]
            if causes[k] >= _NAMED
        ]
        met = (
            "not counted"
            if lower[row] == upper[row]
            else percent(study["met"][row], 3) * bool(limit)
        )
        rows.append(
            (
                labels.with_unit(names[row]),
                f"{nominal[row]:.5g}",
                f"{3 * study['sd'][row]:.2g}",
                limit,
                met,
                ", ".join(named),
            )
        )
    return ("output", "as designed", "+/- (3 sd)", "limit", "builds within", "due to"), rows


def tolerance_json(study: dict[str, Any], labels: Labels, sizes: tuple[int, ...]) -> dict[str, Any]:
    names = _spread_names(labels, sizes, len(study["sd"]))
    columns = zip(
        names,
        *(_shown(study, labels, key).tolist() for key in ("nominal", "mean")),
        study["sd"],
        study["met"],
        study["causes"],
        strict=True,
    )
    spreads = {
        name: {
            "nominal": nominal,
            "mean": mean,
            "sd": sd,
            "yield": met,
            "causes": dict(zip(labels.variables, causes, strict=True)),
        }
        for name, nominal, mean, sd, met, causes in columns
    }
    return {
        "yield": study["yield"],
        "yield_error": study["yield_error"],
        "message": tolerance_words(study),
        "outputs": spreads,
        "runs": study["runs"],
        "failed_runs": study["failed"],
    }
