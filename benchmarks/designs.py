"""Designs with equalities, many limits and up to 40 variables, beside SLSQP and COBYQA.

Each is judged by its true values, against what SLSQP finds on the same design without noise.
"""

import functools
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import optimize

import dfo_sqp

NOISE, SIZES, RUNS_EACH = 1e-5, (10, 24, 40), 40
# A design is solved if this share of the start's gap is left, and it meets its limits this closely.
GAP, VIOLATION = 1e-3, 10 * NOISE


@dataclass(frozen=True)
class Design:
    """`outputs` has the objective, then the `equalities`, then values that must be at most 0."""

    outputs: Callable
    start: np.ndarray
    bounds: optimize.Bounds
    equalities: int


def mast(size):
    """The lightest tube of so many sections, under a stress limit in each and one on its sway."""
    heights = (np.arange(size) + 0.5) / size
    moments = (1 - heights) + 0.5 * (1 - heights) ** 2 + 0.02

    def outputs(radii):
        sway = np.mean(moments * (1 - heights) / radii**4)
        return np.hstack([np.mean(radii**2), moments / radii**3 / 1.1 - 1, sway / 0.55 - 1])

    return Design(outputs, np.full(size, 1.5), optimize.Bounds(0.1, 3.0), 0)


def chain(size):
    """A hanging chain whose links keep their length. The variables are the places of its joints."""
    links = size // 2 + 1

    def outputs(joints):
        across, up = np.hstack([0, joints[::2], 1]), np.hstack([0, joints[1::2], 0.2])
        stretch = (np.diff(across) ** 2 + np.diff(up) ** 2) * (links / 1.5) ** 2 - 1
        return np.append(up.mean(), stretch)

    along = np.arange(1, links) / links
    start = np.column_stack([along, 0.2 * along - 0.3 * np.sin(np.pi * along)]).ravel()
    return Design(outputs, start, optimize.Bounds(-2.0, 2.0), links)


def swing(size):
    """The least effort that brings a pendulum to rest at an angle, under a limit on its speed."""

    def outputs(torques):
        angle, speeds, step = 0.0, [0.0], 4 / size
        for torque in torques:
            speeds.append(speeds[-1] + step * (torque - np.sin(angle) - 0.1 * speeds[-1]))
            angle += step * speeds[-1]
        return np.hstack([np.mean(torques**2), angle - 2, speeds[-1], np.array(speeds[1:]) - 0.9])

    return Design(outputs, np.full(size, 0.3), optimize.Bounds(-3.0, 3.0), 2)


def limits_of(design):
    count = design.outputs(design.start).size - 1
    return np.where(np.arange(count) < design.equalities, 0.0, -np.inf), np.zeros(count)


def ours(design, run, budget):
    return dfo_sqp.minimize(
        lambda x: ((values := run(x))[0], values[1:]),
        design.start,
        bounds=design.bounds,
        constraints=dfo_sqp.OutputConstraint(*limits_of(design)),
        maxfev=budget,
    )


def slsqp(design, run, budget, noise=NOISE):
    """On central differences whose step suits the noise, which it is told."""
    values = functools.cache(lambda key: run(np.array(key)))
    arms = noise ** (1 / 3) * np.eye(design.start.size)

    def slopes(x):
        rises = [values(tuple(x + arm)) - values(tuple(x - arm)) for arm in arms]
        return np.transpose(rises) / (2 * arms[0, 0])

    def part(kind, rows):
        return {
            "type": kind,
            "fun": lambda x: -values(tuple(x))[rows],
            "jac": lambda x: -slopes(x)[rows],
        }

    split = 1 + design.equalities
    return optimize.minimize(
        lambda x: values(tuple(x))[0],
        design.start,
        jac=lambda x: slopes(x)[0].copy(),
        method="SLSQP",
        bounds=design.bounds,
        constraints=[part("eq", slice(1, split)), part("ineq", slice(split, None))],
        options={"maxiter": budget // (2 * len(arms) + 1), "ftol": noise},
    )


def cobyqa(design, run, budget):
    values = functools.cache(lambda key: run(np.array(key)))
    limits = optimize.NonlinearConstraint(lambda x: values(tuple(x))[1:], *limits_of(design))
    return optimize.minimize(
        lambda x: values(tuple(x))[0],
        design.start,
        method="COBYQA",
        bounds=design.bounds,
        constraints=limits,
        options={"maxfev": budget},
    )


def measure(family, size, solver):
    warnings.simplefilter("ignore")
    design, rng, runs = family(size), np.random.default_rng(size), 0
    lower, upper = limits_of(design)
    least = slsqp(design, design.outputs, 10**6, 1e-13).fun
    allowed = max(GAP * abs(design.outputs(design.start)[0] - least), 10 * NOISE)

    def run(x):
        nonlocal runs
        runs += 1
        return design.outputs(x) + rng.uniform(-NOISE, NOISE, lower.size + 1)

    began = time.process_time()
    found = design.outputs(solver(design, run, RUNS_EACH * (size + 1)).x)
    violation = np.maximum(lower - found[1:], found[1:] - upper).max()
    return {
        "design": family.__name__,
        "variables": size,
        "solver": solver.__name__,
        "error": max((found[0] - least) / allowed, violation / VIOLATION, 0.0),
        "runs": runs,
        "ms": 1e3 * (time.process_time() - began) / runs,
    }


def main():
    jobs = (
        delayed(measure)(family, size, solver)
        for family in (mast, chain, swing)
        for size in SIZES
        for solver in (ours, slsqp, cobyqa)
    )
    table = pd.DataFrame(Parallel(-1, batch_size=1)(jobs))
    print("A design is solved at an error of 1 or less.")
    print(table.pivot(index=["design", "variables"], columns="solver").round(2).to_string())
