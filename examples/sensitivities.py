"""Differentiate a float32 computation, then rescue L-BFGS-B on another."""

import numpy as np
from scipy import optimize

import dfo_sqp

LINKS = np.eye(8) - np.eye(8, k=-1)


def stretch(stiffness):
    """How far a unit force pulls the end of a chain of springs, solved in single precision."""
    matrix = (LINKS.T * stiffness @ LINKS).astype(np.float32)
    return float(np.linalg.solve(matrix, np.eye(8, dtype=np.float32)[-1])[-1])


springs = np.geomspace(1, 30, 8)
truth = -1 / springs**2
print(f"{'':15}{'worst error':>12}{'its bound':>12}{'runs':>6}")
for method in ("forward", "central", "richardson"):
    found = dfo_sqp.gradient(stretch, springs, method=method, bounds=[(0.1, None)] * 8)
    worst = np.argmax(abs(found.value - truth))
    error = abs(found.value - truth)[worst]
    print(f"{method:15}{error:12.1e}{found.error[worst]:12.1e}{found.nfev:6}")
print(f"{'approx_fprime':15}{abs(optimize.approx_fprime(springs, stretch) - truth).max():12.1e}")


def single_precision(x):
    return float(optimize.rosen(x.astype(np.float32)) + np.float32(1))


for name, jac in (("its own", None), ("dfo-sqp's", dfo_sqp.FiniteDifferences(single_precision))):
    end = optimize.minimize(single_precision, [-1.2, 1.0], jac=jac, method="L-BFGS-B").x
    print(f"L-BFGS-B with {name} differences ends {np.linalg.norm(end - 1):.0e} from the minimum")
