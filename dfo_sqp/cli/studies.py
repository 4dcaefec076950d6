"""`dfo-sqp scan` and `tolerance`: studies whose runs go into the problem's own journal."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from noise_estimation.types import Array

from ..evaluation.journal_format import Contents
from ..evaluation.pools import open_pool
from ..evaluation.study_book import StudyBook
from ..problem.exchange import SEEDS, Outcome
from ..problem.spelling import unknown
from ..report.studies import (
    effect_table,
    run_table,
    tolerance_json,
    tolerance_table,
    tolerance_words,
)
from ..sqp.core.comparison import best_run
from ..sqp.core.limits import Limits
from ..studies.scan import MOST_POINTS, SPARE_RUNS, distinct_admissible, effects, sweep
from ..studies.tolerance import measure_builds
from ..views.labels import printable, value_names
from . import exits
from .console import print_json, print_table, side_by_side, warn
from .points_file import read_points
from .posing import Posed
from .problem_file import NO_GOAL, journal_beside, read_problem
from .records import file_settings, in_commands_words, open_journal

_POINTS_PER_VARIABLE, _POINTS_OF_A_SWEEP = 10, 11


def scan(options: Namespace) -> int:
    """Run a design of points, and rank the variables."""
    posed = _posed(options)
    problem, labels = posed.problem, posed.labels
    if options.points and (options.points > MOST_POINTS or options.source):
        raise exits.BadInput(f"--points takes up to {MOST_POINTS}, and does not go with --from.")
    if options.vary is not None and options.vary not in labels.variables:
        raise exits.BadInput(f"--vary: {unknown('variable', options.vary, labels.variables)}")
    given = _given_points(posed, options) if options.source else None
    with _book(posed, options) as book:
        points = _scan_points(posed, options, book.past) if given is None else given
        rng = np.random.default_rng(posed.file.seed or 0)
        seeds = (
            rng.integers(SEEDS, size=len(points)).tolist() if posed.file.program.seeded else None
        )
        runs = book.run(points, seeds)
        good = np.array([run.values is not None for run in runs])
        if not good.any():
            raise exits.BadInput(f"every run failed. The last: {runs[-1].error}")
        values = np.array([run.values for run in runs if run.values is not None])
        limits = Limits(*problem.limits(book.sizes))
        found = effects(problem, points[good], values)
        names = value_names(labels, book.sizes)
        record: dict[str, Any] = {
            "x": points[good].tolist(),
            "values": values.tolist(),
            "vary": options.vary,
        }
        record["failed"] = int((~good).sum())
        record |= (
            {"effects": found.shares.tolist(), "noise": found.unexplained.tolist()} if found else {}
        )
        answer = book.past.result
        better = not answer or _improves(answer, values[best_run(values, limits)], limits)
        book.conclude(record, restart=better)
    if options.json:
        shares = zip(names, record.get("effects", ()), strict=False)
        unexplained = dict(zip(names, record.get("noise", ()), strict=False))
        print_json({
            "runs": [_run_json(posed, x, run, limits) for x, run in zip(points, runs, strict=True)],
            "effects": {key: dict(zip(labels.variables, own, strict=True)) for key, own in shares},
            "unexplained": unexplained,
            "noise": unexplained,  # its earlier name
        })  # fmt: skip
        return exits.DONE
    print_table(*run_table(record, labels, names, limits))
    if found:
        print("\nEach variable's share of each output's variation:\n")
        print_table(*effect_table(record, labels, names))
        print("\nWhat is unexplained is noise, or a shape that needs more --points to show.")
    else:
        print(
            f"\nTo rank the variables takes {SPARE_RUNS} more good runs than there are variables."
        )
    _print_count(posed, len(runs), record["failed"])
    print(
        "`dfo-sqp run` starts from the best of these runs." if better else "None beats the answer."
    )
    return exits.DONE


def tolerance(options: Namespace) -> int:
    """The share of builds that meet every limit."""
    posed = _posed(options)
    scatter, problem = posed.scatter(), posed.problem
    with _book(posed, options) as book:
        x, where = _design(posed, book.past, options.at)
        print(f"The builds are those of {where}.", file=sys.stderr)
        jobs = options.jobs or posed.file.jobs or 1
        builds = book.drive(
            measure_builds(problem, scatter, x, posed.file.program.seeded, jobs, 0.01)
        )
        if builds is None:
            raise exits.BadInput("too many runs of the builds failed. `dfo-sqp report` lists them.")
        book.conclude(record := builds.record(), restart=False)
    if options.json:
        print_json(tolerance_json(record, posed.labels, book.sizes) | {"x": posed.named(x)})
    else:
        print(printable(tolerance_words(record)), end="\n\n")
        print_table(*tolerance_table(record, posed.labels, problem, book.sizes))
        _print_count(posed, builds.runs, builds.failed)
    return exits.DONE


def _posed(options: Namespace) -> Posed:
    posed = Posed(file := read_problem(options.problem))
    if file.goal is None and not file.targets:
        raise exits.BadInput(f"{file.path}: {NO_GOAL.replace('`run`', f'`{options.command}`')}.")
    warn(file.doubts)
    return posed


@contextmanager
def _book(posed: Posed, options: Namespace) -> Iterator[StudyBook]:
    with side_by_side(posed.file, options) as parallelism, open_pool(posed, parallelism) as pool:
        with in_commands_words(posed, options):
            journal, rules = open_journal(posed, options, file_settings(posed, options))
        with closing(StudyBook(journal, rules, options.command, pool, _show_progress)) as book:
            yield book


def _show_progress(done: int, asked: int, run: Outcome) -> None:
    cause = f"  failed: {run.error.strip().splitlines()[-1]}" if run.error.strip() else ""
    if cause or done == asked or not done % max(asked // 10, 1):
        print(printable(f"run {done} of {asked}{cause}"), file=sys.stderr, flush=True)


def _design(posed: Posed, past: Contents, at: str | None) -> tuple[Array, str]:
    """The answer if there is one, and else the start, unless `at` names one of the two."""
    if at != "start" and past.result:
        return np.array(past.result["x"], float), "the answer"
    if at == "answer":
        raise exits.BadInput("there is no answer yet. `dfo-sqp run` finds one.")
    return posed.start, "the start"


def _scan_points(posed: Posed, options: Namespace, past: Contents) -> Array:
    problem = posed.problem
    if options.vary is None:
        free = int((problem.lower < problem.upper).sum())
        return distinct_admissible(
            problem, posed.spread(options.points or _POINTS_PER_VARIABLE * (free + 1))
        )
    (x, where), index = _design(posed, past, options.at), posed.labels.variables.index(options.vary)
    count = options.points or len(posed.file.variables[index].choices) or _POINTS_OF_A_SWEEP
    points = sweep(posed.opened, posed.scale, x, index, count)
    if not len(points):
        raise exits.BadInput(f"{options.vary} cannot move alone without breaking [constraints].")
    print(f"The other variables are held at {where}.", file=sys.stderr)
    return points


def _given_points(posed: Posed, options: Namespace) -> Array:
    given = read_points(Path(options.source), posed.file.variables, options.decimal)
    table, lines, doubts = given.values, [line.number for line in given.lines], given.doubts
    names = posed.labels.variables
    held = [name for name, value in zip(names, table[0], strict=True) if np.isnan(value)]
    warn(
        [
            *doubts,
            *[f"{options.source} has no column for {', '.join(held)}, so each has its start"]
            * bool(held),
        ]
    )
    points = np.where(np.isnan(table), posed.start, posed.to_solver(table))
    for line, x in zip(lines, points, strict=True):
        if not posed.problem.admits(x):
            raise exits.BadInput(
                f"{options.source}: line {line} breaks [constraints], or has more digits than a "
                "template's format writes. Mend it, or remove it."
            )
    return points


def _improves(answer: dict[str, Any], values: Array, limits: Limits) -> bool:
    """Whether a run is a reason to solve again."""
    value, error = (
        float(answer[key])
        for key in (("cost", "cost_noise") if "cost" in answer else ("fun", "fun_error"))
    )
    noise = 0.0 if "cost" in answer else float(answer["noise"][0])
    lower = values[0] < value - np.nan_to_num(error + noise)
    return bool(limits.met(values) and (lower or not answer["success"]))


def _run_json(posed: Posed, x: Array, run: Outcome, limits: Limits) -> dict[str, Any]:
    outputs = {name: np.asarray(value).tolist() for name, value in (run.outputs or {}).items()}
    feasible = run.values is not None and bool(limits.met(run.values))
    return {
        "x": posed.named(x),
        "outputs": outputs,
        "feasible": feasible,
        "error": run.error or None,
    }


def _print_count(posed: Posed, runs: int, failed: int) -> None:
    failures = f", {failed} failed" * bool(failed)
    print(printable(f"\n{runs} runs{failures}. Journal: {journal_beside(posed.file.path)}"))
