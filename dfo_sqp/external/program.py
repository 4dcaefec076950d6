"""Run an executable once for each point, in a fresh folder."""

import hashlib
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from noise_estimation import SimulationFailed, inputs
from noise_estimation.types import Array

from ..evaluation.process_groups import describe_exit, end_group, start_group
from ..problem.spelling import unknown
from .numbers import Unreadable
from .outputs import OutputReader
from .templates import Template, filled, placeholders
from .text import tail

StrPath = str | os.PathLike[str]
_STDOUT, _STDERR, _COORDINATES = "stdout.log", "stderr.log", "x.txt"
FORMATS = ("auto", "named", "nomad")


@dataclass(frozen=True)
class Reading:
    """One run: the values that could be read, and what went wrong. `folder` is set if kept."""

    values: dict[str, float]
    faults: list[str]
    folder: Path | None


class ExternalProgram:
    """An executable as the `fun` of `minimize`: it returns `f`, or ``(f, c)`` for several outputs.

    A non-zero exit, a timeout or an unreadable output raises `SimulationFailed`, and the run's
    folder is kept.

    Parameters
    ----------
    command
        The program and its arguments. No shell is involved. ``{{name}}`` is filled in.
    variables
        The names of the entries of x.
    outputs
        The names to read, the objective first; or a mapping from each name to a regular expression
        with one group, or to None.
    templates, files
        Files to fill in, and files or folders to copy, for each run.
    folder
        What relative paths are relative to.
    output
        The file to read, in the run's folder. By default, standard output.
    timeout
        Seconds after which the program and all that it started are ended.
    format
        ``"nomad"`` passes a file of coordinates as the last argument and reads one line of values.
        ``"auto"`` does so if no ``{{name}}`` is used. ``"named"`` never does.
    decimal
        The decimal mark in the output: ``"."`` or ``","``.
    runs_folder
        Where the runs' folders are made. By default, the system's temporary folder.

    Examples
    --------
    >>> import sys
    >>> program = ExternalProgram(
    ...     [sys.executable, "-c", "print('area =', {{width}} * {{height}}, 'm2')"],
    ...     variables=["width", "height"], outputs=["area"])
    >>> program([2.0, 3.5])
    7.0
    """

    def __init__(
        self,
        command: Sequence[StrPath],
        variables: Sequence[str],
        outputs: Sequence[str] | Mapping[str, str | None],
        *,
        templates: Sequence[StrPath] = (),
        files: Sequence[StrPath] = (),
        folder: StrPath = ".",
        output: str | None = None,
        timeout: float | None = None,
        format: str = "auto",
        decimal: str = ".",
        runs_folder: StrPath | None = None,
    ) -> None:
        lists = {"command": command, "variables": variables, "outputs": outputs}
        for name, value in (lists | {"templates": templates, "files": files}).items():
            if isinstance(value, str | os.PathLike) or (name in lists and not len(value)):
                raise ValueError(f"{name} must be a list of one or more entries, not {value!r}.")
        for name, choice, choices in (("format", format, FORMATS), ("decimal", decimal, ".,")):
            if choice not in tuple(choices):
                raise ValueError(f"{name}: {unknown('value', choice, choices)}")
        self.variables, self.outputs = list(variables), list(outputs)
        self._folder = Path(folder).resolve()
        self._templates = [Template.read(*self._input(path, "templates")) for path in templates]
        self._files = [self._input(path, "files") for path in files]
        self._output = _inside_run(output or _STDOUT)
        self._timeout = None if timeout is None else inputs.positive(timeout, "timeout")
        self._runs_folder = None if runs_folder is None else Path(runs_folder).resolve()
        self._words = [os.fspath(word) for word in command]
        self._nomad = self._uses_coordinates(format)
        self._command = self._resolved(self._words) + [_COORDINATES] * self._nomad
        self._reader = OutputReader(_patterns(outputs), self._nomad, decimal == ",")
        self._running: set[subprocess.Popen[bytes]] = set()
        self._stopped = False

    def __call__(self, x: ArrayLike) -> float | tuple[float, Array]:
        values = self.values(x)
        return float(values[0]) if values.size == 1 else (float(values[0]), values[1:])

    def values(self, x: ArrayLike) -> Array:
        """All outputs as one array, as `estimate_noise` and `jacobian` take them."""
        reading = self.read(x)
        if reading.faults:
            raise SimulationFailed(f"{'; '.join(reading.faults)}. Kept: {reading.folder}")
        return np.array([reading.values[name] for name in self.outputs])

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_running": set()}

    def read(self, x: ArrayLike) -> Reading:
        """One run, with all that is known about it."""
        point = inputs.checked_point(x, "x")
        if point.size != len(self.variables):
            raise ValueError(
                f"x has {point.size} entries, but variables names {len(self.variables)}."
            )
        if self._runs_folder:
            self._runs_folder.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="run-", dir=self._runs_folder))
        values: dict[str, float] = {}
        faults: list[str] = []
        try:
            fault = self._execute(folder, dict(zip(self.variables, point.tolist(), strict=True)))
            if fault or not (folder / self._output).is_file():
                faults = [fault or f"the program wrote no {self._output}"]
            else:
                found = self._reader.read(folder / self._output)
                values = {name: v for name, v in found.items() if not isinstance(v, Unreadable)}
                faults = [str(v) for v in found.values() if isinstance(v, Unreadable)]
            if (
                faults
                and (folder / _STDERR).exists()
                and (said := tail(folder / _STDERR, 500).strip())
            ):
                faults.append(f"its error output ends: {said}")
        finally:
            if not faults:
                shutil.rmtree(folder, ignore_errors=True)
        return Reading(values, faults, folder if faults else None)

    def _execute(self, folder: Path, values: dict[str, float]) -> str:
        """Run the program. Returns what went wrong, if anything."""
        for source, name in self._files:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (shutil.copytree if source.is_dir() else shutil.copy2)(source, folder / name)
        for template in self._templates:
            template.write(folder, values)
        if self._nomad:
            (folder / _COORDINATES).write_text(" ".join(map(repr, values.values())) + "\n")
        command = [filled(word, values) for word in self._command]
        if not os.path.isabs(command[0]):
            command[0] = str(folder / command[0])
        with open(folder / _STDOUT, "wb") as stdout, open(folder / _STDERR, "wb") as stderr:
            try:
                process = start_group(
                    command, cwd=folder, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr
                )
            except OSError as error:
                return (
                    f"{self._words[0]} could not be started ({error.strerror}). Check its #! line"
                )
        self._running.add(process)
        try:
            code = 0 if self._stopped else process.wait(self._timeout)
        except subprocess.TimeoutExpired:
            return f"the program was ended at its timeout of {self._timeout:g} s"
        finally:
            end_group(process)
            self._running.discard(process)
        if self._stopped:  # not the simulator's fault, so not a failed run
            raise InterruptedError("The solve ended during this run.")
        return f"the program {describe_exit(code)}" if code else ""

    def stop(self) -> None:
        """End every run in progress, in any thread, and refuse new ones."""
        self._stopped = True
        for process in list(self._running):
            end_group(process)

    def fingerprint(self) -> str:
        """A digest of the command, the input files and the way that outputs are read."""
        patterns = [pattern and pattern.pattern for pattern in self._reader.patterns.values()]
        parts = [self._words, self.variables, self.outputs, patterns, self._output.as_posix()]
        digest = hashlib.sha256(ascii([*parts, [one.text for one in self._templates]]).encode())
        for source, _ in self._files:
            for path in sorted(source.rglob("*")) if source.is_dir() else [source]:
                if path.is_file() and "__pycache__" not in path.parts:
                    with path.open("rb") as file:
                        digest.update(hashlib.file_digest(file, "sha256").digest())
        return digest.hexdigest()

    def named_files(self) -> list[Path]:
        """The program and the files in its arguments, which `fingerprint` leaves out."""
        return [
            Path(word) for word in self._command if os.path.isabs(word) and os.path.isfile(word)
        ]

    def _input(self, path: StrPath, key: str) -> tuple[Path, Path]:
        """Where an input is, and its name in the run's folder."""
        given = Path(path)
        if not (self._folder / given).exists():
            given = Path(os.fspath(path).replace("\\", "/"))
        source = self._folder / given
        if not source.exists() or (key == "templates" and source.is_dir()):
            nearby = [entry.name for entry in source.parent.glob("*") if entry.is_file()][:30]
            raise ValueError(f"{key}: in {source.parent}, {unknown('file', given.name, nearby)}")
        if self._folder.is_relative_to(source.resolve()):
            raise ValueError(f"{key}: {given} holds the problem itself. List the files needed.")
        outside = given.is_absolute() or ".." in given.parts
        return source, Path(given.name) if outside else given

    def _uses_coordinates(self, format: str) -> bool:
        used = placeholders("\n".join(self._words), self.variables, "command")
        for template in self._templates:
            used |= placeholders(template.text, self.variables, f"templates: {template.name}")
        if format == "nomad" or (format == "auto" and not used and not self._templates):
            return True
        for name in self.variables:
            if name not in used:
                raise ValueError(
                    f"templates: the variable {name!r} is never used. Put {{{{{name}}}}} in a "
                    "template or in the command, or remove the variable."
                )
        return False

    def _resolved(self, words: list[str]) -> list[str]:
        """The command, with the paths of files that are not in the run's folder made absolute."""
        if any("\0" in word for word in words):
            raise ValueError("command: an argument holds a zero character. Remove it.")
        local = {one.name for one in self._templates} | {name for _, name in self._files}
        local.add(self._output)

        def beside(word: str) -> bool:
            return Path(word) not in local and os.path.isfile(self._folder / word)

        program = words[0]
        if Path(program) not in local:
            found = shutil.which(self._folder / program) or shutil.which(program)
            if found is None:
                hint = "Install it, or give its path."
                if beside(program):
                    hint = "Make it executable (chmod +x), or put its interpreter before it."
                elif " " in program:
                    hint = 'Give each word on its own, as in ["ngspice", "-b", "circuit.cir"].'
                raise ValueError(f"command: there is no program {program!r}. {hint}")
            program = os.path.abspath(found)
        return [
            program,
            *(str(self._folder / word) if beside(word) else word for word in words[1:]),
        ]


def _inside_run(output: str) -> Path:
    path = Path(output)
    if path.is_absolute() or ".." in path.parts:
        raise ValueError(
            f"output: {output} is outside the run's own folder, so runs would read each other's "
            "results. Give a relative path."
        )
    return path


def _patterns(
    outputs: Sequence[str] | Mapping[str, str | None],
) -> dict[str, re.Pattern[str] | None]:
    patterns: dict[str, re.Pattern[str] | None] = dict.fromkeys(outputs)
    for name, text in outputs.items() if isinstance(outputs, Mapping) else ():
        if text is None:
            continue
        try:
            patterns[name] = pattern = re.compile(text, re.MULTILINE)
        except re.error as error:
            raise ValueError(
                f"outputs.{name}.pattern is not a regular expression: {error}."
            ) from None
        if pattern.groups != 1:
            raise ValueError(
                f"outputs.{name}.pattern needs exactly one group, around the number, as in "
                r"'drag\s+(\S+)'. Write other groups as (?:...)."
            )
    return patterns
