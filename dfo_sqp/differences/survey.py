"""Before differencing: the outputs at x, their noise, and each variable's length."""

from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from noise_estimation.ladder import Prior
from noise_estimation.lengths import guessed_lengths
from noise_estimation.probe import FIRST_SPACING, LINE_LENGTH, Line, Probe, probe, random_line
from noise_estimation.survey import Survey
from noise_estimation.types import EPSILON, Array, Mask, Method
from noise_estimation.verdict import BOUND_OVER_SIGMA, NoiseStatus

from ..problem.settings import noise_per_output
from .columns import Site, plan_columns

# The runs of a line that saves runs, and of one that only checks the lengths against a stated
# noise.
_SHORT_LINE, _WITNESS_LINE = 8, 3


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
    """The site, and the runs spent on it. `frugal` keeps these few where variables are few.

    With `bends`, the lengths are to serve second differences.
    """
    lower, upper, free = known.lower, known.upper, known.lower < known.upper
    scale = np.full(x.size, np.nan) if known.scale is None else known.scale
    given = ~np.isnan(scale)
    guess = np.where(given, np.minimum(scale, upper - lower), guessed_lengths(x, lower, upper))
    if not free.any():
        (values,) = yield x[None]
        return _site(x, known, values, 0 * values, 0 * values, guess), 1
    frugal, first_rng = frugal and free.sum() < 3, deepcopy(rng)
    rng.random()  # a later call on the same generator gets another line

    def line_at(factors: Array) -> Line:
        size = guess.copy()
        size[variables] *= factors
        return random_line(x, lower, upper, size, deepcopy(first_rng))

    def probing(line: Line, lines: int) -> Method[Probe]:
        if known.noise is not None:
            return probe(line, FIRST_SPACING, _WITNESS_LINE, 1)
        if frugal:
            return probe(line, FIRST_SPACING / 3, _SHORT_LINE, lines, (NoiseStatus.NOT_SMOOTH,))
        return probe(line, FIRST_SPACING, LINE_LENGTH, lines)

    def run(offsets: Array) -> Method[tuple[Array, Array]]:
        taken, changes = yield from found.remembering(columns.run(site, offsets * units[:, None]))
        return taken / units[:, None], changes

    variables = np.flatnonzero(free)
    found = Survey(line_at, lambda points: (points - x)[:, variables] / units, probing)
    yield from found.first_line(np.ones(variables.size))
    site = _site(x, known, found.centre, 0 * found.centre, 0 * found.centre, guess)
    if known.noise is not None:
        found.state(noise_per_output(known.noise, site.values.size) / BOUND_OVER_SIGMA)
    if known.pattern is not None and len(known.pattern) != site.values.size:
        raise ValueError(
            f"sparsity has {len(known.pattern)} rows, but the function has {site.values.size} "
            "outputs."
        )
    columns = plan_columns(site, known.pattern, split=False)
    variables = columns.variable
    units = guess[variables]
    found.room, found.run = np.column_stack(columns.room(site)) / units[:, None], run
    found.room[given[variables]] = 0.0
    prior = Prior.of(x[variables], units, (upper - lower)[variables], given[variables])
    lengths = yield from found.measure(
        replace(prior, plausible=prior.given, bends=bends), 2 if frugal else 6
    )

    size, limit, unseen = guess.copy(), guess.copy(), np.zeros(x.size, bool)
    size[variables], limit[variables] = units * lengths.factors, units * lengths.limits
    unseen[variables] = ~lengths.seen & ~prior.given
    rungs = {
        int(variable): (unit * rung.offsets, rung.changes)
        for variable, unit, rung in zip(variables, units, lengths.rungs, strict=True)
        if rung
    }
    # How much each output changes over the lengths, by the rungs or else by the line.
    slopes = [np.abs(changes[0] / offsets[0]) * size[k] for k, (offsets, changes) in rungs.items()]
    on_line = [np.ptp(one.values) / (one.values.size * one.spacing) for one in found.probe.findings]
    variation = np.nan_to_num(np.fmax.reduce(slopes or [on_line], axis=0))
    site = _site(x, known, found.centre, found.sigma, variation, size)
    return replace(site, limit=limit, unseen=unseen, rungs=rungs), found.runs


def _site(
    x: Array, known: Known, values: Array, sigma: Array, variation: Array, size: Array
) -> Site:
    if np.isnan(values).all():
        raise NoValue
    sigma = np.maximum(sigma, EPSILON * np.maximum(np.abs(values), variation) / 4 + 1e-200)
    return Site(x, known.lower, known.upper, values, sigma, variation, size, size, size < 0, {})
