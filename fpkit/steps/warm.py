"""The exact step by Cholesky factorisations, for large blocks that each have their own ball."""

import numpy as np

from fpkit.linalg import Array, energy, precision
from fpkit.program.sums.block import Block
from fpkit.program.sums.curvature import Curvature
from fpkit.program.sums.quadratic_bound import Quadratic
from fpkit.program.sums.terms import TermStack
from fpkit.sets.region import Region
from fpkit.steps.exact import ExactStep
from fpkit.threads import each

#: A first-order correction finishes the search once it would change η by less than this fraction.
_NEAR = 0.25
_MOST_FACTORISATIONS = 5


class WarmStep(ExactStep):
    """An eigendecomposition costs as much as five inversions, and η changes little between steps.

    So this inverts L + η I at the last η, and corrects the solution to first order. What error
    remains is of second order in the change of η, and so vanishes as the iterates settle. A slack
    budget, or a curvature that is nearly singular, is left to the eigendecomposition.
    """

    def __init__(self, region: Region, stack: TermStack) -> None:
        super().__init__(region, stack)
        balls = [ball for shares in self.shares.values() for ball, _ in shares]
        alone = len(set(balls)) == len(balls) == len(self.shares) and min(balls, default=-1) >= 0
        self.applies = alone and not self.flat.size and bool(self.budgets.all())
        self.multipliers: dict[Block, float] = {}

    def maximise(self, quadratic: Quadratic) -> Array:
        if self.applies and not any(curvature.is_thin for curvature in quadratic.curvatures):
            point = np.empty_like(quadratic.point)
            if all(each(lambda piece: self._search(piece, quadratic, point), quadratic.curvatures)):
                return point
            self.applies = False
        return super().maximise(quadratic)

    def _search(self, curvature: Curvature, quadratic: Quadratic, point: Array) -> bool:
        block, matrix = curvature.block, curvature.matrix
        budget = float(self.budgets[self.shares[block][0][0]])
        here, half_gradient = (
            block.read(x).T.astype(matrix.dtype) for x in (quadratic.point, quadratic.half_gradient)
        )
        multiplier = self.multipliers.get(block) or (energy(half_gradient) / budget) ** 0.5
        for _ in range(_MOST_FACTORISATIONS):
            if not multiplier > 100 * precision(matrix) * matrix.trace().real:
                break
            inverse = curvature.inverse(multiplier).T
            solution = here + (half_gradient - multiplier * here) @ inverse
            derivative, used = solution @ inverse, energy(solution)
            change = used * ((used / budget) ** 0.5 - 1) / float(np.vdot(solution, derivative).real)
            if abs(change) <= _NEAR * multiplier:
                self.multipliers[block] = multiplier + change
                fall = float(np.vdot(solution, derivative).real) / used
                block.write(point, (solution - change / (1 + change * fall) * derivative).T)
                point[block.index] *= (budget / energy(point[block.index])) ** 0.5
                return True
            multiplier = max(multiplier + change, multiplier / 8)
        return False
