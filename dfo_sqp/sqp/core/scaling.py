"""The units of a step.

`sampling.calibration` measures them; they begin as a guess, and follow the way.
"""

import numpy as np

from noise_estimation.lengths import guessed_lengths
from noise_estimation.types import Array, Mask

from ...problem.standard import Problem

# Bounds say how far a variable may go. This share of their width raises the guess, but as they are
# often loose, by no more than this factor.
_SHARE_OF_WIDTH, _MOST_OVER_START = 0.1, 3.0
# Bounds that are this many times the guess apart say nothing at all.
LOOSE = 300.0
# A scale follows its variable only once it is off by this factor, since a change costs algebra.
_SLACK = 2.0
# A fitted rate or amplitude that falls toward 0 matters on the scale of its own size, down to this
# share of its first scale.
_LEAST_SHARE = 0.1
# A logarithm differs from its variable only if the bounds are this many times apart.
_LOG_RANGE = 4.0
# Variables this many times their first scale have run away.
_RUNAWAY = 1e11
# Nothing runs away between bounds that are less than this far apart.
_NO_BOUND = 1e8


def first_scale(problem: Problem, given: Array | None = None) -> Array:
    """The guess at each length. A `given` one, where it is not NaN, takes its place."""
    width = problem.upper - problem.lower
    size = guessed_lengths(problem.start, problem.lower, problem.upper)
    finite = np.where(width < LOOSE * size, width, 0.0)
    raised = np.clip(_SHARE_OF_WIDTH * finite, size, _MOST_OVER_START * size)
    guess = np.where(width > 0, np.where(may_be_logarithmic(problem), size, raised), 1.0)
    return guess if given is None else np.where(np.isnan(given), guess, given)


def may_be_logarithmic(problem: Problem) -> Mask:
    """The variables that are positive, may change by factors, and are in no linear constraint."""
    wide = (problem.lower > 0) & (problem.upper > _LOG_RANGE * problem.lower)
    return np.asarray(wide & ~problem.linear.matrix.any(axis=0))


def followed_scale(
    problem: Problem, x: Array, origin: Array, scale: Array, least: Array, logarithmic: Mask
) -> Array | None:
    """New scales once variables have travelled further than the old ones; else None."""
    width = problem.upper - problem.lower
    travelled = np.abs(x - origin) + np.minimum(np.abs(origin), least)
    wanted = np.maximum(np.minimum(np.minimum(np.abs(x), travelled), width), least)
    if problem.fit:
        own = np.maximum(np.abs(x), _LEAST_SHARE * least)
        wanted = np.where(x * problem.start > 0, np.minimum(wanted, own), wanted)
    factors = np.abs(np.log(np.where(logarithmic, x / origin, 1.0)))
    wanted = np.where(logarithmic, np.maximum(scale, np.minimum(factors, 1.0)), wanted)
    ratio = wanted / scale
    return wanted if ratio.max() > _SLACK or ratio.min() < 1 / _SLACK else None


def ran_away(problem: Problem, x: Array, lengths: Array, objective: float) -> bool:
    """Whether the variables or the objective have left all reasonable sizes."""
    first = np.maximum(np.abs(problem.start), lengths)
    most = _RUNAWAY ** (3 if problem.fit else 1)  # a sum of squares cannot fall for ever
    unbounded = problem.upper - problem.lower > _NO_BOUND * np.maximum(first, 1.0)
    return bool(np.abs(x / first)[unbounded].max(initial=0.0) > most or objective < -1e100)
