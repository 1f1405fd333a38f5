"""SymPy's matrix expressions in CVXPY."""

import operator
from collections.abc import Callable, Hashable, Iterator
from functools import reduce
from typing import Any

import cvxpy as cp
import numpy as np
import sympy as sp
from sympy.matrices.expressions.applyfunc import ElementwiseApplyFunction

from fpkit.errors import FormError, ShapeError
from fpkit.expressions.nodes import as_matrix_node, reshaped
from fpkit.symbolic.families import MatrixSum, SideBySide, is_matrix, ranging
from fpkit.symbolic.translating.bindings import (
    Definition,
    Table,
    as_matrix_of,
    check_range,
    indices_of,
)
from fpkit.symbolic.translating.chains import Chains
from fpkit.symbolic.translating.folding import COLUMN, ROW, Plane
from fpkit.symbolic.translating.points import Points, without_reshape
from fpkit.symbolic.translating.scope import Scope, present_value
from fpkit.symbolic.translating.translators import ScalarTranslator


class Matrices:
    """Translates a matrix for one value of its indices. Results have two axes, and are shared."""

    def __init__(self, scalars: ScalarTranslator) -> None:
        self.scalars = scalars
        self.scope: Scope = scalars.scope
        self.chains: Chains = Chains(self)
        self._done: dict[Hashable, cp.Expression] = {}

    def of(self, node: sp.Basic, at: Points) -> cp.Expression:
        if not is_matrix(node):
            return reshaped(self.scalars.one(node, at), (1, 1))
        at, _ = at.distinct(self.scope.symbols(node))
        if (key := (node, at.key())) not in self._done:
            rule = next((rule for kind, rule in _RULES if isinstance(node, kind)), None)
            if rule is None:
                raise FormError(f"Cannot translate {node}: CVXPY has no {type(node).__name__}.")
            found = rule(self, node, at)
            self._done[key] = present_value(found) if self.scalars.is_holding else found
        return self._done[key]

    def length(self, node: sp.Basic, axis: int) -> int | None:
        """A matrix's size along an axis, if that does not depend on its indices."""
        if isinstance(node, Plane):
            indices, table = node.args[0].indices, self.scope.bindings[node.args[0]]
            if not isinstance(table, Table) or len(table.shape()) != len(indices):
                return None
            running = (ROW, COLUMN)[axis]
            return table.shape()[indices.index(running)] if running in indices else 1
        if isinstance(node, sp.Adjoint | sp.Transpose):
            return self.length(node.args[0], 1 - axis)
        if isinstance(node, sp.MatMul):
            return self.length([x for x in node.args if x.is_Matrix][-axis], axis)
        return self._known(sp.sympify(node.shape[axis]), Points({}))

    def _known(self, length: sp.Basic, at: Points) -> int | None:
        known = all(self.scope.is_known(symbol, at) for symbol in self.scope.symbols(length))
        return self.scope.one(length, at) if known else None

    def _symbol(self, node: sp.MatrixSymbol, at: Points) -> cp.Expression:
        found, declared = self.scope.bindings[node], [self._known(x, at) for x in node.shape]
        if isinstance(found, Definition):
            with self.scalars.defining(node, found) as scalars:
                value = scalars.matrices.of(found.formula, self.scope.inside(node, found, at))
            return as_matrix_of(str(node), value, declared)
        for index in indices_of(node):
            found = found.member(self.scope.one(index, at))
        if not found.is_leaf:
            raise ShapeError(f"{node} is a matrix, but is bound to the shape {found.shape()}.")
        return as_matrix_of(found.name, found.value, declared)

    def _plane(self, node: Plane, at: Points) -> cp.Expression:
        indices = node.args[0].indices
        key = [None if x in (ROW, COLUMN) else self.scope.one(x, at) for x in indices]
        value = _sliced(self.scope.bindings[node.args[0]], key)
        return as_matrix_node(value)

    def _sum(self, node: sp.Basic, at: Points) -> cp.Expression:
        if not (parts := list(self._summands(node, at))):
            return self._filled(
                next(x for x in sp.preorder_traversal(node) if x.is_Matrix), at, 0.0
            )
        if len(shapes := {part.shape for part in parts}) > 1:
            raise ShapeError(f"{node} adds matrices of the shapes {sorted(shapes)}.")
        return reduce(operator.add, parts)

    def _summands(self, node: sp.Basic, at: Points) -> Iterator[cp.Expression]:
        """A sum over no index at all has none, and so needs no shape."""
        if isinstance(node, sp.Add):
            for part in node.args:
                yield from self._summands(part, at)
        elif isinstance(node, MatrixSum | sp.Sum):
            body, limits, condition = ranging(node)
            points, _ = self.scope.expanded(limits, condition, at)
            for branch, rows in self.scope.nonzero(body, points):
                if (grams := self.chains.joined_grams(branch, points.take(rows))) is not None:
                    yield from grams
                    continue
                for point in points.take(rows).each():
                    yield from self._summands(branch, point)
        else:
            yield self.of(node, at)

    def _side_by_side(self, node: SideBySide, at: Points) -> cp.Expression:
        body, limits, condition = ranging(node)
        points, _ = self.scope.expanded(limits, condition, at)
        return cp.hstack([self.of(body, point) for point in points.each()])

    def _case(self, node: sp.Piecewise, at: Points) -> cp.Expression:
        return self.of(next(self.scope.cases(node, at))[0], at)

    def _slice(self, node: sp.MatrixSlice, at: Points) -> cp.Expression:
        parent, key = self.of(node.parent, at), []
        for ends, length in zip(node.args[1:], parent.shape, strict=True):
            first, stop, step = (self.scope.one(end, at) for end in ends)
            check_range(node.parent, np.array([first, stop - 1]), length)
            if stop <= first or step < 1:
                raise ShapeError(f"{node} is empty or runs backwards, which CVXPY cannot hold.")
            key.append(slice(first, stop, step))
        return parent[tuple(key)]

    def _filled(self, node: sp.Basic, at: Points, value: float) -> cp.Expression:
        return cp.Constant(np.full([self.scope.one(sp.sympify(x), at) for x in node.shape], value))

    def _written_out(self, node: sp.MatrixBase, at: Points) -> cp.Expression:
        if all(entry.is_number for entry in node):
            return cp.Constant(Table("matrix", node).value.value)
        return cp.bmat([[self.scalars.one(entry, at) for entry in row] for row in node.tolist()])

    def _tabulated(self, node: sp.FunctionMatrix, at: Points) -> cp.Expression:
        (i, j), body = node.lamda.args
        rows, columns = (range(self.scope.one(length, at)) for length in node.shape)

        def entry(*place: int) -> cp.Expression:
            values = dict(zip((i, j), np.array(place)[:, None], strict=True))
            return self.scalars.one(body, Points(at.values | values))

        return cp.bmat([[entry(row, column) for column in columns] for row in rows])

    def _entry_by_entry(self, node: ElementwiseApplyFunction, at: Points) -> cp.Expression:
        (argument,), body = node.function.args
        return self.scalars.applied(body, argument, self.of(node.expr, at), at)

    def _blocks(self, node: sp.BlockMatrix, at: Points) -> cp.Expression:
        rows = [[self.of(block, at) for block in row] for row in node.blocks.tolist()]
        joined = [cp.hstack(row) if len(row) > 1 else row[0] for row in rows]
        return cp.vstack(joined) if len(joined) > 1 else joined[0]

    def _diagonal_matrix(self, node: sp.DiagMatrix, at: Points) -> cp.Expression:
        vector = without_reshape(self.of(node.args[0], at))
        return reshaped(cp.diag(reshaped(vector, (vector.size,))), (vector.size,) * 2)

    def _diagonal(self, node: sp.DiagonalOf, at: Points) -> cp.Expression:
        matrix = self.of(node.args[0], at)
        steps = np.arange(min(matrix.shape))
        return reshaped(matrix[steps, steps], (steps.size, 1))


def _sliced(table: Table, key: list[int | None]) -> cp.Expression:
    """As NumPy's indexing, with None for a whole axis."""
    if not table.is_leaf:
        if key[0] is not None:
            return _sliced(table.member(key[0]), key[1:])
        members = [_sliced(table.member(k), key[1:]) for k in table.keys()]  # noqa: SIM118
        return cp.vstack(members) if members[0].ndim else cp.hstack(members)
    for index, length in zip(key, table.value.shape, strict=True):
        check_range(table.name, np.array([index or 0]), length)
    whole = all(index is None for index in key)
    return table.value if whole else table.value[tuple(slice(x) if x is None else x for x in key)]


def _joined(function: Callable[..., cp.Expression]) -> Callable[..., cp.Expression]:
    return lambda self, node, at: reduce(function, (self.of(part, at) for part in node.args))


#: In the order in which they are tried: a block matrix or a product is more than its base class.
_RULES: list[tuple[Any, Callable[[Matrices, Any, Points], cp.Expression]]] = [
    (sp.MatrixSymbol, Matrices._symbol),
    (Plane, Matrices._plane),
    (
        sp.Mul | sp.MatPow | sp.Adjoint | sp.Transpose | sp.adjoint | sp.transpose,
        lambda self, node, at: self.chains.product(node, at),
    ),
    (sp.Add | MatrixSum | sp.Sum, Matrices._sum),
    (SideBySide, Matrices._side_by_side),
    (sp.Piecewise, Matrices._case),
    (sp.MatrixSlice, Matrices._slice),
    (sp.Identity, lambda self, node, at: cp.Constant(np.eye(self.scope.one(node.rows, at)))),
    (sp.ZeroMatrix, lambda self, node, at: self._filled(node, at, 0.0)),
    (sp.OneMatrix, lambda self, node, at: self._filled(node, at, 1.0)),
    (sp.BlockMatrix, Matrices._blocks),
    (sp.MatrixBase, Matrices._written_out),
    (sp.FunctionMatrix, Matrices._tabulated),
    (ElementwiseApplyFunction, Matrices._entry_by_entry),
    (sp.HadamardProduct, _joined(cp.multiply)),
    (sp.KroneckerProduct, _joined(cp.kron)),
    (sp.DiagMatrix, Matrices._diagonal_matrix),
    (sp.DiagonalOf, Matrices._diagonal),
]
