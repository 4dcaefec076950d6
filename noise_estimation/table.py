"""The difference table: high differences of a smooth function vanish, and those of noise do not."""

import numpy as np

from .types import Array

# Moré and Wild accept a level when three orders in a row agree within this factor.
_AGREEMENT = 4.0
# Higher orders add nothing, and a long table would otherwise cost cubic time.
_HIGHEST_ORDER = 12


def difference_table(values: Array) -> Array:
    """Column k holds the k-th differences of `values`, padded with NaN."""
    size = len(values)
    table = np.full((size, min(size, _HIGHEST_ORDER + 1), *values.shape[1:]), np.nan)
    for order in range(table.shape[1]):
        table[: size - order, order] = np.diff(values, order, axis=0)
    return table


def unit_differences(positions: Array, values: Array) -> list[Array]:
    """Divided differences of order 1, 2, ..., each scaled so that noise keeps its variance.

    On equal spacing this is the paper's column times sqrt(gamma_k). It also holds with gaps,
    which is how failed runs are left out.
    """
    columns = []
    weights = np.ones((len(positions), 1))
    column = values
    for order in range(1, min(len(positions), _HIGHEST_ORDER + 1)):
        span = positions[order:] - positions[:-order]
        wider = np.zeros((len(span), order + 1))
        wider[:, 1:] = weights[1:]
        wider[:, :-1] -= weights[:-1]
        weights = wider / span[:, None]
        column = np.diff(column) / span
        columns.append(column / np.sqrt((weights * weights).sum(axis=1)))
    return columns


def levels(columns: list[Array]) -> list[float]:
    """The noise level that each order suggests."""
    return [float(np.hypot.reduce(np.abs(column))) / len(column) ** 0.5 for column in columns]


def settled_order(columns: list[Array], sigmas: list[float]) -> int:
    """The first order that changes sign and agrees with the next two, or 0 if none does."""
    for index in range(len(columns) - 2):
        trio = sigmas[index : index + 3]
        if max(trio) <= _AGREEMENT * min(trio) and columns[index].min() < 0 < columns[index].max():
            return index + 1
    return 0


def pooled_level(positions: Array, values: Array, order: int) -> float:
    """The level left by a least-squares polynomial that differences of this order would remove.

    Neighbouring differences share their runs, so a high order's column holds few independent
    numbers. The residual makes full use of the same runs, and scatters about half as much.
    """
    line = 2 * (positions - positions[0]) / np.ptp(positions) - 1
    basis = np.linalg.qr(np.polynomial.chebyshev.chebvander(line, len(line) - 1))[0]
    terms = np.abs(basis.T @ (values - values[0]))

    def level(first: int) -> float:
        return float(np.hypot.reduce(terms[first:]) / np.sqrt(len(terms) - first))

    # The whole line shows a trend that neighbouring differences do not.
    if len(terms) - order > 3 and terms[order] > _AGREEMENT * level(order + 1):
        order += 1
    return level(order)
