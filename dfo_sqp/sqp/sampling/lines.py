"""Lines of runs through the current point, within the bounds and the linear constraints."""

import numpy as np

from noise_estimation.line import Line, finest_step
from noise_estimation.types import Array

from ...problem.exchange import Runs
from ..core.frame import Frame
from ..core.history import History
from ..core.qp import project
from ..tuning import LinesTuning as Tuning


def measured_outputs(history: History, points: Array) -> Array:
    """The outputs that a calibration measures. A fit's residuals take the place of their cost."""
    values = history.values_at(points)
    return np.hstack([history.residuals_at(points), values[:, 1:]]) if history.width else values


def line_along(frame: Frame, history: History | None, direction: Array, back: bool = True) -> Line:
    """The steps along this direction, and against it if it may go `back`.

    A line that only lays out steps needs no `history`.
    """

    def run(places: Array, table: bool) -> Runs[Array]:
        assert history
        points = frame.points(np.outer(places, direction))
        yield from screened_line(history, points) if table else history.evaluate(points)
        return measured_outputs(history, points)

    room = frame.region().room(np.array([direction, -direction])) if direction.any() else (0, 0)
    # A line along a face moves the variables that the face holds by rounding errors alone.
    move = direction @ frame.axes()
    shares = np.abs(move) / frame.units
    finest = 2 * finest_step(frame.centre, move * (shares > Tuning.LEAST_SHARE * shares.max()))
    return Line(direction, float(room[1]) if back else 0.0, float(room[0]), finest, run)


def screened_line(history: History, points: Array) -> Runs[Array]:
    """The outputs along a line. One outlier would otherwise pass for heavy noise."""
    values = yield from history.evaluate(points)
    while (yield from history.examine(history.suspicion.on_line(points, values))):
        values = history.values_at(points)
    return values


def random_direction(frame: Frame, rng: np.random.Generator) -> Array:
    """A step of about 1 in all that the simulator sees, with room ahead of it; or else zeros."""
    arms, region = np.eye(frame.size - frame.problem.epigraph, frame.size), frame.region()
    for _ in range(5 if len(arms) else 0):
        wish = rng.choice([-1.0, 1.0], len(arms)) * rng.uniform(0.5, 1.0, len(arms)) @ arms
        wish /= len(arms) ** 0.5
        # Only the faces within the reach of a wide table may turn it.
        options = [project(0.1 * sign * wish, region) for sign in (1.0, -1.0)]
        found = [10 * option for option in options if option is not None]
        direction = max(found, key=lambda option: float(option @ option), default=0 * wish)
        if direction @ direction > 1e-14 * (wish @ wish) and region.room(direction[None])[0] > 0:
            return np.asarray(direction)
    return np.zeros(arms.shape[1])
