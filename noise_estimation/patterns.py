"""Two things that a difference table mistakes: values on a lattice, and one break in a line."""

import numpy as np

from .types import EPSILON, Array

# A double that needs more significant digits than this was not rounded for printing.
_PRINTED_DIGITS = 12
# Noise alone shrinks a residual this much, at any of the places tried, about once in 1,000 lines.
_BREAK_DROP = 12.0
# With the noise known a smaller drop will do, if the break is this share of the values' spread.
_KNOWN_NOISE_DROP, _LEAST_BREAK = 2.0, 3e-3
# The log of the odds against a coincidence, beyond which it is none.
_BEYOND_CHANCE = 6.0
_MOST_REDUCTIONS = 12


def quantum(values: Array) -> float:
    """The step of the decimal or float32 lattice that the values lie on, or 0.

    Needs at least three distinct values: a constant such as 1.0 lies on every lattice.
    """
    distinct = np.unique(values)
    if distinct.size < 3:
        return 0.0
    size = np.abs(distinct[distinct != 0])
    if not (size.min() > 1e-280 and size.max() < 1e280):
        return 0.0
    decade = 10.0 ** np.floor(np.log10(size))
    if _on_lattice(size, decade * 10.0 ** (1 - _PRINTED_DIGITS)):
        # Fixed decimals or significant digits: the coarser lattice is less of a coincidence.
        lattices = [_coarsest(size, top) for top in (np.full_like(size, decade.max()), decade)]
        unit = max((one for one in lattices if one.size), key=lambda one: np.log(one).sum())
        typical = np.sqrt(np.mean((unit / unit.max()) ** 2)) * unit.max()
        # Equal steps along a straight line share a factor, whatever the lattice.
        straight = distinct.size == values.size and np.ptp(np.diff(distinct)) < typical
        return float(typical) * (1 if straight else _common_factor(np.rint(size / unit)))
    if size.max() < 1e38 and (size.astype(np.float32) == size).all():
        return float(np.spacing(size.astype(np.float32)).mean())
    return 0.0


def _coarsest(size: Array, top: Array) -> Array:
    """The last digit of each value, in the fewest places below its `top` one; or nothing."""
    units = (top * 10.0**-digits for digits in range(_PRINTED_DIGITS))
    return next((unit for unit in units if _on_lattice(size, unit)), size[:0])


def step_at(values: Array, value: float) -> float:
    """The step, at `value`, of the lattice that values from far and near lie on; or 0.

    With fixed decimals it is the same everywhere, and with significant digits it follows the value.
    It is then the least that a value of about that size may have, which is up to ten times too low.
    """
    if not (step := quantum(values)):
        return 0.0
    sizes = np.abs(values[values != 0])
    if _on_lattice(sizes, np.full_like(sizes, step)):
        return step
    decades = 10.0 ** np.floor(np.log10(np.unique(sizes)))
    return float(step * min(abs(value) / 10, decades.max()) / np.sqrt(np.mean(decades**2)))


def common_step(values: Array, level: Array) -> Array:
    """For each column, a step near its noise `level` of which all changes are multiples; or 0.

    This finds a last digit that has been scaled or shifted since, as in a fit's residuals.
    """
    good = values[np.isfinite(values).all(axis=1)]
    if len(good) < 6:
        return np.zeros(level.size)
    # Changes that are many steps long are reduced by each other, as in Euclid's algorithm.
    changes = np.abs(np.diff(good, axis=0))
    rests = changes.copy()
    for _ in range(_MOST_REDUCTIONS):
        rests = np.where(rests > 0.1 * level, rests, np.inf)
        step = rests.min(axis=0)
        rests = np.nan_to_num(np.abs(rests - step * np.rint(rests / step)), posinf=0.0)
        if not (rests > 0.1 * level).any():
            break
        rests[rests.argmin(axis=0), np.arange(level.size)] = step
    counts = np.rint(changes / step)
    step = changes.sum(axis=0) / counts.sum(axis=0)
    whole = np.abs(changes - step * counts).max(axis=0) < 1e-4 * step
    # A few levels, or straight pieces, would fit a step of any height.
    varied = (np.count_nonzero(np.diff(counts, axis=0), axis=0) > 2) & (
        np.ptp(good, axis=0) > 2.5 * step
    )
    varied &= step > 100 * EPSILON * np.abs(good).max(axis=0)
    return np.where(whole & varied & (step < 10 * level), step, 0.0)


def _common_factor(counts: Array) -> int:
    """What all counts share, as on a lattice of 0.25; or 1, if that could be chance."""
    factor = int(np.gcd.reduce(counts.astype(np.int64)))
    return factor if (counts.size - 1) * np.log(factor) > _BEYOND_CHANCE else 1


def _on_lattice(size: Array, step: Array) -> bool:
    ratio = size / step
    return bool((np.abs(ratio - np.rint(ratio)) <= 4 * EPSILON * ratio).all())


def is_lone_step(values: Array) -> bool:
    """Whether the values are flat but for one place, with at most one value on the way."""
    changes = np.flatnonzero(np.diff(values))
    return bool(np.ptp(changes) <= 1 and 1 < changes[0] <= changes[-1] < values.size - 3)


def has_break(positions: Array, values: Array, sigma: float | None = None) -> bool:
    """Whether one jump or kink explains nearly all that a low polynomial leaves over.

    If that is well above a known noise `sigma`, it need explain only the greater part.
    """
    count = len(positions)
    if count < 8:
        return False
    line = (positions - positions.mean()) / np.ptp(positions)
    centred = values - values.mean()
    size = np.abs(centred).max()
    centred = centred / size
    # A step and a ramp together make a kink anywhere between two runs.
    after = (line[None, :] > line[:-1, None]).astype(float)
    for degree in range(2, 3 + (count >= 10)):
        smooth = np.vander(line, degree + 1)
        # The rival has as many terms, so that curvature alone never looks like a break.
        rival = _residual(np.vander(line, degree + 3)[None], centred)[0]
        designs = np.concatenate(
            [np.tile(smooth, (count - 1, 1, 1)), after[..., None], (after * line)[..., None]], 2
        )
        spare = count - degree - 3
        drop = _BREAK_DROP ** max(1, 5.5 / spare)
        if sigma is not None and rival > max(3 * sigma / size, _LEAST_BREAK) * spare**0.5:
            drop = _KNOWN_NOISE_DROP
        if _residual(designs, centred).min() * drop < rival:
            return True
        # A run right on a jump, as at sign(0), belongs to neither side.
        designs[:, :, -1] = np.eye(count)[:-1]
        if _residual(designs, centred).min() * _BREAK_DROP ** max(2, 7 / spare) < rival:
            return True
    return False


def _residual(designs: Array, values: Array) -> Array:
    fitted = designs @ (np.linalg.pinv(designs) @ values)[..., None]
    return np.asarray(np.linalg.norm(fitted[..., 0] - values, axis=1))
