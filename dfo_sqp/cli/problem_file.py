"""The problem file: a simulator, its variables and its outputs."""

from dataclasses import dataclass
from math import inf, isfinite, isnan, nan
from pathlib import Path

import numpy as np

from noise_estimation.types import Array

from ..external.program import ExternalProgram
from ..problem.spelling import unknown
from ..views.labels import Labels
from .exits import BadInput
from .fields import Table, read_toml

_SECTIONS = {
    "simulator": 'command = ["python3", "model.py"]',
    "variables": "width = { start = 2.0, min = 0.5, max = 10 }",
    "outputs": 'mass = { goal = "minimize" }',
}
_SIMULATOR_KEYS = ("command", "templates", "files", "output", "timeout", "format", "decimal")
_GOALS = {"minimize": False, "minimise": False, "maximize": True, "maximise": True}


@dataclass(frozen=True)
class ProblemFile:
    """`variables` has the columns start, min, max and scale (NaN if not given).

    `limits` holds the outputs other than the goal, and the goal too if it has limits.
    """

    path: Path
    program: ExternalProgram
    variables: Array
    goal: str | None
    maximize: bool
    limits: dict[str, tuple[float, float]]
    max_runs: int | None
    jobs: int | None
    tol: float | None
    seed: int | None

    @property
    def start(self) -> Array:
        return self.variables[:, 0]

    @property
    def bounds(self) -> Array:
        return self.variables[:, 1:3]

    @property
    def labels(self) -> Labels:
        return Labels(self.program.variables, [self.goal or "", *self.limits], self.maximize)


def journal_beside(path: Path) -> Path:
    """Where a problem file's journal is kept."""
    return path.with_suffix(".journal.jsonl")


def probes_beside(path: Path) -> Path:
    """Where the runs of the commands `noise` and `gradient` are kept."""
    return path.with_suffix(".probes.jsonl")


def runs_beside(path: Path) -> Path:
    """Where a problem file's runs take place, and where failed ones stay."""
    return path.with_suffix(".runs")


def read_problem(name: str) -> ProblemFile:
    """Read and check all of a problem file, before any run."""
    path = Path(name)
    try:
        return _read(path)
    except BadInput as error:
        raise BadInput(f"{name}: {error}") from None


def _read(path: Path) -> ProblemFile:
    top = Table(read_toml(path), "", (*_SECTIONS, "solver"), "").entries
    for section, example in _SECTIONS.items():
        if not top.get(section):
            raise BadInput(f"[{section}] is missing or empty. Add it, with a line like {example}")
    variables, outputs = (
        Table(top[section], section, None, f"[{section}]").entries
        for section in ("variables", "outputs")
    )
    for name in (*variables, *outputs):
        if not name.strip() or name != name.strip():
            raise BadInput(f"the name {name!r} is empty, or has spaces at an end. Remove them.")
    rows = np.array([_variable(name, entry) for name, entry in variables.items()])
    keys = ("goal", "min", "max", "equals", "pattern")
    tables = {
        name: Table(entry, f"outputs.{name}", keys, '{ goal = "minimize" } or { min = 40 }')
        for name, entry in outputs.items()
    }
    goal, maximize = _goal(tables)
    limits = {name: _limits(table) for name, table in tables.items()}
    if goal is not None and limits[goal] == (-inf, inf):
        del limits[goal]
    patterns = {name: table.text("pattern") for name, table in tables.items()}
    solver = Table(top.get("solver", {}), "solver", ("max_runs", "jobs", "tol", "seed"), "[solver]")
    options = solver.whole("max_runs", 1), solver.whole("jobs", 1), solver.positive("tol")
    simulator = Table(top["simulator"], "simulator", _SIMULATOR_KEYS, "[simulator]")
    program = _program(simulator, path, list(variables), patterns)
    return ProblemFile(
        path, program, rows, goal, maximize, limits, *options, solver.whole("seed", 0)
    )


def _variable(name: str, entry: object) -> tuple[float, float, float, float]:
    if isinstance(entry, int | float):
        entry = {"start": entry}
    keys = ("start", "min", "max", "scale")
    table = Table(entry, f"variables.{name}", keys, "{ start = 2.0, min = 0.5, max = 10 }")
    low, high = _range(table)
    start = table.number("start", (low + high) / 2 if isfinite(high - low) else nan)
    if isnan(start):
        raise BadInput(f"{table.where}.start is missing. Give a start, or both min and max.")
    if not low <= start <= high:
        raise BadInput(
            f"{table.where}.start is {start:g}, outside min {low:g} and max {high:g}. Move it "
            "inside, or widen them."
        )
    return start, low, high, table.positive("scale") or nan


def _range(table: Table) -> tuple[float, float]:
    low, high = table.number("min", -inf), table.number("max", inf)
    if low > high:
        raise BadInput(f"{table.where}: min {low:g} is above max {high:g}. Are they swapped?")
    return low, high


def _limits(table: Table) -> tuple[float, float]:
    if "equals" not in table.entries:
        return _range(table)
    if "min" in table.entries or "max" in table.entries:
        raise BadInput(f"{table.where} has equals, and min or max too. Keep one or the other.")
    return (table.number("equals", 0.0),) * 2


def _goal(tables: dict[str, Table]) -> tuple[str | None, bool]:
    goals = {name: word for name, table in tables.items() if (word := table.text("goal"))}
    if len(goals) > 1:
        raise BadInput(
            f"outputs: {' and '.join(goals)} each have a goal. Keep one, and give the others a "
            "min or a max."
        )
    for name, word in goals.items():
        if word not in _GOALS:
            raise BadInput(
                f"outputs.{name}.goal: {unknown('goal', word, ('minimize', 'maximize'))}"
            )
        return name, _GOALS[word]
    return None, False


def _program(
    table: Table, path: Path, variables: list[str], patterns: dict[str, str | None]
) -> ExternalProgram:
    command = table.texts("command", '["ngspice", "-b", "circuit.cir"]')
    if not command:
        raise BadInput(f"simulator.command is missing. Add a line like {_SECTIONS['simulator']}")
    try:
        return ExternalProgram(
            command,
            variables,
            patterns,
            templates=table.texts("templates", '["input.txt"]'),
            files=table.texts("files", '["mesh.dat"]'),
            folder=path.parent,
            output=table.text("output"),
            timeout=table.positive("timeout"),
            format=table.text("format") or "auto",
            decimal=table.text("decimal") or ".",
            runs_folder=runs_beside(path),
        )
    except BadInput:
        raise
    except ValueError as error:
        words = str(error)
        raise BadInput(words if words.startswith("outputs") else f"simulator.{words}") from None
