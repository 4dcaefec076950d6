"""How fast should each of three desks in a row serve? A discrete-event model, in SimPy.

Speed costs money and so does waiting. Queueing theory has the answer, so the two solves can be
judged: one with new random numbers in every run, and one in which the solver chooses the seeds.
"""

import numpy as np
import simpy

import dfo_sqp

PRICES = np.array([0.25, 0.5, 1.0])  # of a unit of each desk's rate; a unit of waiting costs 1
CUSTOMERS, WARM_UP = 250, 50  # one arrives in each unit of time, on average
START, BOUNDS = [5.0, 5.0, 5.0], [(1.3, None)] * 3


def simulate(rates, seed=None):
    """The cost of the rates, plus the mean time that a customer spends."""
    rng = np.random.default_rng(seed)
    # Drawn ahead, so that a customer is the same one whatever the rates: that makes runs pair.
    arrivals, work = rng.exponential(size=CUSTOMERS).cumsum(), rng.exponential(size=(CUSTOMERS, 3))
    office, stays = simpy.Environment(), []
    desks = [simpy.Resource(office) for _ in rates]

    def customer(arrival, times):
        yield office.timeout(arrival)
        for desk, time in zip(desks, times, strict=True):
            with desk.request() as turn:
                yield turn
                yield office.timeout(time)
        stays.append(office.now - arrival)

    for arrival, times in zip(arrivals, work / rates, strict=True):
        office.process(customer(arrival, times))
    office.run()
    return PRICES @ rates + np.mean(stays[WARM_UP:])


def excess(rates):
    """The true cost over the least, by Burke's theorem: each desk is an M/M/1 queue."""
    best = 1 + PRICES**-0.5
    return PRICES @ (rates - best) + np.sum(1 / (rates - 1) - 1 / (best - 1))


def solve(seeded, trial, maxfev=200):
    fresh = np.random.default_rng(trial)
    fun = simulate if seeded else lambda rates: simulate(rates, fresh)
    return dfo_sqp.minimize(fun, START, bounds=BOUNDS, seeded=seeded, maxfev=maxfev, rng=trial)


if __name__ == "__main__":
    print(f"The start costs {excess(np.array(START)):.2f} too much. Medians of 7 solves:")
    for seeded in (False, True):
        results = [solve(seeded, trial) for trial in range(7)]
        cost, runs = np.median([(excess(one.x), one.nfev) for one in results], axis=0)
        print(f"  seeded={seeded}: {cost:.4f} too much, after {runs:.0f} runs")
