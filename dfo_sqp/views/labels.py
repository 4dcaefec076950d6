"""The user's names for variables and outputs, and how to show any text safely."""

from dataclasses import dataclass, field
from math import e, isnan
from typing import Any

from ..problem.spelling import row_names


@dataclass(frozen=True)
class Labels:
    """`outputs` has the objective first. The solver sees a maximized one with its sign turned."""

    variables: list[str]
    outputs: list[str]
    maximize: bool = False
    logarithmic: list[int] = field(default_factory=list)  # variables whose logarithm it sees
    tables: bool = False  # whether each output is a block of its own, with a value for each row
    rules: list[tuple[str, float]] = field(default_factory=list)  # each linear row's name, offset
    targets: list[dict[str, Any]] = field(default_factory=list)  # of a fit, as records
    read: dict[str, dict[str, str]] = field(default_factory=dict)  # how each output is found
    choices: dict[str, list[str]] = field(default_factory=dict)  # words, which it sees as 0, 1, ...
    units: dict[str, str] = field(default_factory=dict)
    second_goal: list[bool] = field(default_factory=list)  # if output 1 is one: is it maximized?

    def values(self, x: Any) -> Any:
        """Points in the user's units, from the solver's."""
        x = x.copy()
        x[..., self.logarithmic] = e ** x[..., self.logarithmic]
        return x

    def errors(self, x: Any, errors: Any) -> Any:
        """The errors of a point in the user's units, to first order."""
        errors = errors.copy()
        errors[..., self.logarithmic] *= self.values(x)[..., self.logarithmic]
        return errors

    def written(self, index: int, value: float, digits: int) -> str:
        """A variable's value in the user's units, or its word."""
        words = self.choices.get(self.variables[index])
        return (
            words[round(value)] if words else f"{value:.{digits if value % 1 else max(digits, 9)}g}"
        )

    def with_unit(self, name: str) -> str:
        unit = self.units.get(name) or self.units.get(name.rpartition("[")[0])
        return f"{name} ({unit})" if unit else name

    def signs(self, count: int) -> list[float]:
        """The factors that turn so many of the solver's values into the user's."""
        return [self.sign] + [1.0] * (count - 1)

    @property
    def sign(self) -> float:
        return -1.0 if self.maximize else 1.0

    @classmethod
    def numbered(cls, variables: int, fit: bool = False) -> "Labels":
        return cls([f"x{index}" for index in range(variables)], ["cost" if fit else "objective"])


def value_names(labels: Labels, sizes: tuple[int, ...]) -> list[str]:
    """A name for each value that the solver sees."""
    return row_names(labels.outputs, (1, *sizes)) if labels.tables else labels.outputs


def printable(text: str) -> str:
    """Text whose control characters are spelt out, so that a terminal will not obey them."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def objective_of(record: Any) -> tuple[float, float, float]:
    """The value, error and noise of what is minimized, which for a fit is not `fun`."""
    if "cost" in record:
        return record.cost, record.cost_error, record.cost_noise
    return record.fun, record.fun_error, record.noise[0]


def constraint_noise(record: Any) -> Any:
    """The noise bounds that follow the objective's, or the residuals'."""
    return record.noise[record.noise.size - record.constr.size :]


def with_error(value: float, error: float) -> str:
    """A value and its error; the value alone if that is not known."""
    return f"{value:.8g}" + f" +/- {error:.2g}" * (not isnan(error))
