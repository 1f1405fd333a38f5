"""The general rule: walk an expression, and bound each part from the side that is needed.

A part that already has the right curvature stays. A monotone function passes the side on to its
arguments, turned over where it decreases. Ratios, products and sums of matrix terms are replaced
by their transforms. A function of the wrong curvature is replaced by its tangent.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap

from fpkit.atoms import HermitianAtom, Rates, Ratio
from fpkit.bounds import scalar
from fpkit.bounds.coefficients import ABOVE, BELOW, Bound
from fpkit.bounds.curved import by_curvature
from fpkit.bounds.identities import equivalent
from fpkit.bounds.parts import RealParts
from fpkit.bounds.product import Factor, nonnegative_product, product
from fpkit.bounds.ranges import Ranges
from fpkit.bounds.semidefinite import through_matrix
from fpkit.bounds.tangent import StandIn, has_tangent, tangent
from fpkit.cvxpy_private import own_domain
from fpkit.errors import FormError
from fpkit.expressions.calculus import Values
from fpkit.expressions.describe import describe
from fpkit.expressions.linear import presumed_sign
from fpkit.expressions.nodes import monotonicity, reshaped, sides, unbroadcast
from fpkit.expressions.rewriting import with_arguments
from fpkit.expressions.tree import Tree
from fpkit.expressions.vetted import SCALAR_ATOMS
from fpkit.reading.grouping import TermSum
from fpkit.reading.model import Model
from fpkit.reading.scalars import as_ratio, squared_entries


class Sign(NamedTuple):
    """`sign * expression` must be nonnegative, or positive if `strict`, for a bound to hold."""

    expression: cp.Expression
    role: str
    within: cp.Expression
    strict: bool = False
    sign: int = 1


#: Gives the bounds whose sum stands in for a `TermSum` from one side.
LeafRule = Callable[[TermSum, int], list[Bound]]


class Walk:
    """Builds bounds. `bounds` collects their updates, and `signs` the conditions they rest on."""

    def __init__(self, model: Model, leaf_rule: LeafRule) -> None:
        self.model, self.tree = model, model.tree
        self.leaf_rule, self.ranges, self.parts = leaf_rule, Ranges(model), RealParts(model.tree)
        self.bounds: list[Bound] = []
        self.signs: list[Sign] = []
        #: What must stay nonnegative to keep the domains of atoms that tangents have replaced.
        self.domains: list[cp.Expression] = []
        self._done: dict[tuple[int, int], tuple[cp.Expression, cp.Expression]] = {}
        self.lone_ratio: cp.Expression | None = None  # the one that Dinkelbach's method got
        self._lone_sign = 0

    def touch(
        self,
        values: Values,
        update: Callable[[Bound, Values], dict[str, Any]] = lambda bound, at: bound.update(at),
    ) -> dict[str, list[Any]]:
        """Make every bound touch at the point, and return the auxiliary variables."""
        auxiliaries: dict[str, list[Any]] = {}
        for bound in self.bounds:
            for name, value in update(bound, values).items():
                auxiliaries.setdefault(name, []).extend(value if type(value) is list else [value])
        return auxiliaries

    def bound(self, node: cp.Expression, side: int) -> cp.Expression:
        """A concave bound from BELOW, or a convex one from ABOVE."""
        if node.is_concave() if side == BELOW else node.is_convex():
            return node
        if (id(node), side) not in self._done:
            self._done[id(node), side] = node, self._bound(node, side)
        return self._done[id(node), side][1]

    def single_ratio(self, node: cp.Expression) -> cp.Expression | None:
        """Dinkelbach's objective, if the node is a constant times one ratio, plus a constant."""
        if node.size > 1 or node.is_concave():
            return None
        sign, path = 1, []
        while not (quotient := as_ratio(self.tree, node)):
            moving = [argument for argument in node.args if not self.tree.is_constant(argument)]
            if len(moving) != 1 or moving[0].size > 1 or not self.tree.is_linear_atom(node):
                return None
            position = next(i for i, argument in enumerate(node.args) if argument is moving[0])
            if not (direction := self._direction(node, position)):
                return None
            path.append((node, position, direction))
            sign, node = sign * direction, moving[0]
        a, b = quotient[0] if sign > 0 else -quotient[0], quotient[1]
        self.lone_ratio = node
        self.signs.append(Sign(b, "denominator", node, strict=True))
        try:
            parts = self.bound(a, BELOW), self.bound(b, BELOW), self.bound(b, ABOVE)
        except FormError as refusal:
            raise _in_ratio(refusal, node) from None
        result = reshaped(sign * self._use(scalar.dinkelbach(a, b, *parts)), node.shape)
        for parent, position, direction in reversed(path):
            result = self._with_moving(parent, position, result, direction)
        return result

    def bound_lone_ratio(
        self, node: cp.Expression, ratio: cp.Expression, is_negative: bool
    ) -> cp.Expression:
        """A true bound from below on an objective that `single_ratio` accepts."""
        self.lone_ratio, self._lone_sign = ratio, -1 if is_negative else 1
        return self.bound(node, BELOW)

    def _bound(self, node: cp.Expression, side: int) -> cp.Expression:
        if isinstance(node, TermSum):
            return self._leaf(node, side)
        if parts := as_ratio(self.tree, node):
            return reshaped(self._ratio(node, *parts, side), node.shape)
        if isinstance(node, Ratio | Rates) or node.is_complex():
            raise _not_entry_by_entry(self.tree, node)
        if (same := equivalent(self.model.linear, self.parts, node)) is not None:
            return self.bound(same, side)
        if (bound := through_matrix(self.model, node, side)) is not None:
            return self._use(bound)
        if type(node) is multiply and self.tree.is_product(node):
            return self._product(node, side)
        if type(node) in (multiply, MulExpression, DivExpression):
            return self._weighted(node, side)
        if node.is_atom_concave() if side == BELOW else node.is_atom_convex():
            return self._composed(node, side)
        if (function := SCALAR_ATOMS.get(type(node))) and function.curvature:
            low, high = (self.bound(node.args[0], way) for way in (BELOW, ABOVE))
            return self._use(by_curvature(function, node, low, high, side))
        return self._tangent(node, side)

    def _leaf(self, leaf: TermSum, side: int) -> cp.Expression:
        parts = [self._use(bound) for bound in self.leaf_rule(leaf, side)]
        return sum(parts[1:], parts[0])

    def _ratio(
        self, node: cp.Expression, a: cp.Expression, b: cp.Expression, side: int
    ) -> cp.Expression:
        if a.is_complex() or b.is_complex():
            raise FormError(f"Cannot bound {describe(node)}: a ratio's parts must be real.")
        sign = self._lone_sign if node is self.lone_ratio else 0
        self.signs.append(Sign(b, "denominator", node, strict=True))
        try:
            if sign := sign or self._sign(a, "numerator", node):
                bound = self._transformed(a if sign > 0 else -a, b, sign * side)
                return bound if sign > 0 else -bound
            if self.tree.is_constant(a):
                return self._weighted(cp.multiply(a, cp.inv_pos(b)), side)
            return self._signed_product(a, cp.inv_pos(b), side)
        except FormError as refusal:
            raise _in_ratio(refusal, node) from None

    def _sign(self, node: cp.Expression, role: str, within: cp.Expression) -> int:
        """The sign that the node keeps within the variables' bounds; 0 if none is known."""
        for sign, signed in ((1, node), (-1, -node)):
            if signed.is_nonneg():
                return sign
        for sign, signed in ((1, node), (-1, -node)):
            if self.ranges.is_nonneg(signed):  # which other values of the parameters may undo
                self.signs.append(Sign(node, role, within, sign=sign))
                return sign
        return 0

    def _product(self, node: cp.Expression, side: int) -> cp.Expression:
        """Nonnegative factors need a bound from one side only, which an affine one has anyway."""
        u, v = sorted(node.args, key=lambda factor: not self.tree.is_affine(factor))
        is_plain = side == BELOW and not self.tree.is_affine(v)
        if is_plain and all(self._sign(factor, "factor", node) > 0 for factor in (u, v)):
            return self._use(nonnegative_product(u, v, self.bound(u, BELOW), self.bound(v, BELOW)))
        return self._signed_product(u, v, side)

    def _signed_product(self, u: cp.Expression, v: cp.Expression, side: int) -> cp.Expression:
        left, right = (Factor(x, self.bound(x, BELOW), self.bound(x, ABOVE)) for x in (u, v))
        if side == BELOW:
            return self._use(product(left, right))
        return -self._use(product(left.negated(), right))

    def _transformed(self, a: cp.Expression, b: cp.Expression, side: int) -> cp.Expression:
        other = self.bound(b, -side)
        if side == BELOW:
            rule = scalar.squared if self._is_squares(a) else scalar.quadratic
            return self._use(rule(a, b, self.bound(a, BELOW), other))
        if self.tree.is_constant(a):
            return cp.multiply(nonneg_wrap(a), cp.inv_pos(other))
        if (squares := squared_entries(self.tree, a)) and a.size >= b.size:
            entries, divisors = cp.vec(squares[0], order="F"), cp.vec(other, order="F")
            each = [
                cp.quad_over_lin(entries[group], divisors[k if b.size > 1 else 0])
                for k, group in enumerate(squares[1])
            ]
            divisor = a.args[1] if type(a) is cp.quad_over_lin else 1.0
            return cp.hstack(each) / divisor
        return self._use(scalar.reciprocal(a, b, self.bound(a, ABOVE), other))

    def _is_squares(self, node: cp.Expression) -> bool:
        """Whether the node is a nonnegative combination of squared affine expressions."""
        if self.tree.is_affine(node):
            return False
        if squared_entries(self.tree, node):
            return True
        moving = [argument for argument in node.args if not self.tree.is_constant(argument)]
        linear = self.tree.is_linear_atom(node) and node.is_nonneg() and node.is_convex()
        return linear and all(map(self._is_squares, moving))

    def _weighted(self, node: cp.Expression, side: int) -> cp.Expression:
        if not self.tree.is_linear_atom(node):
            raise _not_entry_by_entry(self.tree, node)
        position = int(self.tree.is_constant(node.args[0]))
        moving, factor = node.args[position], node.args[1 - position]
        if direction := self._direction(node, position):
            return self._with_moving(
                node, position, self.bound(moving, side * direction), direction
            )
        value, parts = self.tree.data.of(factor).value, []
        if np.iscomplexobj(value):
            raise FormError(f"Cannot bound {describe(node)}: its constant factor is complex.")
        if type(node) is DivExpression:
            node, value = multiply(moving, factor), 1 / value
        for sign in (1, -1):
            arguments = [cp.Constant(np.where(sign * value > 0, value, 0.0))] * 2
            arguments[position] = self.bound(moving, side * sign)
            parts.append(node.copy(arguments))
        return AddExpression(parts)

    def _direction(self, node: cp.Expression, position: int) -> int:
        """+1 if the atom increases in this argument, −1 if it decreases, 0 if that is not known."""
        if type(node) in (multiply, MulExpression, DivExpression):
            factor = node.args[1 - position]
            if factor.is_complex():
                return 0
            if self.tree.data.of(factor).varies:
                return presumed_sign(factor)
            value = self.tree.data.of(factor).value
            return 1 if value.min() >= 0 else -1 if value.max() <= 0 else 0
        return 0 if type(node) is cp.imag else monotonicity(node, position)

    def _with_moving(
        self, node: cp.Expression, position: int, moving: cp.Expression, direction: int
    ) -> cp.Expression:
        """A linear atom on another argument, with its constant factor's sign made known."""
        arguments = list(node.args)
        arguments[position] = moving
        if type(node) in (multiply, MulExpression, DivExpression):
            factor = node.args[1 - position]
            if not (factor.is_nonneg() if direction > 0 else factor.is_nonpos()):
                self.signs.append(Sign(unbroadcast(factor), "weight", node, sign=direction))
                arguments[1 - position] = (nonneg_wrap if direction > 0 else nonpos_wrap)(factor)
        return node.copy(arguments)

    def _slope_sign(self, node: cp.Expression, position: int) -> int:
        """As `_direction`, but a square or a norm is monotone where its argument keeps a sign."""
        if direction := self._direction(node, position):
            return direction
        is_even = _is_even(node, position)
        return self._sign(node.args[position], "argument", node) if is_even else 0

    def _composed(self, node: cp.Expression, side: int) -> cp.Expression:
        """An atom of the right curvature, on bounds of its arguments."""
        arguments = list(node.args)
        for position, argument in enumerate(node.args):
            if self.tree.is_affine(argument):
                continue
            if direction := self._slope_sign(node, position):
                stand_in = self.bound(argument, side * direction)
                if _is_even(node, position):
                    stand_in = (nonneg_wrap if direction > 0 else nonpos_wrap)(stand_in)
            elif _is_even(node, position):
                high, low = self.bound(argument, ABOVE), self.bound(argument, BELOW)
                stand_in = nonneg_wrap(cp.maximum(high, -low))
            else:
                raise _not_monotone(self.tree, node, argument)
            arguments[position] = stand_in
        return with_arguments(node, arguments)

    def _tangent(self, node: cp.Expression, side: int) -> cp.Expression:
        moving = [i for i, argument in enumerate(node.args) if not self.tree.is_constant(argument)]
        curved = node.is_atom_convex() or node.is_atom_concave()
        if not (curved and has_tangent(node, moving)):
            flaw = (
                "its entries share their arguments" if curved else "it has no curvature of one sign"
            )
            raise FormError(
                f"Cannot bound {describe(node)} from {'below' if side == BELOW else 'above'}: "
                f"{flaw}, so fpkit has no tangent for it."
            )
        stand_ins = []
        for position in moving:
            if self.tree.is_affine(argument := node.args[position]):
                stand_ins.append(StandIn(position, argument, 0))
                continue
            direction = self._slope_sign(node, position)
            for sign in (direction,) if direction else (1, -1):
                stand_ins.append(StandIn(position, self.bound(argument, side * sign), sign))
        for small, large, equality in filter(None, map(sides, own_domain(node))):
            if not (equality or type(node) is cp.log or self.tree.is_affine(room := large - small)):
                self.domains += [] if self.ranges.is_nonneg(room) else [room]
        return self._use(tangent(node, stand_ins))

    def _use(self, bound: Bound) -> cp.Expression:
        self.bounds.append(bound)
        return bound.expression


def _is_even(node: cp.Expression, position: int) -> bool:
    """Whether the atom grows with the modulus of each entry of a real argument, as a norm does."""
    if not node.args[position].is_real() or node.is_atom_affine():
        return False

    def given(**sign: bool) -> cp.Expression:
        arguments = list(node.args)
        arguments[position] = cp.Variable(node.args[position].shape, **sign)
        return node.copy(arguments)

    return given(nonneg=True).is_incr(position) and given(nonpos=True).is_decr(position)


def _not_entry_by_entry(tree: Tree, node: cp.Expression) -> FormError:
    """The refusal of a matrix ratio, a gram or a complex expression that is no part of a term."""
    inner = node.args[0] if isinstance(node, HermitianAtom | Rates) else node
    if isinstance(node, HermitianAtom) and tree.is_affine(inner):
        return FormError(
            f"Cannot bound {describe(node)} entry by entry. A matrix ratio or gram must stand in "
            "log_det, tr_inv, matrix_frac, lambda_min, trace or a >> constraint."
        )
    return _not_affine(tree, node, inner)


def _not_affine(tree: Tree, node: cp.Expression, part: cp.Expression) -> FormError:
    if (culprit := tree.unfactored(part)) is None:
        return FormError(
            f"Cannot bound {describe(node)} in all its variables at once: it multiplies them, and "
            "has a bound in one block at a time only. The conic step does not take blocks."
        )
    if isinstance(culprit, HermitianAtom) and tree.is_affine(culprit.args[0]):
        return _not_entry_by_entry(tree, culprit)
    return FormError(
        f"Cannot bound {describe(node)}: {describe(culprit)} is not affine in any one variable."
    )


def _not_monotone(tree: Tree, node: cp.Expression, argument: cp.Expression) -> FormError:
    if argument.is_complex():
        return _not_affine(tree, node, argument)
    return FormError(
        f"Cannot bound {describe(node)}: it is not monotone in each entry of "
        f"{describe(argument)}, which is not affine."
    )


def _in_ratio(refusal: FormError, ratio: cp.Expression) -> FormError:
    return FormError(f"{refusal} It stands in {describe(ratio)}.")
