"""Numbers as a reader wants them: to the digits that mean something."""

import numpy as np

# No design is shown to more significant digits than this.
MOST_DIGITS = 6


def rounded_to(value: float, error: float, most: int = MOST_DIGITS) -> str:
    """The value, rounded to the decade at or under its error."""
    if not np.isfinite(value):
        return ""
    if error > 0 and np.isfinite(error):
        value = round(value, -int(np.floor(np.log10(error)))) + 0.0
    return plain(float(f"{value:.{most}g}"))


def plain(value: float) -> str:
    """With an exponent only where the zeros would be hard to count."""
    return (
        np.format_float_positional(value, trim="-")
        if 1e-4 <= abs(value) < 1e7 or not value
        else f"{value:.15g}"
    )


def percent(share: float, digits: int = 2) -> str:
    """Never 100% for a share that is under 1."""
    if share < 0.001:
        return "<0.1%" if share > 0 else "0%"
    text = plain(float(f"{100 * share:.{digits}g}"))
    return f">{100 - 10.0 ** (2 - digits):g}%" if text == "100" and share < 1 else f"{text}%"


def limit_words(low: float, high: float) -> str:
    if low == high:
        return f"= {low:.10g}"
    if np.isfinite(low) and np.isfinite(high):
        return f"{low:.10g} to {high:.10g}"
    return f">= {low:.10g}" if np.isfinite(low) else f"<= {high:.10g}" if np.isfinite(high) else ""
