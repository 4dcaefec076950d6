"""A problem file's `[simulator]` table, as a program that runs here, in a queue or elsewhere."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from ..external.elsewhere import NO_COMMAND, ProgramElsewhere
from ..external.program import ExternalProgram
from ..external.queued import QueuedProgram
from ..external.validity import RETRY_FOR, RETRY_WAIT
from .exits import BadInput
from .fields import Table
from .queue_table import read_queue

_KEYS = (
    "command", "stdin", "steps", "templates", "files", "output", "timeout", "format", "decimal",
    "fail_if", "require", "retry_if", "retry_wait", "retry_for",
)  # fmt: skip


def read_program(
    top: dict[str, Any], specs: dict[str, dict[str, Any]], folder: Path, runs: Path, by_hand: bool
) -> ExternalProgram:
    """If the runs are made `by_hand`, this machine need not have the program."""
    table = Table(top.get("simulator", {}), "simulator", _KEYS, "[simulator]")
    command = table.texts("command", '["ngspice", "-b", "circuit.cir"]')
    if not isinstance(steps := table.entries.get("steps", []), list):
        raise table.wrong("steps", 'a list of tables, such as [{ command = ["mesher", "a.in"] }]')
    for key in sorted({"retry_wait", "retry_for"} & table.entries.keys()):
        if not table.entries.get("retry_if"):
            raise BadInput(f"simulator.{key} needs retry_if, as in retry_if = ['No licence'].")
    kind: Callable[..., ExternalProgram] = ExternalProgram
    if "queue" in top:
        if not (command or steps):
            raise BadInput(f"{NO_COMMAND} and remove [queue].")
        kind = partial(QueuedProgram, read_queue(top["queue"], table))
    elif by_hand or not (command or steps):
        kind = ProgramElsewhere
    try:
        return kind(
            command,
            list(top["variables"]),
            specs,
            stdin=table.text("stdin"),
            steps=steps,
            constants=top.get("constants", {}),
            templates=table.texts("templates", '["input.txt"]'),
            files=table.texts("files", '["mesh.dat"]'),
            folder=folder,
            output=table.text("output"),
            timeout=table.positive("timeout"),
            format=table.text("format") or "auto",
            decimal=table.text("decimal") or ".",
            runs_folder=runs,
            fail_if=table.entries.get("fail_if", ()),
            require=table.entries.get("require", ()),
            retry_if=table.entries.get("retry_if", ()),
            retry_wait=table.positive("retry_wait") or RETRY_WAIT,
            retry_for=table.positive("retry_for") or RETRY_FOR,
        )
    except BadInput:
        raise
    except ValueError as error:
        words = str(error)
        raise BadInput(
            words if words.startswith(("outputs", "constants")) else f"simulator.{words}"
        ) from None
