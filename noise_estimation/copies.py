"""Warn of a random generator that is copied to workers, where each copy gives the same numbers."""

import os
import random
import types
import warnings
from contextlib import suppress
from typing import Any

import numpy as np

_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_WARNING = (
    "The function carries a random generator, and each worker gets a copy of it. The copies give "
    "the same numbers, so the noise looks smaller than it is. Make the generator inside "
    "the function, "
    "with numpy.random.default_rng(); or, in dfo_sqp, from the seed that seeded=True passes."
)


def warn_of_generators(function: object) -> None:
    """Look through all that would be sent with `function`, and the globals that its code names."""
    import cloudpickle

    found: list[object] = []

    class Finder(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, thing: Any) -> Any:
            named = [thing]
            if isinstance(thing, types.FunctionType):  # a worker makes these again, just alike
                named = [thing.__globals__.get(name) for name in thing.__code__.co_names]
            found.extend(one for one in named if _repeats(one))
            return super().reducer_override(thing)

    # What cannot be pickled gets its own error, from the pool.
    with suppress(Exception), open(os.devnull, "wb") as nowhere:
        Finder(nowhere).dump(function)
    if found:
        warnings.warn(_WARNING, UserWarning, stacklevel=2)


def _repeats(thing: object) -> bool:
    return isinstance(thing, _GENERATORS) and not isinstance(thing, random.SystemRandom)
