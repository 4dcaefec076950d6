"""The command on Windows. `make test-windows` runs these under Wine."""

import ctypes
import json
import os
import shutil
import subprocess
import sys
import time

import psutil
import pytest
from projects import COMMAND, Project, until

pytestmark = pytest.mark.skipif(sys.platform != "win32", reason="`make test-windows` runs these")
# Presses Ctrl-C in the console of another process.
CTRL_C = """\
import ctypes, sys
kernel = ctypes.windll.kernel32
kernel.FreeConsole()
assert kernel.AttachConsole(int(sys.argv[1]))
kernel.SetConsoleCtrlHandler(None, True)
assert kernel.GenerateConsoleCtrlEvent(0, 0)
"""


def can_clean_up():
    """A program is asked to end with Ctrl-Break, which Wine cannot send."""
    return not hasattr(ctypes.windll.ntdll, "wine_get_version")


def simulators(folder):
    found = []
    for process in psutil.process_iter(["cmdline"]):
        if str(folder / "model.py") in (process.info["cmdline"] or ()):
            found.append(process.pid)
    return found


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.setenv("PATHEXT", ".COM;.EXE;.BAT;.CMD;.VBS;.PY")  # Wine's is in lower case
    yield (project := Project(tmp_path / "R&D 100%"))
    try:
        until(lambda: not simulators(project.folder), 30)
    finally:
        project.close()


def test_the_commands_that_init_prints_work_in_cmd(tmp_path):
    made = subprocess.run(
        [*COMMAND, "init", "R&D beam"], cwd=tmp_path, capture_output=True, text=True
    )
    lines = [line.strip() for line in made.stdout.splitlines() if line.startswith("  dfo-sqp")]
    assert len(lines) == 3, made
    for line in lines:
        flags = " --jobs 2 --json --tol 0.1%" * (" run " in line)
        done = subprocess.run(line + flags, shell=True, cwd=tmp_path, capture_output=True)
        assert done.returncode == 0, done
        if flags:  # the narrowest beam, whose height the stress sets
            x = json.loads(done.stdout)["x"]
            assert x == pytest.approx({"width": 10, "height": (3e7 / 1600) ** 0.5}, rel=0.01)
    assert list((tmp_path / "R&D beam").glob("*.html"))


def test_a_kill_and_ctrl_c_end_the_runs_and_a_resume_pays_for_none_twice(project):
    project.pose()
    project.hold()
    driver = project.start("run", "--jobs", "2")
    project.until_two_are_held()
    assert len(simulators(project.folder)) >= 4  # each has a child
    driver.kill()
    project.finish(driver)
    until(lambda: not simulators(project.folder))

    driver = project.start("run", "--jobs", "2", creationflags=subprocess.CREATE_NO_WINDOW)
    project.until_two_are_held()
    subprocess.run([sys.executable, "-S", "-c", CTRL_C, str(driver.pid)], check=True)
    assert project.finish(driver)[0] == 130 and not simulators(project.folder)

    project.release()
    count = len(project.journal("x")) + 3
    code, out, err = project.command("run", "--jobs", "2", "--json", "--max-runs", str(count))
    assert code == 1 and json.loads(out)["failed_runs"] == 0, err
    assert len(project.log("began")) == count + 4 and len(project.journal("x")) == count


def test_a_timeout_ends_the_program_and_its_child(project):
    project.pose("timeout = 5")
    project.hold()
    code, _, err = project.command("check")
    assert code == 2 and "timeout of 5 s" in err
    assert project.log("held") and not simulators(project.folder)
    assert project.log("cleaned") or not can_clean_up()


def test_a_batch_file_is_chosen_and_its_arguments_stay_text(project):
    from dfo_sqp import ExternalProgram

    (project.folder / "sim").write_text("#!/bin/sh\necho f = 1\n")
    (project.folder / "sim.bat").write_text('@if "%~1"=="a&b c" echo f = %2\n')
    (project.folder / "sim.py").write_text("import sys; print('f =', sys.argv[2])")
    for name in ("sim", "sim.py"):
        program = ExternalProgram([name, "a&b c", "{{a}}"], ["a"], ["f"], folder=project.folder)
        assert program([2.5]) == 2.5
    (project.folder / "sim.pl").touch()
    with pytest.raises(ValueError, match="interpreter"):
        ExternalProgram(["sim.pl", "{{a}}"], ["a"], ["f"], folder=project.folder)


def test_a_crash_is_named_and_a_symbol_survives_a_pipe(project):
    (project.folder / "crash.py").write_text("import os; os._exit(0xC0000005 - 2**32)")
    project.pose(program=["crash.py"])
    text = (project.folder / "p.toml").read_text().replace("f = ", '"\u03a9" = ')
    (project.folder / "p.toml").write_text(text, encoding="utf-8")
    code, out, err = project.command("check")
    assert code == 2 and "access violation" in err and "\u03a9" in out


def test_another_python_on_the_path_only_warns(project, tmp_path):
    from dfo_sqp import ExternalProgram, minimize

    def solve(environment, ending):
        (folder := tmp_path / environment).mkdir()
        shutil.copy(sys.executable, folder / "python.EXE")
        with open(folder / "python.EXE", "ab") as file:
            file.write(ending)
        command = [folder / "python.EXE", "-S", "-c", "print('f =', {{a}})"]
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("PYTHONHOME", sys.base_prefix)
            patch.setenv("PATH", f"{folder};{sys.base_prefix}", prepend=os.pathsep)
            program = ExternalProgram(
                ["python.EXE", *command[1:]], ["a"], ["f"], folder=project.folder
            )
            return minimize(program, [1.0], maxfev=1, journal=tmp_path / "runs.jsonl")

    solve("one", b"")
    with pytest.warns(UserWarning, match="python.EXE has changed"):
        assert solve("other", b"\0").nfev == 1


def test_python_workers_and_their_timeout(tmp_path):
    from dfo_sqp import minimize

    def simulator(x):  # its first run away from the start hangs
        if x[0] != 3 and not (tmp_path / "hung").exists():
            (tmp_path / "hung").touch()
            time.sleep(600)
        return x @ x

    result = minimize(simulator, [3.0], n_jobs=2, timeout=5)
    assert result.nfail >= 1 and result.x == pytest.approx([0], abs=1e-4)
    assert not [one for one in psutil.Process().children() if "serve" in "".join(one.cmdline())]
