"""Programs as engineers have them, driven by the problem file alone."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from dfo_sqp import read_journal

ROOT = Path(__file__).parents[2]
PROBLEM = """
[simulator]
command = ["sh", "model.sh", "{{a}}"]
[variables]
a = { start = 0.5, min = 0, max = 3 }
[outputs]
y = { goal = "minimize" }
"""
MODEL = 'awk "BEGIN { printf \\"y = %.6f\\n\\", ($1 - 1)^2 }"'.replace("%.6f\\n", "%.6f")


@pytest.fixture
def write(save):
    return lambda problem=PROBLEM, model=MODEL, **others: save(problem, model, **others)


def test_released_problem_file_and_its_journal_resume(solve, tmp_path):
    for name in ("problem-first-form.toml", "problem-first-form.journal.jsonl"):
        shutil.copy(ROOT / "tests" / "fixtures" / name, tmp_path)
    answer = solve(problem=tmp_path / "problem-first-form.toml")
    assert answer["outputs"] == pytest.approx({"area": 2, "diagonal": 2}, abs=1e-4)
    assert "20 runs were replayed" in answer["message"]


def test_released_file_with_steps_tables_and_targets_resumes(solve, tmp_path):
    shutil.copytree(ROOT / "tests" / "fixtures" / "second-form", tmp_path / "case")
    answer = solve(problem=tmp_path / "case" / "problem.toml")
    assert answer["x"] == pytest.approx({"height": 2, "rate": 0.5}, abs=1e-3)
    runs = read_journal(tmp_path / "case" / "problem.journal.jsonl")
    assert runs.residuals[0] == pytest.approx([-1, -0.84518, -0.60042, -0.39647])


def test_turned_goal_is_refused_with_a_command_that_reuses_the_runs(write, command, solve):
    write()
    solve()
    write(PROBLEM.replace("minimize", "maximize"))
    code, _, err = command("run", "p.toml")
    assert (code, "the goal changed" in err) == (2, True)
    answer = solve(*err.splitlines()[-1].split()[3:])
    assert (answer["x"], "were reused" in answer["message"]) == ({"a": 0}, True)


def test_edited_script_is_refused_until_trusted(write, command, solve):
    write()
    runs = solve()["runs"]
    write(model="# a remark\n" + MODEL)
    code, _, err = command("run", "p.toml")
    assert (code, "model.sh" in err, err.split()[-1]) == (2, True, "--trust")
    assert solve("--trust")["runs"] == solve()["runs"] == runs


def test_check_sees_an_edit_that_hides(write, command, solve, tmp_path):
    write(model=f". {tmp_path}/inner.sh", **{"inner.sh": MODEL})
    solve()
    assert "Warning" not in command("check", "p.toml")[2]
    Path("inner.sh").write_text(MODEL.replace("- 1", "- 2"))
    assert "y was 0.25 and is now 2.25" in command("check", "p.toml")[2]


def test_copied_folder_is_run_in_the_copy_and_its_old_result_is_not_read(write, command):
    problem = PROBLEM.replace(
        '"model.sh", "{{a}}"]', '"case/go.sh", "{{a}}"]\nfiles = ["case"]\noutput = "case/out"'
    )
    write(problem, **{"case/go.sh": "true", "case/out": "y = 7"})
    assert "wrote no case/out" in command("check", "p.toml")[2]
    Path("case/go.sh").write_text('echo y = 4 > "$(dirname "$0")/out"')
    assert "y = 4" in command("check", "p.toml")[1]
    assert Path("case/out").read_text() == "y = 7"


def test_coarse_format_steps_rows_and_rules(write, solve, command):
    write(
        """
        [simulator]
        templates = ["deck"]
        steps = [
          { command = ["cat"], stdin = "deck", stdout = "mesh" },
          { command = ["awk", "-f", "model.awk", "mesh"], stdout = "table.csv" },
        ]
        [constants]
        gap = "0.25 * 2"
        [variables]
        a = { start = 2, min = 0.004, max = 3 }
        b = { start = 3, min = 0, max = 4 }
        [constraints]
        apart = { formula = "b - a", min = 0.5 }
        disc = { formula = "hypot(a, b)", max = 9 }
        [outputs]
        load = { column = "load", take = "all", min = 1 }
        size = { formula = "a + b + gap + 0 * max(load)", goal = "minimize" }
        """,
        deck="{{a:6.3f}}{{b:6.3f}}",
        **{"model.awk": '{ if ($2 - $1 < 0.4999) exit 1; print "n;load\\n1;" $1 "\\n2;" $1 + $2 }'},
    )
    answer = solve()
    assert answer["x"] == pytest.approx({"a": 1, "b": 1.5}, abs=3e-3)
    assert (answer["failed_runs"], len(answer["outputs"]["load"])) == (0, 2)
    assert np.loadtxt("p.best/deck") == pytest.approx([1, 1.5], abs=3e-3)
    assert "load (row 1 of 2)" in command("run", "p.toml")[1]
    assert command("report", "p.toml", "--csv", "runs.csv")[0] == 0
    assert "load[2]" in Path("runs.csv").read_text()


def test_variable_that_spans_decades(write, solve):
    variable = "{ start = 1e-3, min = 1e-12, max = 1, log = true }"
    write(
        PROBLEM.replace("{ start = 0.5, min = 0, max = 3 }", variable),
        MODEL.replace("$1 - 1", "log($1) + 20"),
    )
    assert solve()["x"]["a"] == pytest.approx(np.exp(-20), rel=0.01)
    assert read_journal("p.journal.jsonl").x[0, 0] == pytest.approx(1e-3)


def test_seed_placeholder_asks_for_the_mean_over_seeds(write, solve):
    write(
        PROBLEM.replace('"{{a}}"', '"{{a}}", "{{seed}}"'),
        MODEL.replace("$1 - 1", "$1 - 1 - ($2 % 201 - 100) / 1e3"),
    )
    assert solve()["x"]["a"] == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(
    ("old", "new", "model", "words"),
    [
        ("", "", "echo added y = 3", "another quantity"),
        ("", "", "echo y = 2.5 meg", "multiplier"),
        ("", "", "echo y = 1 2 3", "row of numbers"),
        ("", "", """echo '{"a": {"y": 1}, "b": {"y": 2}}'""", "nested keys"),
        (', "{{a}}"', "", "echo 1; echo 2", "NOMAD reads the first"),
        ('"{{a}}"', '"{{a}}", ">", "out"', "echo y = 1", "simulator.steps"),
        ('"{{a}}"', '"{{a}}", "{{a*2}}"', "echo y = 1", "{{a*2}} is left unfilled"),
        ("{ start = 0.5, min = 0, max = 3 }", "40", "echo y = 1", "[constants]"),
    ],
)
def test_doubt_is_voiced_by_check_and_by_run(write, command, old, new, model, words):
    write(PROBLEM.replace(old, new), model)
    for flags in (["check"], ["run", "--max-runs", 1]):
        err = command(flags[0], "p.toml", *flags[1:])[2]
        assert "Warning" in err
        assert words in err


@pytest.mark.parametrize(
    ("old", "new", "model", "words"),
    [
        ("a = {", "\u00a0a = {", MODEL, "no-break space"),
        ("y = {", '"r.y" = {', """echo '{"r": {"y": 1,}}'""", "trailing comma"),
        ("", "", "echo 'y (kg) = 3'", "the unit (kg)"),
        ('"model.sh"', "'.\\model.sh'", MODEL, "backslash"),
        ("[outputs]", "[outputs]\n" + "a." * 50_000 + "b = 1", MODEL, "between dots"),
        ("{{a}}", "{{a:3.3f}}", MODEL, "does not fit"),
        ("[outputs]", '[constants]\nb = "c"\nc = "b"\n[outputs]', MODEL, "defined by itself"),
        ("[outputs]", '[constants]\nb = "9**9**9"\n[outputs]', MODEL, "too large"),
        (
            "[outputs]",
            "[constants]\nb = \"__import__('os')\"\n[outputs]",
            MODEL,
            "unknown function",
        ),
        ("[outputs]", '[constraints]\nr = { formula = "a", min = 4 }\n[outputs]', MODEL, "Loosen"),
    ],
    ids=lambda value: value[:12],
)
def test_cause_is_named(write, command, old, new, model, words):
    write(PROBLEM.replace(old, new), model)
    code, _, err = command("check", "p.toml")
    assert code == 2
    assert words in err


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX is not installed")
def test_cantilever_with_calculix_against_beam_theory(solve, tmp_path):
    shutil.copytree(ROOT / "examples" / "cantilever", tmp_path / "case")
    found = solve("-j", 2, problem=tmp_path / "case" / "problem.toml")["x"]
    # The sag is the sum of these over the cubed heights, so the best heights go as their 4th roots.
    shares = 4 * 1000 * 400**3 * np.array([19, 7, 1]) / (210e3 * 20)
    heights = shares**0.25 * (np.sum(shares**0.25) / 5) ** (1 / 3)
    np.testing.assert_allclose(list(found.values()), heights, rtol=0.01)


@pytest.mark.skipif(not all(map(shutil.which, ("xfoil", "xvfb-run"))), reason="needs XFOIL, Xvfb")
def test_airfoil_with_xfoil_against_thin_airfoil_theory(tmp_path):
    shutil.copytree(ROOT / "examples" / "airfoil", tmp_path / "case")
    words = ["xvfb-run", "-a", sys.executable, "-m", "dfo_sqp", "run", "problem.toml", "--json"]
    found = json.loads(subprocess.check_output(words, cwd=tmp_path / "case"))["x"]
    # The theory gives this camber line a moment of -2.66 times its camber.
    assert found == pytest.approx({"thickness": 0.12, "camber": 0.05 / 2.66}, rel=0.06)
