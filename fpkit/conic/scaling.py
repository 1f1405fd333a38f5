"""Rewrite a convex CVXPY problem so that a conic solver sees numbers near one, in any units.

All variables become one real vector, in units of their sizes. Each affine part becomes a matrix
on that vector. Each other atom has its arguments brought near one by an identity, so the
variables that CVXPY adds for it are near one too.
"""

from typing import cast

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse
from cvxpy.atoms.affine.binary_operators import MulExpression, multiply
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.constraints import PSD

from fpkit.bounds.coefficients import Coefficient
from fpkit.conic.atom_scaling import Magnitudes, positive, rescaled
from fpkit.expressions.calculus import Evaluator
from fpkit.expressions.layout import Layout
from fpkit.expressions.linear import Linear
from fpkit.expressions.nodes import reshaped, sides
from fpkit.expressions.tree import Tree, post_order
from fpkit.linalg import Array
from fpkit.reading.feasible import cone_unit, diagonal_units


class Scaled:
    """Rewrites expressions around a point. `extra` collects the constraints that this adds."""

    def __init__(self, layout: Layout, point: Array, sizes: Array) -> None:
        self.sizes, self.values = sizes, Evaluator(layout).at(point)
        self.unknown = cp.Variable(layout.size)
        self.extra: list[cp.Constraint] = []
        self._size = Magnitudes(self.values, sizes)
        self._linear = Linear(Tree([]), layout)
        self._done: dict[int, tuple[cp.Expression, cp.Expression]] = {}
        self._seen: set[int] = set()
        self._stand_ins: dict[int, cp.Expression] = {}
        self._units: dict[int, Array | float] = {}  # by which each rewritten constraint is divided
        self._changing: dict[int, cp.Expression] = {}  # the nodes that hold coefficients

    def solution(self) -> Array:
        return self.unknown.value * self.sizes

    def constraint(self, constraint: cp.Constraint) -> cp.Constraint:
        """The same constraint, in units of its terms."""
        unit: Array | float
        if parts := sides(constraint):
            small, large, equality = parts
            size = np.add(*(self.values.magnitude(side, self.sizes) for side in (small, large)))
            unit = positive(size)
            miss = cp.multiply(1 / unit, self.expression(small) - self.expression(large))
            rewritten = miss == 0 if equality else miss <= 0
        elif isinstance(constraint, PSD):
            unit = diagonal_units(self.values, constraint.expr, self.sizes)
            rewritten = PSD(cp.multiply(1 / unit, self.expression(constraint.expr)))
        else:
            unit = cone_unit(self.values, constraint, self.sizes)
            rewritten = constraint.copy([self.expression(arg) / unit for arg in constraint.args])
        self._units[id(rewritten)] = unit
        return rewritten

    def dual(self, rewritten: cp.Constraint, scale: float) -> Array | None:
        """The original constraint's dual value, after a solve whose objective had this unit."""
        found = [dual.value for dual in rewritten.dual_variables]
        if any(part is None for part in found):
            return None
        factor = scale / self._units[id(rewritten)]
        if len(found) > 1:  # a cone has one for each argument
            return cast(Array, [factor * part for part in found])
        return factor * np.reshape(found[0], rewritten.shape)

    def expression(self, root: cp.Expression) -> cp.Expression:
        """The same function, of the scaled unknown."""
        if id(root) not in self._done:
            for node in post_order([root], self._seen):
                if type(node) is Coefficient or any(id(a) in self._changing for a in node.args):
                    self._changing[id(node)] = node
            self._done[id(root)] = root, self._rewrite(root)
        return self._done[id(root)][1]

    def _rewrite(self, node: cp.Expression) -> cp.Expression:
        tree, changing = self._linear.tree, id(node) in self._changing
        if tree.is_constant(node) and not changing:
            return cp.Constant(self.values[node])
        if tree.is_affine(node) and not changing:
            return self._affine(node)
        if not node.args:
            return node
        arguments = [self.expression(argument) for argument in node.args]
        if type(node) in (multiply, MulExpression) and all(
            id(a) in self._changing for a in node.args
        ):
            arguments = [self._lifted(*pair) for pair in zip(node.args, arguments, strict=True)]
        if type(node) is cp.quad_over_lin:
            return self._fraction(node, arguments)
        if isinstance(node, Pnorm) and node.p < 1:
            return self._concave_norm(node, arguments[0])
        return rescaled(node, arguments, self._size)

    def _affine(self, node: cp.Expression) -> cp.Expression:
        matrix = sparse.csr_array(self._linear.matrix(node).value)
        slope, offset = matrix[:, :-1] * self.sizes, matrix[:, [-1]].toarray().ravel()
        result = sparse.csc_array(slope.real) @ self.unknown + offset.real
        if node.is_complex():
            result = result + 1j * (sparse.csc_array(slope.imag) @ self.unknown + offset.imag)
        return _signed_like(node, reshaped(result, node.shape))

    def _lifted(self, node: cp.Expression, rewritten: cp.Expression) -> cp.Expression:
        """A new variable for a factor with coefficients: CVXPY compiles such products only so."""
        if self._linear.tree.is_constant(node):
            return rewritten
        if id(node) in self._stand_ins:
            return self._stand_ins[id(node)]
        size = 1.0 if type(node) is cp.quad_over_lin else self._size(node)
        variable = cp.Variable(node.shape, complex=node.is_complex())
        relative = cp.multiply(1 / size, rewritten)
        if node.is_affine():
            self.extra.append(variable == relative)
        else:
            self.extra.append(variable <= relative if node.is_concave() else variable >= relative)
        return self._stand_ins.setdefault(id(node), _signed_like(node, cp.multiply(size, variable)))

    def _fraction(self, node: cp.Expression, arguments: list[cp.Expression]) -> cp.Expression:
        if arguments[0].is_complex():  # CVXPY mishandles scalars and axes, and is slow on vectors
            entries = arguments[0] if arguments[0].ndim else reshaped(arguments[0], (1,))
            axis = 0 if node.axis is None else np.ravel(node.axis)[0].item()
            arguments = [_joined(entries, axis), arguments[1]]
        above, below = (float(self._size(argument).max()) for argument in node.args)
        numerator, denominator = arguments[0] / above, arguments[1] / below
        if self._linear.tree.is_constant(node.args[1]):
            denominator = cp.Constant(self.values[node.args[1]] / below)
            if id(node.args[0]) in self._changing:  # the transforms keep these near one
                return node.copy(arguments)
        elif id(node.args[1]) in self._changing:
            denominator = self._lifted(node.args[1], arguments[1]) / below
        return above * (above / below) * node.copy([numerator, denominator])

    def _concave_norm(self, node: cp.Expression, argument: cp.Expression) -> cp.Expression:
        """‖x‖_p for p < 1, as in a harmonic mean, through its hypograph.

        In a problem with any complex part CVXPY would put |x| for x, which is not concave.
        """
        unit, p = float(self._size(node)), node.p
        level, shares = cp.Variable(nonneg=True), cp.Variable(argument.size)
        self.extra.append(cp.sum(shares) == level)
        for x, share in zip(cp.vec(argument / unit, order="F"), shares, strict=True):
            if p < 0:
                self.extra.append(level <= cp.geo_mean(cp.hstack([x, share]), [-p, 1]))
            else:
                self.extra.append(share <= cp.geo_mean(cp.hstack([x, level]), [p, 1 - p]))
        return unit * level


def _joined(entries: cp.Expression, axis: int) -> cp.Expression:
    """The real and then the imaginary parts, along an axis. Stacks compile faster."""
    parts = [cp.real(entries), cp.imag(entries)]
    if entries.ndim > 2:
        return cp.concatenate(parts, axis=axis)
    return cp.vstack(parts) if entries.ndim == 2 and axis % 2 == 0 else cp.hstack(parts)


def _signed_like(node: cp.Expression, rewritten: cp.Expression) -> cp.Expression:
    if node.is_nonneg():
        return nonneg_wrap(rewritten)
    return nonpos_wrap(rewritten) if node.is_nonpos() else rewritten
