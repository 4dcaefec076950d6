"""The command, run in this process."""

import json
import signal
from pathlib import Path

import pytest

from dfo_sqp.cli.main import main


@pytest.fixture
def command(capsys):
    """Runs a command in this process, and gives its exit code, stdout and stderr."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGHUP)}
    yield lambda *words: (main(list(map(str, words))), *capsys.readouterr())
    for number, handler in handlers.items():
        signal.signal(number, handler)


@pytest.fixture
def save(tmp_path, monkeypatch):
    """Writes `p.toml`, `model.sh` and any other files into the current folder, which is new."""
    monkeypatch.chdir(tmp_path)

    def save(problem, model, **others):
        for name, text in {"p.toml": problem, "model.sh": model, **others}.items():
            Path(name).parent.mkdir(exist_ok=True)
            Path(name).write_text(text)

    return save


@pytest.fixture
def solve(command):
    """Runs a command that must succeed, and gives its JSON."""

    def solve(*flags, problem="p.toml", job="run"):
        code, out, err = command(job, problem, "--json", *flags)
        assert code == 0, out + err
        return json.loads(out)

    return solve
