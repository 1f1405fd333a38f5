"""Rates and matrix ratios as a stage of a program, through the transforms.

The operands are the columns of the numerators A, of shape (T, d, m), and those of the factors Z of
the denominators B = Z Zᴴ, of shape (T, c, m). The first m columns of Z are a root of the noise.
"""

from dataclasses import dataclass

import numpy as np

from fpkit.linalg import Array, Definite, adjoint, modulus_squared, outer_gram
from fpkit.program.operations import Memo, Operation
from fpkit.program.sums.terms import ILL_CONDITIONED, Kind
from fpkit.transforms.lagrangian_dual import bound_rates
from fpkit.transforms.quadratic import TermBounds, bound_traces


@dataclass(frozen=True)
class Ratios(Operation):
    """A rate or a trace for each term. The memo ends in its bound's half gradient and root."""

    kind: Kind

    def evaluate(self, *operands: Array) -> tuple[Array, Memo]:
        signal, factor = operands
        bounds = self._each_or_all(signal.mT, factor.mT)
        return bounds.values, (signal, factor, bounds.half_gradient.mT, bounds.root.mT)

    def _each_or_all(self, numerator: Array, factor: Array) -> TermBounds:
        """A singular denominator gives NaN, for its own member of the batch only."""
        try:
            return self._bounds(numerator, factor)
        except np.linalg.LinAlgError:
            if (count := max(len(numerator), len(factor))) == 1:
                undefined = np.full(numerator.shape, np.nan, np.result_type(numerator, factor))
                return TermBounds(undefined[..., 0, 0].real, undefined, undefined)
        members = ([x[[k % len(x)]] for x in (numerator, factor)] for k in range(count))
        found = [self._each_or_all(*member) for member in members]
        return TermBounds(*map(np.concatenate, zip(*found, strict=True)))

    def _bounds(self, numerator: Array, factor: Array) -> TermBounds:
        order, strong = factor.shape[-2], False
        if max(numerator.shape[-2:]) > 1:
            floor = modulus_squared(factor[..., :order]).sum(axis=-2).min(axis=-1)
            loudest = max(np.abs(numerator).max(), np.abs(factor).max()) ** 2
            strong = not loudest < ILL_CONDITIONED * floor.min()
        denominator = Definite.of_gram(factor) if strong else Definite(outer_gram(factor))
        if strong and factor.shape[-2] > 1:
            is_noiseless = ~factor[..., 0].any(axis=-1)
            if (denominator.has_lost_rank & is_noiseless).any():
                raise np.linalg.LinAlgError
        if self.kind is Kind.RATE:
            return bound_rates(numerator, denominator, strong)
        return bound_traces(numerator, denominator)

    def gradient(self, memo: Memo, position: int, gradient: Array) -> Array:
        _, factor, own, root = memo
        if not position:
            return (2 * gradient)[..., None, None] * own
        if root.shape[-1] == 1:
            return (-2 * gradient * modulus_squared(root).sum(axis=(-2, -1)))[
                ..., None, None
            ] * factor
        return (-2 * gradient)[..., None, None] * (factor @ adjoint(root) @ root)

    def curvature(self, memo: Memo, position: int, gradient: Array, curvature: Array) -> Array:
        """In a signal this is the rate's own curvature, far below its bound's at high SINR."""
        signal, factor, own, root = memo
        weights = 2 * np.abs(gradient)[..., None]
        if position:
            each = weights * modulus_squared(root).sum(axis=-2)
            return each[..., None, :].repeat(factor.shape[-2], -2)
        each = weights * modulus_squared(own).sum(axis=-2) * (self.kind is Kind.RATE)
        if (
            gradient < 0
        ).any():  # a term made small is bent by its numerator, even where that is zero
            heard = modulus_squared(factor).sum(axis=-2)
            heard = heard + modulus_squared(signal).sum(axis=-2) * (self.kind is Kind.RATE)
            each = each + (gradient < 0)[..., None] * weights / heard
        return each[..., None, :].repeat(signal.shape[-2], -2)

    def blocks(self, memo: Memo, gradient: Array, own: bool) -> Array:
        """The bounds' curvatures V Vᴴ in a received column, (T, m, m); if `own`, in a signal."""
        root = memo[2 if own else 3].mT
        return (2 * np.abs(gradient))[..., None, None] * outer_gram(root)

    def is_nonneg(self, *operands: bool) -> bool:
        return True

    def signals(self, memo: Memo) -> list[Array]:
        return [np.linalg.svd(np.nan_to_num(memo[0][0]), compute_uv=False)]

    has_poles = True

    def denominators(self, memo: Memo) -> Array:
        """The least eigenvalue of each B, or 1 where that of its noise is positive."""
        factor = np.nan_to_num(memo[1])
        is_noisy = np.linalg.slogdet(factor[..., : factor.shape[-1], :]).sign != 0
        if is_noisy.all():
            return np.ones(is_noisy.shape)
        return np.where(is_noisy, 1.0, np.linalg.svd(factor, compute_uv=False)[..., -1] ** 2)


@dataclass(frozen=True)
class RatioMatrices(Ratios):
    """All of Aᴴ B⁻¹ A, of shape (T, d, d), as a Fisher matrix under interference needs it."""

    kind: Kind = Kind.TRACE
    is_real = False

    def evaluate(self, *operands: Array) -> tuple[Array, Memo]:
        memo = super().evaluate(*operands)[1]
        return memo[0].conj() @ memo[2].mT, memo

    def gradient(self, memo: Memo, position: int, gradient: Array) -> Array:
        _, factor, solved, _ = memo
        weighted = (gradient + adjoint(gradient)).mT @ solved
        return -(factor @ adjoint(solved)) @ weighted if position else weighted

    def curvature(self, memo: Memo, position: int, gradient: Array, curvature: Array) -> Array:
        return super().curvature(memo, position, _typical(gradient), curvature)

    def blocks(self, memo: Memo, gradient: Array, own: bool) -> Array:
        return super().blocks(memo, _typical(gradient), own)

    def is_nonneg(self, *operands: bool) -> bool:
        return False


def _typical(gradient: Array) -> Array:
    return np.linalg.trace(gradient).real / gradient.shape[-1]
