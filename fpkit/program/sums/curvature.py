"""The curvature L = Fᴴ F that the columns of a block share in a quadratic bound."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import get_lapack_funcs

from fpkit.caching import cached
from fpkit.linalg import SMALL, Array, adjoint, inner_gram, lower_factor, outer_gram, precision
from fpkit.program.sums.block import Block


class Curvature:
    """L for `block`, some columns of `source`, as the rows of F and the gram `known` of others.

    With far fewer rows than columns, all work happens in the span of the rows and L is never
    formed. So it is for an ill-conditioned L, whose small eigenvalues would be lost by forming it.
    """

    def __init__(
        self,
        source: Block,
        block: Block,
        rows: list[Array],
        ill_conditioned: bool,
        known: Array | None,
    ) -> None:
        self.source, self.block, self.known = source, block, known
        self.rows = np.concatenate(rows) if len(rows) > 1 else next(iter(rows), np.zeros((0, 0)))
        self.is_thin = known is None and (ill_conditioned or is_thin(len(self.rows), block.rows))

    @cached
    def matrix(self) -> Array:
        if self.known is None:
            return inner_gram(self.rows)
        return self.known + inner_gram(self.rows) if len(self.rows) else self.known

    @cached
    def spectrum(self) -> tuple[Array, Array]:
        """Eigenvalues (k,) and eigenvectors (n, k). If k < n, the other eigenvalues are zero."""
        if self.is_thin:
            vectors, values, _ = np.linalg.svd(adjoint(self.rows), full_matrices=False)
            return values**2, vectors
        values, vectors = np.linalg.eigh(self.matrix)
        return np.maximum(values, 0), vectors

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

    def shifted_inverse(self, shift: Array | float) -> Callable[[Array], Array]:
        """X ↦ (L + diag(shift))⁻¹ X, near enough for a preconditioner."""
        if not self.is_thin:
            inverse = self.inverse(shift)
            return lambda right: inverse @ right.astype(inverse.dtype, copy=False)
        level, (count, order) = float(np.mean(shift)) or 1.0, self.rows.shape
        # Woodbury's identity, by a QR decomposition that does not square the rows' condition.
        stacked = np.concatenate(
            [adjoint(self.rows), level**0.5 * np.eye(count, dtype=self.rows.dtype)]
        )
        basis = np.linalg.qr(stacked).Q[:order]
        rotate = adjoint(basis)
        return lambda right: (right - basis @ (rotate @ right)) / level

    def inverse(self, shift: Array | float) -> Array:
        """(L + diag(shift))⁻¹, with the shift raised clear of L's rounding errors."""
        matrix = self.matrix.copy()
        diagonal = matrix.reshape(-1)[:: len(matrix) + 1]
        diagonal += np.maximum(
            shift, 16 * precision(matrix) * sum(diagonal.real.tolist()) or 1e-300
        )
        if len(matrix) <= SMALL:
            return np.linalg.inv(matrix)
        (invert,) = get_lapack_funcs(("trtri",), (matrix,))
        return inner_gram(invert(lower_factor(matrix).T, overwrite_c=True)[0].T)


def is_thin(rows: int, order: int) -> bool:
    return order > SMALL and 2 * rows <= order
