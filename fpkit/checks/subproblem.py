"""Hand a bound to CVXPY in forms that it can compile, and that it compiles only once."""

from collections.abc import Callable

import cvxpy as cp
from cvxpy.atoms.affine.binary_operators import MulExpression

from fpkit.bounds.general import general_form
from fpkit.errors import FormError
from fpkit.expressions.describe import describe
from fpkit.expressions.nodes import sides
from fpkit.expressions.tree import substitute, with_arguments
from fpkit.reading.model import Model


def for_cvxpy(root: cp.Expression) -> cp.Expression:
    """CVXPY cannot compile complex squares along an axis, or that of a complex scalar."""

    def respelt(node: cp.Expression) -> cp.Expression | None:
        if type(node) is not cp.quad_over_lin or not node.args[0].is_complex():
            return None
        if node.axis is None and node.args[0].ndim:
            return None
        entries, divisor = map(for_cvxpy, node.args)
        return node.copy([cp.real(entries), divisor]) + node.copy([cp.imag(entries), divisor])

    return substitute(root, respelt)


def convex_constraints(
    model: Model, slacks: list[cp.Expression], written: Callable[[cp.Expression], cp.Expression]
) -> list[cp.Constraint]:
    """The model's convex constraints, `written` in the user's variables, and the slacks' bounds."""
    equations = [c for c in model.constraints if not c.is_dcp() and (x := sides(c)) and x[2]]
    if unkept := equations or general_form(model).unkept:
        raise FormError(
            f"No convex constraint implies {describe(unkept[0])}. Hold its variables, with block=."
        )
    convex = general_form(model).convex
    kept = [with_arguments(c, [for_cvxpy(written(side)) for side in c.args]) for c in convex]
    return kept + [for_cvxpy(slack) >= 0 for slack in slacks]


def compiled_once(problem: cp.Problem) -> cp.Problem:
    """CVXPY keeps its compilation only if no parameter multiplies a part that holds another.

    Such a part gets a variable, which lies on the side of it that its curvature allows.
    """
    further: list[cp.Constraint] = []
    done: dict[int, cp.Expression] = {}

    def stand_in(part: cp.Expression) -> cp.Expression:
        new = cp.Variable(part.shape, complex=part.is_complex())
        if part.is_affine():
            further.append(new == part)
        else:
            further.append(new >= part if part.is_convex() else new <= part)
        return new

    def lifted(node: cp.Expression) -> cp.Expression:
        if id(node) not in done:
            parts = list(map(lifted, node.args))
            if isinstance(node, MulExpression) and all(x.parameters() for x in parts):
                parts = [stand_in(x) if x.variables() else x for x in parts]
            done[id(node)] = with_arguments(node, parts)
        return done[id(node)]

    objective = type(problem.objective)(lifted(problem.objective.expr))
    constraints = [with_arguments(c, list(map(lifted, c.args))) for c in problem.constraints]
    once = cp.Problem(objective, constraints + further)
    return once if once.is_dcp() else problem
