"""Hand a bound to CVXPY in a form that it can compile, and that a solver can solve in any units."""

import cvxpy as cp

from fpkit.bounds.general import general_form
from fpkit.conic.atom_scaling import positive
from fpkit.conic.scaling import Scaled
from fpkit.errors import FormError
from fpkit.expressions.describe import describe
from fpkit.expressions.layout import Layout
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


def scaled_problem(
    objective: cp.Maximize | cp.Minimize, constraints: list[cp.Constraint], layout: Layout
) -> cp.Problem:
    """As the conic step has it, around the variables' values. An equality ties those to it."""
    point = layout.complete()
    scaled = Scaled(layout, point, positive(layout.sizes(point)))
    goal = type(objective)(scaled.expression(objective.expr))
    kept = [scaled.constraint(constraint) for constraint in constraints]
    tie = cp.multiply(1 / scaled.sizes, layout.expression()) == scaled.unknown
    return cp.Problem(goal, [*kept, *scaled.extra, tie])
