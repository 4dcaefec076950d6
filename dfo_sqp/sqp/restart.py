"""From the end of a smooth descent to an answer that runs bear out.

Whatever a descent claims, a trusted run that beats its point overrules it, and the solve goes on
from that run. Where the smooth model has stalled or been overruled before, a rough descent takes
over, and hands back once the function is smooth again.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from noise_estimation.types import Array

from ..problem.exchange import Runs
from .loop import Descent, Ending
from .models.iterate import Iterate
from .models.piecewise import MOST_VARIABLES
from .modes.nonsmooth import NonsmoothDescent
from .status import Status
from .steps.plan import Incumbent
from .termination.audit import is_shape
from .termination.saddle import way_off_saddle
from .termination.selection import better_run
from .termination.tracker import Tracker

# Times that the solve may be sent back to one and the same run: once for each kind of descent.
_MOST_RETURNS = 2
_MOST_RESCALINGS = 2


def restart(
    descent: Descent,
    ending: Ending,
    tracker: Tracker,
    descent_from: Callable[[Iterate, Array, bool], Runs[Descent]],
    descend: Callable[[Descent], Runs[Ending]],
    guess: Array,
    rng: np.random.Generator,
) -> Runs[tuple[Descent, Ending]]:
    """The last smooth descent, and the ending that detected."""
    rescalings = _MOST_RESCALINGS
    returns: dict[bytes, int] = {}
    while ending.status != Status.MAXITER:
        iterate, status, incumbent = descent.iterate, ending.status, ending.incumbent
        unchecked = status == Status.CONVERGED and not ending.checked
        # Shape that passes for noise would excuse a stop, and no averaging would lower it.
        if (unchecked or (ending.given_up and iterate.history.seed is None)) and (
            plan := ending.plan
        ):
            gain = abs(tracker.rivals(iterate.history)[1][0, 0] - incumbent.estimate.outputs[0])
            if (yield from is_shape(iterate, plan, gain, rng)):
                if rescalings:
                    rescalings -= 1
                    descent = yield from descent_from(iterate, incumbent.estimate.x, True)
                    ending = yield from descend(descent)
                else:
                    ending = replace(ending, status=Status.STALLED)
                continue
        if ending.given_up:
            break
        if status == Status.UNBOUNDED:
            if incumbent.feasible:
                break
            status = Status.STALLED
        stuck = status == Status.STALLED and ending.plan is not None
        x = yield from _confirmed_better(iterate, tracker, incumbent, stuck)
        if x is None and unchecked and not iterate.model.remembers and ending.plan:
            x = yield from way_off_saddle(iterate, ending.plan, rng)
        if x is None and not stuck and status != Status.RUNNING:
            break
        x = incumbent.estimate.x if x is None else x
        visits = returns[x.tobytes()] = returns.get(x.tobytes(), 0) + 1
        rough = stuck or visits > 1 or (ending.plan is None and status != Status.RUNNING)
        if visits > _MOST_RETURNS or (rough and iterate.frame.size > MOST_VARIABLES):
            return descent, replace(ending, status=Status.STALLED)
        if rough:
            ending = yield from NonsmoothDescent(
                iterate, x, guess, rng, descent.stepper.coarsest
            ).run(tracker)
        else:
            descent = yield from descent_from(iterate, x, False)
            ending = yield from descend(descent)
    return descent, ending


def _confirmed_better(
    iterate: Iterate, tracker: Tracker, incumbent: Incumbent, stuck: bool
) -> Runs[Array | None]:
    """Only a feasible run overrules a verdict, but any better one is a better place to go on."""
    while True:
        points, values = tracker.rivals(iterate.history)
        row = better_run(incumbent, values)
        if row is None or not (stuck or incumbent.holds(values[row])):
            return None
        iterate.history.recall(points[row : row + 1])
        if not (yield from iterate.history.examine([incumbent.suspect(points[row], values[row])])):
            return np.asarray(points[row])
