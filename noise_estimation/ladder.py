"""One axis's ladder: which of its rungs are too short or too long, and which to run next.

A pair of runs either side of x is a rung. On a rung that is too short the change is lost in the
noise. On a good one, the parabola through the pair predicts the rung below. On one that is too long
it does not.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .types import Array, Indices, Mask

# A good rung is this share of the length.
ARM = 0.1
# In standard deviations: a change that is seen, and one that is clear enough to need no longer
# rung.
SEEN, _CLEAR = 5.0, 20.0
# A rung whose second difference is this share of its first may be too long, and is tested.
_CURVED = 0.3
# It passes if its parabola misses the rung below by no more than this share of the change there.
MISFIT = 0.25
# Once fine shape has been met, a small share of the slope may be due to it.
_FINE_MISFIT = 0.01
# It also passes if each side is straight to this share. Then x is on a kink, which has no length.
_STRAIGHT = 0.01
# Among the variables, one whose change is under this share of the median has too short a rung.
# One whose curvature is this many times both the least change and the value has too long a rung.
_FAINT, _SWAMPING = 0.003, 300.0
# A length that the curvature shows to be under this many times the guess leaves the guess standing.
_NEAR_ENOUGH = 30.0
# While nothing is seen, each rung is this many times the last.
_GROWTHS = (6.0, 30.0, 100.0, 1000.0)
# Rungs this close leave nothing to find between them.
ADJACENT = 3.0
MOST_RUNGS = 14


@dataclass(frozen=True)
class Prior:
    """What is known of each axis before any run.

    `given` lengths are not measured. A `plausible` guess stands where heavy noise hides all axes.
    While nothing is seen, the second longer rung is at least `usual`, and none is over `furthest`.
    A value that is `zero`, or stands for it, says nothing of a length.
    With `bends`, a rung must show curvature, not only a slope.
    """

    given: Mask
    plausible: Mask
    usual: Array
    furthest: Array
    zero: Mask
    bends: bool = False

    @classmethod
    def of(cls, x: Array, guess: Array, width: Array, given: Mask) -> "Prior":
        """From a point, the lengths guessed there, and the width of the bounds."""
        zero = np.abs(x) < 1e-8
        unit = np.minimum(width, 1.0) / guess
        # Far afield, a variable that does nothing here may overflow the simulator.
        furthest = np.maximum(np.abs(x), 1.0) * np.where(zero, 1e7, 100.0) / guess
        return cls(given, (np.abs(x) > 0.01) | (width < 30 * guess), ARM * unit, furthest, zero)

    def of_axes(self, variables: Indices) -> "Prior":
        """For axes that follow these variables."""
        return Prior(
            self.given[variables],
            self.plausible[variables],
            self.usual[variables],
            self.furthest[variables],
            self.zero[variables],
        )


@dataclass(frozen=True)
class Rung:
    """Two offsets, the longer first, and the changes there.

    `slope` and `bend` are over that one.
    """

    offsets: Array
    changes: Array
    slope: Array
    bend: Array

    @classmethod
    def through(cls, offsets: Array, changes: Array) -> "Rung":
        ratio = offsets[1] / offsets[0]
        slope = (ratio**2 * changes[0] - changes[1]) / (ratio**2 - ratio)
        return cls(offsets, changes, slope, changes[0] - slope)

    @property
    def size(self) -> float:
        return float(abs(self.offsets[0]))

    @property
    def gain(self) -> float:
        """The noise in `bend`, over that in one run. A one-sided rung has more."""
        return 1.0 if self.offsets[0] * self.offsets[1] < 0 else 3.0

    def predict(self, offsets: Array) -> Array:
        shares = offsets[:, None] / self.offsets[0]
        return np.asarray(shares * self.slope + shares**2 * self.bend)


def magnitudes(values: Array, joint: int) -> Array:
    """Absolute values, with the first `joint` outputs merged into their norm."""
    if not joint:
        return np.abs(values)
    norms = np.linalg.norm(values[..., :joint], axis=-1, keepdims=True)
    return np.concatenate([norms, np.abs(values[..., joint:])], axis=-1)


@dataclass(frozen=True)
class Scene:
    """For each output, the changes along all axes: the least and median seen, and the largest."""

    least: Array
    typical: Array
    largest: Array

    @classmethod
    def of(cls, effects: Array, noise: Array) -> "Scene":
        ranked, count = np.sort(effects, axis=0), (effects > SEEN * noise).sum(axis=0)
        least, typical = (
            np.take_along_axis(ranked, -np.maximum(rank, 1)[None], axis=0)[0]
            for rank in (count, (count + 1) // 2)
        )
        return cls(np.where(count > 0, least, np.inf), typical, ranked[-1])


class Ladder:
    """One axis's rungs. `_ceiling` is the size of the shortest that is known to be too long."""

    def __init__(self, room: Array, centre: Array, joint: int, prior: Prior, axis: int) -> None:
        self._room, self._joint = room.copy(), joint
        self._width = float(self._room.sum())
        self._value = np.nan_to_num(magnitudes(centre, joint))
        self._given, self._plausible = prior.given[axis], prior.plausible[axis]
        self._usual, self._furthest = prior.usual[axis], prior.furthest[axis]
        self._zero, self._bends = prior.zero[axis], prior.bends
        self._rungs: list[Rung] = []
        self._ceiling = self._barred = np.inf  # the second is known without regard to the noise
        self._tries, self._growths, self._again = 0, 0, ARM
        self._misses = np.zeros(self._value.size)  # of the rung at the ceiling, in each output
        self._kinked = self._hidden = False  # the second says that noise hid the first rung
        self._first, self._failures, self._misfit = 0.0, [0, 0], MISFIT
        self.noise = np.zeros(self._value.size)

    @property
    def top(self) -> Rung | None:
        return next((one for one in reversed(self._rungs) if one.size < self._ceiling), None)

    @property
    def first(self) -> Rung:
        return next(one for one in self._rungs if one.size == self._first)

    @property
    def on_jump(self) -> bool:
        """Whether every rung has proved too long, as it does if x is right on a jump."""
        return self._tries >= MOST_RUNGS and self.top is not None and self.top is self._rungs[0]

    def effect(self, rung: Rung | None) -> Array:
        if rung is None:
            return np.zeros(self.noise.size)
        return np.asarray(np.nan_to_num(magnitudes(rung.changes, self._joint).max(axis=0)))

    def seen(self, rung: Rung | None) -> Mask:
        return np.asarray(self.effect(rung) > SEEN * self.noise)

    def judged(self, noise: Array) -> Array:
        """Find the ceiling under this noise. Returns the changes on the longest rung below it."""
        self.noise, self._ceiling = noise, self._barred
        self._misses, self._kinked = np.zeros(noise.size), False
        for inner, outer in pairwise(one for one in self._rungs if one.size < self._barred):
            curve, sides = self._misfits(outer, inner)
            self._kinked |= bool((curve > MISFIT * self.effect(inner)).any())
            if (misses := np.minimum(curve, sides)).any():
                self._ceiling, self._misses, self._kinked = outer.size, misses, False
                break
        self._hidden = any(
            self._clearness(one) < _CLEAR for one in self._rungs if one.size == self._first
        )
        return self.effect(self.top)

    @property
    def failed_narrowly(self) -> bool:
        """Whether the ceiling would go if a few replicates had understated the noise."""
        return bool(self._misses.any() and (self._misses < 10 * SEEN * self.noise).all())

    @property
    def sudden(self) -> bool:
        """Whether the rung below the ceiling shows no bend coming, as before a jump."""
        if not self._misses.any() or (inner := self.top) is None:
            return False
        slope, bend = magnitudes(inner.slope, self._joint), magnitudes(inner.bend, self._joint)
        straight = bend < SEEN * inner.gain * self.noise + slope * ARM * inner.size / self._ceiling
        return bool((straight & (self._misses > 0)).any())

    @property
    def trend(self) -> Rung | None:
        """The first rung, if it is straight and yet spans finer shape."""
        too_long = bool(self._rungs) and self._first >= self._ceiling
        return self.first if too_long and self._straight(self.first) else None

    @property
    def kink(self) -> Rung | None:
        """The shortest rung that shows a change, if x is on a kink."""
        return next(filter(lambda one: self.seen(one).any(), self._rungs)) if self._kinked else None

    def extent(self) -> float:
        """The length along which to look for jumps."""
        return min(3 * self._ceiling / ARM, self._width) if self.sudden else self.length()

    def foot(self, size: float) -> float:
        """The rung to run for fine shape of this size, or 0. From now on, small misses count."""
        if self._given or not self._width or not (top := self.top):
            return 0.0
        self._misfit, self._tries = _FINE_MISFIT, min(self._tries, MOST_RUNGS // 2)
        return min(size, top.size / ADJACENT)

    def offsets(self, size: float) -> Array:
        """Both ways if there is room, and else both on the roomier side."""
        near, far = np.sort(self._room)
        size, sign = min(size, far), 1.0 if self._room[1] >= min(size, far) else -1.0
        return np.array([sign * size, sign * (-min(size, near) if near > 0.3 * size else size / 2)])

    def add(self, offsets: Array, changes: Array) -> None:
        self._tries += 1
        failed = np.isnan(changes[:, np.isfinite(changes).any(axis=0)]).any(axis=1)
        failed |= np.isnan(changes).all(axis=1)
        size = float(abs(offsets[0]))
        self._again = 0.0
        if not offsets.all() or offsets[0] == offsets[1]:  # floating point has no such points
            self._tries = MOST_RUNGS
        elif not failed.any():
            self._first = self._first or size
            self._rungs = sorted(
                [*self._rungs, Rung.through(offsets, changes)], key=lambda one: one.size
            )
        elif failed.all() or (offsets[0] * offsets[1] > 0 and self._tries > 2):
            self._barred = min(self._barred, size)
        else:  # the domain may end on that side, or the run may have failed by chance
            side = int(offsets[failed][0] > 0)
            self._failures[side] += 1
            if offsets[0] * offsets[1] < 0 and self._failures[side] > 1:
                self._room[side] = 0.2 * size
            self._again = 0.8 * size

    def next_size(self, scene: Scene) -> float:
        """The rung to run next, or 0."""
        top, largest = self.top, scene.largest
        if self._tries >= MOST_RUNGS or not self._width or (self._given and top):
            return 0.0
        if self._again or top is None:
            return self._again or self._ceiling * ARM ** min(self._tries, 3)
        if self.seen(top).any():
            if shorter := self._shorter(top, scene.least):
                return shorter
            factor = self._shortfall(top, scene)
        elif self._ceiling < np.inf:
            factor = np.inf
        else:
            factor = _GROWTHS[min(self._growths, len(_GROWTHS) - 1)]
            factor = max(factor, self._usual / top.size * bool(self._growths))
            # With ten digits or more, no change at all means that there is none to find.
            exact = (self.noise < 1e-10 * np.maximum(self._value, largest)).all()
            futile = exact and not self.effect(top).any() and top.size > self._usual / 2
            factor = 0.0 if futile else min(factor, self._furthest / top.size)
        if (
            self._plausible
            and (largest < 5 * _CLEAR * self.noise).all()
            and self._ceiling == np.inf
        ):
            return 0.0
        size = min(
            factor * top.size,
            float(self._room.max()),
            self._width * (1 / 3 if self._growths else 1),
        )
        if size >= self._ceiling / ADJACENT:
            size = (top.size * self._ceiling) ** 0.5 * (self._ceiling > 1.5 * ADJACENT * top.size)
        self._growths += size > 2 * top.size
        return size if size > 2 * top.size else 0.0

    def length(self) -> float:
        top = self.top
        if top is None or self._given:
            return 1.0
        if self._ceiling == np.inf and (top.size <= self._first or self._clearness(top) < _CLEAR):
            return 1.0
        if self.on_jump:
            return 1.0
        length = top.size * np.clip(min(self._reach(top), self._clearness(top) / 3), 2.5, 1 / ARM)
        return float(min(length, 2 * self._ceiling, self._width))

    def telling(self) -> Rung | None:
        """The longest rung that speaks for the slope at x, if any does.

        A rung vouches for the next longer one only if it is clear itself. So under heavy noise it
        is the first that shows a change. If that lies far beyond the guess, the noise may have
        hidden any number of bends on the way.
        """
        if (top := self.top) is None or not self.seen(top).any():
            return None
        seen = [one for one in self._rungs if one.size <= top.size and self.seen(one).any()]
        clear = sum(self._clearness(one) >= _CLEAR for one in seen)
        vouched = clear > 1 or self._straight(top) or self._clearness(top) > 5 * _CLEAR
        if vouched and not (self._hidden and top.gain > 1):
            return top
        top = next((one for one in seen if one.size >= self._first), top)
        # On a bound a rung must be one-sided. Elsewhere, one that is has outgrown the variable.
        sound = vouched and (self.first.gain > 1 or self._zero)
        return None if self._hidden and top.size > self._first / ARM and not sound else top

    def limit(self) -> float:
        """A bounded function levels off, so no difference goes past the first bend that is seen."""
        if self.top is None or self._given:
            return 1.0
        if (rung := self.telling()) is None:
            return min(self.length(), 3 * self._first, 3 * self.top.size)
        reach = min(2 * max(self._reach(rung), 1 / ARM), self._clearness(rung) / (2 * SEEN), 100.0)
        least = 3.0 if rung.size <= self._first or self._straight(self.top) else 1.0
        return float(min(rung.size * max(reach, least), self._ceiling))

    def _straight(self, rung: Rung) -> bool:
        return self._reach(rung) > 1 / _CURVED and rung.gain == 1

    def _clearness(self, rung: Rung) -> float:
        return float((self.effect(rung) / self.noise).max())

    def _misfits(self, outer: Rung, inner: Rung) -> tuple[Array, Array]:
        """How far the parabola, and two straight sides, miss the inner rung; 0 if near enough."""
        share = inner.size / outer.size
        change, noise = share * self.effect(outer), SEEN * self.noise * (1 + outer.gain * share)
        curve = magnitudes(inner.changes - outer.predict(inner.offsets), self._joint).max(axis=0)
        sides = curve
        if np.allclose(inner.offsets, share * outer.offsets, 0.01, 0.0):
            sides = magnitudes(inner.changes - share * outer.changes, self._joint).max(axis=0)
        curve = np.where(curve > noise + self._misfit * change, curve, 0.0)
        return curve, np.where(sides > noise + _STRAIGHT * change, sides, 0.0)

    def _shorter(self, top: Rung, least: Array) -> float:
        """A rung below, if this one swamps the other axes, or may be too long and is untested."""
        slope, bend = magnitudes(top.slope, self._joint), magnitudes(top.bend, self._joint)
        bent = bend > SEEN * top.gain * self.noise
        excess = np.where(bent & (bend > 2 * slope), bend / (self._value + least), 0.0).max()
        if excess > _SWAMPING:
            self._barred = top.size
            return float(top.size * max(excess**-0.5, 1e-3))
        clearness = self._clearness(top)
        below = [one.size / top.size for one in self._rungs if one.size < top.size]
        shortest = min(0.25, SEEN / MISFIT / clearness)  # on which a misfit would show
        tested = bool(below) and below[-1] > shortest
        leapt = bool(below) and below[-1] < ARM
        if self._kinked and not any(
            SEEN / clearness < one < max(10 * _CLEAR / clearness, 1e-6) for one in below
        ):
            # From far enough away, a smooth bend looks like a kink too.
            return top.size * max(2 * _CLEAR / clearness, 1e-7)
        if tested or not (leapt or (bent & (bend > _CURVED * slope)).any()):
            return 0.0
        # A change that has not fallen with the rung has levelled off, perhaps far below.
        above = next((one for one in self._rungs if one.size > top.size), None)
        level = above and (self.effect(above) < 2 * self.effect(top))[self.seen(top)].all()
        share = 0.31 if shortest >= 0.097 else 0.0113 if level and not below else 0.097
        return top.size * share

    def _shortfall(self, top: Rung, scene: Scene) -> float:
        """How many times longer a rung that shows a change should be; 0 if it will do."""
        reach, seen, effect = self._reach(top), self.seen(top), self.effect(top)
        # A rung that changes an output by all of its size is long enough, however straight.
        ample = float(((self._value + scene.largest) / effect)[seen].min())
        if reach < np.inf:
            factor = min(ARM * reach, ample)
            return min(factor, 1e4) * (
                factor > (_NEAR_ENOUGH if top.size <= self._first else ADJACENT)
            )
        wanted = np.maximum(_CLEAR * self.noise, _FAINT * scene.typical)
        factor = float((wanted / effect)[seen].min())
        if self._bends:  # a bend that is not seen is under the noise, so this much longer is safe
            # But a rung that no longer fits on both sides would pass over a bend such as 1 / x has.
            room = self._room.min() / top.size if top.gain == 1 else np.inf
            factor = max(factor, min(self._clearness(top) / SEEN, ample, room) / ADJACENT)
        return min(ADJACENT * factor, 1e4) * (factor > 1)

    def _reach(self, rung: Rung) -> float:
        """In how many of this rung the slope changes by its own size; inf if no bend is seen."""
        slope, bend = magnitudes(rung.slope, self._joint), magnitudes(rung.bend, self._joint)
        bent = bend > SEEN * rung.gain * self.noise + 1e-13 * slope
        return float((slope[bent] / (2 * bend[bent])).min(initial=np.inf))
