"""Start a process so that it can be ended together with everything that it started.

Its offspring are found in three ways, since each alone can be escaped: by their process group, by
their line of parents, and by a mark in their environment. A guardian process does the same if this
one is killed outright. The guardian imports this module, so it leaves NumPy out.
"""

import ctypes
import os
import secrets
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from typing import Any

import psutil

_MARK = "DFO_SQP_RUN"
# Time for a process to end its own children and free its licence, before it is killed.
_GRACE_SECONDS = 0.5
# Windows delivers Ctrl-C to no wait in progress, so every wait is made of ones this short.
POLL_SECONDS = 0.1
_GUARDIAN_IDLE_SECONDS = 2.0
# A busy machine may never stop starting processes.
_MOST_LISTINGS = 10
# How a scheduler or a closing terminal ends a job. That says nothing of the point being run.
_OUTSIDE_SIGNALS = [
    getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)
]
MOST_RERUNS = 2
# Windows gives the cause of a crash as the exit code.
_WINDOWS_STATUSES = {
    0xC0000005: "an access violation",
    0xC0000017: "out of memory",
    0xC000001D: "an illegal instruction",
    0xC000007B: "a DLL is built for another processor",
    0xC000008E: "a division by zero",
    0xC0000090: "an invalid floating-point operation",
    0xC0000091: "a floating-point overflow",
    0xC0000094: "an integer division by zero",
    0xC00000FD: "a stack overflow",
    0xC0000135: "a DLL was not found",
    0xC0000139: "a DLL lacks a function",
    0xC000013A: "Ctrl-C or Ctrl-Break",
    0xC0000142: "a DLL failed to start",
    0xC0000374: "a corrupted heap",
    0xC0000409: "an abort, or a buffer overrun",
}

owner: ContextVar[str] = ContextVar("owner", default="")
_trees: set["Tree"] = set()


class Tree:
    """A command, started without a shell, and all its offspring."""

    def __init__(
        self, command: list[str] | str, env: dict[str, str] | None = None, **options: Any
    ) -> None:
        self._mark, self.owner, self.disowned = secrets.token_hex(8), owner.get(), False
        self._older = set(psutil.pids())
        marks = f"{os.environ.get(_MARK, '')} {self._mark}"
        if sys.platform == "win32":
            options["creationflags"] = subprocess.CREATE_NEW_PROCESS_GROUP
        _guardian.tell(self._mark, 0)
        try:
            self.process: subprocess.Popen[bytes] = subprocess.Popen(
                command,
                start_new_session=True,
                env=os.environ | (env or {}) | {_MARK: marks},
                **options,
            )
            _guardian.tell(self._mark, self.process.pid)
            _trees.add(self)
        except BaseException:
            # Ctrl-C may come when the process has started and is not known yet, but for its mark.
            _end(lambda: _offspring(self._mark, 0, self._older, False), None)
            _guardian.tell(self._mark, None)
            raise

    def wait(self, deadline: float | None) -> int | None:
        """The exit code, or None if the monotonic clock reaches `deadline` first."""
        while deadline is None or time.monotonic() < deadline:
            with suppress(subprocess.TimeoutExpired):
                return self.process.wait(POLL_SECONDS)
        return self.process.poll()

    def end(self) -> None:
        """End all of it, whether or not the first process still runs."""
        if self in _trees:
            leader = self.process.pid
            _end(
                lambda: _offspring(self._mark, leader, self._older, self.process.poll() is None),
                leader,
            )
            _trees.discard(self)
            _guardian.tell(self._mark, None)
        self.process.wait()

    def disown(self) -> None:
        """End it, as no fault of its own."""
        self.disowned = True
        self.end()


def end_owned(name: str) -> None:
    """End the trees in this process that were started for one `owner`."""
    for tree in list(_trees):
        if tree.owner == name:
            tree.disown()


def ended_from_outside(code: int) -> bool:
    """Whether an exit code is that of a scheduler's signal, also as a shell passes it on."""
    return any(code in (-number, 128 + number) for number in _OUTSIDE_SIGNALS)


def describe_exit(code: int) -> str:
    """An exit code in words."""
    if code >= 0xC0000000:
        return f"crashed with status 0x{code:X} ({_WINDOWS_STATUSES.get(code, 'unknown')})"
    if code >= 0:
        return f"exited with code {code}"
    return f"was ended by signal {-code} ({signal.strsignal(-code)})"


@contextmanager
def children_end_on_sigterm() -> Iterator[None]:
    """SIGTERM would end this process at once, and leave running what a simulator has started."""
    began = time.time()

    def handle(number: int, _: object) -> None:
        def started() -> list[psutil.Process]:
            children = psutil.Process().children(recursive=True)
            return [child for child in children if child.create_time() > began - 1]

        with suppress(psutil.Error):
            _end(started, None)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    ours = threading.current_thread() is threading.main_thread()
    ours = ours and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    if ours:
        signal.signal(signal.SIGTERM, handle)
    try:
        yield
    finally:
        if ours and signal.getsignal(signal.SIGTERM) is handle:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _offspring(mark: str, leader: int, older: set[int], alive: bool) -> list[psutil.Process]:
    found = []
    for pid in _pids_besides(older | {os.getpid()}):
        with suppress(psutil.Error, OSError):
            process = psutil.Process(pid)
            if (alive and 0 < pid == leader) or mark in _marks_of(process):
                found += [process, *process.children(recursive=True)]
    return found


def _pids_besides(known: set[int]) -> Iterator[int]:
    """List until nothing is new: a process may start another and exit before it is looked at."""
    for _ in range(_MOST_LISTINGS):
        if not (new := set(psutil.pids()) - known):
            return
        yield from new
        known = known | new


def _marks_of(process: psutil.Process) -> str:
    for _ in range(20):  # for a moment, while it starts another program, it shows no environment
        if (environment := process.environ()) or not (_runs(process) and process.exe()):
            break
        time.sleep(0.002)
    return str(environment.get(_MARK, ""))


def _end(find: Callable[[], list[psutil.Process]], group: int | None) -> None:
    """Ask, wait, and kill; and look again, for what was started meanwhile."""
    processes = find()
    _send(processes, group, kill=False)
    deadline = time.monotonic() + _GRACE_SECONDS
    while any(map(_runs, processes)) and time.monotonic() < deadline:
        time.sleep(0.005)
    _send([*processes, *find()] if processes else [], group, kill=True)


def _send(processes: Iterable[psutil.Process], group: int | None, kill: bool) -> None:
    if sys.platform == "win32":
        if not kill:
            # There `terminate` kills. Ctrl-Break is the request to stop that a group can be sent.
            # The number of a group whose first process has ended may reach the whole console.
            if group and any(one.pid == group and _runs(one) for one in processes):
                # os.kill would kill the process if this cannot be sent, as with no console.
                ctypes.windll.kernel32.GenerateConsoleCtrlEvent(signal.CTRL_BREAK_EVENT, group)
            return
    elif group:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(group, signal.SIGKILL if kill else signal.SIGTERM)
    for process in processes:
        with suppress(psutil.Error):
            (process.kill if kill else process.terminate)()


def _runs(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    return False


class _Guardian:
    """Tells a process of its own which trees run. It ends those once the pipe to it closes."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        """Start afresh, as a forked copy must: it would hold the pipe open."""
        if pipe := getattr(self, "_pipe", None):
            pipe.close()
        self._lock = threading.Lock()
        self._pipe: Any = None
        self._marks: set[str] = set()
        self._last_change = 0.0
        _trees.clear()

    def tell(self, mark: str, leader: int | None) -> None:
        """A tree's first process, 0 until that is known, or None once it has ended."""
        with self._lock, suppress(OSError):
            (self._marks.discard if leader is None else self._marks.add)(mark)
            self._last_change = time.monotonic()
            if self._pipe is None and leader is not None:
                self._start()
            if self._pipe:
                self._pipe.write(f"{mark} {leader}\n".encode())

    def _start(self) -> None:
        paths = [os.path.dirname(os.path.dirname(psutil.__file__))]
        boot = f"import runpy, sys; sys.path += {paths!a}; runpy.run_path({__file__!a})['guard']()"
        process = subprocess.Popen(
            [sys.executable, "-I", "-S", "-c", boot],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            cwd=os.path.abspath(os.sep),
            env=os.environ | {_MARK: ""},
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self._pipe = process.stdin
        threading.Thread(target=self._dismiss_when_idle, args=(process,), daemon=True).start()

    def _dismiss_when_idle(self, process: "subprocess.Popen[bytes]") -> None:
        while True:
            time.sleep(_GUARDIAN_IDLE_SECONDS / 4)
            with self._lock:
                if (
                    not self._marks
                    and time.monotonic() > self._last_change + _GUARDIAN_IDLE_SECONDS
                ):
                    self._pipe.close()
                    self._pipe = None
                    break
        process.wait()


def guard() -> None:
    """The guardian's whole life."""
    for number in (signal.SIGINT, *_OUTSIDE_SIGNALS):
        signal.signal(number, signal.SIG_IGN)
    leaders = {}
    for line in sys.stdin:
        mark, leader = line.split()
        leaders[mark] = leader
        if leader == "None":
            del leaders[mark]
    endings = [
        threading.Thread(
            target=_end, args=(partial(_offspring, mark, int(leader), set(), True), int(leader))
        )
        for mark, leader in leaders.items()
    ]
    for ending in endings:
        ending.start()
    for ending in endings:
        ending.join()


_guardian = _Guardian()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_guardian.forget)
