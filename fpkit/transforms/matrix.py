"""A sum of matrix terms: its value at a point, and the quadratic bound that touches it there."""

from typing import NamedTuple

import numpy as np

from fpkit.caching import cached
from fpkit.errors import DomainError
from fpkit.linalg import EPS, SMALL, Array, Definite, adjoint, energy, inner, outer_gram
from fpkit.model.describe import describe
from fpkit.model.network import Family, Network, Reception
from fpkit.model.terms import Kind
from fpkit.transforms import lagrangian_dual, nonhomogeneous, quadratic
from fpkit.transforms.quadratic import TermBounds
from fpkit.transforms.surrogate import FamilyBound, Quadratic, gather

#: Nats for each active stream above which a state is stiff. The remedy costs a large model more.
STIFF, STIFF_IF_LARGE = 3.0, 4.5


class Evaluated(NamedTuple):
    """One family at a point.

    A numerator of low rank is kept as A P, where the orthonormal columns of `rotation` P span
    its rows. Traces do not notice, and the transforms then work on a few columns.
    """

    numerator: Array
    denominator: Definite
    bounds: TermBounds
    rotation: Array | None

    @property
    def auxiliary(self) -> Array:
        """Y, for the numerator as it was written."""
        slope = self.bounds.slope
        return slope if self.rotation is None else slope @ adjoint(self.rotation)


class MatrixObjective:
    """constants[j] + linear[j] · x + the terms of group j.

    Group 0 is the objective. The others, if any, are ratio constraints that ask for ≥ 0.
    """

    def __init__(self, network: Network, constants: Array, linear: Array | None) -> None:
        self.network, self.constants, self.linear = network, constants, linear

    def at(self, point: Array, noise: float = 1.0) -> "MatrixState":
        """The objective at a point, with the noise in all rates multiplied by `noise`."""
        return MatrixState(self, point, self.network.receive(point), noise)

    def extrapolate(self, point: Array, previous: Array, momentum: float) -> Array:
        ahead = point - previous
        ahead *= momentum
        ahead += point
        return ahead

    def bound(
        self,
        point: Array,
        reception: Reception,
        bounds: list[tuple[Array, Array, Array | None]],
        multipliers: Array | None = None,
    ) -> Quadratic:
        """The quadratic from each family's (slope, root, rotation), the groups weighted."""
        weighted = []
        for family, (slope, root, rotation) in zip(self.network.families, bounds, strict=True):
            if family.basis is not None:
                slope = adjoint(family.basis) @ slope
            if rotation is not None:
                slope = slope @ adjoint(rotation)
            weights = None if family.is_unweighted else family.weights
            if multipliers is not None:
                weights = family.weights * multipliers[family.groups]
            own = root if family.kind is Kind.PENALTY else slope
            amplitudes: Array | float = 1.0
            if weights is not None:
                amplitudes = np.sqrt(weights)[:, None, None]
                slope, root = weights[:, None, None] * slope, amplitudes * root
            weighted.append(FamilyBound(slope, root, own, amplitudes))
        linear = self.linear
        if linear is not None:
            linear = linear[0] if multipliers is None else multipliers @ linear
        return gather(self.network, point, reception, weighted, linear)


class MatrixState:
    violation = 0.0

    def __init__(
        self, objective: MatrixObjective, point: Array, reception: Reception, noise: float
    ) -> None:
        self.objective, self.point, self.reception = objective, point, reception
        self.families = objective.network.families
        self.evaluated = [
            _evaluate(family, numerator, interference, reception.delicate, noise)
            for family, numerator, interference in zip(self.families, *reception[:2], strict=True)
        ]
        self.totals = self.by_group([part.bounds.values for part in self.evaluated])
        self.totals += objective.constants
        if objective.linear is not None:
            self.totals += objective.linear @ point
        self.value = float(self.totals[0])
        self.is_rough = objective.network.is_single

    def by_group(self, values: list[Array]) -> Array:
        """The weighted sum, in each group, of one number for each term."""
        count = self.objective.constants.size
        totals = np.zeros(count)
        for family, numbers in zip(self.families, values, strict=True):
            if count == 1:
                totals[0] += family.weights.dot(numbers)
            else:
                totals += np.bincount(family.groups, family.weights * numbers, count)
        return totals

    def with_noise(self, noise: float) -> "MatrixState":
        return MatrixState(self.objective, self.point, self.reception, noise)

    def weighted(self, multipliers: Array | None) -> Quadratic:
        """The bound on Σ multipliers[j] · group j; for None, on a lone objective."""
        bounds = [(*part.bounds[1:], part.rotation) for part in self.evaluated]
        return self.objective.bound(self.point, self.reception, bounds, multipliers)

    @cached
    def surrogate(self) -> Quadratic:
        return self.weighted(None)

    @cached
    def scales(self) -> Array:
        """For each group, its first-order change when the power of every signal doubles."""
        scales = self.by_group([abs(inner(e.bounds.slope, e.numerator)) for e in self.evaluated])
        if self.objective.linear is not None:
            scales += np.abs(self.objective.linear) @ np.abs(self.point)
        return scales

    @cached
    def scale(self) -> float:
        """The objective's. A square that is near its zero still counts for a little."""
        sources = (s for s in self.objective.network.sources if s.penalty_gain)
        latent = sum(s.penalty_gain * energy(self.point[s.block.index]) for s in sources)
        return float(self.scales[0]) + 1e-6 * latent * (self.totals.size == 1)

    @cached
    def is_stiff(self) -> bool:
        """Whether the active streams have so high an SINR that the bound is far too curved."""
        nats = streams = 0.0
        for family, part in zip(self.families, self.evaluated, strict=True):
            if family.kind is Kind.RATE:
                nats += part.bounds.values.sum()
                streams += np.vdot(part.bounds.slope, part.numerator).real
        return bool(nats > (STIFF_IF_LARGE if self.objective.network.is_large else STIFF) * streams)

    def signal_strengths(self) -> list[Array]:
        """Singular values of rates' numerators and norms of traces'. A zero stays zero for good."""
        return [
            np.linalg.svd(part.numerator, compute_uv=False)
            if family.kind is Kind.RATE
            else np.sqrt(inner(part.numerator, part.numerator))[:, None]
            for family, part in zip(self.families, self.evaluated, strict=True)
            if family.kind is not Kind.PENALTY
        ]

    def signal_to_noise(self) -> float:
        """The median, over the rates, of all received power over the noise."""
        ratios = [np.zeros(0)]
        for family, part in zip(self.families, self.evaluated, strict=True):
            if family.kind is Kind.RATE and family.noise_floors.all():
                lower = part.denominator.lower
                received = inner(lower, lower) + inner(part.numerator, part.numerator)
                ratios.append(received / inner(family.noise_roots, family.noise_roots))
        return float(np.median(found)) if (found := np.concatenate(ratios)).size else 0.0


def _evaluate(
    family: Family, numerator: Array, interference: Array, delicate: bool, noise: float
) -> Evaluated:
    if family.kind is Kind.PENALTY:
        bounds = TermBounds(-inner(numerator, numerator), -numerator, family.noise)
        return Evaluated(numerator, Definite(family.noise), bounds, None)
    rotation = None
    if family.basis is not None:
        rotation = np.linalg.qr(adjoint(numerator)).Q
        numerator = family.basis @ (numerator @ rotation)
    noise = noise if family.kind is Kind.RATE else 1.0
    if delicate:
        factor = np.concatenate([interference, noise**0.5 * family.noise_roots], axis=-1)
        denominator = _nonsingular(family, Definite.of_gram(factor))
    else:
        denominator = Definite(
            interference + (family.noise if noise == 1 else noise * family.noise)
        )
    if family.kind is Kind.RATE:
        bounds = lagrangian_dual.bound_rates(numerator, denominator, delicate)
    else:
        bounds = quadratic.bound_traces(numerator, denominator)
    return Evaluated(numerator, denominator, bounds, rotation)


def _nonsingular(family: Family, denominator: Definite) -> Definite:
    pivots = denominator.pivots
    lost = pivots.min(axis=-1) <= 100 * family.shape[0] * EPS * pivots.max(axis=-1)
    if (singular := np.flatnonzero(lost & (family.noise_floors == 0))).size:
        raise DomainError(
            f"The denominator of {describe(family.terms[singular[0]].node)} is singular at this "
            "point. Add a noise term, or start where its grams span all directions."
        )
    return denominator


class InverseFree:
    """Bounds that need no large factorisation, as in the paper's Algorithms 2 and 3.

    Each trace, and each rate with a large denominator, keeps its Y from one iteration to the next
    and moves it by one gradient step. Such a bound is valid, but touches only where Y is exact.
    """

    def __init__(self, start: MatrixState, rule: str) -> None:
        self.objective, self.rule = start.objective, rule
        self.auxiliaries: dict[int, Array] = {}
        for number, (family, part) in enumerate(zip(start.families, start.evaluated, strict=True)):
            if family.kind is Kind.TRACE or (family.kind is Kind.RATE and family.shape[0] > SMALL):
                self.auxiliaries[number] = part.auxiliary

    def bound(self, point: Array, known: MatrixState) -> Quadratic:
        """The next bound around `point`. `known` saves work if it is the state at that point."""
        network = self.objective.network
        reception = known.reception
        if point is not known.point or reception.delicate:
            reception = network.receive(point, factorise=False)
        bounds: list[tuple[Array, Array, Array | None]] = []
        for number, family in enumerate(network.families):
            numerator, interference = reception.numerators[number], reception.interference[number]
            if number in self.auxiliaries:
                found = self._advance(number, family, numerator, interference + family.noise)
            else:
                found = _evaluate(family, numerator, interference, False, 1.0).bounds[1:]
            bounds.append((*found, None))
        return self.objective.bound(point, reception, bounds)

    def _advance(
        self, number: int, family: Family, numerator: Array, denominator: Array
    ) -> tuple[Array, Array]:
        if family.basis is not None:
            numerator = family.basis @ numerator
        is_rate = family.kind is Kind.RATE
        total = denominator + outer_gram(numerator) if is_rate else denominator
        self.auxiliaries[number] = auxiliary = nonhomogeneous.advance_auxiliary(
            self.auxiliaries[number], numerator, total, self.rule
        )
        if is_rate:
            return lagrangian_dual.bound_rates_with(auxiliary, numerator, denominator)[1:]
        return auxiliary, auxiliary
