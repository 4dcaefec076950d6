"""What a good run never prints, what it always does, and what calls for another try."""

import re
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from noise_estimation import inputs
from noise_estimation.types import T

from ..evaluation.terminal import announce
from .text import pieces

# In seconds: the first wait for a passing fault, the most that it doubles to, and all of them.
RETRY_WAIT, _LONGEST_WAIT, RETRY_FOR = 30.0, 600.0, 12 * 3600.0


class Validity:
    """Regular expressions that fail a run if its output holds them, or if it lacks them."""

    def __init__(self, fail_if: str | Sequence[str], require: str | Sequence[str]) -> None:
        self._forbidden = _compiled(fail_if, "fail_if")
        self._required = _compiled(require, "require")

    @property
    def patterns(self) -> list[list[str]]:
        return [sorted(one.pattern for one in own) for own in (self._forbidden, self._required)]

    def forbids(self, paths: Iterable[Path]) -> bool:
        """Whether these files already hold what no good run prints."""
        return bool(Validity(self.patterns[0], ()).fault(paths))

    def fault(self, paths: Iterable[Path]) -> str:
        """What is wrong with the run that wrote these files; empty if nothing is."""
        lacking = self._required
        for path in dict.fromkeys(paths):
            for piece in pieces(path) if (lacking or self._forbidden) and path.is_file() else ():
                lacking = [one for one in lacking if not one.search(piece)]
                if line := _matching_line(self._forbidden, piece):
                    return f"{path.name} has {line!r}, which fail_if forbids"
        return f"it did not print {lacking[0].pattern!r}, as require asks" if lacking else ""


class PassingFault(Exception):
    """A run printed what `retry_if` names, which says nothing of its point."""


class Retries:
    """A fault that passes, such as a missing licence, and how long to wait for that."""

    def __init__(self, retry_if: str | Sequence[str], first: float, longest: float) -> None:
        self._patterns = _compiled(retry_if, "retry_if")
        self._first = inputs.positive(first, "retry_wait")
        self._longest = inputs.positive(longest, "retry_for")

    def require_none(self, paths: Iterable[Path]) -> None:
        for path in dict.fromkeys(paths):
            for piece in pieces(path) if self._patterns and path.is_file() else ():
                if line := _matching_line(self._patterns, piece):
                    raise PassingFault(f"{path.name} has {line!r}")

    def outlast(self, run: Callable[[], T], pause: Callable[[float], None]) -> T:
        """Call `run` until it is free of the fault."""
        wait, deadline = self._first, None
        while True:
            try:
                return run()
            except PassingFault as fault:
                deadline = deadline or time.monotonic() + self._longest
                if (left := deadline - time.monotonic()) <= 0:
                    # A failed run would turn the solver away from a point that may be good.
                    raise TimeoutError(
                        f"{fault}, still after {self._longest:g} s of trying (retry_for). No run "
                        "is lost: mend that, and repeat the command to go on."
                    ) from None
                announce(f"{fault}. Trying again in {min(wait, left):.3g} s.")
                pause(min(wait, left))
                wait = min(2 * wait, max(_LONGEST_WAIT, self._first))


def _matching_line(patterns: list[re.Pattern[str]], piece: str) -> str:
    for pattern in patterns:
        if match := pattern.search(piece):
            line = piece[piece.rfind("\n", 0, match.start()) + 1 :].partition("\n")[0]
            return line.strip()[:200] or match[0][:200] or pattern.pattern
    return ""


def _compiled(given: str | Sequence[str], key: str) -> list[re.Pattern[str]]:
    texts = [given] if isinstance(given, str) else given
    if not isinstance(texts, Sequence) or not all(isinstance(text, str) for text in texts):
        raise ValueError(f"{key} must be a list of texts in quotes, not {given!r:.60}.")
    patterns = []
    for text in texts:
        try:
            patterns.append(re.compile(text, re.MULTILINE))
        except (re.error, RecursionError, OverflowError) as error:
            raise ValueError(
                f"{key}: {text!r:.60} is not a regular expression: {error}. Put a backslash "
                "before each of ( ) [ ] * + ? that stands for itself."
            ) from None
        if patterns[-1].search(""):
            raise ValueError(f"{key}: {text!r:.60} matches even no output at all. Give some text.")
    return patterns
