"""The work to do, as columns: a variable, the outputs wanted of it, and the runs it can share."""

from dataclasses import dataclass, field

import numpy as np

from noise_estimation.types import Array, Indices, Mask, Method

# Outputs whose relative noise differs by more than this need intervals of their own.
_NOISE_CLASS = 1e4


@dataclass(frozen=True)
class Tangent:
    """The outputs' slopes along one direction, from a narrow table, with their error bounds."""

    direction: Array
    slopes: Array
    errors: Array


@dataclass(frozen=True)
class Site:
    """A point within bounds, with its outputs, their noise, and their change over `size`.

    `size` has each variable's length, and `limit` how far a difference may reach in it. `unseen`
    marks those that showed no change above the noise. `rungs` are pairs of runs already made.
    `trends` has the slopes of a wide trend, along the variables that have finer shape. `kinks` has
    how much the slopes on the two sides differ, along those on which x is at a kink.
    """

    x: Array
    lower: Array
    upper: Array
    values: Array
    sigma: Array
    variation: Array
    size: Array
    limit: Array
    unseen: Mask
    rungs: dict[int, tuple[Array, Array]]
    trends: dict[int, Array] = field(default_factory=dict)
    kinks: dict[int, Array] = field(default_factory=dict)
    tangent: Tangent | None = None


@dataclass(frozen=True)
class Columns:
    """`outputs[k]` marks the entries wanted of `variable[k]`. A `group` moves in the same runs."""

    variable: Indices
    outputs: Mask
    group: Indices

    @property
    def shared(self) -> bool:
        """Whether a run typically serves many columns."""
        return self.variable.size > 5 * np.unique(self.group).size

    def room(self, site: Site) -> tuple[Array, Array]:
        """The distances to the lower and to the upper bound."""
        return (site.x - site.lower)[self.variable], (site.upper - site.x)[self.variable]

    def relative_noise(self, site: Site) -> Array:
        """The noise of each column's most exact output, as a share of its variation."""
        return np.asarray(np.where(self.outputs, _relative(site), 1.0).min(axis=1, initial=1.0))

    def run(self, site: Site, offsets: Array) -> Method[tuple[Array, Array]]:
        """Move each column by each of its offsets, in one batch. 0 costs no run.

        Returns the offsets that floating point really took, and the changes in the outputs with
        shape (columns, offsets, outputs). A change is NaN if it failed, and 0 if not wanted.
        """
        start = site.x[self.variable, None]
        ends = np.clip(
            start + offsets, site.lower[self.variable, None], site.upper[self.variable, None]
        )
        column, slot = np.nonzero(ends != start)
        runs, run_of = np.unique(self.group[column] * offsets.shape[1] + slot, return_inverse=True)
        changes = np.zeros((*offsets.shape, site.values.size))
        if runs.size:
            points = np.tile(site.x, (runs.size, 1))
            points[run_of, self.variable[column]] = ends[column, slot]
            values = (yield points) - site.values
            changes[column, slot] = np.where(self.outputs[column], values[run_of], 0.0)
        return ends - start, changes


def plan_columns(site: Site, pattern: Mask | None, split: bool) -> Columns:
    """Columns for every free variable. With `split`, one for each class of noise."""
    relative = _relative(site)
    known = np.isfinite(site.values) & np.isfinite(site.sigma)
    # An output with no visible variation has no preference, so it joins the first class.
    least = relative[known].min(initial=1.0)
    classes = np.where(relative < 1, np.log(relative / least) // np.log(_NOISE_CLASS), 0) * split
    wanted = np.ones((site.values.size, site.x.size), bool) if pattern is None else pattern
    wanted = wanted & (site.lower < site.upper) & known[:, None]
    variables, outputs, groups = [], [], []
    first_group = 0
    for level in np.unique(classes):
        entries = wanted & (classes == level)[:, None]
        used = np.flatnonzero(entries.any(axis=0))
        own = np.arange(used.size) if pattern is None else _group(entries.T[used])
        variables.append(used)
        outputs.append(entries.T[used])
        groups.append(first_group + own)
        first_group += used.size
    return Columns(np.concatenate(variables), np.concatenate(outputs), np.concatenate(groups))


def _relative(site: Site) -> Array:
    return np.asarray(np.clip(np.nan_to_num(site.sigma / site.variation, nan=1.0), 1e-16, 1.0))


def _group(outputs: Mask) -> Indices:
    """Greedy groups of columns with no output in common (Curtis, Powell and Reid)."""
    taken = np.zeros(outputs.shape[::-1], bool)
    groups = np.zeros(len(outputs), np.intp)
    for column, wanted in enumerate(outputs):
        groups[column] = np.argmin(taken[wanted].any(axis=0))
        taken[wanted, groups[column]] = True
    return groups
