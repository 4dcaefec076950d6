"""Settings that make every test repeatable."""

import gc
import os
import signal

from hypothesis import HealthCheck, settings

# The matrices are small, and the tests already share the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# A shell starts background jobs with Ctrl-C ignored, and the solves under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "repeatable",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("repeatable")


def pytest_collection_finish():
    gc.freeze()  # otherwise every full collection of garbage walks all the imported libraries
