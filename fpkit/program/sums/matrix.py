"""A sum of matrix terms: its value at a point, and the quadratic bound that touches it there."""

from typing import NamedTuple

import numpy as np

from fpkit import tuning
from fpkit.caching import cached
from fpkit.errors import DomainError
from fpkit.linalg import SMALL, Array, Definite, adjoint, energy, inner, outer_gram, polar
from fpkit.program.sums.curvature import Curvature
from fpkit.program.sums.quadratic_bound import FamilyBound, Quadratic, gather
from fpkit.program.sums.terms import Family, Fractions, Kind, TermStack
from fpkit.threads import each
from fpkit.transforms import lagrangian_dual, nonhomogeneous, quadratic
from fpkit.transforms.quadratic import TermBounds

#: A square that is near its zero still adds this share of its uncancelled size to the scale.
_LATENT = 1e-6


class FamilyState(NamedTuple):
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
        half_gradient = self.bounds.half_gradient
        return half_gradient if self.rotation is None else half_gradient @ adjoint(self.rotation)


class MatrixObjective:
    """constants[j] + linear[j] · x + the terms of group j.

    Group 0 is the objective. The others, if any, are ratio constraints that ask for ≥ 0.
    """

    def __init__(self, stack: TermStack, constants: Array, linear: Array | None) -> None:
        self.stack, self.constants, self.linear = stack, constants, linear

    def at(self, point: Array, noise: float = 1.0) -> "MatrixState":
        """The state with the noise in all rates multiplied by `noise`."""
        return MatrixState(self, point, self.stack.receive(point), noise)

    def in_single_precision(self, point: Array) -> "MatrixObjective | None":
        """A faster, rougher copy, if that pays and has the digits for points like this one."""
        if self.stack.is_large and self.stack.suits_single(point, tuning.STRONGEST_SINGLE):
            return MatrixObjective(self.stack.single, self.constants, self.linear)
        return None

    def matched_filter(self, point: Array) -> Array:
        """The direction in which the rates' signals grow, or if there are none, the traces'."""
        fractions = self.stack.receive(point, factorise=False)
        return self._matched(point, fractions, leaks=False).half_gradient

    def zero_forcing(self, point: Array) -> Array | None:
        """As `fpkit.program.matched_filter.zero_forcing`."""
        if not any(f.kind is Kind.RATE and f.noise_floors.all() for f in self.stack.families):
            return None
        fractions, moves = self.stack.receive(point, factorise=False), np.zeros(point.size)
        matched = self._matched(point, fractions, leaks=False).half_gradient

        def solve(piece: Curvature) -> None:
            shift = piece.source.columns / (energy(point[piece.source.index]) or 1.0)
            piece.block.write(moves, piece.shifted_inverse(shift)(piece.block.read(matched)))

        each(solve, self._matched(point, fractions, leaks=True).curvatures)
        return moves

    def _matched(self, point: Array, fractions: Fractions, leaks: bool) -> Quadratic:
        """The bound for receivers matched to their signals; without `leaks`, its reward."""
        stack, bounds = self.stack, []
        wanted = Kind.RATE if any(f.kind is Kind.RATE for f in stack.families) else Kind.TRACE
        for family, numerator in zip(stack.families, fractions.numerators, strict=True):
            half_gradient = np.zeros_like(numerator)
            root = np.zeros((len(half_gradient), family.shape[0], 1), half_gradient.dtype)
            if family.kind is wanted:
                levels = np.linalg.trace(family.noise).real / family.shape[0]
                half_gradient = (
                    polar(numerator) / np.sqrt(np.where(levels > 0, levels, 1))[:, None, None]
                )
                root = half_gradient if leaks else root
            bounds.append(FamilyBound(half_gradient, root, root, 1.0))
        return gather(stack, point, fractions, bounds, None)

    def beam_stacks(self) -> list[Array]:
        """The coordinates of each block, of shape (1, beams, ·)."""
        blocks = (source.block for source in self.stack.sources)
        return [np.r_[block.index].reshape(1, block.columns, -1) for block in blocks]

    def bound(
        self,
        point: Array,
        fractions: Fractions,
        bounds: list[tuple[Array, Array, Array | None]],
        multipliers: Array | None = None,
    ) -> Quadratic:
        """The quadratic from each family's (half_gradient, root, rotation), the groups weighted."""
        weighted = []
        for family, (half_gradient, root, rotation) in zip(
            self.stack.families, bounds, strict=True
        ):
            if family.basis is not None:
                half_gradient = adjoint(family.basis) @ half_gradient
            if rotation is not None:
                half_gradient = half_gradient @ adjoint(rotation)
            weights = None if family.is_unweighted else family.weights
            if multipliers is not None:
                weights = family.weights * multipliers[family.groups]
            own = root if family.kind is Kind.PENALTY else half_gradient
            amplitudes: Array | float = 1.0
            if weights is not None:
                amplitudes = np.sqrt(weights)[:, None, None]
                half_gradient, root = weights[:, None, None] * half_gradient, amplitudes * root
            weighted.append(FamilyBound(half_gradient, root, own, amplitudes))
        linear = self.linear
        if linear is not None:
            linear = linear[0] if multipliers is None else multipliers @ linear
        return gather(self.stack, point, fractions, weighted, linear)


class MatrixState:
    """The sums at one point. `totals` has the value of each group."""

    def __init__(
        self, objective: MatrixObjective, point: Array, fractions: Fractions, noise: float
    ) -> None:
        self.objective, self.point, self.fractions = objective, point, fractions
        self.families = objective.stack.families
        self.evaluated = [
            _evaluate(family, numerator, interference, fractions.ill_conditioned, noise)
            for family, numerator, interference in zip(self.families, *fractions[:2], strict=True)
        ]
        self.totals = self.by_group([part.bounds.values for part in self.evaluated])
        self.totals += objective.constants
        if objective.linear is not None:
            self.totals += objective.linear @ point
        self.value = float(self.totals[0])
        self._weighted: tuple[bytes, Quadratic] | None = None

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

    def weighted(self, multipliers: Array) -> Quadratic:
        """The bound on Σ multipliers[j] · group j. The last one is kept."""
        if multipliers.size == 1 and multipliers[0] == 1:
            return self.minoriser
        if self._weighted is None or self._weighted[0] != multipliers.tobytes():
            self._weighted = multipliers.tobytes(), self._bound(multipliers)
        return self._weighted[1]

    @cached
    def minoriser(self) -> Quadratic:
        """The bound on a lone objective."""
        return self._bound(None)

    def _bound(self, multipliers: Array | None) -> Quadratic:
        bounds = [(*part.bounds[1:], part.rotation) for part in self.evaluated]
        return self.objective.bound(self.point, self.fractions, bounds, multipliers)

    @cached
    def scales(self) -> Array:
        """For each group, its first-order change when the power of every signal doubles."""
        changes = [abs(inner(e.bounds.half_gradient, e.numerator)) for e in self.evaluated]
        scales = self.by_group(changes)
        if self.objective.linear is not None:
            scales += np.abs(self.objective.linear) @ np.abs(self.point)
        for source in self.objective.stack.sources if scales.size == 1 else ():
            if source.penalty_gain:
                scales += _LATENT * source.penalty_gain * energy(self.point[source.block.index])
        return scales

    @property
    def scale(self) -> float:
        """The objective's."""
        return float(self.scales[0])

    @cached
    def is_stiff(self) -> bool:
        """Whether the active streams have so high an SINR that the bound is far too curved."""
        nats = streams = 0.0
        for family, part in zip(self.families, self.evaluated, strict=True):
            if family.kind is Kind.RATE:
                nats += part.bounds.values.sum()
                streams += np.vdot(part.bounds.half_gradient, part.numerator).real
        limit = tuning.STIFF_IF_LARGE if self.objective.stack.is_large else tuning.STIFF
        return bool(nats > limit * streams)

    def signal_strengths(self) -> list[Array]:
        """Singular values of rates' numerators and norms of traces'. A zero stays zero for good."""
        return [
            np.linalg.svd(part.numerator, compute_uv=False)
            if family.kind is Kind.RATE
            else np.sqrt(inner(part.numerator, part.numerator))[:, None]
            for family, part in zip(self.families, self.evaluated, strict=True)
            if family.kind is not Kind.PENALTY
        ]

    def noiseless_denominators(self) -> Array:
        """The least squared pivot of each denominator that no noise keeps from being singular."""
        found = [
            part.denominator.pivots.min(axis=1)[family.noise_floors == 0] ** 2
            for family, part in zip(self.families, self.evaluated, strict=True)
        ]
        return np.concatenate(found)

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
    family: Family, numerator: Array, interference: Array, ill_conditioned: bool, noise: float
) -> FamilyState:
    if family.kind is Kind.PENALTY:
        bounds = TermBounds(-inner(numerator, numerator), -numerator, family.noise)
        return FamilyState(numerator, Definite(family.noise), bounds, None)
    rotation = None
    if family.basis is not None:
        rotation = np.linalg.qr(adjoint(numerator)).Q
        numerator = family.basis @ (numerator @ rotation)
    noise = noise if family.kind is Kind.RATE else 1.0
    if ill_conditioned:
        factor = np.concatenate([interference, noise**0.5 * family.noise_roots], axis=-1)
        denominator = _nonsingular(family, Definite.of_gram(factor))
    else:
        denominator = Definite(
            interference + (family.noise if noise == 1 else noise * family.noise)
        )
    if family.kind is Kind.RATE:
        bounds = lagrangian_dual.bound_rates(numerator, denominator, ill_conditioned)
    else:
        bounds = quadratic.bound_traces(numerator, denominator)
    return FamilyState(numerator, denominator, bounds, rotation)


def _nonsingular(family: Family, denominator: Definite) -> Definite:
    if (singular := np.flatnonzero(denominator.has_lost_rank & (family.noise_floors == 0))).size:
        raise DomainError(
            f"The denominator of {family.terms[singular[0]]} is singular at this "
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

    def bound(self, point: Array, known: MatrixState, is_known: bool) -> Quadratic:
        """The next bound around `point`, which `is_known` if that state is the one there."""
        stack = self.objective.stack
        fractions = known.fractions
        if not is_known or fractions.ill_conditioned:
            fractions = stack.receive(point, factorise=False)
        bounds: list[tuple[Array, Array, Array | None]] = []
        for number, family in enumerate(stack.families):
            numerator, interference = fractions.numerators[number], fractions.interference[number]
            if number in self.auxiliaries:
                found = self._advance(number, family, numerator, interference + family.noise)
            else:
                found = _evaluate(family, numerator, interference, False, 1.0).bounds[1:]
            bounds.append((*found, None))
        return self.objective.bound(point, fractions, bounds)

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
