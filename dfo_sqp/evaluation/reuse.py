"""Open a solve's journal, with the runs of earlier problems on the same simulator."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from noise_estimation.types import Array

from ..problem.exchange import Outcome
from ..problem.targets import by_target
from .journal import (
    Journal,
    OtherProblem,
    OtherSimulator,
    matched_variables,
    require_same_simulator,
    set_aside,
)
from .journal_format import Contents, JournalError, is_solve, job_of, run_record
from .journal_runs import load
from .names import Variables, program_of

# From a point in the user's units, a run with its outputs by name, and how those were read: the
# point and the run as the new problem file has them. It raises LookupError for what the run lacks.
Pose = Callable[[Array, Outcome, dict[str, Any]], tuple[Array, Outcome]]
# The simulator's identity, with its names in the order that an earlier journal has them in.
Identify = Callable[[dict[str, Any] | None], dict[str, Any]]


def open_record(
    journal: Any,
    header: dict[str, Any],
    reuse: Any,
    trusting: bool = False,
    pose: Pose | None = None,
    identify: Identify | None = None,
) -> Journal | Contents:
    """The journal, or with none the reused runs alone.

    Reused runs are copied into a new journal, so that it resumes without them. One that is to be
    reused by a changed problem under its own name is first set aside.
    """
    paths = _paths(reuse)
    runs = [run for path in paths for run in _converted(path, header, trusting, pose, identify)]
    if journal is None:
        return Contents(reused=runs)
    try:
        opened = Journal(journal, header, trusting)
    except OtherProblem as error:
        if isinstance(error, OtherSimulator) or not any(path.samefile(journal) for path in paths):
            raise
        set_aside(Path(journal))
        opened = Journal(journal, header)
    contents = opened.contents
    held = {(x.tobytes(), run.seed) for x, run in contents.all_runs}
    own = any(path.samefile(journal) for path in paths) and contents.runs
    fresh = {key: (x, run) for x, run in runs if (key := (x.tobytes(), run.seed)) not in held}
    if fresh and not own:
        restart = [{"restart": "Runs of another journal were added."}] * bool(contents.runs)
        opened.append(*(run_record(*run) | {"reused": True} for run in fresh.values()), *restart)
        contents.reused += fresh.values()
        contents.mark_restart()
    return opened


def _paths(reuse: Any) -> list[Path]:
    paths = [] if reuse is None else list(reuse) if isinstance(reuse, list | tuple) else [reuse]
    for path in paths:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"reuse must be a journal's path, or a list of them, not {path!r:.80}.")
        if not os.path.isfile(path):
            raise JournalError(f"There is no journal {path} to reuse. Check the path.")
    return list(map(Path, paths))


def _converted(
    path: Path, header: dict[str, Any], trusting: bool, pose: Pose | None, identify: Identify | None
) -> list[tuple[Array, Outcome]]:
    """A journal's good runs, with the variables and the outputs as the new problem has them."""
    contents = load(path)
    assert contents.header is not None
    if not is_solve(contents.header):
        raise JournalError(f"{path} holds measurements. Only a solve's journal can be reused.")
    old, new = contents.header.get("names"), header["names"]
    if job_of(contents.header) != job_of(header) and not (old and new):
        raise JournalError(
            f"The runs of {path} cannot be reused: a fit and a solve record different things. "
            "Leave it out."
        )
    variables = matched_variables(path, contents.header, header)
    if not trusting:
        ordered = identify(program_of(contents.header)) if identify else {}
        require_same_simulator(path, contents, header | {"problem": header["problem"] | ordered})
    counts = [len(limits["lb"]) for limits in header["problem"]["constraints"]]
    runs, lacking = [], ""
    for x, run in contents.all_runs:
        if (values := run.values) is None:
            continue
        try:
            x = (
                _with_new_choices(_in_user_units(x, old), old, new, variables)
                if old and pose
                else x
            )
            x = variables.moved(x)
            if old and pose:
                x, posed = pose(x, _with_outputs(run, old), old.get("read", {}))
                run = replace(posed, seed=run.seed, doubts=())
            elif not counts:
                run = replace(run, values=values[:1], sizes=())
        except LookupError as lack:
            lacking = lack.args[0]
            continue
        if len(counts) != len(run.sizes) or any(
            count not in (1, size) for count, size in zip(counts, run.sizes, strict=True)
        ):
            raise JournalError(
                f"The runs of {path} have other constraint values than this problem needs. Only "
                "the limits may change; or leave it out."
            )
        runs.append((x, replace(run, slopes=None, jacobian=None)))
    if lacking and not runs:
        raise JournalError(f"The runs of {path} have no {lacking}. Leave it out, or move it away.")
    return runs


def _in_user_units(x: Array, names: dict[str, Any]) -> Array:
    x, logarithmic = x.copy(), names.get("logarithmic", [])
    x[logarithmic] = np.exp(x[logarithmic])
    return x


def _with_new_choices(
    x: Array, old: dict[str, Any], new: dict[str, Any], variables: Variables
) -> Array:
    """A choice is recorded as its place in a list, which may have changed."""
    for index, name in zip(variables.sources, new["variables"], strict=True):
        now = new.get("choices", {}).get(name, [])
        if index is None:
            if now:
                raise LookupError(f"choice for {name!r}")
            continue
        before = old.get("choices", {}).get(old["variables"][index], [])
        word = before[int(x[index])] if before else None
        if before or now:
            if word not in now:
                raise LookupError(f"choice for {name!r} that this problem has")
            x[index] = now.index(word)
    return x


def _with_outputs(run: Outcome, names: dict[str, Any]) -> Outcome:
    """Before version 4, a journal kept only the outputs that the solver saw. Name those."""
    if run.outputs is not None:
        return run
    assert run.values is not None
    sizes = run.sizes if names.get("tables") else [1] * (run.values.size - 1)
    parts = np.split(run.values, np.cumsum([1, *sizes])[:-1])
    parts[0] = -parts[0] if names.get("maximize") else parts[0]
    named = dict(zip(names["outputs"], parts, strict=True))
    if run.residuals is not None:
        named |= {
            one.name: one.simulated(own) for one, own in by_target(names["targets"], run.residuals)
        }
    rows = {name: part for name, part in named.items() if part.size > 1}
    outputs = {name: part if part.size > 1 else float(part[0]) for name, part in named.items()}
    return replace(run, outputs=outputs, rows=rows)
