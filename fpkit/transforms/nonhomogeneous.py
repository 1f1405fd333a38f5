"""The nonhomogeneous transform.

If L ⪯ λ I, then tr(Xᴴ L X) ≤ λ ‖X‖² + 2 Re tr(Xᴴ (L − λ I) Z) + tr(Zᴴ (λ I − L) Z), with
equality at Z = X. Written around Z, that replaces the curvature L by λ I and leaves the value
and slope alone, so the bound is maximised by a gradient step of length 1 / λ and a projection.
"""

from collections.abc import Callable

import numpy as np

from fpkit.linalg import EPS, SMALL, Array, energy, largest_eigenvalue


def _eigenvalue(matrix: Array) -> float:
    if len(matrix) <= SMALL:
        return float(np.linalg.eigvalsh(matrix)[-1]) * (1 + 8 * EPS)
    return largest_eigenvalue(matrix.dot, len(matrix), matrix.dtype)


#: Upper bounds on λ_max of a positive semidefinite matrix, from tightest to cheapest.
CURVATURES: dict[str, Callable[[Array], float]] = {
    "eigenvalue": _eigenvalue,
    "frobenius": lambda matrix: energy(matrix) ** 0.5,
    "trace": lambda matrix: float(matrix.trace().real),
}


def advance_auxiliary(auxiliary: Array, numerator: Array, denominator: Array, rule: str) -> Array:
    """Y + (A − B Y) / λ: the transform applied to the quadratic transform's bound, in Y.

    This takes the place of Y = B⁻¹ A. Arrays are stacks, as in `quadratic`.
    """
    ceilings = np.array([CURVATURES[rule](matrix) for matrix in denominator])
    return auxiliary + (numerator - denominator @ auxiliary) / ceilings[:, None, None]
