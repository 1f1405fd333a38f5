"""Matrix fractional programming for CVXPY."""

from importlib import import_module as _import
from typing import TYPE_CHECKING, Any

import cvxpy as _cp

from fpkit.atoms import gram, phasor, rate, rates, ratio, sinrs
from fpkit.checks.cross_check import cross_check
from fpkit.checks.report import Report
from fpkit.checks.surrogate import Surrogate, surrogate
from fpkit.checks.verify import verify, verify_bound
from fpkit.errors import (
    DataError,
    DomainError,
    FormError,
    FPError,
    LimitError,
    MissingValueError,
    OptionError,
    ShapeError,
    SolverError,
)
from fpkit.solver.api import is_fp, solve
from fpkit.solver.api import solve_method as _solve_method
from fpkit.solver.batch.api import solve_batch
from fpkit.solver.batch.result import BatchResult
from fpkit.solver.result import Plan, Progress, Result

if TYPE_CHECKING:
    from fpkit.sweeps.sweep import sweep
    from fpkit.symbolic import ForAll, MatrixFamily, MatrixSum, Maximum, Minimum
    from fpkit.symbolic.derivation import Derivation
    from fpkit.symbolic.explain import explain
    from fpkit.symbolic.from_sympy import from_sympy

__version__ = "0.2.0"

__all__ = [
    "BatchResult",
    "DataError",
    "Derivation",
    "DomainError",
    "FPError",
    "ForAll",
    "FormError",
    "LimitError",
    "MatrixFamily",
    "MatrixSum",
    "Maximum",
    "Minimum",
    "MissingValueError",
    "OptionError",
    "Plan",
    "Progress",
    "Report",
    "Result",
    "ShapeError",
    "SolverError",
    "Surrogate",
    "cross_check",
    "explain",
    "from_sympy",
    "gram",
    "is_fp",
    "phasor",
    "rate",
    "rates",
    "ratio",
    "sinrs",
    "solve",
    "solve_batch",
    "surrogate",
    "sweep",
    "verify",
    "verify_bound",
]

# These load SymPy or joblib, and so wait until they are asked for.
_LAZY = {
    **dict.fromkeys(
        ["ForAll", "MatrixFamily", "MatrixSum", "Maximum", "Minimum"], "fpkit.symbolic"
    ),
    "Derivation": "fpkit.symbolic.derivation",
    "explain": "fpkit.symbolic.explain",
    "from_sympy": "fpkit.symbolic.from_sympy",
    "sweep": "fpkit.sweeps.sweep",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'fpkit' has no attribute {name!r}")
    return getattr(_import(_LAZY[name]), name)


def __dir__() -> list[str]:
    return __all__


_cp.Problem.register_solve("fp", _solve_method)
