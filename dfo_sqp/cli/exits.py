"""Exit codes, and the error that ends a command with one message."""

DONE = 0
NOT_CONVERGED = 1
BAD_INPUT = 2
INTERRUPTED = 130


class BadInput(ValueError):
    """A mistake that the user can mend. The message says how."""
