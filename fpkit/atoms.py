"""The atoms that fpkit adds to CVXPY."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom

from fpkit.errors import ShapeError
from fpkit.linalg import Array, adjoint, as_matrix, dense, hermitian_part


def matrix_shape(expression: cp.Expression) -> tuple[int, int]:
    """The shape of an expression of at most two axes, a vector counting as a column."""
    rows, columns = (*expression.shape, 1, 1)[:2]
    return rows, columns


class HermitianAtom(Atom):
    """A positive semidefinite matrix that is neither convex nor concave in its arguments."""

    _allow_complex = True

    def validate_arguments(self) -> None:
        for argument in self.args:
            if argument.ndim > 2 or argument.size == 0:
                raise ShapeError(
                    f"{type(self).__name__.lower()} takes nonempty vectors and matrices, "
                    f"not an array of shape {argument.shape}."
                )

    def name(self) -> str:
        return f"{type(self).__name__.lower()}({', '.join(arg.name() for arg in self.args)})"

    def sign_from_args(self) -> tuple[bool, bool]:
        return self.size == 1, False

    def is_complex(self) -> bool:
        return self.size > 1 and any(argument.is_complex() for argument in self.args)

    def is_hermitian(self) -> bool:
        return True

    def is_symmetric(self) -> bool:
        return not self.is_complex()

    def is_psd(self) -> bool:
        return True

    def is_atom_convex(self) -> bool:
        return False

    def is_atom_concave(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def _grad(self, values: list[Array]) -> list[None]:
        return [None] * len(values)

    def _tidy(self, product: Array) -> Array:
        return product.real if self.size == 1 else hermitian_part(product)


class Gram(HermitianAtom):
    """X Xᴴ."""

    def shape_from_args(self) -> tuple[int, int]:
        rows, _ = matrix_shape(self.args[0])
        return rows, rows

    def numeric(self, values: list[Array]) -> Array:
        factor = as_matrix(dense(values[0]))
        return self._tidy(factor @ adjoint(factor))


class Ratio(HermitianAtom):
    """Aᴴ B⁻¹ A."""

    def validate_arguments(self) -> None:
        super().validate_arguments()
        numerator, denominator = self.args
        rows, _ = matrix_shape(numerator)
        if matrix_shape(denominator) != (rows, rows):
            raise ShapeError(
                f"ratio(A, B) needs a {rows}×{rows} denominator for a numerator of shape "
                f"{numerator.shape}, but B has shape {denominator.shape}."
            )

    def shape_from_args(self) -> tuple[int, int]:
        _, columns = matrix_shape(self.args[0])
        return columns, columns

    def numeric(self, values: list[Array]) -> Array:
        numerator, denominator = (as_matrix(dense(value)) for value in values)
        try:
            return self._tidy(adjoint(numerator) @ np.linalg.solve(denominator, numerator))
        except np.linalg.LinAlgError:
            return np.full(self.shape, np.nan)


def _cast(argument: Any) -> cp.Expression:
    # CVXPY reads a nested list column by column; everyone else means rows.
    if isinstance(argument, list | tuple):
        if any(isinstance(item, cp.Expression) for item in argument):
            raise ShapeError("Expected one expression, not a list. Join the parts with cp.hstack.")
        argument = np.asarray(argument)
    return cp.Expression.cast_to_const(argument)


def gram(X: Any) -> cp.Expression:
    """The Gram matrix X Xᴴ.

    Parameters
    ----------
    X : expression or array, shape (m, c) or (m,)
        A vector counts as a column.

    Returns
    -------
    cvxpy.Expression
        Hermitian, of shape (m, m).
    """
    return Gram(_cast(X))


def ratio(A: Any, B: Any) -> cp.Expression:
    """The matrix ratio Aᴴ B⁻¹ A.

    Parameters
    ----------
    A : expression or array, shape (m, d) or (m,)
        The numerator, affine in the variables. A vector counts as a column.
    B : expression or array, shape (m, m)
        The denominator: a Hermitian constant plus weighted grams of affine expressions,
        from which some of its own parts may be subtracted.

    Returns
    -------
    cvxpy.Expression
        Hermitian, of shape (d, d).
    """
    return Ratio(_cast(A), _cast(B))


def rate(A: Any, B: Any) -> cp.Expression:
    """The rate log det(I + Aᴴ B⁻¹ A), in nats.

    Parameters
    ----------
    A, B : expression or array
        As for :func:`ratio`.

    Returns
    -------
    cvxpy.Expression
        A real scalar. Divide it by ``np.log(2)`` for bits.
    """
    quotient = ratio(A, B)
    return cp.log_det(np.eye(quotient.shape[0]) + quotient)
