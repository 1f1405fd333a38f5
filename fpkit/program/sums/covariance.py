"""H X Xᴴ Hᴴ for many channels H and one wide block X, without forming H X."""

from typing import Literal

import numpy as np
from scipy.linalg import get_lapack_funcs

from fpkit.linalg import Array, lower_factor, outer_gram, precision

#: A triangular product is done as this many rectangular ones.
_PANELS = 2


class Covariance:
    """S = X Xᴴ, in the form that makes H S Hᴴ cheapest.

    As streams fade S loses rank, and a thin root serves. Otherwise a triangular root does, whose
    zeros a product can skip. With no factorisation allowed, S is a triangle's Hermitian part.
    """

    def __init__(self, block: Array, factorise: bool) -> None:
        matrix = outer_gram(block)
        self.root = _root(matrix) if factorise else None
        if self.root is None:
            self.triangle = np.tril(matrix) + np.tril(matrix, -1)

    def through(self, channels: Array) -> Array:
        """H S Hᴴ for each channel of a stack; without a root, matrices with that Hermitian part."""
        if self.root is None:
            product = _times(channels, self.triangle)
            if channels.shape[1] <= 4:
                return np.vecdot(product[:, None], channels[:, :, None])
            return channels @ np.conjugate(product, out=product).mT
        return outer_gram(_times(channels, self.root))

    def factors(self, channels: Array) -> Array:
        """H R for each channel, laid out so that their transposes join cheaply."""
        assert self.root is not None
        return _times(channels, self.root, "F")


def _root(matrix: Array) -> Array | None:
    """R with R Rᴴ = S to rounding: thin, or else square and lower triangular."""
    order = len(matrix)
    (pivoted,) = get_lapack_funcs(("pstrf",), (matrix,))
    rounding = 4 * precision(matrix) * matrix.diagonal().real.max()
    factor, pivots, rank, _ = pivoted(matrix, tol=rounding, lower=True)
    if rank > 0.7 * order:  # the triangle then saves more than the rank does
        try:
            return lower_factor(matrix)
        except np.linalg.LinAlgError:
            if rank == order:
                return None
    root = np.zeros((order, max(rank, 1)), matrix.dtype)
    root[pivots - 1, :rank] = np.tril(factor[:, :rank])
    return root


def _times(channels: Array, right: Array, layout: Literal["C", "F"] = "C") -> Array:
    """Each channel times a matrix, which is lower triangular if it is square."""
    rows, (order, rank) = channels.reshape(-1, channels.shape[-1]), right.shape
    product = np.empty((len(rows), rank), np.result_type(rows, right), layout)
    for start in range(0, rank, width := max(32, -(-order // _PANELS)) if rank == order else rank):
        panel = slice(start, start + width)
        np.matmul(rows[:, start:], right[start:, panel], out=product[:, panel])
    return product.reshape(*channels.shape[:2], rank)
