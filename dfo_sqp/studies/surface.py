"""A response surface: the model of wide runs, fitted once to given runs, for a study to ask."""

import numpy as np

from noise_estimation.types import Array, Indices, Mask

from ..sqp.core.pool import Pool
from ..sqp.core.space import Space
from ..sqp.models.posterior import Posterior

# A fit takes time with the cube of the runs, and needs more runs than it has axes.
MOST_RUNS, MOST_AXES = 300, 60
# A positive output is modelled by its logarithm if its values are this many times apart.
_DECADES = 30.0
# It is not if its logarithm reaches this many times further below the median than above. Such an
# output touches zero, as an error does, and its logarithm has a spike there.
_LOPSIDED = 4.0
# Points are predicted this many at a time, which bounds the memory.
_AT_ONCE = 4096


class Surface:
    """`values` has a row of outputs for each point. Of many runs, an even selection is used."""

    def __init__(self, space: Space, points: Array, values: Array, most: int = MOST_RUNS) -> None:
        self._space, places = space, space.coordinates(points)
        kept = _farthest_first(places, most) if len(points) > most else np.arange(len(points))
        self._logs = _spans_decades(values)
        self._values = values[kept]
        table = np.where(self._logs, np.log(np.where(self._logs, self._values, 1.0)), self._values)
        pool = Pool(most)
        pool.add_runs(
            [(x, row, own) for row, (x, own) in enumerate(zip(points[kept], table, strict=True))],
            places[kept],
        )
        self._posterior = Posterior(space.width, values.shape[1], 0, False)
        level = np.median(table, axis=0)
        self._posterior.fit(
            pool, places[kept], places[0], level, 0 * level, np.zeros(level.size, bool)
        )
        self._noise = self._posterior.noise(level[None])[0]

    def means(self, points: Array) -> Array:
        parts = [self._posterior.rows(part) for part in self._parts(points)]
        return self._unbent(np.vstack(parts))

    def errors(self, points: Array, of_a_run: bool = False) -> Array:
        """The standard errors of the means; or those of predicting one run."""
        posterior = self._posterior
        errors = np.vstack([posterior.errors(part, part) for part in self._parts(points)])
        errors = np.hypot(errors, self._noise * of_a_run)
        return (
            np.asarray(errors * np.where(self._logs, self.means(points), 1.0))
            if self._logs.any()
            else errors
        )

    def unexplained(self) -> Array:
        """The variance of each output about what the other runs predict for each run."""
        misses = self._values - self._unbent(self._posterior.left_out()[0])
        return np.asarray(np.mean(misses**2, axis=0))

    def effects(self, first: Array, second: Array) -> tuple[Array, Array]:
        """The variance of each output over two independent samples, and each variable's part in it.

        That is the variance which would go if the variable were fixed: Sobol's total effect, by
        Jansen's formula. Where variables interact, the parts add up to more than the whole.
        """
        base, parts = self.means(first), []
        for column in np.eye(first.shape[1], dtype=bool):
            varies = (first != second)[:, column].any()
            other = self.means(np.where(column, second, first)) if varies else base
            parts.append(np.mean((other - base) ** 2, axis=0) / 2)
        return np.vstack([base, self.means(second)]).var(axis=0), np.transpose(parts)

    def _parts(self, points: Array) -> list[Array]:
        return np.split(self._space.coordinates(points), range(_AT_ONCE, len(points), _AT_ONCE))

    def _unbent(self, table: Array) -> Array:
        return np.where(self._logs, np.exp(np.minimum(table * self._logs, 300.0)), table)


def _spans_decades(values: Array) -> Mask:
    low, middle, high = np.quantile(np.log(np.maximum(values, 1e-300)), [0, 0.5, 1], axis=0)
    wide = (values.min(axis=0) > 0) & (high - low > np.log(_DECADES))
    return np.asarray(wide & (middle - low < _LOPSIDED * (high - middle)))


def _farthest_first(places: Array, count: int) -> Indices:
    """The first row, and then each time the one that is furthest from all those before it."""
    gaps, rows = np.full(len(places), np.inf), [0]
    while len(rows) < count:
        gaps = np.minimum(gaps, np.linalg.norm(places - places[rows[-1]], axis=1))
        rows.append(int(gaps.argmax()))
    return np.unique(rows)
