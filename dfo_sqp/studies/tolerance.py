"""The share of a design's builds that meet every limit, when its variables scatter.

Many builds are drawn on a model of a few runs. Further runs go to the builds that the model cannot
tell to pass or fail. Each is predicted before it is run, which shows how far to trust the model.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from noise_estimation.types import Array, Mask

from ..problem.exchange import SEEDS, Request, Runs
from ..problem.standard import Problem
from ..sqp.core.limits import Limits
from ..sqp.core.space import Space
from .parts import Known
from .surface import Surface

# Builds are drawn until about this many fail, within these counts and this many numbers in all.
_FAILING, _FEWEST, _MOST, _MOST_NUMBERS = 600, 2**14, 2**18, 2**23
# The first runs scatter this many times as widely as the builds, since limits matter in the tails.
_WIDER = 1.5
# The model's length is expected to be this many standard deviations of a build.
_LENGTH = 12.0
# Runs end once the builds in doubt are under this share of those that fail, or of those that pass.
_IN_DOUBT = 0.15
_ROUGH_ROUNDS, _MOST_ROUNDS = 3, 20
# After this many rounds with no good run the simulator is down, and the model cannot be checked.
_MOST_FAILED_ROUNDS = 2
# A known run is of use within this many standard deviations of the design, in every variable.
_NEARBY = 6.0
# A run that refutes the model casts doubt on the builds that have it among so many nearest runs.
_NEIGHBOURS = 2
_SIGMAS, _FOR_CAUSES = 3.0, 4096


@dataclass(frozen=True)
class Scatter:
    """The standard deviation of each variable: a `fixed` part, and a `share` of its value.

    Both are in the user's units. The solver sees the logarithms of the `logarithmic` variables.
    """

    fixed: Array
    share: Array
    logarithmic: Mask

    @property
    def varied(self) -> Mask:
        return np.asarray(self.fixed + self.share > 0)

    def builds(self, x: Array, normals: Array) -> Array:
        """`normals` has a column for each variable that is varied."""
        logs, draws = self.logarithmic, np.zeros((len(normals), x.size))
        draws[:, self.varied] = normals
        values = np.where(logs, np.exp(x * logs), x)
        changes = draws * (self.fixed + self.share * np.abs(values))
        factors = np.maximum(1 + changes / np.where(logs, values, np.inf), 1e-3)
        return np.asarray(x + np.where(logs, np.log(factors), changes))


@dataclass(frozen=True)
class Builds:
    """The builds of the design `x`. Its outputs are followed by the sums of its linear constraints.

    `values` has a row for each build, and `causes` each variable's share of each output's variance.
    `miss` is how many of the model's standard errors the checks were off, in the mean square.
    """

    x: Array
    limits: Limits
    nominal: Array
    values: Array
    causes: Array
    share: float
    error: float
    runs: int
    failed: int
    miss: float
    outside: float  # the share of builds beyond the bounds, where the model is all there is

    def record(self) -> dict[str, Any]:
        """For the journal and the report."""
        met = np.append(1.0, (self.limits.slack(self.values) >= 0).mean(axis=0))
        table = {
            "nominal": self.nominal,
            "mean": self.values.mean(axis=0),
            "sd": self.values.std(axis=0),
            "met": met,
            "causes": self.causes,
            "x": self.x,
        }
        counts = {key: getattr(self, key) for key in ("runs", "failed", "miss", "outside")}
        return {"yield": self.share, "yield_error": self.error, **counts} | {
            key: one.tolist() for key, one in table.items()
        }


def measure_builds(
    problem: Problem,
    scatter: Scatter,
    x: Array,
    seeded: bool,
    batch: int,
    rarest: float = 0.05,
    known: Known | None = None,
) -> Runs[Builds | None]:
    """`rarest` is the least share of failing builds that matters. None if too many runs fail.

    With `known` runs, the question is only whether that share is met, and those nearby are used.
    """
    from scipy.stats import qmc  # slow to load

    size, rng, linear = int(scatter.varied.sum()), np.random.default_rng(0), problem.linear
    count = int(np.clip(2 ** np.ceil(np.log2(_FAILING / rarest)), _FEWEST, _MOST))
    normals = ndtri(qmc.Sobol(size, seed=rng).random(count).clip(1e-12, 1 - 1e-12))
    runs = _Runs(problem, seeded, rng)
    wide = scatter.builds(x, _WIDER * normals[:1000])
    runs.recall(known or [], x, _NEARBY * wide.std(axis=0) / _WIDER)
    first = max(2 * size + 3 - runs.count // 2, size + 1, batch)
    yield from runs.add(np.vstack([x, runs.allowed(wide)[:first]]))
    if len(runs.values) < size + 2:
        return None
    own = problem.limits(runs.sizes)
    lower, upper = np.append(own[0], linear.lower), np.append(own[1], linear.upper)
    # No build meets an equality, so those are left out.
    limits = Limits(np.where(lower < upper, lower, -np.inf), np.where(lower < upper, upper, np.inf))
    builds = scatter.builds(x, normals[: max(_MOST_NUMBERS // (1 + lower.size), 2**10)])
    sums, spread = builds @ linear.matrix.T, builds.std(axis=0) * scatter.varied
    free = replace(problem, lower=x - 1e3 * spread, upper=x + 1e3 * spread, lattice={})
    space, scores = (
        Space(free, x, _LENGTH * spread, np.zeros(x.size, bool)),
        np.empty((0, 1 + own[0].size)),
    )
    failed_rounds = 0
    for number in range(_MOST_ROUNDS + 1):
        surface = Surface(space, runs.points, runs.values)
        miss = np.sqrt((scores**2).sum(axis=0) / max(len(scores), 1))
        values = np.hstack([surface.means(builds), sums])
        doubt = _doubt(surface, space, runs, Limits(*own), miss, builds)
        doubt = np.hstack([doubt, 0 * sums])
        met, surely, possibly = (limits.met(values, sign * doubt) for sign in (0, -1, 1))
        share, unsure = float(met.mean()), possibly & ~surely
        settled = unsure.mean() <= _IN_DOUBT * max(min(share, 1 - share), rarest / 5)
        # A design that is far short of the share will be left, so a rough figure will do.
        short = known is not None and 1 - possibly.mean() > max(2 * rarest, unsure.mean() / 2)
        settled |= short and number >= _ROUGH_ROUNDS
        if (settled and len(scores)) or number == _MOST_ROUNDS:
            break
        order = rng.permutation(len(builds))
        points = runs.allowed(builds[order[np.argsort(~unsure[order], kind="stable")[:1000]]])[
            : max(size + 2, batch)
        ]
        asked = len(points)
        points, seen = yield from runs.add(points)
        failed_rounds = failed_rounds + 1 if asked and not len(points) else 0
        if failed_rounds == _MOST_FAILED_ROUNDS:
            return None
        if len(points):
            new = (seen - surface.means(points)) / (surface.errors(points, of_a_run=True) + 1e-300)
            scores = np.vstack([scores[-len(new) :], new])
    variance, parts = surface.effects(*builds[rng.integers(len(builds), size=(2, _FOR_CAUSES))])
    by_chance = _SIGMAS * np.sqrt((share * (1 - share) + 1 / len(builds)) / len(builds))
    error = (
        by_chance
        + max(possibly.mean() - share, share - surely.mean())
        + share * runs.failed / runs.count
    )
    in_sums = (linear.matrix * spread) ** 2
    causes = np.vstack(
        [
            parts / (variance[:, None] + 1e-300),
            in_sums / (in_sums.sum(axis=1, keepdims=True) + 1e-300),
        ]
    )
    nominal = np.append(surface.means(x[None]), linear.matrix @ x)
    outside = float(((builds < problem.lower) | (builds > problem.upper)).any(axis=1).mean())
    return Builds(
        x,
        limits,
        nominal,
        values,
        np.minimum(causes, 1.0),
        share,
        min(float(error), 1.0),
        runs.count,
        runs.failed,
        float(miss.max()),
        outside,
    )


def _doubt(
    surface: Surface, space: Space, runs: "_Runs", limits: Limits, miss: Array, builds: Array
) -> Array:
    """How far the model may be off in each build's constraint values.

    A model takes what it cannot follow, such as a jump, for noise, and its errors leave that out.
    So where it is sure of one side of a limit and a run fell on the other, the run's miss counts.
    """
    widths, points, seen = _SIGMAS * np.maximum(miss, 1.0), runs.points, runs.values
    doubt, at_runs = ((widths * surface.errors(own))[:, 1:] for own in (builds, points))
    means = surface.means(points)
    slack = limits.slack(means)
    refuted = (np.abs(slack) > at_runs) & ((slack >= 0) != (limits.slack(seen) >= 0))
    if refuted.any():
        misses = np.abs(seen - means)[:, 1:] * refuted
        tree = KDTree(space.coordinates(points))
        for nearest in tree.query(space.coordinates(builds), _NEIGHBOURS)[1].T:
            doubt = np.maximum(doubt, at_runs[nearest] * refuted[nearest] + misses[nearest])
    return doubt


class _Runs:
    """The good runs so far, of `count` in all."""

    def __init__(self, problem: Problem, seeded: bool, rng: np.random.Generator) -> None:
        self._problem, self._seeded, self._rng = problem, seeded, rng
        self._good: list[tuple[Array, Array]] = []
        self.count, self.sizes = 0, tuple[int, ...]()

    @property
    def points(self) -> Array:
        return np.array([x for x, _ in self._good])

    @property
    def values(self) -> Array:
        return np.array([values for _, values in self._good])

    @property
    def failed(self) -> int:
        return self.count - len(self._good)

    def allowed(self, builds: Array) -> Array:
        """The builds within the bounds, each once, less those that break a linear inequality."""
        problem, linear = self._problem, self._problem.linear
        builds = np.clip(builds, problem.lower, problem.upper)
        sums = builds @ linear.matrix.T
        broken = ((sums < linear.lower) | (sums > linear.upper)) & (linear.lower < linear.upper)
        return self._new(builds[~broken.any(axis=1)])

    def recall(self, known: Known, x: Array, reach: Array) -> None:
        """Take in the good runs within reach of x."""
        for point, run in known:
            near = (np.abs(point - x) <= reach + 1e-12 * np.abs(x)).all()
            if run.values is not None and near and len(self._new(point[None])):
                self._good.append((point, run.values))
                self.count, self.sizes = self.count + 1, run.sizes

    def _new(self, points: Array) -> Array:
        """Without repeats, which tell nothing new unless each has a seed of its own."""
        done = {x.tobytes() for x, _ in self._good}
        new = {key: x for x in points if (key := x.tobytes()) not in done}
        return points if self._seeded else np.reshape(list(new.values()), (-1, points.shape[1]))

    def add(self, points: Array) -> Runs[tuple[Array, Array]]:
        """Run the points. Returns the good ones, and their outputs."""
        points = self._new(points)
        seeds = (
            tuple(self._rng.integers(SEEDS, size=len(points)).tolist()) if self._seeded else None
        )
        outcomes, before = (yield Request(points, 0, seeds)) if len(points) else [], len(self._good)
        self.count += len(points)
        for x, run in zip(points, outcomes, strict=True):
            if run.values is not None:
                self._good.append((x, run.values))
                self.sizes = run.sizes
        return self.points[before:], self.values[before:]
