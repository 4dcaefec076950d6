"""Problem files whose answers are known in closed form: worst rows, strict formulas and yields."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

PROBLEM = """[simulator]
command = ["sh", "model.sh", "{{a}}", "{{b}}"]
[variables]
a = { start = 0.2, min = -3, max = 3, tolerance = 0.3 }
b = { start = 0.1, min = -3, max = 3, tolerance = 0.3 }
[outputs]
"""
# The squared distances to the corners of an acute triangle, whose circumcentre is (1, 0.75).
CORNERS = """awk -v a="$1" -v b="$2" 'BEGIN { printf "y = %.6f\\n\\ncorner,far\\n", b
printf "1,%.6f\\n2,%.6f\\n3,%.6f\\n", a^2 + b^2, (a - 2)^2 + b^2, (a - 1)^2 + (b - 2)^2 }'"""
SUM = """awk -v a="$1" -v b="$2" 'BEGIN { printf "y = %.5f\\nsum = %.5f\\n", a^2 + b^2, a + b }'"""
LEAST = PROBLEM + 'y = { goal = "minimize" }\n'


def test_a_goal_on_the_max_of_a_column_finds_the_circumcentre(save, solve):
    save(PROBLEM + 'far = { column = "far", take = "max", goal = "minimize" }', CORNERS)
    found = solve("--tol", 1e-4)
    assert found["x"] == pytest.approx({"a": 1, "b": 0.75}, abs=1e-3)
    assert found["outputs"]["far"] == pytest.approx(1.25**2, abs=1e-3)


def test_a_limit_on_the_max_of_a_column_finds_where_two_rows_meet_it(save, solve):
    limit = 'far = { column = "far", take = "max", max = 2 }'
    save(PROBLEM + 'y = { goal = "maximize" }\n' + limit, CORNERS)
    found = solve("--tol", 1e-4)
    assert found["x"] == pytest.approx({"a": 1, "b": 1}, abs=1e-3)
    assert found["outputs"]["far"] <= 2


def test_a_strict_formula_holds_for_the_rounded_values(save, solve):
    rule = "[constraints]\nproduct = { formula = 'a * b', min = 0.5, strict = true }"
    text = LEAST.replace("}}", ":.3f}}").replace("0.2,", "2,").replace("0.1,", "1,")
    save(text + rule, f'echo "$1 $2" >> "{Path("seen").resolve()}"\n{SUM}')
    found, seen = solve("--tol", 0.003), np.loadtxt("seen")
    assert len(seen) == found["runs"] and seen.prod(axis=1).min() >= 0.5
    # The least is 1, where both are the root of a half. A last digit of each costs 0.003.
    assert found["outputs"]["y"] == pytest.approx(1, abs=0.005)
    assert list(found["x"].values()) == pytest.approx([0.5**0.5] * 2, abs=0.04)


def test_a_yield_after_a_solve_raises_no_alarm_and_counts_its_margin(save, solve):
    save(LEAST + "sum = { min = 2 }\n[solver]\ntol = 0.01", SUM)
    solve()
    found, best = solve("--yield", 0.9), (2 + ndtri(0.9) * 0.02**0.5) ** 2 / 2
    assert "could not be replayed" not in found["message"]
    assert 0 <= found["outputs"]["y"] - best <= found["excess"] <= 0.1


def test_a_yield_out_of_reach_is_not_called_a_conflict_of_limits(save, command):
    save(LEAST + "sum = { min = 1.9, max = 2.1 }", SUM)
    code, out, _ = command("run", "p.toml", "--json", "--yield", 0.9)
    assert code == 1 and json.loads(out)["message"].startswith("No design was found that has the")
    assert command("report", "p.toml")[0] == 0
    assert "No design was found with a yield of 90" in Path("p.html").read_text()


@pytest.mark.parametrize(
    ("output", "limit", "true", "widest"),
    [
        ("sqrt((a - 0.2)^2 + (b - 0.1)^2) + 1e-12", 0.1, 1 - np.exp(-0.5), 0.2),
        ("3 * (a > 0.3) + 2 * b", 1.5, ndtr(1), 1),
    ],
    ids=["touches zero", "jumps"],
)
def test_the_error_of_a_yield_covers_an_awkward_output(
    save, solve, monkeypatch, output, limit, true, widest
):
    monkeypatch.setattr("dfo_sqp.studies.tolerance._MOST_ROUNDS", 3)  # to save time
    monkeypatch.setattr("dfo_sqp.studies.tolerance._MOST", 2**12)
    save(
        LEAST + f"sum = {{ max = {limit} }}",
        SUM.replace("a + b }", output + " }").replace("%.5f", "%g"),
    )
    found = solve(job="tolerance")
    assert abs(found["yield"] - true) <= found["yield_error"] <= widest
