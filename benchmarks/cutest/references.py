"""Draw a new set of problems, with the local minimum that SLSQP reaches from exact derivatives.

python -m benchmarks.cutest.references > new.jsonl
"""

import inspect
import json
import signal
import warnings
from importlib import resources
from pathlib import Path

import numpy as np
import pandas as pd
from optiprofiler.problem_libs.s2mpj import s2mpj_load
from scipy import optimize

from .problems import load

SECONDS_EACH = 3


def reference(name):
    """The minimum and its multipliers' 1-norm, or None unless the KKT conditions hold there."""
    problem, public = load(name), s2mpj_load(name)
    sif = inspect.getclosurevars(public._fun).nonlocals["p"]
    count, size = problem.lb.size, problem.x0.size

    def jacobian(x):
        if not count:
            return np.empty((0, size))
        return sif.cJx(x)[1].toarray()[np.setdiff1d(np.arange(sif.m), sif.lincons).astype(int)]

    curved = optimize.NonlinearConstraint(
        lambda x: problem.exact(x)[1:], problem.lb, problem.ub, jacobian
    )
    constraints = [curved] if count else []
    if len(problem.A):
        constraints.append(optimize.LinearConstraint(problem.A, problem.a_lb, problem.a_ub))
    x = optimize.minimize(
        lambda x: problem.exact(x)[0],
        problem.x0,
        jac=public.grad,
        bounds=optimize.Bounds(problem.xl, problem.xu),
        constraints=constraints,
        method="SLSQP",
        options={"ftol": 1e-12, "maxiter": 300},
    ).x
    outputs, gradient = problem.exact(x), public.grad(x)
    if not problem.violation(x, outputs[1:]) < 1e-7 or abs(x).max() > 1e6:
        return None
    normals = np.vstack([jacobian(x), problem.A, np.eye(size)])
    values = np.r_[outputs[1:], problem.A @ x, x]
    low = values - np.r_[problem.lb, problem.a_lb, problem.xl] < 1e-6
    high = np.r_[problem.ub, problem.a_ub, problem.xu] - values < 1e-6
    active, pulls = low | high, np.zeros(len(normals))
    if active.any():
        signs = np.where(high, -np.inf, 0)[active], np.where(low, np.inf, 0)[active]
        pulls[active] = optimize.lsq_linear(normals[active].T, gradient, signs, method="bvls").x
    residual = abs(gradient - normals.T @ pulls).max()
    if not residual < 1e-5 * max(1, abs(gradient).max()) or abs(pulls).max() > 1e6:
        return None
    return {
        "name": name,
        "n": size,
        "m": count,
        "f": outputs[0],
        "multipliers": abs(pulls[:count]).sum(),
    }


def too_slow(*_):
    raise TimeoutError


def main():
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGALRM, too_slow)
    listing = resources.files("optiprofiler.problem_libs.s2mpj") / "probinfo_python.csv"
    used = {
        json.loads(line)["name"]
        for path in Path(__file__).parent.glob("*.jsonl")
        for line in path.open()
    }
    table = pd.read_csv(listing).query(
        "2 <= dim <= 20 and mnlcon <= 20 and mlcon <= 30 and not isfeasibility == 1"
    )
    table = table[~table.problem_name.isin(used)].sample(frac=1, random_state=0)
    wanted = {True: 75, False: 25}  # with and without nonlinear constraints
    for name, curved in zip(table.problem_name, table.mnlcon > 0, strict=True):
        signal.alarm(SECONDS_EACH)
        try:
            found = reference(name) if wanted[curved] else None
        except Exception:  # a problem that cannot be loaded or solved has no reference
            found = None
        signal.alarm(0)
        if found:
            wanted[curved] -= 1
            print(json.dumps(found), flush=True)


if __name__ == "__main__":
    main()
