"""Symbols, indices and limits: the part of a translation that scalars and matrices share."""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import sympy as sp
from sympy.logic.boolalg import BooleanAtom

from fpkit.errors import DataError, FormError, MissingValueError, ShapeError
from fpkit.linalg import Array, dense
from fpkit.symbolic.families import Limit, Over, ranging, raw
from fpkit.symbolic.translating.bindings import (
    Bindings,
    Definition,
    Table,
    check_range,
    indices_of,
    walk,
)
from fpkit.symbolic.translating.folding import with_conditions_inside
from fpkit.symbolic.translating.points import (
    ARITHMETIC,
    Entries,
    Points,
    distinct_rows,
    gathered,
    groups,
)


class Scope:
    """Evaluates what holds no variable: indices, limits and conditions, for many points at once."""

    def __init__(self, bindings: Bindings) -> None:
        self.bindings = bindings
        self._symbols: dict[int, tuple[sp.Basic, frozenset[sp.Basic]]] = {}

    def symbols(self, node: sp.Basic) -> frozenset[sp.Basic]:
        """The plain symbols that are free in a node. SymPy would walk shared parts again."""
        if isinstance(node, sp.Symbol | sp.Idx):
            return frozenset([node])
        if not node.args or isinstance(node, sp.IndexedBase):
            return frozenset()
        if id(node) not in self._symbols:
            known = frozenset().union(*map(self.symbols, node.args))
            if isinstance(node, sp.Sum | sp.Product | Over):
                known = self.symbols(node.args[0]) | self.symbols(ranging(node)[2])
                for index, *ends in reversed(ranging(node)[1]):
                    known = (known - {index}).union(*map(self.symbols, ends))
            elif isinstance(node, sp.Lambda):
                known -= set(node.variables)
            self._symbols[id(node)] = node, known
        return self._symbols[id(node)][1]

    def is_known(self, symbol: sp.Basic, points: Points) -> bool:
        bindings = self.bindings
        return symbol in points.values or symbol in bindings.dimensions or bindings.has(symbol)

    def numbers(self, node: sp.Basic, points: Points, is_size: bool = False) -> Array:
        """The value at each point of an index, a limit or a condition.

        A parameter may give an index or a limit, which `is_size`, with its present value.
        """
        if isinstance(node, sp.Number | BooleanAtom):
            value = bool(node) if isinstance(node, BooleanAtom) else float(node)
            return np.full(points.size, value)
        if node in points.values:
            return points.values[node]
        if node in self.bindings.dimensions:
            return np.full(points.size, self.bindings.dimensions[node])
        if type(node) in ARITHMETIC:
            return ARITHMETIC[type(node)](*(self.numbers(x, points, is_size) for x in node.args))
        if isinstance(node, sp.Contains) and isinstance(node.args[1], sp.FiniteSet):
            member = self.numbers(node.args[0], points)
            return np.any([member == self.numbers(x, points) for x in node.args[1].args], axis=0)
        if not isinstance(node, sp.Symbol | sp.Idx | sp.Indexed):
            raise FormError(f"Cannot use {node} in an index, a limit or a condition.")
        if isinstance(found := self.bindings[node], Definition):
            return self.numbers(found.formula, self.inside(node, found, points), is_size)
        source, places = self.entries(node, points)
        if source.variables():
            raise FormError(
                f"{node} is bound to a variable, and so cannot stand in an index, a limit or a "
                "condition. For cases that depend on a variable, write Min or Max."
            )
        if source.parameters() and (not is_size or source.value is None):
            raise FormError(
                f"{node} is bound to a parameter, but indices, limits and conditions are settled "
                "once, now. Bind it to a number."
            )
        return dense(source.value).ravel(order="F")[places]

    def whole(self, node: sp.Basic, points: Points) -> Array:
        values = self.numbers(node, points, is_size=True)
        rounded = np.rint(values.real).astype(int)
        if (wrong := ~(np.abs(values - rounded) < 1e-9)).any():
            raise DataError(f"{node} must be a whole number, but is {values[wrong][0]}.")
        return rounded

    def one(self, node: sp.Basic, at: Points) -> int:
        return node.p if node.is_Integer else int(self.whole(node, at)[0])

    def inside(self, symbol: sp.Basic, definition: Definition, points: Points) -> Points:
        """The points at which a defined symbol's formula is wanted."""
        if len(indices := indices_of(symbol)) != len(definition.indices):
            raise ShapeError(f"{symbol} was defined with {len(definition.indices)} indices.")
        values = (self.whole(index, points) for index in indices)
        return Points(dict(zip(definition.indices, values, strict=True)), points.size)

    def entries(self, symbol: sp.Basic, points: Points) -> Entries:
        """The entries of what a symbol, with its indices, is bound to."""
        indices = [self.whole(index, points) for index in indices_of(symbol)]
        return _entries(symbol, self.bindings[symbol], indices, points.size)

    def expanded(
        self, limits: list[Limit], condition: sp.Basic, points: Points
    ) -> tuple[Points, Array]:
        """The points inside a sum or the like, and for each the point outside it."""
        origins = np.arange(points.size)
        for limit in limits:
            if len(limit) != 3:
                raise FormError(f"The index {limit[0]} needs a first and a last value.")
            first, last = (self.whole(end, points) for end in limit[1:])
            if (backwards := last < first - 1).any():
                raise ShapeError(
                    f"The index {limit[0]} runs backwards, from {first[backwards][0]} to "
                    f"{last[backwards][0]}. Indices start at 0, and both limits are included."
                )
            points, rows = points.extended(limit[0], first, last)
            origins = origins[rows]
        rows = np.flatnonzero(self.numbers(condition, points)) if points.size else origins
        return points.take(rows), origins[rows]

    def cases(self, node: sp.Basic, points: Points) -> Iterator[tuple[sp.Basic, Array]]:
        """The branches of a `Piecewise`, each with the rows of the points that take it."""
        left = np.arange(points.size)
        node = with_conditions_inside(node, lambda symbol: self.is_known(symbol, points))
        if not isinstance(node, sp.Piecewise):
            yield node, left
            return
        for value, condition in (case.args for case in node.args):
            if left.size and (holds := self.numbers(condition, points.take(left)) != 0).any():
                for branch, rows in self.cases(value, points.take(left[holds])):
                    yield branch, left[holds][rows]
                left = left[~holds]
        if left.size:
            raise FormError(f"{node} has no case for some indices. End it with (0, True).")

    def nonzero(self, node: sp.Basic, points: Points) -> Iterator[tuple[sp.Basic, Array]]:
        """As `cases`, without the rows that a zero or a `KroneckerDelta` switches off."""
        for branch, rows in self.cases(node, points):
            factors = list(branch.args) if isinstance(branch, sp.Mul) else [branch]
            for mask in [factor for factor in factors if self._is_mask(factor)]:
                values = self.numbers(mask, points.take(rows))
                rows = rows[values != 0]
                if (values[values != 0] == 1).all():
                    factors.remove(mask)
                    branch = raw(type(branch), *factors) if factors else sp.S.One
            if rows.size and branch != 0 and not isinstance(branch, sp.ZeroMatrix):
                yield factors[0] if len(factors) == 1 else branch, rows

    def _is_mask(self, node: sp.Basic) -> bool:
        if isinstance(node, sp.Add | sp.Mul) and not node.is_Matrix:
            return all(part.is_Number or self._is_mask(part) for part in node.args)
        return isinstance(node, sp.KroneckerDelta)

    def free_ranges(self, root: sp.Basic) -> list[Limit]:
        """For each index that no sum binds, the axis of the array that it indexes."""
        outside = Points({})
        free = {x for x in self._needed(root) if not self.is_known(x, outside)}
        spans: dict[sp.Basic, set[range]] = {index: set() for index in free}
        for index, span in self._uses(root, frozenset(free), ()):
            spans[index].add(span)
        limits = []
        for index in sorted(free, key=str):
            if isinstance(index, sp.Idx) and index.upper is not None:
                limits.append((index, index.lower, index.upper))
            elif len(spans[index]) > 1:
                ends = " and ".join(sorted(f"from {x.start} to {x.stop - 1}" for x in spans[index]))
                raise ShapeError(
                    f"The index {index} runs over axes of the lengths "
                    f"{sorted(map(len, spans[index]))}: {ends}. "
                    "Give its range with ForAll or Idx."
                )
            else:
                limits += [
                    (index, sp.Integer(x.start), sp.Integer(x.stop - 1)) for x in spans[index]
                ]
        return limits

    def _needed(self, root: sp.Basic) -> frozenset[sp.Basic]:
        """Without the indices that only seem free, since SymPy moved a condition on them."""
        if isinstance(root, sp.Piecewise):
            return frozenset().union(*(self._needed(case.args[0]) for case in root.args))
        if not self.symbols(root) or not root.args or isinstance(root, sp.Idx):
            return self.symbols(root)
        return self.symbols(root) & frozenset().union(*map(self._needed, root.args))

    def _uses(
        self, root: sp.Basic, free: frozenset[sp.Basic], within: tuple[Definition, ...]
    ) -> Iterator[tuple[sp.Basic, range]]:
        """Pairs of an index and the range of an axis at which it stands alone."""
        for node in walk([root]) if free else ():
            pairs: list[tuple[Any, Any]] = []
            if isinstance(node, sp.matrices.expressions.matexpr.MatrixElement):
                pairs = list(zip(node.args[1:], node.parent.shape, strict=True))
            elif isinstance(node, sp.MatrixSlice):
                ends = zip(node.args[1:], node.parent.shape, strict=True)
                pairs = [(a, length) for (a, b, _), length in ends if b == a + 1]
            elif isinstance(node, sp.Indexed) and self.bindings.has(node):
                if isinstance(found := self.bindings[node], Table):
                    pairs = list(zip(node.indices, found.spans(), strict=False))
                elif found not in within:
                    names = dict(zip(found.indices, node.indices, strict=False))
                    inner = self._uses(found.formula, frozenset(names), (*within, found))
                    pairs = [(names[index], length) for index, length in inner]
            for index, length in pairs:
                if index in free and isinstance(length, range):
                    yield index, length
                elif index in free and length is not None:
                    yield index, range(self.one(sp.sympify(length), Points({})))


def _entries(symbol: sp.Basic, table: Table, indices: list[Array], count: int) -> Entries:
    if not table.is_leaf and indices:
        first, which = distinct_rows(indices[:1])
        parts = []
        for key, rows in zip(indices[0][first], groups(which), strict=True):
            rest = [index[rows] for index in indices[1:]]
            parts.append((rows, _entries(symbol, table.member(int(key)), rest, rows.size)))
        return gathered(parts, count)
    shape = table.shape()
    lengths = [n or 0 for n in shape if n != 1 or len(shape) <= len(indices)]
    lengths += [1] * (len(shape) > len(indices) > len(lengths))
    if len(lengths) != len(indices) or not table.is_leaf:
        raise ShapeError(
            f"{symbol} must be one number, but {table.name} has the shape {shape}. Give an index "
            "for each axis. For a matrix write MatrixSymbol, and for indexed ones MatrixFamily."
        )
    for index, length in zip(indices, lengths, strict=True):
        check_range(table.name, index, length)
    places = np.ravel_multi_index(indices, lengths, order="F") if indices else np.zeros(count, int)
    return Entries(table.value, places)


def present_value(node: cp.Expression) -> cp.Constant:
    if (value := node.value) is None:
        leaf = next(x for x in node.variables() + node.parameters() if x.value is None)
        raise MissingValueError(
            f"{leaf.name()} has no value, and a bound needs the point at which it is to touch. "
            "Set its .value, or solve first."
        )
    array = dense(value).reshape(node.shape)
    return cp.Constant(array if array.imag.any() else array.real)
