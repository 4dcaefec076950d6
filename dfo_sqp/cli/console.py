"""What the commands share: printing, and running programs side by side."""

import json
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from math import isfinite
from typing import Any

from rich.cells import cell_len

from ..views.labels import printable
from .problem_file import ProblemFile, runs_beside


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
        return None if isinstance(value, float) and not isfinite(value) else value

    print(json.dumps(strict(data), indent=2))


@contextmanager
def side_by_side(problem: ProblemFile, jobs: int | None) -> Iterator[Any]:
    """A map for the program's runs. Threads will do, since they only wait for it.

    However the block ends, no simulator outlives it.
    """
    threads = ThreadPoolExecutor(jobs or problem.jobs or 1)
    try:
        yield threads.map
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        problem.program.stop()
        threads.shutdown()
        with suppress(OSError):
            runs_beside(problem.path).rmdir()
