"""Rewrite the many ways of writing a gram, a square or a ratio as one of each."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import MulExpression, multiply
from cvxpy.atoms.affine.diag import diag_mat
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.elementwise.power import Power, PowerApprox
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm

from fpkit.atoms import Gram
from fpkit.caching import cached
from fpkit.expressions.jacobians import sources
from fpkit.expressions.nodes import is_power, reshaped, unbroadcast
from fpkit.expressions.rewriting import with_arguments
from fpkit.expressions.tree import Tree
from fpkit.reductions.base import Formulation, Reduction
from fpkit.reductions.identities import difference_of_log_dets, mean_squared_error, summands
from fpkit.reductions.products import (
    Signed,
    chain_of,
    factor_of,
    mirrored,
    roots_of,
    roots_of_matrix,
    rows_of,
    vector_chain,
)


class Spellings(Reduction):
    def accepts(self) -> bool:
        return bool(self.changed)

    def apply(self) -> Formulation:
        return self.problem.rewritten(lambda root: self.changed.get(id(root), root))

    def nodes(self) -> list[cp.Expression]:
        """Those that are looked at, arguments first."""
        return self.problem.tree.nonlinear

    def respelt(self, node: cp.Expression) -> cp.Expression | None:
        rule = SPELLINGS.get(type(node))
        return rule(self.problem.tree, node) if rule else None

    @cached
    def changed(self) -> dict[int, cp.Expression]:
        """By id, the nodes whose standard spelling is another."""
        changed = dict[int, cp.Expression]()
        for original in self.nodes():
            node = original
            if changed:
                node = with_arguments(node, [changed.get(id(arg), arg) for arg in node.args])
            if (respelt := self.respelt(node)) is not None:
                node = reshaped(respelt, original.shape)
            if node is not original:
                changed[id(original)] = node
        return changed


def _quotient(tree: Tree, node: cp.Expression) -> cp.Expression | None:
    for numerator, other in (node.args, node.args[::-1]):
        if is_power(unbroadcast(other), -1) and not tree.is_constant(numerator):
            return numerator / unbroadcast(other).args[0]
    return None


def _matrix_product(tree: Tree, node: cp.Expression) -> cp.Expression | None:
    """X @ X.H, H @ X @ X.H @ H.H, X.H @ P @ X, the same between vectors, and a @ inv_pos(b)."""
    left, right = node.args
    if not left.ndim == right.ndim == 1:
        roots = roots_of(tree, chain_of(tree, (node, False, False)), node)
        return signed_sum([(sign, Gram(root)) for sign, root in roots]) if roots else None
    if (entrywise := _entrywise_product(tree, multiply(left, right))) is not None:
        return cp.sum(entrywise)
    return _form_between_vectors(tree, node, node.is_real())


def _form_between_vectors(tree: Tree, node: cp.Expression, real_part: bool) -> cp.Expression | None:
    left, right = node.args
    if left.ndim == right.ndim == 2:
        chain = chain_of(tree, (node, False, False))
    elif left.ndim == right.ndim:
        chain = vector_chain(tree, left, as_row=True) + vector_chain(tree, right, as_row=False)
    else:
        return None
    return energy(roots) if (roots := roots_of(tree, chain, node, real_part)) else None


def _trace_of_product(
    tree: Tree, node: cp.Expression, real_part: bool = False
) -> cp.Expression | None:
    """trace(X.H @ P @ X) and trace(P @ X @ X.H). CVXPY writes trace(A @ B) as sum(A * B.T)."""
    product = node.args[0]
    if node.size > 1 or type(product) is not multiply:
        return None
    left, right = product.args
    if any(tree.is_constant(side) or side.ndim != 2 for side in (left, right)):
        return None
    chain = chain_of(tree, factor_of(left)) + chain_of(tree, factor_of(right, transposed=True))
    for turn in range(len(chain)):
        if roots := roots_of(tree, chain[turn:] + chain[:turn], node, real_part or node.is_real()):
            return energy(roots)
    return None


def _real_part(tree: Tree, node: cp.Expression) -> cp.Expression | None:
    """Only the Hermitian part of P counts in the real part of trace(X.H @ P @ X) or x.H @ P @ x."""
    form = node.args[0]
    if form.is_real():
        return form
    if type(form) is Sum:
        return _trace_of_product(tree, form, real_part=True)
    if type(form) is MulExpression and form.size == 1:
        return _form_between_vectors(tree, form, real_part=True)
    return None


def energy(roots: Signed) -> cp.Expression:
    """The trace of Σ sign · R Rᴴ."""
    return signed_sum([(sign, cp.sum_squares(root)) for sign, root in roots])


def _entrywise_product(tree: Tree, node: cp.Expression) -> cp.Expression | None:
    """multiply(z, conj(z)) and multiply(a, inv_pos(b))."""
    left, right = node.args
    if tree.is_constant(left) or tree.is_constant(right):
        return None
    if mirrored(tree, factor_of(left), factor_of(right), False):
        return cp.square(cp.abs(left) if left.is_complex() else left)
    return _quotient(tree, node)


def _trace(tree: Tree, node: cp.Expression) -> cp.Expression | None:
    """Of a sum of grams and of affine matrices."""
    roots, rest = [], []
    for weight, part in summands(tree, node.args[0]) if node.size == 1 else ():
        if tree.is_affine(part):
            rest.append(weight * cp.trace(part))
        elif found := roots_of_matrix(tree, part if weight == 1 else weight * part):
            roots += found
        else:
            return None
    return sum(rest, energy(roots)) if roots else None


def _diagonal(tree: Tree, node: cp.Expression) -> cp.Expression | None:
    """Any entries of the diagonal of a sum of grams, such as the antennas' powers."""
    matrix = node.args[0]
    if matrix.ndim != 2 or not 1 < matrix.shape[0] == matrix.shape[1] >= node.size:
        return None
    columns, rows = np.divmod(sources(node), matrix.shape[0])
    if (rows != columns).any() or not (roots := roots_of_matrix(tree, matrix)):
        return None
    return signed_sum([(sign, cp.sum_squares(root[rows], axis=1)) for sign, root in roots])


def _squared_norm(tree: Tree, node: cp.Expression) -> cp.Expression | None:
    """norm(z) ** 2."""
    norm = node.args[0]
    if is_power(node, 2) and isinstance(norm, Pnorm) and norm.p == 2:
        return cp.sum_squares(norm.args[0], axis=norm.axis, keepdims=norm.keepdims)
    if is_power(node, 2) and type(norm) is cp.norm1 and norm.args[0].size == 1:
        return cp.sum_squares(norm.args[0])
    return None


def _quadratic_form(tree: Tree, node: cp.Expression) -> cp.Expression | None:
    """CVXPY's test of the matrix's sign has an absolute tolerance, which squares avoid."""
    vector, matrix = node.args
    return _squares(tree, vector, matrix, node) if tree.is_constant(matrix) else None


def _squares(
    tree: Tree, vector: cp.Expression, matrix: cp.Expression, node: cp.Expression
) -> cp.Expression:
    """xᴴ P x as sums of squares."""
    roots = [(sign, rows @ vector) for sign, rows in rows_of(tree, matrix, node)]
    return energy(roots) if roots else cp.Constant(0.0)


def signed_sum(parts: Signed) -> cp.Expression:
    first, *rest = (part if sign > 0 else -part for sign, part in parts)
    return sum(rest, first)


SPELLINGS: dict[type, Callable[[Tree, cp.Expression], cp.Expression | None]] = {
    MulExpression: _matrix_product,
    multiply: _entrywise_product,
    Trace: _trace,
    diag_mat: _diagonal,
    index: _diagonal,
    special_index: _diagonal,
    Sum: _trace_of_product,
    QuadForm: _quadratic_form,
    Power: _squared_norm,
    PowerApprox: _squared_norm,
    cp.real: _real_part,
    AddExpression: difference_of_log_dets,
    cp.tr_inv: mean_squared_error,
    cp.log1p: lambda tree, node: cp.log(1 + node.args[0]),
}
