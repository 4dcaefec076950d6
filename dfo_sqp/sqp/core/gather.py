"""Let methods that do not wait for each other share their rounds."""

from collections.abc import Sequence
from typing import Any, Generic

import numpy as np

from noise_estimation.types import T

from ...problem.exchange import Outcome, Request, Runs


class Task(Generic[T]):
    """A method, held at its next `request`. That is None once it has its `result`."""

    result: T

    def __init__(self, method: Runs[T]) -> None:
        self._method = method
        self.request: Request | None = None
        self.send(None)

    @property
    def size(self) -> int:
        return 0 if self.request is None else len(self.request.points)

    def send(self, outcomes: Any) -> None:
        try:
            self.request = self._method.send(outcomes)
        except StopIteration as end:
            self.request, self.result = None, end.value


def spare_places(runs: int, batch: int) -> int:
    """The workers that idle while the last of these runs go."""
    return -runs % batch


def one_round(tasks: Sequence[Task[Any]]) -> Runs[None]:
    """Answer the requests of these tasks in one batch."""
    requests = [task.request for task in tasks if task.request]
    rows = [(request, row) for request in requests for row in range(len(request.points))]
    order = sorted(range(len(rows)), key=lambda index: rows[index][1] >= rows[index][0].slopes)
    points = np.concatenate([request.points for request in requests])[order]
    seeds = [seed for request in requests for seed in request.seeds or ()]
    outcomes = yield Request(
        points,
        sum(request.slopes for request in requests),
        tuple(seeds[index] for index in order) if seeds else None,
    )
    in_order: list[Outcome] = [outcomes[index] for index in np.argsort(order)]
    for task, size in [(task, task.size) for task in tasks if task.request]:
        own, in_order = in_order[:size], in_order[size:]
        task.send(own)


def gather(*methods: Runs[Any]) -> Runs[None]:
    """Run all to their ends."""
    tasks = list(map(Task, methods))
    while any(task.request for task in tasks):
        yield from one_round(tasks)


def from_record(method: Runs[T], record: dict[tuple[bytes, int | None], Outcome]) -> Runs[T]:
    """Run `method`, but take the runs that others have made from `record`, and add its own.

    Each is taken once. A method that asks for a point again wants a replicate.
    """
    task, asked = Task(method), set()
    while request := task.request:
        keys = [(x.tobytes(), request.seed(row)) for row, x in enumerate(request.points)]
        outcomes = {}
        for row, key in enumerate(keys):
            if key in record and key not in asked:
                outcomes[row] = record[key]
            asked.add(key)
        if rows := [row for row in range(len(keys)) if row not in outcomes]:
            outcomes |= zip(rows, (yield request.part(rows)), strict=True)
            record |= {keys[row]: outcomes[row] for row in rows}
        task.send([outcomes[row] for row in range(len(keys))])
    return task.result
