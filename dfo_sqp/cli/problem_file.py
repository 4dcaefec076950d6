"""The problem file: a simulator, its variables and its outputs."""

from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import Any

import numpy as np

from noise_estimation.types import Array

from ..external.formulas import Formula
from ..external.program import ExternalProgram
from ..external.readout import KEYS as READING_KEYS
from ..external.readout import formula
from ..problem.spelling import unknown
from ..problem.targets import Target
from .exits import BadInput
from .fields import Table, read_toml
from .targets import KEYS as TARGET_KEYS
from .targets import read_targets
from .variables import Variable, read_variable

_SECTIONS = {
    "simulator": 'command = ["python3", "model.py"]',
    "variables": "width = { start = 2.0, min = 0.5, max = 10 }",
    "outputs": 'mass = { goal = "minimize" }',
}
_SIMULATOR_KEYS = (
    "command", "stdin", "steps", "templates", "files", "output", "timeout", "format", "decimal",
)  # fmt: skip
_SOLVER_KEYS = (
    "max_runs",
    "max_time",
    "jobs",
    "tol",
    "seed",
    "batch",
    "starts",
    "absolute_sigma",
    "loss",
    "f_scale",
    "points",
)
NO_GOAL = 'outputs has no goal, which `run` needs. Give one goal = "minimize", or targets to fit'
_GOALS = {"minimize": False, "minimise": False, "maximize": True, "maximise": True}


@dataclass(frozen=True)
class Rule:
    """An entry of `[constraints]`. If linear, `terms` are its coefficients and its constant."""

    formula: Formula
    limits: tuple[float, float]
    terms: Array | None


@dataclass(frozen=True)
class ProblemFile:
    """`goals` says of each whether it is maximized. `targets` take the place of a goal.

    `limits` holds the outputs other than the first goal, and that too if it has limits. A second
    goal comes first. `starts` is a count, or rows of points.
    """

    path: Path
    program: ExternalProgram
    variables: list[Variable]
    goals: dict[str, bool]
    units: dict[str, str]
    targets: list[Target]
    limits: dict[str, tuple[float, float]]
    rules: dict[str, Rule]
    doubts: list[str]
    max_runs: int | None
    max_time: float | None
    jobs: int | None
    tol: float | None
    seed: int | None
    batch: int | None
    starts: int | Array | None
    fit_options: dict[str, Any]
    points: int | None

    @property
    def start(self) -> Array:
        return np.array([one.start for one in self.variables])

    @property
    def bounds(self) -> Array:
        return np.array([(one.low, one.high) for one in self.variables])

    @property
    def scale(self) -> Array:
        return np.array([one.scale for one in self.variables])

    @property
    def goal(self) -> str | None:
        return next(iter(self.goals), None)


def best_beside(path: Path) -> Path:
    """Where the templates are left, filled in at the answer."""
    return path.with_suffix(".best")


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
    top = Table(read_toml(path), "", (*_SECTIONS, "constants", "constraints", "solver"), "").entries
    for section, example in _SECTIONS.items():
        if not top.get(section):
            raise BadInput(f"[{section}] is missing or empty. Add it, with a line like {example}")
    variables, outputs, constants, constraints = (
        Table(top.get(section, {}), section, None, f"[{section}]").entries
        for section in ("variables", "outputs", "constants", "constraints")
    )
    for name in (*variables, *outputs, *constants, *constraints):
        if not name.strip() or name != name.strip():
            raise BadInput(f"the name {name!r} is empty, or has spaces at an end. Remove them.")
    read = [read_variable(name, entry) for name, entry in variables.items()]
    keys = ("goal", "min", "max", "equals", "unit", *READING_KEYS, *TARGET_KEYS)
    tables = {
        name: Table(entry, f"outputs.{name}", keys, '{ goal = "minimize" } or { min = 40 }')
        for name, entry in outputs.items()
    }
    specs = {
        name: {key: text for key in READING_KEYS if (text := table.text(key))}
        for name, table in tables.items()
    }
    simulator = Table(top["simulator"], "simulator", _SIMULATOR_KEYS, "[simulator]")
    program = _program(simulator, path, list(variables), specs, constants)
    try:
        program.take_choices({one.name: one.choices for one in read if one.choices})
    except ValueError as error:
        raise BadInput(str(error)) from None
    goals = _goals(tables)
    for goal in goals.keys() & program.tables:
        raise BadInput(
            f'outputs.{goal} has a value for each row, but a goal is one number. Take "max" '
            'or "mean".'
        )
    targets = read_targets(tables, program.tables, path.parent)
    first, *second = list(goals) or [""]
    if goals and targets:
        raise BadInput(
            f"outputs: {first} has a goal, and {targets[0].name} a target. Targets make a fit, "
            "which has no other goal. Remove the goal. To hold an output at a value, write equals."
        )
    limits = {name: tables[name].limits() for name in (*second, *tables)}
    for name in {first, *program.tables, *(target.name for target in targets)}:
        if limits.get(name) == (-inf, inf):
            del limits[name]
    doubts = [
        f"{name} = {entry} under [variables] is free to change, from that start. If it is to stay, "
        "move it to [constants]"
        for name, entry in variables.items()
        if not isinstance(entry, dict)
    ]
    solver = Table(top.get("solver", {}), "solver", _SOLVER_KEYS, "[solver]")
    if "points" in solver.entries and not second:
        raise BadInput("solver.points is for a trade-off, which needs two goals. Remove it.")
    start = np.array([one.start for one in read])
    return ProblemFile(
        path,
        program,
        read,
        goals,
        {name: unit for name, table in tables.items() if (unit := table.text("unit"))}
        | {one.name: one.unit for one in read if one.unit},
        targets,
        limits,
        {name: _rule(name, entry, program, start) for name, entry in constraints.items()},
        doubts + program.doubts(),
        solver.whole("max_runs", 1),
        solver.positive("max_time"),
        solver.whole("jobs", 1),
        solver.positive("tol"),
        solver.whole("seed", 0),
        solver.whole("batch", 1),
        _starts(solver, read),
        _fit_options(solver, bool(targets)),
        solver.whole("points", 2),
    )


def _fit_options(solver: Table, fit: bool) -> dict[str, Any]:
    options = {
        "absolute_sigma": solver.flag("absolute_sigma"),
        "loss": solver.text("loss") or "linear",
        "f_scale": solver.positive("f_scale") or 1.0,
    }
    for key in () if fit else options.keys() & solver.entries.keys():
        raise BadInput(f"solver.{key} is for a fit, but no output has a target. Remove it.")
    return options


def _starts(solver: Table, variables: list[Variable]) -> int | Array | None:
    """A count, or a table for each further start. A variable left out has its usual start."""
    if not isinstance(given := solver.entries.get("starts"), list):
        return solver.whole("starts", 1)
    names, rows = [one.name for one in variables], []
    for number, entry in enumerate(given, 1):
        table = Table(entry, f"solver.starts[{number}]", names, f"[{{ {names[0]} = 2.5 }}]")
        rows.append([one.value(table, one.name) for one in variables])
    return np.array(rows) if rows else None


def _rule(name: str, entry: object, program: ExternalProgram, start: Array) -> Rule:
    keys = ("formula", "min", "max", "equals")
    table = Table(entry, f"constraints.{name}", keys, '{ formula = "outer - inner", min = 0.1 }')
    text, limits = table.text("formula"), table.limits()
    if text is None or limits == (-inf, inf) or name in program.outputs:
        raise BadInput(
            f"{table.where} needs a name of its own, a formula of the variables, and a min, a max "
            "or equals. Limits on what the simulator gives belong under [outputs]."
        )
    try:
        made = formula(text, [*program.inputs, *program.outputs], f"{table.where}.formula")
        program.require_numbers(made, table.where)
    except ValueError as error:
        raise BadInput(str(error)) from None
    for output in made.names.difference(program.inputs):
        raise BadInput(f"{table.where} uses the output {output!r}. Move it under [outputs].")
    size, values = start.size, program.named(start)
    terms: dict[str, Array | None] = {
        key: np.append(np.zeros(size), values[key]) for key in program.inputs[size:]
    }
    terms |= {
        variable: np.eye(1, size + 1, index)[0] for index, variable in enumerate(program.variables)
    }
    for key, constant in program.constants.items():
        terms[key] = constant.linear_terms(terms.__getitem__, size)
    own = made.linear_terms(terms.__getitem__, size)
    if own is not None and not (np.isfinite(own).all() and own[:-1].any()):
        raise BadInput(f"{table.where}.formula is not finite, or no variable changes it. Mend it.")
    return Rule(made, limits, own)


def _goals(tables: dict[str, Table]) -> dict[str, bool]:
    goals = {name: word for name, table in tables.items() if (word := table.text("goal"))}
    if len(goals) > 2:
        raise BadInput(
            f"outputs: {' and '.join(goals)} each have a goal. Keep one, or two for a trade-off, "
            "and give the others a min or a max."
        )
    for name, word in goals.items():
        if word not in _GOALS:
            raise BadInput(
                f"outputs.{name}.goal: {unknown('goal', word, ('minimize', 'maximize'))}"
            )
    return {name: _GOALS[word] for name, word in goals.items()}


def _program(
    table: Table,
    path: Path,
    variables: list[str],
    specs: dict[str, dict[str, str]],
    constants: dict[str, Any],
) -> ExternalProgram:
    command, steps = (
        table.texts("command", '["ngspice", "-b", "circuit.cir"]'),
        table.entries.get("steps", []),
    )
    if not isinstance(steps, list):
        raise table.wrong("steps", 'a list of tables, such as [{ command = ["mesher", "a.in"] }]')
    if not (command or steps):
        raise BadInput(f"simulator.command is missing. Add a line like {_SECTIONS['simulator']}")
    try:
        return ExternalProgram(
            command,
            variables,
            specs,
            stdin=table.text("stdin"),
            steps=steps,
            constants=constants,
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
        raise BadInput(
            words if words.startswith(("outputs", "constants")) else f"simulator.{words}"
        ) from None
