"""Rewrite the many ways of writing a gram, a square or a ratio as one of each."""

import operator
from collections.abc import Callable

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import MulExpression, multiply
from cvxpy.atoms.affine.broadcast_to import broadcast_to
from cvxpy.atoms.affine.promote import Promote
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
    """X @ X.H, H @ X @ X.H @ H.H, x.H @ x and a @ inv_pos(b)."""
    left, right = node.args
    if left.ndim == right.ndim == 1:
        entrywise = _entrywise_product(tree, multiply(left, right))
        return None if entrywise is None else cp.sum(entrywise)
    chain = _chain(tree, (node, False, False))
    half, odd = divmod(len(chain), 2)
    if odd or not all(_mirrored(tree, chain[i], chain[-1 - i], True) for i in range(half)):
        return None
    root = _expression(chain[half - 1])
    for factor in reversed(chain[: half - 1]):
        root = _expression(factor) @ root
    return Gram(root)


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
    """xᴴ P x as squares. CVXPY's test of P's sign has an absolute tolerance, which this avoids."""
    vector, matrix = node.args
    if not tree.is_constant(matrix):
        return None
    form = tree.data.of(matrix)
    if form.varies:
        sign = -1 if matrix.is_nsd() else 1
        root = tree.data.defer(lambda P: adjoint(definite.root(sign * P, "matrix", node)), form)
        factor = cp.CallbackParam(lambda: root.value, matrix.shape, complex=matrix.is_complex())
        return sign * cp.sum_squares(factor @ vector)
    values, vectors = np.linalg.eigh(hermitian_part(form.value))
    rounding = 4 * values.size * EPS * np.abs(values).max()
    rows = adjoint(vectors * np.sqrt(np.abs(values)))
    parts = [
        signed(cp.sum_squares(rows[kept] @ vector))
        for sign, signed in ((1, lambda x: x), (-1, operator.neg))
        if (kept := sign * values > rounding).any()
    ]
    return sum(parts[1:], parts[0]) if parts else cp.Constant(0.0)


SPELLINGS: dict[type, Callable[[Tree, cp.Expression], cp.Expression | None]] = {
    MulExpression: _matrix_product,
    multiply: _entrywise_product,
    Trace: _trace,
    QuadForm: _quadratic_form,
    Power: _squared_norm,
    PowerApprox: _squared_norm,
    cp.real: lambda tree, node: node.args[0] if node.args[0].is_real() else None,
    cp.log1p: lambda tree, node: cp.log(1 + node.args[0]),
}
