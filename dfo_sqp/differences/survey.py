"""Before differencing: the outputs at x, their noise, and a first guess at the function's scale."""

from dataclasses import replace

import numpy as np

from noise_estimation.probe import (
    FIRST_SPACING,
    Finding,
    Line,
    Probe,
    probe,
    probe_past_shape,
    random_line,
    typical_size,
)
from noise_estimation.types import EPSILON, Array, Method
from noise_estimation.verdict import BOUND_OVER_SIGMA, NoiseStatus

from ..problem.settings import noise_per_output
from .columns import Site

_SHORT_LINE = 8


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
        own = _own_scale(found.findings[0], float(sigma[0])) if values.size == 1 else 1.0
        # Only a line far shorter than the first has shown the noise: so the scale is shorter too.
        shortest = min(finding.spacing for finding in found.findings) / FIRST_SPACING
        size = size * min(own, 10 * shortest)
    if np.isnan(values).all():
        raise NoValue
    sigma = np.maximum(sigma, EPSILON * np.abs(values) / 4 + 1e-200)
    return Site(x, lower, upper, values, sigma, variation, size), spent


def _probe(line: Line, frugal: bool) -> Method[Probe]:
    if not frugal:
        return (yield from probe_past_shape(line, probe(line)))
    accept = (NoiseStatus.SMOOTH, NoiseStatus.NOT_SMOOTH, NoiseStatus.SPACING_TOO_LARGE)
    found = yield from probe_past_shape(
        line, probe(line, FIRST_SPACING / 3, _SHORT_LINE, 2, accept)
    )
    failed = any(np.isnan(finding.values).any() for finding in found.findings)
    if failed and not np.isnan(found.centre).all():  # near the domain's end
        closer = yield from probe_past_shape(line, probe(line, FIRST_SPACING / 1e3, _SHORT_LINE, 4))
        return replace(closer, runs=found.runs + closer.runs)
    return found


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
