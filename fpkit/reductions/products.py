"""Recognise products of matrices that read the same from both ends, such as H X Xᴴ Hᴴ."""

from collections.abc import Callable
from functools import reduce
from operator import matmul

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.diag import diag_vec
from cvxpy.atoms.affine.wraps import Wrap

from fpkit.atoms import Gram, Ratio
from fpkit.expressions import definite
from fpkit.expressions.data import signature
from fpkit.expressions.jacobians import is_selection
from fpkit.expressions.nodes import as_matrix_node, is_power, reshaped, unbroadcast
from fpkit.expressions.tree import Tree
from fpkit.linalg import adjoint, hermitian_part
from fpkit.reductions.identities import summands

#: An expression under any number of transposes and conjugates: (base, transposed, conjugated).
Factor = tuple[cp.Expression, bool, bool]
#: Expressions, each with the sign, +1 or -1, that it takes in a sum.
Signed = list[tuple[int, cp.Expression]]
#: The atoms that take a definite matrix, and its position.
MATRIX_ARGUMENTS = {Ratio: 1, cp.MatrixFrac: 1, cp.log_det: 0, cp.tr_inv: 0}


def factor_of(node: cp.Expression, transposed: bool = False, conjugated: bool = False) -> Factor:
    while True:
        if type(node) is cp.conj:
            conjugated = not conjugated
        elif type(node) is cp.transpose and node.ndim == 2 and node.axes is None:
            transposed = not transposed
        else:
            return node, transposed, conjugated
        node = node.args[0]


def chain_of(tree: Tree, factor: Factor) -> list[Factor]:
    """The factors of a product of matrices, from left to right."""
    node, transposed, conjugated = factor
    if tree.is_constant(node) or any(argument.ndim != 2 for argument in node.args):
        return [factor]
    if type(node) is Gram:
        flip = transposed != conjugated
        halves = [factor_of(node.args[0], False, flip), factor_of(node.args[0], True, not flip)]
    elif type(node) is MulExpression:
        halves = [factor_of(argument, transposed, conjugated) for argument in node.args]
        halves = halves[::-1] if transposed else halves
    else:
        return [factor]
    return [link for half in halves for link in chain_of(tree, half)]


def vector_chain(
    tree: Tree, vector: cp.Expression, as_row: bool, conjugated: bool = False
) -> list[Factor]:
    """The factors of a product of matrices and one vector, as a row or as a column."""
    base, _, conjugated = factor_of(vector, conjugated=conjugated)
    if type(base) is MulExpression and not tree.is_constant(base):
        on_left = base.args[0].ndim == 1
        inner, matrix = base.args if on_left else base.args[::-1]
        if matrix.ndim == 2:
            ends = vector_chain(tree, inner, as_row, conjugated)
            rest = chain_of(tree, factor_of(matrix, on_left != as_row, conjugated))
            return ends + rest if as_row else rest + ends
    return [(cp.reshape(base, (base.size, 1), order="F"), as_row, conjugated)]


def roots_of(
    tree: Tree, chain: list[Factor], node: cp.Expression, real_part: bool = False
) -> Signed:
    """Pairs (sign, R) such that the product is Σ sign · R Rᴴ; none if it is not of that form.

    With `real_part` that holds for the product's Hermitian part.
    """
    half = 0
    while half < len(chain) // 2 and mirrored(tree, chain[half], chain[-1 - half], True):
        half += 1
    between = chain[half : len(chain) - half]
    if not between:
        half -= 1
        roots = [(1, _expression(chain[half]))]
    elif half and all(tree.is_constant(factor[0]) for factor in between):
        middle = reduce(matmul, map(_expression, between))
        if not is_form(tree, middle, real_part):
            return []
        roots = [(sign, rows.H) for sign, rows in rows_of(tree, middle, node)]
        roots = roots or [(1, cp.Constant(np.zeros((middle.shape[0], 1))))]
    elif half and len(between) == 1:
        roots = roots_of_matrix(tree, _expression(between[0]))
        if any(sign < 0 for sign, _ in roots):  # its bound must see the subtracted gram whole
            return []
    else:
        return []
    for factor in reversed(chain[:half]):
        roots = [(sign, _expression(factor) @ root) for sign, root in roots]
    return roots


def roots_of_matrix(tree: Tree, matrix: cp.Expression, any_weights: bool = False) -> Signed:
    """As `roots_of`, for a sum of grams, of Hermitian constants and of diagonals of squares.

    Each may have a square for a weight, or with `any_weights` whatever is nonnegative.
    """
    found = []
    for weight, part in summands(tree, matrix):
        if not (roots := _roots_of_summand(tree, part, any_weights)):
            return []
        sign, size = (1 if weight > 0 else -1), abs(weight) ** 0.5
        found += [(sign * own, root if size == 1 else size * root) for own, root in roots]
    return found


def _roots_of_summand(tree: Tree, node: cp.Expression, any_weights: bool) -> Signed:
    def root_of(weight: cp.Expression) -> cp.Expression | None:
        root = entrywise_root(tree, weight)
        return cp.sqrt(weight) if root is None and any_weights and weight.is_nonneg() else root

    if tree.is_constant(node):
        is_known = node.is_psd() if tree.data.of(node).varies else is_form(tree, node, False)
        return [(sign, rows.H) for sign, rows in rows_of(tree, node, node)] if is_known else []
    base, transposed, conjugated = factor_of(node)
    if base is not node or isinstance(node, Wrap):
        roots = roots_of_matrix(tree, node.args[0] if base is node else base, any_weights)
        return [
            (sign, _expression((root, False, transposed != conjugated))) for sign, root in roots
        ]
    if type(node) is Gram:
        return [(1, as_matrix_node(node.args[0]))]
    if type(node) is diag_vec and not node.k and (root := root_of(node.args[0])) is not None:
        return [(1, cp.diag(root))]
    for position in {multiply: (0, 1), DivExpression: (1,)}.get(type(node), ()):
        weight, other = unbroadcast(node.args[position]), node.args[1 - position]
        roots = roots_of_matrix(tree, other, any_weights) if weight.size == 1 < other.size else []
        if roots and (root := root_of(reshaped(weight, ()))) is not None:
            return [(sign, type(node)(own, root)) for sign, own in roots]
    return []


def entrywise_root(
    tree: Tree,
    node: cp.Expression,
    of_variable: Callable[[cp.Variable], cp.Expression | None] = lambda variable: None,
) -> cp.Expression | None:
    """z such that the node is |z|², if it is a product of squares and of nonnegative constants."""
    if tree.is_constant(node):
        if (recipe := tree.data.of(node)).varies:
            return cp.sqrt(node) if node.is_nonneg() else None
        is_nonneg = node.is_real() and recipe.value.min() >= 0
        return cp.Constant(np.sqrt(recipe.value)) if is_nonneg else None
    if isinstance(node, cp.Variable):
        return of_variable(node)
    if is_power(node, 2):
        return node.args[0].args[0] if type(node.args[0]) is cp.abs else node.args[0]
    if not (is_selection(node) or type(node) in (multiply, DivExpression)):
        return None
    roots = [entrywise_root(tree, argument, of_variable) for argument in node.args]
    return None if any(root is None for root in roots) else node.copy(roots)


def mirrored(tree: Tree, left: Factor, right: Factor, transposed: bool) -> bool:
    """Whether `right` is the conjugate of `left`, or its conjugate transpose."""
    wanted = left[0], left[1] != transposed, not left[2]
    if tree.is_constant(left[0]) and tree.is_constant(right[0]):
        one, other = (tree.data.of(_expression(factor)) for factor in (wanted, right))
        if not (one.varies or other.varies):
            return np.array_equal(one.value, other.value)
    return (
        _identical(tree, left[0], right[0])
        and (wanted[1] == right[1] or left[0].ndim < 2)
        and (wanted[2] == right[2] or left[0].is_real())
    )


def is_form(tree: Tree, matrix: cp.Expression, real_part: bool) -> bool:
    """Whether this is a constant Hermitian matrix. A parameter is checked at each solve."""
    if not tree.is_constant(matrix) or matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        return False
    form = tree.data.of(matrix)
    return form.varies or real_part or definite.is_hermitian(form.value)


def rows_of(tree: Tree, matrix: cp.Expression, node: cp.Expression) -> Signed:
    """Pairs (sign, R) such that the Hermitian matrix is Σ sign · Rᴴ R."""
    form = tree.data.of(matrix)
    if form.varies:
        sign = -1 if matrix.is_nsd() else 1
        root = tree.data.defer(lambda P: adjoint(definite.root(sign * P, "matrix", node)), form)
        rows = cp.CallbackParam(lambda: root.value, matrix.shape, complex=matrix.is_complex())
        return [(sign, rows)]
    roots = definite.signed_roots(hermitian_part(form.value))
    return [(sign, cp.Constant(adjoint(root))) for sign, root in roots.items()]


def _expression(factor: Factor) -> cp.Expression:
    node, transposed, conjugated = factor
    node = cp.conj(node) if conjugated and node.is_complex() else node
    return node.T if transposed else node


def _identical(tree: Tree, left: cp.Expression, right: cp.Expression) -> bool:
    if left is right:
        return True
    if tree.is_constant(left) and tree.is_constant(right):
        return tree.data.of(left) is tree.data.of(right)
    return (
        len(left.args) == len(right.args) > 0
        and signature(left) == signature(right)
        and all(_identical(tree, a, b) for a, b in zip(left.args, right.args, strict=True))
    )
