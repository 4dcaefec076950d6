"""The journal file: one writer at a time, and each line on disk before the solve goes on."""

import errno
import os
import sys
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from .journal_format import Contents, JournalError, encode, is_solve, parse

_WHAT_DIFFERS = {
    "x0": "start",
    "bounds": "bounds",
    "constraints": "constraints",
    "linear": "linear constraints",
    "simulator": "simulator or its arguments",
}


class OtherProblem(JournalError):
    """The journal is sound, but its runs are not this problem's."""


def set_aside(path: Path) -> Path:
    """Give a journal the first free name of `name.1`, `name.2`, ..., and return that."""
    names = (path.with_name(f"{path.name}.{number}") for number in count(1))
    return path.rename(next(name for name in names if not name.exists()))


class Journal:
    """An open journal. Nothing in an existing file changes until the first `append`."""

    def __init__(self, path: str | os.PathLike[str], header: dict[str, Any]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"journal must be the path of a file, not {path!r:.80}.")
        self.path = Path(path)
        # The bytes that are whole, whether more follow them, and what the last line still lacks.
        self._size, self._torn, self._line_break = 0, False, b""
        try:
            self._file = open(self.path, "a+b", buffering=0)  # noqa: SIM115
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot open the journal {self.path}: {error.strerror}. Give the path of a file "
                "in a folder that exists and that you may write to.",
            ) from None
        try:
            self._lock()
            self.contents = self._read(header)
        except BaseException:
            self.close()
            raise

    def append(self, *records: dict[str, Any]) -> None:
        """Write lines durably, or raise and leave the file whole."""
        data = self._line_break + b"".join(map(encode, records))
        try:
            if self._torn:
                self._file.truncate(self._size)
            self._torn = True
            written = 0
            while written < len(data):
                written += self._file.write(data[written:])
            self._size, self._line_break, self._torn = self._size + written, b"", False
            os.fsync(self._file.fileno())
        except OSError as error:
            with suppress(OSError):
                self._file.truncate(self._size)
            raise OSError(
                error.errno,
                f"Cannot write the journal {self.path}: {error.strerror}. Its earlier runs are "
                "safe. Make room, then repeat the call to resume.",
            ) from None

    def close(self) -> None:
        """Release the file to the next writer."""
        self._file.close()

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self.close()

    def _read(self, header: dict[str, Any]) -> Contents:
        self._file.seek(0)
        data = self._file.read(0) if self.path.is_char_device() else self._file.readall()
        contents = parse(data, self.path)
        self._size, self._torn = contents.intact, contents.intact < len(data)
        self._line_break = b"" if data[self._size - 1 : self._size] in (b"", b"\n") else b"\n"
        if contents.header is None:
            self._size, self._line_break = 0, b""
            self.append(header)
            self._sync_folder()
            return Contents(header, header["settings"])
        if is_solve(contents.header) != is_solve(header):
            raise JournalError(
                f"The journal {self.path} belongs to another kind of job: a solve and a "
                "measurement cannot share one. Give another path."
            )
        stored, wanted = contents.header["problem"], header["problem"]
        if not is_solve(header) and len(stored["x0"]) == len(wanted["x0"]):
            wanted = wanted | {"x0": stored["x0"]}  # a measurement may use runs around any point
        for key, words in _WHAT_DIFFERS.items():
            if stored.get(key) != wanted.get(key):
                raise OtherProblem(
                    f"The journal {self.path} belongs to a different problem: the {words} "
                    "changed. Undo that to resume; or move the journal away, or give another "
                    "path, to start afresh."
                )
        return contents

    def _lock(self) -> None:
        try:
            if sys.platform == "win32":
                import msvcrt

                self._file.seek(2**31 - 2)  # a byte beyond the data, so that readers are let in
                msvcrt.locking(self._file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            # Some cluster file systems have no locks. A journal without one beats no journal.
            if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
                raise JournalError(
                    f"The journal {self.path} is in use by another solve. Wait for that one, "
                    "close its Optimizer, or give another path."
                ) from None

    def _sync_folder(self) -> None:
        """Make the new file's name durable too, where the system allows it."""
        with suppress(OSError):
            folder = os.open(self.path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
