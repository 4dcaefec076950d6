"""The one loop of every descent. Compare Algorithm 1 of Oztoprak, Byrd and Nocedal.

What differs between a smooth, a nonsmooth and a stochastic function is in the `Mode`: its model,
where it samples, when it accepts a step and when it stops.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol

import numpy as np

from noise_estimation.types import Array

from ..problem.exchange import Runs
from .core.comparison import Incumbent
from .status import Reason
from .termination.tracker import Tracker


class Kind(Enum):
    """The modes."""

    SMOOTH = auto()
    NONSMOOTH = auto()
    STOCHASTIC = auto()
    REPLICATED = auto()  # the smooth mode on means of replicates, for many variables
    LATTICE = auto()  # the stochastic mode over whole variables


@dataclass(frozen=True)
class Ending:
    """Why a descent ended, and the point from which another would go on."""

    reason: Reason
    x: Array


class Mode(Protocol):
    """One descent. `incumbent` is its current point, from the first `plan` on."""

    kind: Kind
    incumbent: Incumbent

    def plan(self) -> Runs[None]:
        """Make the runs that the model needs, fit it, and solve the subproblem."""

    def test(self) -> Runs[Reason | None]:
        """A reason to end before the planned step, if there is one."""

    def step(self) -> Runs[Reason | None]:
        """Try the step, and move if it is accepted. The last step gives a reason to end."""

    def ending(self, reason: Reason) -> Runs[Ending]:
        """What the mode proposes at its end. That is no verdict, and runs may yet overturn it."""


def descend(mode: Mode, tracker: Tracker) -> Runs[Ending]:
    """Iterate until there is a reason to end."""
    while not tracker.exhausted:
        yield from mode.plan()
        reason = yield from mode.test()
        if reason is None:
            reason = yield from mode.step()
            tracker.iterated(mode.incumbent)
        if reason is not None:
            return (yield from mode.ending(reason))
    return Ending(Reason.MAXITER, np.empty(0))
