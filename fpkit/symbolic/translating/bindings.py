"""What the symbols of a formula stand for."""

import weakref
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import sympy as sp
from sympy.core.function import UndefinedFunction

from fpkit.atoms import matrix_shape
from fpkit.cvxpy_private import constant_name
from fpkit.errors import DataError, ShapeError
from fpkit.expressions.nodes import reshaped
from fpkit.linalg import dense
from fpkit.symbolic.families import Held, MatrixFamily

#: For the id of a variable or parameter, the name of the symbol that was last bound to it.
_symbol_names: dict[int, str] = {}
_index_letters: dict[int, list[tuple[str, ...]]] = {}


def given_name(leaf: cp.Expression) -> str | None:
    """The name that the user gave a leaf, in CVXPY or else in SymPy."""
    if isinstance(leaf, cp.Constant):
        return constant_name(leaf)
    unnamed = leaf.name() in (f"var{leaf.id}", f"param{leaf.id}")
    return _symbol_names.get(leaf.id) if unnamed else leaf.name()


def given_indices(leaf: cp.Expression) -> list[tuple[str, ...]]:
    """The letters that stood at a variable's indices in SymPy, for each place where it stood."""
    return _index_letters.get(leaf.id, [])


class Definition(NamedTuple):
    """A symbol that abbreviates a formula in these indices."""

    indices: tuple[sp.Basic, ...]
    formula: sp.Basic
    is_held: bool


class Table:
    """Values under indices: lists, mappings and the leading axes of arrays, down to matrices."""

    def __init__(
        self,
        name: str,
        value: Any,
        index: tuple[int, ...] = (),
        letters: Sequence[tuple[str, ...]] = (),
    ) -> None:
        self.stem, self.index, self.letters = name, index, letters
        self.name = f"{name}[{', '.join(map(str, index))}]" if index else name
        self._members: dict[int, Table] = {}
        self.value = self._cast(value)

    @property
    def is_leaf(self) -> bool:
        return isinstance(self.value, cp.Expression) and self.value.ndim <= 2

    def keys(self) -> list[int]:
        if isinstance(self.value, dict):
            return sorted(self.value)
        return list(range(len(self.value) if type(self.value) is list else self.value.shape[0]))

    def member(self, key: int) -> "Table":
        if key not in self._members:
            if self.is_leaf and self.value.ndim == 0:
                raise ShapeError(f"{self.name} is one number, and takes no further index.")
            if not isinstance(self.value, dict):
                check_range(self.name, np.array([key]), len(self.keys()))
            elif key not in self.value:
                raise ShapeError(f"{self.name} has no member {key}; it has {self.keys()}.")
            self._members[key] = Table(self.stem, self.value[key], (*self.index, key), self.letters)
        return self._members[key]

    def shape(self) -> tuple[int | None, ...]:
        """The length of each axis that counts from 0 in all members, and otherwise None."""
        return tuple(None if span is None or span.start else len(span) for span in self.spans())

    def spans(self) -> tuple[range | None, ...]:
        """The indices along each axis; None where they have gaps, or the members differ in them."""
        if isinstance(self.value, cp.Expression | np.ndarray):
            return tuple(map(range, self.value.shape))
        keys = self.keys()
        spans = [self.member(key).spans() for key in keys]
        inner = (x[0] if len(set(x)) == 1 else None for x in zip(*spans, strict=False))
        own = range(keys[0], keys[-1] + 1) if keys else range(0)
        return (own if len(own) == len(keys) else None, *inner)

    def _cast(self, value: Any) -> Any:
        if isinstance(value, cp.Variable | cp.Parameter):
            if value.id not in _symbol_names:
                for registry in (_symbol_names, _index_letters):
                    weakref.finalize(value, registry.pop, value.id)
            _symbol_names[value.id], _index_letters[value.id] = self.name, list(self.letters)
        if isinstance(value, cp.Expression):
            return value
        if isinstance(value, Mapping):
            return _nested(value)
        is_list = isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype("O")
        if is_list and (_holds_expression(value) or _is_ragged(value)):
            return list(value)
        try:
            array = dense(_numbers(value))
        except (TypeError, ValueError):
            raise DataError(f"{self.name} is bound to {value!r}, which is not numeric.") from None
        return array if array.ndim > 2 else cp.Constant(array, name=self.name)


def _is_numeric(value: sp.Basic) -> bool:
    is_written_out = value.is_Atom or isinstance(value, sp.MatrixBase | sp.NDimArray)
    return is_written_out and not value.free_symbols


def _numbers(value: Any) -> Any:
    if value is None or isinstance(value, str):
        raise TypeError
    if isinstance(value, sp.Basic | sp.MatrixBase):
        array = np.array(value, complex)
        return array if array.imag.any() else array.real
    return value.tolist() if getattr(value, "dtype", None) == np.dtype("O") else value


def _holds_expression(value: Any) -> bool:
    if isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype("O"):
        return any(map(_holds_expression, value))
    return isinstance(value, cp.Expression | Mapping)


def _is_ragged(items: Any) -> bool:
    try:
        return np.array(list(items)).dtype == np.dtype("O") and hasattr(items[0], "shape")
    except ValueError:
        return True


def _nested(members: Mapping[Any, Any]) -> dict[int, Any]:
    """Keys such as (2, 0) as one mapping inside another."""
    nested: dict[int, Any] = {}
    for key, value in members.items():
        first, *rest = key if isinstance(key, tuple) else (key,)
        if rest:
            nested.setdefault(int(first), {})[tuple(rest)] = value
        else:
            nested[int(first)] = value
    return nested


def check_range(name: object, indices: np.ndarray, length: int) -> None:
    if (outside := indices[(indices < 0) | (indices >= length)]).size:
        raise ShapeError(
            f"The index {outside[0]} of {name} is out of range. Indices start at 0, so it must "
            f"lie between 0 and {length - 1}."
        )


def owner(symbol: Any) -> Any:
    """What a binding belongs to: the family of a member, and otherwise the symbol itself."""
    if isinstance(symbol, MatrixFamily):
        return sp.IndexedBase(symbol.name)
    if isinstance(symbol, sp.MatrixSymbol) and isinstance(symbol.args[0], sp.Indexed):
        return symbol.args[0].base
    if isinstance(symbol, sp.Function):
        return symbol.func
    return symbol.base if isinstance(symbol, sp.Indexed) else symbol


def indices_of(symbol: Any) -> tuple[sp.Basic, ...]:
    label = symbol.args[0] if isinstance(symbol, sp.MatrixSymbol) else symbol
    return label.indices if isinstance(label, sp.Indexed) else ()


class Bindings:
    """Finds each symbol's value, by the symbol itself or else by its name, and its dimensions."""

    def __init__(self, given: Mapping[Any, Any], formulas: list[sp.Basic]) -> None:
        if not isinstance(given, Mapping):
            raise DataError(f"bindings must map symbols to values, not be {type(given).__name__}.")
        self.dimensions: dict[sp.Basic, int] = {}
        self._given: dict[Any, Any] = {}
        self._found: dict[Any, Any] = {}
        self._claimed: dict[Any, Any] = {}
        for key, value in given.items():
            self._add(key, value)
        defined = [x.formula for x in self._given.values() if isinstance(x, Definition)]
        self._letters: dict[Any, list[tuple[str, ...]]] = defaultdict(list)
        for node in sorted(
            {x for x in walk(formulas + defined) if isinstance(x, sp.Indexed)}, key=str
        ):
            if all(isinstance(index, sp.Symbol | sp.Idx) for index in node.indices):
                self._letters[node.base].append(tuple(map(str, node.indices)))
        for symbol in sorted(_shaped_symbols(formulas + defined), key=str):
            if self.has(symbol) and isinstance(table := self[symbol], Table):
                self._measure(symbol, table)

    def has(self, symbol: sp.Basic) -> bool:
        return bool(self._keys(owner(symbol)))

    def __getitem__(self, symbol: sp.Basic) -> Any:
        """A `Table`, a `Definition`, or for a SymPy function a Python one."""
        symbol = owner(symbol)
        if symbol not in self._found:
            if not (keys := self._keys(symbol)):
                raise DataError(
                    f"The symbol {symbol} has no binding. Map it to a variable or an array."
                )
            if len(keys) > 1 or self._claimed.setdefault(keys[0], symbol) != symbol:
                raise DataError(
                    f"Different symbols have the name {symbol.name}. Bind each by the symbol "
                    "itself, or give them different names."
                )
            value = self._given[keys[0]]
            as_it_is = isinstance(value, Definition) or (
                isinstance(symbol, UndefinedFunction) and callable(value)
            )
            self._found[symbol] = (
                value if as_it_is else Table(symbol.name, value, (), self._letters[symbol])
            )
        return self._found[symbol]

    def _keys(self, symbol: Any) -> list[Any]:
        if symbol in self._given:
            return [symbol]
        return [key for key in self._given if getattr(key, "name", key) == symbol.name]

    def _add(self, key: Any, value: Any) -> None:
        indices = indices_of(key)
        formula = value.formula if isinstance(value, Held) else value
        if indices and all(index.is_Integer for index in indices):
            self._given.setdefault(owner(key), {})[tuple(map(int, indices))] = value
        elif isinstance(value, Held) or (
            isinstance(value, sp.Basic) and (indices or not _is_numeric(value))
        ):
            if len({x for x in indices if isinstance(x, sp.Symbol | sp.Idx)}) < len(indices):
                raise DataError(f"To define {key}, give it a different symbol for each index.")
            self._given[owner(key)] = Definition(indices, formula, isinstance(value, Held))
        else:
            self._given[owner(key)] = value

    def _measure(self, symbol: sp.Basic, table: Table) -> None:
        """Learn the dimensions that are symbols."""
        if isinstance(symbol, sp.MatrixSymbol):
            lengths = (*table.shape()[len(indices_of(symbol)) :], 1, 1)[:2]
            is_row = symbol.rows == 1 and len(table.shape()) == len(indices_of(symbol)) + 1
            lengths = lengths[::-1] if is_row else lengths
        else:
            lengths = table.shape()
        for declared, length in zip(symbol.shape, lengths, strict=False):
            if declared.is_Symbol and length is not None and not self.has(declared):
                declared = self.dimensions.setdefault(declared, length)
            if isinstance(symbol, sp.IndexedBase) and length is not None:
                known = isinstance(declared, int | sp.Integer)
                if known and declared != length:
                    expected = tuple(side.subs(self.dimensions) for side in symbol.shape)
                    raise ShapeError(
                        f"{symbol} has the shape {expected}, but is bound to {lengths}."
                    )


def as_matrix_of(name: str, value: cp.Expression, declared: list[int | None]) -> cp.Expression:
    """A value with two axes, checked against the dimensions that are known."""
    shape = matrix_shape(value)[:: -1 if value.ndim == 1 and declared[0] == 1 else 1]
    if any(side not in (None, length) for side, length in zip(declared, shape, strict=True)):
        raise ShapeError(f"{name} has the shape {tuple(declared)}, but is bound to {value.shape}.")
    return reshaped(value, shape)


def walk(roots: list[sp.Basic]) -> Iterator[sp.Basic]:
    """Each node once, however often it is shared."""
    seen, stack = set(), list(roots)
    while stack:
        if id(node := stack.pop()) not in seen:
            seen.add(id(node))
            yield node
            stack.extend([argument for argument in node.args if argument.args])


def _shaped_symbols(formulas: list[sp.Basic]) -> set[sp.Basic]:
    kinds = sp.MatrixSymbol, sp.IndexedBase
    return {node for node in walk(formulas) if isinstance(node, kinds) and node.shape}
