"""Runs that went wrong, strict formulas, and journals whose names have moved."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from dfo_sqp import ExternalProgram, minimize, read_journal
from dfo_sqp.cli.problem_file import read_problem

ROOT = Path(__file__).parents[2]
# The peak is 4 / k at the end of the history. Below k = 3 that stops early, with no error code.
HISTORY = """awk -v k="$1" 'BEGIN { print "time,shift"
for (n = 1; n <= 40; n++) { if (k < 3 && n > 4) { print "no convergence" > "/dev/stderr"; exit }
printf "%g,%.5f\\n", n / 4, n / 10 / k } }'"""
PEAK = """[simulator]
command = ["sh", "model.sh", "{{k}}"]
RULE
[variables]
k = { start = 8, min = 1, max = 10 }
[outputs]
cost = { formula = "k", goal = "minimize" }
peak = { column = "shift", take = "max", max = 1 ROWS }
"""
STRICT = "[constraints]\nc = { formula = 'k * k', LIMIT, strict = true }"
BOWL = """echo "$1 $2" >> "$3"
awk -v a="$1" -v b="$2" 'BEGIN { printf "f = %.5f\\ng = %.5f\\n", (a - 1)^2 + (b - 4)^2, a - b }'"""
A, B = "a = { start = 2, min = 0, max = 5 }\n", "b = { start = 0.5, min = 0, max = 5 }\n"
F, G = 'f = { goal = "minimize" }\n', "g = { max = 9 }\n"


def peak(rule="", rows=""):
    return PEAK.replace("RULE", rule).replace("ROWS", rows)


def bowl(variables=A + B, outputs=F + G, more="", a="{{a}}"):
    words = json.dumps(["sh", "model.sh", a, "{{b}}", str(Path("seen").resolve())])
    return f"[simulator]\ncommand = {words}\n[variables]\n{variables}[outputs]\n{outputs}{more}"


def test_a_short_history_is_told_and_its_remedy_works(save, command, solve):
    save(peak(), HISTORY)
    assert "outputs.peak.rows = 40" in command("scan", "p.toml", "--points", 8)[2]
    for _ in range(2):  # the second time from the record
        message = json.loads(command("run", "p.toml", "--json")[1])["message"]
        assert "'peak' ends at" in message and "The answer's own run" in message
    save(peak(rows=", rows = 40"), HISTORY)
    refusal = command("run", "p.toml")[2]
    assert "--reuse p.journal.jsonl" in refusal and "reading of an output changed" in refusal
    found = solve("--reuse", "p.journal.jsonl")
    assert found["x"]["k"] == pytest.approx(4, abs=0.01) and "'peak'" not in found["message"]


@pytest.mark.parametrize(
    ("rule", "cause"),
    [("fail_if = 'no conv'", "stderr.log has 'no convergence'"), ("require = ['^10,']", "^10,")],
)
def test_rules_fail_just_the_runs_that_went_wrong(save, solve, rule, cause):
    save(peak(rule), HISTORY)
    runs = solve("--vary", "k", "--points", 10, job="scan")["runs"]
    assert [cause in (run["error"] or "") for run in runs] == [True] * 2 + [False] * 8


def test_a_program_in_python_warns_of_a_short_history(save):
    save("", HISTORY)
    program = ExternalProgram(["sh", "model.sh", "{{k}}"], ["k"], {"peak": {"column": "shift"}})
    assert program([8]) == 0.5
    with pytest.warns(UserWarning, match="'peak' ends at 1 after 4 rows"):
        program([2])


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (peak("fail_if = ['(']"), "simulator.fail_if: '(' is not a regular expression"),
        (peak("require = ['a*']"), "matches even no output"),
        (peak("require = 3"), "must be a list of texts"),
        (peak(rows=", rows = 0"), "outputs.peak.rows must be"),
        (peak(rows=", default = 'none'"), "outputs.peak.default must be"),
        (peak(rows=", after = 3"), "outputs.peak.after must be"),
        (peak().replace('"shift"', "0"), "or a number from 1"),
        ("title = 3\n" + peak(), "title must be text"),
        (peak("title = 'x'"), "belongs at the top"),
        (peak() + STRICT.replace("LIMIT", "max = 9"), "the start breaks constraints.c"),
        (peak() + STRICT.replace("LIMIT", "equals = 64"), "equality"),
    ],
)  # fmt: skip
def test_bad_keys_are_explained(save, command, problem, message):
    save(problem, HISTORY)
    code, _, err = command("run", "p.toml")
    assert (code, message in err, Path("p.journal.jsonl").exists()) == (2, True, False), err


def test_title_and_description(save):
    save("title = 'A frame'\n" + peak(), HISTORY)
    file = read_problem("p.toml")
    assert (file.title, file.description) == ("A frame", "")


@pytest.mark.parametrize("a", ["{{a}}", "{{a:.2f}}"])
def test_no_command_runs_what_breaks_a_strict_formula(save, command, solve, a):
    rule = "[constraints]\ndisc = { formula = 'hypot(a, b)', max = 2.5, strict = true }\n"
    save(bowl(A.replace("}", ", tolerance = 0.1 }") + B, more=rule, a=a), BOWL)
    scanned, found = solve("--points", 12, job="scan")["runs"], solve()
    assert (len(scanned), found["failed_runs"]) == (12, 0)
    assert len(np.loadtxt("seen")) == 12 + found["runs"]
    assert found["outputs"]["f"] == pytest.approx((17**0.5 - 2.5) ** 2, abs=0.01)
    for words in (("scan", "--vary", "a"), ("gradient", "--at", "answer"), ("tolerance",)):
        command(words[0], "p.toml", *words[1:])
    assert np.hypot(*np.loadtxt("seen").T).max() <= 2.5


@pytest.mark.parametrize("seed", range(8))
def test_keep_feasible_holds_for_a_nonlinear_constraint(seed, tmp_path):
    seen, start = [], np.random.default_rng(seed).uniform(-1, 1, 2)  # some are outside

    def fun(x):
        seen.append(x @ x)
        return round((x[0] - 1) ** 2 + (x[1] - 0.8) ** 2, 5)

    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 0.64, keep_feasible=True)
    call = {"constraints": disc, "journal": tmp_path / "j"}
    minimize(fun, start, maxfev=12, **call)
    result = minimize(fun, start, **call)
    assert max(seen) <= 0.64 and (result.nfev, result.nfail) == (len(seen), 0)
    assert result.success and result.fun == pytest.approx((1.64**0.5 - 0.8) ** 2, abs=5e-4)


def test_moved_lines_cost_no_run(save, solve):
    save(bowl(), BOWL)
    first = solve()
    save(bowl(B + A, G + F), BOWL)
    assert solve()["x"] == first["x"] == pytest.approx({"a": 1, "b": 4}, abs=0.01)
    assert len(np.loadtxt("seen")) == first["runs"]
    Path("p.journal.jsonl").rename("old.jsonl")
    found = solve("--reuse", "old.jsonl")
    assert found["x"] == pytest.approx({"a": 1, "b": 4}, abs=0.01) and found["runs"] < first["runs"]


def test_a_new_variable_is_not_a_matter_of_trust(save, command):
    save(bowl(B, a="2"), BOWL)
    command("run", "p.toml", "--max-runs", 5)
    save(bowl(), BOWL)
    for flags in ((), ("--trust",), ("--trust", "--reuse", "p.journal.jsonl")):
        code, _, err = command("run", "p.toml", *flags)
        assert code == 2 and "no value for the variable 'a'" in err and "--trust" not in err


def test_a_constant_that_becomes_a_variable_keeps_its_runs(save, command):
    save(bowl(B, more="[constants]\na = 3\n"), BOWL)
    command("run", "p.toml", "--max-runs", 5)
    save(bowl(), BOWL)
    err = ""
    for _ in range(3):  # do as each message says
        flags = err.partition("dfo-sqp run p.toml")[2].split()
        err = command("run", "p.toml", "--max-runs", 1, *flags)[2]
    lines = map(json.loads, Path("p.journal.jsonl").read_text().splitlines())
    runs = [(*line["x"], line["f"]) for line in lines if line.get("reused")]
    assert len(runs) == 5
    assert all(a == 3 and f == pytest.approx(4 + (b - 4) ** 2, abs=1e-5) for a, b, f in runs)


def test_check_at_the_answer_with_another_constant(save, command, solve):
    save(bowl(B, more="[constants]\na = 3\n"), BOWL)
    assert "no answer yet" in command("check", "p.toml", "--at", "answer")[2]
    solve()
    before = Path("p.journal.jsonl").read_bytes()
    code, out, err = command("check", "p.toml", "--at", "answer", "--set", "a=2")
    row = next(line.split() for line in out.splitlines() if line.startswith("f "))
    assert (code, err, row[1:5]) == (0, "", ["1.0", "4.0", "-3", "(-75.00%)"])
    assert Path("p.journal.jsonl").read_bytes() == before
    for setting, message in (("b=1", "not under [constants]"), ("a", "cell=0.5"), ("a=z", "'z'")):
        code, _, err = command("check", "p.toml", "--set", setting)
        assert (code, message in err) == (2, True)


DECAY = """[simulator]
command = ["sh", "model.sh", "{{size}}", "{{rate}}"]
[variables]
size = { start = 60, min = 1, max = 200 }
rate = { start = 0.5, min = 0.01, max = 3 }
[outputs]
y = { column = "y", take = "all", target = { file = "d.csv", column = "y", against = "t" } }
"""
# Its steps depend on the rate, as those of an adaptive integrator do.
ADAPTIVE = """awk -v s="$1" -v r="$2" 'BEGIN { print "t y"; n = int(60 + 50 * r)
for (k = 0; k <= n; k++) printf "%.6f %.6f\\n", 5 * k / n, s * exp(-r * 5 * k / n) }'"""


def test_data_are_matched_by_their_times_also_in_reused_runs(save, solve):
    def data(times, rate):
        return "t,y\n" + "".join(f"{t},{80 * np.exp(-rate * t):.4f}\n" for t in times)

    save(DECAY, ADAPTIVE, **{"d.csv": data([4, 0, 0.5, 1.5, 1.5, 5], 0.3)})
    assert (first := solve())["x"] == pytest.approx({"size": 80, "rate": 0.3}, rel=1e-3)
    Path("d.csv").write_text(data([1, 2, 3.3], 0.4))
    found = solve("--reuse", "p.journal.jsonl")
    assert found["x"] == pytest.approx({"size": 80, "rate": 0.4}, rel=1e-3)
    assert f"{first['runs']} runs of earlier problems were reused" in found["message"]


def test_released_file_with_whole_variables_and_tolerances_opens_whole(solve, tmp_path):
    shutil.copytree(ROOT / "tests" / "fixtures" / "third-form", case := tmp_path / "case")
    before = (journal := case / "problem.journal.jsonl").read_bytes()
    runs = read_journal(journal)
    assert [runs.studies.count(one) for one in ("", "scan", "tolerance")] == [121, 4, 8]
    found = solve("--trust", problem=case / "problem.toml")  # awk is another build on each machine
    assert found["x"] == {"ribs": 6, "web": 1, "metal": "alloy", "skin": pytest.approx(4 / 3, 1e-4)}
    assert found["runs"] == 121 and journal.read_bytes().startswith(before)
    assert solve(problem=case / "problem.toml", job="tolerance")["yield"] == pytest.approx(0.5, 0.1)


def test_sewer_with_swmm_against_mannings_formula(solve, tmp_path, monkeypatch):
    pytest.importorskip("swmm.toolkit")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    shutil.copytree(ROOT / "examples" / "sewer", tmp_path / "case")
    found = solve(problem=tmp_path / "case" / "problem.toml")
    # A full pipe carries 0.3117 / n * D^(8/3) * sqrt(slope), and the last takes the whole outflow.
    needed = found["outputs"]["outflow"] / 0.9 * 0.013 / 0.3117 / (0.5 / 90) ** 0.5
    assert found["x"]["lower"] == pytest.approx(needed ** (3 / 8), rel=0.015)
    assert found["outputs"]["load"] == pytest.approx([0.9] * 3, abs=0.021)


@pytest.mark.parametrize(
    ("header", "refused"),
    [("t (min),y", True), ("t,y\nmin,V", True), ("t,y [mV]", True), ("t (sec),y (V)", False)],
)
def test_data_in_another_unit_than_the_simulators_are_refused(save, command, header, refused):
    model = ADAPTIVE.replace('print "t y"', 'print "t y"; print "s V"')
    save(DECAY, model, **{"d.csv": f"{header}\n1,50\n2,30\n3,20\n"})
    code, _, err = command("check", "p.toml")
    assert (code, "never converted" in err) == (2 * refused, refused)


def test_a_slope_that_a_format_may_hide_has_no_error_bound(save, solve):
    problem = '[simulator]\ncommand = ["sh", "model.sh", "{{a:.3f}}", "{{b}}"]\n[variables]\n'
    save(f"{problem}{A}{B}[outputs]\n{F}", 'echo "f = $2"')
    slopes = solve(job="gradient")["outputs"]["f"]
    assert slopes["a"] == {"value": 0, "error": None} and slopes["b"]["error"] < 1e-3
