"""Four worker processes, on a simulator that hangs on some runs and crashes on others."""

import os
import time

import tank

import dfo_sqp


def unreliable(x):
    if x[1] > 3.5:
        time.sleep(3600)
    if x[1] < 0.95:
        os._exit(1)
    return tank.simulate(x)


result = dfo_sqp.minimize(unreliable, **tank.PROBLEM, n_jobs=4, timeout=2, disp=True)
for failure in result.failures:
    print(f"run {failure.run}: {failure.error}")
