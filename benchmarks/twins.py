"""Accurate runs with and without a cheap twin, on the cases of `posed` that have light noise.

The twin is smoothly off, as a coarse mesh is: its variables are shifted by up to 0.05 of their
lengths, and its outputs scaled by about 3%. It is good to five digits of the start's gap.
"""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.optimize import Bounds

import dfo_sqp

from .posed.cases import Case

NUMBERS = range(9000, 9060)


class TwinnedCase(Case):
    def __init__(self, number):
        super().__init__(number, "full")
        rng, size = np.random.default_rng([number, 2]), self.x0.size
        self._waves = rng.normal(size=(size, size + 1))
        self._gains = 1 + 0.03 * rng.normal(size=1 + self.limits)
        self.tol = self._scale[0] * self._share * self._gap

    def coarse(self, x):
        z = self._hidden(np.asarray(x, float))
        shift = 0.05 * np.sin(self._waves @ np.append(1, z / z.size**0.5))
        with np.errstate(all="ignore"):
            values = self._gains * self.family.outputs(z + shift)
        last_digit = 1e-5 * np.append(self._gap, np.ones(self.limits))
        values = np.round(values / last_digit) * last_digit
        return self._scale * (values + self._offset * np.eye(values.size)[0])


def solved(number, with_twin):
    warnings.simplefilter("ignore")
    case = TwinnedCase(number)
    if case.noise == "heavy" or case.trouble != "none":
        return None

    def split(simulator):
        return lambda x: ((v := simulator(x))[0], v[1:]) if case.limits else simulator(x)[0]

    result = dfo_sqp.minimize(
        split(case),
        case.x0,
        bounds=Bounds(case.lower, case.upper),
        constraints=[dfo_sqp.OutputConstraint(ub=0)] * bool(case.limits),
        tol=case.tol,
        maxfev=case.budget,
        coarse=split(case.coarse) if with_twin else None,
    )
    error, size = case.error(result.x), case.x0.size + 1
    counts = result.nfev / size, result.coarse_nfev / size
    return with_twin, *counts, error <= 1, result.success and error > 5


def main():
    jobs = (delayed(solved)(number, twin) for number in NUMBERS for twin in (False, True))
    columns = ["twin", "runs", "coarse runs", "solved", "false successes"]
    table = pd.DataFrame(filter(None, Parallel(-1)(jobs)), columns=columns).groupby("twin")
    print(f"{table.size().max()} cases. Runs are medians, over n + 1.")
    print(table.agg(dict.fromkeys(columns[1:3], "median") | dict.fromkeys(columns[3:], "sum")))
