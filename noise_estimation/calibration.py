"""The calibration at a point: each variable's length, and each output's noise with its kind.

A **length** is the distance over which the outputs stay close to a quadratic. It can be judged only
against the noise, and a noise table must be short against it. So the two are found in turn: a
glance at the noise, a ladder of differences along each axis, and then the proof of the noise. One
line through all the variables serves that proof, so its cost does not grow with their number.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .ladder import ADJACENT, MISFIT, MOST_RUNGS, SEEN, Ladder, Prior, Rung, Scene, magnitudes
from .line import Line
from .proof import NARROW, WIDE, Kind, Proof
from .trend import Table
from .types import Array, Mask, Steps

# The runs of a glance that only serves the ladders, with x among them; and its replicates.
GLANCE, REPLICATES = 4, 2
_THOROUGH_REPLICATES = 6
_MOST_PROOFS = 4
# A calibration is out of date beyond this many lengths, if an output has changed by this many
# times its noise on the way.
_ELSEWHERE, _CHANGED = 0.5, 10.0
# An output has changed in size if it has moved by this many times its noise, and by this share.
RESIZING_CHANGE, _RESIZING_SHARE = 1e3, 0.3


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

    @property
    def immaterial(self) -> Array:
        """The change in each output that says nothing of a length, as that of a yes or no."""

    def pairs(self, offsets: Array) -> Steps[tuple[Array, Array]]:
        """For two offsets an axis, 0 for no run: the offsets as taken, and the changes."""

    def line(self, lengths: Array) -> Line:
        """A line that moves each axis by about this length. Its `direction` is along the axes."""


@dataclass(frozen=True)
class Calibration:
    """For each axis, in units of its guess: its length, and how far a difference may reach.

    `rungs` has each one's longest good rung, and `seen` whether that shows a change. `trends` has
    the first rung where that is straight and yet too long, and `kinks` the shortest on a kink.
    """

    factors: Array
    limits: Array
    rungs: list[Rung | None]
    seen: Mask
    trends: dict[int, Rung]
    kinks: dict[int, Rung]
    proved: bool


def resized(before: Array, now: Array, sigma: Array) -> Mask:
    """The outputs that have changed so much in size that their noise may have changed with them."""
    telling = np.maximum(RESIZING_CHANGE * sigma, _RESIZING_SHARE * np.abs(before))
    return np.asarray(np.abs(now - before) > telling)


def out_of_date(before: Array, now: Array, sigma: Array, distance: float) -> Mask:
    """The one rule for when a calibration no longer holds, for each output.

    `before` are the outputs where it was made, and `distance` is the way from there in lengths. If
    an output has not changed, its noise level holds however far the point has moved.
    """
    elsewhere = (distance > _ELSEWHERE) & (np.abs(now - before) > _CHANGED * sigma)
    return np.asarray(elsewhere | resized(before, now, sigma))


def glance_places(line: Line, count: int) -> Array:
    return line.places(NARROW, count)


def calibrate(
    axes: Axes, prior: Prior, proof: Proof, count: int, looks: int, owed: bool
) -> Steps[Calibration]:
    """Measure the lengths, and leave the noise in `proof`.

    `count` is the length of a narrow table, and `looks` the most wide ones. Unless the proof is
    `owed` at once, it is made only if the ladders and the glance contradict each other.
    """
    ladders = [
        Ladder(room, axes.centre, axes.joint, prior, axis) for axis, room in enumerate(axes.room)
    ]
    short, proved_at, proofs = np.ones(len(ladders)), None, 0
    first = count if owed else GLANCE
    replicates = 0 if owed else REPLICATES
    line = axes.line(short)
    table = yield from proof.glance(line, glance_places(line, first), replicates)
    for _ in range(6 * MOST_RUNGS if ladders else 0):
        noise = _for_ladders(axes, proof, table)
        effects = np.array([ladder.judged(noise) for ladder in ladders])
        doubtful = any(ladder.failed_narrowly for ladder in ladders)
        if doubtful and replicates < _THOROUGH_REPLICATES and proved_at is None:
            replicates = _THOROUGH_REPLICATES
            table = yield from proof.glance(line, table.places, replicates)
            continue
        scene = Scene.of(effects, noise)
        if any(sizes := [ladder.next_size(scene) for ladder in ladders]):
            yield from _climb(axes, ladders, sizes)
            continue
        lengths = np.array([ladder.length() for ladder in ladders])
        if proved_at is None and (lengths < short / ADJACENT).any():
            line = axes.line(short := np.minimum(lengths, 1.0))
            table = yield from proof.glance(line, glance_places(line, first), replicates)
            continue
        if proved_at is None:
            sudden = any(ladder.sudden for ladder in ladders)
            due = owed or sudden or _belied(ladders, line, table, axes, noise)
        else:
            due = (np.abs(np.log(lengths / proved_at)) > np.log(ADJACENT)).any()
        if not due or proofs == _MOST_PROOFS:
            break
        if (lengths < short / ADJACENT).any():
            line = axes.line(short := np.minimum(lengths, 1.0))
        proved_at, proofs = lengths, proofs + 1
        yield from _prove(axes, ladders, proof, line, count, looks)
    return Calibration(
        np.array([ladder.length() for ladder in ladders]),
        np.array([ladder.limit() for ladder in ladders]),
        [ladder.first if ladder.on_jump else ladder.top for ladder in ladders],
        np.array([ladder.telling() is not None for ladder in ladders], bool),
        {axis: rung for axis, ladder in enumerate(ladders) if (rung := ladder.trend)},
        {axis: rung for axis, ladder in enumerate(ladders) if (rung := ladder.kink)},
        proved_at is not None,
    )


def _prove(
    axes: Axes, ladders: list[Ladder], proof: Proof, line: Line, count: int, looks: int
) -> Steps[None]:
    """Prove the noise. Where that meets fine shape, every ladder gets a rung at its foot."""
    yield from proof.narrow(line, glance_places(line, count))
    # A rung that has failed without warning may have crossed a jump, so the line goes past it.
    wide = axes.line(np.array([ladder.extent() for ladder in ladders]))
    width = yield from proof.wide(wide, WIDE, looks)
    shape = proof.shape
    if shape is None and not any(ladder.sudden for ladder in ladders):
        line, shape = wide, width
    if shape is not None and not proof.kinked:  # a kink has no length
        sizes = shape / 5 * np.abs(line.direction)
        yield from _climb(axes, ladders, list(map(Ladder.foot, ladders, sizes)))


def _climb(axes: Axes, ladders: list[Ladder], sizes: list[float]) -> Steps[None]:
    """All ladders advance in the same batch."""
    wanted = np.array([one.offsets(size) for one, size in zip(ladders, sizes, strict=True)])
    if wanted.any():
        offsets, changes = yield from axes.pairs(wanted)
        for axis in np.flatnonzero(sizes):
            ladders[axis].add(offsets[axis], changes[axis])


def _for_ladders(axes: Axes, proof: Proof, table: Table) -> Array:
    """The noise against which rungs are judged."""
    sigma, joint = np.nan_to_num(proof.sigma, nan=np.inf), axes.joint
    noise = magnitudes(np.maximum(sigma, axes.immaterial), joint)
    if joint and (proof.kind[:joint] == Kind.UNPROVED).any():
        # The data are subtracted after the rounding, so a short line shows no last digit.
        last = np.linalg.norm(np.nan_to_num(table.terms[-1, :joint]))
        noise[0] = max(noise[0], min(last, 1e-2 * np.linalg.norm(axes.centre[:joint])))
    return np.asarray(noise + 1e-300)


def _belied(ladders: list[Ladder], line: Line, table: Table, axes: Axes, noise: Array) -> bool:
    """Whether the rungs' parabolas miss the glance. A rung that spans waves may look straight."""
    misses, allowed = table.values - axes.centre, 2 * SEEN * noise
    for ladder, steps in zip(ladders, np.outer(line.direction, table.places), strict=True):
        if top := ladder.top:
            misses -= np.nan_to_num(top.predict(steps))
            allowed = allowed + MISFIT * ladder.effect(top) * np.abs(steps).max() / top.size
    return bool((magnitudes(misses, axes.joint) > allowed).any())
