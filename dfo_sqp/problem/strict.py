"""Constraints that no run may break. Each is cheap, and is worked out before a run is made."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, minimize

from noise_estimation.inputs import real_array
from noise_estimation.types import Array

from .constraints import Block, LinearRows

# A start that is moved goes this share of its violation beyond the limit; the first that works.
_MARGINS = (1e-3, 1e-6, 0.0)


@dataclass(frozen=True)
class StrictBlocks:
    """Called with a point, it says which of the blocks that breaks; nothing if none."""

    blocks: Sequence[Block]

    def __call__(self, x: Array) -> str:
        for block in self.blocks:
            try:
                kept = bool((_slack(block, x) >= 0).all())
            except Exception:  # it worked at the start, so it is undefined at this point
                kept = False
            if not kept:
                return block.name
        return ""

    def moved_inside(self, start: Array, lower: Array, upper: Array, linear: LinearRows) -> Array:
        """The start if it keeps them all, or else the nearest point that does."""

        def slack(x: Array) -> Array:
            return np.concatenate([_slack(block, x) for block in self.blocks])

        def room(x: Array, margin: float) -> Array:
            values = linear.matrix @ x
            rows = np.concatenate([values - linear.lower, linear.upper - values])
            return np.concatenate([slack(x) - margin, rows[np.isfinite(rows)]])

        if (slack(start) >= 0).all() and not room(start, 0.0).min(initial=0.0) < 0:
            return start
        scale = np.where(np.isfinite(upper - lower) & (lower < upper), upper - lower, 0.0)
        scale = np.where(scale > 0, scale, np.maximum(np.abs(start), 1.0))
        for share in _MARGINS:
            margin = -share * np.nan_to_num(room(start, 0.0).min())
            found = minimize(
                lambda x: float((((x - start) / scale) ** 2).sum()),
                start,
                method="SLSQP",
                bounds=Bounds(lower, upper),
                constraints={"type": "ineq", "fun": room, "args": (margin,)},
                tol=1e-12,
            )
            if not self(x := np.clip(found.x, lower, upper)):
                return np.asarray(x)
        if not (name := self(start)):  # it is the linear constraints that cannot be met
            return start
        raise ValueError(
            f"x0 breaks {name}, which has keep_feasible=True, and no point that keeps it was "
            "found nearby. Give such a start."
        )


def _slack(block: Block, x: Array) -> Array:
    """How far each strict value is inside each of its limits."""
    assert block.fun is not None and block.strict is not None
    values = real_array(block.fun(x.copy(), *block.args), f"The value of {block.name}").ravel()
    lower, upper = np.resize(block.lower, values.size), np.resize(block.upper, values.size)
    kept = np.tile(np.resize(block.strict, values.size), 2) & np.isfinite([*lower, *upper])
    with np.errstate(invalid="ignore"):
        return np.asarray(np.concatenate([values - lower, upper - values])[kept])
