"""Both simulators at the same points: their noise, and the stencil that corrects the twin."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import stdtrit

from noise_estimation.patterns import quantum
from noise_estimation.types import Array

from ...problem.exchange import SEEDS, Outcome, Request, Runs
from ...problem.settings import Settings
from ...problem.standard import Problem
from ...search.branching import nearest_admissible
from ..parts import Known
from .correction import Correction, Layout, Pair, common_scale, features, stencil

# No step of a stencil is longer than this share of its variable's length.
_WIDEST = 0.15
# Places along the line on which noise is measured. They are uneven, so that no mesh or rounding
# keeps step with them. The second group is run only if the noise matters.
_PLACES = (1.0, 0.23, 0.59, 0.83), (0.09, 0.41, 0.71, 0.93)
# Three of the standard deviations that are reported cover the true error with this chance.
_COVERAGE = 0.98


class UnlikeTwin(ValueError):
    """The twin does not give the outputs that the accurate simulator gives."""


class Unpaired(Exception):
    """One of the simulators failed at a point that the correction cannot do without."""


@dataclass(frozen=True)
class Noise:
    """The standard deviation of each entry of the accurate row, and whether a repeat differs.

    `sigma` is the estimate, and `safe` allows for how few runs it rests on.
    """

    sigma: Array
    safe: Array
    random: bool = False


class PairedRuns:
    """Runs the twin first, so that no accurate run goes to a point that cannot be paired."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        known: Known,
        cheap: Callable[[Request], list[Outcome]],
    ) -> None:
        self._problem, self._seeded, self._cheap = problem, settings.seeded, cheap
        self._rng = np.random.default_rng([settings.seed, len(known)])
        self._known = {x.tobytes(): run for x, run in known if run.values is not None}
        self.runs: Known = list(known)  # of the accurate simulator
        self.pairs: list[Pair] = []
        self.layout = Layout(0)
        self._signs = self._rng.choice([-1.0, 1.0], problem.start.size)

    def at(self, x: Array) -> Runs[Pair]:
        if (pair := (yield from self.each(x[None]))[0]) is None:
            raise Unpaired
        return pair

    def each(self, points: Array, afresh: bool = False) -> Runs[list[Pair | None]]:
        """None for a point at which either simulator fails. A known run serves, unless `afresh`."""
        runs = [None if afresh else self._known.get(x.tobytes()) for x in points]
        seeds = self._seeds(len(points))
        seeds = seeds and tuple(
            run.seed or 0 if run else seed for run, seed in zip(runs, seeds, strict=True)
        )
        twins = self._cheap(request := Request(points, 0, seeds))
        rows = [k for k, twin in enumerate(twins) if twin.values is not None and runs[k] is None]
        for row, new in zip(rows, (yield request.part(rows)) if rows else [], strict=True):
            runs[row] = new
            self.runs.append((points[row], new))
            if new.values is not None:
                self._known[points[row].tobytes()] = new
        pairs = list(map(self._paired, points, runs, twins))
        self.pairs += filter(None, pairs)
        return pairs

    def changes(self, centre: Pair, points: Array) -> Array:
        """Those of the twin's row from the centre, on one seed. NaN where it cannot be run."""
        kept = np.array([self._problem.admits(x) for x in points])
        asked, seeds = np.vstack([centre.x, points[kept]]), self._seeds(1)
        runs = self._cheap(Request(asked, 0, seeds and seeds * len(asked)))
        unknown = np.nan * centre.cheap
        rows = np.array([unknown if run.values is None else self.layout.row(run) for run in runs])
        changes = np.tile(unknown, (len(points), 1))
        changes[kept] = rows[1:] - rows[0]
        return changes

    def at_an_edge(self, centre: Pair, steps: Array) -> bool:
        """Whether the twin fails all along some step from the centre, which may hold it there."""
        problem = self._problem.slice_at(centre.x)
        points = np.vstack([stencil(problem, centre.x, side * steps, []) for side in (1, -1)])
        if not len(points):
            return False
        both = np.vstack([points, (points + centre.x) / 2])
        tried = np.array([self._problem.admits(x) for x in both])
        failed = tried & np.isnan(self.changes(centre, both)[:, 0])
        return bool(failed.reshape(2, -1).all(axis=0).any())

    def fitted_steps(self, centre: Pair, lengths: Array, rise: Callable[[Array], float]) -> Array:
        """Steps over which the twin bends so that `rise`, of its rows' bend, is about 1.

        Shorter steps would measure noise, and longer ones the curvature of the difference. The
        signs differ from one variable to the next, so that the errors of the latter cancel.
        """
        problem, steps = self._problem.slice_at(centre.x), _WIDEST * lengths
        self._signs = -self._signs
        for _ in range(3):
            points = stencil(problem, centre.x, self._signs * steps, [])
            rises = np.array([rise(bend) for bend in self._bends(centre, points)])
            moves = np.abs(points - centre.x) / steps
            for axis, own in zip(moves.argmax(axis=1), rises, strict=True):
                steps[axis] /= np.clip(np.sqrt(own), 1.0, 30.0) if np.isfinite(own) else 3.0
            if (rises < 4).all():
                break
        return np.asarray(self._signs * steps)

    def correction(
        self, problem: Problem, centre: Pair, steps: Array, sigma: Array, bent: Sequence[Pair] = ()
    ) -> Runs[tuple[Correction, Array]]:
        """The corrected twin, and the accurate row's slopes: one column for each variable.

        Toward each of the runs that are `bent`, the correction has a curvature too.
        """
        failed: list[Array] = []
        found: dict[bytes, Pair] = {}
        wanted = len(points := stencil(problem, centre.x, steps, failed))
        while new := [x for x in points if x.tobytes() not in found]:
            for x, pair in zip(new, (yield from self.each(np.array(new))), strict=True):
                if pair:
                    found[x.tobytes()] = pair
                else:
                    failed.append(x)
            points = stencil(problem, centre.x, steps, failed)
        if len(points) < wanted:
            raise Unpaired
        around, lengths = [found[x.tobytes()] for x in points], np.abs(steps)
        level = Correction.level(self.layout, centre, scale := common_scale(self.pairs))
        moves_of = partial(features, problem, centre.x, lengths, bent=[one.x for one in bent])
        correction = level.tilted(moves_of, [*around, *bent], sigma)
        smooth = [one for one in around if (one.x == centre.x)[self._problem.whole].all()]
        moves = np.reshape([one.x - centre.x for one in smooth], (-1, lengths.size))
        changes = np.reshape([one.accurate - centre.accurate for one in smooth], (-1, scale.size))
        changes = changes - scale * np.nan_to_num(self._bends(centre, centre.x + moves))
        slopes = np.linalg.lstsq(moves / lengths, changes, rcond=None)[0].T / lengths
        return correction, slopes

    def noise(self, centre: Pair, steps: Array, matters: Callable[[Array], bool]) -> Runs[Noise]:
        """The scatter of accurate runs along a short line, with more of them if it `matters`."""
        problem, x = self._problem.slice_at(centre.x), centre.x
        points = stencil(problem, x, steps, [])
        end = nearest_admissible(problem, x + (points - x).sum(axis=0) / max(len(points), 1) ** 0.5)
        way = 0 * x if end is None else end - x
        line, noise = {0.0: centre}, Noise(0 * centre.accurate, 0 * centre.accurate)
        for places in _PLACES:
            along = np.clip(x + np.outer(places, way), problem.lower, problem.upper)
            pairs = yield from self.each(along, afresh=True)
            line |= {place: pair for place, pair in zip(places, pairs, strict=True) if pair}
            if len(line) < 5:
                continue
            noise = self._scatter(np.array(list(line)), list(line.values()), bool(way.any()))
            if not matters(noise.safe):
                return replace(noise, random=self._seeded)
        if len(line) < 5 or not (again := (yield from self.each(x[None], afresh=True))[0]):
            raise Unpaired
        return replace(noise, random=bool((again.accurate != centre.accurate).any()))

    def _scatter(self, places: Array, line: list[Pair], moved: bool) -> Noise:
        """About a parabola. The twin is of no help here, since it may share the noise."""
        table, basis = (
            np.array([one.accurate for one in line]),
            np.vander(places, 3 if moved else 1),
        )
        table, freedom = table - table[0], len(line) - basis.shape[1]
        misses = table - basis @ np.linalg.lstsq(basis, table, rcond=None)[0]
        sigma = np.sqrt((misses**2).sum(axis=0) / freedom)
        factor = max(float(stdtrit(freedom, (1 + _COVERAGE) / 2)) / 3, 1.0)
        # A few rounded values may lie on a parabola by chance.
        columns = np.array([one.accurate for one in self.pairs]).T
        rounding = np.array([quantum(column) if moved else 0.0 for column in columns]) / 12**0.5
        return Noise(np.maximum(sigma, rounding), np.maximum(factor * sigma, rounding))

    def _bends(self, centre: Pair, points: Array) -> Array:
        """The quadratic part of the twin's change from the centre to each point; NaN if unknown."""
        if not len(points):
            return np.empty((0, centre.cheap.size))
        ends, middles = np.split(
            self.changes(centre, np.vstack([points, (points + centre.x) / 2])), 2
        )
        return np.asarray(2 * (ends - 2 * middles))

    def _seeds(self, count: int) -> tuple[int, ...] | None:
        return tuple(self._rng.integers(SEEDS, size=count).tolist()) if self._seeded else None

    def _paired(self, x: Array, run: Outcome | None, twin: Outcome) -> Pair | None:
        if run is None or run.values is None or twin.values is None:
            return None
        self.layout = Layout.of(run)
        if (self.layout, run.sizes) != (Layout.of(twin), twin.sizes):
            raise UnlikeTwin(
                f"The twin gives {self.layout.row(twin).size} values, and the accurate simulator "
                f"{self.layout.row(run).size}. Make both give the same outputs."
            )
        return Pair(x, self.layout.row(run), self.layout.row(twin))
