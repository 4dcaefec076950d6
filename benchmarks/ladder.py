"""Draws `docs/ladder.png`: the level that difference tables find, at ever finer spacings."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from noise_estimation import ecnoise

SPACINGS, PLACES = np.geomspace(1e-7, 1e-1, 13), 1 + np.random.default_rng(0).random(41)
_rng = np.random.default_rng(1)
FUNCTIONS = {
    "Random noise stays": lambda x: np.exp(x) + 1e-3 * _rng.standard_normal(x.size),
    "So does the last digit": lambda x: np.round(1e3 * np.exp(x), 5),
    "Fine shape falls away smoothly": lambda x: np.exp(x) + 0.1 * np.sin(3e3 * x),
    "Jumps vanish at once": lambda x: np.exp(x) + 1e-2 * np.sin(np.floor(300 * x) ** 2),
}


def main():
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.subplots()
    for label, function in FUNCTIONS.items():
        levels = [
            np.median([ecnoise(function(x + spacing * np.arange(8))).sigma for x in PLACES])
            for spacing in SPACINGS
        ]
        axes.loglog(SPACINGS, levels, "o-", label=label)
    axes.set(xlabel="Spacing of the runs", ylabel="Level that a table finds")
    axes.legend(frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs" / "ladder.png", dpi=110)
