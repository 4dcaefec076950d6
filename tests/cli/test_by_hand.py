"""`ask` and `tell`, a passing fault, and what a `[queue]` table refuses before any job."""

import csv
import json
import shutil
import subprocess
from pathlib import Path

import pytest

from dfo_sqp import read_journal

BOWL = """
[variables]
a = { start = 2, min = 0, max = 5 }
b = { start = 2, min = 0.1, max = 5, log = true }
[outputs]
f = { goal = "minimize", unit = "kg" }
sum = { formula = "a + b", max = 9 }
[solver]
tol = 1e-2
"""
MODEL = """awk -v a="$1" -v b="$2" 'BEGIN { printf "f = %.4f\\n", (a - 1)^2 + (b - 4)^2 }'"""
PROGRAM = '[simulator]\ncommand = ["sh", "model.sh", "{{a}}", "{{b}}"]\n'
DECK = '[simulator]\ntemplates = ["deck"]\noutput = "out"\n'
ANSWER = pytest.approx({"a": 1, "b": 4}, abs=0.2)


@pytest.fixture
def ask(command):
    def ask(*flags):
        code, out, err = command("ask", "p.toml", "--json", *flags)
        assert code == 0, err
        return json.loads(out)

    return ask


@pytest.fixture
def tell(command):
    def tell(*flags, table=None, code=0):
        if table:
            Path("t.csv").write_text(table)
        status, out, err = command("tell", "p.toml", *flags, *["--from", "t.csv"] * bool(table))
        assert status == code, err
        return out + err

    return tell


def values():
    return read_journal("p.journal.jsonl").f.tolist()


def test_folders_told_one_at_a_time_follow_the_path_of_run(save, ask, tell, solve):
    save(PROGRAM + BOWL, MODEL)
    while runs := (found := ask())["runs"]:
        subprocess.run(["sh", f"{runs[-1]['folder']}/dfo-sqp-run.sh"], check=True)
        assert "Took in 1 run." in tell()
    Path("p.journal.jsonl").unlink()
    direct = solve()
    assert found["x"] == direct["x"] == ANSWER and found["runs_made"] == direct["runs"]


@pytest.mark.parametrize("decimal", ".,")
def test_a_table_whose_digits_a_spreadsheet_has_cut(save, ask, tell, solve, decimal):
    save(BOWL, "")
    style = {"delimiter": ";" if decimal == "," else ","}
    while ask("--csv", "t.csv", "--decimal", decimal)["runs"]:
        heads, *rows = csv.reader(Path("t.csv").read_text("utf-8-sig").splitlines(), **style)
        assert heads == ["run", "a", "b", "f"]
        with open("t.csv", "w", newline="") as file:
            csv.writer(file, **style).writerow(heads)
            for number, *cells in rows[::-1]:
                a, b = (float(cell.replace(",", ".")) for cell in cells[:2])
                cells = f"{a:.9g}", f"{b:.9g}", f"{(a - 1) ** 2 + (b - 4) ** 2:.4f}"
                csv.writer(file, **style).writerow(
                    [number, *(c.replace(".", decimal) for c in cells)]
                )
        assert f"Took in {len(rows)} run" in tell("--from", "t.csv", "--decimal", decimal)
        assert "Took in 0 runs." in tell("--from", "t.csv", "--decimal", decimal)
    assert solve()["x"] == ANSWER and not any(read_journal("p.journal.jsonl").studies)


def test_a_better_run_that_was_not_asked_for_moves_the_solve(save, ask, tell):
    save(BOWL, "")
    ask()
    tell(table="run,a,b,f\n1,2,2,5\n")
    batch = ask()["runs"]
    assert "1 that had not" in tell(table="Trial of May\nA,B,f (kg),note\n1,4,0,good\n")
    assert "Took in 0 runs." in tell(table="a,b,f\n1,4,0\n")
    assert ask()["runs"] == batch  # they may be under way
    rows = [(run["run"], *run["x"].values()) for run in batch]
    tell(
        table="run,a,b,f\n"
        + "".join(f"{k},{a},{b},{(a - 1) ** 2 + (b - 4) ** 2}\n" for k, a, b in rows)
    )
    assert all(run["x"]["b"] > 3 or run["x"]["a"] < 1.5 for run in ask()["runs"])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("a,f\n2,5\n", "no column for b"),
        ("a,b,g\n2,2,5\n", "output f"),
        ("a,b,f (g)\n2,2,5\n", "not in kg"),
        ("a,b,f\n-,-,g\n2,2,5\n", "not in kg"),
        ("a,b,f\n2,2,5\n3,3,NA\n", "Write failed"),
        ("a;b;f\n2;2;5,5\n", "--decimal"),
        ("run,a,b,f\n1,2,2,5\n1,2,2,6\n", "repeats run 1"),
    ],
)
def test_nothing_is_taken_from_a_bad_table(save, ask, tell, table, message):
    save(BOWL, "")
    ask()
    assert message in tell(table=table, code=2) and values() == []


def test_a_row_at_other_values_is_not_taken_for_the_run_asked_for(save, ask, tell, command):
    save(BOWL, "")
    ask()
    assert "still wanted" in tell(table="run,a,b,f\n1,2.1,2,5.21\n")
    assert read_journal("p.journal.jsonl").x[0, 0] == 2.1 and ask()["runs"][0]["run"] == 1
    Path("t.csv").write_text("run,a,b,f\n1,2,2,5\n")
    code, _, err = command("ask", "p.toml", "--csv", "t.csv")
    assert code == 2 and "not told" in err and Path("t.csv").read_text().endswith("5\n")
    assert "dfo-sqp ask" in command("run", "p.toml")[2]


def test_a_folder_counts_only_once_its_run_has_ended(save, ask, tell):
    rules = "files = ['out']\nrequire = ['done']\nfail_if = ['diverged']\nretry_if = ['licence']\n"
    save(DECK + rules + BOWL, "", deck="{{a}} {{b}}", out="f = 1\ndone\n")
    out = Path(ask()["runs"][0]["folder"], "out")
    assert "no out has been written" in tell()
    for text, words in (("f = 9\n", "did not print"), ("no licence\n", "Run it again")):
        out.write_text(text)
        assert words in tell() and values() == []
    out.write_text("f = 5\ndone\n")
    tell()
    first, second, *_ = ask()["runs"]
    Path(first["folder"], "out").write_text("diverged\n")
    assert tell("--failed", second["run"]).count("failed:") == 2
    assert read_journal("p.journal.jsonl").failed.tolist() == [False, True, True]


def test_the_folder_of_another_deck_is_not_read(save, ask, tell):
    save(DECK + BOWL, "", deck="{{a}} {{b}}")
    Path(ask()["runs"][0]["folder"], "out").write_text("f = 5\n")
    Path("p.journal.jsonl").unlink()
    Path("deck").write_text("{{b}} {{a}}")
    ask()
    assert "Took in 0 runs" in tell() and Path("p.asked/0001.1/out").exists()


def test_a_program_that_only_another_machine_has(save, ask, tell, tmp_path):
    save('[simulator]\ncommand = ["solver-x", "{{a}}", "{{b}}"]\n' + BOWL, "")
    there = shutil.move(folder := ask()["runs"][0]["folder"], tmp_path / "it's far")
    (tmp_path / "solver-x").write_text("#!/bin/sh\n" + MODEL)
    (tmp_path / "solver-x").chmod(0o755)
    subprocess.run(["sh", "dfo-sqp-run.sh"], cwd=there, env={"PATH": f"{tmp_path}:/bin:/usr/bin"})
    shutil.move(there, folder)
    tell()
    assert values() == [5]


OUTAGE = """echo >> "$3"
n=$(wc -l < "$3"); [ "$n" -gt 3 ] && [ "$n" -le LAST ] && { echo "No licence" >&2; exit 1; }
"""


def test_a_missing_licence_costs_no_run_and_ends_the_command_at_last(save, solve, command):
    def pose(last, longest):
        Path("tally").write_text("")
        keys = f"retry_if = ['No licence']\nretry_wait = 0.01\nretry_for = {longest}\n"
        save(
            PROGRAM.replace('"]', '", "tally"]') + keys + BOWL,
            OUTAGE.replace("LAST", '$(cat "$3.last")') + MODEL,
            **{"tally.last": str(last)},
        )

    pose(0, 60)
    calm = solve()
    Path("p.journal.jsonl").unlink()
    pose(10**6, 0.1)
    code, _, err = command("run", "p.toml")
    assert code == 2 and "retry_for" in err and "Trying again" in err and len(values()) == 3
    pose(8, 60)
    assert solve() | {"message": ""} == calm | {"message": ""}
    assert len(Path("tally").read_text()) == calm["runs"] - 3 + 5


def test_the_time_limit_of_srun_is_paid_once(save, command):
    said = "slurmstepd: error: *** STEP 7.0 ON n1 CANCELLED DUE TO TIME LIMIT ***"
    save(PROGRAM + BOWL, f"echo >> {Path.cwd()}/tally; echo '{said}' >&2; exit 143")
    assert "time limit" in command("check", "p.toml")[2] and Path("tally").read_text() == "\n"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("cores = 2", "scheduler is missing"),
        ("scheduler = 'slrum'", "slurm"),
        ("scheduler = 'lsf'", "simulator.timeout"),
        ("scheduler = 'slurm'\nmemory = 16", "16GB"),
        ("scheduler = 'slurm'\npartition = 'a; b'", "no spaces"),
        ("scheduler = 'slurm'\noptions = ['qos=short']", "flags"),
        ("scheduler = 'slurm'\noptions = ['--wait']", "delay"),
    ],
)
def test_a_bad_queue_is_refused(save, command, keys, message):
    save(f"{PROGRAM}{BOWL}[queue]\n{keys}", MODEL)
    code, _, err = command("run", "p.toml")
    assert code == 2 and message in err


def test_the_example_takes_its_earlier_trials(command, tmp_path):
    shutil.copytree(Path(__file__).parents[2] / "examples" / "bake", case := tmp_path / "bake")
    assert command("tell", case / "problem.toml", "--from", case / "earlier.csv")[0] == 0
    runs = read_journal(case / "problem.journal.jsonl")
    assert runs.x.tolist() == [[150, 30], [180, 15], [210, 25]] and runs.failed.sum() == 1
    code, out, _ = command("ask", case / "problem.toml", "--json")
    assert code == 0 and all(run["x"]["oven"] % 5 == 0 for run in json.loads(out)["runs"])


@pytest.mark.parametrize("edited", [False, True])
def test_a_value_changed_in_a_folder_is_pointed_out(save, ask, tell, edited):
    save(DECK + BOWL, "", deck="steps 10\nsize {{a}} {{b}}\n")
    deck = Path(ask()["runs"][0]["folder"], "deck")
    text = deck.read_text().replace("steps 10", "steps 50").replace(" ", "  ")
    deck.write_text(text.replace("size  2.0", "size  2.5") if edited else text, newline="\r\n")
    deck.with_name("out").write_text("f = 5\n")
    assert ("no longer has the line" in tell()) == edited
