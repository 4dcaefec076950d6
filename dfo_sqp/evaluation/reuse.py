"""Open a solve's journal, with the runs of earlier problems on the same simulator."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from noise_estimation.types import Array

from ..problem.exchange import Outcome, cost_of
from ..problem.targets import Target, by_target
from .journal import Journal, OtherProblem, OtherSimulator, require_same_simulator, set_aside
from .journal_format import Contents, JournalError, is_solve, job_of, run_record
from .journal_runs import load


def open_record(
    journal: Any, header: dict[str, Any], reuse: Any, trusting: bool = False
) -> Journal | Contents:
    """The journal, or with none the reused runs alone.

    Reused runs are copied into a new journal, so that it resumes without them. One that is to be
    reused by a changed problem under its own name is first set aside.
    """
    paths = _paths(reuse)
    runs = [run for path in paths for run in _converted(path, header, trusting)]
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
    held = {(x.tobytes(), run.seed) for x, run in (*contents.reused, *contents.runs)}
    own = any(path.samefile(journal) for path in paths) and contents.runs
    fresh = {key: (x, run) for x, run in runs if (key := (x.tobytes(), run.seed)) not in held}
    if fresh and not own:
        restart = [{"restart": "Runs of another journal were added."}] * bool(contents.runs)
        opened.append(*(run_record(*run) | {"reused": True} for run in fresh.values()), *restart)
        contents.reused += fresh.values()
        contents.restart = len(contents.runs)
    return opened


def _paths(reuse: Any) -> list[Path]:
    paths = [] if reuse is None else list(reuse) if isinstance(reuse, list | tuple) else [reuse]
    for path in paths:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"reuse must be a journal's path, or a list of them, not {path!r:.80}.")
        if not os.path.isfile(path):
            raise JournalError(f"There is no journal {path} to reuse. Check the path.")
    return list(map(Path, paths))


def _converted(path: Path, header: dict[str, Any], trusting: bool) -> list[tuple[Array, Outcome]]:
    """A journal's good runs, with the variables and the outputs as the new problem has them."""
    contents = load(path)
    assert contents.header is not None
    if not is_solve(contents.header):
        raise JournalError(f"{path} holds measurements. Only a solve's journal can be reused.")
    if job_of(contents.header) != job_of(header):
        raise JournalError(
            f"The runs of {path} cannot be reused: a fit and a solve record different things. "
            "Leave it out."
        )
    if len(contents.header["problem"]["x0"]) != len(header["problem"]["x0"]):
        raise JournalError(f"The runs of {path} have another number of variables. Leave it out.")
    if not trusting:
        require_same_simulator(path, contents, header)
    old, new = contents.header.get("names"), header["names"]
    counts = [len(limits["lb"]) for limits in header["problem"]["constraints"]]
    runs = []
    for x, run in (*contents.reused, *contents.runs):
        if run.values is None:
            continue
        if not counts and not (old and new):
            run = replace(run, values=run.values[:1], sizes=())
        elif old and new:
            x, run = _renamed(x, run, old, new, path)
        if len(counts) != len(run.sizes) or any(
            count not in (1, size) for count, size in zip(counts, run.sizes, strict=True)
        ):
            raise JournalError(
                f"The runs of {path} have other constraint values than this problem needs. Only "
                "the limits may change; or leave it out."
            )
        runs.append((x, replace(run, slopes=None, jacobian=None)))
    return runs


def _renamed(
    x: Array, run: Outcome, old: dict[str, Any], new: dict[str, Any], path: Path
) -> tuple[Array, Outcome]:
    assert run.values is not None
    x, was, now = x.copy(), set(old.get("logarithmic", ())), set(new.get("logarithmic", ()))
    with np.errstate(all="ignore"):
        x[list(was - now)] = np.exp(x[list(was - now)])
        x[list(now - was)] = np.nan_to_num(np.log(x[list(now - was)]), nan=-1e300)
    sizes = run.sizes if old.get("tables") else [1] * (run.values.size - 1)
    parts = np.split(run.values, np.cumsum([1, *sizes])[:-1])
    parts[0] = -parts[0] if old.get("maximize") else parts[0]
    named = dict(zip(old["outputs"], parts, strict=True))
    if new.get("targets"):
        run = replace(run, residuals=(residuals := _refitted(run, old, new, path)))
        named[new["outputs"][0]] = np.array([cost_of(residuals)])
    if missing := [name for name in new["outputs"] if name not in named]:
        raise JournalError(f"The runs of {path} have no value for {missing[0]!r}. Leave it out.")
    first, *others = (named[name] for name in new["outputs"])
    blocks = tuple(map(len, others)) if new.get("tables") else (len(others),) * bool(others)
    values = np.concatenate([-first if new.get("maximize") else first, *others])
    return x, replace(run, values=values, sizes=blocks)


def _refitted(run: Outcome, old: dict[str, Any], new: dict[str, Any], path: Path) -> Array:
    """A run's residuals from the new data, by way of the outputs that gave the old ones."""
    assert run.residuals is not None
    if old["targets"] == new["targets"]:
        return run.residuals
    outputs = {
        one.name: one.simulated(own) for one, own in by_target(old["targets"], run.residuals)
    }
    parts = []
    for target in map(Target.stored, new["targets"]):
        rows = outputs.get(target.name, np.empty(0))
        if rows.size != target.data.size or np.isnan(rows[target.measured]).any():
            raise JournalError(
                f"The runs of {path} lack values of {target.name!r} that the new data need. Move "
                "the journal away."
            )
        parts.append(target.residuals(rows))
    return np.concatenate(parts)
