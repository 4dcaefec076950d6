"""The problem file: a simulator, its variables and its outputs."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import Any

import numpy as np

from noise_estimation.types import Array

from ..evaluation.names import first_line, in_order_of, program_of
from ..external.elsewhere import ProgramElsewhere
from ..external.formulas import Formula
from ..external.program import ExternalProgram
from ..external.queued import QueuedProgram
from ..external.readout import KEYS as READING_KEYS
from ..external.readout import formula
from ..problem.spelling import unknown
from ..problem.targets import Target
from .accuracy import WANTED, tol_and_rtol
from .exits import BadInput
from .fields import Table, read_toml
from .simulator_table import read_program
from .targets import KEYS as TARGET_KEYS
from .targets import read_targets
from .variables import Variable, read_variable

_SECTIONS = {
    "variables": "width = { start = 2.0, min = 0.5, max = 10 }",
    "outputs": 'mass = { goal = "minimize" }',
}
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
_TEXT_KEYS = ("pattern", "file", "take", "formula")
NO_GOAL = 'outputs has no goal, which `run` needs. Give one goal = "minimize", or targets to fit'
_GOALS = {"minimize": False, "minimise": False, "maximize": True, "maximise": True}


@dataclass(frozen=True)
class Rule:
    """An entry of `[constraints]`. If linear, `terms` are its coefficients and its constant.

    No run breaks one that is `strict`, as every linear inequality is.
    """

    formula: Formula
    limits: tuple[float, float]
    terms: Array | None
    strict: bool


@dataclass(frozen=True)
class ProblemFile:
    """`goals` says of each whether it is maximized. `targets` take the place of a goal.

    `limits` holds the outputs other than the first goal, and that too if it has limits. A second
    goal comes first. `starts` is a count, or rows of points. `tables` is the file as it was parsed.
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
    rtol: float | None
    seed: int | None
    batch: int | None
    starts: int | Array | None
    fit_options: dict[str, Any]
    points: int | None
    title: str
    description: str
    coarse: dict[str, Any]  # other values of some constants, which make a run cheap
    tables: dict[str, Any]

    def with_constants(self, values: Mapping[str, float | str], where: str) -> "ProblemFile":
        """The same problem with other values of some `[constants]`, which were given at `where`."""
        constants = self.tables.get("constants", {})
        for name in values.keys() - constants.keys():
            if name in self.tables["variables"] or not constants:
                raise BadInput(f"{where}: {name!r} is not under [constants]. Move it there.")
            raise BadInput(f"{where}: {unknown('constant', name, constants)}")
        try:
            tables = self.tables | {"constants": {**constants, **values}}
            return (
                _read(self.path, tables, isinstance(self.program, ProgramElsewhere))
                if values
                else self
            )
        except BadInput as error:
            raise BadInput(f"{where}: {error}") from None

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
    def queue(self) -> QueuedProgram | None:
        return self.program if isinstance(self.program, QueuedProgram) else None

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


def asked_beside(path: Path) -> Path:
    """Where `ask` fills a folder for each run."""
    return path.with_suffix(".asked")


def read_problem(name: str, by_hand: bool = False) -> ProblemFile:
    """Read and check all of a problem file, before any run. Those may be made `by_hand`."""
    path = Path(name)
    try:
        file = _read(path, read_toml(path), by_hand)
        file.with_constants(file.coarse, "[coarse]")  # which refuses what it cannot use
        if file.coarse and file.coarse.items() <= file.tables["constants"].items():
            raise BadInput("[coarse] has the same values as [constants]. Give it cheaper ones.")
        tables = _in_journals_order(file)
        return file if tables is None else _read(path, tables, by_hand)
    except BadInput as error:
        raise BadInput(f"{name}: {error}") from None


def _in_journals_order(file: ProblemFile) -> dict[str, Any] | None:
    """The tables with their lines as the journal has them, if they have only been moved since.

    The solve then goes on just as it would have.
    """
    header, tables = first_line(journal_beside(file.path)), dict(file.tables)
    with suppress(LookupError, TypeError, ValueError, AttributeError):  # opening it will say more
        if (program := program_of(header)) and not file.program.positional:
            rules = [name for name, _ in header["names"].get("rules", ())]
            rules += [name for name in header["names"]["outputs"] if name in file.rules]
            for section, order in (
                ("variables", program["variables"]),
                ("outputs", program["outputs"]),
                ("constraints", rules),
            ):
                own = tables.get(section, {})
                tables[section] = {name: own[name] for name in in_order_of(order, own)}
            if any(list(tables[key]) != list(own) for key, own in file.tables.items() if own):
                return tables
    return None


def _read(path: Path, parsed: dict[str, Any], by_hand: bool) -> ProblemFile:
    sections = ("simulator", *_SECTIONS, "constants", "constraints", "solver", "coarse", "queue")
    top = Table(parsed, "", (*sections, "title", "description"), "").entries
    for key in ("title", "description"):
        if not isinstance(top.get(key, ""), str):
            raise BadInput(f"{key} must be text in quotes, not {top[key]!r:.60}.")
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
        name: {
            key: table.text(key) if key in _TEXT_KEYS else table.entries[key]
            for key in READING_KEYS
            if key in table.entries
        }
        for name, table in tables.items()
    }
    program = read_program(top, specs, path.parent, runs_beside(path), by_hand)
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
    targets, units = read_targets(tables, program.tables, path.parent)
    for target in targets:
        if isinstance(source := outputs[target.name]["target"], dict):
            program.read_against(target.name, source.get("against"), units[target.name])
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
        *_accuracy(solver),
        solver.whole("seed", 0),
        solver.whole("batch", 1),
        _starts(solver, read),
        _fit_options(solver, bool(targets)),
        solver.whole("points", 2),
        top.get("title", "").strip(),
        top.get("description", "").strip(),
        _coarse(top),
        top,
    )


def _accuracy(solver: Table) -> tuple[float | None, float | None]:
    if not isinstance(given := solver.entries.get("tol"), str):
        return solver.positive("tol"), None
    with suppress(ValueError):
        if "%" in given:
            return tol_and_rtol(given)
    raise solver.wrong("tol", f"{WANTED}; only a share goes in quotes")


def _coarse(top: dict[str, Any]) -> dict[str, Any]:
    coarse = Table(top.get("coarse", {}), "coarse", None, "[coarse]").entries
    if "coarse" in top and not coarse:
        raise BadInput("[coarse] is empty. Give it cheaper values of [constants], or remove it.")
    return coarse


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
    keys = ("formula", "min", "max", "equals", "strict")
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
    if (strict := table.flag("strict")) and limits[0] == limits[1] and own is None:
        raise BadInput(
            f"{table.where} is strict, but no run could keep a curved equality exactly. Give it a "
            "min and a max, or work one variable out under [constants]."
        )
    return Rule(made, limits, own, (strict or own is not None) and limits[0] < limits[1])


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
