"""Power control: rates and ratios of affine functions of nonnegative powers.

With p = v², the ratio g pᵢ / (F p + n) is the 1×1 matrix ratio with numerator √g vᵢ, so the same
transforms apply. Their bound, Σ 2 Λᵢ √pᵢ − Lᵢ pᵢ, is separable. A point may be a batch of points.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sparse

from fpkit.caching import cached
from fpkit.linalg import EPS, Array, Definite
from fpkit.model.linear import Linear
from fpkit.model.stacking import checked_weight
from fpkit.model.terms import Kind, PowerTerms
from fpkit.transforms import lagrangian_dual, quadratic


@dataclass(frozen=True, eq=False)
class Bank:
    """T terms of one kind, with a = gains · p[senders] and b = coupling @ p + noise."""

    kind: Kind
    weights: Array  # (T,)
    gains: Array  # (T,)
    senders: Array  # (T,)
    coupling: Any  # (T, N), dense or sparse
    noise: Array  # (T,)

    @cached
    def squared_coupling(self) -> Any:
        return self.coupling * self.coupling

    @cached
    def _routing(self) -> Any:
        count, size = self.coupling.shape
        return sparse.csr_array((np.ones(count), (self.senders, np.arange(count))), (size, count))

    @cached
    def _is_one_to_one(self) -> bool:
        return np.array_equal(self.senders, np.arange(self.coupling.shape[1]))

    def to_senders(self, values: Array) -> Array:
        """For each power, the sum of the values of the terms that it is the signal of."""
        return values if self._is_one_to_one else (self._routing @ values.T).T


def read_banks(linear: Linear, terms: list[PowerTerms]) -> list[Bank] | None:
    """The terms as banks, or None if their numbers are not those of power control."""
    banks = []
    for kind in (Kind.RATE, Kind.TRACE):
        own = [part for part in terms if part.kind is kind]
        if not own:
            continue
        above = sparse.csr_array(_rows(linear, own, "numerator"), copy=True)
        above.eliminate_zeros()
        below = _rows(linear, own, "denominator")
        size, counts = linear.layout.size, np.diff(above.indptr)
        if above.dtype.kind == "c" or below.dtype.kind == "c" or counts.max() > 1:
            return None
        coupling, noise = below[:, :size], below[:, [size]].sum(axis=1)
        weights, gains = (
            np.concatenate([np.broadcast_to(value(part), part.entries.shape) for part in own])
            for value in (
                lambda p: checked_weight(p.weight.value, p.numerator),
                lambda p: p.gain.value,
            )
        )
        own_gains, senders = above.sum(axis=1), np.zeros(counts.size, int)
        gains, senders[counts == 1] = gains * own_gains, above.indices
        if senders.max() < size and coupling.min() < 0:
            coupling = _without_residue(coupling, senders, own_gains)
        if senders.max() == size or gains.min() < 0 or coupling.min() < 0 or noise.min() <= 0:
            return None
        if sparse.issparse(coupling) and 8 * coupling.nnz > size * noise.size:
            coupling = coupling.toarray()
        banks.append(Bank(kind, weights, gains, senders, coupling, noise))
    return banks


def _without_residue(coupling: Any, senders: Array, gains: Array) -> Any:
    """A total less the signal may leave the signal a coefficient just below zero. That is zero."""
    coupling, rows = sparse.lil_array(coupling), np.arange(senders.size)
    own = coupling[rows, senders].toarray().ravel()
    residue = np.abs(own) <= 8 * EPS * np.abs(gains)
    coupling[rows[residue], senders[residue]] = 0
    return coupling.tocsr()


def _rows(linear: Linear, terms: list[PowerTerms], side: str) -> Any:
    parts = []
    for part in terms:
        node = getattr(part, side)
        matrix, entries = linear.matrix(node).value, part.entries * (node.size > 1)
        parts.append(matrix if np.array_equal(entries, np.arange(node.size)) else matrix[entries])
    return parts[0] if len(parts) == 1 else sparse.vstack([*map(sparse.csr_array, parts)], "csr")


class PowerObjective:
    """constant − prices · p + the banks' terms."""

    def __init__(self, banks: list[Bank], constant: float, prices: Array) -> None:
        self.banks, self.constant, self.prices = banks, constant, prices

    def at(self, point: Array) -> "PowerState":
        return PowerState(self, point)

    def extrapolate(self, point: Array, previous: Array, momentum: Array | float) -> Array:
        """Along a line in v = √p, where the bound is quadratic."""
        amplitude = np.sqrt(point)
        return (amplitude + momentum * (amplitude - np.sqrt(previous))) ** 2


class PowerState:
    violation, is_stiff = 0.0, False

    def __init__(self, objective: PowerObjective, point: Array) -> None:
        self.objective, self.point = objective, point
        self.signals, self.disturbances, self.bounds = [], [], []
        self.value: Any = objective.constant - point @ objective.prices
        for bank in objective.banks:
            signal = bank.gains * point[..., bank.senders]
            disturbance = (bank.coupling @ point.T).T + bank.noise
            transform = (
                lagrangian_dual.bound_rates if bank.kind is Kind.RATE else quadratic.bound_traces
            )
            bounds = transform(
                np.sqrt(signal)[..., None, None], Definite(disturbance[..., None, None])
            )
            self.value = self.value + bounds.values @ bank.weights
            self.signals.append(signal)
            self.disturbances.append(disturbance)
            self.bounds.append(bounds)

    @cached
    def scale(self) -> float:
        """The first-order change when the power of every signal doubles."""
        parts = zip(self.objective.banks, self.signals, self.bounds, strict=True)
        changes = (b.weights @ (np.sqrt(a) * bounds.slope[:, 0, 0]) for b, a, bounds in parts)
        return float(sum(changes) + self.point @ self.objective.prices)

    @cached
    def surrogate(self) -> "Separable":
        reward, own, worth = (np.zeros(self.point.shape) for _ in range(3))
        harm = self.objective.prices
        for bank, signal, disturbance, bounds in self.parts():
            root = bounds.root[..., 0, 0]
            cost = bank.weights * root * root
            harm = harm + cost @ bank.coupling
            reward += bank.to_senders(bank.weights * np.sqrt(bank.gains * signal) / disturbance)
            if bank.kind is Kind.RATE:
                own += bank.to_senders(cost * bank.gains)
                disturbance = disturbance + signal
            worth += bank.to_senders(bank.weights * bank.gains / disturbance)
        return Separable(self.point, (worth - harm) / 2, reward, harm + own, self.hessian_diagonal)

    def hessian_diagonal(self) -> Array:
        """The sizes of the concave and the convex part of the Hessian's diagonal, added."""
        total = np.zeros(self.point.shape)
        for bank, signal, disturbance, _ in self.parts():
            if bank.kind is Kind.RATE:
                received = signal + disturbance
                total += bank.to_senders(bank.weights * (bank.gains / received) ** 2)
                bend = (signal / received) * (1 + disturbance / received) / disturbance**2
            else:
                bend = 2 * (signal / disturbance) / disturbance**2
            total += (bank.weights * bend) @ bank.squared_coupling
        return total

    def signal_strengths(self) -> list[Array]:
        return [np.sqrt(signal)[:, None] for signal in self.signals]

    def parts(self) -> Any:
        """For each bank: itself, its a, its b and its bounds."""
        return zip(self.objective.banks, self.signals, self.disturbances, self.bounds, strict=True)


@dataclass(frozen=True, eq=False)
class Separable:
    """q(p) = constant + Σ 2 reward √p − curvature p. The slope is half the gradient in p."""

    point: Array
    slope: Array
    reward: Array
    curvature: Array
    hessian_diagonal: Callable[[], Array]

    def flattened(self, ceilings: Array) -> "Separable":
        """The nonhomogeneous bound in v = √p, with these λ."""
        reward = self.reward + (ceilings - self.curvature) * np.sqrt(self.point)
        return Separable(self.point, self.slope, reward, ceilings, self.hessian_diagonal)

    def ceilings(self, rule: str) -> Array:
        size = {"eigenvalue": np.inf, "frobenius": 2, "trace": 1}[rule]
        return np.full(self.point.shape, np.linalg.norm(self.curvature, size))

    def preconditioner(
        self, shift: Array | float, least: float, stiff: bool
    ) -> Callable[[Array], Array]:
        """The bound itself is far too curved at high SINR, so this uses the true Hessian."""
        diagonal = self.hessian_diagonal()
        inverse = np.divide(2, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
        return inverse.__mul__
