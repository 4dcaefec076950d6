"""Bring a Van der Pol oscillator to rest with the least effort, beside SciPy's SLSQP.

No noise is added. It comes from the integrator, which picks its own steps at a loose tolerance.
"""

import numpy as np
from scipy import optimize
from scipy.integrate import solve_ivp

import dfo_sqp

KNOTS = np.linspace(0, 5, 6)


def simulate(force, tolerance=1e-5):
    """The cost, and the position and speed at the end, for a force given at the knots."""

    def motion(time, state):
        position, speed, _ = state
        push = np.interp(time, KNOTS, force)
        return speed, (1 - position**2) * speed - position + push, position**2 + speed**2 + push**2

    end = solve_ivp(motion, (0, 5), [1, 0, 0], rtol=tolerance, atol=tolerance / 10).y[:, -1]
    return end[2], end[:2]


def solve_all():
    """Each solver's answer and its runs, and the answer from an accurate simulator."""
    start, bounds = np.zeros(KNOTS.size), [(-1, 1)] * KNOTS.size

    def slsqp(tolerance, **options):
        runs = {}

        def run(x):
            if x.tobytes() not in runs:
                runs[x.tobytes()] = simulate(x, tolerance)
            return runs[x.tobytes()]

        at_rest = {"type": "eq", "fun": lambda x: run(x)[1]}
        found = optimize.minimize(
            lambda x: run(x)[0],
            start,
            method="SLSQP",
            bounds=bounds,
            constraints=at_rest,
            options=options,
        )
        return found.x, len(runs)

    ours = dfo_sqp.minimize(
        simulate, start, bounds=bounds, constraints=dfo_sqp.OutputConstraint(0, 0)
    )
    print(ours, end="\n\n")
    return {
        "dfo-sqp": (ours.x, ours.nfev),
        "SLSQP": slsqp(1e-5),
        "SLSQP, accurate simulator": slsqp(1e-10, eps=1e-5, ftol=1e-8),
    }


if __name__ == "__main__":
    answers = solve_all()
    print(f"{'checked at tolerance 1e-10':28}{'cost':>8}{'miss':>10}{'runs':>7}")
    for name, (force, runs) in answers.items():
        cost, end = simulate(force, 1e-10)
        print(f"{name:28}{cost:8.4f}{abs(end).max():10.1e}{runs:7}")
