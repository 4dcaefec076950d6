"""Find a program and start it, by the rules of this system. Windows has its own."""

import os
import re
import shutil
import sys
from pathlib import Path
from typing import Any

from ..evaluation.processes import Tree

_BATCH_FILES = (".bat", ".cmd")
# What Windows can start. The other endings in PATHEXT need a shell's file associations.
_STARTABLE = (".com", ".exe", *_BATCH_FILES)
HOW_TO_START = (
    "Put its interpreter before it in the command"
    if sys.platform == "win32"
    else "Check its #! line"
)


def find_program(name: str, home: Path) -> str | None:
    """The absolute path of a program that is at `home`, or else on the PATH."""
    if sys.platform != "win32":
        found = shutil.which(str(home / name)) or shutil.which(name)
        return found and os.path.abspath(found)
    # A file with no ending is often the same program's script for Linux.
    endings = ("",) if name.lower().endswith((*_STARTABLE, ".py")) else _STARTABLE
    for folder in (home, *filter(None, os.get_exec_path())):
        for ending in endings:
            if os.path.isfile(path := os.path.join(str(folder).strip('"'), name + ending)):
                return os.path.abspath(path)
    return None


def start(command: list[str], **options: Any) -> Tree:
    """No argument is ever read as a shell's command."""
    ending = Path(command[0]).suffix.lower() if sys.platform == "win32" else ""
    if ending == ".py":
        return Tree([sys.executable, *command], **options)
    if ending in _BATCH_FILES:
        return Tree(*_through_cmd(command), **options)
    return Tree(command, **options)


def _through_cmd(command: list[str]) -> tuple[str, dict[str, str]]:
    """Windows hands a batch file to cmd.exe, for which & ends a command and % begins a variable.

    Gives the command line, and the variables that it needs.
    """
    words, variables = [], {}
    for number, word in enumerate(command):
        if re.search(r'["\r\n]', word):
            raise OSError(0, "a batch file's argument cannot hold a quote or a line end")
        if "%" in word:  # the value of a variable is not expanded again
            variables[f"DFO_SQP_WORD_{number}"] = word
            word = f"%DFO_SQP_WORD_{number}%"
        words.append(word if re.fullmatch(r"[\w.:/\\+-]+", word) else f'"{word}"')
    shell = os.environ.get("COMSPEC", "cmd.exe")
    return f'"{shell}" /d /s /c "{" ".join(words)}"', variables
