"""Tell a jump from a function's fine shape, by halving the interval that holds it.

The two halves of an interval rise by different amounts. Over a jump that difference stays whole
however often the interval is halved. Over a smooth function it falls to a quarter each time, once
the interval is shorter than the function's own length.
"""

from dataclasses import dataclass, replace

import numpy as np

from .line import Line
from .trend import Table, polynomials
from .types import Array, Mask, Steps

# An interval is split a little off its middle, since equal parts may hold equally many jumps.
_SPLIT = 0.4142
# A jump must stay whole, to within this share, through so many halvings.
_WHOLE, _STEADY = 0.25, 5
# It must also be this many times narrower than its distance from x, or else stay whole for longer.
# From far enough away any smooth step looks like a jump.
_SHARP, _STEADY_AT_X = 64.0, 12
# A difference that falls by the first factor may have left the jump in the other half. There is no
# jump if it falls by the second in all.
_DILUTED, _GONE = 3.0, 25.0
# Noise alone gives a difference of up to this many standard deviations.
_NOISE = 8.0
# Jumps recur if, with the located one taken out, this share of it is left as scatter.
_RECURRING = 0.03
# A cubic follows a smooth function over this many lengths.
_RESOLVED = 2.0
# Two opposite jumps are the edges of one region if their sizes agree to this share.
_ALIKE = 0.05
# The halvings of an interval of a narrow table, which may hold any number of jumps, and a wide one.
NARROW_HALVINGS, WIDE_HALVINGS = 45, 20


@dataclass(frozen=True)
class Zoom:
    """The last interval. If it holds a jump, `rises` has that in each output, or else None."""

    place: float
    width: float
    rises: Array | None = None

    @property
    def sizes(self) -> Array | None:
        return None if self.rises is None else np.abs(self.rises)


@dataclass(frozen=True)
class _Halved:
    """An interval's ends and middle, and the rise over each half."""

    ends: Array
    rises: Array

    @property
    def widths(self) -> Array:
        return np.diff(self.ends)

    @property
    def slopes(self) -> Array:
        return np.asarray(self.rises / self.widths)

    @property
    def gap(self) -> float:
        """The size of a jump that would explain the two slopes, to within a sixth."""
        return float(np.ptp(self.slopes) * self.widths.mean())


def zoom(line: Line, table: Table, output: int, sigma: Array, most: int) -> Steps[Zoom]:
    """Follow one output's worst interval through at `most` so many halvings, of one run each.

    `sigma` is the noise that is known already.
    """
    places, values = table.column(output)
    trend, worst = _trend_and_worst(places, values, int(table.order[output]))
    left = dict(zip(places.tolist(), (values - trend(places)).tolist(), strict=True))

    def halved(near: float, far: float) -> Steps[_Halved]:
        for _ in range(2):  # if a run fails, one end moves in a little, and the middle with it
            ends = np.array([near, near + _SPLIT * (far - near), far])
            if fresh := [one for one in ends.tolist() if one not in left]:
                seen = yield from line.run(np.array(fresh), False)
                left.update(
                    zip(fresh, (seen[:, output] - trend(np.array(fresh))).tolist(), strict=True)
                )
            rises = np.diff([left[one] for one in ends.tolist()])
            if np.isfinite(rises).all():
                break
            near += 0.01 * (far - near)
        return _Halved(ends, np.nan_to_num(rises * np.isfinite(rises).all()))

    # If the first of these turns out to be smooth, the jump may be in another.
    choices = [(float(places[k]), float(places[k + 1])) for k in worst]
    last, peak, slope, width = float(table.level[output]), 0.0, 0.0, 0.0
    steady, noise = 0, _NOISE * float(sigma[output])
    for _ in range(most):
        tried = yield from halved(*choices[0])
        for choice in choices[1:]:
            if tried.gap > max(last / _DILUTED, noise):
                break
            tried, clean = sorted([tried, (yield from halved(*choice))], key=lambda one: -one.gap)
            slope = float(clean.slopes.mean())
        peak, half = max(peak, tried.gap), float(tried.widths.mean())
        width = half if tried.gap > peak / _DILUTED or not width else width
        if tried.gap <= max(peak / _GONE, noise) or half < 4 * line.finest:
            break
        worse = int((np.abs(tried.slopes - slope) * tried.widths).argmax())
        choices = [(float(tried.ends[k]), float(tried.ends[k + 1])) for k in (worse, 1 - worse)]
        size = tried.gap * tried.widths[worse] / half
        steady = (steady + 1) * (abs(size - last) <= _WHOLE * size + noise / 2)
        last, slope = size, float(tried.slopes[1 - worse])
        if steady >= (_STEADY if _SHARP * half <= abs(tried.ends[1]) else _STEADY_AT_X):
            rises = yield from _rises(line, *choices[0], sigma)
            if rises[output] or steady >= _STEADY_AT_X:
                return Zoom(float(tried.ends[1]), half, rises if rises[output] else None)
    return Zoom(float(tried.ends[1]), width)


def recurs(line: Line, table: Table, output: int, jump: Zoom, sigma: Array) -> Steps[bool]:
    """Whether the table holds more jumps than the edges of one region, which are no noise.

    A line that enters a region, such as one with a penalty, may leave it again.
    """
    if (rises := jump.rises) is None:
        return False
    size = abs(rises[output])
    if _scatter_beside(table, output, jump) <= max(_RECURRING * size, 3 * sigma[output]):
        return False
    if np.ptp(table.places) <= _RESOLVED:
        return True
    # On so wide a table the scatter may be the function's shape, so more jumps must be located.
    line, table = _without(jump, line, table)
    second = yield from zoom(line, table, output, sigma, WIDE_HALVINGS)
    if second.rises is not None and abs((second.rises + rises)[output]) <= _ALIKE * size:
        line, table = _without(second, line, table)
        second = yield from zoom(line, table, output, sigma, WIDE_HALVINGS)
    return second.rises is not None


def _without(jump: Zoom, line: Line, table: Table) -> tuple[Line, Table]:
    """The same function, with a located jump taken out."""

    def step(places: Array) -> Array:
        assert jump.rises is not None
        return np.outer(places > jump.place, jump.rises)

    def run(places: Array, screened: bool) -> Steps[Array]:
        return (yield from line.run(places, screened)) - step(places)

    return replace(line, run=run), Table.of(table.places, table.values - step(table.places))


def _scatter_beside(table: Table, output: int, jump: Zoom) -> float:
    """What a trend leaves, with this jump alone, or with one of the same size that undoes it."""
    places, values = table.column(output)
    trend = polynomials(places)[:, : min(3, places.size - 5) + 1]
    beyond, changes = places > jump.place, values - values[0]

    def scatter(*columns: Array | Mask) -> float:
        design = np.column_stack([trend, *columns]).astype(np.float64)
        left = changes - design @ np.linalg.lstsq(design, changes)[0]
        return float(np.hypot.reduce(np.abs(left)) / max(places.size - design.shape[1], 1) ** 0.5)

    return min(
        scatter(beyond, beyond * places),
        *(scatter(beyond ^ (places > other)) for other in places[:-1]),
    )


def _trend_and_worst(
    places: Array, values: Array, order: int
) -> tuple[np.polynomial.Polynomial, list[int]]:
    """The trend beside the step that best explains the values, and the intervals to try for it.

    Where most intervals hold a jump, one that holds none stands out. So its neighbour is tried too.
    """
    degree = max(min(max(order - 1, 3), places.size - 4), 1)
    basis = polynomials(places)[:, : degree + 1]
    steps = 1.0 * (places[:, None] > places[:-1])
    left = steps - basis @ (basis.T @ steps)
    power = (left * left).sum(axis=0)
    heights = (values - values[0]) @ left / power
    worst = np.argsort(-np.abs(heights) * np.sqrt(power))[:2].tolist()
    worst += [worst[0] - 1 if worst[0] else 1]
    smooth = values - heights[worst[0]] * steps[:, worst[0]]
    return np.polynomial.Polynomial.fit(places, smooth, degree), worst


def _rises(line: Line, near: float, far: float, sigma: Array) -> Steps[Array]:
    """Each output's jump: its rise here, less that in the intervals either side, which must agree.

    At an outlier or a kink they do not, and the size is 0.
    """
    places = np.clip(near + (far - near) * np.arange(-1, 3), -line.back, line.ahead)
    places[1:3] = near, far
    before, within, after = np.diff((yield from line.run(places, False)), axis=0)
    sizes = np.abs(rises := within - (before + after) / 2)
    clean = np.abs(after - before) <= _WHOLE * sizes + _NOISE * sigma
    return np.where(clean & (sizes > _NOISE / 2 * sigma), rises, 0.0)
