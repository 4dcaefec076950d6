"""Lines that sum up the rows above them, such as a total or a median."""

import re
from collections.abc import Callable
from decimal import Decimal
from itertools import takewhile
from statistics import mean, median, pstdev, pvariance, stdev, variance

from .cells import Line, is_number, value_of

Values = list[Decimal]
_DEVIATION = r"s\.?d|st\.? ?dev\w*(?:\.[sp])?|std\.?(?: ?dev\w*)?|standard deviation|sigma"
# Each label, and the values that it may stand for.
_STATISTICS: dict[str, Callable[[Values], Values]] = {
    r"(?:grand |sub-?)?(?:totals?|sum)\b.*": lambda values: [sum(values, Decimal())],
    r"mean|average|avg": lambda values: [mean(values)],
    r"median": lambda values: [median(values)],
    r"max(?:imum)?": lambda values: [max(values)],
    r"min(?:imum)?": lambda values: [min(values)],
    r"range": lambda values: [max(values) - min(values)],
    r"count": lambda values: [Decimal(len(values))],
    r"rms": lambda values: [mean([one * one for one in values]).sqrt()],
    _DEVIATION: lambda values: [pstdev(values), stdev(values)],
    r"var(?:iance)?": lambda values: [pvariance(values), variance(values)],
    r"sem|std\.? ?err(?:or)?|standard error": lambda values: [
        (variance(values) / len(values)).sqrt()
    ],
}
_LABELS = {re.compile(rf"(?:{label})\W*", re.I): made for label, made in _STATISTICS.items()}
_ANY_LABEL = re.compile("|".join(label.pattern for label in _LABELS), re.I)


def is_summary_label(line: Line) -> bool:
    return any(map(_ANY_LABEL.fullmatch, _labels(line)))


def sums_up(line: Line, rows: list[Line]) -> bool:
    """Whether a cell is what the label says of a column of these rows, to the digits printed."""
    statistics = [made for one, made in _LABELS.items() if any(map(one.fullmatch, _labels(line)))]
    totals = [total for cell in line.cells if (total := value_of(cell)) is not None]
    for back in range(1, min(len(row.cells) for row in rows)):
        values = [one for row in rows if (one := value_of(row.cells[-back])) is not None]
        for made in statistics if values else ():
            # The rows are rounded too. A whole number is taken to be exact, unless it is added up.
            moved = [one + _rounding(one) for one in values]
            try:
                pairs = zip(made(values), made(moved), strict=True)
            except ValueError:  # one value has no scatter
                continue
            fine = max((_rounding(one) for one in values if one.as_tuple().exponent), default=0)
            for exact, shifted in pairs:
                slack = 0 if exact in values and len(values) > 1 else abs(shifted - exact) or fine
                if any(abs(total - exact) <= _rounding(total) + slack for total in totals):
                    return True
    return False


def _labels(line: Line) -> tuple[str, str]:
    """All the words before the first number, as in Std dev; and the first, if it stands apart."""
    words = " ".join(takewhile(lambda cell: not is_number(cell), line.cells)).strip()
    return words, words if re.match(
        rf"\s*{re.escape(line.label)} [^\W\d]", line.text
    ) else line.label


def _rounding(value: Decimal) -> Decimal:
    return Decimal("0.5").scaleb(int(value.as_tuple().exponent)) + abs(value) / 10**13
