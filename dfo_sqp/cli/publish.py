"""`dfo-sqp report` and `trust`: the commands that take a journal."""

from argparse import Namespace
from pathlib import Path

from ..evaluation.journal import trust as trust_journal
from ..evaluation.journal_format import JournalError, is_solve
from ..evaluation.journal_runs import load, runs_of
from ..report.page import journal_page
from ..views.labels import printable
from . import exits
from .console import warn
from .fields import read_toml
from .problem_file import journal_beside


def report(options: Namespace) -> int:
    """Write a journal's page, and its runs as CSV if asked."""
    journal = _find(options.journal)
    try:
        contents = load(journal)
    except JournalError as error:
        raise exits.BadInput(str(error)) from None
    if not is_solve(contents.header or {}):
        raise exits.BadInput(f"{journal} holds measurements, not a solve. Name a solve's journal.")
    name = journal.stem.removesuffix(".journal")
    page = Path(options.output or journal.with_name(f"{name}.html"))
    targets = [page, *([Path(options.csv)] if options.csv else [])]
    for target in targets:
        if target.exists() and (target.samefile(journal) or target.suffix == ".toml"):
            raise exits.BadInput(f"writing {target} would destroy it. Give another name.")
    given = Path(options.journal or journal)
    title, description = _heading(given if given != journal else journal.with_name(f"{name}.toml"))
    title = title or (journal.resolve().parent.name if name == "problem" else name)
    page.write_text(journal_page(contents, title, description), encoding="utf-8")
    if options.csv:
        runs_of(contents).to_csv(options.csv)
    for target in targets:
        print(printable(f"Wrote {target}"))
    return exits.DONE


def trust(options: Namespace) -> int:
    """Let a journal's runs stand, though the simulator has been edited."""
    journal = _find(options.journal)
    try:
        trust_journal(journal)
    except JournalError as error:
        raise exits.BadInput(str(error)) from None
    print(printable(f"The next solve will take the runs in {journal} for its own simulator's."))
    return exits.DONE


def _heading(problem: Path) -> tuple[str, str]:
    """The title and the description in the problem file as it is now, so that no run is needed."""
    try:
        top = read_toml(problem) if problem.is_file() else {}
        heading = top.get("title", ""), top.get("description", "")
        if not all(isinstance(text, str) for text in heading):
            raise exits.BadInput("title and description must be text in quotes.")
    except exits.BadInput as error:
        warn([f"the report has no title, since {problem} cannot be read: {error}"])
        return "", ""
    return heading[0].strip(), heading[1]


def _find(given: str | None) -> Path:
    if given is None:
        found = sorted(Path().glob("*.journal.jsonl"))
        if len(found) != 1:
            raise exits.BadInput(
                f"there are {len(found)} journals here. Name the one to report on."
            )
        return found[0]
    path = Path(given)
    journal = journal_beside(path) if path.suffix.lower() == ".toml" else path
    if not journal.is_file():
        raise exits.BadInput(f"there is no journal {journal}. `dfo-sqp run` writes it.")
    return journal
