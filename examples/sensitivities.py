"""Differentiate through an adaptive integrator, then rescue L-BFGS-B on a float32 model."""

import numpy as np
from oscillator import simulate
from scipy import optimize

import dfo_sqp


def cost(force, tolerance=1e-5):
    return simulate(force, tolerance)[0]


force = np.array([-0.2, 0.6, 0.8, 0.4, 0.1, 0.1])
truth = dfo_sqp.gradient(cost, force, args=1e-11).value
print(f"{'':15}{'worst error':>12}{'its bound':>12}{'runs':>6}")
for method in ("forward", "central", "richardson"):
    found = dfo_sqp.gradient(cost, force, method=method)
    worst = np.argmax(abs(found.value - truth))
    error = abs(found.value - truth)[worst]
    print(f"{method:15}{error:12.1e}{found.error[worst]:12.1e}{found.nfev:6}")
print(f"{'approx_fprime':15}{abs(optimize.approx_fprime(force, cost) - truth).max():12.1e}")


def single_precision(x):
    return float(optimize.rosen(x.astype(np.float32)) + np.float32(1))


for name, jac in (("its own", None), ("dfo-sqp's", dfo_sqp.FiniteDifferences(single_precision))):
    end = optimize.minimize(single_precision, [-1.2, 1.0], jac=jac, method="L-BFGS-B").x
    print(f"L-BFGS-B with {name} differences ends {np.linalg.norm(end - 1):.0e} from the minimum")
