"""Complex polynomials in the variables as two real expressions, which the walk can bound."""

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.unary_operators import NegExpression

from fpkit.atoms import Gram
from fpkit.expressions.jacobians import is_selection
from fpkit.expressions.nodes import as_matrix_node
from fpkit.expressions.tree import Tree

Parts = tuple[cp.Expression, cp.Expression]


class RealParts:
    """A node is taken apart once, so that what shares it also shares its parts' bounds."""

    def __init__(self, tree: Tree) -> None:
        self.tree = tree
        self._known: dict[int, tuple[cp.Expression, Parts | None]] = {}

    def of(self, node: cp.Expression) -> Parts | None:
        """None if the node holds a complex atom that is neither linear nor a product.

        So it is for a product of two inner maps, as the layers of a stacked surface make. Its bound
        would grow several times with each, and hold only very near the point.
        """
        if id(node) not in self._known:
            self._known[id(node)] = node, self._of(node)
        return self._known[id(node)][1]

    def _of(self, node: cp.Expression) -> Parts | None:
        kind = type(node)
        if kind is Gram:
            factor = as_matrix_node(node.args[0])
            product = factor @ factor.H
            return self._from_arguments(product) if product.is_complex() else self.of(product)
        if not node.is_complex():
            return node, cp.Constant(np.zeros(node.shape))
        if self.tree.is_affine(node):
            return cp.real(node), cp.imag(node)
        if kind is DivExpression and self.tree.is_constant(node.args[1]):
            return self.of(cp.multiply(node.args[0], 1 / node.args[1]))
        if self.tree.is_product(node) and all(self.tree.factors(x) is None for x in node.args):
            return None
        return self._from_arguments(node)

    def _from_arguments(self, node: cp.Expression) -> Parts | None:
        kind, found = type(node), [parts for side in node.args if (parts := self.of(side))]
        if len(found) < len(node.args):
            return None
        if kind in (multiply, MulExpression):
            (a, b), (c, d) = found
            return _sum(node, [(a, c), (-b, d)]), _sum(node, [(a, d), (b, c)])
        if kind is cp.conj:
            return found[0][0], -found[0][1]
        if is_selection(node) or kind in (AddExpression, NegExpression, Sum, Trace):
            real, imaginary = (node.copy(list(parts)) for parts in zip(*found, strict=True))
            return real, imaginary
        return None


def _sum(product: cp.Expression, pairs: list[Parts]) -> cp.Expression:
    kept = [product.copy(list(pair)) for pair in pairs if not any(side.is_zero() for side in pair)]
    return sum(kept, cp.Constant(np.zeros(product.shape)))
