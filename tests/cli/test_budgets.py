"""Studies that cost few runs, and that outlast an outage, on a can with closed forms."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import ndtr

from dfo_sqp import read_journal

PROBLEM = """
title = "A <b>can</b>"
description = '''It holds
330 ml.

And no less.'''
[simulator]
command = ["sh", "model.sh", "{{radius}}", "{{height}}", "{{error}}"]
[constants]
error = 0
[variables]
radius = { start = 5, min = 2, max = 6, unit = "cm", tolerance = "1.5%" }
height = { start = 9, min = 4, max = 12, unit = "cm" }
[outputs]
metal = { goal = "minimize", unit = "cm2" }
volume = { min = 330, unit = "ml" }
[solver]
tol = "0.1%"
"""
MODEL = """[ -e DOWN ] && exit 1
awk -v r="$1" -v h="$2" -v e="$3" 'BEGIN { pi = atan2(0, -1); if (e > 1) exit 1
printf "metal = %.3f\\nvolume = %.3f\\n", 2 * pi * r * (r + h), pi * r * r * h * (1 + e * r) }'"""
LEAST_METAL = 3 * (2 * np.pi * 330**2) ** (1 / 3)


@pytest.fixture
def pose(save, tmp_path):
    return lambda text=PROBLEM: save(text, MODEL.replace("DOWN", str(tmp_path / "down")))


@pytest.fixture
def page(command):
    def page():
        assert command("report", "p.toml")[0] == 0
        return re.sub(r'src="[^"]*"', "", Path("p.html").read_text())

    return page


def test_coarse_constants_lead_the_solve_and_the_report_says_so(pose, solve, page):
    pose(PROBLEM + "[coarse]\nerror = 0.02")
    found = solve()
    radius, height = found["x"].values()
    assert np.pi * radius**2 * height >= 330 - 5e-4 and found["runs"] <= 20 < found["coarse_runs"]
    assert found["outputs"]["metal"] - LEAST_METAL <= found["excess"] <= 1e-3 * LEAST_METAL
    assert found["coarse_errors"]["volume"] == pytest.approx(330 * 0.02 * radius, rel=0.01)
    assert len(read_journal("p.journal.jsonl").x) == found["runs"] == solve()["runs"]
    text = page()
    assert "<h1>A &lt;b&gt;can&lt;/b&gt;</h1>\n<p>It holds 330 ml.</p>\n<p>And no less.</p>" in text
    assert all(words in text for words in ("local best", "might lower metal by", "The cheap twin"))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("[solver]", "[coarse]\n[solver]", "is empty"),
        ("[solver]", "[coarse]\neror = 0.1\n[solver]", "Did you mean 'error'"),
        ("[solver]", "[coarse]\nradius = 3\n[solver]", "not under [constants]"),
        ("[solver]", "[coarse]\nerror = 0.0\n[solver]", "the same values"),
        ("[solver]", "[coarse]\nerror = 2\n[solver]", "failed with the constants of [coarse]"),
        ('"0.1%"', '"0,1%"', "solver.tol must be"),
        ('"0.1%"', '"100%"', "solver.tol must be"),
        ('"0.1%"', '"0.1"', "only a share goes in quotes"),
    ],
)
def test_bad_coarse_tables_and_accuracies_cost_no_accurate_run(pose, command, old, new, words):
    pose(PROBLEM.replace(old, new))
    code, _, err = command("run", "p.toml")
    assert code == 2 and words in err
    assert not any(b'"x":' in one.read_bytes() for one in Path().glob("*.journal.jsonl"))


def test_a_yield_repeats_no_build_and_its_report_explains_the_margin(pose, solve, page):
    pose()
    found = solve("--yield", "0.99")
    radius, height = found["x"].values()
    true = ndtr((1 - (330 / np.pi / height) ** 0.5 / radius) / 0.005)
    assert 0.99 <= true <= 0.9995 and abs(found["yield"] - true) <= found["yield_error"]
    assert found["runs"] <= 200 and "cannot be shown" not in found["message"]
    assert re.search(r"kept [\d.]+ ml inside its limit, since builds scatter", page())


@pytest.mark.parametrize(
    "words", [("scan", "--points", 5), ("tolerance",), ("run", "--yield", 0.9)]
)
def test_a_study_goes_on_after_an_outage(pose, solve, command, words):
    pose()
    solve()
    Path("down").touch()
    assert command(words[0], "p.toml", *words[1:])[0] and command(words[0], "p.toml", *words[1:])[0]
    Path("down").unlink()
    assert command(words[0], "p.toml", *words[1:])[0] == 0


def test_no_yield_is_given_if_the_simulator_stops_before_its_model_is_checked(save, command):
    counted = "echo >> HERE/count; [ $(wc -l < HERE/count) -gt 6 ] && exit 1\n"
    save(PROBLEM, (counted + MODEL).replace("HERE", str(Path.cwd())))
    assert command("tolerance", "p.toml")[0] == 2
    assert len(Path("count").read_text()) < 25


def test_an_interrupted_front_is_the_same_in_the_terminal_and_the_report(save, command, page):
    counted = "echo >> HERE/count; [ $(wc -l < HERE/count) = 45 ] && kill -INT $PPID && sleep 9\n"
    two = PROBLEM.replace("min = 330", 'goal = "maximize"')
    save(two, (counted + MODEL).replace("HERE", str(Path.cwd())))
    code, out, _ = command("run", "p.toml", "--json", "--points", 5)
    front, text = json.loads(out)["front"], page()
    assert code == 130 and len(front) >= 4 and not all(one["checked"] for one in front)
    assert all(f"<td>{one['outputs']['metal']:.5g}</td>" in text for one in front)


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX is not installed")
def test_two_meshes_with_calculix_against_beam_theory(solve, tmp_path):
    shutil.copytree(Path(__file__).parents[2] / "examples" / "two_meshes", tmp_path / "case")
    found = solve("-j", 2, problem=tmp_path / "case" / "problem.toml")

    def compliance(along):
        """Timoshenko's: bending, and shear."""
        depth = np.interp(along, [0, 300, 600], list(found["x"].values()))
        return (12 * (600 - along) ** 2 / depth**3 + 1.2 * 2.6 / depth) / (210e3 * 10)

    assert 2000 * quad(compliance, 0, 600)[0] == pytest.approx(2, rel=0.02)
    assert 1.99 < found["outputs"]["sag"] <= 2 and found["coarse_errors"]["sag"] < -0.1
    assert found["runs"] <= 25


def test_the_flag_for_accuracy_comes_before_the_files(pose, solve):
    pose()
    for flags in (("--tol", "2%"), ("--tol", "0.5", "--t")):  # --t still means --trust
        assert solve(*flags)["outputs"]["metal"] <= 1.02 * LEAST_METAL
    lines = map(json.loads, Path("p.journal.jsonl").read_text().splitlines())
    asked = [
        (one["settings"]["tol"], one["settings"]["rtol"]) for one in lines if "settings" in one
    ]
    assert asked == [(None, 0.02), (0.5, 0.0)]
