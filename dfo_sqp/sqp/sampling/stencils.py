"""Lay a stencil's arms along the axes of an ellipsoid, bent to fit inside the linear constraints.

`differences.formulas.fitted_offsets` does this for a box, where an arm along an axis never bends.
"""

import numpy as np
from scipy import linalg

from noise_estimation.types import Array

from ...differences.stencil import Stencil
from ..core.qp import Region, project
from ..tuning import StencilsTuning as Tuning


def build_stencil(
    metric: Array, region: Region, central: bool, rng: np.random.Generator, rotate: bool
) -> Stencil:
    """Arms of about unit length in `metric`, along the faces close by and then away from each."""
    levels, axes = np.linalg.eigh(metric)
    levels = np.maximum(levels, 1e-15 * levels[-1])
    faces = _near_faces(axes / np.sqrt(levels), region)
    if len(faces):
        along = linalg.null_space(faces)
        levels, axes = np.linalg.eigh(along.T @ metric @ along)
        levels, axes = np.maximum(levels, 1e-15 * levels.max(initial=0.0)), along @ axes
    arms = (axes / np.sqrt(levels)).T
    if rotate and len(arms) > 1:
        # New directions each time teach the model its cross terms, and average frozen noise.
        arms = np.linalg.qr(rng.standard_normal((len(arms), len(arms))))[0] @ arms
    if len(faces):
        away = np.linalg.pinv(faces).T
        lengths = np.sqrt(np.abs(((away @ metric) * away).sum(axis=1)))
        arms = np.concatenate([arms, away / lengths[:, None]])
    arms *= rng.uniform(0.9, 1.1, (len(arms), 1)) * rng.choice([-1.0, 1.0], (len(arms), 1))
    return fit_arms(arms, region, central)


def fit_arms(arms: Array, region: Region, central: bool) -> Stencil:
    """Turn, shorten or bend each arm into the region. One with no room at all is dropped."""
    ahead, behind = np.minimum(region.room(arms), 1.0), np.minimum(region.room(-arms), 1.0)
    longer, shorter = np.maximum(ahead, behind), np.minimum(ahead, behind)
    fitted = arms * np.where(ahead >= behind, longer, -longer)[:, None]
    for index in np.flatnonzero(longer < Tuning.SHORTEST_ARM):
        for sign in (1.0, -1.0):
            bent = project(sign * arms[index], region)
            if bent is not None and bent @ bent > fitted[index] @ fitted[index]:
                fitted[index], shorter[index] = bent, 0.0
    keep = np.abs(fitted).max(axis=1) > 1e-7 * np.abs(arms).max(axis=1)
    two_sided = shorter > Tuning.SHORTEST_ARM * longer
    mirror = np.where(two_sided, -shorter / longer, 0.5)
    return Stencil(fitted[keep], mirror[keep] if central else np.empty(0))


def _near_faces(semi_axes: Array, region: Region) -> Array:
    """Independent normals of the faces that cut deep into the ellipsoid, nearest first."""
    normals = np.concatenate([np.eye(len(semi_axes)), region.rows])
    gaps = np.minimum(-np.append(region.low, region.lower), np.append(region.high, region.upper))
    depth = gaps / np.linalg.norm(np.concatenate([semi_axes, region.rows @ semi_axes]), axis=1)
    near = depth < Tuning.SHORTEST_ARM
    if not near.any():
        return normals[:0]
    weighted = normals[near] / (0.01 + depth[near, None])
    triangle, order = linalg.qr(weighted.T, mode="r", pivoting=True, check_finite=False)
    rank = int((np.abs(triangle.diagonal()) > 1e-3).sum())
    return np.asarray(normals[near][order[:rank]])


def cluster_steps(anchor: Array, width: float, region: Region, rng: np.random.Generator) -> Array:
    """A step as near `anchor` as the region allows, and a forward stencil around it."""
    inside = project(anchor, region)
    anchor = np.zeros(anchor.size) if inside is None else inside
    metric = np.eye(anchor.size) / width**2
    arms = build_stencil(metric, region.seen_from(anchor), False, rng, rotate=True).arms
    return np.vstack([anchor, anchor + arms])
