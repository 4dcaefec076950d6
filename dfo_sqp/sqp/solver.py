"""The SQP loop: model, step, relaxed line search, until the noise floor."""

import logging
from copy import deepcopy

import numpy as np

from noise_estimation.types import Array

from ..problem.exchange import Outcome, Request, Runs
from ..problem.settings import Settings, noise_per_output
from ..problem.standard import Problem
from . import averaging
from .archive import Archive, FailingEverywhere
from .frame import Frame
from .leap import leap
from .merit import Limits, Merit
from .noise import NoiseLevels
from .restoration import restore
from .sampling import refreshed
from .scaling import first_scale
from .second_descent import Incumbent
from .selection import Estimate, best_estimate, best_run
from .start import MOST_FOR_REGRESSION, survey
from .status import Status
from .stepping import take_step
from .stopping import StopTest
from .workspace import Pace, Plan, Workspace

_log = logging.getLogger("dfo_sqp")
# The floor is set this far under `tol`, since a model only estimates what is left to gain.
_TOL_SHARE = 0.3
# Noise alone spreads the values over two noise bounds.
_FLAT = 2.0


class Solver:
    """`run` yields requests for runs and returns a status. `best` may be asked at any time.

    The path depends on the outcomes alone, never on the budget, so a journal can replay it.
    """

    def __init__(
        self, problem: Problem, settings: Settings, known: list[tuple[Array, Outcome]]
    ) -> None:
        self.problem, self.settings = problem, settings
        self.iterates: list[Estimate] = []
        self.notes: list[str] = []
        self._known = [(x, run) for x, run in known if run.values is not None]
        self._rng = np.random.default_rng(settings.seed)
        self._opened: tuple[Archive, NoiseLevels, Limits] | None = None
        self._standing = self._averaging = False
        self._latest: tuple[Estimate, Merit] | None = None

    @property
    def converged(self) -> bool:
        """Whether an answer already stands, should the budget end now."""
        return self._standing

    def run(self) -> Runs[Status]:
        try:
            frame = yield from self._begin()
            if isinstance(frame, Status):
                return frame
            work = yield from self._workspace(frame, Pace.BOLD)
            status, plan = yield from self._descend(work)
            if status == Status.INFEASIBLE:
                # Bold early steps can end in a trap that short, feasible-first ones avoid.
                work = yield from self._workspace(frame, Pace.FEASIBLE_FIRST)
                status, plan = yield from self._descend(work)
            elif status == Status.CONVERGED and work.model.remembers:
                work, plan = yield from self._look_again(
                    frame, Incumbent(work, plan, frame.centre, self.iterates)
                )
            spread = np.ptp(work.archive.values[:, 0])
            flat = spread <= _FLAT * work.noise.bound[0] and not work.model.given[0]
            if status == Status.CONVERGED and flat:
                self.notes.append(
                    "But the objective never changed beyond its noise. If it should, check that it "
                    "uses x, or start elsewhere."
                )
            if status == Status.CONVERGED and averaging.wanted(work, plan, self.settings.tol):
                return (yield from self._go_below_floor(work, plan))
            return status
        except FailingEverywhere:
            return Status.CONVERGED if self._standing else Status.SIMULATOR_FAILING

    def _descend(
        self, work: Workspace, incumbent: Incumbent | None = None
    ) -> Runs[tuple[Status, Plan]]:
        """The main loop. Against an incumbent, its iterates count only while it is ahead."""
        stop = StopTest(work)
        plan = self._noted(work, work.plan(), incumbent)
        while len(self.iterates) != self.settings.maxiter:
            plan = self._noted(work, (yield from refreshed(work, plan)), incumbent)
            status = stop.judge(plan)
            if incumbent and self._standing and incumbent.outlasts(work, plan):
                status = Status.STALLED
            if status not in (Status.RUNNING, Status.CONVERGED):
                if status == Status.STALLED and plan.walled and not incumbent:
                    self.notes.append("The way on leads into a region where the simulator fails.")
                return status, plan
            if not (yield from leap(work, plan)):
                yield from take_step(work, plan, last=status == Status.CONVERGED)
            plan = self._noted(work, work.plan(), incumbent)
            restored = False
            if status == Status.CONVERGED:
                plan, restored = yield from restore(work, plan)
                self._noted(work, plan, incumbent)
            if not self._standing:
                self.iterates.append(work.estimate())
            if restored:
                return status, plan
        return Status.MAXITER, plan

    def _look_again(self, frame: Frame, first: Incumbent) -> Runs[tuple[Workspace, Plan]]:
        """Descend again in short steps, and keep the lower of the two minima."""
        self._standing = True
        work = yield from self._workspace(frame, Pace.SHORT)
        status, plan = yield from self._descend(work, first)
        if status == Status.CONVERGED and first.beaten_by(work, plan):
            return work, plan
        self._latest = first.estimate, first.plan.step.merit
        return first.work, first.plan

    def _noted(self, work: Workspace, plan: Plan, incumbent: Incumbent | None) -> Plan:
        self._latest = work.estimate(), plan.step.merit
        self._standing = incumbent is not None and not incumbent.beaten_by(work, plan)
        if incumbent and self._standing:
            self._latest = incumbent.estimate, incumbent.plan.step.merit
        message = "The runs contradict the noise= given, so the noise was measured instead."
        if work.noise.contradicted and message not in self.notes:
            _log.warning(message)
            self.notes.append(message)
        _log.debug(
            "gain %.1e, floor %.1e, step %.1e of %.1e, %s%s",
            *(plan.step.gain, plan.floor, plan.length, work.radius),
            *(work.coverage.name, ", elastic" * plan.step.elastic),
        )
        return plan

    def _go_below_floor(self, work: Workspace, plan: Plan) -> Runs[Status]:
        def record(plan: Plan) -> bool:
            self._noted(work, plan, None)
            self.iterates.append(work.estimate())
            return len(self.iterates) != self.settings.maxiter

        self._standing, self._averaging = False, True
        if len(self.iterates) == self.settings.maxiter:
            return Status.MAXITER
        status = yield from averaging.average(work, plan, self.settings.tol or 0.0, record)
        if status is None:
            self._latest = work.estimate(), plan.step.merit
            self.notes.append("Repeated runs give the same noise, so tol was not reached.")
        return Status.CONVERGED if status is None else status

    def _begin(self) -> Runs[Frame | Status]:
        """Move onto the linear constraints, and run the start."""
        problem, settings = self.problem, self.settings
        scale = (
            first_scale(problem, problem.start) if settings.x_scale is None else settings.x_scale
        )
        start = Frame(problem, problem.start, scale).nearest_feasible()
        possible = start is not None
        if start is None:
            self.notes.append("The linear constraints and the bounds contradict each other.")
            if problem.linear.strict.any():  # no run at all is allowed
                return Status.INFEASIBLE
            start = problem.start
        if not self._known:
            (first,) = yield Request(start[None], slopes=True)
            if first.values is None:
                return Status.SIMULATOR_FAILING
            self._known = [(start, first)]
        start, archive, noise, limits = self._open()
        if settings.x_scale is None:
            scale = np.maximum(scale, np.minimum(np.abs(start), problem.upper - problem.lower))
        frame = Frame(problem, start, scale)
        if not possible:
            return Status.INFEASIBLE
        if frame.size == 0:
            missed = limits.violation(archive.value_at(start)) > noise.bound[1:] + 1e-10
            return Status.INFEASIBLE if missed.any() else Status.CONVERGED
        if settings.maxiter == 0:
            return Status.MAXITER
        return frame

    def _workspace(self, frame: Frame, pace: Pace) -> Runs[Workspace]:
        assert self._opened
        settings, (archive, noise, limits) = self.settings, self._opened
        # Each descent has its own belief, since the noise may differ from place to place.
        noise = deepcopy(noise)
        frame, model = yield from survey(
            frame, archive, noise, settings.seed, settings.x_scale is None
        )
        work = Workspace(frame, model, archive, noise, limits, self._rng, pace)
        work.coarsest = _TOL_SHARE * (settings.tol or 0.0)
        return work

    def _open(self) -> tuple[Array, Archive, NoiseLevels, Limits]:
        """Take in the runs known so far. The best of them is the start."""
        limits = Limits(*self.problem.limits(self._known[0][1].sizes))
        # Where the user gives derivatives, the start must be a run that has them.
        starts = [(x, run) for x, run in self._known if run.slopes is not None] or self._known
        start, first = starts[best_run(np.array([run.values for _, run in starts]), limits)]
        assert first.values is not None
        capacity = averaging.WINDOW + 30 * min(start.size, MOST_FOR_REGRESSION) + 2 * start.size
        archive = Archive(start.size, first.values.size, capacity)
        for x, run in self._known:
            if run is not first:
                archive.add(x, [run])
        archive.add(start, [first])
        stated = self.settings.noise
        stated = None if stated is None else noise_per_output(stated, first.values.size)
        self._opened = archive, NoiseLevels(first.values, stated), limits
        return start, *self._opened

    def best(self, status: Status, unseen: list[tuple[Array, Outcome]]) -> Estimate | None:
        """The point to return. `unseen` are runs of a batch that the solver has not been sent."""
        final = status in (Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED)
        if self._latest and (final or self._standing or self._averaging):
            return self._latest[0]
        extra = [(x, run) for x, run in unseen if run.values is not None]
        if self._opened is None:
            extra = self._known + extra
            if not extra:
                return None
        points, values = [x for x, _ in extra], [run.values for _, run in extra]
        if self._opened is None:
            limits, sigma = Limits(*self.problem.limits(extra[0][1].sizes)), None
        else:
            archive, noise, limits = self._opened
            points, values = [*archive.points, *points], [*archive.values, *values]
            sigma = noise.sigma if noise.known else None
        table = np.array(values)
        if self._latest is not None:
            current, merit = self._latest
            return best_estimate(current, self.iterates, np.array(points), table, merit)
        row, unknown = best_run(table, limits), np.full(table.shape[1], np.nan)
        sigma = unknown if sigma is None else sigma
        return Estimate(points[row], table[row], sigma, sigma, unknown[1:])
