"""Small questions about one node or constraint, and small changes to one."""

from collections.abc import Iterable

import cvxpy as cp
from cvxpy.atoms.affine.broadcast_to import broadcast_to
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.constraints import Equality, Inequality, NonNeg, Zero

from fpkit.atoms import matrix_shape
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


def as_matrix_node(node: cp.Expression) -> cp.Expression:
    """A scalar or a vector as a column."""
    return reshaped(node, matrix_shape(node))


def real_part(node: cp.Expression) -> cp.Expression:
    """CVXPY cannot compile `real` in a problem that has nothing complex."""
    return cp.real(node) if node.is_complex() else node


def zero_in(leaves: Iterable[cp.Expression]) -> cp.Expression:
    """A zero that holds these leaves, so that a problem has them even if nothing else does."""
    return sum((0 * cp.sum(real_part(leaf)) for leaf in leaves), cp.Constant(0.0))


def is_zero(node: cp.Expression) -> bool:
    """Whatever the parameters' values."""
    return unbroadcast(node).is_zero() and not node.parameters()


def is_one(node: cp.Expression) -> bool:
    return isinstance(node, cp.Constant) and node.size == 1 and bool(node.value == 1)


def monotonicity(atom: cp.Expression, position: int) -> int:
    """1 if CVXPY knows that the atom rises with this argument, −1 if it falls, and otherwise 0."""
    return 1 if atom.is_incr(position) else -1 if atom.is_decr(position) else 0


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


def is_equality(constraint: cp.Constraint) -> bool:
    return isinstance(constraint, Equality | Zero)


def sides_of(constraints: Iterable[cp.Constraint]) -> list[cp.Expression]:
    """All their arguments, one constraint after the other."""
    return [side for constraint in constraints for side in constraint.args]


def as_norm(constraint: cp.Constraint) -> cp.Constraint:
    """A second-order cone as an inequality; any other constraint as it is."""
    if not isinstance(constraint, cp.SOC) or constraint.args[1].ndim > 2:
        return constraint
    limit, entries = constraint.args
    return cp.norm(entries, 2, axis=constraint.axis if entries.ndim == 2 else None) <= limit
