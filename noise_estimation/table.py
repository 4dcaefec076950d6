"""The difference table: high differences of a smooth function vanish, and those of noise do not."""

import numpy as np

from .types import Array

# Moré and Wild accept a level when three orders in a row agree within this factor.
_AGREEMENT = 4.0
# Higher orders add nothing, and a long table would otherwise cost cubic time.
_HIGHEST_ORDER = 12


def difference_table(values: Array, places: Array | None = None) -> Array:
    """Column k holds the k-th differences of `values`, padded with NaN.

    With `places`, in spacings, they are divided differences, which are the same on even ones.
    """
    size = len(values)
    table = np.full((size, min(size, _HIGHEST_ORDER + 1)), np.nan)
    table[:, 0] = values
    for order in range(1, table.shape[1]):
        span = 1.0 if places is None else ((places[order:] - places[:-order]) / order).round(12)
        table[: size - order, order] = np.diff(table[: size - order + 1, order - 1]) / span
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
