"""A program that picks its unit by the size of the value must not be misread."""

import pytest

PROBLEM = """[simulator]
command = ["sh", "model.sh", "{{a}}"]
[variables]
a = { start = 1, min = 1, max = 2 }
[outputs]
v = { column = COLUMN, take = "max", goal = "maximize" }
"""
MODEL = 'if [ "$1" = 1.0 ]; then printf "TABLE" FIRST; else printf "TABLE" SECOND; fi'


@pytest.mark.parametrize("column", ['"v"', "2"])
@pytest.mark.parametrize(("first", "second", "refused"), [("V", "mV", True), ("s", "sec", False)])
@pytest.mark.parametrize("table", [r"n  v\n1  9 %s\n2  8\n", r"n,v,unit\n1,9,%s\n"])
def test_a_unit_beside_the_cell(save, solve, column, table, first, second, refused):
    model = MODEL.replace("TABLE", table).replace("FIRST", first).replace("SECOND", second)
    save(PROBLEM.replace("COLUMN", column), model)
    one, two = solve("--vary", "a", "--points", 2, job="scan")["runs"]
    assert one["outputs"] == {"v": 9}
    assert "is in mV, but was in V" in two["error"] if refused else two["outputs"] == {"v": 9}


@pytest.mark.parametrize("table", [r"n,v (%s)\n1,9\n", r"n  v\n-  %s\n1  9\n"])
def test_a_unit_above_the_cell(save, solve, table):
    model = MODEL.replace("TABLE", table).replace("FIRST", "V").replace("SECOND", "mV")
    save(PROBLEM.replace("COLUMN", '"v"'), model)
    one, two = solve("--vary", "a", "--points", 2, job="scan")["runs"]
    assert one["outputs"] == {"v": 9} and "is in mV, but was in V" in two["error"]


@pytest.mark.parametrize("column", ['"v"', "2"])
def test_units_that_differ_between_rows(save, command, column):
    save(PROBLEM.replace("COLUMN", column), r'printf "n  v\n1  900 mV\n2  1.2 V\n"')
    code, out, err = command("check", "p.toml")
    assert code == 2 and "is in V, but was in mV" in out + err
