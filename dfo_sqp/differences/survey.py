"""Before differencing: the outputs at x, their noise, and a first guess at the function's scale."""

from dataclasses import replace

import numpy as np

from noise_estimation.probe import (
    FIRST_SPACING,
    LINE_LENGTH,
    Finding,
    Line,
    Probe,
    probe,
    random_line,
    typical_size,
)
from noise_estimation.types import EPSILON, Array, Method
from noise_estimation.verdict import BOUND_OVER_SIGMA, NoiseStatus

from ..problem.settings import noise_per_output
from .columns import Site

_SHORT_LINE = 8
# "Noise" this large a share of the values may be the function's own waves, too fast for the line.
_SUSPECT_SHARE = 0.05
_CLOSER_LOOK = 0.0113


class NoValue(Exception):
    """The function failed at the very point asked about."""


def survey(
    x: Array,
    bounds: tuple[Array, Array],
    noise: Array | None,
    rng: np.random.Generator,
    frugal: bool,
) -> Method[tuple[Site, int]]:
    """The site, and the runs spent on it. `frugal` keeps these few where variables are few."""
    lower, upper = bounds
    free, size = int((lower < upper).sum()), typical_size(x, lower, upper)
    if noise is not None or not free:
        (values,) = yield x[None]
        stated = noise_per_output(np.zeros(1) if noise is None else noise, values.size)
        variation, spent = np.maximum(np.abs(values), 1.0), 1
        sigma = np.where(stated > 0, stated / BOUND_OVER_SIGMA, EPSILON * variation)
    else:
        found = yield from _probe(random_line(x, lower, upper, rng), frugal and free < 3)
        values, spent = found.centre, found.runs
        variation = np.array([_variation(finding) for finding in found.findings])
        sigma = np.maximum(found.sigma, EPSILON * variation / 4)
        if values.size == 1:
            size = size * _own_scale(found.findings[0], float(sigma[0]))
    if np.isnan(values).all():
        raise NoValue
    sigma = np.maximum(sigma, EPSILON * np.abs(values) / 4 + 1e-200)
    return Site(x, lower, upper, values, sigma, variation, size), spent


def _probe(line: Line, frugal: bool) -> Method[Probe]:
    if frugal:
        accept = (NoiseStatus.SMOOTH, NoiseStatus.NOT_SMOOTH, NoiseStatus.SPACING_TOO_LARGE)
        found = yield from probe(line, FIRST_SPACING / 3, _SHORT_LINE, 2, accept)
    else:
        found = yield from probe(line, FIRST_SPACING, LINE_LENGTH, 4)
    sizes = np.array([np.fmax.reduce(np.abs(one.values)) for one in found.findings])
    suspect = found.sigma > _SUSPECT_SHARE * sizes
    if not suspect.any() or (frugal and found.runs > _SHORT_LINE):
        return found
    closer = yield from probe(line, _CLOSER_LOOK * FIRST_SPACING, _SHORT_LINE, 1)
    waves = suspect & (closer.sigma < found.sigma / 10)
    findings = [
        new if wave and new.verdict.status != NoiseStatus.CONSTANT else old
        for old, new, wave in zip(found.findings, closer.findings, waves, strict=False)
    ]
    return replace(found, findings=findings or found.findings, runs=found.runs + closer.runs)


def _variation(finding: Finding) -> float:
    """The change over a variable's whole size, at the slope seen on the line."""
    values = finding.values
    return float(np.fmax.reduce(values) - np.fmin.reduce(values)) / (values.size * finding.spacing)


def _own_scale(finding: Finding, sigma: float) -> float:
    """The length over which the slope changes, if the line shows it to be under the size of x."""
    known = np.flatnonzero(np.isfinite(finding.values))
    if known.size < _SHORT_LINE:
        return 1.0
    weights = np.linalg.pinv((known - known.mean())[:, None] ** np.arange(4))
    _, first, second, third = np.abs(weights @ (finding.values[known] - finding.values[known[0]]))
    if third <= 10 * sigma * np.linalg.norm(weights[3]):
        return 1.0
    length = max(np.sqrt(first / (6 * third)), second / (3 * third), 1.0)
    return float(min(length * finding.spacing, 1.0))
