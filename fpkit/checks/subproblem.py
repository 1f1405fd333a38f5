"""Hand a bound to CVXPY in a form that it can compile, and that a solver can solve in any units."""

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solution import Solution

from fpkit.bounds.general import general_form
from fpkit.conic.atom_scaling import positive
from fpkit.conic.scaling import Scaled
from fpkit.errors import FormError
from fpkit.expressions.describe import describe
from fpkit.expressions.layout import Layout
from fpkit.expressions.nodes import is_equality
from fpkit.expressions.rewriting import Change, on_sides, rewriting, with_arguments
from fpkit.reading.model import Model

#: Solvers equilibrate by at most this factor. Their regularisation would swamp a variable in hertz.
_LARGEST_TIED = 1e4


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


class ScaledProblem(cp.Problem):
    """As the conic step has it, around the variables' values. Its solution is written to those.

    Equalities tie them to the scaled unknown too, except any that a solver could not bear.
    """

    def __init__(
        self, objective: cp.Maximize | cp.Minimize, constraints: list[cp.Constraint], layout: Layout
    ) -> None:
        point, self._layout = layout.complete(), layout
        self._scaled = scaled = Scaled(layout, point, positive(layout.sizes(point)))
        goal = type(objective)(scaled.expression(objective.expr))
        kept = [scaled.constraint(constraint) for constraint in constraints]
        if (tied := np.flatnonzero(scaled.sizes <= _LARGEST_TIED)).size:
            own = cp.multiply(1 / scaled.sizes[tied], layout.expression()[tied])
            kept.append(own == scaled.unknown[tied])
        super().__init__(goal, [*kept, *scaled.extra])

    def unpack(self, solution: Solution) -> None:
        super().unpack(solution)
        if self._scaled.unknown.value is not None:
            self._layout.store(self._scaled.solution())
