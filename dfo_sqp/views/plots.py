"""The plots of a solve: its course against the runs spent, and a fit beside its data."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from noise_estimation.notebook import drawn_once

from ..problem.targets import Target, by_target
from .labels import Labels, constraint_noise, objective_of, printable

try:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError('Plots need matplotlib: pip install "dfo-sqp[plot]"') from error

Drawing = Callable[[Axes, Any, Labels], None]
_MOST_NAMED = 12
# More marks than this are drawn as an image, to keep a page small.
_MOST_MARKS = 1000


def _series(result: Any, of: Callable[[Any], Any] | str) -> Any:
    """One value for each iterate, and the answer last."""
    records = *result.history, result
    return np.array([record[of] if isinstance(of, str) else of(record) for record in records])


def safe_name(text: str) -> str:
    # A dollar would start mathematics, and a leading underscore would hide a legend entry.
    return " " + printable(text)[:40].replace("$", r"\$")


def draw_objective(axes: Axes, result: Any, labels: Labels) -> None:
    """The denoised objective, inside the band in which single runs fall."""
    runs, (values, _, noise) = _series(result, "nfev"), _series(result, objective_of).T
    values = labels.sign * values
    axes.plot(runs, values, "o-", markersize=3, label="denoised value")
    axes.fill_between(runs, values - noise, values + noise, alpha=0.25, label="noise band")
    axes.set(title=safe_name(labels.outputs[0]), xlabel="runs")
    axes.legend()


def draw_gap(axes: Axes, result: Any, labels: Labels) -> None:
    """The way still to go, on a scale that shows the noise."""
    values, _, noise = _series(result, objective_of).T
    _against_noise(axes, _series(result, "nfev"), np.abs(values - values[-1]), noise)
    axes.set_title(f"{safe_name(labels.outputs[0])}: distance from the final value")


def draw_violation(axes: Axes, result: Any, labels: Labels) -> None:
    """The worst violation, with the noise of the noisiest constraint."""
    noise = _series(result, constraint_noise).max(axis=1, initial=0.0)
    _against_noise(axes, _series(result, "nfev"), _series(result, "maxcv"), noise)
    axes.set_title("largest constraint violation")


def _against_noise(axes: Axes, runs: Any, values: Any, noise: Any) -> None:
    axes.plot(runs, values, "o-", markersize=3)
    axes.fill_between(runs, 0, noise, alpha=0.25, label="noise band")
    top = np.nan_to_num([values, noise]).max() or 1.0
    least = 10 ** np.floor(np.log10(max(np.nan_to_num(noise[-1]), 1e-10 * top)))
    axes.set_yscale("symlog", linthresh=least)
    axes.set(xlabel="runs", ylim=(-0.2 * least, 3 * top))
    axes.legend()


def draw_variables(axes: Axes, result: Any, labels: Labels) -> None:
    """Each variable's path over its largest size, with a mark for each failed run."""
    runs, path = _series(result, "nfev"), labels.values(_series(result, "x"))
    size = np.abs(path).max(axis=0)
    lines = axes.plot(runs, path / np.where(size > 0, size, 1.0), ".-")
    for line, name in zip(lines[:_MOST_NAMED], labels.variables, strict=False):
        line.set_label(safe_name(name))
    if result.failures:
        failed = [failure.run for failure in result.failures]
        along = axes.get_xaxis_transform()
        axes.plot(
            failed, [0.03] * len(failed), "|", color="crimson", transform=along, label="failed run"
        )
    axes.set(title="variables, each over its largest size", xlabel="runs")
    axes.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))


def draw_fit(target: Target, residuals: Any, axes: Axes, *_: Any) -> None:
    """One output's data, with their errors if they were given, and the simulator's values."""
    order, dense = np.argsort(target.against, kind="stable"), residuals.size > _MOST_MARKS
    order = order[target.measured[order]]
    along, data, sigma = target.against[order], target.data[order], target.sigma[order]
    bars = None if dense or (sigma == 1).all() else sigma
    axes.errorbar(along, data, bars, fmt=".", label="data", rasterized=dense, zorder=1)
    axes.plot(along, target.simulated(residuals)[order], label="fit", rasterized=dense)
    axes.set(title=safe_name(target.name), xlabel=safe_name(target.axis))
    axes.legend(loc="upper right" if dense else "best")


def draw_residuals(target: Target | None, axes: Axes, result: Any, labels: Labels) -> None:
    """One output's residuals, or all, inside the band that the simulator's noise can explain."""
    table = np.column_stack([result.fun, result.noise[: result.fun.size]])
    along, title, axis = np.asarray(np.arange(len(table)) + 1, float), "residuals", "number"
    if target:
        table = next(
            part for one, part in by_target(labels.targets, table) if one.name == target.name
        )
        along, axis = target.against[target.measured], safe_name(target.axis)
        title = f"{safe_name(target.name)}: fit less data" + ", over sigma" * bool(
            (target.sigma != 1).any()
        )
    order, dense = np.argsort(along, kind="stable"), along.size > _MOST_MARKS
    along, (residuals, noise) = along[order], table[order].T
    axes.plot(along, residuals, ".", rasterized=dense)
    axes.fill_between(along, -noise, noise, alpha=0.25, label="noise band", rasterized=dense)
    axes.axhline(0, color="grey", linewidth=0.8)
    axes.set(title=title, xlabel=axis)
    axes.legend(loc="upper right")


def draw_single_targets(axes: Axes, result: Any, labels: Labels) -> None:
    """The outputs that are one number each: how far each misses its target."""
    singles = [pair for pair in by_target(labels.targets, result.fun) if pair[0].data.size == 1]
    names = [
        f"{safe_name(target.name)}: {target.simulated(own)[0]:.4g} for {target.data[0]:.4g}"
        for target, own in singles
    ]
    axes.barh(range(len(names)), [own[0] for _, own in singles], tick_label=names)
    axes.invert_yaxis()
    axes.set(title="fit and data", xlabel="fit less data, over sigma")


def fit_plots(result: Any, labels: Labels) -> dict[str, Drawing]:
    """The plots that a fit has beside `PLOTS`."""
    if not labels.targets:
        return {"The residuals": partial(draw_residuals, None)} if "cost" in result else {}
    plots: dict[str, Drawing] = {}
    for target, residuals in by_target(labels.targets, result.fun):
        if target.data.size == 1:
            plots["The outputs beside their targets"] = draw_single_targets
        else:
            plots[f"The data and the fit of {target.name}"] = partial(draw_fit, target, residuals)
            plots[f"The residuals of {target.name}"] = partial(draw_residuals, target)
    return plots


PLOTS: dict[str, Drawing] = {
    "The objective against runs": draw_objective,
    "The objective's distance from its final value": draw_gap,
    "The violation against runs": draw_violation,
    "The variables' paths": draw_variables,
}


def result_figure(result: Any) -> Figure:
    """All plots in one pyplot figure."""
    from matplotlib import pyplot

    labels = Labels.numbered(result.x.size, "cost" in result)
    rows = [[*PLOTS][:2], [*PLOTS][2:]] + [[name] * 2 for name in fit_plots(result, labels)]
    mosaic: Any = rows
    figure, grid = pyplot.subplot_mosaic(
        mosaic, figsize=(11, 3.5 * len(rows)), layout="constrained"
    )
    for name, draw in (PLOTS | fit_plots(result, labels)).items():
        draw(grid[name], result, labels)
    return drawn_once(figure)
