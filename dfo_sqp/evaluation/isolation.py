"""Run a simulator in processes of its own, so that a hang or a crash costs one run and no more.

joblib's process pool aborts the whole batch when one worker dies or times out, and a Dask worker
may not start one. So each worker here is a plain subprocess that can be replaced alone.
"""

import atexit
import json
import os
import pickle
import subprocess
import sys
import threading
import time
from contextlib import suppress
from typing import Any

import cloudpickle

from noise_estimation.runs import PICKLE_REMEDY
from noise_estimation.types import Array

from ..problem.exchange import Outcome
from .processes import MOST_RERUNS, Tree, describe_exit, ended_from_outside
from .worker import Raised, receive, send

_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)
_LINGER_SECONDS = 300.0  # as joblib's own workers do
_BOOT = (
    "import json, sys; sys.path[:] = json.loads(sys.argv[1]); "
    "from dfo_sqp.evaluation.worker import serve; serve(int(sys.argv[2]))"
)


def pickled(simulator: object) -> bytes:
    """The simulator as bytes, or an error that says how to make it portable."""
    try:
        return bytes(cloudpickle.dumps(simulator))
    except Exception as error:
        raise TypeError(f"{PICKLE_REMEDY} (timeout= also needs a worker process.)") from error


def thread_limits(share: int, forced: int | None) -> dict[str, str]:
    """Limits on nested threads, by joblib's rule: the user's own setting comes before a share."""
    return {name: str(forced or os.environ.get(name, share)) for name in _THREAD_LIMITS}


class _Worker:
    def __init__(self, environment: dict[str, str]) -> None:
        self.setting = _setting(environment)
        stdout = 2 if sys.platform == "win32" else os.dup(1)
        try:
            self.tree = Tree(
                [sys.executable, "-c", _BOOT, json.dumps(list(map(str, sys.path))), str(stdout)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=() if stdout == 2 else (stdout,),
                env=environment,
            )
        finally:
            if stdout != 2:
                os.close(stdout)
        self.process, self.expired = self.tree.process, False
        # A child left behind by a crash would hold the pipe open, and the reader would wait.
        threading.Thread(target=self._clean_up_after_exit, daemon=True).start()

    def exchange(self, payload: bytes, timeout: float | None) -> Any:
        assert self.process.stdin and self.process.stdout
        timer = None if timeout is None else threading.Timer(timeout, self._expire)
        try:
            if timer:
                timer.start()
            send(self.process.stdin, payload)
            return pickle.loads(receive(self.process.stdout))
        finally:
            if timer:
                timer.cancel()

    def close(self) -> None:
        self.tree.end()
        for pipe in (self.process.stdin, self.process.stdout):
            with suppress(OSError):
                assert pipe
                pipe.close()

    def _expire(self) -> None:
        self.expired = True
        self.tree.end()

    def _clean_up_after_exit(self) -> None:
        self.process.wait()
        self.tree.end()


def _setting(environment: dict[str, str]) -> tuple[Any, ...]:
    """All that a worker inherits. It can serve only where that is unchanged."""
    return os.getpid(), os.getcwd(), sys.path.copy(), os.environ | environment


class _Spares:
    """Idle workers. A gradient is often one of many, and far shorter than a worker's start."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._workers: list[_Worker] = []
        self._timer: threading.Timer | None = None
        atexit.register(self._end)

    def keep(self, workers: list[_Worker]) -> None:
        with self._lock:
            self._workers += workers
            if self._timer:
                self._timer.cancel()
            self._timer = threading.Timer(_LINGER_SECONDS, self._end)
            self._timer.daemon = True
            self._timer.start()

    def take(self, environment: dict[str, str]) -> _Worker | None:
        setting = _setting(environment)
        with self._lock:
            for worker in self._workers:
                if worker.setting == setting and worker.process.poll() is None:
                    self._workers.remove(worker)
                    return worker
        return None

    def _end(self) -> None:
        with self._lock:
            workers, self._workers = self._workers, []
        for worker in workers:
            if worker.setting[0] == os.getpid():  # a forked copy does not own them
                worker.close()


_SPARES = _Spares()


class Isolated:
    """Called like the simulator, from any number of threads; each call gets a worker to itself.

    Workers are kept between calls. A pickled copy cannot be closed, so it keeps none.
    """

    def __init__(
        self, payload: bytes, timeout: float | None, environment: dict[str, str], keep: bool = True
    ) -> None:
        self._payload, self._timeout, self._environment = payload, timeout, environment
        self._keep = keep
        self._lock = threading.Lock()
        self._idle: list[_Worker] = []
        self._all: set[_Worker] = set()
        self._closed = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Isolated, (self._payload, self._timeout, self._environment, False)

    def __call__(self, x: Array, slopes: bool, seed: int | None, reruns: int = 0) -> Outcome:
        worker = self._take()
        try:
            reply = worker.exchange(pickle.dumps((x, slopes, seed)), self._timeout)
        except (EOFError, OSError, ValueError):
            worker.tree.wait(time.monotonic() + 1)  # for its own exit code, not that of being ended
            self._discard(worker)
            if self._closed or worker.tree.disowned:
                raise InterruptedError("The solve ended during this run.") from None
            if worker.expired:
                return Outcome(None, error=f"the run was ended at its timeout of {self._timeout} s")
            if ended_from_outside(worker.process.returncode) and reruns < MOST_RERUNS:
                return self(x, slopes, seed, reruns + 1)
            return Outcome(None, error=f"the worker {describe_exit(worker.process.returncode)}")
        if self._keep and not worker.expired:
            self._idle.append(worker)
        else:
            self._discard(worker)
        if isinstance(reply, Raised):
            reply.throw()
        assert isinstance(reply, Outcome)
        return reply

    def close(self, linger: bool = False) -> None:
        """End every worker, busy or not; with `linger`, the busy ones alone."""
        with self._lock:
            self._closed = True
            if linger and self._idle:
                _SPARES.keep(self._idle)
                self._all -= set(self._idle)
            workers = list(self._all)
        for worker in workers if sys.platform != "win32" else ():  # there it would kill
            worker.process.terminate()
        for worker in workers:
            self._discard(worker)

    def _take(self, again: bool = False) -> _Worker:
        with self._lock:
            if self._closed:
                raise InterruptedError("The solve has ended.")
            while self._idle:
                worker = self._idle.pop()
                if worker.process.poll() is None:
                    return worker
            worker = _SPARES.take(self._environment) or _Worker(self._environment)
            self._all.add(worker)
        try:
            # Loading is not on the run's clock.
            reply = worker.exchange(self._payload, None)
            if isinstance(reply, Raised):
                reply.throw()
        except Exception as error:
            self._discard(worker)
            if self._closed:
                raise InterruptedError("The solve has ended.") from None
            if (
                ended_from_outside(worker.process.returncode)
                and isinstance(error, EOFError | OSError)
                and not again
            ):
                return self._take(again=True)
            raise TypeError(f"A worker could not load the simulator. {PICKLE_REMEDY}") from error
        return worker

    def _discard(self, worker: _Worker) -> None:
        worker.close()
        self._all.discard(worker)
