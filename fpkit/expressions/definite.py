"""Constant matrices that must be Hermitian and positive semidefinite."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from fpkit.errors import DataError
from fpkit.expressions.describe import describe
from fpkit.linalg import EPS, Array, adjoint, hermitian_part

#: Asymmetry up to this fraction is taken for rounding, as in data kept in single precision.
ASYMMETRY = 1e-6


class Semidefinite(NamedTuple):
    matrix: Array
    root: Array  # root @ rootᴴ = matrix
    smallest: float  # the smallest eigenvalue; zero if the matrix is singular


def is_hermitian(matrix: Array) -> bool:
    return bool(np.abs(matrix - adjoint(matrix)).max() <= ASYMMETRY * np.abs(matrix).max())


def is_singular(matrix: Array) -> bool:
    if np.count_nonzero(matrix) == np.count_nonzero(diagonal := matrix.diagonal()):
        return not diagonal.all()
    return bool(np.linalg.matrix_rank(matrix) < len(matrix))


def semidefinite(matrix: Array, role: str, node: cp.Expression) -> Semidefinite:
    """Check the matrix that plays `role` in `node`, and take its square root."""

    def refusal(flaw: str) -> DataError:
        return DataError(f"Cannot bound {describe(node)}: its {role} {flaw}.")

    if not np.isfinite(matrix).all():
        raise refusal("holds NaN or infinity")
    diagonal = matrix.diagonal()
    if np.count_nonzero(matrix) == np.count_nonzero(diagonal.real) and not diagonal.imag.any():
        values, vectors, rounding = diagonal.real, np.eye(len(matrix)), 0.0
    else:
        if not is_hermitian(matrix):
            raise refusal("is not Hermitian. Check for a .T in place of .conj().T")
        matrix = hermitian_part(matrix)
        values, vectors = np.linalg.eigh(matrix)
        rounding = 4 * len(matrix) * EPS * np.abs(values).max()
    if values.min() < -rounding:
        raise refusal(f"is not positive semidefinite: it has the eigenvalue {values.min():.3g}")
    values = np.where(values > rounding, values, 0.0)
    return Semidefinite(matrix, vectors * np.sqrt(values), float(values.min()))


def root(matrix: Array, role: str, node: cp.Expression) -> Array:
    return semidefinite(matrix, role, node).root


def log_determinant(matrix: Array, node: cp.Expression) -> Array:
    """log det of the constant inside a logarithm, which must be positive definite."""
    checked = semidefinite(matrix, "constant part", node)
    if checked.smallest == 0:
        raise DataError(f"Cannot bound {describe(node)} as a rate: its constant part is singular.")
    return np.asarray(np.linalg.slogdet(checked.matrix)[1])


def signed_roots(matrix: Array) -> dict[int, Array]:
    """By sign, the R such that a Hermitian matrix is the sum of sign · R Rᴴ."""
    values, vectors = np.linalg.eigh(matrix)
    rounding = 4 * values.size * EPS * np.abs(values).max()
    return {
        sign: vectors[:, kept] * np.sqrt(sign * values[kept])
        for sign in (1, -1)
        if (kept := sign * values > rounding).any()
    }
