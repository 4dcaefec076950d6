"""Two ways to loosen linearized constraints that cannot, or should not, all hold exactly."""

import numpy as np
from scipy.linalg import qr

from noise_estimation.types import Array

from ..core.limits import Limits
from ..core.qp import Region, solve_qp
from ..models.model import Surrogate
from ..tuning import ElasticTuning as Tuning


def widened(limits: Limits, model: Surrogate, radius: float) -> Limits:
    """The limits, with slack for equalities that repeat others to within their errors.

    Held exactly, two noisy copies of one constraint would pin a direction that is free.
    """
    equal = np.flatnonzero(limits.lower == limits.upper) + 1
    if not equal.size:
        return limits
    errors = model.slope_errors()[equal] + 1e-10 * model.sizes()[equal]
    rows = model.gradient[equal] / errors[:, None]
    triangle, order = qr(rows.T, mode="r", pivoting=True, check_finite=False)
    repeated = order[(np.abs(triangle.diagonal()) > 3 * rows.shape[1] ** 0.5).sum() :]
    bands = np.zeros(limits.lower.size)
    bands[equal[repeated] - 1] = (
        3 * (model.value_error[equal] + errors * min(radius, 0.1))[repeated]
    )
    return Limits(limits.lower - bands, limits.upper + bands)


def solve_elastic(
    hessian: Array, gradient: Array, region: Region, penalties: Array
) -> tuple[Array, Array, float] | None:
    """The QP in which the last rows may be missed, each at its penalty; and what that costs."""
    size, total = gradient.size, len(region.rows)
    last = np.arange(total - penalties.size, total)
    short, over = last[np.isfinite(region.lower[last])], last[np.isfinite(region.upper[last])]
    if penalties.size > Tuning.MANY:  # the rows that the centre meets can all be kept
        short, over = short[region.lower[short] > 0], over[region.upper[over] < 0]
    missable = np.append(short, over)
    costs, columns = penalties[missable - total], np.zeros((total, missable.size))
    columns[missable, np.arange(missable.size)] = np.repeat([1, -1], [short.size, over.size])
    if missable.size > 2 * Tuning.MANY:
        # The worst keep a slack each. The rest share one, by which they shrink in proportion.
        misses = np.append(region.lower[short], -region.upper[over])
        own, rest = np.split(np.argsort(-costs * misses), [Tuning.MANY])
        shares = misses[rest] / misses[rest].max()
        columns = np.column_stack([columns[:, own], columns[:, rest] @ shares])
        costs = np.append(costs[own], costs[rest] @ shares)
    slacks = costs.size
    wide = np.zeros((size + slacks, size + slacks))
    wide[:size, :size] = hessian
    # The dual method needs some curvature everywhere to stay accurate at a high penalty.
    wide.flat[:: size + slacks + 1] += np.append(
        np.full(size, 1e-7 * penalties.max()), 1e-4 * costs
    )
    solution = solve_qp(
        wide,
        np.append(gradient, costs),
        Region(
            np.append(region.low, np.zeros(slacks)),
            np.append(region.high, np.full(slacks, np.inf)),
            np.concatenate([region.rows, columns], axis=1),
            region.lower,
            region.upper,
        ),
    )
    if solution is None:
        return None
    step, multipliers = solution
    kept = np.append(multipliers[:size], multipliers[size + slacks :])
    return step[:size], kept, float(costs @ step[size:])
