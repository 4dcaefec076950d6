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


def speed_up(job, workers):
    seconds = []
    for n_jobs in (None, workers):
        began = time.perf_counter()
        job(n_jobs)
        seconds.append(time.perf_counter() - began)
    return f"{seconds[0]:.1f} s serial, {seconds[0] / seconds[1]:.2f} times faster on {workers}"


def main():
    x = np.linspace(0.5, 1.5, 32)
    for simulator, workers in ((waiting, 8), (computing, 2)):
        for _ in range(2):  # warm the workers
            dfo_sqp.gradient(simulator, x, n_jobs=workers)
        figure = speed_up(lambda n, f=simulator: dfo_sqp.gradient(f, x, n_jobs=n), workers)
        print(f"gradient, {simulator.__name__}: {figure}")
    figure = speed_up(lambda n: dfo_sqp.minimize(waiting, x, n_jobs=n), 8)
    print(f"whole solve, waiting, the workers' start included: {figure}")
