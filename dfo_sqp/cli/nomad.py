"""A problem file from NOMAD's parameter file."""

import json
import os
import re
from math import inf, isfinite, isnan, nan
from pathlib import Path

from ..external.program import COORDINATES
from ..external.text import decode
from ..problem.standard import MOST_VARIABLES
from .exits import BadInput

_MOST_BYTES = 1_000_000
_LARGEST_SEARCHED = 100_000_000
_WORD = re.compile(r""""[^"]*"|'[^']*'|#.*|[()\[\]]|[^\s()\[\]#]+""")
_CONSTRAINTS = ("PB", "EB", "CSTR", "PEB", "F")
_IGNORED_OUTPUTS = ("NOTHING", "-", "EXTRA_O", "BBO_UNDEFINED", "CNT_EVAL", "STAT_AVG", "STAT_SUM")
_SOLVER_KEYS = {
    "MAX_BB_EVAL": "max_runs", "MAX_TIME": "max_time", "SEED": "seed", "NB_THREADS_OPENMP": "jobs",
    "NB_THREADS_PARALLEL_EVAL": "jobs",
}  # fmt: skip
_VECTORS = ("X0", "LOWER_BOUND", "UPPER_BOUND", "FIXED_VARIABLE")
Settings = dict[str, list[list[str]]]


def converted(path: Path, folder: Path) -> tuple[str, list[str]]:
    """The text of a problem file for `folder`, and the settings that it cannot hold."""
    try:
        return _converted(_settings(path), path, folder)
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from None


def _settings(path: Path) -> Settings:
    if not path.is_file() or path.stat().st_size > _MOST_BYTES:
        raise BadInput("there is no such file, or it is over 1 MB. Name NOMAD's parameter file.")
    settings: Settings = {}
    for line in decode(path.read_bytes()).replace("\x1a", "").split("\n"):
        if words := [word for word in _WORD.findall(line) if not word.startswith("#")]:
            settings.setdefault(words[0].upper(), []).append(words[1:])
    return settings


def _converted(settings: Settings, path: Path, folder: Path) -> tuple[str, list[str]]:
    home = path.parent
    for key in ("DIMENSION", "BB_EXE", "BB_OUTPUT_TYPE"):
        if len(settings.get(key, ())) != 1 or not settings[key][0]:
            raise BadInput(f"{key} is missing, or is given twice. Give it once.")
    size = _whole(settings["DIMENSION"][0], "DIMENSION")
    if not 1 <= size <= MOST_VARIABLES:
        raise BadInput(f"DIMENSION must be from 1 to {MOST_VARIABLES}.")
    left_out: list[str] = []
    words = _command(settings["BB_EXE"][0], home, folder)
    command = json.dumps(words, ensure_ascii=False)
    lines = ["[simulator]", f"command = {command}".replace("\x7f", "\\u007f"), 'format = "nomad"']
    if " ".join(settings.get("BB_REDIRECTION", [[]])[-1]).upper() in ("NO", "N", "FALSE", "0"):
        lines.append(f'output = "{COORDINATES}.output"')
    if beside := _files_beside(home, folder, [path, *(folder / word for word in words)], left_out):
        lines.append(f"files = {json.dumps(beside)}")
    lines += ["", "[variables]", *_variables(settings, size, home, left_out)]
    lines += ["", "[outputs]", *_outputs(settings["BB_OUTPUT_TYPE"][0], left_out)]
    solver = {}
    for key, entries in settings.items():
        text = " ".join(entries[-1])
        if key in _SOLVER_KEYS and re.fullmatch(
            r"0*[1-9][0-9]{0,14}" + "|0" * (key == "SEED"), text
        ):
            solver[_SOLVER_KEYS[key]] = int(text)
        elif key == "BB_INPUT_TYPE":
            if set(re.findall(r"[A-Z]+", " ".join(map(" ".join, entries)).upper())) - {"R", "REAL"}:
                left_out.append(f"{key} {text[:60]}: every variable is continuous here")
        elif key not in ("DIMENSION", "BB_EXE", "BB_OUTPUT_TYPE", "BB_REDIRECTION", *_VECTORS):
            left_out.append(f"{key} {text[:60]}".strip())
    if solver:
        lines += ["", "[solver]", *(f"{key} = {value}" for key, value in solver.items())]
    return "\n".join(lines) + "\n", left_out


def _command(words: list[str], home: Path, folder: Path) -> list[str]:
    """NOMAD takes a word for a path beside its parameters, unless it starts with $."""
    parts = " ".join(word.strip("\"'") for word in words).split()
    if (home / " ".join(parts)).name and os.path.isfile(home / " ".join(parts)):
        parts = [" ".join(parts)]
    command = []
    for index, part in enumerate(parts):
        word = part.removeprefix("$")
        word = word.replace("\\", "/") if os.path.isfile(home / word.replace("\\", "/")) else word
        if os.path.isfile(home / word) or not (index or part.startswith("$")):
            word = (
                word
                if os.path.isabs(word)
                else Path(os.path.relpath(home / word, folder)).as_posix()
            )
        command.append(word)
    if not command or not all(command) or any("\0" in word or "{{" in word for word in command):
        raise BadInput("BB_EXE names no program. Give its path.")
    return command


def _files_beside(home: Path, folder: Path, used: list[Path], left_out: list[str]) -> list[str]:
    """NOMAD runs a program beside its parameters. Here each run has a folder, so it needs copies.

    Only what the program's own text or bytes mention is listed. NOMAD's logs lie there too.
    """
    programs = [
        path for path in used[1:] if path.is_file() and path.stat().st_size < _LARGEST_SEARCHED
    ]
    text = b"".join(path.read_bytes() for path in programs)
    names: list[Path] = []
    others: list[Path] = []
    for path in sorted(home.iterdir())[:1000]:
        if path.name.startswith(".") or any(path.resolve() == one.resolve() for one in used):
            continue
        if not folder.resolve().is_relative_to(path.resolve()):
            mentioned = re.search(
                rb"(?<![\w.])%b(?![\w.])" % re.escape(os.fsencode(path.name)), text
            )
            (names if mentioned else others).append(path)
    if others:
        listed = ", ".join(path.name for path in others[:8])
        left_out.append(f"the files {listed}: if the program reads one, add it to simulator.files")
    return [Path(os.path.relpath(path, folder)).as_posix() for path in names]


def _variables(settings: Settings, size: int, home: Path, left_out: list[str]) -> list[str]:
    starts = settings.get("X0", [])
    if len(starts) > 1 and starts[1][:1] in (["("], ["["]):
        left_out.append("X0: only the first starting point is used")
        settings = settings | {"X0": starts[:1]}
    start, low, high, fixed = (
        _vector(settings.get(key, []), key, size, home, left_out) for key in _VECTORS
    )
    lines = []
    for k in range(size):
        own = start[k] if fixed[k] == inf else fixed[k]
        if not isnan(own):
            start[k] = low[k] = high[k] = own
        entries = {"start": start[k], "min": low[k], "max": high[k]}
        entries = {key: value for key, value in entries.items() if isfinite(value)}
        if "start" not in entries and len(entries) < 2:
            raise BadInput(f"X0 has no value for variable {k}. Give one, or both of its bounds.")
        if low[k] > high[k] or start[k] < low[k] or start[k] > high[k]:
            raise BadInput(
                f"variable {k} starts outside its bounds, or they cross. Mend X0 or them."
            )
        lines.append(
            f"x{k} = {{ {', '.join(f'{key} = {value!r}' for key, value in entries.items())} }}"
        )
    return lines


def _vector(
    entries: list[list[str]], key: str, size: int, home: Path, left_out: list[str]
) -> list[float]:
    """NaN where no value is given; for a fixed variable, inf where that is to be its start."""
    vector = [nan] * size
    for words in entries:
        file = home / words[0].strip("\"'") if len(words) == 1 and "\0" not in words[0] else home
        if os.path.isfile(file) and file.stat().st_size <= _MOST_BYTES:
            numbers = re.sub(r"[()\[\]]|#.*", " ", decode(file.read_bytes())).split()
            if key == "X0" and len(numbers) > size and len(numbers) % size == 0:
                left_out.append("X0: only the first starting point is used")
                numbers = numbers[:size]
            words = ["(", *numbers, ")"]
        if words[:1] + words[-1:] in (["(", ")"], ["[", "]"]):
            if len(words) != size + 2:
                raise BadInput(f"{key} has {len(words) - 2} values, but DIMENSION is {size}.")
            vector = [_number(word, key) for word in words[1:-1]]
            continue
        place = re.fullmatch(r"\*|([0-9]{1,6})(?:-([0-9]{1,6}))?", words[0]) if words else None
        if not place or len(words) not in ((1, 2) if key == "FIXED_VARIABLE" else (2,)):
            raise BadInput(
                f"{key} {' '.join(words)[:60]} is not understood, or names no file. Write it as "
                "( 1 2 3 ), as * 1, or as 0-2 1."
            )
        first, last = (
            (0, size - 1) if place[0] == "*" else (int(place[1]), int(place[2] or place[1]))
        )
        if not first <= last < size:
            raise BadInput(f"{key} {words[0]} is outside the variables, which are 0 to {size - 1}.")
        vector[first : last + 1] = [_number(words[1], key) if words[1:] else inf] * (
            last + 1 - first
        )
    return vector


def _outputs(words: list[str], left_out: list[str]) -> list[str]:
    # A suffix says whether an output is real, integer or binary, which changes nothing here.
    kinds = [re.sub(r"(?<=.)-[RIB]$", "", word.upper()) for word in words if word not in "()[]"]
    if kinds.count("OBJ") != 1:
        raise BadInput(f"BB_OUTPUT_TYPE has {kinds.count('OBJ')} objectives. Keep exactly one OBJ.")
    lines = []
    for index, kind in enumerate(kinds):
        if kind == "OBJ":
            lines.append('f = { goal = "minimize" }')
        elif kind in _CONSTRAINTS:
            lines.append(f"c{index} = {{ max = 0 }}")
        elif kind in ("EQPB", "EQ"):
            lines.append(f"c{index} = {{ equals = 0 }}")
        elif kind in _IGNORED_OUTPUTS:
            lines.append(f"extra{index} = {{}}")
        else:
            raise BadInput(
                f"BB_OUTPUT_TYPE has the unknown type {kind[:30]!r}. Use OBJ, PB, EB or NOTHING."
            )
    if "EB" in kinds:
        left_out.append("BB_OUTPUT_TYPE EB: the answer meets such a constraint, but a run may not")
    if "CNT_EVAL" in kinds:
        left_out.append("BB_OUTPUT_TYPE CNT_EVAL: every run counts")
    return lines


def _number(word: str, key: str) -> float:
    if word == "-":
        return nan
    if not re.fullmatch(r"[+-]?(?:inf|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?)", word, re.I):
        raise BadInput(
            f"{key} holds {word[:30]!r}, which is not a number. Write it as 1.5 or 1e-3."
        )
    return float(word)


def _whole(words: list[str], key: str) -> int:
    if len(words) != 1 or not re.fullmatch(r"[0-9]{1,9}", words[0]):
        raise BadInput(f"{key} must be one whole number, not {' '.join(words)[:30]!r}.")
    return int(words[0])
