"""The length over which each variable matters: guessed from the start, then from the way gone."""

import numpy as np

from noise_estimation.types import Array

from ...problem.standard import Problem

# Bounds say how far a variable may go: this share of their width is a fair scale...
_SHARE_OF_WIDTH = 0.1
# ...but they are often loose, so they raise the scale of a start by no more than this.
_MOST_OVER_START = 3.0
_SHARE_OF_WIDTH_AT_ZERO = 0.3
# A scale follows its variable only once it is off by this factor, since a change costs algebra.
SLACK = 2.0
# A fitted rate or amplitude that falls toward 0 matters on the scale of its own size, down to a
# share of its first scale.
_LEAST_SHARE = 0.1


def first_scale(problem: Problem, start: Array) -> Array:
    """The size of the start; where that is 0, of the bounds; and failing both, 1."""
    width = problem.upper - problem.lower
    size = np.abs(start)
    finite = np.where(np.isfinite(width), width, 0.0)
    raised = np.clip(_SHARE_OF_WIDTH * finite, size, _MOST_OVER_START * size)
    size = np.where(size > 1e-100, raised, _SHARE_OF_WIDTH_AT_ZERO * finite)
    return np.where(width > 0, np.minimum(np.where(size > 0, size, 1.0), width), 1.0)


def followed_scale(problem: Problem, x: Array, scale: Array, least: Array) -> Array | None:
    """New scales once variables have travelled further than the old ones; else None."""
    width = problem.upper - problem.lower
    travelled = np.abs(x - problem.start) + np.minimum(np.abs(problem.start), least)
    wanted = np.maximum(np.minimum(np.minimum(np.abs(x), travelled), width), least)
    if problem.fit:
        own = np.maximum(np.abs(x), _LEAST_SHARE * least)
        wanted = np.where(x * problem.start > 0, np.minimum(wanted, own), wanted)
    ratio = wanted / scale
    return wanted if ratio.max() > SLACK or ratio.min() < 1 / SLACK else None
