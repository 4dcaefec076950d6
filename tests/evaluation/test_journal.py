"""The journal: no finished run is paid for twice, and a file is never harmed."""

import csv
import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import (
    HS71,
    HS71_START,
    Watched,
    frozen_hs71,
    frozen_noise,
    hs71_error,
    never_run,
    python,
    wait_for,
)

from dfo_sqp import JournalError, Optimizer, SimulationFailed, Status, minimize, read_journal

TESTS = Path(__file__).parents[1]
# Solves with a journal, noting each run. Arguments: the signal, the run that sends it, n_jobs.
KILLED_SOLVE = f"""
import os, sys
sys.path.insert(0, {str(TESTS)!r})
from support import HS71, HS71_START, dfo_sqp, frozen_hs71
blow, fatal_run, n_jobs = map(int, sys.argv[1:])
solver = os.getpid()
def fun(x):
    with open("started", "ab") as file:
        file.write(b".")
        if file.tell() == fatal_run:
            file.flush()
            os.kill(solver, blow)
    return frozen_hs71(x)
print(dfo_sqp.minimize(fun, HS71_START, journal="runs.jsonl", n_jobs=n_jobs, **HS71).x.tolist())
"""


def flaky(x):
    if x.tolist() != HS71_START and frozen_noise(x) > 1.1:
        raise SimulationFailed("=no mesh")
    return frozen_hs71(x)


def solve(path, fun=flaky, **options):
    return minimize(fun, **{"x0": HS71_START, "journal": path} | HS71 | options)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """An unbroken solve: its result, the points run, and its journal's bytes."""
    path, fun = tmp_path_factory.mktemp("whole") / "runs.jsonl", Watched(flaky)
    return solve(path, fun), fun.points, path.read_bytes()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.jsonl"


def test_each_run_is_on_disk_before_the_next_begins(path):
    on_disk = []

    def fun(x):
        on_disk.append(len(read_journal(path).x))
        return flaky(x)

    solve(path, fun, maxfev=20)
    assert on_disk == list(range(20))


def test_arrays_and_csv_hold_exact_floats_and_failures(finished, path, tmp_path):
    result, points, data = finished
    path.write_bytes(data)
    runs = read_journal(path)
    assert runs.x.tobytes() == points.tobytes()
    assert runs.failed.sum() == result.nfail > 0
    assert runs.f[~runs.failed].tolist() == [frozen_hs71(x)[0] for x in points[~runs.failed]]
    runs.to_csv(tmp_path / "runs.csv")
    rows = list(csv.DictReader((tmp_path / "runs.csv").read_text().splitlines(keepends=True)))
    assert [float(row["x1"]) for row in rows] == points[:, 1].tolist()
    assert [bool(row["error"]) for row in rows] == runs.failed.tolist()


@given(share=st.floats(0, 1))
def test_a_cut_at_any_byte_resumes_to_the_same_bits(finished, tmp_path_factory, share):
    whole, points, data = finished
    path, fun = tmp_path_factory.mktemp("cut") / "runs.jsonl", Watched(flaky)
    kept = data[: round(share * len(data))]
    path.write_bytes(kept)
    result = solve(path, fun)
    assert (result.x.tobytes(), result.nfev) == (whole.x.tobytes(), whole.nfev)
    assert len(fun.calls) <= whole.nfev - max(kept.count(b'\n{"x"') - 1, 0)
    assert read_journal(path).x.tobytes() == points.tobytes()


@pytest.mark.parametrize(("blow", "n_jobs"), [(signal.SIGKILL, 1), (signal.SIGINT, 1)])
def test_real_kills_at_many_points(blow, n_jobs, tmp_path):
    whole, fatal_runs = solve(None, frozen_hs71), (1, 9, 16, 47)
    for run in fatal_runs:
        assert python("-c", KILLED_SOLVE, int(blow), run, n_jobs, cwd=tmp_path).returncode == -blow
    assert json.loads(python("-c", KILLED_SOLVE, 0, 0, 1, cwd=tmp_path).stdout) == whole.x.tolist()
    assert (tmp_path / "started").stat().st_size == whole.nfev + len(fatal_runs)


def test_kills_from_outside_during_a_parallel_solve(path):
    whole = solve(None, frozen_hs71)
    for lines in (5, 25, 50):
        command = [sys.executable, "-c", KILLED_SOLVE, "0", "0", "2"]
        with subprocess.Popen(command, cwd=path.parent) as process:
            wait_for(lambda n=lines: path.exists() and path.read_bytes().count(b"\n") >= n)
            process.kill()
    on_record, fun = len(read_journal(path).x), Watched(frozen_hs71)
    assert solve(path, fun).x.tobytes() == whole.x.tobytes()
    assert on_record + len(fun.calls) == whole.nfev


def test_larger_maxfev_continues_and_a_finished_solve_costs_nothing(finished, path):
    whole, fun = finished[0], Watched(flaky)
    assert solve(path, fun, maxfev=17).status == Status.MAXFEV
    assert solve(path, fun, maxfev=1000).x.tobytes() == whole.x.tobytes()
    assert len(fun.calls) == whole.nfev
    assert solve(path, never_run).x.tobytes() == whole.x.tobytes()


def test_replay_that_cannot_follow_goes_on_from_the_best_run(finished, path):
    records = [json.loads(line) for line in finished[2].splitlines() if b"iteration" not in line][
        :41
    ]
    for record in records[15:]:  # as another machine's rounding would
        record["x"][1] = np.nextafter(record["x"][1], 0)
    before = "".join(json.dumps(record) + "\n" for record in records)
    path.write_text(before)
    fun = Watched(flaky)
    result = solve(path, fun)
    assert result.success
    assert hs71_error(result.x) < 3e-4
    assert "could not be replayed" in result.message
    assert path.read_text().startswith(before)
    assert result.nfev == 40 + len(fun.calls)
    assert solve(path, never_run).x.tobytes() == result.x.tobytes()


def test_mended_simulator_is_tried_again(path):
    dying = Watched(lambda x: flaky(x) if len(dying.calls) < 20 else np.nan)
    assert solve(path, dying).status == Status.SIMULATOR_FAILING
    assert solve(path).success


def test_version_2_file_opens_whole(path):
    shutil.copy(TESTS / "fixtures" / "version-2.jsonl", path)
    runs = read_journal(path)
    assert (runs.x.shape, runs.f[0]) == ((12, 1), 0.25)
    result = minimize(lambda x, seed: (x[0] - 1) ** 2, [0.5], seeded=True, journal=path)
    assert (result.x[0], "were reused" in result.message) == (pytest.approx(1), True)


@pytest.mark.parametrize("version", [4, 5])
def test_later_versions_open_whole(path, version):
    shutil.copy(TESTS / "fixtures" / f"version-{version}.jsonl", path)
    before, runs = path.read_bytes(), read_journal(path)
    assert runs.f == pytest.approx(((runs.x - [2.3, 0.5]) ** 2).sum(axis=1), abs=1e-6)
    result = minimize(never_run, [0, 0], bounds=[(-5, 5)] * 2, integrality=[1, 0], journal=path)
    assert (result.success, result.nfev, len(runs.f)) == (True, 39, 39)
    assert result.x == pytest.approx([2, 0.5], abs=1e-4)
    assert path.read_bytes() == before


def test_version_1_file_opens_whole(path):
    shutil.copy(TESTS / "fixtures" / "version-1.jsonl", path)
    before, runs = path.read_bytes(), read_journal(path)
    assert (runs.x.shape, runs.c.shape, runs.failed.sum()) == ((40, 4), (40, 2), 6)
    assert runs.f[0] == frozen_hs71(np.array(HS71_START))[0]
    assert hs71_error(solve(path).x) < 3e-4
    assert path.read_bytes().startswith(before)


@pytest.mark.parametrize(
    ("edit", "options", "message"),
    [
        (bytes, {"x0": [2, 5, 5, 1]}, "different problem: the start"),
        (bytes, {"bounds": [(0, 5)] * 4}, "different problem: the bounds"),
        (bytes, {"constraints": ()}, "different problem: the constraints"),
        (bytes, {"args": (2.5,)}, "different problem: the simulator"),
        (lambda data: data.replace(b'"version": 5', b'"version": 6'), {}, "Upgrade"),
        (lambda data: data.replace(b'\n{"x"', b'\n{"x', 1), {}, "damaged at line 2"),
        (lambda data: data.replace(b'{"x": [', b'{"x": [1, ', 1), {}, "damaged at line 2"),
        (lambda data: data.replace(b'"x0"', b'"x"', 1), {}, "first line is damaged"),
        (lambda data: data.decode().encode("utf-16"), {}, "save it again as UTF-8"),
        (lambda data: b"my only copy of the thesis", {}, "not a dfo-sqp journal"),
    ],
)
def test_refusal_leaves_the_file_untouched(finished, path, edit, options, message):
    data = edit(finished[2])
    path.write_bytes(data)
    with pytest.raises(JournalError, match=message):
        solve(path, never_run, **options)
    assert path.read_bytes() == data


def test_second_writer_is_refused(path):
    with Optimizer(HS71_START, journal=path, **HS71):
        before = path.read_bytes()
        other = python("-c", KILLED_SOLVE, 0, 0, 1, cwd=path.parent)
    assert "in use by another solve" in other.stderr
    assert path.read_bytes() == before


def test_file_that_cannot_grow_is_reported_and_stays_whole(path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))"
    full = python("-B", "-c", limit + KILLED_SOLVE, 0, 0, 1, cwd=path.parent)
    assert "Cannot write the journal" in full.stderr
    assert path.read_bytes().endswith(b"}\n")
    assert solve(path, frozen_hs71).x.tobytes() == solve(None, frozen_hs71).x.tobytes()


def test_journal_of_100_000_runs(finished, path):
    header, run = finished[2].splitlines(keepends=True)[:2]
    path.write_bytes(header + run * 100_000)
    assert read_journal(path).c.shape == (100_000, 2)
