"""Entries of a matrix ratio off its diagonal, which are no terms by themselves.

A real number that is linear in M = Aᴴ B⁻¹ A is tr(C M) for a Hermitian C. With C = P Pᴴ − N Nᴴ
that is the difference of the traces of two ratios, whose numerators are A P and A N.
"""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression

from fpkit.atoms import Ratio
from fpkit.bounds.identities import as_schur_complement
from fpkit.expressions.definite import signed_roots
from fpkit.expressions.layout import Layout
from fpkit.expressions.linear import FIRST, Linear, scatter
from fpkit.expressions.nodes import real_part, reshaped
from fpkit.expressions.rewriting import with_arguments
from fpkit.expressions.tree import Tree
from fpkit.linalg import Array, dense, hermitian_part
from fpkit.reading.grouping import Grouping
from fpkit.reading.model import Model
from fpkit.reading.terms import Terms


class EntryGrouping(Grouping):
    """Also groups the scalars that are linear in matrix ratios.

    If it `keeps_complements`, a Schur complement is left whole for the semidefinite rule. That
    bound is closer, but only from below, and only if the entries are those of one matrix.
    """

    def __init__(self, model: Model, keeps_complements: bool) -> None:
        super().__init__(model)
        self.keeps_complements, self.has_complements = keeps_complements, False
        self._found: dict[int, tuple[cp.Expression, cp.Expression]] = {}

    def group(self, node: cp.Expression) -> cp.Expression:
        if id(node) not in self._found:
            found = self._scalar(node) if node.size == 1 and self._may_hold_terms(node) else None
            self._found[id(node)] = node, super().group(node) if found is None else found
        return self._found[id(node)][1]

    def _terms(self, node: cp.Expression, entry: int) -> Terms | None:
        is_mixed = self._may_hold_terms(node) and self._is_indefinite(node, entry)
        return None if is_mixed else super()._terms(node, entry)

    def _is_indefinite(self, node: cp.Expression, entry: int) -> bool:
        """Whether the entry has a summand tr(C M) whose C has eigenvalues of both signs."""
        linear = self.reader.linear
        for part, entries, _, weight, _ in linear.summands(linear.part(node, FIRST + entry)):
            if type(part) is cp.imag and _is_matrix_ratio(part.args[0]):
                return True
            if _is_matrix_ratio(part):
                order = part.shape[0]
                if not (entries % (order + 1) == 0).any():
                    return True
                if not weight.varies:
                    matrix = scatter(weight.value, entries, part.size).reshape(order, order)
                    if len(signed_roots(hermitian_part(matrix))) > 1:
                        return True
        return False

    def _complement(self, node: cp.Expression) -> cp.Expression | None:
        if not self.keeps_complements or not (found := as_schur_complement(self.tree, node)):
            return None
        same, side = found
        if not self._is_indefinite(side, 0):
            return None
        self.has_complements = True
        return same

    def _scalar(self, node: cp.Expression) -> cp.Expression | None:
        if type(node) is AddExpression:
            return self._complement(node)
        if type(node) is cp.real and type(total := node.args[0]) is AddExpression:
            parts = list(map(real_part, total.args))
            if (whole := self._complement(AddExpression(parts))) is not None:
                return whole
        if not self._is_indefinite(node, 0):
            return None
        ratios: dict[int, cp.Expression] = {}

        def taken_out(part: cp.Expression) -> cp.Expression:
            return _zeros(ratios.setdefault(id(part), part)) if _is_matrix_ratio(part) else part

        parts = [self.group(self._on_parts(node, taken_out))]
        for ratio in ratios.values():
            if (weights := self._weights(node, ratio)) is None:
                return None
            parts += self._traces(ratio, hermitian_part(weights))
            if node.is_complex():
                parts += [1j * part for part in self._traces(ratio, hermitian_part(weights / 1j))]
        return AddExpression([reshaped(part, node.shape) for part in parts])

    def _on_parts(
        self, root: cp.Expression, replace: Callable[[cp.Expression], cp.Expression]
    ) -> cp.Expression:
        """The expression with each variable or curved atom in which it is linear replaced."""
        done: dict[int, cp.Expression] = {}

        def visit(node: cp.Expression) -> cp.Expression:
            if self.tree.is_constant(node):
                return node
            if id(node) not in done:
                if node.args and self.tree.is_linear_atom(node):
                    done[id(node)] = with_arguments(node, [*map(visit, node.args)])
                else:
                    done[id(node)] = replace(node)
            return done[id(node)]

        return visit(root)

    def _weights(self, node: cp.Expression, ratio: cp.Expression) -> Array | None:
        """C such that the ratio M adds tr(C M) to the node. None if C holds parameters."""
        unknown = cp.Variable(ratio.shape, complex=ratio.is_complex())
        image = self._on_parts(node, lambda part: unknown if part is ratio else _zeros(part))
        if not image.variables():
            return np.zeros(ratio.shape)
        linear = Linear(Tree([]), Layout([unknown]))
        if (recipe := linear.matrix(image)).varies:
            return None
        row = dense(recipe.value).ravel()[:-1]
        if ratio.is_real():
            return row.reshape(ratio.shape)
        direct, flipped = ((row[::2] + s * row[1::2]).reshape(ratio.shape) / 2 for s in (-1j, 1j))
        return direct + flipped.T

    def _traces(self, ratio: cp.Expression, weights: Array) -> list[cp.Expression]:
        """Signed terms whose sum is tr(weights · ratio)."""
        is_real, found = ratio.is_real() or not np.imag(weights).any(), []
        for sign, root in signed_roots(weights.real if is_real else weights).items():
            term = self.group(real_part(cp.trace(Ratio(ratio.args[0] @ root, ratio.args[1]))))
            found.append(term if sign > 0 else -term)
        return found


def _is_matrix_ratio(node: cp.Expression) -> bool:
    return type(node) is Ratio and node.size > 1 and not node.args[0].is_constant()


def _zeros(like: cp.Expression) -> cp.Expression:
    return cp.Constant(np.zeros(like.shape))
