"""The one routine that measures noise. A level counts as noise only once that is proved.

A difference table reads whatever it cannot resolve as noise, and so takes a function's fine shape
for it. Between two jumps it finds nothing at all. So a level must be the last digit, or remain in
runs right beside x, or come from jumps that have been located. Anything else is the function, and
the next table is finer. A wide table then looks for jumps that the narrow one lay between.
"""

from dataclasses import replace
from enum import StrEnum
from typing import Protocol

import numpy as np

from .jumps import NARROW_HALVINGS, WIDE_HALVINGS, Zoom, recurs, zoom
from .line import Line
from .patterns import common_step, has_break, quantum, step_at
from .trend import Table
from .types import EPSILON, Array, Mask, Steps

# A table's level is good to about this factor.
TABLE_ERROR = 3.0
# As shares of a length: the spacing of a narrow table, and how far a wide one reaches either way.
NARROW, WIDE = 5e-4, 0.1
_WIDE_RUNS = 10
# A level is the last digit if it is within this factor of that digit's own.
_DIGIT_MARGIN = 2.0
# In a computed value, rounding piles up to this many times that of one operation. In a formula
# that cancels it is up to this share of the change over a length.
PILED_UP, _CANCELLED = 300.0, 1e-11
# Replicates bear out a level that is up to this many times their largest change.
_BORNE_OUT = 4.0
_MOST_REPLICATES, _MOST_TABLES, _MOST_ZOOMS = 5, 6, 3
# A located jump explains a level of up to this many times its size, since jumps differ in size.
_LIKE_JUMPS = 30.0
# On a wide table of a smooth function, the quadratic and the cubic term are about these shares of
# the linear one.
_USUAL_BEND, _USUAL_CUBIC = 0.025, 4e-4
# Another wide table is worth its runs if it is this many times wider, and is at most the second.
_LEAST_LEAP, _MOST_LEAP = 6.0, 60.0
# None reaches beyond so many lengths, or looks for jumps under this share of its own spread.
_FURTHEST, _LEAST_JUMP = 30.0, 1e-9
_MUCH_LEFT = 0.03
# A table that holds one jump is followed by one that is this many times wider.
_BEYOND_LONE = 8.0
# A table that changes an output by under this share of its value may lie within one cell of a mesh.
_SHALLOW = 1e-3


class Kind(StrEnum):
    """What shows a level to be noise."""

    RANDOM = "random"  # it differs between runs at one point
    DIGITS = "digits"  # it is the last digit, as printed or of floating point
    FINE = "fine"  # it remains at the finest spacing
    JUMPS = "jumps"  # a jump has been located, and there are more
    DETAIL = "detail"  # it is finer than a length that the user gave
    UNPROVED = "unproved"


class Memory(Protocol):
    def seen(self) -> Array:
        """The outputs of some runs from far and near, which show the digits that are printed."""


class Proof:
    """The noise in each output at one point, as far as the runs so far have shown it.

    `sigma` is the level that is proved, and `level` that of the output's latest table, in `tables`.
    The two differ where the `kind` is unproved, and where the last digit grows with the value.
    `shape` is the distance along the line over which the function's own fine shape is smooth, if a
    table has met any. `broken` says that a kink or a lone jump could be all there is to it,
    and `kinked` that any table, narrow or wide, has met a kink.

    A level up to `known` needs no proof: it has had one, or the user has stated it. Nor does one
    up to `harmless`, which is too low to matter. The first `joint` outputs are parts of one vector,
    such as a fit's residuals, and what is found for one of them holds for all.
    """

    finest: tuple[Line, Table]  # the last narrow table

    def __init__(
        self,
        memory: Memory,
        centre: Array,
        known: Array | float = 0.0,
        harmless: Array | float = 0.0,
        joint: int = 0,
    ) -> None:
        self._memory, self._centre, self._joint = memory, centre, joint
        self._known, self.harmless = np.zeros(centre.size) + known, harmless
        self.sigma = np.fmax(self._known, EPSILON * np.abs(centre) / 4)
        self.level, self.printed = np.full(centre.size, np.nan), np.zeros(centre.size)
        self.kind = np.full(centre.size, Kind.UNPROVED, dtype=object)
        self.tables = np.full(centre.size, None, dtype=object)
        self.shape: float | None = None
        self.broken = self.kinked = False
        self._height = np.zeros(centre.size)  # of that shape
        self._lasting = np.zeros(centre.size, bool)
        self._line: Line | None = None
        self._end = 0.0  # of the last glance, on that line

    def glance(self, line: Line, places: Array, replicates: int = 0) -> Steps[Table]:
        """One table, and runs beside x if it shows a level: at least so many `replicates`."""
        table = Table.of(places, (yield from line.run(places, True)))
        self._line, self._end = line, float(places[-1])
        self.kind[~self._lasting] = Kind.UNPROVED
        self.sigma = np.fmax(self._known, self._rounding(line, table))
        yield from self._weigh(line, table, np.isfinite(table.level), replicates)
        return table

    def narrow(self, line: Line, places: Array, replicates: int = 0) -> Steps[None]:
        """Go to finer tables until every level is proved or harmless."""
        table = yield from self.glance(line, places, replicates)
        self.shape, self._height, self.broken, self.kinked = None, 0 * self._known, False, False
        spacing, count = float(np.ptp(places)) / (places.size - 1), min(places.size, _WIDE_RUNS)
        sides = [(line.ahead, 1.0), (line.back, -1.0)]
        for _ in range(_MOST_TABLES):
            failed = np.isnan(self.level) & np.isfinite(self._centre)
            found = yield from self._explain(line, table, self._open & table.settled, True)
            if found and found.sizes is not None:  # more jumps may lie beyond a lone one
                wider = line.places(_BEYOND_LONE * spacing, _WIDE_RUNS)
                yield from self._widely(line, Table.of(wider, (yield from line.run(wider, True))))
            if not (self._open | failed).any():
                return
            if found:
                self._height = np.fmax(self._height, np.where(self._open, self.level, 0.0))
                self.shape, spacing = found.width, min(spacing / 30, found.width * NARROW * 6)
            else:  # the trend is not yet resolved, or runs fail
                spacing /= 30
            # Finer tables keep to one side of x, in case the trouble is at x itself.
            trouble = found.place if found else table.places @ np.isnan(table.values).any(axis=1)
            roomy = [one for one in sides if one[0] > (count + 1) * spacing] or [max(sides)]
            room, sign = min(roomy, key=lambda side: side[1] * trouble)
            spacing = max(spacing, 4 * line.finest)
            aside = replace(line, back=0.0, ahead=room).places(spacing, count + 1)[1:]
            places = np.sort(sign * aside)
            table = Table.of(places, (yield from line.run(places, True)))
            yield from self._weigh(line, table, (self._open | failed) & np.isfinite(table.level))

    def wide(self, line: Line, reach: float, looks: int) -> Steps[float | None]:
        """Look for jumps within `reach` either way, and further while the function is a parabola.

        Each of the `looks` costs five runs if it finds nothing. Returns the width over which the
        first is smooth, if it has met fine shape.
        """
        if not looks:
            return None
        shape, last = None, 0.0
        inner = self._end if self._line is line else 0.0
        for look in range(looks + 1):
            places = line.places(2 * min(reach, _FURTHEST) / _WIDE_RUNS, _WIDE_RUNS)
            if np.ptp(places) < 2 * last:  # the bounds allow no more
                break
            last, sample = float(np.ptp(places)), _sample(places, inner)
            inner = float(places[-1])
            table = Table.of(sample, (yield from line.run(sample, False)))
            noise = self._noise_on(line, table)
            if not self._rough(table, noise).any():
                if (leap := _leap(table, noise, look)) < _LEAST_LEAP or look + 1 >= looks:
                    break
                reach *= min(leap, _MOST_LEAP)
                continue
            table = Table.of(places, (yield from line.run(places, True)))
            found = yield from self._widely(line, table)
            if found and found.sizes is not None:
                reach *= _BEYOND_LONE  # more jumps may lie beyond a lone one
            elif self.kinked:  # every narrower table would meet it again
                break
            elif not look and (found or not table.settled.all()):
                # The function's own shape may hide small jumps, which a narrower table would show.
                shape, last, inner = found.width if found else None, 0.0, 0.0
                reach, looks = reach / 5, 0
            else:
                break
        if (self._height <= TABLE_ERROR * self.sigma).all():  # shape that is lost in the noise
            self.shape = None
        # The steps of a last digit look like jumps until runs far apart have shown that digit.
        if (jumps := self.kind == Kind.JUMPS).any():
            printed = self._digits(table)[0] / 12**0.5
            jumps &= self.sigma <= _DIGIT_MARGIN * printed
            self.kind[jumps], self.printed[jumps] = Kind.DIGITS, printed[jumps]
        return shape

    def accept_detail(self, line: Line) -> Steps[None]:
        """Take the scatter on a wide table for noise, since the user has given the lengths."""
        places = line.places(2 * WIDE / _WIDE_RUNS, _WIDE_RUNS)
        table = Table.of(places, (yield from line.run(places, True)))
        detail = table.settled & (table.level > TABLE_ERROR * self._noise_on(line, table))
        # The terms of a smooth function fall from the first on, and leave little, of a high order.
        detail &= (table.order <= 3) | (table.level > _MUCH_LEFT * table.spread)
        for output in np.flatnonzero(detail).tolist():
            detail[output] = not has_break(*table.column(output))
        self._settle(table, detail, Kind.DETAIL, table.level)

    @property
    def nearby(self) -> Array:
        """The noise that differences meet. The last digit beside x may be larger than that at x."""
        return np.where(self.kind == Kind.DIGITS, np.fmax(self.sigma, self.level), self.sigma)

    @property
    def _open(self) -> Mask:
        return np.asarray((self.kind == Kind.UNPROVED) & (self.level > self.harmless))

    def _settle(self, table: Table, outputs: Mask, kind: Kind, sigma: Array) -> None:
        if kind == Kind.JUMPS:  # a yes or no has edges, however many, and no noise
            values = np.vstack([table.values, self._memory.seen()])
            between = (values > np.fmin.reduce(values)) & (values < np.fmax.reduce(values))
            outputs = outputs & between.any(axis=0)
        elif kind != Kind.DETAIL:
            outputs = outputs & ~(self._lasting & (table.level <= TABLE_ERROR * self._known))
        self.kind[outputs], self.tables[outputs] = kind, table
        if kind in (Kind.JUMPS, Kind.DETAIL):  # a narrow table would not show these again
            self._known = np.where(outputs, np.fmax(sigma, self._known), self._known)
            self._lasting |= outputs
        self.level = np.where(outputs, table.level, self.level)
        self.sigma = np.where(outputs, np.fmax(sigma, self._known), self.sigma)

    def _weigh(self, line: Line, table: Table, outputs: Mask, replicates: int = 0) -> Steps[None]:
        """Try the cheap proofs on these outputs: the last digit, and runs right beside x."""
        level, rounding = table.level, self._rounding(line, table)
        self.finest = line, table
        self._settle(
            table, outputs | np.equal(self.tables, np.array(None)), Kind.UNPROVED, self.sigma
        )
        piled = PILED_UP * rounding + _CANCELLED * table.spread / np.ptp(table.places)
        exact = outputs & (level <= np.where(table.settled, piled, 10 * rounding))
        self._settle(table, exact, Kind.DIGITS, np.fmax(level, rounding / 4))
        here, on_table = self._digits(table)
        self.printed = here / 12**0.5
        printed = outputs & (here > 0) & (level <= _DIGIT_MARGIN * on_table / 12**0.5)
        self._settle(table, printed, Kind.DIGITS, np.fmax(self.printed, rounding / 4))
        self.level = np.where(printed, on_table / 12**0.5, self.level)
        stated = outputs & (self._known > self.sigma / 2) & (level <= TABLE_ERROR * self._known)
        self.sigma = np.fmax(self.sigma, self.printed)

        if printed[: self._joint].any():  # so a part that shows only a step or two is printed too
            most = self.sigma[: self._joint][printed[: self._joint]].max()
            alike = (
                self._open & (np.arange(level.size) < self._joint) & (level < TABLE_ERROR * most)
            )
            self._settle(table, alike, Kind.DIGITS, level)

        count, open_ = replicates, outputs & self._open & ~stated
        while count or open_.any():
            count = max(count, 1)
            seen = yield from line.run(np.append(0.0, line.beside(count)), False)
            largest = _largest_change(seen, level)
            differs = outputs & (largest > np.fmax(piled, here / 2))
            fine = (differs | open_) & (_BORNE_OUT * largest >= level)
            fine &= (count > 1) | ~table.uneven  # x may be right on a jump
            # A short table says no more than the replicates do.
            short = table.places.size < 6
            self._settle(table, fine, Kind.FINE, np.fmax(level, largest / 2) if short else level)
            open_ &= ~fine
            self.sigma = np.where(differs & ~fine, np.fmax(self.sigma, largest), self.sigma)
            # A replicate may be close by chance, or tie where the values are few.
            chance = ~(largest < 1e-3 * level) | (here > level / 5) | (count < 2) & differs
            if not (open_ & chance).any() or count >= _MOST_REPLICATES or short:
                break
            count += 1 + (count > 1)
        # Noise that is a share of the value is least where an output is 0, as at an active limit.
        if (open_ := open_ & (self.sigma > np.fmax(piled, here))).any():
            growing = open_ & (yield from _noisy_at_ends(line, table))
            self._settle(table, growing, Kind.FINE, self.sigma)
        self._settle(table, stated & (self.kind == Kind.UNPROVED), Kind.DETAIL, self._known)

    def _widely(self, line: Line, table: Table) -> Steps[Zoom | None]:
        """Raise each level that a wide table proves to be higher. Returns what else it has met."""
        here, on_table = self._digits(table)
        noise = self._noise_on(line, table)
        # A table that was flat shows its digits only now.
        printed = (here / 12**0.5 > TABLE_ERROR * self.sigma) & (table.level <= on_table)
        self._settle(table, printed, Kind.DIGITS, here / 12**0.5)
        self.printed = np.where(printed, here / 12**0.5, self.printed)
        rough = (table.level > np.fmax(TABLE_ERROR * noise, self.harmless)) & ~printed
        rough &= table.settled
        # Jumps differ in size, and a table that crosses more of them knows their level better.
        more = (self.kind == Kind.JUMPS) & table.settled & ~rough & (table.level > self.sigma)
        self._settle(table, more, Kind.JUMPS, table.level)
        if (rough & (self.kind == Kind.FINE)).any():  # such noise may just be larger out there
            rough &= ~(yield from _noisy_at_ends(line, table))
        return (yield from self._explain(line, table, rough, False))

    def _explain(self, line: Line, table: Table, rough: Mask, narrow: bool) -> Steps[Zoom | None]:
        """Prove these outputs' levels to be jumps. Returns what was found in their place."""
        rough, other, jumping = rough.copy(), None, False
        for _ in range(_MOST_ZOOMS):
            if not rough.any():
                return other
            shares = table.level / np.fmax(table.spread, 1e3 * self.harmless)
            shares[: self._joint] = table.level[: self._joint] / table.spread[: self._joint].max(
                initial=0.0
            )
            output = int(np.where(rough, np.nan_to_num(shares), -1.0).argmax())
            alike = np.arange(rough.size) == output
            alike[: self._joint] = output < self._joint
            noise = np.fmax(self.sigma, self._rounding(line, table))
            most = NARROW_HALVINGS if narrow else WIDE_HALVINGS
            found = yield from zoom(line, table, output, noise, most)
            jumping = yield from recurs(line, table, output, found, noise)
            if found.sizes is not None and jumping:
                jumps = (rough & alike) | (table.level <= _LIKE_JUMPS * found.sizes)
                jumps &= table.level > self.sigma
                # What is far above the located jump in its own output is the function's shape.
                level = table.level.copy()
                level[output] = min(level[output], TABLE_ERROR * found.sizes[output])
                self._settle(table, jumps, Kind.JUMPS, np.fmax(level, found.sizes / 12**0.5))
                rough &= ~jumps
                continue
            rough &= ~alike
            if other is None or found.width < other.width:
                other = found
                kink = found.sizes is None and has_break(*table.column(output))
                self.broken |= narrow and (kink or found.sizes is not None)
                self.kinked |= kink
        if jumping:  # so many outputs jump, each in its own places, that the rest surely do too
            self._settle(table, rough, Kind.JUMPS, table.level)
        return other

    def _rough(self, table: Table, noise: Array) -> Mask:
        """Whether the terms of six runs fail to fall as those of a smooth function do."""
        _, _, second, third, fourth, fifth = table.terms
        least = np.fmax(4 * noise, self.harmless)
        rough = (fifth > least) & (fifth > 0.012 * np.maximum(third, fourth))
        rough |= (fourth > least) & (fourth > 0.2 * third + 0.005 * second)
        return np.asarray(rough | (np.isnan(fifth) & np.isfinite(table.level)))

    def _noise_on(self, line: Line, table: Table) -> Array:
        """The known noise in a table's values, whose last digit may be larger than that at x."""
        steps = np.zeros(self.sigma.size)
        rounding = 10 * self._rounding(line, table) + _LEAST_JUMP * table.spread
        for output in np.flatnonzero(self.printed).tolist():
            steps[output] = quantum(table.column(output)[1])
        return np.asarray(np.fmax.reduce([self.sigma, rounding, steps / 2]))

    def _rounding(self, line: Line, table: Table) -> Array:
        """That of the values, and that of x as the slope passes it on."""
        size = np.fmax.reduce(np.abs(table.values))
        return np.asarray(EPSILON * size + line.finest * table.spread / np.ptp(table.places))

    def _digits(self, table: Table) -> tuple[Array, Array]:
        """Each output's last digit at x, and the usual one on the table; 0 where none shows."""
        scaled = common_step(table.values, table.level)
        here, on_table, seen = scaled.copy(), scaled.copy(), self._memory.seen()
        for output in range(self._joint, here.size):
            values = np.append(table.column(output)[1], seen[:, output])
            values = values[np.isfinite(values)]
            # A value of exactly 0 has no last digit of its own.
            at = self._centre[output]
            at = at if abs(at) > 0 else np.abs(values[values != 0]).min(initial=np.inf)
            if np.unique(values).size > 3 and (step := step_at(values, at)):
                here[output], on_table[output] = step, max(step, quantum(table.column(output)[1]))
        return here, on_table


def _noisy_at_ends(line: Line, table: Table) -> Steps[Mask]:
    """Whether runs right beside a table's two ends bear out its level."""
    ends = table.places[[0, -1]]
    beside = ends - np.sign(ends) * np.maximum(1e-10 * np.abs(ends), 4 * line.finest)
    changes = (yield from line.run(beside, False)) - table.values[[0, -1]]
    return np.asarray(_BORNE_OUT * np.fmax.reduce(np.abs(changes)) >= table.level)


def _sample(places: Array, known: float) -> Array:
    """Six of a wide table's places, x among them.

    The `known` place costs no run, so it is one of them, unless it is too near x to tell anything.
    """
    chosen = {0, 2, places.size - 3, places.size - 1, int(np.abs(places).argmin())}
    sample = places[sorted(chosen | {places.size // 2} if len(chosen) < 5 else chosen)]
    if 0.05 < known / (places[-1] or np.inf) < 0.3:
        return np.sort(np.append(sample, known))
    return np.sort(np.append(sample, np.setdiff1d(places, sample)[2]))


def _leap(table: Table, noise: Array, look: int) -> float:
    """How many times wider a table could be before some output bends as it does over a length."""
    _, first, second, third, *_ = table.terms
    changing = first + second > 5 * noise
    by_bend = _USUAL_BEND * first / (second + 2 * noise)
    by_cubic = np.sqrt(_USUAL_CUBIC * (first + second) / (third + 2 * noise))
    leaps = np.where(third > 4 * noise, by_cubic, np.maximum(by_bend, by_cubic))
    leap = float(leaps[changing].min()) if changing.any() else 0.0
    # An output that has not changed at all may be printed to few digits.
    flat = table.spread == 0
    shallow = table.spread < _SHALLOW * np.abs(table.values[0])
    further = (shallow & (third <= 4 * noise))[changing].all() and changing.any()
    return max(leap, 10.0) if further or flat.all() or (flat.any() and not look) else leap


def _largest_change(seen: Array, level: Array) -> Array:
    """Among runs at nearly one point. One that dwarfs the rest and the level is an outlier."""
    first = seen[np.isfinite(seen).argmax(axis=0), np.arange(seen.shape[1])]
    sizes = np.sort(np.nan_to_num(np.abs(seen - first)), axis=0)
    largest = np.minimum(sizes[-1], 10 * np.fmax(sizes[-2], level))
    if len(seen) > 2:  # so is x itself, if only it stands apart
        largest = np.fmin(largest, 30 * np.abs(np.diff(seen[1:], axis=0)).max(axis=0))
    return np.where(np.isfinite(seen).sum(axis=0) > 1, largest, np.nan)
