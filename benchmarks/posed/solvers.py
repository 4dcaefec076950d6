"""One adapter for each solver: (case) -> (x, success). None is told the noise or any length."""

import functools

import numpy as np
from scipy import optimize

import dfo_sqp


def ours(case):
    def simulator(x):
        values = case(x)
        return (values[0], values[1:]) if case.limits else values[0]

    result = dfo_sqp.minimize(
        simulator,
        case.x0,
        bounds=optimize.Bounds(case.lower, case.upper),
        constraints=[dfo_sqp.OutputConstraint(ub=0)] * bool(case.limits),
        integrality=case.whole if case.whole.any() else None,
        maxfev=case.budget,
    )
    return result.x, result.success


def cobyqa(case):
    import cobyqa

    run = functools.cache(case)  # it asks for the objective and the constraints separately
    limit = optimize.NonlinearConstraint(lambda x: run(tuple(x))[1:], -np.inf, 0)
    result = cobyqa.minimize(
        lambda x: run(tuple(x))[0],
        case.x0,
        bounds=optimize.Bounds(case.lower, case.upper),
        constraints=[limit] * bool(case.limits),
        options={"maxfev": case.budget, "scale": case.bounds == "box"},
    )
    return result.x, result.success


def run_nomad(function, x0, lower, upper, budget, *settings):
    """NOMAD 4 on a function that gives a vector. Returns what `PyNomad.optimize` does."""
    import PyNomad

    def blackbox(point):
        values = function(np.array([point.get_coord(k) for k in range(point.size())]))
        point.setBBO(" ".join(map(repr, values.tolist())).encode())
        return int(np.isfinite(values).all())

    settings = [*settings, f"MAX_BB_EVAL {budget}", "DISPLAY_DEGREE 0"]
    return PyNomad.optimize(blackbox, list(x0), list(lower), list(upper), settings)


def nomad(case):
    kinds = " ".join("I" if whole else "R" for whole in case.whole)
    settings = f"BB_INPUT_TYPE ( {kinds} )", "BB_OUTPUT_TYPE OBJ" + " PB" * case.limits
    found = run_nomad(case, case.x0, case.lower, case.upper, case.budget, *settings)
    return (found["x_best_feas"] or found["x_best_infeas"] or [case.x0])[0], False


SOLVERS = {"dfo-sqp": ours, "COBYQA": cobyqa, "NOMAD": nomad}
