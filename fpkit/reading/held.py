"""One block of a model as a model of its own, with the other variables held at a point."""

from collections.abc import Sequence

import cvxpy as cp

from fpkit.expressions.rewriting import on_sides, replacing
from fpkit.linalg import Array
from fpkit.reading.model import Model, model_of


def held(model: Model, block: Sequence[cp.Variable], point: Array) -> Model:
    """The model in the variables of `block`, which has the same values as the whole one.

    Every other variable becomes a constant of the same name, with its value at `point`.
    Constraints that are left without a variable are dropped.
    """
    moving = {variable.id for variable in block}
    constants = {
        id(variable): cp.Constant(value, name=variable.name())
        for variable, value in model.layout.by_variable(point).items()
        if variable.id not in moving
    }
    if not constants:
        return model

    hold, stated = replacing(constants), model.constraints[: len(model.stated.constraints)]
    kept = (c for c in stated if any(variable.id in moving for variable in c.variables()))
    return model_of(hold(model.written), model.sense, on_sides(hold, kept))
