"""The two entry points: noise from values in hand, and noise from a function."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import inputs
from .box import Box
from .estimate import Finding, NoiseEstimate
from .lengths import guessed_lengths
from .line import Line
from .proof import WIDE, Kind, Proof
from .runs import Outputs, plain_pool, run_method
from .types import EPSILON, Array, Method, Seed, Workers
from .verdict import FEWEST_VALUES, NoiseStatus, Verdict, judge

# Relative to the size of x. A smooth function's fifth differences are then near rounding, while
# the line still spans several changes of an adaptive solver's steps.
_FIRST_SPACING = 1.437e-3
_RUNS, _LOOKS = 10, 5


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
    x_scale: ArrayLike | None = None,
    catch: type[BaseException] | tuple[type[BaseException], ...] = (),
    seeded: bool = False,
) -> NoiseEstimate:
    """Measure the noise in ``fun(x, *args)`` near `x`, usually in 14 to 17 runs.

    Parameters
    ----------
    fun
        Returns a number, a flat array, or ``(f, c)`` as for `dfo_sqp.minimize`. NaN, inf or
        `SimulationFailed` marks a failed run.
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
    x_scale
        The length over which each variable matters. Shape that is far finer then counts as noise.
    catch
        Exceptions that count as a failed run.
    seeded
        Call ``fun(x, *args, seed=...)``, with another seed for every run.

    Examples
    --------
    >>> estimate = estimate_noise(lambda x: round(x[0] ** 2 + x[1], 5), [1.0, 2.0])
    >>> print(estimate.status, f"{estimate.sigma:.1e}")
    rounded 2.9e-06
    """
    point = inputs.checked_point(x, "x")
    lower, upper = inputs.checked_bounds(bounds, point.size)
    scale, rng = inputs.checked_scale(x_scale, point.size), inputs.generator(rng)
    method, outputs = planned_probe(point, lower, upper, direction, spacing, rng, scale), Outputs()
    seeds = rng if inputs.checked_flag(seeded, "seeded") else None
    with plain_pool(fun, args, n_jobs, workers, catch, seeds) as run:
        found = run_method(method, (lower, upper), lambda points: outputs.stack(run(points)))
    return NoiseEstimate.from_findings(found, not outputs.shape, outputs.nfev)


def planned_probe(
    point: Array,
    lower: Array,
    upper: Array,
    direction: ArrayLike | None,
    spacing: float | None,
    rng: Seed,
    scale: Array | None = None,
) -> Method[list[Finding]]:
    """The runs of `estimate_noise`, for any driver."""
    inputs.require_inside(point, lower, upper)
    if (lower == upper).all():
        raise ValueError("The bounds fix every variable, so there is no line to probe. Widen them.")
    box, guess = (
        Box(point, lower, upper, inputs.generator(rng)),
        guessed_lengths(point, lower, upper),
    )
    given = np.zeros(point.size, bool) if scale is None else ~np.isnan(scale) & (lower < upper)
    if scale is not None:
        guess = np.where(given, np.minimum(scale, upper - lower), guess)
    line = box.random_line(guess) if direction is None else _given_line(box, direction, guess)
    length = float(np.hypot.reduce(np.abs(line.direction)))
    first = _FIRST_SPACING if spacing is None else inputs.positive(spacing, "spacing") / length
    declared = line.direction * given
    return _probe(box, line, first, box.line_along(declared) if declared.any() else None)


def _probe(box: Box, line: Line, spacing: float, declared: Line | None) -> Method[list[Finding]]:
    places = line.places(spacing, _RUNS, even=True)
    (centre,) = (yield from line.run(places, True))[places == 0]
    proof = Proof(box, centre)
    if declared:
        yield from proof.accept_detail(declared)
    yield from proof.narrow(line, places)
    if np.isfinite(proof.level).any():
        reach = WIDE if proof.shape is None or proof.broken else min(30 * proof.shape, WIDE)
        yield from proof.wide(line, reach, _LOOKS)
    if (fine := (proof.kind == Kind.FINE) | (proof.kind == Kind.DETAIL)).any():
        (again,) = yield box.x[None]
        # Slight randomness may lie under detail that is far larger.
        least = proof.sigma / np.where(proof.kind == Kind.FINE, 1e3, 30.0)
        proof.kind[fine & (np.abs(again - centre) > least)] = Kind.RANDOM
    length = float(np.hypot.reduce(np.abs(line.direction)))
    return [_finding(proof, output, length) for output in range(centre.size)]


def _finding(proof: Proof, output: int, length: float) -> Finding:
    table, kind, sigma = proof.tables[output], proof.kind[output], float(proof.sigma[output])
    status = NoiseStatus.DETECTED
    if kind == Kind.UNPROVED:
        sigma = float(proof.level[output])
        status = NoiseStatus.FAILED if np.isnan(sigma) else NoiseStatus.SPACING_TOO_LARGE
    elif kind == Kind.DIGITS and proof.printed[output]:
        status = NoiseStatus.ROUNDED
    elif kind == Kind.DIGITS:
        values = table.column(output)[1]
        flat = np.ptp(values) <= 4 * EPSILON * np.abs(values).max()
        status = NoiseStatus.CONSTANT if flat else NoiseStatus.SMOOTH
    verdict = Verdict(status, sigma, int(table.order[output]) * bool(table.settled[output]))
    spacing = length * float(np.ptp(table.places)) / (table.places.size - 1)
    return Finding(verdict, table.values[:, output], spacing, kind, table.places * length / spacing)


def _given_line(box: Box, direction: ArrayLike, guess: Array) -> Line:
    """Its unit moves no variable by more than the guess at its length."""
    vector = inputs.checked_point(direction, "direction")
    if vector.size != box.x.size or not vector.any():
        raise ValueError(f"direction must have {box.x.size} entries, like x, and not all zero.")
    moving = (vector != 0) & (guess > 0)
    unit = np.abs(guess[moving] / vector[moving]).min(initial=np.inf)
    line = box.line_along(vector * (unit if moving.any() else 1.0))
    if line.back + line.ahead <= 0:
        raise ValueError(
            "direction leaves the bounds on both sides of x. Point it inside, or leave it out."
        )
    return line
