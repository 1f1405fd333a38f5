"""Auxiliary variables that the user has set, and the bounds that they give."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import cvxpy as cp
import numpy as np

from fpkit.bounds.coefficients import Bound
from fpkit.errors import DataError, OptionError, ShapeError
from fpkit.expressions.calculus import Values
from fpkit.expressions.definite import is_hermitian
from fpkit.expressions.layout import Layout
from fpkit.linalg import Array, adjoint, inner
from fpkit.program.sums.matrix import MatrixState
from fpkit.program.sums.quadratic_bound import Quadratic
from fpkit.program.sums.terms import Kind
from fpkit.reading.terms import Term

#: Γ, unless the term is a trace, and Y.
Pair = tuple[Array | None, Array]

_SETTABLE = "Gamma", "Y", "y", "Z", "lambda"


class Chosen:
    """Hands out the user's values in the order of the terms."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        if not isinstance(given, Mapping):
            raise OptionError("auxiliaries must map names, such as 'Gamma', to their values.")
        self.given, self._taken = given, Counter[str]()

    def __bool__(self) -> bool:
        return bool(self.given)

    def instead_of(self, name: str, best: Array) -> Array:
        """The next value under this name; the `best` one if there is none."""
        if name not in self.given:
            return best
        if not isinstance(values := self.given[name], list | tuple | np.ndarray):
            raise OptionError(f"auxiliaries[{name!r}] must be a list, with a value for each term.")
        self._taken[name] += 1
        if self._taken[name] > len(values):
            return best  # which `check_all_taken` reports
        value = _shaped(f"{name}[{self._taken[name] - 1}]", values[self._taken[name] - 1], best)
        if name == "Gamma" and not (is_hermitian(value) and np.linalg.eigvalsh(value)[0] > -1):
            raise DataError("Each I + Gamma must be Hermitian and positive definite.")
        if name == "y" and (np.iscomplexobj(value) or (value < 0).any()):
            raise DataError("Each y must be real and nonnegative.")
        return value

    def pair(self, gamma: Array | None, receiver: Array) -> Pair:
        gamma = None if gamma is None else self.instead_of("Gamma", gamma)
        return gamma, self.instead_of("Y", receiver)

    def by_variable(self, name: str, layout: Layout, best: Array) -> Array:
        """A point's coordinates, with the user's in the variables that have them."""
        if not isinstance(values := self.given.get(name, {}), Mapping):
            raise OptionError(f"auxiliaries[{name!r}] must map variables to their values.")
        found = best.copy()
        for variable, value in values.items():
            if not isinstance(variable, cp.Variable) or variable not in layout:
                raise OptionError(f"auxiliaries[{name!r}] has {variable}, which does not move.")
            own = layout.value(variable, found)
            value = _shaped(name, np.full(own.shape, value) if np.ndim(value) == 0 else value, own)
            own[...] = value * (1 + 1j) if name == "lambda" and variable.is_complex() else value
        return found

    def ceilings(self, layout: Layout, least: Array, best: Array) -> Array:
        if ((found := self.by_variable("lambda", layout, best)) < (1 - 1e-9) * least).any():
            raise DataError(
                f"lambda is too small for a bound. The curvature reaches {least.max():.6g}."
            )
        return found

    def set_scalars(self, bound: Bound, values: Values) -> dict[str, Any]:
        """Update a bound. A scalar ratio gets the parts for which the user's y is best."""
        found = bound.update(values)
        if "y" not in found or "y" not in self.given:
            return found
        y, (a, b) = self.instead_of("y", found["y"]), bound.parts
        if bound.rule != "quadratic" and not y.all():
            raise DataError("For this ratio y must be positive.")
        above, below = np.maximum(values[a].real, 0), values[b].real
        if bound.rule == "quadratic":
            above, below = y**2, np.ones(y.shape)
        elif bound.rule == "squared":  # whose tangent fixes the numerator
            below = np.where(above > 0, np.sqrt(above) / y, below)
        else:
            above = np.sqrt(below) / y
        return bound.update(cast(Values, _Parts(a, above, below)))

    def check_all_taken(self, auxiliaries: dict[str, Any]) -> None:
        for name, values in self.given.items():
            if name not in _SETTABLE or name not in auxiliaries:
                known = ", ".join(x for x in _SETTABLE if auxiliaries.get(x))
                raise OptionError(f"This bound has no {name!r} to set. It has: {known or 'none'}.")
            if not isinstance(values, Mapping) and len(values) != self._taken[name]:
                raise ShapeError(
                    f"{name} is given {len(values)} values, for {self._taken[name]} terms."
                )


def _shaped(name: str, value: Any, like: Array) -> Array:
    array = np.asarray(value)
    if array.dtype.kind not in "biufc" or not np.isfinite(array).all():
        raise DataError(f"{name} must hold finite numbers.")
    if np.squeeze(array).shape != np.squeeze(like).shape:
        raise ShapeError(f"{name} has the shape {array.shape}, and should have {np.shape(like)}.")
    if np.iscomplexobj(array) and not np.iscomplexobj(like):
        if array.imag.any():
            raise DataError(f"{name} must be real, as its term is.")
        array = array.real
    return array.reshape(np.shape(like)).astype(np.result_type(like))


class _Parts:
    """Stands in for the values of a ratio's numerator and denominator."""

    def __init__(self, numerator: cp.Expression, above: Array, below: Array) -> None:
        self.numerator, self.above, self.below = numerator, above, below

    def __getitem__(self, node: cp.Expression) -> Array:
        return self.above if node is self.numerator else self.below


class Loose(NamedTuple):
    """A quadratic bound with its value at the point, in the place of a state's own."""

    point: Array
    value: float
    scale: float
    minoriser: Quadratic


def loosened(state: MatrixState, pairs: dict[Any, Pair], values: Values) -> Loose:
    """log det C + d − tr(C E) for a rate, with C = I + Γ and the error covariance E of Y.

    For a trace it is 2 Re tr(Yᴴ A) − tr(Yᴴ B Y).
    """
    value, stacks = state.value, list[Any]()
    for family, part in zip(state.families, state.evaluated, strict=True):
        if family.kind is Kind.PENALTY:
            stacks.append((*part.bounds[1:], None))
            continue
        gradients, roots = [], []
        for term in cast(list[Term], family.terms):
            (gamma, Y), A, B = pairs[term], values[term.numerator()], values[term.denominator()]
            quotient, unit = adjoint(A) @ np.linalg.solve(B, A), np.eye(A.shape[1])
            if gamma is None:
                gradient = root = Y
                change = 2 * inner(Y, A) - inner(Y, B @ Y) - np.trace(quotient).real
            else:
                factor, miss = np.linalg.cholesky(unit + gamma), unit - adjoint(Y) @ A
                root, weighted = Y @ factor, adjoint(factor) @ miss
                gradient = root @ weighted
                change = np.linalg.slogdet(unit + gamma)[1] - np.linalg.slogdet(unit + quotient)[1]
                change += len(unit) - inner(weighted, weighted) - inner(root, B @ root)
            value += float(term.weight.value.real * change)
            gradients.append(gradient)
            roots.append(root)
        stacks.append((np.array(gradients), np.array(roots), None))
    bound = state.objective.bound(state.point, state.fractions, stacks)
    return Loose(state.point, value, state.scale, bound)
