"""Make a Lagrangian's Hessian positive definite without spoiling it where it matters."""

import numpy as np

from noise_estimation.types import Array

from ..tuning import CurvatureTuning as Tuning


def split_space(normals: Array) -> tuple[Array, Array]:
    """Orthonormal columns for the directions along the given faces, and for those across them."""
    size = normals.shape[1]
    if not len(normals):
        return np.eye(size), np.empty((size, 0))
    _, singular, axes = np.linalg.svd(normals)
    rank = int((singular > 1e-6).sum())
    return axes[rank:].T, axes[:rank].T


def convexified(hessian: Array, normals: Array, floor: float) -> tuple[Array, Array]:
    """A matrix with eigenvalues of at least `floor`, and what was added along the active faces.

    Only the curvature along the faces decides the step, and at a solution only that is positive.
    So it is kept where it can be, and mirrored where it is negative.
    """
    levels, axes = np.linalg.eigh(hessian)
    floor = max(floor, Tuning.FLATTEST_SHARE * max(-levels[0], levels[-1]))
    if levels[0] >= floor:
        return hessian, np.zeros(hessian.shape)
    along = len(levels)
    if levels[0] < -floor and len(normals):
        parts = [
            (basis, *np.linalg.eigh(basis.T @ hessian @ basis)) for basis in split_space(normals)
        ]
        along = len(parts[0][1])
        levels = np.concatenate([part_levels for _, part_levels, _ in parts])
        axes = np.concatenate([basis @ part_axes for basis, _, part_axes in parts], axis=1)
    added = (np.abs(levels) - levels)[:along]
    convex = (axes * np.maximum(np.abs(levels), floor)) @ axes.T
    return convex, (axes[:, :along] * added) @ axes[:, :along].T


def downhill_nudge(mirrored: Array, gradient: Array, floor: float, radius: float) -> Array:
    """A change to the gradient that leads off a saddle, where the gradient alone would rest."""
    if mirrored.trace() * (Tuning.NUDGE * radius) ** 2 <= Tuning.SADDLE_DEPTH * floor:
        return np.zeros(gradient.size)
    levels, axes = np.linalg.eigh(mirrored)
    slope, wanted = gradient @ axes[:, -1], Tuning.NUDGE * radius * levels[-1] / 2
    if abs(slope) > wanted / 100 and slope**2 > 10 * floor * levels[-1]:
        return np.zeros(gradient.size)
    return np.asarray(np.copysign(wanted, slope) * axes[:, -1])
