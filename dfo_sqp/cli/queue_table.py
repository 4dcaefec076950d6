"""A problem file's `[queue]` table, and what becomes of its jobs when a command ends."""

import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..evaluation.terminal import announce
from ..external.queued import QueuedProgram
from ..external.schedulers import SUBMITTERS, Resources
from ..problem.spelling import unknown
from .exits import BadInput, Terminated
from .fields import Table

_KEYS = ("scheduler", "cores", "memory", "partition", "account", "options")
_MEMORY = re.compile(r"(\d{1,9}(?:\.\d+)?) ?([MGT])(?:i?B)?", re.IGNORECASE)


def read_queue(entries: Any, simulator: Table) -> Resources:
    table = Table(entries, "queue", _KEYS, "[queue]")
    if (scheduler := (table.text("scheduler") or "").lower()) not in SUBMITTERS:
        if not scheduler:
            raise BadInput('queue.scheduler is missing. Add scheduler = "slurm", "pbs" or "lsf".')
        raise BadInput(f"queue.scheduler: {unknown('scheduler', scheduler, SUBMITTERS)}")
    if scheduler == "lsf" and "timeout" not in simulator.entries:
        raise BadInput("a job of LSF needs a time limit. Add simulator.timeout, in seconds.")
    if (simulator.positive("timeout") or 0) > 365 * 86400:
        raise simulator.wrong("timeout", "at most a year, in seconds, for a job of a queue")
    for key in ("partition", "account"):
        if not re.fullmatch(r"[\w.,@:+/=-]*", table.text(key) or "", re.ASCII):
            raise table.wrong(key, "a name with no spaces or quotes")
    example = '["--qos=short", "--exclusive"]'
    texts = table.texts("options", example)
    try:
        options = [word for text in texts for word in shlex.split(text)]
    except ValueError:
        options = [""]
    if not all(word.startswith("-") for word in options[:1]) or "\0" in "".join(options):
        raise table.wrong("options", f"a list of {SUBMITTERS[scheduler]}'s flags, as {example}")
    if scheduler == "slurm" and {"--wait", "-W", "--parsable", "--quiet", "-Q"} & set(options):
        raise table.wrong("options", "without flags that delay or change sbatch's answer")
    return Resources(
        scheduler,
        table.whole("cores", 1),
        _memory(table),
        table.text("partition"),
        table.text("account"),
        tuple(options),
    )


def _memory(table: Table) -> int | None:
    if "memory" not in table.entries:
        return None
    match = _MEMORY.fullmatch(str(table.entries["memory"]).strip())
    if not match or not float(match[1]):
        raise table.wrong("memory", 'an amount with its unit, such as "16GB" or "500MB"')
    return int(float(match[1]) * 1024 ** (2 + "MGT".index(match[2].upper())))


@contextmanager
def minding_jobs(queue: QueuedProgram | None) -> Iterator[None]:
    """Ctrl-C cancels the jobs. After any other end they go on, if a journal can find them."""
    try:
        yield
    except BaseException as error:
        wanted = isinstance(error, KeyboardInterrupt) and not isinstance(error, Terminated)
        if queue and (wanted or not queue.is_journaled):
            queue.cancel()
        raise
    finally:
        if queue and queue.open_jobs:
            announce(
                f"These jobs are not collected: {queue.open_jobs}. The command that submitted "
                "them will do that."
            )
        elif queue:
            queue.tidy()
