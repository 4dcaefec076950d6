"""The calibration of `noise_estimation`, in a solve's coordinates and on its runs.

A descent begins with the lengths and a glance at the noise. The proof of the noise is owed only
once a level is to excuse a verdict, or once runs contradict it.
"""

from dataclasses import dataclass, replace

import numpy as np

from noise_estimation.calibration import GLANCE, REPLICATES, calibrate, glance_places
from noise_estimation.ladder import ARM, Prior, Rung
from noise_estimation.line import Line
from noise_estimation.proof import NARROW, TABLE_ERROR, WIDE, Kind, Proof
from noise_estimation.trend import Table
from noise_estimation.types import Array, Mask

from ...differences.stencil import Stencil
from ...problem.exchange import Runs
from ..core.frame import Frame
from ..core.history import History
from ..core.noise import Noise, cost_noise
from ..tuning import LOOKS, TABLE_RUNS
from ..tuning import CalibrationTuning as Tuning
from .lines import line_along, measured_outputs, random_direction
from .stencils import fit_arms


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
                straight = np.abs(plain) < Tuning.STRAIGHTER * np.abs(logs)
                straighter[variable] = telling.any() and straight[telling].all()
        return straighter

    @property
    def points(self) -> Array:
        """In the order of the stencil's steps."""
        return np.vstack([self.pairs[:, 0], self.pairs[:, 1]])


def first_steps(frame: Frame, seed: int) -> Array:
    """The runs with which every survey begins, so that they can share one batch."""
    stencil = fit_arms(ARM * np.eye(frame.size), frame.region(), central=True)
    direction = random_direction(frame, np.random.default_rng(seed))
    line = line_along(frame, None, direction)
    return np.vstack(
        [stencil.steps(), opening_steps(line, glance_places(line, GLANCE), REPLICATES)]
    )


def opening_steps(line: Line, places: Array, replicates: int) -> Array:
    """The steps of a table and of its first replicates."""
    places = np.append(line.beside(replicates), places[places != 0])
    return np.outer(places, line.direction)[: places.size * bool(line.direction.any())]


def survey(
    frame: Frame,
    history: History,
    noise: Noise,
    given: Mask,
    seed: int,
    only: Mask | None = None,
    owed: bool = False,
    wanted: float = 0.0,
) -> Runs[Survey]:
    """Measure the lengths that are not `given`, with the frame's scales as the guess.

    With `only`, the other variables get no runs at all. `owed` asks for the noise to be proved.
    `wanted` is the accuracy that will do.
    """
    axes, problem = _FrameAxes(frame, history, seed, wanted), frame.problem
    prior = Prior.of(frame.centre, frame.units, problem.upper - problem.lower, given)
    moves = np.abs(axes.directions @ frame.axes()) / frame.units
    leading = moves.argmax(axis=1)
    if only is not None:
        axes.room[~only[leading]] = 0.0
        # These guesses have been in doubt, so they do not limit the search as they did.
        prior = replace(prior, plausible=given, furthest=Tuning.IN_DOUBT * prior.furthest)
    proof = _proof(frame, history, noise)
    found = yield from calibrate(axes, prior.of_axes(leading), proof, TABLE_RUNS, 1 + owed, owed)
    in_axis = moves >= Tuning.SHARE_IN_AXIS * moves.max(axis=1, keepdims=True)
    factors = np.where(in_axis, found.factors[:, None], np.inf).min(axis=0, initial=np.inf)
    factors[np.isinf(factors) | given] = 1.0
    pairs = [axes.points(axis, rung) for axis, rung in enumerate(found.rungs) if rung]
    table = np.reshape(pairs, (-1, 2, frame.centre.size))
    noise = _noise_of(proof, frame, history, noise, found.proved)
    return Survey(frame.rescaled(frame.scale * factors), noise, table)


def glanced_noise(frame: Frame, history: History, noise: Noise, seed: int) -> Runs[Noise]:
    """A first level alone, where no lengths are needed."""
    line, proof = _FrameAxes(frame, history, seed).line(1.0), _proof(frame, history, noise)
    yield from proof.glance(line, glance_places(line, GLANCE), REPLICATES)
    return _noise_of(proof, frame, history, noise, False)


def proved_noise(
    frame: Frame, history: History, noise: Noise, line: Line, places: Array, harmless: Array
) -> Runs[tuple[Noise, bool]]:
    """The noise at the centre, and whether the table at `places` met smooth, fine shape.

    A `harmless` level is too low to excuse anything, so it is taken as it is.
    """
    if not line.ahead + line.back:  # there is no room for a line
        return replace(noise, probed=True, current=True), False
    proof = _proof(frame, history, noise, harmless)
    yield from proof.narrow(line, places, 1)
    yield from proof.wide(line, WIDE, 1 if noise.probed else LOOKS)
    shaped = proof.shape is not None and not proof.broken
    return replace(_noise_of(proof, frame, history, noise, True), current=not shaped), shaped


def table_places(line: Line, arms: Array, count: int = TABLE_RUNS) -> Array:
    """A narrow table, which under much noise grows with the arms of a stencil."""
    arm = float(np.sqrt(np.mean((arms * arms).sum(axis=1)))) if len(arms) else 0.0
    return line.places(float(np.clip(arm / 20, NARROW, 0.01)) * TABLE_RUNS / count, count)


@dataclass(frozen=True)
class _Memory:
    history: History

    def seen(self) -> Array:
        values = self.history.values[:: 1 + len(self.history.values) // Tuning.RUNS_READ]
        width = self.history.width
        return np.hstack([np.zeros((len(values), width)), values[:, bool(width) :]])


def _format_rounding(frame: Frame, history: History) -> Array:
    """About how much the outputs change over one step of a format in which the simulator reads x.

    That is known to be no shape, so it needs no proof and shortens no length.
    """
    share = float(
        (frame.problem.smallest_steps(frame.centre) / frame.units)[frame.free].max(initial=0)
    )
    return np.asarray(min(share / ARM, Tuning.MOST_ROUNDED) * history.spread)


def _proof(frame: Frame, history: History, noise: Noise, harmless: Array | float = 0.0) -> Proof:
    """Jumps that have been located need no second proof, while the outputs keep their size."""
    centre, width = history.value_at(frame.centre), history.width
    known = noise.jumps_at(centre)
    harmless = harmless + 1e3 * noise.rounding + _format_rounding(frame, history)
    if width:
        residuals = history.residuals_at(frame.centre[None])[0]
        each = np.resize(noise.residuals, width)
        known = np.append(each * (known[0] > 0), known[1:])
        least = min(harmless[0] / (np.abs(residuals).sum() + 1e-300), (harmless[0] / width) ** 0.5)
        harmless = np.append(np.full(width, least), harmless[1:])
    return Proof(
        _Memory(history), measured_outputs(history, frame.centre[None])[0], known, harmless, width
    )


def _noise_of(proof: Proof, frame: Frame, history: History, noise: Noise, proved: bool) -> Noise:
    """Until it is `proved`, a table's level serves as it is."""
    centre, width, kind = history.value_at(frame.centre), history.width, proof.kind
    level = np.fmin(proof.level, proof.harmless) if proved else proof.level
    sigma = np.where(kind == Kind.UNPROVED, np.fmax(level, proof.sigma), proof.nearby)
    sigma = np.where(np.isnan(proof.level), np.nan, sigma)  # failed runs leave the old level
    printed, random, jumps = proof.printed, kind == Kind.FINE, kind == Kind.JUMPS
    if width:
        each = np.where(np.isnan(sigma[:width]), np.resize(noise.residuals, width), sigma[:width])
        noise = replace(noise, residuals=each)
        loud = each >= each.max() / TABLE_ERROR
        sigma = np.append(
            _cost_level(proof, history.residuals_at(frame.centre[None])[0], each), sigma[width:]
        )
        printed = np.append(0.0, printed[width:])
        random, jumps = (np.append(one[:width][loud].any(), one[width:]) for one in (random, jumps))
    random = np.where(np.isnan(sigma), noise.random, random)
    sigma = np.where(np.isnan(sigma), noise.sigma, sigma)
    if proved and noise.probed:  # two tables that agree know the level better than one
        alike = random & (np.abs(np.log(sigma / noise.sigma)) < np.log(TABLE_ERROR))
        sigma = np.where(alike, np.sqrt(sigma * noise.sigma), sigma)
    elif not proved and noise.stated is not None:
        sigma = np.where(random & (sigma > TABLE_ERROR * noise.sigma), sigma, noise.sigma)
    noise = replace(noise, printed=printed, kinked=proof.kinked)
    return noise.with_level(sigma, centre, random, proved, sigma * jumps)


def _cost_level(proof: Proof, residuals: Array, each: Array) -> float:
    """The cost's noise lies between that of independent residuals and that of fully alike ones."""
    table = proof.tables[int(each.argmax())]
    costs = (table.values[:, : each.size] ** 2).sum(axis=1, keepdims=True) / 2
    least, most = cost_noise(residuals, each), (np.abs(residuals) + each) @ each
    return float(np.fmax(np.fmin(Table.of(table.places, costs).level[0], most), least))


class _FrameAxes:
    """The frame's axes, bent to fit the linear constraints, as `calibrate` takes them."""

    def __init__(self, frame: Frame, history: History, seed: int, wanted: float = 0.0) -> None:
        self._frame, self._history, region = frame, history, frame.region()
        # With no multipliers yet, each output is taken to matter in proportion to its spread.
        share = Tuning.OF_WANTED * wanted / history.spread[0] if history.spread[0] else 0.0
        self._negligible = min(share, Tuning.MOST_NEGLIGIBLE) * history.spread
        self._negligible[0] = Tuning.OF_WANTED * wanted
        self._negligible += _format_rounding(frame, history) / TABLE_ERROR
        arms = fit_arms(ARM * np.eye(frame.size), region, central=False).arms
        # An arm that was only shortened or turned keeps the unit of its axis.
        self.directions = arms / np.abs(arms).max(axis=1, keepdims=True)
        self.room = np.column_stack([region.room(-self.directions), region.room(self.directions)])
        self.joint = history.width
        self._direction = random_direction(frame, np.random.default_rng(seed))
        self._pairs: dict[tuple[int, float], Array] = {}

    @property
    def centre(self) -> Array:
        return np.asarray(measured_outputs(self._history, self._frame.centre[None])[0])

    @property
    def immaterial(self) -> Array:
        history = self._history
        slack = np.minimum(history.limits.slack(history.value_at(self._frame.centre)), 1e100)
        steps = np.maximum(
            history.binary * history.spread, np.append(0.0, Tuning.FAR_LIMIT * slack)
        )
        steps = np.maximum(steps, self._negligible)
        return np.append(np.zeros(self.joint), steps[bool(self.joint) :])

    def points(self, axis: int, rung: Rung) -> Array:
        return self._pairs[axis, rung.offsets[0]]

    def pairs(self, offsets: Array) -> Runs[tuple[Array, Array]]:
        rows = np.flatnonzero(offsets[:, 0])
        steps = offsets[rows].T[:, :, None] * self.directions[rows]
        points = self._frame.points(steps.reshape(-1, self._frame.size))
        yield from self._history.evaluate(points)
        points, centre = points.reshape(2, rows.size, -1).transpose(1, 0, 2), self.centre
        changes = np.zeros((len(offsets), 2, centre.size))
        for row, pair in zip(rows.tolist(), points, strict=True):
            self._pairs[row, offsets[row, 0]] = pair
            changes[row] = measured_outputs(self._history, pair) - centre
            offsets[row] *= (pair != self._frame.centre).any(axis=1)
        return offsets, changes

    def line(self, lengths: Array | float) -> Line:
        along, direction = np.linalg.pinv(self.directions), self._direction
        if np.any(lengths != 1):
            direction = (direction @ along * lengths) @ self.directions
            if self._frame.region().room(direction[None])[0] < NARROW * TABLE_RUNS:
                direction = np.min(lengths) * self._direction
        return replace(
            line_along(self._frame, self._history, direction), direction=direction @ along
        )
