"""Matrix terms as stacked arrays, so that evaluating all of them takes a few large products."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from fpkit import tuning
from fpkit.caching import cached
from fpkit.linalg import SMALL, Array, energy, hermitian_part, inner_gram, outer_gram, single
from fpkit.program.sums.block import Block
from fpkit.program.sums.covariance import Covariance
from fpkit.program.sums.links import Links, Signal
from fpkit.threads import each

#: Above this ratio of received power to noise, forming X Xᴴ would drown the noise in rounding.
ILL_CONDITIONED = 1e6


class Kind(Enum):
    RATE = "log det(I + Aᴴ B⁻¹ A)"
    TRACE = "tr(Aᴴ B⁻¹ A)"
    PENALTY = "−‖A‖²"


@dataclass(frozen=True, eq=False)
class Family:
    """T terms of one kind, with numerators of shape (m, d).

    With a `basis` of shape (T, m, rank), the numerators are known to lie in its span, and the
    links give their coordinates in it.
    """

    kind: Kind
    terms: Sequence[Hashable]  # what each was read from; as a string, its name
    shape: tuple[int, int]
    weights: Array  # (T,)
    groups: Array  # (T,): 0 for the objective, j for the j-th ratio constraint
    noise: Array  # (T, m, m)
    noise_roots: Array  # (T, m, m)
    noise_floors: Array  # (T,): the smallest eigenvalues
    basis: Array | None

    @cached
    def is_unweighted(self) -> bool:
        return bool((self.weights == 1).all())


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
    penalty_gain: float = 0.0  # times ‖X‖², the penalties if nothing in them cancelled

    @cached
    def users(self) -> list[tuple[Block, int]]:
        """Finer classes, which also tell a term's signal from its interference."""
        curved = [links for links in self.links if not links.is_whole]
        return column_classes(
            self.block, [w for b in curved for w in (b.curvature_weights, b.weights[:, 0])]
        )


def column_classes(block: Block, tables: list[Array]) -> list[tuple[Block, int]]:
    """The block's columns, grouped where they agree in all tables, with the first of each group."""
    if all((table == table[:, :1]).all() for table in tables):
        return [(block, 0)]
    members: dict[bytes, list[int]] = {}
    for column, key in enumerate(np.concatenate(tables).T):
        members.setdefault(key.tobytes(), []).append(column)
    return [(block.part(np.array(columns)), columns[0]) for columns in members.values()]


class Received(NamedTuple):
    """What a stack of links delivers. Its interference comes as a factor or as a covariance."""

    columns: Array | None = None  # (E, m, c); (E, m, d) if these are the links' own columns alone
    own_only: bool = False
    factor: Array | None = None  # (E, m, ·)
    covariance: Array | None = None  # (E, m, m)
    is_skewed: bool = False  # whether only the covariance's Hermitian part counts


class Fractions(NamedTuple):
    """The stack at one point. Each family's B is its noise plus `interference`."""

    numerators: list[Array]  # (T, m or rank, d) for each family
    interference: list[Array]  # (T, m, m), or if `ill_conditioned` a factor (T, m, ·) of that
    blocks: list[Array]  # each source's matrix, as it was sent
    received: list[list[Received]]  # for each source and its links
    ill_conditioned: bool


class TermStack:
    """All matrix terms of a problem."""

    def __init__(
        self, families: list[Family], sources: list[Source], is_single: bool = False
    ) -> None:
        self.families, self.sources, self.is_single = families, sources, is_single
        stacks = [(links, source.block) for source in sources for links in source.links]
        self.dtype = np.result_type(
            float,
            *(complex if block.is_complex else links.dtype for links, block in stacks),
            *(family.noise.dtype for family in families),
        )
        #: Multiplications in one evaluation.
        self.work = sum(links.channels.size * block.columns for links, block in stacks)
        self.is_large = self.work >= tuning.LARGE_WORK
        self._always_ill_conditioned = any(
            (np.abs(f.noise).max(axis=(1, 2)) >= ILL_CONDITIONED * f.noise_floors).any()
            for f in families
        )

    @property
    def has_spare_antennas(self) -> bool:
        """Whether all terms are rates, of which some have more rows than streams."""
        are_rates = all(family.kind is Kind.RATE for family in self.families)
        return are_rates and any(family.shape[0] > family.shape[1] for family in self.families)

    def narrowed(self, array: Array) -> Array:
        """The array in the precision of the channels."""
        return single(array) if self.is_single else array

    @cached
    def single(self) -> "TermStack":
        """The same terms with channels in single precision, in units of their terms' noise."""
        levels = [np.sqrt(family.noise_floors)[:, None, None] for family in self.families]
        families = [
            replace(
                family,
                noise=single(family.noise / level**2),
                noise_roots=family.noise_roots / level,
                noise_floors=np.ones(len(level)),
            )
            for family, level in zip(self.families, levels, strict=True)
        ]

        def narrow(source: Source) -> Source:
            stacks = [links.single(1 / levels[links.family][links.terms]) for links in source.links]
            return replace(source, links=stacks)

        return TermStack(families, each(narrow, self.sources), is_single=True)

    def suits_single(self, point: Array, strongest: float) -> bool:
        """Whether single precision has the digits and the range for points like this one."""
        energies = [energy(point[source.block.index]) for source in self.sources]
        weights = np.concatenate([family.weights for family in self.families])
        return (
            not self._always_ill_conditioned
            and all(1e-12 < size < 1e12 for size in energies)
            and 1e-6 < self._strength(point) < strongest
            and 1e-12 < weights.max() < 1e12
        )

    def receive(self, point: Array, factorise: bool = True) -> Fractions:
        """Every numerator and interference at the point; by products alone unless `factorise`."""
        ill_conditioned = factorise and (
            self._always_ill_conditioned or self._strength(point) > ILL_CONDITIONED
        )
        sent = each(
            lambda source: self._transmit(source, point, ill_conditioned, factorise), self.sources
        )
        arrivals = [
            (links, received)
            for source, (_, output) in zip(self.sources, sent, strict=True)
            for links, received in zip(source.links, output, strict=True)
        ]
        interference = self._factors(arrivals) if ill_conditioned else self._covariances(arrivals)
        blocks, received = [block for block, _ in sent], [output for _, output in sent]
        return Fractions(
            self._numerators(arrivals), interference, blocks, received, ill_conditioned
        )

    def _numerators(self, arrivals: list[tuple[Links, Received]]) -> list[Array]:
        """Each family's A, of shape (T, m, d), or its coordinates (T, rank, d) in the basis."""
        numerators = []
        for family in self.families:
            m, d = family.shape
            height = m if family.basis is None else family.basis.shape[-1]
            numerators.append(np.zeros((len(family.terms), height, d), self.dtype))
        for links, received in arrivals:
            if links.signal:
                _place_signal(numerators[links.family], links.signal, received)
        return numerators

    def _factors(self, arrivals: list[tuple[Links, Received]]) -> list[Array]:
        """Each family's Z, of shape (T, m, ·): the interfering columns side by side."""
        factors = [self._zeros(family, 0) for family in self.families]
        for links, received in arrivals:
            if received.factor is not None:
                factors[links.family] = _widen(factors[links.family], links, received.factor)
        return factors

    def _covariances(self, arrivals: list[tuple[Links, Received]]) -> list[Array]:
        """Each family's Z Zᴴ, of shape (T, m, m). A tall term's factors make one large product."""
        totals = [self._zeros(family, family.shape[0]) for family in self.families]
        tall: dict[tuple[int, int], list[Array]] = {}
        for links, received in arrivals:
            if received.covariance is not None:
                links.add_to_terms(totals[links.family], received.covariance)
            elif received.factor is not None:
                for term, factor in zip(links.terms, received.factor, strict=True):
                    tall.setdefault((links.family, term), []).append(factor.T)

        def add_gram(key: tuple[int, int]) -> None:
            family, term = key
            totals[family][term] += inner_gram(np.concatenate(tall[key])).T

        each(add_gram, list(tall))
        is_skewed = any(received.is_skewed for _, received in arrivals)
        return [hermitian_part(total) for total in totals] if is_skewed else totals

    def _zeros(self, family: Family, width: int) -> Array:
        """Of shape (T, m, width). Small denominators stay in double precision."""
        height = family.shape[0]
        dtype = self.narrowed(np.zeros(0, self.dtype)).dtype if height > SMALL else self.dtype
        return np.zeros((len(family.terms), height, width), dtype)

    def _strength(self, point: Array) -> float:
        """The largest typical ratio of received power to noise."""
        return max([s.gain * energy(point[s.block.index]) for s in self.sources], default=0.0)

    def _transmit(
        self, source: Source, point: Array, ill_conditioned: bool, factorise: bool
    ) -> tuple[Array, list[Received]]:
        block = source.block.read(point)
        if self.is_single:
            block = _without_faded(single(block))
        wide = self.is_large and not ill_conditioned and block.shape[1] > block.shape[0]
        output, covariance = [], None
        for links in source.links:
            as_factor = ill_conditioned or links.channels.shape[1] > SMALL
            if wide and (links.is_whole or links.own_columns is not None):
                covariance = covariance or Covariance(block, factorise)
                output.append(_through(links, block, covariance, as_factor))
                continue
            columns = factor = links.receive(block)
            if not links.interferes:
                output.append(Received(columns))
                continue
            if not links.is_whole:
                factor = columns * links.amplitudes
            gram = None if as_factor else outer_gram(factor)
            output.append(Received(columns, False, factor, gram))
        return block, output


def _through(links: Links, block: Array, covariance: Covariance, as_factor: bool) -> Received:
    """From X Xᴴ. A link's own signal is then subtracted, which is safe unless ill-conditioned."""
    skewed = covariance.root is None
    if links.own_columns is not None:
        signal = links.channels @ block.T[links.own_columns].mT
        heard = covariance.through(links.channels) - outer_gram(signal)
        return Received(signal, True, None, heard, skewed)
    if as_factor and not skewed:
        return Received(factor=covariance.factors(links.channels))
    return Received(covariance=covariance.through(links.channels), is_skewed=skewed)


def _place_signal(numerators: Array, signal: Signal, received: Received) -> None:
    assert received.columns is not None
    if received.own_only:
        columns = received.columns.mT.reshape(signal.links.size, -1)
    else:
        columns = received.columns[signal.links, :, signal.columns]
    numerators[signal.terms, :, signal.slots] = (
        columns if signal.scales is None else columns * signal.scales
    )


def _without_faded(block: Array) -> Array:
    """Columns far below rounding become zero, as their products would be slow denormal numbers."""
    energies = np.vecdot(block.T, block.T).real
    block[:, energies < 1e-18 * energies.max()] = 0
    return block


def _widen(factor: Array, links: Links, columns: Array) -> Array:
    """Each term's factor with the columns of its links appended."""
    count, m, _ = factor.shape
    extra = np.zeros((count, m, links.layers.max() + 1, columns.shape[-1]), factor.dtype)
    extra[links.terms, :, links.layers] = columns
    return np.concatenate([factor, extra.reshape(count, m, -1)], axis=-1)
