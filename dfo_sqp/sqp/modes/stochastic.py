"""The stochastic mode: one Gaussian-process model of wide runs, for noise that hides each step.

No single run can judge a step, so there is no line search. Each iteration solves the subproblem on
the posterior mean, and runs its end and the points that tell most about the minimum. The incumbent
is the run that is best by its posterior mean, with a margin for that mean's error.
"""

from dataclasses import replace

import numpy as np

from noise_estimation.types import Array, Mask

from ...problem.exchange import Runs
from ..core.comparison import Incumbent
from ..core.estimate import Estimate
from ..core.merit import Merit
from ..core.pool import Entry, Pool, row_of
from ..core.qp import Region
from ..loop import Ending, Kind
from ..models.failures import hidden_constraint
from ..models.iterate import TOLERATED_SHARE, Iterate
from ..models.posterior import LocalPosterior, Posterior
from ..sampling.design import candidate_steps, most_telling
from ..sampling.replicates import examine, sample
from ..status import Reason
from ..steps.step import Step
from ..steps.subproblem import Planner, restoring_move
from ..termination.audit import MEAN_MARGIN
from ..termination.averaging import Averaging
from ..termination.tracker import Standing, Tracker

# The pool holds this many points, and this many more for each variable.
_CAPACITY = (70, 9)
# An iteration makes this share of the runs so far, so that the time per run stays level.
_GROWTH = 0.06
# The move limit, in the model's own lengths; and the parts of a step among which one is chosen.
_RADIUS, _SHARES = 0.6, np.array([1.0, 0.6, 0.3, 0.12])
# How many standard errors count against a step's end, and against a candidate for the incumbent.
_WARY_STEP, _WARY_ANSWER = 0.3, 1.0
# Runs are exact in an output whose noise is this many times less than the model takes it to be.
_EXACT = 3.0
_MOST_CORRECTIONS = 3
# While the model sees nothing beyond the noise, its runs go this much further each iteration.
_WIDENING = 1.15
_MOST_FAILED_ROUNDS = 12


class Stochastic:
    """Owns the pool, the posterior, and the entry of the pool that is the incumbent."""

    kind = Kind.STOCHASTIC
    incumbent: Incumbent

    def __init__(
        self,
        iterate: Iterate,
        averaging: Averaging,
        tracker: Tracker,
        rng: np.random.Generator,
        batch: int,
    ) -> None:
        self.iterate, self._averaging, self._tracker = iterate, averaging, tracker
        self._rng, self._batch, history = rng, batch, iterate.history
        frame, problem = iterate.frame, iterate.frame.problem
        with np.errstate(all="ignore"):
            width = np.where(
                frame.logarithmic,
                np.log(problem.upper / problem.lower),
                problem.upper - problem.lower,
            )
        self._frame = frame.rescaled(
            np.where(
                frame.free,
                np.minimum(frame.scale * np.where(frame.logarithmic, 0.8, 0.5), width / 3),
                1.0,
            )
        )
        self._region = self._frame.region()
        self._pool = Pool(_CAPACITY[0] + _CAPACITY[1] * frame.size)
        points = history.points[np.argsort(-np.linalg.norm(frame.steps(history.points), axis=1))]
        rows = np.hstack([history.values_at(points), history.residuals_at(points)])
        own = [(x, history.seed, row) for x, row in zip(points, rows, strict=True)]
        others = [(x, run.seed, row_of(run)) for x, run in history.other_seeds]
        self._pool.add_runs(own + others)
        self._pool.add(
            [Entry(x, self._pool.new_group(), [(x, None, row)]) for x, row in averaging.seed_trials]
        )
        self._seeded = history.seed is not None
        residuals = np.resize(iterate.noise.residuals, history.width)
        sigma = np.maximum(iterate.noise.sigma, averaging.between_seeds)
        self._posterior = Posterior(frame.size, sigma, residuals, self._seeded)
        self._planner = Planner(np.eye(1, sigma.size)[0])
        self._best = self._pool.entries[len(self._pool.entries) - 1 - len(averaging.seed_trials)]
        self._level = self._best.mean
        self._opening = tracker.leader is None  # whether no other mode has found the noise heavy
        self._reach, self._failed, self._draws = 1.0, 0, 0
        self._merit: Merit | None = None

    def plan(self) -> Runs[None]:
        self._fit()
        if (yield from examine(self.iterate.history, self._pool, self._posterior, self._rng)):
            self._fit()
        if self._merit is None:
            self._merit = self._subproblem(self._local(self._best)).merit
        self._best = self._best_entry(self._merit)
        model = self._model = self._local(self._best)
        step = self._step = self._subproblem(model)
        self._planner.remember(step)
        self._level, self._merit = model.row, step.merit
        self._lead(model, step)

    def test(self) -> Runs[Reason | None]:
        yield from ()
        if self._failed > _MOST_FAILED_ROUNDS:
            return Reason.STALLED
        if np.abs(self._model.point).max() > 1e11 and self.incumbent.feasible:
            return Reason.RAN_AWAY
        if self._opening and self._averaging.light(self.incumbent):
            return Reason.LIGHT_NOISE
        excess = self.incumbent.estimate.excess
        done = self._averaging.accurate(self.incumbent, excess, self._draws)
        return Reason.STATIONARY if done and self._tracker.standing == Standing.SETTLED else None

    def step(self) -> Runs[Reason | None]:
        model, step, pool, history = self._model, self._step, self._pool, self.iterate.history
        ends = model.point + np.outer(_SHARES, step.move) @ model.axes
        rows = self._posterior.rows(ends)
        errors = self._posterior.errors(ends, rows)
        outputs = rows[:, : errors.shape[1]] + model.value - model.row[: errors.shape[1]]
        merits = [step.merit(one) for one in outputs] + _WARY_STEP * errors @ np.abs(step.weights)
        there = LocalPosterior(self._posterior, ends[np.argmin(merits)], model.axes)

        replicates, size = pool.replicates, self._frame.size
        # Runs on one seed measure a level only once between them, which will not do for a limit.
        paired = self._seeded and not (self._noisy & (step.weights != 0))[1:].any()
        count = max(round(_GROWTH * pool.runs / replicates), 2 + paired * (size + 1) // 2)
        count = max(count, -(-self._batch // replicates))
        steps = candidate_steps(self._region_at(there), self._reach, count, self._rng)
        chosen = most_telling(
            self._posterior, there, steps, self._losses(there, step), count, replicates
        )
        points = self._frame.points(there.point + steps[chosen] @ there.axes)
        entries = yield from sample(history, pool, points, replicates, paired, self._rng)
        self._draws += replicates * (1 if paired else count)
        self._failed = (self._failed + 1) * (not any(entries))
        pool.add([entry for entry in entries if entry], self._best)
        if entries[0]:
            yield from self._correct(there, entries[0])
        return None

    def audit(self, reason: Reason) -> Runs[Ending]:
        if reason == Reason.LIGHT_NOISE:  # the other modes know only the history's runs
            yield from self.iterate.history.evaluate(self._best.x[None], slopes=True)
            self._tracker.remark = ""
        return Ending(reason, self.incumbent.estimate.x)

    def answer(self) -> Runs[Incumbent]:
        yield from ()
        return self.incumbent

    @property
    def _noisy(self) -> Mask:
        """The outputs that the model knows better than one run does."""
        own = np.maximum(self.iterate.noise.sigma, self._averaging.between_seeds)
        random = self.iterate.noise.random | (self._averaging.between_seeds > 0)
        modelled = self._posterior.noise(self._level[None])[0]
        noisy = (_EXACT * own > modelled) & random | self._averaging.counts
        return np.asarray(np.append(True, noisy[1:]))

    def _fit(self) -> None:
        self._points = self._frame.steps(self._pool.points)
        self._posterior.fit(self._pool, self._points, self._frame.steps(self._best.x), self._level)

    def _local(self, entry: Entry) -> LocalPosterior:
        axes = np.diag(np.clip(self._posterior.lengths, 0.02, 30.0))
        model = LocalPosterior(self._posterior, self._frame.steps(entry.x), axes)
        self._anchor(model, entry)
        return model

    def _anchor(self, model: LocalPosterior, entry: Entry) -> None:
        noisy, sigma = self._noisy, self.iterate.noise.sigma
        values = np.where(noisy, model.value, entry.mean[: sigma.size])
        model.anchor(values, np.where(noisy, model.value_error, sigma / entry.count**0.5))

    def _region_at(self, model: LocalPosterior) -> Region:
        """The steps from the model's point that keep the linear constraints, and away from failures."""
        region, units = self._region.seen_from(model.point), model.axes.diagonal()
        rows = region.rows * units
        region = Region(region.low / units, region.high / units, rows, region.lower, region.upper)
        failures = self.iterate.history.failures
        if len(failures) < 2:
            return region
        failed = (self._frame.steps(np.array(failures)) - model.point) / units
        return hidden_constraint(region, failed, (self._points - model.point) / units)

    def _margins(self, errors: Array, sigma: Array) -> Array:
        """How far inside its limit each mean should be."""
        return np.asarray((MEAN_MARGIN * np.minimum(errors, sigma))[..., 1:])

    def _subproblem(self, model: LocalPosterior) -> Step:
        limits = self.iterate.limits.tightened(1.1 * self._margins(model.value_error, model.sigma))
        flattest = 1e-3 * model.value_error
        return self._planner.plan(model, limits, self._region_at(model), _RADIUS, flattest)

    def _best_entry(self, merit: Merit) -> Entry:
        """The point of the pool that is best by its mean, with the mean's errors against it."""
        entries, noisy, limits = self._pool.entries, self._noisy, self.iterate.limits
        rows = self._posterior.rows(self._points)
        errors, sigma = self._posterior.errors(self._points, rows), self._posterior.noise(rows)
        values = np.where(noisy, rows[:, : noisy.size], self._pool.means[:, : noisy.size])
        errors = np.where(noisy, errors, self.iterate.noise.sigma)
        margins = np.minimum(self._margins(errors, sigma), (limits.upper - limits.lower) / 2)
        equal = limits.lower == limits.upper
        violations = np.maximum(margins - equal * errors[:, 1:] - limits.slack(values), 0.0)
        scores = values[:, 0] + _WARY_ANSWER * errors[:, 0] + violations @ (2 * merit.penalties)
        return entries[int(scores.argmin())]

    def _losses(self, model: LocalPosterior, step: Step) -> list[Array]:
        """For each process, what errors in its value and its gradient cost: see `most_telling`."""
        axes, levels, variances = step.free_curvature(model.covariance(step.weights))
        # Along a flat direction the move limit, not the curvature, bounds the loss.
        of_slope = (axes / (2 * (levels + np.sqrt(variances) / _RADIUS))) @ axes.T
        # A constraint that is near its limit matters even while its multiplier is 0.
        near = self.iterate.limits.slack(model.value) < 3 * model.value_error[1:]
        weights = np.maximum(np.abs(step.weights), np.append(0.0, near * step.merit.penalties / 2))
        on_value = MEAN_MARGIN * weights @ (model.value_error * np.append(0, self._noisy[1:]))
        losses = []
        for number, size in enumerate(self._posterior.sensitivities(weights, model.row)):
            loss = np.zeros((len(of_slope) + 1,) * 2)
            loss[1:, 1:] = size**2 * of_slope
            if number and on_value:
                loss[0, 0] = (MEAN_MARGIN * size) ** 2 / (2 * on_value)
            elif not number and self._posterior.fit_of:
                loss[0, 0] = len(of_slope) * np.mean(self._posterior.processes[0].spread ** 2) / 2
            losses.append(loss)
        return losses

    def _correct(self, model: LocalPosterior, entry: Entry) -> Runs[None]:
        """Second-order corrections, by runs, for the constraints in which runs are exact."""
        limits, exact, sigma = self.iterate.limits, ~self._noisy[1:], self.iterate.noise.sigma
        for _ in range(_MOST_CORRECTIONS):
            self._anchor(model, entry)
            allowed = (sigma + TOLERATED_SHARE * model.sizes())[1:] * (limits.lower == limits.upper)
            if limits.met(model.value, np.where(exact, allowed, np.inf)):
                return
            margins = self._margins(model.value_error, model.sigma) + 0.01 * limits.violation(
                model.value
            )
            move = restoring_move(model, limits.tightened(margins), self._region_at(model))
            if move is None:
                return
            model = LocalPosterior(self._posterior, model.point + move @ model.axes, model.axes)
            x = self._frame.points(model.point[None])
            (found,) = yield from sample(self.iterate.history, self._pool, x, 1, False, self._rng)
            if found is None:
                return
            self._pool.add([entry := found], self._best)

    def _lead(self, model: LocalPosterior, step: Step) -> None:
        """Post the incumbent, and how far above the minimum it may still be."""
        limits, weights, noisy = self.iterate.limits, np.abs(step.weights), self._noisy
        sigma = np.where(noisy, model.sigma, self.iterate.noise.sigma)
        means = self._posterior.rows(self._points)[:, 0]
        excess = step.gain + step.doubt(model.covariance(step.weights), self._reach)
        excess += float(weights[1:] @ self._margins(model.value_error, sigma))
        # A model that has seen nothing rise beyond the noise knows no minimum.
        if blind := np.ptp(means) < max(2 * sigma[0], 6 * model.value_error[0]):
            self._reach = min(self._reach * _WIDENING, 1e3)
        else:
            self._reach = max(self._reach / _WIDENING**2, 1.0)
        excess = np.nan if blind and not weights[1:].any() else min(excess, float(np.ptp(means)))
        frame = self._frame.moved_to(self._best.x)
        fitted = (
            LocalPosterior(self._posterior, model.point, np.eye(frame.size)).residuals(frame)
            if self._posterior.fit_of
            else None
        )
        normals = step.normals / model.axes.diagonal() if fitted else None
        multipliers = 0.0 - step.weights[1:]
        estimate = Estimate(
            frame.centre,
            model.value,
            model.value_error,
            sigma,
            multipliers,
            excess,
            fitted,
            normals,
        )
        errors = model.value_error[1:]
        tolerance = np.where(
            limits.lower == limits.upper,
            2 * errors,
            -0.75
            * np.minimum(self._margins(model.value_error, sigma), (limits.upper - limits.lower) / 2)
            * noisy[1:],
        )
        tolerance += TOLERATED_SHARE * model.sizes()[1:]
        self.incumbent = Incumbent(estimate, step.merit, float(weights @ sigma), tolerance)
        settled = self.incumbent.feasible and self._averaging.enough(
            self.incumbent, excess, self._draws
        )
        # The margin decides a success. A point is feasible without it.
        shown = replace(self.incumbent, tolerance=np.maximum(tolerance, 0.0))
        self._tracker.lead(shown, Standing.SETTLED if settled else Standing.REFINED)
        self._tracker.remark = _outlook(excess, self._pool.runs)


def _outlook(excess: float, runs: int) -> str:
    if np.isnan(excess):
        return "The noise is heavy, and no run has yet shown how far off the minimum is."
    return (
        f"The noise was averaged: the objective may still be about {excess:.2g} above its minimum, "
        f"and about {runs} more runs would halve that."
    )
