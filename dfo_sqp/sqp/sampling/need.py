"""What sampling must know of the step in hand."""

from typing import Protocol

from noise_estimation.types import Array, Mask


class Need(Protocol):
    """`steps.plan.Plan` has the meaning of each entry."""

    @property
    def move(self) -> Array: ...
    @property
    def gain(self) -> float: ...
    @property
    def doubt(self) -> float: ...
    @property
    def near_floor(self) -> bool: ...
    @property
    def at_floor(self) -> bool: ...
    @property
    def watched(self) -> Mask: ...
    @property
    def importance(self) -> Array: ...
