"""The plots of a solve, each against the runs spent."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .labels import Labels, printable

try:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("Plots need matplotlib: pip install 'dfo-sqp[plot]'") from error

_MOST_NAMED = 12


def _series(result: Any, key: str) -> Any:
    """One value for each iterate, and the answer last."""
    return np.array([record[key] for record in (*result.history, result)])


def _name(text: str) -> str:
    # A dollar would start mathematics, and a leading underscore would hide a legend entry.
    return " " + printable(text)[:40].replace("$", r"\$")


def draw_objective(axes: Axes, result: Any, labels: Labels) -> None:
    """The denoised objective, inside the band in which single runs fall."""
    runs, values = _series(result, "nfev"), labels.sign * _series(result, "fun")
    noise = _series(result, "noise")[:, 0]
    axes.plot(runs, values, "o-", markersize=3, label="denoised value")
    axes.fill_between(runs, values - noise, values + noise, alpha=0.25, label="noise band")
    axes.set(title=_name(labels.outputs[0]), xlabel="runs")
    axes.legend()


def draw_gap(axes: Axes, result: Any, labels: Labels) -> None:
    """The way still to go, on a scale that shows the noise."""
    gap = np.abs(_series(result, "fun") - result.fun)
    _against_noise(axes, _series(result, "nfev"), gap, _series(result, "noise")[:, 0])
    axes.set_title(f"{_name(labels.outputs[0])}: distance from the final value")


def draw_violation(axes: Axes, result: Any, labels: Labels) -> None:
    """The worst violation, with the noise of the noisiest constraint."""
    noise = _series(result, "noise")[:, 1:].max(axis=1, initial=0.0)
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
        line.set_label(_name(name))
    if result.failures:
        failed = [failure.run for failure in result.failures]
        along = axes.get_xaxis_transform()
        axes.plot(
            failed, [0.03] * len(failed), "|", color="crimson", transform=along, label="failed run"
        )
    axes.set(title="variables, each over its largest size", xlabel="runs")
    axes.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))


PLOTS: dict[str, Callable[[Axes, Any, Labels], None]] = {
    "The objective against runs": draw_objective,
    "The objective's distance from its final value": draw_gap,
    "The violation against runs": draw_violation,
    "The variables' paths": draw_variables,
}


def result_figure(result: Any) -> Figure:
    """All four plots in one pyplot figure."""
    from matplotlib import pyplot

    figure, grid = pyplot.subplots(2, 2, figsize=(11, 7), layout="constrained")
    for axes, draw in zip(grid.flat, PLOTS.values(), strict=True):
        draw(axes, result, Labels.numbered(result.x.size))
    return figure
