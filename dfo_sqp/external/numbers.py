"""Read one number as simulators print it. Whatever could mean two things is refused."""

import re
from dataclasses import dataclass
from math import isfinite

_NUMBER = re.compile(
    r"""(?P<mantissa>[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))
        (?:\([0-9]+(?:\.[0-9]+)?\))?           # the uncertainty of the last digits
        (?:[eEdDqQ](?P<exponent>[+-]?[0-9]+)
          |(?P<bare>[+-][0-9]{3})(?![0-9.]))?   # Fortran drops the E from a three-digit exponent
    """,
    re.VERBOSE,
)
_USUAL = re.compile(r"-?[0-9]{1,20}(?:\.[0-9]+)?(?:[eE][+-]?[0-9]{1,2})?")
_NOT_FINITE = re.compile(r"[+-]?(?:[qs]?nan|inf(?:inity)?\b|1\.#)|\*", re.IGNORECASE)
# What follows a number if that number is only the first part of something else.
_CONTINUATION = re.compile(
    r"""[.:/'\u2019_^+-][0-9] | [eEdD](?:[+-]|\s|$) | \s[eEdD][+-][0-9] | [xX][0-9a-fA-F] | [ij]\b
      | \s*[x*\u00d7\u00b7]\s*10 | \s*[+-]\s*[0-9.eE+-]+[ij]\b | \*
      | \s+10(?:\^|\*\*|[\u00b2\u00b3\u00b9\u2070-\u207b])   # a power of ten
      | \s*(?:\u00b1|\+/?-)\s*[0-9.]+(?:\)|\s+)[eE][+-]?[0-9]  # an exponent after the error
      | \s+[0-9]+/[0-9]+(?![0-9/]) | \s+/\s*[0-9] | \s*[\u00bc-\u00be\u2150-\u215e]   # a fraction
      | \s*(?i:thousand|[mb]illion|lakh|crore)\b
      | \s*[+-]\s*(?:[ij]\s*\*?\s*[0-9.]
                  | [0-9.][0-9.eE+-]*\s*\*?\s*(?:[ijI]|im)\b(?!\s*=))  # complex
      | [RVh][0-9]   # a unit in the place of the point, as in 4R7
    """,
    re.VERBOSE,
)
# A quantity in two units, such as 1 min 36 s or 5 ft 3 in.
_COMPOUND = re.compile(
    r"""\s*(?:(?:d|days?|h|hrs?|hours?|mins?|minutes?|ft|feet|foot|lbs?|deg|[\u00b0'\u2032])
              \.?(?:[\s,:-]|and)*[0-9]
            |(?:m|s|sec|seconds?|km|kg)\s+[0-9.]+\s*(?:s|sec|ms|cm|mm|m|g)\b(?!/))""",
    re.VERBOSE | re.IGNORECASE,
)
# What may touch a number's last digit: a unit, an error, or the punctuation of a sentence.
_ENDING = re.compile(
    r"""$ | \s | (?![\u00b2\u00b3\u00b9\u2070-\u207f])[^\W\d] | \+/?- | --
      | [%\u2030\u00b0\u00b1$\u20ac\u00a3,;:.!/|&\\<>()\[\]{}"'\u2032\u2033\x00-\x1f]""",
    re.VERBOSE,
)
_SPICE_MULTIPLIER = re.compile(
    r"(?:[fpnu\u00b5\u03bcmkKMGT]|[mM][eE][gG])(?![A-Za-z/^\u03a9\u2126])"
)
# A vector as OpenFOAM prints it.
VECTOR = re.compile(r"\( *[-+.0-9][-+.0-9eE]*(?: +[-+.0-9][-+.0-9eE]*)+ *\)")
_UNIT = re.compile(r"\s?\s?[(\[]?(\u00b0?[^\W\d_]+|[%\u2030\u00b0])")
_PREFIXES = ("", *"fpnu\u00b5\u03bcmckKMGT")
# Units of one quantity that differ by more than a prefix.
_FAMILIES = (
    {"s", "sec", "second", "min", "minute", "h", "hr", "hour", "d", "day"},
    {"m", "in", "inch", "ft", "mil"},
    {"g", "t", "lb", "oz"},
    {"Pa", "bar", "psi", "ksi", "atm"},
    {"K", "\u00b0C", "\u00b0F", "degC", "degF"},
    {"rad", "deg", "\u00b0"},
    {"J", "Wh", "cal", "eV"},
    {"B", "iB"},
    {"%", "\u2030", "ppm"},
)
_SPELLINGS = {
    word: words[0]
    for words in map(str.split, (
        "s sec secs second seconds", "min mins minute minutes", "h hr hrs hour hours",
        "d day days", "in inch", "lb lbs", "\u00b0C degC C", "\u00b0F degF", "deg \u00b0",
        *(f"u{unit} \u00b5{unit} \u03bc{unit}" for unit in "smgVAFH"),
    ))
    for word in words
}  # fmt: skip


class Unreadable(ValueError):
    """An output is missing, is not a finite number, or cannot be read beyond doubt."""


class Missing(Unreadable):
    """Nothing is printed for an output, so its `default` may stand in."""


@dataclass
class Quantity:
    """Reads the values of one quantity. Units are never converted, so all must have the same."""

    decimal_comma: bool = False
    unit: str | None = None
    stated: str = ""

    def state(self, unit: str) -> None:
        """Take note of a word outside the cell that may be its unit, as in a header."""
        if differ_by_a_factor(unit, self.stated):
            raise Unreadable(f"is in {unit}, but was in {self.stated}. Give it in one unit")
        self.stated = self.stated or unit

    def read(self, text: str, cell: bool = True) -> float:
        """In a `cell` any word after the number is its unit. In a line it may be any word."""
        value, unit = read_number(text, self.decimal_comma)
        if not (value or unit):
            return value
        if self.unit is None or not (cell or self.unit):
            self.unit = unit
        if unit != self.unit and (cell or _kinds(unit) & _kinds(self.unit)):
            raise Unreadable(
                f"is in {unit or 'no unit'}, but was in {self.unit or 'no unit'}. Give it in one "
                "unit"
            )
        return value


def starts_with_number(text: str) -> bool:
    """Whether `text` begins with a number, or with what stands for a failed one."""
    text = _plain(text)
    return bool(_NUMBER.match(text) or _NOT_FINITE.match(text))


def read_number(text: str, decimal_comma: bool = False) -> tuple[float, str]:
    """The number at the start of `text`, and the unit after it."""
    if not decimal_comma and _USUAL.fullmatch(text):
        return float(text), ""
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
    in_parts = re.match(r"[ \u00a0\u2009\u202f][0-9]{3}(?![0-9])", rest) or _COMPOUND.match(rest)
    if _CONTINUATION.match(rest) or (whole and in_parts) or not _ENDING.match(rest):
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


def differ_by_a_factor(one: str, other: str) -> bool:
    """Whether these are two units of one quantity, and not two spellings of one unit."""
    first, second = (_SPELLINGS.get(unit, unit) for unit in (one, other))
    return first != second and bool(_kinds(first) & _kinds(second))


def _kinds(unit: str) -> set[str]:
    """The units that differ from this one by a factor."""
    singular = unit.removesuffix("s") if len(unit) > 2 else unit
    bases = {word.removeprefix(one) for one in _PREFIXES for word in (unit, singular)}
    return bases.union(*(family for family in _FAMILIES if family & bases)) - {""}


def _plain(text: str) -> str:
    return text.lstrip(" \t\"'").replace("\u2212", "-")
