"""A solve from one start: the survey, a descent, a second look, and averaging below the floor."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace

import numpy as np

from noise_estimation.types import Array

from ...problem.exchange import SEEDS, Outcome, Request, Runs
from ...problem.settings import Settings, noise_of_fit, noise_per_output
from ...problem.standard import Problem
from ..evidence.abreast import with_spare_places
from ..evidence.archive import Archive, FailingEverywhere
from ..evidence.noise import NoiseLevels
from ..geometry.frame import Frame
from ..geometry.limits import Limits
from ..geometry.scales import first_scale
from ..loop import Descent, Ending
from ..models.site import Estimate, Site
from ..sampling.across import residuals_across
from ..status import Status
from ..steps.plan import Footing
from ..steps.stepper import Pace
from ..verdict.scoreboard import Scoreboard, Standing
from ..verdict.selection import best_estimate, best_run, better_run
from .averaging import Averaging
from .pursuit import pursue
from .second_look import Challenge, Scout
from .start import MOST_FOR_REGRESSION, StartMarked, opening_points, survey

# The floor is set this far under `tol`, since a model only estimates what is left to gain.
_TOL_SHARE = 0.3
# A minimum that is not the lowest is found only to this share of its height above that.
_GAP_SHARE = 0.002
# Noise alone spreads the values over two noise bounds.
_FLAT = 2.0
# One run that its twin contradicts may lie right on a jump. This many show a simulator that lies.
_LIES = 2
_LEAST_CAPACITY = 300


class Solver:
    """`run` yields requests for runs and returns a status. `best` may be asked at any time.

    The path depends on the outcomes alone, never on the budget, so a journal can replay it.
    A `further` start, and its number, takes the place of the problem's own.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        known: list[tuple[Array, Outcome]],
        further: tuple[int, Array] | None = None,
    ) -> None:
        self.problem, self.settings = problem, settings
        self.board = Scoreboard(settings.maxiter)
        number, self.start = further or (0, problem.start)
        self._rng = np.random.default_rng([settings.seed, number] if further else settings.seed)
        self._seed = settings.seed % SEEDS if settings.seeded else None
        self._known = [
            (x, run)
            for x, run in known
            if run.values is not None and run.seed == self._seed and problem.admits(x)
        ]
        self._warm = bool(self._known)
        self._looks_again = not (self._warm or further)
        # Starts share the batch.
        self._batch = max(settings.batch // settings.start_count, 1)
        self._lowest, self._guess = np.inf, np.ones(self.start.size)
        self.first_run: Outcome | None = None
        self._opened: tuple[Archive, NoiseLevels, Limits] | None = None

    @property
    def converged(self) -> bool:
        """Whether an answer already stands, should the budget end now."""
        leader = self.board.leader
        if leader is None or self.board.standing != Standing.SETTLED:
            return False
        return better_run(leader, self._trusted()[1]) is None

    @property
    def archives(self) -> list[Archive]:
        return [self._opened[0]] if self._opened else []

    def minima(self, status: Status) -> list[tuple[Estimate, int]]:
        """The minimum, if one was found, and how many starts led to it."""
        leader = self.board.leader
        return [(leader.estimate, 1)] if leader and status == Status.CONVERGED else []

    def trail(self, lowest: float) -> None:
        """Note the lowest value that another start has reached."""
        self._lowest = lowest

    def _coarsest(self, objective: float) -> float:
        return max(_TOL_SHARE * (self.settings.tol or 0.0), _GAP_SHARE * (objective - self._lowest))

    def run(self) -> Runs[Status]:
        try:
            frame = yield from self._begin()
            return frame if isinstance(frame, Status) else (yield from self._solve(frame))
        except FailingEverywhere:
            return Status.CONVERGED if self.converged else Status.SIMULATOR_FAILING

    def _solve(self, frame: Frame) -> Runs[Status]:
        board = self.board
        descent = yield from self._descent(frame, Pace.SHORT if self._warm else Pace.BOLD)
        averaging = Averaging(board, descent.site, self.settings.tol, self._rng)
        yield from averaging.measure_seeds(frame.centre)
        if averaging.blind():
            footing = (yield from descent.stepper.plan()).footing
            board.planned(descent.site, footing)
            if (yield from averaging.wanted(descent.site, footing)):
                return (yield from averaging.run(descent.site, footing))
        first, scout, bold = averaging.descend(descent), None, descent.stepper
        if self._batch > 1 and self._looks_again and descent.site.model.remembers:
            scout = yield from self._descent(
                descent.site.frame, Pace.SHORT, descent.site.noise, False, 1
            )
            first = with_spare_places(first, scout.run(Scout()), self._batch)
        descent, ending = yield from self._pursue(descent, (yield from first), averaging)
        if ending.status == Status.INFEASIBLE:
            # Bold early steps can end in a trap that short, feasible-first ones avoid.
            descent = yield from self._descent(frame, Pace.FEASIBLE_FIRST)
            ending = yield from averaging.descend(descent)
            descent, ending = yield from self._pursue(descent, ending, averaging)
        elif (
            ending.status == Status.CONVERGED
            and ending.plan
            and descent.site.model.remembers
            and self._looks_again
            and bold.overreached
        ):
            descent, ending = yield from self._look_again(frame, descent, ending, scout, averaging)
        if ending.given_up:
            return (yield from averaging.run(descent.site, ending.footing))
        site = descent.site
        if ending.plan is None and ending.status == Status.CONVERGED:
            ending = replace(ending, footing=(yield from self._completed(site, ending.footing)))
        board.lead(ending.footing, Standing.TENTATIVE)
        if ending.status != Status.CONVERGED:
            return ending.status
        spread = np.ptp(site.archive.values[:, 0])
        if spread <= _FLAT * site.noise.bound[0] and not site.model.given[0]:
            board.note(
                "But the objective never changed beyond its noise, near or far. If it should, "
                "check that it uses x, or start elsewhere."
            )
        if not site.told_no and (yield from averaging.wanted(site, ending.footing)):
            return (yield from averaging.run(site, ending.footing))
        return Status.CONVERGED

    def _completed(self, site: Site, footing: Footing) -> Runs[Footing]:
        """A rough descent's answer. Facets resolve less than runs may, and know no Jacobian."""
        found = footing.estimate
        noise = float(np.append(1.0, np.abs(found.multipliers)) @ found.sigma)
        finer = replace(footing, floor=min(footing.floor, noise))
        found = best_estimate(finer, [], *self._trusted())
        if self.problem.fit:
            fitted = yield from residuals_across(site.frame_at(found.x), site.archive)
            found = replace(found, residuals=fitted)
        return replace(footing, estimate=found)

    def _pursue(
        self, descent: Descent, ending: Ending, averaging: Averaging
    ) -> Runs[tuple[Descent, Ending]]:
        def descent_from(site: Site, x: Array, rescale: bool) -> Runs[Descent]:
            return self._descent(site.frame_at(x), Pace.SHORT, site.noise, rescale)

        return pursue(
            descent, ending, self.board, descent_from, averaging.descend, self._guess, self._rng
        )

    def _look_again(
        self,
        frame: Frame,
        first: Descent,
        minimum: Ending,
        scout: Descent | None,
        averaging: Averaging,
    ) -> Runs[tuple[Descent, Ending]]:
        """Descend again in short steps, and keep the lower of the two minima."""
        challenge = Challenge(self.board, first.site, minimum.footing, frame.centre)
        self.board.lead(minimum.footing, Standing.SETTLED)
        second = scout or (yield from self._descent(frame, Pace.SHORT))
        second.site.noise.take_grain(first.site.noise.grain)
        if scout:
            scout.site.distrust()  # it may have been cut off in the middle of a probe
            plan = yield from scout.stepper.plan()
            ending = Ending(Status.RUNNING, plan.footing)
        if not (scout and challenge.gives_up(scout.site, plan)):
            ending = yield from second.run(challenge)
        if ending.status != Status.RUNNING and challenge.ahead(ending.footing):
            second, ending = yield from self._pursue(second, ending, averaging)
            if ending.footing.feasible and challenge.ahead(ending.footing):
                return second, ending
        # The first minimum has been checked, but not against the second descent's runs.
        self.board.lead(minimum.footing, Standing.SETTLED)
        return (yield from self._pursue(first, replace(minimum, checked=True), averaging))

    def _begin(self) -> Runs[Frame | Status]:
        """Move onto the linear constraints, and run the start."""
        problem, settings = self.problem, self.settings
        scale = (
            first_scale(problem, problem.start) if settings.x_scale is None else settings.x_scale
        )
        start = Frame(problem, self.start, scale).nearest_feasible()
        possible = start is not None
        if start is None:
            self.board.note("The linear constraints and the bounds contradict each other.")
            if problem.linear.strict.any():  # no run at all is allowed
                return Status.INFEASIBLE
            start = self.start
        self.first_run = next((run for x, run in self._known if (x == start).all()), None)
        beside: list[tuple[Array, Outcome]] = []
        if self.first_run is None:
            points, frame = start[None], self._frame_at(start, scale)
            if self._batch > 1 and possible and frame.size and not self._warm:
                points = np.vstack([start, opening_points(frame, settings.seed, self._batch - 1)])
            seeds = None if self._seed is None else (self._seed,) * len(points)
            (_, first), *beside = zip(points, (yield Request(points, 1, seeds)), strict=True)
            if first.values is not None:
                self.first_run = first
                self._known.append((start, first))
            elif not self._known:
                return Status.SIMULATOR_FAILING
        start, archive, noise, limits = self._open()
        for x, run in beside:
            archive.add(x, run)
        frame = self._frame_at(start, scale)
        self._guess = frame.scale
        if not possible:
            return Status.INFEASIBLE
        if frame.size == 0:
            missed = limits.violation(archive.value_at(start)) > noise.bound[1:] + 1e-10
            return Status.INFEASIBLE if missed.any() else Status.CONVERGED
        if settings.maxiter == 0:
            return Status.MAXITER
        return frame

    def _frame_at(self, start: Array, scale: Array) -> Frame:
        problem = self.problem
        if self.settings.x_scale is None:
            scale = np.maximum(scale, np.minimum(np.abs(start), problem.upper - problem.lower))
        return Frame(problem, start, scale)

    def _descent(
        self,
        frame: Frame,
        pace: Pace,
        known: NoiseLevels | None = None,
        rescale: bool = True,
        batch: int = 0,
    ) -> Runs[Descent]:
        """A descent from the frame's centre. `known` is an earlier descent's noise."""
        assert self._opened
        settings, (archive, noise, limits) = self.settings, self._opened
        # Each descent has its own belief, since the noise may differ from place to place.
        noise = deepcopy(known or noise)
        noise.expire()
        batch = batch or self._batch
        rescale = rescale and settings.x_scale is None
        while True:
            try:
                frame, model = yield from survey(
                    frame, archive, noise, settings.seed, rescale, batch
                )
                break
            except StartMarked:
                frame = frame.moved_to(archive.points[best_run(archive.values, limits)].copy())
        site = Site(frame, model, archive, noise, limits)
        return Descent(site, self._rng, pace, self._coarsest, batch)

    def _open(self) -> tuple[Array, Archive, NoiseLevels, Limits]:
        """Take in the runs known so far. The best of them is the start."""
        limits = Limits(*self.problem.limits(self._known[0][1].sizes))
        # Where the user gives derivatives, the start must be a run that has them.
        starts = [(x, run) for x, run in self._known if run.slopes is not None] or self._known
        start, first = starts[best_run(np.array([run.values for _, run in starts]), limits)]
        assert first.values is not None
        capacity = _LEAST_CAPACITY + 30 * min(start.size, MOST_FOR_REGRESSION) + 2 * start.size
        archive = Archive(start.size, first.values.size, capacity, self._seed)
        # The archive keeps the latest, so the nearest come last.
        spread = np.ptp([x for x, _ in self._known], axis=0) + 1e-300
        for x, run in sorted(self._known, key=lambda one: -np.abs((one[0] - start) / spread).sum()):
            if run is not first:
                archive.add(x, run)
        archive.add(start, first)
        stated = self.settings.noise
        if stated is None:
            noise = NoiseLevels(first.values, None)
        elif first.residuals is None:
            noise = NoiseLevels(first.values, noise_per_output(stated, first.values.size))
        else:
            bounds = noise_of_fit(stated, first.residuals.size, limits.lower.size)
            noise = NoiseLevels.of_fit(first.values, first.residuals, bounds)
        self._opened = archive, noise, limits
        return start, *self._opened

    def best(self, status: Status, unseen: list[tuple[Array, Outcome]]) -> Estimate | None:
        """The point to return. `unseen` are runs of a batch that the solver has not been sent."""
        board, leader = self.board, self.board.leader
        if leader and status == Status.CONVERGED:
            return leader.estimate
        extra = [(x, run) for x, run in unseen if run.values is not None]
        if leader:
            tentative = board.standing == Standing.TENTATIVE and status != Status.UNBOUNDED
            wild = {x.tobytes() for x, _ in self.archives[0].wild}
            earlier = [one for one in board.iterates * tentative if one.x.tobytes() not in wild]
            return best_estimate(leader, earlier, *self._trusted(extra))
        extra = self._known * (self._opened is None) + extra
        points, values = [x for x, _ in extra], [run.values for _, run in extra]
        if self._opened:
            archive = self._opened[0]
            points, values = [*archive.points, *points], [*archive.values, *values]
        elif not extra:
            return None
        table = np.array(values)
        row, unknown = best_run(table, self.limits(extra)), np.full(table.shape[1], np.nan)
        sigma = self._opened[1].sigma if self._opened and self._opened[1].known else unknown
        return Estimate(points[row], table[row], sigma, sigma, unknown[1:])

    def limits(self, runs: list[tuple[Array, Outcome]]) -> Limits:
        """The limits on the outputs, whose number the first good run shows."""
        if self._opened:
            return self._opened[2]
        sizes = next(run.sizes for _, run in (*self._known, *runs) if run.values is not None)
        return Limits(*self.problem.limits(sizes))

    def _trusted(self, unseen: Sequence[tuple[Array, Outcome]] = ()) -> tuple[Array, Array]:
        """The runs that may be returned. Of a simulator that lies, only confirmed ones may."""
        (archive,) = self.archives
        points, values = self.board.rivals(archive)
        if len(archive.wild) < _LIES:
            for x, run in unseen:
                if (
                    run.values is not None
                    and run.seed == self._seed
                    and archive.ordinary(run.values)
                ):
                    points, values = np.vstack([points, x]), np.vstack([values, run.values])
            return points, values
        kept = [row == 0 or archive.vouched(x) for row, x in enumerate(points)]
        return points[kept], values[kept]
