"""Matrix fractional programming for CVXPY."""

import cvxpy as _cp

from fpkit.atoms import gram, rate, ratio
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
from fpkit.solver.result import Plan, Progress, Result

__version__ = "0.1.0"

__all__ = [
    "DataError",
    "DomainError",
    "FPError",
    "FormError",
    "LimitError",
    "MissingValueError",
    "OptionError",
    "Plan",
    "Progress",
    "Result",
    "ShapeError",
    "SolverError",
    "gram",
    "is_fp",
    "rate",
    "ratio",
    "solve",
]

_cp.Problem.register_solve("fp", _solve_method)
