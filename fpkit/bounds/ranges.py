"""How low and how high an expression can go while the variables keep their bounds."""

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.wraps import nonneg_wrap

from fpkit.errors import MissingValueError
from fpkit.expressions.derivatives import value_of
from fpkit.linalg import Array
from fpkit.reading.grouping import TermSum
from fpkit.reading.model import Model

#: The least and the greatest value of each entry.
Interval = tuple[Array, Array]

#: Stands for infinity in a linear map, where zero times it must be zero.
_HUGE = 1e200


class Ranges:
    """Interval arithmetic on a model's expressions, with the parameters' present values."""

    def __init__(self, model: Model) -> None:
        self.tree, self.linear, self._region = model.tree, model.linear, model.regions[1]
        self._known: dict[int, tuple[cp.Expression, Interval]] = {}

    def is_nonneg(self, node: cp.Expression) -> bool:
        """Whether the node is nonnegative throughout; presumed while a parameter has no value."""
        try:
            return node.is_nonneg() or bool((self.of(node)[0] >= 0).all())
        except MissingValueError:
            return True

    def of(self, node: cp.Expression) -> Interval:
        if id(node) not in self._known:
            with np.errstate(all="ignore"):
                low, high = (np.nan, np.nan) if node.is_complex() else self._interval(node)
            low = np.fmax(np.real(low), 0.0 if node.is_nonneg() else -np.inf)
            high = np.fmin(np.real(high), 0.0 if node.is_nonpos() else np.inf)
            ends = np.broadcast_to(low, node.shape), np.broadcast_to(high, node.shape)
            self._known[id(node)] = node, ends
        return self._known[id(node)][1]

    def _interval(self, node: cp.Expression) -> tuple[Array | float, Array | float]:
        """NaN stands for an end that is not known."""
        tree = self.tree
        if tree.is_constant(node):
            return (tree.data.of(node).value,) * 2
        if tree.is_affine(node):
            return self._affine(node)
        if isinstance(node, TermSum):
            return node.terms.constant, np.inf
        if type(node) in (multiply, DivExpression):
            return self._entrywise_product(node)
        if type(node) is MulExpression and tree.is_linear_atom(node):
            return self._matrix_product(node)
        if tree.is_product(node) or any(argument.is_complex() for argument in node.args):
            return np.nan, np.nan
        return self._monotone(node)

    def _affine(self, node: cp.Expression) -> Interval:
        matrix = self.linear.matrix(node).value.real
        low, high = (np.append(_finite(end), 1) for end in self._region.value.bounds())
        rising, falling = (matrix + abs(matrix)) / 2, (matrix - abs(matrix)) / 2
        ends = rising @ low + falling @ high, rising @ high + falling @ low
        least, most = (_infinite(end).reshape(node.shape, order="F") for end in ends)
        return least, most

    def _entrywise_product(self, node: cp.Expression) -> Interval:
        left, right = map(self.of, node.args)
        if type(node) is DivExpression:
            if not self.tree.is_constant(node.args[1]):  # a denominator must be positive
                right = np.maximum(right[0], 0.0), right[1]
            right = 1 / right[1], 1 / right[0]
        corners = [np.where((a == 0) | (b == 0), 0.0, a * b) for a in left for b in right]
        return np.min(corners, axis=0), np.max(corners, axis=0)

    def _matrix_product(self, node: cp.Expression) -> Interval:
        position = int(self.tree.is_constant(node.args[0]))
        low, high = map(_finite, self.of(node.args[position]))
        matrix = self.of(node.args[1 - position])[0]

        def times(part: Array, end: Array) -> Array:
            return value_of(node, [part, end] if position else [end, part])

        rising, falling = np.maximum(matrix, 0), np.minimum(matrix, 0)
        return (
            _infinite(times(rising, low) + times(falling, high)),
            _infinite(times(rising, high) + times(falling, low)),
        )

    def _monotone(self, node: cp.Expression) -> tuple[Array | float, Array | float]:
        ends = [self.of(argument) for argument in node.args]
        signed = node.copy(
            [
                nonneg_wrap(a) if not self.tree.is_constant(a) and (low >= 0).all() else a
                for a, (low, _) in zip(node.args, ends, strict=True)
            ]
        )
        for position, argument in enumerate(node.args):
            if signed.is_decr(position):
                ends[position] = ends[position][::-1]
            elif not (signed.is_incr(position) or self.tree.is_constant(argument)):
                return np.nan, np.nan
        low, high = (value_of(node, list(corner)) for corner in zip(*ends, strict=True))
        return np.where(low < np.inf, low, np.nan), np.where(high > -np.inf, high, np.nan)


def _finite(end: Array) -> Array:
    return np.clip(end, -_HUGE, _HUGE)


def _infinite(end: Array) -> Array:
    return np.where(np.abs(end) > _HUGE**0.5, end * np.inf, end)
