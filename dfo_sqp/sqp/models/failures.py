"""Where the simulator fails, as constraints on the step.

If the failures lie beyond a limit on an output, that limit is an unrelaxable constraint: each good
run measures how far off it is, and the model says where runs will work. Otherwise the constraint is
hidden, and all that is known is a plane between the failed runs and the good ones.
"""

import numpy as np

from noise_estimation.types import Array

from ..core.frame import Frame
from ..core.history import History
from ..core.limits import Limits
from ..core.qp import Region, solve_qp
from ..tuning import FailuresTuning as Tuning
from .model import Model


class Unrelaxable:
    """The limits that no good run has crossed. They are `detected` if the failures lie there."""

    def __init__(self, model: Model, limits: Limits) -> None:
        self._model, self._limits = model, limits
        self._uncrossed = np.zeros(limits.lower.size, bool)
        self._margin = Tuning.FIRST_MARGIN
        self.detected = False

    def survey(self, frame: Frame, history: History, bounds: Array) -> None:
        """Decide whether the failures lie along the limits, given the noise `bounds`."""
        limits, failures = self._limits, history.failures[-Tuning.LATEST :]
        self.detected = False
        if len(failures) < Tuning.FEWEST or not self._model.remembers:
            return
        crossed = limits.violation(history.values).max(axis=0) > 2 * bounds[1:]
        self._uncrossed = ~crossed & (limits.lower < limits.upper) & ~history.binary[1:]
        explained = sum(
            (limits.slack(self._model.predict(step)[0]) <= 3 * self._errors(step))[
                self._uncrossed
            ].any()
            for step in frame.steps(np.array(failures))
        )
        self.detected = bool(explained >= max(Tuning.FEWEST, Tuning.MOST * len(failures)))

    def note_trial(self, failed: bool) -> None:
        if self.detected:
            margin = self._margin * (Tuning.AFTER_A_FAILURE if failed else Tuning.AFTER_A_SUCCESS)
            self._margin = float(np.clip(margin, Tuning.LEAST_MARGIN, Tuning.LARGEST_MARGIN))

    def mirrored(self, steps: Array, region: Region) -> Array:
        """Steps for sampling: one that would cross goes as far inside, so they stay spread out."""
        if not self.detected:
            return steps
        return np.array([self.inside(step, region, 2.0) for step in steps]).reshape(steps.shape)

    def inside(self, step: Array, region: Region, overshoot: float = 1.0) -> Array:
        """The nearest step that keeps a margin to the limits."""
        limits, held, size = self._limits, self._uncrossed, step.size
        margin = self._margin * self._errors(step)
        for _ in range(Tuning.MOST_CORRECTIONS):
            outputs, slopes = self._model.predict(step)
            lack = np.maximum(margin - limits.slack(outputs), 0.0)
            if (lack <= 0.1 * margin)[held].all():
                break
            wanted, overshoot = margin + (overshoot - 1) * lack, 1.0
            norms = np.linalg.norm(slopes[1:], axis=1) + 1e-100
            lower = (limits.lower + wanted - outputs[1:]) / norms
            upper = (limits.upper - wanted - outputs[1:]) / norms
            rows = (slopes[1:] / norms[:, None])[held]
            local = region.seen_from(step).with_rows(rows, lower[held], upper[held])
            if (found := solve_qp(np.eye(size), np.zeros(size), local)) is None:
                break
            step = step + found[0]
        return step

    def _errors(self, step: Array) -> Array:
        model, length = self._model, np.linalg.norm(step)
        errors = (
            model.value_error
            + length * model.slope_errors()
            + Tuning.BEND * length**2 * model.sizes()
        )
        return np.asarray(errors[1:])


def hidden_constraint(region: Region, failed: Array, good: Array) -> Region:
    """The region, less the side of the failed steps if a plane parts them from the good ones."""
    if (plane := _separating_plane(failed, good)) is None:
        return region
    return region.with_rows(plane[0][None], np.array([-np.inf]), np.array([plane[1]]))


def _separating_plane(failed: Array, good: Array) -> tuple[Array, float] | None:
    """A unit normal and an offset that keep steps on the good side; None if no plane parts them.

    The plane lies midway, so each step to it halves the gap in which the true edge lies.
    """
    size = good.shape[1]
    failed = failed[np.argsort(np.linalg.norm(failed, axis=1))[: 6 * size + 6]]
    good = good[np.argsort(np.linalg.norm(good, axis=1))[: 12 * size + 12]]
    while len(failed) >= Tuning.FEWEST:
        unit = float(np.linalg.norm(failed[-1]))
        near = good[np.linalg.norm(good, axis=1) <= 1.5 * unit]
        signs = np.repeat([1.0, -1.0], [len(failed), len(near)])
        rows = signs[:, None] * np.column_stack(
            [np.vstack([failed, near]) / unit, -np.ones(signs.size)]
        )
        free = np.full(size + 1, np.inf)
        margins = Region(-free, free, rows, np.ones(signs.size), np.full(signs.size, np.inf))
        found = solve_qp(np.diag(np.append(np.ones(size), 1e-4)), np.zeros(size + 1), margins)
        if found is not None:
            length = float(np.linalg.norm(found[0][:size]))
            return found[0][:size] / length, max(float(found[0][size]) * unit / length, 0.0)
        # A curved edge is flat only close by.
        failed = failed[: len(failed) // 2]
    return None
