"""H X Xᴴ Hᴴ for many channels H and one wide block X, without forming H X."""

import numpy as np
from scipy.linalg import get_lapack_funcs

from fpkit.linalg import Array, adjoint, outer_gram


class Covariance:
    """S = X Xᴴ, in the form that makes H S Hᴴ cheapest.

    As streams fade S loses rank, and a thin root serves. Otherwise a triangular root does, whose
    zeros a product can skip. Where nothing may be factorised, S = T + Tᴴ with T triangular.
    """

    def __init__(self, block: Array, factorise: bool) -> None:
        matrix = outer_gram(block)
        self.root = _root(matrix) if factorise else None
        if self.root is None:
            self.half = np.tril(matrix)
            self.half.flat[:: len(matrix) + 1] /= 2

    def through(self, channels: Array) -> Array:
        """H S Hᴴ for each channel of a stack."""
        if self.root is None:
            product = _times_triangle(channels, self.half)
            if channels.shape[1] <= 4:
                half = np.vecdot(channels[:, None], product[:, :, None])
            else:
                half = channels @ np.conjugate(product, out=product).mT
            return half + adjoint(half)
        if self.root.shape[1] == len(self.root):
            return outer_gram(_times_triangle(channels, self.root))
        rows = channels.reshape(-1, channels.shape[-1])
        return outer_gram((rows @ self.root).reshape(*channels.shape[:2], -1))


def _root(matrix: Array) -> Array | None:
    """R with R Rᴴ = S to rounding: thin, or else square and lower triangular."""
    order = len(matrix)
    (pivoted,) = get_lapack_funcs(("pstrf",), (matrix,))
    rounding = 4 * np.finfo(matrix.dtype).eps * matrix.diagonal().real.max()
    factor, pivots, rank, _ = pivoted(matrix, tol=rounding, lower=True)
    if rank == order:
        try:
            return np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            return None
    root = np.zeros((order, max(rank, 1)), matrix.dtype)
    root[pivots - 1, :rank] = np.tril(factor[:, :rank])
    return root


def _times_triangle(channels: Array, lower: Array) -> Array:
    rows, order = channels.reshape(-1, channels.shape[-1]), len(lower)
    product = np.empty(rows.shape, np.result_type(rows, lower))
    for start in range(0, order, width := max(32, order // 4)):
        panel = slice(start, start + width)
        np.matmul(rows[:, start:], lower[start:, panel], out=product[:, panel])
    return product.reshape(channels.shape)
