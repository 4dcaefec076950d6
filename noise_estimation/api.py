"""The two entry points: noise from values in hand, and noise from a function."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import inputs
from .estimate import NoiseEstimate
from .lengths import guessed_lengths
from .probe import FIRST_SPACING, Finding, Line, Probe, line_in_box, random_line
from .runs import Outputs, plain_pool, run_method
from .survey import probe_at_length
from .types import Array, Method, Seed, Workers
from .verdict import FEWEST_VALUES, judge


def ecnoise(values: ArrayLike) -> NoiseEstimate:
    """Estimate the noise in values taken at equal spacing along a line.

    Parameters
    ----------
    values
        Shape (k,) or (k, outputs). At least 4 are needed, and 8 to 12 are best. NaN marks a
        failed run.

    Examples
    --------
    >>> import numpy as np
    >>> noise = 1e-4 * np.random.default_rng(1).standard_normal(10)
    >>> estimate = ecnoise(np.sin(np.linspace(0, 0.1, 10)) + noise)
    >>> print(estimate.status, 0.5e-4 < estimate.sigma < 2e-4)
    detected True
    """
    array = inputs.real_array(values, "values")
    if array.ndim not in (1, 2) or len(array) < FEWEST_VALUES or array.size == 0:
        raise ValueError(
            f"values must have shape (k,) or (k, outputs) with k at least {FEWEST_VALUES}, "
            f"but has shape {array.shape}."
        )
    array[~np.isfinite(array)] = np.nan
    columns = array.reshape(len(array), -1).T
    findings = [Finding(judge(column), column, 1.0) for column in columns]
    return NoiseEstimate.from_findings(findings, array.ndim == 1, len(array))


def estimate_noise(
    fun: Callable[..., Any],
    x: ArrayLike,
    *,
    args: Any = (),
    bounds: Any = None,
    direction: ArrayLike | None = None,
    spacing: float | None = None,
    n_jobs: int | None = None,
    workers: Workers = None,
    rng: Seed = None,
) -> NoiseEstimate:
    """Measure the noise in ``fun(x, *args)`` near `x`, usually in one batch of 10 runs.

    Parameters
    ----------
    fun
        Returns a number or a flat array. NaN, inf or `SimulationFailed` marks a failed run.
    x
        The point, which must lie within `bounds`.
    args
        Further arguments of `fun`.
    bounds
        A SciPy `Bounds`, or (min, max) pairs with None. No run leaves them.
    direction
        The line to probe. By default it is random, and in proportion to `x`.
    spacing
        The distance between runs to try first. It is changed if it shows no noise.
    n_jobs, workers
        joblib's number of processes, or a function like `map`.
    rng
        A seed or generator for the direction. By default, a fixed seed.

    Examples
    --------
    >>> estimate = estimate_noise(lambda x: round(x[0] ** 2 + x[1], 5), [1.0, 2.0])
    >>> print(estimate.status, f"{estimate.sigma:.1e}", estimate.nfev)
    rounded 2.9e-06 10
    """
    point = inputs.checked_point(x, "x")
    lower, upper = inputs.checked_bounds(bounds, point.size)
    method, outputs = planned_probe(point, lower, upper, direction, spacing, rng), Outputs()
    with plain_pool(fun, args, n_jobs, workers) as run:
        found = run_method(method, (lower, upper), lambda points: outputs.stack(run(points)))
    return NoiseEstimate.from_findings(found.findings, not outputs.shape, outputs.nfev)


def planned_probe(
    point: Array,
    lower: Array,
    upper: Array,
    direction: ArrayLike | None,
    spacing: float | None,
    rng: Seed,
) -> Method[Probe]:
    """The runs of `estimate_noise`, for any driver."""
    inputs.require_inside(point, lower, upper)
    if (lower == upper).all():
        raise ValueError("The bounds fix every variable, so there is no line to probe. Widen them.")
    line = random_line(
        point, lower, upper, guessed_lengths(point, lower, upper), inputs.generator(rng)
    )
    length = float(np.hypot.reduce(np.abs(line.direction)))
    if direction is None:
        unit = line_in_box(point, lower, upper, line.direction / length)
    else:
        unit = _given_line(point, lower, upper, direction)
        moving = (unit.direction != 0) & (line.direction != 0)
        length = float(np.abs(line.direction[moving] / unit.direction[moving]).min())
    first = FIRST_SPACING * length if spacing is None else inputs.positive(spacing, "spacing")
    return probe_at_length(unit, first, lower, upper)


def _given_line(x: Array, lower: Array, upper: Array, direction: ArrayLike) -> Line:
    vector = inputs.checked_point(direction, "direction")
    if vector.size != x.size or not vector.any():
        raise ValueError(f"direction must have {x.size} entries, like x, and not all zero.")
    line = line_in_box(x, lower, upper, vector / np.hypot.reduce(np.abs(vector)))
    if line.back + line.ahead <= 0:
        raise ValueError(
            "direction leaves the bounds on both sides of x. Point it inside, or leave it out."
        )
    return line
