"""Say what a misspelt name probably meant."""

from collections.abc import Iterable
from difflib import get_close_matches


def unknown(kind: str, name: object, choices: Iterable[str]) -> str:
    """A message for a name that is not among `choices`, with the nearest one or else all."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    close = get_close_matches(str(name).lower(), by_lower_case, n=1)
    if close:
        return f"unknown {kind} {name!r}. Did you mean {by_lower_case[close[0]]!r}?"
    return f"unknown {kind} {name!r}. The choices are: {', '.join(by_lower_case.values())}."


def row_names(outputs: Iterable[str], sizes: Iterable[int]) -> list[str]:
    """A name for each value of outputs that have so many rows."""
    return [
        name if size == 1 else f"{name}[{row + 1}]"
        for name, size in zip(outputs, sizes, strict=True)
        for row in range(size)
    ]
