"""Test the guessed scales against the effect that each variable has on the first runs."""

import numpy as np

from noise_estimation.types import Array, Indices, Mask

from ...problem.standard import Problem
from ..geometry.scales import SLACK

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


class Calibration:
    """Corrects scales from the effect that a step in each variable has on the outputs."""

    def __init__(self, problem: Problem, scale: Array) -> None:
        self.scale = scale.copy()
        self.shrank = False
        self._width = problem.upper - problem.lower
        self._guessed = np.abs(problem.start) <= 1e-100
        self._first = scale.copy()
        self._growths = np.zeros(scale.size, int)
        self._settled = np.zeros(scale.size, bool)

    def revise(
        self, variables: Indices, slopes: Array, bends: Array, sigma: Array, unrounded: bool
    ) -> bool:
        """Take the differences along `variables`, a row each. True if any scale changed.

        `unrounded` says that the outputs come at full precision, so that no effect can hide.
        """
        before = self.scale.copy()
        effects = np.abs(slopes) + np.abs(np.nan_to_num(bends)) / 2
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
        if np.isnan(effect).any():
            self.scale[variable], self._settled[variable] = max(scale / _GROWTH, first), True
        elif (effect > np.maximum(_VISIBLE * sigma, usual / _IMBALANCE)).any():
            excess = effect / np.maximum(2 * _VISIBLE * sigma, _FAIR_SHARE * usual)
            overshoot = float(np.where(curved, np.sqrt(excess), excess).max())
            if self._growths[variable] and overshoot > SLACK:
                self.scale[variable] = max(scale / overshoot, scale / _GROWTH, first)
            self._settled[variable] = True
        elif self._may_grow(variable, bool((effect > _VISIBLE * sigma).any())):
            self.scale[variable] = min(scale * _GROWTH, self._width[variable])
            self._growths[variable] += 1
        else:
            # A variable may have no effect until others move: that says nothing of its scale.
            if (effect <= _VISIBLE * sigma).all() and np.isinf(self._width[variable]):
                self.scale[variable] = first
            self._settled[variable] = True

    def _may_grow(self, variable: int, seen: bool) -> bool:
        scale, growths = self.scale[variable], self._growths[variable]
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
