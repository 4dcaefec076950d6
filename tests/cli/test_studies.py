"""Scans, tolerances, fronts and their reports, on a can whose figures have closed forms."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

from dfo_sqp import read_journal

PROBLEM = """
[simulator]
command = ["sh", "model.sh", "{{radius}}", "{{height}}", "{{label}}"]
[variables]
radius = { start = 5, min = 2, max = 6, unit = "cm", tolerance = "1.5%" }
height = { start = 9, min = 4, max = 12, unit = "cm" }
label = { start = 1, min = 1, max = 2 }
[outputs]
metal = { goal = "minimize", unit = "cm2" }
volume = { min = 330, unit = "<ml>" }
"""
MODEL = """awk -v r="$1" -v h="$2" -v l="$3" 'BEGIN { pi = atan2(0, -1)
printf "metal = %.3f\\nvolume = %.3f\\n", 2 * pi * r * (r + h) + l / 100, pi * r * r * h }'"""
RADIUS = (330 / 2 / np.pi) ** (1 / 3)


@pytest.fixture(autouse=True)
def can(save):
    save(PROBLEM, MODEL)


@pytest.fixture
def page(command):
    def page():
        assert command("report", "p.toml", "-o", "page.html")[0] == 0
        return Path("page.html").read_text()

    return page


def test_scan_ranks_the_variables_and_the_solve_starts_from_it(solve, page):
    scan = solve("--points", 40, job="scan")
    # The total effects on a product of independent factors follow from their moments.
    square, height = np.linspace(2, 6, 999) ** 2, np.linspace(4, 12, 999)
    whole = np.outer(square, height).var()
    truth = [
        square.var() * np.mean(height**2) / whole,
        height.var() * np.mean(square**2) / whole,
        0,
    ]
    assert list(scan["effects"]["volume"].values()) == pytest.approx(truth, abs=0.06)
    assert "The scan" in page()
    assert solve()["x"]["radius"] == pytest.approx(RADIUS, abs=0.02)
    assert len(np.unique((runs := read_journal("p.journal.jsonl")).x, axis=0)) == len(runs.x)


def test_sweep_holds_the_other_variables(solve):
    runs = solve("--vary", "height", "--points", 5, job="scan")["runs"]
    assert [list(run["x"].values()) for run in runs] == [[5, h, 1] for h in (4, 6, 8, 10, 12)]


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("\ufeffHeight (cm);radius\r\n10;2,5\r\n;\r\n4;6\r\n", ("--decimal", ",")),
        ('"radius","height",note\n2.5,10,"a, b"\n6,4,\n', ()),
        ("Plans for the radius\n\nradius,height\ncm,cm\n2.5,10\n# off\n6,4\nMean,7\n", ()),
        ("radius    height\n   2.5      10cm\n     6       4cm\n", ()),
        ("radius\theight\n2.5\t1e1\n6\t4", ()),
    ],
)
def test_points_as_spreadsheets_save_them(solve, text, flags):
    Path("points.csv").write_bytes(text.encode())
    runs = solve("--from", "points.csv", *flags, job="scan")["runs"]
    assert [run["outputs"]["volume"] for run in runs] == pytest.approx([196.35, 452.389])
    assert [run["feasible"] for run in runs] == [False, True]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("radius;height\n2,5;10\n", "--decimal"),
        ("radius,height\n2,5,10\n", "more cells"),
        ("radius (mm)\n3\n", "is not in cm"),
        ("radius\n3\n9\n", "line 3"),
    ],
)
def test_doubtful_points_are_refused(command, text, message):
    Path("points.csv").write_text(text)
    code, _, err = command("scan", "p.toml", "--from", "points.csv")
    assert (code, message in err) == (2, True)


def test_yield_of_a_design(save, solve):
    save(PROBLEM.replace("min = 330", "min = 700"), MODEL)
    found = solve(job="tolerance")
    truth = ndtr((1 - (700 / 9 / np.pi) ** 0.5 / 5) / 0.005)
    assert abs(found["yield"] - truth) <= found["yield_error"] <= 0.15


def test_design_for_a_yield_and_its_report(solve, page):
    x = solve("--yield", "95%")["x"]
    least = x["radius"] * (1 - 0.005 * ndtri(0.95))
    assert np.pi * least**2 * x["height"] == pytest.approx(330, abs=0.7)
    assert "When it is built" in page()


def test_report_leads_with_the_design_in_the_digits_that_matter(save, solve, page):
    save(PROBLEM, MODEL.replace("%.3f", "%.1f"))
    solve()
    text = page()
    assert re.findall("<h2>(.*?)</h2>", text)[:4] == [
        "The design",
        "What limits it",
        "If one variable changes",
        "How the solve went",
    ]
    assert re.search(r"<td>radius</td><td>3\.\d{1,4} cm</td>", text)
    assert "<ml>" not in text


def test_two_goals_give_a_front_and_three_are_refused(save, solve, command, page):
    two = PROBLEM.replace("min = 330", 'goal = "maximize", min = 100, max = 1000')
    save(two + 'third = { formula = "metal", goal = "minimize" }', MODEL)
    code, _, err = command("run", "p.toml")
    assert (code, "a min or a max" in err) == (2, True)
    save(two, MODEL)
    front = solve("--points", 4)["front"]
    metal, volume = np.array([[one["outputs"][k] for k in ("metal", "volume")] for one in front]).T
    assert metal == pytest.approx(3 * (2 * np.pi * volume**2) ** (1 / 3), rel=5e-3)
    assert (len(front), volume[[0, -1]]) == (4, pytest.approx([100, 1000], rel=0.01))
    assert "The trade-off" in page()
