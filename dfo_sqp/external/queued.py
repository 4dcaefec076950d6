"""Each run as a job of a batch queue. The jobs outlive this process, and the journal finds them.

A job is open for as long as its folder exists, and that goes only once its run is on record.
"""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from ..evaluation.terminal import announce
from . import folders
from .elsewhere import ProgramElsewhere
from .job_script import mark
from .reading import Reading
from .schedulers import Refused, Resources, Scheduler, State
from .steps import Preempted
from .templates import Overflow
from .validity import PassingFault

# A job is looked at after this share of its age, so that long ones trouble the scheduler seldom.
_LOOK_SHARE = 0.1
_FOLDER_SECONDS, _SCHEDULER_SECONDS = (0.1, 5.0), (1.0, 60.0)  # the least and the most
# A network file system may show a job's last mark this long after the job has ended.
_LATE_MARK_SECONDS = 60.0
_SILENT_SECONDS = 60.0  # a longer wait in the queue is announced
# A scheduler that has taken jobs may be restarting, or may limit the jobs of a user.
_REFUSED_WAIT, _MOST_REFUSALS = 30.0, 20


@dataclass
class _Job:
    """`id` is None until the scheduler has answered. `taken` says that a thread waits for it."""

    folder: Path
    values: dict[str, Any]
    id: str | None = None
    taken: bool = True


class QueuedProgram(ProgramElsewhere):
    """Called from a thread for each job that may be in the queue."""

    _most_reruns = 5  # some partitions preempt often

    def __init__(self, resources: Resources, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._resources = resources
        self._jobs: list[_Job] = []
        self._note: Callable[[dict[str, Any]], None] | None = None
        self._lock, self._asking, self._own = threading.Lock(), threading.Lock(), threading.local()
        self._states: dict[str, State] = {}
        self._asked_at = -_SCHEDULER_SECONDS[1]
        self._answers, self._has_submitted, self._said_waiting = True, False, False

    def resume(
        self, known: dict[str, dict[str, Any]], note: Callable[[dict[str, Any]], None]
    ) -> None:
        self._note = note
        self._jobs = [
            _Job(self._home / name, job["at"], job["id"], taken=False)
            for name, job in known.items()
            if (self._home / name).is_dir()
        ]
        if self._jobs:
            announce(f"Collecting the jobs of an earlier command: {self.open_jobs}.")

    def release(self) -> None:
        if job := vars(self._own).pop("done", None):
            self._close(job)

    @property
    def open_jobs(self) -> str:
        """Their ids; empty if there is none."""
        return ", ".join(job.id or job.folder.name for job in self._jobs)

    @property
    def is_journaled(self) -> bool:
        return self._note is not None

    def cancel(self) -> None:
        """End the jobs that have no result yet. The others are left to be collected."""
        for job in [job for job in self._jobs if mark(job.folder, "ended") is None]:
            ids = {job.id, mark(job.folder, "started")}
            if all([self._scheduler.cancel(one) for one in ids if one]):  # noqa: C419
                self._close(job)

    def tidy(self) -> None:
        """Remove the files of the submissions, unless another command still has jobs."""
        if not any(self._home.glob("run-*")):
            folders.remove(self._home / "queue")

    @property
    def _home(self) -> Path:
        assert self._runs_folder
        return self._runs_folder

    @cached_property
    def _scheduler(self) -> Scheduler:
        return Scheduler(self._resources, self.timeout, self._home / "queue")

    def _read(self, values: dict[str, float], last: bool) -> Reading:
        try:
            job = self._job_for(values)
        except Overflow as error:
            return Reading({}, [str(error)], None)
        try:
            try:
                fault = self._outcome(job)
            except Preempted as error:
                if not last:
                    announce(f"Job {job.id}: {error}. It is submitted again.")
                    raise
                fault = f"{error}, {self._most_reruns + 1} times over"
            reading = self._collected(job.folder, values, fault, self._leftovers(job.folder))
        except (Preempted, PassingFault):
            self._close(job)
            raise
        if reading.faults:
            reading = replace(reading, folder=folders.keep(job.folder))
        self._own.done = job
        if not self._note:
            self.release()
        return reading

    def _job_for(self, values: dict[str, float]) -> _Job:
        """One that an earlier command left, or else a new one."""
        with self._lock:
            scheduler = self._scheduler
            job = next((one for one in self._jobs if not one.taken and one.values == values), None)
            if job:
                job.taken = True
        if job is None:
            self._running.pause(0)
            folder = folders.fresh(self._home)
            try:
                self.hand_out(folder, values, job=True)
            except BaseException:
                folders.remove(folder)
                raise
            with self._lock:
                self._jobs.append(job := _Job(folder, values))
            self._write(job)  # a kill may come before the scheduler's answer
        job.id = job.id or mark(job.folder, "started")
        if not job.id:
            job.id = self._submitted(scheduler, job)
            self._write(job)
        return job

    def _submitted(self, scheduler: Scheduler, job: _Job) -> str:
        refusals = 0
        while True:
            try:
                number = scheduler.submit(job.folder)
            except Refused as error:
                if not self._has_submitted or (refusals := refusals + 1) > _MOST_REFUSALS:
                    self._close(job)
                    raise OSError(
                        f"the queue refused a job. Check [queue]. It said: {error}"
                    ) from None
                announce(f"The queue refused a job, which is tried again soon: {error}")
                self._running.pause(_REFUSED_WAIT)
            else:
                self._has_submitted = True
                return number

    def _outcome(self, job: _Job) -> str:
        """Wait for the job's end. Returns what went wrong, if anything."""
        began, gone_at = time.monotonic(), None
        while True:
            age, started = time.monotonic() - began, mark(job.folder, "started")
            job.id = started or job.id
            ended = mark(job.folder, "ended")
            # Only the scheduler knows why a signal was sent.
            if ended is not None and not ended.endswith((" 129", " 137", " 143")):
                return self._fault(ended)
            state = self._state(job, began, _clipped(age, _SCHEDULER_SECONDS))
            if state in (State.OUT_OF_TIME, State.OUT_OF_MEMORY):
                return f"the job {state.value}"
            if state is not State.LIVE and mark(job.folder, "ended") != ended:
                continue
            if state is State.LOST:
                raise Preempted(f"the job {state.value}")
            if state is State.ENDED:
                gone_at = gone_at or time.monotonic()
                if ended is not None:
                    return self._fault(ended)
                if time.monotonic() > gone_at + _LATE_MARK_SECONDS:
                    raise self._unexplained(job)
            elif started is None and age > _SILENT_SECONDS and not self._said_waiting:
                self._said_waiting = True
                announce(f"Job {job.id} is waiting in the queue.")
            self._running.pause(_clipped(age, _FOLDER_SECONDS))

    def _unexplained(self, job: _Job) -> Exception:
        if mark(job.folder, "started") is not None:
            return Preempted(f"the job {State.ENDED.value}")
        self._close(job)
        return OSError(
            f"job {job.id} ended without starting its run. The compute nodes must see {self._home} "
            "under that path. If they do, repeat the command to go on."
        )

    def _state(self, job: _Job, since: float, interval: float) -> State:
        """One question to the scheduler serves all threads."""
        with self._asking:
            if time.monotonic() > max(self._asked_at, since) + interval:
                states = self._scheduler.states([one.id for one in list(self._jobs) if one.id])
                if states is None and self._answers:
                    announce("The scheduler does not answer. The jobs go on; waiting for it.")
                self._answers, self._asked_at = states is not None, time.monotonic()
                self._states = states or {}
            return self._states.get(job.id or "", State.LIVE)

    def _write(self, job: _Job) -> None:
        if self._note:
            with suppress(ValueError):  # Ctrl-C has closed the journal, and will cancel the job
                self._note({"id": job.id, "folder": job.folder.name, "at": job.values})

    def _close(self, job: _Job) -> None:
        folders.remove(job.folder)
        with self._lock:
            self._jobs = [one for one in self._jobs if one is not job]
        if job.id:
            self._scheduler.forget(job.id)


def _clipped(age: float, limits: tuple[float, float]) -> float:
    return min(max(_LOOK_SHARE * age, limits[0]), limits[1])
