"""`minimize`: check the call, then let the driver and a pool of workers take turns."""

import inspect
import os
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from math import inf
from typing import Any

from numpy.typing import ArrayLike

from noise_estimation import inputs
from noise_estimation.types import Seed, Workers

from .evaluation.backends import Run
from .evaluation.driver import Method
from .evaluation.journal_format import header_record
from .evaluation.pools import Parallelism, Pool, open_pool
from .evaluation.reuse import open_record
from .evaluation.simulator import Simulator, Source, Timed, checked_catch, require_seed
from .external.program import ExternalProgram
from .identity import about, rules
from .problem.scipy_options import translated
from .problem.settings import Settings, checked_settings
from .problem.standard import Problem, standard_problem
from .recording import RecordedSolve
from .result import Result, iterate_record
from .search.starts import Starts


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    jac: Callable[..., Any] | bool | str | None = None,
    noise: ArrayLike | None = None,
    x_scale: ArrayLike | None = None,
    tol: float | None = None,
    maxfev: int | None = None,
    maxiter: int | None = None,
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    n_jobs: int | None = None,
    workers: Workers = None,
    rng: Seed = None,
    catch: type[BaseException] | tuple[type[BaseException], ...] = (),
    timeout: float | None = None,
    journal: str | os.PathLike[str] | None = None,
    seeded: bool = False,
    maxtime: float | None = None,
    reuse: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None = None,
    batch: int | None = None,
    starts: int | ArrayLike | None = None,
    integrality: ArrayLike | None = None,
    values: Mapping[int, ArrayLike] | None = None,
    categorical: ArrayLike | None = None,
    **options: Any,
) -> Result:
    """Find a local minimum of a noisy function under constraints, from its values alone.

    Parameters
    ----------
    fun
        ``fun(x, *args)`` returns the objective, or ``(f, c)`` with an `OutputConstraint`. NaN, inf
        or `SimulationFailed` marks a failed run, and the solver goes elsewhere.
    x0
        The start. It is moved inside the bounds and the linear constraints.
    args
        Further arguments of `fun` and `jac`.
    bounds, constraints
        Every form that `scipy.optimize.minimize` takes, and `OutputConstraint`. No run leaves the
        bounds.
    jac
        The objective's gradient, if you have it; or True if `fun` returns ``(f, gradient)``.
    noise
        A first bound on the error of a run: one number, or one per output, the objective first.
        By default it is measured.
    x_scale
        The length over which each variable matters. By default it is found from `x0`, the bounds
        and the first runs.
    tol
        The accuracy wanted in the objective. By default, the noise floor. Below the floor, runs
        are repeated to average random noise down.
    maxfev, maxiter
        Hard limits on runs (by default 200 (n + 1) a start) and on iterations.
    callback
        ``callback(x)`` or ``callback(intermediate_result)``, after each iteration. It may raise
        StopIteration.
    disp
        Show progress.
    n_jobs, workers
        joblib's number of processes, or a function like `map` that gets each batch.
    rng
        A seed or generator. By default, a fixed seed.
    catch
        Exceptions that count as a failed run. Any other ends the solve.
    timeout
        Seconds after which a run is ended and counts as failed. Runs then go in worker processes.
    journal
        A file that records every run. Repeating the call resumes from it.
    seeded
        Call ``fun(x, *args, seed=...)`` with seeds that the solver chooses. The answer is then for
        the mean over seeds.
    maxtime
        Seconds after which no new run starts.
    reuse
        An earlier journal of this simulator, or several. Their runs cost nothing.
    batch
        How many runs can go at once. Spare places get runs that shorten the solve. The answer
        depends on this, and never on `n_jobs`.
    starts
        How many starts to spread over the bounds, `x0` being the first; or rows of further starts.
    integrality
        A 1 for each variable that is a whole number, as in `scipy.optimize.milp`.
    values
        ``{index: numbers}`` for variables that may take only those numbers.
    categorical
        A 1 for each variable whose whole numbers, within its bounds, are labels with no order.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With `x`, `fun`, `fun_error`, `success`, `status`, `message`, `maxcv`, `constr`,
        `constr_error`, `multipliers`, `noise`, `nfev`, `nfail`, `nit`, `history`, `failures` and
        `minima`.

    Examples
    --------
    >>> def simulator(x):  # good to four decimals
    ...     return round((x[0] - 2) ** 2 + (x[1] - 1) ** 2, 4)
    >>> limit = {"type": "ineq", "fun": lambda x: 1 - x[0] ** 2 - x[1] ** 2}
    >>> result = minimize(simulator, [0.0, 0.0], constraints=limit)
    >>> result.success, result.x.round(2).tolist()
    (True, [0.89, 0.45])
    """
    return solve_call(minimize, locals(), fit=False)


def solve_call(entry: Callable[..., Any], call: dict[str, Any], fit: bool) -> Result:
    """Check and solve a call of `minimize` or `least_squares`, given its arguments by name."""
    known = [name for name in inspect.signature(entry).parameters if name != "options"]
    shared = ("tol", "x_scale", "maxfev", "maxiter", "rng", "seeded", "maxtime", "batch", "starts")
    names = (*shared, "loss", "f_scale", "absolute_sigma") if fit else shared
    own = translated(call["options"], {name: call[name] for name in names}, known, fit)
    stated = ("x0", "bounds", "constraints", "integrality", "values", "categorical")
    problem = replace(standard_problem(*(call[name] for name in stated)), fit=fit)
    settings = checked_settings(problem, call["noise"], **own)
    simulator = checked_simulator(call["fun"], call["args"], call["jac"], problem, call["catch"])
    parallelism = Parallelism.checked(call["n_jobs"], call["workers"], call["timeout"])
    watching = (call[key] for key in ("journal", "reuse", "callback", "disp"))
    result = solve(simulator, problem, settings, parallelism, *watching).result()
    if call["disp"]:
        print(result)
    return result


def solve(
    simulator: Simulator,
    problem: Problem,
    settings: Settings,
    parallelism: Parallelism,
    journal: Any,
    reuse: Any,
    callback: Callable[..., Any] | None,
    disp: bool,
    method: Method = Starts,
) -> RecordedSolve:
    """Run a checked problem to its end."""
    if settings.seeded:
        require_seed(simulator.fun)
    if isinstance(simulator.fun, ExternalProgram):
        problem = simulator.fun.resolving(problem)
    watchers = [] if callback is None else [_scipy_callback(callback)]
    with ExitStack() as stack:
        run = timed(simulator, settings)
        pool = stack.enter_context(open_pool(run, parallelism))
        recorded = journal is not None or reuse is not None
        header = header_record(problem, settings, about(simulator)) if recorded else {}
        record = open_record(journal, header, reuse)
        driver = RecordedSolve(
            problem, settings, record, rules(simulator, parallelism.timeout), method=method
        )
        stack.callback(driver.close)
        if disp:
            from .views.progress import Progress  # rich is slow to load

            watchers.insert(
                0, stack.enter_context(Progress(driver, workers=parallelism.count)).show
            )
        drive(driver, pool, watchers)
    return driver


def timed(simulator: Run, settings: Settings) -> Run:
    """The simulator, made to start no run once `maxtime` from now has passed."""
    return (
        simulator if settings.maxtime == inf else Timed(simulator, time.time() + settings.maxtime)
    )


def drive(driver: RecordedSolve, pool: Pool, watchers: list[Callable[[Any], None]]) -> None:
    """Run batches until the driver has finished, showing each iterate to the watchers."""

    def on_iteration() -> None:
        estimate, nfev, nfail = driver.history[-1]
        for watch in watchers:
            watch(iterate_record(driver, estimate, len(driver.history), nfev, nfail))

    for watch in watchers:
        with suppress(StopIteration):
            driver.replay_history(watch)
    while (request := driver.ask(on_iteration)) is not None:
        pool(request, driver.tell)


def checked_simulator(fun: Any, args: Any, jac: Any, problem: Problem, catch: Any) -> Simulator:
    args = inputs.checked_args(args)
    inputs.checked_function(fun, "fun")
    if not (callable(jac) or jac is None or isinstance(jac, bool)):
        if not isinstance(jac, str) or jac not in ("2-point", "3-point", "cs"):
            raise TypeError(f"jac must be a function, True or None, not {jac!r:.80}.")
        jac = None
    if jac is True and any(block.fun is None for block in problem.blocks):
        raise ValueError("With an OutputConstraint, fun returns (f, c), so give jac as a function.")
    sources = tuple(Source(one.name, one.fun, one.jac, one.args) for one in problem.blocks)
    return Simulator(fun, args, jac or False, sources, checked_catch(catch), problem.fit)


def _scipy_callback(callback: Callable[..., Any]) -> Callable[[Any], None]:
    """SciPy tells the two styles apart by the name of the one parameter."""
    inputs.checked_function(callback, "callback")
    try:
        names = set(inspect.signature(callback).parameters)
    except ValueError:
        names = set()
    if names == {"intermediate_result"}:
        return lambda record: callback(intermediate_result=record)
    return lambda record: callback(record.x)
