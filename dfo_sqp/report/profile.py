"""How the goal and the limits change with each variable around the answer, by the runs."""

from dataclasses import dataclass

import numpy as np

from noise_estimation.types import Array

from ..problem.lattice import MOST_WITH_WHOLE
from ..sqp.core.limits import Limits
from ..sqp.core.scaling import first_scale
from ..sqp.core.space import unmeasured_space
from ..studies.surface import Surface
from ..views.labels import constraint_noise, objective_of, value_names
from .answer import Answer

_MOST_LIMITS, _MOST_RUNS, _POINTS = 3, 150, 61
# In units of the model's space: the runs that are used, and how far a curve goes at most.
_FURTHEST, _LONGEST_CURVE = 3.0, 0.6


@dataclass(frozen=True)
class Curve:
    """One variable's values in the user's units, and a column for each output that is shown."""

    variable: int
    along: Array
    values: Array
    errors: Array


class Profile:
    """The outputs shown are the goal and the limits with the least room. Each has a name."""

    def __init__(self, answer: Answer, points: Array, values: Array) -> None:
        problem, result, labels = answer.problem, answer.result, answer.labels
        self._answer, self._x = answer, result.x
        limits = Limits(*problem.limits(answer.sizes or ()))
        outputs = np.append(objective_of(result)[0], result.constr)
        room = limits.slack(outputs) / (np.ptp(values[:, 1:], axis=0) + 1e-300)
        tightest = [k for k in np.argsort(room, kind="stable").tolist() if np.isfinite(room[k])]
        columns = [0, *(1 + k for k in tightest[:_MOST_LIMITS])]
        self.names = [value_names(labels, answer.sizes or ())[k] for k in columns]
        self.limits = np.column_stack(
            [np.append(-np.inf, limits.lower), np.append(np.inf, limits.upper)]
        )[columns]
        self._noise = np.append(objective_of(result)[2], constraint_noise(result))[columns]
        self._held = np.append(True, np.nan_to_num(result.multipliers) != 0)[columns]
        self._signs = np.array(labels.signs(len(columns)))
        self.at_answer = self._signs * outputs[columns]
        self._space = unmeasured_space(
            problem, result.x, first_scale(problem), problem.whole & False
        )
        offsets = self._space.offsets(result.x, points)
        near = np.abs(offsets).max(axis=1, initial=0.0) <= _FURTHEST
        self._offsets = np.vstack([0 * offsets[0], offsets[near]])
        table = np.vstack([outputs, values[near]])[:, columns]
        self._surface = Surface(self._space, np.vstack([result.x, points[near]]), table, _MOST_RUNS)

    @classmethod
    def of(cls, answer: Answer) -> "Profile | None":
        """None if the runs are too few, or the variables too many, for one model."""
        problem, runs = answer.problem, answer.contents.all_runs
        good = [(x, run.values) for x, run in runs if run.values is not None]
        good = [(x, run) for x, run in good if ((problem.lower <= x) & (x <= problem.upper)).all()]
        free = int((problem.lower < problem.upper).sum())
        if not 0 < free <= min(MOST_WITH_WHOLE, len(good) // 3) or np.isnan(
            objective_of(answer.result)[0]
        ):
            return None
        return cls(answer, *map(np.array, zip(*good, strict=True)))

    def curves(self) -> list[Curve]:
        """Each variable moves alone, and no further than the runs have gone."""
        space, found = self._space, []
        longest = np.maximum(_LONGEST_CURVE, 2 * space.steps(self._x))
        reach = np.clip([self._offsets.min(axis=0), self._offsets.max(axis=0)], -longest, longest)
        for axis, index in enumerate(space.ordered.tolist()):
            moves = np.outer(
                np.linspace(reach[0, axis], reach[1, axis], _POINTS), np.eye(1, space.size, axis)
            )
            found.append(self._curve(index, np.unique(space.moved(self._x, moves), axis=0)))
        for index, options in zip(space.labels, space.options, strict=True):
            found.append(
                self._curve(
                    index, np.where(np.arange(self._x.size) == index, options[:, None], self._x)
                )
            )
        return sorted((one for one in found if one.along.size > 1), key=lambda one: one.variable)

    def resolution(self) -> Array:
        """For each variable, the change that the noise hides in the goal and the active limits."""
        space, hidden = self._space, np.zeros(self._x.size)
        sizes = 10.0 ** np.arange(-7, -0.9, 0.25)
        here = self._surface.means(self._x[None])
        for axis in np.flatnonzero(space.continuous).tolist():
            moves = np.outer([*sizes, *-sizes], np.eye(1, space.size, axis))
            changes = np.abs(self._surface.means(space.moved(self._x, moves)) - here)
            quiet = (changes <= self._noise)[:, self._held].all(axis=1).reshape(2, -1).all(axis=0)
            size = sizes[: np.argmin(np.append(quiet, False))].max(initial=0.0)
            index = space.ordered[axis]
            hidden[index] = (
                size * space.units[index] * (self._x[index] if space.logarithmic[index] else 1)
            )
        return np.asarray(self._answer.labels.errors(self._x, hidden))

    def _curve(self, index: int, points: Array) -> Curve:
        values, errors = self._surface.means(points), self._surface.errors(points)
        return Curve(
            index, self._answer.labels.values(points)[:, index], self._signs * values, errors
        )
