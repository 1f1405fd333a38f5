"""Small questions about one node or constraint, and small changes to one."""

import cvxpy as cp
from cvxpy.atoms.affine.broadcast_to import broadcast_to
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.constraints import Equality, Inequality, NonNeg, Zero

from fpkit.cvxpy_private import NON_POS


class Probe(Wrap):
    """An expression whose value, and the Lagrangian's derivative in it, are reported by `key`."""

    def __init__(self, expression: cp.Expression, key: str) -> None:
        self.key = key
        super().__init__(expression)

    def get_data(self) -> list[str]:
        return [self.key]


def reshaped(node: cp.Expression, shape: tuple[int, ...]) -> cp.Expression:
    return node if node.shape == shape else cp.reshape(node, shape, order="F")


def is_power(node: cp.Expression, exponent: float) -> bool:
    return isinstance(node, cp.Power) and float(node.p.value) == exponent


def unbroadcast(node: cp.Expression) -> cp.Expression:
    """The scalar that a broadcast repeats; any other node as it is."""
    while type(node) in (Promote, broadcast_to) and node.args[0].size == 1:
        node = node.args[0]
    return node


def sides(constraint: cp.Constraint) -> tuple[cp.Expression, cp.Expression, bool] | None:
    """(small, large, is equality) for an elementwise constraint small ≤ large; None for a cone."""
    if isinstance(constraint, Inequality | Equality):
        return constraint.args[0], constraint.args[1], isinstance(constraint, Equality)
    if type(constraint) in (Zero, *NON_POS):
        return constraint.args[0], cp.Constant(0.0), isinstance(constraint, Zero)
    return (cp.Constant(0.0), constraint.args[0], False) if isinstance(constraint, NonNeg) else None
