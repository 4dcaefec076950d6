"""Why a descent ended, why a solve ended, and what the user may try next."""

from enum import Enum, IntEnum, auto


class Reason(Enum):
    """Why a descent ended. `modes.transitions` says what follows from each."""

    STATIONARY = auto()  # the stop test has passed
    INFEASIBLE = auto()  # the violation has a local minimum
    RAN_AWAY = auto()  # the variables or the objective have left all reasonable sizes
    STALLED = auto()  # steps no longer gain, for no known cause
    NOT_SMOOTH = auto()  # runs have shown a kink or a jump
    HEAVY_NOISE = auto()  # random noise hides the way on, or is too large for the answer
    LIGHT_NOISE = auto()  # the noise has proved small beside the gain
    WRONG_LENGTHS = auto()  # the variables' lengths are out of date
    ON_EDGE = auto()  # a wall of failed runs, or a jump, holds the point
    LEFT_BEHIND = auto()  # what stopped the smooth mode lies far behind
    MAXITER = auto()
    FAILING = auto()  # the simulator has begun to fail everywhere
    # The verdict gives these in place of the descent's own reason.
    UNCHECKED = auto()  # runs that a success needs have only now been made
    OVERRULED = auto()  # a run is better than the descent's point
    RETURNED = auto()  # the solve is to go on from a point that it has gone on from before
    CYCLING = auto()  # ...and has now tried every mode there


class Status(IntEnum):
    """The `status` of a result. Only `CONVERGED` is a success."""

    CONVERGED = 0
    MAXFEV = 1
    MAXITER = 2
    INFEASIBLE = 3
    UNBOUNDED = 4
    STALLED = 5
    CALLBACK = 6
    SIMULATOR_FAILING = 7
    RUNNING = 8
    MAXTIME = 9


JUMPS = (
    "The simulator's outputs jump by about {:.2g} in the objective's unit, as from a new mesh or "
    "time step, and that limits the accuracy. For more, tighten its tolerance or fix its mesh."
)
# In place of their own messages, where jumps are what stands in the way.
UNDER_JUMPS = {
    Status.MAXFEV: "The budget of runs is spent, and more runs would gain little.",
    Status.STALLED: "Stalled: x could not be shown to be a minimum.",
}

MESSAGES = {
    Status.CONVERGED: "Converged: found a local minimum that meets every limit.",
    Status.MAXFEV: "The budget of runs is spent. Raise maxfev; with a journal, the solve goes on "
    "from here.",
    Status.MAXTIME: "The time is up. With a journal, the same call goes on from here.",
    Status.MAXITER: "The limit on iterations is reached. Raise maxiter.",
    Status.INFEASIBLE: "Infeasible: no point near here meets the constraints. Check them for a "
    "conflict, loosen them, or try another start.",
    Status.UNBOUNDED: "Unbounded: the objective keeps falling as the variables grow. Add bounds "
    "or a missing constraint, or check the objective's sign.",
    Status.STALLED: "Stalled: neither steps nor polls make progress, yet x could not be shown to "
    "be a minimum. Start again from x, set x_scale, or state a max or an abs as constraints.",
    Status.CALLBACK: "Stopped by the callback, which raised StopIteration. Start again from x, or "
    "with the same journal, to go on.",
    Status.SIMULATOR_FAILING: "The simulator has begun to fail everywhere. Mend the cause of the "
    "last error, then repeat the call with the same journal or start again from x.",
    Status.RUNNING: "Not finished. Go on with ask and tell, or repeat the call with its journal.",
}
