"""A case: a family in a user's units, with bounds, noise and trouble, all drawn from one number."""

import hashlib

import numpy as np

from .families import CONTINUOUS, stepped

BOUNDS = ("box", "box", "loose", "huge", "open")
NOISES = ("none", "random", "printed", "patches", "heavy")
TROUBLES = ("none", "none", "none", "nan", "sentinel", "outliers")
# The runs for each variable and one more, and the share of the start's gap that may be left.
BUDGETS = {"short": (10, 0.01), "full": (100, 0.001)}


class Case:
    """Calling it is one run. `whole` marks the variables that are whole numbers."""

    def __init__(self, number, budget, whole=False):
        rng = np.random.default_rng([number, whole])
        size = int(rng.integers(3 if whole else 2, 9 if whole else 13))
        make = stepped if whole else CONTINUOUS[rng.integers(len(CONTINUOUS))]
        self.family = family = make(rng, size)
        self.number, self.name, self.whole = (
            number,
            make.__name__,
            np.arange(size) < len(family.levels),
        )
        self.bounds, self.noise, self.trouble = map(rng.choice, (BOUNDS, NOISES, TROUBLES))
        self.bounds = "box" if whole else self.bounds
        self._units = np.where(self.whole, 2.0, 10 ** rng.uniform(-4, 4, size))
        self._origin = np.where(self.whole, 2.0, rng.choice([0, 0, 3, 300], size))
        if not (family.positive or whole) and rng.random() < 0.3:
            self._origin = -family.start  # a start of 0 says nothing of any length
        self.x0 = self._shown(family.start)
        self.lower, self.upper = self._bounds()
        first = family.outputs(family.start)
        self.limits = first.size - 1
        self._gap = abs(first[0]) + family.pull * np.maximum(first[1:], 0).max(initial=0) + 0.1
        share = rng.uniform(0.02, 0.1) if self.noise == "heavy" else 10 ** rng.uniform(-7, -3.5)
        self._sigma = (self.noise != "none") * share * np.append(self._gap, [0.5] * self.limits)
        self._scale, self._offset = 10 ** rng.uniform(-3, 5, first.size), rng.choice([0, 1, 100])
        self.budget, self._share = BUDGETS[budget][0] * (size + 1), BUDGETS[budget][1]
        self._rng, self.runs, self.refused = rng, 0, 0

    def __call__(self, x):
        """The objective, and the constraints that must be at most 0."""
        x = np.asarray(x, float)
        self.runs += 1
        self.refused += bool(
            ((x < self.lower) | (x > self.upper) | (self.whole & (x % 1 != 0))).any()
        )
        values, z = self._true(x), self._hidden(x)
        if self.noise == "printed":
            values = np.round(values / self._sigma / 3) * self._sigma * 3
        elif self.noise != "none":
            source = _stream(np.floor(z / 0.04)) if self.noise == "patches" else self._rng
            values = values + self._sigma * source.normal(size=values.size)
        unlucky = (x != self.x0).any() and (own := _stream(x)).random() < 0.04
        if unlucky and self.trouble == "outliers":
            values = values + self._gap * own.normal(size=values.size)
        values = self._scale * (values + self._offset * np.eye(values.size)[0])
        if unlucky and self.trouble in ("nan", "sentinel"):
            values[:] = np.nan if self.trouble == "nan" else 1e20
        return values

    def error(self, x):
        """By the true values. A case is solved at 1 or less."""
        values, sigma = self._true(np.asarray(x, float)), self._sigma
        floor = sigma[0] + self.family.pull * sigma[1:].max(initial=0)
        # Heavy noise is to be averaged down. Other noise sets a floor.
        floor *= 0.3 if self.noise == "heavy" else 2
        allowed = np.append(max(self._share * self._gap, floor), 2 * sigma[1:] + 1e-6)
        return float(np.nan_to_num(values / allowed, nan=np.inf).max())

    def _true(self, x):
        with np.errstate(all="ignore"):
            return self.family.outputs(self._hidden(x))

    def _shown(self, z):
        return self._units * (np.exp(z) if self.family.positive else z + self._origin)

    def _hidden(self, x):
        with np.errstate(all="ignore"):
            return (
                np.log(x / self._units) if self.family.positive else x / self._units - self._origin
            )

    def _bounds(self):
        best, positive = self.family.best, self.family.positive
        if self.bounds in ("box", "loose"):
            reach = (
                np.maximum(2.0, 1.2 * np.abs(best))
                if self.bounds == "box"
                else 9
                if positive
                else 1e3
            )
            reach = np.where(self.whole, 1.5, reach)
            return self._shown(-reach), self._shown(reach)
        upper = np.full(best.size, 1e20 if self.bounds == "huge" else np.inf)
        return (1e-9 * self._units if positive else -upper), upper


def _stream(key):
    return np.random.default_rng(list(hashlib.blake2b((key + 0.0).tobytes()).digest()[:8]))
