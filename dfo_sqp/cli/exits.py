"""Exit codes, the error that ends a command with one message, and warnings."""

import sys
from collections.abc import Iterable

from ..views.labels import printable

DONE = 0
NOT_CONVERGED = 1
BAD_INPUT = 2
INTERRUPTED = 130


class BadInput(ValueError):
    """A mistake that the user can mend. The message says how."""


class Terminated(KeyboardInterrupt):
    """A signal to end that is not the user's Ctrl-C, such as that of a lost login."""


def warn(doubts: Iterable[str]) -> None:
    for doubt in doubts:
        print(printable(f"Warning: {doubt}."), file=sys.stderr)
