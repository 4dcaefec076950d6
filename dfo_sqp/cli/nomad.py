"""A problem file from NOMAD's parameter file."""

import json
import os
import re
from itertools import chain, islice
from math import inf, isfinite, isnan, nan
from pathlib import Path

from ..external.program import COORDINATES
from ..external.text import decode
from ..problem.lattice import Grid
from ..problem.settings import MOST_STARTS
from ..problem.standard import MOST_VARIABLES
from .exits import BadInput

_MOST_BYTES = 1_000_000
# Each run gets copies of the files beside the program. More than this would slow every run.
_MOST_FILES, _MOST_COPIED = 200, 100_000_000
_WORD = re.compile(r""""[^"]*"|'[^']*'|#.*|[()\[\]]|[^\s()\[\]#]+""")
_CONSTRAINTS = ("PB", "EB", "CSTR", "PEB", "F")
_IGNORED_OUTPUTS = ("NOTHING", "-", "EXTRA_O", "BBO_UNDEFINED", "CNT_EVAL", "STAT_AVG", "STAT_SUM")
_SOLVER_KEYS = {
    "MAX_BB_EVAL": "max_runs", "MAX_TIME": "max_time", "SEED": "seed", "NB_THREADS_OPENMP": "jobs",
    "NB_THREADS_PARALLEL_EVAL": "jobs",
}  # fmt: skip
_VECTORS = ("X0", "LOWER_BOUND", "UPPER_BOUND", "FIXED_VARIABLE")
_CARRIED = (
    *_VECTORS, "DIMENSION", "BB_EXE", "BB_OUTPUT_TYPE", "BB_REDIRECTION", "BB_INPUT_TYPE",
    "GRANULARITY",
)  # fmt: skip
_REAL, _INTEGER, _BINARY = 0.0, 1.0, 2.0
_INPUT_TYPES = {
    "R": _REAL, "REAL": _REAL, "I": _INTEGER, "INT": _INTEGER, "INTEGER": _INTEGER, "B": _BINARY,
    "BIN": _BINARY, "BINARY": _BINARY,
}  # fmt: skip
_NO = ("NO", "N", "FALSE", "0")
# Settings that change what the program is given or what the problem is, with the remedy.
_REFUSED = {
    "BB_INPUT_INCLUDE_TAG": "Let the program read the coordinates alone",
    "BB_INPUT_INCLUDE_SEED": "Let the program take {{seed}} as an argument",
    "PERIODIC_VARIABLE": "Widen that variable's bounds by half a period each way",
    "NEIGHBORS_EXE": "Give a categorical variable its choices in the problem file",
    "H_MIN": "Add the violation that is allowed to each constraint's max in the problem file",
    "OPT_ONLY_SGTE": "Name the surrogate in BB_EXE",
    "EVAL_SURROGATE_OPTIMIZATION": "Name the surrogate in BB_EXE",
    "DISCO_MADS_OPTIMIZATION": "State the distance to the discontinuities as a constraint",
}
# NOMAD itself writes the files that these name.
_LOGS = ("STATS_FILE", "HISTORY_FILE", "SOLUTION_FILE", "CACHE_FILE")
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
    for key, remedy in _REFUSED.items():
        if (
            key in settings
            and not re.fullmatch(r"(?i:no?|false|0+\.?0*)", " ".join(settings[key][-1]))
        ) or (key == "PERIODIC_VARIABLE" and key in settings):
            raise BadInput(
                f"{key} changes the problem, and has no match here. {remedy}, and remove it."
            )
    left_out: list[str] = []
    words = _command(settings["BB_EXE"][0], home, folder)
    command = json.dumps(words, ensure_ascii=False)
    lines = ["[simulator]", f"command = {command}".replace("\x7f", "\\u007f"), 'format = "nomad"']
    if " ".join(settings.get("BB_REDIRECTION", [[]])[-1]).upper() in _NO:
        lines.append(f'output = "{COORDINATES}.output"')
    logs = [
        home / word.strip("\"'")
        for key in _LOGS
        for own in settings.get(key, ())
        for word in own[:1]
    ]
    if beside := _files_beside(
        home, folder, [path, *logs], [folder / word for word in words], left_out
    ):
        lines.append(f"files = {json.dumps(beside)}")
    first, *others = _starts(settings.get("X0", []), size, home, left_out)
    variables, free = _variables(settings, first, home)
    lines += ["", "[variables]", *variables]
    lines += ["", "[outputs]", *_outputs(settings["BB_OUTPUT_TYPE"][0], left_out)]
    solver: dict[str, object] = {}
    for key, entries in settings.items():
        text = " ".join(entries[-1])
        if key in _SOLVER_KEYS and re.fullmatch(
            r"0*[1-9][0-9]{0,14}" + "|0" * (key == "SEED"), text
        ):
            solver[_SOLVER_KEYS[key]] = int(text)
        elif key not in (*_CARRIED, *_REFUSED):
            left_out.append(f"{key} {text[:60]}".strip())
    if others:
        tables = (
            ", ".join(f"x{k} = {one[k]!r}" for k in free if isfinite(one[k])) for one in others
        )
        solver["starts"] = f"[{', '.join(f'{{ {table} }}' for table in tables)}]"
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


def _files_beside(
    home: Path, folder: Path, nomads: list[Path], command: list[Path], left_out: list[str]
) -> list[str]:
    """NOMAD runs a program beside its parameters. Here each run has a folder, so it needs copies.

    If there are too many, only those that the program's own text or bytes mention are listed.
    """
    skipped = {path.resolve() for path in (*nomads, *command) if "\0" not in str(path)}
    paths = [
        path
        for path in sorted(home.iterdir())
        if path.exists() and path.resolve() not in skipped
        and not path.name.startswith((".", "__pycache__", "problem."))
        and not folder.resolve().is_relative_to(path.resolve())
    ]  # fmt: skip
    inside = (one for path in paths for one in chain([path], path.rglob("*")))
    sizes = [one.stat().st_size for one in islice(inside, _MOST_FILES + 1) if one.exists()]
    if len(sizes) > _MOST_FILES or sum(sizes) > _MOST_COPIED:
        programs = [one for one in command if one.is_file() and one.stat().st_size < _MOST_COPIED]
        text = b"".join(path.read_bytes() for path in programs)
        others = [path for path in paths if os.fsencode(path.name) not in text]
        paths = [path for path in paths if path not in others]
        listed = ", ".join(path.name for path in others[:8]) + ", ..." * (len(others) > 8)
        left_out.append(f"the files {listed}: if the program reads one, add it to simulator.files")
    return [Path(os.path.relpath(path, folder)).as_posix() for path in paths]


def _starts(
    entries: list[list[str]], size: int, home: Path, left_out: list[str]
) -> list[list[float]]:
    """A number before a setting says which start it belongs to, and a file may hold several.

    A later vector for the same start replaces the earlier, as in NOMAD 4.
    """
    starts: dict[int, list[list[str]]] = {0: []}
    for words in entries:
        if len(words) > 2 and re.fullmatch(r"[0-9]{1,6}", words[0]):
            starts.setdefault(int(words[0]), []).append(words[1:])
        elif (numbers := _in_file(words, home)) is None:
            if words[:1] in (["("], ["["]) and starts[0]:
                left_out.append(f"X0 {' '.join(starts[0][-1])[:60]}: a later X0 replaces it")
            starts[0].append(words)
        else:
            step = size if numbers and len(numbers) % size == 0 else max(len(numbers), 1)
            for place, first in enumerate(range(0, max(len(numbers), 1), step)):
                starts[place] = [["(", *numbers[first : first + step], ")"]]
        if len(starts) > MOST_STARTS:
            raise BadInput(f"X0 has over {MOST_STARTS} starting points. Give fewer.")
    return [_vector(starts[number], "X0", size, home) for number in sorted(starts)]


def _variables(settings: Settings, start: list[float], home: Path) -> tuple[list[str], list[int]]:
    """A line for each variable, and the numbers of those that are not fixed."""
    keys = (*_VECTORS[1:], "BB_INPUT_TYPE", "GRANULARITY")
    vectors = [_vector(settings.get(key, []), key, len(start), home) for key in keys]
    lines, free = [], []
    for k, (x, low, high, fixed, kind, step) in enumerate(zip(start, *vectors, strict=True)):
        if kind == _BINARY:
            low, high = float(low > 0), float(not high < 1)
        if step < 0 or step == inf:
            raise BadInput(f"GRANULARITY of variable {k} must be a number of 0 or more.")
        if kind > _REAL and step % 1 > 0:
            raise BadInput(
                f"variable {k} is an integer, so its GRANULARITY must be whole, not {step:g}. "
                "Change one of the two."
            )
        if step > 0 and isfinite(low):  # NOMAD counts steps from 0, and a problem file from min
            low = Grid(step).ends(low, inf)[0]
        if not isnan(own := x if fixed == inf else fixed):
            x = low = high = own
        entries = {"start": x, "min": low, "max": high}
        words = [f"{key} = {value!r}" for key, value in entries.items() if isfinite(value)]
        if not isfinite(x) and len(words) < 2:
            raise BadInput(f"X0 has no value for variable {k}. Give one, or both of its bounds.")
        if low > high or x < low or x > high:
            raise BadInput(
                f"variable {k} starts outside its bounds, or they cross. Mend X0 or them."
            )
        words += [f"step = {step!r}"] if step > 0 else ["integer = true"] * (kind > _REAL)
        lines.append(f"x{k} = {{ {', '.join(words)} }}")
        free += [k] * (low != high)
    return lines, free


def _in_file(words: list[str], home: Path) -> list[str] | None:
    """The values in the file that a setting names, if it names one."""
    file = home / words[0].strip("\"'") if len(words) == 1 and "\0" not in words[0] else home
    if not os.path.isfile(file) or file.stat().st_size > _MOST_BYTES:
        return None
    return re.sub(r"[()\[\]]|#.*", " ", decode(file.read_bytes())).split()


def _vector(entries: list[list[str]], key: str, size: int, home: Path) -> list[float]:
    """NaN where no value is given; for a fixed variable, inf where that is to be its start."""
    vector = [nan] * size
    for words in entries:
        if (numbers := _in_file(words, home)) is not None:
            words = ["(", *numbers, ")"]
        if len(words) == 1 and words[0][:1] == "*" and words[0][1:]:  # as in *I
            words = ["*", words[0][1:]]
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
        first, last = 0, size - 1
        if place[0] != "*":
            first, last = int(place[1]), int(place[2] or place[1])
        if not first <= last < size:
            raise BadInput(f"{key} {words[0]} is outside the variables, which are 0 to {size - 1}.")
        value = _number(words[1], key) if words[1:] else inf
        vector[first : last + 1] = [value] * (last + 1 - first)
    return vector


def _outputs(words: list[str], left_out: list[str]) -> list[str]:
    # A suffix says whether an output is real, integer or binary, which changes nothing here.
    kinds = [re.sub(r"(?<=.)-[RIB]$", "", word.upper()) for word in words if word not in "()[]"]
    if not 1 <= (goals := kinds.count("OBJ")) <= 2:
        raise BadInput(
            f"BB_OUTPUT_TYPE has {goals} objectives. Keep one OBJ, or two for a trade-off."
        )
    lines = []
    for index, kind in enumerate(kinds):
        if kind == "OBJ":
            lines.append(f'f{index if goals > 1 else ""} = {{ goal = "minimize" }}')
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
    if key == "BB_INPUT_TYPE":
        if word.upper() not in _INPUT_TYPES:
            raise BadInput(
                f"{key} holds {word[:30]!r}. Use R, I or B. A categorical variable can be an I, "
                "and then get its choices in the problem file."
            )
        return _INPUT_TYPES[word.upper()]
    word = re.sub(r"(?i)NOMAD::(?=INF$)", "", word)
    if word.upper().lstrip("+-") in ("", "NAN"):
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
