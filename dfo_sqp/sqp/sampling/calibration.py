"""Test the guessed scales against the effect that each variable has on the first runs."""

from dataclasses import dataclass

import numpy as np

from noise_estimation.types import Array, Indices, Mask

from ...problem.standard import Problem
from ..core.scaling import SLACK

# An effect counts if it is this many times the noise.
_VISIBLE = 5.0
# A variable whose effect is this far from the others' has the wrong scale.
_IMBALANCE = 1e3
# A scale too short to show an effect grows by this factor, up to this many times; then it is cut
# back until its effect is this share of the others'.
_GROWTH = 100.0
_MOST_GROWTHS = 3
_FAIR_SHARE = 0.1
# A start near 1 or above is no stand-in for 0, so with no effect seen its scale grows only once.
_LARGEST_BLIND = 100.0
# Under random noise an effect is hidden, not absent, so a start's own size is not far off.
_GENTLE_GROWTH, _MOST_GENTLE = 3.0, 1
# A start smaller than this is often a stand-in for 0.
_STAND_IN = 0.01
# A scale is doubted if a tenth of it changes an output by this many times its value, and by this
# many times what other variables do.
_OUTSIZED = 30.0
_MOST_CUTS = 3
_FAR_FROM_ZERO = 20.0
# The first noise line is a hundredth of an arm, so the stencil should predict it to this share.
_LINE_SHARE = 0.004
# A doubted arm is run again at these shares of its length.
SHORTER = (0.1, 0.013)


@dataclass(frozen=True)
class Arms:
    """The differences along `variables`, a row each."""

    variables: Indices
    slopes: Array
    bends: Array

    @property
    def effects(self) -> Array:
        return np.asarray(np.abs(self.slopes) + np.abs(np.nan_to_num(self.bends)) / 2)

    @property
    def largest(self) -> Array:
        """The largest effect on each output."""
        return np.asarray(np.nan_to_num(self.effects).max(axis=0, initial=0.0))


class Calibration:
    """Corrects scales from the effect that a step in each variable has on the outputs."""

    def __init__(self, problem: Problem, scale: Array, seeded: bool) -> None:
        self.scale, self._seeded = scale.copy(), seeded
        self.shrank = False
        self._width = problem.upper - problem.lower
        self._guessed = np.abs(problem.start) <= 1e-100
        self._first = scale.copy()
        self._far = np.abs(problem.start) > _FAR_FROM_ZERO
        self._growths, self._cuts = np.zeros((2, scale.size), int)
        self._tested, self._gentle = np.zeros((2, scale.size), bool)
        self._settled = np.zeros(scale.size, bool)

    def doubted(self, arms: Arms, misses: Array, sigma: Array, fine: Array) -> Mask:
        """The arms that may be longer than the function's own features.

        `misses` are the stencil's errors on a far shorter line,
        `sigma` is the noise on that line, and `fine` the noise less what has proved to be shape.
        """
        belied = misses > 2 * _VISIBLE * fine + _LINE_SHARE * arms.largest * (fine >= sigma)
        visible = arms.effects > _VISIBLE * fine
        return np.asarray((visible & belied).any(axis=1) & ~self._tested[arms.variables])

    def compare(
        self, long: Arms, rows: Indices, share: float, slopes: Array, bends: Array, fine: Array
    ) -> bool:
        """Shrink the scales whose parabolas are belied at this `share` of the arm. True if any."""
        effects, variables = long.effects[rows], long.variables[rows]
        misses = np.abs(slopes / share - long.slopes[rows]) - _VISIBLE * fine / share
        # A second difference falls with the square of the arm, or at a kink with the arm itself.
        span = np.sort([bends / share, bends / share**2], axis=0)
        curved = np.abs(np.clip(long.bends[rows], *span) - long.bends[rows]) / 2
        curved -= _VISIBLE * fine / share**2
        belied = (np.fmax(misses, curved) > 0.7 * effects) & (effects > _OUTSIZED * fine)
        if self._seeded:  # an end that sees no change lies between jumps, which the mean lacks
            belied &= ~np.isclose(np.abs(slopes), np.abs(np.nan_to_num(bends)) / 2, 1e-9, 0.0)
        # An effect that does not fall with the arm has levelled off, perhaps long before.
        level = (belied & (np.abs(slopes) + np.abs(bends) / 2 > 0.5 * effects)).any(axis=1)
        belied = belied.any(axis=1)
        factors = np.where(belied, share * SHORTER[0] ** level, 1.0)
        self.scale[variables] *= factors
        self._first[variables] *= factors
        self._tested[variables[~belied]] = True
        self._settled[variables[belied]] = True
        self._cuts[variables[belied]] = 1
        self.shrank = bool(belied.any())
        return self.shrank

    def revise(
        self, arms: Arms, centre: Array, sigma: Array, random: bool, unrounded: bool
    ) -> bool:
        """Take a stencil's differences. True if any scale changed.

        `random` says that the objective's noise differs between runs right beside each other, and
        `unrounded` that the outputs come at full precision, so that no effect can hide.
        """
        before = self.scale.copy()
        variables, slopes, bends, effects = arms.variables, arms.slopes, arms.bends, arms.effects
        self._gentle |= (
            random & (self._first > _STAND_IN) & (arms.largest < _OUTSIZED * sigma).all()
        )
        curved = np.abs(bends) > 2 * np.abs(slopes)
        self.shrank = False
        # Runs far afield would only risk an overflow in the simulator.
        self._settled[variables[unrounded & ~effects.any(axis=1)]] = True
        for row, variable in enumerate(variables):
            if not self._growths[variable]:
                others = np.delete(effects, row, axis=0)
                # A start says much about its variable, but not if the outputs turn within a step.
                doubted = self._guessed[variable] | curved[row]
                factor = _shrinkage(effects[row], slopes[row], curved[row], others * doubted, sigma)
                if factor == 1 and self._cuts[variable] < _MOST_CUTS and self._far[variable]:
                    misled = bool(self._cuts[variable])
                    # Variables near zero have honest scales, so they say what effect is usual.
                    near = np.nan_to_num(effects[~self._far[variables]]).max(axis=0, initial=0.0)
                    others = np.where(near > _VISIBLE * sigma, near, others)
                    factor = _outsized(effects[row], curved[row], others, centre, sigma, misled)
                    self._cuts[variable] += factor < 1
                    self._settled[variable] |= factor < 1
                self.scale[variable] *= factor
                self._first[variable] *= factor
                self.shrank |= factor < 1
        if not self.shrank and len(variables):
            steady = (self._growths[variables] == 0) | self._settled[variables]
            usual = np.nan_to_num(effects[steady]).max(axis=0, initial=0.0)
            for row, variable in enumerate(variables):
                if not self._settled[variable]:
                    self._grow(variable, effects[row], curved[row], usual, sigma)
        return bool((self.scale != before).any())

    def _grow(self, variable: int, effect: Array, curved: Mask, usual: Array, sigma: Array) -> None:
        scale, first = self.scale[variable], self._first[variable]
        growth = _GENTLE_GROWTH if self._gentle[variable] else _GROWTH
        if np.isnan(effect).any():
            self.scale[variable], self._settled[variable] = max(scale / growth, first), True
        elif (effect > np.maximum(_VISIBLE * sigma, usual / _IMBALANCE)).any():
            excess = effect / np.maximum(2 * _VISIBLE * sigma, _FAIR_SHARE * usual)
            overshoot = float(np.where(curved, np.sqrt(excess), excess).max())
            if self._growths[variable] and overshoot > SLACK:
                self.scale[variable] = max(scale / overshoot, scale / growth, first)
            self._settled[variable] = True
        elif self._may_grow(variable, bool((effect > _VISIBLE * sigma).any())):
            self.scale[variable] = min(scale * growth, self._width[variable])
            self._growths[variable] += 1
        else:
            # A variable may have no effect until others move: that says nothing of its scale.
            if (effect <= _VISIBLE * sigma).all() and np.isinf(self._width[variable]):
                self.scale[variable] = first
            self._settled[variable] = True

    def _may_grow(self, variable: int, seen: bool) -> bool:
        scale, growths = self.scale[variable], self._growths[variable]
        if self._gentle[variable] and not seen:
            return bool(growths < _MOST_GENTLE and SLACK * scale < self._width[variable])
        warranted = seen or not growths or self._guessed[variable]
        room = growths < _MOST_GROWTHS and SLACK * scale < self._width[variable]
        return bool(room and (warranted or scale * _GROWTH <= _LARGEST_BLIND))


def _shrinkage(effect: Array, slope: Array, curved: Mask, others: Array, sigma: Array) -> float:
    """The factor for a scale at which runs fail, or at which one variable drowns the others."""
    if np.isnan(effect).any():
        return 1 / _GROWTH
    if not len(others):
        return 1.0
    usual = np.nan_to_num(others).max(axis=0)
    # Far too long a step also spoils the first estimate of the noise, but shows in its curvature.
    telling = (usual > _VISIBLE**2 * sigma) | ((effect > _IMBALANCE * np.abs(slope)) & (usual > 0))
    excess = np.where(telling, effect / usual, 0.0)
    worst = int(np.argmax(excess))
    if excess[worst] <= 10 * _IMBALANCE:
        return 1.0
    return max(float(excess[worst] ** (-0.5 if curved[worst] else -1.0)), _GROWTH**-3)


def _outsized(
    effect: Array, curved: Mask, others: Array, centre: Array, sigma: Array, misled: bool
) -> float:
    """The factor for a variable far from zero, whose size says nothing of its scale.

    Once its size has `misled`, it has no claim to more effect than the others have.
    """
    seen = np.where(others > _VISIBLE * sigma, others, np.inf).min(axis=0, initial=np.inf)
    usual = np.where(np.isfinite(seen), seen, np.where(curved | misled, 0, np.inf))
    usual = np.maximum(np.maximum(usual, _OUTSIZED * sigma), np.abs(centre))
    excess = np.nan_to_num(effect / usual)
    if excess.max() <= (1 if misled else _OUTSIZED):
        return 1.0
    excess /= _FAIR_SHARE * 2
    return max(float(np.where(curved, excess**-0.5, 1 / excess).min()), _GROWTH**-1.5)
