"""The `dfo-sqp` command, as a user runs it."""

import csv
import json
import os
import pty
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from support import all_ended, python, wait_for

from dfo_sqp import read_journal

AMPLIFIER = Path(__file__).parents[2] / "examples" / "amplifier"
# The largest rectangle of diagonal 2 is a square, of area 2.
PROBLEM = """\
[simulator]
command = ["awk", "-v", "w={{width}}", "-v", "h={{height}}", "-f", "model.awk"]
timeout = 60

[variables]
width = { start = 1.0, min = 0.1, max = 3 }
height = { start = 0.5, min = 0.1, max = 3 }

[outputs]
diagonal = { max = 2 }
area = { goal = "maximize" }
"""
MODEL = 'BEGIN { printf "area = %.5f m2\\ndiagonal: %.5f\\n", w * h, sqrt(w * w + h * h) }\n'


@pytest.fixture
def problem(tmp_path):
    folder = tmp_path / "pi\u00e8ce 1"
    folder.mkdir()
    (folder / "model.awk").write_text(MODEL)
    (folder / "problem.toml").write_text(PROBLEM)
    return folder / "problem.toml"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.texts = set(), [], []
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_run_stops_at_its_budget_then_resumes(command, problem):
    code, out, _ = command("run", problem, "--max-runs", 15)
    assert code == 1
    assert "--max-runs" in out
    assert out.startswith("iteration   1")
    code, out, err = command("run", problem, "--json", "--jobs", 2)
    answer = json.loads(out)
    assert (code, answer["success"]) == (0, True)
    assert "Resuming from the 15 runs" in err
    assert answer["x"] == pytest.approx({"width": 2**0.5, "height": 2**0.5}, abs=5e-3)
    assert answer["outputs"] == pytest.approx({"area": 2, "diagonal": 2}, abs=5e-5)
    runs = read_journal(problem.with_suffix(".journal.jsonl"))
    assert len(np.unique(runs.x, axis=0)) == answer["runs"]
    assert not problem.with_suffix(".runs").exists()


def test_init_writes_a_project_that_works(command, tmp_path):
    assert command("init", tmp_path)[0] == 0
    assert "Every output was read" in command("check", tmp_path / "problem.toml")[1]
    answer = json.loads(command("run", tmp_path / "problem.toml", "--json", "-j", 2)[1])
    # The thinnest beam, as high as its stress demands.
    assert answer["x"] == pytest.approx({"width": 10, "height": (3e6 / 160) ** 0.5}, rel=1e-4)
    assert command("init", tmp_path)[0] == 2


def test_noise_and_gradient(command, problem):
    noise = json.loads(command("noise", problem, "--json")[1])["outputs"]
    assert noise["area"]["sigma"] == pytest.approx(1e-5 / 12**0.5)
    slopes = json.loads(command("gradient", problem, "--json")[1])["outputs"]
    for entry, truth in ((slopes["area"]["width"], 0.5), (slopes["diagonal"]["height"], 0.2**0.5)):
        assert abs(entry["value"] - truth) <= entry["error"] < 0.01
    assert "order 2" in command("noise", problem, "--table")[1]
    assert "+/-" in command("gradient", problem)[1]


def test_check_shows_what_was_read_and_what_was_missing(command, problem):
    problem.write_text(PROBLEM.replace("diagonal =", "diagonl ="))
    code, out, err = command("check", problem)
    assert code == 2
    assert "0.5" in out
    assert "'diagonl' is missing" in err
    assert "'diagonal'" in err


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("timeout", "timeuot", "simulator: unknown key 'timeuot'. Did you mean 'timeout'?"),
        ("[variables]", "[varaibles]", "Did you mean 'variables'?"),
        ("1.0, min", "1.0, lower", "variables.width: unknown key 'lower'. Did you mean 'min'?"),
        ("start = 1.0", "start = 9.0", "variables.width.start is 9, outside"),
        ("start = 1.0", 'start = "1k"', "variables.width.start must be a number"),
        ("start = 1.0", "start = 1,5", "decimal point"),
        ("max = 2 }", "max = 2, min = 3 }", "outputs.diagonal: min 3 is above max 2"),
        ("max = 2 }", "pattern = '(' }", "outputs.diagonal.pattern is not a regular"),
        ('"maximize"', '"maximze"', "Did you mean 'maximize'?"),
        ('"maximize"', "\u201cmaximize\u201d", "straight quotes"),
        ('goal = "maximize"', "min = 0", "has no goal"),
        ("{{width}}", "{{widht}}", "Did you mean 'width'?"),
        ("{{width}}", "1", "'width' is never used"),
        ('"awk"', '"no-such-program"', "there is no program"),
        ("timeout = 60", 'files = ["modl.awk"]', "Did you mean 'model.awk'?"),
    ],
)
def test_mistake_gets_one_message_before_any_run(command, problem, right, wrong, message):
    problem.write_text(PROBLEM.replace(right, wrong))
    code, out, err = command("run", problem)
    assert (code, out) == (2, "")
    assert message in err
    assert sorted(os.listdir(problem.parent)) == ["model.awk", "problem.toml"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_problem_file_as_windows_editors_save_it(command, problem, encoding):
    problem.write_text("# pi\u00e8ce\n" + PROBLEM, encoding, newline="\r\n")
    assert command("check", problem)[0] == 0


def test_changed_problem_does_not_resume(command, problem):
    command("run", problem, "--max-runs", 3)
    problem.write_text(PROBLEM.replace("max = 2 }", "max = 2.5 }"))
    code, _, err = command("run", problem)
    assert code == 2
    assert "different problem" in err


def test_report_is_self_contained_and_names_stay_text(command, problem):
    name = "=<script>[red]$x^$\\u001b[2J"
    problem.write_text(PROBLEM.replace("\nwidth", f'\n"{name}"').replace("width", name))
    problem.with_name("model.awk").write_text(
        'BEGIN { if (h < 0.46) { print "<b>thin</b>" > "/dev/stderr"; exit 1 } }\n' + MODEL
    )
    code, out, _ = command("run", problem)
    shown = "=<script>[red]$x^$\\x1b[2J"
    assert code == 0
    assert shown in out
    assert command("report", problem, "--csv", problem.with_name("runs.csv"))[0] == 0
    page = Page(problem.with_suffix(".html"))
    assert not page.tags & {"script", "b", "link"}
    assert len(page.sources) >= 3
    assert all(source.startswith("data:") for source in page.sources)
    assert {shown, "active"} <= set(page.texts)
    assert any("<b>thin</b>" in text for text in page.texts)
    with problem.with_name("runs.csv").open(newline="") as file:
        assert next(csv.reader(file))[1].startswith("'=<script>")


@pytest.mark.parametrize("blow", [signal.SIGINT, signal.SIGTERM])
def test_interrupt_ends_the_simulators_and_prints_the_best_point(problem, blow):
    pids = problem.with_name("pids")
    hang = f"""BEGIN {{ if (h > 0.7) system("echo $$ >> '{pids}'; exec sleep 600") }}\n"""
    problem.with_name("model.awk").write_text(hang + MODEL)
    words = [sys.executable, "-m", "dfo_sqp", "run", problem, "--json", "-j", "2"]
    with subprocess.Popen(words, stdout=subprocess.PIPE) as process:
        wait_for(lambda: pids.exists() and pids.read_text())
        process.send_signal(blow)
        answer = json.load(process.stdout)
    assert (process.returncode, answer["success"], answer["failed_runs"]) == (130, False, 0)
    assert answer["outputs"]["area"] >= 0.5
    wait_for(lambda: all_ended(pids.read_text().split()))


def test_terminal_gets_a_live_view(problem):
    ours, theirs = pty.openpty()
    words, shown = [sys.executable, "-m", "dfo_sqp", "run", problem], b""
    with subprocess.Popen(words, stdout=theirs, env=os.environ | {"TERM": "xterm"}):
        os.close(theirs)
        with suppress(OSError):  # how Linux says that the terminal has closed
            while chunk := os.read(ours, 65536):
                shown += chunk
    os.close(ours)
    assert all(word in shown for word in (b"\x1b[", b"of 600", b"noise", b"violation", b"elapsed"))


def test_help_loads_no_numerical_library():
    shown = python("-X", "importtime", "-m", "dfo_sqp", "--help")
    assert "exit codes" in shown.stdout
    assert "numpy" not in shown.stderr


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
def test_amplifier_with_ngspice(command, tmp_path):
    for name in ("problem.toml", "amplifier.cir"):
        shutil.copy(AMPLIFIER / name, tmp_path)
    code, out, _ = command("run", tmp_path / "problem.toml", "--json", "-j", 2)
    circuit = (AMPLIFIER / "amplifier.cir").read_text()
    for name, value in json.loads(out)["x"].items():
        circuit = circuit.replace("{{" + name + "}}", str(value))
    printed = subprocess.run(
        ["ngspice", "-b"], input=circuit, capture_output=True, text=True
    ).stdout
    rows = [line.split() for line in printed.splitlines()]
    checked = {row[0]: float(row[2]) for row in rows if len(row) == 3 and row[1] == "="}
    assert code == 0
    for name, least in {"gain": 40, "bandwidth": 2e5, "impedance": 1e4, "drop": 3}.items():
        assert checked[name] >= least * (1 - 1e-4)
    # The bandwidth caps rc near 7.7 kilohms. Dropping 3 V over that from 12 V takes 4.7 mW.
    assert 4.6e-3 < checked["power"] < 4.9e-3
