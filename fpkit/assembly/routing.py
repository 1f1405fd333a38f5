"""Turn terms into links: one for each way in which a block of the point reaches a term.

If every affine matrix is made of strips, a block is a matrix variable, or several side by side,
and a link carries all its columns. Otherwise the maps are written out: a block is a real vector of
coupled coordinates, and a link carries one column.
"""

from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import connected_components

from fpkit.atoms import matrix_shape
from fpkit.errors import DataError, FormError, LimitError
from fpkit.expressions.data import Recipe
from fpkit.expressions.describe import describe
from fpkit.expressions.jacobians import check_size, numbered
from fpkit.expressions.layout import Layout
from fpkit.linalg import SMALL, Array, adjoint, compact, energy, has_imaginary_part
from fpkit.program.sums.block import Block
from fpkit.program.sums.terms import Kind
from fpkit.reading.affine import Strip
from fpkit.reading.terms import Part, Term

#: A subtracted weight may exceed the added one by this fraction, which is rounding.
_ROUNDING = 1e-12
_PROBES = 8


@dataclass(slots=True)
class Link:
    term: int
    block: int
    channel: Array  # (m, n)
    offset: Array | None = None  # (m, c)
    weights: Array | float = 0.0  # of each column in the denominator
    signal: list[tuple[Array, int, Array]] = field(default_factory=list)  # columns, slot, scale
    recipe: Recipe | None = None  # of a strip's channel, unless that is the identity


@dataclass
class Routing:
    blocks: list[Block]
    links: list[Link]
    bases: dict[int, Array]  # for terms whose numerator has low rank


def route(layout: Layout, terms: list[Term]) -> Routing:
    parts = [part for term in terms for part in term.signal + term.interference]
    if not all(part.factor.strips for part in parts):
        return _written_out(layout, terms, parts)
    try:
        return _Strips(layout, terms).routing
    except FormError as refusal:  # it may cancel in a way that only the numbers show
        try:
            return _written_out(layout, terms, parts)
        except LimitError:
            raise refusal from None


def _signal_weight(part: Part, term: Term) -> Array:
    weight = part.weight.value
    if has_imaginary_part(weight, weight) or weight.real < 0:
        raise DataError(
            f"Cannot bound {describe(term.node)}: its signal has the weight {weight.item():.4g}, "
            "which must not be negative."
        )
    return np.sqrt(weight.real)


def _interference_weight(part: Part, term: Term) -> float:
    weight = part.weight.value.item()
    if weight.imag and has_imaginary_part(part.weight.value, weight):
        raise DataError(
            f"Cannot bound {describe(term.node)}: a gram in the denominator has the complex "
            f"weight {weight:.4g}, so the denominator is not Hermitian."
        )
    return weight.real


def _foreign(term: Term, part: Part) -> FormError:
    subtracted = f"gram({describe(part.factor.node)})"
    if part.weight.varies:
        subtracted += f" (its weight is now {part.weight.value.item():.4g})"
    return FormError(
        f"Cannot bound {describe(term.node)}: the denominator subtracts {subtracted}, which is "
        "not one of its terms, so it may not be positive definite. Write it as a constant plus "
        "grams."
    )


class _Strips:
    def __init__(self, layout: Layout, terms: list[Term]) -> None:
        self.places: dict[int, tuple[int, int, int]] = {}  # variable id: block, first column, width
        self.routing = Routing(self._blocks(layout, terms), [], {})
        for number, term in enumerate(terms):
            links: dict[object, Link] = {}
            self._interference(number, term, links)
            self._signal(number, term, links)
            self.routing.links += links.values()

    def _blocks(self, layout: Layout, terms: list[Term]) -> list[Block]:
        """Variables that pass through the same channels stand side by side in one block."""
        channels: dict[int, set[Recipe | None]] = {}
        for term in terms:
            for part in term.signal + term.interference:
                for strip in part.factor.strips or ():
                    channels.setdefault(strip.variable.id, set()).add(strip.channel)
        groups: dict[object, list[cp.Variable]] = {}
        for variable in layout.variables:
            if used := channels.get(variable.id):
                key = matrix_shape(variable)[0], layout.width(variable), frozenset(used)
                groups.setdefault(key, []).append(variable)
        blocks: list[Block] = []
        for variables in groups.values():
            columns = 0
            for variable in variables:
                width = matrix_shape(variable)[1]
                self.places[variable.id] = len(blocks), columns, width
                columns += width
            spans = [layout.span(variable) for variable in variables]
            index = spans[0] if len(spans) == 1 else compact(np.r_[tuple(spans)])
            rows, is_complex = matrix_shape(variables[0])[0], layout.width(variables[0]) == 2
            blocks.append(Block(index, rows, columns, is_complex))
        return blocks

    def _columns(self, strip: Strip) -> Array:
        first = self.places[strip.variable.id][1]
        own = numbered(matrix_shape(strip.variable)[1:]) if strip.columns is None else strip.columns
        return own + first if first else own

    def _link(self, number: int, strip: Strip, links: dict[object, Link], tag: object) -> Link:
        """The term's link for this strip. Strips with one channel and tag share a link."""
        position = self.places[strip.variable.id][0]
        key: tuple = position, strip.channel, tag
        if strip.offset is not None:
            key += strip.offset, strip.scale, self._columns(strip).tobytes()
        if key not in links:
            block = self.routing.blocks[position]
            channel = np.eye(block.rows) if strip.channel is None else strip.channel.value
            links[key] = link = Link(number, position, channel, recipe=strip.channel)
            if strip.offset is not None:
                link.channel = strip.scale.value * channel
                link.offset = np.zeros((len(channel), block.columns), strip.offset.value.dtype)
                link.offset[:, self._columns(strip)] = strip.offset.value
        return links[key]

    def _interference(self, number: int, term: Term, links: dict[object, Link]) -> None:
        weighted = [(_interference_weight(part, term), part) for part in term.interference]
        for weight, part in sorted(weighted, key=lambda pair: pair[0] < 0):
            for strip in part.factor.strips or ():
                link = self._link(number, strip, links, None)
                share = weight * (1.0 if strip.offset else abs(strip.scale.value.item()) ** 2)
                count = self.routing.blocks[link.block].columns
                _, first, width = self.places[strip.variable.id]
                is_whole = strip.columns is None and share >= 0
                if is_whole and width == count:
                    link.weights = link.weights + share
                    continue
                if is_whole and isinstance(link.weights, np.ndarray):
                    link.weights[first : first + width] += share
                    continue
                change = share * np.bincount(self._columns(strip), minlength=count)
                link.weights = weights = link.weights + change
                if share < 0:
                    weights[np.abs(weights) <= -_ROUNDING * change] = 0.0
                    if weights.min() < 0:
                        raise _foreign(term, part)

    def _signal(self, number: int, term: Term, links: dict[object, Link]) -> None:
        strips = [strip for part in term.signal for strip in part.factor.strips or ()]
        basis = _low_rank_basis(term, strips)
        slot = 0
        for part in term.signal:
            amplitude = _signal_weight(part, term)
            for strip in part.factor.strips or ():
                columns = self._columns(strip)
                link = self._link(number, strip, links, None if basis is None else "basis")
                if basis is not None and not link.signal:
                    link.channel = adjoint(basis) @ link.channel
                    self.routing.bases[number] = basis
                scale = amplitude if strip.offset else amplitude * strip.scale.value
                link.signal.append((columns, slot, scale))
                slot += columns.size


def _low_rank_basis(term: Term, strips: list[Strip]) -> Array | None:
    """An orthonormal basis of the one channel behind a tall numerator, if its rank is low."""
    channel = strips[0].channel
    if term.kind is not Kind.TRACE or min(term.shape) <= SMALL or channel is None:
        return None
    if any(strip.channel is not channel or strip.offset for strip in strips):
        return None
    matrix = channel.value
    probes = np.random.default_rng(0).standard_normal((matrix.shape[1], _PROBES))
    vectors, values, _ = np.linalg.svd(matrix @ probes, full_matrices=False)
    basis = vectors[:, : max(1, np.count_nonzero(values > 1e-13 * values[0]))]
    missed = energy(matrix - basis @ (adjoint(basis) @ matrix))
    return basis if missed <= 1e-26 * energy(matrix) else None


def _written_out(layout: Layout, terms: list[Term], parts: list[Part]) -> Routing:
    least = sum(
        part.factor.shape[0]
        * part.factor.shape[1]
        * matrix_shape(part.factor.strips[0].variable)[0]
        for part in parts
        if part.factor.strips and part.factor.strips[0].channel
    )
    check_size(next((p for p in parts if not p.factor.strips), parts[0]).factor.node, 4 * least)
    stacked = sparse.vstack([part.factor.matrix() for part in parts], format="csr")
    stacked.eliminate_zeros()
    heights = np.concatenate([np.full(p.factor.shape[1], p.factor.shape[0]) for p in parts])
    blocks, channels = _decouple(stacked, heights, terms[0].node)
    links: list[Link] = []
    columns = iter(channels)
    for number, term in enumerate(terms):
        slot = 0
        for part in term.signal:
            for _ in range(part.factor.shape[1]):
                signal = np.zeros(1, int), slot, _signal_weight(part, term)
                links.append(Link(number, *next(columns), signal=[signal]))
                slot += 1
        weighted = [
            (Link(number, *next(columns), weights=_interference_weight(part, term)), part)
            for part in term.interference
            for _ in range(part.factor.shape[1])
        ]
        added = [link for link, _ in weighted if link.weights > 0]
        for link, part in weighted:
            if link.weights < 0 and not _cancel(link, added):
                raise _foreign(term, part)
        links += [link for link in added if link.weights > 0]
    return Routing(blocks, links, {})


def _decouple(
    stacked: sparse.csr_array, heights: Array, node: cp.Expression
) -> tuple[list[Block], list[tuple[int, Array, Array | None]]]:
    """Blocks of coordinates that no column straddles, and each column's block, matrix, offset."""
    moving, constant = stacked[:, :-1], stacked[:, [-1]].toarray()
    size, count = moving.shape[1], heights.size
    entries, owners = moving.tocoo(), np.arange(count).repeat(heights)
    ends = entries.col, size + owners[entries.row]
    graph = sparse.coo_array((np.ones(entries.nnz, bool), ends), shape=(size + count,) * 2)
    labels = connected_components(graph, directed=False)[1]
    used = np.unique(labels[entries.col]) if entries.nnz else labels[:1]
    homes = np.where(np.isin(labels[size:], used), labels[size:], used[0])
    blocks, written = [], 0
    channels: list = [None] * count
    for position, label in enumerate(used):
        at, members = np.flatnonzero(labels[:size] == label), np.flatnonzero(homes == label)
        rows = np.flatnonzero(homes[owners] == label)
        check_size(node, written := written + rows.size * at.size)
        blocks.append(Block(compact(at), at.size, 1, is_complex=False))
        cuts = np.cumsum(heights[members])[:-1]
        matrices = np.split(moving[rows][:, at].toarray(), cuts)
        offsets = np.split(constant[rows], cuts)
        for member, matrix, offset in zip(members, matrices, offsets, strict=True):
            channels[member] = position, matrix, offset if offset.any() else None
    return blocks, channels


def _cancel(subtracted: Link, added: list[Link]) -> bool:
    """Take a subtracted column's weight from the added columns of which it is a multiple."""

    def flat(link: Link) -> Array:
        offset = np.zeros(len(link.channel)) if link.offset is None else link.offset
        return np.append(link.channel, offset)

    column = flat(subtracted)
    owed = debt = -float(subtracted.weights) * energy(column)
    for link in added:
        if owed <= _ROUNDING * debt:
            break
        if link.block != subtracted.block or not (length := energy(other := flat(link))):
            continue
        twins = (column, column.conj()) if len(link.channel) == 1 else (column,)  # |z| = |conj z|
        if any(energy(z - np.vdot(other, z) / length * other) <= 1e-26 * energy(z) for z in twins):
            left = float(link.weights) * length - owed
            link.weights, owed = (left / length if left > _ROUNDING * debt else 0.0), -left
    return owed <= _ROUNDING * debt
