"""What the commands share: printing, and running programs side by side."""

import json
import os
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from math import isfinite
from typing import Any

import joblib
from rich.cells import cell_len

from ..evaluation.pools import Parallelism
from ..views.labels import printable
from .exits import BadInput
from .exits import warn as warn
from .problem_file import ProblemFile, runs_beside
from .queue_table import minding_jobs


def print_table(columns: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Aligned plain text, which reads the same in a terminal, a pipe and a log."""
    cells = [[printable(cell).replace("\n", "\\n") for cell in row] for row in (columns, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (
            cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)
        )
        print("  ".join(padded).rstrip())


def print_json(data: dict[str, Any]) -> None:
    """Strict JSON: a number that is not finite becomes null."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(entry) for key, entry in value.items()}
        if isinstance(value, list):
            return list(map(strict, value))
        return None if isinstance(value, float) and not isfinite(value) else value

    print(json.dumps(strict(data), indent=2))


@contextmanager
def side_by_side(file: ProblemFile, options: Namespace) -> Iterator[Parallelism]:
    """How the program's runs go: on a cluster, or else in threads, which only wait for it."""
    jobs = getattr(options, "jobs", None) or file.jobs
    scheduler = getattr(options, "scheduler", None)
    if scheduler and file.queue:
        raise BadInput("--scheduler is for Dask, and the problem has a [queue]. Use one of them.")
    try:
        if scheduler:
            with (
                _client(scheduler) as client,
                joblib.parallel_config(backend="dask", client=client),
            ):
                yield Parallelism(-1 if jobs is None else jobs, on_cluster=True)
        else:
            with minding_jobs(file.queue):
                yield Parallelism(threads=jobs or 1, stop=file.program.stop)
    finally:
        with suppress(OSError):
            runs_beside(file.path).rmdir()


def _client(scheduler: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise BadInput('--scheduler needs Dask: pip install "dfo-sqp[dask]"') from None
    is_file = os.path.isfile(scheduler)
    if not is_file and ":" not in scheduler:
        raise BadInput(
            f"--scheduler: there is no file {scheduler}. Give one, or an address such as tcp://host:8786."
        )
    try:
        return Client(**{"scheduler_file" if is_file else "address": scheduler}, timeout=15)
    except (OSError, ValueError) as error:
        raise BadInput(f"--scheduler: cannot reach {scheduler}: {error}. Is it running?") from None
