"""Dense linear algebra on stacks of matrices. Leading axes are batch axes throughout."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray

from fpkit.caching import cached

Array = NDArray[Any]
Index = slice | Array
#: A dense or a sparse matrix.
Matrix: TypeAlias = Array | scipy.sparse.sparray

EPS, SINGLE_EPS = float(np.finfo(float).eps), float(np.finfo(np.float32).eps)

#: Matrices up to this order count as small: they are factorised freely, and in batches.
SMALL = 16


def dense(value: Any) -> Array:
    """Any numeric input as a float64 or complex128 array, copied only if it must be."""
    if type(value) is not np.ndarray:
        value = value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)
    return value.astype(complex if value.dtype.kind == "c" else float, copy=False)


def single(array: Any) -> Any:
    """An array in single precision; None stays None."""
    if array is None:
        return None
    return array.astype(np.complex64 if array.dtype.kind == "c" else np.float32)


def precision(array: Array) -> float:
    """The machine epsilon of an array's type."""
    return SINGLE_EPS if array.dtype.char in "fF" else EPS


def as_matrix(value: Array) -> Array:
    """A scalar or vector as a column."""
    return value if value.ndim >= 2 else value.reshape(-1, 1)


def compact(index: Array) -> Index:
    """The same index as a slice where that is possible, so that using it copies nothing."""
    if index.size and index[-1] - index[0] == index.size - 1 and (index[1:] > index[:-1]).all():
        return slice(int(index[0]), int(index[-1]) + 1)
    return index


@lru_cache(maxsize=16)
def identity(order: int) -> Array:
    matrix = np.eye(order)
    matrix.flags.writeable = False
    return matrix


def wave(size: int) -> Array:
    """A fixed direction without a pattern, for moves that should disturb every coordinate."""
    return np.sin(1 + np.arange(size))


def adjoint(matrix: Array) -> Array:
    return matrix.conj().mT


def hermitian_part(matrix: Array) -> Array:
    return (matrix + adjoint(matrix)) / 2


def energy(array: Array) -> float:
    """The squared Frobenius norm."""
    return float(np.vdot(array, array).real)


def modulus_squared(array: Array) -> Array:
    if array.dtype.kind != "c":
        return array * array
    return array.real**2 + array.imag**2


def has_imaginary_part(array: Array, size: Array | float) -> bool:
    """Beyond the rounding in numbers of this size. A fused z · z̄ is not quite real."""
    return bool((np.abs(array.imag) > 1e-12 * np.abs(size)).any())


def inner(left: Array, right: Array) -> Array:
    """Re tr(leftᴴ right) for each matrix of a stack."""
    shape = (*left.shape[:-2], -1) if left.size else (*left.shape[:-2], 0)
    return np.vecdot(left.reshape(shape), right.reshape(shape)).real


def outer_gram(factor: Array) -> Array:
    """X Xᴴ for each matrix of a stack."""
    if factor.shape[-2] <= 4:
        return np.vecdot(factor[..., None, :, :], factor[..., :, None, :])
    if factor.ndim == 2:
        return inner_gram(factor.T).T
    return factor @ adjoint(factor)


def inner_gram(rows: Array) -> Array:
    """Fᴴ F for one matrix F.

    A large, tall, complex F is viewed as a real matrix with twice the columns. NumPy recognises
    that product as symmetric, which halves the work, and releases the interpreter lock for it.
    """
    if rows.dtype.kind != "c" or rows.size < 4096 or len(rows) < 2.5 * rows.shape[1]:
        return adjoint(rows) @ rows
    parts = np.ascontiguousarray(rows).view(rows.real.dtype)
    product = parts.T @ parts
    result = np.empty((rows.shape[1],) * 2, rows.dtype)
    np.add(product[::2, ::2], product[1::2, 1::2], out=result.real)
    np.subtract(product[::2, 1::2], product[1::2, ::2], out=result.imag)
    return result


def polar(matrix: Array) -> Array:
    """The nearest matrix with orthonormal rows or columns, for each of a stack."""
    if min(matrix.shape[-2:]) == 1:
        norms = np.sqrt(modulus_squared(matrix).sum(axis=(-2, -1), keepdims=True))
        return matrix / np.where(norms, norms, 1)
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right


def solved(matrices: Array, right: Array) -> Array:
    """`np.linalg.solve` that never raises."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:  # an overflow in one member, which must not stop the others
        return np.linalg.pinv(np.nan_to_num(matrices, posinf=0, neginf=0)) @ right


def square_root(matrix: Array) -> Array:
    """R with R Rᴴ = matrix, for a positive semidefinite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def upper_factor(rows: Array) -> Array:
    """The R of a QR decomposition, so that Rᴴ R = rowsᴴ rows."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def lower_factor(matrix: Array) -> Array:
    """The Cholesky factor of one matrix, in its own precision, which NumPy's would widen."""
    (factorise,) = scipy.linalg.get_lapack_funcs(("potrf",), (matrix,))
    # LAPACK sees the transpose, which is the conjugate; its upper factor is the lower one here.
    factor, failed = factorise(matrix.T)
    if failed:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return factor.T


def _one_by_one(function: Callable[..., Array], *stacks: Array) -> Array:
    """A function of single matrices, as LAPACK's are, on stacks whose leading axes broadcast."""
    batch = np.broadcast_shapes(*(stack.shape[:-2] for stack in stacks))
    spread = [np.broadcast_to(stack, batch + stack.shape[-2:]) for stack in stacks]
    found = np.array([function(*(stack[at] for stack in spread)) for at in np.ndindex(batch)])
    return found.reshape(batch + found.shape[1:])


class Definite:
    """A stack of positive definite matrices B, and their lower triangular factors: B = R Rᴴ."""

    def __init__(self, matrix: Array) -> None:
        self.matrix: Array | None = matrix
        self.order = matrix.shape[-1]

    @classmethod
    def of_gram(cls, factor: Array) -> "Definite":
        """X Xᴴ, factorised by a QR decomposition of Xᴴ, which does not square the condition."""
        lower = adjoint(upper_factor(adjoint(factor)))
        definite = cls(lower)
        definite.matrix, definite.__dict__["lower"] = None, lower
        return definite

    @classmethod
    def factorised(cls, matrix: Array) -> "Definite":
        """Raises at once if a matrix is not positive definite."""
        definite = cls(matrix)
        definite.__dict__["lower"] = _one_by_one(lower_factor, matrix)
        return definite

    @cached
    def lower(self) -> Array:
        assert self.matrix is not None
        if self.order > SMALL:
            return _one_by_one(lower_factor, self.matrix)
        return np.sqrt(self.matrix.real) if self.order == 1 else np.linalg.cholesky(self.matrix)

    def solve(self, right: Array) -> Array:
        """B⁻¹ right."""
        if self.matrix is None or self.order > SMALL:
            return self.backward(self.forward(right))
        return right / self.matrix.real if self.order == 1 else np.linalg.solve(self.matrix, right)

    @cached
    def inverse(self) -> Array:
        return np.linalg.inv(self.lower)

    @property
    def pivots(self) -> Array:
        return np.abs(self.lower.diagonal(axis1=-2, axis2=-1))

    @property
    def has_lost_rank(self) -> Array:
        """For each matrix, whether its least pivot is no more than rounding."""
        pivots = self.pivots
        return pivots.min(axis=-1) <= 100 * self.order * EPS * pivots.max(axis=-1)

    def forward(self, right: Array) -> Array:
        """R⁻¹ right."""
        if self.order == 1:
            return right / self.lower
        return self.inverse @ right if self.order <= SMALL else self._substitute(right, False)

    def backward(self, right: Array) -> Array:
        """R⁻ᴴ right."""
        if self.order == 1:
            return right / self.lower.conj()
        if self.order <= SMALL:
            return adjoint(self.inverse) @ right
        return self._substitute(right, True)

    def _substitute(self, right: Array, backward: bool) -> Array:
        """LAPACK sees Rᵀ, so R x = b is its transposed problem, and Rᴴ x = b its conjugate one."""
        dtype = np.result_type(self.lower, 1j if right.dtype.kind == "c" else 1.0)
        (solve,) = scipy.linalg.get_lapack_funcs(("trtrs",), dtype=dtype)
        found = _one_by_one(
            lambda lower, b: solve(lower.T, b, trans=int(not backward))[0],
            self.lower,
            right.conj() if backward else right,
        )
        return found.conj() if backward else found


def largest_eigenvalues(stack: Array) -> Array:
    """λ_max of each positive semidefinite matrix, from above; if large, with no factorisation.

    Like the power method, Lanczos's approaches λ_max from below, where a bound built on it would
    be false. It therefore runs until the residual is negligible, and adds the residual: the
    eigenvalue lies no further than that from the estimate.
    """
    count, order, _ = stack.shape
    if order <= SMALL:
        return np.linalg.eigvalsh(stack)[:, -1] * (1 + 8 * precision(stack))
    units = stack.diagonal(axis1=1, axis2=2).real.max(axis=1)
    units, tolerance = np.where(units > 0, units, 1.0), max(1e-10, 10 * precision(stack))
    basis = np.empty((count, min(order, 64), order), stack.dtype)
    first = np.random.default_rng(0).standard_normal(order)
    basis[:, 0] = first / np.linalg.norm(first)
    diagonal, beside = np.zeros((2, count, order))
    found = np.full(count, np.nan)
    for size in range(1, order + 1):
        known = basis[:, :size]
        vector = (stack @ known[:, -1, :, None]).mT / units[:, None, None]
        diagonal[:, size - 1] = np.vecdot(known[:, -1], vector[:, 0]).real
        for recent in (known[:, -2:], known):
            vector -= np.vecdot(recent, vector)[:, None] @ recent
        beside[:, size - 1] = lengths = np.sqrt(np.vecdot(vector, vector).real[:, 0])
        due = size == order or (size % 8 == 0 and size > SMALL)
        for k in np.flatnonzero(np.isnan(found) & (due | (lengths <= tolerance * diagonal[:, 0]))):
            values, vectors = scipy.linalg.eigh_tridiagonal(
                diagonal[k, :size], beside[k, : size - 1], select="i", select_range=(size - 1,) * 2
            )
            residual = lengths[k] * abs(vectors[-1, 0])
            if size == order or residual <= tolerance * values[0]:
                found[k] = values[0] + residual
        if not np.isnan(found).any():
            break
        if size == basis.shape[1]:
            basis = np.concatenate([basis, np.empty_like(basis)], axis=1)
        basis[:, size] = vector[:, 0] / np.where(np.isnan(found), lengths, np.inf)[:, None]
    return found * units
