"""Slurm, PBS and LSF, through PSI/J.

PSI/J writes the submission, and knows each scheduler's commands. Its own watch over the jobs is not
used: it calls every job failed when the scheduler does not answer for a while, and does not tell a
lost node from a time limit.
"""

import json
import logging
import re
import shutil
import subprocess
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from enum import Enum
from math import ceil
from pathlib import Path
from typing import Any

from .job_script import SCRIPT

SUBMITTERS = {"slurm": "sbatch", "pbs": "qsub", "lsf": "bsub"}
# A job that is to run again needs a fresh folder, so we submit it again ourselves.
_NO_REQUEUE = {"slurm": ["--no-requeue"], "pbs": ["-r", "n"], "lsf": ["-rn"]}
_ANSWER_SECONDS = 120
_NEVER = 10**9  # seconds


class State(Enum):
    """Where a job stands. The values complete "the job ..."."""

    LIVE = "waits or runs"
    ENDED = "ended with no result"
    LOST = "was preempted or cancelled, or lost its node"
    OUT_OF_TIME = "reached its queue's time limit"
    OUT_OF_MEMORY = "ran out of memory. Raise queue.memory"


_SLURM = dict.fromkeys(("PR", "NF", "BF", "CA", "DL"), State.LOST) | {
    "CD": State.ENDED,
    "F": State.ENDED,
    "TO": State.OUT_OF_TIME,
    "OOM": State.OUT_OF_MEMORY,
}
_PBS_EXITS = {-29: State.OUT_OF_TIME, -27: State.OUT_OF_MEMORY, -26: State.OUT_OF_MEMORY}


@dataclass(frozen=True)
class Resources:
    """What each job asks for. `memory` is in bytes, and `options` go to the submitting command."""

    scheduler: str
    cores: int | None = None
    memory: int | None = None
    partition: str | None = None
    account: str | None = None
    options: tuple[str, ...] = ()


class Refused(OSError):
    """The scheduler did not take a job."""


class Scheduler:
    """Submits the script in a folder, and asks after jobs by their ids."""

    def __init__(self, resources: Resources, timeout: float | None, home: Path) -> None:
        # Otherwise it prints a warning about a part of it that is not used here.
        logging.getLogger("psij").addHandler(logging.NullHandler())
        try:
            import psij
            from psij.executors.batch.batch_scheduler_executor import BatchSchedulerExecutorConfig
        except ImportError:
            raise OSError('[queue] needs PSI/J: pip install "dfo-sqp[queue]"') from None
        if not shutil.which(submitter := SUBMITTERS[resources.scheduler]):
            raise OSError(f"[queue] needs {submitter}. Run this on the cluster's login node.")
        self._resources, self._timeout = resources, timeout
        # PSI/J's scripts do not quote their own folder. By default that is in the user's home.
        plain = re.fullmatch(r"[\w./+-]+", str(home), re.ASCII)
        config = BatchSchedulerExecutorConfig(
            work_directory=home if plain else None, initial_queue_polling_delay=_NEVER
        )
        self._executor: Any = psij.JobExecutor.get_instance(resources.scheduler, config=config)
        usual = self._executor.get_submit_command

        def with_options(job: Any, script: Path) -> list[str]:
            # PSI/J's own custom attributes have no form for a flag such as --exclusive.
            command, *others = usual(job, script)
            return [command, *_NO_REQUEUE[resources.scheduler], *resources.options, *others]

        self._executor.get_submit_command = with_options

    def submit(self, folder: Path) -> str:
        """The new job's id."""
        import psij

        asked = self._resources
        attributes: Any = psij.JobAttributes(queue_name=asked.partition, account=asked.account)
        # The script keeps the timeout itself. The scheduler's limit only stands behind that.
        attributes.duration = self._timeout and timedelta(minutes=ceil(self._timeout / 60) + 1)
        slurm = asked.scheduler == "slurm"  # the others count cores as processes
        spec = psij.JobSpec(
            name="dfo-sqp",
            executable="/bin/sh",
            arguments=[str(folder / SCRIPT)],
            attributes=attributes,
            resources=psij.ResourceSpecV1(
                node_count=1,
                processes_per_node=1 if slurm else asked.cores or 1,
                cpu_cores_per_process=asked.cores if slurm else None,
                memory=asked.memory,
            ),
        )
        job = psij.Job(spec)
        try:
            self._executor.submit(job)
        except psij.SubmitException as error:
            raise Refused(" ".join(error.message.split())) from None
        finally:
            (self._executor.work_directory / f"{job.id}.job").unlink(missing_ok=True)
        return str(job.native_id)

    def states(self, ids: Collection[str]) -> dict[str, State] | None:
        """None if the scheduler gives no answer. A job that it has forgotten has ended."""
        read = {"slurm": _of_slurm, "pbs": _of_pbs, "lsf": _of_lsf}[self._resources.scheduler]
        try:
            found = read(self._call(self._executor.get_status_command(ids)))
        except (OSError, subprocess.SubprocessError, ValueError, LookupError):
            return None
        return {one: found.get(one, State.ENDED) for one in ids}

    def cancel(self, job: str) -> bool:
        with suppress(OSError, subprocess.SubprocessError):
            return not self._call(self._executor.get_cancel_command(job)).returncode
        return False

    def forget(self, job: str) -> None:
        """Remove the files that PSI/J's script wrote for a job."""
        for ending in ("out", "ec", "nodefile"):
            with suppress(OSError):
                (self._executor.work_directory / f"{job}.{ending}").unlink()

    def _call(self, command: list[str]) -> "subprocess.CompletedProcess[str]":
        return subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_ANSWER_SECONDS,
        )


def _of_slurm(answer: "subprocess.CompletedProcess[str]") -> dict[str, State]:
    answer.check_returncode()
    rows = [line.split() for line in answer.stdout.splitlines()[1:] if line.strip()]
    return {row[0]: _SLURM.get(row[1], State.LIVE) for row in rows}


def _of_pbs(answer: "subprocess.CompletedProcess[str]") -> dict[str, State]:
    return {
        name: _PBS_EXITS.get(job.get("Exit_status"), State.ENDED)
        if job["job_state"] in ("F", "X")
        else State.LIVE
        for name, job in json.loads(answer.stdout).get("Jobs", {}).items()
    }


def _of_lsf(answer: "subprocess.CompletedProcess[str]") -> dict[str, State]:
    def state(job: dict[str, str]) -> State:
        if job["STAT"] not in ("DONE", "EXIT"):
            return State.LIVE
        reason = job.get("EXIT_REASON", "")
        if re.search("RUNLIMIT|run time limit", reason):
            return State.OUT_OF_TIME
        return State.OUT_OF_MEMORY if re.search("MEMLIMIT|memory", reason) else State.ENDED

    jobs = json.loads(answer.stdout)["RECORDS"]
    return {job["JOBID"]: state(job) for job in jobs if "ERROR" not in job}
