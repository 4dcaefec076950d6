"""`ExternalProgram` on real processes, and on output as simulators really print it."""

import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import all_ended, wait_for

from dfo_sqp import ExternalProgram, OutputConstraint, SimulationFailed, minimize


@pytest.fixture
def gain_in(tmp_path):
    """Reads `gain` from a program that prints the given text."""

    def read(text, encoding="utf-8", pattern=None, **options):
        (tmp_path / "printed").write_bytes(text.encode(encoding))
        command = ["sh", "-c", 'cat "$0"', "printed", "{{x}}"]
        options |= {"folder": tmp_path, "runs_folder": tmp_path / "runs"}
        return ExternalProgram(command, ["x"], {"gain": pattern}, **options)([1.0])

    return read


def shell(script, folder, **options):
    command = ["sh", "-c", script, "{{x}}"]
    return ExternalProgram(command, ["x"], ["y"], runs_folder=folder / "runs", **options)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("solving...\ngain = 12.5\ndone", 12.5),
        ("  gain: -3", -3),
        ("gain=1.5D+03", 1500),
        ("gain = 1.5-100", 1.5e-100),
        ("gain = -.5+101", -0.5e101),
        ("gain = 4.5e-3 V/V", 0.0045),
        ("gain = 40dB", 40),
        ("gain = 7.", 7),
        ("gain = \u22122.5", -2.5),
        ("gain = 1\ngain = 2\n", 2),
        ("gain = 2\ngain_db = 6\nloop_gain = 9\nloop.gain = 8", 2),
        ("gain = 2\nthe target gain = 40", 2),
        ("step 3, gain = 2, phase = 5", 2),
        ('chatter\n{"phase": 1,\n "gain": 2.5e1}\nbye', 25),
    ],
)
def test_numbers_are_read(gain_in, text, value):
    assert gain_in(text) == value


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "latin-1"])
def test_encodings_and_crlf(gain_in, encoding):
    assert gain_in("gain = 2.5\r\ntemp\u00e9rature = 20 \u00b0C\r\n", encoding) == 2.5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("gain = NaN", "not a finite number"),
        ("gain = 2\ngain = ********", "not a finite number"),
        ("gain = -1.#IND", "not a finite number"),
        ('{"gain": null}', "not a number"),
        ("gain = 1,5", "decimal comma"),
        ("gain = 1 234.5", "not one plain number"),
        ("gain = 1.5e", "not one plain number"),
        ("gain = 3/4", "not one plain number"),
        ("gain = 4.7k", "unit or a multiplier"),
        ("gain =\n5", "not a number"),
        ("gain_db = 6", "nearest name there is 'gain_db'"),
    ],
)
def test_doubtful_numbers_fail_the_run(gain_in, text, message):
    with pytest.raises(SimulationFailed, match=message):
        gain_in(text)


def test_decimal_comma_and_patterns(gain_in):
    assert gain_in("gain = 1,5e2", decimal=",") == 150
    assert gain_in("GAIN IS 1.0\nGAIN IS 2.5D+01 dB", pattern=r"GAIN IS (\S+)") == 25
    assert gain_in("GAIN IS 2.5e-3", pattern=r"GAIN IS ([\d.]+)") == 0.0025


@given(value=st.floats(allow_nan=False, allow_infinity=False))
def test_any_float_goes_in_and_comes_out_exactly(tmp_path_factory, value):
    assert shell('echo "y = $0"', tmp_path_factory.mktemp("echo"))([value]) == value


def test_templates_files_and_an_output_file_under_awkward_paths(tmp_path):
    home = tmp_path / "mod\u00e8le de $HOME; b"
    (home / "data").mkdir(parents=True)
    (home / "in put.txt").write_bytes("\ufeffy = {{ x }}\r\n".encode())
    (home / "data" / "rest.txt").write_text("z = 5\n")
    program = ExternalProgram(
        ["sh", "-c", 'cat "in put.txt" data/rest.txt > out.txt'],
        ["x"],
        ["y", "z"],
        templates=["in put.txt"],
        files=["data"],
        output="out.txt",
        folder=home,
        runs_folder=home / "runs",
    )
    assert program.values([0.1 + 0.2]).tolist() == [0.1 + 0.2, 5]
    assert not list((home / "runs").iterdir())


def test_failed_run_keeps_its_folder_and_error_output(tmp_path):
    with pytest.raises(SimulationFailed, match=r"code 3.*no licence"):
        shell("echo y = 1; echo no licence >&2; exit 3", tmp_path)([1.0])
    (kept,) = (tmp_path / "runs").iterdir()
    assert (kept / "stderr.log").read_text() == "no licence\n"


def test_timeout_ends_the_whole_process_group(tmp_path):
    with pytest.raises(SimulationFailed, match="timeout"):
        shell("trap '' TERM; sleep 600 & echo $$ $! > pids; wait", tmp_path, timeout=1)([1.0])
    pids = next(tmp_path.glob("runs/*/pids")).read_text().split()
    wait_for(lambda: all_ended(pids))


def test_huge_output_is_never_held_whole(tmp_path):
    program = shell("echo y = 4; yes chatter | head -c 100000000", tmp_path)
    tracemalloc.start()
    try:
        assert program([1.0]) == 4
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_program_written_for_nomad_as_the_fun_of_minimize(tmp_path):
    Path(tmp_path, "bb.py").write_text(
        "import sys\n"
        "a, b = map(float, open(sys.argv[1]).read().split())\n"
        "print(f'{a + b:.6f} {a * a + b * b - 2:.6f}')\n"
    )
    command = [sys.executable, "-S", "bb.py"]
    program = ExternalProgram(command, ["a", "b"], ["f", "c"], folder=tmp_path)
    result = minimize(program, [0.5, 0.2], constraints=OutputConstraint(ub=0), n_jobs=2)
    np.testing.assert_allclose(result.x, [-1, -1], atol=3e-3)
