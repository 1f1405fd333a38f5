"""Values, gradients and magnitudes of CVXPY expressions at a point.

The variables' own values are never touched.
"""

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression

from fpkit.expressions.derivatives import pull_backs, value_of
from fpkit.expressions.layout import Layout
from fpkit.expressions.tree import post_order
from fpkit.linalg import EPS, Array, dense


class Evaluator:
    """Evaluates expressions in a layout's variables. Parameters are read once, when first met."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.constants: dict[int, Array] = {}
        self._orders: dict[int, tuple[cp.Expression, list[cp.Expression]]] = {}

    def at(self, point: Array) -> "Values":
        return Values(self, point)

    def order(self, root: cp.Expression) -> list[cp.Expression]:
        """The nodes under `root` that hold variables, arguments first."""
        if id(root) not in self._orders:
            moving = []
            for node in post_order([root], set()):
                if id(node) in self.constants:
                    continue
                if isinstance(node, cp.Variable) or any(
                    id(a) not in self.constants for a in node.args
                ):
                    moving.append(node)
                elif node.args:
                    self.constants[id(node)] = value_of(
                        node, [self.constants[id(a)] for a in node.args]
                    )
                else:
                    self.constants[id(node)] = dense(node.value)
            self._orders[id(root)] = root, moving
        return self._orders[id(root)][1]


class Values:
    """Expressions at one point. Outside an atom's domain its value is NaN or infinite."""

    def __init__(self, evaluator: Evaluator, point: Array) -> None:
        self.evaluator, self.layout, self.point = evaluator, evaluator.layout, point
        self._known: dict[int, Array] = {}

    def __getitem__(self, root: cp.Expression) -> Array:
        if id(root) not in self._known:
            with np.errstate(all="ignore"):
                for node in self.evaluator.order(root):
                    if id(node) in self._known:
                        continue
                    if node.args:
                        self._known[id(node)] = value_of(node, self.arguments(node))
                    else:
                        self._known[id(node)] = self.layout.value(node, self.point)
        return self._lookup(root)

    def number(self, node: cp.Expression) -> float:
        return float(self[node].real.item())

    def arguments(self, node: cp.Expression) -> list[Array]:
        return [self._lookup(argument) for argument in node.args]

    def gradient(self, root: cp.Expression, seed: Array | None = None) -> Array:
        """The gradient of Re⟨seed, root⟩ with respect to the point."""
        gradient = np.zeros(self.layout.size)
        for node, adjoint in self._adjoints(root, seed):
            if not node.args:
                self.layout.value(node, gradient)[...] = adjoint
        return gradient

    def sensitivity(self, root: cp.Expression) -> float:
        """The most that a scalar changes, to first order, when one of its parts doubles.

        This is its natural scale: added constants do not enter, and it does not vanish at an
        optimum.
        """
        changes = [0.0]
        for node, adjoint in self._adjoints(root, None):
            if not isinstance(node, AffAtom) or type(node) is DivExpression:
                changes.append(float(np.nansum(np.abs(adjoint * self._lookup(node)))))
        return max(change for change in changes if change < np.inf)

    def rounding(self, root: cp.Expression) -> float:
        """The most that rounding one part changes the sum of the entries, as in log(1 + tiny)."""
        changes = (
            np.nansum(np.abs(s * self._lookup(node))) for node, s in self._adjoints(root, None)
        )
        return EPS * float(max((change for change in changes if change < np.inf), default=0.0))

    def magnitude(self, root: cp.Expression, sizes: Array) -> Array:
        """Each entry as it would be if nothing cancelled and the point's entries had `sizes`."""
        value, found = self[root], dict[int, Array]()
        for node in self.evaluator.order(root):
            parts = [found.get(id(arg), abs(self._lookup(arg))) for arg in node.args]
            if not node.args:
                size = self.layout.value(node, sizes)
            elif isinstance(node, AffAtom) and type(node) not in (DivExpression, cp.imag):
                size = value_of(node, parts)
            elif type(node) is DivExpression:
                with np.errstate(all="ignore"):
                    size = parts[0] / self._lookup(node.args[1])
            else:
                size = parts[0] if type(node) is cp.imag else self._lookup(node)
            found[id(node)] = np.where(np.isfinite(size), np.abs(size), 0.0)
        return found.get(id(root), np.abs(value))

    def _lookup(self, node: cp.Expression) -> Array:
        value = self._known.get(id(node))
        return self.evaluator.constants[id(node)] if value is None else value

    def _adjoints(
        self, root: cp.Expression, seed: Array | None
    ) -> list[tuple[cp.Expression, Array]]:
        ones = np.ones_like(self[root].real)
        adjoints = {id(root): ones if seed is None else np.reshape(seed, ones.shape)}
        order = self.evaluator.order(root)
        with np.errstate(all="ignore"):
            for node in reversed(order):
                if moving := [i for i, arg in enumerate(node.args) if id(arg) in self._known]:
                    found = pull_backs(node, self.arguments(node), moving, adjoints[id(node)])
                    for position, adjoint in zip(moving, found, strict=True):
                        key = id(node.args[position])
                        adjoints[key] = np.asarray(
                            adjoints[key] + adjoint if key in adjoints else adjoint
                        )
        return [(node, adjoints[id(node)]) for node in order]
