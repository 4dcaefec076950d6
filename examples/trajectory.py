"""Land a rocket with the least fuel: 24 thrusts, two equalities, and a limit on the way."""

import numpy as np
from scipy.optimize import minimize

import dfo_sqp

STEPS, SECONDS, GRAVITY, DRAG = 24, 12.0, 9.81, 0.002
# It must end on the ground and at rest, and stay above the ground until then.
LOWER, UPPER = np.zeros(STEPS), np.append([0.0, 0.0], np.full(STEPS - 2, np.inf))
START, BOUNDS = np.full(STEPS, 12.0), [(0.0, 25.0)] * STEPS


def fly(thrusts):
    """The fuel; and the last height, the last speed and the heights on the way."""
    heights, speed, step = [300.0], -40.0, SECONDS / STEPS
    for thrust in thrusts:
        speed += step * (thrust - GRAVITY - DRAG * speed * abs(speed))
        heights.append(heights[-1] + step * speed)
    fuel = step * np.sum(thrusts + 0.02 * thrusts**2)  # the engine is less efficient at full power
    return fuel, np.array([heights[-1], speed, *heights[1:-2]])


def simulate(thrusts):
    """As a program would print it, with three decimals."""
    fuel, states = fly(thrusts)
    return round(fuel, 3), states.round(3)


if __name__ == "__main__":
    result = dfo_sqp.minimize(
        simulate, START, bounds=BOUNDS, constraints=dfo_sqp.OutputConstraint(LOWER, UPPER)
    )
    print(result.message)
    limits = [
        {"type": "eq", "fun": lambda x: fly(x)[1][:2]},
        {"type": "ineq", "fun": lambda x: fly(x)[1][2:]},
    ]
    exact = minimize(
        lambda x: fly(x)[0], START, method="SLSQP", bounds=BOUNDS, constraints=limits, tol=1e-10
    )
    print(f"Fuel: {result.fun:.2f} after {result.nfev} runs. With every digit: {exact.fun:.2f}.")
