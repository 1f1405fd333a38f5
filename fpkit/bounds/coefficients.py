"""The numbers in a CVXPY bound that change with the point at which it touches."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from fpkit.expressions.calculus import Values
from fpkit.expressions.rewriting import substitution
from fpkit.linalg import Array

#: Which way an expression is bounded: by a concave function below it, or a convex one above.
BELOW, ABOVE = 1, -1


class Coefficient(cp.Parameter):
    """A parameter of fpkit's own, as opposed to the user's."""

    def set(self, value: Any) -> None:
        self.save_value(np.asarray(value, float).reshape(self.shape))


class ComplexCoefficient:
    """A coefficient that is complex if need be, kept as two real ones."""

    def __init__(self, shape: tuple[int, ...], is_complex: bool) -> None:
        self.real = Coefficient(shape)
        self.imag = Coefficient(shape) if is_complex else None
        self.expression = self.real if self.imag is None else self.real + 1j * self.imag

    def set(self, value: Array) -> None:
        self.real.set(value.real)
        if self.imag is not None:
            self.imag.set(value.imag)


class Bound:
    """A CVXPY expression with coefficients, and the update that makes it touch at a point.

    The update returns the transform's auxiliary variables. `rule` names the transform, and
    `parts` holds the expressions that its formula speaks of.
    """

    def __init__(
        self,
        rule: str,
        expression: cp.Expression,
        update: Callable[[Values], dict[str, Any]],
        *parts: cp.Expression,
    ) -> None:
        self.rule, self.expression, self.update, self.parts = rule, expression, update, parts


def frozen(expression: cp.Expression) -> cp.Expression:
    """The expression with its coefficients' present values as constants."""
    freeze = substitution(lambda x: cp.Constant(x.value) if type(x) is Coefficient else None)
    return freeze(expression)
