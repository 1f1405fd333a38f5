"""Affine matrices: the numerators of ratios and the factors of their grams."""

from itertools import groupby
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index

from fpkit.atoms import matrix_shape
from fpkit.caching import cached
from fpkit.expressions.data import Recipe
from fpkit.expressions.jacobians import is_selection, numbered, product_shape, sources, spread
from fpkit.expressions.linear import Linear
from fpkit.expressions.nodes import reshaped
from fpkit.linalg import Array, Matrix


class Strip(NamedTuple):
    """Adjacent columns of the form `scale * channel @ variable[:, columns] + offset`."""

    channel: Recipe | None  # None is the identity
    variable: cp.Variable
    columns: Array | None  # None is all of them
    scale: Recipe
    offset: Recipe | None = None


class Affine:
    """The matrix `node[entries] @ right`, where `entries` of None means the whole node.

    `strips` lists its columns when all of them are constants times columns of variables, which
    is the form that scales to large arrays. Otherwise it is None, and `matrix` serves.
    """

    def __init__(
        self,
        linear: Linear,
        node: cp.Expression,
        entries: Array | None = None,
        right: Recipe | None = None,
    ) -> None:
        self.linear, self.node, self.entries, self.right = linear, node, entries, right
        self.shape = matrix_shape(node) if entries is None else entries.shape
        self._matrix: Recipe | None = None

    @cached
    def strips(self) -> list[Strip] | None:
        return _strips(self.linear, self.node, self.entries) if self.right is None else None

    def matrix(self) -> Matrix:
        """Sparse M such that the entries, column by column, are M @ [point, 1]."""
        if self._matrix is None:
            whole = self.linear.matrix(self.node)
            self._matrix = self.linear.data.defer(self._restrict, whole, self.right)
        return self._matrix.value

    def expression(self) -> cp.Expression:
        """The same matrix in CVXPY."""
        node = self.node
        if self.entries is not None:
            node = cp.vec(node, order="F")[self.entries.ravel(order="F")]
        node = reshaped(node, self.shape)
        return node if self.right is None else node @ self.right.value

    def _restrict(self, whole: Matrix, right: Array | None) -> Matrix:
        matrix = sparse.csr_array(whole)
        if self.entries is not None:
            matrix = matrix[self.entries.ravel(order="F")]
        if right is not None:
            matrix = sparse.kron(right.T, sparse.eye_array(self.shape[0]), format="csr") @ matrix
        return matrix


class Heard:
    """A received matrix, from which the users' rows and columns are taken many times."""

    def __init__(self, linear: Linear, node: cp.Expression) -> None:
        self.linear, self.whole = linear, Affine(linear, node)

    def part(self, rows: slice, columns: Array) -> Affine:
        """For columns in rising order."""
        return _HeardPart(self, rows, columns)

    @cached
    def layout(self) -> tuple[list[Strip], Array] | None:
        """The strips, if each is a plain product, and the column at which each begins."""
        strips = self.whole.strips
        if not strips or any(strip.channel is None or strip.offset for strip in strips):
            return None
        widths = [
            matrix_shape(s.variable)[1] if s.columns is None else s.columns.size for s in strips
        ]
        return strips, np.cumsum([0, *widths])


class _HeardPart(Affine):
    def __init__(self, heard: Heard, rows: slice, columns: Array) -> None:
        node = heard.whole.node
        super().__init__(
            heard.linear, node, np.arange(rows.start, rows.stop)[:, None] + node.shape[0] * columns
        )
        self.heard, self.rows, self.columns = heard, rows, columns

    @cached
    def strips(self) -> list[Strip] | None:
        if self.heard.layout is None:
            return _strips(self.linear, self.node, self.entries)
        (strips, starts), data, found = self.heard.layout, self.linear.data, []
        cuts = np.searchsorted(self.columns, starts).tolist()
        for strip, start, end, first, last in zip(
            strips, starts, starts[1:], cuts, cuts[1:], strict=False
        ):
            if first < last:
                columns = strip.columns
                if last - first < end - start:
                    own = self.columns[first:last] - start
                    columns = own if columns is None else columns[own]
                channel = data.apply(_row_range, strip.channel, self.rows.start, self.rows.stop)
                found.append(Strip(channel, strip.variable, columns, strip.scale))
        return found


def _strips(linear: Linear, node: cp.Expression, entries: Array | None) -> list[Strip] | None:
    """The strips of `node[entries]`, found by handing the entries down the tree."""
    data, tree, kind = linear.data, linear.tree, type(node)
    if entries is None:
        if issubclass(kind, cp.Variable) and node.ndim <= 2:
            return [Strip(None, node, None, data.one)]
        if kind is index and (columns := _sliced_columns(node)) is not None:
            return [Strip(None, node.args[0], columns, data.one)]
        if kind is MulExpression and node.args[0].ndim == 2 and node.args[1].ndim in (1, 2):
            left, right = node.args
            if type(left) is cp.Constant and isinstance(right, cp.Variable):
                return [Strip(data.of(left), right, None, data.one)]
            if tree.is_constant(left):
                return _times(linear, data.of(left), _strips(linear, right, None))
        if kind is Hstack and node.ndim == 2 and not any(map(tree.is_constant, node.args)):
            return _joined([_strips(linear, argument, None) for argument in node.args])
        if node.ndim > 2:
            return None
        entries = numbered(matrix_shape(node))
    if tree.is_constant(node):
        return None
    if issubclass(kind, cp.Variable):
        return _of_variable(linear, node, entries) if node.ndim <= 2 else None
    if is_selection(node):
        return _of_selection(linear, node, entries)
    if kind is MulExpression:
        return _of_product(linear, node, entries)
    if kind is AddExpression:
        return _of_sum(linear, node, entries)
    if scaled := linear.scalar_multiple(node):
        argument, factor, _ = scaled
        strips = _strips(linear, argument, entries)
        return strips and [
            strip._replace(
                scale=data.product(strip.scale, factor),
                offset=strip.offset and data.product(strip.offset, factor),
            )
            for strip in strips
        ]
    return None


def _sliced_columns(node: cp.Expression) -> Array | None:
    """The columns of `variable[:, a:b]`, which is common enough to deserve a short cut."""
    variable = node.args[0]
    if not isinstance(variable, cp.Variable) or not variable.ndim == node.ndim == 2:
        return None
    height = variable.shape[0]
    whole = node.key[0] == slice(0, height, 1)
    return node.numeric([numbered(variable.shape)])[0] // height if whole else None


def _grids(entries: Array, height: int) -> list[tuple[Array, Array]] | None:
    """Entries of a matrix of this height as runs of (rows, columns), if they are such runs."""
    columns, rows = np.divmod(entries, height)
    if (columns != columns[0]).any():
        return None
    cuts = np.flatnonzero((rows[:, 1:] != rows[:, :-1]).any(axis=0)) + 1
    ends = zip([0, *cuts], [*cuts, entries.shape[1]], strict=True)
    return [(rows[:, start], columns[0, start:stop]) for start, stop in ends]


def _is_all(numbers: Array, count: int) -> bool:
    return numbers.size == count and bool((numbers == numbered((count,))).all())


def _of_variable(linear: Linear, variable: cp.Variable, entries: Array) -> list[Strip] | None:
    height, _ = matrix_shape(variable)
    data, grids = linear.data, _grids(entries, height)
    if grids is None:
        return None
    return [
        Strip(
            None if _is_all(rows, height) else data.apply(_unit_rows, rows, height),
            variable,
            columns,
            data.one,
        )
        for rows, columns in grids
    ]


def _of_selection(linear: Linear, node: cp.Expression, entries: Array) -> list[Strip] | None:
    origin = sources(node)[entries]
    if origin.min() < 0:
        return None
    if len(node.args) == 1:
        return _strips(linear, node.args[0], origin)
    starts = np.cumsum([0] + [argument.size for argument in node.args])
    positions = np.searchsorted(starts, origin, side="right") - 1
    if (positions != positions[0]).any():
        return None
    runs = groupby(range(origin.shape[1]), key=lambda column: positions[0, column])
    return _joined(
        [_strips(linear, node.args[i], origin[:, list(run)] - starts[i]) for i, run in runs]
    )


def _of_product(linear: Linear, node: cp.Expression, entries: Array) -> list[Strip] | None:
    left, right = node.args
    if not linear.tree.is_constant(left) or not all(arg.ndim in (1, 2) for arg in node.args):
        return None
    m, n, c = product_shape(node)
    grids = _grids(entries, m)
    if grids is None:
        return None
    return _joined(
        [
            _times(
                linear,
                linear.data.apply(_rows, linear.data.of(left), rows, n),
                _strips(linear, right, numbered((n, c))[:, columns]),
            )
            for rows, columns in grids
        ]
    )


def _of_sum(linear: Linear, node: cp.Expression, entries: Array) -> list[Strip] | None:
    data, is_constant = linear.data, linear.tree.is_constant
    moving = [argument for argument in node.args if not is_constant(argument)]
    strips = len(moving) == 1 and _strips(linear, moving[0], spread(moving[0], node)[entries])
    if not strips or len(strips) > 1:
        return None
    offsets = [
        data.apply(_entries, data.of(argument), spread(argument, node)[entries])
        for argument in filter(is_constant, node.args)
    ]
    offsets += [strips[0].offset] if strips[0].offset else []
    return [strips[0]._replace(offset=data.total(offsets))]


def _times(linear: Linear, left: Recipe, strips: list[Strip] | None) -> list[Strip] | None:
    apply = linear.data.apply
    return strips and [
        Strip(
            left if channel is None else apply(np.matmul, left, channel),
            variable,
            columns,
            scale,
            offset and apply(np.matmul, left, offset),
        )
        for channel, variable, columns, scale, offset in strips
    ]


def _joined(parts: list[list[Strip] | None]) -> list[Strip] | None:
    return [strip for part in parts for strip in part or ()] if all(parts) else None


def _rows(matrix: Array, rows: Array, width: int) -> Array:
    return matrix.reshape(-1, width)[rows]


def _row_range(matrix: Array, start: int, stop: int) -> Array:
    return matrix[start:stop]


def _unit_rows(rows: Array, width: int) -> Array:
    return (rows[:, None] == np.arange(width)).astype(float)


def _entries(array: Array, entries: Array) -> Array:
    return array.ravel(order="F")[entries]
