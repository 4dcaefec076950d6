"""The plots that are for a reader of the design: its curves, a scan, a front and the builds."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..sqp.core.limits import Limits
from ..views.labels import Labels, objective_of
from ..views.plots import safe_name
from .profile import Curve, Profile
from .studies import UNEXPLAINED

_MOST_BARS, _MOST_OUTPUTS = 12, 4


def draw_curve(
    figure: Figure,
    profile: Profile,
    curve: Curve,
    curves: list[Curve],
    labels: Labels,
    design: float,
) -> None:
    """The goal and the limits against one variable, one above another.

    An output has the same range in all `curves`, so a variable with no effect shows as level.
    """
    name = labels.variables[curve.variable]
    panels = figure.subplots(len(profile.names), sharex=True, squeeze=False)[:, 0]
    for column, axes in enumerate(panels):
        values, errors = curve.values[:, column], 2 * curve.errors[:, column]
        if name in labels.choices:
            axes.errorbar(curve.along, values, errors, fmt="s")
            axes.set_xticks(curve.along, map(safe_name, labels.choices[name]))
        else:
            axes.plot(curve.along, values, "-" if curve.along.size > 20 else ".-")
            axes.fill_between(curve.along, values - errors, values + errors, alpha=0.2)
        for limit in profile.limits[column][np.isfinite(profile.limits[column])]:
            axes.axhline(limit, color="crimson", linewidth=1, linestyle="--")
        axes.plot(design, profile.at_answer[column], "o", color="black")
        everywhere = np.concatenate([one.values[:, column] for one in curves])
        axes.update_datalim([(design, everywhere.min()), (design, everywhere.max())])
        axes.autoscale_view()
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.set_ylabel(safe_name(labels.with_unit(profile.names[column])))
    panels[-1].set_xlabel(safe_name(labels.with_unit(name)))


def draw_front(figure: Figure, result: Any, labels: Labels) -> None:
    """The designs that no solve has checked are hollow."""
    axes, points = figure.add_subplot(), result.minima
    goals = np.array([[labels.sign * objective_of(one)[0], one.constr[0]] for one in points])
    errors = np.nan_to_num([[one.fun_error, one.constr_error[0]] for one in points])
    checked = np.array([one.starts > 0 for one in points])
    axes.plot(*goals.T, ":", color="C0")
    for kept, face, words in ((checked, "C0", "checked"), (~checked, "white", "not checked")):
        if kept.any():
            (first, second), (across, up) = goals[kept].T, errors[kept].T
            axes.errorbar(first, second, up, across, fmt="o", color="C0", mfc=face, label=words)
    if not checked.all():
        axes.legend()
    names = [safe_name(labels.with_unit(name)) for name in labels.outputs[:2]]
    axes.set(xlabel=names[0], ylabel=names[1])


def draw_effects(figure: Figure, scan: dict[str, Any], labels: Labels, names: list[str]) -> None:
    """Each variable's share of each output's variation, beside what none explains."""
    shares, axes = np.array(scan["effects"])[:_MOST_OUTPUTS], figure.add_subplot()
    ranked = np.argsort(-shares.max(axis=0), kind="stable")[:_MOST_BARS]
    table = 100 * np.column_stack([shares[:, ranked], scan["noise"][:_MOST_OUTPUTS]])
    places, height = np.arange(table.shape[1]), 0.8 / len(table)
    for row, own in enumerate(table):
        axes.barh(places + (row + 0.5) * height - 0.4, own, height, label=safe_name(names[row]))
    axes.set_yticks(places, [*(safe_name(labels.variables[k]) for k in ranked), UNEXPLAINED])
    axes.invert_yaxis()
    axes.set_xlabel("share of the output's variation, %")
    axes.legend()


def draw_scan(figure: Figure, scan: dict[str, Any], labels: Labels, limits: Limits) -> None:
    """The goal in every run, against the variable that matters most to it."""
    points, values, axes = (
        labels.values(np.array(scan["x"])),
        np.array(scan["values"]),
        figure.add_subplot(),
    )
    index = int(np.argmax(scan["effects"][0] if "effects" in scan else np.ptp(points, axis=0) > 0))
    feasible, name = limits.met(values), labels.variables[index]
    for kept, style, words in (
        (feasible, "o", "meets the limits"),
        (~feasible, "x", "breaks a limit"),
    ):
        if kept.any():
            axes.plot(
                points[kept, index],
                labels.sign * values[kept, 0],
                style,
                label=words,
                rasterized=len(points) > 1000,
            )
    if words_of := labels.choices.get(name):
        axes.set_xticks(range(len(words_of)), map(safe_name, words_of))
    axes.set(
        xlabel=safe_name(labels.with_unit(name)),
        ylabel=safe_name(labels.with_unit(labels.outputs[0])),
    )
    axes.legend()
