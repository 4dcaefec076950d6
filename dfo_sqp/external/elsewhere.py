"""A program whose runs are made by someone else: we fill a folder, and read it later."""

import hashlib
import json
from functools import cached_property
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from ..evaluation.processes import describe_exit, ended_from_outside
from . import digests, folders
from .job_script import MARKS, SCRIPT, TIMED_OUT, mark, write_script
from .program import ExternalProgram
from .reading import Reading
from .steps import Preempted, step_name

NO_COMMAND = (
    'simulator.command is missing. Add a line like command = ["python3", "model.py"] under '
    "[simulator], or make the runs yourself with `dfo-sqp ask` and `dfo-sqp tell`"
)


class Unfinished(Exception):
    """A folder holds no result yet. The message says why not."""


class ProgramElsewhere(ExternalProgram):
    """It may have no command, or one that this machine lacks."""

    _runs_here = False

    @property
    def has_command(self) -> bool:
        return bool(self._steps)

    def read(self, x: ArrayLike, seed: int | None = None) -> Reading:
        if not self._steps:
            raise OSError(f"{NO_COMMAND}.")
        return super().read(x, seed)

    def hand_out(self, folder: Path, values: dict[str, Any], job: bool = False) -> None:
        """Fill a folder so that it can be run and read with no word from this process."""
        (folder / MARKS).mkdir(parents=True, exist_ok=True)
        for leftover in self._fill(folder, values):
            copy = folder / MARKS / "before" / leftover.path.relative_to(folder)
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(leftover.old)
        if self._steps:
            write_script(folder, self._steps, values, self.timeout, job)
        (folder / MARKS / "inputs.json").write_text(self._stamp(values))

    def is_for(self, folder: Path, values: dict[str, Any]) -> bool:
        """Whether the folder was filled for these values, from the same files."""
        try:
            return (folder / MARKS / "inputs.json").read_text() == self._stamp(values)
        except (OSError, ValueError):
            return False

    def take_back(self, folder: Path, values: dict[str, Any]) -> Reading:
        """The result in a folder. Without the script's word, an unreadable one may yet grow."""
        leftovers = self._leftovers(folder)
        if (ended := mark(folder, "ended")) is not None:
            try:
                return self._collected(folder, values, self._fault(ended), leftovers)
            except Preempted as error:
                raise Unfinished(f"{error}. Run it again") from None
        if mark(folder, "started") is not None:
            raise Unfinished(f"its {SCRIPT} has not ended")
        for name in self._readout.readers:
            old = [one.old for one in leftovers if one.path == folder / name]
            if not (folder / name).is_file() or (old and (folder / name).read_bytes() == old[0]):
                raise Unfinished(f"no {name} has been written")
        reading = self._collected(folder, values, "", leftovers)
        if reading.faults and not self._validity.forbids(self._written(folder)):
            raise Unfinished(reading.cause)
        return reading

    def edits(self, folder: Path, values: dict[str, Any]) -> list[str]:
        """Signs that the run was made with other values than were filled in.

        They prove nothing, since some programs write their input back in a style of their own.
        """
        return [
            f"{folder / one.name} no longer has the line {line!r:.80}. The result still counts "
            "for the values that were asked for. Tell a run at other values with --from"
            for one in self._templates
            if one.name not in self._readout.readers and (line := one.lost_line(folder, values))
        ]

    def _stamp(self, values: dict[str, Any]) -> str:
        return json.dumps({"values": values, "files": self._files_digest}, sort_keys=True)

    @cached_property
    def _files_digest(self) -> str:
        """It leaves out how outputs are read, so that mending that costs no run."""
        texts = ascii(sorted(self._texts.items())).encode()
        files = b"".join(digests.of_contents(source) for source, _ in self._files)
        return hashlib.sha256(texts + files).hexdigest()

    def _leftovers(self, folder: Path) -> list[folders.Leftover]:
        copies = {name: folder / MARKS / "before" / name for name in self._readout.readers}
        return [
            folders.Leftover(folder / name, copy.read_bytes())
            for name, copy in copies.items()
            if copy.is_file()
        ]

    def _fault(self, ended: str) -> str:
        """What the script's last mark says went wrong, if anything."""
        if ended == TIMED_OUT:
            return f"the program was ended at its timeout of {self.timeout or 0:g} s"
        number, code = map(int, ended.split())
        # A shell adds 128 to the number of a signal.
        words = describe_exit(128 - code if 128 < code < 160 else code)
        words = f"{step_name(self._steps, min(number, len(self._steps)))} {words}"
        if ended_from_outside(code):
            raise Preempted(words)
        return words if code else ""
