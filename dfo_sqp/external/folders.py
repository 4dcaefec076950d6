"""The folders that runs take place in, and the few that are kept after a failure."""

import os
import re
import shutil
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

MOST_KEPT = 20
_RUNNING, _FAILED = "run-", "failed-run-"
_LONG_AGO = 1_000_000_000


def fresh(parent: Path | None) -> Path:
    """A new folder; with no `parent`, among the system's temporary ones."""
    if parent:
        parent.mkdir(parents=True, exist_ok=True)
    return Path(tempfile.mkdtemp(prefix=_RUNNING if parent else f"dfo-sqp-{_RUNNING}", dir=parent))


def keep(folder: Path) -> Path:
    """Name a folder as that of a failed run, and remove the oldest such."""
    kept = folder.with_name(folder.name.replace(_RUNNING, _FAILED, 1))
    try:
        folder.rename(kept)
        os.utime(kept)
    except OSError:  # on Windows, while something holds a file open
        return folder
    with suppress(OSError):  # other runs may be pruning too
        others = kept.parent.glob(kept.name.partition(_FAILED)[0] + _FAILED + "*")
        for old in sorted(others, key=lambda one: one.stat().st_mtime_ns)[:-MOST_KEPT]:
            remove(old)
    return kept


def remove(folder: Path) -> None:
    """Remove a folder, with what is read-only in it."""
    shutil.rmtree(folder, ignore_errors=True)
    if folder.exists():
        for parent, folders, files in os.walk(folder):
            for path in (Path(parent, name) for name in (*folders, *files)):
                with suppress(OSError):
                    if not path.is_symlink():
                        path.chmod(stat.S_IRWXU)
        shutil.rmtree(folder, ignore_errors=True)


class Leftover:
    """An output file that is there before the program runs. What it holds is no result."""

    def __init__(self, path: Path, old: bytes | None = None) -> None:
        """`old` is what the file held, if another process filled the folder."""
        self.path, self.old = path, path.read_bytes() if old is None else old
        if old is None:
            os.utime(path, (_LONG_AGO, _LONG_AGO))

    def discard(self) -> None:
        """Leave only what the program has written, or added at the end."""
        with suppress(OSError):
            self.path.chmod(stat.S_IRWXU)
            if self.path.stat().st_mtime == _LONG_AGO:
                self.path.unlink()
            elif len(new := self.path.read_bytes()) > len(self.old) and new.startswith(self.old):
                # A table keeps its header, which holds no result.
                lines = self.old.splitlines(keepends=True)
                header = [line for line in lines if not re.search(rb"(?<![\w.])[-+.]?\d", line)]
                self.path.write_bytes(b"".join(header) + new[len(self.old) :])
