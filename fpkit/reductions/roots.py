"""Replace variables by their square roots, in which a covariance or a power is a beamformer.

A root has its variable's shape and place in the point. It meets the variable's sign constraint by
its form, so that constraint's multiplier must be found and judged apart: see `solver/regrowth.py`.
"""

from abc import abstractmethod
from dataclasses import replace

import cvxpy as cp
import numpy as np

from fpkit.caching import cached
from fpkit.expressions.calculus import Evaluator
from fpkit.expressions.layout import Layout
from fpkit.expressions.rewriting import Change, replacing
from fpkit.linalg import Array
from fpkit.reductions.base import Answer, Formulation, Reduction, Root


class SquareRoots(Reduction):
    """The constraints that now hold by their form go, and those on the roots' signs come last."""

    @property
    @abstractmethod
    def roots(self) -> list[Root]:
        """Those whose images hold other variables of this list come last."""

    @abstractmethod
    def root_at(self, root: Root, point: Array) -> Array:
        """The root's value, at a point of the old problem."""

    @abstractmethod
    def with_multiplier(self, root: Root, multiplier: Array, duals: dict) -> None:
        """Put the multiplier of the root's square ≥ 0 among the dual values."""

    @property
    def idle(self) -> set[int]:
        """The positions of the constraints that hold by their form."""
        return set()

    def accepts(self) -> bool:
        return bool(self.roots)

    def apply(self) -> Formulation:
        rooted = self.problem.dropping(self.idle).rewritten(self.in_roots, self.layout)
        signs = (bound for root in self.roots for bound in root.variable.domain)
        return replace(rooted.adding(signs), roots=(*rooted.roots, *self.roots))

    def restrict(self, point: Array) -> Array:
        rooted = point.copy()
        for root in self.roots:
            self.layout.value(root.variable, rooted)[...] = self.root_at(root, point)
        return rooted

    def invert(self, answer: Answer) -> Answer:
        points, evaluator = answer.points.copy(), Evaluator(self.layout)
        for point, values in zip(points, map(evaluator.at, answer.points), strict=True):
            for root in self.roots:
                self.problem.layout.value(root.square, point)[...] = values[
                    self.in_roots(root.square)
                ]
        duals = self.problem.renumbered(answer.duals, self.idle)
        for root in (root for root in self.roots if root in duals):
            duals |= {k: np.zeros(self.problem.constraints[k].size) for k in self.idle - {*duals}}
            self.with_multiplier(root, duals[root], duals)
        return replace(answer, points=points, duals=duals)

    @property
    def changes(self) -> tuple[str, ...]:
        return tuple(root.wording for root in self.roots)

    @cached
    def layout(self) -> Layout:
        new = {root.square.id: root.variable for root in self.roots}
        return Layout(new.get(variable.id, variable) for variable in self.problem.layout.variables)

    @cached
    def in_roots(self) -> Change:
        images: dict[int, cp.Expression] = {}
        change = replacing(images)
        for root in self.roots:
            images[id(root.square)] = change(root.image)
        return change
