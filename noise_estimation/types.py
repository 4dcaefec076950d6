"""Type names shared by both packages."""

from collections.abc import Callable, Generator, Iterable
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
Workers: TypeAlias = int | Callable[[Callable[[Any], Any], Any], Iterable[Any]] | None

T = TypeVar("T")
# A method yields points, one to a row, and is sent their outputs, with NaN for a failed run.
Method: TypeAlias = Generator[Array, Array, T]
# The same for any driver: what is yielded and sent is the driver's own business.
Steps: TypeAlias = Generator[Any, Any, T]

EPSILON = float(np.finfo(float).eps)
