"""Power control as a fused stage: rates and ratios of affine functions of nonnegative powers.

With p = v², the ratio g pᵢ / (F p + n) is the 1×1 matrix ratio with numerator √g vᵢ, so the same
transforms apply. Their bound, Σ 2 Λᵢ √pᵢ − Lᵢ pᵢ, is separable.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse

from fpkit.caching import cached
from fpkit.linalg import Array, Matrix
from fpkit.program.operations import Memo
from fpkit.program.sums.stage import FusedStage


@dataclass(frozen=True, eq=False)
class Separable:
    """q(p) = constant + Σ 2 reward √p − curvature p, for each of a batch of points."""

    point: Array
    reward: Array
    curvature: Array

    def flattened(self, rule: str) -> "Separable":
        """The nonhomogeneous bound in v = √p."""
        order = {"eigenvalue": np.inf, "frobenius": 2, "trace": 1}[rule]
        ceiling = np.linalg.norm(self.curvature, order, axis=-1, keepdims=True)
        reward = self.reward + (ceiling - self.curvature) * np.sqrt(self.point)
        return Separable(self.point, reward, np.broadcast_to(ceiling, reward.shape))


@dataclass(frozen=True, eq=False)
class PowerSum(FusedStage[Separable]):
    """constant − prices · p + T weighted terms, each log(1 + a / b) or a / b.

    Here a = gains · p[senders] and b = coupling @ p + noise. The memo is (p, a, b, u), where u is
    a + b for a rate and b for a ratio. Either kind has the derivatives 1 / u in a, −a / (b u) in b.
    """

    is_rate: Array  # (T,), as are the next four
    weights: Array
    gains: Array
    senders: Array
    noise: Array
    coupling: Matrix  # (T, N), dense or sparse
    constant: float
    prices: Array  # (N,)

    def evaluate(self, *operands: Array) -> tuple[Array, Memo]:
        (powers,) = operands
        a = self.gains * powers[:, self.senders]
        b = (self.coupling @ powers.T).T + self.noise
        ratios = a / b
        terms = np.where(self.is_rate, np.log1p(ratios), ratios)
        values = self.constant - powers @ self.prices + terms @ self.weights
        return values[:, None], (powers, a, b, b + self.is_rate * a)

    def gradient(self, memo: Memo, position: int, gradient: Array) -> Array:
        worth = self._to_senders(self.weights * self.gains / memo[3])
        return gradient * (worth - self._harm(memo))

    def curvature(self, memo: Memo, position: int, gradient: Array, curvature: Array) -> Array:
        """The sizes of the concave and the convex part of the Hessian's diagonal, added.

        The bound itself is far too curved at high SINR.
        """
        _, a, b, u = memo
        concave = self._to_senders(self.is_rate * self.weights * (self.gains / u) ** 2)
        convex = (self.weights * (a / u) * (1 + b / u) / b**2) @ self._squared_coupling
        return np.abs(gradient) * (concave + convex)

    def bound(self, memo: Memo, weights: Array) -> Separable:
        powers, a, b, u = memo
        reward = self._to_senders(self.weights * np.sqrt(self.gains * a) / b)
        own = self._to_senders(self.is_rate * self.weights * self.gains * a / (b * u))
        return Separable(powers, reward, self._harm(memo) + own)

    def scales(self, memo: Memo) -> Array:
        powers, a, _, u = memo
        return ((a / u) @ self.weights + powers @ self.prices)[:, None]

    def signals(self, memo: Memo) -> list[Array]:
        return [np.sqrt(memo[1][0])[:, None]]

    def extrapolate(self, points: Array, previous: Array, momentum: Array | float) -> Array:
        return super().extrapolate(np.sqrt(points), np.sqrt(previous), momentum) ** 2

    def _harm(self, memo: Memo) -> Array:
        """What each power costs, through its price and its interference."""
        _, a, b, u = memo
        return self.prices + (self.weights * a / (b * u)) @ self.coupling

    def _to_senders(self, values: Array) -> Array:
        """For each power, the sum of the values of the terms that it is the signal of."""
        return values if self._routing is None else (self._routing @ values.T).T

    @cached
    def _routing(self) -> Matrix | None:
        count, size = self.coupling.shape
        if np.array_equal(self.senders, np.arange(size)):
            return None
        return sparse.csr_array((np.ones(count), (self.senders, np.arange(count))), (size, count))

    @cached
    def _squared_coupling(self) -> Matrix:
        return self.coupling * self.coupling
