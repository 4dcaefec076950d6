"""The inside of a worker process: take a simulator, then run it at each point that arrives."""

import os
import pickle
import queue
import signal
import sys
import threading
import time
import traceback
from dataclasses import dataclass
from typing import IO, Any, NoReturn

import cloudpickle

_STOP = getattr(signal, "SIGBREAK", signal.SIGTERM)  # how this system asks a process to end


class RemoteTraceback(Exception):
    """The traceback of an exception that was raised in another process."""


@dataclass(frozen=True)
class Raised:
    """An exception on its way to the user, with its traceback as text."""

    pickled: bytes
    text: str

    @classmethod
    def capture(cls, error: BaseException) -> "Raised":
        try:
            pickled = cloudpickle.dumps(error)
        except Exception:
            pickled = b""
        return cls(pickled, "".join(traceback.format_exception(error)))

    def throw(self) -> NoReturn:
        try:
            error = pickle.loads(self.pickled)
        except Exception:
            error = RuntimeError(f"The simulator raised an exception in a worker:\n{self.text}")
        raise error from RemoteTraceback("\n" + self.text)


def send(channel: IO[bytes], payload: bytes) -> None:
    """Write one message."""
    channel.write(len(payload).to_bytes(8, "big") + payload)
    channel.flush()


def receive(channel: IO[bytes]) -> bytes:
    """Read one message, or raise EOFError if the other side has gone."""
    size = int.from_bytes(channel.read(8), "big")
    payload = channel.read(size)
    if size == 0 or len(payload) < size:
        raise EOFError
    return payload


def serve(real_stdout: int) -> None:
    """Answer requests on stdin until it closes."""
    # The simulator must not read from, or print into, the channel.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(real_stdout, 1)
    signal.signal(_STOP, _leave)
    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, inbox), daemon=True).start()
    simulator: Any = None
    while True:
        message = inbox.get()
        try:
            if callable(task := pickle.loads(message)):
                simulator, reply = task, None
            else:
                reply = simulator(*task)
        except Exception as error:
            reply = Raised.capture(error)
        sys.stdout.flush()
        send(replies, pickle.dumps(reply))


def _leave(*_: object) -> None:
    # A second signal must not cut the clean-up short. SIG_IGN would pass on to child processes.
    signal.signal(_STOP, lambda *_: None)
    raise SystemExit(128 + signal.SIGTERM)  # so that the simulator's own `finally` clauses run


def _listen(requests: IO[bytes], inbox: "queue.SimpleQueue[bytes]") -> None:
    try:
        while True:
            inbox.put(receive(requests))
    except EOFError:
        # The solve is gone. Its guardian finds this process's children first, and then ends it.
        time.sleep(5)
        os._exit(1)
