"""The commands of a run: find their programs and files, and run them in turn under one timeout."""

import os
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..evaluation.processes import POLL_SECONDS, Tree, describe_exit, ended_from_outside
from ..problem.spelling import unknown
from .launching import HOW_TO_START, find_program, start
from .readout import inside_run
from .templates import filled
from .text import tail

STDOUT, STDERR = "stdout.log", "stderr.log"
KEYS = ("command", "stdin", "stdout")
_SHELL_WORDS = ("<", ">", ">>", "2>", "2>&1", "&&", "||", "|")
_ESCAPES = {"\t": "t", "\n": "n", "\r": "r", "\b": "b", "\f": "f"}


@dataclass(frozen=True)
class Step:
    """One command: its `words` as given, and with the paths of outside files made absolute."""

    words: list[str]
    command: list[str]
    stdin: Path | None
    stdout: Path | None

    @property
    def doubts(self) -> list[str]:
        submits = Path(self.words[0]).name in ("sbatch", "qsub", "bsub")
        return [
            f"a job of {self.words[0]} outlives a timeout and Ctrl-C, and a resume pays for it "
            "again. Give the simulator's own command, and a [queue] table"
        ] * submits + [
            f"the command has {word!r}, but no shell runs it, so that is only an argument. Use "
            "simulator.stdin for <, and simulator.steps, with stdout, for > and &&"
            for word in dict.fromkeys(self.words)
            if word in _SHELL_WORDS or (word[:1] in ("<", ">") and "." in word and " " not in word)
        ]


class Preempted(Exception):
    """A signal from outside ended the program, which says nothing of the point."""


def planned(
    given: Sequence[Mapping[str, Any]], home: Path, local: set[Path], where: str, here: bool = True
) -> list[Step]:
    """The steps. `local` are the names in the run's folder; other files are at `home`.

    Unless they run `here`, their programs need not be on this machine.
    """
    steps: list[Step] = []
    local = local.copy()
    for number, entry in enumerate(given, 1):
        at = where and f"{where}[{number}]."
        if not isinstance(entry, Mapping):
            raise ValueError(
                f'{at[:-1]} must be a table, as in {{ command = ["mesher", "a.in"] }}.'
            )
        for key in entry.keys() - set(KEYS):
            raise ValueError(f"{at[:-1]}: {unknown('key', key, KEYS)}")
        words = entry.get("command")
        if (
            not isinstance(words, Sequence)
            or isinstance(words, str)
            or not words
            or not all(isinstance(word, str | os.PathLike) for word in words)
        ):
            raise ValueError(
                f"{at}command must be a list of one or more entries, not {words!r:.60}."
            )
        words = [os.fspath(word) for word in words]
        stdin, stdout = (_stream(entry.get(key), at + key) for key in KEYS[1:])
        if stdin and not _is_local(stdin, local):
            if (home / stdin).is_file():
                stdin = home / stdin
            elif not steps:
                raise ValueError(
                    f"{at}stdin: there is no file {stdin}. Name a template, or a file "
                    "beside the problem."
                )
        stdout = stdout and inside_run(str(stdout), f"{at}stdout")
        if stdout and stdout == stdin:
            raise ValueError(f"{at}stdout is the same file as stdin. Give another name.")
        # An earlier step may build a program.
        needed = here and not (steps and words[0].startswith("./"))
        command = _resolved(words, home, local, needed, f"{at}command")
        steps.append(Step(words, command, stdin, stdout))
        local |= {stdout} if stdout else set()
    return steps


def run_steps(
    steps: list[Step],
    folder: Path,
    values: Mapping[str, float],
    timeout: float | None,
    running: "Running",
) -> str:
    """What went wrong, if anything."""
    deadline = None if timeout is None else time.monotonic() + timeout
    for number, step in enumerate(steps, 1):
        command = [filled(word, values) for word in step.command]
        command[0] = str(folder / command[0])
        name = step_name(steps, number)
        with ExitStack() as files:
            try:
                stdin = (
                    files.enter_context(open(folder / step.stdin, "rb"))
                    if step.stdin
                    else subprocess.DEVNULL
                )
            except OSError:
                return f"{name} has no {step.stdin} to read"
            target = folder / (step.stdout or STDOUT)
            target.parent.mkdir(parents=True, exist_ok=True)
            stdout = files.enter_context(open(target, "wb" if step.stdout else "ab"))
            stderr = files.enter_context(open(folder / STDERR, "ab"))
            try:
                tree = start(command, cwd=folder, stdin=stdin, stdout=stdout, stderr=stderr)
            except OSError as error:
                return f"{step.words[0]} could not be started ({error.strerror}). {HOW_TO_START}"
        code = running.wait(tree, deadline)
        if code is None:
            return f"{name} was ended at its timeout of {timeout:g} s"
        # Slurm's signal is the same at a time limit, which a second try would only reach again.
        if code and "DUE TO TIME LIMIT" in tail(folder / STDERR, 2000):
            return f"{name} reached its queue's time limit"
        if ended_from_outside(code):
            raise Preempted(f"{name} {describe_exit(code)}")
        if code:
            return f"{name} {describe_exit(code)}"
    return ""


def step_name(steps: list[Step], number: int) -> str:
    return "the program" if len(steps) == 1 else f"step {number} ({steps[number - 1].words[0]})"


class Running:
    """The programs in progress, in any thread. A pickled copy starts with none."""

    def __init__(self) -> None:
        self._trees: set[Tree] = set()
        self._stopped = threading.Event()

    def __reduce__(self) -> tuple[Any, ...]:
        return Running, ()

    def wait(self, tree: Tree, deadline: float | None) -> int | None:
        """Its exit code, or None at the deadline. Either way nothing of it is left running."""
        self._trees.add(tree)
        try:
            code = 0 if self._stopped.is_set() else tree.wait(deadline)
        finally:
            tree.end()
            self._trees.discard(tree)
        if (
            self._stopped.is_set() or tree.disowned
        ):  # not the simulator's fault, so not a failed run
            raise InterruptedError("The solve ended during this run.")
        return code

    def pause(self, seconds: float) -> None:
        """Wait, unless the solve ends meanwhile."""
        deadline = time.monotonic() + seconds
        while not self._stopped.wait(min(POLL_SECONDS, max(deadline - time.monotonic(), 0))):
            if time.monotonic() >= deadline:
                return
        raise InterruptedError("The solve ended during this run.")

    def stop(self) -> None:
        self._stopped.set()
        with ThreadPoolExecutor(32) as threads:  # each may need its time of grace
            list(threads.map(Tree.disown, list(self._trees)))


def _stream(name: Any, where: str) -> Path | None:
    if name is not None and not (
        isinstance(name, str | os.PathLike) and os.fspath(name) and "\0" not in str(name)
    ):
        raise ValueError(f"{where} must be the name of a file, not {name!r:.60}.")
    return None if name is None else Path(name)


def _is_local(path: Path, local: set[Path]) -> bool:
    return any(path.is_relative_to(name) for name in local)


def _resolved(
    words: list[str], home: Path, local: set[Path], needed: bool, where: str
) -> list[str]:
    if any("\0" in word for word in words):
        raise ValueError(f"{where}: an argument holds a zero character. Remove it.")

    def beside(word: str) -> bool:
        return not _is_local(Path(word), local) and os.path.isfile(home / word)

    for word in words:
        meant = "".join("/" + _ESCAPES[c] if c in _ESCAPES else c for c in word).replace("\\", "/")
        if meant != word and os.path.isfile(home / meant) and not os.path.isfile(home / word):
            raise ValueError(f"{where}: {word!r} has a backslash. Write the path as {meant!r}.")
    program = words[0]
    if not _is_local(Path(program), local):
        if found := find_program(program, home):
            program = found
        elif needed:
            raise ValueError(
                f"{where}: there is no program {program!r}. {_hint(program, beside(program))}"
            )
    return [program, *(str(home / word) if beside(word) else word for word in words[1:])]


def _hint(program: str, beside: bool) -> str:
    if beside and sys.platform == "win32":
        return "Windows cannot start such a file. Put its interpreter before it."
    if beside:
        return "Make it executable (chmod +x), or put its interpreter before it."
    if "\u00a0" in program:
        return "It holds a no-break space. Type it again."
    if any(c in program for c in ("\\", *_ESCAPES)):
        return "It has a backslash. Use / in paths."
    if " " in program:
        return 'Give each word on its own, as in ["ngspice", "-b", "circuit.cir"].'
    return "Install it, or give its path."
