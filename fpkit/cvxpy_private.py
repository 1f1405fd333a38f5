"""Everything that leans on CVXPY's private or deprecated names."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import cvxpy as cp
from cvxpy.atoms.atom import Atom
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution
from cvxpy.utilities.power_tools import is_power2

from fpkit.errors import FPError

#: Deprecated names are read for as long as CVXPY has them.
CONVOLUTIONS = tuple(getattr(cp, name) for name in ("conv", "convolve") if hasattr(cp, name))
NON_POS: tuple[type[cp.Constraint], ...] = (cp.NonPos,) if hasattr(cp, "NonPos") else ()


class OwnAtom(Atom):
    """An atom of complex arguments, of which CVXPY knows no curvature, direction or gradient."""

    _allow_complex = True

    def is_atom_convex(self) -> bool:
        return False

    def is_atom_concave(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def _grad(self, values: list[Any]) -> list[None]:
        return [None] * len(values)


def constant_name(constant: cp.Constant) -> str | None:
    """The name that the user gave a constant; `Constant.name` prints the whole array instead."""
    return constant._name


def record_outcome(
    problem: cp.Problem, variables: list[cp.Variable], status: str, value: float
) -> None:
    """Set `problem.status`, `.value` and `.solution`, once variables and dual values are filled.

    `Problem.unpack` would evaluate the objective again through the tree. That takes longer than
    a small solve, and at high SNR loses the digits that the solver took care to keep.
    """
    values = {v.id: v.value for v in variables if v._value is not None}
    duals = {c.id: c.dual_value for c in problem.constraints if _has_dual_value(c)}
    problem._status, problem._value = status, value
    problem._solution = Solution(status, value, values, duals, {})


def _has_dual_value(constraint: cp.Constraint) -> bool:
    return all(dual._value is not None for dual in constraint.dual_variables)


def fill(problem: cp.Problem, solution: Solution) -> None:
    """Set the variables and the dual values."""
    for variable in problem.variables():
        variable.save_value(solution.primal_vars.get(variable.id))
    for constraint in problem.constraints:
        for dual in constraint.dual_variables:
            dual.save_value(None)
        if (found := solution.dual_vars.get(constraint.id)) is not None:
            with suppress(ValueError):  # CVXPY has none that fits for a cone that it approximates
                constraint.save_dual_value(found)


def record_solution(problem: cp.Problem, solution: Solution, solver: str, value: float) -> None:
    """Leave a solver's solution in the problem, as `Problem.unpack_results` does."""
    fill(problem, solution)
    problem._status, problem._value, problem._solution = solution.status, value, solution
    problem._solver_stats = SolverStats.from_dict(solution.attr, solver)


def record_stats(problem: cp.Problem, solver: str, seconds: float, iterations: int) -> None:
    problem._solver_stats = SolverStats(solver, solve_time=seconds, num_iters=iterations)


def forget_solver(problem: cp.Problem) -> None:
    """Drop the solver's own objects, which cannot be pickled."""
    problem._solver_cache = {}


@contextmanager
def undone_on_refusal(problem: cp.Problem, variables: list[cp.Variable]) -> Iterator[None]:
    """Put the variables and the problem's outcome back if an `FPError` is raised."""
    values = [variable._value for variable in variables]
    outcome = problem._status, problem._value, problem._solution, problem._solver_stats
    try:
        yield
    except FPError:
        for variable, value in zip(variables, values, strict=True):
            variable._value = value
        problem._status, problem._value, problem._solution, problem._solver_stats = outcome
        raise


def problem_data(problem: cp.Problem, solver: str | None, parametric: bool) -> tuple[Any, Any, Any]:
    """`get_problem_data` with the backend that CVXPY would choose only after a warning."""
    data = partial(problem.get_problem_data, solver, ignore_dpp=not parametric, solver_opts={})
    if problem._supports_cpp() and problem._max_ndim() <= 2:
        try:
            return data(canon_backend=cp.CPP_CANON_BACKEND)
        except ValueError:  # the conic form of an atom may bring in what that backend lacks
            problem._cache.invalidate()
    return data(canon_backend=cp.SCIPY_CANON_BACKEND)


def own_domain(atom: cp.Expression) -> list[cp.Constraint]:
    """The atom's domain without that of its arguments, which `domain` would walk again.

    It is the one that CVXPY's solves keep to, which for `x ** 2.0` is not the one that it reports.
    """
    if isinstance(atom, cp.Power) and (p := atom.p_used) > 1:
        is_even = is_power2(p) if isinstance(atom, cp.PowerApprox) else p % 2 == 0
        return [] if is_even else [atom.args[0] >= 0]
    return atom._domain()


@contextmanager
def left_as_it_was(problem: cp.Problem, variables: list[cp.Variable]) -> Iterator[None]:
    """Afterwards the variables, the dual values and the problem's attributes are what they were."""
    leaves = [*variables, *(dual for c in problem.constraints for dual in c.dual_variables)]
    values, attributes = [leaf._value for leaf in leaves], dict(vars(problem))
    try:
        yield
    finally:
        for leaf, value in zip(leaves, values, strict=True):
            leaf._value = value
        vars(problem).update(attributes)
