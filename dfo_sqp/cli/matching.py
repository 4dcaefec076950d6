"""A simulator's column at the rows of a fit's data."""

import numpy as np

from noise_estimation.types import Array

from ..external.numbers import Unreadable
from ..problem.targets import Target

# Data this near the end of the simulator's range, as a share of that end, differ only by rounding.
_ROUNDING = 1e-4
# Interpolation is doubted once its error is this share of the data's range.
_COARSE = 0.02


def at_data(target: Target, values: Array, axis: Array | None) -> tuple[Array, str]:
    """A value for each row of the data, and any doubt. With no `axis`, rows pair by position."""
    name, wanted, measured = target.name, target.against, target.measured
    if axis is None or np.array_equal(axis, wanted):
        if np.size(values) != target.data.size:
            raise Unreadable(
                f"{name!r} has {np.size(values)} rows, but its target has {target.data.size}. "
                "Print one for each row of the data, or name a column of both in target.against"
            )
        return values, ""
    if np.isnan(wanted[measured]).any():
        raise Unreadable(f"the data of {name!r} lack {target.axis!r} in a row. Fill it in")
    if np.size(values) != axis.size:
        raise Unreadable(f"{name!r} must have one value for each {target.axis!r}")
    steps = np.diff(axis)
    in_order = (steps >= 0).all() or (steps <= 0).all()
    if not (in_order or (np.unique(axis).size == axis.size and np.isin(wanted, axis).all())):
        raise Unreadable(
            f"the simulator's {target.axis!r} rises and falls, so {name!r} cannot be interpolated "
            "in it. Print it at the data's own rows, or remove target.against"
        )
    order = np.argsort(axis, kind="stable")
    axis, values = axis[order], np.atleast_1d(values)[order]
    low, high = axis[[0, -1]] + np.array([-_ROUNDING, _ROUNDING]) * np.abs(axis[[0, -1]])
    for outside in wanted[measured & ((wanted < low) | (wanted > high))]:
        raise Unreadable(
            f"the data of {name!r} have {target.axis} = {outside:g}, outside the simulator's range "
            f"of {axis[0]:g} to {axis[-1]:g}. Simulate further, or remove that row"
        )
    error = _interpolation_error(axis, values, wanted[measured])
    doubt = (
        f"{name!r} is interpolated between rows so far apart that it may be off by {error:.2g}. "
        f"Print it at more values of {target.axis!r}"
    )
    coarse = error > _COARSE * np.ptp(target.data[measured]) > 0
    return np.interp(np.nan_to_num(wanted), axis, values), doubt * bool(coarse)


def _interpolation_error(axis: Array, values: Array, wanted: Array) -> float:
    """The largest gap between a chord and the parabola through one more row."""
    axis, first = np.unique(axis, return_index=True)
    if axis.size < 3:
        return 0.0
    bends = np.diff(np.diff(values[first]) / np.diff(axis)) / (axis[2:] - axis[:-2])
    left = np.clip(np.searchsorted(axis, wanted) - 1, 0, axis.size - 2)
    products = (wanted - axis[left]) * (axis[left + 1] - wanted)
    return float(np.abs(bends[np.minimum(left, bends.size - 1)] * products).max())
