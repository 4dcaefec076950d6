"""Real worker processes: the same answer, and one lost run for each hang or crash."""

import ctypes
import json
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from support import (
    HS71,
    HS71_START,
    Rounds,
    all_ended,
    frozen_hs71,
    hs71_error,
    python,
    wait_for,
)

from dfo_sqp import gradient, minimize, read_journal


@pytest.fixture(scope="module")
def serial():
    return minimize(frozen_hs71, HS71_START, **HS71)


def assert_same(result, serial):
    assert (result.x.tobytes(), result.nfev) == (serial.x.tobytes(), serial.nfev)


def first_to_claim(path):
    """True in exactly one of all the processes that ask."""
    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def test_workers_start_once_and_end_with_the_solve(serial, tmp_path):
    def closure(x):
        (tmp_path / str(os.getpid())).write_text(os.environ["MKL_NUM_THREADS"])
        return frozen_hs71(x)

    assert_same(minimize(closure, HS71_START, n_jobs=2, **HS71), serial)
    workers = {path.name: int(path.read_text()) for path in tmp_path.iterdir()}
    assert len(workers) == 2
    assert set(workers.values()) == {max(joblib.cpu_count() // 2, 1)}
    assert all_ended(workers)


def test_every_run_goes_through_workers_in_batches(serial):
    rounds = Rounds()
    assert_same(minimize(frozen_hs71, HS71_START, workers=rounds, **HS71), serial)
    assert sum(rounds.sizes) == serial.nfev
    assert len(rounds.sizes) < serial.nfev / 3


def test_executors_and_the_threading_backend(serial):
    with (
        ProcessPoolExecutor(2, get_context("spawn")) as processes,
        ThreadPoolExecutor(3) as threads,
    ):
        for pool in (processes, threads):
            assert_same(minimize(frozen_hs71, HS71_START, workers=pool.map, **HS71), serial)
    with joblib.parallel_config(backend="threading", n_jobs=3):
        assert_same(minimize(frozen_hs71, HS71_START, **HS71), serial)


def test_function_defined_in_a_script_with_no_main_guard(tmp_path):
    script = tmp_path / "solve.py"
    script.write_text(
        "import dfo_sqp\n"
        "def fun(x): return (x[0] - 3) ** 2\n"
        "print(dfo_sqp.minimize(fun, 1, n_jobs=2).x.round(4))\n"
    )
    shown = python(script)
    assert (shown.stdout, shown.stderr) == ("[3.]\n", "")


@pytest.mark.parametrize("tool", [minimize, gradient])
def test_function_that_cannot_be_pickled_gets_the_remedy(tool):
    lock = threading.Lock()
    with pytest.raises(TypeError, match="inside the function, not outside it"):
        tool(lambda x: lock and x[0], [1.0], n_jobs=2)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_exception_in_a_worker_keeps_its_traceback_and_point(n_jobs):
    def meshing(x):
        raise KeyError("no such boundary")

    with pytest.raises(KeyError, match="no such boundary") as raised:
        minimize(meshing, [1.5], n_jobs=n_jobs, timeout=60)
    assert "in meshing" in str(raised.value.__cause__)
    assert "x = [1.5]" in raised.value.__notes__[0]


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_hang_segfault_and_exit_each_cost_one_run(n_jobs, tmp_path):
    def treacherous(x):
        (tmp_path / f"{os.getpid()}.pid").touch()
        if x.tolist() != HS71_START:
            if first_to_claim(tmp_path / "hang"):
                (tmp_path / f"{subprocess.Popen(['sleep', '600']).pid}.pid").touch()
                time.sleep(600)
            if first_to_claim(tmp_path / "segfault"):
                ctypes.string_at(0)
            if first_to_claim(tmp_path / "exit"):
                os._exit(3)
        return frozen_hs71(x)

    result = minimize(treacherous, HS71_START, n_jobs=n_jobs, timeout=4, **HS71)
    assert (result.success, result.nfail) == (True, 3)
    assert hs71_error(result.x) < 3e-4
    causes = " ".join(failure.error for failure in result.failures)
    assert all(cause in causes for cause in ("timeout", "signal 11", "code 3"))
    wait_for(lambda: all_ended(path.stem for path in tmp_path.glob("*.pid")))


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGINT])
def test_workers_do_not_outlive_a_killed_solve(blow, tmp_path):
    script = (
        "import dfo_sqp, os, time\n"
        "def fun(x):\n"
        "    if x[0] != 1: open(str(os.getpid()), 'w').close(); time.sleep(600)\n"
        "    return 0.0\n"
        "dfo_sqp.minimize(fun, 1, n_jobs=2)\n"
    )
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path) as solve:
        wait_for(lambda: len(os.listdir(tmp_path)) == 2)
        solve.send_signal(blow)
    wait_for(lambda: all_ended(os.listdir(tmp_path)))


@pytest.fixture(scope="module")
def dask_client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


def test_dask_with_a_worker_killed_mid_solve(dask_client, serial, tmp_path):
    def preempted(x):
        (tmp_path / f"{os.getpid()}.pid").touch()
        if abs(x[1] - 4.743) < 0.01 and first_to_claim(tmp_path / "killed"):
            os.kill(os.getpid(), signal.SIGKILL)
        return frozen_hs71(x)

    with joblib.parallel_config(backend="dask"):
        result = minimize(preempted, HS71_START, journal=tmp_path / "runs.jsonl", **HS71)
    assert_same(result, serial)
    assert (tmp_path / "killed").exists()
    assert not (tmp_path / f"{os.getpid()}.pid").exists()
    assert len(read_journal(tmp_path / "runs.jsonl").x) == serial.nfev


def test_dask_with_a_point_that_always_kills_its_worker(dask_client):
    def fun(x):
        if x[0] < 0.95:
            os._exit(1)
        return float(np.round((x[0] - 3) ** 2, 3))

    with joblib.parallel_config(backend="dask"):
        result = minimize(fun, [1.0], maxfev=14)
    assert result.nfail >= 1
    assert result.x[0] > 1.5


def test_dask_with_a_timeout(dask_client, tmp_path):
    def fun(x):
        if x[0] != 1 and first_to_claim(tmp_path / "hang"):
            time.sleep(600)
        return float(np.round((x[0] - 3) ** 2, 3))

    with joblib.parallel_config(backend="dask"):
        result = minimize(fun, [1.0], timeout=3, maxfev=5)
    assert (result.nfev, result.nfail) == (5, 1)


def test_dask_solves_inside_every_task_slot(dask_client):
    def task(target):
        with joblib.parallel_config(backend="dask"):
            return minimize(lambda x: round((x[0] - target) ** 2, 3), [1.0], maxfev=12).x[0]

    futures = dask_client.map(task, [2.0, 3.0])
    assert [one.result(100) for one in futures] == pytest.approx([2, 3], abs=0.1)


def test_dask_with_one_job_runs_here(dask_client):
    pids = set()
    with joblib.parallel_config(backend="dask"):
        minimize(lambda x: pids.add(os.getpid()) or x @ x, [1.0], n_jobs=1, maxfev=5)
    assert pids == {os.getpid()}


def test_command_on_a_cluster(dask_client, tmp_path):
    (tmp_path / "p.toml").write_text(
        f"""[simulator]\ncommand = ["sh", "-c", "echo $PPID >> {tmp_path}/by; echo y = {{{{a}}}}"]
        [variables]\na = {{ min = 1, max = 3 }}\n[outputs]\ny = {{ goal = "minimize" }}"""
    )
    (tmp_path / "cluster.json").write_text(json.dumps({"address": dask_client.scheduler.address}))
    for scheduler, runs in ((dask_client.scheduler.address, 4), ("cluster.json", 99)):
        flags = "--json", "--scheduler", scheduler, "--max-runs", runs
        done = python("-m", "dfo_sqp", "run", "p.toml", *flags, cwd=tmp_path)
    assert json.loads(done.stdout)["x"] == pytest.approx({"a": 1})
    workers = set(map(str, dask_client.run(os.getpid).values()))
    assert set((tmp_path / "by").read_text().split()) <= workers
