"""Sums of matrix terms as single atoms, so that the general rules can treat them as leaves."""

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.diag import diag_mat
from cvxpy.atoms.matrix_frac import MatrixFrac

from fpkit.atoms import Gram, HermitianAtom, Rates, Ratio, Sinrs
from fpkit.errors import DomainError
from fpkit.expressions.describe import describe
from fpkit.expressions.linear import FIRST
from fpkit.expressions.nodes import reshaped
from fpkit.expressions.rewriting import with_arguments
from fpkit.expressions.tree import post_order
from fpkit.linalg import Array
from fpkit.program.sums.matrix import MatrixObjective, MatrixState
from fpkit.program.sums.terms import Kind
from fpkit.reading.model import Model
from fpkit.reading.term_reader import TermReader
from fpkit.reading.terms import Terms

#: Atoms that are bounded through their matrix as a whole, whose entries must stay as they are.
_OF_A_MATRIX = (cp.log_det, cp.tr_inv, MatrixFrac, cp.lambda_max)


class TermSum(HermitianAtom):
    """A sum of rates and traces, as a function of the point. `source` is what the user wrote."""

    def __init__(self, point: cp.Expression, terms: Terms, source: cp.Expression) -> None:
        super().__init__(point)
        self.terms, self.source = terms, source
        self.objective: MatrixObjective
        self._last: MatrixState | None = None

    def name(self) -> str:
        return describe(self.source)

    def shape_from_args(self) -> tuple[()]:
        return ()

    def sign_from_args(self) -> tuple[bool, bool]:
        return not self.terms.constants, False

    def bind(self, objective: MatrixObjective) -> None:
        self.objective, self._last = objective, None

    def state(self, point: Array) -> MatrixState:
        if self._last is None or not np.array_equal(self._last.point, point):
            self._last = self.objective.at(point.copy())
        return self._last

    def numeric(self, values: list[Array]) -> float:
        try:
            return self.state(values[0]).value
        except DomainError:
            return np.nan

    def pull_back(self, point: Array, slope: Array) -> Array:
        return 2 * slope * self.state(point).minoriser.half_gradient


def _lists_terms(node: cp.Expression) -> bool:
    """Whether each entry may be a term of its own, as on the diagonal of a ratio."""
    node = node.args[0] if type(node) is cp.real else node
    is_diagonal = type(node) is diag_mat and node.k == 0 and type(node.args[0]) is Ratio
    return is_diagonal or type(node) in (DivExpression, cp.log, Rates, Sinrs)


class Grouping:
    """Replaces the largest sums of matrix terms in an expression by `TermSum`s."""

    def __init__(self, model: Model) -> None:
        self.reader, self.tree = TermReader(model.linear), model.tree
        self.point = model.layout.expression()
        self.leaves: list[TermSum] = []
        self._done: dict[int, tuple[cp.Expression, cp.Expression]] = {}
        self._fractional: dict[int, bool] = {}
        self._seen: set[int] = set()

    def group(self, node: cp.Expression) -> cp.Expression:
        if id(node) not in self._done:
            self._done[id(node)] = node, self._group(node) if self._may_hold_terms(node) else node
        return self._done[id(node)][1]

    def _group(self, node: cp.Expression) -> cp.Expression:
        if type(node) is AddExpression and node.size == 1:
            pure = [arg for arg in node.args if self._terms(arg, 0)]
            others = [self.group(arg) for arg in node.args if not any(arg is p for p in pure)]
            if pure and (terms := self._terms(total := AddExpression(pure), 0)):
                return AddExpression([reshaped(self._leaf(terms, total), node.shape), *others])
        elif node.is_real() and (node.size == 1 or _lists_terms(node)):
            entries: list[Terms] = []
            while len(entries) < node.size and (terms := self._terms(node, len(entries))):
                entries.append(terms)
            if len(entries) == node.size:
                leaves = [self._leaf(terms, node) for terms in entries]
                return reshaped(leaves[0] if node.size == 1 else cp.hstack(leaves), node.shape)
        if type(node) is Gram and node.size == 1:
            return reshaped(cp.sum_squares(self.group(node.args[0])), node.shape)
        if type(node) in _OF_A_MATRIX:
            return node
        return with_arguments(node, [self.group(argument) for argument in node.args])

    def _terms(self, node: cp.Expression, entry: int) -> Terms | None:
        """One entry as terms, if it is made of rates and true ratios alone."""
        if not self._may_hold_terms(node) or (node.is_convex() and not self._is_fraction(node)):
            return None
        terms = self.reader.try_read(self.reader.linear.part(node, FIRST + entry))
        if terms is None or terms.power or terms.affine or not terms.matrix:
            return None
        return None if any(term.kind is Kind.PENALTY for term in terms.matrix) else terms

    def _is_fraction(self, node: cp.Expression) -> bool:
        """matrix_frac over a constant, which is convex, but has no other bound from below."""
        return type(node) is MatrixFrac and self.tree.is_constant(node.args[1])

    def _leaf(self, terms: Terms, source: cp.Expression) -> TermSum:
        self.leaves.append(TermSum(self.point, terms, source))
        return self.leaves[-1]

    def _may_hold_terms(self, root: cp.Expression) -> bool:
        for node in post_order([root], self._seen):
            self._fractional[id(node)] = not self.tree.is_affine(node) and (
                type(node) in (Gram, Ratio, MatrixFrac, cp.log, Rates, Sinrs)
                or (type(node) is DivExpression and not self.tree.is_constant(node.args[1]))
                or any(self._fractional[id(argument)] for argument in node.args)
            )
        return self._fractional[id(root)]
