"""Identities that bring an atom's arguments near one, and leave its value as it is.

Each rule takes the atom, its arguments in terms of the scaled unknown, and the `Magnitudes`. Atoms
whose arguments have no unit, such as `logistic`, need none.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import hermitian_wrap, symmetric_wrap
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.matrix_frac import MatrixFrac
from cvxpy.atoms.pnorm import Pnorm

from fpkit.caching import cached
from fpkit.expressions.calculus import Values
from fpkit.expressions.nodes import real_part
from fpkit.expressions.rewriting import rebuilt
from fpkit.linalg import Array

Arguments = list[cp.Expression]


@dataclass
class Magnitudes:
    """Measures expressions at a point, whose coordinates have the typical `sizes`."""

    values: Values
    sizes: Array

    def __call__(self, node: cp.Expression) -> Array:
        """Each entry's modulus, unless it is small only through cancellation.

        What vanishes at the point, as a square may, is measured beside it.
        """
        value = np.nan_to_num(np.abs(self.values[node]), posinf=0.0)
        size = np.maximum(value, 1e-3 * self.values.magnitude(node, self.sizes))
        if not size.any():
            size = np.nan_to_num(np.abs(self._beside[node]), posinf=0.0)
        return positive(size)

    @cached
    def _beside(self) -> Values:
        move = 1e-3 * self.sizes * (1.5 + np.cos(np.arange(self.sizes.size)))
        return self.values.evaluator.at(self.values.point + move)


def positive(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, sizes.max(initial=0) or 1.0)


def rescaled(node: cp.Expression, arguments: Arguments, size: Magnitudes) -> cp.Expression:
    for kinds, rule in _RULES:
        if isinstance(node, kinds):
            return rule(node, arguments, size)
    return rebuilt(node, arguments)


def _power(node: cp.Expression, arguments: Arguments, size: Magnitudes) -> cp.Expression:
    unit = size(node.args[0])
    return cp.multiply(unit ** float(node.p.value), node.copy([arguments[0] / unit]))


def _degree_one(node: cp.Expression, arguments: Arguments, size: Magnitudes) -> cp.Expression:
    unit = max(size(argument).max() for argument in node.args)
    if isinstance(node, cp.min | cp.minimum):
        unit = min(size(argument).min() for argument in node.args)
        unit = max(unit, np.nan_to_num(np.abs(size.values[node])).max())
    return unit * rebuilt(node, [argument / unit for argument in arguments])


def _bilinear(node: cp.Expression, arguments: Arguments, size: Magnitudes) -> cp.Expression:
    units = [size(argument).max() for argument in node.args]
    return np.prod(units) * node.copy([a / unit for a, unit in zip(arguments, units, strict=True)])


def _huber(node: cp.Expression, arguments: Arguments, size: Magnitudes) -> cp.Expression:
    unit = size(node.args[0]).max()
    return unit**2 * cp.huber(arguments[0] / unit, float(node.M.value) / unit)


def _exp(node: cp.Expression, arguments: Arguments, size: Magnitudes) -> cp.Expression:
    """Entries far below the largest are not magnified: one step may take them up to it."""
    exponent = np.clip(np.nan_to_num(size.values[node.args[0]]), -600, 600)
    exponent = np.maximum(exponent, exponent.max() - 7)
    return cp.multiply(np.exp(exponent), cp.exp(arguments[0] - exponent))


def _log(node: cp.Expression, arguments: Arguments, size: Magnitudes) -> cp.Expression:
    offset = float(type(node) is cp.log1p)
    unit = offset + size(node.args[0])
    return cp.log((offset + arguments[0]) / unit) + np.log(unit)


def _entropy(node: cp.Expression, arguments: Arguments, size: Magnitudes) -> cp.Expression:
    x, unit = arguments[0], size(node.args[0])
    return cp.multiply(unit, cp.entr(x / unit)) - cp.multiply(np.log(unit), x)


def _divergence(node: cp.Expression, arguments: Arguments, size: Magnitudes) -> cp.Expression:
    (x, y), (above, below) = arguments, map(size, node.args)
    result = cp.multiply(above, cp.rel_entr(x / above, y / below))
    result += cp.multiply(np.log(above / below), x)
    return result - x + y if type(node) is cp.kl_div else result


def _log_det(node: cp.Expression, arguments: Arguments, size: Magnitudes) -> cp.Expression:
    roots = np.sqrt(np.diag(size(node.args[0])))
    return cp.log_det(arguments[0] / np.outer(roots, roots)) + 2 * np.log(roots).sum()


def _matrix_fraction(node: cp.Expression, arguments: Arguments, size: Magnitudes) -> cp.Expression:
    roots = np.sqrt(np.diag(size(node.args[1])))
    rows = roots.reshape(-1, *[1] * (node.args[0].ndim - 1))
    unit = (size(node.args[0]) / rows).max()
    scaled = [arguments[0] / (unit * rows), arguments[1] / np.outer(roots, roots)]
    return unit**2 * node.copy(scaled)


def _trace_of_inverse(node: cp.Expression, arguments: Arguments, size: Magnitudes) -> cp.Expression:
    """CVXPY's is for real matrices. The real form of a Hermitian one has each eigenvalue twice."""
    unit = size(node.args[0]).max()
    if (matrix := arguments[0] / unit).is_real():
        return cp.tr_inv(matrix) / unit
    real, imag = cp.real(matrix), cp.imag(matrix)
    return cp.tr_inv(cp.bmat([[real, -imag], [imag, real]])) / (2 * unit)


def _matrix_entropy(node: cp.Expression, arguments: Arguments, size: Magnitudes) -> cp.Expression:
    unit = max(size(argument).max() for argument in node.args)
    wrap = hermitian_wrap if any(a.is_complex() for a in arguments) else symmetric_wrap
    result = unit * node.copy([wrap(argument / unit) for argument in arguments])
    if len(arguments) > 1:  # the relative entropy is of degree one
        return result
    return result - np.log(unit) * real_part(cp.trace(arguments[0]))


_DEGREE_ONE = (
    *(cp.abs, cp.maximum, cp.minimum, cp.max, cp.min, cp.cummax, cp.sum_largest, GeoMean),
    *(Pnorm, cp.norm1, cp.norm_inf, cp.normNuc, cp.sigma_max, cp.lambda_max),
)

_RULES: list[tuple[Any, Callable[[cp.Expression, Arguments, Magnitudes], cp.Expression]]] = [
    (Power, _power),
    (_DEGREE_ONE, _degree_one),
    (cp.dotsort, _bilinear),
    (cp.huber, _huber),
    (cp.exp, _exp),
    ((cp.log, cp.log1p), _log),
    (cp.entr, _entropy),
    ((cp.rel_entr, cp.kl_div), _divergence),
    (cp.log_det, _log_det),
    (MatrixFrac, _matrix_fraction),
    (cp.tr_inv, _trace_of_inverse),
    ((cp.von_neumann_entr, cp.quantum_rel_entr), _matrix_entropy),
]
