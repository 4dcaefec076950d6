"""The accuracy of a solve as a user writes it: a number, or a share such as "0.5%"."""

import re
from math import inf

_NUMBER = re.compile(r"\s*([0-9]*\.?[0-9]+(?:[eE][+-]?[0-9]+)?)\s*(%?)\s*")
WANTED = 'a number above 0, or a share under 100% such as "0.5%"'


def tol_and_rtol(text: str) -> tuple[float | None, float | None]:
    """One of the two is None. Raises ValueError for any other text."""
    match = _NUMBER.fullmatch(text)
    if not match or not 0 < (size := float(match[1])) < (100 if match[2] else inf):
        raise ValueError(f"{text!r} is not {WANTED}")
    return (None, size / 100) if match[2] else (size, None)
