"""Start a process so that it can be ended together with everything that it started."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from typing import Any

# Time for a process to end its own children, which may be in other groups, before it is killed.
_GRACE_SECONDS = 0.5


def start_group(command: list[str], **options: Any) -> "subprocess.Popen[bytes]":
    """Start `command`, without a shell, as the leader of a new group."""
    if sys.platform == "win32":
        options["creationflags"] = subprocess.CREATE_NEW_PROCESS_GROUP
    return subprocess.Popen(command, start_new_session=True, **options)


def end_group(process: "subprocess.Popen[bytes]") -> None:
    """End the whole group, whether or not its leader still runs."""
    if sys.platform == "win32":
        kill = ["taskkill", "/F", "/T", "/PID", str(process.pid)]
        subprocess.run(kill, capture_output=True, check=False)
    else:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGTERM)
            with suppress(subprocess.TimeoutExpired):
                process.wait(_GRACE_SECONDS)
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def describe_exit(code: int) -> str:
    """An exit code in words."""
    if code >= 0:
        return f"exited with code {code}"
    return f"was ended by signal {-code} ({signal.strsignal(-code)})"
