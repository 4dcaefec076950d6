"""A first, rough front from a few runs: a sample of the bounds, and then the best by a model.

Each round runs the designs that a Gaussian process expects to add most to the area that the front
beats. That shows the front's whole extent and its pieces, and gives each solve a start nearby.
"""

from dataclasses import replace

import numpy as np

from noise_estimation.types import Array

from ..problem.exchange import SEEDS, Request, Runs
from ..problem.lattice import snapped
from ..problem.settings import Settings
from ..problem.standard import Problem
from ..search.spread import across, spread_starts, start_box
from ..sqp.core.limits import Limits
from ..sqp.core.space import Space
from .pareto import added_areas, unbeaten
from .parts import Known
from .scan import distinct_admissible
from .surface import Surface

# The sample has this many runs for each variable, and one more.
_SAMPLE = 3
_IN_A_ROUND, _FEWEST_ROUNDS, _MOST_ROUNDS = 6, 3, 8
# With more axes than this, so few runs make no model that is worth following.
_MOST_AXES = 20
_CANDIDATES, _MOST_MODELLED = 3000, 150
# With the goals scaled to the front, areas count up to here. Over 1, that rewards wider ends.
_CORNER = 1.3
# A design is run only if it is expected to add this much area.
_WORTH_A_RUN = 0.003
# Values this many times the middle half's spread from the median are cut off for the model.
_WILD = 1e3


def sketch(problem: Problem, settings: Settings, sign: float, runs: Known) -> Runs[None]:
    """The caller adds each outcome to `runs`. The second goal is minimized with this `sign`."""
    rng, scale = np.random.default_rng(settings.seed), settings.x_scale
    free = int((problem.lower < problem.upper).sum())

    def request(points: Array) -> Runs[None]:
        done = {x.tobytes() for x, run in runs if run.values is not None}
        if new := [x for x in distinct_admissible(problem, points) if x.tobytes() not in done]:
            seeds = (settings.seed % SEEDS,) * len(new) if settings.seeded else None
            yield Request(np.array(new), 0, seeds)

    yield from request(problem.start[None])
    if not free or not any(run.values is not None for _, run in runs):
        return
    count = max(_SAMPLE * (min(free, _MOST_AXES) + 1), settings.batch)
    yield from request(spread_starts(problem, scale, count, settings.seed))
    low, high = start_box(problem, scale)
    boxed = replace(problem, lower=low, upper=high)
    space = Space(boxed, problem.start, np.full(low.size, np.inf))
    for _ in range(int(np.clip(free + 1, _FEWEST_ROUNDS, _MOST_ROUNDS))):
        good = [(x, run) for x, run in runs if run.values is not None and boxed.admits(x)]
        if not space.width <= min(_MOST_AXES, len(good) - 2):
            return
        limits = Limits(*problem.limits(good[0][1].sizes))
        if (limits.lower == limits.upper).any():  # no sample meets an equality
            return
        points, values = np.array([x for x, _ in good]), np.array([run.values for _, run in good])
        signs = np.array([1.0, sign])
        met = np.flatnonzero(limits.met(values))
        front = met[unbeaten(values[met, :2] * signs)]
        candidates = _candidates(space, points[front] if len(front) else points, rng)
        if not len(candidates):
            return
        surface = Surface(space, points, _tamed(values), _MOST_MODELLED)
        means, count = surface.means(candidates), max(_IN_A_ROUND, settings.batch)
        likely = np.flatnonzero(limits.met(means, -surface.errors(candidates)[:, 1:] / 2))
        if len(likely):
            chosen = likely[_widening(values[front, :2] * signs, means[likely, :2] * signs, count)]
        else:
            misses = limits.violation(means) / (np.ptp(values[:, 1:], axis=0) + 1e-300)
            chosen = np.argsort(misses.sum(axis=1), kind="stable")[:count]
        if not len(chosen):
            return
        yield from request(candidates[chosen])


def _tamed(values: Array) -> Array:
    """A marker of failure or a pole would leave the model no digits for the other runs."""
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75], axis=0)
    reach = np.where(high > low, _WILD * (high - low), np.inf)
    return np.asarray(np.clip(values, middle - reach, middle + reach))


def _candidates(space: Space, front: Array, rng: np.random.Generator) -> Array:
    """Designs anywhere, between two of the front's, and around those at every distance."""
    problem = space.problem
    count = _CANDIDATES // (12 if len(problem.linear.matrix) else 3)  # each may take a projection
    shape = (count, problem.start.size)
    # Optima often lie on bounds, so some of the draws are put there.
    anywhere = across(problem, None, rng.uniform(-0.15, 1.15, shape).clip(0, 1), closed=True)
    first, second = front[rng.integers(len(front), size=(2, count))]
    between = first + rng.uniform(-0.3, 1.3, (count, 1)) * (second - first)
    moves = rng.normal(size=shape) * 10 ** rng.uniform(-2, 0, (count, 1))
    around = first + moves * (rng.random(shape) < 0.6) * (problem.upper - problem.lower)
    points = np.clip(np.vstack([anywhere, between, around]), problem.lower, problem.upper)
    return space.admitted(snapped(problem.lattice, points))


def _widening(front: Array, hoped: Array, count: int) -> list[int]:
    """The rows of `hoped` that add most area to the front, one after another."""
    rows = unbeaten(hoped)
    both = np.vstack([front, hoped[rows]])
    best = both[unbeaten(both)]
    extent = np.where(
        np.ptp(best, axis=0) > 0, np.ptp(best, axis=0), np.ptp(hoped, axis=0) + 1e-300
    )
    front, others = ((one - best.min(axis=0)) / extent for one in (front, hoped[rows]))
    chosen: list[int] = []
    while (
        len(chosen) < count and (areas := added_areas(front, others, _CORNER)).max() > _WORTH_A_RUN
    ):
        chosen.append(int(rows[areas.argmax()]))
        front = np.vstack([front, others[areas.argmax()]])
    return chosen
