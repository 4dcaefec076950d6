"""A problem file as the solver sees it: logarithms, linear rows, and outputs in its order."""

from dataclasses import asdict, replace
from math import inf
from typing import Any

import numpy as np

from noise_estimation import SimulationFailed
from noise_estimation.types import Array

from ..evaluation.logbook import not_run
from ..evaluation.simulator import assemble
from ..external.numbers import Unreadable
from ..external.reading import Reading
from ..external.shapes import Watch
from ..problem.constraints import Block, LinearRows
from ..problem.exchange import HUGE, Outcome
from ..problem.settings import MOST_STARTS
from ..problem.standard import Problem, standard_problem
from ..search.branching import nearest_admissible
from ..search.spread import spread_starts
from ..search.worst_case import Pieces
from ..studies.surface import MOST_AXES
from ..studies.tolerance import Scatter
from ..views.labels import Labels
from .exits import BadInput, warn
from .matching import at_data
from .problem_file import ProblemFile

# A logarithm stays where its exponential is a float.
_LOG_RANGE = 690.0
# The scale of a logarithm: this share of its range, and at least a factor of e.
_LOG_SHARE = 0.2
# To find points that keep the strict constraints, up to this many are drawn.
_MOST_DRAWS = 2**15
# Each of these takes is a sign times the highest of the rows, each times some factors.
_PIECES = {"max": ((1.0,), 1.0), "absmax": ((1.0, -1.0), 1.0), "min": ((-1.0,), -1.0)}


class Posed:
    """Called as the solver's simulator. Its outcomes carry the doubts of the reading."""

    def __init__(self, file: ProblemFile) -> None:
        self.file, self._program = file, file.program
        self._log = [index for index, one in enumerate(file.variables) if one.log]
        # A rule on a logarithm is not linear to the solver, but is still kept: see `broken`.
        rows = {
            name: rule
            for name, rule in file.rules.items()
            if rule.terms is not None and not rule.terms[self._log].any()
        }
        self._computed = {name: rule for name, rule in file.rules.items() if name not in rows}
        self._strict = {name: rule for name, rule in self._computed.items() if rule.strict}
        self._watch = Watch()
        limits = file.limits | {name: rule.limits for name, rule in self._computed.items()}
        tables = bool(self._program.tables & limits.keys())
        cost = "cost" + " of the fit" * ("cost" in (*self._program.outputs, *file.rules))
        names = [cost if file.targets else file.goal or "", *limits]
        offsets = [
            (name, float(rule.terms[-1])) for name, rule in rows.items() if rule.terms is not None
        ]
        targets = [target.record() for target in file.targets]
        self.labels = Labels(
            self._program.variables,
            names,
            file.goals.get(names[0], False),
            self._log,
            tables,
            offsets,
            targets,
            self._program.specs,
            {one.name: list(one.choices) for one in file.variables if one.choices},
            file.units,
            list(file.goals.values())[1:],
        )
        needed = {*file.goals, *(target.name for target in file.targets)}
        needed |= {name for name, sides in limits.items() if sides != (-inf, inf)}
        self._program.optional = set(self._program.outputs) - needed
        self.rows = dict.fromkeys(
            self._program.outputs, 1
        )  # of each output, once a run has shown it
        table = self.to_solver(np.vstack([file.start, file.bounds.T]))
        sides = np.reshape(list(limits.values()), (-1, 2)).T
        blocks = [Block(name, sides[0, [k]], sides[1, [k]]) for k, name in enumerate(limits)]
        try:
            problem = standard_problem(table[0], table[1:].T, ())
            grids = {index: one.grid for index, one in enumerate(file.variables) if one.grid}
            stated = standard_problem(file.start, file.bounds, ())
            self._steps = self._program.resolving(stated.on_lattice(grids, self.labels.variables))
            # No logarithm is exact enough to stay on a format's steps, so there they remain noise.
            grids = {k: grid for k, grid in self._steps.lattice.items() if k not in self._log}
            self.problem = replace(
                self._with_resolution(problem).on_lattice(grids, self.labels.variables),
                linear=self._linear(list(rows.values())),
                blocks=blocks if tables or not limits else [Block("constraints[0]", *sides)],
                fit=bool(targets),
                broken=self._broken_in_solver if self._strict else None,
            )
            if name := self.broken(self.values(self.start)):
                raise ValueError(f"the start breaks {name}, which no run may. Move it inside.")
            self._program.require_fit(self.values(self.start))
        except ValueError as error:
            raise BadInput(f"{file.path}: {error}") from None

    @property
    def start(self) -> Array:
        """The file's start, moved onto the lattice and the linear constraints."""
        if (start := nearest_admissible(self.problem, self.problem.start)) is None:
            raise ValueError("no point within the bounds meets all of [constraints]. Loosen one.")
        return start

    @property
    def scale(self) -> Array | None:
        """NaN leaves a length to be measured, and None all of them."""
        given = self.file.scale
        if np.isnan(given).all() and not self._log:
            return None
        width = (self.problem.upper - self.problem.lower)[self._log]
        usual = np.where(
            width < _LOG_RANGE, np.maximum(_LOG_SHARE * width, np.minimum(width, 1)), 1
        )
        own = np.log1p(given[self._log] / self.file.start[self._log])
        given[self._log] = np.where(np.isnan(own), np.where(usual > 0, usual, 1.0), own)
        return given

    @property
    def opened(self) -> Problem:
        """Without the bounds that only keep a logarithm's exponential within a float's range."""
        sides = np.array([self.problem.lower, self.problem.upper])
        unbounded = (np.abs(sides) == _LOG_RANGE) & np.isin(np.arange(sides.shape[1]), self._log)
        lower, upper = np.where(unbounded, np.copysign(inf, sides), sides)
        return replace(self.problem, lower=lower, upper=upper)

    def spread(self, count: int) -> Array:
        """So many points, spread over the variables' ranges within the strict constraints."""
        draws = count
        while True:
            points = spread_starts(self.opened, self.scale, draws, self.file.seed or 0)
            kept = [x for x in points if not (self._strict and self._broken_in_solver(x))]
            if len(kept) >= count or draws >= _MOST_DRAWS or not self._strict:
                return np.reshape(kept[:count] or points[:count], (-1, self.file.start.size))
            draws *= 4

    def starts(self, count: int | None) -> int | Array | None:
        """The file's, unless a `count` is given."""
        starts, opened = count or self.file.starts, self.opened
        if isinstance(starts, np.ndarray):
            return self.to_solver(starts)
        same = (opened.lower == self.problem.lower) & (opened.upper == self.problem.upper)
        return (
            self.spread(starts - 1)
            if starts and 1 < starts <= MOST_STARTS and (self._strict or not same.all())
            else starts
        )

    def scatter(self) -> Scatter:
        """The variables' tolerances, which a study of builds needs."""
        fixed, share = np.transpose([one.scatter for one in self.file.variables])
        scatter = Scatter(fixed, share, np.isin(np.arange(fixed.size), self._log))
        if not 0 < scatter.varied.sum() <= MOST_AXES:
            raise BadInput(
                f"{self.file.path}: give 1 to {MOST_AXES} variables a tolerance, as in tolerance = "
                '0.1 or tolerance = "1%".'
            )
        start, bounds = self.file.start, self.file.bounds
        unseen = self._steps.smallest_steps(start) > fixed + share * np.abs(start)
        for index in np.flatnonzero(scatter.varied & (unseen | (bounds[:, 0] == bounds[:, 1]))):
            raise BadInput(
                f"{self.file.path}: the builds of {self.labels.variables[index]} cannot be run. "
                "Give its format more digits than its tolerance has, and its min and max some room."
            )
        return scatter

    @property
    def worst_cases(self) -> list[Pieces]:
        """The goal and the limits that are on the highest or the lowest of some rows."""
        found = []
        for place, name in enumerate(self.labels.outputs):
            take = self._program.specs.get(name, {}).get("take")
            if take in _PIECES and name not in self._program.optional:
                factors, sign = _PIECES[take]
                if not place:
                    found.append(Pieces(name, factors, sign * self.labels.sign))
                else:
                    where = (place - 1, 0) if self.labels.tables else (0, place - 1)
                    found.append(Pieces(name, factors, sign, *where))
        return found

    def named(self, x: Array) -> dict[str, Any]:
        """Each variable's value as the user wrote it: a number, a count or a word."""
        named = self._program.named(self.values(x))
        return {name: named[name] for name in self.labels.variables}

    @property
    def about(self) -> dict[str, Any]:
        return self.identity(None) | {"names": asdict(self.labels)}

    def identity(self, like: dict[str, Any] | None) -> dict[str, Any]:
        """The simulator as a journal knows it, with its names in the order of an earlier one."""
        found = self._program.identity(like)
        return found | {"parts": found["parts"] | self._formulas}

    def parts(self) -> dict[str, str]:
        return self._program.parts() | self._formulas

    @property
    def _formulas(self) -> dict[str, str]:
        return {f"the constraint {name}": one.formula.text for name, one in self._computed.items()}

    def values(self, x: Array) -> Array:
        """A point in the user's units."""
        return np.asarray(np.clip(self.labels.values(x), *self.file.bounds.T))

    def broken(self, values: Array) -> str:
        """The strict rule that a point in the user's units breaks; empty if there is none."""
        points = self._program.as_written(values) if self._strict else [values]
        named = [self._program.named(x) for x in points]
        for name, rule in self.file.rules.items():
            (low, high), terms = rule.limits, rule.terms
            slack = 0.0 if terms is None else 1e-12 * np.abs(terms) @ np.abs(np.append(values, 1))
            # A linear row already has room for what its formats round.
            for own in named[: None if name in self._strict else 1] if rule.strict else ():
                if not low - slack <= rule.formula.value(own) <= high + slack:
                    return f"constraints.{name}"
        return ""

    def _broken_in_solver(self, x: Array) -> str:
        return self.broken(self.values(x))

    def read(self, values: Array, seed: int | None) -> Reading:
        """A run at a point in the user's units, unless that would break a strict rule."""
        if name := self.broken(values):
            return Reading({}, [not_run(name)], None)
        return self.completed(self._program.read(values, seed), self._program.named(values, seed))

    def recalled(self, values: Array, run: Outcome, specs: dict[str, Any]) -> tuple[Array, Outcome]:
        """A run of an earlier form of the problem, at a point in the user's units."""
        reading = self._program.recalled(values, run, specs)
        if reading.faults:
            raise LookupError(reading.faults[0])
        outcome = self.outcome(self.completed(reading, self._program.named(values, run.seed)))
        if outcome.values is None:
            raise LookupError(f"values that this problem can use: {outcome.error}")
        return self.to_solver(values[None])[0], outcome

    def completed(self, reading: Reading, named: dict[str, Any]) -> Reading:
        """With its values at a fit's data, and those of the `[constraints]`."""
        for target in self.file.targets:
            if (name := target.name) in reading.values:
                try:
                    values, axis = reading.values[name], reading.against.get(name)
                    reading.at_data[name], doubt = at_data(target, values, axis)
                    reading.doubts.extend(filter(None, [doubt]))
                except Unreadable as error:
                    reading.faults.append(str(error))
        reading.values.update(
            {name: rule.formula.value(named) for name, rule in self._computed.items()}
        )
        return reading

    def outputs(self, values: Array, seed: int | None = None) -> Array:
        """The program's outputs as one array, as a measurement takes them."""
        if (reading := self.read(values, seed)).faults:
            raise SimulationFailed(reading.cause)
        warn(self._watch.news(reading.shapes))
        found = reading.values | reading.at_data
        rows = {name: np.atleast_1d(found.get(name, np.nan)) for name in self.rows}
        if any(one.size != self.rows[name] for name, one in rows.items() if name in reading.values):
            raise SimulationFailed("a column has more or fewer rows than it had at first")
        return np.hstack([np.resize(one, self.rows[name]) for name, one in rows.items()])

    def __call__(self, x: Array, slopes: bool, seed: int | None) -> Outcome:
        return self.outcome(self.read(self.values(x), seed))

    def outcome(self, reading: Reading) -> Outcome:
        if reading.faults:
            return Outcome(None, error=reading.cause)
        values, (goal, *names) = reading.values, self.labels.outputs
        # The solver needs a number even for an output that is only shown, and was not read.
        others = [np.atleast_1d(values.get(name, 0.0)) for name in names]
        others = [
            one * (np.abs(one) < HUGE) if name in self._program.optional else one
            for name, one in zip(names, others, strict=True)
        ]
        blocks = others if self.labels.tables or not others else [np.concatenate(others)]
        parts = [target.residuals(reading.at_data[target.name]) for target in self.file.targets]
        objective = np.concatenate(parts) if parts else self.labels.sign * float(values[goal])
        named = {name: value for name, value in values.items() if np.isfinite(value).all()}
        doubts = [*reading.doubts, *reading.unread]
        outcome = replace(assemble(objective, blocks), doubts=doubts, outputs=named)
        return replace(outcome, rows=reading.rows, shapes=reading.shapes, against=reading.against)

    def to_solver(self, table: Array) -> Array:
        table = table.copy()
        logarithms = np.log(np.maximum(table[:, self._log], 1e-305))
        table[:, self._log] = np.clip(logarithms, -_LOG_RANGE, _LOG_RANGE)
        return table

    def _with_resolution(self, problem: Problem) -> Problem:
        """With the formats' steps, and with bounds that no value passes by being rounded."""
        if self._steps.resolution is None:
            return problem
        sides = []
        for side, inward in zip(self.file.bounds.T, (np.ceil, np.floor), strict=True):
            steps = self._steps.smallest_steps(np.where(np.isfinite(side), side, 0.0))
            with np.errstate(all="ignore"):
                counts = side / steps
                off = np.abs(counts - np.rint(counts)) > 1e-6
                sides.append(np.where(off & (abs(counts) < 1e9), inward(counts) * steps, side))
        lower, upper = self.to_solver(np.where(sides[0] <= sides[1], sides, self.file.bounds.T))
        resolution = self._steps.resolution.copy()
        relative = self._steps.smallest_steps(self.file.start) / np.maximum(self.file.start, 1e-300)
        resolution[0, self._log], resolution[1, self._log] = relative[self._log], 0.0
        start = np.clip(problem.start, lower, upper)
        return replace(problem, start=start, lower=lower, upper=upper, resolution=resolution)

    def _linear(self, rules: list[Any]) -> LinearRows:
        terms = np.reshape([rule.terms for rule in rules], (-1, self.file.start.size + 1))
        lower, upper = np.reshape([rule.limits for rule in rules], (-1, 2)).T - terms[:, -1]
        # A rule must also hold for the values as their formats write them.
        widest = np.abs(self.file.bounds).max(axis=1)
        widest = np.where(widest < inf, widest, 10 * np.abs(self.file.start) + 1)
        steps = self._steps.smallest_steps(widest) * ~self._steps.whole
        inset = np.minimum(np.abs(terms[:, :-1]) @ steps, upper - lower) / 2
        return LinearRows(terms[:, :-1], lower + inset, upper - inset, np.ones(len(terms), bool))
