"""A run as a shell script, so that a compute node needs nothing of ours.

The script leaves marks in its folder. They say how the run went to a process that was not there.
"""

import shlex
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from .steps import STDERR, STDOUT, Step
from .templates import filled

SCRIPT, MARKS = "dfo-sqp-run.sh", ".dfo-sqp"
TIMED_OUT = "timeout"
_GRACE_SECONDS = 5

# A folder may be submitted twice, or a scheduler may start its job again. Only one start counts.
_CLAIM = f"mkdir {MARKS}/claimed || exit 0"
_JOB_ID = "${SLURM_JOB_ID:-${PBS_JOBID:-$LSB_JOBID}}"


def write_script(
    folder: Path, steps: list[Step], values: Mapping[str, float], timeout: float | None, job: bool
) -> None:
    """That of a `job` runs once, at this path. Any other may be moved and run again."""
    lines = [
        "#!/bin/sh",
        f"cd {shlex.quote(str(folder))} || exit"
        if job
        else f'[ -d {MARKS} ] || cd "$(dirname "$0")" || exit',
        f'mark() {{ echo "$2" > {MARKS}/new && mv {MARKS}/new "{MARKS}/$1"; }}',
        'if [ "$1" != steps ]; then',
        f"    {_CLAIM}" if job else f"    rm -f {MARKS}/ended",
        f'    mark started "{_JOB_ID}"',
        f"    : > {STDOUT}; : > {STDERR}",
    ]
    if timeout:
        lines += [
            "    began=$(date +%s)",
            f"    timeout -k {_GRACE_SECONDS} {timeout:f} /bin/sh {SCRIPT} steps 2>> {STDERR}",
            f"    [ -f {MARKS}/ended ] || [ $(($(date +%s) - began)) -lt {int(timeout)} ] ||",
            f"        mark ended {TIMED_OUT}",
            "    exit",
        ]
    lines += ["fi", "trap 'exit 143' TERM  # but only once the program has cleaned up"]
    for number, step in enumerate(steps, 1):
        words = [filled(word, values) for word in step.command]
        words[0] = (
            f"./{words[0]}" if (folder / words[0]).is_file() and "/" not in words[0] else words[0]
        )
        stdin = shlex.quote(step.stdin.as_posix() if step.stdin else "/dev/null")
        stdout = f">> {STDOUT}"
        if step.stdout:
            (folder / step.stdout).parent.mkdir(parents=True, exist_ok=True)
            stdout = f"> {shlex.quote(step.stdout.as_posix())}"
        lines.append(
            f"{shlex.join(words)} 2>> {STDERR} < {stdin} {stdout} || "
            f'{{ mark ended "{number} $?"; exit 1; }}'
        )
    lines += [f'mark ended "{len(steps)} 0"', ""]
    (folder / SCRIPT).write_bytes("\n".join(lines).encode(errors="surrogateescape"))


def mark(folder: Path, name: str) -> str | None:
    """`started` holds the job's id. `ended` holds the last step's number and its exit code."""
    with suppress(OSError):
        # Listing the folder makes a network file system forget that the mark was not there.
        if any(path.name == name for path in (folder / MARKS).iterdir()):
            return (folder / MARKS / name).read_text().strip()
    return None
