"""The atoms that fpkit adds to CVXPY."""

from numbers import Integral
from typing import TypeAlias

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from fpkit.cvxpy_private import OwnAtom
from fpkit.errors import DataError, ShapeError
from fpkit.linalg import Array, Definite, adjoint, as_matrix, dense, hermitian_part

Operand: TypeAlias = cp.Expression | ArrayLike


def matrix_shape(expression: cp.Expression) -> tuple[int, int]:
    """The shape of an expression of at most two axes, a vector counting as a column."""
    rows, columns = (*expression.shape, 1, 1)[:2]
    return rows, columns


class HermitianAtom(OwnAtom):
    """A positive semidefinite matrix that is neither convex nor concave in its arguments."""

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


class Rates(OwnAtom):
    """Every user's rate, from the matrix of all that they receive and their noise powers."""

    def __init__(
        self, received: cp.Expression, noise: cp.Expression, antennas: int, streams: int
    ) -> None:
        self.antennas, self.streams = antennas, streams
        super().__init__(received, noise)

    def get_data(self) -> list[int]:
        return [self.antennas, self.streams]

    def validate_arguments(self) -> None:
        (received, noise), name = self.args, type(self).__name__.lower()
        if received.ndim != 2 or received.size == 0:
            raise ShapeError(
                f"{name} takes a matrix with a row for each receive antenna and a column for each "
                f"stream, not an array of shape {received.shape}."
            )
        (rows, columns), users = received.shape, received.shape[0] // self.antennas
        if rows % self.antennas:
            raise ShapeError(f"{rows} rows cannot be shared by users of {self.antennas} antennas.")
        if columns < users * self.streams:
            raise ShapeError(
                f"{name} needs {users * self.streams} columns for {users} users of {self.streams} "
                f"streams each, but the received matrix has {columns}."
            )
        if noise.shape not in ((), (1,), (users,)):
            raise ShapeError(
                f"noise has the shape {noise.shape}; expected a number, or one for each of the "
                f"{users} users."
            )
        if noise.is_complex() or noise.variables():
            raise DataError(
                "noise must be a real constant or parameter. Pass noise that depends on variables "
                "as extra columns of the received matrix, which count as interference."
            )
        if not noise.parameters() and not (dense(noise.value) >= 0).all():
            raise DataError(f"noise must not be negative or NaN, but holds {np.min(noise.value)}.")

    def name(self) -> str:
        return f"{type(self).__name__.lower()}({self.args[0].name()})"

    def shape_from_args(self) -> tuple[int]:
        return (self.args[0].shape[0] // self.antennas,)

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def is_complex(self) -> bool:
        return False

    is_imag = is_complex

    @property
    def own_columns(self) -> Array:
        """Each user's columns, of shape (users, streams)."""
        return np.arange(self.size * self.streams).reshape(self.size, self.streams)

    def fractions(self, received: Array, noise: Array) -> tuple[Array, Array, Definite]:
        """For each user its signal A, its interference with zeros for the signal, and B."""
        heard = np.array(dense(received)).reshape(self.size, self.antennas, -1)
        own = self.own_columns[:, None, :]
        signal = np.take_along_axis(heard, own, axis=-1)
        np.put_along_axis(heard, own, 0, axis=-1)
        levels = np.sqrt(np.broadcast_to(dense(noise), self.shape))
        floor = levels[:, None, None] * np.eye(self.antennas)
        return signal, heard, Definite.of_gram(np.concatenate([heard, floor], axis=-1))

    def numeric(self, values: list[Array]) -> Array:
        signal, _, denominator = self.fractions(*values)
        try:
            with np.errstate(all="ignore"):
                gains = np.linalg.svd(denominator.forward(signal), compute_uv=False) ** 2
        except np.linalg.LinAlgError:
            return np.full(self.shape, np.nan)
        return self._of_gains(gains).sum(axis=-1)

    def _of_gains(self, gains: Array) -> Array:
        return np.log1p(gains)


class Sinrs(Rates):
    """Every user's SINR, for one antenna and one stream each."""

    def _of_gains(self, gains: Array) -> Array:
        return gains


def _cast(argument: Operand) -> cp.Expression:
    # CVXPY reads a nested list column by column; everyone else means rows.
    if isinstance(argument, list | tuple):
        if any(isinstance(item, cp.Expression) for item in argument):
            raise ShapeError("Expected one expression, not a list. Join the parts with cp.hstack.")
        argument = np.asarray(argument)
    return cp.Expression.cast_to_const(argument)


def gram(X: Operand) -> cp.Expression:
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


def ratio(A: Operand, B: Operand) -> cp.Expression:
    """The matrix ratio Aᴴ B⁻¹ A.

    Parameters
    ----------
    A : expression or array, shape (m, d) or (m,)
        The numerator. A vector counts as a column.
    B : expression or array, shape (m, m)
        The denominator, Hermitian and positive definite. The closed-form steps need an affine A,
        and for B a constant plus weighted grams of affine expressions, from which some of its own
        parts may be subtracted.

    Returns
    -------
    cvxpy.Expression
        Hermitian, of shape (d, d).
    """
    return Ratio(_cast(A), _cast(B))


def rate(A: Operand, B: Operand) -> cp.Expression:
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


def rates(
    received: Operand, noise: Operand = 1.0, antennas: int = 1, streams: int | None = None
) -> cp.Expression:
    """The rates of all users at once, in nats.

    Row block k of `received` belongs to user k's antennas, and column block k to its streams. All
    other columns interfere, surplus ones too.

    Parameters
    ----------
    received : expression or array, shape (K · antennas, at least K · streams)
        Such as ``H @ W``, with the users' channels one below the other in H.
    noise : number, array of length K, or parameter
        The noise power at each antenna.
    antennas : int
        Of each user.
    streams : int, optional
        For each user; as many as antennas by default.

    Returns
    -------
    cvxpy.Expression
        Real, of length K.
    """
    streams = antennas if streams is None else streams
    for name, count in (("antennas", antennas), ("streams", streams)):
        if isinstance(count, bool) or not isinstance(count, Integral) or count < 1:
            raise ShapeError(f"{name} must be a whole number of at least 1, not {count!r}.")
    return Rates(_cast(received), _cast(noise), int(antennas), int(streams))


def sinrs(received: Operand, noise: Operand = 1.0) -> cp.Expression:
    """The SINRs of all users at once, for one antenna and one stream each.

    Parameters
    ----------
    received : expression or array, shape (K, at least K)
        Entry (k, j) is what user k receives of stream j.
    noise : number, array of length K, or parameter

    Returns
    -------
    cvxpy.Expression
        Real, of length K.
    """
    return Sinrs(_cast(received), _cast(noise), 1, 1)


def phasor(angle: Operand) -> cp.Expression:
    """exp(j · angle), entry by entry, which CVXPY's `exp` cannot build.

    Parameters
    ----------
    angle : expression or array
        Real, in radians. Any smooth function of the variables will do.

    Returns
    -------
    cvxpy.Expression
        Complex, of modulus 1 and of the angle's shape.
    """
    angle = _cast(angle)
    if angle.is_complex():
        raise DataError(
            "phasor takes a real angle, and multiplies it by j itself. "
            "For exp(1j * x) write phasor(x)."
        )
    return cp.nlp.cos(angle) + 1j * cp.nlp.sin(angle)
