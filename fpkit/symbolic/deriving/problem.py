"""A model as nodes, in which everything has a symbol."""

from typing import NamedTuple

import cvxpy as cp
from cvxpy.constraints import PSD

from fpkit.expressions.jacobians import spread
from fpkit.expressions.nodes import as_norm, sides, sides_of
from fpkit.expressions.tree import post_order
from fpkit.reading.blocks import blocks_of
from fpkit.reading.model import Model
from fpkit.reductions.attributes import Attributes
from fpkit.reductions.base import reduce
from fpkit.reductions.schur import SchurComplements
from fpkit.reductions.spellings import Spellings
from fpkit.symbolic.deriving import algebra as al
from fpkit.symbolic.deriving.algorithm import Turn
from fpkit.symbolic.deriving.labelling import labelled
from fpkit.symbolic.deriving.lifting import Lifting
from fpkit.symbolic.deriving.names import Names
from fpkit.symbolic.deriving.nodes import Node
from fpkit.symbolic.deriving.terms import PrintedTerms
from fpkit.symbolic.deriving.tidying import tidied
from fpkit.symbolic.translating.bindings import given_name


class Written(NamedTuple):
    objective: Node
    relations: list[Node]
    #: The constraints that have no formula.
    cones: list[cp.Constraint]
    terms: PrintedTerms
    blocks: list[Turn]
    is_discrete: bool


class _KeepingNames(Spellings):
    """The solver's spellings, but for those that put a factor in the place of a named matrix."""

    def respelt(self, node: cp.Expression) -> cp.Expression | None:
        found = super().respelt(node)
        return found if found is not None and _named_data([node]) == _named_data([found]) else None


def _named_data(roots: list[cp.Expression]) -> set[int]:
    leaves = (node for node in post_order(roots, set()) if not node.args)
    return {
        id(x) for x in leaves if isinstance(x, cp.Parameter) or (x.is_constant() and given_name(x))
    }


def written(model: Model, names: Names) -> Written:
    problem, _ = reduce(model.stated, [Attributes, _KeepingNames, SchurComplements])
    constraints = list(map(as_norm, problem.constraints))
    roots = [problem.objective, *sides_of(constraints)]
    turns = {x.id: turn for turn, block in enumerate(blocks_of(model)) for x in block}
    lifting = Lifting(roots, names, turns)
    for small, large, _ in filter(None, map(sides, constraints)):
        if isinstance(large, cp.Variable) and small.is_constant() and small.is_nonneg():
            own = lifting.matrix(large).detail
            own.family.nonnegative.add(own.index)
    found = [_relations(lifting, constraint) for constraint in constraints]
    nodes = [lifting.matrix(roots[0]), *(relation for own in found for relation in own or ())]
    terms = PrintedTerms(labelled(tidied(nodes, names), names), names)
    objective, *relations = terms.roots
    cones = [c for c, own in zip(constraints, found, strict=True) if own is None]
    blocks = [Turn([]) for _ in blocks_of(model)]
    for family in (family for family in names.families if family.role == "variable"):
        (variable,) = next(iter(family.members.values())).variables
        blocks[turns[variable]].families.append(family)
    blocks = [block for block in blocks if block.families]
    return Written(
        objective, list(dict.fromkeys(relations)), cones, terms, blocks, model.is_discrete
    )


def _relations(lifting: Lifting, constraint: cp.Constraint) -> list[Node] | None:
    if isinstance(constraint, PSD) and constraint.args[0].ndim == 2:
        return [Node("relation", [lifting.matrix(constraint.args[0]), al.ZERO], detail="⪰")]
    if (found := sides(constraint)) is None:
        return None
    left, right, equality = found
    sign = "=" if equality else "≤"
    if left.is_constant():
        left, right, sign = right, left, sign.replace("≤", "≥")
    if not constraint.size:
        return []
    if equality and left.shape == right.shape and min(left.shape, default=0) > 1:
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
