"""All variables as one real vector, the point that the solver moves."""

from collections.abc import Iterable

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from fpkit.errors import DataError, MissingValueError
from fpkit.linalg import Array, dense


class Layout:
    """Where each variable lies in the point.

    A variable is stored column by column, with real and imaginary parts interleaved, so that a
    stretch of the point can be viewed as a complex matrix without a copy.
    """

    def __init__(self, variables: Iterable[cp.Variable]) -> None:
        self.variables = list(variables)
        self._spans: dict[int, slice] = {}
        self._widths = {v.id: 2 if v.is_complex() else 1 for v in self.variables}
        self.size = 0
        for variable in self.variables:
            start, self.size = self.size, self.size + variable.size * self.width(variable)
            self._spans[variable.id] = slice(start, self.size)

    def __contains__(self, variable: object) -> bool:
        return isinstance(variable, cp.Variable) and variable.id in self._spans

    def width(self, variable: cp.Variable) -> int:
        """Real coordinates for each entry."""
        return self._widths[variable.id]

    def span(self, variable: cp.Variable) -> slice:
        return self._spans[variable.id]

    @property
    def spans(self) -> list[slice]:
        return list(self._spans.values())

    @property
    def is_complex(self) -> Array:
        """For each coordinate, whether it is a part of a complex entry."""
        counts = [span.stop - span.start for span in self.spans]
        return np.repeat([width == 2 for width in self._widths.values()], counts)

    def coordinates(self, variable: cp.Variable, entries: Array) -> Array:
        """The coordinates of these entries, of shape (entries, width)."""
        width = self.width(variable)
        return self.span(variable).start + width * entries[:, None] + np.arange(width)

    def value(self, variable: cp.Variable, point: Array) -> Array:
        """A view of the variable's part of the point."""
        part = point[self.span(variable)]
        if self.width(variable) == 2:
            part = part.view(complex)
        return part.reshape(variable.shape, order="F")

    def current(self) -> Array:
        """The variables' values, with NaN where a variable has none."""
        point = np.empty(self.size)
        for variable in self.variables:
            if variable.value is None:
                point[self.span(variable)] = np.nan
                continue
            self.value(variable, point)[...] = self._usable(variable)
            if not np.isfinite(point[self.span(variable)]).all():
                raise DataError(
                    f"The value of {variable.name()} holds NaN or infinity. "
                    "Give it a finite start, or set its .value to None."
                )
        return point

    def complete(self) -> Array:
        """The variables' values, all of which must be set."""
        if unset := [v.name() for v in self.variables if v.value is None]:
            raise MissingValueError(
                f"A bound is built at the variables' values, but {', '.join(unset[:5])} has none. "
                "Set .value, or solve the problem first."
            )
        return self.current()

    def store(self, point: Array | None) -> None:
        """As CVXPY does, a variable that is declared diagonal gets a sparse value."""
        for variable in self.variables:
            value = None if point is None else self.value(variable, point).copy()
            if value is not None and variable.attributes["diag"] and value.ndim == 2:
                value = sparse.diags_array(value.diagonal())
            variable.save_value(value)

    def sizes(self, point: Array) -> Array:
        """For each coordinate, the largest coordinate of its variable."""
        sizes = np.empty_like(point)
        for span in self._spans.values():
            sizes[..., span] = np.abs(point[..., span]).max(axis=-1, keepdims=True)
        return sizes

    def by_variable(self, point: Array) -> dict[cp.Variable, Array]:
        return {variable: self.value(variable, point).copy() for variable in self.variables}

    def expression(self) -> cp.Expression:
        """The point as a CVXPY expression in the variables."""
        parts = []
        for variable in self.variables:
            entries = cp.vec(variable, order="F")
            if self.width(variable) == 2:
                entries = cp.vec(cp.vstack([cp.real(entries), cp.imag(entries)]), order="F")
            parts.append(entries)
        return cp.hstack(parts)

    def _usable(self, variable: cp.Variable) -> Array:
        value = dense(variable.value)
        return value if self.width(variable) == 2 else value.real
