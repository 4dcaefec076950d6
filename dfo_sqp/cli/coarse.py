"""A problem file's `[coarse]` table, as the cheap twin of its simulator."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from ..evaluation.backends import Record
from ..evaluation.journal_format import header_record
from ..evaluation.pools import Parallelism, Pool, open_pool
from ..evaluation.study_book import other_rows
from ..optimize import timed
from ..problem.exchange import Outcome, Request
from ..problem.settings import Settings
from ..studies.twin.cheap_runs import CheapRuns, open_cheap_runs
from ..studies.twin.paired_runs import UnlikeTwin
from .exits import BadInput
from .posing import Posed
from .problem_file import journal_beside
from .queue_table import minding_jobs


@contextmanager
def coarse_runs(posed: Posed, settings: Settings, parallelism: Parallelism) -> Iterator[CheapRuns]:
    """The runs of the simulator with the coarse constants, on workers of their own."""
    twin = Posed(posed.file.with_constants(posed.file.coarse, "[coarse]"))
    own = replace(parallelism, stop=parallelism.stop and twin.file.program.stop)
    header = header_record(posed.problem, settings, twin.about)
    with minding_jobs(twin.file.queue), open_pool(timed(twin, settings), own) as pool:
        watchful = _Watchful(pool)
        with open_cheap_runs(
            watchful, posed.problem, journal_beside(posed.file.path), header
        ) as runs:
            runs.keep_jobs(twin.file.queue)
            watchful.sizes = next(
                (run.sizes for _, run in runs.past.runs if run.values is not None), None
            )
            try:
                yield runs
            except UnlikeTwin as error:
                raise BadInput(
                    f'{error} Of a table that grows with the mesh, take "max" or "min".'
                ) from None


class _Watchful:
    """Refuses a twin that fails at once, before any accurate run is spent without it."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self.sizes: tuple[int, ...] | None = None

    def __call__(self, request: Request, record: Record) -> None:
        def checked(row: int, outcome: Outcome) -> None:
            if outcome.values is not None:
                self.sizes = outcome.sizes if self.sizes is None else self.sizes
                if outcome.sizes != self.sizes:
                    outcome = Outcome(None, error=other_rows(outcome.sizes, self.sizes))
            elif self.sizes is None and not outcome.skipped:
                raise BadInput(
                    f"the run at the start failed with the constants of [coarse]: {outcome.error}\n"
                    "Mend that, or remove [coarse]; `dfo-sqp check --set NAME=VALUE` tries one run."
                )
            record(row, outcome)

        self._pool(request, checked)
