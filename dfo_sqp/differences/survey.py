"""Before differencing: the outputs at x, their noise, and each variable's length."""

from dataclasses import dataclass, replace

import numpy as np

from noise_estimation.box import Box
from noise_estimation.calibration import GLANCE, Calibration, calibrate, glance_places
from noise_estimation.ladder import Prior
from noise_estimation.lengths import guessed_lengths
from noise_estimation.line import Line
from noise_estimation.proof import Proof
from noise_estimation.trend import Table
from noise_estimation.types import EPSILON, Array, Indices, Mask, Method
from noise_estimation.verdict import BOUND_OVER_SIGMA

from ..problem.settings import noise_per_output
from .columns import Columns, Site, Tangent, plan_columns

# The runs of a narrow table, and of one that saves runs; and the most wide tables.
_TABLE, _SHORT_TABLE, _LOOKS = 10, 8, 5
# One replicate and the first look for jumps come on top of a method's allowance.
_PROOF_RUNS = 6


class NoValue(Exception):
    """The function failed at the very point asked about."""


@dataclass(frozen=True)
class Known:
    """What the user has said: the bounds, and perhaps the noise, the lengths and the sparsity."""

    lower: Array
    upper: Array
    noise: Array | None = None
    scale: Array | None = None
    pattern: Mask | None = None


def survey(
    x: Array, known: Known, rng: np.random.Generator, frugal: bool, bends: bool = False
) -> Method[tuple[Site, int]]:
    """The site, and the runs spent on it. `frugal` keeps these few.

    With `bends`, the lengths are to serve second differences.
    """
    lower, upper, free = known.lower, known.upper, known.lower < known.upper
    scale = np.full(x.size, np.nan) if known.scale is None else known.scale
    given = ~np.isnan(scale)
    guess = np.where(given, np.minimum(scale, upper - lower), guessed_lengths(x, lower, upper))
    if not free.any():
        (values,) = yield x[None]
        return _site(x, known, values, 0 * values, 0 * values, guess), 1
    box, count = Box(x, lower, upper, rng), _SHORT_TABLE if frugal else _TABLE
    # The first table shares its batch with x itself.
    line = box.random_line(guess)
    places = glance_places(line, count if known.noise is None else GLANCE)
    (centre,) = (yield from line.run(places, True))[places == 0]
    site = _site(x, known, centre, 0 * centre, 0 * centre, guess)
    if known.pattern is not None and len(known.pattern) != centre.size:
        raise ValueError(
            f"sparsity has {len(known.pattern)} rows, but the function has {centre.size} outputs."
        )
    stated = 0.0 if known.noise is None else noise_per_output(known.noise, centre.size)
    proof = Proof(box, centre, stated / BOUND_OVER_SIGMA)
    if known.noise is None and (given & free).any():
        yield from proof.accept_detail(box.random_line(guess * given))
    axes = _BoxAxes(box, site, plan_columns(site, known.pattern, split=False))
    variables = axes.columns.variable
    axes.room[given[variables]] = 0.0
    prior = Prior.of(x[variables], guess[variables], (upper - lower)[variables], given[variables])
    prior = replace(prior, plausible=prior.given, bends=bends)
    looks = 0 if given[variables].all() else _LOOKS
    found = yield from calibrate(axes, prior, proof, count, looks, owed=known.noise is None)
    site = _calibrated(site, known, variables, given, found, proof)
    if not (given & free).any():  # with a given length, the local slope is not the one wanted
        direction = np.zeros(x.size)
        direction[variables] = proof.finest[0].direction * guess[variables]
        site = replace(site, tangent=_tangent(direction, proof.finest[1], site))
    return site, box.runs - _PROOF_RUNS


def _tangent(direction: Array, table: Table, site: Site) -> Tangent:
    reach, degree = np.abs(table.places).max(), min(table.places.size - 2, 4)
    powers = np.vander(table.places / reach, degree + 1, increasing=True)
    weights, lower = (np.linalg.pinv(one)[1] / reach for one in (powers, powers[:, :-1]))
    changes = table.values - site.values
    noise = 2 * BOUND_OVER_SIGMA * np.linalg.norm(weights) * np.maximum(table.level, site.sigma)
    return Tangent(direction, weights @ changes, noise + np.abs((weights - lower) @ changes))


class _BoxAxes:
    """The variables, as `calibrate` takes them. Those that share no output move together."""

    joint = 0

    def __init__(self, box: Box, site: Site, columns: Columns) -> None:
        self._box, self._site, self.columns = box, site, columns
        self._units = site.size[columns.variable, None]
        self.room = np.column_stack(columns.room(site)) / self._units
        self.centre, self.immaterial = site.values, np.zeros(site.values.size)

    def pairs(self, offsets: Array) -> Method[tuple[Array, Array]]:
        method = self.columns.run(self._site, offsets * self._units)
        try:
            method.send((yield from self._box.evaluate(next(method))))
        except StopIteration as end:
            taken, changes = end.value
        return taken / self._units, changes

    def line(self, lengths: Array) -> Line:
        size, variables = self._site.size.copy(), self.columns.variable
        size[variables] *= lengths
        line = self._box.random_line(size)
        return replace(line, direction=line.direction[variables] / self._units[:, 0])


def _calibrated(
    site: Site, known: Known, variables: Indices, given: Mask, found: Calibration, proof: Proof
) -> Site:
    guess, names = site.size, variables.tolist()
    size, limit, unseen = guess.copy(), guess.copy(), np.zeros(guess.size, bool)
    size[variables] *= found.factors
    limit[variables] *= found.limits
    unseen[variables] = ~found.seen & ~given[variables]
    rungs = {
        k: (guess[k] * one.offsets, one.changes)
        for k, one in zip(names, found.rungs, strict=True)
        if one
    }
    # How much each output changes over the lengths, by the rungs or else by its table.
    slopes = [np.abs(changes[0] / offsets[0]) * size[k] for k, (offsets, changes) in rungs.items()]
    if not slopes:
        slopes = [[one.spread[k] / np.ptp(one.places) for k, one in enumerate(proof.tables)]]
    variation = np.nan_to_num(np.fmax.reduce(slopes, axis=0))
    return replace(
        _site(site.x, known, site.values, proof.nearby, variation, size),
        limit=limit,
        unseen=unseen,
        rungs=rungs,
        trends={
            names[axis]: one.slope / (one.offsets[0] * guess[names[axis]])
            for axis, one in found.trends.items()
        },
        kinks={
            names[axis]: 2 * np.abs(one.bend) / (one.size * guess[names[axis]])
            for axis, one in found.kinks.items()
        },
    )


def _site(
    x: Array, known: Known, values: Array, sigma: Array, variation: Array, size: Array
) -> Site:
    if np.isnan(values).all():
        raise NoValue
    sigma = np.maximum(sigma, EPSILON * np.maximum(np.abs(values), variation) / 4 + 1e-200)
    return Site(x, known.lower, known.upper, values, sigma, variation, size, size, size < 0, {})
