"""Dense linear algebra on stacks of matrices. Leading axes are batch axes throughout."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray

Array = NDArray[Any]
Index = slice | Array

EPS = float(np.finfo(float).eps)

#: Matrices up to this order count as small: they are factorised freely, and in batches.
SMALL = 16


def dense(value: Any) -> Array:
    """Any numeric input as a float64 or complex128 array, copied only if it must be."""
    if type(value) is not np.ndarray:
        value = value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)
    return value.astype(complex if value.dtype.kind == "c" else float, copy=False)


def as_matrix(value: Array) -> Array:
    """A scalar or vector as a column."""
    return value if value.ndim >= 2 else value.reshape(-1, 1)


def compact(index: Array) -> Index:
    """The same index as a slice where that is possible, so that using it copies nothing."""
    if index.size and index[-1] - index[0] == index.size - 1 and (index[1:] > index[:-1]).all():
        return slice(int(index[0]), int(index[-1]) + 1)
    return index


def adjoint(matrix: Array) -> Array:
    return matrix.conj().mT


def hermitian_part(matrix: Array) -> Array:
    return (matrix + adjoint(matrix)) / 2


def energy(array: Array) -> float:
    """The squared Frobenius norm."""
    return float(np.vdot(array, array).real)


def inner(left: Array, right: Array) -> Array:
    """Re tr(leftᴴ right) for each matrix of a stack."""
    return np.add.reduce((left.conj() * right).real, axis=(-2, -1))


def outer_gram(factor: Array) -> Array:
    """X Xᴴ for each matrix of a stack."""
    if factor.shape[-2] <= 4:
        return np.vecdot(factor[..., None, :, :], factor[..., :, None, :])
    return factor @ adjoint(factor)


def inner_gram(rows: Array) -> Array:
    """Fᴴ F for one matrix F.

    A large complex F is viewed as a real matrix with twice the columns. NumPy recognises that
    product as symmetric, which halves the work, and releases the interpreter lock while it runs.
    """
    if rows.dtype.kind != "c" or rows.size < 4096:
        return adjoint(rows) @ rows
    parts = np.ascontiguousarray(rows).view(rows.real.dtype)
    product = parts.T @ parts
    result = np.empty((rows.shape[1],) * 2, rows.dtype)
    np.add(product[::2, ::2], product[1::2, 1::2], out=result.real)
    np.subtract(product[::2, 1::2], product[1::2, ::2], out=result.imag)
    return result


def square_root(matrix: Array) -> Array:
    """R with R Rᴴ = matrix, for a positive semidefinite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


class Cholesky:
    """A stack of positive definite matrices B = R Rᴴ, held as the lower triangular R."""

    def __init__(self, lower: Array) -> None:
        self.lower = lower
        self.order = lower.shape[-1]

    @classmethod
    def of(cls, matrix: Array) -> "Cholesky":
        return cls(np.sqrt(matrix.real) if matrix.shape[-1] == 1 else np.linalg.cholesky(matrix))

    @classmethod
    def of_gram(cls, factor: Array) -> "Cholesky":
        """Factorise X Xᴴ by a QR decomposition of Xᴴ, which does not square the condition."""
        return cls(adjoint(np.linalg.qr(adjoint(factor), mode="r")))

    @cached_property
    def inverse(self) -> Array:
        return np.linalg.inv(self.lower)

    @property
    def pivots(self) -> Array:
        return np.abs(self.lower.diagonal(axis1=-2, axis2=-1))

    def forward(self, right: Array) -> Array:
        """R⁻¹ right."""
        if self.order == 1:
            return right / self.lower
        return self.inverse @ right if self.order <= SMALL else self._substitute(right, "N")

    def backward(self, right: Array) -> Array:
        """R⁻ᴴ right."""
        if self.order == 1:
            return right / self.lower.conj()
        if self.order <= SMALL:
            return adjoint(self.inverse) @ right
        return self._substitute(right, "C")

    def _substitute(self, right: Array, trans: str) -> Array:
        return np.stack(
            [
                scipy.linalg.solve_triangular(lower, b, trans, lower=True, check_finite=False)
                for lower, b in zip(self.lower, right, strict=True)
            ]
        )


def largest_eigenvalue(product: Callable[[Array], Array], order: int, dtype: Any) -> float:
    """λ_max of a positive semidefinite operator, from above, by products with vectors alone.

    Like the power method, Lanczos's approaches λ_max from below, where a bound built on it would
    be false. It therefore runs until the residual is negligible, and adds the residual: the
    eigenvalue lies no further than that from the estimate.
    """
    vector = np.random.default_rng(0).standard_normal(order).astype(dtype)
    basis = np.empty((min(order, 64), order), dtype)
    basis[0] = vector / np.linalg.norm(vector)
    diagonal: list[float] = []
    beside: list[float] = []
    while True:
        size = len(diagonal) + 1
        known = basis[:size]
        vector = product(known[-1])
        overlaps = (known @ vector.conj()).conj()
        diagonal.append(overlaps[-1].real)
        vector = vector - overlaps @ known
        vector -= (known @ vector.conj()).conj() @ known
        length = energy(vector) ** 0.5
        exhausted = size == order or length <= 1e-12 * max(diagonal)
        if exhausted or size % 8 == 0:
            unit = max(diagonal) or 1.0
            values, vectors = scipy.linalg.eigh_tridiagonal(
                np.divide(diagonal, unit), np.divide(beside, unit), check_finite=False
            )
            estimate, residual = values[-1] * unit, length * abs(vectors[-1, -1])
            if exhausted or residual <= 1e-10 * estimate:
                return float(estimate + residual)
        if size == len(basis):
            basis = np.concatenate([basis, np.empty_like(basis)])
        beside.append(length)
        basis[size] = vector / length
