"""Runs that need no model: all round a point at one distance, or in a small cluster."""

import numpy as np

from noise_estimation.types import Array, Mask

from ..core.qp import Region, project
from .stencils import build_stencil, fit_arms


def poll_steps(distance: float, region: Region, faces: Array, rng: np.random.Generator) -> Array:
    """Both ways along fresh orthogonal directions, which follow `faces` and the region's own."""
    size = region.low.size
    held = region.with_rows(faces, np.full(len(faces), -np.inf), np.zeros(len(faces)))
    arms = build_stencil(np.eye(size) / distance**2, held, False, rng, rotate=True).arms
    return fit_arms(arms, region, central=True).steps() if len(arms) else arms


def axis_steps(distances: Array, region: Region) -> Array:
    """Both ways along each axis. One variable alone often breaks fewer constraints than all do."""
    return fit_arms(np.diag(distances), region, central=True).steps()


def joint_steps(steps: Array, better: Mask, scores: Array, region: Region) -> Array:
    """The sums of the best two of the `better` steps along axes, of the best three, and so on."""
    ranked = steps[better][scores[better].argsort()]
    first = np.unique(np.abs(ranked).argmax(axis=1), return_index=True)[1]
    sums = np.cumsum(ranked[np.sort(first)], axis=0)[1:]
    return np.asarray(sums[region.room(sums) >= 1 - 1e-9])


def simplex_steps(arms: Array, region: Region) -> Array:
    """The arms and one run opposite them all: the fewest that leave no side unseen."""
    opposite = -arms.sum(axis=0, keepdims=True) / len(arms) ** 0.5
    return fit_arms(np.vstack([arms, opposite]), region, central=False).steps()


def cluster_steps(anchor: Array, width: float, region: Region, rng: np.random.Generator) -> Array:
    """A step as near `anchor` as the region allows, and a forward stencil around it."""
    inside = project(anchor, region)
    anchor = np.zeros(anchor.size) if inside is None else inside
    metric = np.eye(anchor.size) / width**2
    arms = build_stencil(metric, region.seen_from(anchor), False, rng, rotate=True).arms
    return np.vstack([anchor, anchor + arms])
