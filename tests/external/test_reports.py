"""Reports whose cells are known. Each is read right, or refused, or doubted: never misread."""

import random
import statistics

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dfo_sqp.external.numbers import Quantity, Unreadable, read_number
from dfo_sqp.external.outputs import OutputReader, Place
from dfo_sqp.external.readout import Readout
from dfo_sqp.external.shapes import differences

TITLES = ["Node Depth Summary", "Node Flooding Summary", "Link Flow Summary", "Pump Summary"]
LABELS = ["J1", "J10", "J1.5", "out fall", "tank", "Max flow"]
REMARKS = ["saving its state", "# 1 2 3", "WARNING: the step was halved 3 times in all"]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "out"

    def read(text, **spec):
        path.write_text(text)
        found, faults = Readout({"y": spec}, [], path.relative_to(path.parent), False, False).read(
            path.parent, {}
        )
        if faults:
            raise Unreadable(faults["y"])
        return found["y"]

    return read


def table(rng, hard):
    """Some lines, and their cells by label and column. A reader may refuse a `hard` one."""
    count, width = rng.randint(2, 5), rng.randint(1, 3)
    numbered = rng.random() < 0.4
    labels = [str(5 * k) for k in range(count)] if numbered else rng.sample(LABELS, count)
    names = ["name", *rng.sample(["depth", "flow", "head", "hours"], width)]
    form = rng.choice(["{:.3f}", "{:.2e}", "{:.0f}"])
    rows = [[one, *(form.format(rng.uniform(-99, 99)) for _ in names[1:])] for one in labels]
    cells = {row[0]: list(map(float, row[1:])) for row in rows}
    style = rng.choice([",", ";", "\t", "bars", "wide", "wide", *["tight"] * hard])
    if hard and rng.random() < 0.3:
        row, place = rng.choice(rows), rng.randrange(width)
        row[place + 1], cells[row[0]][place] = rng.choice(["", "NA", "FAILED", "*****"]), None

    def line(row):
        if style == "bars":
            return "| " + " | ".join(f"{cell:<9}" for cell in row) + " |"
        if style in ("wide", "tight"):
            size = 12 if style == "wide" else max(len(cell) for one in rows for cell in one[1:])
            return f"  {row[0]:<10}" + "".join(f"{cell:>{max(size, 6)}}" for cell in row[1:])
        return style.join(row)

    lines = list(map(line, rows))
    if hard and rng.random() < 0.3:
        lines[rng.randrange(count)] += rng.choice(["  not converged yet", "  *", "  (limited)"])
    if hard and rng.random() < 0.3:
        lines.insert(rng.randrange(1, count), rng.choice([*REMARKS, ""]))
    rule = ["-" * 40] * (rng.random() < 0.5)
    return [*rule, line(names), *rule, *lines], names, cells


def report(rng, hard):
    """The text, and for each title the names and the cells of its table, if it has one."""
    frame = rng.choice([("*", "*"), ("", "="), ("", "")])
    lines, known = ["Run 7 of the model", ""], {}
    for title in rng.sample(TITLES, 3):
        lines += filter(None, [frame[0] * len(title), title, frame[1] * len(title)])
        lines += rng.choice([[], [""], ["", "All values are the largest in the run."]])
        if rng.random() < 0.2:
            lines.append("Nothing to report.")
        else:
            own, *known[title] = table(rng, hard)
            lines += own
        lines += [""] * rng.randint(1, 2)
    return "\n".join([*lines, "Analysis ended after 3 s"]), known


def verdicts(read, seed, hard):
    """For some addresses in one report: "right", "refused", "doubted", or else the misreading."""
    text, known = report(rng := random.Random(seed), hard)
    for title in TITLES:
        names, cells = known.get(title, (["name", "depth"], {}))
        place = rng.randrange(1, len(names))
        for column in (place + 1, names[place]):
            for row in (None, rng.choice([*cells, "J1"])):
                truth = [own[place - 1] for label, own in cells.items() if row in (None, label)]
                spec = {"after": title, "column": column, "take": "all"}
                spec |= {"row": row, "take": "last", "default": 1e9} if row else {}
                truth = truth or [1e9] * bool(row)
                try:
                    found = read(text, **spec)
                except Unreadable as error:
                    yield "right" if not truth or None in truth else "refused", (spec, error, text)
                    continue
                values = found.value.tolist() if not row else [found.value]
                verdict = "right" if values == truth else "doubted" if found.doubt else "misread"
                yield verdict, (spec, values, truth, text)


@pytest.mark.parametrize("hard", [False, True])
def test_every_cell_of_a_random_report(read, hard):
    allowed = {"right", "refused", "doubted"} if hard else {"right"}
    found = [one for seed in range(100) for one in verdicts(read, seed, hard)]
    assert [one for one in found if one[0] not in allowed][:1] == []
    assert sum(verdict == "right" for verdict, _ in found) > 0.85 * len(found)


# In each of these, a row at a table's edge or with a note has no value.
@pytest.mark.parametrize("seed", [1056, 1166, 1572, 2162, 2734, 2900, 2975, 3003, 3046])
def test_a_row_with_no_value_in_a_damaged_report(read, seed):
    assert [one for one in verdicts(read, seed, True) if one[0] == "misread"] == []


@pytest.mark.parametrize(
    "text",
    [
        "step  stress  status\n1     10      ok\n2     900     not converged yet\n3     50      ok",
        "step stress\n1 10\n2 900 not converged yet\n3 50",
        "case   stress\na          10\nb         900  not converged at all\nc          50",
        "step,stress\n1,10\n#N/A,900\n3,50",
        "step,stress,note\n1,10,ok\n#DIV/0!,900,\n3,50",
        "      node        ux    stress\n         1-120.00000  10.00000\n"
        "         2   1.00000900.000000\n         3   1.00000  50.00000",
    ],
)
@pytest.mark.parametrize("by_number", [False, True])
def test_a_row_with_a_number_is_read(read, text, by_number):
    column = (3 if "ux" in text else 2) if by_number else "stress"
    assert read(text, column=column, take="all").value.tolist() == [10, 900, 50]


@pytest.mark.parametrize("text", ["y,t\n,1\n5,2", "y,t\nNA,1\n5,2", "y\nNA\n5", "y t\nn/a 1\n5 2"])
def test_a_first_row_with_no_value_is_not_units(read, text):
    with pytest.raises(Unreadable, match="line 2"):
        read(text, column="y", take="max")


@settings(max_examples=60)
@given(
    st.lists(st.integers(-9999, 9999), min_size=2, max_size=6),
    st.sampled_from(["{},{:.2f}", "{:<20}{:>9.2f}"]),
    st.sampled_from([str, "case{}".format]),
)
def test_statistics_below_the_rows_are_no_data(read, hundredths, form, label):
    values = [one / 100 for one in hundredths]
    made = {"Median": statistics.median, "Std dev": statistics.stdev, "Mean": statistics.mean}
    rows = [
        *((label(k), one) for k, one in enumerate(values)),
        *((k, made[k](values)) for k in made),
    ]
    header = form.replace(".2f", "").format("run", "y")
    text = "\n".join([header, *(form.format(*row) for row in rows)])
    assert read(text, column="y", take="all").value.tolist() == values


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1.234(5)e-3", 1.234e-3), ("1.234(5) m", 1.234), ("40.5 -", 40.5), ("3 cm2", 3),
        ("2.5+/-0.1", 2.5), ("36 s (wall)", 36), ("4 at= 7e-3", 4), ("5%", 5), ("7, next = 2", 7),
    ],
)  # fmt: skip
def test_what_follows_a_number_is_understood(text, value):
    assert read_number(text)[0] == value


@pytest.mark.parametrize(
    "text",
    [
        "1 min 36 s", "1 min 36.5 s", "1h30", "2 h 05", "5 ft 3 in", "12\u00b030'", "40.5-",
        "40.5- kN", "1 1/2", "1\u00bd", "10\u00b3", "1.5 10^3", "2 million", "4R7", "3 / 4",
        "1.2 \u00b1 0.1 e-3", "1 hour, 3 minutes", "1 min 36.5", "50.2 - j13.1 ohm",
        "50.2 + 13.1 i", "1 - 2*I", "1.0 + 2.0im",
    ],
)  # fmt: skip
def test_what_follows_a_number_is_refused(text):
    with pytest.raises(Unreadable):
        read_number(text)


@pytest.mark.parametrize("texts", [("36 s", "2 min"), ("1 V", "990 mV"), ("3 bar", "20 psi")])
@pytest.mark.parametrize("cell", [False, True])
def test_one_quantity_has_one_unit(texts, cell):
    (quantity := Quantity()).read(texts[0], cell)
    with pytest.raises(Unreadable, match="one unit"):
        quantity.read(texts[1], cell)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"row": "J1", "column": 2}, "Name the title above the right one in after"),
        ({"after": "Summary", "column": 2}, "Give more of the title"),
        ({"after": "Depth Summary", "row": "J1"}, "has 2 numbers"),
        ({"after": "Depth Summary", "column": 7, "default": 0}, "has no column 7"),
        ({"after": "Depth Summary", "column": 2, "rows": 3}, "has 2 rows"),
    ],
)
def test_a_doubtful_address_is_refused(read, spec, message):
    text = "Depth Summary\nnode a b\nJ1 1 2\nJ2 3 4\n\nFlow Summary\nnode c\nJ1 5\nJ2 6\n"
    with pytest.raises(Unreadable, match=message):
        read(text, **spec)


@pytest.mark.parametrize("column", ["depth", 2])
def test_a_long_label_beside_a_blank_is_no_header(read, column):
    text = "name         depth\nJ1              -7\n# a note\nout fall\nJ2               3\n"
    with pytest.raises(Unreadable, match="line 4"):
        read(text, column=column, take="max")


def test_names_of_two_words_do_not_move_a_column(read):
    text = (
        "  Node   Flooded       CMS   days hr:min    10^6 ltr    Meters\n"
        "  J1        0.31     0.109      0  00:30       0.057     0.000\n"
    )
    assert read(text, column=6).value == read(text, column=6, row="J1").value == 0.057


def test_names_and_patterns_below_a_title(read):
    text = "Stage 1\ny = 1\n\nStage 10\ny = 5\n\nStage 2\ny = 2\ny = 3\n\nFinal Check\ny = 4\n"
    assert read(text, after="Stage 1").value == 1
    assert read(text, after="Stage 2").value == 3
    assert read(text, after=r"^Stage \d$", pattern=r"y = (\S+)", take="all").value.tolist() == [
        1,
        2,
        3,
    ]


def history(times, name="time"):
    return f"{name} y\n" + "".join(f"{t:g} {k % 7}\n" for k, t in enumerate(times))


PEAK = {"column": 2, "take": "max"}
FLOODS = "Floods\n node kind hours\n J1 JUNCTION 1\n"
REPORT = "Depths\n node kind depth\n J1 JUNCTION 2\n\n"


@pytest.mark.parametrize(
    ("first", "second", "spec", "key"),
    [
        (history(range(90)), history(range(83)), {"column": "y"}, "rows = 90"),
        (history(range(9), "step"), history(range(5), "step"), PEAK, "rows"),
        (history([0, 1, 3, 7, 10]), history([0, 1, 1.2, 1.3]), {"column": "y"}, "require"),
        ("case y\na 1\nb 2\nc 3", "case y\na 1\nb 2", {"column": "y", "take": "max"}, "rows = 3"),
        (REPORT, REPORT + FLOODS, {"pattern": r"N (\S+)"}, "after"),
        ("Inlet:\ny = 1\n", "Inlet:\ny = 1\nBypass:\ny = 2\n", {}, "after"),
        (history([0, 1, 3, 7, 10]), history([0, 2, 3, 5, 6, 9, 10.2]), {"column": "y"}, ""),
        (history(range(1, 30), "k"), history(range(1, 9), "k"), {"column": "y"}, ""),
        (history([10, 20], "iter"), history([10, 20, 30], "iter"), PEAK, ""),
        (history(range(90)), history(range(83)), {"column": "y", "rows": "any"}, ""),
        ("solving\ny = 1\n", "solving\ny = 3\nrestarting\ny = 2\n", {}, ""),
        ("solving\ny = 1\n", "solving\n\nslow to converge\ny = 2\n", {}, ""),
    ],
)  # fmt: skip
def test_another_shape_is_told_with_its_key(read, first, second, spec, key):
    usual, shapes = ({"y": read(text, **spec).shape} for text in (first, second))
    words = differences(shapes, usual).get("y", "")
    assert ("'y'" in words and key in words) if key else not words


def test_a_word_where_nomad_reads_nothing(tmp_path):
    (tmp_path / "out").write_text("starting up now\n1.5 ok -2\n")
    reader = OutputReader(dict.fromkeys("fxc", Place()), True, False)
    found = reader.read(tmp_path / "out", optional={"x"})
    assert (found["f"].value, found["c"].value) == (1.5, -2)


PIPES = """\
             Demand      Head  Pressure
  Node          gpm        ft       psi
  10           0.00   1004.35    127.54
  9        -1866.18    800.00      0.00  Reservoir
  2          766.18    970.00     52.00  Tank
"""
ENERGIES = """\
Energy          Average       RMSD  Drift
LJ (SR)         45012.3    410.221  -31.2  (kJ/mol)
Potential       -512345    1021.44  -402.1  (kJ/mol)
"""
NODES = """\
    NODE       UX           UY           UZ
       1   0.0000       0.0000       0.0000
       2  0.12345E-003-0.45678E-002 0.10000E-005
      13 -0.22345E-003-0.95678E-002-0.20000E-005
"""
TIMES = """\
               Core t (s)   Wall t (s)        (%)
       Time:     1234.567      154.321      800.0
                 (ns/day)    (hour/ns)
Performance:       55.987        0.429
"""


@pytest.mark.parametrize(
    ("text", "column", "values"),
    [
        (PIPES, "Pressure", [127.54, 0, 52]),
        (ENERGIES, "RMSD", [410.221, 1021.44]),
        (NODES, "UY", [0, -0.45678e-2, -0.95678e-2]),
        (NODES, 4, [0, 0.1e-5, -0.2e-5]),
        (TIMES, "Wall t (s)", [154.321]),
        ("time (min),T\n10,22.99\n9,24.03\n", "time", [10, 9]),
    ],
)
def test_tables_as_programs_lay_them_out(read, text, column, values):
    assert read(text, column=column, take="all").value.tolist() == values


@pytest.mark.parametrize("column", ["head", 2])
@pytest.mark.parametrize("labels", [("0", "5", "10"), ("J1", "out fall", "tank")])
def test_a_row_with_a_note_and_no_value_is_not_dropped_in_silence(read, labels, column):
    rows = zip(labels, ("39", "    not converged yet", "11"), strict=True)
    text = "  name              head\n" + "".join(f"  {a:<10}{b:>12}\n" for a, b in rows)
    try:
        words = read(text, column=column, take="all").doubt
    except Unreadable as error:
        words = str(error)
    assert "line 3" in words


@pytest.mark.parametrize("words", ["none", "No nodes were flooded."])
def test_a_section_that_says_it_is_empty_ends_there(read, words):
    text = f"FLOODED NODES\n  {words}\n\nOutfall loading:\nNode  Volume\nJ1    12.25\nO2    44.00\n"
    assert read(text, after="FLOODED NODES", column="Volume", take="max", default=0).value == 0


@pytest.mark.parametrize("column", ["Volume", 3])
@pytest.mark.parametrize("label", ["J2*   ", "J2 (*)"])
def test_a_flagged_label_gets_no_default(read, label, column):
    text = f"Node    Hours    Volume\nJ1      0.70     1.90\n{label}  1.10     2.30\n"
    try:
        assert read(text, row="J2", column=column, default=0).value == 2.3
    except Unreadable as refusal:
        assert "line 3" in str(refusal)


def test_a_last_row_that_is_cut_off_is_doubted(read):
    text = "time    temp    pressure\n0.0     300.0   1.00\n0.5     350.0   1.20\n1.5     48"
    assert "cut off" in read(text, column="temp").doubt
