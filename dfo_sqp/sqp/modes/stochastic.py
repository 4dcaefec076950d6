"""The stochastic mode: SQP steps on a Gaussian-process model of wide runs.

No single run judges a step, so there is no line search. Each iteration solves the subproblem on the
posterior mean, and runs its end and the points that tell most about the minimum. Under heavy noise
that goes on to the end. Under light noise it is an opening, which differences then finish.
"""

from dataclasses import replace

import numpy as np

from noise_estimation.types import Array

from ...problem.exchange import Runs
from ..core.comparison import Incumbent, Progress, best_run
from ..core.estimate import Estimate
from ..core.merit import Merit
from ..core.pool import Entry
from ..core.qp import Region
from ..core.scaling import ran_away
from ..loop import Ending, Kind
from ..models.posterior import LocalPosterior
from ..models.wide import WideModel
from ..sampling.replicates import examine, replicate, sample
from ..status import Reason
from ..steps.design import candidates, expected_losses, most_telling, opening_design
from ..steps.step import Step
from ..steps.subproblem import Planner, restoring_move
from ..termination.accuracy import Accuracy
from ..termination.tracker import Standing, Tracker
from ..tuning import (
    AIM,
    ANSWER_CAUTION,
    EXCESS_MARGIN,
    INSIDE_ERRORS,
    MEAN_MARGIN,
    STEP_CAUTION,
    TOLERATED_SHARE,
    WIDE_RADIUS,
)
from ..tuning import StochasticTuning as Tuning


class Stochastic:
    """Owns the model of wide runs. With `always_average`, it never hands over to another mode.

    `guessed` says that the units of its space come from the bounds, and have not been measured.
    """

    kind = Kind.STOCHASTIC
    incumbent: Incumbent

    def __init__(
        self,
        model: WideModel,
        accuracy: Accuracy,
        tracker: Tracker,
        rng: np.random.Generator,
        batch: int,
        always_average: bool,
        guessed: bool = False,
    ) -> None:
        self.model, self._accuracy, self._tracker = model, accuracy, tracker
        self._rng, self._batch, self._always_average = rng, batch, always_average
        self._guessed = guessed
        self._planner = Planner(np.eye(1, model.outputs)[0])
        self._progress = Progress()
        self._excesses: list[float] = []  # by the last three fits
        self._failed = self._draws = self._replicated = 0
        self._begun = self.light = self._nearly_settled = False

    def plan(self) -> Runs[None]:
        model = self.model
        if not self._begun:
            yield from self._run_opening()
        model.fit(self.light)
        for _ in range(Tuning.MOST_EXAMINED):
            if not (yield from examine(model, self._rng)):
                break
            model.fit(self.light)
        if not self._begun:
            self._begun, local = True, model.at_entry(model.pool.entries.index(model.centre))
            self._price = self._priced(self._subproblem(local), local)
        scores = self._scores(self._price)
        model.move_to(row := int(scores.argmin()))
        self._local = model.at_entry(row)
        self._step = self._subproblem(self._local)
        self._planner.remember(self._step)
        self._price = self._priced(self._step, self._local)
        excess, weights = self._outlook(row)
        excess += self._withheld()
        if not (self.light or model.space.problem.lattice):
            # The doubt swings from fit to fit, so no single fit makes or unmakes a success.
            self._excesses = [*self._excesses[-2:], excess]
            excess = max(sorted(self._excesses)[len(self._excesses) // 2], self._step.gain)
        # The search may pass outside the limits. The answer at hand keeps their margins if that
        # makes it a success, and otherwise meets them if any point does.
        for share in (Tuning.SHARE_OF_MARGIN, 0.0)[self.light :]:
            tolerances = self._tolerances(model.errors, model.sigma, share)
            best = int(np.lexsort((scores, ~model.limits.met(model.values, tolerances)))[0])
            self._lead(best, weights, excess + float(scores[best] - scores[row]))
            if self._tracker.standing == Standing.SETTLED:
                break

    def test(self) -> Runs[Reason | None]:
        yield from ()
        incumbent, model = self.incumbent, self.model
        space, value = model.space, self._local.value[0]
        if ran_away(space.problem, model.centre.x, space.units, value) and incumbent.feasible:
            return Reason.RAN_AWAY
        outrun = np.abs(self._local.point).max() > Tuning.OUTRUN and not model.space.problem.lattice
        if outrun or (self._guessed and (model.lengths < Tuning.MISJUDGED).any()):
            return Reason.WRONG_LENGTHS
        if self.light:
            return Reason.LIGHT_NOISE if self._spent() else None
        if self._failed > Tuning.MOST_FAILED_ROUNDS:
            return Reason.STALLED
        lacking = (
            model.limits.violation(self._local.value) > Tuning.CLEARLY * self._local.value_error[1:]
        )
        if (
            self._step.elastic
            and lacking.any()
            and self._progress.idle > Tuning.PATIENCE + model.space.size
        ):
            return Reason.INFEASIBLE
        # A few rare events say little of how often they come, so only tol or the budget ends that.
        if self.model.heavy_tailed.any() and self._accuracy.asked(incumbent) is None:
            return None
        done = self._accuracy.reached(incumbent, self._expected_excess, self._draws)
        return Reason.STATIONARY if done and self._tracker.standing == Standing.SETTLED else None

    def step(self) -> Runs[Reason | None]:
        model, step, pool = self.model, self._step, self.model.pool
        replicates = 1 if self.light else pool.replicates
        # Runs on one seed measure a level only once between them, and share their rare events. A
        # limit, a fit and heavy tails need more.
        noisy_limit = (model.noisy & (step.weights != 0))[1:].any()
        apart = noisy_limit or model.history.width or model.heavy_tailed.any()
        paired = model.history.seed is not None and not apart
        count = 2 + paired * (model.space.size + 1) // 2
        count = max(count, 0 if self.light else round(Tuning.GROWTH * pool.runs / replicates))
        count = max(count, -(-self._batch // replicates))
        points = self._design(self._targets(), count, replicates)
        entries = yield from sample(model, points, replicates, paired, self._rng)
        self._draws += replicates * (1 if paired else len(points))
        self._failed = (self._failed + 1) * (not any(entries))
        if entries and entries[0] and not self.light:
            yield from self._correct(entries[0])
        if pool.runs >= Tuning.BETWEEN_REPLICATES * self._replicated and self._noise_in_doubt:
            self._replicated = pool.runs
            yield from replicate(model, model.centre.x[None][:0], self._rng)
        return None

    def ending(self, reason: Reason) -> Runs[Ending]:
        yield from ()
        if (
            reason == Reason.WRONG_LENGTHS and self._guessed
        ):  # a model on those lengths is no judge of its runs
            history = self.model.history
            best = best_run(history.values, self.model.limits)
            return Ending(reason, history.points[best].copy())
        return Ending(reason, self.model.centre.x if self.light else self.incumbent.estimate.x)

    def replicated(self, count: int) -> Runs[Array]:
        x = self.incumbent.estimate.x
        (entry,) = yield from sample(self.model, x[None], count, False, self._rng)
        runs = entry.runs if entry else []
        return np.array([values[: self.model.outputs] for _, _, values in runs])

    def slope_misses(self) -> Runs[Array]:
        """Central differences along the principal axes, less the model's, in standard errors."""
        model, step, x = self.model, self._step, self.incumbent.estimate.x
        noise = float(np.abs(step.weights) @ np.maximum(self._local.sigma, model.misfit))
        axes, levels, _ = step.free_curvature(self._local.covariance(step.weights))
        arms = (axes * np.minimum(np.sqrt(2 * Tuning.NEAR_RISE * noise / levels), WIDE_RADIUS)).T
        ends = model.space.moved(x, np.vstack([arms, -arms]) * model.lengths)
        if not len(arms) or len(points := model.space.admitted(ends)) < len(ends):
            return np.empty(0)
        expected = model.posterior.rows(model.space.coordinates(points))[:, : model.outputs]
        # So many repeats resolve a gain of the claimed excess. They at most double the runs.
        claimed = max(self.incumbent.estimate.excess, self._accuracy.asked(self.incumbent) or 0.0)
        enough = len(arms) * noise / (4 * Tuning.NEAR_RISE * claimed + 1e-300)
        repeats = max(int(np.fmin(enough, model.pool.runs / len(points))), 3)
        entries = yield from sample(model, points, repeats, True, self._rng)
        model.posterior.search_again()
        misses = np.full((len(points), repeats), np.nan)
        for row, entry in enumerate(entries):
            if entry and entry.count == repeats:
                seen = np.array([values[: model.outputs] for _, _, values in entry.runs])
                misses[row] = (seen - expected[row]) @ step.weights
        slopes = np.nan_to_num(misses[: len(arms)] - misses[len(arms) :])
        # Runs that share a seed differ far less than others, and show finer slopes.
        scatter = max(slopes.var(axis=1, ddof=1).mean() ** 0.5, noise / 4)
        return np.asarray(slopes.mean(axis=1) * repeats**0.5 / scatter)

    def _run_opening(self) -> Runs[None]:
        """Runs all round the centre, if the pool has too few to fit a model to."""
        model = self.model
        if not self._always_average or len(model.pool.entries) <= model.space.width:
            lacking = model.space.width + 1 - len(model.pool.entries)
            count = max(lacking, self._batch - 1) if lacking > 0 else 0
            points = opening_design(model, count, self._rng)
            yield from replicate(model, points, self._rng)
            # One replicate may be close by chance, and the luckiest old run would pass for exact.
            for _ in range(2 * (lacking <= 0 and model.history.seed is not None)):
                yield from replicate(model, points, self._rng)
        self._replicated = model.pool.runs

    @property
    def _noise_in_doubt(self) -> bool:
        """Whether the model has noise that matters, which a replicate could confirm or refute."""
        matters = self.model.misfit > AIM * self._local.sizes()
        return bool((matters & self.model.history.limited).any())

    @property
    def _expected_excess(self) -> float:
        return self.incumbent.estimate.excess / EXCESS_MARGIN

    def _spent(self) -> bool:
        """Whether an opening has little more to give."""
        incumbent, model = self.incumbent, self.model
        enough = max(AIM * self._accuracy.gain(incumbent), self._accuracy.asked(incumbent) or 0.0)
        near = self._expected_excess <= enough
        long = model.pool.runs + self._failed >= Tuning.LONGEST_OPENING * (model.space.size + 1)
        return near or long or self._progress.idle > model.space.size + 2

    def _least_gain(self) -> float:
        """The fall in merit that counts as progress."""
        return AIM * self._accuracy.gain(self.incumbent)

    def _checked(self) -> bool:
        """Whether the runs that a success needs, beside the model's word, have been made."""
        return True

    def _priced(self, step: Step, local: LocalPosterior) -> Merit:
        """The merit by which points are compared."""
        return Merit(self.model.limits, 2 * step.merit.penalties)

    def _margins(self, errors: Array, sigma: Array) -> Array:
        """How far inside its limit each mean should be. A run that is exact needs no margin."""
        limits = self.model.limits
        margins = (MEAN_MARGIN * np.minimum(errors, sigma) * self.model.noisy)[..., 1:]
        return np.asarray(np.minimum(margins, (limits.upper - limits.lower) / 2))

    def _tolerances(self, errors: Array, sigma: Array, share: float) -> Array:
        """The violation that counts as none. It is negative for this share of a margin."""
        limits, size = self.model.limits, np.ptp(self.model.values[~self.model.beyond], axis=0)
        equal = 2 * errors[..., 1:] + TOLERATED_SHARE * size[1:]
        return np.where(limits.lower == limits.upper, equal, -share * self._margins(errors, sigma))

    def _subproblem(self, local: LocalPosterior) -> Step:
        return self._planned(self._planner, local, self.model.region(self.model.centre.x))

    def _withheld(self) -> float:
        """The gain that only failed runs rule out. They are no evidence, so it is still left."""
        model, x = self.model, self.model.centre.x
        if self.light or len((own := model.region(x, False)).rows) == len(model.region(x).rows):
            return 0.0
        free = self._planned(Planner(self._step.weights), self._local, own)
        return max(float(self._step.outputs[0] - free.outputs[0]), 0.0)

    def _planned(self, planner: Planner, local: LocalPosterior, region: Region) -> Step:
        model = self.model
        limits = model.limits.tightened(1.1 * self._margins(local.value_error, local.sigma))
        flattest = 1e-3 * np.maximum(local.value_error, 1e-3 * model.misfit)
        return planner.plan(local, limits, region, WIDE_RADIUS, flattest)

    def _scores(self, merit: Merit) -> Array:
        """Each entry's merit, with its errors against it."""
        model = self.model
        slack = model.limits.slack(model.values)
        # An equality has no tolerance here, or the best entry would always lie at the edge of it.
        lacking = np.maximum(self._margins(model.errors, model.sigma) - slack, 0.0)
        scores = (
            model.values[:, 0] + ANSWER_CAUTION * model.errors[:, 0] + lacking @ merit.penalties
        )
        return np.asarray(scores)

    def _targets(self) -> Array:
        """The end of the step, or of the part of it that is best with its errors against it."""
        model, local, step = self.model, self._local, self._step
        ends = model.space.moved(model.centre.x, np.outer(Tuning.SHARES, step.move) * model.lengths)
        points = model.space.coordinates(ends)
        rows = model.posterior.rows(points)
        errors = model.posterior.errors(points, rows)
        merits = np.array([step.merit(one) for one in rows[:, : model.outputs] + local.offset])
        merits += STEP_CAUTION * errors @ np.abs(step.weights)
        best = int(np.lexsort((merits, ~model.promising(ends)))[0])
        x, there = ends[best], model.local(ends[best])
        there.anchor(there.value + local.offset, there.value_error)
        limits = model.limits.tightened((INSIDE_ERRORS * errors[best] * ~model.noisy)[1:])
        if not (step.elastic or limits.met(there.value)):
            move = restoring_move(there, limits, model.region(x))
            x = x if move is None else model.space.moved(x, move * model.lengths)
        return model.space.admitted(x[None])

    def _design(self, targets: Array, count: int, replicates: int) -> Array:
        """The targets, and then the points that tell most about the minimum near the first."""
        model = self.model
        if len(targets) >= count or not model.space.size:
            return targets
        x = targets[0] if len(targets) else model.centre.x
        there = model.local(x)
        points = np.vstack([targets, candidates(model, x, count, self._rng)])
        if self.light:  # a second run at a point would tell nothing
            known = np.array(list(map(model.history.knows, points)), bool)
            points = points[~known | (np.arange(len(points)) < len(targets))]
        losses = expected_losses(model, there, self._step)
        return points[most_telling(model, there, points, len(targets), losses, count, replicates)]

    def _correct(self, entry: Entry) -> Runs[None]:
        """Second-order corrections, by runs, for the constraints in which runs are exact."""
        model, limits = self.model, self.model.limits
        for _ in range(Tuning.MOST_CORRECTIONS if model.space.continuous.any() else 0):
            local, noisy = model.local(entry.x), model.noisy
            local.anchor(
                np.where(noisy, local.value, entry.mean[: model.outputs]),
                np.where(noisy, local.value_error, model.own_noise),
            )
            allowed = self._tolerances(local.value_error, local.sigma, 0.0)
            if limits.met(local.value, np.where(noisy[1:], np.inf, allowed)):
                return
            margins = self._margins(local.value_error, local.sigma)
            margins += 0.1 * limits.violation(local.value)
            region = model.region(entry.x).held(~model.space.continuous)
            if (move := restoring_move(local, limits.tightened(margins), region)) is None:
                return
            x = model.space.admitted(model.space.moved(entry.x, move[None] * model.lengths))
            if not any(found := (yield from sample(model, x, 1, False, self._rng))):
                return
            entry = found[0] or entry

    def _outlook(self, row: int) -> tuple[float, Array]:
        """How far above the minimum the centre may still be, and the Lagrangian's weights."""
        return self._excess(self._local, self._step), self._step.weights

    def _excess(self, local: LocalPosterior, step: Step) -> float:
        excess = step.gain + step.doubt(local.covariance(step.weights), 1.0)
        # The margin to a limit is wanted, but the limit's own place is only known to one error.
        errors = self._margins(local.value_error, local.sigma) / MEAN_MARGIN
        return excess + float(np.abs(step.weights[1:]) @ errors)

    def _lead(self, row: int, weights: Array, excess: float) -> None:
        """Post an entry as the incumbent."""
        model, tracker, merit = self.model, self._tracker, self._price
        x, errors, sigma = model.pool.entries[row].x, model.errors[row], model.sigma[row]
        size = float(np.ptp(model.values[~model.beyond, 0]))
        # A model that has seen nothing rise beyond its errors knows no minimum. The gain counts
        # only beyond the noise, since it is from a single run at the start.
        seen = max(size, self._accuracy.gain_to(model.values[row]) - 3 * sigma[0])
        blind = seen < 6 * model.robust_errors(errors)[0] and not weights[1:].any()
        excess = np.nan if model.noisy[0] and (blind or model.unexplored(x)) else excess
        # Where runs are exact, the model cannot vouch for a gain under its own misfit.
        excess += 0.0 if self.light or model.noisy[0] else float(model.misfit[0])
        bars = np.where(model.noisy, errors, np.maximum(errors, model.misfit))
        # The margin to a noisy limit is wanted, but it costs the objective something too.
        bound = EXCESS_MARGIN * excess + float(np.abs(weights[1:]) @ self._margins(errors, sigma))
        estimate = Estimate(x, model.values[row], bars, sigma, 0.0 - weights[1:], bound)
        estimate = model.with_residuals(estimate, self._step.weights)
        self.incumbent = incumbent = Incumbent(
            estimate,
            merit,
            float(np.abs(weights) @ sigma),
            self._tolerances(errors, sigma, Tuning.SHARE_OF_MARGIN),
        )
        centre = model.values[model.pool.entries.index(model.centre)]
        seeded = model.history.seed is not None
        seeds_matter = seeded and model.scatter.any() and self._accuracy.asked(incumbent) is None
        light = self._accuracy.light(incumbent, size) or not model.scatter.any()
        self.light = light and not (self._always_average or seeds_matter)
        self._progress.note(centre, merit, self._least_gain())
        # The margin decides a success. A point is feasible without it.
        shown = replace(incumbent, tolerance=np.maximum(incumbent.tolerance, 0.0))
        if self.light:
            unaveraged = replace(estimate, excess=np.nan)
            tracker.lead(replace(shown, estimate=unaveraged), Standing.TENTATIVE)
        else:
            self._nearly_settled = self._accuracy.enough(incumbent, excess, self._draws)
            settled = self._nearly_settled and incumbent.feasible and self._checked()
            tracker.lead(shown, Standing.SETTLED if settled else Standing.REFINED)
        tracker.averaged = not self.light
        tracker.remark = "" if self.light else _remark(np.minimum(excess, size), model.pool.runs)


def _remark(excess: float, runs: int) -> str:
    if np.isnan(excess):
        return "The noise is heavy, and no run has yet shown how far off the minimum is."
    return f"The noise was averaged, and about {runs} more runs would halve that."
