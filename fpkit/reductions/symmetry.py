"""Which variables a problem holds Hermitian, and which of its matrices are so in consequence."""

import cvxpy as cp
import numpy as np

from fpkit.expressions.calculus import Evaluator
from fpkit.expressions.definite import is_hermitian
from fpkit.expressions.nodes import sides
from fpkit.linalg import hermitian_part
from fpkit.reductions.base import Formulation


def mirrored_variable(constraint: cp.Constraint) -> cp.Variable | None:
    """X, if the constraint says X = Xᴴ."""
    parts = sides(constraint)
    for variable, image in (parts[:2], parts[1::-1]) if parts and parts[2] else ():
        if not isinstance(variable, cp.Variable) or variable.ndim != 2:
            continue
        is_transposed, is_conjugated = False, False
        while type(image) in (cp.conj, cp.transpose):
            is_conjugated ^= type(image) is cp.conj
            is_transposed ^= type(image) is cp.transpose and image.axes != (0, 1)
            image = image.args[0]
        if image is variable and is_transposed and (is_conjugated or variable.is_real()):
            return variable
    return None


def is_hermitian_throughout(problem: Formulation, matrix: cp.Expression) -> bool:
    """By its value at a random point. One that is not finite there passes."""
    layout, point = problem.layout, np.random.default_rng(0).uniform(0.1, 1, problem.layout.size)
    mirrored = [mirrored_variable(constraint) for constraint in problem.constraints]
    for variable in layout.variables:
        value = layout.value(variable, point)
        if variable.attributes["diag"]:
            value *= np.eye(len(value))
        if any(variable is other for other in mirrored):
            value[...] = hermitian_part(value)
    found = np.atleast_2d(Evaluator(layout).at(point)[matrix])
    return not np.isfinite(found).all() or is_hermitian(found)
