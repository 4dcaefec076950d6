"""The options together, on a problem whose answer is a projection onto a ball."""

from itertools import product

import numpy as np
import pytest
from support import frozen_noise

from dfo_sqp import OutputConstraint, least_squares, minimize

NAMES = ("fit", "large", "failures", "batch", "starts", "seeded", "jac")
# An even number of them is on. That half of all settings still has every setting of any six.
SETTINGS = [one for one in product((0, 1), repeat=len(NAMES)) if not sum(one) % 2]


def named(setting):
    return "-".join(name for name, on in zip(NAMES, setting, strict=True) if on) or "plain"


@pytest.mark.parametrize("setting", SETTINGS, ids=named)
def test_options_work_together(setting):
    fit, large, failures, batch, starts, seeded, jac = setting
    size = 32 if large else 3
    target, start, runs = np.linspace(1, 2, size), np.full(size, 0.1), []

    def simulator(x, seed=0):
        runs.append(x)
        noise = 1e-6 * frozen_noise(np.append(x, seed), size + 2)
        lost = np.nan if failures and (x != start).any() and noise[-1] > 1.7e-6 else 0.0
        residuals = x - target + noise[:size] + lost
        return residuals if fit else residuals @ residuals / 2, x @ x / size + noise[-2]

    def derivative(x, seed=0):
        return np.eye(size) if fit else x - target

    result = (least_squares if fit else minimize)(
        simulator,
        start,
        bounds=[(-2, 3)] * size,
        constraints=OutputConstraint(ub=1),
        jac=derivative if jac else None,
        batch=8 if batch else None,
        starts=2 if starts else None,
        seeded=bool(seeded),
        tol=1e-3 if seeded else None,
        maxfev=2500,
    )
    best = target * size**0.5 / np.linalg.norm(target)
    assert result.success
    assert np.sum((result.x - target) ** 2) - np.sum((best - target) ** 2) < 5e-3
    assert result.x @ result.x / size < 1 + 3e-6
    assert len(runs) == result.nfev
    assert -2 <= np.min(runs) <= np.max(runs) <= 3
