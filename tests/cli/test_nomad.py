"""NOMAD projects, with the meanings that NOMAD's manual gives their settings."""

import tomllib
from pathlib import Path

import pytest

HEAD = 'DIMENSION 2  # two\nBB_EXE "$sh model.sh"\nLOWER_BOUND * -5\n'
# The least sum within a disc whose squared radius is in a file beside the program.
MODEL = (
    """awk -v r="$(cat radius.dat)" '{ printf "%.5f %.5f\\n", $1^2 + $2^2 - r, $1 + $2 }' "$1" """
)
USUAL = "BB_OUTPUT_TYPE PB OBJ\nX0 ( 0.5 0.2 )\n"


@pytest.fixture
def convert(save, command):
    def convert(settings, model=MODEL):
        save("", model, **{"param.txt": HEAD + settings, "radius.dat": "2"})
        return command("init", "--from-nomad", "param.txt")

    return convert


@pytest.mark.parametrize(
    ("settings", "model", "least"),
    [
        (USUAL + "UPPER_BOUND ( NaN - )\n", MODEL, [-1, -1]),
        (USUAL.replace("PB OBJ", "PB-R OBJ-R"), MODEL, [-1, -1]),
        (USUAL + "BB_REDIRECTION no\n", MODEL + '> "$1.output"; echo 7 7', [-1, -1]),
        (USUAL.replace("OBJ\n", "OBJ NOTHING\n"), MODEL + "| tr ' ' '\\n'; echo NaN", [-1, -1]),
        (USUAL + "GRANULARITY ( 0.3 0 )\n", MODEL, [-0.9, -(1.19**0.5)]),
        (USUAL + "BB_INPUT_TYPE ( B R )\n", MODEL, [0, -(2**0.5)]),
        (USUAL + "BB_INPUT_TYPE *I\nUPPER_BOUND * NOMAD::INF\nX0 ( 0 0 )\n", MODEL, [-1, -1]),
        (USUAL.replace("OBJ\n", "OBJ NOTHING\n"), MODEL + "| sed 's/$/ done/'", [-1, -1]),
    ],
    ids=["no bound", "suffixes", "own file", "lines", "granular", "binary", "all whole", "a word"],
)
def test_project_works_unchanged(convert, solve, settings, model, least):
    assert convert(settings, model)[0] == 0
    assert list(solve(problem="problem.toml")["x"].values()) == pytest.approx(least, abs=0.01)


@pytest.mark.parametrize("starts", ["X0 ( 1 2 )\nX0 1 ( 3 4 )\n", "X0 1 ( 3 4 )\nX0 0 ( 1 2 )\n"])
def test_every_start_is_kept(convert, starts):
    assert "DISPLAY_DEGREE" in convert(f"BB_OUTPUT_TYPE PB OBJ\nDISPLAY_DEGREE 2\n{starts}")[1]
    written = tomllib.loads(Path("problem.toml").read_text())
    assert [one["start"] for one in written["variables"].values()] == [1, 2]
    assert written["solver"]["starts"] == [{"x0": 3, "x1": 4}]


def test_a_repeated_start_replaces_the_first(convert):
    assert "a later X0 replaces it" in convert(f"{USUAL}X0 ( 3 4 )\n")[1]
    written = tomllib.loads(Path("problem.toml").read_text())
    assert [one["start"] for one in written["variables"].values()] == [3, 4]
    assert "solver" not in written


def test_an_integer_takes_no_half_steps(convert):
    code, _, err = convert(f"{USUAL}BB_INPUT_TYPE ( R I )\nGRANULARITY * 0.5\n")
    assert (code, "variable 1 is an integer" in err) == (2, True)


def test_two_objectives_give_a_front(convert, solve):
    convert(USUAL.replace("PB", "OBJ") + "UPPER_BOUND * 5\n")
    front = solve("--points", 3, problem="problem.toml")["front"]
    assert len(front) == 3
    assert all(one["x"]["x0"] == pytest.approx(one["x"]["x1"], abs=0.3) for one in front)


@pytest.mark.parametrize(
    "key", ["BB_INPUT_INCLUDE_TAG yes", "BB_INPUT_INCLUDE_SEED yes", "PERIODIC_VARIABLE 0"]
)
def test_setting_that_changes_the_problem_is_refused(convert, key):
    code, _, err = convert(f"{USUAL}{key}\n")
    assert (code, key.split()[0] in err, Path("problem.toml").exists()) == (2, True, False)
