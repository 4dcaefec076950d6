"""What follows the end of a descent: another mode, or the status of the solve."""

from collections import Counter

from ..loop import Ending, Kind
from ..status import Reason, Status
from ..tuning import MOST_FOR_PLANES, MOST_FOR_PROCESS

# None stands for any mode that has no row of its own.
TRANSITIONS: dict[tuple[Kind | None, Reason], Kind | Status] = {
    (None, Reason.STATIONARY): Status.CONVERGED,
    (None, Reason.INFEASIBLE): Status.INFEASIBLE,
    (None, Reason.MAXITER): Status.MAXITER,
    (None, Reason.FAILING): Status.SIMULATOR_FAILING,
    (None, Reason.STALLED): Status.STALLED,
    (None, Reason.ON_EDGE): Status.STALLED,
    (None, Reason.CYCLING): Status.STALLED,
    (None, Reason.RAN_AWAY): Status.UNBOUNDED,
    (None, Reason.HEAVY_NOISE): Kind.STOCHASTIC,
    (None, Reason.RETURNED): Kind.NONSMOOTH,
    (Kind.SMOOTH, Reason.STALLED): Kind.NONSMOOTH,
    (Kind.SMOOTH, Reason.NOT_SMOOTH): Kind.NONSMOOTH,
    (Kind.SMOOTH, Reason.OVERRULED): Kind.SMOOTH,
    (Kind.SMOOTH, Reason.WRONG_LENGTHS): Kind.SMOOTH,
    (Kind.STOCHASTIC, Reason.LIGHT_NOISE): Kind.SMOOTH,
    (Kind.STOCHASTIC, Reason.WRONG_LENGTHS): Kind.SMOOTH,
    (Kind.STOCHASTIC, Reason.OVERRULED): Kind.STOCHASTIC,
    (Kind.LATTICE, Reason.UNCHECKED): Kind.LATTICE,
    (Kind.LATTICE, Reason.OVERRULED): Kind.LATTICE,
    (Kind.LATTICE, Reason.WRONG_LENGTHS): Kind.LATTICE,
    (Kind.NONSMOOTH, Reason.OVERRULED): Kind.NONSMOOTH,
    # Planes are slow to reach a smooth minimum, and under noise seldom show it to be one.
    (Kind.NONSMOOTH, Reason.LEFT_BEHIND): Kind.SMOOTH,
    # Only the smooth mode restores feasibility, without which nothing is called unbounded.
    (Kind.NONSMOOTH, Reason.RAN_AWAY): Kind.SMOOTH,
}


def what_follows(kind: Kind, ending: Ending, visits: Counter[bytes], size: int) -> Kind | Status:
    """Look up the table. `visits` counts the descents begun at each point, so that none cycles."""
    following = _looked_up(kind, ending.reason)
    if following == Kind.STOCHASTIC and size > MOST_FOR_PROCESS:
        return Kind.REPLICATED
    if following in (Kind.SMOOTH, Kind.NONSMOOTH):
        visits[ending.x.tobytes()] += 1
        if (count := visits[ending.x.tobytes()]) > 1:
            following = _looked_up(kind, Reason.RETURNED if count == 2 else Reason.CYCLING)
    return Status.STALLED if following == Kind.NONSMOOTH and size > MOST_FOR_PLANES else following


def _looked_up(kind: Kind, reason: Reason) -> Kind | Status:
    return TRANSITIONS[kind if (kind, reason) in TRANSITIONS else None, reason]
