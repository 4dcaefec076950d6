"""Quasi-Newton updates that know the noise."""

import numpy as np

from noise_estimation.types import Array


def secant_update(hessian: Array, step: Array, change: Array, error: float) -> Array:
    """Powell's damped BFGS, skipping a pair whose curvature is no clearer than its `error`."""
    expected = hessian @ step
    modelled, measured = float(step @ expected), float(step @ change)
    if not modelled > 0 or max(modelled, abs(measured)) < 3 * error:
        return hessian
    if measured < 0.2 * modelled:
        share = 0.8 * modelled / (modelled - measured)
        change, measured = share * change + (1 - share) * expected, 0.2 * modelled
    return hessian + np.outer(change, change / measured) - np.outer(expected, expected / modelled)


def stretched(hessian: Array, arms: Array, bends: Array, error: float) -> Array:
    """The Hessian, rescaled along each arm to agree with its second difference within `error`."""
    known = np.isfinite(bends)
    if not known.any():
        return hessian
    arms, bends = arms[known], np.abs(bends[known])
    modelled = ((arms @ hessian) * arms).sum(axis=1)
    wanted = np.clip(modelled, bends - error, bends + error)
    # One stencil may lower the curvature only so far: the constraints' share may be unknown yet.
    factors = np.sqrt(np.maximum(wanted / modelled, 0.1))
    stretch = np.eye(len(hessian)) + (arms.T * (factors - 1)) @ np.linalg.pinv(arms.T, rcond=1e-8)
    return np.asarray(stretch.T @ hessian @ stretch)
