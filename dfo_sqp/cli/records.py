"""Open a problem file's journal for a command, with refusals in the command's own words."""

import shlex
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf

from ..evaluation.journal import Journal, OtherProblem, OtherSimulator
from ..evaluation.journal_format import header_record
from ..evaluation.logbook import Rules
from ..evaluation.reuse import open_record
from ..problem.settings import Settings, checked_settings
from .exits import BadInput
from .posing import Posed
from .problem_file import journal_beside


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
    journal = open_record(path, header, options.reuse, options.trust, posed.recalled)
    assert isinstance(journal, Journal)
    return journal, Rules(posed.file.program.timeout or inf, posed.parts)


@contextmanager
def in_commands_words(posed: Posed, options: Namespace) -> Iterator[None]:
    """Turn the library's refusals into ones that name the command to go on with."""
    again = f"dfo-sqp {options.command} {shlex.quote(str(posed.file.path))}"
    try:
        yield
    except OtherSimulator as error:
        reuse = "".join(f" --reuse {shlex.quote(name)}" for name in options.reuse or ())
        raise BadInput(
            f"The journal {error.path} belongs to a different problem: the simulator has changed, "
            f"in {', '.join(error.changed)}. If its results differ, move the journal away. If "
            f"they are the same, go on with:\n  {again}{reuse} --trust"
        ) from None
    except OtherProblem as error:
        path = shlex.quote(str(journal_beside(posed.file.path)))
        raise BadInput(
            f"{str(error).partition(' To solve')[0]} To solve the new one from its runs:\n"
            f"  {again} --reuse {path}{' --trust' * options.trust}"
        ) from None
    except ValueError as error:
        raise BadInput(str(error).replace(", or give another path", "")) from None
