"""Runs for a pool: with replicates, on shared or fresh seeds, and outliers told from chance."""

import numpy as np

from noise_estimation.types import Array

from ...problem.exchange import SEEDS, Runs
from ..core.pool import Entry
from ..models.wide import WideModel
from ..tuning import ReplicatesTuning as Tuning


def sample(
    model: WideModel, points: Array, replicates: int, paired: bool, rng: np.random.Generator
) -> Runs[list[Entry | None]]:
    """Add an entry for each point; None where all its runs have failed.

    `paired` runs share seeds.
    """
    if not len(points):
        return []
    pool, seeds = model.pool, rng.integers(SEEDS, size=(replicates, 1 if paired else len(points)))
    seeds = np.broadcast_to(seeds, (replicates, len(points)))
    tiled = np.tile(points, (replicates, 1))
    runs = yield from model.history.sample(tiled, seeds.ravel().tolist(), rng)
    group, entries = pool.new_group(), list[Entry | None]()
    for row in range(len(points)):
        good = [run for run in runs[row :: len(points)] if np.isfinite(run[2][0])]
        group = group if paired else pool.new_group()
        entries.append(Entry(good[0][0], group, good) if good else None)
    pool.add([entry for entry in entries if entry], model.centre)
    return entries


def replicate(model: WideModel, others: Array, rng: np.random.Generator) -> Runs[None]:
    """Run the centre again, to see its random noise. The `others` share the batch."""
    before = model.centre.runs[-1][2]
    *_, again = yield from sample(model, np.vstack([others, model.centre.x]), 1, False, rng)
    if again:
        model.note_scatter((again.mean - before) / 2**0.5)


def examine(model: WideModel, rng: np.random.Generator) -> Runs[bool]:
    """Look into the run that is furthest out, if any is far out. True if the pool has changed.

    If a fresh run beside it agrees, it is the function's own shape. If not, it is an outlier where
    it belongs to its very point, and a rare event, which is part of the mean, where it does not.
    """
    history, pool, posterior = model.history, model.pool, model.posterior
    predicted, deviations = posterior.left_out()
    if history.seed is not None:  # runs on one seed would vouch for each other
        predicted = posterior.rows(model.points)
        deviations[:, : model.outputs] = np.maximum(deviations[:, : model.outputs], model.misfit)
    columns = np.flatnonzero(history.limited)[bool(posterior.fit_of) :]
    columns = np.append(columns, posterior.outputs + np.arange(min(posterior.fit_of, 100)))
    # Where the noise has heavy tails, no run is too far out to be true.
    if not (columns := columns[~model.heavy_tailed[columns]]).size:
        return False
    counts = np.array([[entry.count] for entry in pool.entries])
    scores = np.abs(pool.means - predicted)[:, columns] / (deviations[:, columns] + 1e-300)
    # One run in a mean stands out more from the others than the mean does from its prediction.
    scores *= np.minimum(counts, 3) ** 0.5 * np.array([[not one.examined] for one in pool.entries])
    row, column = np.unravel_index(scores.argmax(), scores.shape)
    # Without noise most surprises are the model's own fault, so false alarms raise the bar.
    least = Tuning.FAR_OUT if model.noisy.any() else history.suspicion.threshold**0.5 / 2
    if scores[row, column] <= least or not (model.noisy.any() or model.space.continuous.any()):
        return False
    entry, output = pool.entries[row], columns[column]
    entry.examined, expected = True, predicted[row, output]
    index = int(np.argmax([abs(values[output] - expected) for _, _, values in entry.runs]))
    x, seed, values = entry.runs[index]
    miss = abs(values[output] - expected)
    if miss < Tuning.FAR_OUT * deviations[row, output] * entry.count**0.5:
        return False
    (fresh,) = yield from sample(model, x[None], 1, False, rng)
    agrees = fresh is None or abs(fresh.mean[output] - values[output]) < miss / 2
    history.suspicion.note(wrong=not agrees)
    if fresh is None or agrees:
        if fresh:
            fresh.examined = True
        return True
    if seed is None:  # an outlier comes again at its point, and a rare event does not
        again = yield from history.rerun(x)
        chance = not abs(again[output] - values[output]) < miss / 2
    else:  # a rare event comes again on its seed, and an outlier does not
        ((_, _, again),) = yield from history.sample(x[None], [seed], rng)
        chance = bool(abs(again[output] - values[output]) < miss / 2)
    # Where the fresh run is far out too, the noise is large there, and the event is not rare.
    # Nor does an erratic region say anything of the noise at an answer that lies far below it.
    ordinary = abs(fresh.mean[output] - expected) < Tuning.ORDINARY * miss
    if chance and ordinary and posterior.near(fresh.mean, output):
        far = np.abs(values - predicted[row]) > Tuning.FAR_OUT * deviations[row]
        far[0] |= far[model.outputs :].any()  # a fit's cost is made of its residuals
        model.note_rare_event(far)
    if not chance and entry in pool.entries:
        history.set_aside(x, values)
        pool.discard(entry, index)
        model.centre = model.centre if model.centre in pool.entries else fresh
    posterior.search_again()
    return True
