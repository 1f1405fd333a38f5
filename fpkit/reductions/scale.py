"""Fix the scale of variables that can all be multiplied by any t > 0, and nothing changes.

Nonnegative variables move by factors, so along such a ray they would drift by many decades.
"""

import cvxpy as cp
import numpy as np
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.pnorm import Pnorm

from fpkit.atoms import Gram, Ratio
from fpkit.caching import cached
from fpkit.expressions.nodes import sides
from fpkit.expressions.tree import post_order
from fpkit.expressions.vetted import Role, role_of
from fpkit.linalg import Array
from fpkit.reductions.base import Formulation, Reduction

#: The degree of a zero, which is homogeneous of every degree, and of what is of none.
_ANY, _NONE = np.inf, np.nan
#: These have the degree that their arguments share.
_OF_DEGREE_ONE = (
    cp.abs,
    cp.max,
    cp.min,
    cp.maximum,
    cp.minimum,
    cp.norm1,
    cp.norm_inf,
    Pnorm,
    GeoMean,
)
#: The degrees of these in each of their arguments.
_DEGREES = {cp.quad_over_lin: (2, -1), Ratio: (2, -1), Gram: (2,)}


class FreeScale(Reduction):
    """No entry of theirs may exceed 1. Those bounds come last, and their multipliers are zero."""

    def accepts(self) -> bool:
        return bool(self.variables)

    def apply(self) -> Formulation:
        return self.problem.adding(variable <= 1 for variable in self.variables)

    def restrict(self, point: Array) -> Array:
        at, scaled = np.r_[tuple(map(self.problem.layout.span, self.variables))], point.copy()
        scaled[at] /= np.fmax.reduce(point[at], initial=1)
        return scaled

    @cached
    def variables(self) -> list[cp.Variable]:
        """The nonnegative variables, if they have a free scale together."""
        problem, parts = self.problem, [sides(c) for c in self.problem.constraints]
        signed = {id(large) for small, large, _ in filter(None, parts) if _is_zero(small)}
        found = [variable for variable in problem.layout.variables if id(variable) in signed]
        if not found or None in parts:
            return []
        degrees, seen = {id(variable): 1.0 for variable in found}, set[int]()

        def degree(root: cp.Expression) -> float:
            for node in post_order([root], seen):
                if id(node) not in degrees:
                    degrees[id(node)] = _degree(node, [degrees[id(a)] for a in node.args])
            return degrees[id(root)]

        shared = (
            _shared([degree(small), degree(large)]) for small, large, _ in filter(None, parts)
        )
        is_free = degree(problem.objective) == 0 and any(id(variable) in seen for variable in found)
        return found if is_free and not any(map(np.isnan, shared)) else []


def _is_zero(node: cp.Expression) -> bool:
    return type(node) is cp.Constant and node.is_zero()


def _degree(node: cp.Expression, arguments: list[float]) -> float:
    """d such that the node is multiplied by tᵈ, given those of its arguments."""
    if not any(arguments):
        return _ANY if _is_zero(node) else 0.0
    role = role_of(node.__class__)
    if role is Role.ADDITIVE or isinstance(node, _OF_DEGREE_ONE):
        return _shared(arguments)
    if role is Role.MULTILINEAR:
        return sum(arguments)
    if isinstance(node, cp.Power):
        return float(node.p.value) * arguments[0] if arguments[0] != _ANY else _NONE
    powers = (1, -1) if role is Role.QUOTIENT else _DEGREES.get(type(node))
    return float(np.dot(powers, arguments)) if powers and _ANY not in arguments else _NONE


def _shared(degrees: list[float]) -> float:
    distinct = set(degrees) - {_ANY} or {_ANY}
    return distinct.pop() if len(distinct) == 1 else _NONE
