"""Stencils for heavy noise: as wide as it needs, with every variable moving in every arm."""

import numpy as np

from noise_estimation.types import Array

from ...differences.balance import lifting_metric
from ...differences.stencil import Stencil
from ..core.frame import Frame
from ..core.qp import Region
from ..core.scaling import first_scale
from ..models.pooled import PooledModel
from .stencils import fit_arms

# An arm moves each variable by about this share of its size, at most and at least.
WIDEST, _NARROWEST = 0.25, 0.05
# Curvature should lift an arm's end by this many times the noise, and a slope by no more than this.
_LIFT, _RISE = 1.3, 12.0
# No entry of an arm is longer than this, over the typical one.
_PEAK = 1.4
# A variable that keeps its sign may matter on the scale of its own size, down to this share.
_LEAST_SIZE = 0.03
# Sizes change by this factor a stencil, up to a limit, which is low for a variable of one sign.
_WIDENING, _MOST_WIDENING, _OWN_WIDENING = 1.3, 30.0, 1.3
# An arm is held back if its metric is this many times that of the size alone.
_HELD = 2.0


def sized(frame: Frame, x: Array, widening: Array) -> Frame:
    """The frame at x. A variable that keeps its sign may matter on the scale of its own size."""
    problem = frame.problem
    one_signed = ((problem.lower >= 0) | (problem.upper <= 0)) & (problem.start != 0)
    least = _LEAST_SIZE * np.minimum(first_scale(problem, problem.start), frame.scale)
    scale = np.minimum(widening * frame.scale, 2 * (problem.upper - problem.lower))
    own = np.minimum(np.maximum(np.abs(x), least) * np.minimum(widening, _OWN_WIDENING), scale)
    return Frame(
        problem, x, np.where(problem.lower < problem.upper, np.where(one_signed, own, scale), 1.0)
    )


def widened(widening: Array, frame: Frame, metric: Array, misfit: bool) -> Array:
    """Sizes grow where nothing but themselves holds the arms back, and shrink where much does."""
    held = frame.size * WIDEST**2 * frame.per_variable(metric)
    factors = np.where(
        misfit | (held > _HELD**2), 1 / _WIDENING, np.where(held < _HELD, _WIDENING, 1.0)
    )
    return np.asarray(np.clip(widening * factors, 1.0, _MOST_WIDENING))


def first_metric(curvature: Array, noise: float) -> Array:
    """The metric in which the arms are 1, from a Hessian alone."""
    levels, axes = np.linalg.eigh(curvature)
    levels = lifting_metric(np.abs(levels), _LIFT * noise) + 1 / (levels.size * WIDEST**2)
    return np.asarray((axes * levels) @ axes.T)


def wide_metric(model: PooledModel, weights: Array, sigma: Array, paired: bool) -> Array:
    """The same from a pooled model, for the outputs so weighed."""
    noise = float(np.linalg.norm(weights * sigma))
    if model.residuals:  # the change in all of them must stand clear of the noise in all of them
        noise = max(noise, _RISE * float(model.residuals.sigma @ model.residuals.sigma))
    metric = first_metric(model.hessian(weights), noise)
    slopes = weights[:, None] * model.gradient / (_RISE * noise)
    metric = metric + slopes.T @ slopes
    return no_narrower(metric) if paired else metric


def no_narrower(metric: Array) -> Array:
    """Noise that a seed makes smooth would otherwise shrink the arms to nothing."""
    levels, axes = np.linalg.eigh(metric)
    return np.asarray((axes * np.minimum(levels, 1 / _NARROWEST**2)) @ axes.T)


def wide_stencil(metric: Array, region: Region, rng: np.random.Generator) -> Stencil:
    """Central arms along a fresh rotation, with no single variable moved very far."""
    size = len(metric)
    rotation = np.linalg.qr(rng.standard_normal((size, size)))[0]
    rotation = np.clip(rotation, -_PEAK / size**0.5, _PEAK / size**0.5)
    # Arms of unequal length tell curvature from the level.
    rotation *= rng.uniform(0.8, 1.2, (size, 1)) / np.linalg.norm(rotation, axis=1, keepdims=True)
    levels, axes = np.linalg.eigh(metric)
    arms = rotation @ (axes / np.sqrt(levels)) @ axes.T
    if len(region.rows):
        return fit_arms(arms, region, central=True)
    return Stencil(arms, -np.ones(size))  # the bounds cut each entry short by itself
