"""`[queue]` on a real Slurm, which `make test-slurm` starts."""

import json
import os
import signal
import subprocess
import sys

import pytest
from projects import Project, until

pytestmark = pytest.mark.skipif(
    "DFO_SQP_TEST_SLURM" not in os.environ, reason="`make test-slurm` runs these"
)
QUEUE = '[queue]\nscheduler = "slurm"\n'


def slurm(*words):
    return subprocess.run(words, capture_output=True, text=True, check=True).stdout


def jobs(states="pending,running"):
    return slurm("squeue", "--noheader", "--states", states, "--format", "%i").split()


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    yield (project := Project(tmp_path / "R&D's work"))
    project.close()
    try:
        until(lambda: not jobs("pending,running,completing"), 30)
    finally:
        slurm("scancel", "--me")


def test_a_solve_is_killed_and_hung_up_on_and_pays_for_no_run_twice(project):
    project.pose(
        QUEUE + 'cores = 2\nmemory = "200MB"\npartition = "usual"\noptions = ["--comment \'a b\'"]'
    )
    project.hold()
    driver = project.start("run", "--jobs", "2")
    project.until_two_are_held()
    held = sorted(job for *_, job in project.log("held"))
    until(lambda: {line["job"]["id"] for line in project.journal("job")} >= {*held})
    driver.kill()
    project.finish(driver)
    assert sorted(jobs()) == held
    assert slurm("squeue", "-h", "-j", held[0], "-o", "%C %m %k").strip() == "2 200M a b"

    driver = project.start("run", "--jobs", "2")
    until(lambda: "Collecting" in (project.folder / "said.txt").read_text())
    driver.send_signal(signal.SIGHUP)
    assert "not collected" in project.finish(driver)[2] and sorted(jobs()) == held

    project.release()  # they end while nothing watches
    until(lambda: not jobs())
    count = len(project.log("began")) + 2
    code, out, err = project.command("run", "--jobs", "2", "--json", "--max-runs", str(count))
    assert code == 1 and json.loads(out)["failed_runs"] == 0, err
    runs = project.journal("x")
    assert len(runs) == count and sorted(x for x, *_ in project.log("began")) == sorted(
        tuple(run["x"]) for run in runs
    )
    for run in runs:
        assert run["f"] == pytest.approx((run["x"][0] - 1) ** 2 + (run["x"][1] - 4) ** 2, abs=1e-4)
    assert not (project.folder / "p.runs").exists()


def test_a_whole_solve_is_the_one_made_here(tmp_path):
    found = []
    for name, queue in (("here", ""), ("queued", QUEUE)):
        (project := Project(tmp_path / name)).pose(queue)
        code, out, err = project.command("run", "--jobs", "8", "--json")
        assert code == 0, err
        found.append(json.loads(out))
    assert found[1]["x"] == found[0]["x"] == pytest.approx({"a": 1, "b": 4}, abs=0.2)
    assert len({job for *_, job in project.log("began")}) == found[1]["runs"] == found[0]["runs"]
    assert not (project.folder / "p.runs").exists()


def test_ctrl_c_cancels_the_jobs(project):
    project.pose(QUEUE)
    project.hold()
    driver = project.start(
        "run", "--jobs", "2", preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    )
    project.until_two_are_held()
    driver.send_signal(signal.SIGINT)
    assert project.finish(driver)[0] == 130
    until(lambda: not jobs())
    assert len(project.journal("x")) == len(project.log("began")) - 2 and not project.journal(
        "error"
    )


def test_the_timeout_counts_from_the_start_of_a_job(project):
    project.pose("timeout = 4\n" + QUEUE + 'options = ["--begin=now+5"]')
    assert project.command("check")[0] == 0
    project.pose("timeout = 4\n" + QUEUE)
    project.hold()
    code, _, err = project.command("check")
    assert code == 2 and "timeout of 4 s" in err
    assert len(project.log("held")) == len(project.log("cleaned")) == 1


def test_a_job_is_submitted_again_if_preempted_or_if_its_node_is_lost(project):
    project.pose(QUEUE)
    project.hold()
    driver = project.start("run", "--json", "--max-runs", "1")
    until(lambda: len(project.log("held")) == 1)
    slurm("sbatch", "--partition=urgent", "--cpus-per-task=32", "--output=/dev/null", "--wrap=true")
    until(lambda: len(project.log("held")) == 2)
    slurm("scontrol", "update", "NodeName=localhost", "State=DOWN", "Reason=test")
    # This fails if the node has already come back by itself.
    subprocess.run(["scontrol", "update", "NodeName=localhost", "State=RESUME"], check=False)
    until(lambda: len(project.log("held")) == 3)
    project.release()
    _, out, err = project.finish(driver)
    assert err.count("submitted again") == 2
    assert [run.get("f") for run in project.journal("x")] == [5], out


def test_a_refused_job_names_the_cause_and_costs_no_run(project):
    project.pose(QUEUE + 'partition = "nowhere"')
    code, _, err = project.command("run")
    assert code == 2 and "nowhere" in err and not project.journal("x")


def test_dask_replaces_workers_at_the_end_of_their_time(tmp_path, capsys):
    import joblib
    from dask_jobqueue import SLURMCluster
    from distributed import Client

    from dfo_sqp import minimize

    def simulator(x):
        (tmp_path / f"job{os.environ['SLURM_JOB_ID']}").touch()
        return x @ x

    def end_the_first_worker(x):
        if len(list(tmp_path.glob("job*"))) == 1 and not ended:
            ended.extend(jobs())
            slurm("scancel", *ended)

    ended = []
    cluster = SLURMCluster(
        cores=1, processes=1, memory="2GB", python=sys.executable, log_directory=str(tmp_path),
        scheduler_options={"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--lifetime", "55m", "--lifetime-stagger", "4m"],
    )  # fmt: skip
    with cluster:
        cluster.adapt(minimum_jobs=1, maximum_jobs=1)
        with Client(cluster), joblib.parallel_config(backend="dask"):
            result = minimize(simulator, [1.0], callback=end_the_first_worker)
    assert result.success and len(list(tmp_path.glob("job*"))) == 2
    assert capsys.readouterr().err.count("has no workers") >= 1
