"""Hand a bound to CVXPY in forms that it can compile, and that it compiles only once."""

import cvxpy as cp
from cvxpy.atoms.affine.binary_operators import MulExpression

from fpkit.bounds.general import general_form
from fpkit.errors import FormError
from fpkit.expressions.describe import describe
from fpkit.expressions.nodes import is_equality
from fpkit.expressions.rewriting import Change, on_sides, rewriting, with_arguments
from fpkit.reading.model import Model


def for_cvxpy(root: cp.Expression) -> cp.Expression:
    """CVXPY cannot compile complex squares along an axis, or that of a complex scalar."""

    def rule(node: cp.Expression, arguments: list[cp.Expression]) -> cp.Expression:
        is_complex = type(node) is cp.quad_over_lin and node.args[0].is_complex()
        if not is_complex or (node.axis is None and node.args[0].ndim):
            return with_arguments(node, arguments)
        entries, divisor = arguments
        return node.copy([cp.real(entries), divisor]) + node.copy([cp.imag(entries), divisor])

    return rewriting(rule)(root)


def convex_constraints(
    model: Model, slacks: list[cp.Expression], written: Change
) -> list[cp.Constraint]:
    """The model's convex constraints, `written` in the user's variables, and the slacks' bounds."""
    equations = [c for c in model.constraints if is_equality(c) and not c.is_dcp()]
    if unkept := equations or general_form(model).unkept:
        raise FormError(
            f"No convex constraint implies {describe(unkept[0])}. Hold its variables, with block=."
        )
    kept = on_sides(lambda side: for_cvxpy(written(side)), general_form(model).convex)
    return kept + [for_cvxpy(slack) >= 0 for slack in slacks]


def compiled_once(problem: cp.Problem) -> cp.Problem:
    """CVXPY keeps its compilation only if no parameter multiplies a part that holds another.

    Such a part gets a variable, which lies on the side of it that its curvature allows.
    """
    further: list[cp.Constraint] = []

    def stand_in(part: cp.Expression) -> cp.Expression:
        new = cp.Variable(part.shape, complex=part.is_complex())
        if part.is_affine():
            further.append(new == part)
        else:
            further.append(new >= part if part.is_convex() else new <= part)
        return new

    @rewriting
    def lifted(node: cp.Expression, parts: list[cp.Expression]) -> cp.Expression:
        if isinstance(node, MulExpression) and all(x.parameters() for x in parts):
            parts = [stand_in(x) if x.variables() else x for x in parts]
        return with_arguments(node, parts)

    objective = type(problem.objective)(lifted(problem.objective.expr))
    constraints = on_sides(lifted, problem.constraints)
    once = cp.Problem(objective, constraints + further)
    return once if once.is_dcp() else problem
