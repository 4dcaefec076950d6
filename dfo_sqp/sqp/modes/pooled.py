"""A descent under heavy noise: no run can judge a step, so the model of all runs takes each one.

The steps shrink by themselves as stencils pile up around the minimum, and the point is then the
minimum of a model that has gained from every one of them.
"""

import logging

import numpy as np

from noise_estimation.types import Array, Mask

from ...problem.exchange import Runs
from ..core.comparison import Incumbent
from ..core.estimate import Estimate
from ..core.frame import Frame
from ..core.scaling import followed_scale
from ..models.iterate import TOLERATED_SHARE, Iterate
from ..models.pooled import Batch, PooledModel
from ..sampling.noise_probe import RIGHT_BESIDE
from ..sampling.wide import (
    WIDEST,
    first_metric,
    no_narrower,
    sized,
    wide_metric,
    wide_stencil,
    widened,
)
from ..steps.step import Step
from ..steps.subproblem import Planner

_log = logging.getLogger("dfo_sqp")
# Once this many stencils lie around the point, runs are repeated, to keep a fit's cost down.
_MOST_STENCILS = 50
_MOST_REPEATS = 10_000
# The gain that is left cannot be judged from fewer stencils.
_FEWEST_STENCILS = 4.0
# The move limit, in units of the sizes.
_LEAST_RADIUS, _LARGEST_RADIUS = 0.3 * WIDEST, 3 * WIDEST
_GROWTH = 1.4
# The model's `caution` when it steps, and when it judges what is left to gain.
_WARY, _HOPEFUL = 1.0, 0.2
# The model misfits if its errors are this many times the noise.
_MISFIT = 1.6
_MOST_CORRECTIONS = 4
_MOST_SETBACKS = 2
# Errors that differ by this factor make one estimate far surer than another.
_VAGUER = 2.0
_OUTLYING = 5.0
# A short line may miss the jumps of one seed, so at first they count as this share of the noise.
_LEAST_UNSHARED = 0.05
# In arms: how far the runs that pin the centre's value are put, and how far any run counts as one.
_CLOUD, _CLOSE = 0.05, 0.3
# A constraint near its limit counts at least as this share of the objective.
_LEAST_WEIGHT = 0.3
# In floors of the best point.
_EXPLODED = 100.0
# The noise between replicates is remembered over about this many stencils.
_MEMORY = 6.0
# An output is exact if its noise is this many times less than the model's errors in it.
_EXACT = 5.0


class PooledDescent:
    """Each `advance` runs one stencil, steps, and gives the new point."""

    def __init__(self, iterate: Iterate, start: Estimate, rng: np.random.Generator) -> None:
        self._iterate, self._rng, self._history = iterate, rng, iterate.history
        self._paired = iterate.history.seed is not None
        self._scales = iterate.frame_at(start.x)
        self._widening = np.ones(start.x.size)
        self._frame = sized(self._scales, start.x, self._widening)
        unshared = start.sigma
        if self._paired:  # the descent so far has seen the noise under one seed
            unshared = np.clip(iterate.noise.sigma, _LEAST_UNSHARED * start.sigma, start.sigma)
        self._model = PooledModel(start.outputs, start.sigma, unshared)
        self._noise = start.sigma  # of one run, without the model's own errors
        self._apart = start.sigma  # what the last replicates made of it
        self._planner = Planner(np.eye(1, start.outputs.size)[0])
        weights = np.append(1.0, -np.nan_to_num(start.multipliers))
        known = np.zeros((self._frame.size,) * 2)
        if iterate.moves and iterate.frame.size == self._frame.size:
            change = self._frame.change_from(iterate.frame)
            known = change.T @ iterate.model.hessian(weights) @ change
        self._metric = first_metric(known, float(np.linalg.norm(weights * unshared)))
        if self._paired:
            self._metric = no_narrower(self._metric)
        self._origin, self._setbacks = start.x, 0
        self._best: Incumbent | None = None
        self._batches: list[Batch] = []
        self._radius, self._last_move, self._repeats = WIDEST, np.zeros(self._frame.size), 1

    @property
    def runs_pooled(self) -> int:
        """About how many runs the model at the point rests on."""
        return round(self._model.pooled * (2 * self._frame.size + 2) * self._repeats)

    def advance(self) -> Runs[Incumbent | None]:
        """The best point that a stencil has borne out; None if too many of its runs failed."""
        if not (yield from self._sample()):
            self._retreat()
            return None
        model, region = self._model, self._frame.region()
        hopeful, step = (
            self._planner.plan(
                model.wary(wariness), self._iterate.limits, region, radius, 1e-3 * model.unshared
            )
            for wariness, radius in ((_HOPEFUL, 1.0), (_WARY, self._radius))
        )
        self._planner.remember(step)
        excess = self._excess(hopeful)
        _log.debug(
            "pooled: excess %.1e, radius %.1e, %.1f stencils", excess, self._radius, model.pooled
        )
        # Steps that keep their direction are too short, and steps that turn back too long.
        growth = _GROWTH ** np.sign(step.move @ self._metric @ self._last_move)
        self._radius = float(np.clip(self._radius * growth, _LEAST_RADIUS, _LARGEST_RADIUS))
        self._last_move = step.move
        incumbent = self._incumbent(step, excess)
        if self._best is not None and self._supersedes(incumbent, self._best):
            self._best = None
        if self._best is None or not (
            _worse(incumbent, self._best, step.elastic) or self._unproven(incumbent, self._best)
        ):
            if (
                self._best is None
                or _upper(incumbent) <= _upper(self._best)
                or incumbent.feasible > self._best.feasible
            ):
                self._best = incumbent
            self._setbacks = 0
        else:
            incumbent, self._setbacks = (
                self._best,
                self._setbacks + (step.elastic or _higher(incumbent, self._best)),
            )
        if self._setbacks >= _MOST_SETBACKS:
            self._retreat()
        else:
            yield from self._move(step.move)
            self._resize(step)
        return incumbent

    def _supersedes(self, incumbent: Incumbent, best: Incumbent) -> bool:
        """Whether a point that is better known takes the lead from one that may have been lucky.

        It must be within an arm of that, or else be far surer and not clearly higher.
        """
        step = self._frame.steps(best.estimate.x)
        own, other = (_upper(one) - _upper(one, 0.0) for one in (incumbent, best))
        near = step @ self._metric @ step <= 1 and own < other
        return incumbent.feasible and bool(
            near or (_VAGUER * own < other and not _higher(incumbent, best))
        )

    def _unproven(self, incumbent: Incumbent, best: Incumbent) -> bool:
        """Whether a noisy constraint counts as met only because it is far less sure than it was."""
        own, errors = incumbent.estimate, incumbent.estimate.errors[1:]
        vague = (errors > _VAGUER * best.estimate.errors[1:]) & ~self._exact[1:]
        return best.feasible and bool(
            (vague & (self._iterate.limits.slack(own.outputs) < 2 * errors)).any()
        )

    def _incumbent(self, step: Step, excess: float) -> Incumbent:
        model, noise = self._model, self._noise
        estimate = Estimate(
            self._frame.centre,
            model.value.copy(),
            model.value_error.copy(),
            noise,
            -step.weights[1:],
            excess,
            model.residuals,
            step.normals if model.residuals else None,
        )
        tolerance = np.minimum(3 * noise, np.maximum(2 * model.value_error, noise * self._exact))
        tolerance += TOLERATED_SHARE * model.sizes()
        return Incumbent(estimate, step.merit, float(np.abs(step.weights) @ noise), tolerance[1:])

    def _retreat(self) -> None:
        """Go back to the best point, and from there in narrower stencils and shorter steps."""
        self._metric, self._widening = 2 * self._metric, np.sqrt(self._widening)
        self._radius, self._setbacks = max(self._radius / 2, _LEAST_RADIUS), 0
        if self._best is not None:  # it may only have been lucky, so it must prove itself again
            self._origin, self._best = self._best.estimate.x, None
        if (frame := sized(self._scales, self._origin, self._widening)).size == self._frame.size:
            self._frame = frame

    def _sample(self) -> Runs[bool]:
        """Run replicates right beside the centre and a stencil, and fit the model again."""
        frame, model = self._frame, self._model
        steps = wide_stencil(self._metric, frame.region(), self._rng).steps()
        # Only runs at the centre pin the value there, which a noisy constraint at its limit needs.
        errors = model.value_error * np.abs(self._planner.weights)
        noisy = ((errors > errors[0] / 10) & (_EXACT * self._noise > model.sigma))[1:]
        # Runs that share a seed measure that value only once between them.
        self._paired = self._paired and not noisy.any()
        cloud = _CLOUD * self._rng.uniform(0.5, 1, (len(steps), 1)) * steps * noisy.any()
        points = frame.points(
            np.vstack([0 * steps[0], RIGHT_BESIDE * steps[-1], steps, cloud[cloud.any(axis=1)]])
        )
        alone = 1 if self._paired else len(points)
        values = yield from self._history.sample(points, self._repeats, self._rng, alone)
        good = np.isfinite(values[:, 0])
        if good.sum() < frame.size + 2 or not good[:2].any():
            return False
        if not good[0]:  # no point is returned whose own run has failed
            frame = self._frame = frame.moved_to(points[1])
        together = good & (np.arange(good.size) >= self._paired)
        batch = Batch(frame.centre, points[together], values[together])
        self._batches = [*self._batches[-_MOST_STENCILS:], batch]
        model.fit(frame, self._batches, self._metric)
        sigma = model.sigma * self._repeats**0.5
        if good[:2].all():
            apart = np.abs(values[0] - values[1])[: sigma.size] * (self._repeats / 2) ** 0.5
            # One wide gap between replicates may be a outliers run. Two in a row are noise.
            believed = np.minimum(apart, _OUTLYING * np.maximum(self._noise, self._apart))
            level = np.sqrt(self._noise**2 + (believed**2 - self._noise**2) / _MEMORY)
            self._noise, self._apart = np.minimum(level, sigma), apart
        if not self._paired:
            model.take_centre(*self._close_mean())
        runs = self._repeats * good[:2].sum()
        model.take_centre(np.nanmean(values[:2], axis=0), self._noise / runs**0.5)
        return True

    def _close_mean(self) -> tuple[Array, Array]:
        """The value at the centre by the runs close to it alone, which no misfit of arms biases."""
        model = self._model
        steps = self._frame.steps(np.vstack([batch.points for batch in self._batches]))
        values = np.vstack([batch.values for batch in self._batches])[:, : model.value.size]
        close = ((steps @ self._metric) * steps).sum(axis=1) <= _CLOSE**2
        misses = values[close] - [model.predict(step)[0] for step in steps[close]]
        spread = np.maximum(misses.std(axis=0), self._noise / self._repeats**0.5)
        return model.value + misses.mean(axis=0), spread / len(misses) ** 0.5

    @property
    def _exact(self) -> Mask:
        slopes = np.linalg.norm(self._model.gradient, axis=1)
        exact = _EXACT * self._noise < np.maximum(self._model.sigma, 1e-2 * slopes)
        return np.append(False, exact[1:])

    def _excess(self, step: Step) -> float:
        """How far above the minimum the point may still be."""
        model = self._model
        from_limits = np.abs(step.weights[1:]) @ model.value_error[1:]
        excess = step.doubt(model.covariance(step.weights), 1.0) + step.gain + from_limits
        return float(excess) if model.pooled >= _FEWEST_STENCILS else np.nan

    def _move(self, move: Array) -> Runs[None]:
        """Take the step, and correct it by runs where a constraint is more exact than the model."""
        model, limits, exact = self._model, self._iterate.limits, self._exact
        for corrections in range(_MOST_CORRECTIONS + 1):
            (x,), before = self._frame.points(move[None]), model.value
            taken = self._frame.steps(x)
            model.move(taken)
            self._frame = self._frame.moved_to(x)
            margin = np.abs(model.value - before) + 3 * model.sigma
            if not (exact[1:] & (limits.slack(model.value) <= margin[1:])).any():
                return
            (seen,) = yield from self._history.sample(x[None], 1, self._rng)
            if np.isnan(seen[0]):
                move = -taken / 2
                continue
            if corrections:
                model.turn_slopes(taken, seen, self._noise, exact)
            model.take_centre(seen, self._noise)
            allowed = (
                np.minimum(self._noise / 2, model.value_error) + TOLERATED_SHARE * model.sizes()
            )
            if (limits.violation(model.value) <= allowed[1:])[
                exact[1:]
            ].all() or corrections == _MOST_CORRECTIONS:
                return
            if (
                found := self._planner.restoring_move(
                    model, limits, self._frame.region().within(self._radius)
                )
            ) is None:
                return
            move = found

    def _resize(self, step: Step) -> None:
        """Set the next stencil's sizes and arms."""
        old, model = self._frame, self._model
        scale = followed_scale(
            old.problem, old.centre, self._scales.scale, self._iterate.least_scale
        )
        if scale is not None:
            self._scales = Frame(old.problem, old.centre, scale)
        noise = model.unshared if self._paired else self._noise / self._repeats**0.5
        # A constraint near its limit needs a good gradient even while its multiplier is 0.
        sizes, slack = model.sizes(), self._iterate.limits.slack(model.value)
        near = np.append(True, slack <= (3 * model.sigma + self._radius * sizes)[1:])
        least = _LEAST_WEIGHT * (near & ~self._exact) * sizes[0] / sizes
        weights = np.where(step.weights == 0, least, step.weights)
        misfit = np.linalg.norm(weights * model.unshared) > _MISFIT * np.linalg.norm(
            weights * noise
        )
        # A fit's cost does not show when the residuals' own model begins to misfit.
        misfit = bool(misfit or model.residuals)
        self._widening = widened(self._widening, old, self._metric, misfit)
        # The arms change slowly, since the curvature that sets them is itself uncertain.
        wanted = wide_metric(
            model, weights, model.to_clear if self._paired else noise, self._paired
        )
        self._metric = _toward(self._metric, wanted)
        if (new := sized(self._scales, old.centre, self._widening)).size == old.size:
            self._frame = new
        if model.pooled > _MOST_STENCILS / 2 and len(self._batches) > _MOST_STENCILS:
            self._batches = self._batches[-_MOST_STENCILS // 2 :]
            self._repeats = min(2 * self._repeats, _MOST_REPEATS)


def _upper(incumbent: Incumbent, errors: float = 2.0) -> float:
    estimate = incumbent.estimate
    error = np.linalg.norm(np.append(1.0, estimate.multipliers) * estimate.errors)
    within = np.abs(estimate.multipliers) @ incumbent.merit.limits.violation(estimate.outputs)
    return float(estimate.outputs[0] + within + errors * error)


def _worse(incumbent: Incumbent, best: Incumbent, stranded: bool) -> bool:
    """Whether a point is beyond doubt worse than the best one.

    An infeasible one counts only against a point that is `stranded`: no step can mend it.
    """
    if best.feasible:
        return not incumbent.feasible or _higher(incumbent, best)
    own, least = (one.merit.limits.violation(one.estimate.outputs) for one in (incumbent, best))
    return stranded and bool(
        (own > least + 3 * incumbent.estimate.sigma[1:]).any() and (own >= least).all()
    )


def _higher(incumbent: Incumbent, best: Incumbent) -> bool:
    """A model whose errors have exploded cannot plead them."""
    return max(_upper(incumbent, -2.0), _upper(incumbent) - _EXPLODED * best.floor) > _upper(best)


def _toward(metric: Array, wanted: Array) -> Array:
    """A metric part of the way to another, with no arm changed by more than half."""
    root = np.linalg.cholesky(metric)
    levels, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, wanted).T))
    axes = root @ axes
    return np.asarray((axes * np.clip(np.sqrt(np.abs(levels)), 0.45, 2.2)) @ axes.T)
