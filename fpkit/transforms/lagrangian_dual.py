"""The Lagrangian dual transform.

With U = B + A Aᴴ and any Γ ⪰ 0,

    log det(I + Aᴴ B⁻¹ A) ≥ log det(I + Γ) − tr Γ + tr((I + Γ) Aᴴ U⁻¹ A),

with equality at Γ = Aᴴ B⁻¹ A. The last term is a weighted trace of a ratio, to which the
quadratic transform applies with Y = U⁻¹ A. Arrays are stacks: A is (T, m, d) and Γ is (T, d, d).
"""

import cvxpy as cp
import numpy as np

from fpkit.atoms import gram, ratio
from fpkit.linalg import Array, Cholesky, adjoint, inner, outer_gram
from fpkit.transforms.quadratic import TermBounds


def bound_rates(numerator: Array, denominator: Cholesky, delicate: bool = False) -> TermBounds:
    """The bounds that touch log det(I + Aᴴ B⁻¹ A), after both transforms.

    With I + Γ = K Kᴴ, the push-through identity gives Y K = B⁻¹ A K⁻ᴴ. So U is never formed, and
    nothing is subtracted, however strong the signal.
    """
    whitened = denominator.forward(numerator)
    streams = numerator.shape[-1]
    if streams == 1:
        gamma = inner(whitened, whitened)
        values, weight = np.log1p(gamma), Cholesky(np.sqrt(1 + gamma)[..., None, None])
    else:
        identity = np.eye(streams)
        if delicate:
            beside = np.broadcast_to(identity, (*whitened.shape[:-2], streams, streams))
            weight = Cholesky.of_gram(np.concatenate([adjoint(whitened), beside], axis=-1))
        else:
            weight = Cholesky.of(identity + outer_gram(adjoint(whitened)))
        values = 2 * np.log(weight.pivots).sum(axis=-1)
    root = weight.forward(adjoint(denominator.backward(whitened)))
    return TermBounds(values, adjoint(weight.backward(root)), adjoint(root))


def bound_rates_with(auxiliary: Array, numerator: Array, denominator: Array) -> TermBounds:
    """The best bounds for a Y that is not exact, found with d×d factorisations alone.

    They take I + Γ = E⁻¹, where E = (I − Yᴴ A)(I − Yᴴ A)ᴴ + Yᴴ B Y is the error covariance of Y.
    The values are those of the bounds, which lie below the rates.
    """
    miss = np.eye(numerator.shape[-1]) - adjoint(auxiliary) @ numerator
    error = Cholesky.of(outer_gram(miss) + adjoint(auxiliary) @ denominator @ auxiliary)
    root = adjoint(error.forward(adjoint(auxiliary)))
    return TermBounds(-2 * np.log(error.pivots).sum(axis=-1), root @ error.forward(miss), root)


def multiplier(numerator: Array, denominator: Cholesky) -> Array:
    """Γ = Aᴴ B⁻¹ A."""
    return outer_gram(adjoint(denominator.forward(numerator)))


def expression(numerator: cp.Expression, denominator: cp.Expression, gamma: Array) -> cp.Expression:
    """The bound on one rate for a fixed Γ, before the quadratic transform."""
    weight = np.eye(len(gamma)) + gamma
    weighted = ratio(numerator @ np.linalg.cholesky(weight), denominator + gram(numerator))
    return np.linalg.slogdet(weight)[1] - np.trace(gamma).real + cp.real(cp.trace(weighted))
