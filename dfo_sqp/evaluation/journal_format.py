"""The journal's records as JSON, and back. `docs/journal.md` describes the format."""

import json
import re
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from noise_estimation.types import Array

from ..problem.constraints import Block, LinearRows
from ..problem.exchange import HUGE, Outcome
from ..problem.lattice import Grid
from ..problem.losses import Loss
from ..problem.settings import Settings
from ..problem.standard import Problem

FORMAT = "dfo-sqp journal"
VERSION = 5
_HEADER_START = json.dumps({"format": FORMAT})[:-1].encode()
_BOM = b"\xef\xbb\xbf"


class JournalError(ValueError):
    """A journal cannot be used. The file is left as it was."""


@dataclass
class Contents:
    """A journal as read. `intact` counts the bytes before a torn last line."""

    header: dict[str, Any] | None = None
    settings: dict[str, Any] | None = None
    runs: list[tuple[Array, Outcome]] = field(default_factory=list)
    restart: int = 0  # the number of runs before the last restart
    intact: int = 0
    reused: list[tuple[Array, Outcome]] = field(default_factory=list)  # from other journals
    # The simulator's digest and its parts, as last recorded. None takes any on trust.
    identity: dict[str, Any] | None = None
    iterations: list[dict[str, Any]] = field(default_factory=list)
    replayable: int = 0  # how many of those come after the last restart
    # The result, unless something has happened since; and whether more runs could change it.
    result: dict[str, Any] | None = None
    final: bool = False
    # The points that were asked for and have no run yet, with their seeds. None if never recorded.
    pending: list[tuple[Array, int | None]] | None = None
    # The runs of studies, each one's study, how many of them the solve knows, and what was found.
    study_runs: list[tuple[Array, Outcome]] = field(default_factory=list)
    study_names: list[str] = field(default_factory=list)
    informed: int = 0
    findings: dict[str, Any] = field(default_factory=dict)
    # Every point that was asked for, numbered from 1, and the numbers whose runs were told.
    asked: list[tuple[Array, int | None]] = field(default_factory=list)
    told: set[int] = field(default_factory=set)
    restart_due: bool = False  # whether a run that was not asked for is the best so far
    jobs: dict[str, dict[str, Any]] = field(default_factory=dict)  # of a queue, by their folders

    @property
    def given(self) -> list[tuple[Array, Outcome]]:
        """The runs that the solve knows without having asked for them."""
        return [*self.reused, *self.study_runs[: self.informed]]

    @property
    def own_runs(self) -> list[tuple[Array, Outcome]]:
        """Those that were made for this journal."""
        return [*self.runs, *self.study_runs]

    @property
    def all_runs(self) -> list[tuple[Array, Outcome]]:
        return [*self.reused, *self.own_runs]

    def add_study_run(self, x: Array, outcome: Outcome, study: str) -> None:
        """A solve that has begun learns of it only at a restart, so that its path still replays."""
        self.study_runs.append((x, outcome))
        self.study_names.append(study)
        self.informed = self.informed if self.runs else len(self.study_runs)

    def add_run(self, x: Array, outcome: Outcome, reused: bool = False) -> None:
        (self.reused if reused else self.runs).append((x, outcome))
        self.result = None
        for row, (point, seed) in enumerate(self.pending or ()):
            if seed == outcome.seed and np.array_equal(point, x):
                assert self.pending
                del self.pending[row]
                break

    def mark_restart(self) -> None:
        self.restart, self.replayable, self.result = len(self.runs), 0, None
        self.informed, self.restart_due = len(self.study_runs), False

    def add_asked(self, points: list[tuple[Array, int | None]]) -> None:
        self.asked += points
        self.pending = [*(self.pending or ()), *points]

    def wanted(self) -> dict[int, tuple[Array, int | None]]:
        """The pending points by their numbers. Replicates differ in nothing else."""
        left = Counter((x.tobytes(), seed) for x, seed in self.pending or ())
        found = {}
        for number, (x, seed) in reversed(list(enumerate(self.asked, 1))):
            if number not in self.told and left[x.tobytes(), seed]:
                left[x.tobytes(), seed] -= 1
                found[number] = x, seed
        return dict(sorted(found.items()))


def encode(record: dict[str, Any]) -> bytes:
    """One line. Python prints the shortest digits that give back the same float."""
    return json.dumps(record, allow_nan=False).encode() + b"\n"


def header_record(problem: Problem, settings: Settings, about: dict[str, Any]) -> dict[str, Any]:
    """The first line. `about` holds what the entry point knows: `simulator`, `names`, `program`."""
    linear = problem.linear
    return {
        "format": FORMAT,
        "version": VERSION,
        "job": "fit" if problem.fit else "solve",
        "problem": {
            "x0": problem.start.tolist(),
            "bounds": _limits(problem.lower, problem.upper),
            "constraints": [_limits(block.lower, block.upper) for block in problem.blocks],
            "linear": _limits(linear.lower, linear.upper)
            | {"A": linear.matrix.tolist(), "keep_feasible": linear.strict.tolist()},
            "simulator": about.get("simulator"),
            "parts": about.get("parts", {}),
            "resolution": None if problem.resolution is None else problem.resolution.tolist(),
            "lattice": {str(index): grid.record() for index, grid in problem.lattice.items()},
        },
        "settings": settings_record(settings),
        "names": about.get("names"),
        "program": about.get("program"),
    }


def measurement_header(x: Array, about: dict[str, Any]) -> dict[str, Any]:
    """The first line of a journal of noise probes and differences, the first of them at x."""
    problem = {
        "x0": x.tolist(),
        "simulator": about.get("simulator"),
        "parts": about.get("parts", {}),
    }
    header = {"format": FORMAT, "version": VERSION, "job": "measure", "problem": problem}
    return header | {"settings": None, "names": about.get("names")}


def identity_of(header: dict[str, Any]) -> dict[str, Any]:
    problem = header["problem"]
    return {"simulator": problem.get("simulator"), "parts": dict(problem.get("parts", {}))}


def job_of(header: dict[str, Any]) -> str:
    return str(header.get("job", "solve"))


def is_solve(header: dict[str, Any]) -> bool:
    return job_of(header) in ("solve", "fit")


def settings_record(settings: Settings) -> dict[str, Any]:
    """The options that steer the solver's path."""
    return {
        "seed": settings.seed,
        "tol": settings.tol,
        "rtol": settings.rtol,
        "seeded": settings.seeded,
        "batch": settings.batch,
        "starts": np.asarray(settings.starts).tolist(),
        "noise": None if settings.noise is None else settings.noise.tolist(),
        "x_scale": None
        if settings.x_scale is None
        else np.where(np.isnan(settings.x_scale), np.array(None), settings.x_scale).tolist(),
        "ftol": settings.ftol,
        "loss": settings.loss and settings.loss.record(),
        "absolute_sigma": settings.absolute_sigma,
        "study": settings.study,
    }


def run_record(x: Array, outcome: Outcome) -> dict[str, Any]:
    """One run's line."""
    record: dict[str, Any] = {"x": x.tolist()}
    if outcome.seed is not None:
        record["seed"] = outcome.seed
    if outcome.values is None:
        return record | {"error": outcome.error}
    if outcome.shapes:
        record["shapes"] = outcome.shapes
    for key in ("outputs", "rows", "against"):
        if named := getattr(outcome, key):
            record[key] = {name: np.asarray(value).tolist() for name, value in named.items()}
    if outcome.plain:
        values = np.where(np.isfinite(outcome.values), outcome.values, np.array(None))
        return record | {"values": values.tolist()}
    record["f"] = outcome.values[0].item()
    if outcome.residuals is not None:
        record["r"] = outcome.residuals.tolist()
    if outcome.jacobian is not None:
        record["r_jac"] = outcome.jacobian.tolist()
    if outcome.sizes:
        blocks = np.split(outcome.values[1:], np.cumsum(outcome.sizes)[:-1])
        record["c"] = [block.tolist() for block in blocks]
    if outcome.slopes is not None:
        record["jac"] = [row.tolist() if np.isfinite(row).all() else None for row in outcome.slopes]
    return record


def stored_problem(header: dict[str, Any]) -> Problem:
    """The problem of a header, without its functions."""
    stored = header["problem"]
    start, linear = np.array(stored["x0"], float), stored["linear"]
    rows = LinearRows(
        np.array(linear["A"], float).reshape(-1, start.size),
        *_stored_limits(linear),
        np.array(linear["keep_feasible"], bool),
    )
    blocks = [
        Block(f"constraints[{index}]", *_stored_limits(limits))
        for index, limits in enumerate(stored["constraints"])
    ]
    steps = stored.get("resolution")
    resolution = None if steps is None else np.array(steps, float).reshape(2, start.size)
    bounds = _stored_limits(stored["bounds"])
    lattice = {int(index): Grid.of(grid) for index, grid in stored.get("lattice", {}).items()}
    return Problem(start, *bounds, rows, blocks, resolution, job_of(header) == "fit", lattice)


def stored_settings(stored: dict[str, Any]) -> Settings:
    """The recorded options, with no budget for new runs."""
    settings = Settings(None, None, stored["tol"], 0, None, int(stored["seed"]))
    arrays = {key: np.array(stored[key], float) for key in ("noise", "x_scale") if stored[key]}
    starts = stored.get("starts", 1)
    return replace(
        settings,
        rtol=float(stored.get("rtol", 0.0)),
        seeded=bool(stored.get("seeded")),
        noise=arrays.get("noise"),
        x_scale=arrays.get("x_scale"),
        batch=int(stored.get("batch", 1)),
        starts=starts if isinstance(starts, int) else np.array(starts, float),
        ftol=float(stored.get("ftol", 0.0)),
        loss=Loss(*stored["loss"]) if stored.get("loss") else None,
        absolute_sigma=bool(stored.get("absolute_sigma")),
        study=dict(stored.get("study", {})),
    )


def parse(data: bytes, path: Path) -> Contents:
    """Read a journal's bytes. Only the last line may be broken."""
    if data.startswith((b"\xff\xfe", b"\xfe\xff")):
        raise JournalError(f"{path} is in UTF-16. If it is a journal, save it again as UTF-8.")
    contents = Contents()
    lines = data.splitlines(keepends=True)
    last = max((number for number, line in enumerate(lines, 1) if line.strip()), default=0)
    shape: tuple[int, ...] | None = None
    for number, line in enumerate(lines[:last], 1):
        text = line.removeprefix(_BOM).strip()
        try:
            record = json.loads(text) if text else None
        except (ValueError, RecursionError):
            ours = contents.header or _HEADER_START.startswith(text[: len(_HEADER_START)])
            if number == last and ours:
                break
            raise _refusal(path, number if ours else None) from None
        try:
            if text and contents.header is None:
                contents.header = _checked_header(record, path)
                contents.settings = contents.header["settings"]
                contents.identity = identity_of(contents.header)
            elif text:
                shape = _add(contents, record, shape)
        except JournalError:
            raise
        except (ValueError, TypeError, KeyError, AttributeError, OverflowError):
            raise _refusal(path, number) from None
        contents.intact += len(line)
    return contents


def _checked_header(record: Any, path: Path) -> dict[str, Any]:
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise _refusal(path, None)
    if record["version"] > VERSION:
        raise JournalError(
            f"{path} has journal format version {record['version']}, which is newer than this "
            f"release reads ({VERSION}). Upgrade dfo-sqp."
        )
    if is_solve(record):
        stored_problem(record)
        stored_settings(record["settings"])
    elif record["settings"] is not None or not len(record["problem"]["x0"]):
        raise ValueError
    return record


def _add(contents: Contents, record: Any, shape: tuple[int, ...] | None) -> tuple[int, ...] | None:
    """Take in one record after the header. Returns the block sizes that all runs must share."""
    assert contents.header is not None
    if "settings" in record:
        stored_settings(record["settings"])
        contents.settings, contents.result = record["settings"], None
        return shape
    if "restart" in record:
        contents.mark_restart()
        return shape
    size = len(contents.header["problem"]["x0"])
    if "iteration" in record:
        _point(record["iteration"]["x"], size)
        contents.iterations.append(record["iteration"])
        contents.replayable += 1
        return shape
    if "result" in record:
        _point(record["result"]["x"], size)
        contents.result, contents.final = record["result"], bool(record["final"])
        return shape
    if "asked" in record:
        points = [_point(x, size) for x in record["asked"]]
        seeds = record.get("seeds") or [None] * len(points)
        contents.add_asked(list(zip(points, seeds, strict=True)))
        return shape
    if "job" in record:
        job = record["job"]
        if not re.fullmatch(r"[\w-]+", job["folder"]):  # it will be removed, so it is a bare name
            raise ValueError
        contents.jobs[job["folder"]] = {"id": job["id"] and str(job["id"]), "at": dict(job["at"])}
        return shape
    if "restart_due" in record:
        contents.restart_due, contents.result = True, None
        return shape
    if "findings" in record:
        contents.findings |= {name: dict(found) for name, found in record["findings"].items()}
        return shape
    if "identity" in record:
        known = record["identity"]
        contents.identity = None if known is None else identity_of({"problem": known})
        return shape
    x, seed = _point(record["x"], size), record.get("seed")
    add = partial(contents.add_run, x, reused=bool(record.get("reused")))
    if "study" in record:
        add = partial(contents.add_study_run, x, study=str(record["study"]))
    if seed is not None and type(seed) is not int:
        raise ValueError
    if "number" in record:
        contents.told.add(int(record["number"]))
    if "error" in record:
        add(Outcome(None, error=str(record["error"]), seed=seed))
        return shape
    if not is_solve(contents.header):
        outcome = Outcome(values := np.array(record["values"], float), plain=True, seed=seed)
        if shape not in (None, (values.size,)):
            raise ValueError
        add(outcome)
        return (values.size,)
    blocks = record.get("c", ())
    values = np.array([record["f"], *(value for block in blocks for value in block)], float)
    outcome = Outcome(values, tuple(map(len, blocks)), seed=seed)
    expected, sizes = len(contents.header["problem"]["constraints"]), outcome.sizes
    if job_of(contents.header) == "fit":
        outcome.residuals = residuals = np.array(record["r"], float)
        sizes = (*sizes, residuals.size)
        if residuals.ndim != 1 or not np.isfinite(residuals).all():
            raise ValueError
        if "r_jac" in record:
            outcome.jacobian = np.array(record["r_jac"], float).reshape(residuals.size, x.size)
    if not (np.abs(values) < HUGE).all() or len(blocks) != expected or shape not in (None, sizes):
        raise ValueError
    if "jac" in record:
        rows = [[np.nan] * x.size if row is None else row for row in record["jac"]]
        outcome.slopes = np.array(rows, float).reshape(values.size, x.size)
    outcome.outputs, outcome.rows = (_named(record.get(key)) for key in ("outputs", "rows"))
    outcome.against = _named(record.get("against"))
    outcome.shapes = {
        name: {**shape, "rows": int(shape["rows"])}
        for name, shape in record.get("shapes", {}).items()
    }
    add(outcome)
    return sizes


def _point(stored: Any, size: int) -> Array:
    x = np.array(stored, float)
    if x.shape != (size,) or not np.isfinite(x).all():
        raise ValueError
    return x


def _named(stored: Any) -> dict[str, Any] | None:
    if stored is None:
        return None
    return {
        name: np.array(value, float) if isinstance(value, list) else float(value)
        for name, value in stored.items()
    }


def _refusal(path: Path, line: int | None) -> JournalError:
    if line in (None, 1):
        return JournalError(
            f"{path} is not a dfo-sqp journal, or its first line is damaged. Give another path."
        )
    return JournalError(
        f"The journal {path} is damaged at line {line}. Restore it from a backup, or delete that "
        "line in a copy: the other runs are then used."
    )


def _limits(lower: Array, upper: Array) -> dict[str, Any]:
    return {
        name: [value if np.isfinite(value) else None for value in side.tolist()]
        for name, side in (("lb", lower), ("ub", upper))
    }


def _stored_limits(stored: dict[str, Any]) -> tuple[Array, Array]:
    lower = [-np.inf if value is None else value for value in stored["lb"]]
    upper = [np.inf if value is None else value for value in stored["ub"]]
    return np.array(lower, float), np.array(upper, float)
