"""Everything that leans on CVXPY's private names."""

import cvxpy as cp
from cvxpy.reductions.solution import Solution


def constant_name(constant: cp.Constant) -> str | None:
    """The name that the user gave a constant; `Constant.name` prints the whole array instead."""
    return constant._name


def record_outcome(
    problem: cp.Problem, variables: list[cp.Variable], status: str, value: float
) -> None:
    """Set `problem.status`, `.value` and `.solution`, once the variables are filled.

    `Problem.unpack` would evaluate the objective again through the tree. That takes longer than
    a small solve, and at high SNR loses the digits that the solver took care to keep.
    """
    values = {v.id: v.value for v in variables if v.value is not None}
    problem._status, problem._value = status, value
    problem._solution = Solution(status, value, values, {}, {})


def backend(problem: cp.Problem) -> str:
    """The compiler backend that CVXPY would choose, which it does only after a warning."""
    fast = problem._supports_cpp() and problem._max_ndim() <= 2
    return cp.CPP_CANON_BACKEND if fast else cp.SCIPY_CANON_BACKEND


def own_domain(atom: cp.Expression) -> list[cp.Constraint]:
    """The atom's domain without that of its arguments, which `domain` would walk again."""
    return atom._domain()
