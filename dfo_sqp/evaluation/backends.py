"""Batches on a joblib backend other than local processes: threads, or a Dask cluster."""

import secrets
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

import joblib

from noise_estimation.types import Array

from ..problem.exchange import Outcome, Request
from .processes import POLL_SECONDS, end_owned, owner
from .terminal import announce
from .worker import Raised

Run: TypeAlias = Callable[[Array, bool, int | None], Outcome]
# Told of each run as soon as it ends, by its row in the request. May be called from any thread.
Record: TypeAlias = Callable[[int, Outcome], None]
_Job: TypeAlias = tuple[int, Array, bool, int | None]
_Reply: TypeAlias = tuple[int, Outcome | Raised]
_SECONDS_BETWEEN_LOOKS = 2.0


def is_dask(backend: Any) -> bool:
    """Whether this is joblib's Dask backend, found out without importing Dask."""
    return any(kind.__name__ == "DaskDistributedBackend" for kind in type(backend).__mro__)


def _numbered(run: Run, job: _Job) -> _Reply:
    row = job[0]
    try:
        return row, run(*job[1:])
    except Exception as error:  # raised here, it would cost the rest of the batch
        return row, Raised.capture(error)


def _owned(name: str, run: Run, job: _Job) -> _Reply:
    owner.set(name)
    return _numbered(run, job)


def jobs_of(request: Request) -> list[_Job]:
    """Each run's row, its point, whether the user's derivatives are wanted there, and its seed."""
    return [
        (row, x, row < request.slopes, request.seed(row)) for row, x in enumerate(request.points)
    ]


def _record_all(replies: Iterable[_Reply], record: Record) -> None:
    raised = None
    for row, outcome in replies:
        if isinstance(outcome, Raised):
            raised = raised or outcome
        else:
            record(row, outcome)
    if raised:
        raised.throw()


def on_backend(parallel: Any, run: Run, request: Request, record: Record) -> None:
    """Run a batch through a `joblib.Parallel`."""
    _record_all(parallel(joblib.delayed(_numbered)(run, job) for job in jobs_of(request)), record)


@dataclass
class OnDask:
    """Runs batches through the client of joblib's Dask backend.

    `joblib.Parallel` itself would run them in this process while the cluster is down to one
    worker, give up while it has none, and wait for ever on a run that keeps killing workers.
    """

    backend: Any
    run: Run
    isolate: Callable[[], Run] | None  # None once the runs are in processes of their own
    most_at_once: float
    _empty: bool = False
    _next_look: float = 0.0

    def __call__(self, request: Request, record: Record) -> None:
        # Inside a task, this gives up the task's place to the runs that it waits for.
        with self.backend.retrieval_context():
            _record_all(self._replies(jobs_of(request)), record)

    def _look_for_workers(self) -> None:
        """Say so each time that the cluster is left with none, as at the end of their walltime."""
        if time.monotonic() < self._next_look:
            return
        self._next_look = time.monotonic() + _SECONDS_BETWEEN_LOOKS
        was_empty, self._empty = self._empty, not self.backend.client.nthreads()
        if self._empty and not was_empty:
            announce(
                "The Dask cluster has no workers. Waiting for one. If they have reached their "
                "walltime, cluster.adapt() replaces them and cluster.scale() does not."
            )

    def _replies(self, jobs: list[_Job]) -> Iterator[_Reply]:
        from distributed import KilledWorker, wait

        client: Any = self.backend.client
        options, name = self.backend.submit_kwargs | {"pure": False}, secrets.token_hex(8)
        sent: dict[Any, _Job] = {}
        waiting, lost = jobs[::-1], []
        try:
            while waiting or sent:
                while waiting and len(sent) < self.most_at_once:
                    job = waiting.pop()
                    sent[client.submit(_owned, name, self.run, job, **options)] = job
                self._look_for_workers()
                with suppress(TimeoutError):
                    wait(list(sent), timeout=5 * POLL_SECONDS, return_when="FIRST_COMPLETED")
                for future in [future for future in sent if future.done()]:
                    try:
                        yield future.result()
                    except KilledWorker:
                        lost.append(sent[future])
                    del sent[future]
        finally:
            if sent:  # Dask forgets a cancelled task, but lets it run on
                client.cancel(list(sent))
                client.run(end_owned, name, on_error="ignore")
        if lost:
            # Dask also blames the runs that waited on the dead worker. Apart, each is judged alone.
            if self.isolate is None:
                raise RuntimeError("The cluster's workers keep dying. See their logs.")
            self.run, self.isolate = self.isolate(), None
            yield from self._replies(lost)
