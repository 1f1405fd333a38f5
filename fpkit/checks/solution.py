"""The solver's answer, for the checks that judge it."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from fpkit.cvxpy_private import left_as_it_was
from fpkit.expressions.nodes import sides
from fpkit.linalg import Array
from fpkit.reading.feasible import Constraints, largest_share
from fpkit.reading.model import Model, read
from fpkit.solver.api import solve
from fpkit.solver.result import Result


class SolverAnswer(NamedTuple):
    result: Result
    point: Array  # NaN if there is none
    duals: dict[int, Array | None]  # by the constraints' ids


def solution_of(problem: cp.Problem, seed: int) -> SolverAnswer:
    """From a copy. The problem, its variables and its dual values stay as they are."""
    twin = cp.Problem(problem.objective, [c.copy() for c in problem.constraints])
    layout = read(problem).layout
    with left_as_it_was(twin, layout.variables):
        result = solve(twin, seed=seed, tol=1e-7)
        duals = {c.id: c.dual_value for c in twin.constraints if sides(c)}
        return SolverAnswer(result, layout.current(), duals)


def infeasibility(model: Model, point: Array) -> float:
    """Relative to the terms of a constraint, or for a simple set to the point's size."""
    missed = Constraints(model.layout, model.region, model.other_constraints).violation_at(point)
    outside = np.abs(model.region.project(point) - point)
    return max(missed, largest_share(outside, model.layout.sizes(point)))
