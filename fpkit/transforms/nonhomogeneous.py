"""The nonhomogeneous transform.

If L ⪯ λ I, then tr(Xᴴ L X) ≤ λ ‖X‖² + 2 Re tr(Xᴴ (L − λ I) Z) + tr(Zᴴ (λ I − L) Z), with
equality at Z = X. Written around Z, that replaces the curvature L by λ I and leaves the value
and gradient alone, so the bound is maximised by a gradient step of length 1 / λ and a projection.
"""

from collections.abc import Callable

import numpy as np

from fpkit.linalg import Array, inner, largest_eigenvalues

#: Upper bounds on λ_max of a stack of positive semidefinite matrices, from tightest to cheapest.
CURVATURES: dict[str, Callable[[Array], Array]] = {
    "eigenvalue": largest_eigenvalues,
    "frobenius": lambda stack: np.sqrt(inner(stack, stack)),
    "trace": lambda stack: np.linalg.trace(stack).real,
}


def ceilings(stack: Array, rule: str) -> Array:
    """For each matrix L of a stack, a λ with L ⪯ λ I."""
    return CURVATURES[rule](stack)


def advance_auxiliary(auxiliary: Array, numerator: Array, denominator: Array, rule: str) -> Array:
    """Y + (A − B Y) / λ: the transform applied to the quadratic transform's bound, in Y.

    This takes the place of Y = B⁻¹ A. Arrays are stacks, as in `quadratic`.
    """
    moved = denominator @ auxiliary
    moved -= numerator
    moved /= -ceilings(denominator, rule)[:, None, None]
    moved += auxiliary
    return moved
