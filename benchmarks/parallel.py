"""Speed-ups on worker processes, for a simulator that waits and for one that computes."""

import time

import numpy as np

import dfo_sqp


def value(x):
    return round(float(np.sum(np.exp(x) - 2 * x)), 6)


def waiting(x):
    time.sleep(0.05)
    return value(x)


def computing(x):
    sum(index * index for index in range(1_000_000))
    return value(x)


def seconds(job, n_jobs):
    began = time.perf_counter()
    job(n_jobs)
    return time.perf_counter() - began


def speed_up(job, workers, repeats=1):
    ratios = [seconds(job, None) / seconds(job, workers) for _ in range(repeats)]
    spread = f" (median of {repeats}, from {min(ratios):.2f} to {max(ratios):.2f})" * (repeats > 1)
    return f"{np.median(ratios):.2f} times faster on {workers}{spread}"


def main():
    x = np.linspace(0.5, 1.5, 32)
    # The time of computing varies with the machine's load; that of waiting does not.
    for simulator, workers, repeats in ((waiting, 8, 1), (computing, 2, 7)):
        for _ in range(2):  # warm the workers
            dfo_sqp.gradient(simulator, x, n_jobs=workers)
        figure = speed_up(lambda n, f=simulator: dfo_sqp.gradient(f, x, n_jobs=n), workers, repeats)
        print(f"gradient, {simulator.__name__}: {figure}")
    figure = speed_up(lambda n: dfo_sqp.minimize(waiting, x, n_jobs=n), 8)
    print(f"whole solve, waiting, the workers' start included: {figure}")
