"""The standard form: a start, bounds, exact linear rows, and limits on simulated outputs."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from noise_estimation import inputs
from noise_estimation.types import Array, Mask

from .constraints import MOST_CONSTRAINTS, Block, LinearRows, check_size, sort_constraints
from .lattice import Lattice, checked_lattice, lattice_bounds, snapped
from .strict import StrictBlocks

# The algebra is dense: memory grows with the square of this, and time with the cube.
MOST_VARIABLES = 2000


@dataclass(frozen=True)
class Problem:
    """All that is known of a problem before its first run."""

    start: Array
    lower: Array
    upper: Array
    linear: LinearRows
    blocks: list[Block]
    # The smallest change in each variable that the simulator sees: absolute, then relative.
    resolution: Array | None = None
    fit: bool = False  # whether runs give residuals, and the objective is half their squares' sum
    lattice: Lattice = field(default_factory=dict)
    # Names the strict constraint that a point breaks, if any. Such a point is never run.
    broken: Callable[[Array], str] | None = None
    epigraph: bool = False  # whether the last variable is a height, which the simulator never sees

    @property
    def whole(self) -> Mask:
        return np.isin(np.arange(self.start.size), list(self.lattice))

    def on_lattice(self, lattice: Lattice, names: list[str]) -> "Problem":
        """With these whole variables. The start stays as it was given, but for the bounds."""
        lower, upper = lattice_bounds(lattice, self.lower, self.upper, self.linear.matrix, names)
        start = np.clip(self.start, lower, upper)
        return replace(self, start=start, lower=lower, upper=upper, lattice=lattice)

    def slice_at(self, x: Array) -> "Problem":
        """The continuous problem that is left if the whole variables stay as they are at x."""
        lower, upper = (np.where(self.whole, x, side) for side in (self.lower, self.upper))
        return replace(self, start=x, lower=lower, upper=upper, lattice={})

    def smallest_steps(self, x: Array) -> Array:
        if self.resolution is None:
            return np.zeros(x.size)
        decades = 10.0 ** np.floor(np.log10(np.abs(x) + 1e-300))
        return np.asarray(np.maximum(self.resolution[0], self.resolution[1] * decades))

    def admits(self, x: Array) -> bool:
        """Whether x may be run: it keeps the bounds, the lattice and the strict constraints.

        It keeps the linear ones too, but for rounding.
        """
        inside = ((self.lower <= x) & (x <= self.upper) & (snapped(self.lattice, x) == x)).all()
        rounding = 1e-12 * (np.abs(self.linear.matrix) @ np.abs(x)).max(initial=0.0)
        inside = inside and self.linear_violation(x) <= rounding
        return bool(inside and not (self.broken and self.broken(x)))

    def limits(self, sizes: tuple[int, ...]) -> tuple[Array, Array]:
        """Limits on the constraint values, once a run has shown how many each block has."""
        lower, upper = [np.empty(0)], [np.empty(0)]
        for block, size in zip(self.blocks, sizes, strict=True):
            if block.lower.size not in (1, size):
                raise ValueError(
                    f"{block.name} has {block.lower.size} limits, but a run gave {size} values "
                    "for it. Give one limit for each value, or one for all."
                )
            lower.append(np.resize(block.lower, size))
            upper.append(np.resize(block.upper, size))
        check_size(sum(sizes) + len(self.linear.matrix), MOST_CONSTRAINTS, "constraints")
        return np.concatenate(lower), np.concatenate(upper)

    def linear_violation(self, x: Array) -> float:
        """How far x misses the worst linear row."""
        values = self.linear.matrix @ x
        gaps = np.maximum(self.linear.lower - values, values - self.linear.upper)
        return float(gaps.max(initial=0.0))


def standard_problem(
    x0: Any,
    bounds: Any,
    constraints: Any,
    integrality: Any = None,
    values: Any = None,
    categorical: Any = None,
) -> Problem:
    """Check a problem as the user stated it. A start outside what no run may leave is moved in."""
    start = inputs.checked_point(x0, "x0")
    check_size(start.size, MOST_VARIABLES, "variables")
    lower, upper = inputs.checked_bounds(bounds, start.size)
    blocks, linear = sort_constraints(constraints, start.size)
    known = len(linear.matrix) + sum(block.lower.size for block in blocks)
    check_size(known, MOST_CONSTRAINTS, "constraints")
    lattice = checked_lattice(start.size, integrality, values, categorical)
    names = [f"x[{index}]" for index in range(start.size)]
    problem = Problem(start, lower, upper, linear, blocks).on_lattice(lattice, names)
    if not (strict := StrictBlocks([one for one in blocks if one.strict is not None])).blocks:
        return problem
    held = problem.slice_at(snapped(lattice, problem.start))
    start = strict.moved_inside(held.start, held.lower, held.upper, linear)
    return replace(problem, start=start, broken=strict)
