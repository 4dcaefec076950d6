"""Read one number as simulators print it. Whatever could mean two things is refused."""

import re
from math import isfinite

_NUMBER = re.compile(
    r"""(?P<mantissa>[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))
        (?:[eEdDqQ](?P<exponent>[+-]?[0-9]+)
          |(?P<bare>[+-][0-9]{3})(?![0-9.]))?   # Fortran drops the E from a three-digit exponent
    """,
    re.VERBOSE,
)
_NOT_FINITE = re.compile(r"[+-]?(?:[qs]?nan|inf(?:inity)?\b|1\.#)|\*", re.IGNORECASE)
# What follows a number if that number is only the first part of something else.
_CONTINUATION = re.compile(
    r"""[.:/'\u2019_^+-][0-9] | [eEdD](?:[+-]|\s|$) | \s[eEdD][+-][0-9] | [xX][0-9a-fA-F] | [ij]\b
      | \s*[x*\u00d7\u00b7]\s*10 | \s*[+-]\s*[0-9.eE+-]+[ij]\b | \*""",
    re.VERBOSE,
)
_SPICE_MULTIPLIER = re.compile(
    r"(?:[fpnu\u00b5\u03bcmkKMGT]|[mM][eE][gG])(?![A-Za-z/^\u03a9\u2126])"
)
# A vector as OpenFOAM prints it.
VECTOR = re.compile(r"\( *[-+.0-9][-+.0-9eE]*(?: +[-+.0-9][-+.0-9eE]*)+ *\)")
_UNIT = re.compile(r" ?([^\W\d_]+)")


class Unreadable(ValueError):
    """An output is missing, is not a finite number, or cannot be read beyond doubt."""


def starts_with_number(text: str) -> bool:
    """Whether `text` begins with a number, or with what stands for a failed one."""
    text = _plain(text)
    return bool(_NUMBER.match(text) or _NOT_FINITE.match(text))


def read_number(text: str, decimal_comma: bool = False) -> tuple[float, str]:
    """The number at the start of `text`, and the unit after it."""
    shown, text = repr(text.strip()[:40]), _plain(text)
    if _NOT_FINITE.match(text):
        raise Unreadable(f"is {shown}, not a finite number")
    if decimal_comma:
        if re.match(r"[+-]?[0-9]*\.[0-9]", text):
            raise Unreadable(f'is {shown}, with a point, though decimal = "," is set')
        text = re.sub(r"^([+-]?[0-9]*),(?=[0-9])", r"\1.", text)
    match = _NUMBER.match(text)
    if not match or (match["bare"] and "." not in match["mantissa"]):
        raise Unreadable(f"is {shown}, not a number")
    rest, whole = text[match.end() :], "." not in match["mantissa"]
    if re.match(r",[0-9]", rest):
        raise Unreadable(
            f"is {shown}: a decimal comma, a thousands mark or a list. For a decimal comma set "
            'decimal = ","; for a list give a pattern'
        )
    if _CONTINUATION.match(rest) or (whole and re.match(r"[ \u00a0\u202f][0-9]{3}(?![0-9])", rest)):
        raise Unreadable(f"is {shown}, not one plain number. Give a pattern for the part wanted")
    if _SPICE_MULTIPLIER.match(rest):
        raise Unreadable(
            f"is {shown}, whose last letter may be a unit or a multiplier. Print a plain number, "
            "or give a pattern that leaves the letter out"
        )
    value = float(f"{match['mantissa']}e{match['exponent'] or match['bare'] or 0}")
    if not isfinite(value):
        raise Unreadable(f"is {shown}, too large for a float")
    unit = _UNIT.match(rest)
    return value, unit[1] if unit else ""


def _plain(text: str) -> str:
    return text.lstrip(" \t\"'").replace("\u2212", "-")
