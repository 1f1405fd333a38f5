"""The quadratic bound on a function whose second derivative changes sign, but is bounded."""

import cvxpy as cp
import numpy as np

from fpkit.bounds.coefficients import Bound, Coefficient
from fpkit.elementwise import ScalarFunction
from fpkit.expressions.calculus import Values
from fpkit.linalg import Array


def by_curvature(
    function: ScalarFunction,
    node: cp.Expression,
    low: cp.Expression,
    high: cp.Expression,
    side: int,
) -> Bound:
    """If |f″| ≤ M, then f(a) lies within M (a − å)² / 2 of its tangent at å.

    `low` and `high` are a concave and a convex bound on the argument a, or both a itself.
    """
    assert function.curvature is not None
    offset, centre = Coefficient(node.shape), Coefficient(node.shape)
    rise, fall = (Coefficient(node.shape, nonneg=True) for _ in range(2))
    distance = low - centre if low is high else cp.maximum(high - centre, centre - low, 0)
    below = offset + cp.multiply(rise, low) - cp.multiply(fall, high)  # of side · f
    below -= function.curvature / 2 * cp.square(distance)

    def update(values: Values) -> dict[str, Array]:
        at = values[node.args[0]].real
        derivative = side * function.first(at)
        centre.set(at)
        rise.set(np.maximum(derivative, 0))
        fall.set(np.maximum(-derivative, 0))
        offset.set(side * function.value(at) - derivative * at)
        return {}

    return Bound("bounded curvature", side * below, update, node)
