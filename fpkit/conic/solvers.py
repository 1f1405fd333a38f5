"""Call a conic solver through CVXPY, within the memory and the time that are left."""

from time import perf_counter
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solution import Solution

from fpkit.conic.memory import check_cones, check_expressions
from fpkit.cvxpy_private import fill, problem_data
from fpkit.errors import FPError, OptionError
from fpkit.expressions.nodes import sides_of
from fpkit.linalg import Array

SOLVED = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
OUT_OF_TIME = "time ran out"

#: Compiling with parameters pays from the second solve on, but its time and memory grow like the
#: parameters' entries times the program's. Past this product their values are compiled in.
_MOST_PARAMETRIC = 1e7

#: Settings to try in turn. Callers judge every point themselves, so an inexact one is of use.
_SETTINGS: dict[str, list[dict[str, Any]]] = {
    cp.CLARABEL: [
        {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10, "accept_unknown": True},
        {"equilibrate_enable": False, "max_step_fraction": 0.9, "accept_unknown": True},
        # For the redundant equalities that Hermitian matrices bring.
        {"static_regularization_constant": 1e-7, "accept_unknown": True},
    ],
    cp.SCS: [{"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 20_000}],
}

#: Each solver's name for a limit in seconds.
_TIME_LIMITS = {
    cp.CLARABEL: "time_limit",
    cp.SCS: "time_limit_secs",
    cp.OSQP: "time_limit",
    cp.HIGHS: "time_limit",
}

_parametric: WeakKeyDictionary[cp.Problem, bool] = WeakKeyDictionary()


class ConeProgram:
    """A convex problem, compiled for a solver with the parameters' present values.

    Without a solver it is CVXPY's choice. Unlike `Problem.solve` this does not warn, and leaves
    the variables alone.
    """

    def __init__(self, problem: cp.Problem, solver: str | None) -> None:
        if problem not in _parametric:
            count = check_expressions([problem.objective.expr, *sides_of(problem.constraints)])
            entries = sum(parameter.size for parameter in problem.parameters())
            _parametric[problem] = entries * count <= _MOST_PARAMETRIC and problem.is_dpp()
        self.problem = problem
        self.data, self.chain, self.inverse = problem_data(problem, solver, _parametric[problem])
        self.solver: str = self.chain.solver.name()
        if self.solver == cp.CLARABEL and self.data["dims"].psd:
            check_cones(self._cone_patterns())

    @property
    def rows(self) -> int:
        return sum(self.data[key].shape[0] for key in ("A", "F") if key in self.data)

    def solve(self, settings: dict[str, Any], deadline: float, warm: bool = False) -> Solution:
        """`deadline` is a reading of `perf_counter`. Solvers look at it between iterations."""
        settings = dict(settings)
        if deadline < np.inf and self.solver in _TIME_LIMITS:
            settings[_TIME_LIMITS[self.solver]] = max(deadline - perf_counter(), 1e-6)
        self.inverse[-1].solver_options = dict(settings)
        raw = self.chain.solve_via_data(self.problem, self.data, warm, solver_opts=settings)
        return self.chain.invert(raw, self.inverse)

    def _cone_patterns(self) -> list[Array]:
        """For each semidefinite cone, the entries of its triangle that may be nonzero."""
        dims, used = self.data["dims"], self.data["b"] != 0
        entries = self.data["A"].tocoo()
        used[entries.row[entries.data != 0]] = True
        start, patterns = dims.zero + dims.nonneg + sum(dims.soc), []
        for order in dims.psd:
            lower = np.tri(order, dtype=bool)
            patterns.append(np.zeros_like(lower))
            patterns[-1][lower] = used[start : (start := start + order * (order + 1) // 2)]
        return patterns


def run(problem: cp.Problem, solver: str, deadline: float = np.inf) -> str:
    """Solve, and fill the variables and dual values. Returns CVXPY's status, or a complaint."""
    if perf_counter() >= deadline:
        return OUT_OF_TIME
    try:
        program = _compiled(problem, solver)
        for settings in _SETTINGS.get(solver, [{}]):
            solution = program.solve(settings, deadline)
            if solution.status != cp.OPTIMAL and perf_counter() >= deadline:
                return OUT_OF_TIME
            if solution.status not in (cp.SOLVER_ERROR, cp.USER_LIMIT):
                break
    except (FPError, MemoryError, RecursionError):
        raise
    except Exception as complaint:  # CVXPY fails on some convex problems, and in many ways
        return f"{type(complaint).__name__}: {complaint}"
    if solution.status in SOLVED:
        fill(problem, solution)
    return solution.status


def _compiled(problem: cp.Problem, solver: str) -> ConeProgram:
    try:
        return ConeProgram(problem, solver)
    except cp.SolverError as complaint:
        raise OptionError(
            f"The solver {solver} lacks a cone that the subproblems need. Leave out solver=, to "
            "use Clarabel."
        ) from complaint
