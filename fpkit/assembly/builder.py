"""Collect requests for operations, and stack those of one kind and depth into stages."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from math import prod

import numpy as np
import scipy.sparse as sparse

from fpkit.assembly.forms import Form, joined, total
from fpkit.assembly.products import SPAN, Products
from fpkit.linalg import EPS, Array, Index
from fpkit.program.operands import Feed, Gather, Operand
from fpkit.program.operations import Copy, Divide, Extremum, Function, Operation, Product, Square
from fpkit.program.program import FIRST, Program, Stage

#: An address is 2 · (source · _SOURCE + position). A source is a leaf stage, a batch of requests
#: or a pool of products.
_SOURCE = SPAN * SPAN
#: Longer runs of squares get stages of their own, so that short ones can be joint signals.
_FEW_SQUARES = 70

Shape = tuple[int, ...]


@dataclass
class _Requests:
    """Each request has a form for each operand, and that operand's shape: (count, ...)."""

    operation: Operation
    depth: int
    shape: Shape  # of one result
    is_real: bool
    count: int = 0
    members: list[Sequence[tuple[Form, Shape]]] = field(default_factory=list)
    signs: list[Array] = field(default_factory=list)  # as for a `Stage`


@dataclass
class _Pool:
    products: Products
    depth: int
    is_real: bool
    #: For each pair that is computed, in rising order: its number, stage and position there.
    table: Array = field(default_factory=lambda: np.zeros((3, 0), int))


class Builder:
    def __init__(self) -> None:
        #: For each entry of the four leaf stages, whether it is taken to be nonnegative.
        self.leaves: list[list[bool]] = [[], [], [], []]
        self._nonneg: set[int] = set()  # sources
        self._numbers: dict[Hashable, int] = {}
        self._sources: dict[int, _Requests | _Pool] = {}
        self._squares: dict[bytes, Form] = {}
        self._gaps: dict[int, list[Form]] = {}
        self._stage_of = {leaf: leaf for leaf in range(FIRST)}
        self._stages: dict[int, Stage] = {}
        self._sizes: list[int] = []

    def leaf(self, stage: int, nonneg: Array) -> Form:
        start = len(self.leaves[stage])
        self.leaves[stage] += nonneg.tolist()
        addresses = 2 * (stage * _SOURCE + np.arange(start, start + nonneg.size))
        return Form.at(addresses, 0, moves=stage < 2, is_real=stage % 2 == 0)

    def is_nonneg(self, form: Form) -> bool:
        """Whether that follows from the form, once what is subtracted has cancelled."""
        if form.is_nonneg is None:
            form.is_nonneg = self._is_nonneg(form)
        return form.is_nonneg

    def _is_nonneg(self, form: Form) -> bool:
        if not form.is_real or (form.constant is not None and form.constant.real.min() < 0):
            return False
        used = form.factors != 0
        addresses, factors = form.addresses[used] >> 1, form.factors[used].real
        if factors.size and factors.min() < 0:
            distinct, columns = np.unique(addresses, return_inverse=True)
            _, columns, factors = _merged(
                used.nonzero()[1], columns, factors, (form.size, distinct.size)
            )
            addresses = distinct[columns]
        sources, positions = np.divmod(addresses, _SOURCE)
        return bool((factors >= 0).all()) and all(
            source in self._nonneg
            or (
                source < FIRST and np.array(self.leaves[source])[positions[sources == source]].all()
            )
            for source in np.flatnonzero(np.bincount(sources)).tolist()
        )

    def _source(self, key: Hashable, nonneg: bool) -> int:
        source = self._numbers.setdefault((key, nonneg), FIRST + len(self._numbers))
        if nonneg:
            self._nonneg.add(source)
        return source

    def apply(self, operation: Operation, shape: Shape, *operands: tuple[Form, Shape]) -> Form:
        """The results, each of this shape, for stacks of operands that are listed row by row.

        Operands of three axes may differ in the second from request to request, as the factors of
        denominators do. They are padded with zeros.
        """
        forms = [form for form, _ in operands]
        depth, moves = 1 + max(f.depth for f in forms), tuple(f.moves for f in forms)
        is_real = operation.is_real or all(form.is_real for form in forms)
        shapes = operands[0][1][1:], operands[-1][1][2:]
        is_long = type(operation) is Square and forms[0].size > _FEW_SQUARES
        key = operation, depth, moves, tuple(form.is_real for form in forms), shapes, is_long
        nonneg = operation.is_nonneg(*[False] * len(forms)) or operation.is_nonneg(
            *map(self.is_nonneg, forms)
        )
        source = self._source(key, nonneg)
        requests = self._sources.setdefault(source, _Requests(operation, depth, shape, is_real))
        assert isinstance(requests, _Requests)
        count, width = operands[0][1][0], prod(shape)
        positions = np.arange(requests.count * width, (requests.count + count) * width)
        requests.members.append(operands)
        requests.count += count
        if _has_one_pole_below(operation):
            requests.signs.append(np.full(count, self.is_nonneg(forms[-1])))
        result = Form.at(
            2 * (source * _SOURCE + positions),
            depth,
            any(moves) or type(operation) is Copy,
            is_real,
        )
        if isinstance(operation, Extremum) and any(moves):
            each = result.take(np.arange(count).repeat(operands[0][1][1]))
            gaps = total([forms[0], each.times(-1.0)]).times(float(operation.sense))
            self._gaps.setdefault(source, []).append(gaps)
        return result

    def entrywise(self, operation: Operation, *forms: Form) -> Form:
        return self.apply(operation, (), *((form, (form.size,)) for form in forms))

    def square(self, form: Form) -> Form:
        """|z|². Equal squares are one, so that a signal subtracted from a total leaves no trace."""
        if form.size > 256:
            return self.entrywise(Square(), form)
        keys = form.keys(1)
        fresh = {key: k for k, key in enumerate(keys) if key not in self._squares}
        if fresh:
            found = self.entrywise(Square(), form.take(np.fromiter(fresh.values(), int)))
            self._squares |= {key: found.take(np.array([k])) for k, key in enumerate(fresh)}
            if len(fresh) == len(keys):
                return found
        return joined([self._squares[key] for key in keys])

    def product(self, rows: Form, columns: Form, length: int) -> Form:
        """Every row times every column, column by column. Each form lists its vectors in turn."""
        if not rows.moves and (factors := self._factors(columns, length)):
            left, right, inner = factors  # in (H F) D both F and D meet their channels directly
            filtered = self.product(
                rows, left.take(np.arange(left.size).reshape(-1, inner).T), length
            )
            return self.product(
                filtered.take(np.arange(filtered.size).reshape(inner, -1).T), right, inner
            )
        depth, is_real = 1 + max(rows.depth, columns.depth), rows.is_real and columns.is_real
        key = Product, depth, length, rows.moves, columns.moves, is_real
        source = self._source(key, self.is_nonneg(columns) and self.is_nonneg(rows))
        if source not in self._sources:
            self._sources[source] = _Pool(Products(length), depth, is_real)
        pool = self._sources[source]
        assert isinstance(pool, _Pool)
        products = pool.products
        pairs = products.request(products.rows.number(rows), products.columns.number(columns))
        return Form.at(2 * (source * _SOURCE + pairs), depth, rows.moves or columns.moves, is_real)

    def finish(
        self,
        variables: tuple[Index, Index],
        outputs: list[Form],
        equalities: Array,
        probes: list[Form],
    ) -> Program:
        sizes = list(map(len, self.leaves))
        self._sizes, gaps, widths = list(sizes), list[Form](), [np.zeros(0, int)]
        for source, found in sorted(self._sources.items(), key=lambda item: item[1].depth):
            if isinstance(found, _Pool):
                self._add_products(found)
                continue
            self._stage_of[source] = self._add_requests(found)
            if source in self._gaps:
                gaps += self._gaps[source]
                widths.append(np.full(found.count, found.members[0][0][1][1]))
        counts = np.concatenate(widths)
        return Program(
            sizes[0] + 2 * sizes[1],
            variables,
            self._stages,
            self._operand(outputs + gaps),
            equalities,
            np.arange(counts.size).repeat(counts),
            self._operand([*probes, Form.known(np.zeros(1))]),
            self._ceiling(outputs[0]),
        )

    def _ceiling(self, objective: Form) -> float:
        constant = np.zeros(1) if objective.constant is None else objective.constant.real
        shortfall = total([Form.known(constant), objective.times(-1.0)])
        return float(constant[0]) if self.is_nonneg(shortfall) else np.inf

    def _factors(self, columns: Form, length: int) -> tuple[Form, Form, int] | None:
        """If these are columns of F D, both moving: F's rows, D's columns and their length."""
        if not columns.depth or len(columns.addresses) != 1 or columns.constant is not None:
            return None
        sources, pairs = np.divmod(columns.addresses.reshape(-1, length), 2 * _SOURCE)
        pool = self._sources.get(int(sources[0, 0]))
        if not isinstance(pool, _Pool) or (sources != sources[0, 0]).any() or (pairs & 1).any():
            return None
        above, beside = np.divmod(pairs >> 1, SPAN)
        if (
            (above != above[0]).any()
            or (beside[:, 0] != beside.T).any()
            or (columns.factors != 1).any()
        ):
            return None
        products = pool.products
        left = joined(products.rows.forms(above[0]))
        right = joined(products.columns.forms(beside[:, 0]))
        return (left, right, products.rows.length) if left.moves and right.moves else None

    def _add(self, stage: Stage) -> int:
        self._stages[len(self._sizes)] = stage
        self._sizes.append(prod(stage.shape))
        return len(self._sizes) - 1

    def _add_requests(self, requests: _Requests) -> int:
        operands = []
        for members in zip(*requests.members, strict=True):
            shape = max(shape[1:] for _, shape in members)
            forms = [_padded(form, own[0], prod(shape)) for form, own in members]
            operands.append(self._operand(forms, (requests.count, *shape)))
        shape = requests.count, *requests.shape
        signs = np.concatenate(requests.signs) if requests.signs else None
        return self._add(Stage(requests.operation, tuple(operands), shape, requests.is_real, signs))

    def _add_products(self, pool: _Pool) -> None:
        products, tables = pool.products, []
        for rows, columns in products.stacks():
            operands = tuple(
                self._operand(vectors.forms(numbers), (*numbers.shape, vectors.length))
                for vectors, numbers in ((products.rows, rows), (products.columns, columns))
            )
            pairs = rows[:, None, :] * SPAN + columns[:, :, None]
            number = self._add(Stage(Product(), operands, pairs.shape, pool.is_real))
            tables.append([pairs.ravel(), np.full(pairs.size, number), np.arange(pairs.size)])
        table = np.concatenate(tables, axis=1)
        pool.table = table[:, np.argsort(table[0])]

    def _operand(self, forms: list[Form], shape: Shape | None = None) -> Operand:
        """The forms' entries, one form after the other."""
        sizes = np.array([form.size for form in forms])
        size, is_real = int(sizes.sum()), all(form.is_real for form in forms)
        constant = None
        if any(form.constant is not None for form in forms):
            parts = [np.zeros(f.size) if f.constant is None else f.constant for f in forms]
            constant = np.concatenate(parts)[None]
        addresses = np.concatenate([form.addresses.ravel() for form in forms])
        factors = np.concatenate([form.factors.ravel() for form in forms]) * 1.0
        counts = np.array([form.addresses.size for form in forms])
        within = np.arange(addresses.size) - (np.cumsum(counts) - counts).repeat(counts)
        rows = within % sizes.repeat(counts) + (np.cumsum(sizes) - sizes).repeat(counts)
        if not (kept := factors != 0).all():
            addresses, factors, rows = addresses[kept], factors[kept], rows[kept]
        feeds = self._feeds(rows, addresses, factors, size, is_real)
        if feeds and constant is not None and not constant.any():
            constant = None
        elif not feeds and constant is None:
            constant = np.zeros((1, size))
        moves = any(
            f.stage < 2 or (f.stage >= FIRST and self._stages[f.stage].moves) for f in feeds
        )
        return Operand(shape or (size,), feeds, constant, is_real, moves)

    def _feeds(
        self, rows: Array, addresses: Array, factors: Array, size: int, is_real: bool
    ) -> list[Feed]:
        stages, positions = np.divmod(addresses >> 1, _SOURCE)
        sources, conjugated = stages.copy(), (addresses & 1).astype(bool)
        for source in np.flatnonzero(np.bincount(sources)).tolist():
            own, found = sources == source, self._sources.get(source)
            if isinstance(found, _Pool):
                where = np.searchsorted(found.table[0], positions[own])
                stages[own], positions[own] = found.table[1:, where]
            else:
                stages[own] = self._stage_of[source]
            if source % 2 == 0 if found is None else found.is_real:
                conjugated[own] = False
        if is_real and conjugated.any():  # Re(c conj(z)) = Re(conj(c) z)
            factors, conjugated = np.where(conjugated, factors.conj(), factors), conjugated & False
        kinds, feeds = 2 * stages + conjugated, []
        for kind in np.flatnonzero(np.bincount(kinds)).tolist():
            own, shape = kinds == kind, (size, self._sizes[kind >> 1])
            entries = _merged(rows[own], positions[own], factors[own], shape)
            if entries[0].size:
                feeds.append(Feed(kind >> 1, Gather(*entries, shape), bool(kind & 1)))
        return feeds


def _has_one_pole_below(operation: Operation) -> bool:
    """Whether it is infinite at one number, which its domain lies above: a floor then matters."""
    if isinstance(operation, Function):
        return operation.has_poles and operation.record.bend != 0
    return type(operation) is Divide


def _padded(form: Form, count: int, width: int) -> Form:
    """Each of `count` operands, followed by as many zeros as make it this wide."""
    own = form.size // count
    if own == width:
        return form
    along = np.arange(width)
    entries = own * np.arange(count)[:, None] + np.minimum(along, own - 1)
    return form.take(entries).times(np.tile(along < own, count).astype(float))


def _merged(rows: Array, columns: Array, values: Array, shape: Shape) -> tuple[Array, Array, Array]:
    """Repeated entries added up, and those left out that cancel to rounding."""
    if values.dtype.kind == "c" and not values.imag.any():
        values = values.real
    if np.bincount(rows).max() == 1 or np.bincount(columns).max() == 1:
        return rows, columns, values
    if (np.diff(columns * shape[0] + rows) > 0).all():  # as those of a matrix of gains are
        return rows, columns, values
    sums, sizes = (sparse.csr_array((x, (rows, columns)), shape) for x in (values, np.abs(values)))
    kept, entries = np.abs(sums.data) > 8 * EPS * sizes.data, sums.tocoo()
    return entries.row[kept], entries.col[kept], entries.data[kept]
