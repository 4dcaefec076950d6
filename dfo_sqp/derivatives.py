"""`gradient`, `jacobian` and `hessian`: check the call, run the differences, shape the answer."""

import os
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from noise_estimation import NoiseEstimate, SimulationFailed, inputs
from noise_estimation.runs import Outputs
from noise_estimation.types import Array, Mask, Method, Seed, T, Workers
from noise_estimation.verdict import BOUND_OVER_SIGMA

from .differences.columns import Site
from .differences.derivative import Derivative
from .differences.measure import ORDERS, Measured, measure
from .differences.paired import over_seeds
from .differences.second import measure_second, second_over_seeds
from .differences.survey import Known, NoValue
from .evaluation.journal import Journal
from .evaluation.journal_format import measurement_header
from .evaluation.measurer import Measurer
from .evaluation.pools import Parallelism
from .evaluation.simulator import PlainSimulator, require_seed
from .identity import about, rules
from .problem.settings import checked_flag, checked_noise, checked_scale
from .problem.spelling import unknown

# A batch holds several runs for each variable, and the Jacobian is dense.
MOST_VARIABLES = 3000
MOST_ENTRIES = 10_000_000
# A Hessian takes about six runs for each entry, nearly all in one batch.
MOST_FOR_HESSIAN = 100
_ONE_OUTPUT = (
    "hessian needs one output, or (f, c), but the function gave {}. Return one number, such as "
    "their sum."
)


def gradient(
    fun: Callable[..., Any],
    x: ArrayLike,
    *,
    args: Any = (),
    method: str = "central",
    noise: ArrayLike | NoiseEstimate | None = None,
    bounds: Any = None,
    n_jobs: int | None = None,
    workers: Workers = None,
    rng: Seed = None,
    catch: type[BaseException] | tuple[type[BaseException], ...] = (),
    timeout: float | None = None,
    journal: str | os.PathLike[str] | None = None,
    seeded: bool = False,
    x_scale: ArrayLike | None = None,
) -> Derivative:
    """The gradient of a noisy scalar function, with a bound on the error of each entry.

    Parameters
    ----------
    fun
        ``fun(x, *args)`` returns a number. NaN, inf or `SimulationFailed` marks a failed run.
    x
        The point, which must lie within `bounds`.
    args
        Further arguments of `fun`.
    method
        ``"forward"``, ``"central"`` or ``"richardson"``, from the cheapest to the most exact.
    noise
        A bound on the error of a run, or the result of `estimate_noise`. By default it is measured.
    bounds
        A SciPy `Bounds`, or (min, max) pairs with None. No run leaves them.
    n_jobs, workers
        joblib's number of processes, or a function like `map` that gets each batch.
    rng
        A seed or generator for the noise probe. By default, a fixed seed.
    catch
        Exceptions that count as a failed run.
    timeout
        Seconds after which a run is ended and counts as failed. Runs then go in worker processes.
    journal
        A file that records every run. A later call pays for none of them again.
    seeded
        Call ``fun(x, *args, seed=...)``. The runs of a difference share a seed, and the result is
        the derivative of the mean over seeds, from 16 of them.
    x_scale
        The length over which each variable matters. By default, and where it is NaN, it is
        measured.

    Examples
    --------
    >>> import numpy as np
    >>> slope = gradient(lambda x: round(np.sin(x[0]) * x[1], 6), [1.0, 2.0])
    >>> slope.value.round(3).tolist()
    [1.081, 0.841]
    >>> bool((abs(slope.value - [2 * np.cos(1), np.sin(1)]) <= slope.error).all())
    True
    """
    point, runner = prepare(fun, x, args, bounds, n_jobs, workers, catch, timeout, journal, seeded)
    steps = planned(point, runner, method, noise, None, rng, x_scale)
    steps = _scalar_only(steps)
    return shaped(run(runner, steps), runner.outputs.nfev, scalar=True)


def jacobian(
    fun: Callable[..., Any],
    x: ArrayLike,
    *,
    sparsity: Any = None,
    args: Any = (),
    method: str = "central",
    noise: ArrayLike | NoiseEstimate | None = None,
    bounds: Any = None,
    n_jobs: int | None = None,
    workers: Workers = None,
    rng: Seed = None,
    catch: type[BaseException] | tuple[type[BaseException], ...] = (),
    timeout: float | None = None,
    journal: str | os.PathLike[str] | None = None,
    seeded: bool = False,
    x_scale: ArrayLike | None = None,
) -> Derivative:
    """The Jacobian of a noisy vector function, of shape (outputs, n), with error bounds.

    Parameters
    ----------
    sparsity
        A dense or sparse array of the Jacobian's shape, zero where an output does not depend on a
        variable. Variables that share no output then move in the same runs.
    noise
        One bound, or one for each output. By default it is measured.
    fun, x, args, method, bounds, n_jobs, workers, rng, catch, timeout, journal, seeded, x_scale
        As for `gradient`, but `fun` returns a flat array, or ``(f, c)`` as for `minimize`.

    Examples
    --------
    >>> jacobian(lambda x: [x[0] * x[1], x[1] ** 2], [3.0, 2.0]).value.round(6).tolist()
    [[2.0, 3.0], [0.0, 4.0]]
    """
    point, runner = prepare(fun, x, args, bounds, n_jobs, workers, catch, timeout, journal, seeded)
    steps = planned(point, runner, method, noise, sparsity, rng, x_scale)
    return shaped(run(runner, steps), runner.outputs.nfev, scalar=False)


def hessian(
    fun: Callable[..., Any],
    x: ArrayLike,
    *,
    args: Any = (),
    noise: ArrayLike | NoiseEstimate | None = None,
    bounds: Any = None,
    n_jobs: int | None = None,
    workers: Workers = None,
    rng: Seed = None,
    catch: type[BaseException] | tuple[type[BaseException], ...] = (),
    timeout: float | None = None,
    journal: str | os.PathLike[str] | None = None,
    seeded: bool = False,
    x_scale: ArrayLike | None = None,
) -> Derivative:
    """The Hessian of a noisy scalar function, with a bound on the error of each entry.

    At the minimum of a negative log-likelihood, its inverse is the parameters' covariance.

    Parameters
    ----------
    fun, x, args, noise, bounds, n_jobs, workers, rng, catch, timeout, journal, seeded, x_scale
        As for `gradient`. x may have up to 100 variables. If `fun` returns ``(f, c)``, as for
        `minimize`, there is a Hessian for each output, in shape (outputs, n, n).

    Examples
    --------
    >>> import numpy as np
    >>> bend = hessian(lambda x: round(np.exp(x[0]) * x[1] ** 2, 6), [0.0, 2.0])
    >>> bend.value.round(2).tolist()
    [[4.0, 4.0], [4.0, 2.0]]
    """
    running = bounds, n_jobs, workers, catch, timeout, journal, seeded
    point, runner = prepare(fun, x, args, *running, _ONE_OUTPUT)
    if point.size > MOST_FOR_HESSIAN:
        raise ValueError(
            f"x has {point.size} variables, and the limit for a Hessian is {MOST_FOR_HESSIAN}. "
            "Differentiate with respect to a part of them."
        )
    method = second_over_seeds if seeded else measure_second
    known = Known(*runner.bounds, checked_noise(noise), checked_scale(x_scale, point.size))
    steps = method(point, known, inputs.generator(rng))
    found = run(runner, steps)
    _warn_if_unseen(found.site, 3)
    bound, nfev = BOUND_OVER_SIGMA * found.site.sigma, runner.outputs.nfev
    if bound.size > 1:
        return Derivative(found.value, found.error, found.length, bound, nfev)
    return Derivative(found.value[0], found.error[0], found.length, float(bound[0]), nfev)


def prepare(
    fun: Callable[..., Any],
    x: ArrayLike,
    args: Any,
    bounds: Any,
    n_jobs: int | None,
    workers: Workers,
    catch: Any = (),
    timeout: float | None = None,
    journal: str | os.PathLike[str] | None = None,
    seeded: bool = False,
    no_arrays: str = "",
) -> tuple[Array, Measurer]:
    """Check the point, and how the function is to be run."""
    inputs.checked_function(fun, "fun")
    point = inputs.checked_point(x, "x")
    if point.size > MOST_VARIABLES:
        raise ValueError(
            f"x has {point.size} variables, and the limit is {MOST_VARIABLES}. Differentiate with "
            "respect to a part of them at a time."
        )
    box = inputs.checked_bounds(bounds, point.size)
    inputs.require_inside(point, *box)
    simulator = PlainSimulator(
        fun, inputs.checked_args(args), inputs.checked_catch(catch), no_arrays
    )
    if checked_flag(seeded, "seeded"):
        require_seed(fun)
    parallelism = Parallelism.checked(n_jobs, workers, timeout)

    def open_journal() -> Journal | None:
        if journal is None:
            return None
        return Journal(journal, measurement_header(point, about(simulator)))

    outputs = Outputs(MOST_ENTRIES // point.size)
    return point, Measurer(
        simulator, box, parallelism, outputs, open_journal, rules(simulator, timeout), seeded
    )


def planned(
    point: Array,
    runner: Measurer,
    method: str,
    noise: Any,
    sparsity: Any,
    rng: Seed,
    x_scale: Any = None,
) -> Method[Measured]:
    """Check the options of the differences, and set them up."""
    pattern = None if sparsity is None else _pattern(sparsity, point.size)
    known = Known(*runner.bounds, checked_noise(noise), checked_scale(x_scale, point.size), pattern)
    steps = measure(point, known, checked_method(method), generator := inputs.generator(rng))
    return over_seeds(steps, generator) if runner.seeded else steps


def checked_method(method: str) -> str:
    """A known method's name."""
    if not isinstance(method, str) or method not in ORDERS:
        raise ValueError(unknown("method", method, ORDERS))
    return method


class FailedAtPoint(SimulationFailed, ValueError):
    """The function has no value at the point, so it has no derivative there."""


def run(runner: Measurer, steps: Method[T]) -> T:
    """Drive the differences to their end."""
    try:
        return runner.drive(steps)
    except NoValue:
        cause = runner.outputs.last_failure
        raise FailedAtPoint(
            f"The function failed at x itself. Try another point. {cause}"
        ) from None


def shaped(measured: Measured, nfev: int, scalar: bool) -> Derivative:
    """The public result."""
    value, error, step = measured.arrays()
    _warn_if_unseen(measured.site, 4)
    _warn_of_trends(measured.site, value, error)
    bound = BOUND_OVER_SIGMA * measured.site.sigma
    if scalar:
        return Derivative(value[0], error[0], step, float(bound[0]), nfev)
    return Derivative(value, error, step, bound, nfev)


def _warn_if_unseen(site: Site, stacklevel: int) -> None:
    """An exact function that does not change has a slope of 0. Under noise, that is not known."""
    noisy = site.sigma > 1e-12 * np.maximum(np.abs(site.values), site.variation) + 1e-150
    if site.unseen.any() and noisy.any():
        listed = ", ".join(f"x[{index}]" for index in np.flatnonzero(site.unseen)[:10])
        warnings.warn(
            f"No spacing showed a slope above the noise along {listed}, so only the error bound "
            "says anything there. Lower the noise, use seeded=True if it is random, or give "
            "x_scale.",
            stacklevel=stacklevel,
        )


def _warn_of_trends(site: Site, value: Array, error: Array) -> None:
    """Fine shape on a wide trend has two slopes, and the user may want the other."""
    apart = [
        f"x[{k}]"
        for k, wide in site.trends.items()
        if (np.abs(wide - value[:, k]) > error[:, k] + 0.1 * np.abs(wide)).any()
    ]
    if apart:
        warnings.warn(
            f"Along {', '.join(apart[:10])} the function has fine shape on a wide trend, and their "
            "slopes differ. This is the local slope. For the trend's, give its length as x_scale.",
            stacklevel=4,
        )


def _scalar_only(steps: Method[T]) -> Method[T]:
    points = next(steps)
    while True:
        values: Array = yield points
        if values.shape[1] != 1:
            raise ValueError(
                f"gradient needs one output, but the function gave {values.shape[1]}. Use jacobian."
            )
        try:
            points = steps.send(values)
        except StopIteration as end:
            return end.value  # type: ignore[no-any-return]


def _pattern(sparsity: Any, size: int) -> Mask:
    shape = np.shape(sparsity)
    if len(shape) != 2 or shape[1] != size or shape[0] * size > MOST_ENTRIES:
        raise ValueError(
            f"sparsity has shape {shape}. It needs a row for each output, a column for each of "
            f"the {size} variables, and at most {MOST_ENTRIES} entries."
        )
    dense = sparsity.toarray() if hasattr(sparsity, "toarray") else sparsity
    return np.asarray(inputs.real_array(dense, "sparsity") != 0)
