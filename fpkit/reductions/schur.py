"""P − X Xᴴ ⪰ 0 is [[P, X], [Xᴴ, I]] ⪰ 0, which is convex."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD

from fpkit.atoms import Gram
from fpkit.caching import cached
from fpkit.expressions.nodes import as_matrix_node
from fpkit.reductions.base import Answer, Formulation, Reduction
from fpkit.reductions.identities import summands


class SchurComplements(Reduction):
    def accepts(self) -> bool:
        return bool(self.bordered)

    def apply(self) -> Formulation:
        return self.problem.replacing(self.bordered)

    def invert(self, answer: Answer) -> Answer:
        """A cap's dual value is the leading block of its bordered matrix's."""
        duals = dict(answer.duals)
        for position in self.bordered.keys() & duals.keys():
            order = self.problem.constraints[position].shape[0]
            if np.ndim(whole := duals.pop(position)) == 2:
                duals[position] = whole[:order, :order]
        return replace(answer, duals=duals)

    @cached
    def bordered(self) -> dict[int, cp.Constraint]:
        """The new constraints, by position."""
        found = {k: self._bordered(c) for k, c in enumerate(self.problem.constraints)}
        return {position: new for position, new in found.items() if new is not None}

    def _bordered(self, constraint: cp.Constraint) -> cp.Constraint | None:
        tree = self.problem.tree
        if not isinstance(constraint, PSD) or tree.is_affine(constraint.expr):
            return None
        factors, rest = [], []
        for weight, part in summands(tree, constraint.expr):
            if tree.is_affine(part):
                rest.append(weight * part)
            elif type(part) is Gram and weight < 0 and tree.is_affine(part.args[0]):
                factors.append((-weight) ** 0.5 * as_matrix_node(part.args[0]))
            else:
                return None
        factor, cap = cp.hstack(factors), sum(rest, cp.Constant(np.zeros(constraint.shape)))
        return PSD(cp.bmat([[cap, factor], [factor.H, np.eye(factor.shape[1])]]))
