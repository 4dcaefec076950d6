"""The command, run in this process."""

import signal

import pytest

from dfo_sqp.cli.main import main


@pytest.fixture
def command(capsys):
    """Runs a command in this process, and gives its exit code, stdout and stderr."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGHUP)}
    yield lambda *words: (main(list(map(str, words))), *capsys.readouterr())
    for number, handler in handlers.items():
        signal.signal(number, handler)
