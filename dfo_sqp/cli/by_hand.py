"""`dfo-sqp ask` and `tell`: runs that are made elsewhere, in folders or as the rows of a table."""

import sys
from argparse import Namespace
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from ..evaluation.driver import StartFailed
from ..evaluation.journal import set_aside
from ..evaluation.journal_format import Contents
from ..evaluation.logbook import Logbook
from ..evaluation.study_book import other_rows
from ..evaluation.terminal import quoted
from ..external import folders
from ..external.elsewhere import ProgramElsewhere, Unfinished
from ..external.job_script import SCRIPT
from ..external.templates import Overflow
from ..external.validity import PassingFault
from ..problem.exchange import Outcome
from ..views.labels import printable
from . import exits
from .console import print_json, print_table, side_by_side, warn
from .posing import Posed
from .problem_file import NO_GOAL, asked_beside, read_problem
from .records import file_settings, in_commands_words, open_journal
from .results_file import Asked, Result, read_results, write_asked
from .solve import conclude, open_driver, start_failed


def ask(options: Namespace) -> int:
    """Write out the runs that are wanted. Once none is, print the answer."""
    posed, program = _posed(options)
    file = posed.file
    warn(file.doubts)
    with side_by_side(file, options) as parallelism, ExitStack() as stack:
        driver = stack.enter_context(closing(open_driver(posed, options, parallelism, stack, True)))
        if options.csv:
            _require_nothing_lost(Path(options.csv), posed, driver.past, options)
        try:
            wanted = driver.past.wanted() if driver.ask() else {}
        except StartFailed:
            raise start_failed(posed, driver) from None
        in_folders = program.has_inputs and not options.csv
        if options.csv:
            write_asked(Path(options.csv), posed, wanted, options.decimal)
        runs: list[dict[str, Any]] = [
            {"run": number, "x": posed.named(x)}
            | ({} if seed is None else {"seed": seed})
            | (_filled(posed, program, number, wanted) if in_folders else {})
            for number, (x, seed) in wanted.items()
        ]
    if not wanted:
        return conclude(
            posed, driver, {"runs": [], "runs_made": driver.nfev} if options.json else None
        )
    if options.json:
        print_json({"runs": runs})
        return exits.DONE
    problem, script = quoted(file.path), f", as its {SCRIPT} does" * program.has_command
    if options.csv:
        decimal = ' --decimal ","' * (options.decimal == ",")
        then = "Fill in the outputs of each row, or write failed. Then:"
        print(printable(f"Wrote {_runs(len(runs))} to {options.csv}. {then}"))
        print(printable(f"  dfo-sqp tell {problem} --from {quoted(options.csv)}{decimal}"))
    elif in_folders:
        print(*(printable(run["folder"]) for run in runs), sep="\n")  # for a shell's loop
        then = f"Make the run in each folder{script}. Then:\n  dfo-sqp tell {problem}"
        print(printable(then), file=sys.stderr)
    else:
        rows = [(str(run["run"]), *map(str, run["x"].values())) for run in runs]
        print_table(("run", *posed.labels.variables), rows)
        print(printable(f"\nFor a table to fill in:\n  dfo-sqp ask {problem} --csv next.csv"))
    return exits.DONE


def tell(options: Namespace) -> int:
    """Take in the folders that have finished, or the rows of a table."""
    posed, program = _posed(options)
    if not (options.source or options.failed or program.has_inputs):
        raise exits.BadInput("the problem has no simulator. Name a table: --from results.csv")
    with in_commands_words(posed, options):
        journal, rules = open_journal(posed, options, file_settings(posed, options))
    with closing(Logbook(journal, rules)) as book:
        wanted, results = book.past.wanted(), list[Result]()
        for number in dict.fromkeys(options.failed or ()):
            if number not in wanted:
                raise exits.BadInput(f"--failed: run {number} is not wanted. `ask` lists those.")
            results.append(
                Result(number, wanted.pop(number)[0], Outcome(None, error="told as failed"))
            )
        if options.source:
            rows, doubts = read_results(Path(options.source), posed, book.past, options.decimal)
            results += [row for row in rows if row.number is None or row.number in wanted]
            warn(doubts)
        elif program.has_inputs:
            results += _finished(posed, program, wanted)
        asked = unasked = 0
        for result in results:
            outcome = _of_usual_size(result.outcome, book.past)
            if result.number is None:
                unasked += book.record_unasked(result.x, outcome, posed.problem)
                continue
            book.record_asked(result.number, outcome)
            asked += 1
            if outcome.values is None:
                print(printable(f"Run {result.number} failed: {outcome.error}"))
        left = len(book.past.wanted())
    others = f", and {unasked} that had not been asked for" * bool(unasked)
    print(f"Took in {_runs(asked)}{others}.", end=" ")
    then = f"Next, with any flags that you gave it before:\n  dfo-sqp ask {quoted(posed.file.path)}"
    print(f"Still wanted: {_runs(left)}." if left else printable(then))
    return exits.DONE


def _posed(options: Namespace) -> tuple[Posed, ProgramElsewhere]:
    posed = Posed(file := read_problem(options.problem, by_hand=True))
    if file.goal is None and not file.targets:
        raise exits.BadInput(f"{file.path}: {NO_GOAL}.")
    assert isinstance(file.program, ProgramElsewhere)
    return posed, file.program


def _folder(posed: Posed, number: int) -> Path:
    return asked_beside(posed.file.path) / f"{number:04}"


def _filled(posed: Posed, program: ProgramElsewhere, number: int, wanted: Asked) -> dict[str, str]:
    """A folder that was filled before is left alone, since its run may be under way."""
    (x, seed), folder = wanted[number], _folder(posed, number)
    values = program.named(posed.values(x), seed)
    if not program.is_for(folder, values):
        if folder.exists():
            warn([f"{folder} was another problem's, and is now {set_aside(folder)}"])
        try:
            program.hand_out(folder, values)
        except Overflow as error:
            folders.remove(folder)
            raise exits.BadInput(
                f"run {number}: {error}. Or give it up: tell --failed {number}"
            ) from None
    return {"folder": str(folder)}


def _finished(posed: Posed, program: ProgramElsewhere, wanted: Asked) -> list[Result]:
    results, waiting = [], False
    for number, (x, seed) in wanted.items():
        values, folder = program.named(posed.values(x), seed), _folder(posed, number)
        try:
            if not program.is_for(folder, values):
                raise Unfinished("it was not filled for this run. `dfo-sqp ask` does that")
            reading = posed.completed(program.take_back(folder, values), values)
            results.append(Result(number, x, posed.outcome(reading)))
            warn(program.edits(folder, values))
        except (Unfinished, PassingFault) as error:
            again = ". Run it again" * isinstance(error, PassingFault)
            print(printable(f"{folder} has no result: {error}{again}."))
            waiting = True
    if waiting:
        print("If a run has failed for good, say so with --failed and its number.")
    return results


def _of_usual_size(outcome: Outcome, past: Contents) -> Outcome:
    usual = next((run for _, run in past.all_runs if run.values is not None), outcome)
    if outcome.values is None or outcome.sizes == usual.sizes:
        return outcome
    return Outcome(None, error=other_rows(outcome.sizes, usual.sizes))


def _require_nothing_lost(path: Path, posed: Posed, past: Contents, options: Namespace) -> None:
    """A table is written over only if the journal has all of its results."""
    if not path.is_file() or len(path.read_bytes().strip().splitlines()) < 2:
        return
    causes = []
    for decimal in dict.fromkeys((options.decimal, ".", ",")):
        try:
            if not read_results(path, posed, past, decimal)[0]:
                return
            causes = ["has results that were not told. Use `dfo-sqp tell --from` first"]
            break
        except exits.BadInput:
            causes.append("exists, and is no table of runs that are on record. Move it away")
    raise exits.BadInput(f"{path} {causes[0]}, or name another file.")


def _runs(count: int) -> str:
    return f"{count} run{'s' * (count != 1)}"
