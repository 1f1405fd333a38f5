"""Write atoms that have no bound of their own in terms of those that have one."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import MulExpression, multiply
from cvxpy.atoms.affine.index import index
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.wraps import nonneg_wrap
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.matrix_frac import MatrixFrac
from cvxpy.atoms.pnorm import Pnorm

from fpkit.atoms import Gram, Ratio
from fpkit.bounds.parts import RealParts
from fpkit.expressions.jacobians import check_size, numbered, product_shape, sources
from fpkit.expressions.linear import Linear
from fpkit.expressions.nodes import as_matrix_node, is_one, is_power, reshaped
from fpkit.expressions.rewriting import rewriting, with_arguments
from fpkit.expressions.tree import Tree
from fpkit.reading.scalars import as_ratio, squared_entries


def equivalent(linear: Linear, parts: RealParts, node: cp.Expression) -> cp.Expression | None:
    """The same function in atoms that the walk knows, if this atom is not one of them."""
    tree = linear.tree
    if type(node) is multiply and tree.is_product(node):
        found = (_perspective(linear, *pair) for pair in (node.args, node.args[::-1]))
        return next((same for same in found if same is not None), None)
    if type(node) is AddExpression and node.size == 1:
        return _schur_complement(tree, node)
    if node.size == 1 and (fraction := _as_matrix_fraction(node)) is not None:
        return fraction
    if type(node) is Gram or (node.args[0].is_complex() and not tree.is_affine(node.args[0])):
        return _in_real_parts(parts, node)
    found = (identity(tree, node) for identity in _OF_REAL_OR_AFFINE)
    return next((same for same in found if same is not None), None)


def _condition_number(tree: Tree, node: cp.Expression) -> cp.Expression | None:
    """λ_max / λ_min."""
    if type(node) is not cp.condition_number:
        return None
    return nonneg_wrap(cp.lambda_max(node.args[0])) / cp.lambda_min(node.args[0])


def _entropy(tree: Tree, node: cp.Expression) -> cp.Expression | None:
    """x log x and x log(x / y) as products, since the atoms are not monotone in x."""
    kind, x = type(node), node.args[0]
    if kind not in (cp.entr, cp.rel_entr, cp.kl_div) or tree.is_affine(x):
        return None
    if kind is cp.entr:
        return -cp.multiply(x, cp.log(x))
    divergence = cp.multiply(x, cp.log(x) - cp.log(node.args[1]))
    return divergence if kind is cp.rel_entr else divergence - x + node.args[1]


def _squared_modulus(tree: Tree, node: cp.Expression) -> cp.Expression | None:
    """|z|² as a sum of squares, which is smooth where |z| is not."""
    squares = squared_entries(tree, node)
    if not squares or squares[0] is node.args[0]:
        return None
    return reshaped(cp.sum_squares(reshaped(squares[0], (1, node.size)), axis=0), node.shape)


def _broadcast(tree: Tree, node: cp.Expression) -> cp.Expression | None:
    """An elementwise atom with all its arguments in its own shape."""
    if not isinstance(node, Elementwise) or all(side.shape == node.shape for side in node.args):
        return None
    return node.copy([side + np.zeros(node.shape) for side in node.args])


def _in_real_parts(real_parts: RealParts, node: cp.Expression) -> cp.Expression | None:
    """A real function of a complex product or a gram, through its real and imaginary parts."""
    kind, inner = type(node), node if type(node) is Gram else node.args[0]
    is_modulus = kind in (cp.abs, cp.quad_over_lin, cp.norm1, cp.norm_inf) or isinstance(
        node, Pnorm
    )
    if not (is_modulus or kind in (Gram, cp.real, cp.imag)):
        return None
    if (parts := real_parts.of(inner)) is None:
        return None
    if not is_modulus:
        return parts[kind is cp.imag]
    if kind is cp.quad_over_lin:
        return AddExpression([node.copy([part, node.args[1]]) for part in parts])
    stacked = cp.vstack([cp.vec(part, order="F") for part in parts])
    moduli = reshaped(cp.norm(stacked, 2, axis=0), inner.shape)
    return moduli if kind is cp.abs else node.copy([moduli])


def _as_matrix_fraction(node: cp.Expression) -> cp.Expression | None:
    """The trace of a ratio, or one entry of its diagonal."""
    part = node.args[0] if type(node) is cp.real else node
    if type(part) not in (Trace, index) or type(ratio := part.args[0]) is not Ratio:
        return None
    numerator = as_matrix_node(ratio.args[0])
    if type(part) is index:
        column, row = divmod(int(sources(part)[0]), ratio.shape[0])
        if row != column:
            return None
        numerator = numerator[:, row : row + 1]
    return reshaped(MatrixFrac(numerator, ratio.args[1]), node.shape)


def _schur_complement(tree: Tree, node: cp.Expression) -> cp.Expression | None:
    """c − aᴴ P⁻¹ a is the reciprocal of the first diagonal entry of [[c, aᴴ], [a, P]]⁻¹."""
    moving = [part for part in node.args if not tree.is_constant(part)]
    if len(moving) != 2:
        return None
    for corner, other in (moving, moving[::-1]):
        if type(other) is NegExpression and type(fraction := other.args[0]) is MatrixFrac:
            side, rest = fraction.args
            if side.size == rest.shape[0] and not (tree.is_affine(side) or tree.is_affine(corner)):
                side = reshaped(side, (side.size, 1))
                whole = cp.bmat([[reshaped(corner, (1, 1)), side.H], [side, rest]])
                found = cp.inv_pos(cp.matrix_frac(np.eye(side.size + 1)[0], whole))
                return sum(filter(tree.is_constant, node.args), reshaped(found, node.shape))
    return None


def as_schur_complement(
    tree: Tree, node: cp.Expression
) -> tuple[cp.Expression, cp.Expression] | None:
    """The sum as c − matrix_frac(a, P), and a, if but for constants it is that or c − |a|² / p."""

    def respelled(part: cp.Expression) -> cp.Expression:
        if type(part) is not NegExpression or not (quotient := as_ratio(tree, part.args[0])):
            return part
        square, rest = quotient
        if not (is_power(square, 2) or type(square) is cp.quad_over_lin):
            return part
        side = square.args[0].args[0] if type(square.args[0]) is cp.abs else square.args[0]
        if side.size > 1 or not all(map(is_one, square.args[1:])):
            return part
        return -MatrixFrac(reshaped(side, (1, 1)), reshaped(rest, (1, 1)))

    same = with_arguments(node, [*map(respelled, node.args)])
    if _schur_complement(tree, same) is None:
        return None
    subtracted = (part.args[0] for part in same.args if type(part) is NegExpression)
    return same, next(part for part in subtracted if type(part) is MatrixFrac).args[0]


def _perspective(linear: Linear, u: cp.Expression, v: cp.Expression) -> cp.Expression | None:
    """u log(c + a / b) = −(u / b) rel_entr(b, c b + a), if u / b is constant, as with a bandwidth.

    That is concave in a and b, and so better than any bound on the product.
    """
    tree = linear.tree
    if (scaled := linear.scalar_multiple(v)) and not scaled[1].varies:
        return _perspective(linear, scaled[1].value * u, scaled[0])
    if type(v) is not cp.log or type(v.args[0]) is not AddExpression or not tree.is_affine(u):
        return None
    moving = [part for part in v.args[0].args if not tree.is_constant(part)]
    if len(moving) > 1 or not (quotient := as_ratio(tree, moving[0])):
        return None
    a, b = quotient
    if not (tree.is_affine(b) and u.shape == b.shape == v.shape and u.is_real() and b.is_real()):
        return None
    if linear.matrix(u).varies or linear.matrix(b).varies:
        return None
    above, below = (sparse.csr_array(linear.matrix(side).value) for side in (u, b))
    with np.errstate(all="ignore"):
        shares = (above * below).sum(axis=1) / (below * below).sum(axis=1)
    if not (
        abs(above - below * shares[:, None]).sum(axis=1) <= 1e-14 * abs(above).sum(axis=1)
    ).all():
        return None
    constant = sum(part for part in v.args[0].args if part is not moving[0])
    divergence = cp.rel_entr(b, cp.multiply(constant, b) + a)
    return cp.multiply(-shares.reshape(v.shape, order="F"), divergence)


def _summed_products(tree: Tree, node: cp.Expression) -> cp.Expression | None:
    """A product of two real matrices with variables, as sums of products of their entries."""
    is_plain = all(side.is_real() and side.ndim in (1, 2) for side in node.args)
    if not (type(node) is MulExpression and tree.is_product(node) and is_plain):
        return None
    m, n, c = product_shape(node)
    check_size(node, m * n * c)
    entries = np.broadcast_arrays(numbered((m, n)).T[:, :, None], numbered((n, c))[:, None, :])
    left, right = (
        cp.vec(side, order="F")[taken.ravel(order="F")]
        for side, taken in zip(node.args, entries, strict=True)
    )
    return reshaped(cp.sum(reshaped(cp.multiply(left, right), (n, m * c)), axis=0), node.shape)


_OF_REAL_OR_AFFINE = _condition_number, _summed_products, _entropy, _squared_modulus, _broadcast


def with_matrix_fractions(root: cp.Expression) -> cp.Expression:
    """tr X⁻¹ as matrix_frac(I, X), wherever X is complex or not affine.

    CVXPY's `tr_inv` drops an imaginary part, and is infinite once rounding spoils the symmetry.
    """

    def rule(node: cp.Expression, arguments: list[cp.Expression]) -> cp.Expression:
        if type(node) is not cp.tr_inv or (node.args[0].is_real() and node.args[0].is_affine()):
            return with_arguments(node, arguments)
        return cp.matrix_frac(np.eye(node.args[0].shape[0]), *arguments)

    return rewriting(rule)(root)
