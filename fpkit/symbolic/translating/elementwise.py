"""SymPy's scalar functions as CVXPY atoms that have the same value wherever both are defined."""

import operator
from collections.abc import Callable
from functools import reduce

import cvxpy as cp
import numpy as np
import sympy as sp
from scipy.special import erfcinv

from fpkit.errors import DataError, FormError
from fpkit.expressions.nodes import real_part
from fpkit.expressions.vetted import SCALAR_ATOMS
from fpkit.linalg import dense
from fpkit.symbolic.families import RealValued
from fpkit.symbolic.translating.chains import is_fixed
from fpkit.symbolic.translating.points import Entries, balanced, gathered, groups
from fpkit.symbolic.translating.sampler import Sampler


class Elementwise:
    """Applies a node's function to its translated arguments, which are scalars or of one shape."""

    def __init__(self) -> None:
        self.sampler = Sampler(trusting=False)

    def apply(self, node: sp.Basic, parts: list[cp.Expression]) -> cp.Expression:
        if isinstance(node, sp.Add):
            total = reduce(operator.add, parts)
            return total if total.is_affine() else self.real_if_it_is(total)
        if isinstance(node, sp.Mul):
            return self.quotient(parts, [])
        if type(node) in _OF_COMPLEX:
            return _OF_COMPLEX[type(node)](*parts)
        fixed = all(map(is_fixed, parts))
        if isinstance(node, sp.Pow) and not (fixed and not _is_positive(parts[0])):
            return self._power(node, *parts)
        if type(node) in _OF_REAL and not (fixed and not all(map(_is_positive, parts))):
            return _OF_REAL[type(node)](*(self.real(part, node) for part in parts))
        if fixed and isinstance(node, sp.Function | sp.Pow | sp.Min | sp.Max):
            return _computed(node, parts)
        raise FormError(f"Cannot translate {node}: CVXPY has no {type(node).__name__}.")

    def quotient(self, above: list[cp.Expression], below: list[cp.Expression]) -> cp.Expression:
        """Constant factors stay outside the ratio, where they count as its weight."""
        top, bottom = ([x for x in side if not x.is_constant()] for side in (above, below))
        weights = [x for x in above if x.is_constant()]
        if not top and weights:
            top = [weights.pop()]
        result = balanced(cp.multiply, top or [cp.Constant(1.0)])
        if bottom:
            divisor = self.real_if_it_is(balanced(cp.multiply, bottom))
            result = _divided(self.real_if_it_is(result), divisor)
        for weight in weights:
            is_minus = type(weight) is cp.Constant and weight.shape == () and weight.value == -1
            result = -result if is_minus else cp.multiply(weight, result)
        result = reduce(_divided, [x for x in below if x.is_constant()], result)
        return result if result.is_affine() else self.real_if_it_is(result)

    def determinant(self, node: sp.Determinant, matrix: cp.Expression) -> cp.Expression:
        if not is_fixed(matrix):
            raise FormError(f"Cannot translate {node}: a determinant must stand inside log.")
        return cp.Constant(np.linalg.det(dense(matrix.value)))

    def real_if_it_is(self, value: cp.Expression) -> cp.Expression:
        return cp.real(value) if value.is_complex() and self.sampler.is_real(value) else value

    def real(self, value: cp.Expression, within: sp.Basic) -> cp.Expression:
        if (value := self.real_if_it_is(value)).is_complex():
            raise FormError(
                f"Cannot translate {within}: it needs real numbers, and is given complex ones. "
                "Take re or Abs first, or declare a form's matrix with hermitian=True."
            )
        return value

    def _power(self, node: sp.Pow, base: cp.Expression, exponent: cp.Expression) -> cp.Expression:
        if not is_fixed(exponent) or exponent.is_complex():
            if is_fixed(base) and not _is_positive(base):
                raise DataError(f"Cannot translate {node}: its base must be positive.")
            return cp.exp(cp.multiply(cp.log(self.real(base, node)), self.real(exponent, node)))
        exponents, which = np.unique(dense(exponent.value), return_inverse=True)
        if exponents.size == 1:
            return self._raised(node, base, float(exponents[0]))
        bases, parts = Entries.of(base, which.size), []
        for power, rows in zip(exponents, groups(which), strict=True):
            raised = self._raised(node, bases.take(rows).compact(), float(power))
            parts.append((rows, Entries.of(raised, rows.size)))
        return gathered(parts, which.size).vector()

    def _raised(self, node: sp.Pow, base: cp.Expression, exponent: float) -> cp.Expression:
        """CVXPY's powers but the square ask for a base of at least 0, and whole ones must not."""
        base = self.real_if_it_is(base)
        if not exponent.is_integer():
            return cp.power(self.real(base, node), exponent)
        power = int(exponent)
        if power in (0, 1):
            return base if power else cp.Constant(np.ones(base.shape))
        if base.is_real() and (power == 2 or base.is_nonneg() or _is_declared_positive(node.base)):
            return _divided(cp.Constant(1.0), base) if power == -1 else cp.power(base, power)
        if power < 0:
            return _divided(cp.Constant(1.0), self._raised(node, base, -exponent))
        if base.is_real() and power % 2 == 0:
            return cp.power(cp.abs(base), power)
        return cp.multiply(base, self._raised(node, base, exponent - 1))


def _divided(above: cp.Expression, below: cp.Expression) -> cp.Expression:
    if below.is_complex():
        return cp.multiply(above, cp.conj(below)) / cp.square(cp.abs(below))
    return above / below


def _is_declared_positive(base: sp.Basic) -> bool:
    return isinstance(base, sp.Symbol | sp.Indexed) and bool(base.is_nonnegative)


def _is_positive(constant: cp.Expression) -> bool:
    return constant.is_real() and bool((dense(constant.value) > 0).all())


def _computed(node: sp.Basic, parts: list[cp.Expression]) -> cp.Constant:
    """Any function of numbers, by SymPy."""

    def value(*numbers: complex) -> complex:
        exact = (int(x.real) if x == int(x.real) else x if x.imag else x.real for x in numbers)
        if isinstance(node, sp.erfcinv):  # which SymPy cannot evaluate
            return np.nan if numbers[0].imag else complex(erfcinv(numbers[0].real))
        try:
            return complex(node.func(*exact).evalf(17))
        except TypeError:
            raise FormError(f"Cannot translate {node}: SymPy finds no number for it.") from None

    values = np.vectorize(value, otypes=[complex])(*(dense(part.value) + 0j for part in parts))
    if not np.isfinite(values).all():
        raise DataError(f"{node} is not finite for the numbers that its symbols are bound to.")
    return cp.Constant(values if values.imag.any() else values.real)


_OF_COMPLEX: dict[type, Callable[[cp.Expression], cp.Expression]] = {
    sp.conjugate: lambda x: cp.conj(x) if x.is_complex() else x,
    **dict.fromkeys((sp.re, RealValued), real_part),
    sp.im: lambda x: cp.imag(x) if x.is_complex() else cp.Constant(np.zeros(x.shape)),
    sp.Abs: cp.abs,
}

_OF_REAL: dict[type, Callable[..., cp.Expression]] = {
    **{
        getattr(sp, record.name): atom
        for atom, record in SCALAR_ATOMS.items()
        if not record.formula
    },
    sp.erf: lambda x: 2 * cp.nlp.normcdf(2**0.5 * x) - 1,
    sp.erfc: lambda x: 2 * cp.nlp.normcdf(-(2**0.5) * x),
    sp.Min: cp.minimum,
    sp.Max: cp.maximum,
}
