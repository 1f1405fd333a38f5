"""Eliminate the variables that only stand for a minimum or a maximum, as t in: max t, rate ≥ t."""

from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.index import index

from fpkit.caching import cached
from fpkit.expressions.jacobians import numbered, sources
from fpkit.expressions.layout import Layout
from fpkit.expressions.nodes import Probe, monotonicity, reshaped, sides, unbroadcast
from fpkit.expressions.rewriting import replacing
from fpkit.expressions.tree import post_order
from fpkit.linalg import Array
from fpkit.reductions.base import Answer, Formulation, Reduction


class Limit(NamedTuple):
    """The constraint at `position` holds these `entries` of a variable against an expression."""

    position: int
    entries: Array  # of the constraint's shape
    expression: cp.Expression


class Epigraph(NamedTuple):
    """A variable that its `limits` hold from above if `sense` is 1, and from below if it is −1."""

    variable: cp.Variable
    sense: int
    limits: list[Limit]

    def extremum(self) -> cp.Expression:
        """What the variable is at best. It and each limit are probed."""
        parts = []
        for position, entries, expression in self.limits:
            spread = cp.vec(expression, order="F")[
                np.broadcast_to(numbered(expression.shape), entries.shape).ravel(order="F")
            ]
            parts.append(Probe(spread, f"limit {position}"))
        owners = np.concatenate([limit.entries.ravel(order="F") for limit in self.limits])
        groups = np.argsort(owners, kind="stable").reshape(self.variable.size, -1)
        best = (cp.min if self.sense > 0 else cp.max)(cp.hstack(parts)[groups], axis=1)
        return reshaped(Probe(best, f"variable {self.variable.id}"), self.variable.shape)


class Epigraphs(Reduction):
    """Each such variable is replaced by its extremum, and its limits are dropped."""

    def accepts(self) -> bool:
        return bool(self.found)

    def apply(self) -> Formulation:
        extrema = {id(epigraph.variable): epigraph.extremum() for epigraph in self.found}
        return self.problem.dropping(self.idle).rewritten(replacing(extrema), self.layout)

    def restrict(self, point: Array) -> Array:
        return point[self.coordinates]

    def invert(self, answer: Answer) -> Answer:
        """A limit's dual value is the derivative in its probe."""
        points = np.empty((len(answer.points), self.problem.layout.size))
        points[:, self.coordinates] = answer.points
        duals = self.problem.renumbered(answer.duals, self.idle)
        for variable, sense, limits in self.found:
            points[:, self.problem.layout.span(variable)] = answer.probed[f"variable {variable.id}"]
            for limit in limits:
                if (derivative := duals.get(f"limit {limit.position}")) is not None:
                    duals[limit.position] = sense * derivative
        return replace(answer, points=points, duals=duals)

    @cached
    def found(self) -> list[Epigraph]:
        return _epigraphs(self.problem)

    @cached
    def layout(self) -> Layout:
        gone = {epigraph.variable.id for epigraph in self.found}
        return Layout(v for v in self.problem.layout.variables if v.id not in gone)

    @cached
    def coordinates(self) -> Array:
        """Those that stay."""
        return np.r_[tuple(map(self.problem.layout.span, self.layout.variables))]

    @cached
    def idle(self) -> set[int]:
        """The positions of the limits."""
        return {limit.position for epigraph in self.found for limit in epigraph.limits}


def _epigraphs(problem: Formulation) -> list[Epigraph]:
    """Those that the objective presses against limits that are not all affine, and nothing else."""
    limits: dict[tuple[int, int], list[Limit]] = {}
    variables, others = {}, list[cp.Expression]()
    for position, constraint in enumerate(problem.constraints):
        parts = sides(constraint)
        bare = [] if parts is None or parts[2] else [_bare(side) for side in parts[:2]]
        if parts is None or sum(found is not None for found in bare) != 1:
            others += constraint.args
            continue
        side = int(bare[0] is None)
        variable, entries = next(filter(None, bare))
        spread = np.broadcast_to(entries, np.broadcast_shapes(parts[0].shape, parts[1].shape))
        limit = Limit(position, spread, parts[0] if side else parts[1])
        limits.setdefault((variable.id, 1 - 2 * side), []).append(limit)
        variables[variable.id] = variable
        others.append(limit.expression)
    found = []
    for (key, sense), own in limits.items():
        opposed, variable = limits.get((key, -sense), []), variables[key]
        counts = np.bincount(
            np.concatenate([x.entries.ravel() for x in own]), minlength=variable.size
        )
        if (
            not all(problem.tree.is_affine(limit.expression) for limit in own)
            and all(sense > 0 and limit.expression.is_zero() for limit in opposed)
            and np.ptp(counts) == 0
            and _directions(problem.objective, variable) == {sense * problem.sense}
            and not any(node is variable for node in post_order(others, set()))
        ):
            found.append(Epigraph(variable, sense, own))
    return found


def _bare(node: cp.Expression) -> tuple[cp.Variable, Array] | None:
    """The real variable of which the node is all or some entries, and those entries."""
    node = unbroadcast(node)
    variable = node.args[0] if type(node) is index else node
    if not isinstance(variable, cp.Variable) or variable.is_complex():
        return None
    entries = numbered(node.shape)
    return variable, entries if variable is node else sources(node)[entries]


def _directions(root: cp.Expression, variable: cp.Variable) -> set[int]:
    """For each way from the root to the variable: 1 if it rises, −1 if it falls, 0 if unknown."""
    directions: dict[int, set[int]] = {id(variable): {1}}
    for node in post_order([root], set()):
        for position, argument in enumerate(node.args):
            if inner := directions.get(id(argument)):
                outer = monotonicity(node, position)
                directions.setdefault(id(node), set()).update(outer * sign for sign in inner)
    return directions.get(id(root), set())
