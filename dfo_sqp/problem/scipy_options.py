"""The options of SciPy's own methods, so that its users need change only `method=`."""

import warnings
from typing import Any

from .spelling import unknown

# Those of SLSQP, COBYLA and COBYQA that mean something here, and what.
_MEANINGS = {
    "ftol": "tol",
    "rhobeg": "x_scale",
    "initial_tr_radius": "x_scale",
    "maxfun": "maxfev",
}
# The solver measures or decides these itself.
_UNUSED = (
    "eps", "finite_diff_rel_step", "iprint", "catol", "rhoend", "f_target", "target", "scale",
    "final_tr_radius", "feasibility_tol", "nb_points", "filter_size", "store_history",
    "history_size", "debug",
)  # fmt: skip


def translated(options: dict[str, Any], own: dict[str, Any], known: list[str]) -> dict[str, Any]:
    """The `own` options, with those left at None filled in from SciPy's."""
    own, unused = own.copy(), []
    for name, value in options.items():
        if name in ("hess", "hessp"):  # SciPy passes both to every method
            if value is not None:
                warnings.warn(f"dfo-sqp does not use {name}.", RuntimeWarning, stacklevel=3)
        elif name in _MEANINGS and own[_MEANINGS[name]] is None:
            own[_MEANINGS[name]] = value
        elif name in _MEANINGS or name in _UNUSED:
            unused.append(name)
        else:
            raise TypeError(f"minimize: {unknown('option', name, known)}")
    if unused:
        warnings.warn(f"dfo-sqp ignores the options {', '.join(unused)}.", stacklevel=3)
    return own
