"""What is said to a user at a terminal, on any system."""

import logging
import os
import re
import shlex
import sys
from contextlib import suppress


def quoted(word: str | os.PathLike[str]) -> str:
    """A word of a command that can be pasted into this system's shell."""
    text = os.fspath(word)
    if sys.platform != "win32":
        return shlex.quote(text)
    # Both cmd.exe and PowerShell take double quotes, and no Windows path holds one.
    return text if re.fullmatch(r"[\w.:/\\+-]+", text) else f'"{text}"'


def announce(words: str) -> None:
    """Say why a solve waits. The log alone is silent by default, and silence looks like a hang."""
    logging.getLogger("dfo_sqp").warning(words)
    with suppress(OSError):  # the login may be lost
        print(words, file=sys.stderr, flush=True)
