"""Derivatives have the pools and the journal of a solve."""

import ctypes
import json
import os
import time

import numpy as np
import pytest
from support import Watched, never_run, python

from dfo_sqp import FiniteDifferences, JournalError, gradient, jacobian, minimize, read_journal

X = np.array([0.5, 1.5])


def test_a_hang_a_segfault_and_a_listed_exception_each_cost_their_runs_alone():
    def treacherous(x):
        if x[0] > 0.5 and x[1] == 1.5:
            ctypes.string_at(0)
        if x[1] > 1.5 and x[0] == 0.5:
            time.sleep(600)
        if x[2] > 1:
            raise KeyError
        return round(np.exp(x).sum(), 7)

    found = gradient(treacherous, [*X, 1.0], noise=1e-7, n_jobs=2, timeout=1.5, catch=KeyError)
    np.testing.assert_allclose(found.value, np.exp([*X, 1.0]), atol=1e-2)


@pytest.mark.parametrize("fun", [lambda x: x @ x, lambda x: [x @ x], lambda x: [x[0], np.nan]])
def test_runs_on_record_give_the_same_bits_at_no_cost(fun, tmp_path):
    watched = Watched(fun)
    first = FiniteDifferences(watched, journal=tmp_path / "runs")(X)
    paid = len(watched.calls)
    again = FiniteDifferences(watched, journal=tmp_path / "runs")(X)
    assert (again.shape, again.tobytes()) == (first.shape, first.tobytes())
    assert len(watched.calls) == len(read_journal(tmp_path / "runs").x) == paid


def test_an_interrupted_jacobian_resumes(tmp_path):
    def fragile(x):
        if len(fun.calls) == 14:
            raise KeyboardInterrupt
        return np.round(np.exp(x), 6)

    fun = Watched(fragile)
    with pytest.raises(KeyboardInterrupt):
        jacobian(fun, X, journal=tmp_path / "runs")
    found = jacobian(fun, X, journal=tmp_path / "runs")
    assert len(fun.calls) == found.nfev + 1
    np.testing.assert_allclose(found.value, np.diag(np.exp(X)), atol=1e-3)


def test_journal_of_another_job_is_refused(tmp_path):
    minimize(np.sum, X, maxfev=3, journal=tmp_path / "runs")
    with pytest.raises(JournalError, match="another kind of job"):
        gradient(never_run, X, journal=tmp_path / "runs")


def test_workers_stay_warm_between_calls(tmp_path):
    def fun(x):
        (tmp_path / str(os.getpid())).touch()
        return x @ x

    slope = FiniteDifferences(fun, n_jobs=2)
    for shift in range(4):
        np.testing.assert_allclose(slope(X + shift), 2 * (X + shift))
    assert len(os.listdir(tmp_path)) <= 2


def test_the_commands_keep_their_runs(tmp_path):
    (tmp_path / "p.toml").write_text(
        f"""[simulator]\ncommand = ["sh", "-c", "echo >> {tmp_path}/paid; echo y = {{{{a}}}}"]
        [variables]\na = 1\n[outputs]\ny = {{}}"""
    )
    first, again = (
        python("-m", "dfo_sqp", "gradient", "p.toml", "--json", cwd=tmp_path) for _ in range(2)
    )
    assert again.stdout == first.stdout
    assert (tmp_path / "paid").stat().st_size == json.loads(first.stdout)["runs"]
    assert "p.probes.jsonl" in again.stderr
