"""An executable as a function: one run for each point, in a fresh folder."""

import hashlib
import os
import shutil
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from noise_estimation import SimulationFailed, inputs
from noise_estimation.lengths import guessed_lengths
from noise_estimation.types import Array

from ..evaluation.names import in_order_of
from ..evaluation.processes import MOST_RERUNS
from ..problem.exchange import Outcome
from ..problem.lattice import MOST_WITH_WHOLE, Grid
from ..problem.spelling import unknown
from ..problem.standard import Problem
from . import deck, digests, folders
from .formulas import Formula
from .reading import Reading
from .readout import Readout, inside_run
from .shapes import Watch
from .steps import STDERR, STDOUT, Preempted, Running, planned, run_steps
from .templates import Overflow, Template, filled, placeholders, require_exact, resolution
from .text import tail
from .validity import RETRY_FOR, RETRY_WAIT, Retries, Validity

StrPath = str | os.PathLike[str]
COORDINATES = "x.txt"
FORMATS = ("auto", "named", "nomad")
# A format is a step, and not noise, if it writes only whole numbers, or steps of this share of the
# variable's length.
_COARSE = 0.02


class ExternalProgram:
    """An executable as the `fun` of `minimize`: it returns `f`, or ``(f, c)`` for several outputs.

    A non-zero exit, a timeout or an unreadable output raises `SimulationFailed`, and the run's
    folder is kept.

    Parameters
    ----------
    command
        The program and its arguments. No shell is involved. ``{{name}}`` and ``{{name:8.3f}}``
        are filled in, and ``{{seed}}`` with the `seed` of a call.
    variables
        The names of the entries of x.
    outputs
        The names to read, the objective first; or a mapping from each name to a regular expression
        with one group, to None, or to a mapping with the problem file's keys for reading it.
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

    stdin
        A file for the program's standard input.
    steps
        In place of `command`: mappings with a `command`, and maybe a `stdin` and a `stdout`.
    constants
        Further names for placeholders and formulas, each a number or a formula.
    fail_if, require
        Regular expressions that fail a run if its output or its errors hold them, or lack them.
    retry_if, retry_wait, retry_for
        Regular expressions for a passing fault, after which the same point is run again; the
        first wait, which doubles; and the seconds after which `TimeoutError` is raised.

    Examples
    --------
    >>> import sys
    >>> program = ExternalProgram(
    ...     [sys.executable, "-c", "print('area =', {{width}} * {{height}}, 'm2')"],
    ...     variables=["width", "height"], outputs=["area"])
    >>> program([2.0, 3.5])
    7.0
    """

    _runs_here = True
    _most_reruns = MOST_RERUNS

    def __init__(
        self,
        command: Sequence[StrPath],
        variables: Sequence[str],
        outputs: Sequence[str] | Mapping[str, str | Mapping[str, Any] | None],
        *,
        templates: Sequence[StrPath] = (),
        files: Sequence[StrPath] = (),
        folder: StrPath = ".",
        output: str | None = None,
        timeout: float | None = None,
        format: str = "auto",
        decimal: str = ".",
        runs_folder: StrPath | None = None,
        stdin: StrPath | None = None,
        steps: Sequence[Mapping[str, Any]] = (),
        constants: Mapping[str, float | str] | None = None,
        fail_if: str | Sequence[str] = (),
        require: str | Sequence[str] = (),
        retry_if: str | Sequence[str] = (),
        retry_wait: float = RETRY_WAIT,
        retry_for: float = RETRY_FOR,
    ) -> None:
        lists = {"variables": variables, "outputs": outputs}
        for name, value in (lists | {"templates": templates, "files": files}).items():
            if isinstance(value, str | os.PathLike) or (name in lists and not len(value)):
                raise ValueError(f"{name} must be a list of one or more entries, not {value!r}.")
        for name, choice, choices in (("format", format, FORMATS), ("decimal", decimal, ".,")):
            if choice not in tuple(choices):
                raise ValueError(f"{name}: {unknown('value', choice, choices)}")
        if steps and (command or stdin):
            raise ValueError("steps takes the place of command and stdin. Move those into a step.")
        self.variables, self.outputs = list(variables), list(outputs)
        self._validity, self._watch = Validity(fail_if, require), Watch()
        self._retries = Retries(retry_if, retry_wait, retry_for)
        self._numbers, self.constants = deck.sorted_constants(constants or {}, self.variables)
        self.inputs = [*self.variables, *self._numbers, *self.constants]
        self._folder = Path(folder).resolve()
        self._templates = [
            Template.read(*deck.located(path, self._folder, "templates")) for path in templates
        ]
        self._files = [deck.located(path, self._folder, "files") for path in files]
        self.timeout = None if timeout is None else inputs.positive(timeout, "timeout")
        self._runs_folder = None if runs_folder is None else Path(runs_folder).resolve()
        local = {one.name for one in self._templates} | {name for _, name in self._files}
        specs = outputs.values() if isinstance(outputs, Mapping) else ()
        local |= {
            Path(spec["file"]) for spec in specs if isinstance(spec, Mapping) and "file" in spec
        }
        local.add(inside_run(output or STDOUT, "output"))
        given = steps or [{"command": command, "stdin": stdin}] * bool(command or self._runs_here)
        self._steps = planned(given, self._folder, local, "steps" if steps else "", self._runs_here)
        self._output = Path(output or (self._steps and self._steps[-1].stdout) or STDOUT)
        self._texts = {"command": "\n".join(word for step in self._steps for word in step.words)}
        self._texts |= {f"templates: {one.name}": one.text for one in self._templates}
        self._used = {
            pair
            for where, text in self._texts.items()
            for pair in placeholders(text, [*self.inputs, "seed"], where)
        }
        names = {name for name, _ in self._used}
        self.seeded = "seed" in names - set(self.inputs)
        self._nomad = format == "nomad" or (
            format == "auto" and not names - {"seed"} and not templates and bool(given)
        )
        for step in self._steps[:1] if self._nomad else ():
            step.command.append(COORDINATES)
        self.has_inputs = bool(given or templates or self._nomad)  # unlike an experiment
        self._readout = Readout(outputs, self.inputs, self._output, self._nomad, decimal == ",")
        self.tables, self._decimal = self._readout.tables, decimal
        self._require_use(names.union(*(one.names for one in self._readout.formulas.values())))
        self._running = Running()
        self.specs = self._readout.specs
        self.optional: set[str] = set()  # outputs whose absence does not fail a run
        self._choices: Mapping[str, Sequence[str]] = {}
        self._integers: set[str] = set()

    def __call__(self, x: ArrayLike, seed: int | None = None) -> float | tuple[float, Array]:
        values = self.values(x, seed)
        return float(values[0]) if values.size == 1 else (float(values[0]), values[1:])

    def values(self, x: ArrayLike, seed: int | None = None) -> Array:
        """All outputs as one array, as `estimate_noise` and `jacobian` take them."""
        reading = self.read(x, seed)
        if reading.faults:
            raise SimulationFailed(reading.cause)
        for words in self._watch.news(reading.shapes):
            warnings.warn(f"{words}.", stacklevel=2)
        return np.hstack([reading.values[name] for name in self.outputs])

    def take_choices(self, choices: Mapping[str, Sequence[str]]) -> None:
        """Let these variables stand for words: 0 for the first, 1 for the second, and so on."""
        self._choices = choices
        for section, formulas in (
            ("constants", self.constants),
            ("outputs", self._readout.formulas),
        ):
            for name, made in formulas.items():
                self.require_numbers(made, f"{section}.{name}")
        for name, spec in sorted(self._used):
            if spec and name in choices:
                raise ValueError(f"{name} is a word, and takes no format. Write {{{{{name}}}}}.")

    def read_against(self, name: str, axis: str | None, units: tuple[str, str]) -> None:
        """Read the column `axis` beside this output's, if there is one. The data have `units`."""
        self._readout.read_against(name, axis, units)

    def require_numbers(self, made: Formula, where: str) -> None:
        for name in sorted(made.names & self._choices.keys()):
            raise ValueError(
                f"{where} uses {name!r} in a formula, but its choices are words. Let the simulator "
                "look the word up, or give the variable values."
            )

    def named(self, x: ArrayLike, seed: int | None = None) -> dict[str, Any]:
        """The value of each variable, of each constant, and of the seed."""
        point = inputs.checked_point(x, "x")
        if point.size != len(self.variables):
            raise ValueError(
                f"x has {point.size} entries, but variables names {len(self.variables)}."
            )
        values = {"seed": seed or 0} if self.seeded else {}
        named: dict[str, Any] = {
            **values,
            **self._numbers,
            **dict(zip(self.variables, point.tolist(), strict=True)),
        }
        named |= {name: int(named[name]) for name in self._integers if not named[name] % 1}
        named |= {name: words[int(named[name])] for name, words in self._choices.items()}
        for name, one in self.constants.items():
            named[name] = one.value(named)
        return named

    def as_written(self, x: Array) -> list[Array]:
        """The point, and what its variables' formats round it to."""
        specs = [
            sorted(spec for name, spec in self._used if spec and name == own)
            for own in self.variables
        ]
        points = [x.copy() for _ in range(1 + max(map(len, specs)))]
        for index, own in enumerate(specs):
            for place, point in enumerate(points[1:] if own else ()):
                with suppress(ValueError):  # a value that overflows its format is never run
                    name, spec = self.variables[index], own[place % len(own)]
                    point[index] = float(filled(f"{{{{{name}:{spec}}}}}", {name: x[index]}))
        return points

    def read(self, x: ArrayLike, seed: int | None = None) -> Reading:
        """One run, with all that is known about it."""
        values = self.named(x, seed)
        for name in (name for name in self.constants if not np.isfinite(values[name])):
            return Reading({}, [f"the constant {name!r} has no finite value here"], None)
        return self._retries.outlast(lambda: self._undisturbed(values), self._running.pause)

    def write_inputs(self, folder: Path, values: Mapping[str, float]) -> None:
        """Fill in the templates, and NOMAD's file of coordinates."""
        for template in self._templates:
            template.write(folder, values)
        if self._nomad:
            coordinates = " ".join(str(values[name]) for name in self.variables)
            (folder / COORDINATES).write_text(coordinates + "\n")

    def require_fit(self, x: ArrayLike) -> None:
        """Refuse a point that overflows a format."""
        for text in self._texts.values():
            filled(text, self.named(x))

    def _undisturbed(self, values: dict[str, float]) -> Reading:
        for _ in range(self._most_reruns):
            with suppress(Preempted):
                return self._read(values, last=False)
        return self._read(values, last=True)

    def _read(self, values: dict[str, float], last: bool) -> Reading:
        folder, reading = folders.fresh(self._runs_folder), Reading({}, [], None)
        try:
            try:
                leftovers = self._fill(folder, values)
                fault = run_steps(self._steps, folder, values, self.timeout, self._running)
            except (Overflow, Preempted) as error:
                if isinstance(error, Preempted) and not last:
                    raise
                fault, leftovers = str(error), []
            reading = self._collected(folder, values, fault, leftovers)
            return replace(reading, folder=folders.keep(folder)) if reading.faults else reading
        finally:
            if not reading.faults:
                folders.remove(folder)

    def recalled(self, x: Array, run: Outcome, specs: Mapping[str, Any]) -> Reading:
        """A recorded run as it would be read now. It was read as `specs` say."""
        return Reading.of(
            *self._readout.retaken(run, specs, self.named(x, run.seed)), self.optional
        )

    def _fill(self, folder: Path, values: dict[str, float]) -> list[folders.Leftover]:
        """Put a run's inputs in its folder. Returns those that outputs will be read from."""
        for source, name in self._files:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            if source.is_dir():
                shutil.copytree(source, folder / name, dirs_exist_ok=True)
            else:
                shutil.copy2(source, folder / name)
        self.write_inputs(folder, values)
        with suppress(FileNotFoundError):
            (folder / STDOUT).unlink()
        paths = [folder / file for file in self._readout.readers]
        return [folders.Leftover(path) for path in paths if path.is_file()]

    def _collected(
        self, folder: Path, values: dict[str, float], fault: str, leftovers: list[folders.Leftover]
    ) -> Reading:
        """What a run that has ended left in its folder. `fault` is what went wrong before that."""
        for leftover in leftovers:
            leftover.discard()
        self._retries.require_none(texts := self._written(folder))
        reading = Reading({}, [fault := fault or self._validity.fault(texts)], None)
        if not fault:
            reading = Reading.of(*self._readout.read(folder, values, self.optional), self.optional)
        said = tail(folder / STDERR, 500).strip() if (folder / STDERR).exists() else ""
        if reading.faults and said:
            reading.faults.append(f"its error output ends: {said}")
        return reading

    def _written(self, folder: Path) -> list[Path]:
        logs = [step.stdout or STDOUT for step in self._steps] or [STDOUT]
        return [folder / name for name in (*logs, STDERR, *self._readout.readers)]

    def stop(self) -> None:
        """End every run in progress, in any thread, and refuse new ones."""
        self._running.stop()

    def resolution(self) -> Array | None:
        """The finest step that the formats give each variable: absolute, then relative."""
        steps = np.zeros((2, len(self.variables)))
        for index, variable in enumerate(self.variables):
            own = [resolution(spec) for name, spec in self._used if name == variable]
            steps[:, index] = np.max(own, axis=0) if own else 0.0
        return steps if steps.any() else None

    def resolving(self, problem: Problem) -> Problem:
        """The problem, told of that. From now on its whole numbers are written with no point."""
        if problem.start.size != len(self.variables):
            return problem
        steps, lattice = self.resolution(), dict(problem.lattice)
        for index, grid in lattice.items():
            values = grid.at(grid.place(problem.start[index]) + np.arange(-200, 200))
            inside = (problem.lower[index] <= values) & (values <= problem.upper[index])
            for name, spec in sorted(self._used):
                if spec and name == self.variables[index]:
                    require_exact(name, spec, values[inside & np.isfinite(values)].tolist())
        if steps is not None and (problem.lower < problem.upper).sum() <= MOST_WITH_WHOLE:
            lengths = guessed_lengths(problem.start, problem.lower, problem.upper)
            coarse = (steps[0] >= np.minimum(_COARSE * lengths, 1)) & (steps[0] > 0) & (lengths > 0)
            for index in np.flatnonzero(coarse & ~problem.whole).tolist():
                lattice[index] = Grid(float(steps[0, index]))
        self._integers = {self.variables[k] for k, grid in lattice.items() if grid.integral}
        return replace(problem, resolution=steps).on_lattice(lattice, self.variables)

    def doubts(self) -> list[str]:
        """What may be a mistake in the inputs, though it is allowed."""
        doubts = [doubt for step in self._steps for doubt in step.doubts]
        copied = [*(source for source, _ in self._files), *self.named_files()]
        doubts += deck.left_unfilled(self._texts, copied, self.inputs)
        return doubts + [
            f"the variable {name!r} is used nowhere in the simulator's input"
            for name in self._unwritten
        ]

    def identity(self, like: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """What a journal knows it by. The names are put in the order of an earlier `program`."""
        variables, outputs = self.variables, self.outputs
        if like and not self._nomad:  # in NOMAD's form, the order is what the program goes by
            variables = in_order_of(like["variables"], variables)
            outputs = in_order_of(like["outputs"], outputs)
        return {
            "simulator": self._fingerprint(variables, outputs),
            "parts": self.parts(variables),
            "program": {"variables": variables, "outputs": outputs, "constants": self._numbers},
        }

    @property
    def positional(self) -> bool:
        """Whether the order of the variables and the outputs matters to the program."""
        return self._nomad

    def fingerprint(self) -> str:
        """A digest of the command, the input files and the outputs' names and patterns."""
        return self._fingerprint(self.variables, self.outputs)

    def _fingerprint(self, variables: list[str], outputs: list[str]) -> str:
        words = [word for step in self._steps for word in step.words]
        read = [name for name in outputs if "formula" not in self.specs[name]]
        patterns = [self.specs[name].get("pattern") for name in read]
        parts: list[Any] = [words, variables, read, patterns, self._output.as_posix()]
        parts.append([one.text for one in self._templates])
        parts += [self._validity.patterns] * any(self._validity.patterns)
        digest = hashlib.sha256(ascii(parts).encode())
        for source, _ in self._files:
            digest.update(digests.of_contents(source))
        return digest.hexdigest()

    def parts(self, variables: list[str] | None = None) -> dict[str, str]:
        """A digest of each thing that its results depend on, under a name for the user."""
        steps = [
            (step.words, step.stdin and step.stdin.name, str(step.stdout)) for step in self._steps
        ]
        parts: dict[str, Any] = {
            "the command": [steps, self._nomad],
            "the names of the variables": variables or self.variables,
            "fail_if or require": self._validity.patterns,
        }
        parts["the constants"] = sorted(
            [*self._numbers.items(), *((name, one.text) for name, one in self.constants.items())]
        )
        parts |= {
            f"the output {name}": [sorted(spec.items()), self._decimal]
            for name, spec in self._readout.specs.items()
        }
        parts |= {str(one.name): one.text for one in self._templates}
        parts |= {str(name): digests.of_contents(source) for source, name in self._files}
        for path in self.named_files():
            inside = path.is_relative_to(self._folder)
            parts[str(path.relative_to(self._folder) if inside else path.name)] = digests.of_ends(
                path
            )
        return {
            name: hashlib.sha256(ascii(part).encode()).hexdigest()[:32]
            for name, part in parts.items()
        }

    def named_files(self) -> list[Path]:
        """The programs and the files in their arguments, which `fingerprint` leaves out."""
        words = [word for step in self._steps for word in (*step.command, str(step.stdin))]
        return [
            Path(word)
            for word in words
            if os.path.isabs(word) and os.access(word, os.R_OK) and os.path.isfile(word)
        ]

    def _require_use(self, used: set[str]) -> None:
        written = deck.with_sources({name for name, _ in self._used}, self.constants)
        named = self.has_inputs and not self._nomad
        self._unwritten = [one for one in self.variables if one not in written and named]
        for name in self._unwritten:
            if name not in deck.with_sources(used, self.constants):
                raise deck.never_used(name, self._texts.values())
