"""Kinks that have a flat side, on which the gradient hides what could be gained beyond them.

A maximum of f and a constant that is made large, as a secrecy rate pos(R − R_eve) is, stays at the
constant wherever f is below it. Every such point is stationary. With f in the kink's place the
problem is *opened*: it has no plateau, and the same values beyond it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import cvxpy as cp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.elementwise.elementwise import Elementwise

from fpkit.caching import cached
from fpkit.expressions.calculus import Evaluator
from fpkit.expressions.nodes import monotonicity, sides
from fpkit.expressions.rewriting import rewriting, with_arguments
from fpkit.expressions.tree import post_order
from fpkit.linalg import Array
from fpkit.reading.model import Model, model_of, once_per_model

#: The direction in which a kink must be pressed for its flat side to be a trap.
_TRAPPED = {cp.maximum: 1, cp.max: 1, cp.minimum: -1, cp.min: -1}


class Plateau(NamedTuple):
    """A kink is at its constant `level` where `sense` times its `moving` part is no more."""

    sense: int
    moving: cp.Expression
    level: cp.Expression


class Plateaus:
    """Those of the problem as it was stated. It is false if there are none."""

    def __init__(self, model: Model) -> None:
        self.problem, self.tree = model.stated, model.tree
        has_kinks = any(type(node) in _TRAPPED for node in self.tree.nonlinear)
        self.found = dict(self._plateaus()) if has_kinks else {}

    def __bool__(self) -> bool:
        return bool(self.found)

    def hold(self, point: Array) -> bool:
        """Whether some entry of a kink is on its flat side."""
        values = Evaluator(self.problem.layout).at(point)
        return any(
            (sense * (values[moving] - values[level]) <= 0).any()
            for sense, moving, level in self.found.values()
        )

    @cached
    def opened(self) -> Model:
        """It has the same variables. Its data need a refresh after parameters have changed."""
        problem = self.problem.rewritten(rewriting(self._opened))
        return model_of(problem.objective, problem.sense, list(problem.constraints))

    def _opened(self, node: cp.Expression, arguments: list[cp.Expression]) -> cp.Expression:
        """A function that is monotone only for the sign that the kink gave is left out too."""
        if id(node) in self.found:
            fresh = self._split(with_arguments(node, arguments))
            return _shaped((fresh or self.found[id(node)]).moving, node)
        if arguments and not isinstance(node, AffAtom) and type(node) not in _TRAPPED:
            direction = _monotonicity(node, 0)
            if direction and node.args[0].is_nonneg() and not arguments[0].is_nonneg():
                inner = arguments[0] if isinstance(node, Elementwise) else cp.sum(arguments[0])
                return _shaped(direction * inner, node)
        return with_arguments(node, arguments)

    def _plateaus(self) -> Iterator[tuple[int, Plateau]]:
        """By id. A direction is 1 where a node is wanted large, −1 if small, and 0 if unknown."""
        problem = self.problem
        roots = [(problem.objective, problem.sense)]
        for small, large, equality in filter(None, map(sides, problem.constraints)):
            roots += [] if equality else [(small, -1), (large, 1)]
        directions: dict[int, set[int]] = {}
        for root, direction in roots:
            directions.setdefault(id(root), set()).add(direction)
        for node in reversed(list(post_order([root for root, _ in roots], set()))):
            if self.tree.is_affine(node):
                continue
            own = directions[id(node)]
            for position, argument in enumerate(node.args):
                inner = {direction * _monotonicity(node, position) for direction in own}
                directions.setdefault(id(argument), set()).update(inner)
            if own & {0, _TRAPPED.get(type(node))} and (plateau := self._split(node)):
                yield id(node), plateau

    def _split(self, node: cp.Expression) -> Plateau | None:
        if (sense := _TRAPPED.get(type(node))) is None:
            return None
        parts = node.args
        if is_reduction := type(node) in (cp.max, cp.min):
            parts = parts[0].args if type(parts[0]) is Hstack and node.size == 1 else []

        def extremum(some: list[cp.Expression]) -> cp.Expression:
            if is_reduction:
                return type(node)(cp.hstack(some))
            return type(node)(*some) if len(some) > 1 else some[0]

        moving = [part for part in parts if not self.tree.is_constant(part)]
        constants = [part for part in parts if self.tree.is_constant(part)]
        return (
            Plateau(sense, extremum(moving), extremum(constants)) if moving and constants else None
        )


plateaus_of = once_per_model(Plateaus)


def _monotonicity(node: cp.Expression, position: int) -> int:
    """A quotient is presumed to be of positive numbers."""
    if type(node) is DivExpression and not node.args[1 - position].is_nonpos():
        return 1 - 2 * position
    return monotonicity(node, position)


def _shaped(part: cp.Expression, node: cp.Expression) -> cp.Expression:
    return part if part.shape == node.shape else cp.broadcast_to(part, node.shape)
