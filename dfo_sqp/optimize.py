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

from noise_estimation import NoiseEstimate, inputs
from noise_estimation.types import Seed, Workers

from .evaluation.backends import Run
from .evaluation.driver import Method
from .evaluation.journal import Journal
from .evaluation.journal_format import header_record
from .evaluation.pools import Parallelism, Pool, open_pool
from .evaluation.reuse import open_record
from .evaluation.simulator import Simulator, Source, Timed, checked_catch, require_seed, takes_seed
from .external.program import ExternalProgram
from .identity import about, rules
from .problem.scipy_options import translated
from .problem.settings import Settings, checked_settings
from .problem.standard import Problem, standard_problem
from .recording import RecordedSolve
from .result import Result, iterate_record
from .search.starts import Starts
from .studies.twin.cheap_runs import open_cheap_runs
from .studies.twin.search import with_twin


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    jac: Callable[..., Any] | bool | str | None = None,
    noise: ArrayLike | NoiseEstimate | None = None,
    x_scale: ArrayLike | None = None,
    tol: float | None = None,
    rtol: float | None = None,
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
    coarse: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    **others: Any,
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
    rtol
        The accuracy wanted, as a share of the objective's size. The looser of it and `tol` counts.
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
    coarse
        A cheap twin of `fun`, called in the same way and with the same outputs. It does the search,
        and a few runs of `fun` correct and judge it. `nfev` and `maxfev` count only those.
    options
        A dict of further options, as SciPy has it: any of the above, or those of its own methods.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With `x`, `fun`, `fun_error`, `excess`, `success`, `status`, `message`, `maxcv`, `constr`,
        `constr_error`, `multipliers`, `noise`, `nfev`, `coarse_nfev`, `nfail`, `nit`, `history`,
        `failures` and `minima`.

    Examples
    --------
    >>> def simulator(x):  # good to four decimals
    ...     return round((x[0] - 2) ** 2 + (x[1] - 1) ** 2, 4)
    >>> limit = {"type": "ineq", "fun": lambda x: 1 - x[0] ** 2 - x[1] ** 2}
    >>> result = minimize(simulator, [0.0, 0.0], constraints=limit)
    >>> result.success, result.x.round(2).tolist()
    (True, [0.89, 0.45])
    """
    return solve_call(minimize, with_options(minimize, locals()), fit=False)


def with_options(entry: Callable[..., Any], call: dict[str, Any]) -> dict[str, Any]:
    """The arguments of a call by name, with the entries of its `options` taken as keywords."""
    options = {} if call["options"] is None else call["options"]
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict such as {{'maxfev': 100}}, not {options!r:.80}.")
    call = call | {"others": dict(call["others"])}
    parameters = inspect.signature(entry).parameters
    defaults = {name: one.default for name, one in parameters.items() if name != "options"}
    for name, value in options.items():
        own = defaults.get(name, inspect.Parameter.empty) is not inspect.Parameter.empty
        if own:
            given, default = call[name], defaults[name]
            twice = type(given) is not type(default) or given != default
        else:
            twice = name in call["others"]
        if twice:
            raise TypeError(f"{name} is given both as a keyword and in options. Give it once.")
        (call if own else call["others"])[str(name)] = value
    return call


def solve_call(
    entry: Callable[..., Any],
    call: dict[str, Any],
    fit: bool,
    method: Method = Starts,
    kind: type[Simulator] = Simulator,
) -> Result:
    """Check and solve a call of `minimize` or `least_squares`, given its arguments by name.

    `kind` reads the function's values, and `method` searches.
    """
    known = [name for name in inspect.signature(entry).parameters if name != "others"]
    names = ["tol", "rtol", "x_scale", "maxfev", "maxiter", "rng", "seeded", "maxtime", "batch"]
    names += ["starts", "loss", "f_scale", "absolute_sigma"] if fit else ["starts"]
    own = translated(call["others"], {name: call[name] for name in names}, known, fit)
    stated = ("x0", "bounds", "constraints", "integrality", "values", "categorical")
    problem = replace(standard_problem(*(call[name] for name in stated)), fit=fit)
    settings = checked_settings(problem, call["noise"], **own)
    simulator = checked_simulator(call["fun"], call["args"], call["jac"], problem, call["catch"])
    simulator = kind(**vars(simulator))
    parallelism = Parallelism.checked(call["n_jobs"], call["workers"], call["timeout"])
    journal, reuse, callback, disp = (call[key] for key in ("journal", "reuse", "callback", "disp"))
    twin = checked_twin(simulator, call["coarse"])
    result = solve(
        simulator, problem, settings, parallelism, journal, reuse, callback, disp, method, twin
    ).result()
    if disp:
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
    twin: Simulator | None = None,
) -> RecordedSolve:
    """Run a checked problem to its end."""
    if settings.seeded:
        require_seed(simulator.fun)
    if twin:
        settings = replace(settings, study=settings.study | {"coarse": True})
        if settings.seeded and not takes_seed(twin.fun, True):
            raise TypeError("With seeded=True, coarse must take a seed as fun does. Add it.")
    if isinstance(simulator.fun, ExternalProgram):
        problem = simulator.fun.resolving(problem)
    watchers = [] if callback is None else [_scipy_callback(callback)]
    with ExitStack() as stack:
        run = timed(simulator, settings)
        pool = stack.enter_context(open_pool(run, parallelism))
        recorded = journal is not None or reuse is not None
        header = header_record(problem, settings, about(simulator)) if recorded else {}
        record = open_record(journal, header, reuse)
        if isinstance(record, Journal):
            stack.callback(record.close)
        if twin:
            cheap = stack.enter_context(open_pool(timed(twin, settings), parallelism))
            own = header_record(problem, settings, about(twin)) if recorded else {}
            method = with_twin(
                method, stack.enter_context(open_cheap_runs(cheap, problem, journal, own))
            )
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


def checked_twin(simulator: Simulator, coarse: Any) -> Simulator | None:
    """The simulator with `coarse` in place of `fun`."""
    if coarse is None:
        return None
    inputs.checked_function(coarse, "coarse")
    return replace(simulator, fun=coarse)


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
