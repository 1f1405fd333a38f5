"""Drop the bounds of a phase that may go all the way round, and wrap it into them afterwards.

A phase that rests at 0 ≤ θ, and would gain just below 2π, is stationary but far from best.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.unary_operators import NegExpression

from fpkit.caching import cached
from fpkit.expressions.jacobians import is_selection
from fpkit.expressions.nodes import sides, sides_of
from fpkit.expressions.tree import post_order
from fpkit.linalg import EPS, Array
from fpkit.reductions.base import Answer, Formulation, Reduction

_WAVES = cp.nlp.sin, cp.nlp.cos


class Angles(Reduction):
    def accepts(self) -> bool:
        return bool(self.starts)

    def apply(self) -> Formulation:
        return self.problem.dropping(self.idle)

    def invert(self, answer: Answer) -> Answer:
        """The bounds cost nothing, so their dual values are zero."""
        points, duals = answer.points.copy(), self.problem.renumbered(answer.duals, self.idle)
        for variable, start in self.starts:
            span = self.problem.layout.span(variable)
            points[:, span] = start + (points[:, span] - start) % (2 * np.pi)
        if answer.is_stationary:
            for position, constraint in enumerate(self.problem.constraints):
                duals.setdefault(position, np.zeros(constraint.size))
        return replace(answer, points=points, duals=duals)

    @cached
    def idle(self) -> set[int]:
        """The positions of the phases' bounds."""
        return {position for variable, _ in self.starts for position in self._bounds[id(variable)]}

    @cached
    def starts(self) -> list[tuple[cp.Variable, Array]]:
        """The phases, each with where its turn starts."""
        problem, found = self.problem, []
        if not _has_waves(problem):
            return []
        bounds = {k for own in self._bounds.values() for k in own}
        others = [c for k, c in enumerate(problem.constraints) if k not in bounds]
        for variable in phases_among(problem, others):
            if id(variable) in self._bounds:
                lower, upper = np.full((2, variable.size), [[-np.inf], [np.inf]])
                for side, limit in self._bounds[id(variable)].values():
                    value = np.broadcast_to(limit.value, variable.shape).ravel(order="F")
                    if side:
                        upper = np.minimum(upper, value)
                    else:
                        lower = np.maximum(lower, value)
                if (upper - lower >= 2 * np.pi * (1 - 8 * EPS)).all():
                    found.append((variable, np.where(lower > -np.inf, lower, upper - 2 * np.pi)))
        return found

    @cached
    def _bounds(self) -> dict[int, dict[int, tuple[int, cp.Expression]]]:
        """By a variable's id and the position: 0 for a lower bound or 1, and the constant."""
        found: dict[int, dict[int, tuple[int, cp.Expression]]] = {}
        for position, parts in enumerate(map(sides, self.problem.constraints)):
            for side in (0, 1) if parts and not parts[2] else ():
                assert parts is not None
                variable, limit = parts[:2] if side else parts[1::-1]
                is_fixed = self.problem.tree.is_constant(limit) and not limit.parameters()
                if isinstance(variable, cp.Variable) and is_fixed and limit.size <= variable.size:
                    found.setdefault(id(variable), {})[position] = side, limit
        return found


def _has_waves(problem: Formulation) -> bool:
    return any(type(node) in _WAVES for node in problem.tree.nonlinear)


def phases_among(problem: Formulation, constraints: list[cp.Constraint]) -> list[cp.Variable]:
    """The variables to which a whole turn can be added, for all that these constraints say."""
    used = set(map(id, _uses([problem.objective, *sides_of(constraints)])[1]))
    return [variable for variable in problem.layout.variables if id(variable) not in used]


def positions_among(problem: Formulation) -> list[cp.Variable]:
    """The variables under a sine or a cosine that are no plain phases, and so make many peaks."""
    if not _has_waves(problem):
        return []
    inner = post_order(_uses(problem.expressions)[0], set())
    return [leaf for leaf in inner if isinstance(leaf, cp.Variable)]


def _uses(roots: list[cp.Expression]) -> tuple[list[cp.Expression], list[cp.Variable]]:
    """What stands in angles beside plain phases, and the variables that are used as no phase."""
    stack, seen = [(root, False) for root in roots], set()
    in_angles, otherwise = [], []
    while stack:
        node, is_angle = stack.pop()
        if (id(node), is_angle) in seen:
            continue
        seen.add((id(node), is_angle))
        is_shift = is_selection(node) or type(node) in (cp.AddExpression, NegExpression)
        if is_angle and node.args and not is_shift:
            in_angles.append(node)
        if isinstance(node, cp.Variable) and not is_angle:
            otherwise.append(node)
        stack += [(arg, type(node) in _WAVES or (is_angle and is_shift)) for arg in node.args]
    return in_angles, otherwise
