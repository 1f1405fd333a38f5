"""Identities that turn other ways of writing a rate or an error into fpkit's."""

from collections import defaultdict
from collections.abc import Hashable, Iterator

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, multiply
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression

from fpkit.atoms import Gram, Ratio, rate
from fpkit.expressions.data import signature
from fpkit.expressions.nodes import as_matrix_node, real_part
from fpkit.expressions.tree import Tree


def difference_of_log_dets(tree: Tree, node: cp.Expression) -> cp.Expression | None:
    """log det(B + A Aᴴ) − log det B is the rate of A over B."""
    signs = [argument.args[0] for argument in node.args if type(argument) is NegExpression]
    if all(type(negated) is Gram for negated in signs) or node.size > 1:
        return None
    parts: list[tuple[float, cp.Expression] | None] = [*summands(tree, node)]
    found = [(k, *part) for k, part in enumerate(parts) if part and type(part[1]) is cp.log_det]
    totals = {k: (weight, _Sum(tree, part.args[0])) for k, weight, part in found if weight > 0}
    for position, weight, part in found:
        if weight > 0 or any(type(p) is Ratio for _, p in summands(tree, part.args[0])):
            continue
        rest = _Sum(tree, part.args[0])
        for k in sorted(totals, key=lambda other: abs(other - position)):
            if totals[k][0] == -weight and (signal := totals[k][1].beyond(rest)) is not None:
                parts[k], parts[position] = (totals.pop(k)[0], rate(signal, part.args[0])), None
                break
    if all(parts):
        return None
    kept = [part if weight == 1 else weight * part for weight, part in filter(None, parts)]
    return AddExpression(kept)


def mean_squared_error(tree: Tree, node: cp.Expression) -> cp.Expression | None:
    """tr (I + Aᴴ B⁻¹ A)⁻¹ = d − tr(Aᴴ (B + A Aᴴ)⁻¹ A)."""
    order, parts = node.args[0].shape[0], list(summands(tree, node.args[0]))
    moving = [pair for pair in parts if not tree.is_constant(pair[1])]
    if len(parts) != 2 or len(moving) != 1 or type(moving[0][1]) is not Ratio or moving[0][0] <= 0:
        return None
    (gain, quotient), (weight, constant) = moving[0], parts[parts[0] is moving[0]]
    identity = tree.data.of(constant)
    if identity.varies or not np.array_equal(weight * identity.value, np.eye(order)):
        return None
    numerator = quotient.args[0] if gain == 1 else gain**0.5 * quotient.args[0]
    received = cp.trace(Ratio(numerator, quotient.args[1] + Gram(numerator)))
    return order - real_part(received)


class _Sum:
    """A matrix as the weights of its distinct summands."""

    def __init__(self, tree: Tree, matrix: cp.Expression) -> None:
        self.weights: dict[Hashable, float] = defaultdict(float)
        self.parts: dict[Hashable, cp.Expression] = {}
        for weight, part in summands(tree, matrix):
            self.weights[key := _structure(tree, part)] += weight
            self.parts[key] = part

    def beyond(self, other: "_Sum") -> cp.Expression | None:
        """A with A Aᴴ = self − other, if that difference is a sum of grams."""
        factors = []
        for key, part in (other.parts | self.parts).items():
            if weight := self.weights[key] - other.weights[key]:
                if weight < 0 or type(part) is not Gram:
                    return None
                factor = as_matrix_node(part.args[0])
                factors.append(factor if weight == 1 else weight**0.5 * factor)
        return cp.hstack(factors) if len(factors) > 1 else next(iter(factors), None)


def _structure(tree: Tree, node: cp.Expression) -> Hashable:
    if tree.is_constant(node):
        return tree.data.of(node)
    return (
        (signature(node), *(_structure(tree, arg) for arg in node.args)) if node.args else node.id
    )


def summands(
    tree: Tree, node: cp.Expression, weight: float = 1.0
) -> Iterator[tuple[float, cp.Expression]]:
    """Through sums, signs and real numbers."""
    if type(node) is AddExpression and all(
        arg.shape == node.shape or node.size == 1 for arg in node.args
    ):
        for argument in node.args:
            yield from summands(tree, argument, weight)
    elif type(node) is NegExpression:
        yield from summands(tree, node.args[0], -weight)
    elif type(node) in (multiply, DivExpression) and (number := _number(node.args[1])):
        factor = number if type(node) is multiply else 1 / number
        yield from summands(tree, node.args[0], weight * factor)
    elif type(node) is multiply and (number := _number(node.args[0])):
        yield from summands(tree, node.args[1], weight * number)
    else:
        yield weight, node


def _number(node: cp.Expression) -> float | None:
    node = node.args[0] if type(node) is Promote else node
    return (
        float(node.value)
        if type(node) is cp.Constant and not node.shape and node.is_real()
        else None
    )
