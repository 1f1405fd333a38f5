"""How far a point misses a list of CVXPY constraints, in any units."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, SOC

from fpkit.expressions.calculus import Evaluator, Values
from fpkit.expressions.layout import Layout
from fpkit.expressions.nodes import sides
from fpkit.linalg import Array, hermitian_part
from fpkit.sets.region import Region

#: A point is feasible if no constraint is missed by more than this fraction of its terms' sizes.
FEASIBLE = 1e-7


class Constraints:
    """Some constraints, and the `region` of those among them that can be projected on."""

    def __init__(self, layout: Layout, region: Region, members: list[cp.Constraint]) -> None:
        self.layout, self.region, self.members = layout, region, members
        self.evaluator = Evaluator(layout)

    def violation(self, values: Values) -> float:
        """The most by which one is missed, relative to the sizes of its terms."""
        sizes = self.layout.sizes(values.point)
        return max((missed_by(values, member, sizes) for member in self.members), default=0.0)

    def violation_at(self, point: Array) -> float:
        return self.violation(self.evaluator.at(point))

    def cleaned(self, point: Array, sizes: Array) -> Array:
        """A solver's point, which is good to a fraction of `sizes`, put into the region.

        A variable that the constraints force to zero comes back as noise, which misses them by all
        of its own size. It is made zero where that helps.
        """
        point = self.region.project(point)
        noise = self.layout.sizes(point) < 1e-7 * sizes
        if not noise.any():
            return point
        return min(point, self.region.project(np.where(noise, 0.0, point)), key=self.violation_at)


def missed_by(values: Values, constraint: cp.Constraint, sizes: Array) -> float:
    """The miss as a share of the constraint's terms, if the point's coordinates have `sizes`."""
    if not constraint.size:
        return 0.0
    if parts := sides(constraint):
        small, large, equality = parts
        with np.errstate(invalid="ignore"):
            miss = values[small] - values[large]
        miss = np.abs(miss) if equality else miss.real
        if (miss <= 0).all():
            return 0.0
        return largest_share(miss, values.magnitude(small, sizes) + values.magnitude(large, sizes))
    if isinstance(constraint, cp.FiniteSet):
        entries, levels = (values[argument].ravel() for argument in constraint.args)
        return largest_share(np.abs(entries[:, None] - levels).min(axis=1), np.abs(levels).max())
    if isinstance(constraint, PSD):  # CVXPY's residual drops the imaginary part
        matrix = values[constraint.expr] / diagonal_units(values, constraint.expr, sizes)
        if not np.isfinite(matrix).all():
            return np.inf
        return max(0.0, -float(np.linalg.eigvalsh(hermitian_part(matrix)).min()))
    unit = cone_unit(values, constraint, sizes)
    return _cone_miss(constraint, [values[argument] / unit for argument in constraint.args])


def cone_unit(values: Values, cone: cp.Constraint, sizes: Array) -> float:
    return float(max(values.magnitude(argument, sizes).max() for argument in cone.args)) or 1.0


def _cone_miss(cone: cp.Constraint, arguments: list[Array]) -> float:
    """About how far the arguments must move inwards to lie in the cone.

    CVXPY's own residuals solve a problem for most cones, and drop imaginary parts.
    """
    holds = next(test for kind, test in _CONES.items() if isinstance(cone, kind))
    with np.errstate(all="ignore"):
        return next((shift for shift in _SHIFTS if holds(cone, shift, *arguments).all()), np.inf)


def _in_second_order_cone(cone: SOC, shift: float, t: Array, x: Array) -> Array:
    return np.linalg.norm(x, axis=cone.axis if x.ndim > 1 else None) <= t.real.ravel() + shift


def _in_exponential_cone(cone: cp.ExpCone, shift: float, x: Array, y: Array, z: Array) -> Array:
    return (y + shift > 0) & (x - shift <= (y + shift) * np.log((z + shift) / (y + shift)))


def _in_power_cone(cone: cp.PowCone3D, shift: float, x: Array, y: Array, z: Array) -> Array:
    alpha = np.reshape(cone.alpha.value, x.shape if cone.alpha.size > 1 else ())
    return np.abs(z) <= (x + shift) ** alpha * (y + shift) ** (1 - alpha)


def _in_long_power_cone(cone: cp.PowConeND, shift: float, w: Array, z: Array) -> Array:
    return np.abs(z) <= np.prod((w + shift) ** cone.alpha.value, axis=cone.axis)


_SHIFTS = (0.0, *(2.0**exponent for exponent in range(-40, 3)))
_CONES: dict[type, Callable[..., Array]] = {
    SOC: _in_second_order_cone,
    cp.ExpCone: _in_exponential_cone,
    cp.PowCone3D: _in_power_cone,
    cp.PowConeND: _in_long_power_cone,
}


def diagonal_units(values: Values, matrix: cp.Expression, sizes: Array) -> Array:
    """Divisors that bring a matrix's diagonal near one, and keep the signs of its eigenvalues."""
    magnitude = values.magnitude(matrix, sizes)
    diagonal = np.diagonal(magnitude, axis1=-2, axis2=-1)
    roots = np.sqrt(np.where(diagonal > 0, diagonal, magnitude.max() or 1.0))
    return roots[..., :, None] * roots[..., None, :]


def largest_share(miss: Array, size: Array) -> float:
    """The largest positive part of miss / size; infinite if a miss is not a number."""
    with np.errstate(all="ignore"):
        relative = np.where(miss <= 0, 0.0, miss / size)
    return float(np.nan_to_num(relative, nan=np.inf).max())
