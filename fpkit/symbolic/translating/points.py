"""Values of indices, many at once, and the entries of CVXPY expressions that belong to them."""

import operator
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import sympy as sp

from fpkit.expressions.nodes import reshaped
from fpkit.linalg import Array


class Points(NamedTuple):
    """`size` assignments of values to indices; each index has an array of that length."""

    values: dict[sp.Basic, Array]
    size: int = 1

    def take(self, rows: Array) -> "Points":
        return Points({index: array[rows] for index, array in self.values.items()}, len(rows))

    def each(self) -> Iterator["Points"]:
        return (self.take(np.array([row])) for row in range(self.size))

    def distinct(self, symbols: frozenset[sp.Basic]) -> tuple["Points", Array]:
        """The different values of these indices alone, and for each point which of them it has."""
        own = {index: array for index, array in self.values.items() if index in symbols}
        if not own or self.size == 1:
            return Points(own), np.zeros(self.size, int)
        first, which = distinct_rows(list(own.values()))
        return Points(own).take(first), which

    def key(self) -> frozenset[tuple[sp.Basic, bytes]]:
        return frozenset((index, array.tobytes()) for index, array in self.values.items())

    def extended(self, index: sp.Basic, first: Array, last: Array) -> tuple["Points", Array]:
        """Each point with each value of one more index, and the point that it came from."""
        lengths = np.maximum(last - first + 1, 0)
        origins = np.repeat(np.arange(self.size), lengths)
        steps = np.arange(origins.size) - (np.cumsum(lengths) - lengths)[origins]
        values = self.take(origins).values | {index: first[origins] + steps}
        return Points(values, origins.size), origins


def distinct_rows(columns: list[Array]) -> tuple[Array, Array]:
    """Where each different row of a table first stands, and for each row which of those it is."""
    _, first, which = np.unique(np.stack(columns), axis=1, return_index=True, return_inverse=True)
    return first, which.ravel()


class Entries(NamedTuple):
    """One entry of `source` for each point, counted column by column. It is not picked out yet."""

    source: cp.Expression
    places: Array

    @classmethod
    def of(cls, source: cp.Expression, count: int) -> "Entries":
        """A vector with one entry for each point, or a scalar that serves for all."""
        return cls(source, np.arange(count) if source.size > 1 else np.zeros(count, int))

    def take(self, rows: Array) -> "Entries":
        return Entries(self.source, self.places[rows])

    def compact(self) -> cp.Expression:
        """A scalar if all points have the same entry, and otherwise a vector."""
        same = (self.places == self.places[0]).all()
        return Entries(self.source, self.places[:1]).scalar() if same else self.vector()

    def scalar(self) -> cp.Expression:
        source = without_reshape(self.source)
        if source.size == 1:
            return reshaped(source, ())
        return source[tuple(map(int, np.unravel_index(self.places[0], source.shape, order="F")))]

    def vector(self) -> cp.Expression:
        source = without_reshape(self.source)
        if np.array_equal(self.places, np.arange(source.size)):
            return reshaped(source, (source.size,))
        source = source if source.ndim else reshaped(source, (1,))
        return source[np.unravel_index(self.places, source.shape, order="F")]


def without_reshape(node: cp.Expression) -> cp.Expression:
    while type(node) is cp.reshape and node.order == "F" and node.args[0].ndim <= 2:
        node = node.args[0]
    return node


def gathered(parts: list[tuple[Array, Entries]], count: int) -> Entries:
    """Entries for all points, from entries for each set of rows."""
    if len(parts) == 1:
        return parts[0][1]
    places = np.zeros(count, int)
    places[np.concatenate([rows for rows, _ in parts])] = np.arange(count)
    pieces = [part.scalar() if rows.size == 1 else part.vector() for rows, part in parts]
    return Entries(cp.hstack(pieces), places)


def groups(which: Array) -> list[Array]:
    """For each number from 0 to the largest, the rows that have it."""
    return np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])


def _folded(function: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    return lambda *arguments: reduce(function, arguments)


def balanced(
    function: Callable[..., cp.Expression], items: Iterable[cp.Expression]
) -> cp.Expression:
    """As `reduce` for an associative function, but nested no deeper than the logarithm."""
    items = list(items)
    while len(items) > 1:
        items = [reduce(function, items[k : k + 2]) for k in range(0, len(items), 2)]
    return items[0]


#: What may stand in an index, a limit or a condition.
ARITHMETIC: dict[type, Callable[..., Array]] = {
    sp.Add: _folded(operator.add),
    sp.Mul: _folded(operator.mul),
    sp.Pow: np.float_power,
    sp.Mod: np.mod,
    sp.floor: lambda x: np.floor(np.round(x, 9)),
    sp.ceiling: lambda x: np.ceil(np.round(x, 9)),
    sp.Abs: np.abs,
    sp.Min: _folded(np.minimum),
    sp.Max: _folded(np.maximum),
    sp.KroneckerDelta: lambda i, j, *_: 1 * (i == j),
    sp.Tuple: lambda first, *_: first,
    sp.Eq: operator.eq,
    sp.Ne: operator.ne,
    sp.Le: operator.le,
    sp.Lt: operator.lt,
    sp.Ge: operator.ge,
    sp.Gt: operator.gt,
    sp.And: _folded(np.logical_and),
    sp.Or: _folded(np.logical_or),
    sp.Not: np.logical_not,
    sp.ITE: np.where,
}
