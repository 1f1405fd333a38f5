"""Once covariances and powers are squares, write all that is made of them as grams and squares."""

from collections.abc import Callable

import cvxpy as cp
from cvxpy.atoms.affine.binary_operators import multiply
from cvxpy.atoms.affine.sum import Sum

from fpkit.atoms import Gram, Ratio
from fpkit.expressions.nodes import is_power, reshaped, unbroadcast
from fpkit.expressions.rewriting import with_arguments
from fpkit.expressions.tree import Tree, post_order
from fpkit.reductions.identities import summands
from fpkit.reductions.products import MATRIX_ARGUMENTS, entrywise_root, roots_of_matrix
from fpkit.reductions.spellings import Spellings, energy, signed_sum


class Grams(Spellings):
    """The standard spellings once more, after a rule of its own for some atoms."""

    def nodes(self) -> list[cp.Expression]:
        problem = self.problem
        nodes = post_order(problem.expressions, set())
        found = [node for node in nodes if not problem.tree.is_affine(node)]
        if problem.roots or any(_as_grams(problem.tree, node) is not None for node in found):
            return found
        return []

    def respelt(self, node: cp.Expression) -> cp.Expression | None:
        rule = _as_grams if type(node) in MATRIX_ARGUMENTS else _RULES.get(type(node))
        if rule is None or (own := rule(self.problem.tree, node)) is None:
            return super().respelt(node)
        standard = super().respelt(own) if type(own) is type(node) else None
        return own if standard is None else standard


def _as_grams(tree: Tree, node: cp.Expression) -> cp.Expression | None:
    """A matrix that must be definite, with each of its summands as grams if that can be."""
    position = MATRIX_ARGUMENTS.get(type(node))
    if position is None or (matrix := node.args[position]).size == 1:
        return None
    parts, has_changed = [], False
    for weight, part in summands(tree, matrix):
        is_plain = type(part) is Gram or tree.is_affine(part)
        if not is_plain and (roots := roots_of_matrix(tree, part, any_weights=True)):
            part, has_changed = signed_sum([(sign, Gram(root)) for sign, root in roots]), True
        parts.append(part if weight == 1 else weight * part)
    if not has_changed:
        return None
    arguments = list(node.args)
    arguments[position] = sum(parts[1:], parts[0])
    return with_arguments(node, arguments)


def _root_of_a_square(tree: Tree, node: cp.Expression) -> cp.Expression | None:
    root = entrywise_root(tree, node.args[0]) if is_power(node, 0.5) else None
    return root if root is not None and root.is_nonneg() else None


def _amplified_ratio(tree: Tree, node: cp.Expression) -> cp.Expression | None:
    """q² · Aᴴ B⁻¹ A has the numerator q A."""
    for gain, quotient in (node.args, node.args[::-1]):
        gain, quotient = unbroadcast(gain), unbroadcast(quotient)
        while type(quotient) is cp.reshape and quotient.size == 1:
            quotient = quotient.args[0]
        is_ratio = type(quotient) in (Ratio, cp.MatrixFrac) and quotient.size == node.size
        is_gain = is_ratio and gain.size == 1 and not tree.is_constant(gain)
        if is_gain and (root := entrywise_root(tree, gain)) is not None:
            numerator, denominator = quotient.args
            ratio = Ratio(cp.multiply(reshaped(root, ()), numerator), denominator)
            return ratio if ratio.size == node.size else cp.real(cp.trace(ratio))
    return None


def _weighted_trace(
    tree: Tree, node: cp.Expression, real_part: bool = False
) -> cp.Expression | None:
    """trace(R Rᴴ V Vᴴ) = ‖Rᴴ V‖². CVXPY writes trace(A @ B) as sum(A * B.T)."""
    product = node.args[0]
    if node.size > 1 or type(product) is not multiply or not tree.is_linear_atom(product):
        return None
    moving, constant = sorted(product.args, key=tree.is_constant)
    if (
        moving.ndim != 2
        or constant.shape != moving.shape
        or not (roots := roots_of_matrix(tree, moving))
    ):
        return None
    weights = (constant.T + cp.conj(constant)) / 2 if real_part else constant.T
    if tree.data.of(constant).varies or not (rows := roots_of_matrix(tree, weights)):
        return None
    return energy([(a * b, left.H @ right) for a, left in rows for b, right in roots])


def _real_trace(tree: Tree, node: cp.Expression) -> cp.Expression | None:
    return _weighted_trace(tree, node.args[0], True) if type(node.args[0]) is Sum else None


_RULES: dict[type, Callable[[Tree, cp.Expression], cp.Expression | None]] = {
    cp.Power: _root_of_a_square,
    cp.PowerApprox: _root_of_a_square,
    multiply: _amplified_ratio,
    Sum: _weighted_trace,
    cp.real: _real_trace,
}
