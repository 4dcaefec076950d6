"""Tables whose rows are known: each is read, or the table is refused with a line number."""

import shutil
import subprocess

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfo_sqp.external.numbers import Unreadable
from dfo_sqp.external.outputs import OutputReader, Place
from dfo_sqp.external.tables import column


def read(folder, text, name="stress", take="all"):
    (folder / "table").write_text(text)
    found = OutputReader({"y": Place(None, name, take)}, False, False).read(folder / "table")["y"]
    if isinstance(found, Unreadable):
        raise found
    return found


VALUES = st.lists(st.integers(1, 999), min_size=2, max_size=6)
REMARKS = ["saving its state", "WARNING: bond 3 is long", "# 1 2 3", "", "stress was rescaled"]
TRAILERS = ["", "Loop time of 0.5 on 1 procs", "Histogram: 1 0 0 0", "\nt drag lift\n0 7 8\n1 7 9"]
LABELS = ["cruise", "Max takeoff", "#2", "Minimum speed", "gust 7", "Total loss of power"]


@settings(max_examples=200)
@given(VALUES, st.lists(st.sampled_from(REMARKS), min_size=6), st.sampled_from(TRAILERS))
def test_remarks_cost_no_row(tmp_path_factory, values, remarks, trailer):
    lines = [f"{10 * k} 1.5 {value}\n{remarks[k]}" for k, value in enumerate(values)]
    text = "\n".join(["step temp stress", *lines, trailer])
    assert read(tmp_path_factory.getbasetemp(), text).value.tolist() == values


@settings(max_examples=200)
@given(VALUES, st.permutations(LABELS), st.sampled_from(["{},{}", "{:<22}{:>6}"]), st.booleans())
def test_any_label_names_a_row(tmp_path_factory, values, labels, form, total):
    values = [1000 * 3**k + value for k, value in enumerate(values)]  # none is a sum of others
    rows = [("case", "stress"), ("taxi", 7), *zip(labels, values, strict=False)]
    rows += [("Total", 7 + sum(values))] * total
    found = read(tmp_path_factory.getbasetemp(), "\n".join(form.format(*row) for row in rows))
    assert found.value.tolist() == [7, *values] and len(found.passed_over) == total


@pytest.mark.parametrize(
    "text",
    [
        "case,stress\na,1\nb,\nc,3",
        "case,stress\na,1\nb,FAILED\nc,3",
        "case,stress\na,1\nb,buckled\nc,3",
        "case,stress\n\nb,FAILED\nc,3",
        "case   stress\na      1\nb      buckled\nc      3",
        "case   stress\na      1\nb\nc      3",
        "t stress\n1 1\ngust 9\n3 3",
        "t stress\n1 1\n2\n3 3",
        "t,stress\n5,1\nu,v\n3,3",
        "stress\n1\nFAILED\n3",
    ],
)
def test_line_that_may_be_a_row_fails_with_its_number(tmp_path, text):
    with pytest.raises(Unreadable, match="line 3"):
        read(tmp_path, text)


@pytest.mark.parametrize("units", ["s,1/s", "[s],[1/s]", ",1000 kg", "s,10^3 Pa"])
def test_units_are_no_row(tmp_path, units):
    found = read(tmp_path, f"t,stress\n{units}\n1,2.5\n2,5\n")
    assert found.value.tolist() == [2.5, 5] and "line 2" in found.passed_over[0]


def test_total_that_is_none_is_a_row_and_a_doubt(tmp_path):
    found = read(tmp_path, "case,stress\na,1.00\nb,2.00\nMax,300\n")
    assert found.value.tolist() == [1, 2, 300] and "line 4" in found.doubt


def test_vectors_as_openfoam_prints_them(tmp_path):
    forces = "# Time\t(total_x total_y total_z)\t(p_x p_y p_z)\n1\t(1 2 3)\t(4 5 6e-1)\n"
    assert read(tmp_path, forces, "p_z", "last").value == 0.6
    probes = "# Time   U   p\n0.1   (1 -2 3)   7\n0.2   (4 -5 6)   8\n"
    assert read(tmp_path, probes, "U.y").value.tolist() == [-2, -5]
    assert read(tmp_path, probes, "p").value.tolist() == [7, 8]
    with pytest.raises(Unreadable, match=r"U\.x"):
        read(tmp_path, probes, "U", "last")


MELT = """
lattice fcc 0.8442
region box block 0 3 0 3 0 3
create_box 1 box
create_atoms 1 box
mass 1 1.0
velocity all create 3.0 87287
pair_style lj/cut 2.5
pair_coeff 1 1 1.0 1.0 2.5
fix 1 all nve
variable e equal etotal
fix 2 all print 20 "${e}" file truth.txt screen no title ""
fix 3 all print 30 "the state has now been saved"
thermo 20
run 100
run 60
"""


@pytest.mark.skipif(not shutil.which("lmp"), reason="needs LAMMPS")
def test_output_of_lammps(tmp_path):
    """Its own `fix print` writes the same energies to a file with nothing else in it."""
    done = subprocess.run(["lmp"], input=MELT, cwd=tmp_path, capture_output=True, text=True)
    truth = list(map(float, (tmp_path / "truth.txt").read_text().split()))
    assert read(tmp_path, done.stdout, "Step").value.tolist() == [
        *range(0, 101, 20),
        *range(100, 161, 20),
    ]
    assert read(tmp_path, done.stdout, "TotEng").value == pytest.approx(truth, rel=1e-6)


def test_comment_that_may_be_a_numbered_case_is_a_doubt(tmp_path):
    (path := tmp_path / "out").write_text("case,stress\n1,180\n#2,75\n3,31\n")
    assert "may be a row" in column(path, "stress").doubts[0]
