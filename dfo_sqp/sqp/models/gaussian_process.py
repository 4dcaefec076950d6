"""Gaussian-process regression of one output, or of several that share a kernel.

The kernel is a squared exponential with a length for each variable. The noise has a level and may
grow with the value. One output is modelled through a `Warp`. Runs that share a seed also share a
random level and a random tilt, which gives common random numbers their true weight. All of these
are found by marginal likelihood.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

from noise_estimation.types import Array, Indices, Mask

from ..tuning import GaussianProcessTuning as Tuning
from .warp import Warp

# The parameters after the lengths. All but the growth and the bend are logarithms, in units of the
# spread.
_SIGNAL, _NOISE, _GROWTH, _LEVEL, _TILT, _BEND = range(-6, 0)


@dataclass(frozen=True)
class Design:
    """Points, how many runs each is the mean of, and the group of seeds that it belongs to.

    With `heavy_tailed` noise, values that are far out count in full. `typical` marks those that
    set the size of the values.
    """

    points: Array
    counts: Array
    groups: Indices
    heavy_tailed: bool
    typical: Mask


class GaussianProcess:
    """`seeded` adds the terms for shared seeds."""

    def __init__(self, size: int, seeded: bool) -> None:
        self._seeded, self._size = seeded, size
        self._usual = 0.5 + 0.5 * np.log(size)
        self._parameters: Array | None = None
        self._spread, self._warp = np.ones(1), Warp(0.0)

    @property
    def lengths(self) -> Array:
        """Each variable's length, over the one that was expected."""
        assert self._parameters is not None
        return np.asarray(np.exp(self._parameters[:_SIGNAL] - self._usual))

    def fit(
        self, design: Design, values: Array, centre: Array, level: Array, sigma: Array, tries: int
    ) -> None:
        """Condition on the runs, after searching for the parameters from so many first guesses.

        `level` has the values at `centre`, around which the model is to be good. `sigma` is a
        first level of each column's noise.
        """
        first = self._parameters is None
        self._take_values(design, values, level, sigma)
        if self._seeded:
            self._shared = (design.groups[:, None] == design.groups) / np.sqrt(
                np.outer(design.counts, design.counts)
            )
            offsets = design.points - centre
            self._tilts = self._shared * (offsets @ offsets.T) / self._size
        self._search(max(tries, 2 * first), sigma)
        self._condition()

    def _take_values(self, design: Design, values: Array, level: Array, sigma: Array) -> None:
        """Turn values into heights above the level, in spreads, and censor those far out."""
        first = self._parameters is None
        expected = values if first else self.mean(design.points)
        middle = np.median(values[design.typical], axis=0)
        spread = _spread(values[design.typical] - middle) + 1e-12 * np.abs(middle) + 1e-100
        spread = np.maximum(spread, design.heavy_tailed * values.std(axis=0))
        if not first:  # the parameters are in units of the spread, which has changed
            assert self._parameters is not None
            self._parameters[[_SIGNAL, _NOISE, _LEVEL, _TILT]] += np.median(
                np.log(self._spread / spread)
            )
            self._parameters[_BEND] *= np.median(spread / self._spread)
        self._design, self._spread, self._level = design, spread, level
        heights = self._heights_of(values)
        self._bends = (0.0, 0.0)
        if values.shape[1] == 1 and not design.heavy_tailed:
            self._bends = Warp.range(heights, float(sigma[0] / spread[0]))
        if self._parameters is not None:
            self._parameters[_BEND] = np.clip(self._parameters[_BEND], *self._bends)
            self._warp = Warp(float(self._parameters[_BEND]))
        excess = self._excess(values)
        censored = self._warp.image(heights) / np.maximum(excess / Tuning.BEYOND, 1.0)[:, None]
        self._heights = self._warp.height(censored)
        self._middle = self._heights_of(middle)
        # The noise of a run is that at its expected height. Its own would bias the mean.
        self._expected = self._heights if first else self._heights_of(expected)
        self._expected = self._expected.clip(self._heights.min(), self._heights.max()).mean(axis=1)
        self._far = _far_variance(excess) * self._warp.stretch(self._heights[:, 0]) ** 2

    def _condition(self) -> None:
        """Factor the runs' covariance, for the parameters as they stand."""
        assert self._parameters is not None
        self._scale = np.exp(self._parameters[:_SIGNAL])
        self._signal = float(np.exp(2 * self._parameters[_SIGNAL]))
        self._warp = warp = Warp(float(self._parameters[_BEND]))
        signal, own, self._far_now = self._terms(self._parameters)
        noise = self._noise_matrix(self._parameters, own)
        # The mean of an image is not the image of the mean.
        bias = -warp.bend / 2 * noise.diagonal()[:, None]
        self._zero = warp.image(self._middle)
        self._scaled = warp.image(self._heights) - self._zero - bias
        covariance, lift = signal + noise + np.diag(self._far_now) + Tuning.CONSTANT, 0.0
        while (found := lapack.dpotrf(covariance + lift * np.eye(len(signal)), lower=1))[1]:
            lift = 100 * lift + Tuning.NUGGET * self._signal
        self._root = lapack.dtrtri(found[0], lower=1)[0]
        self._weights = self._root.T @ (self._root @ self._scaled)

    def mean(self, points: Array) -> Array:
        """The posterior mean, a row for each point."""
        return self._values_of((self._near(points) + Tuning.CONSTANT) @ self._weights)

    def errors(self, points: Array, other: Array | None = None) -> Array:
        """The standard errors of the posterior mean, or of its difference from that at `other`."""
        white, units = self.whitened(points), self._units(self.mean(points))
        if other is None:
            return np.asarray(np.sqrt(self.variances(white))[:, None] * units)
        prior = 2 * self._signal * (1 - self._kernel(points, other[None], self._scale)[:, 0])
        variances = prior - ((white - self.whitened(other[None])) ** 2).sum(axis=1)
        return np.asarray(np.sqrt(np.maximum(variances, 0.0))[:, None] * units)

    def noise(self, values: Array) -> Array:
        """The standard deviation of one run, on a fresh seed, that has these expected values."""
        t = self._parameters
        assert t is not None
        variances = np.exp(2 * (t[_NOISE] + t[_GROWTH] * self._height(values)))
        return np.outer(np.sqrt(variances + self._seeded * np.exp(2 * t[_LEVEL])), self._spread)

    def unshared(self, values: Array) -> Array:
        """The variance of a run that a shared seed leaves, in units of the spread squared."""
        t = self._parameters
        assert t is not None
        own = np.exp(2 * (t[_NOISE] + t[_GROWTH] * self._height(values)))
        own /= self._warp.stretch(self._heights_of(values)[:, 0]) ** 2
        return np.asarray(own + _far_variance(self._excess(values)))

    def near(self, values: Array) -> Mask:
        return np.asarray(self._excess(values) <= Tuning.NEAR)

    def beyond(self, values: Array) -> Mask:
        return np.asarray(self._excess(values) > Tuning.BEYOND)

    @property
    def spread(self) -> Array:
        return self._spread

    def left_out(self) -> tuple[Array, Array]:
        """What all other points predict for each one, and the standard deviation of the miss."""
        precision = (self._root**2).sum(axis=0)[:, None]
        predicted = self._values_of(self._scaled - self._weights / precision)
        variances = np.maximum(1 / precision - self._far_now[:, None], 0.0)
        return predicted, self._units(predicted) * np.sqrt(variances)

    def derivatives(self, point: Array) -> tuple[Array, Array]:
        """The posterior mean at a point, and its gradients, a row for each column."""
        near = self._near(point[None])[0]
        slopes = (near[:, None] * self._offsets(point)).T @ self._weights
        mean = self._values_of((near + Tuning.CONSTANT) @ self._weights)
        return mean, (slopes * self._units(mean)).T

    def slopes(self, points: Array, mix: Array) -> Array:
        """At each point, the gradient of the columns' means weighted by that point's `mix`."""
        shares = self._near(points) * ((mix * self._units(self.mean(points))) @ self._weights.T)
        moments = shares @ self._design.points - shares.sum(axis=1, keepdims=True) * points
        return np.asarray(moments / self._scale**2)

    def hessian(self, point: Array, weights: Array) -> Array:
        """That of the weighted sum of the columns' means."""
        (mean, slopes), offsets = self.derivatives(point), self._offsets(point)
        units = self._units(mean)
        shares = self._near(point[None])[0] * (self._weights @ (weights * units))
        of_image = (offsets.T * shares) @ offsets - np.diag(shares.sum() / self._scale**2)
        return np.asarray(of_image + (slopes.T * (self._warp.bend * weights / units)) @ slopes)

    # The rest is in units of the spread. A covariance is its prior less a product of `whitened`
    # rows.

    def whitened(self, points: Array) -> Array:
        return np.asarray((self._near(points) + Tuning.CONSTANT) @ self._root.T)

    def variances(self, whitened: Array) -> Array:
        prior = self._signal + Tuning.CONSTANT
        return np.asarray(
            np.maximum(prior - (whitened**2).sum(axis=1), Tuning.NUGGET * prior / 100)
        )

    def covariances(self, point: Array, others: Array) -> tuple[Array, Array, Array]:
        """The covariances of the value and the gradient at a point: with themselves, and with the
        values at `others`; and those of the others with each other.
        """
        near = self._near(point[None])[0]
        own = (
            np.vstack([near + Tuning.CONSTANT, (near[:, None] * self._offsets(point)).T])
            @ self._root.T
        )
        prior = np.diag(np.append(self._signal + Tuning.CONSTANT, self._signal / self._scale**2))
        white, across = self.whitened(others), self._kernel(point[None], others, self._scale)[0]
        across = self._signal * across
        cross = np.vstack(
            [across + Tuning.CONSTANT, ((others - point) / self._scale**2).T * across]
        )
        among = self._signal * self._kernel(others, others, self._scale) + Tuning.CONSTANT
        return prior - own @ own.T, cross - own @ white.T, among - white @ white.T

    def _heights_of(self, values: Array) -> Array:
        return np.asarray((values - self._level) / self._spread)

    def _values_of(self, scaled: Array) -> Array:
        return np.asarray(self._level + self._spread * self._warp.height(scaled + self._zero))

    def _units(self, values: Array) -> Array:
        """The change in each of these values for a change of 1 in the process."""
        return np.asarray(self._spread * self._warp.stretch(self._heights_of(values)))

    def _excess(self, values: Array) -> Array:
        """How many spreads each row is from the level."""
        excess = np.sqrt(np.mean(self._warp.image(self._heights_of(values)) ** 2, axis=1))
        return np.asarray(excess * (not self._design.heavy_tailed))

    def _height(self, values: Array) -> Array:
        """How far above the level each row is. Of several columns, no growth is modelled."""
        heights = (values[:, 0] - self._level[0]) / self._spread[0]
        return np.asarray(np.arcsinh(heights) * (self._level.size == 1))

    def _offsets(self, point: Array) -> Array:
        return np.asarray((self._design.points - point) / self._scale**2)

    def _near(self, points: Array) -> Array:
        return self._signal * self._kernel(points, self._design.points, self._scale)

    @staticmethod
    def _kernel(first: Array, second: Array, scale: Array) -> Array:
        # Distances come from products, which lose digits far from the origin.
        origin = second.mean(axis=0) if len(second) else 0.0
        first, second = (first - origin) / scale, (second - origin) / scale
        exponent = first @ second.T
        exponent -= (first**2).sum(axis=1)[:, None] / 2
        exponent -= (second**2).sum(axis=1) / 2
        return np.asarray(np.exp(np.clip(exponent, -60.0, 0.0, out=exponent), out=exponent))

    def _terms(self, t: Array) -> tuple[Array, Array, Array]:
        """The signal's covariance; and each point's variance from noise, and from being far out."""
        points, stretch = self._design.points, Warp(t[_BEND]).stretch
        signal = np.exp(2 * t[_SIGNAL]) * self._kernel(points, points, np.exp(t[:_SIGNAL]))
        own = np.exp(2 * (t[_NOISE] + t[_GROWTH] * self._growths)) / self._design.counts
        return (
            signal,
            own / stretch(self._expected) ** 2,
            self._far / stretch(self._heights[:, 0]) ** 2,
        )

    @property
    def _growths(self) -> Array:
        return np.asarray(np.arcsinh(self._expected) * (self._level.size == 1))

    def _noise_matrix(self, t: Array, own: Array) -> Array:
        noise = np.diag(own + Tuning.NUGGET * np.exp(2 * t[_SIGNAL]))
        if self._seeded:
            noise += np.exp(2 * t[_LEVEL]) * self._shared + np.exp(2 * t[_TILT]) * self._tilts
        return noise

    def _search(self, tries: int, sigma: Array) -> None:
        """Maximize the marginal likelihood times the prior, from the last answer and the prior."""
        noise = float(
            np.clip(np.median(np.log(sigma / self._spread + 1e-9)), Tuning.LEAST_NOISE, 0.0)
        )
        prior = np.append(np.full(self._size, self._usual), [0.0, noise, 0.0, noise, noise, 0.0])
        replicated = noise > Tuning.LEAST_NOISE + 1
        of_length = Tuning.PRECISION_UNDER_NOISE if replicated else 1.0
        precisions = np.append(np.full(self._size, of_length), Tuning.PRECISIONS)
        heights, width = self._heights[:, 0], self._level.size
        plain = (self._heights - self._middle) / width**0.5
        if width > len(plain):  # only their Gram matrix matters
            plain = np.transpose(np.linalg.qr(plain.T, mode="r"))
        weight = min(width, Tuning.MOST_COLUMNS)

        def unlikelihood(t: Array) -> tuple[float, Array]:
            (signal, own, far), warp = self._terms(t), Warp(t[_BEND])
            columns = plain if width > 1 else warp.image(self._heights) - warp.image(self._middle)
            factor, failed = lapack.dpotrf(
                signal + self._noise_matrix(t, own + far) + Tuning.CONSTANT, lower=1
            )
            if failed:
                return 1e12, 0 * t
            inverse = lapack.dpotri(factor, lower=1)[0]
            inverse += np.tril(inverse, -1).T
            duals = inverse @ columns
            slack = inverse - duals @ duals.T
            mixed, scaled = slack * signal, self._design.points / np.exp(t[:_SIGNAL])
            scaled -= scaled.mean(axis=0)
            slope = np.zeros(t.size)
            slope[:_SIGNAL] = mixed.sum(axis=1) @ scaled**2 - (mixed @ scaled * scaled).sum(axis=0)
            slope[_SIGNAL] = mixed.sum() + Tuning.NUGGET * np.exp(2 * t[_SIGNAL]) * slack.trace()
            slope[[_NOISE, _GROWTH]] = (
                slack.diagonal() @ own,
                slack.diagonal() @ (own * self._growths),
            )
            if self._seeded:
                slope[_LEVEL] = np.exp(2 * t[_LEVEL]) * (slack * self._shared).sum()
                slope[_TILT] = np.exp(2 * t[_TILT]) * (slack * self._tilts).sum()
            value = (columns * duals).sum() / 2 + np.log(factor.diagonal()).sum()
            if width == 1:  # the density of the values is that of their images over the stretch
                rates = (
                    heights / warp.stretch(heights),
                    self._expected / warp.stretch(self._expected),
                )
                value += np.log(warp.stretch(heights)).sum()
                slope[_BEND] = duals[:, 0] @ (warp.by_bend(heights) - warp.by_bend(self._middle))
                slope[_BEND] += rates[0].sum() - slack.diagonal() @ (
                    far * rates[0] + own * rates[1]
                )
            pull = precisions * (t - prior)
            return float(weight * value + pull @ (t - prior) / 2), weight * slope + pull

        ranges = [Tuning.LENGTH_RANGE] * self._size + [*Tuning.RANGES, self._bends]
        if replicated and not self._design.heavy_tailed:
            ranges[_NOISE] = (
                noise + Tuning.AROUND_REPLICATES[0],
                noise + Tuning.AROUND_REPLICATES[1],
            )
        last = prior if self._parameters is None else self._parameters
        noisy = np.where(np.arange(prior.size) == prior.size + _NOISE, max(noise, -1.5), prior)
        found = [
            optimize.minimize(
                unlikelihood, np.clip(guess, *np.transpose(ranges)), jac=True, method="L-BFGS-B",
                bounds=ranges, options={"maxfun": 20, "maxiter": 12},
            )
            for guess in (last, noisy)[:tries]
        ]  # fmt: skip
        self._parameters = min(found, key=lambda one: one.fun).x if found else last


def _spread(deviations: Array) -> Array:
    """The usual size of each column, whatever a large minority of its rows may hold."""
    sizes = np.sort(np.abs(deviations), axis=0)
    low, high = sizes[len(sizes) // 2], sizes[4 * len(sizes) // 5]
    # An output such as a probability may have the same value in most runs.
    usual = np.minimum(high, Tuning.OVER_MEDIAN * low)
    return np.asarray(np.where(low > 0, usual, np.maximum(high, sizes[-1] / Tuning.NEAR)))


def _far_variance(excess: Array) -> Array:
    return np.asarray(
        (Tuning.FAR_ERROR * (np.clip(excess, Tuning.NEAR, Tuning.BEYOND) - Tuning.NEAR) ** 2) ** 2
    )
