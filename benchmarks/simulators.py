"""Four simulators whose noise is their own. Each gives [f, *c], with every c at most 0."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse, stats
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import cg, spsolve


@dataclass(frozen=True)
class Simulator:
    """`run(x, rng)` is the cheap, noisy model. With no generator, it is accurate."""

    run: Callable
    start: tuple
    bounds: tuple
    noisiest: int = 0  # the output that the tools for one output are tried on


def reactor(x, rng=None):
    """A stiff batch reactor, A <-> B -> C -> D: the most C, with the waste D limited."""
    *heats, duration = x

    def rates(time, y):
        heat = np.interp(time, [0, 0.5, 1], heats)
        fast, wanted, waste = 2e3 * (y[0] - 2 * y[1]), 3 * heat * y[1], 0.4 * heat**2 * y[2] ** 2
        return duration * np.array([-fast, fast - wanted, wanted - waste, waste])

    tolerance = 1e-11 if rng is None else 1e-3
    end = solve_ivp(rates, (0, 1), [1, 0, 0, 0], "LSODA", rtol=tolerance, atol=tolerance / 10).y[
        :, -1
    ]
    return np.array(
        [0.03 * duration + 0.01 * np.sum(np.diff(heats) ** 2) - end[2], end[3] / 0.1 - 1]
    )


def heat_sink(x, rng=None, cells=16):
    """A grainy plate with four strips of conductor, by conjugate gradients: coolest on a budget."""
    links = sparse.eye(cells) - sparse.eye(cells, k=-1)  # the first link is to a cold edge
    slopes = sparse.vstack([sparse.kron(links, np.eye(cells)), sparse.kron(np.eye(cells), links)])
    grain = np.random.default_rng(0).lognormal(0, 1.5, 2 * cells**2)
    conductivity = grain * np.tile(np.repeat(x, cells**2 // 4), 2)
    matrix = (slopes.T @ sparse.diags(conductivity) @ slopes).tocsr()
    source = np.outer(np.linspace(0.2, 2, cells), np.linspace(0.5, 1.5, cells)).ravel() / 100
    heat = spsolve(matrix, source) if rng is None else cg(matrix, source, rtol=1e-1)[0]
    return np.array([np.mean(heat**4) ** 0.25, np.mean(np.square(x)) / 2 - 1])


def cantilever(x, rng=None, elements=10):
    """A stepped beam of finite elements in float32: lightest with its tip's deflection limited."""
    kind = np.float64 if rng is None else np.float32
    heights = np.repeat(np.asarray(x, kind), elements // len(x))
    h = 1 / elements
    shape = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    element = (np.array(shape) * np.outer([1, h, 1, h], [1, h, 1, h]) / h**3).astype(kind)
    matrix = np.zeros((2 * elements + 2,) * 2, kind)
    for index, height in enumerate(heights):
        matrix[2 * index : 2 * index + 4, 2 * index : 2 * index + 4] += height**3 * element
    load = np.zeros(2 * elements, kind)
    load[-2] = 3
    return np.array([heights.mean(), np.linalg.solve(matrix[2:, 2:], load)[-2] - 1], float)


def stock(x, rng=None, days=4000):
    """Monte Carlo over random demand: the cheapest stock of three goods with few shortages."""
    means, spreads, prices = np.array([[3, 5, 4], [1, 2, 0.7], [1, 0.5, 2]])
    if rng is None:
        z = (x - means) / spreads
        short = spreads * (stats.norm.pdf(z) - z * stats.norm.sf(z))
    else:
        short = np.maximum(rng.normal(means, spreads, (days, 3)) - x, 0).mean(axis=0)
    return np.array([prices @ (x + 3 * short) / 20, short.sum() / 0.3 - 1])


SIMULATORS = {
    "stiff ODE": Simulator(reactor, (1.0, 1.0, 1.0, 2.0), ((0.2, 4),) * 3 + ((0.5, 8),)),
    "PDE, stopped early": Simulator(heat_sink, (1.0,) * 4, ((0.2, 4),) * 4),
    "float32": Simulator(cantilever, (1.2,) * 5, ((0.2, 3),) * 5, 1),
    "Monte Carlo": Simulator(stock, (5.0, 7.0, 6.0), ((1, 12),) * 3, 1),
}
