"""Convex problems in tidy coordinates z, each built around a minimum that is known exactly.

`outputs(z)` gives the objective, less its minimum, and then constraints that must be at most 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np


@dataclass(frozen=True)
class Family:
    """The minimum is at `best`, and `pull` is the sum of its multipliers.

    With `positive`, the user's variables are the exponentials of z.
    """

    outputs: Callable
    best: np.ndarray
    start: np.ndarray
    pull: float
    positive: bool = False
    levels: tuple = ()  # the values of z that each of the first variables may take


def sizing(rng, size):
    """Sums of products of powers, as for weights and stresses. They are convex in logarithms."""
    count = int(rng.integers(1, min(size, 4) + 1))
    exponents = rng.choice([-2, -1, 0, 0, 0.5, 1], (count, 3, size))
    shares, pulls = rng.dirichlet(np.ones(3), count), rng.uniform(0.3, 2, count)
    slope = pulls @ np.einsum("ct,cts->cs", shares, exponents)
    # Each variable costs a rising and a falling power, whose slopes balance the constraints'.
    rising = rng.uniform(0.2, 1, size) + np.maximum(-slope, 0)
    falling = rising + slope

    def outputs(z):
        cost = rising @ np.expm1(z) + falling @ np.expm1(-z)
        return np.append(cost, (shares * np.exp(exponents @ z)).sum(axis=1) - 1)

    return Family(outputs, np.zeros(size), rng.uniform(-1, 1, size), pulls.sum(), positive=True)


def bowl(rng, size):
    """A turned bowl with straight walls far out, pressed against up to three balls."""
    turn = np.linalg.qr(rng.normal(size=(size, size)))[0] * np.geomspace(0.5, 3, size)
    centres = rng.normal(size=(int(rng.integers(min(size, 4))), size))
    centres *= 2 / np.linalg.norm(centres, axis=1, keepdims=True)
    pulls = rng.uniform(0.2, 1, len(centres))

    def outputs(z):
        walls = np.sum(np.hypot(1, z @ turn) - 1) + 0.05 * z @ z
        return np.append(walls + pulls @ centres @ z / 2, (z @ z - 2 * centres @ z) / 4)

    return Family(outputs, np.zeros(size), rng.uniform(-1.5, 1.5, size), pulls.sum())


def waves(rng, size):
    """Coupled angles. Every local minimum is as low as any other."""
    coupling = np.eye(size) + np.diag(rng.uniform(-0.6, 0.6, size - 1), 1)
    weights = rng.uniform(0.3, 2, size)

    def outputs(z):
        return np.array([weights @ (1 - np.cos(coupling @ z))])

    return Family(outputs, np.zeros(size), rng.uniform(-1.2, 1.2, size), 0.0)


def desks(rng, size):
    """The cheapest service rates with a limit on the time in queues, which has a pole."""
    prices, loads = rng.uniform(0.5, 2, size), rng.uniform(0.4, 0.75, size)
    # At z = 0 each wait falls as fast as its price rises.
    waits = prices * (1 - loads) ** 2
    allowed = np.sum(waits / (1 - loads))

    def outputs(z):
        spare = np.maximum(np.exp(z) - loads, 1e-3)
        return np.array([prices @ np.expm1(z), np.sum(waits / spare) / allowed - 1])

    return Family(outputs, np.zeros(size), rng.uniform(0.2, 1, size), allowed, positive=True)


def stepped(rng, size):
    """A quadratic under one limit, whose first variables take seven values each.

    For each of their settings the others have a closed form, so all settings can be compared.
    """
    whole = min(size - 1, int(rng.integers(2, 5)))
    root = rng.normal(size=(size, size)) / size**0.5 + np.eye(size)
    hessian, normal = root @ root.T + 0.2 * np.eye(size), rng.normal(size=size) / size**0.5
    target = rng.uniform(-0.7, 0.7, size)
    level = normal @ target - 0.3
    levels = (np.linspace(-1.5, 1.5, 7),) * whole
    settings = np.array(list(product(*levels)))
    inverse, own = np.linalg.inv(hessian[whole:, whole:]), normal[whole:]
    free = target[whole:] - (settings - target[:whole]) @ hessian[:whole, whole:] @ inverse
    pulls = np.maximum(settings @ normal[:whole] + free @ own - level, 0) / (own @ inverse @ own)
    points = np.hstack([settings, free - np.outer(pulls, inverse @ own)])
    costs = ((points - target) @ hessian * (points - target)).sum(axis=1) / 2
    row = costs.argmin()

    def outputs(z):
        cost = (z - target) @ hessian @ (z - target) / 2
        return np.array([cost - costs[row], normal @ z - level])

    start = np.append(rng.choice(levels[0], whole), rng.uniform(-1.5, 1.5, size - whole))
    return Family(outputs, points[row], start, pulls[row], levels=levels)


CONTINUOUS = (sizing, bowl, waves, desks)
