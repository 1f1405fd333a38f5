"""The curvature L = Fᴴ F that the columns of a block share in a quadratic bound."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import get_lapack_funcs

from fpkit.linalg import SMALL, Array, adjoint, inner_gram, outer_gram
from fpkit.model.layout import Block


class Curvature:
    """L, held as stacks of the rows of F. `known` is the part of L that further rows add.

    With far fewer rows than columns, all work happens in the span of the rows and L is never
    formed. The same goes for a `delicate` L, whose small eigenvalues would be lost by forming it.
    """

    def __init__(
        self, block: Block, rows: list[Array], delicate: bool, known: Array | None
    ) -> None:
        self.block, self.known = block, known
        self.rows = np.concatenate(rows) if len(rows) != 1 else rows[0]
        self.is_thin = known is None and (delicate or is_thin(len(self.rows), block.rows))

    @cached_property
    def matrix(self) -> Array:
        matrix = inner_gram(self.rows)
        return matrix if self.known is None else matrix + self.known

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """Eigenvalues (k,) and eigenvectors (n, k). If k < n, the other eigenvalues are zero."""
        if self.is_thin:
            vectors, values, _ = np.linalg.svd(adjoint(self.rows), full_matrices=False)
            return values**2, vectors
        values, vectors = np.linalg.eigh(self.matrix)
        return np.maximum(values, 0), vectors

    @property
    def smaller_gram(self) -> Array:
        """L or F Fᴴ, whichever is smaller; they have the same nonzero eigenvalues."""
        wide = self.known is None and len(self.rows) < self.block.rows
        return outer_gram(self.rows) if wide else self.matrix

    def root(self) -> Array:
        """R with Rᴴ R = L, and no more rows than columns."""
        if self.known is None and len(self.rows) <= self.block.rows:
            return self.rows
        values, vectors = self.spectrum
        return adjoint(vectors * np.sqrt(values))

    def shifted_inverse(self, shift: Array, floor: float) -> Callable[[Array], Array]:
        """X ↦ (L + diag(shift))⁻¹ X, for use as a preconditioner.

        The shift is raised to `floor` times the mean eigenvalue where it is smaller.
        """
        if self.is_thin:
            values, vectors = self.spectrum
            level = max(shift.mean(), floor * values.sum() / len(vectors)) or 1.0

            def solve(right: Array) -> Array:
                inside = adjoint(vectors) @ right
                solved = vectors @ (inside / (values + level)[:, None])
                if len(values) == len(vectors):
                    return solved
                return solved + (right - vectors @ inside) / level

            return solve
        matrix = self.matrix.copy()
        diagonal = matrix.reshape(-1)[:: len(matrix) + 1]
        least = max(floor, 1e-12) * diagonal.real.sum() / len(matrix)
        diagonal += np.maximum(shift, least or 1.0 * (not shift.all()))
        return _inverse(matrix).__matmul__


def is_thin(rows: int, order: int) -> bool:
    return order > SMALL and 2 * rows <= order


def _inverse(matrix: Array) -> Array:
    if len(matrix) <= SMALL:
        return np.linalg.inv(matrix)
    (invert,) = get_lapack_funcs(("trtri",), (matrix,))
    return inner_gram(invert(np.linalg.cholesky(matrix), lower=True)[0])
