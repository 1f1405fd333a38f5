"""The quadratic transform.

For any Y, tr(Aᴴ B⁻¹ A) ≥ 2 Re tr(Yᴴ A) − tr(Yᴴ B Y), with equality at Y = B⁻¹ A.
Arrays are stacks: A and Y are (T, m, d), and B is (T, m, m).
"""

from typing import NamedTuple

from fpkit.linalg import Array, Definite, inner


class TermBounds(NamedTuple):
    """A concave quadratic bound on each of T terms, around the present A and B.

    When A moves by ΔA and B by ΔB, the bound moves by 2 Re tr(slopeᴴ ΔA) − tr(rootᴴ ΔB root),
    less ‖rootᴴ ΔA‖² for rates and penalties.
    """

    values: Array  # (T,): the terms themselves
    half_gradient: Array  # (T, m, d)
    root: Array  # (T, m, r)


def bound_traces(numerator: Array, denominator: Definite) -> TermBounds:
    """The bounds that touch tr(Aᴴ B⁻¹ A)."""
    auxiliary = denominator.solve(numerator)
    return TermBounds(inner(numerator, auxiliary), auxiliary, auxiliary)
