"""From the end of a smooth descent to an answer that runs bear out.

Whatever a descent claims, a trusted run that beats its point overrules it, and the solve goes on
from that run. Where the smooth model has stalled or been overruled before, a rough descent takes
over, and hands back once the function is smooth again.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from noise_estimation.types import Array

from ...problem.exchange import Runs
from ..loop import Descent, Ending
from ..models.site import Site
from ..models.terrain import MOST_VARIABLES
from ..rough_loop import RoughDescent
from ..status import Status
from ..steps.plan import Footing
from ..verdict.check import is_shape
from ..verdict.saddle import way_off_saddle
from ..verdict.scoreboard import Scoreboard
from ..verdict.selection import better_run

# Times that the solve may be sent back to one and the same run: once for each kind of descent.
_MOST_RETURNS = 2
_MOST_RESCALINGS = 2


def pursue(
    descent: Descent,
    ending: Ending,
    board: Scoreboard,
    descent_from: Callable[[Site, Array, bool], Runs[Descent]],
    descend: Callable[[Descent], Runs[Ending]],
    guess: Array,
    rng: np.random.Generator,
) -> Runs[tuple[Descent, Ending]]:
    """The last smooth descent, and the ending that stands."""
    rescalings = _MOST_RESCALINGS
    returns: dict[bytes, int] = {}
    while ending.status != Status.MAXITER:
        site, status, footing = descent.site, ending.status, ending.footing
        unchecked = status == Status.CONVERGED and not ending.checked
        # Shape that passes for noise would excuse a stop, and no averaging would lower it.
        if (unchecked or (ending.given_up and site.archive.seed is None)) and (plan := ending.plan):
            gain = abs(board.rivals(site.archive)[1][0, 0] - footing.estimate.outputs[0])
            if (yield from is_shape(site, plan, gain, rng)):
                if rescalings:
                    rescalings -= 1
                    descent = yield from descent_from(site, footing.estimate.x, True)
                    ending = yield from descend(descent)
                else:
                    ending = replace(ending, status=Status.STALLED)
                continue
        if ending.given_up:
            break
        if status == Status.UNBOUNDED:
            if footing.feasible:
                break
            status = Status.STALLED
        stuck = status == Status.STALLED and ending.plan is not None
        x = yield from _confirmed_better(site, board, footing, stuck)
        if x is None and unchecked and not site.model.remembers and ending.plan:
            x = yield from way_off_saddle(site, ending.plan, rng)
        if x is None and not stuck and status != Status.RUNNING:
            break
        x = footing.estimate.x if x is None else x
        visits = returns[x.tobytes()] = returns.get(x.tobytes(), 0) + 1
        rough = stuck or visits > 1 or (ending.plan is None and status != Status.RUNNING)
        if visits > _MOST_RETURNS or (rough and site.frame.size > MOST_VARIABLES):
            return descent, replace(ending, status=Status.STALLED)
        if rough:
            ending = yield from RoughDescent(site, x, guess, rng, descent.stepper.coarsest).run(
                board
            )
        else:
            descent = yield from descent_from(site, x, False)
            ending = yield from descend(descent)
    return descent, ending


def _confirmed_better(
    site: Site, board: Scoreboard, footing: Footing, stuck: bool
) -> Runs[Array | None]:
    """Only a feasible run overrules a verdict, but any better one is a better place to go on."""
    while True:
        points, values = board.rivals(site.archive)
        row = better_run(footing, values)
        if row is None or not (stuck or footing.holds(values[row])):
            return None
        site.archive.recall(points[row : row + 1])
        if not (yield from site.archive.examine([footing.suspect(points[row], values[row])])):
            return np.asarray(points[row])
