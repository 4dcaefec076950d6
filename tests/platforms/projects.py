"""A project that is used through the command, whose simulator logs what it does and can be held."""

import json
import subprocess
import sys
import time

# Each run logs its start. If there is a file `hold`, it logs "held" and waits for that entry to go.
MODEL = """\
import os, pathlib, signal, subprocess, sys, time
home, (a, b) = pathlib.Path(__file__).parent, map(float, sys.argv[1:])
def log(kind):
    name = f"{kind} {a!r} {b!r} {os.getpid()} {os.environ.get('SLURM_JOB_ID', 0)}"
    (entry := home / "log" / f"{name} {time.time_ns()}").touch()
    return entry
def stop(*_):
    log("cleaned")
    sys.exit(143)
signal.signal(getattr(signal, "SIGBREAK", signal.SIGTERM), stop)
log("began")
if (home / "hold").exists():
    child = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(600)", __file__])
    entry = log("held")
    while entry.exists():
        time.sleep(0.05)
    child.kill()
print(f"f = {(a - 1) ** 2 + (b - 4) ** 2:.4f}")
"""
BOWL = """
[variables]
a = { start = 2, min = 0, max = 5 }
b = { start = 2, min = 0, max = 5 }
[outputs]
f = { goal = "minimize" }
[solver]
tol = 1e-2
"""
COMMAND = [sys.executable, "-m", "dfo_sqp"]


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return value


class Project:
    def __init__(self, folder):
        self.folder, self.started, self._held = folder, [], set()
        (folder / "log").mkdir(parents=True)
        (folder / "model.py").write_text(MODEL)

    def pose(self, more="", program=(sys.executable, "-S", "model.py")):
        command = json.dumps([*program, "{{a}}", "{{b}}"])
        text = f"[simulator]\ncommand = {command}\n{more}\n{BOWL}"
        (self.folder / "p.toml").write_text(text, encoding="utf-8")

    def hold(self):
        (self.folder / "hold").touch()

    def until_two_are_held(self):
        """Let each run go that no other joins, since the solver chooses the size of its rounds."""
        earlier = self._held

        def new():
            return set((self.folder / "log").glob("held *")) - earlier

        while len(entries := until(new)) < 2:
            deadline = time.monotonic() + 2
            until(lambda end=deadline: len(new()) > 1 or time.monotonic() > end)
            if new() == entries:
                entries.pop().unlink()
        self._held = earlier | entries

    def release(self):
        for path in (self.folder / "hold", *(self.folder / "log").glob("held *")):
            path.unlink(missing_ok=True)

    def log(self, kind):
        """The point, the process and the job of each entry."""
        entries = [path.name.split() for path in (self.folder / "log").glob(f"{kind} *")]
        return [((float(a), float(b)), int(pid), job) for _, a, b, pid, job, _ in entries]

    def journal(self, key):
        whole = (self.folder / "p.journal.jsonl").read_text().split("\n")[:-1]
        lines = map(json.loads, whole)
        return [line for line in lines if key in line and "format" not in line]

    def start(self, job, *flags, **options):
        with open(self.folder / "said.txt", "wb") as errors:
            self.started.append(
                subprocess.Popen(
                    [*COMMAND, job, "p.toml", *flags],
                    cwd=self.folder,
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.PIPE,
                    stderr=errors,
                    **options,
                )
            )
        return self.started[-1]

    def finish(self, process):
        """The exit code, stdout and stderr."""
        out = process.communicate(timeout=240)[0]
        return process.returncode, out.decode(), (self.folder / "said.txt").read_text("utf-8")

    def command(self, job, *flags, **options):
        return self.finish(self.start(job, *flags, **options))

    def close(self):
        self.release()
        for process in self.started:
            process.kill()
            process.communicate()
