"""No paid run is lost, no stale one is used, and no simulator is left running."""

import json
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import joblib
import numpy as np
import psutil
import pytest
from scipy import optimize
from support import HS71, HS71_START, Watched, all_ended, frozen_hs71, never_run, python, wait_for

from dfo_sqp import (
    ExternalProgram,
    JournalError,
    Optimizer,
    SimulationFailed,
    Status,
    minimize,
    read_journal,
)
from dfo_sqp.evaluation.processes import Tree


def bowl(x, target=(1, 2), **_):
    return float(np.sum((x - target) ** 2))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.jsonl"


@pytest.mark.parametrize(
    ("first", "second"), [([1], [2]), ("a", "b"), ({"k": [1, 2]}, {"k": [1, 3]}), (1.0, 2.0)]
)
def test_other_arguments_are_refused_until_trusted(first, second, path):
    def fun(x, _):
        return bowl(x)

    paid = minimize(fun, [0, 0], args=(first,), journal=path).nfev
    with pytest.raises(JournalError, match=r"args\[0\].*dfo-sqp trust"):
        minimize(fun, [0, 0], args=(second,), journal=path)
    with pytest.raises(JournalError, match=r"args\[0\]"):
        minimize(fun, [0, 1], args=(second,), reuse=path)
    python("-m", "dfo_sqp", "trust", path, check=True)
    assert f"{paid} runs were replayed" in minimize(fun, [0, 0], (second,), journal=path).message


def test_partial_is_refused_and_other_code_is_pointed_out(path):
    minimize(partial(bowl, target=(1, 2)), [0, 0], journal=path)
    with pytest.raises(JournalError, match="partial"):
        minimize(partial(bowl, target=(3, 2)), [0, 0], journal=path)
    with pytest.warns(UserWarning, match="code has changed"):
        minimize(never_run, [0, 0], journal=path)


def test_an_argument_that_the_runs_change_does_not_identify_them(path):
    log = []
    for budget in (5, 9):
        minimize(
            lambda x, log: log.append(x) or bowl(x), [0, 0], (log,), journal=path, maxfev=budget
        )
    assert len(log) == 9


def test_changed_problem_reuses_its_own_journal(path):
    fun, bounds = Watched(lambda x: round(optimize.rosen(x), 5)), [(None, 0.9)] * 3
    minimize(fun, np.zeros(3), journal=path)
    with pytest.raises(JournalError, match="reuse="):
        minimize(fun, np.zeros(3), bounds=bounds, journal=path)
    fresh = minimize(fun, np.zeros(3), bounds=bounds)
    fun.calls.clear()
    for budget in (10, 400, 400):
        warm = minimize(fun, np.zeros(3), bounds=bounds, journal=path, reuse=path, maxfev=budget)
    assert warm.success and warm.fun <= fresh.fun + 1e-4
    assert len(fun.calls) == warm.nfev == len(read_journal(path).x) < fresh.nfev / 2
    assert fun.points.max() <= 0.9
    assert path.with_name("runs.jsonl.1").exists()


def test_values_told_singly_backwards_and_twice():
    optimizer, before = Optimizer(HS71_START, **HS71), []
    with pytest.raises(ValueError, match="never asked"):
        optimizer.tell([frozen_hs71(np.ones(4))], points=[np.ones(4)])
    while not optimizer.done:
        batch = list(optimizer.ask()[::-1])
        for x in [*batch, *before]:
            optimizer.tell([frozen_hs71(x)], points=[x])
        before = batch
    assert optimizer.result.x.tobytes() == minimize(frozen_hs71, HS71_START, **HS71).x.tobytes()


@pytest.mark.parametrize("way", ["processes", "map"])
def test_runs_in_flight_outlast_an_exception(way, path):
    def fun(x):
        if x[0] > 1.05:
            wait_for((path.parent / "began").exists)
            raise KeyError
        if x[1] > 1.05:
            (path.parent / "began").touch()
            time.sleep(0.5)
        return bowl(x)

    with ThreadPoolExecutor(2) as pool, pytest.raises(KeyError):
        minimize(fun, [1, 1], journal=path, **{"workers": pool.map if way == "map" else 2})
    assert [1, 1.1] in read_journal(path).x.tolist()


def test_run_that_timed_out_is_made_again_with_more_time(path):
    def fun(x):
        time.sleep(1.5 * (x[0] == 1.1))
        return bowl(x)

    assert minimize(fun, [1, 1], timeout=0.7, journal=path, maxfev=6).nfail == 1
    result = minimize(fun, [1, 1], timeout=60, journal=path)
    assert result.x.tobytes() == minimize(bowl, [1, 1]).x.tobytes()


def test_a_schedulers_signal_is_no_failure_of_the_point(tmp_path):
    script = f"if mkdir {tmp_path}/once; then kill -TERM $$; fi; echo y = 3"
    assert ExternalProgram(["sh", "-c", script, "{{x}}"], ["x"], ["y"])([1.0]) == 3

    def fun(x):
        if not (tmp_path / "hit").exists():
            (tmp_path / "hit").touch()
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(60)
        return bowl(x)

    assert minimize(fun, [0, 0], timeout=60, maxfev=3).nfail == 0


def test_no_run_starts_after_maxtime_and_the_path_goes_on(path):
    def slow(x):
        time.sleep(0.6 * (len(fun.calls) == 3))
        return bowl(x)

    fun = Watched(slow)
    result = minimize(fun, [0, 0], maxtime=0.5, journal=path)
    assert (result.status, result.nfev <= 3) == (Status.MAXTIME, True)
    assert minimize(fun, [0, 0], journal=path).x.tobytes() == minimize(bowl, [0, 0]).x.tobytes()


def test_forked_pool_does_not_keep_the_lock(path):
    with Optimizer([0.0], journal=path):
        child = multiprocessing.get_context("fork").Process(target=time.sleep, args=(60,))
        child.start()
    try:
        assert len(Optimizer([0.0], journal=path).ask()) == 1
    finally:
        child.kill()


def test_few_folders_of_failed_runs_are_kept(tmp_path):
    program = ExternalProgram(["false", "{{x}}"], ["x"], ["y"], runs_folder=tmp_path)
    for _ in range(25):
        with pytest.raises(SimulationFailed):
            program([1.0])
    assert len(os.listdir(tmp_path)) == 20


def test_initializer_of_joblib_runs_in_each_worker():
    def set_target(value):
        os.environ["TARGET"] = value

    with joblib.parallel_config("loky", initializer=set_target, initargs=("3",)):
        result = minimize(lambda x: (x[0] - float(os.environ["TARGET"])) ** 2, [0.0], n_jobs=2)
    assert result.x[0] == pytest.approx(3)


STUBBORN = "trap '' TERM; setsid sleep 600 & echo $$ $! >> PIDS; wait"


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_simulator_that_hides_and_ignores_signals_ends_with_a_serial_solve(blow, tmp_path):
    pids = tmp_path / "pids"
    command = ["sh", "-c", STUBBORN.replace("PIDS", str(pids)), "{{x}}"]
    script = f"from dfo_sqp import *; minimize(ExternalProgram({command}, ['x'], ['y']), 1)"
    with subprocess.Popen(
        [sys.executable, "-c", script], env=os.environ | {"TMPDIR": str(tmp_path)}
    ) as solve:
        wait_for(lambda: pids.exists() and pids.read_text())
        solve.send_signal(blow)
    wait_for(lambda: all_ended(pids.read_text().split()))


def test_child_whose_parent_exits_during_the_search_is_ended(tmp_path, monkeypatch):
    child, listing = tmp_path / "child", psutil.pids
    script = f"read _; setsid sh -c 'echo $$ > {child}; exec sleep 90' &"
    tree = Tree(["sh", "-c", script], stdin=subprocess.PIPE)

    def listing_that_is_overtaken():
        pids = listing()
        tree.process.stdin.close()
        tree.process.wait()
        wait_for(lambda: child.exists() and child.read_text())
        return pids

    monkeypatch.setattr(psutil, "pids", listing_that_is_overtaken)
    tree.end()
    wait_for(lambda: all_ended(child.read_text().split()))


def test_kills_at_random_moments_repeat_no_finished_run_and_leave_nothing(tmp_path):
    (tmp_path / "model.sh").write_text(
        f"setsid sleep 600 & echo $$ $! >> {tmp_path}/pids; echo $1 $2 >> {tmp_path}/started\n"
        """awk "BEGIN { printf \\"y = %.6f\\", ($1 - 1)^2 + 9 * ($2 - ($1)^2)^2 }"\n"""
    )
    problem = """[simulator]\ncommand = ["sh", "model.sh", "{{a}}", "{{b}}"]
        [variables]\na = { start = -1 }\nb = { start = 2 }\n[outputs]\ny = { goal = "minimize" }"""
    for name in ("whole", "cut"):
        (tmp_path / f"{name}.toml").write_text(problem)
    started, journal = tmp_path / "started", tmp_path / "cut.journal.jsonl"
    words = [sys.executable, "-m", "dfo_sqp", "run", "--json", "-j", "3"]
    whole = json.loads(subprocess.check_output([*words, "whole.toml"], cwd=tmp_path))
    rng = np.random.default_rng(0)
    for blow in [signal.SIGKILL, signal.SIGTERM, signal.SIGINT, signal.SIGHUP, 0]:
        started.write_text("")
        finished = read_journal(journal).x.tolist() if journal.exists() else []
        with subprocess.Popen([*words, "cut.toml"], cwd=tmp_path, stdout=subprocess.PIPE) as solve:
            count = rng.integers(2, 14)
            wait_for(
                lambda n=count: started.read_text().count("\n") >= n or solve.poll() is not None
            )
            solve.send_signal(blow)
            printed = solve.stdout.read()
        wait_for(lambda: all_ended((tmp_path / "pids").read_text().split()))
        assert not [x for x in np.loadtxt(started, ndmin=2).tolist() if x in finished]
    answer = json.loads(printed)
    assert (answer["x"], answer["runs"], answer["failed_runs"]) == (whole["x"], whole["runs"], 0)


def test_options_of_scipys_methods_are_mapped_or_named():
    limit = {"type": "ineq", "fun": lambda x, a, b: a - b * x[0], "args": np.array([1.0, 2.0])}
    solve = partial(optimize.minimize, bowl, [0, 0], method=minimize, constraints=limit)
    with pytest.warns(UserWarning, match="ignores the options eps, catol") as said:
        found = solve(options={"ftol": 1e-9, "rhobeg": 0.5, "eps": 1e-6, "catol": 1e-3})
    assert len(said) == 1
    np.testing.assert_allclose(found.x, [0.5, 2], atol=1e-3)
    with pytest.raises(TypeError, match="unknown option"):
        solve(options={"ftoll": 1e-9})


@pytest.mark.parametrize("start", [[-1.2, 1], [-1.2, 1, -1.2, 1, 0.5]])
def test_exact_derivatives_cost_at_most_twice_slsqps_runs(start):
    options = {"jac": optimize.rosen_der}
    rival = optimize.minimize(optimize.rosen, start, method="SLSQP", **options)
    result = minimize(optimize.rosen, start, **options)
    assert result.success
    assert result.nfev <= 2 * rival.nfev
