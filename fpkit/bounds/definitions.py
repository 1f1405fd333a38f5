"""Equalities that only define a variable, such as y == log(1 + x), and how they are put in."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from fpkit.expressions.calculus import Evaluator
from fpkit.expressions.jacobians import numbered
from fpkit.expressions.linear import Linear, Summand
from fpkit.expressions.nodes import reshaped, sides
from fpkit.expressions.rewriting import replacing, substitution
from fpkit.expressions.tree import CONSTANT
from fpkit.linalg import Array
from fpkit.reading.constraints import difference


class Piece(NamedTuple):
    """Some entries of a variable, and the vector that they equal."""

    entries: Array
    value: cp.Expression


class Definitions:
    """Variables that equalities give as functions of the others."""

    def __init__(self, linear: Linear) -> None:
        self.linear = linear
        self._pieces: dict[int, list[Piece]] = {}
        self._values: dict[int, cp.Expression] = {}
        self._put_in = substitution(self._value)

    def take(self, equality: cp.Constraint) -> bool:
        """Solve the equality for a variable that stands alone in it, if there is one."""
        linear, parts = self.linear, sides(equality)
        assert parts is not None
        sums, size, _ = difference(linear, equality)
        summands = [part for root in sums for part in linear.summands(root, CONSTANT)]
        for own in summands:
            others = [part.node for part in summands if part is not own]
            if self._can_define(own, size) and not self._needs(others, own.node):
                order = np.argsort(own.owners)
                weights = np.broadcast_to(own.weight.value, size)[order]
                rest = _without(own.node, parts[0], parts[1])
                piece = Piece(own.entries[order], cp.multiply(-1 / weights, rest))
                self._pieces.setdefault(own.node.id, []).append(piece)
                return True
        return False

    def apply(self, root: cp.Expression) -> cp.Expression:
        """The expression with each defined variable replaced. Call it once all are taken."""
        return self._put_in(root) if self._pieces else root

    def complete(self, evaluator: Evaluator, point: Array) -> Array:
        """The point with the defined entries at the values that their definitions give."""
        if not self._pieces:
            return point
        values, layout, completed = evaluator.at(point), evaluator.layout, point.copy()
        for variable in layout.variables:
            if (value := self._value(variable)) is not None:
                found, own = values[value], layout.value(variable, completed)
                own[...] = np.where(
                    np.isfinite(found), found if variable.is_complex() else found.real, own
                )
        return completed

    def _can_define(self, summand: Summand, size: int) -> bool:
        """Whether each row holds one entry of a variable, which no other equality defines."""
        node, entries, weight = summand.node, summand.entries, summand.weight
        if not isinstance(node, cp.Variable) or weight.varies or not weight.value.all():
            return False
        taken = np.concatenate([entries, *(p.entries for p in self._pieces.get(node.id, []))])
        is_one_each = np.unique(summand.owners).size == entries.size == size
        return is_one_each and np.unique(taken).size == taken.size

    def _needs(self, nodes: list[cp.Expression], variable: cp.Variable) -> bool:
        """Whether the nodes hold the variable, directly or through definitions."""
        if variable.is_real() and any(node.is_complex() for node in nodes):
            return True  # the equality would also ask for an imaginary part to vanish
        found = {other.id for node in nodes for other in node.variables()}
        deeper = [piece.value for key in found for piece in self._pieces.get(key, [])]
        return variable.id in found or (bool(deeper) and self._needs(deeper, variable))

    def _value(self, node: cp.Expression) -> cp.Expression | None:
        if not isinstance(node, cp.Variable) or node.id not in self._pieces:
            return None
        if node.id not in self._values:
            pieces = self._pieces[node.id]
            entries = np.concatenate([piece.entries for piece in pieces])
            parts = [self.apply(piece.value) for piece in pieces]
            if (free := np.setdiff1d(numbered((node.size,)), entries)).size:
                entries, parts = np.append(entries, free), [*parts, cp.vec(node, order="F")[free]]
            self._values[node.id] = reshaped(cp.hstack(parts)[np.argsort(entries)], node.shape)
        return self._values[node.id]


def _without(variable: cp.Variable, small: cp.Expression, large: cp.Expression) -> cp.Expression:
    """small − large with the variable at zero, as a vector."""
    zero = cp.Constant(np.zeros(variable.shape))
    return cp.vec(replacing({id(variable): zero})(small - large), order="F")
