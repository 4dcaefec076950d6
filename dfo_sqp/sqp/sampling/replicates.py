"""Runs for a pool: with replicates, on shared or fresh seeds, and with outliers told from chance."""

import numpy as np

from noise_estimation.types import Array

from ...problem.exchange import SEEDS, Runs
from ..core.history import History
from ..core.pool import Entry, Pool
from ..models.posterior import Posterior

# A run is looked into if it is this many standard deviations from what the others predict.
_FAR_OUT = 5.0


def sample(
    history: History,
    pool: Pool,
    points: Array,
    replicates: int,
    paired: bool,
    rng: np.random.Generator,
) -> Runs[list[Entry | None]]:
    """An entry for each point; None where all its runs have failed. `paired` runs share seeds."""
    seeds = rng.integers(SEEDS, size=(replicates, 1 if paired else len(points)))
    seeds = np.broadcast_to(seeds, (replicates, len(points)))
    runs = yield from history.sample(np.tile(points, (replicates, 1)), seeds.ravel().tolist(), rng)
    group, entries = pool.new_group(), list[Entry | None]()
    for row in range(len(points)):
        good = [run for run in runs[row :: len(points)] if np.isfinite(run[2][0])]
        group = group if paired else pool.new_group()
        entries.append(Entry(good[0][0], group, good) if good else None)
    return entries


def examine(
    history: History, pool: Pool, posterior: Posterior, rng: np.random.Generator
) -> Runs[bool]:
    """Look into the run that is furthest out, if any is far out. True if the pool has changed.

    If a fresh run beside it agrees, it is the function's own shape. If not, it is an outlier where
    it belongs to its very point, and a rare event, which is part of the mean, where it does not.
    """
    predicted, deviations = posterior.left_out()
    columns = np.flatnonzero(history.limited)[bool(posterior.fit_of) :]
    columns = np.append(columns, posterior.outputs + np.arange(min(posterior.fit_of, 100)))
    counts = np.array([[entry.count] for entry in pool.entries])
    scores = np.abs(pool.means - predicted)[:, columns] / (deviations[:, columns] + 1e-300)
    # One run in a mean stands out more from the others than the mean does from its prediction.
    scores *= np.minimum(counts, 3) ** 0.5 * np.array([[not one.examined] for one in pool.entries])
    row, column = np.unravel_index(scores.argmax(), scores.shape)
    if scores[row, column] <= _FAR_OUT:
        return False
    entry, output = pool.entries[row], columns[column]
    entry.examined, expected = True, predicted[row, output]
    index = int(np.argmax([abs(values[output] - expected) for _, _, values in entry.runs]))
    x, seed, values = entry.runs[index]
    miss = abs(values[output] - expected)
    if miss < _FAR_OUT * deviations[row, output] * entry.count**0.5:
        return False
    (fresh,) = yield from sample(history, pool, x[None], 1, False, rng)
    pool.add([fresh] if fresh else [])
    if fresh is None or abs(fresh.mean[output] - values[output]) < miss / 2:
        if fresh:
            fresh.examined = True
        return True
    if seed is None:  # an outlier comes again at its point, and a rare event does not
        again = yield from history.rerun(x)
        chance = not abs(again[output] - values[output]) < miss / 2
    else:  # a rare event comes again on its seed, and an outlier does not
        ((_, _, again),) = yield from history.sample(x[None], [seed], rng)
        chance = bool(abs(again[output] - values[output]) < miss / 2)
    for other in pool.entries if chance else ():
        if other.group == entry.group:
            other.chance = other.examined = True
    if not chance and entry in pool.entries:
        history.set_aside(x, values)
        pool.discard(entry, index)
    posterior.search_again()
    return True
