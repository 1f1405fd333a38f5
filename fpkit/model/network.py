"""Matrix terms as stacked arrays, so that evaluating all of them takes a few large products."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fpkit.linalg import Array, energy, outer_gram
from fpkit.model.covariance import Covariance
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
    repeats: bool  # whether a received column is used twice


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
    def costs(self) -> Array | None:
        return None if self.weights is None else -self.weights

    @cached_property
    def energies(self) -> Array:
        """‖H_e‖² for each link."""
        flat = self.channels.reshape(len(self.channels), -1)
        return np.vecdot(flat, flat).real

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

    def single(self, factors: Array) -> "Links":
        """These links times `factors`, in single precision."""
        channels = np.empty(self.channels.shape, _single(self.channels[:0]).dtype)
        return replace(
            self,
            channels=np.multiply(self.channels, factors, out=channels, casting="same_kind"),
            offsets=None if self.offsets is None else _single(self.offsets * factors),
            weights=_single(self.weights),
            bends=_single(self.bends),
        )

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

    @cached_property
    def users(self) -> list[tuple[Block, int]]:
        """Finer classes, which also tell a term's signal from its interference."""
        bent = [links for links in self.links if links.bends is not None]
        return column_classes(self.block, [w for b in bent for w in (b.bends, b.weights[:, 0])])


def column_classes(block: Block, tables: list[Array]) -> list[tuple[Block, int]]:
    """The block's columns, grouped where they agree in all tables, with the first of each group."""
    if all((table == table[:, :1]).all() for table in tables):
        return [(block, 0)]
    members: dict[bytes, list[int]] = {}
    for column, key in enumerate(np.concatenate(tables).T):
        members.setdefault(key.tobytes(), []).append(column)
    return [(block.part(np.array(columns)), columns[0]) for columns in members.values()]


class Reception(NamedTuple):
    """The network at one point. Each family's B is its noise plus `interference`."""

    numerators: list[Array]  # (T, m or rank, d) for each family
    interference: list[Array]  # (T, m, m) for each family; if `delicate`, a factor (T, m, ·) of it
    received: list[list[Array | None]]  # (E, m, c) for each source and its links
    delicate: bool


class Network:
    """All matrix terms of a problem."""

    def __init__(
        self, families: list[Family], sources: list[Source], is_single: bool = False
    ) -> None:
        self.families, self.sources, self.is_single = families, sources, is_single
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
        self.is_large = self.work >= 2e6
        self._always_delicate = any(
            (np.abs(f.noise).max(axis=(1, 2)) >= DELICATE * f.noise_floors).any() for f in families
        )

    def narrowed(self, array: Array) -> Array:
        """The array in the precision of the channels."""
        return _single(array) if self.is_single else array

    @cached_property
    def single(self) -> "Network":
        """The same terms with channels in single precision, in units of their terms' noise."""
        levels = [np.sqrt(family.noise_floors)[:, None, None] for family in self.families]
        families = [
            replace(
                family,
                noise=family.noise / level**2,
                noise_roots=family.noise_roots / level,
                noise_floors=np.ones(len(level)),
            )
            for family, level in zip(self.families, levels, strict=True)
        ]

        def narrow(source: Source) -> Source:
            stacks = [links.single(1 / levels[links.family][links.terms]) for links in source.links]
            return replace(source, links=stacks)

        return Network(families, each(narrow, self.sources), is_single=True)

    def suits_single(self, point: Array, strongest: float) -> bool:
        """Whether single precision has the digits and the range for points like this one."""
        energies = [energy(point[source.block.index]) for source in self.sources]
        weights = np.concatenate([family.weights for family in self.families])
        return (
            not self._always_delicate
            and all(1e-12 < size < 1e12 for size in energies)
            and 1e-6
            < max(s.gain * e for s, e in zip(self.sources, energies, strict=True))
            < strongest
            and 1e-12 < weights.max() < 1e12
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
            lambda pair: _transmit(pair[0], self.narrowed(pair[1]), delicate, factorise),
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


def _single(array: Any) -> Any:
    return (
        None
        if array is None
        else array.astype(np.complex64 if array.dtype.kind == "c" else np.float32)
    )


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
            summary = summary or Covariance(block, factorise)
            output.append((None, summary.through(links.channels)))
            continue
        received = heard = links.receive(block)
        if not links.interferes:
            output.append((received, None))
            continue
        if links.amplitudes is not None:
            heard = received * links.amplitudes
        output.append((received, heard if delicate else outer_gram(heard)))
    return output


def _widen(factor: Array, links: Links, columns: Array) -> Array:
    """Each term's factor with the columns of its links appended."""
    count, m, _ = factor.shape
    extra = np.zeros((count, m, links.layers.max() + 1, columns.shape[-1]), factor.dtype)
    extra[links.terms, :, links.layers] = columns
    return np.concatenate([factor, extra.reshape(count, m, -1)], axis=-1)
