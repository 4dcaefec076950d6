"""The simulator of the examples on long runs: the lightest tank that holds 10 cubic metres."""

import math

import dfo_sqp

PROBLEM = {
    "x0": [1.0, 1.0],
    "bounds": [(0.1, 5), (0.1, 5)],
    "constraints": dfo_sqp.OutputConstraint(lb=10),
}


def simulate(x):
    """The area and the volume, to three decimals."""
    radius, height = x
    return round(2 * math.pi * radius * (radius + height), 3), round(
        math.pi * radius**2 * height, 3
    )
