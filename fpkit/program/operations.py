"""What the stages of a program compute, each on a whole stack of operands at once.

Operands have a batch axis first. Gradients may have more axes before it, one entry for each output
that is differentiated. The gradient of a complex z is ∂/∂Re z + i ∂/∂Im z. A *curvature* is an
estimate of the size of the second derivative in each entry, which needs to be right in its units
only.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from fpkit.caching import cached
from fpkit.elementwise import FUNCTIONS, ScalarFunction, power
from fpkit.linalg import EPS, Array, adjoint, hermitian_part, modulus_squared

#: The operands, and after them whatever else the evaluation keeps for the derivatives.
Memo = tuple[Array, ...]

#: What is added to a nonnegative number to keep its logarithm finite.
LOG_FLOOR = 1e-300


class Operation(ABC):
    #: Whether the result is real even for complex operands.
    is_real = True

    @abstractmethod
    def evaluate(self, *operands: Array) -> tuple[Array, Memo]: ...

    @abstractmethod
    def gradient(self, memo: Memo, position: int, gradient: Array) -> Array:
        """The gradient in one operand, given that in the result."""

    @abstractmethod
    def curvature(self, memo: Memo, position: int, gradient: Array, curvature: Array) -> Array:
        """The curvature in one operand, given the gradient and the curvature in the result."""

    def is_nonneg(self, *operands: bool) -> bool:
        """Whether the result is nonnegative, given which of the operands are."""
        return all(operands)

    def signals(self, memo: Memo) -> list[Array]:
        """Of the first member: a row for each numerator, whose zeros a bound would keep."""
        return []

    @property
    def has_poles(self) -> bool:
        """Whether the result is infinite where the last operand is zero, or singular."""
        return False

    def denominators(self, memo: Memo) -> Array:
        """If it `has_poles`: of shape (batch, count), the numbers that vanish at them."""
        raise NotImplementedError


@dataclass(frozen=True)
class Copy(Operation):
    """Its operand. Even the copy of a constant counts as moving, so that it gets a gradient."""

    def evaluate(self, *operands: Array) -> tuple[Array, Memo]:
        return operands[0].copy(), ()

    def gradient(self, memo: Memo, position: int, gradient: Array) -> Array:
        return gradient

    def curvature(self, memo: Memo, position: int, gradient: Array, curvature: Array) -> Array:
        return curvature


@dataclass(frozen=True)
class Product(Operation):
    """H X for stacks of the rows of H, (G, m, n), and the columns of X, (G, c, n), as (G, c, m)."""

    is_real = False

    def evaluate(self, *operands: Array) -> tuple[Array, Memo]:
        rows, columns = operands
        return _times(columns, rows.mT), operands

    def gradient(self, memo: Memo, position: int, gradient: Array) -> Array:
        return _times(gradient if position else gradient.mT, memo[1 - position].conj())

    def curvature(self, memo: Memo, position: int, gradient: Array, curvature: Array) -> Array:
        return _times(curvature if position else curvature.mT, modulus_squared(memo[1 - position]))


def _times(left: Array, right: Array) -> Array:
    """left @ right, as one large product where all of a batch share `right`."""
    if right.shape[0] == right.shape[1] == 1 and left.shape[-3] == 1:
        return (left.reshape(-1, left.shape[-1]) @ right[0, 0]).reshape(*left.shape[:-1], -1)
    return left @ right


@dataclass(frozen=True)
class Multiply(Operation):
    is_real = False

    def evaluate(self, *operands: Array) -> tuple[Array, Memo]:
        return operands[0] * operands[1], operands

    def gradient(self, memo: Memo, position: int, gradient: Array) -> Array:
        return gradient * memo[1 - position].conj()

    def curvature(self, memo: Memo, position: int, gradient: Array, curvature: Array) -> Array:
        return curvature * modulus_squared(memo[1 - position])


@dataclass(frozen=True)
class Divide(Operation):
    """a / b, for b > 0."""

    def evaluate(self, *operands: Array) -> tuple[Array, Memo]:
        a, b = operands
        quotient = a / np.where(b >= 0, b, np.nan)
        return quotient, (a, b, quotient)

    def gradient(self, memo: Memo, position: int, gradient: Array) -> Array:
        _, b, quotient = memo
        return gradient * (-quotient / b if position else 1 / b)

    def curvature(self, memo: Memo, position: int, gradient: Array, curvature: Array) -> Array:
        _, b, quotient = memo
        own = curvature * quotient**2 + np.abs(gradient * quotient) if position else curvature
        return own / b**2

    def is_nonneg(self, *operands: bool) -> bool:
        return operands[0]

    def signals(self, memo: Memo) -> list[Array]:
        return [np.abs(memo[0][0])[:, None]]

    has_poles = True

    def denominators(self, memo: Memo) -> Array:
        return memo[1]


@dataclass(frozen=True)
class Function(Operation):
    """One of `FUNCTIONS` by its name, or for a number that power of x ≥ 0, entry by entry."""

    name: str | float

    @cached
    def record(self) -> ScalarFunction:
        return FUNCTIONS[self.name] if isinstance(self.name, str) else power(self.name)

    def evaluate(self, *operands: Array) -> tuple[Array, Memo]:
        return self.record.value(operands[0]), operands

    def gradient(self, memo: Memo, position: int, gradient: Array) -> Array:
        return gradient * _tamed(self.record.first(memo[0]))

    def curvature(self, memo: Memo, position: int, gradient: Array, curvature: Array) -> Array:
        first, second = _tamed(self.record.first(memo[0])), _tamed(self.record.second(memo[0]))
        return curvature * first**2 + np.abs(gradient * second)

    def is_nonneg(self, *operands: bool) -> bool:
        return self.record.sign > 0 or (self.record.keeps_sign and operands[0])

    @property
    def has_poles(self) -> bool:
        return self.record.pole is not None

    def denominators(self, memo: Memo) -> Array:
        assert self.record.pole is not None
        return self.record.pole(memo[0])


@dataclass(frozen=True)
class Antilogarithm(Function):
    """x from log(x + `LOG_FLOOR`), so that a zero comes back as zero."""

    name: str = "exp"

    def evaluate(self, *operands: Array) -> tuple[Array, Memo]:
        value = np.exp(operands[0])
        return np.where(value < 2 * LOG_FLOOR, 0.0, value), operands


def _tamed(derivative: Array) -> Array:
    """A root's gradient at zero is infinite; a large one keeps its products with zero finite."""
    return derivative if np.abs(derivative).max() < 1e60 else np.clip(derivative, -1e60, 1e60)


@dataclass(frozen=True)
class Square(Operation):
    """|z|²."""

    def evaluate(self, *operands: Array) -> tuple[Array, Memo]:
        square = modulus_squared(operands[0])
        return square, (operands[0], square)

    def gradient(self, memo: Memo, position: int, gradient: Array) -> Array:
        return (2 * gradient) * memo[0]

    def curvature(self, memo: Memo, position: int, gradient: Array, curvature: Array) -> Array:
        return 2 * (np.abs(gradient) + memo[1] * curvature)

    def signals(self, memo: Memo) -> list[Array]:
        return [np.abs(memo[0][0])[:, None]]

    def is_nonneg(self, *operands: bool) -> bool:
        return True


@dataclass(frozen=True)
class Norm(Operation):
    """‖z‖ for a stack (G, k). Its curvature is that of the bound (‖z‖² / s + s) / 2."""

    def evaluate(self, *operands: Array) -> tuple[Array, Memo]:
        norms = np.sqrt(np.vecdot(operands[0], operands[0]).real)
        return norms, (operands[0], 1 / np.where(norms > 0, norms, np.inf))

    def gradient(self, memo: Memo, position: int, gradient: Array) -> Array:
        return (gradient * memo[1])[..., None] * memo[0]

    def curvature(self, memo: Memo, position: int, gradient: Array, curvature: Array) -> Array:
        each = np.abs(gradient) * memo[1] + curvature / memo[0].shape[-1]
        return each[..., None].repeat(memo[0].shape[-1], -1)

    def is_nonneg(self, *operands: bool) -> bool:
        return True


@dataclass(frozen=True)
class Extremum(Operation):
    """Each row's least entry, in a stack (G, k), if `sense` is 1; its largest if that is −1."""

    sense: int

    def evaluate(self, *operands: Array) -> tuple[Array, Memo]:
        value = (np.min if self.sense > 0 else np.max)(operands[0], axis=-1)
        return value, (operands[0], value)

    def gradient(self, memo: Memo, position: int, gradient: Array) -> Array:
        entries = memo[0]
        chosen = (self.sense * entries).argmin(axis=-1)[..., None]
        return gradient[..., None] * (chosen == np.arange(entries.shape[-1]))

    def curvature(self, memo: Memo, position: int, gradient: Array, curvature: Array) -> Array:
        return curvature[..., None] * (memo[0] == memo[1][..., None])


@dataclass(frozen=True)
class PositivePart(Operation):
    """max(x, 0) where it is squared. The square is smooth, so this is no kink."""

    def evaluate(self, *operands: Array) -> tuple[Array, Memo]:
        return np.maximum(operands[0], 0), operands

    def gradient(self, memo: Memo, position: int, gradient: Array) -> Array:
        return gradient * (memo[0] > 0)

    def curvature(self, memo: Memo, position: int, gradient: Array, curvature: Array) -> Array:
        return curvature * (memo[0] > 0)

    def is_nonneg(self, *operands: bool) -> bool:
        return True


@dataclass(frozen=True)
class SoftMaximum(Operation):
    """log Σ exp along each row of a stack (G, k)."""

    def evaluate(self, *operands: Array) -> tuple[Array, Memo]:
        top = operands[0].max(axis=-1, keepdims=True)
        shares = np.exp(operands[0] - top)
        total = shares.sum(axis=-1, keepdims=True)
        return (top + np.log(total))[..., 0], (operands[0], shares / total)

    def gradient(self, memo: Memo, position: int, gradient: Array) -> Array:
        return gradient[..., None] * memo[1]

    def curvature(self, memo: Memo, position: int, gradient: Array, curvature: Array) -> Array:
        shares = memo[1]
        return shares * (curvature[..., None] * shares + np.abs(gradient)[..., None] * (1 - shares))


def _spectrum(matrix: Array) -> tuple[Array, Array]:
    """Of the Hermitian part. A matrix that is not finite gets NaN, and spares its neighbours."""
    finite = np.asarray(np.isfinite(matrix).all(axis=(-2, -1), keepdims=True))
    values, vectors = np.linalg.eigh(hermitian_part(np.where(finite, matrix, 0)))
    return np.where(finite[..., 0], values, np.nan), vectors


def _inverted(matrix: Array) -> tuple[Array, Array]:
    """(log det, inverse), NaN unless definite beyond rounding. A unit diagonal keeps the digits."""
    roots = np.sqrt(matrix.diagonal(axis1=-2, axis2=-1).real)
    values, vectors = _spectrum(matrix / (roots[..., None] * roots[..., None, :]))
    values = np.where(values > EPS * values.shape[-1] * values[..., -1:], values, np.nan)
    factor = vectors / (roots[..., None] * np.sqrt(values)[..., None, :])
    return np.log(values * roots**2).sum(axis=-1), factor @ adjoint(factor)


def _diagonals(left: Array, right: Array) -> Array:
    one, other = (np.abs(x.diagonal(axis1=-2, axis2=-1)) for x in (left, right))
    return one[..., None] * other[..., None, :]


class OfDefinite(Operation):
    """A function of a stack of positive definite matrices. The memo ends in their inverses."""

    has_poles = True

    def denominators(self, memo: Memo) -> Array:
        return 1 / np.abs(memo[1].diagonal(axis1=-2, axis2=-1)).reshape(len(memo[1]), -1)

    def is_nonneg(self, *operands: bool) -> bool:
        return False


@dataclass(frozen=True)
class LogDet(OfDefinite):
    """log det J for a stack of positive definite matrices."""

    def evaluate(self, *operands: Array) -> tuple[Array, Memo]:
        value, inverse = _inverted(operands[0])
        return value, (operands[0], inverse)

    def gradient(self, memo: Memo, position: int, gradient: Array) -> Array:
        return gradient[..., None, None] * memo[1]

    def curvature(self, memo: Memo, position: int, gradient: Array, curvature: Array) -> Array:
        return np.abs(gradient)[..., None, None] * _diagonals(memo[1], memo[1])


@dataclass(frozen=True)
class Inverse(OfDefinite):
    """J⁻¹ for a stack of positive definite matrices."""

    is_real = False

    def evaluate(self, *operands: Array) -> tuple[Array, Memo]:
        inverse = _inverted(operands[0])[1]
        return inverse, (operands[0], inverse)

    def gradient(self, memo: Memo, position: int, gradient: Array) -> Array:
        return -memo[1] @ hermitian_part(gradient) @ memo[1]

    def curvature(self, memo: Memo, position: int, gradient: Array, curvature: Array) -> Array:
        half = _diagonals(self.gradient(memo, position, gradient), memo[1])
        return half + half.mT


@dataclass(frozen=True)
class Eigenvalues(Operation):
    """Those of a stack of Hermitian matrices, in rising order."""

    def evaluate(self, *operands: Array) -> tuple[Array, Memo]:
        values, vectors = _spectrum(operands[0])
        return values, (operands[0], vectors)

    def gradient(self, memo: Memo, position: int, gradient: Array) -> Array:
        return (memo[1] * gradient[..., None, :]) @ adjoint(memo[1])

    def curvature(self, memo: Memo, position: int, gradient: Array, curvature: Array) -> Array:
        return np.zeros(memo[1].shape)

    def is_nonneg(self, *operands: bool) -> bool:
        return False
