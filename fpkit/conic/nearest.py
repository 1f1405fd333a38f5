"""Points that meet any convex constraints, through CVXPY."""

import cvxpy as cp
import numpy as np

from fpkit.conic.memory import check_expressions
from fpkit.conic.scaling import Scaled
from fpkit.conic.solvers import OUT_OF_TIME, SOLVED, run
from fpkit.errors import SolverError
from fpkit.expressions.nodes import sides_of
from fpkit.linalg import Array
from fpkit.reading.feasible import FEASIBLE, Constraints


class Infeasible(Exception):
    """The convex constraints have no point in common."""


def nearest_feasible(
    convex: Constraints, target: Array, sizes: Array, solver: str, deadline: float = np.inf
) -> Array:
    """The point nearest to `target`, in units of `sizes`, that meets the constraints.

    Where the target is so far off that the solver fails, any other point that meets them will do.
    """
    point, status = convex.region.project(target), "it came no nearer"
    for _ in range(8):  # a solver is accurate relative to the sizes, which a far target misleads
        if convex.violation_at(point) <= FEASIBLE / 10:
            return point
        scaled, constraints = _scaled(convex, point, sizes)
        distance = cp.norm(scaled.unknown - point / sizes)
        status = run(cp.Problem(cp.Minimize(distance), constraints), solver, deadline)
        if status not in SOLVED:
            break
        point = convex.cleaned(scaled.solution(), sizes)
        sizes = np.maximum(convex.layout.sizes(point), 1e-4 * sizes)
    if (other := central_point(convex, solver, deadline)) is not None:
        return other
    if status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        raise Infeasible
    advice = "Raise time_limit" if status == OUT_OF_TIME else "Try another solver"
    raise SolverError(
        f"The conic solver {solver} found no point that meets the constraints ({status}). "
        f"{advice}, or set the variables to values that meet them."
    )


def central_point(convex: Constraints, solver: str, deadline: float) -> Array | None:
    """Any point that meets the constraints. An interior-point method finds one well inside."""
    layout = convex.layout
    point, sizes = np.ones(layout.size), np.ones(layout.size)
    for _ in range(3):
        scaled, constraints = _scaled(convex, point, sizes)
        aimless = cp.Minimize(0 * cp.sum(scaled.unknown))
        if run(cp.Problem(aimless, constraints), solver, deadline) not in SOLVED:
            break
        point = convex.cleaned(scaled.solution(), sizes)
        if convex.violation_at(point) <= FEASIBLE:
            return point
        sizes = np.maximum(layout.sizes(point), 1e-4 * sizes)
    return None


def _scaled(convex: Constraints, point: Array, sizes: Array) -> tuple[Scaled, list[cp.Constraint]]:
    check_expressions(sides_of(convex.members), point.size)
    scaled = Scaled(convex.layout, point, sizes)
    return scaled, [scaled.constraint(member) for member in convex.members] + scaled.extra
