"""The first batch: a central stencil and a short noise probe, repeated until the scales fit."""

import numpy as np

from noise_estimation.patterns import quantum
from noise_estimation.types import Array, Indices

from ..differences.stencil import Stencil
from ..problem.exchange import Runs
from .core.frame import Frame
from .core.gather import spare_places
from .core.history import History, key_of
from .core.noise import NoiseLevels
from .models.bfgs import BfgsModel
from .models.least_squares import BfgsSquares, QuadraticSquares
from .models.model import Model
from .models.quadratic import QuadraticModel
from .sampling.calibration import SHORTER, Arms, Calibration
from .sampling.noise_probe import RIGHT_BESIDE, rough_steps, screened_line
from .sampling.speculative import cross_steps
from .sampling.stencils import fit_arms

# Long enough to stand clear of heavy noise, whose level is not known yet.
_FIRST_ARM = 0.1
_MOST_ROUNDS = 12
# Beyond this many variables or outputs, regression costs more time than it saves runs.
MOST_FOR_REGRESSION = 30
_MOST_REGRESSED_OUTPUTS = 200


class StartIsSentinel(Exception):
    """The value at the start has proved to be a sentinel of failure."""


def opening_points(frame: Frame, seed: int, places: int) -> Array:
    """As many of the first survey's runs as can go beside the start's, and then cross terms."""
    region = frame.region()
    stencil, rough = _first_stencil(frame), rough_steps(region, np.random.default_rng(seed))
    steps = np.vstack([stencil.steps(), rough])
    if frame.size <= MOST_FOR_REGRESSION:
        steps = np.vstack([steps, cross_steps(stencil.arms, region, places)])
    return frame.points(steps[:places])


def _first_stencil(frame: Frame) -> Stencil:
    return fit_arms(_FIRST_ARM * np.eye(frame.size), frame.region(), central=True)


def survey(
    frame: Frame, history: History, noise: NoiseLevels, seed: int, rescale: bool, batch: int
) -> Runs[tuple[Frame, Model]]:
    """Look around the start. Returns the frame to work in, and a model ready for its first fit."""
    problem, start = frame.problem, frame.centre
    centre = history.value_at(start)
    given = history.slopes.get(key_of(start))
    all_given = given is not None and bool(np.isfinite(given).all())
    large = frame.size > MOST_FOR_REGRESSION or centre.size > _MOST_REGRESSED_OUTPUTS
    calibration, change = Calibration(problem, frame.scale, history.seed is not None), noise.sigma
    for round_number in range(_MOST_ROUNDS):
        frame = Frame(problem, start, calibration.scale.copy())
        region, stencil = frame.region(), _first_stencil(frame)
        points = frame.points(stencil.steps()[: 0 if all_given else None])
        unknown = not noise.stated and (round_number == 0 or calibration.shrank)
        # The same seed each time, so that a second descent finds these runs already made.
        rough = frame.points(
            rough_steps(region, np.random.default_rng(seed))[: None if unknown else 0]
        )
        wanted = np.concatenate([points, rough])
        spare = spare_places(sum(not history.knows(x) for x in wanted), batch) * (not large)
        crosses = frame.points(cross_steps(stencil.arms, region, spare))
        yield from history.evaluate(np.concatenate([wanted, crosses]))
        if len(rough):
            on_line = np.vstack([start, rough[1:]])
            line = yield from screened_line(history, on_line)
            change = history.value_at(rough[0]) - line[0]
            noise.take_rough(line, change, history.values_at(points))
            noise.take_residuals(on_line, history.residuals_at(on_line))
        if large and len(points):  # no regression will doubt these runs
            crowd = np.vstack([start, points])
            yield from history.examine(
                history.suspicion.in_crowd(crowd, history.values_at(crowd), 0 * centre, noise.sigma)
            )
        centre, values = history.value_at(start), history.values_at(points)
        if np.isnan(centre[0]):
            raise StartIsSentinel
        if all_given or not rescale:
            break
        slopes, bends, _ = stencil.differences(values, centre)
        rows, variables = _single_variable_arms(points[: len(stencil.arms)] - start)
        arms = Arms(variables, slopes[rows], bends[rows])
        fine = noise.finest(change, arms.largest)
        along = frame.steps(rough) @ np.linalg.pinv(stencil.arms) @ np.nan_to_num(slopes)
        misses = np.fmax.reduce(np.abs(history.values_at(rough) - centre - along), initial=0.0)
        doubted = np.flatnonzero(calibration.doubted(arms, misses, noise.sigma, fine))
        # A periodic function may pass one test by chance. While the line shows shape, try another.
        for share in SHORTER[: 1 + (fine < noise.sigma).any()] if doubted.size else ():
            short = Stencil(share * stencil.arms[rows[doubted]], stencil.mirror[rows[doubted]])
            # Whether an effect is real rests on the finest noise, so that gets two more runs.
            beside = frame.points(RIGHT_BESIDE * np.array([[1.0], [0.5]]) * short.arms[0])
            closer = yield from history.evaluate(np.vstack([frame.points(short.steps()), beside]))
            changes = np.abs([change, *(closer[-2:] - centre)])
            fine = noise.finest(np.fmax.reduce(changes), arms.largest, len(changes))
            if calibration.compare(
                arms, doubted, share, *short.differences(closer, centre)[:2], fine
            ):
                break
        if doubted.size and calibration.shrank:
            continue
        unrounded = _unrounded(np.vstack([values, history.values_at(rough)]))
        random = unrounded and not noise.vanished(change)[0]
        if not calibration.revise(arms, centre, fine, random, unrounded):
            break
    history.recall(np.vstack([start, points, rough]))
    kinds = (QuadraticSquares, BfgsSquares) if history.width else (QuadraticModel, BfgsModel)
    model = (kinds[1] if large or all_given else kinds[0])(centre, frame.size)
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
