"""All outputs by Gaussian processes, and their posterior means as the subproblem takes a model."""

from dataclasses import replace

import numpy as np

from noise_estimation.types import Array, Indices, Mask

from ..core.frame import Frame
from ..core.pool import Pool
from ..core.residuals import Residuals
from ..tuning import PosteriorTuning as Tuning
from .gaussian_process import Design, GaussianProcess


class Posterior:
    """Points are given in one fixed set of coordinates, in which the lengths are about 1.

    A fit's residuals share one process, and its cost is that of their means: the mean of the cost
    would favour parameters that make less noise.
    """

    def __init__(self, size: int, outputs: int, residuals: int, seeded: bool) -> None:
        self.outputs, self.fit_of = outputs, residuals
        constraints = np.arange(1, outputs)
        apart = constraints.size <= Tuning.MOST_KERNELS
        first = outputs + np.arange(residuals) if residuals else np.zeros(1, np.intp)
        self.columns: list[Indices] = [first, *(constraints[:, None] if apart else [constraints])]
        self.processes = [GaussianProcess(size, seeded) for _ in self.columns]
        self._searched = self._searches = 0

    @property
    def lengths(self) -> Array:
        """For each variable, the shortest of its lengths in all outputs."""
        return np.asarray(np.min([process.lengths for process in self.processes], axis=0))

    def fit(
        self,
        pool: Pool,
        points: Array,
        centre: Array,
        level: Array,
        sigma: Array,
        heavy_tailed: Mask,
        typical: Mask | None = None,
    ) -> bool:
        """`points` are those of the pool. The model is to be good around `centre` and `level`.

        `sigma` is the noise that replicates show. True if the parameters were searched for.
        """
        entries, means = pool.entries, pool.means
        design = Design(
            points,
            np.array([entry.count for entry in entries], float),
            np.array([entry.group for entry in entries]),
            False,
            np.ones(len(entries), bool) if typical is None else typical,
        )
        tries = 0
        if pool.runs >= Tuning.REFIT * self._searched:
            self._searched, self._searches = pool.runs, self._searches + 1
            # The likelihood often has a second peak, at which most of the signal is noise.
            tries = 1 + (self._searches % 3 == 0 or pool.runs < 5 * points.shape[1])
        for process, own in zip(self.processes, self.columns, strict=True):
            design = replace(design, heavy_tailed=bool(heavy_tailed[own].any()))
            process.fit(design, means[:, own], centre, level[own], sigma[own], tries)
        return bool(tries)

    def search_again(self) -> None:
        """Let the next fit search for its parameters, since the runs have changed in kind."""
        self._searched = 0

    def rows(self, points: Array) -> Array:
        """The means at each point: the outputs, and then a fit's residuals."""
        table = self._gathered([process.mean(points) for process in self.processes])
        if self.fit_of:
            table[:, 0] = (table[:, self.outputs :] ** 2).sum(axis=1) / 2
        return table

    def errors(self, points: Array, rows: Array) -> Array:
        """The standard errors of the outputs, whose `rows` are known."""
        return self._of_outputs([process.errors(points) for process in self.processes], rows)

    def errors_apart(self, points: Array, rows: Array, other: Array) -> Array:
        """Those of the objective at each point, less the objective at an `other` point."""
        parts = [process.errors(points, other) for process in self.processes]
        return self._of_outputs(parts, rows)[:, 0]

    def noise(self, rows: Array) -> Array:
        """One run's noise in the outputs, where they have these means."""
        pairs = zip(self.processes, self.columns, strict=True)
        return self._of_outputs([process.noise(rows[:, own]) for process, own in pairs], rows)

    def beyond(self, rows: Array) -> Mask:
        """Whether each row lies so far from the level that a process cannot follow it."""
        pairs = zip(self.processes, self.columns, strict=True)
        return np.asarray(np.any([process.beyond(rows[:, own]) for process, own in pairs], axis=0))

    def near(self, row: Array, column: int) -> bool:
        """Whether the process that holds this column takes such a run at its full weight."""
        pairs = zip(self.processes, self.columns, strict=True)
        return all(process.near(row[None, own])[0] for process, own in pairs if column in own)

    def slopes(self, points: Array, rows: Array) -> Array:
        """The outputs' gradients at each point, whose `rows` are known."""
        table = np.empty((len(points), self.outputs, points.shape[1]))
        for process, own in zip(self.processes, self.columns, strict=True):
            if own[0] >= self.outputs:
                table[:, 0] = process.slopes(points, rows[:, own])
            for output, mix in (
                zip(own, np.eye(own.size), strict=True) if own[0] < self.outputs else ()
            ):
                table[:, output] = process.slopes(points, mix[None])
        return table

    def left_out(self) -> tuple[Array, Array]:
        """For each point of the pool, what the others predict, and the deviation to expect."""
        parts = [process.left_out() for process in self.processes]
        return self._gathered([part[0] for part in parts]), self._gathered(
            [part[1] for part in parts]
        )

    def sensitivities(self, weights: Array, row: Array) -> list[float]:
        """How much an error of 1 in each process, in its own units, moves the Lagrangian."""
        weights = np.concatenate(
            [weights * (np.arange(weights.size) >= bool(self.fit_of)), row[self.outputs :]]
        )
        pairs = zip(self.processes, self.columns, strict=True)
        return [float(np.linalg.norm(weights[own] * process.spread)) for process, own in pairs]

    def _gathered(self, parts: list[Array]) -> Array:
        table = np.zeros((len(parts[0]), self.outputs + self.fit_of))
        for own, part in zip(self.columns, parts, strict=True):
            table[:, own] = part
        return table

    def _of_outputs(self, parts: list[Array], rows: Array) -> Array:
        table = self._gathered(parts)
        if self.fit_of:
            each, residuals = table[:, self.outputs :], rows[:, self.outputs :]
            table[:, 0] = np.linalg.norm(each * np.hypot(residuals, each / 2**0.5), axis=1)
        return table[:, : self.outputs]


class LocalPosterior:
    """The posterior around one point, for steps whose effect on the coordinates is `step @ axes`.

    `offset` is added to every mean. It brings the model onto a run that is more exact than it.
    """

    inner_iterations = 4

    def __init__(self, posterior: Posterior, point: Array, axes: Array) -> None:
        self._posterior, self.point, self.axes = posterior, point, axes
        self.offset = np.zeros(posterior.outputs)
        self.row = posterior.rows(point[None])[0]
        self.value, self.gradient = self.predict(np.zeros(len(axes)))
        self.value_error = posterior.errors(point[None], self.row[None])[0]
        self.sigma = posterior.noise(self.row[None])[0]
        self._covariances = [
            axes @ process.covariances(point, point[None][:0])[0][1:, 1:] @ axes.T
            for process in posterior.processes
        ]
        self._spreads = np.array(
            [posterior.sensitivities(unit, self.row) for unit in np.eye(self.value.size)]
        )
        self._spreads[1:, 0] = 0.0
        # An error in a fit's residuals is an error in the gradient of their cost.
        self._of_level = np.zeros((len(axes),) * 2)
        if posterior.fit_of:
            process = posterior.processes[0]
            moved = axes @ process.derivatives(point)[1].T * process.errors(point[None])
            self._of_level = moved @ moved.T

    def anchor(self, values: Array, errors: Array) -> None:
        """Take these values and errors at the point in place of the model's own."""
        self.offset += values - self.value
        self.value, self.value_error = values, errors

    def predict(self, step: Array) -> tuple[Array, Array]:
        posterior, point = self._posterior, self.point + step @ self.axes
        values, slopes = np.empty(posterior.outputs), np.empty((posterior.outputs, len(step)))
        for process, own in zip(posterior.processes, posterior.columns, strict=True):
            mean, gradients = process.derivatives(point)
            if own[0] >= posterior.outputs:
                values[0], slopes[0] = mean @ mean / 2, self.axes @ (mean @ gradients)
            else:
                values[own], slopes[own] = mean, gradients @ self.axes.T
        return values + self.offset, slopes

    def curvature(self, weights: Array, step: Array) -> Array:
        posterior, point = self._posterior, self.point + step @ self.axes
        total = np.zeros((point.size,) * 2)
        for process, own in zip(posterior.processes, posterior.columns, strict=True):
            if own[0] >= posterior.outputs:  # Gauss-Newton
                gradients = process.derivatives(point)[1]
                total += weights[0] * gradients.T @ gradients
            elif weights[own].any():
                total += process.hessian(point, weights[own])
        return np.asarray(self.axes @ total @ self.axes.T)

    def caution(self, weights: Array, step: Array) -> Array:
        return np.zeros((step.size,) * 2)

    def covariance(self, weights: Array) -> Array:
        """That of the errors in the weighted sum of gradients."""
        of_slopes = np.tensordot(weights**2 @ self._spreads**2, np.array(self._covariances), 1)
        return np.asarray(of_slopes + weights[0] ** 2 * self._of_level)

    def slope_errors(self) -> Array:
        variances = [np.abs(one.diagonal()).mean() for one in self._covariances]
        return np.asarray(np.sqrt(self._spreads**2 @ variances))

    def sizes(self) -> Array:
        return np.asarray(
            np.linalg.norm(self.gradient, axis=1) + 0.3 * self._spreads.sum(axis=1) + 1e-100
        )

    def residuals(self, frame: Frame) -> Residuals | None:
        """A fit's, in a frame whose steps are this model's."""
        posterior = self._posterior
        if not posterior.fit_of:
            return None
        process = posterior.processes[0]
        value, gradients = process.derivatives(self.point)
        sigma = process.noise(value[None])[0]
        variance = (sigma[0] / process.spread[0]) ** 2
        leftover = float(process.variances(process.whitened(self.point[None]))[0]) / variance
        unit = self._covariances[0] / variance
        return Residuals.linear(
            frame, value, self.axes @ gradients.T, sigma, min(leftover, 1.0), unit
        )
