"""The Jacobian of rough residuals, from arms that are long enough to span their jumps."""

import numpy as np

from ...differences.stencil import Stencil
from ...problem.exchange import Runs
from ..evidence.archive import Archive
from ..geometry.frame import Frame
from ..models.residuals import Residuals
from .arms import fit_arms

_ARM = 0.02


def residuals_across(frame: Frame, archive: Archive) -> Runs[Residuals | None]:
    """Two central stencils, whose disagreement is taken for noise. None if an arm has failed."""
    long = fit_arms(2 * _ARM * np.eye(frame.size), frame.region(), central=True)
    short = Stencil(long.arms / 2, long.mirror)
    points = frame.points(np.vstack([short.steps(), long.steps()]))
    yield from archive.evaluate(points)
    (centre,), seen = archive.residuals_at(frame.centre[None]), archive.residuals_at(points)
    near, _, gain = short.differences(seen[: len(seen) // 2], centre)
    far = long.differences(seen[len(seen) // 2 :], centre)[0] / 2
    if not (len(near) and np.isfinite(near - far).all()):
        return None
    sigma = np.sqrt(np.mean(((near - far) / gain[:, None]) ** 2, axis=0) / (1 + 1 / 4))
    inverse = np.linalg.pinv(short.arms)
    unit = (inverse * gain**2) @ inverse.T
    return Residuals.linear(frame, centre, inverse @ near, sigma, 1.0, unit)
