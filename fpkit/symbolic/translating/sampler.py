"""Find out whether an expression is real, or Hermitian, for all values of its variables.

Sums, products and quotients make a rational function. If that is not real everywhere, it is real
almost nowhere, so random points decide. Any other atom counts as one more unknown.
"""

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom

from fpkit.atoms import Gram, HermitianAtom
from fpkit.expressions.definite import ASYMMETRY, is_hermitian
from fpkit.expressions.tree import post_order
from fpkit.linalg import EPS, Array, adjoint, dense, hermitian_part


class Sampler:
    """If `trusting`, a square parameter counts as Hermitian unless its value says otherwise.

    That suits denominators and determinants, which every solve checks anew.
    """

    def __init__(self, trusting: bool) -> None:
        self.trusting, self.tolerance = trusting, ASYMMETRY if trusting else 1e-11
        self._rng = np.random.default_rng(0)
        self._seen: set[int] = set()
        self._values: dict[int, tuple[cp.Expression, list[Array]]] = {}

    def is_real(self, node: cp.Expression) -> bool:
        return self._vanishes([value.imag for value in self._at_two_points(node)], node)

    def is_hermitian(self, node: cp.Expression) -> bool:
        if node.shape[0] != node.shape[1]:
            return False
        if type(node) is AddExpression:  # grams are so by their form, and may be large
            others = [part for part in node.args if type(part) is not Gram]
            if len(others) < len(node.args) and all(x.shape == node.shape for x in others):
                return not others or self.is_hermitian(sum(others[1:], others[0]))
        return self._vanishes([x - adjoint(x) for x in self._at_two_points(node)], node)

    def _vanishes(self, flaws: list[Array], node: cp.Expression) -> bool:
        """A large constant must not hide a flaw in the part that moves."""
        first, second = self._at_two_points(node)
        axis = None if self.trusting else ()
        size, change, flaw, moved = (
            np.abs(x).max(axis=axis) for x in (first, first - second, flaws[0], np.subtract(*flaws))
        )
        small = flaw <= self.tolerance * np.maximum(size, change)
        return bool((small & (moved <= self.tolerance * change + 64 * EPS * size)).all())

    def _at_two_points(self, root: cp.Expression) -> list[Array]:
        with np.errstate(all="ignore"):
            for node in post_order([root], self._seen):
                self._values[id(node)] = node, [self._value(node, point) for point in range(2)]
        return self._values[id(root)][1]

    def _value(self, node: cp.Expression, point: int) -> Array:
        if type(node) is cp.Constant:
            return dense(node.value)
        if isinstance(node, AffAtom | HermitianAtom):
            arguments = [self._values[id(argument)][1][point] for argument in node.args]
            return dense(node.numeric(arguments)).reshape(node.shape)
        value = self._rng.uniform(0.5, 1.5, node.shape)
        if node.is_complex():
            value = value * (not node.is_imag()) + 1j * self._rng.uniform(-1, 1, node.shape)
        if node.args or node.ndim != 2 or node.shape[0] != node.shape[1]:
            return np.asarray(value)
        trusted = self.trusting and isinstance(node, cp.Parameter)
        trusted = trusted and (node.value is None or is_hermitian(dense(node.value)))
        declared = any(node.attributes[name] for name in ("hermitian", "symmetric", "PSD", "NSD"))
        if node.attributes["diag"]:
            return np.diag(value.diagonal())
        return hermitian_part(value) if trusted or declared else value
