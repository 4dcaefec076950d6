"""The polish of a fit: exact Gauss-Newton steps, on differences in coordinates that suit the data.

Where parameters are nearly dependent, or differ widely in effect, the Jacobian in their own
coordinates is so ill-conditioned that noise and rounding hide its weak directions. So the stencil
is turned onto the Jacobian's singular vectors, and each arm is stretched until it changes the
residuals clearly. In those coordinates the Jacobian is well conditioned, whatever the units.
"""

from dataclasses import dataclass, replace

import numpy as np

from noise_estimation.proof import PILED_UP
from noise_estimation.types import EPSILON, Array

from ...problem.exchange import Runs, cost_of
from ..core.comparison import Incumbent
from ..core.estimate import Estimate
from ..core.frame import Frame
from ..core.history import History
from ..core.noise import cost_noise
from ..core.qp import project
from ..core.residuals import Residuals
from ..sampling.stencils import fit_arms
from ..tuning import BEYOND_LUCK, NEGLIGIBLE
from ..tuning import GaussNewtonTuning as Tuning
from .uncertainty import clarity, free_directions


@dataclass(frozen=True)
class Polished:
    """The best point found, with its Jacobian, and whether Gauss-Newton gains nothing there."""

    estimate: Estimate
    stationary: bool


@dataclass(frozen=True)
class _Differences:
    """Along each arm: the change in the residuals, and the size of its second difference.

    `noise` is the size of the noise in one run's vector of residuals. `gains` are the arms' errors
    over those of a central difference: beside a bound, both runs lie on one side. `rounding` is
    the most that floating point may add, which a few second differences cannot rule out.
    """

    arms: Array
    slopes: Array
    bends: Array
    noise: float
    gains: Array | float = 1.0
    rounding: float = 0.0

    @property
    def least_error(self) -> float:
        return max(self.noise, self.rounding)

    @property
    def errors(self) -> Array:
        return np.asarray(self.gains * np.hypot(self.least_error, Tuning.STRAIGHT * self.bends))


def polished_fit(history: History, incumbent: Incumbent, least: float) -> Runs[Polished | None]:
    """Step until no gain is over `least` or the noise. None if there is no stencil to be had."""
    estimate, fitted = incumbent.estimate, incumbent.estimate.residuals
    if fitted is None or not (free := free_directions(fitted, estimate.x, estimate.normals)).size:
        return None
    frame, noise = fitted.frame.moved_to(estimate.x), float(np.linalg.norm(fitted.sigma))
    guess = _Differences(free.T, free.T @ fitted.slopes, np.zeros(free.shape[1]), noise)
    arms = _better_arms(guess, fitted.value, frame, Tuning.FIRST_ARM)[0]
    first = history.value_at(frame.centre)[0]
    floating = bool(noise < Tuning.FLOATING * np.linalg.norm(fitted.slopes))
    for _ in range(Tuning.MOST_STEPS):
        (value,) = history.residuals_at(frame.centre[None])
        if (found := (yield from _whitened(history, frame, arms, value, noise, floating))) is None:
            return None if estimate is incumbent.estimate else Polished(estimate, False)
        arms, noise = found.arms, found.noise
        measured = _residuals(fitted, frame, found, value)
        step, gain, by_chance = _gauss_newton(found, value)
        worthwhile = gain > max(BEYOND_LUCK * by_chance, NEGLIGIBLE * cost_of(value), least)
        # No run could show a gain that is under the noise in the cost.
        visible = gain > cost_noise(value, _each(fitted, noise))
        # Under heavy noise no single stencil is both clear and straight. The model has more runs.
        blurred = clarity(measured, free) < min(Tuning.AIMED, clarity(fitted, free))
        blurred &= bool(np.linalg.norm(value) < Tuning.AMPLE * noise)
        if blurred and not (worthwhile and visible):
            return None if estimate is incumbent.estimate else Polished(estimate, False)
        estimate = replace(estimate, residuals=measured)
        if not worthwhile:
            break
        if (x := (yield from _line_search(history, incumbent, frame, arms, step, gain))) is None:
            if visible:
                return Polished(estimate, False) if estimate.x is not incumbent.estimate.x else None
            break
        frame, (value,) = frame.moved_to(x), history.residuals_at(x[None])
        sigma = np.append(cost_noise(value, _each(fitted, noise)), estimate.sigma[1:])
        estimate = replace(estimate, x=x, outputs=history.value_at(x), errors=sigma, sigma=sigma)
    else:
        return Polished(estimate, False)
    # The noise was measured at the first point, and may be far lower where the residuals are.
    # That does not matter if even the old level hides neither the residuals nor any slope.
    clear = min(np.linalg.norm(value) / noise, clarity(measured, free)) > Tuning.AMPLE
    clear &= free.shape[1] == frame.size  # a constraint that held there may not hold here
    return Polished(estimate, bool(clear or cost_of(value) >= Tuning.SAME_NOISE * first))


def _whitened(
    history: History, frame: Frame, arms: Array, value: Array, noise: float, floating: bool
) -> Runs[_Differences | None]:
    """Run central stencils, each on better arms than the last, until none can be much better."""
    found = None
    for _ in range(Tuning.MOST_ROUNDS):
        stencil = fit_arms(arms, frame.region(), central=True)
        if len(stencil.arms) < len(arms):
            break
        points = frame.points(stencil.steps())
        yield from history.evaluate(points)
        slopes, bends, gain = stencil.differences(history.residuals_at(points), value)
        if (failed := np.isnan(bends[:, 0])).any():
            arms = stencil.arms * np.where(failed, 1 / Tuning.NEAR_ENOUGH, 1.0)[:, None]
            continue
        bends = np.linalg.norm(bends, axis=1)
        levels, bends = bends / stencil.bend_gains * 3**0.5, bends / (2 * gain)
        # Rounding in x and in the model's terms shows as noise, however exact the simulator is.
        sizes = np.abs(frame.centre) @ np.abs(frame.per_unit())
        rounding = EPSILON * np.linalg.norm(sizes @ np.abs(np.linalg.pinv(stencil.arms) @ slopes))
        rounding = max(rounding, EPSILON * np.linalg.norm(value), 1e-150)
        # Printed values tie along an arm that hardly changes them, which then hides their noise.
        changed = np.linalg.norm(slopes, axis=1) > Tuning.AIMED * levels
        telling = (changed & (levels > Tuning.TIED * rounding)) | floating
        noise = max(min(noise, levels[telling].min(initial=noise)), rounding)
        found = _Differences(
            stencil.arms,
            slopes,
            bends,
            float(noise),
            2**0.5 * gain,
            PILED_UP * float(rounding),
        )
        cramped = np.linalg.norm(stencil.arms, axis=1) < np.linalg.norm(arms, axis=1) / 2
        arms, settled = _better_arms(found, value, frame, np.inf)
        if settled or cramped.all():
            break
    return found


def _better_arms(
    found: _Differences, value: Array, frame: Frame, longest: float
) -> tuple[Array, bool]:
    """Arms along the singular vectors, at their best lengths; and whether the old ones will do."""
    # An arm that bends more than it rises has a slope that is mostly error. Turned in with the
    # others at its full length, it would crowd out their directions.
    shares = np.minimum(np.linalg.norm(found.slopes, axis=1) / found.bends, 1.0)
    shares = np.where(
        found.bends > Tuning.SEEN * found.noise, np.maximum(shares, 1 / Tuning.GROWTH), 1.0
    )
    found = _Differences(
        found.arms * shares[:, None],
        found.slopes * shares[:, None],
        found.bends * shares**2,
        found.least_error,
    )
    turn, strengths, _ = np.linalg.svd(found.slopes, full_matrices=len(found.slopes) > value.size)
    strengths = np.pad(strengths, (0, len(turn) - strengths.size)) + 1e-300
    arms, bends = turn.T @ found.arms, turn.T**2 @ found.bends
    # A change of one residual's size moves the parameters by about one standard deviation.
    # With little noise a shorter arm is better: its error falls with the square of its length.
    size = np.linalg.norm(value) / value.size**0.5
    aim = max(
        min(size, Tuning.AIMED * (found.noise * size**2) ** (1 / 3)), Tuning.AIMED * found.noise
    )
    straight = np.maximum(
        Tuning.STRAIGHT * strengths / bends, np.sqrt(Tuning.SEEN * found.noise / bends)
    )
    straight[bends <= Tuning.SEEN * found.noise] = np.inf
    furthest = Tuning.FURTHEST * np.maximum(np.abs(frame.centre), frame.units)
    moves = np.abs(arms @ frame.axes()) / furthest
    room = np.minimum(1 / moves.max(axis=1), longest / np.abs(arms).max(axis=1))
    # An arm that is far too long for the bounds would be bent, and so leave a flat direction.
    region = frame.region()
    room = np.minimum(room, np.max([region.room(arms), region.room(-arms), 1 + 0 * room], axis=0))
    factors = np.min([aim / strengths, straight, np.minimum(room, Tuning.GROWTH)], axis=0)
    faint = strengths < Tuning.AMPLE * np.hypot(found.noise, bends * Tuning.STRAIGHT)
    settled = (straight > 1 / Tuning.NEAR_ENOUGH) & ~(faint & (factors > Tuning.NEAR_ENOUGH))
    return arms * factors[:, None], bool(settled.all())


def _gauss_newton(found: _Differences, value: Array) -> tuple[Array, float, float]:
    """The step in units of the arms, its gain, and the gain that noise alone would promise."""
    errors = found.errors
    turn, strengths, images = np.linalg.svd(found.slopes / errors[:, None], full_matrices=False)
    seen = strengths > Tuning.SEEN
    along, strengths = images[seen] @ value, strengths[seen]
    by_chance = (found.noise**2 + value @ value / strengths**2).sum() / (2 * value.size)
    return -(turn[:, seen] @ (along / strengths)) / errors, cost_of(along), float(by_chance)


def _line_search(
    history: History, incumbent: Incumbent, frame: Frame, arms: Array, step: Array, gain: float
) -> Runs[Array | None]:
    """The first point along the step that wins a part of its gain and breaks no limit."""
    move, limits = step @ arms, incumbent.merit.limits
    here, region = history.value_at(frame.centre), frame.region()
    # A step may point out through a bound on which a flat direction has come to rest.
    if not region.room(move[None])[0] and (bent := project(move, region)) is not None:
        move = bent
    allowed = np.where(limits.lower == limits.upper, incumbent.tolerance, limits.violation(here))
    share = min(1.0, float(region.room(move[None])[0]))
    shortest = min(0.1, 1 / np.abs(step).max())  # over one arm the residuals are known to be linear
    while share >= shortest / 2:
        for x in _ends(frame, share * move):
            (values,) = yield from history.evaluate(x[None])
            if values[0] < here[0] - 0.2 * share * gain and limits.met(values, allowed):
                return x
        share /= Tuning.NEAR_ENOUGH
    return None


def _ends(frame: Frame, move: Array) -> list[Array]:
    """The end of a move, and another with the parameter that it changes most moved by a factor.

    An amplitude that makes up for a rate follows a valley that is straight only in its logarithm.
    """
    x, centre = frame.points(move), frame.centre
    growths = np.nan_to_num((x - centre) / centre, posinf=0.0, neginf=0.0) * ~frame.logarithmic
    index, other = int(np.abs(growths).argmax()), x.copy()
    other[index] = centre[index] * np.exp(growths[index])
    differs = Tuning.BY_FACTORS[0] < abs(growths[index]) < Tuning.BY_FACTORS[1]
    return (
        [x, other]
        if differs and frame.problem.admits(other) and not len(frame.problem.linear.matrix)
        else [x]
    )


def _each(fitted: Residuals, noise: float) -> Array:
    """Each residual's noise, shared out as the model has it."""
    return np.asarray(fitted.sigma * noise / np.linalg.norm(fitted.sigma))


def _residuals(fitted: Residuals, frame: Frame, found: _Differences, value: Array) -> Residuals:
    """The model's residuals, with the slopes along the arms replaced by the measured ones."""
    unit = np.diag((found.errors / found.noise) ** 2 / 2)
    own = Residuals.linear(frame, value, found.slopes, _each(fitted, found.noise), 1.0, unit)
    basis, triangle = np.linalg.qr(found.arms.T)
    across = fitted.slopes - basis @ (basis.T @ fitted.slopes)
    own = replace(own, slopes=across + basis @ np.linalg.lstsq(triangle.T, found.slopes, 1e-300)[0])
    if (frame.centre == fitted.frame.centre).all():  # the model has averaged the noise there
        own = replace(own, value=fitted.value, leftover=fitted.leftover)
    return replace(own, arms=found.arms, arm_slopes=found.slopes)
