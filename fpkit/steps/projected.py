"""The maximiser of the nonhomogeneous bound: a gradient step and a projection."""

from fpkit.linalg import Array, energy
from fpkit.program.sums.quadratic_bound import Quadratic
from fpkit.sets.region import Region

#: Where a surrogate has a gradient and no curvature, a step goes this many times the point's size.
FAR = 1e6


class ProjectedStep:
    """X = P(Z + (Λ − L Z) / λ), with one λ for all the coordinates that a set couples."""

    name = "projected"

    def __init__(self, region: Region, rule: str) -> None:
        self.region, self.rule = region, rule

    def ceilings(self, quadratic: Quadratic) -> Array:
        return self.region.level(quadratic.ceilings(self.rule))

    def maximise(self, quadratic: Quadratic) -> Array:
        point = quadratic.point
        half_gradient = quadratic.half_gradient
        ceilings = self.ceilings(quadratic)
        if not ceilings.all():
            flat = ceilings == 0
            ceilings[flat] = (
                energy(half_gradient[flat]) / (energy(point) or 1.0)
            ) ** 0.5 / FAR or 1.0
        return self.region.project(point + half_gradient / ceilings)
