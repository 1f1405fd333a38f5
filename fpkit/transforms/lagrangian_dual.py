"""The Lagrangian dual transform.

With U = B + A Aᴴ and any Γ ⪰ 0,

    log det(I + Aᴴ B⁻¹ A) ≥ log det(I + Γ) − tr Γ + tr((I + Γ) Aᴴ U⁻¹ A),

with equality at Γ = Aᴴ B⁻¹ A. The last term is a weighted trace of a ratio, to which the
quadratic transform applies with Y = U⁻¹ A. Arrays are stacks: A is (T, m, d) and Γ is (T, d, d).
"""

import numpy as np

from fpkit.linalg import Array, Definite, adjoint, identity, outer_gram
from fpkit.transforms.quadratic import TermBounds


def bound_rates(
    numerator: Array, denominator: Definite, ill_conditioned: bool = False
) -> TermBounds:
    """The bounds that touch log det(I + Aᴴ B⁻¹ A), after both transforms.

    With I + Γ = K Kᴴ, the push-through identity gives Y K = B⁻¹ A K⁻ᴴ. So U is never formed, and
    nothing is subtracted, however strong the signal.
    """
    rates, root, error = receivers(numerator, denominator, ill_conditioned)
    return TermBounds(rates, root * error if error.shape[-1] == 1 else root @ error, root)


def receivers(
    numerator: Array, denominator: Definite, ill_conditioned: bool
) -> tuple[Array, Array, Array]:
    """The rates, the weighted filters Y K, and K⁻¹, which is what those miss of Kᴴ."""
    solved, streams = denominator.solve(numerator), numerator.shape[-1]
    if streams == 1:
        gamma = np.vecdot(numerator.mT, solved.mT).real[..., None]
        error = (1 + gamma) ** -0.5
        return np.log1p(gamma[..., 0, 0]), solved * error, error
    if ill_conditioned:
        beside = np.broadcast_to(np.eye(streams), (*solved.shape[:-2], streams, streams))
        factor = Definite.of_gram(
            np.concatenate([adjoint(denominator.forward(numerator)), beside], axis=-1)
        )
    else:
        factor = Definite(identity(streams) + adjoint(numerator) @ solved)
    return 2 * np.log(factor.pivots).sum(axis=-1), solved @ adjoint(factor.inverse), factor.inverse


def bound_rates_with(auxiliary: Array, numerator: Array, denominator: Array) -> TermBounds:
    """The best bounds for a Y that is not exact, found with d×d factorisations alone.

    They take I + Γ = E⁻¹, where E = (I − Yᴴ A)(I − Yᴴ A)ᴴ + Yᴴ B Y is the error covariance of Y.
    The values are those of the bounds, which lie below the rates.
    """
    miss = np.eye(numerator.shape[-1]) - adjoint(auxiliary) @ numerator
    error = Definite(outer_gram(miss) + adjoint(auxiliary) @ denominator @ auxiliary)
    root = adjoint(error.forward(adjoint(auxiliary)))
    return TermBounds(-2 * np.log(error.pivots).sum(axis=-1), root @ error.forward(miss), root)


def multiplier(numerator: Array, denominator: Definite) -> Array:
    """Γ = Aᴴ B⁻¹ A."""
    return outer_gram(adjoint(denominator.forward(numerator)))
