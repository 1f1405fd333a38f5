"""Look through the linear atoms of an expression: down to its summands, or up to its matrix."""

from collections.abc import Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.unary_operators import NegExpression

from fpkit.atoms import Ratio
from fpkit.expressions.data import Recipe
from fpkit.expressions.jacobians import Edge, check_size, edges, numbered
from fpkit.expressions.layout import Layout
from fpkit.expressions.nodes import unbroadcast
from fpkit.expressions.tree import AFFINE, CONSTANT, Tree
from fpkit.linalg import Array, Matrix, compact

FIRST = np.zeros(1, int)

_PARTS = {cp.conj: lambda m: m.conj(), cp.real: lambda m: m.real, cp.imag: lambda m: m.imag}


class Summand(NamedTuple):
    """Entry `owners[k]` of a sum holds `weight[k] * node[entries[k]]`.

    A scalar weight stands for all k. `sign` is the sign that the weight is presumed to have
    while its parameters are unknown.
    """

    node: cp.Expression
    entries: Array
    owners: Array
    weight: Recipe
    sign: int


class Linear:
    """The linear structure of a problem's expressions."""

    def __init__(self, tree: Tree, layout: Layout) -> None:
        self.tree, self.data, self.layout = tree, tree.data, layout
        self._edges: dict[int, tuple[cp.Expression, list[Edge]]] = {}
        self._matrices: dict[int, tuple[cp.Expression, Recipe]] = {}
        self._written = 0

    def whole(self, node: cp.Expression, sign: int = 1) -> Summand:
        """An expression, or its negative, as a sum of itself."""
        entries = FIRST if node.size == 1 else np.arange(node.size)
        weight = self.data.one if sign > 0 else self.data.minus_one
        return Summand(node, entries, entries, weight, sign)

    def part(self, node: cp.Expression, entries: Array) -> Summand:
        """Some entries of an expression, as a sum of itself."""
        return Summand(node, entries, np.arange(entries.size), self.data.one, 1)

    def summands(self, root: Summand, stop: int = AFFINE) -> Iterator[Summand]:
        """Expand a sum through linear atoms, down to nodes of degree `stop` or nonlinear atoms.

        Above affine nodes `real` is looked through, so the sum is the real part of its summands.
        """
        stack = [root]
        while stack:
            summand = stack.pop()
            node = summand.node
            kind = type(node)
            if not node.args or self.tree.degree(node) <= stop:
                yield summand
            elif kind is cp.real and stop == AFFINE and self._has_real_weight(summand):
                stack.append(summand._replace(node=node.args[0]))
            elif kind in _PARTS or (kind is Trace and type(node.args[0]) is Ratio):
                yield summand
            elif kind is AddExpression and all(arg.shape == node.shape for arg in node.args):
                stack.extend(Summand(arg, *summand[1:]) for arg in reversed(node.args))
            elif scaled := self.scalar_multiple(node):
                argument, factor, sign = scaled
                weight = self.data.product(summand.weight, factor)
                stack.append(Summand(argument, *summand[1:3], weight, sign * summand.sign))
            elif self.tree.is_linear_atom(node):
                below = (self._follow(summand, edge) for edge in reversed(self.edges(node)))
                stack.extend(part for part in below if part.entries.size)
            else:
                yield summand

    def scalar_multiple(self, node: cp.Expression) -> tuple[cp.Expression, Recipe, int] | None:
        """(argument, factor, presumed sign) if the node is a constant scalar times its argument."""
        kind = type(node)
        if kind is NegExpression:
            return node.args[0], self.data.minus_one, -1
        if kind is multiply or kind is DivExpression:
            for position in (1, 0) if kind is multiply else (1,):
                scalar, argument = unbroadcast(node.args[position]), node.args[1 - position]
                if (
                    scalar.size == 1
                    and argument.size == node.size
                    and self.tree.is_constant(scalar)
                ):
                    factor = self.data.take(self.data.of(scalar), 0)
                    if kind is DivExpression:
                        factor = self.data.apply(np.reciprocal, factor)
                    return argument, factor, presumed_sign(scalar)
        return None

    def edges(self, node: cp.Expression) -> list[Edge]:
        if id(node) not in self._edges:
            found = edges(self.tree, node)
            self._written += sum(edge.columns.size for edge in found)
            check_size(node, self._written)
            self._edges[id(node)] = node, found
        return self._edges[id(node)][1]

    def constant_part(self, summand: Summand, size: int) -> Recipe:
        """The vector of length `size` that a constant summand adds to its sum."""
        values = self.data.take(self.data.of(summand.node), summand.entries)
        return self.data.apply(
            scatter, self.data.product(summand.weight, values), summand.owners, size
        )

    def matrix(self, node: cp.Expression) -> Recipe:
        """M, sparse or dense, such that an affine node's entries are M @ [point, 1]."""
        if id(node) not in self._matrices:
            self._matrices[id(node)] = node, self.data.defer(_canonical, self._matrix(node))
        return self._matrices[id(node)][1]

    def _matrix(self, node: cp.Expression) -> Recipe:
        data, size = self.data, self.layout.size
        if self.tree.degree(node) == CONSTANT:
            return data.defer(_constant_matrix, data.of(node), size)
        if not node.args:
            return data.defer(_variable_matrix, node, self.layout)
        if type(node) in _PARTS:
            return data.defer(_PARTS[type(node)], self.matrix(node.args[0]))
        if type(node) is MulExpression and node.ndim == node.args[1].ndim == 1:
            left, right = node.args
            if self.tree.is_constant(left) and size <= 4 * right.size:  # dense in any case
                return data.defer(_dense_product, data.of(left), self.matrix(right))
        parts = []
        for edge in self.edges(node):
            parts.append(data.defer(_along, edge, edge.coefficients, self.matrix(edge.argument)))
        return data.defer(lambda first, *rest: sum(rest, first), *parts)

    def _follow(self, summand: Summand, edge: Edge) -> Summand:
        first = edge.starts[summand.entries]
        counts = edge.starts[summand.entries + 1] - first
        parents = np.repeat(np.arange(counts.size), counts)
        positions = np.arange(parents.size) + (first - np.cumsum(counts) + counts)[parents]
        weight = self.data.product(
            self.data.take(summand.weight, parents), self.data.take(edge.coefficients, positions)
        )
        sign = summand.sign
        if type(summand.node) is not AddExpression:
            for other in summand.node.args:
                if edge.coefficients is not self.data.one and self.tree.is_constant(other):
                    sign *= presumed_sign(other)
        return Summand(
            edge.argument, edge.columns[positions], summand.owners[parents], weight, sign
        )

    def _has_real_weight(self, summand: Summand) -> bool:
        if summand.weight.varies:
            return not any(p.is_complex() for p in _parameters(summand.weight))
        return not np.iscomplexobj(summand.weight.value)


def _parameters(recipe: Recipe) -> Iterator[cp.Parameter]:
    for item in recipe.inputs:
        if type(item) is Recipe and item.varies:
            yield from _parameters(item)
        elif isinstance(item, cp.Parameter):
            yield item


def presumed_sign(constant: cp.Expression) -> int:
    """-1 for a constant that is nonpositive by its form; a plain parameter counts as positive."""
    constant = unbroadcast(constant)
    if type(constant) is NegExpression:
        return -presumed_sign(constant.args[0])
    if type(constant) in (multiply, DivExpression):
        return presumed_sign(constant.args[0]) * presumed_sign(constant.args[1])
    return -1 if constant.is_nonpos() and not constant.is_nonneg() else 1


def scatter(values: Array, positions: Array, size: int) -> Array:
    """A vector with the sum of the values that belong at each position."""
    total = np.zeros(size, np.result_type(values))
    np.add.at(total, positions, values)
    return total


def _canonical(matrix: Matrix) -> Matrix:
    """A sparse matrix shares its entries with its `.real`, but not its indices. SciPy sorts them in
    place when it likes, and so would scramble one by sorting the other, unless they are sorted."""
    if not isinstance(matrix, np.ndarray):
        matrix.sum_duplicates()
    return matrix


def _constant_matrix(value: Array, size: int) -> Matrix:
    entries = value.ravel(order="F")
    last, starts = np.full(entries.size, size), np.arange(entries.size + 1)
    return sparse.csr_array((entries, last, starts), shape=(entries.size, size + 1))


def _variable_matrix(variable: cp.Variable, layout: Layout) -> Matrix:
    columns = layout.coordinates(variable, numbered((variable.size,)))
    width = layout.width(variable)
    units = np.tile([1.0, 1j] if width == 2 else [1.0], variable.size)
    starts = np.arange(variable.size + 1) * width
    return sparse.csr_array((units, columns.ravel(), starts), (variable.size, layout.size + 1))


def _dense_product(left: Array, matrix: Matrix) -> Array:
    """left @ matrix, which is only a copy if the matrix picks out adjacent coordinates."""
    span = None
    if isinstance(matrix, sparse.csr_array) and (np.diff(matrix.indptr) == 1).all():
        span = compact(matrix.indices) if np.all(matrix.data == 1) else None
    if not isinstance(span, slice):
        return left @ matrix
    product = np.zeros((len(left), matrix.shape[1]), left.dtype)
    product[:, span] = left
    return product


def _along(edge: Edge, coefficients: Array, matrix: Matrix) -> Matrix:
    size = edge.argument.size
    if coefficients.ndim == 0 and coefficients == 1 and edge.columns.size == size:
        in_place = np.arange(size + 1)
        if np.array_equal(edge.starts, in_place) and np.array_equal(edge.columns, in_place[:-1]):
            return matrix
    values = np.broadcast_to(coefficients, edge.columns.shape)
    shape = edge.starts.size - 1, edge.argument.size
    return sparse.csr_array((values, edge.columns, edge.starts), shape, copy=True) @ matrix
