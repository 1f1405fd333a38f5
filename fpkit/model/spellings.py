"""Rewrite the many ways of writing a gram, a square or a ratio as one of each."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import MulExpression, multiply
from cvxpy.atoms.affine.broadcast_to import broadcast_to
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.elementwise.power import Power, PowerApprox
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm

from fpkit.atoms import Gram
from fpkit.linalg import EPS, adjoint, hermitian_part
from fpkit.model import definite
from fpkit.model.data import signature
from fpkit.model.tree import Tree, with_arguments

#: An expression under any number of transposes and conjugates: (base, transposed, conjugated).
Factor = tuple[cp.Expression, bool, bool]
#: Expressions, each with the sign, +1 or -1, that it takes in a sum.
Signed = list[tuple[int, cp.Expression]]


def respell(tree: Tree) -> list[cp.Expression]:
    """The tree's roots in standard spelling."""
    changed: dict[int, cp.Expression] = {}
    for original in tree.nonlinear:
        node = original
        if changed:
            node = with_arguments(node, [changed.get(id(arg), arg) for arg in node.args])
        rule = SPELLINGS.get(type(node))
        if rule and (respelt := rule(tree, node)) is not None:
            node = reshaped(respelt, original.shape)
        if node is not original:
            changed[id(original)] = node
    return [changed.get(id(root), root) for root in tree.roots]


def reshaped(node: cp.Expression, shape: tuple[int, ...]) -> cp.Expression:
    return node if node.shape == shape else cp.reshape(node, shape, order="F")


def is_power(node: cp.Expression, exponent: float) -> bool:
    return isinstance(node, Power) and float(node.p.value) == exponent


def unbroadcast(node: cp.Expression) -> cp.Expression:
    """The scalar that a broadcast repeats; any other node as it is."""
    while type(node) in (Promote, broadcast_to) and node.args[0].size == 1:
        node = node.args[0]
    return node


def _factor(node: cp.Expression, transposed: bool = False, conjugated: bool = False) -> Factor:
    while True:
        if type(node) is cp.conj:
            conjugated = not conjugated
        elif type(node) is cp.transpose and node.ndim == 2 and node.axes is None:
            transposed = not transposed
        else:
            return node, transposed, conjugated
        node = node.args[0]


def _chain(tree: Tree, factor: Factor) -> list[Factor]:
    """The factors of a product of matrices, from left to right."""
    node, transposed, conjugated = factor
    if tree.is_constant(node) or any(argument.ndim != 2 for argument in node.args):
        return [factor]
    if type(node) is Gram:
        flip = transposed != conjugated
        halves = [_factor(node.args[0], False, flip), _factor(node.args[0], True, not flip)]
    elif type(node) is MulExpression:
        halves = [_factor(argument, transposed, conjugated) for argument in node.args]
        halves = halves[::-1] if transposed else halves
    else:
        return [factor]
    return [link for half in halves for link in _chain(tree, half)]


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


def _mirrored(tree: Tree, left: Factor, right: Factor, transposed: bool) -> bool:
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


def _quotient(tree: Tree, node: cp.Expression) -> cp.Expression | None:
    for numerator, other in (node.args, node.args[::-1]):
        if is_power(unbroadcast(other), -1) and not tree.is_constant(numerator):
            return numerator / unbroadcast(other).args[0]
    return None


def _matrix_product(tree: Tree, node: cp.Expression) -> cp.Expression | None:
    """X @ X.H, H @ X @ X.H @ H.H, X.H @ P @ X, x.H @ x, x.H @ P @ x and a @ inv_pos(b)."""
    left, right = node.args
    if not left.ndim == right.ndim == 1:
        roots = _roots(tree, _chain(tree, (node, False, False)), node)
        return _signed_sum([(sign, Gram(root)) for sign, root in roots]) if roots else None
    if (entrywise := _entrywise_product(tree, multiply(left, right))) is not None:
        return cp.sum(entrywise)
    triples = [(*left.args, right)] * (type(left) is MulExpression)
    triples += [(left, *right.args)] * (type(right) is MulExpression)
    for row, matrix, column in triples:
        if _is_form(tree, matrix) and _mirrored(tree, _factor(row), _factor(column), False):
            return _squares(tree, column, matrix, node)
    return None


def _trace_of_product(tree: Tree, node: cp.Expression) -> cp.Expression | None:
    """trace(X.H @ P @ X) and trace(P @ X @ X.H). CVXPY writes trace(A @ B) as sum(A * B.T)."""
    product = node.args[0]
    if node.size > 1 or type(product) is not multiply:
        return None
    left, right = product.args
    if any(tree.is_constant(side) or side.ndim != 2 for side in (left, right)):
        return None
    chain = _chain(tree, _factor(left)) + _chain(tree, _factor(right, transposed=True))
    for turn in range(len(chain)):
        if roots := _roots(tree, chain[turn:] + chain[:turn], node):
            return _signed_sum([(sign, cp.sum_squares(root)) for sign, root in roots])
    return None


def _roots(tree: Tree, chain: list[Factor], node: cp.Expression) -> Signed:
    """Pairs (sign, R) such that the product is Σ sign · R Rᴴ; none if it is not of that form."""
    half, odd = divmod(len(chain), 2)
    if not all(_mirrored(tree, chain[i], chain[-1 - i], True) for i in range(half)):
        return []
    if not odd:
        half -= 1
        roots = [(1, _expression(chain[half]))]
    elif half and _is_form(tree, middle := _expression(chain[half])):
        roots = [(sign, rows.H) for sign, rows in _rows(tree, middle, node)]
    else:
        return []
    for factor in reversed(chain[:half]):
        roots = [(sign, _expression(factor) @ root) for sign, root in roots]
    return roots


def _entrywise_product(tree: Tree, node: cp.Expression) -> cp.Expression | None:
    """multiply(z, conj(z)) and multiply(a, inv_pos(b))."""
    left, right = node.args
    if tree.is_constant(left) or tree.is_constant(right):
        return None
    if _mirrored(tree, _factor(left), _factor(right), False):
        return cp.square(cp.abs(left) if left.is_complex() else left)
    return _quotient(tree, node)


def _trace(tree: Tree, node: cp.Expression) -> cp.Expression | None:
    """trace(gram(X))."""
    return cp.sum_squares(node.args[0].args[0]) if type(node.args[0]) is Gram else None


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
    parts = [(sign, cp.sum_squares(rows @ vector)) for sign, rows in _rows(tree, matrix, node)]
    return _signed_sum(parts) if parts else cp.Constant(0.0)


def _is_form(tree: Tree, matrix: cp.Expression) -> bool:
    """Whether this is a constant Hermitian matrix. A parameter is checked at each solve."""
    if not tree.is_constant(matrix) or matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        return False
    form = tree.data.of(matrix)
    return form.varies or definite.is_hermitian(form.value)


def _rows(tree: Tree, matrix: cp.Expression, node: cp.Expression) -> Signed:
    """Pairs (sign, R) such that the Hermitian matrix is Σ sign · Rᴴ R."""
    form = tree.data.of(matrix)
    if form.varies:
        sign = -1 if matrix.is_nsd() else 1
        root = tree.data.defer(lambda P: adjoint(definite.root(sign * P, "matrix", node)), form)
        rows = cp.CallbackParam(lambda: root.value, matrix.shape, complex=matrix.is_complex())
        return [(sign, rows)]
    values, vectors = np.linalg.eigh(hermitian_part(form.value))
    rounding = 4 * values.size * EPS * np.abs(values).max()
    rows = adjoint(vectors * np.sqrt(np.abs(values)))
    return [
        (sign, cp.Constant(rows[kept]))
        for sign in (1, -1)
        if (kept := sign * values > rounding).any()
    ]


def _signed_sum(parts: Signed) -> cp.Expression:
    first, *rest = (part if sign > 0 else -part for sign, part in parts)
    return sum(rest, first)


SPELLINGS: dict[type, Callable[[Tree, cp.Expression], cp.Expression | None]] = {
    MulExpression: _matrix_product,
    multiply: _entrywise_product,
    Trace: _trace,
    Sum: _trace_of_product,
    QuadForm: _quadratic_form,
    Power: _squared_norm,
    PowerApprox: _squared_norm,
    cp.real: lambda tree, node: node.args[0] if node.args[0].is_real() else None,
    cp.log1p: lambda tree, node: cp.log(1 + node.args[0]),
}
