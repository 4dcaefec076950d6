"""The options of SciPy's own methods, so that its users need change only one name."""

import warnings
from typing import Any

from .spelling import unknown

# Those that mean something here, and what: of SLSQP, COBYLA and COBYQA, and of SciPy's fits.
_MEANINGS = {
    "ftol": "tol",
    "rhobeg": "x_scale",
    "initial_tr_radius": "x_scale",
    "maxfun": "maxfev",
}
_FIT_MEANINGS = _MEANINGS | {"ftol": "ftol", "max_nfev": "maxfev"}
# The solver measures or decides these itself.
_UNUSED = (
    "eps", "finite_diff_rel_step", "iprint", "catol", "rhoend", "f_target", "target", "scale",
    "final_tr_radius", "feasibility_tol", "nb_points", "filter_size", "store_history",
    "history_size", "debug",
)  # fmt: skip
_FIT_UNUSED = (
    *_UNUSED, "xtol", "gtol", "method", "diff_step", "tr_solver", "tr_options", "jac_sparsity",
    "epsfcn", "factor", "diag",
)  # fmt: skip
_ONLY_COBYLA = {"rhobeg", "catol", "rhoend"}


def translated(
    options: dict[str, Any], own: dict[str, Any], known: list[str], fit: bool
) -> dict[str, Any]:
    """The `own` options, with those left at None filled in from SciPy's."""
    meanings, ignored = (_FIT_MEANINGS, _FIT_UNUSED) if fit else (_MEANINGS, _UNUSED)
    own, unused = own.copy(), []
    for name, value in options.items():
        if name in ("hess", "hessp"):  # SciPy passes both to every method
            if value is not None:
                warnings.warn(f"dfo-sqp does not use {name}.", RuntimeWarning, stacklevel=4)
        elif name in meanings and own.get(meanings[name]) is None:
            own[meanings[name]] = value
        elif name in meanings or name in ignored:
            unused += [name] * (value is not None)
        else:
            entry = "least_squares" if fit else "minimize"
            raise TypeError(f"{entry}: {unknown('option', name, known)}")
    notes = [f"dfo-sqp ignores the options {', '.join(unused)}."] * bool(unused)
    if _ONLY_COBYLA & options.keys() and own["maxiter"] is not None and own["maxfev"] is None:
        notes.append(
            "maxiter counts iterations here, and runs in COBYLA. To limit runs, give maxfev."
        )
    if notes:
        warnings.warn(" ".join(notes), stacklevel=4)
    return own
