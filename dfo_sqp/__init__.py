"""Optimize a noisy black-box simulator under constraints, from function values alone."""

import logging
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from noise_estimation import SimulationFailed, estimate_noise

    from .ask_tell import Optimizer
    from .curves import curve_fit
    from .derivatives import gradient, hessian, jacobian
    from .differences.derivative import Derivative
    from .evaluation.journal_format import JournalError
    from .evaluation.journal_runs import JournalRuns, read_journal
    from .external.program import ExternalProgram
    from .finite_differences import FiniteDifferences
    from .fitting import least_squares
    from .optimize import minimize
    from .problem.constraints import OutputConstraint
    from .reference import reference_sqp
    from .sqp.status import Status
    from .studies.tradeoff import tradeoff
    from .worst_cases import minimax

# Each name is loaded on first use, so that the command and worker processes start without SciPy.
_HOMES = {
    "Derivative": ".differences.derivative",
    "ExternalProgram": ".external.program",
    "FiniteDifferences": ".finite_differences",
    "JournalError": ".evaluation.journal_format",
    "JournalRuns": ".evaluation.journal_runs",
    "Optimizer": ".ask_tell",
    "OutputConstraint": ".problem.constraints",
    "SimulationFailed": "noise_estimation",
    "Status": ".sqp.status",
    "curve_fit": ".curves",
    "estimate_noise": "noise_estimation",
    "gradient": ".derivatives",
    "hessian": ".derivatives",
    "jacobian": ".derivatives",
    "least_squares": ".fitting",
    "minimax": ".worst_cases",
    "minimize": ".optimize",
    "read_journal": ".evaluation.journal_runs",
    "reference_sqp": ".reference",
    "tradeoff": ".studies.tradeoff",
}
__all__ = [
    "Derivative",
    "ExternalProgram",
    "FiniteDifferences",
    "JournalError",
    "JournalRuns",
    "Optimizer",
    "OutputConstraint",
    "SimulationFailed",
    "Status",
    "curve_fit",
    "estimate_noise",
    "gradient",
    "hessian",
    "jacobian",
    "least_squares",
    "minimax",
    "minimize",
    "read_journal",
    "reference_sqp",
    "tradeoff",
]
__version__ = "0.1.0"

logging.getLogger(__name__).addHandler(logging.NullHandler())

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(_HOMES[name], __name__), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
