"""Nodes as SymPy expressions, with those of one form written once, under an index."""

from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np
import sympy as sp
from sympy.matrices.expressions.applyfunc import ElementwiseApplyFunction
from sympy.matrices.expressions.matexpr import MatrixElement

from fpkit.elementwise import SHARED_WITH_SYMPY
from fpkit.linalg import Array
from fpkit.symbolic.deriving.lifting import Call
from fpkit.symbolic.deriving.names import Names
from fpkit.symbolic.deriving.nodes import Index, Node, SymbolFamily
from fpkit.symbolic.deriving.patterns import Forms, Group, Indices, counted
from fpkit.symbolic.deriving.ranges import Context, IndexRanges
from fpkit.symbolic.families import (
    ForAll,
    Held,
    Least,
    Limit,
    Lone,
    MatrixSum,
    Maximum,
    Member,
    Minimum,
    RealValued,
    ScalarSum,
    SideBySide,
    Spent,
    raw,
)
from fpkit.symbolic.statements import Statement
from fpkit.symbolic.translating.bindings import indices_of

#: A body, its limits if it has any, and their condition.
Ranged = tuple[sp.Basic, list[Limit], sp.Basic]

_FUNCTIONS = {"abs": sp.Abs} | {
    name: getattr(sp, name) for name in (*SHARED_WITH_SYMPY, "re", "im")
}
_OF_MATRICES = {"hadamard": sp.HadamardProduct, "kron": sp.KroneckerProduct, "trace": sp.Trace}
_OF_MATRICES |= {"least": Least, "spent": Spent}
_RELATIONS = {"≤": sp.Le, "≥": sp.Ge, "=": sp.Eq}


class Rolling:
    """`bindings` collects what each symbol that has been written stands for."""

    def __init__(self, names: Names) -> None:
        self.names, self.forms, self.ranges = names, Forms(), IndexRanges(names)
        self.bindings: dict[Any, Any] = {}
        #: Each family, with as many letters as it had.
        self.written: dict[SymbolFamily, sp.Basic] = {}
        self.defined: set[SymbolFamily] = set()
        self.functions: dict[Call, Any] = {}
        self.has_slices = False
        self._labels: dict[SymbolFamily, Any] = {}
        for family in (family for family in names.families if family.role == "variable"):
            self.ranges.adopt(family)

    def one(self, node: Node) -> sp.Basic:
        return self.of([node], Context())

    def of(self, nodes: list[Node], context: Context) -> sp.Basic:
        """One expression that is each of the nodes, in its row of the context."""
        first = nodes[0]
        if any(node.op == "add" for node in nodes):
            return self._sum(nodes, context)
        if first.op in ("min", "max"):
            over, plain = (Minimum, sp.Min) if first.op == "min" else (Maximum, sp.Max)
            parts = [_over(over, *part) for part in self._repeated(nodes, context)]
            return parts[0] if len(parts) == 1 else plain(*parts, evaluate=False)
        if self.forms.repeats(first):
            return self._joined(nodes, context)
        parts = [self.of([x.args[k] for x in nodes], context) for k in range(len(first.args))]
        if first.op in ("symbol", "identity", "zeros", "ones", "entry", "slice"):
            return getattr(self, f"_{first.op}")(nodes, context, *parts)
        if first.op == "call":
            return self._function(first.detail)(*parts, evaluate=False)
        found = _operation(first, parts)
        if first.is_scalar and found.is_Matrix:
            found = raw(Lone, found, sp.S.Zero, sp.S.Zero)
        is_form = first.op in ("dot", "ratio", "trace") and first.is_scalar and not first.is_complex
        is_complex = any(part.is_complex for node in nodes for part in node.args)
        return raw(RealValued, found) if is_form and is_complex else found

    def each(self, nodes: list[Node]) -> Iterator[sp.Basic]:
        """Relations, with those of one form under `ForAll`."""
        for rows in self.forms.grouped(nodes):
            group = Group(np.zeros(len(rows), int), [nodes[row] for row in rows])
            yield from (_over(ForAll, *part) for part in self._under(group, Context()))

    def definitions(self, family: SymbolFamily) -> list[Statement]:
        """A statement for each form among the members, which is also put into the bindings."""
        symbols, context, condition = list(family.members.values()), Context(), sp.true
        if len(symbols) > 1:
            origins: list[Any] = [(family, axis) for axis in range(len(symbols[0].detail.index))]
            indices = Indices(np.array(list(family.members)), origins)
            context, _, condition = self.ranges.over(context, np.zeros(len(symbols), int), indices)
        head = self._symbol(symbols, context, context.letters)
        meanings = [symbol.detail.meaning for symbol in symbols]
        groups = self.forms.grouped(meanings)
        cases = [
            (
                self.of([meanings[row] for row in rows], context.take(rows)),
                self.ranges.among(context, rows) if len(groups) > 1 else sp.true,
            )
            for rows in groups
        ]
        formula = cases[0][0] if len(cases) == 1 else sp.Piecewise(*cases, evaluate=False)
        self.bindings[head] = Held(formula) if family.role == "held" else formula
        self.defined.add(family)
        sign = "←" if family.role == "held" else "="
        return [Statement(sign, head, body, sp.And(condition, own)) for body, own in cases]

    def all_bindings(self) -> dict[Any, Any]:
        return self.bindings | self.ranges.sets | self.ranges.tables | self.ranges.sizes

    def _sum(self, nodes: list[Node], context: Context) -> sp.Basic:
        """Neighbouring sums over the same indices become one."""
        kind, parts = ScalarSum if nodes[0].is_scalar else MatrixSum, list[sp.Basic]()
        for (limits, condition), run in groupby(self._repeated(nodes, context), lambda x: x[1:]):
            bodies = [body for body, *_ in run]
            parts += [_over(kind, _total(bodies), limits, condition)] if limits else bodies
        return _total(parts)

    def _repeated(self, nodes: list[Node], context: Context) -> Iterator[Ranged]:
        for group in self.forms.members(nodes):
            if (other := self._the_other(group, context)) is None:
                yield from self._under(group, context)
            else:
                inner, limits, condition = self.ranges.over(context, group.owners, other)
                yield self.of(group.nodes, inner), limits, condition

    def _the_other(self, group: Group, context: Context) -> Indices | None:
        """An index that is the other of two, which papers write as a sum over j ≠ k."""
        pairs = [x for x in context.values.T if np.ptp(x) == 1]
        if not pairs or not group.is_one_each(len(context.values)):
            return None
        for _, origin, column in self.forms.features(group.nodes, False):
            is_new = not any(np.array_equal(column, x) for x in context.values.T)
            if is_new and any(np.array_equal(column, x.min() + x.max() - x) for x in pairs):
                return Indices(column[:, None], [origin])
        return None

    def _under(self, group: Group, context: Context) -> Iterator[Ranged]:
        """A few nodes that no range describes are listed."""
        if group.is_one_each(len(context.values)):
            yield self.of(group.nodes, context), [], sp.true
            return
        indices = self.forms.indices(group)
        is_full = np.prod(np.ptp(indices.values, axis=0) + 1) == len(group.nodes)
        is_alike = len(set(map(self.forms.of, group.nodes))) == 1 or len(group.nodes) > 2
        if len(context.values) == 1 and len(group.nodes) <= 3 and not (is_full and is_alike):
            yield from ((self.of([node], context), [], sp.true) for node in group.nodes)
            return
        inner, limits, condition = self.ranges.over(context, group.owners, indices)
        yield self.of(group.nodes, inner), limits, condition

    def _joined(self, nodes: list[Node], context: Context) -> sp.Basic:
        """Matrices side by side, or a matrix given by a formula for its entries."""
        first, (group,) = nodes[0], self.forms.members(nodes)
        places = counted([group.owners])
        if first.op == "hstack":
            indices = Indices(places[:, None], [None])
            inner, limits, _ = self.ranges.over(context, group.owners, indices)
            return SideBySide(self.of(group.nodes, inner), *limits)
        axes = [axis for axis in range(2) if first.shape[axis] > 1]
        values = np.column_stack(np.divmod(places, first.shape[0])[::-1])[:, axes]
        inner, limits, _ = self.ranges.over(
            context, group.owners, Indices(values, [None] * len(axes))
        )
        letters = dict(zip(axes, (limit[0] for limit in limits), strict=True))
        variables = sp.Tuple(*(letters.get(axis, sp.Dummy("only")) for axis in range(2)))
        entries = raw(sp.Lambda, variables, self.of(group.nodes, inner))
        return raw(sp.FunctionMatrix, *sp.Tuple(*first.shape), entries)

    def _sizes(self, nodes: list[Node], context: Context) -> list[sp.Basic]:
        return [self.ranges.fitted(x, context, True) for x in np.array([n.shape for n in nodes]).T]

    def _symbol(
        self, nodes: list[Node], context: Context, indices: tuple[sp.Basic, ...] | None = None
    ) -> sp.Basic:
        family = nodes[0].detail.family
        if family not in self._labels:
            self._labels[family] = self._label(family)
        symbol = self._labels[family]
        if len(family.members) > 1:
            columns = np.array([node.detail.index for node in nodes]).T
            symbol = symbol[indices or [self.ranges.fitted(x, context) for x in columns]]
            for axis, index in enumerate(symbol.indices):
                if index.is_Symbol:
                    self.ranges.habits.setdefault((family, axis), index)
            if not nodes[0].is_scalar:
                symbol = raw(Member, symbol, *self._sizes(nodes, context))
        self.written[family] = max(self.written.get(family, symbol), symbol, key=_letters_in)
        return symbol

    def _label(self, family: SymbolFamily) -> Any:
        """A variable and its blocks share a letter, so an assumption tells the second apart."""
        first = next(iter(family.members.values()))
        if len(family.members) == 1:
            value = first.detail.meaning
            name = family.name
            label = sp.Symbol(name) if first.is_scalar else sp.MatrixSymbol(name, *first.shape)
        else:
            value = {index: node.detail.meaning for index, node in family.members.items()}
            if first.is_scalar and isinstance(first.detail.meaning, np.ndarray):
                value = as_array(value)
            is_second = sp.IndexedBase(sp.Symbol(family.name)) in self._labels.values()
            label = sp.IndexedBase(sp.Symbol(family.name, **{"finite": True} if is_second else {}))
        if not isinstance(first.detail.meaning, Node):
            self.bindings[label] = value
        return label

    def _function(self, call: Call) -> Any:
        if call not in self.functions:
            self.functions[call] = sp.Function(self.names.fresh(call.name))
            if call.function is not None:
                self.bindings[self.functions[call]] = call.function
        return self.functions[call]

    def _identity(self, nodes: list[Node], context: Context) -> sp.Basic:
        return raw(sp.Identity, self._sizes(nodes, context)[0])

    def _zeros(self, nodes: list[Node], context: Context) -> sp.Basic:
        return raw(sp.ZeroMatrix, *self._sizes(nodes, context))

    def _ones(self, nodes: list[Node], context: Context) -> sp.Basic:
        return raw(sp.OneMatrix, *self._sizes(nodes, context))

    def _entry(self, nodes: list[Node], context: Context, parent: sp.Basic) -> sp.Basic:
        place = [self.ranges.fitted(x, context) for x in np.array([n.detail for n in nodes]).T]
        for axis, index in enumerate(place):
            if index.is_Symbol:
                self.ranges.habits.setdefault((self.forms.of(nodes[0].args[0]), axis), index)
        return raw(MatrixElement, parent, *place)

    def _slice(self, nodes: list[Node], context: Context, parent: sp.Basic) -> sp.Basic:
        spans = []
        for axis, length in enumerate(self._sizes([node.args[0] for node in nodes], context)):
            ends = np.array([(x.detail[axis].start, x.detail[axis].stop) for x in nodes]).T
            if nodes[0].shape[axis] == nodes[0].args[0].shape[axis]:
                spans.append(sp.Tuple(0, length, 1))
            else:
                self.has_slices |= bool((ends[1] - ends[0] > 1).any())
                first = self.ranges.fitted(ends[0], context)
                spans.append(
                    sp.Tuple(first, first + self.ranges.fitted(ends[1] - ends[0], context), 1)
                )
        return raw(sp.MatrixSlice, parent, *spans)


def as_array(numbers: dict[Index, Array]) -> Array:
    """With zeros at the indices that are not used."""
    places, values = np.array(list(numbers)), np.array(list(numbers.values()))
    array = np.zeros((*places.max(axis=0) + 1, *values.shape[1:]), values.dtype)
    array[tuple(places.T)] = values
    return array


def _letters_in(symbol: sp.Basic) -> int:
    return len({index for index in indices_of(symbol) if index.is_Symbol})


def _over(kind: type, body: sp.Basic, limits: list[Limit], condition: sp.Basic) -> sp.Basic:
    if not limits:
        return body
    if kind is not ScalarSum:
        return kind(body, *limits, where=condition)
    if condition is not sp.true:
        body = sp.Piecewise((body, condition), (0, True), evaluate=False)
    return raw(ScalarSum, body, *(sp.Tuple(*limit) for limit in reversed(limits)))


def _total(parts: list[sp.Basic]) -> sp.Basic:
    return parts[0] if len(parts) == 1 else raw(sp.MatAdd if parts[0].is_Matrix else sp.Add, *parts)


def _operation(node: Node, parts: list[sp.Basic]) -> sp.Basic:
    op, first = node.op, parts[0] if parts else None
    if op == "literal":
        return _number(node.detail)
    if op == "group" or (op == "power" and first == 1):
        return first
    if op == "relation":
        sign = node.detail
        return raw(_RELATIONS[sign], *parts) if sign in _RELATIONS else Statement(sign, *parts)
    if op in ("mul", "dot"):
        flat = (x for part in parts for x in (part.args if type(part) is sp.Mul else [part]))
        parts = sorted((x for x in flat if x != 1), key=lambda x: not x.is_Number) or [sp.S.One]
        return _matrix_product(parts) if op == "dot" or not node.is_scalar else _product(parts)
    if op == "power":
        return raw(sp.Pow if node.is_scalar else sp.MatPow, first, _number(node.detail))
    if op in _FUNCTIONS and node.is_scalar:
        return _FUNCTIONS[op](first, evaluate=False)
    if op in _FUNCTIONS:
        entry = sp.Dummy("entry")
        return raw(ElementwiseApplyFunction, sp.Lambda(entry, _FUNCTIONS[op](entry)), first)
    if op in _OF_MATRICES:
        return raw(_OF_MATRICES[op], *parts)
    if op == "flip":
        if node.is_scalar:
            return sp.conjugate(first, evaluate=False)
        transposed, conjugated = node.detail
        return raw(
            sp.Adjoint if conjugated else sp.Transpose,
            first if transposed else raw(sp.Transpose, first),
        )
    if op in ("energy", "gram", "ratio"):
        return _square(node, *parts)
    if op == "inverse":
        return raw(sp.Inverse, first, sp.S.NegativeOne)
    if op == "log_det":
        return sp.log(raw(sp.Determinant, first), evaluate=False)
    if op in ("diag", "diagonal"):
        return sp.DiagMatrix(first) if op == "diag" else sp.DiagonalOf(first)
    if op == "table":
        return _grid(parts, node.shape)
    blocks = [_as_matrix(part) for part in parts]
    return raw(
        sp.BlockMatrix, _grid(blocks, (1, len(parts)) if op == "hstack" else (len(parts), 1))
    )


def _square(node: Node, factor: sp.Basic, denominator: sp.Basic | None = None) -> sp.Basic:
    is_complex = node.args[0].is_complex
    flip = sp.Adjoint if is_complex else sp.Transpose
    if node.op == "energy" and node.args[0].is_scalar:
        return raw(sp.Pow, sp.Abs(factor, evaluate=False) if is_complex else factor, sp.Integer(2))
    if node.op == "energy":
        return raw(sp.Trace, raw(sp.MatMul, factor, raw(flip, factor)))
    is_chain = isinstance(factor, sp.MatMul) and all(part.is_Matrix for part in factor.args)
    mirror = [
        link.args[0] if type(link) is flip else raw(flip, link)
        for link in (reversed(factor.args) if is_chain else [factor])
    ]
    if denominator is None:
        return _matrix_product([factor, *mirror])
    inverse = raw(sp.Inverse, _as_matrix(denominator), sp.S.NegativeOne)
    return _matrix_product([*mirror, inverse, factor])


def _product(parts: list[sp.Basic]) -> sp.Basic:
    return parts[0] if len(parts) == 1 else raw(sp.Mul, *parts)


def _matrix_product(parts: list[sp.Basic]) -> sp.Basic:
    flat = [x for part in parts for x in (part.args if isinstance(part, sp.MatMul) else [part])]
    return flat[0] if len(flat) == 1 else raw(sp.MatMul, *sorted(flat, key=lambda x: x.is_Matrix))


def _as_matrix(part: sp.Basic) -> sp.Basic:
    return part if part.is_Matrix else _grid([part], (1, 1))


def _grid(entries: list[sp.Basic], shape: tuple[int, int]) -> sp.Basic:
    by_rows = [entries[i + shape[0] * j] for i in range(shape[0]) for j in range(shape[1])]
    return sp.ImmutableDenseMatrix._new(*shape, by_rows, copy=False)


def _number(value: complex) -> sp.Basic:
    if isinstance(value, complex):
        return sp.I
    if value == np.log(2):
        return sp.log(2)
    if value.is_integer():
        return sp.Integer(int(value))
    return sp.Rational(int(2 * value), 2) if abs(value) == 0.5 else sp.Float(value)
