"""The ways to run a batch: here, in local processes, on a joblib backend, or through a map."""

import pickle
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from math import inf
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
from .processes import POLL_SECONDS, children_end_on_sigterm
from .worker import Raised

Pool: TypeAlias = Callable[[Request, Record], None]


@dataclass(frozen=True)
class Parallelism:
    """joblib's job count or else a function like `map`, and the seconds that a run may take.

    `threads` is for a simulator that only waits for a program, and `stop` ends such programs.
    """

    n_jobs: int | None = None
    mapper: Any = None
    timeout: float | None = None
    threads: int = 0
    stop: Callable[[], None] | None = None
    on_cluster: bool = False  # even one job at a time

    @classmethod
    def checked(cls, n_jobs: int | None, workers: Workers, timeout: Any) -> "Parallelism":
        seconds = None if timeout is None else inputs.positive(timeout, "timeout")
        return cls(*inputs.checked_parallelism(n_jobs, workers), seconds)

    @property
    def count(self) -> int:
        """How many runs go at once; 1 if only the user's map knows."""
        return self.threads or (1 if self.mapper else int(joblib.effective_n_jobs(self.n_jobs)))


@contextmanager
def open_pool(simulator: Run, parallelism: Parallelism, linger: bool = False) -> Iterator[Pool]:
    """The pool that the options ask for.

    Its workers last until the block ends; with `linger`, idle ones wait a while for the next pool.
    """
    mapper, timeout = parallelism.mapper, parallelism.timeout
    backend, configured = get_active_backend()
    n_jobs = configured if parallelism.n_jobs is None else parallelism.n_jobs
    on_dask = is_dask(backend) and (n_jobs != 1 or parallelism.on_cluster) and not mapper
    jobs = 1 if mapper or is_dask(backend) else joblib.effective_n_jobs(parallelism.n_jobs)
    local = isinstance(backend, LokyBackend | MultiprocessingBackend)
    threaded = getattr(backend, "uses_threads", False)
    if on_dask or (jobs > 1 and not threaded):
        warn_of_generators(simulator)
    with ExitStack() as stack:

        def isolate() -> Isolated:
            share = thread_limits(max(joblib.cpu_count() // jobs, 1), backend.inner_max_num_threads)
            payload = pickled(_Initialized(simulator, getattr(backend, "backend_kwargs", {})))
            isolated = Isolated(payload, timeout, share if local and jobs > 1 else {})
            stack.callback(isolated.close, linger)
            return isolated

        def in_threads(count: int) -> ThreadPoolExecutor:
            threads = ThreadPoolExecutor(count)
            stack.callback(threads.shutdown)
            if parallelism.stop:
                stack.callback(parallelism.stop)
            return threads

        if parallelism.threads:
            yield partial(_in_threads, in_threads(parallelism.threads), simulator)
        elif not (mapper or on_dask) and ((local and jobs > 1) or (timeout and jobs == 1)):
            yield partial(_in_threads, in_threads(jobs), isolate())
        else:
            run: Run = simulator if timeout is None else isolate()
            stack.enter_context(children_end_on_sigterm())
            if mapper:
                yield partial(_through_map, mapper, run)
            elif on_dask:
                pickled(simulator)
                most = n_jobs if n_jobs and n_jobs > 0 else inf
                yield OnDask(backend, run, isolate if timeout is None else None, most)
            elif jobs > 1 or not (local or threaded or is_dask(backend)):
                if not threaded:
                    pickled(simulator)
                streams = "generator_unordered" if backend.supports_return_generator else "list"
                parallel = joblib.Parallel(
                    n_jobs, batch_size=1, pre_dispatch="all", return_as=streams
                )
                yield partial(on_backend, parallel, run)
            else:
                yield partial(_one_by_one, run)


@dataclass(frozen=True)
class _Initialized:
    """Pickles as the simulator, after a call of the initializer in joblib's `options`."""

    simulator: Run
    options: dict[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        setup = self.options.get("initializer"), self.options.get("initargs", ())
        return _initialize, (*setup, pickled(self.simulator))


def _initialize(initializer: Any, arguments: tuple[Any, ...], simulator: bytes) -> Any:
    if initializer:
        initializer(*arguments)
    return pickle.loads(simulator)


def _one_by_one(run: Run, request: Request, record: Record) -> None:
    for row, x, slopes, seed in jobs_of(request):
        record(row, run(x, slopes, seed))


def _in_threads(threads: ThreadPoolExecutor, run: Run, request: Request, record: Record) -> None:
    """After an exception, runs in flight end on record and none starts. Ctrl-C waits for none."""
    over = threading.Event()

    def job(row: int, x: Array, slopes: bool, seed: int | None) -> None:
        try:
            if not over.is_set():
                record(row, run(x, slopes, seed))
        except BaseException:
            over.set()
            raise

    try:
        futures = [threads.submit(job, *one) for one in jobs_of(request)]
        while wait(futures, POLL_SECONDS).not_done:
            pass
    finally:
        over.set()
    for future in futures:
        future.result()


@dataclass
class _MapTask:
    """What `workers` maps. In this process it records at once; a map may hold results back."""

    run: Run
    slopes_at: set[bytes]
    at_once: Callable[[Any, Outcome], None] | None
    errors: list[Exception] = field(default_factory=list)

    def __reduce__(self) -> tuple[Any, ...]:
        warn_of_generators(self.run)
        return _MapTask, (self.run, self.slopes_at, None)

    def __call__(self, item: Array | tuple[Array, int]) -> Outcome | Raised | None:
        x, seed = item if isinstance(item, tuple) else (item, None)
        if self.errors:
            return None
        try:
            outcome = self.run(x, _name(item) in self.slopes_at, seed)
        except Exception as error:  # raised here, it would cost the runs in flight
            if not self.at_once:
                return Raised.capture(error)
            self.errors.append(error)
            return None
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
    raised: list[Raised] = []

    def at_once(x: Any, outcome: Outcome) -> None:
        recorded.add(id(outcome))
        once(x, outcome)

    task = _MapTask(run, set(map(_name, points[: request.slopes])), at_once)
    try:
        for x, outcome in zip(points, mapper(task, points), strict=False):
            if isinstance(outcome, Raised):
                raised.append(outcome)
            elif isinstance(outcome, Outcome) and id(outcome) not in recorded:
                once(x, outcome)
    except Exception as error:
        if is_pickling_error(error):
            raise TypeError(f"{PICKLE_REMEDY} Most pools also need a top-level def.") from error
        raise
    if task.errors:
        raise task.errors[0]
    if raised:
        raised[0].throw()
    if any(rows_at.values()):
        raise ValueError("workers must work as map does: one result for each point, in order.")
