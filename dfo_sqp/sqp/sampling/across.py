"""The Jacobian of nonsmooth residuals, from arms that are long enough to span their jumps."""

import numpy as np

from ...differences.stencil import Stencil
from ...problem.exchange import Runs
from ..core.frame import Frame
from ..core.history import History
from ..core.residuals import Residuals
from ..tuning import AcrossTuning as Tuning
from .stencils import fit_arms


def residuals_across(frame: Frame, history: History) -> Runs[Residuals | None]:
    """Two central stencils, whose disagreement is taken for noise. None if an arm has failed."""
    long = fit_arms(2 * Tuning.ARM * np.eye(frame.size), frame.region(), central=True)
    short = Stencil(long.arms / 2, long.mirror)
    points = frame.points(np.vstack([short.steps(), long.steps()]))
    yield from history.evaluate(points)
    (centre,), seen = history.residuals_at(frame.centre[None]), history.residuals_at(points)
    near, _, gain = short.differences(seen[: len(seen) // 2], centre)
    far = long.differences(seen[len(seen) // 2 :], centre)[0] / 2
    if not (len(near) and np.isfinite(near - far).all()):
        return None
    sigma = np.sqrt(np.mean(((near - far) / gain[:, None]) ** 2, axis=0) / (1 + 1 / 4))
    inverse = np.linalg.pinv(short.arms)
    unit = (inverse * gain**2) @ inverse.T
    return Residuals.linear(frame, centre, inverse @ near, sigma, 1.0, unit)
