"""The options of a solve that the numerics see, checked before any run."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from noise_estimation import NoiseEstimate, inputs
from noise_estimation.inputs import checked_flag as checked_flag
from noise_estimation.inputs import checked_scale as checked_scale
from noise_estimation.types import Array

from .losses import Loss, checked_loss
from .standard import Problem

_DEFAULT_RUNS_PER_VARIABLE = 200
MOST_IN_BATCH = 10_000
MOST_STARTS = 200
# Where no continuous variable can make up for a step, a limit stops a descent at many points. So
# by default such a solve is followed by this many from other starts.
_RESTARTS = 5


@dataclass(frozen=True)
class Settings:
    """`seed` replaces the user's generator, so that a journal can record it."""

    noise: Array | None
    x_scale: Array | None
    tol: float | None
    maxfev: int
    maxiter: int | None
    seed: int
    rtol: float = 0.0  # a share of the objective's size; the looser of it and `tol` counts
    seeded: bool = False
    maxtime: float = np.inf
    batch: int = 1
    starts: int | Array = 1  # a count, or the points after x0
    # Of a fit: the accuracy wanted as a share of the cost; a robust loss; and whether the data's
    # errors are known to be 1, or are to be found from the scatter.
    ftol: float = 0.0
    loss: Loss | None = None
    absolute_sigma: bool = False
    # Of one solve in a study: how far the objective ranges in the whole, which sets the accuracy.
    extent: float = 0.0
    study: dict[str, Any] = field(default_factory=dict)  # the options of a front or of a yield
    restarts: int = 0  # further starts, which wait until the first has ended

    @property
    def start_count(self) -> int:
        return _start_count(self.starts)


def checked_settings(
    problem: Problem,
    noise: Any,
    x_scale: Any,
    tol: Any,
    maxfev: Any,
    maxiter: Any,
    rng: Any,
    *,
    rtol: Any = None,
    seeded: Any = False,
    maxtime: Any = None,
    batch: Any = None,
    starts: Any = None,
    ftol: Any = None,
    loss: Any = "linear",
    f_scale: Any = 1.0,
    absolute_sigma: Any = False,
) -> Settings:
    """Check each option, and fill in the defaults."""
    size = problem.start.size
    scale = checked_scale(x_scale, size)
    bound = checked_noise(noise)
    if (
        bound is not None
        and not problem.fit
        and all(block.lower.size > 1 for block in problem.blocks)
    ):
        noise_per_output(bound, 1 + sum(block.lower.size for block in problem.blocks))
    if tol is not None:
        zero = np.ndim(tol) == 0 and tol == 0
        tol = 0.0 if zero else inputs.positive(tol, "tol")
    jagged = bool(problem.blocks) and (problem.whole | (problem.lower == problem.upper)).all()
    restarts = _RESTARTS if starts is None and problem.lattice and jagged else 0
    starts = _checked_starts(starts, problem)
    budget = _DEFAULT_RUNS_PER_VARIABLE * (size + 1) * _start_count(starts)
    return Settings(
        bound,
        scale,
        tol,
        budget if maxfev is None else whole_number(maxfev, "maxfev", 1),
        None if maxiter is None else whole_number(maxiter, "maxiter", 0),
        int(inputs.generator(rng).integers(2**53)),
        _checked_rtol(rtol),
        checked_flag(seeded, "seeded"),
        np.inf if maxtime is None else inputs.positive(maxtime, "maxtime"),
        1 if batch is None else _within(whole_number(batch, "batch", 1), "batch", MOST_IN_BATCH),
        starts,
        inputs.positive(ftol, "ftol") if ftol else 0.0,
        checked_loss(loss, f_scale),
        checked_flag(absolute_sigma, "absolute_sigma"),
        restarts=restarts,
    )


def _checked_rtol(rtol: Any) -> float:
    if rtol is None or (np.ndim(rtol) == 0 and rtol == 0):
        return 0.0
    share = inputs.positive(rtol, "rtol")
    if share >= 1:
        raise ValueError(
            f"rtol is a share of the objective, so it must be below 1, not {rtol!r:.80}. "
            "For 1%, give 0.01."
        )
    return share


def _start_count(starts: int | Array) -> int:
    return starts if isinstance(starts, int) else 1 + len(starts)


def _checked_starts(starts: Any, problem: Problem) -> int | Array:
    if starts is None:
        return 1
    table, size = inputs.real_array(starts, "starts"), problem.start.size
    if table.ndim == 0:
        return _within(whole_number(starts, "starts", 1), "starts", MOST_STARTS)
    if table.ndim != 2 or table.shape[1] != size or not np.isfinite(table).all():
        raise ValueError(
            f"starts must be a count, or rows of {size} finite numbers, not {starts!r:.80}."
        )
    _within(len(table), "starts", MOST_STARTS)
    table = np.clip(table, problem.lower, problem.upper)
    others = table[(table != problem.start).any(axis=1)]
    return others if len(others) else 1


def _within(count: int, name: str, most: int) -> int:
    if count > most:
        raise ValueError(f"{name} is limited to {most}, not {count}. Give fewer.")
    return count


def checked_noise(noise: Any) -> Array | None:
    """Noise bounds as a flat array."""
    if noise is None:
        return None
    if isinstance(noise, NoiseEstimate):
        noise = noise.bound
    bound = inputs.real_array(noise, "noise").ravel()
    if bound.size == 0 or not ((bound >= 0) & np.isfinite(bound)).all():
        raise ValueError(
            "noise must be a finite bound of 0 or more, or one for each output. Leave it out to "
            "have it measured."
        )
    return bound


def noise_per_output(bound: Array, outputs: int) -> Array:
    """One bound for each output."""
    if bound.size not in (1, outputs):
        raise ValueError(
            f"noise has {bound.size} entries, but there are {outputs} outputs. Give one number, "
            "or one for each output, the objective first."
        )
    return np.resize(bound, outputs)


def whole_number(value: Any, name: str, least: int) -> int:
    """An int of at least `least`; 1e3 will do."""
    number = inputs.real_array(value, name)
    if number.size != 1 or not least <= number.item() < np.inf or number.item() % 1:
        raise ValueError(f"{name} must be a whole number of {least} or more, not {value!r:.80}.")
    return int(number.item())


def noise_of_fit(bound: Array, residuals: int, constraints: int) -> tuple[Array, Array]:
    """One bound for each residual, and one for each constraint."""
    if bound.size not in (1, residuals + constraints):
        raise ValueError(
            f"noise has {bound.size} entries, but there are {residuals} residuals and "
            f"{constraints} constraint values. Give one number, or one for each, in that order."
        )
    bound = np.resize(bound, residuals + constraints)
    return bound[:residuals], bound[residuals:]
