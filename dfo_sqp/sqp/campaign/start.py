"""The first batch: a central stencil and a short noise probe, repeated until the scales fit."""

import numpy as np

from noise_estimation.patterns import quantum
from noise_estimation.types import Array, Indices

from ...problem.exchange import Runs
from ..evidence.archive import Archive, key_of
from ..evidence.noise import NoiseLevels
from ..geometry.frame import Frame
from ..models.model import Model
from ..models.quadratic import QuadraticModel
from ..models.secant import SecantModel
from ..sampling.arms import fit_arms
from ..sampling.calibration import Calibration
from ..sampling.noise_probe import rough_steps

# Long enough to stand clear of heavy noise, whose level is not known yet.
_FIRST_ARM = 0.1
_MOST_ROUNDS = 8
# Beyond this many variables or outputs, regression costs more time than it saves runs.
MOST_FOR_REGRESSION = 30
_MOST_REGRESSED_OUTPUTS = 200


def survey(
    frame: Frame, archive: Archive, noise: NoiseLevels, seed: int, rescale: bool
) -> Runs[tuple[Frame, Model]]:
    """Look around the start. Returns the frame to work in, and a model ready for its first fit."""
    problem, start = frame.problem, frame.centre
    centre = archive.value_at(start)
    given = archive.slopes.get(key_of(start))
    all_given = given is not None and bool(np.isfinite(given).all())
    calibration = Calibration(problem, frame.scale)
    for round_number in range(_MOST_ROUNDS):
        frame = Frame(problem, start, calibration.scale.copy())
        region = frame.region()
        stencil = fit_arms(_FIRST_ARM * np.eye(frame.size), region, central=True)
        points = frame.points(stencil.steps()[: 0 if all_given else None])
        unknown = not noise.stated and (round_number == 0 or calibration.shrank)
        # The same seed each time, so that a second descent finds these runs already made.
        rough = (
            frame.points(rough_steps(region, np.random.default_rng(seed)))
            if unknown
            else points[:0]
        )
        values = yield from archive.evaluate(np.concatenate([points, rough]))
        noise.take_rough(np.vstack([centre, values[len(points) :]]), values[: len(points)])
        if all_given or not rescale:
            break
        slopes, bends, _ = stencil.differences(values, centre)
        rows, variables = _single_variable_arms(points[: len(stencil.arms)] - start)
        unrounded = _unrounded(values)
        if not calibration.revise(variables, slopes[rows], bends[rows], noise.sigma, unrounded):
            break
    archive.recall(np.vstack([start, points, rough]))
    large = frame.size > MOST_FOR_REGRESSION or centre.size > _MOST_REGRESSED_OUTPUTS
    model = (SecantModel if large or all_given else QuadraticModel)(centre, frame.size)
    if not all_given:
        model.observe(stencil, values, centre)
    return frame, model


def _unrounded(values: Array) -> bool:
    """Whether some output varies, and each that does has all the digits of a float."""
    varying = [column for column in values[np.isfinite(values[:, 0])].T if len(set(column)) > 1]
    return bool(varying) and all(len(set(one)) > 2 and not quantum(one) for one in varying)


def _single_variable_arms(moves: Array) -> tuple[Indices, Indices]:
    """The arms that move one variable alone, and which variable each moves."""
    rows = np.flatnonzero(np.count_nonzero(moves, axis=1) == 1)
    variables, first = np.unique(np.abs(moves[rows]).argmax(axis=1), return_index=True)
    return rows[first], variables
