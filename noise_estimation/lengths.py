"""Each variable's length: the distance over which the function stays close to a quadratic.

Each axis has a ladder of differences of many sizes. The first guess is its first rung, and only a
variable whose first rung fails is given more.

The noise that counts here is only what shows right beside x, so it is never the function's shape.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from .ladder import ADJACENT, MISFIT, MOST_RUNGS, SEEN, Ladder, Prior, Rung, Scene, magnitudes
from .types import Array, Mask, T

Steps: TypeAlias = Generator[Any, Any, T]

# Bounds this far apart are how people write that there are none.
_NO_BOUND = 1e8


@dataclass(frozen=True)
class Witness:
    """Runs on a short line that moves all variables: their `steps` and the outputs' `changes`.

    `sigma` is the noise that also shows right beside x.
    """

    steps: Array
    changes: Array
    sigma: Array


class Axes(Protocol):
    """The directions to measure. All distances are in units of each one's first guess.

    `room` has the distances to the bounds, back and ahead. The first `joint` outputs are parts of
    one vector, such as a fit's residuals, and count by its norm.
    """

    room: Array
    joint: int

    @property
    def centre(self) -> Array:
        """The outputs at x."""

    def run(self, offsets: Array) -> Steps[tuple[Array, Array]]:
        """For two offsets an axis, 0 for no run: the offsets as taken, and the changes."""

    def witness(self, lengths: Array, thorough: bool) -> Steps[Witness]:
        """Measure the noise on a line that is short against these lengths; `thorough`ly, with more
        replicates.
        """


@dataclass(frozen=True)
class Lengths:
    """For each axis, in units of its guess: its length, and how far a difference may reach.

    Then its longest good rung, and whether that shows a change.
    """

    factors: Array
    limits: Array
    rungs: list[Rung | None]
    seen: Mask


def guessed_lengths(x: Array, lower: Array, upper: Array) -> Array:
    """The size of x; where that is 0, a share of the bounds' width; and failing both, 1."""
    width = upper - lower
    fallback = np.where(width < _NO_BOUND, 0.3 * width, 1.0)
    return np.minimum(np.where(np.abs(x) > 1e-100, np.abs(x), fallback), width)


def noise_beside(changes: Array, on_line: Array, least: Array) -> Array:
    """The noise that replicates right beside x bear out, given a line's level and the `least`."""
    sizes = np.sort(np.nan_to_num(np.abs(changes)), axis=0)
    largest = sizes[-1]
    if len(sizes) > 1:  # one of them may be an outlier
        largest = np.minimum(largest, 10 * np.fmax(sizes[-2], on_line))
    return np.asarray(np.fmax(np.maximum(largest / 2, least), np.minimum(on_line, 4 * largest)))


def measure_lengths(axes: Axes, prior: Prior) -> Steps[Lengths]:
    """Climb each ladder. If the rungs together fail to predict the witness, test them all."""
    ladders = [
        Ladder(room, axes.centre, axes.joint, prior, axis) for axis, room in enumerate(axes.room)
    ]
    factors, doubt = np.ones(len(ladders)), False
    witness = yield from axes.witness(factors, False)
    jumps, thorough = np.zeros(magnitudes(witness.sigma, axes.joint).size), False
    for _ in range(4 * MOST_RUNGS if ladders else 0):
        noise = np.maximum(magnitudes(witness.sigma, axes.joint), jumps)
        effects = np.array([ladder.judged(noise) for ladder in ladders])
        if not thorough and any(ladder.failed_narrowly for ladder in ladders):
            witness, thorough = (yield from axes.witness(factors, True)), True
            continue
        largest = np.max([ladder.sound_change for ladder in ladders], axis=0)
        found = np.max([ladder.jumps(largest) for ladder in ladders], axis=0)
        if (found > 1.5 * noise).any():
            jumps = np.maximum(jumps, found)
            continue
        scene = Scene.of(effects, noise)
        sizes = [ladder.next_size(scene, doubt) for ladder in ladders]
        if any(sizes):  # all ladders advance in the same batch
            wanted = np.array([one.offsets(size) for one, size in zip(ladders, sizes, strict=True)])
            offsets, changes = yield from axes.run(wanted)
            for axis in np.flatnonzero(sizes):
                ladders[axis].add(offsets[axis], changes[axis])
            continue
        before, factors = factors, np.array([ladder.length() for ladder in ladders])
        if (factors < before / ADJACENT).any():
            witness = yield from axes.witness(factors, thorough)
        elif doubt or not (doubt := _belied(ladders, witness, axes.joint)):
            break
    seen = np.array([ladder.telling() is not None for ladder in ladders], bool)
    factors = np.array([ladder.length() for ladder in ladders])
    return Lengths(
        factors,
        np.array([ladder.limit() for ladder in ladders]),
        [ladder.first if ladder.on_jump else ladder.top for ladder in ladders],
        seen,
    )


def _belied(ladders: list[Ladder], witness: Witness, joint: int) -> bool:
    """Whether the parabolas miss the witness. A rung that spans whole waves may look straight."""
    misses, allowed = witness.changes.copy(), 2 * SEEN * magnitudes(witness.sigma, joint)
    for ladder, steps in zip(ladders, witness.steps.T, strict=True):
        if top := ladder.top:
            misses -= np.nan_to_num(top.predict(steps))
            allowed = (
                allowed + MISFIT * ladder.effect(top) * np.abs(steps).max(initial=0) / top.size
            )
    return bool((magnitudes(misses, joint) > allowed).any())
