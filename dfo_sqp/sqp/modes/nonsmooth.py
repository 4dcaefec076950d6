"""A descent that needs no smoothness: steps over cutting planes, and polls where those fail.

It serves where the smooth mode stalls: on kinks, jumps, yes-or-no constraints and the edge of a
failing region. Runs that no model can reach, because they fail or lie beyond a jump, are parted
from the others by a wall, along which steps and polls then move.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from noise_estimation.types import EPSILON, Array

from ...problem.exchange import Runs
from ..core.comparison import Coarsest, Incumbent, Progress
from ..core.estimate import Estimate
from ..core.frame import Frame
from ..core.limits import Limits
from ..core.outliers import Suspect
from ..core.qp import Region
from ..core.space import boxed
from ..loop import Ending, Kind
from ..models.failures import hidden_constraint
from ..models.iterate import Iterate
from ..models.piecewise import PiecewiseModel
from ..sampling.across import residuals_across
from ..sampling.bundle import Bundle
from ..sampling.calibration import proved_noise, table_places
from ..sampling.lines import line_along, random_direction
from ..sampling.poll import poll, poll_steps
from ..sampling.stencils import build_stencil
from ..status import Reason
from ..steps.curvature import split_space
from ..steps.piecewise_step import PiecewiseStep, piecewise_restoring, piecewise_step
from ..termination.tracker import Tracker
from ..tuning import BEYOND_LUCK, EXCESS_MARGIN
from ..tuning import NonsmoothTuning as Tuning


class Nonsmooth:
    """Owns its radius, its bundle and its penalties. The iterate lends its frame and its noise.

    `guess` is the variables' scale before any was cut to where the function is smooth.
    """

    kind = Kind.NONSMOOTH
    incumbent: Incumbent

    def __init__(
        self,
        iterate: Iterate,
        start: Array,
        guess: Array,
        rng: np.random.Generator,
        coarsest: Coarsest,
        tracker: Tracker,
    ) -> None:
        self.iterate, self._guess, self._rng, self._coarsest = iterate, guess, rng, coarsest
        own, iterate.stalled = iterate.frame_at(start), True
        # Kinks have cut the lengths. In a box, the guess shows how far there is to go.
        uncut = np.where(own.logarithmic, 1.0, guess) * boxed(own.problem)
        iterate.take_lengths(own.rescaled(np.maximum(uncut, own.scale)))
        self._frame, self._tracker = iterate.frame, tracker
        self._radius = self._polled = Tuning.FIRST_RADIUS
        # Steps since a gain or a poll; polls that confirm; polls in vain.
        self._tries = self._quiet = self._idle = 0
        self._bundle = Bundle(iterate, rng)
        self._next_sweep = self._failed_sweeps = 0
        self._floors: list[float] = []
        self._walled = self._near_failure()  # which may be why it is called on
        self._first_cost = iterate.history.value_at(start)[0]
        self._penalties = np.zeros(iterate.limits.lower.size)
        self._progress = Progress()
        self._runs = deque[int](maxlen=Tuning.MOST_UNRUN)

    def plan(self) -> Runs[None]:
        # Noise that was measured too low looks like kinks, so the descent begins with a proof.
        if not (self.iterate.noise.current and self._runs):
            yield from self._prove_noise()
        model = self._model = yield from self._bundle.cover(self._frame, self._radius)
        self._allowed, self._blocked = self._region(model)
        self._planned = self._step(model, self._clear_of_wall(), self._radius)
        self.incumbent = self._incumbent(model, self._planned)
        self._tracker.planned(self.iterate, self.incumbent)
        self._runs.append(self.iterate.history.runs)

    def test(self) -> Runs[Reason | None]:
        yield from ()
        if (
            self._runs.count(self._runs[-1]) == Tuning.MOST_UNRUN
        ):  # floating point allows no new point
            return Reason.STALLED
        if self._frame.problem.fit and self._model.values[0] < Tuning.FALLEN * self._first_cost:
            return Reason.LEFT_BEHIND
        gone = self.iterate.ran_away(self._frame.centre, self._model.values[0])
        return Reason.RAN_AWAY if gone else None

    def step(self) -> Runs[Reason | None]:
        model, step, incumbent = self._model, self._planned, self.incumbent
        self._progress.note(model.values, step.merit, incumbent.floor)
        if not self._progress.idle:
            self._tries = self._idle = 0
        if len(model.barriers) and self.iterate.history.runs >= self._next_sweep:
            yield from self._sweep()
        elif step.gain > incumbent.floor / 2 and not self._poll_due:
            yield from self._try(model, step, incumbent)
            self._tries += 1
        elif reason := (
            yield from self._test(model, step, incumbent, self._allowed, self._blocked)
        ):
            # Noise that was measured at values of another size cannot end the descent.
            self.iterate.follow_noise(
                np.append(True, self._penalties > 0), self._frame.centre, model.values
            )
            if self.iterate.noise.current:
                return reason if incumbent.feasible else Reason.INFEASIBLE
        return None

    def ending(self, reason: Reason) -> Runs[Ending]:
        stuck = reason in (Reason.STALLED, Reason.ON_EDGE)
        if stuck and self._walled and not self._near_failure():
            return Ending(Reason.LEFT_BEHIND, self.incumbent.estimate.x)
        if (stuck or reason == Reason.STATIONARY) and self.iterate.noise.random.any():
            yield from self._average_centre()
        if reason == Reason.STATIONARY and self.iterate.frame.problem.fit:
            # The planes are of the cost, and give no Jacobian.
            fitted = yield from residuals_across(self._frame, self.iterate.history)
            self.incumbent = self.incumbent.with_estimate(residuals=fitted)
        return Ending(reason, self.incumbent.estimate.x)

    def restoring(self, limits: Limits) -> tuple[Array, Array] | None:
        move = piecewise_restoring(self._model, limits, self._allowed)
        return None if move is None else (self._frame.points(move), self._model.predict(move))

    def _near_failure(self) -> bool:
        failures = np.reshape(self.iterate.history.failures, (-1, self._frame.centre.size))
        return bool((np.abs(self._frame.steps(failures)).max(axis=1) <= Tuning.FREE_RADIUS).any())

    def _fails_along(self, move: Array) -> Runs[bool]:
        """Whether only failed runs lie the way that the planes point, so that none refutes them."""
        if not self._near_failure():
            return False
        for share in Tuning.ALONG_STEP:
            (values,) = yield from self.iterate.history.evaluate(
                self._frame.points(share * move[None])
            )
            if np.isfinite(values[0]):
                return False
        return True

    def _average_centre(self) -> Runs[None]:
        """The centre was chosen for its run, which is therefore a lucky one. Fresh runs are not."""
        history, model = self.iterate.history, self._model
        if history.seed is not None:  # another run on the same seed would be the same
            return
        runs = yield from history.sample(
            np.tile(self._frame.centre, (Tuning.REPLICATES, 1)), [], self._rng
        )
        good = [row[: model.values.size] for _, _, row in runs if np.isfinite(row[0])]
        if good:
            random = self.iterate.noise.random
            values = np.where(random, np.mean(good, axis=0), model.values)
            errors = model.errors / np.where(random, len(good) ** 0.5, 1.0)
            self._model = replace(model, values=values, errors=errors)
            self.incumbent = self.incumbent.with_estimate(outputs=values, errors=errors)

    def _prove_noise(self) -> Runs[None]:
        """On a line that leads away from the centre, and so from any kink there."""
        frame, history, noise = self._frame, self.iterate.history, self.iterate.noise
        direction = random_direction(frame, self._rng)
        line, values = line_along(frame, history, direction, False), history.value_at(frame.centre)
        places = table_places(line, direction[:0], 11)[3:]
        noise = noise.with_rounding(EPSILON * np.abs(values))
        noise, shaped = yield from proved_noise(frame, history, noise, line, places, 0 * values)
        self.iterate.probed(replace(noise, current=True), shaped, frame.centre)

    @property
    def _poll_due(self) -> bool:
        """Whether steps have long gained nothing, or the radius has fallen far since a poll."""
        return (
            self._tries >= 2 * self._frame.size + 4 or self._radius < self._polled / Tuning.UNPOLLED
        )

    def _test(
        self,
        model: PiecewiseModel,
        step: PiecewiseStep,
        incumbent: Incumbent,
        region: Region,
        blocked: bool,
    ) -> Runs[Reason | None]:
        """Poll at this radius, or to confirm a minimum, at several. A status ends the descent."""
        # A wall is known too roughly to show a minimum on it, so what is left is judged without it.
        own = self._frame.region()
        free = self._step(model, own, max(self._radius, Tuning.FREE_RADIUS))
        left = free.gain / incumbent.floor
        modelled = not blocked and not model.lacking.any()
        settled = modelled and left <= 1
        # Polls have failed all the way down to the noise.
        exhausted = self._polled < 3 * min(self._floors[-1], incumbent.floor) / model.slopes[0]
        ending = (
            exhausted
            or self._idle > Tuning.PATIENCE
            or (settled and self._quiet >= Tuning.QUIET_POLLS)
        )
        if blocked and (
            yield from self._poll_on_level(model, Tuning.ON_LEVEL if ending else (self._radius,))
        ):
            return None
        if ending:
            if not (
                blocked or (yield from self._bundle.all_flat(self._frame, model, incumbent.floor))
            ):
                return None
            # Polls seldom find the way along a kink, so there only the planes can show a minimum.
            shown = left <= Tuning.MOST_LEFT and not model.lacking.any()
            on_edge = (blocked and not shown) or (yield from self._fails_along(free.move))
            reason = self._finding(incumbent, left if shown and not on_edge else np.nan)
            return Reason.ON_EDGE if on_edge else reason
        self._quiet, self._tries = self._quiet + 1 if settled else 0, 0
        distance = self._polled = self._radius
        if settled:
            width = self._bundle.width(self._frame, self._radius, model, model.slopes > 0)
            nearest = min(width, Tuning.FREE_RADIUS / 4)
            distance = np.geomspace(Tuning.FREE_RADIUS, nearest, Tuning.QUIET_POLLS)[
                self._quiet - 1
            ]
        # Directions along a hidden constraint are the ones that can still gain.
        faces = region.rows[len(own.rows) :]
        held = own.with_rows(faces, np.full(len(faces), -np.inf), np.zeros(len(faces)))
        metric = np.eye(self._frame.size) / distance**2
        arms = build_stencil(metric, held, False, self._rng, rotate=True).arms
        if not (yield from self._poll(self._frame, arms, 2 * distance)) and not settled:
            self._idle += modelled
            held_back = modelled and step.gain <= incumbent.floor / 2
            self._radius = min(self._radius * (3 if held_back else 1 / 3), Tuning.LARGEST_RADIUS)
        return None

    def _finding(self, incumbent: Incumbent, left: float) -> Reason:
        """The end of a descent that has so many floors `left`; NaN if that is unknown."""
        noise = float(incumbent.estimate.weights @ incumbent.estimate.sigma)
        # No cluster lies nearer than its clearance, so a kink may be misplaced by that much.
        excess = max(
            EXCESS_MARGIN * incumbent.floor * (1 + left), Tuning.SIGNAL * Tuning.CLEARANCE * noise
        )
        self.incumbent = incumbent.with_estimate(excess=excess)
        # Along a kink, neither planes nor polls can see past a simulator's jumps or fine shape.
        loud = noise > self._coarsest(self._model.values[0]) / 3
        blind = (self.incumbent.estimate.limited_by_jumps and loud) or self.iterate.shaped
        return Reason.STALLED if blind or np.isnan(left) else Reason.STATIONARY

    def _moved(self, x: Array) -> Frame:
        return self.iterate.frame_at(x, self._frame)

    def _fitted(self) -> PiecewiseModel:
        return self._bundle.fit(self._frame, self._radius)

    def _region(self, model: PiecewiseModel) -> tuple[Region, bool]:
        """The steps allowed, and whether blocked runs within reach wall them in."""
        region = self._frame.region()
        reach = 3 * self._radius * self._frame.size**0.5
        if np.count_nonzero(np.linalg.norm(model.barriers, axis=1) <= reach) < 2:
            return region, False
        return hidden_constraint(region, model.barriers, model.open), True

    def _clear_of_wall(self) -> Region:
        """The allowed steps that leave room for the wall to curve.

        A point that hugs a curved wall can take only the shortest steps, and comes ever nearer.
        """
        region, own = self._allowed, len(self._frame.region().rows)
        walls = np.arange(len(region.rows)) >= own
        return replace(region, upper=region.upper - walls * Tuning.WALL_BEND * self._radius**2)

    def _step(self, model: PiecewiseModel, region: Region, radius: float) -> PiecewiseStep:
        return piecewise_step(model, self.iterate.limits, region, radius, self._penalties)

    def _incumbent(self, model: PiecewiseModel, step: PiecewiseStep) -> Incumbent:
        sigma = self.iterate.noise.sigma.copy()
        estimate = Estimate(
            self._frame.centre,
            model.values,
            model.errors,
            sigma,
            -step.weights[1:],
            jumps=self.iterate.noise.jumps,
            repeatable=~self.iterate.noise.random,
        )
        # Where planes nearly oppose each other, a single step's multipliers can be far too large.
        self._floors = [*self._floors[-4:], float(np.abs(step.weights) @ model.sigma)]
        floor = min(self._floors[-1], float(np.median(self._floors)))
        floor = max(floor, self._coarsest(model.values[0]))
        return Incumbent(estimate, step.merit, floor, 3 * model.sigma[1:])

    def _try(self, model: PiecewiseModel, step: PiecewiseStep, incumbent: Incumbent) -> Runs[None]:
        """Run the step. A miss starts a plane there if none explains it, or shortens the radius."""
        history, merit, (x,) = (
            self.iterate.history,
            step.merit,
            self._frame.points(step.move[None]),
        )
        before, length = history.runs, float(np.abs(step.move).max())
        yield from history.evaluate(x[None])
        if merit(model.values) - merit(history.value_at(x)) > Tuning.TOO_GOOD * (
            step.gain + incumbent.floor
        ):
            yield from history.examine([Suspect(x, 0, model.values[0])])
        share = (merit(model.values) - merit(history.value_at(x)) + incumbent.floor) / step.gain
        if share > Tuning.ACCEPTED:
            self._frame, self._penalties = self._moved(x), merit.penalties
            if share > Tuning.GOOD:
                self._radius = min(max(self._radius, 2 * length), Tuning.LARGEST_RADIUS)
                self._polled = max(self._polled, self._radius)
            return
        seen, barriers = history.value_at(x), self._fitted().barriers
        if history.runs > before and (barriers == self._frame.steps(x[None])).all(axis=1).any():
            return  # the hidden constraint has learnt from it
        broken = np.append(False, merit.limits.violation(seen) > 0)
        errors = np.abs(seen - model.predict(step.move))
        wrong = np.append(1.0, merit.penalties) * errors > 0.2 * step.gain
        wrong &= errors > 4 * model.sigma
        wrong &= np.isin(np.arange(seen.size), list(model.cuts)) | broken
        if wrong.any() and history.runs > before:
            yield from self._bundle.add(self._frame, self._radius, step.move, model, wrong)
            kept = 1.0 if share > -Tuning.MUCH_WORSE else Tuning.NULL_STEP
            # A plane that is lowered too far rules nothing out, and the same step would follow.
            if (
                merit(model.values) - merit(self._fitted().predict(step.move))
                > Tuning.GOOD * step.gain
            ):
                kept = 0.5
            self._radius = max(kept * min(self._radius, 3 * length), self._radius / 3)
        else:
            self._radius = max(length, self._radius / 5) / 2

    def _sweep(self) -> Runs[None]:
        """Poll far along each axis, for better ground beyond a jump or a failing patch."""
        own = self._frame
        frame = own.rescaled(np.maximum(own.scale, np.where(own.logarithmic, 1.0, self._guess)))
        distance = Tuning.SWEEPS[self._failed_sweeps % len(Tuning.SWEEPS)]
        arms = np.diag(distance * self._rng.uniform(0.6, 1.6, frame.size))
        if not (yield from self._poll(frame, arms, max(self._radius, Tuning.FIRST_RADIUS))):
            self._failed_sweeps += 1
            pause = (
                Tuning.BETWEEN_SWEEPS
                * frame.size
                * 2 ** (self._failed_sweeps // len(Tuning.SWEEPS))
            )
            self._next_sweep = self.iterate.history.runs + pause

    def _poll_on_level(self, model: PiecewiseModel, distances: tuple[float, ...]) -> Runs[bool]:
        """Poll just under the objective's level set. True if that has led to a better point.

        The level set touches an edge at a minimum. Elsewhere it crosses the edge, so one run lands
        on the good side. This needs no knowledge of the edge's direction, which failed runs give
        only roughly.
        """
        if 0 not in model.cuts or not (slope := np.linalg.norm(model.cuts[0].gradients[0])):
            return False
        uphill, frame = model.cuts[0].gradients[0] / slope, self._frame
        tangents = split_space(uphill[None])[0].T
        for distance in distances:
            arms = distance * np.vstack([tangents, -tangents])
            fall = max(slope * distance**2 / 4, 2 * BEYOND_LUCK * self.incumbent.floor)
            arms -= fall / slope * uphill
            for _ in range(2):
                arms = arms[frame.region().room(arms) >= 1]
                if (yield from self._try_steps(frame, arms, 2 * distance)):
                    return True
                # A good run that is no lower shows how the level set bends, and is made again.
                rises = self.iterate.history.values_at(frame.points(arms))[:, 0] - model.values[0]
                bent = (rises > -fall / 2) & (rises < slope * distance)
                arms = arms[bent] - np.outer(rises[bent] + fall, uphill) / slope
        return False

    def _poll(self, frame: Frame, arms: Array, radius: float) -> Runs[bool]:
        return (yield from self._try_steps(frame, poll_steps(arms, frame.region()), radius))

    def _try_steps(self, frame: Frame, steps: Array, radius: float) -> Runs[bool]:
        """Move to the best of these runs and go on at `radius`, if that point is better."""
        if (x := (yield from poll(self.iterate.history, frame, steps, self.incumbent))) is None:
            return False
        self._frame, self._quiet = self._moved(x), 0
        self._radius = self._polled = min(radius, Tuning.LARGEST_RADIUS)
        return True
