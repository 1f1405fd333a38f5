"""A CVXPY problem as nodes, in which everything has a symbol."""

from typing import NamedTuple

import cvxpy as cp
from cvxpy.constraints import PSD

from fpkit.expressions.jacobians import spread
from fpkit.expressions.nodes import sides
from fpkit.symbolic.deriving import algebra as al
from fpkit.symbolic.deriving.labelling import labelled
from fpkit.symbolic.deriving.lifting import Lifting
from fpkit.symbolic.deriving.names import Names
from fpkit.symbolic.deriving.nodes import Node
from fpkit.symbolic.deriving.terms import PrintedTerms
from fpkit.symbolic.deriving.tidying import tidied


class Written(NamedTuple):
    objective: Node
    relations: list[Node]
    #: The relations that are no simple sets, and so need bounds or multipliers.
    hard: list[Node]
    cones: list[cp.Constraint]
    terms: PrintedTerms
    #: For each variable's id, the letter under which it appears.
    letters: dict[int, str]


def written(problem: cp.Problem, simple: set[int], names: Names) -> Written:
    """`simple` holds the positions of the constraints that the solver projects on."""
    constraints = [*problem.constraints, *(c for x in problem.variables() for c in x.domain)]
    simple = simple | set(range(len(problem.constraints), len(constraints)))
    roots = [problem.objective.expr, *(side for c in constraints for side in c.args)]
    lifting = Lifting(roots, names)
    for small, large, _ in filter(None, map(sides, constraints)):
        if isinstance(large, cp.Variable) and small.is_constant() and small.is_nonneg():
            own = lifting.matrix(large).detail
            own.family.nonnegative.add(own.index)
    found = [_relations(lifting, constraint) for constraint in constraints]
    nodes = [lifting.matrix(roots[0]), *(relation for own in found for relation in own or ())]
    terms = PrintedTerms(labelled(tidied(nodes, names), names), names)
    objective, *relations = terms.roots
    positions = [position for position, own in enumerate(found) for _ in own or ()]
    hard = [x for x, k in zip(relations, positions, strict=True) if k not in simple and x.variables]
    cones = [c for c, own in zip(constraints, found, strict=True) if own is None]
    letters = {x.id: lifting.matrix(x).detail.family.name for x in problem.variables()}
    relations, hard = list(dict.fromkeys(relations)), list(dict.fromkeys(hard))
    return Written(objective, relations, hard, cones, terms, letters)


def _relations(lifting: Lifting, constraint: cp.Constraint) -> list[Node] | None:
    if isinstance(constraint, PSD) and constraint.args[0].ndim == 2:
        return [Node("relation", [lifting.matrix(constraint.args[0]), al.ZERO], detail="⪰")]
    if (found := sides(constraint)) is None:
        return None
    left, right, is_equality = found
    sign = "=" if is_equality else "≤"
    if left.is_constant():
        left, right, sign = right, left, sign.replace("≤", "≥")
    if not constraint.size:
        return []
    if is_equality and left.shape == right.shape and min(left.shape, default=0) > 1:
        wholes = [lifting.matrix(left), lifting.matrix(right)]
        if wholes[0].op != "table":
            return [Node("relation", wholes, detail=sign)]

    def entries(side: cp.Expression) -> list[Node]:
        if not side.shape and side.is_constant() and not side.parameters() and side.value == 0:
            return [al.ZERO] * constraint.size
        return [lifting.entry(side, int(place)) for place in spread(side, constraint)]

    return [
        Node("relation", pair, detail=sign)
        for pair in zip(entries(left), entries(right), strict=True)
    ]
