"""The constants of a problem, as recipes that can be run again when a parameter changes."""

from collections.abc import Callable, Hashable
from typing import Any

import cvxpy as cp
import numpy as np

from fpkit.errors import MissingValueError
from fpkit.linalg import Array, dense


class Datum:
    """A value computed on demand from other data. It `varies` if it depends on a parameter."""

    __slots__ = ("cached", "compute", "inputs", "varies")

    def __init__(self, compute: Callable[..., Any], inputs: tuple[Any, ...], varies: bool) -> None:
        self.compute, self.inputs, self.varies = compute, inputs, varies
        self.cached: Any = None

    @property
    def value(self) -> Any:
        if self.cached is None:
            self.cached = self.compute(*[x.value if type(x) is Datum else x for x in self.inputs])
        return self.cached


class Data:
    """The table of a problem's data. Equal constants and equal recipes are one `Datum`.

    That identity is how the reader sees that a subtracted gram is part of a sum, or that many
    variables pass through the same channel.
    """

    def __init__(self) -> None:
        self._arrays: dict[Hashable, list[Datum]] = {}
        self._recipes: dict[Hashable, Datum] = {}
        self._expressions: dict[int, tuple[cp.Expression, Datum]] = {}
        self._varying: list[Datum] = []
        self.one = self.constant(np.array(1.0))
        self.minus_one = self.constant(np.array(-1.0))

    def refresh(self) -> None:
        """Forget whatever was computed from parameters."""
        for datum in self._varying:
            datum.cached = None

    def constant(self, array: Array) -> Datum:
        """The datum that holds this array. A few entries find the candidates; all confirm one."""
        size = array.size
        sample = array.tobytes() if size <= 64 else array.flat[:: size // 7 + 1].tobytes()
        candidates = self._arrays.setdefault((array.shape, array.dtype, sample), [])
        for datum in candidates[-64:]:
            if size <= 64 or datum.cached.tobytes() == array.tobytes():
                return datum
        datum = Datum(dense, (array,), varies=False)
        datum.cached = array
        candidates.append(datum)
        return datum

    def of(self, node: cp.Expression) -> Datum:
        """The datum of an expression without variables."""
        if known := self._expressions.get(id(node)):
            return known[1]
        if type(node) is cp.Constant:
            datum = self.constant(dense(node.value))
        elif not node.args:
            datum = self._record(Datum(_leaf_value, (node,), varies=True))
        else:
            arguments = [self.of(argument) for argument in node.args]
            datum = self._intern((signature(node), *arguments), _atom_value, (node, *arguments))
        self._expressions[id(node)] = node, datum
        return datum

    def apply(self, function: Callable[..., Array], *inputs: Any) -> Datum:
        """The datum `function(*inputs)`. Inputs are data, arrays or hashable values."""
        inputs = tuple(self.constant(x) if type(x) is np.ndarray else x for x in inputs)
        return self._intern((function, *inputs), function, inputs)

    def defer(self, function: Callable[..., Any], *inputs: Any) -> Datum:
        """As `apply`, for results that are large or not arrays: computed late, never compared."""
        varies = any(type(x) is Datum and x.varies for x in inputs)
        return self._record(Datum(function, inputs, varies))

    def product(self, left: Datum, right: Datum) -> Datum:
        if left is self.one or right is self.one:
            return right if left is self.one else left
        return self.apply(np.multiply, left, right)

    def total(self, parts: list[Datum]) -> Datum:
        return parts[0] if len(parts) == 1 else self.apply(_total, *parts)

    def take(self, datum: Datum, entries: Array | int) -> Datum:
        """Entries in column-major order. A scalar stands for itself at every entry."""
        return datum if datum is self.one else self.apply(_take, datum, entries)

    def _intern(self, key: Hashable, function: Callable[..., Any], inputs: tuple) -> Datum:
        if key not in self._recipes:
            datum = self.defer(function, *inputs)
            self._recipes[key] = datum if datum.varies else self.constant(np.asarray(datum.value))
        return self._recipes[key]

    def _record(self, datum: Datum) -> Datum:
        if datum.varies:
            self._varying.append(datum)
        return datum


def signature(node: cp.Expression) -> tuple:
    """What an atom is, apart from its arguments."""
    return type(node), node.shape, _frozen(node.get_data())


def _frozen(item: Any) -> Hashable:
    if isinstance(item, list | tuple):
        return tuple(map(_frozen, item))
    if isinstance(item, np.ndarray):
        return item.shape, item.dtype.str, item.tobytes()
    return id(item) if isinstance(item, cp.Expression) else repr(item)


def _leaf_value(leaf: cp.Parameter) -> Array:
    if (value := leaf.value) is None:
        raise MissingValueError(f"The parameter {leaf.name()} has no value. Set its .value first.")
    return dense(value)


def _atom_value(node: cp.Expression, *arguments: Array) -> Array:
    return dense(node.numeric(list(arguments))).reshape(node.shape)


def _total(*parts: Array) -> Array:
    return np.asarray(sum(parts))


def _take(array: Array, entries: Array | int) -> Array:
    return array.reshape(()) if array.size == 1 else array.ravel(order="F")[entries]
