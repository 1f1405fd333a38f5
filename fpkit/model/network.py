"""Matrix terms as stacked arrays, so that evaluating all of them takes a few large products."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fpkit.linalg import Array, adjoint, energy, inner_gram, outer_gram
from fpkit.model.layout import Block
from fpkit.model.terms import Kind, Term
from fpkit.threads import each

#: Above this ratio of received power to noise, forming X Xᴴ would drown the noise in rounding.
DELICATE = 1e6


@dataclass(frozen=True, eq=False)
class Family:
    """T terms of one kind, with numerators of shape (m, d).

    With a `basis` of shape (T, m, rank), the numerators are known to lie in its span, and the
    links give their coordinates in it.
    """

    kind: Kind
    terms: list[Term]
    shape: tuple[int, int]
    weights: Array  # (T,)
    groups: Array  # (T,): 0 for the objective, j for the j-th ratio constraint
    noise: Array  # (T, m, m)
    noise_roots: Array  # (T, m, m)
    noise_floors: Array  # (T,): the smallest eigenvalues
    basis: Array | None


class Signal(NamedTuple):
    """Column `slots[k]` of term `terms[k]`'s numerator is `scales[k]` times a received column."""

    links: Array
    columns: Array
    terms: Array
    slots: Array
    scales: Array | None  # (k, 1); None for ones


@dataclass(frozen=True, eq=False)
class Links:
    """E channels from one block X into terms of one family. Link e receives H_e X + offset.

    Its columns enter the denominator of term `terms[e]` with `weights[e]`. Where `weights` is
    None they all do, with weight one, and only X Xᴴ matters. A term's own signal has weight zero
    here, so it is never added and then subtracted.
    """

    family: int
    channels: Array  # (E, m, n)
    terms: Array  # (E,)
    weights: Array | None = None  # (E, 1, c)
    offsets: Array | None = None  # (E, m, c)
    signal: Signal | None = None
    bends: Array | None = None  # (E, c): each column's weight in the curvature

    @cached_property
    def interferes(self) -> bool:
        return self.weights is None or bool(self.weights.any())

    @cached_property
    def amplitudes(self) -> Array | None:
        return None if self.weights is None else np.sqrt(self.weights)

    @cached_property
    def rows(self) -> Array:
        return self.channels.reshape(-1, self.channels.shape[-1])

    @cached_property
    def conjugate_rows(self) -> Array:
        return self.rows.conj()

    @cached_property
    def layers(self) -> Array:
        """For each link, how many earlier ones lead to the same term. Links are sorted by term."""
        return np.arange(self.terms.size) - np.searchsorted(self.terms, self.terms)

    @cached_property
    def runs(self) -> list[tuple[slice, slice]] | None:
        """(terms, links) as a few pairs of slices, if the links lead to distinct terms."""
        cuts = [0, *(np.flatnonzero(np.diff(self.terms) != 1) + 1).tolist(), self.terms.size]
        if len(cuts) > 8:
            return None
        return [
            (slice(self.terms[a], self.terms[a] + b - a), slice(a, b))
            for a, b in zip(cuts, cuts[1:], strict=False)
        ]

    def receive(self, block: Array) -> Array:
        received = (self.rows @ block).reshape(*self.channels.shape[:2], -1)
        return received if self.offsets is None else received + self.offsets

    def of_terms(self, values: Array) -> Array:
        """For each link, the value of its term."""
        return values[self.runs[0][0] if self.runs and len(self.runs) == 1 else self.terms]

    def add_to_terms(self, totals: Array, values: Array) -> None:
        if self.runs is None:
            np.add.at(totals, self.terms, values)
        for terms, links in self.runs or ():
            totals[terms] += values[links]


@dataclass(frozen=True, eq=False)
class Source:
    """A block and the links that leave it.

    Columns in one of the `classes` enter all terms with the same weights, so they share a
    curvature. `gain` times ‖X‖² is the largest typical ratio of received power to noise.
    """

    block: Block
    links: list[Links] = field(default_factory=list)
    classes: list[tuple[Block, int]] = field(default_factory=list)  # (columns, the first of them)
    gain: float = 0.0


class Reception(NamedTuple):
    """The network at one point. Each family's B is its noise plus `interference`."""

    numerators: list[Array]  # (T, m or rank, d) for each family
    interference: list[Array]  # (T, m, m) for each family; if `delicate`, a factor (T, m, ·) of it
    received: list[list[Array | None]]  # (E, m, c) for each source and its links
    delicate: bool


class Network:
    """All matrix terms of a problem."""

    def __init__(self, families: list[Family], sources: list[Source]) -> None:
        self.families, self.sources = families, sources
        stacks = [(links, source.block) for source in sources for links in source.links]
        self.dtype = np.result_type(
            float,
            *(complex if block.is_complex else links.channels.dtype for links, block in stacks),
            *(links.offsets.dtype for links, _ in stacks if links.offsets is not None),
            *(links.signal.scales.dtype for links, _ in stacks if _is_scaled(links)),
            *(family.noise.dtype for family in families),
        )
        #: Multiplications in one evaluation.
        self.work = sum(links.channels.size * block.columns for links, block in stacks)
        self._always_delicate = any(
            (np.abs(f.noise).max(axis=(1, 2)) >= DELICATE * f.noise_floors).any() for f in families
        )

    def receive(self, point: Array, factorise: bool = True) -> Reception:
        """Every numerator and interference at the point; by products alone unless `factorise`."""
        blocks = [source.block.read(point) for source in self.sources]
        delicate = factorise and (
            self._always_delicate
            or any(
                s.gain * energy(x.T) > DELICATE for s, x in zip(self.sources, blocks, strict=True)
            )
        )
        outputs = each(
            lambda pair: _transmit(*pair, delicate, factorise),
            list(zip(self.sources, blocks, strict=True)),
        )
        numerators, interference = [], []
        for family in self.families:
            count, (m, d) = len(family.terms), family.shape
            height = m if family.basis is None else family.basis.shape[-1]
            numerators.append(np.zeros((count, height, d), self.dtype))
            interference.append(np.zeros((count, m, 0 if delicate else m), self.dtype))
        for source, output in zip(self.sources, outputs, strict=True):
            for links, (received, heard) in zip(source.links, output, strict=True):
                if (signal := links.signal) and received is not None:
                    columns = received[signal.links, :, signal.columns]
                    if signal.scales is not None:
                        columns = columns * signal.scales
                    numerators[links.family][signal.terms, :, signal.slots] = columns
                if heard is not None and delicate:
                    interference[links.family] = _widen(interference[links.family], links, heard)
                elif heard is not None:
                    links.add_to_terms(interference[links.family], heard)
        received_by_link = [[received for received, _ in output] for output in outputs]
        return Reception(numerators, interference, received_by_link, delicate)


def _is_scaled(links: Links) -> bool:
    return links.signal is not None and links.signal.scales is not None


def _transmit(
    source: Source, block: Array, delicate: bool, factorise: bool
) -> list[tuple[Array | None, Array | None]]:
    """For each stack of links: what it receives, and its interference (a factor if delicate)."""
    output: list[tuple[Array | None, Array | None]] = []
    summary = None
    for links in source.links:
        if links.weights is None and not delicate and block.shape[1] > block.shape[0]:
            summary = summary or _Covariance(block, factorise)
            output.append((None, summary.through(links)))
            continue
        received = heard = links.receive(block)
        if not links.interferes:
            output.append((received, None))
            continue
        if links.amplitudes is not None:
            heard = received * links.amplitudes
        output.append((received, heard if delicate else outer_gram(heard)))
    return output


class _Covariance:
    """X Xᴴ of a wide block, or its triangular root, with which a product costs under half."""

    def __init__(self, block: Array, factorise: bool) -> None:
        self.matrix = inner_gram(block.T).conj()
        try:
            self.root = np.linalg.cholesky(self.matrix) if factorise else None
        except np.linalg.LinAlgError:
            self.root = None

    def through(self, links: Links) -> Array:
        """H X Xᴴ Hᴴ for each link."""
        rows, channels = links.rows, links.channels
        if self.root is None:
            return (rows @ self.matrix).reshape(channels.shape) @ adjoint(channels)
        order = len(self.root)
        product = np.empty(rows.shape, np.result_type(rows, self.root))
        for start in range(0, order, width := max(32, order // 4)):
            panel = slice(start, start + width)
            np.matmul(rows[:, start:], self.root[start:, panel], out=product[:, panel])
        return outer_gram(product.reshape(channels.shape))


def _widen(factor: Array, links: Links, columns: Array) -> Array:
    """Each term's factor with the columns of its links appended."""
    count, m, _ = factor.shape
    extra = np.zeros((count, m, links.layers.max() + 1, columns.shape[-1]), factor.dtype)
    extra[links.terms, :, links.layers] = columns
    return np.concatenate([factor, extra.reshape(count, m, -1)], axis=-1)
