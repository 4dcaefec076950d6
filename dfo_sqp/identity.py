"""What a journal can know of a simulator, to tell it from another."""

import hashlib
from numbers import Real
from typing import Any

import numpy as np

from .evaluation.simulator import PlainSimulator, Simulator
from .external.program import ExternalProgram


def about(simulator: Simulator | PlainSimulator) -> dict[str, Any]:
    """Code cannot be compared, but its numbers can."""
    program = getattr(simulator.fun, "__self__", simulator.fun)
    if isinstance(program, ExternalProgram):
        return {"simulator": program.fingerprint()}
    sources = simulator.sources if isinstance(simulator, Simulator) else ()
    numbers = [
        np.asarray(value, float).tobytes()
        for value in (*simulator.args, *(value for one in sources for value in one.args))
        if isinstance(value, Real) or (isinstance(value, np.ndarray) and value.dtype.kind in "iuf")
    ]
    return {"simulator": hashlib.sha256(b"|".join(numbers)).hexdigest() if numbers else None}
