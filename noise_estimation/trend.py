"""Split values on a line into a smooth trend and what is left, for all outputs at once.

This is the difference table in another basis. The term of degree k in an orthonormal polynomial
series is a k-th difference that uses every run. The terms of a smooth function fall quickly with k,
and those of noise all have the size of its standard deviation.
"""

from dataclasses import dataclass

import numpy as np

from .types import Array, Indices, Mask

_HIGHEST_DEGREE = 7
# A level rests on at least this many terms.
_FEWEST_LEFT = 3
# A term belongs to the trend if it is this many times the root mean square of so many later ones.
# Noise alone does that about once in 300 (Student's t).
_BEYOND_NOISE = {3: 9.0, 4: 6.4, 5: 5.4, 6: 4.8}
_BEYOND_MUCH_NOISE = 4.4
# If the first term that is left is this many times the others, the series is still falling.
_STILL_FALLING = 5.0


@dataclass(frozen=True)
class Table:
    """`values` at `places` on a line. The other entries have a last axis for the outputs.

    `terms` are the sizes of the series' terms, and `level` is their root mean square from `order`
    on. Where the series is still falling there, the level is not `settled`, and is only a bound.
    The level is NaN if too many runs have failed.
    """

    places: Array
    values: Array
    terms: Array
    order: Indices
    level: Array
    settled: Mask

    @classmethod
    def of(cls, places: Array, values: Array) -> "Table":
        count, outputs = values.shape
        terms, order = np.full((count, outputs), np.nan), np.zeros(outputs, np.intp)
        level, settled = np.full(outputs, np.nan), np.zeros(outputs, bool)
        good = np.isfinite(values)
        alike = (good == good[:, :1]).all()
        for rows in good.T[:1] if alike else np.unique(good.T, axis=0):
            if rows.sum() >= max(3, count // 2 + 1) and np.ptp(places):
                own = (rows == good.T).all(axis=1)
                terms[: rows.sum(), own] = found = _terms(places[rows], values[np.ix_(rows, own)])
                order[own], level[own], settled[own] = _split(found)
        return cls(places, values, terms, order, level, settled)

    @property
    def spread(self) -> Array:
        return np.asarray(np.fmax.reduce(self.values) - np.fmin.reduce(self.values))

    @property
    def uneven(self) -> Mask:
        """Whether the rises between runs stand out in one place alone, as at a lone jump."""
        rises = np.diff(self.values, axis=0) / np.diff(self.places)[:, None]
        odd = np.sort(np.nan_to_num(np.abs(rises - np.median(rises, axis=0))), axis=0)
        return np.asarray(odd[-1] > 10 * odd[-min(3, len(odd))])

    def column(self, output: int) -> tuple[Array, Array]:
        """The places and values of one output's good runs."""
        good = np.isfinite(self.values[:, output])
        return self.places[good], self.values[good, output]


def polynomials(places: Array) -> Array:
    """Orthonormal columns, of which the first k span the polynomials of degree under k."""
    line = 2 * (places - places.min()) / np.ptp(places) - 1
    return np.asarray(np.linalg.qr(np.polynomial.chebyshev.chebvander(line, line.size - 1))[0])


def _terms(places: Array, values: Array) -> Array:
    return np.asarray(np.abs(polynomials(places).T @ (values - values[0])))


def _split(terms: Array) -> tuple[Indices, Array, Mask]:
    """The first order that is not trend, the level from there on, and whether that has settled."""
    count, columns = len(terms), np.arange(terms.shape[1])
    tails = np.hypot.accumulate(terms[::-1])[::-1] / np.sqrt(np.arange(count, 0, -1))[:, None]
    order = np.full(columns.size, 2, np.intp)
    for degree in range(2, min(count - _FEWEST_LEFT, _HIGHEST_DEGREE + 1)):
        factor = _BEYOND_NOISE.get(count - degree - 1, _BEYOND_MUCH_NOISE)
        order[terms[degree] > factor * tails[degree + 1]] = degree + 1
    # A term that the fall of the two before it leads one to expect is trend too, though it is low.
    expected = terms[order - 1, columns] ** 2 / (terms[order - 2, columns] + 1e-300)
    rest = tails[np.minimum(order + 1, count - 1), columns]
    order += (order > 3) & (order < count - _FEWEST_LEFT) & (expected > rest)
    later = tails[np.minimum(order + 1, count - 1), columns]
    return order, tails[order, columns], terms[order, columns] <= _STILL_FALLING * later
