"""Makes runs and judges them. Every request passes through here, so none is made twice by chance.

This is also the one place where a run is set aside, so no model or noise table sees it again.
"""

import numpy as np

from noise_estimation.types import Array, Mask

from ...problem.exchange import SEEDS, Outcome, Request, Runs, mean_of
from ..tuning import AGREEMENT, GROSS, NINES
from ..tuning import HistoryTuning as Tuning
from .limits import Limits
from .outliers import Suspect, Suspicion
from .pool import row_of
from .sentinels import Sentinels, could_be_sentinel, dwarfs
from .store import RunStore, key_of


class FailingEverywhere(Exception):
    """So many runs in a row have failed that going elsewhere is no longer worth trying."""


class History(RunStore):
    """The store of runs, with the one judge of what goes into it.

    `outliers` lists the runs that a run beside them contradicted.
    """

    def __init__(self, movable: Mask, limits: Limits, capacity: int, seed: int | None) -> None:
        self.limits, self.limited, outputs = limits, limits.limited, 1 + limits.lower.size
        super().__init__(movable, outputs, capacity)
        self.seed = seed  # of every run but those of `sample`, if the simulator takes one
        self.replicates = 1  # how many runs each value is the mean of
        self._failures_in_a_row = 0
        # A whole stencil may fail around one bad trial point; twice that is no accident.
        self._most_failures_in_a_row = 4 * movable.size + 16
        self._suspicious_streak = self._most_failures_in_a_row // 4
        self.suspicion = Suspicion()
        self.sentinels = Sentinels()
        self.outliers: list[tuple[Array, Array]] = []
        self._confirmed: set[bytes] = set()
        self._largest = np.zeros(outputs)

    def ordinary(self, values: Array) -> bool:
        """Whether a run could be taken in without a second opinion on its size."""
        largest = np.where(self._largest > 0, self._largest, 1.0)
        return bool(
            (np.abs(values) <= GROSS * largest)[self.limited].all()
        ) and not self.sentinels.among(values)

    def confirmed(self, point: Array) -> bool:
        """Whether a second run has confirmed this one."""
        return key_of(point) in self._confirmed

    def evaluate(self, points: Array, slopes: bool = False) -> Runs[Array]:
        """The outputs at each point, with a row of NaN for a failure."""
        values = yield from self._run(points, slopes)
        first = not self._largest.any()
        new = (self.points.copy(), self.values) if first else (points, values)
        if gross := self._gross(new[1]):
            yield from self.examine(
                [Suspect(new[0][row].copy(), output, 0.0) for row, output in gross]
            )
            values = self.values_at(points)
            self._largest = np.fmax(self._largest, np.fmax.reduce(np.abs(values), axis=0))
        return values

    def examine(self, suspects: list[Suspect]) -> Runs[bool]:
        """Run a replicate beside each suspect, and keep it only if that agrees.

        True if any went.
        """
        suspects = [
            one for one in suspects if self.limited[one.output] and self._open_to_doubt(one.x)
        ]
        if not suspects or self._size < 2:
            return False
        replicates = np.array([self._beside(one.x, Tuning.REPLICATE) for one in suspects])
        before = len(self.sentinels.runs)
        values = yield from self._run(replicates)
        for attempt in range(
            2, 1 + Tuning.MOST_REPLICATES
        ):  # a failed run says nothing of a suspect
            for row in np.flatnonzero(np.isnan(values[:, 0])).tolist():
                if self._open_to_doubt(suspects[row].x):
                    replicates[row] = self._beside(suspects[row].x, attempt * Tuning.REPLICATE)
            values = yield from self._run(replicates)
        for suspect, replicate in zip(suspects, replicates, strict=True):
            yield from self._judge(suspect, replicate)
        return len(self.sentinels.runs) > before or not all(
            self.confirmed(one.x) for one in suspects
        )

    def sample(
        self, points: Array, seeds: list[int], rng: np.random.Generator
    ) -> Runs[list[tuple[Array, int | None, Array]]]:
        """Fresh runs: each one's point, seed, and outputs and residuals. Seeded ones are not kept.

        The seeds are used if the simulator takes any. A failed run has NaN.
        """
        points = self._apart(points, rng) if self.seed is None else points
        request = Request(points, 0, None if self.seed is None else tuple(seeds))
        outcomes = yield request
        rows = np.array([self._row(*run) for run in zip(points, outcomes, strict=True)])
        values = rows[:, : self._missing.size]
        for x, outcome, own in zip(points, outcomes, values, strict=True):
            if np.isnan(own[0]):
                self._note_failure(x)
            elif self.seed is None and not self.knows(x):
                self._keep(x, outcome, own.copy())
        if doubted := [row for row, _ in self._gross(values)]:
            trusted = yield from self.evaluate(points[doubted])
            # Another seed may well give another value. That is chance, and no reason for doubt.
            wrong = (trusted != values[doubted]) if self.seed is None else np.isnan(trusted)
            rows[np.array(doubted)[wrong.any(axis=1)]] = np.nan
            rows[[self.sentinels.among(own) for own in values]] = np.nan
        yield from self._outlasted_outage()
        return [(x, request.seed(row), rows[row]) for row, x in enumerate(points)]

    def rerun(self, point: Array) -> Runs[Array]:
        """The outputs and residuals of a second run at the very same point."""
        (outcome,) = yield Request(point[None], 0, None if self.seed is None else (self.seed,))
        return self._row(point, outcome)

    def outage_ends(self, good: Array) -> Runs[bool]:
        """Run a point that has worked until it works again. False if it never does."""
        for _ in range(self._most_failures_in_a_row):
            if np.isfinite((yield from self.rerun(good))[0]):
                return True
        return False

    @property
    def failing(self) -> bool:
        """Whether the last run has failed."""
        return self._failures_in_a_row > 0

    def set_aside(self, point: Array, row: Array) -> None:
        self.outliers.append((point, row[: self._missing.size]))
        if np.array_equal(self.value_at(point), self.outliers[-1][1]):
            self._remove((self.points == point).all(axis=1))
            self._seen[key_of(point)] = self._missing

    def average_more(self, factor: int) -> None:
        """From now on, make each value the mean of `factor` times as many runs. Forget the old."""
        self.replicates *= factor
        self._forget_all()

    def recall(self, points: Array) -> None:
        """Bring back old runs that newer ones have pushed out."""
        held = {key_of(point) for point in (*self.points, *(x for x, _ in self.outliers))}
        for point in points:
            if key_of(point) not in held and np.isfinite(self.value_at(point)[0]):
                self._store(point, self.value_at(point))

    def add(self, point: Array, outcome: Outcome) -> None:
        """Record one run."""
        values = self._usable(point, outcome)
        if np.isnan(values[0]):
            self._fail(point)
        else:
            self._keep(point, outcome, values)

    def _row(self, point: Array, outcome: Outcome) -> Array:
        if np.isnan(self._usable(point, outcome)[0]):
            return np.full(self._missing.size + self.width, np.nan)
        return row_of(outcome)

    def _usable(self, point: Array, outcome: Outcome) -> Array:
        """A run's outputs; NaN if it failed, or gave a sentinel."""
        values = outcome.values
        for sentinel in () if values is None else self.sentinels.repeated(values):
            self._mark(*sentinel)
        if values is not None and self.sentinels.among(values):
            self.sentinels.note(point.copy(), values)
            values = None
        self._failures_in_a_row = self._failures_in_a_row + 1 if values is None else 0
        return self._missing if values is None else values

    def _outlasted_outage(self) -> Runs[bool]:
        """After many failures in a row, see whether the simulator still works where it did.

        If it does not, those failures say nothing of their points, and are forgotten once it does.
        """
        if (failed := self._failures_in_a_row) < self._suspicious_streak:
            return False
        good, outage = self.latest(1)[0], False
        while np.isnan((yield from self.rerun(good))[0]):
            if self._failures_in_a_row > self._most_failures_in_a_row:
                raise FailingEverywhere
            outage = True
        if outage:
            self._forget_failures(failed)
        else:  # the failures lie in a region of their own, where such streaks are usual
            self._suspicious_streak = self._most_failures_in_a_row
        return outage

    def _run(self, points: Array, slopes: bool = False) -> Runs[Array]:
        keys = [key_of(point) for point in points]
        fresh = {key: index for index, key in enumerate(keys) if key not in self._seen}
        if fresh:
            batch = points[list(fresh.values())]
            tiled = np.tile(batch, (self.replicates, 1))
            tiled[len(batch) :] = self._apart(tiled[len(batch) :], np.random.default_rng(self.runs))
            turns = np.repeat(np.arange(self.replicates), len(batch))
            seeds = None if self.seed is None else tuple(((self.seed + turns) % SEEDS).tolist())
            outcomes = yield Request(tiled, slopes and keys[0] in fresh, seeds)
            for row, point in enumerate(batch):
                self.add(point, mean_of(outcomes[row :: len(batch)]))
            if (yield from self._outlasted_outage()):
                return (yield from self._run(points, slopes))
        return np.array([self._seen[key] for key in keys]).reshape(-1, self._missing.size)

    def _gross(self, values: Array) -> list[tuple[int, int]]:
        """The rows that dwarf all earlier runs, each with the output in which it does."""
        if not self._largest.any():  # the first batch is measured against most of its own runs
            known = np.abs(np.vstack([self.values, values[~np.isnan(values[:, 0])]]))
            self._largest = np.quantile(known, 0.3, axis=0, method="higher")
        sizes = np.nan_to_num(np.abs(values))
        excess = self.limited * sizes / np.where(self._largest > 0, self._largest, 1.0)
        excess[self.limited & np.isin(sizes, NINES) & (excess > 1)] += GROSS
        gross = excess.max(axis=1, initial=0.0) > GROSS
        self._largest = np.maximum(self._largest, sizes[~gross].max(axis=0, initial=0.0))
        # Of runs that share a huge value, one speaks for all.
        outputs = {row: int(excess[row].argmax()) for row in np.flatnonzero(gross).tolist()}
        rows = {(output, values[row, output]): row for row, output in outputs.items()}
        # Many different huge values are the function's own, so the largest few speak for the rest.
        found = [(row, output) for (output, _), row in rows.items()]
        return sorted(found, key=lambda place: -excess[place])[: Tuning.MOST_GROSS]

    def _open_to_doubt(self, point: Array) -> bool:
        return not self.confirmed(point) and bool((self.points == point).all(axis=1).any())

    def _judge(self, suspect: Suspect, replicate: Array) -> Runs[None]:
        x, output = suspect.x, suspect.output
        own, beside = self.value_at(x), self.value_at(replicate)
        value = float(own[output])
        if np.isnan(value):  # another suspect has shown it to be a sentinel
            return
        column = self.values[np.argsort(self._distances(x)), output]
        confirmed, expected = suspect.verdict(value, beside[output], column[: 2 * x.size + 4])
        exact = abs(beside[output] - value) <= Tuning.ROUNDING * np.quantile(np.abs(column), 0.8)
        confirmed |= bool(exact)
        if confirmed and not exact and len(self.outliers) > 1:  # the replicate may be one too
            # Within the span of the runs, and so within the bounds.
            replicate = np.clip(2 * replicate - x, self.points.min(axis=0), self.points.max(axis=0))
            (beside,) = yield from self._run(replicate[None])
            confirmed, expected = suspect.verdict(value, beside[output], column[: 2 * x.size + 4])
        if could_be_sentinel(value, column[column != value][: 2 * x.size + 2], own):
            # No true value this far out is the same at two points that are well apart.
            distances = np.sort(self._distances(x))
            nearest = distances[column != value].min(initial=np.inf)
            apart = bool((distances[column == value] > Tuning.NEIGHBOUR * nearest).any())
            if self.width and not output:  # different residuals may have the same cost by symmetry
                apart &= not np.ptp(
                    self.residuals_at(self.points[self.values[:, 0] == value]), axis=0
                ).any()
            if not apart and beside[output] == value:
                there = self._beside(x, Tuning.NEIGHBOUR, slice(output, output + 1))
                (neighbour,) = yield from self._run(there[None])
                apart = neighbour[output] == value or dwarfs(value, neighbour[output])
            if apart:
                self._mark(output, value)
                return
            if not confirmed:
                self.sentinels.seen_once.add((output, value))
        self.suspicion.note(wrong=not confirmed)
        if confirmed:
            self._confirmed |= {key_of(x), key_of(replicate)}
            return
        self._remove((self.points == x).all(axis=1))
        # As a replicate it may have condemned an honest run, which its own replicate now bears out.
        near = Tuning.REPLICATE * np.ptp(self.points, axis=0)
        cleared = [
            run
            for run in self.outliers
            if (np.abs(run[0] - x) <= near).all()
            and abs(run[1][output] - beside[output]) < AGREEMENT * abs(value - beside[output])
        ]
        self.outliers = [run for run in self.outliers if not any(run is one for one in cleared)]
        self.outliers.append((x, own))
        if len(self.outliers) == 2:  # outliers are common, so one replicate was too few
            self._confirmed.clear()
        # The replicate takes its place unexamined, so only if it is beyond all doubt.
        for point in (x, *(point for point, _ in cleared)):
            self._seen[key_of(point)] = beside if expected or cleared else self._missing
            if (expected or cleared) and self.width:
                self._residuals[key_of(point)] = self._residuals[key_of(replicate)]
        self.slopes.pop(key_of(x), None)
        self.jacobians.pop(key_of(x), None)

    def _mark(self, output: int, value: float) -> None:
        self.sentinels.known.add((output, value))
        held = self.values[:, output] == value
        runs = [*zip(self.points[held], self.values[held], strict=True)]
        runs += [run for run in self.outliers if self.sentinels.among(run[1])]
        self.outliers = [run for run in self.outliers if not self.sentinels.among(run[1])]
        self._remove(held)
        for x, values in runs:
            self.sentinels.note(x, values)
            if self.sentinels.among(self.value_at(x)):
                self._fail(x)
        self._largest = np.abs(self.values).max(axis=0, initial=0.0)
