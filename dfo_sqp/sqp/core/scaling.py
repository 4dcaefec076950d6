"""The units of a step.

`sampling.calibration` measures them; they begin as a guess, and follow the way.
"""

import numpy as np

from noise_estimation.lengths import guessed_lengths
from noise_estimation.types import Array, Mask

from ...problem.standard import Problem
from ..tuning import LOOSE
from ..tuning import ScalingTuning as Tuning


def first_scale(problem: Problem, given: Array | None = None) -> Array:
    """The guess at each length. A `given` one, where it is not NaN, takes its place."""
    width = problem.upper - problem.lower
    size = guessed_lengths(problem.start, problem.lower, problem.upper)
    finite = np.where(width < LOOSE * size, width, 0.0)
    raised = np.clip(Tuning.SHARE_OF_WIDTH * finite, size, Tuning.MOST_OVER_START * size)
    guess = np.where(width > 0, np.where(may_be_logarithmic(problem), size, raised), 1.0)
    return guess if given is None else np.where(np.isnan(given), guess, given)


def may_be_logarithmic(problem: Problem) -> Mask:
    """The variables that are positive, may change by factors, and are in no linear constraint."""
    wide = (problem.lower > 0) & (problem.upper > Tuning.LOG_RANGE * problem.lower)
    return np.asarray(wide & ~problem.linear.matrix.any(axis=0))


def followed_scale(
    problem: Problem, x: Array, origin: Array, scale: Array, least: Array, logarithmic: Mask
) -> Array | None:
    """New scales once variables have travelled further than the old ones; else None."""
    width = problem.upper - problem.lower
    travelled = np.abs(x - origin) + np.minimum(np.abs(origin), least)
    wanted = np.maximum(np.minimum(np.minimum(np.abs(x), travelled), width), least)
    if problem.fit:
        own = np.maximum(np.abs(x), Tuning.LEAST_SHARE * least)
        wanted = np.where(x * problem.start > 0, np.minimum(wanted, own), wanted)
    factors = np.abs(np.log(np.where(logarithmic, x / origin, 1.0)))
    wanted = np.where(logarithmic, np.maximum(scale, np.minimum(factors, 1.0)), wanted)
    ratio = wanted / scale
    return wanted if ratio.max() > Tuning.SLACK or ratio.min() < 1 / Tuning.SLACK else None


def ran_away(problem: Problem, x: Array, lengths: Array, objective: float) -> bool:
    """Whether the variables or the objective have left all reasonable sizes."""
    first = np.maximum(np.abs(problem.start), lengths)
    most = Tuning.RUNAWAY ** (3 if problem.fit else 1)  # a sum of squares cannot fall for ever
    unbounded = problem.upper - problem.lower > Tuning.NO_BOUND * np.maximum(first, 1.0)
    return bool(np.abs(x / first)[unbounded].max(initial=0.0) > most or objective < -1e100)
