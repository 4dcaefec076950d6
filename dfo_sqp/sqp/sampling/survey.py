"""The look around a point before a descent: the variables' lengths, and a first level of noise."""

from dataclasses import dataclass, replace

import numpy as np

from noise_estimation.ladder import ARM, Prior, Rung
from noise_estimation.lengths import Witness, measure_lengths, noise_beside
from noise_estimation.table import levels, unit_differences
from noise_estimation.types import Array, Mask

from ...differences.stencil import Stencil
from ...problem.exchange import Runs
from ..core.frame import Frame
from ..core.history import History
from ..core.noise import Noise, residual_levels
from .noise_probe import first_line, screened_line
from .stencils import fit_arms

# A variable takes the length found along an axis in which it has at least this share.
_SHARE_IN_AXIS = 0.3
# The replicates of a thorough look at the noise.
_THOROUGH = 6
_STRAIGHTER = 0.25


@dataclass(frozen=True)
class Survey:
    """`pairs` has two points for each axis, either side of the centre if there was room."""

    frame: Frame
    noise: Noise
    pairs: Array

    def stencil(self, frame: Frame) -> Stencil:
        """The pairs as a central stencil in any frame with the same centre."""
        arms, others = frame.steps(self.pairs[:, 0]), frame.steps(self.pairs[:, 1])
        return Stencil(arms, (arms * others).sum(axis=1) / (arms * arms).sum(axis=1))

    def straighter_as_they_are(self, history: History) -> Mask:
        """The variables along which every output bends far less than it does in their logarithm."""
        centre, straighter = self.frame.centre, np.zeros(self.frame.centre.size, bool)
        for pair in self.pairs:
            variable = int(np.abs((pair[0] - centre) / self.frame.units).argmax())
            if (pair[:, variable] > 0).all() and centre[variable] > 0:
                changes = history.values_at(pair) - history.value_at(centre)
                plain, logs = (
                    Rung.through(offsets, changes).bend
                    for offsets in (
                        pair[:, variable] - centre[variable],
                        np.log(pair[:, variable] / centre[variable]),
                    )
                )
                # Both bends have the same noise, so only their difference shows an output's slope.
                telling = np.abs(plain - logs) > 10 * self.noise.sigma
                straight = np.abs(plain) < _STRAIGHTER * np.abs(logs)
                straighter[variable] = telling.any() and straight[telling].all()
        return straighter

    @property
    def points(self) -> Array:
        """In the order of the stencil's steps."""
        return np.vstack([self.pairs[:, 0], self.pairs[:, 1]])


def first_steps(frame: Frame, seed: int) -> Array:
    """The runs with which every survey begins, so that they can share one batch."""
    stencil = fit_arms(ARM * np.eye(frame.size), frame.region(), central=True)
    return np.vstack([stencil.steps(), first_line(frame, np.random.default_rng(seed))])


def survey(
    frame: Frame, history: History, noise: Noise, given: Mask, seed: int, only: Mask | None = None
) -> Runs[Survey]:
    """Measure the lengths that are not `given`, with the frame's scales as the guess.

    With `only`, the other variables get no runs at all.
    """
    axes = _FrameAxes(frame, history, noise, seed)
    problem = frame.problem
    prior = Prior.of(frame.centre, frame.units, problem.upper - problem.lower, given)
    moves = np.abs(axes.directions @ frame.axes()) / frame.units
    leading = moves.argmax(axis=1)
    prior = Prior(
        prior.given[leading],
        prior.plausible[leading],
        prior.usual[leading],
        prior.furthest[leading],
        prior.zero[leading],
    )
    if only is not None:
        axes.room[~only[leading]] = 0.0
    found = yield from measure_lengths(axes, prior)
    in_axis = moves >= _SHARE_IN_AXIS * moves.max(axis=1, keepdims=True)
    factors = np.where(in_axis, found.factors[:, None], np.inf).min(axis=0, initial=np.inf)
    factors[np.isinf(factors) | given] = 1.0
    pairs = [axes.points(axis, rung) for axis, rung in enumerate(found.rungs) if rung]
    table = np.reshape(pairs, (-1, 2, frame.centre.size))
    return Survey(frame.rescaled(frame.scale * factors), axes.noise, table)


def first_noise(frame: Frame, history: History, noise: Noise, seed: int) -> Runs[Noise]:
    """The level alone, where no lengths are needed."""
    axes = _FrameAxes(frame, history, noise, seed)
    yield from axes.witness(np.ones(len(axes.room)), False)
    return axes.noise


class _FrameAxes:
    """The frame's axes, bent to fit the linear constraints, as `measure_lengths` takes them."""

    def __init__(self, frame: Frame, history: History, noise: Noise, seed: int) -> None:
        self._frame, self._history, self._seed, self.noise = frame, history, seed, noise
        region = frame.region()
        arms = fit_arms(ARM * np.eye(frame.size), region, central=False).arms
        # An arm that was only shortened or turned keeps the unit of its axis.
        self.directions = arms / np.abs(arms).max(axis=1, keepdims=True)
        self.room = np.column_stack([region.room(-self.directions), region.room(self.directions)])
        self.joint = history.width
        self.centre = self._outputs(frame.centre[None])[0]
        self._pairs: dict[tuple[int, float], Array] = {}

    def points(self, axis: int, rung: Rung) -> Array:
        return self._pairs[axis, rung.offsets[0]]

    def run(self, offsets: Array) -> Runs[tuple[Array, Array]]:
        rows = np.flatnonzero(offsets[:, 0])
        steps = offsets[rows].T[:, :, None] * self.directions[rows]
        points = self._frame.points(steps.reshape(-1, self._frame.size))
        yield from self._history.evaluate(points)
        points = points.reshape(2, rows.size, -1).transpose(1, 0, 2)
        changes = np.zeros((len(offsets), 2, self.centre.size))
        for row, pair in zip(rows.tolist(), points, strict=True):
            self._pairs[row, offsets[row, 0]] = pair
            changes[row] = self._outputs(pair) - self.centre
            offsets[row] *= (pair != self._frame.centre).any(axis=1)
        return offsets, changes

    def witness(self, lengths: Array, thorough: bool) -> Runs[Witness]:
        frame, history, noise = self._frame, self._history, self.noise
        along = np.linalg.pinv(self.directions)
        steps = first_line(frame, np.random.default_rng(self._seed))
        if (lengths < 1).any():
            shorter = (steps @ along * np.minimum(lengths, 1.0)) @ self.directions
            inside = (frame.region().room(shorter) >= 1).all()
            steps[2:] = shorter[2:] if inside else lengths.min() * steps[2:]
        count = _THOROUGH if thorough else 2
        steps = np.vstack([np.outer(np.arange(1, count + 1), steps[0]), steps[2:]])
        points = frame.points(steps)
        yield from history.evaluate(points)
        line = np.vstack([frame.centre, points[count:]])
        values = yield from screened_line(history, line)
        self.centre = self._outputs(frame.centre[None])[0]
        changes = self._outputs(points) - self.centre
        on_line = _line_levels(values)
        noise = noise.with_digits(history.values, values[0])
        beside = history.values_at(points[:count]) - values[0]
        sigma = noise_beside(beside, on_line, noise.floor)
        random = np.asarray(sigma > 3 * noise.floor) & (10 * sigma > on_line)
        level = np.fmax(on_line, sigma / 2)
        if noise.stated is not None:
            level = np.where(random & (level > 3 * noise.sigma), level, noise.sigma)
        each = residual_levels(line, history.residuals_at(line))
        if each is None:  # runs on the line have failed, so only the replicates show the noise
            each = np.nan_to_num(np.abs(changes[:count, : self.joint])).max(axis=0) / 2**0.5
        noise = replace(noise, residuals=each) if self.joint else noise
        self.noise = noise.with_level(level, values[0], random, table=False)
        if self.joint:
            own = self.centre[: self.joint]
            least = np.sqrt(
                np.mean(changes[:count, : self.joint] ** 2)
                + _rounding(own, changes[count:, : self.joint]) ** 2
            )
            sigma = np.append(np.full(self.joint, np.nan_to_num(least)), sigma[1:])
        # An output that is only ever one of two values, such as a yes or no, has no length.
        two_valued = history.binary * history.spread
        sigma = np.maximum(sigma, np.append(np.zeros(self.joint), two_valued[bool(self.joint) :]))
        return Witness(steps[count:] @ along, changes[count:], sigma + 1e-300)

    def _outputs(self, points: Array) -> Array:
        """A fit is measured by its residuals, in place of their cost."""
        values = self._history.values_at(points)
        if not self.joint:
            return values
        return np.hstack([self._history.residuals_at(points), values[:, 1:]])


def _line_levels(values: Array) -> Array:
    """By second differences: an upper bound on each level, but a cheap one."""
    positions = np.flatnonzero(np.isfinite(values[:, 0]))
    if positions.size < 3:
        return np.full(values.shape[1], np.nan)
    columns = values[positions].T
    return np.array(
        [levels(unit_differences(positions.astype(float), column))[1] for column in columns]
    )


def _rounding(residuals: Array, changes: Array) -> float:
    """The noise of a typical residual that replicates cannot show: the last printed digit.

    The data are subtracted after the rounding, so only the changes lie on a lattice. On a short
    line, what third differences leave is that noise.
    """
    line = np.vstack([0 * residuals, changes])
    third = np.nan_to_num(np.diff(line, 3, axis=0)) / 20**0.5 if len(line) > 3 else 0 * line
    level = min(np.sqrt(np.mean(third**2)), 1e-2 * np.sqrt(np.mean(residuals**2)))
    return float(level + np.finfo(float).eps * np.abs(residuals).max())
