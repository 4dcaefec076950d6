"""Counts, steps, series and choices in a problem file."""

import re
import shutil
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from dfo_sqp.problem.lattice import series_values

PROBLEM = """
[simulator]
command = ["sh", "model.sh", "{{ribs}}", "{{gap}}", "{{metal}}", "LOG"]
[variables]
ribs = { start = 8, min = 1, max = 9, integer = true }
gap = { start = 0.35, min = 0, max = 3, step = 0.35 }
metal = { choices = ["mild steel", "$(brass)", "007"] }
[outputs]
cost = { goal = "minimize" }
"""
MODEL = """echo "$1;$2;$3" >> "$4"
awk -v n="$1" -v g="$2" -v m="$3" 'BEGIN {
    print "cost =", (n - 3.2)^2 + (g - 1.8)^2 + (m != "$(brass)") }'
"""


def test_template_gets_tidy_numbers_and_words(save, solve, command):
    save(PROBLEM.replace("LOG", f"{Path.cwd()}/seen/log"), MODEL)
    Path("seen").mkdir()
    assert solve()["x"] == {"ribs": 3, "gap": 1.75, "metal": "$(brass)"}
    for line in Path("seen/log").read_text().splitlines():
        assert re.fullmatch(r"\d;\d(\.\d\d?)?;(mild steel|\$\(brass\)|007)", line)
    assert command("report", "p.toml", "-o", "page.html", "--csv", "runs.csv")[0] == 0
    assert all("$(brass)" in Path(name).read_text() for name in ("page.html", "runs.csv"))


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("integer = true", "values = []", "one or more numbers"),
        ("integer = true", 'series = "E13"', "E12"),
        ("start = 8, min = 1, max = 9", "min = 1.2, max = 1.8", "can take no value"),
        ('"007"] }', '"007"], start = "brass" }', "$(brass)"),
        ("{{gap}}", "{{gap:.1f}}", "cannot write 0.35"),
        ("[outputs]", '[constants]\ntwice = "2 * metal"\n[outputs]', "metal"),
    ],
)
def test_mistake_is_refused_before_any_run(save, command, right, wrong, message):
    save(PROBLEM.replace(right, wrong), MODEL)
    code, out, err = command("run", "p.toml")
    assert (code, out, message in err) == (2, "", True)


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
def test_filter_of_e24_resistors_against_its_transfer_function(solve, tmp_path):
    shutil.copytree(Path(__file__).parents[2] / "examples" / "filter", tmp_path / "case")
    answer = solve("-j", 2, problem=tmp_path / "case" / "problem.toml")
    values = series_values("E24", 1e3, 1e5)
    r1, r2, r3 = np.array(list(product(values, repeat=3))).T[:, :, None]
    s = 2j * np.pi * np.append(np.geomspace(10, 1e3, 25), 4e3)
    poles = (1 + s * r1 * 10e-9) * (1 + s * 2.2e-9 * (r2 + r3) + s**2 * r2 * r3 * 47e-9 * 2.2e-9)
    gains = -20 * np.log10(np.abs(poles))
    least = gains[np.ptp(gains[:, :-1], axis=1) <= 1, -1].min()
    assert set(answer["x"].values()) <= set(values)
    assert answer["outputs"]["ripple"] <= 1
    assert answer["outputs"]["stop"] == pytest.approx(least, abs=0.5)
