"""Near a point, M ⪰ 0 is S = a small covariance, where S is a Schur complement of M.

In the eigenvectors of M at the point, its large eigenvalues stay positive nearby. What is left of
M on the few least is smooth, where the eigenvalues themselves have a kink whenever two meet.
"""

from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD

from fpkit import tuning
from fpkit.atoms import Ratio
from fpkit.expressions.calculus import Evaluator
from fpkit.expressions.layout import Layout
from fpkit.expressions.nodes import real_part
from fpkit.linalg import Array, adjoint, hermitian_part
from fpkit.reductions.base import Answer, Formulation, Reduction


class Deflated(NamedTuple):
    """The least eigenvectors of a constraint's matrix, the others, and the covariance."""

    least: Array
    rest: Array
    slack: cp.Variable


def matrix_inequalities(problem: Formulation) -> list[int]:
    """The positions of those that are not affine."""
    cones = ((k, c) for k, c in enumerate(problem.constraints) if isinstance(c, PSD))
    return [k for k, c in cones if c.expr.ndim == 2 and not problem.tree.is_affine(c.expr)]


class Deflation(Reduction):
    """A covariance's cone takes each constraint's position, and the equalities come last."""

    def __init__(self, problem: Formulation, point: Array) -> None:
        super().__init__(problem)
        values, self.parts = Evaluator(problem.layout).at(point), dict[int, Deflated]()
        for position in matrix_inequalities(problem):
            matrix = problem.constraints[position].expr
            vectors = np.linalg.eigh(hermitian_part(values[matrix]))[1]
            order = min(tuning.DEFLATED_ORDER, matrix.shape[0])
            slack = cp.Variable((order, order), "slack", complex=matrix.is_complex())
            self.parts[position] = Deflated(vectors[:, :order], vectors[:, order:], slack)
        self.layout = Layout([*problem.layout.variables, *(p.slack for p in self.parts.values())])
        self.complements = {position: self._complement(position) for position in self.parts}

    def accepts(self) -> bool:
        return bool(self.parts)

    def apply(self) -> Formulation:
        constraints = list(self.problem.constraints)
        for position, (_, _, slack) in self.parts.items():
            constraints[position], miss = slack >> 0, self.complements[position] - slack
            constraints += [slack == slack.H, real_part(cp.diag(miss)) == 0]
            constraints += [cp.upper_tri(miss) == 0] if slack.size > 1 else []
        return replace(self.problem, layout=self.layout, constraints=tuple(constraints))

    def restrict(self, point: Array) -> Array:
        found, values = np.resize(point, self.layout.size), Evaluator(self.problem.layout).at(point)
        for position, part in self.parts.items():
            self.layout.value(part.slack, found)[...] = hermitian_part(
                values[self.complements[position]]
            )
        return found

    def invert(self, answer: Answer) -> Answer:
        """A dual value Λ of the small cone is E Λ Eᴴ, where S = Eᴴ M E."""
        points, count = answer.points[:, : self.problem.layout.size], len(self.problem.constraints)
        duals = {k: dual for k, dual in answer.duals.items() if not isinstance(k, int) or k < count}
        values = Evaluator(self.problem.layout).at(points[0].copy())
        for position in self.parts.keys() & duals.keys():
            least, rest, _ = self.parts[position]
            turned = adjoint(rest) @ hermitian_part(values[self.problem.constraints[position].expr])
            basis = least - rest @ np.linalg.solve(turned @ rest, turned @ least)
            duals[position] = basis @ duals[position] @ adjoint(basis)
        return replace(answer, points=points, duals=duals)

    def _complement(self, position: int) -> cp.Expression:
        matrix, (least, rest, _) = self.problem.constraints[position].expr, self.parts[position]
        matrix = (matrix + matrix.H) / 2
        corner = adjoint(least) @ (beside := matrix @ least)
        return (
            corner - Ratio(adjoint(rest) @ beside, adjoint(rest) @ matrix @ rest)
            if rest.size
            else corner
        )
