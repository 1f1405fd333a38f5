"""CVXPY expressions as nodes, as the user wrote them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from operator import attrgetter
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.diag import diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.matrix_frac import MatrixFrac
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm

from fpkit.atoms import Gram, Rates, Ratio, Sinrs
from fpkit.expressions.data import signature
from fpkit.expressions.describe import function_name
from fpkit.expressions.jacobians import is_selection, reduced_entries, sources, spread
from fpkit.expressions.nodes import reshaped, unbroadcast
from fpkit.expressions.tree import post_order
from fpkit.expressions.vetted import SCALAR_ATOMS
from fpkit.linalg import Array, dense
from fpkit.symbolic.deriving import algebra as al
from fpkit.symbolic.deriving.names import Names, leaf_symbol
from fpkit.symbolic.deriving.nodes import Node, Shape, SymbolFamily
from fpkit.symbolic.deriving.slicing import columns_of, take
from fpkit.symbolic.translating.bindings import given_name
from fpkit.symbolic.translating.sampler import Sampler


@dataclass(frozen=True)
class Call:
    """A function that is shown by its name alone.

    Its `directions` are +1 where it increases, its `bend` is +1 if it is convex, and `code` is
    its call in Python, if that can be written.
    """

    name: str
    key: Any = None
    function: Callable[..., Any] | None = field(default=None, compare=False)
    directions: tuple[int, ...] = ()
    bend: int = 0
    code: str = ""


def _shape(node: cp.Expression) -> Shape:
    rows = (*node.shape, 1)[0]
    return rows, node.size // rows


class Lifting:
    """Affine parts stay matrices, and functions that act entry by entry are written out."""

    def __init__(self, roots: list[cp.Expression], names: Names, turns: dict[int, int]) -> None:
        self.names, self._roots = names, roots  # the roots keep the ids below in use
        nodes = list(post_order(roots, set()))
        self._plain: set[int] = set()  # numbers without a name
        leaves = []
        for node in nodes:
            if (node.args and all(id(argument) in self._plain for argument in node.args)) or (
                type(node) is cp.Constant and given_name(node) is None
            ):
                self._plain.add(id(node))
            elif not node.args:
                leaves.append(node)
        self._matrices = names.of_leaves(leaves, turns)
        self._entries: dict[tuple[int, int], Node] = {}
        self._arrays: dict[tuple[Any, int], Any] = {}
        self._opaque: dict[tuple[str, bool], SymbolFamily] = {}
        self._sampler = Sampler(trusting=True)

    def matrix(self, node: cp.Expression) -> Node:
        """The whole expression, with a vector as a column."""
        if id(node) not in self._matrices:
            if id(node) in self._plain:
                found = al.data(dense(node.value).reshape(_shape(node), order="F"))
            elif node.size == 1 and (scalar := self._entry(node, 0)) is not None:
                found = scalar
            else:
                found = self._matrix(node) or self._written_out(node)
            self._matrices[id(node)] = found
        return self._matrices[id(node)]

    def entry(self, node: cp.Expression, place: int) -> Node:
        """One entry, counted column by column."""
        if (id(node), place) not in self._entries:
            if id(node) in self._plain:
                found = al.data(self._once(_flat_value, node)[place].reshape(1, 1))
            elif node.size == 1 or (found := self._entry(node, place)) is None:  # type: ignore
                column, row = divmod(place, _shape(node)[0])
                found = take(self.matrix(node), range(row, row + 1), range(column, column + 1))
            self._entries[id(node), place] = found
        return self._entries[id(node), place]

    def _once(self, function: Callable[[cp.Expression], Any], node: cp.Expression) -> Any:
        if (function, id(node)) not in self._arrays:
            self._arrays[function, id(node)] = function(node)
        return self._arrays[function, id(node)]

    def _written_out(self, node: cp.Expression) -> Node:
        if node.size > 1 and self._entry(node, 0) is not None:
            return al.table([self.entry(node, k) for k in range(node.size)], _shape(node))
        key = function_name(node), node.size == 1
        if key not in self._opaque:
            self._opaque[key] = self.names.family(("m", "v") if key[1] else ("M", "T"), "opaque")
        return leaf_symbol(self._opaque[key], (len(self._opaque[key].members),), node)

    def _entry(self, node: cp.Expression, place: int) -> Node | None:
        """None, and then for every place, if the entry is best taken from the whole matrix."""
        if is_selection(node):
            if (origin := int(self._once(sources, node)[place])) < 0:
                return al.ZERO
            starts = self._once(_starts, node)
            position = int(np.searchsorted(starts, origin, side="right")) - 1
            return self.entry(node.args[position], origin - int(starts[position]))
        if type(node) is MulExpression:
            return self._combination(node, place)
        if type(node) is cp.cumsum and 1 <= node.ndim <= 2 and node.axis is not None:
            stride, length = (1, node.shape[0])[node.axis % node.ndim], node.shape[node.axis]
            earlier = range(place - place // stride % length * stride, place + 1, stride)
            return al.add(*(self.entry(node.args[0], k) for k in earlier))
        if isinstance(node, Rates):
            return self._user(node, place)
        if isinstance(node, Elementwise) or type(node) in _ENTRYWISE:
            places = (int(own[place]) for own in self._once(_spreads, node))
            parts = [self.entry(arg, k) for arg, k in zip(node.args, places, strict=True)]
            if isinstance(node, Power):
                return al.power(parts[0], float(node.p.value))
            rule = _ENTRYWISE.get(type(node))
            return rule(*parts) if rule else _call(node, parts, [()] * len(parts))
        if isinstance(
            node, Sum | Pnorm | cp.quad_over_lin | cp.norm1 | cp.norm_inf | cp.min | cp.max
        ):
            return self._reduction(node, place)
        return None

    def _combination(self, node: cp.Expression, place: int) -> Node | None:
        """A constant matrix times entries that are written out anyway, such as users' rates."""
        left, right = node.args
        if left.is_constant() == right.is_constant() or max(left.ndim, right.ndim) > 2:
            return None
        inner = left.shape[-1]
        height = left.size // inner
        column, row = divmod(place, height)
        if id(left) in self._plain and (rows := self._once(_summed_by_rows, left)) is not None:
            chosen = rows.indices[rows.indptr[row] : rows.indptr[row + 1]]
            return al.add(*(self.entry(right, n + inner * column) for n in chosen))
        if self.matrix(right if left.is_constant() else left).op != "table":
            return None
        pairs = ((row + height * n, n + inner * column) for n in range(inner))
        return al.add(*(al.product(self.entry(left, i), self.entry(right, j)) for i, j in pairs))

    def _user(self, node: Rates, user: int) -> Node:
        received, noise = node.args
        rows = range(user * node.antennas, (user + 1) * node.antennas)
        heard = take(self.matrix(received), rows, range(received.shape[1]))
        signal = columns_of(heard, range(user * node.streams, (user + 1) * node.streams))
        floor = al.product(self.entry(noise, user % noise.size), al.identity(node.antennas))
        quotient = al.ratio(signal, al.subtract(al.add(floor, al.gram(heard)), al.gram(signal)))
        if isinstance(node, Sinrs):
            return quotient
        return al.log_det(al.add(al.identity(node.streams), quotient))

    def _reduction(self, node: cp.Expression, place: int) -> Node | None:
        argument, places = node.args[0], self._once(reduced_entries, node)[place]
        if isinstance(node, Pnorm | cp.quad_over_lin):
            if isinstance(node, Pnorm) and node.p != 2:
                return None
            squares = al.energy(self._some(argument, places))
            if isinstance(node, Pnorm):
                return al.power(squares, 0.5)
            is_plain = function_name(node) == "sum_squares"
            return squares if is_plain else _divide(squares, self.entry(node.args[1], 0))
        if isinstance(node, Sum) and node.size == 1 and type(argument) is multiply:
            left, right = argument.args  # CVXPY writes trace(A @ B) as sum(multiply(A, B.T))
            if type(right) is cp.transpose and left.ndim == 2 and left.shape == right.shape:
                return al.trace(al.product(self.matrix(left), self.matrix(right.args[0])))
        entries = [self.entry(argument, int(k)) for k in places]
        if isinstance(node, cp.norm1 | cp.norm_inf):
            entries = [al.function("abs", entry) for entry in entries]
        if isinstance(node, Sum | cp.norm1):
            return al.add(*entries)
        return al.function("min" if isinstance(node, cp.min) else "max", *entries)

    def _some(self, node: cp.Expression, places: Array) -> Node:
        """A matrix that holds these entries, in any order."""
        while is_selection(node) and len(node.args) == 1:
            if (origins := self._once(sources, node)[places]).min() < 0:
                break
            node, places = node.args[0], origins
        columns, rows = np.divmod(places, _shape(node)[0])
        spans = [range(int(x.min()), int(x.max()) + 1) for x in (rows, columns)]
        if np.unique(places).size == places.size == len(spans[0]) * len(spans[1]):
            return take(self.matrix(node), *spans)
        return al.table([self.entry(node, int(k)) for k in places], (places.size, 1))

    def _matrix(self, node: cp.Expression) -> Node | None:
        """None if the atom has no form as a whole matrix."""
        kind = type(node)
        if is_selection(node):
            return self._selection(node)
        if any(argument.ndim > 2 for argument in node.args):
            return None
        if kind in (multiply, DivExpression) or kind in _KEEP_SHAPE:
            parts = [self.matrix(unbroadcast(argument)) for argument in node.args]
            is_written_out = kind is not cp.conj and any(part.op == "table" for part in parts)
            return None if is_written_out else self._entrywise(node, parts)
        if kind is MulExpression:
            if self._combination(node, 0) is not None:
                return None
            left, right = map(self.matrix, node.args)
            if node.args[0].ndim == 1:
                return al.transpose(al.product(al.transpose(left), right))
            return al.product(left, right)
        if kind in (cp.log_det, cp.tr_inv) and node.args[0].is_affine():
            kind = kind if self._sampler.is_hermitian(node.args[0]) else object
        if kind in _OF_MATRICES:
            return _OF_MATRICES[kind](*map(self.matrix, node.args))
        if node.size == 1 and node.args and not isinstance(node, Elementwise):
            return _call(node, [*map(self.matrix, node.args)], [x.shape for x in node.args])
        return None

    def _entrywise(self, node: cp.Expression, parts: list[Node]) -> Node | None:
        shape, kind = _shape(node), type(node)
        if kind is AddExpression:
            ones = Node("ones", (), shape)
            parts = [al.product(part, ones) if part.is_scalar else part for part in parts]
        if any(part.shape != shape and not part.is_scalar for part in parts):
            return None
        if kind is multiply and not any(part.is_scalar for part in parts):
            return al.entrywise(*parts)
        if kind is DivExpression and not parts[1].is_scalar:
            return None
        found = _ENTRYWISE[kind](*parts)
        return found if found.shape == shape else None

    def _selection(self, node: cp.Expression) -> Node | None:
        shape, parts = _shape(node), [self.matrix(argument) for argument in node.args]
        if type(node) is diag_vec and node.k == 0:
            return Node("diag", parts, shape)
        if type(node) is Hstack and node.ndim <= 2:
            return al.stack(parts, axis=node.ndim - 1)
        if type(node) is Vstack and node.ndim == 2:
            pairs = zip(node.args, parts, strict=True)
            return al.stack([al.transpose(x) if arg.ndim < 2 else x for arg, x in pairs], axis=0)
        origins = self._once(sources, node).reshape(shape, order="F")
        if len(parts) > 1 or origins.min() < 0:
            return None
        for turned in (False, True):
            columns, rows = np.divmod(origins.T if turned else origins, parts[0].shape[0])
            if (rows == rows[:, :1]).all() and (columns == columns[:1]).all():
                blocks = [
                    al.stack([take(parts[0], down, across) for across in _runs(columns[0])], 1)
                    for down in _runs(rows[:, 0])
                ]
                return al.flip(al.stack(blocks, axis=0), turned, False)
        return None


def _runs(numbers: Array) -> list[range]:
    pieces = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    return [range(int(piece[0]), int(piece[-1]) + 1) for piece in pieces]


def _flat_value(node: cp.Expression) -> Array:
    return dense(node.value).ravel(order="F")


def _summed_by_rows(node: cp.Expression) -> sparse.csr_array | None:
    """A sparse matrix of zeros and ones, whose rows only pick entries and add them up."""
    if type(node) is not cp.Constant or not sparse.issparse(node.value):
        return None
    rows = sparse.csr_array(node.value, copy=True)
    rows.eliminate_zeros()
    return rows if (rows.data == 1).all() else None


def _starts(node: cp.Expression) -> Array:
    return np.cumsum([0] + [argument.size for argument in node.args])


def _spreads(node: cp.Expression) -> list[Array]:
    return [spread(argument, node) for argument in node.args]


def _divide(above: Node, below: Node) -> Node:
    return al.product(above, al.power(below, -1))


def _call(atom: cp.Expression, parts: list[Node], shapes: list[tuple[int, ...]]) -> Node:
    """Settings, such as a norm's order, are shown as further arguments."""

    def function(*arguments: cp.Expression) -> cp.Expression:
        return atom.copy([reshaped(x, shape) for x, shape in zip(arguments, shapes, strict=False)])

    directions = tuple(int(atom.is_incr(k)) - int(atom.is_decr(k)) for k in range(len(parts)))
    settings = [getattr(x, "value", x) for x in (getattr(atom, key, None) for key in "pkM")]
    numbers = [float(x) for x in settings if x is not None and np.ndim(x) == 0]
    key, bend = (signature(atom), *shapes), int(atom.is_atom_convex()) - int(atom.is_atom_concave())
    directions += (0,) * len(numbers)
    call = Call(function_name(atom), key, function, directions, bend, _code(atom, shapes, numbers))
    shown = list(map(al.literal, numbers))
    return Node("call", parts + shown, detail=call, is_complex=atom.is_complex())


def _code(atom: cp.Expression, shapes: list[tuple[int, ...]], settings: list[float]) -> str:
    """The call of CVXPY's function of that name, if these settings give the same atom."""
    shown, rng = function_name(atom).replace("_", ""), np.random.default_rng(0)
    name = next((x for x in vars(cp) if x.replace("_", "") == shown), f"nlp.{shown}")
    trial = [cp.Constant(rng.uniform(1, 2, argument.shape)) for argument in atom.args]
    try:
        ours = attrgetter(name)(cp)(*trial, *(int(x) if x % 1 == 0 else x for x in settings))
        if not np.array_equal(ours.value, atom.copy(trial).value, equal_nan=True):
            return ""
    except (AttributeError, TypeError, ValueError):
        return ""
    places = [f"{{{k}}}" for k in range(len(shapes) + len(settings))]
    for position, shape in enumerate(shapes):
        if len(shape) == 1:
            places[position] = f"cp.vec({places[position]}, order='F')"
    return f"cp.{name}({', '.join(places)})"


_KEEP_SHAPE: dict[type, Callable[..., Node]] = {
    AddExpression: al.add,
    NegExpression: al.negative,
    cp.conj: al.conjugate,
    cp.real: al.real,
    cp.imag: partial(al.function, "im"),
}

_ENTRYWISE: dict[type, Callable[..., Node]] = {
    **_KEEP_SHAPE,
    multiply: al.product,
    DivExpression: _divide,
    **{atom: partial(al.function, r.name) for atom, r in SCALAR_ATOMS.items() if not r.formula},
    cp.log: al.log_det,
    cp.log1p: lambda x: al.log_det(al.add(al.ONE, x)),
    cp.abs: partial(al.function, "abs"),
    cp.minimum: partial(al.function, "min"),
    cp.maximum: partial(al.function, "max"),
}

_OF_MATRICES: dict[type, Callable[..., Node]] = {
    Gram: al.gram,
    Ratio: al.ratio,
    Trace: al.trace,
    cp.log_det: al.log_det,
    cp.tr_inv: lambda x: al.real(al.trace(al.inverse(x))),
    MatrixFrac: lambda a, b: al.trace(al.ratio(a, b)),
    QuadForm: lambda x, p: al.real(al.product(al.adjoint(x), p, x)),
    cp.kron: lambda a, b: (
        al.product(a, b)
        if a.is_scalar or b.is_scalar
        else Node("kron", [a, b], (a.shape[0] * b.shape[0], a.shape[1] * b.shape[1]))
    ),
}
