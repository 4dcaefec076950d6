"""Measure the noise in a function from its values alone (Moré and Wild, 2011)."""

from .api import ecnoise, estimate_noise
from .estimate import NoiseEstimate
from .runs import SimulationFailed
from .verdict import NoiseStatus

__all__ = ["NoiseEstimate", "NoiseStatus", "SimulationFailed", "ecnoise", "estimate_noise"]
