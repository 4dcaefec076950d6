"""Seeded fuzzing: tables, formulas and NOMAD's parameters give right values or clear refusals."""

import csv
import io
import math
import tomllib
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfo_sqp.cli.exits import BadInput
from dfo_sqp.cli.nomad import converted
from dfo_sqp.external.formulas import Formula
from dfo_sqp.external.numbers import Unreadable
from dfo_sqp.external.outputs import OutputReader, Place

many = settings(max_examples=300)
ROWS = st.lists(st.lists(st.integers(-9999, 9999), min_size=3, max_size=3), min_size=1, max_size=5)
AROUND = st.sampled_from(
    ["", "\n", "Results of case 3\n\n", "----------\n", "# lift = 2\n", "done\n"]
)


def read(folder, data, name="lift", take="all"):
    (folder / "table").write_bytes(data)
    found = OutputReader({"y": Place(None, name, take)}, False, False).read(folder / "table")["y"]
    if isinstance(found, Unreadable):
        raise found
    return found.value


@many
@given(
    ROWS,
    st.permutations(["lift", "lift 2", "drag (N)"]),
    st.sampled_from([",", ";", "\t", "|", None]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "latin-1"]),
    st.tuples(AROUND, AROUND, AROUND),
)
def test_table_in_any_dress(tmp_path_factory, rows, header, separator, quoting, encoding, around):
    def lines(table):
        if separator is None:
            return "".join("".join(f"{cell:>12}" for cell in row) + "\n" for row in table)
        text = io.StringIO()
        csv.writer(text, delimiter=separator, quoting=quoting).writerows(table)
        return text.getvalue()

    values = [[entry / 8 for entry in row] for row in rows]
    text = around[0] + lines([header]) + around[1] + lines(values) + around[2]
    found = read(tmp_path_factory.getbasetemp(), text.encode(encoding))
    assert found.tolist() == [row[header.index("lift")] for row in values]


@pytest.mark.parametrize(
    ("take", "value"),
    [("first", 1), ("last", 2), ("min", -6), ("max", 2), ("absmax", 6), ("mean", -1)],
)
def test_take(tmp_path, take, value):
    assert read(tmp_path, b"t,lift\n0,1\n1,-6\n2,2\nTotal,-3\n", take=take) == value


@pytest.mark.parametrize(
    "text",
    [
        "a b lift\n1 2 3\n1 2.0-3.0\n",
        "a,lift\n1,5,2,5\n",
        "a,lift\n1,\n",
        "lift,lift\n1,2\n",
        "a lift\n1 ****\n",
    ],
)
def test_doubtful_table_is_refused(tmp_path, text):
    with pytest.raises(Unreadable):
        read(tmp_path, text.encode())


@many
@given(
    st.lists(
        st.sampled_from(
            [*["lift", "1", "2.5", "-", ",", ";", '"', "|", "#", "a", "NaN"], " ", "\n", "\t", "\0"]
        )
    )
)
def test_any_text_is_read_or_refused(tmp_path_factory, words):
    with suppress(Unreadable):
        assert all(
            map(math.isfinite, read(tmp_path_factory.getbasetemp(), "".join(words).encode()))
        )


EXPRESSIONS = st.recursive(
    st.sampled_from(["a", "b", "2.0", "0.5", "pi"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*/"), inner)
        | st.builds("{}({})".format, st.sampled_from(["sin", "-", "tanh"]), inner)
    ),
    max_leaves=8,
)


@many
@given(EXPRESSIONS)
def test_formula_has_pythons_value(text):
    values = {"a": 1.3, "b": -0.4}
    with suppress(ZeroDivisionError):
        expected = eval(text, vars(math) | values)
        formula = Formula(text, ["a", "b"])
        assert formula.value(values) == pytest.approx(expected)
        terms = formula.linear_terms(lambda name: np.eye(3)["ab".index(name)], 2)
        assert terms is None or terms @ [1.3, -0.4, 1] == pytest.approx(expected, abs=1e-9)


@many
@given(
    st.lists(
        st.sampled_from([*"a()[].,'*-+^=:1", "**", "max", "lambda", " if ", "1e999", "9" * 400])
    )
)
def test_any_formula_is_a_number_or_refused(words):
    try:
        formula = Formula("".join(words), ["a"])
    except ValueError:
        return
    assert isinstance(formula.value({"a": 2.0}), float)


@pytest.mark.parametrize(
    "text", ["(" * 900 + "1" + ")" * 900, "-" * 1900 + "1", "1+" * 5000 + "1"], ids=len
)
def test_huge_formula_is_refused(text):
    with pytest.raises(ValueError, match=r"levels|characters"):
        Formula(text, [])


@many
@given(
    st.sampled_from(
        ["X0", "LOWER_BOUND", "FIXED_VARIABLE", "BB_EXE", "DIMENSION", "SEED", "other"]
    ),
    st.lists(
        st.sampled_from(
            [
                *[
                    "(",
                    ")",
                    "*",
                    "-",
                    "0",
                    "1",
                    "0-1",
                    "7",
                    "-2.5",
                    "1e999",
                    "inf",
                    "nan",
                    "$",
                    "#",
                    "x",
                ],
                '"',
            ]
        ),
        max_size=5,
    ),
    st.booleans(),
)
def test_any_nomad_line_is_carried_over_or_refused(tmp_path_factory, key, words, instead):
    lines = {"DIMENSION": "2", "BB_EXE": "bb", "BB_OUTPUT_TYPE": "OBJ PB", "X0": "( 1 2 )"}
    kept = [f"{name} {value}" for name, value in lines.items() if not (instead and name == key)]
    path = tmp_path_factory.getbasetemp() / "nomad" / "param.txt"
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join([*kept, " ".join([key, *words])]))
    with suppress(BadInput):
        problem = tomllib.loads(converted(path, path.parent)[0])
        assert problem["outputs"] == {"f": {"goal": "minimize"}, "c1": {"max": 0}}
        if key not in ("X0", "FIXED_VARIABLE", "DIMENSION"):
            assert [one["start"] for one in problem["variables"].values()] == [1, 2]
