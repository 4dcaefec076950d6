"""Problem files with targets and with several starts, against the formulas for a straight line."""

import json

import numpy as np
import pytest

PROBLEM = """\
[simulator]
command = ["awk", "-v", "a={{slope}}", "-v", "b={{level}}", "-f", "model.awk"]

[variables]
slope = { start = 1.0, log = true }
level = { start = 0.5 }

[outputs.y]
column = "y"
take = "all"
target = { file = "data.csv", column = "measured <y>", against = "t" }
sigma = { column = "error" }
"""
MODEL = """BEGIN { print "t,y"; for (t = 1; t <= 6; t++) printf "%d,%.6f\\n", t, a * t + b
print "sum = " a + b }
"""
DATA = "t,measured <y>,error\n1,3.1,0.1\n2,4.9,0.1\n3,7.2,0.2\n4,,\n5,10.8,0.2\n6,13.3,0.3\n"


@pytest.fixture
def problem(tmp_path):
    for name, text in {"model.awk": MODEL, "data.csv": DATA, "problem.toml": PROBLEM}.items():
        (tmp_path / name).write_text(text)
    return tmp_path / "problem.toml"


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new))


def assert_is_the_line(answer, data):
    rows = [row.split(",") for row in data.splitlines()[1:] if not row.endswith(",")]
    times, values, errors = np.array(rows, float).T
    line, covariance = np.polyfit(times, values, 1, w=1 / errors, cov=True)
    np.testing.assert_allclose(list(answer["x"].values()), line, atol=1e-3)
    np.testing.assert_allclose(answer["covariance"], covariance, rtol=0.01)
    np.testing.assert_allclose(
        list(answer["x_error"].values()), covariance.diagonal() ** 0.5, rtol=0.01
    )


def test_fit_its_summary_and_its_report(problem, command):
    assert "fitted to 5 of 6 rows" in command("check", problem)[1]
    code, out, _ = command("run", problem, "--json")
    assert code == 0
    assert_is_the_line(answer := json.loads(out), DATA)
    assert f"+/- {answer['x_error']['slope']:.2g}" in command("run", problem)[1]
    assert command("report", problem)[0] == 0
    page = problem.with_name("problem.html").read_text()
    assert 'alt="The data and the fit of y"' in page and 'alt="The residuals of y"' in page


def test_changed_data_are_fitted_from_the_old_runs(problem, command):
    first = json.loads(command("run", problem, "--json")[1])
    edit(problem.with_name("data.csv"), "7.2", "7.0")
    code, _, error = command("run", problem, "--trust")
    assert (code, "data of the fit changed" in error) == (2, True)
    journal = problem.with_name("problem.journal.jsonl")
    answer = json.loads(command("run", problem, "--json", "--reuse", journal)[1])
    assert_is_the_line(answer, DATA.replace("7.2", "7.0"))
    assert f"{first['runs']} runs of earlier problems were reused" in answer["message"]


def test_one_number_cannot_determine_two_parameters(problem, command):
    problem.write_text(PROBLEM.partition("[outputs")[0] + "[outputs]\nsum = { target = 3 }\n")
    out = command("run", problem)[1]
    assert "cannot determine slope, level" in out and out.count("UNDETERMINED") == 2
    assert command("report", problem)[0] == 0


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("problem.toml", "data.csv", "date.csv", "there is no file"),
        ("problem.toml", "measured <y>", "y", "has no column 'y'"),
        ("problem.toml", 'take = "all"', "", 'Add take = "all"'),
        ("problem.toml", '{ column = "error" }', "0", "sigma must be above 0"),
        ("problem.toml", '{ column = "error" }', "[1, 2]", "has 2 rows, and the target 6"),
        ("problem.toml", "[outputs.y]", '[outputs.z]\ngoal = "minimize"\n[outputs.y]', "no other"),
        ("problem.toml", "[outputs.y]", "[outputs.sum]\nsigma = 1\n[outputs.y]", "but no target"),
        ("problem.toml", "[outputs.y]", "[solver]\nstarts = [{slope = 0}]\n[outputs.y]", "above 0"),
        ("data.csv", "4.9", "high", "in row 2 is 'high', not a number"),
        ("model.awk", "t,y", "s,y\\n0,0", "has 7 rows, but its target has 6"),
        ("data.csv", "6,13.3", "6.5,13.3", "t = 6.5, outside the simulator's range of 1 to 6"),
        ("data.csv", "4.9", "4900 m", "is in m, but was in no unit"),
    ],
)  # fmt: skip
def test_bad_fit_is_explained(problem, command, name, old, new, message):
    edit(problem.with_name(name), old, new)
    code, _, error = command("run", problem)
    assert (code, message in error) == (2, True), error
    assert not problem.with_name("problem.journal.jsonl").exists()


@pytest.mark.parametrize(
    ("solver", "flags"),
    [("starts = [{ x = -0.7 }]\nbatch = 8", ()), ("", ("--starts", 4, "--batch", 4))],
)
def test_starts_list_both_minima(tmp_path, command, solver, flags):
    (problem := tmp_path / "wells.toml").write_text(
        """[simulator]
        command = ["awk", "BEGIN { x = {{x}}; print \\"f =\\", (x * x - 1) ^ 2 + 0.3 * x }"]
        [variables]
        x = { start = 0.8, min = -2, max = 2 }
        [outputs]
        f = { goal = "minimize" }
        [solver]
        """
        + solver
    )
    minima = json.loads(command("run", problem, "--json", *flags)[1])["minima"]
    roots = np.sort(np.roots([4, 0, -4, 0.3]))[::2]
    np.testing.assert_allclose([one["x"]["x"] for one in minima], roots, atol=0.02)
    assert "starts" in command("run", problem, *flags)[1]
    command("report", problem)
    assert "<th>minimum</th>" in (tmp_path / "wells.html").read_text()
