"""The model of wide runs: their pool, the posterior on it, and what replicates say of the noise."""

from dataclasses import replace

import numpy as np

from noise_estimation.patterns import step_at
from noise_estimation.types import EPSILON, Array, Mask

from ..core.estimate import Estimate
from ..core.history import History
from ..core.limits import Limits
from ..core.pool import Entry, Pool
from ..core.qp import Region
from ..core.space import Space
from ..tuning import WideTuning as Tuning
from .failures import hidden_constraint
from .posterior import LocalPosterior, Posterior


class WideModel:
    """`centre` is the entry of the pool around which the model is to be good.

    After `fit`, there is a row for each entry: its `points` in the space, its `values`, their
    `errors`, and one run's noise `sigma`. Those are the model's where it knows an output better
    than a run does, and otherwise the run's own.
    """

    centre: Entry

    def __init__(self, space: Space, history: History, limits: Limits) -> None:
        self.space, self.history, self.limits = space, history, limits
        self.pool = Pool(Tuning.CAPACITY[0] + Tuning.CAPACITY[1] * space.width)
        self.outputs = 1 + limits.lower.size
        self.posterior = Posterior(
            space.width, self.outputs, history.width, history.seed is not None
        )
        self._scatter: list[Array] = []
        self.lengths: Array = np.ones(space.size)
        self._level: Array | None = None
        self._printed = np.zeros(self.outputs)
        # The outputs, and a fit's residuals, in which a run far out has proved to be a rare event.
        self.heavy_tailed: Mask = np.zeros(self.outputs + history.width, bool)

    def note_rare_event(self, where: Mask) -> None:
        self.heavy_tailed = self.heavy_tailed | where

    def note_scatter(self, scatter: Array) -> None:
        """Take in one sample of the random noise in the outputs, and in a fit's residuals."""
        self._scatter = [*self._scatter, scatter][-Tuning.REPLICATES_KEPT :]

    @property
    def scatter(self) -> Array:
        """The standard deviation of replicates."""
        if not self._scatter:
            return np.zeros(self.outputs + self.history.width)
        return np.asarray(np.sqrt(np.mean(np.square(self._scatter), axis=0)))

    @property
    def own_noise(self) -> Array:
        """The noise in each output that is known without the model."""
        rounding = EPSILON * np.abs(self.centre.mean[: self.outputs]) + 1e-100
        return np.asarray(np.max([self.scatter[: self.outputs], self._printed, rounding], axis=0))

    def fit(self, light: bool) -> None:
        """`light` says that single runs tell the settings of the whole variables apart."""
        pool, posterior, outputs = self.pool, self.posterior, self.outputs
        self.points, means = self.space.coordinates(pool.points), pool.means
        centre = self.space.coordinates(self.centre.x)
        level, room = (
            self.centre.mean,
            np.where(self.heavy_tailed, np.inf, Tuning.ANCHOR * self.scatter),
        )
        if self._level is not None:
            level = np.clip(self._level, level - room, level + room)
        if posterior.fit(
            pool,
            self.points,
            centre,
            level,
            self.scatter,
            self.heavy_tailed,
            self._one_of_each_slice() if light else None,
        ):
            columns = zip(means[-60:, :outputs].T, self.centre.mean, strict=False)
            self._printed = np.array([step_at(*pair) for pair in columns]) / 12**0.5
        rows = posterior.rows(self.points)
        self.misfit = posterior.noise(level[None])[0]
        # A few replicates seldom hold a rare event, so they say little of heavy-tailed noise.
        shown = self.scatter[:outputs]
        self.noisy: Mask = Tuning.EXACT * shown > self.misfit * ~self.heavy_tailed[:outputs]
        counts = np.array([[entry.count] for entry in pool.entries])
        self.sigma = np.where(self.noisy, posterior.noise(rows), self.own_noise)
        self.values = np.where(self.noisy, rows[:, :outputs], means[:, :outputs])
        # A poor fit must not make a point look feasible that its own runs show to be far outside.
        room = np.where(self.heavy_tailed[:outputs], np.inf, Tuning.ANCHOR * self.sigma)[:, 1:]
        own = means[:, 1:outputs]
        self.values[:, 1:] = np.clip(self.values[:, 1:], own - room, own + room)
        self.errors = np.where(
            self.noisy, posterior.errors(self.points, rows), self.sigma / counts**0.5
        )
        # A run that the model cannot follow has only its own value to go by.
        self.beyond = posterior.beyond(means)
        self.beyond[pool.entries.index(self.centre)] = False
        self.values[self.beyond] = means[self.beyond, :outputs]
        self.errors[self.beyond] = self.sigma[self.beyond]
        self._rows = np.where(self.beyond[:, None], means, rows)
        reach = np.abs(self.points - centre)[~self.beyond].max(axis=0, initial=0.0)
        lengths = np.minimum(
            posterior.lengths, np.where(reach > 0, Tuning.BEYOND_RUNS * reach, 1.0)
        )
        self.lengths = np.maximum(lengths[: self.space.size], Tuning.SHRINKING * self.lengths)

    def _one_of_each_slice(self) -> Mask | None:
        """Many runs in one setting of the whole variables must not make the others look far out."""
        settings = self.pool.points[::-1, self.space.problem.whole]
        latest = np.unique(settings, axis=0, return_index=True)[1] if settings.size else ()
        return np.isin(np.arange(len(settings)), latest)[::-1] if len(latest) > 3 else None

    def move_to(self, row: int) -> None:
        """Make this entry the centre."""
        self.centre, self._level = self.pool.entries[row], self._rows[row]

    def local(self, x: Array, axes: Array | None = None) -> LocalPosterior:
        """The posterior around x. By default a step of 1 is one length along an ordered axis."""
        axes = np.diag(self.lengths) if axes is None else axes
        padded = np.pad(axes, [(0, 0), (0, self.space.width - self.space.size)])
        return LocalPosterior(self.posterior, self.space.coordinates(x), padded)

    def at_entry(self, row: int, axes: Array | None = None) -> LocalPosterior:
        """The same around an entry, brought onto its run in the outputs in which that is exact."""
        local = self.local(self.pool.entries[row].x, axes)
        local.anchor(self.values[row], self.errors[row])
        return local

    def robust_errors(self, errors: Array) -> Array:
        """Under heavy tails a few rare events shape the model, so its errors are too small."""
        least = self.heavy_tailed[: self.outputs] * self.misfit / Tuning.FAINT
        return np.asarray(np.maximum(errors, least))

    def unexplored(self, x: Array) -> bool:
        """Whether a variable has done next to nothing so far, and has room to go much further.

        Its length may be far too short, and then the model knows nothing of its best value.
        """
        space, arms = self.space, np.diag(self.lengths)
        points = space.moved(x, np.vstack([np.zeros(space.size), arms, -arms]))
        rows = self.posterior.rows(points := space.coordinates(points))
        changes = np.abs(rows[1:] - rows[0])[:, : self.outputs]
        faint = changes <= Tuning.FAINT * self.robust_errors(
            self.posterior.errors(points[1:], rows[1:])
        )
        region = space.region(x)
        roomy = np.maximum(region.high, -region.low) > Tuning.ROOMY * self.lengths
        return bool((faint.all(axis=1).reshape(2, -1).all(axis=0) & roomy).any())

    def region(self, x: Array, walled: bool = True) -> Region:
        """The steps from x, in lengths, that keep the linear constraints and avoid the failures."""
        space, units = self.space, self.lengths
        own = space.region(x)
        region = Region(own.low / units, own.high / units, own.rows * units, own.lower, own.upper)
        if len(failures := self.history.failures) < 2 or not (space.size and walled):
            return region
        failed, good = (
            space.offsets(x, points) / units for points in (np.array(failures), self.pool.points)
        )
        return hidden_constraint(region, failed, good)

    def promising(self, points: Array) -> Mask:
        """Whether the nearest run to each point has worked, and the model can follow it."""
        failures = np.reshape(self.history.failures, (-1, points.shape[1]))
        if not (len(failures) or self.beyond.any()):
            return np.ones(len(points), bool)
        units = np.append(self.lengths, np.ones(self.space.width - self.space.size))
        runs = np.vstack([self.points, self.space.coordinates(failures)]) / units
        distances = (runs**2).sum(axis=1) - 2 * self.space.coordinates(points) / units @ runs.T
        return np.asarray(
            np.append(~self.beyond, np.zeros(len(failures), bool))[distances.argmin(axis=1)]
        )

    def with_residuals(self, estimate: Estimate, weights: Array) -> Estimate:
        """A fit's estimate with its Jacobian, given the Lagrangian's weights."""
        frame = self.space.frame_at(estimate.x) if self.posterior.fit_of else None
        if frame is None or not frame.size:
            return estimate
        local = self.local(estimate.x, (frame.axes() / frame.units)[:, self.space.ordered])
        normals = local.gradient[1:][weights[1:] != 0]
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
        return replace(estimate, residuals=local.residuals(frame), normals=normals)
