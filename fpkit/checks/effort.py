"""What it costs to evaluate expressions, and how to evaluate their common parts once."""

from collections.abc import Iterable

import cvxpy as cp
from cvxpy.atoms.affine.binary_operators import MulExpression

from fpkit.atoms import Gram, Ratio
from fpkit.expressions.calculus import Evaluator
from fpkit.expressions.rewriting import rewriting, with_arguments


def cost(evaluator: Evaluator, roots: Iterable[cp.Expression]) -> float:
    """Roughly the seconds for one evaluation. It is counted, so that a seed decides the result."""
    total = 1e-5
    for node in {id(n): n for root in roots for n in evaluator.order(root)}.values():
        if type(node) in (MulExpression, Gram, Ratio):
            total += 4e-5 + 1e-9 * node.size * max((1, *node.args[0].shape[-1:]))
        else:
            total += 3e-5 + 1e-8 * node.size
    return total


def merged(roots: list[cp.Expression]) -> list[cp.Expression]:
    """The same expressions, in which all grams of one factor are one node."""
    grams: dict[int, cp.Expression] = {}

    def rule(node: cp.Expression, arguments: list[cp.Expression]) -> cp.Expression:
        new = with_arguments(node, arguments)
        return grams.setdefault(id(arguments[0]), new) if type(node) is Gram else new

    return list(map(rewriting(rule), roots))
