"""Open a problem file's journal for a command, with refusals in the command's own words."""

import re
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf

import numpy as np

from noise_estimation.types import Array

from ..evaluation.journal import Journal, OtherProblem, OtherSimulator, UnusableRuns
from ..evaluation.journal_format import Contents, JournalError, header_record
from ..evaluation.journal_runs import load, run_at
from ..evaluation.logbook import Rules
from ..evaluation.reuse import open_record
from ..evaluation.terminal import quoted
from ..external.shapes import Watch
from ..problem.exchange import Outcome
from ..problem.settings import Settings, checked_settings
from ..views.labels import Labels
from .console import warn
from .exits import BadInput
from .posing import Posed
from .problem_file import journal_beside

_MOST_DOUBTS = 20


def file_settings(posed: Posed, options: Namespace) -> Settings:
    """Those of the file, unless a flag says otherwise."""
    file, flag = posed.file, vars(options).get
    return checked_settings(
        posed.problem,
        None,
        posed.scale,
        file.tol,
        flag("max_runs") or file.max_runs,
        None,
        file.seed,
        seeded=file.program.seeded,
        maxtime=flag("max_time") or file.max_time,
        batch=flag("batch") or file.batch,
        starts=posed.starts(flag("starts")),
        **file.fit_options,
    )


def open_journal(posed: Posed, options: Namespace, settings: Settings) -> tuple[Journal, Rules]:
    header = header_record(posed.problem, settings, posed.about)
    path = journal_beside(posed.file.path)
    journal = open_record(
        path, header, options.reuse, options.trust, posed.recalled, posed.identity
    )
    assert isinstance(journal, Journal)
    past = journal.contents
    if (past.header or header)["version"] < 5 and any(
        one.axis != "row" for one in posed.file.targets
    ):
        warn([
            f"the runs in {path} were paired with the data by position, and new ones are matched "
            "by target.against. If the simulator's rows are not the data's, move that file away"
        ])  # fmt: skip
    watch = _Warnings(run_at(past, posed.start))
    timeout, queue = posed.file.program.timeout or inf, posed.file.queue
    return journal, Rules(timeout, posed.parts, posed.problem.broken, watch, queue)


def recorded_answer(posed: Posed) -> tuple[Contents, Array]:
    """The journal, and its answer in the user's units."""
    try:
        contents = load(journal_beside(posed.file.path))
    except (OSError, JournalError):
        contents = Contents()
    names = Labels(**(contents.header or {}).get("names") or {"variables": [], "outputs": []})
    own = posed.labels
    if not contents.result or (names.variables, names.choices) != (own.variables, own.choices):
        raise BadInput("there is no answer yet. `dfo-sqp run` finds one.")
    x = names.values(np.array(contents.result["x"], float))
    return contents, np.asarray(np.clip(x, *posed.file.bounds.T))


class _Warnings:
    """Voices each kind of doubt about a run once, and holds its shape against the start's."""

    def __init__(self, start: Outcome | None) -> None:
        self._shapes, self._voiced = Watch(), set[str]()
        self._shapes.news((start and start.shapes) or {})

    def __call__(self, run: Outcome) -> list[str]:
        for doubt in run.doubts:
            kind = re.sub(r"[-+.\d\s]+", "", doubt)[:60]
            if kind not in self._voiced and len(self._voiced) < _MOST_DOUBTS:
                self._voiced.add(kind)
                warn([doubt])
        warn(news := self._shapes.news(run.shapes or {}))
        return [f"Warning: {words}." for words in news]


@contextmanager
def in_commands_words(posed: Posed, options: Namespace) -> Iterator[None]:
    """Turn the library's refusals into ones that name the command to go on with."""
    again = f"dfo-sqp {options.command} {quoted(posed.file.path)}"
    try:
        yield
    except OtherSimulator as error:
        reuse = "".join(f" --reuse {quoted(name)}" for name in options.reuse or ())
        raise BadInput(
            f"The journal {error.path} belongs to a different problem: the simulator has changed, "
            f"in {', '.join(error.changed)}. If its results differ, move the journal away. If "
            f"they are the same, go on with:\n  {again}{reuse} --trust"
        ) from None
    except UnusableRuns as error:
        raise BadInput(str(error).replace(", or give another path", "")) from None
    except OtherProblem as error:
        path = quoted(journal_beside(posed.file.path))
        raise BadInput(
            f"{str(error).partition(' To solve')[0]} To solve the new one from its runs:\n"
            f"  {again} --reuse {path}{' --trust' * options.trust}"
        ) from None
    except ValueError as error:
        raise BadInput(str(error).replace(", or give another path", "")) from None
