"""One block of a model as a model of its own, with the other variables held at a point."""

from collections.abc import Sequence

import cvxpy as cp

from fpkit.expressions.tree import substitute, with_arguments
from fpkit.linalg import Array
from fpkit.reading.model import Model, model_of


def held(model: Model, block: Sequence[cp.Variable], point: Array) -> Model:
    """The model in the variables of `block`, which has the same values as the whole one.

    Every other variable becomes a constant of the same name, with its value at `point`.
    Constraints that are left without a variable are dropped.
    """
    moving = {variable.id for variable in block}
    constants = {
        variable.id: cp.Constant(value, name=variable.name())
        for variable, value in model.layout.by_variable(point).items()
        if variable.id not in moving
    }
    if not constants:
        return model

    def hold(root: cp.Expression) -> cp.Expression:
        return substitute(
            root, lambda x: constants.get(x.id) if isinstance(x, cp.Variable) else None
        )

    constraints = [
        with_arguments(constraint, [hold(side) for side in constraint.args])
        for constraint in model.constraints[: len(model.stated.constraints)]
        if any(variable.id in moving for variable in constraint.variables())
    ]
    return model_of(hold(model.written), model.sense, constraints)
