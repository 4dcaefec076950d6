"""The journal file: one writer at a time, and each line on disk before the solve goes on."""

import errno
import os
import re
import sys
from contextlib import closing, suppress
from itertools import count
from pathlib import Path
from typing import Any
from weakref import WeakSet

from .journal_format import Contents, JournalError, encode, identity_of, is_solve, job_of, parse
from .journal_runs import load
from .names import Variables, program_of
from .terminal import quoted

_WHAT_DIFFERS = {
    "x0": "start",
    "bounds": "bounds",
    "constraints": "constraints",
    "linear": "linear constraints",
}
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP)
# A part so named may differ with a warning: a wrapper or a mended bug changes Python code too.
CODE = "the function's code"
# So may an interpreter, which changes whenever another environment is activated.
_INTERPRETER = re.compile(
    r"(?:pythonw?|py|pypy|perl|ruby|node|julia|Rscript|octave|java|(?:ba|da|z)?sh)[\d.]*(?:\.exe)?",
    re.IGNORECASE,
)
# A change in these keys of an output changes the problem. The runs still say the same.
_WORKED_OUT = ("take", "formula", "rows")
_open: "WeakSet[Journal]" = WeakSet()


class OtherProblem(JournalError):
    """The journal is sound, but it is that of another problem."""


class OtherSimulator(OtherProblem):
    """Its runs may be stale, since `changed` parts of the simulator differ."""

    def __init__(self, path: Path, changed: list[str]) -> None:
        self.path, self.changed = path, changed
        super().__init__(
            f"The journal {path} belongs to a different problem: the simulator has changed, in "
            f"{', '.join(changed)}. If its results are the same, go on after `dfo-sqp trust "
            f"{quoted(path)}`. If not, move the journal away, or give another path."
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return OtherSimulator, (self.path, self.changed)


class UnusableRuns(OtherProblem):
    """Neither trust nor reuse can make its runs fit this problem."""


def matched_variables(path: Path, old: dict[str, Any], new: dict[str, Any]) -> Variables:
    """Refuse runs whose points or whose values cannot be placed in the new problem."""
    lack = (variables := Variables(old, new)).lack
    before, now = program_of(old), program_of(new)
    # Only a problem file's runs keep their outputs by name.
    if before and now and not (old.get("names") and new.get("names")):
        pairs = zip(before["outputs"], now["outputs"], strict=False)
        if any(one != other and one in now["outputs"] for one, other in pairs):
            lack = lack or "have the outputs in another order"
    if lack:
        raise UnusableRuns(
            f"The journal {path} belongs to a different problem: its runs {lack}, so none can be "
            "used. Move the journal away, or give another path."
        )
    return variables


def require_same_simulator(path: Path, contents: Contents, header: dict[str, Any]) -> list[str]:
    """Refuse the runs of another simulator. Returns the changes that deserve only a warning."""
    old, new = contents.identity, identity_of(header)
    if old is None:
        return []
    changed = [name for name, part in old["parts"].items() if new["parts"].get(name, part) != part]
    same_source = [f"the output {name}" for name in _retaken(contents.header or {}, header)]
    changed = [name for name in changed if name not in same_source]
    firm = [name for name in changed if name != CODE and not _INTERPRETER.fullmatch(name)]
    if firm or old["simulator"] != new["simulator"]:
        raise OtherSimulator(path, firm or ["its arguments or its files"])
    return changed


def _retaken(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """The outputs that are read from the same place as before, but worked out in another way."""
    before, now = ((header.get("names") or {}).get("read", {}) for header in (old, new))
    blank = dict.fromkeys(_WORKED_OUT)
    return [
        name
        for name in before.keys() & now.keys()
        if before[name] != now[name] and before[name] | blank == now[name] | blank
    ]


def trust(path: Path) -> None:
    """Let the next job take this journal's runs for its own simulator's."""
    header = load(path).header
    assert header is not None
    with closing(Journal(path, header, trusting=True)) as journal:
        journal.append({"identity": None})


def set_aside(path: Path) -> Path:
    """Give a journal the first free name of `name.1`, `name.2`, ..., and return that."""
    names = (path.with_name(f"{path.name}.{number}") for number in count(1))
    return path.rename(next(name for name in names if not name.exists()))


class Journal:
    """An open journal. Nothing in an existing file changes until the first `append`."""

    def __init__(
        self, path: str | os.PathLike[str], header: dict[str, Any], trusting: bool = False
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"journal must be the path of a file, not {path!r:.80}.")
        self.path, self.identity = Path(path), identity_of(header)
        self.changed: list[str] = []  # parts of the simulator, of which a warning is enough
        self.trusting, self._locked = trusting, False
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
            _open.add(self)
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
            _sync(self._file.fileno())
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
        if self._locked and not self._file.closed and sys.platform != "win32":
            import fcntl

            # A process forked by other means than Python's would hold the lock past the close.
            fcntl.flock(self._file, fcntl.LOCK_UN)
        self._file.close()

    def _let_go(self) -> None:
        """In a forked copy: leave the lock to the parent alone."""
        self._locked = False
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
            return Contents(header, header["settings"], identity=self.identity)
        if job_of(contents.header) != job_of(header):
            raise JournalError(
                f"The journal {self.path} belongs to another kind of job: a solve, a fit and a "
                "measurement cannot share one. Give another path."
            )
        stored, wanted = contents.header["problem"], header["problem"]
        same_variables = matched_variables(self.path, contents.header, header).same
        if not same_variables and not is_solve(header):
            raise OtherSimulator(self.path, ["its variables"])
        if same_variables and not self.trusting:
            self.changed = require_same_simulator(self.path, contents, header)
        # A measurement may use runs around any point.
        changed = [
            words for key, words in _WHAT_DIFFERS.items() if stored.get(key) != wanted.get(key)
        ]
        # Before version 4 a coarse format made no lattice, though it rounded just the same.
        lattices = stored.get("lattice", wanted.get("lattice")), wanted.get("lattice")
        if lattices[0] != lattices[1] or _choices(contents.header) != _choices(header):
            changed.append("values that the variables may take")
        if _retaken(contents.header, header):
            changed.insert(0, "reading of an output")
        if _goal(contents.header) != _goal(header):
            changed.insert(0, "goal")
        if _targets(contents.header) != _targets(header):
            changed.insert(0, "data of the fit")
        if not same_variables:
            changed.insert(0, "variables")
        if changed and is_solve(header):
            raise OtherProblem(
                f"The journal {self.path} belongs to a different problem: the {changed[0]} "
                "changed. "
                f"To solve the new one from its runs, add reuse={str(self.path)!r}."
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
                self._locked = True
        except OSError as error:
            # Some cluster file systems have no locks. A journal without one beats no journal.
            if error.errno not in _NO_LOCKS:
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


def _goal(header: dict[str, Any]) -> list[Any]:
    names = header.get("names") or {}
    keys = ("outputs", "maximize", "second_goal", "logarithmic", "tables")
    return [names.get(key) or None for key in keys]


def _choices(header: dict[str, Any]) -> Any:
    return (header.get("names") or {}).get("choices") or None


def _targets(header: dict[str, Any]) -> list[Any]:
    targets = (header.get("names") or {}).get("targets", ())
    return [[target[key] for key in ("name", "data", "sigma", "against")] for target in targets]


def _sync(descriptor: int) -> None:
    if sys.platform == "darwin":  # whose fsync stops at the drive's own cache
        import fcntl

        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def _after_fork() -> None:
    for journal in _open:
        journal._let_go()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
