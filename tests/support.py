"""Problems with known solutions, and ways to watch a simulator."""

import hashlib
import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import psutil

import dfo_sqp

# Hock and Schittkowski's problem 71, with their published solution.
HS71_START = [1.0, 5.0, 5.0, 1.0]
HS71_X = [1.0, 4.7429994, 3.8211503, 1.3794082]
HS71_F = 17.0140173
HS71_MULTIPLIERS = [0.5522937, -0.1614686]
HS71 = {"bounds": [(1, 5)] * 4, "constraints": dfo_sqp.OutputConstraint([25, 40], [np.inf, 40])}


def hs71(x):
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2], np.array([np.prod(x), x @ x])


def hs71_error(x):
    """The worse of the objective's excess, per unit of the Lagrangian's weight, and violation."""
    f, c = hs71(x)
    return max((f - HS71_F) / (1 + np.abs(HS71_MULTIPLIERS).sum()), 25 - c[0], abs(c[1] - 40))


def noisy_hs71(level, seed=0):
    rng = np.random.default_rng(seed)

    def simulator(x):
        (f, c), noise = hs71(x), rng.uniform(-level, level, 3)
        return f + noise[0], c + noise[1:]

    return simulator


def frozen_noise(x, size=None):
    """Gaussian noise that is the same whenever x is."""
    digest = hashlib.sha256(np.asarray(x, float).tobytes()).digest()
    return np.random.default_rng(list(digest)).standard_normal(size)


def frozen_hs71(x):
    (f, c), noise = hs71(x), 1e-4 * frozen_noise(x, 3)
    return f + noise[0], c + noise[1:]


class Watched:
    """A function that keeps every point at which it was called."""

    def __init__(self, fun):
        self.fun, self.calls = fun, []

    def __call__(self, x, *args):
        self.calls.append(np.array(x))
        return self.fun(x, *args)

    @property
    def points(self):
        return np.array(self.calls)


class Rounds:
    """A `workers=` function that keeps the size of each batch."""

    def __init__(self):
        self.sizes = []

    def __call__(self, fun, points):
        self.sizes.append(len(points))
        return [fun(point) for point in points]


def never_run(*_):
    raise AssertionError("a run was spent")


def wait_for(condition, seconds=60):
    """Poll until the condition holds. The limit only keeps a broken test from hanging."""
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end, "the condition never came true"
        time.sleep(0.01)


def all_ended(pids):
    for pid in pids:
        with suppress(psutil.NoSuchProcess):
            if psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE:
                return False
    return True


def python(*arguments, **options):
    return subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, **options
    )
