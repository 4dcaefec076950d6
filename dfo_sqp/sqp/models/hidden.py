"""Steer around a region where the simulator fails, by a plane between failed and good runs."""

import numpy as np

from noise_estimation.types import Array

from ..core.frame import Frame
from ..core.history import History
from ..core.qp import Region, solve_qp

_FEWEST_FAILURES = 2
# That many failures among this many trial points suggest a region of failure, not bad luck.
_TRIALS_REMEMBERED = 6


class HiddenConstraint:
    """Remembers which of the latest trial points failed."""

    def __init__(self) -> None:
        self._failures: list[bool] = []

    def note_trial(self, failed: bool) -> None:
        self._failures = [*self._failures, failed][-_TRIALS_REMEMBERED:]

    def plane(self, frame: Frame, history: History) -> tuple[Array, float] | None:
        """The plane that steps should keep behind, if trials keep failing."""
        if sum(self._failures) < _FEWEST_FAILURES:
            return None
        return separating_plane(
            frame.steps(np.array(history.failures)), frame.steps(history.points)
        )


def separating_plane(failed: Array, good: Array) -> tuple[Array, float] | None:
    """A unit normal and an offset that keep steps on the good side; None if no plane parts them.

    The plane lies midway, so each step to it halves the gap in which the true edge lies.
    """
    size = good.shape[1]
    failed = failed[np.argsort(np.linalg.norm(failed, axis=1))[: 6 * size + 6]]
    good = good[np.argsort(np.linalg.norm(good, axis=1))[: 12 * size + 12]]
    while len(failed) >= _FEWEST_FAILURES:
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
