"""The interval at which noise and truncation cost the same.

`intervals` spends runs to measure the truncation, one variable at a time. The solver reads it off
its model at no cost, for all directions at once: as a metric, in which the interval is 1.
"""

import numpy as np

from noise_estimation.types import Array

# Curvature lifts the end of a forward arm by this many times the noise, where the two balance.
_FORWARD_LIFT = 2.0
# The loss from noise in central differences is about (variables / lift / 8) times the noise.
_CENTRAL_LIFT_PER_VARIABLE = 1.0
_LEAST_CENTRAL_LIFT = 20.0
# Whatever the remainder, curvature should lift an arm's end by between these many times the noise.
_LIFT_OVER_NOISE = (3.0, 1000.0)


def balancing_share(noise: Array, truncation: Array, order: int) -> Array:
    """The multiple of an interval that has the least error, given its own two errors."""
    return np.asarray((noise / (order**0.5 * truncation)) ** (1 / (order + 1)))


def curvature_metric(curvature: Array, noise: float, central: bool) -> Array:
    """The metric for a function of which only the Hessian is known."""
    lift = _FORWARD_LIFT
    if central:
        lift = max(_CENTRAL_LIFT_PER_VARIABLE * len(curvature), _LEAST_CENTRAL_LIFT)
    return lifting_metric(curvature, lift * noise)


def remainder_metric(curvatures: Array, remainders: Array) -> Array:
    """One over each squared interval, at whose end a cubic remainder matches the noise.

    `curvatures` are in units of the noise, and `remainders` are variances relative to them.
    """
    least, most = (lifting_metric(curvatures, lift) for lift in _LIFT_OVER_NOISE[::-1])
    return np.asarray(np.clip((curvatures**2 * remainders) ** (1 / 3), least, most))


def lifting_metric(curvature: Array, lift: float) -> Array:
    """The metric in which curvature lifts the end of a unit arm by `lift`."""
    return curvature / (2 * lift)
