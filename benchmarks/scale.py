"""Large problems, memory, the cost of a long history, and the driver's own overhead."""

import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed, parallel_config
from scipy.optimize import brentq

import dfo_sqp
from dfo_sqp.evaluation.journal_format import encode, run_record
from dfo_sqp.problem.exchange import Outcome

NOISE = 1e-3


def discs(size):
    """Pairs of variables, each pulled out of its unit disc; the minimum is found pair by pair."""
    weights, targets = np.linspace(1, 5, size), 1.5 + np.sin(np.arange(size))
    rng = np.random.default_rng(0)

    def exact(x):
        return weights @ (x - targets) ** 2, x[::2] ** 2 + x[1::2] ** 2 - 1

    def simulator(x):
        f, c = exact(x)
        return f + rng.uniform(-NOISE, NOISE), c + rng.uniform(-NOISE, NOISE, c.size)

    def pull(w, t):
        def outside(multiplier):
            return np.sum((w * t / (w + multiplier)) ** 2) - 1

        return brentq(outside, 0, 100) if outside(0) > 0 else 0.0

    pulls = np.array(list(map(pull, weights.reshape(-1, 2), targets.reshape(-1, 2))))
    best = exact(weights * targets / (weights + np.repeat(pulls, 2)))[0]
    began = time.process_time()
    result = dfo_sqp.minimize(
        simulator, np.full(size, 2.0), constraints=dfo_sqp.OutputConstraint(ub=0)
    )
    each = 1e3 * (time.process_time() - began) / result.nfev
    f, c = exact(result.x)
    error = max((f - best) / (1 + pulls.sum()), c.max()) / NOISE
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return (
        f"{size} variables, {size // 2} constraints: {result.status.name}, {error:.2f} floors,"
        f" {result.nfev} runs, {each:.2f} ms a run, peak memory {peak:.0f} MB"
    )


def long_history():
    rng, times = np.random.default_rng(0), []
    size = 40

    def simulator(x):
        return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2) + 1e-7 * rng.normal()

    result = dfo_sqp.minimize(
        simulator,
        np.zeros(size),
        maxfev=20_000,
        callback=lambda x: times.append(time.process_time()),
    )
    early, *_, late = (1e3 * np.median(part) for part in np.array_split(np.diff(times), 4))
    return f"{result.nfev} runs: {early:.1f} ms an iteration at first, {late:.1f} at last"


def time_per_run(kind):
    """The solver's own time, in the stochastic or the nonsmooth mode, as the runs pile up."""
    size, rng, clock = 14 if kind == "heavy noise" else 50, np.random.default_rng(0), []

    def simulator(x):
        usage = resource.getrusage(resource.RUSAGE_SELF)
        clock.append((time.process_time(), usage.ru_maxrss / 1e3))
        if kind == "heavy noise":
            return np.sum((x - 1) ** 2) + rng.normal(), x @ x / size + 0.1 * rng.normal()
        return np.abs(x - np.sin(np.arange(size))).max() + 1e-6 * rng.normal(), x @ x / size

    limit = dfo_sqp.OutputConstraint(ub=0.8)
    dfo_sqp.minimize(simulator, np.full(size, 0.1), constraints=limit, tol=1e-9, maxfev=10_000)
    figures = [
        f"{1e3 * (clock[end][0] - clock[end // 2][0]) / (end / 2):.1f} ms a run and "
        f"{clock[end][1]:.0f} MB at run {end + 1}"
        for end in (min(999, len(clock) - 1), len(clock) - 1)
    ]
    return f"{kind}, {size} variables: {'; '.join(figures)}"


def long_journal():
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "long.jsonl")
        dfo_sqp.minimize(np.sum, np.ones(10), maxfev=1, journal=path)
        first, rng = path.read_bytes(), np.random.default_rng(0)
        for runs in (10_000, 100_000):
            records = (run_record(x, Outcome(x[:1])) for x in rng.random((runs - 1, 10)))
            path.write_bytes(first + b"".join(map(encode, records)))
            began = time.perf_counter()
            dfo_sqp.read_journal(path)
            lines.append(f"a journal of {runs} runs loads in {time.perf_counter() - began:.2f} s")
    return "\n".join(lines)


def driver_overhead():
    """The time between two runs of one batch, in which the numerics do nothing."""
    times = []
    dfo_sqp.minimize(lambda x: times.append(time.perf_counter()) or 0.0, np.ones(300), maxfev=600)
    return f"the serial driver takes {1e6 * np.mean(np.diff(times[1:])):.1f} microseconds a run"


def main():
    with parallel_config("loky", inner_max_num_threads=1):  # in workers, for their own peak memory
        print(*Parallel(2)(delayed(discs)(size) for size in (200, 1000)), sep="\n")
    with ProcessPoolExecutor(2, get_context("spawn"), max_tasks_per_child=1) as fresh:
        print(*fresh.map(time_per_run, ("heavy noise", "kinks")), sep="\n")
    print(long_history(), long_journal(), driver_overhead(), sep="\n")
