"""A limit on a minimum or a maximum is that limit on each of its arguments."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.constraints import Inequality

from fpkit.caching import cached
from fpkit.expressions.nodes import is_zero
from fpkit.reductions.base import Answer, Formulation, Reduction


class Extrema(Reduction):
    """Writes min(f) ≥ c as f ≥ c, and max(c − f) ≤ 0 likewise. Each keeps its position."""

    def accepts(self) -> bool:
        return bool(self.spread)

    def apply(self) -> Formulation:
        return self.problem.replacing(self.spread)

    def invert(self, answer: Answer) -> Answer:
        """A limit's dual value is the sum of its entries'."""
        sums = {k: np.sum(dual)[None] for k, dual in answer.duals.items() if k in self.spread}
        return replace(answer, duals=answer.duals | sums)

    @cached
    def spread(self) -> dict[int, cp.Constraint]:
        found = {}
        for position, constraint in enumerate(self.problem.constraints):
            if type(constraint) is Inequality and constraint.size == 1:
                small, large = constraint.args
                if type(small) is cp.max:
                    found[position] = _apart(small.args[0], large)
                elif type(large) is cp.min:
                    found[position] = _apart(small, large.args[0])
        return found


def _apart(small: cp.Expression, large: cp.Expression) -> cp.Constraint:
    """small ≤ large, where a difference that is compared with zero becomes the two sides."""
    for zero, difference, sign in ((large, small, 1), (small, large, -1)):
        if is_zero(zero) and type(difference) is AddExpression and len(difference.args) == 2:
            first, second = difference.args
            if type(second) is NegExpression:
                small, large = (first, second.args[0])[::sign]
    return small <= large
