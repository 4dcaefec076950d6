"""The result of a noise measurement, and how it reads and plots."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .notebook import drawn_once
from .proof import Kind
from .table import difference_table
from .types import Array
from .verdict import BOUND_OVER_SIGMA, NoiseStatus, Verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ADVICE = {
    NoiseStatus.DETECTED: "noise detected",
    NoiseStatus.ROUNDED: "the output is rounded; more digits would lower the level",
    NoiseStatus.SMOOTH: "smooth: no noise above floating-point rounding",
    NoiseStatus.CONSTANT: "constant along the line: no noise above floating-point rounding",
    NoiseStatus.NOT_SMOOTH: "not trusted: a kink or a jump lies on the line; try another point",
    NoiseStatus.SPACING_TOO_SMALL: "not trusted: most values are equal; try a larger spacing",
    NoiseStatus.SPACING_TOO_LARGE: "an upper bound only: the function's own shape hides the "
    "noise; try a smaller spacing",
    NoiseStatus.FAILED: "no estimate: too many runs failed; try another point, or give bounds",
}
_OF_KIND = {
    Kind.RANDOM: "random noise detected: runs at one point differ",
    Kind.FINE: "noise detected: it is the same at one point, but differs right beside it",
    Kind.JUMPS: "jumps detected, as from a new mesh or time step; a tighter tolerance or a fixed "
    "mesh would lower the level",
    Kind.DETAIL: "detail detected that is finer than x_scale",
}


@dataclass(frozen=True)
class Finding:
    """One output's verdict, with the line of values that it rests on."""

    verdict: Verdict
    values: Array
    spacing: float
    kind: Kind = Kind.UNPROVED
    places: Array | None = None  # in spacings, if the runs are not evenly spaced


@dataclass(frozen=True, repr=False)
class NoiseEstimate:
    """The noise in a function: single values for a scalar function, else one entry per output.

    Attributes
    ----------
    sigma
        The standard deviation of the noise; NaN if too many runs failed.
    status
        A `NoiseStatus`, which also compares equal to its text, such as ``"detected"``.
    order
        The order of difference that gave `sigma`, or 0 if none settled.
    table
        ``table[i, k]`` is the i-th difference of order k, padded with NaN. Column 0 holds the
        values. Several outputs add a last axis. Where the runs are not evenly spaced, these are
        divided differences, scaled to the mean spacing.
    spacing
        The spacing of the line behind `table`, in multiples of its direction.
    nfev
        The runs spent.
    kind
        What proves the level to be noise: ``"random"``, ``"digits"``, ``"fine"`` or ``"jumps"``.
        It is ``"detail"`` for shape under a given `x_scale`, and otherwise ``"unproved"``.
    """

    sigma: Any
    status: Any
    order: Any
    table: Array
    spacing: Any
    nfev: int
    kind: Any = Kind.UNPROVED

    @classmethod
    def from_findings(cls, findings: list[Finding], scalar: bool, nfev: int) -> NoiseEstimate:
        """Gather what was found for each output."""
        if scalar:
            one, verdict = findings[0], findings[0].verdict
            table = difference_table(one.values, one.places)
            return cls(
                verdict.sigma, verdict.status, verdict.order, table, one.spacing, nfev, one.kind
            )
        return cls(
            np.array([one.verdict.sigma for one in findings]),
            np.array([one.verdict.status for one in findings], dtype=object),
            np.array([one.verdict.order for one in findings]),
            np.stack([difference_table(one.values, one.places) for one in findings], axis=-1),
            np.array([one.spacing for one in findings]),
            nfev,
            np.array([one.kind for one in findings], dtype=object),
        )

    @property
    def bound(self) -> Any:
        """A bound on the error of one run, three times `sigma`: what ``noise=`` expects."""
        return BOUND_OVER_SIGMA * self.sigma

    @property
    def trusted(self) -> Any:
        """Whether `sigma` is a measured level, not a rough stand-in."""
        flags = np.array([status.trusted for status in self._statuses()])
        return flags if np.ndim(self.sigma) else bool(flags[0])

    @property
    def digits(self) -> Any:
        """How many leading digits of the values stand above the noise bound."""
        size = np.fmax.reduce(np.abs(self.table[:, 0]), axis=0)
        with np.errstate(all="ignore"):
            digits = np.where(self.sigma == 0, 16, np.floor(np.log10(size / self.bound)))
        digits = np.clip(np.nan_to_num(digits), 0, 16).astype(int)
        return digits if np.ndim(self.sigma) else int(digits)

    def report(self, table: bool = False) -> str:
        """A few readable lines, with the difference table if asked."""
        lines = [f"Noise estimate from {self.nfev} runs"]
        sigmas, digits = np.atleast_1d(self.sigma), np.atleast_1d(self.digits)
        for index, advice in enumerate(advice_of(self)):
            label = f"output {index}: " if np.ndim(self.sigma) else ""
            lines.append(
                f"  {label}sigma {sigmas[index]:.2g}, bound {BOUND_OVER_SIGMA * sigmas[index]:.2g},"
                f" {digits[index]} trustworthy digits ({advice})"
            )
            if table:
                lines += table_lines(np.atleast_3d(self.table)[:, :, index])
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.report()

    def plot(self) -> Figure:
        """Draw each output's values, and what is left of them once the smooth trend is removed."""
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError('Plots need matplotlib: pip install "dfo-sqp[plot]"') from error
        values = np.atleast_3d(self.table)[:, 0].T
        figure, axes = pyplot.subplots(
            len(values), 2, squeeze=False, figsize=(9, 2.8 * len(values)), layout="constrained"
        )
        bounds, orders = np.atleast_1d(self.bound), np.atleast_1d(self.order)
        for index, (left, right) in enumerate(axes):
            runs = np.flatnonzero(np.isfinite(values[index]))
            seen = values[index][runs]
            left.plot(runs, seen, "o-")
            left.set(xlabel="position on the line", title=f"output {index}")
            if runs.size > 1:
                degree = min(orders[index] - 1 if orders[index] else 3, runs.size - 1)
                trend = np.polynomial.Polynomial.fit(runs, seen, degree)
                right.plot(runs, seen - trend(runs), "o")
                right.axhspan(-bounds[index], bounds[index], alpha=0.15)
            title = f"less the trend, with the bound ({self._statuses()[index]})"
            right.set(xlabel="position on the line", title=title)
        return drawn_once(figure)

    def _statuses(self) -> list[NoiseStatus]:
        return list(self.status) if np.ndim(self.sigma) else [self.status]


def advice_of(estimate: NoiseEstimate) -> list[str]:
    """For each output, what was found and what to try, in a few words."""
    statuses = np.atleast_1d(np.array(estimate.status, dtype=object))
    kinds = np.resize(np.array(estimate.kind, dtype=object), statuses.size)
    return [_OF_KIND.get(kind, ADVICE[one]) for one, kind in zip(statuses, kinds, strict=True)]


def table_lines(table: Array) -> list[str]:
    """One output's difference table as text."""
    header = f"{'value':>22}" + "".join(f"{f'order {k}':>10}" for k in range(1, table.shape[1]))
    return [header] + [
        f"{row[0]:22.14g}" + "".join(f"{entry:10.1e}" for entry in row[1 : len(table) - index])
        for index, row in enumerate(table)
    ]
