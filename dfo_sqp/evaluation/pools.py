"""The ways to run a batch: here, in local processes, on a joblib backend, or through a map."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import joblib
from joblib.parallel import LokyBackend, MultiprocessingBackend, get_active_backend

from noise_estimation import inputs
from noise_estimation.copies import warn_of_generators
from noise_estimation.runs import PICKLE_REMEDY, is_pickling_error
from noise_estimation.types import Array, Workers

from ..problem.exchange import Outcome, Request
from .backends import OnDask, Record, Run, is_dask, jobs_of, on_backend
from .isolation import Isolated, pickled, thread_limits

Pool: TypeAlias = Callable[[Request, Record], None]


@dataclass(frozen=True)
class Parallelism:
    """joblib's job count or else a function like `map`, and the seconds that a run may take."""

    n_jobs: int | None = None
    mapper: Any = None
    timeout: float | None = None

    @classmethod
    def checked(cls, n_jobs: int | None, workers: Workers, timeout: Any) -> "Parallelism":
        seconds = None if timeout is None else inputs.positive(timeout, "timeout")
        return cls(*inputs.checked_parallelism(n_jobs, workers), seconds)


@contextmanager
def open_pool(simulator: Run, parallelism: Parallelism, linger: bool = False) -> Iterator[Pool]:
    """The pool that the options ask for.

    Its workers last until the block ends; with `linger`, idle ones wait a while for the next pool.
    """
    n_jobs, mapper, timeout = parallelism.n_jobs, parallelism.mapper, parallelism.timeout
    backend, _ = get_active_backend()
    jobs = 1 if mapper or is_dask(backend) else joblib.effective_n_jobs(n_jobs)
    local = isinstance(backend, LokyBackend | MultiprocessingBackend)
    if (jobs > 1 and not getattr(backend, "uses_threads", False)) or (
        is_dask(backend) and not mapper
    ):
        warn_of_generators(simulator)
    with ExitStack() as stack:

        def isolate() -> Isolated:
            limits = thread_limits(
                max(joblib.cpu_count() // jobs, 1), backend.inner_max_num_threads
            )
            isolated = Isolated(pickled(simulator), timeout, limits if local and jobs > 1 else {})
            stack.callback(isolated.close, linger)
            return isolated

        if jobs > 1 and local:
            threads = ThreadPoolExecutor(jobs)
            stack.callback(threads.shutdown, cancel_futures=True)
            yield partial(_in_threads, threads, isolate())
            return
        run: Run = simulator if timeout is None else isolate()
        if mapper:
            yield partial(_through_map, mapper, run)
        elif is_dask(backend):
            pickled(simulator)
            yield OnDask(backend, run, isolate if timeout is None else None)
        elif jobs > 1 or not (local or getattr(backend, "uses_threads", False)):
            if not getattr(backend, "uses_threads", False):
                pickled(simulator)
            streams = "generator_unordered" if backend.supports_return_generator else "list"
            parallel = joblib.Parallel(n_jobs, batch_size=1, pre_dispatch="all", return_as=streams)
            yield partial(on_backend, parallel, run)
        else:
            yield partial(_one_by_one, run)


def _one_by_one(run: Run, request: Request, record: Record) -> None:
    for row, x, slopes, seed in jobs_of(request):
        record(row, run(x, slopes, seed))


def _in_threads(threads: ThreadPoolExecutor, run: Run, request: Request, record: Record) -> None:
    def job(row: int, x: Array, slopes: bool, seed: int | None) -> None:
        record(row, run(x, slopes, seed))

    futures = [threads.submit(job, *one) for one in jobs_of(request)]
    for future in wait(futures, return_when=FIRST_EXCEPTION).done:
        future.result()


@dataclass
class _MapTask:
    """What `workers` maps. In this process it records at once; a map may hold results back."""

    run: Run
    slopes_at: bytes | None
    at_once: Callable[[Any, Outcome], None] | None

    def __reduce__(self) -> tuple[Any, ...]:
        warn_of_generators(self.run)
        return _MapTask, (self.run, self.slopes_at, None)

    def __call__(self, item: Array | tuple[Array, int]) -> Outcome:
        x, seed = item if isinstance(item, tuple) else (item, None)
        outcome = self.run(x, _name(item) == self.slopes_at, seed)
        if self.at_once:
            self.at_once(item, outcome)
        return outcome


def _name(item: Array | tuple[Array, int]) -> bytes:
    return item[0].tobytes() + b"%d" % item[1] if isinstance(item, tuple) else item.tobytes()


def _through_map(mapper: Any, run: Run, request: Request, record: Record) -> None:
    points: list[Any] = list(request.points)
    if request.seeds is not None:
        points = list(zip(points, request.seeds, strict=True))
    rows_at: dict[bytes, list[int]] = {}
    for row, x in reversed(list(enumerate(points))):
        rows_at.setdefault(_name(x), []).append(row)
    lock = threading.Lock()

    def once(x: Any, outcome: Outcome) -> None:
        with lock:
            rows = rows_at[_name(x)]
            if rows:
                record(rows.pop(), outcome)

    recorded: set[int] = set()

    def at_once(x: Any, outcome: Outcome) -> None:
        recorded.add(id(outcome))
        once(x, outcome)

    task = _MapTask(run, _name(points[0]) if request.slopes else None, at_once)
    try:
        for x, outcome in zip(points, mapper(task, points), strict=False):
            if not isinstance(outcome, Outcome):
                break
            if id(outcome) not in recorded:
                once(x, outcome)
    except Exception as error:
        if is_pickling_error(error):
            raise TypeError(f"{PICKLE_REMEDY} Most pools also need a top-level def.") from error
        raise
    if any(rows_at.values()):
        raise ValueError("workers must work as map does: one result for each point, in order.")
