"""What a batch reports."""

from collections import Counter
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from fpkit.errors import OptionError
from fpkit.expressions.describe import describe
from fpkit.expressions.layout import Layout
from fpkit.linalg import Array
from fpkit.solver.result import Plan


@dataclass(frozen=True, eq=False, repr=False)
class BatchResult:
    """The outcome of :func:`fpkit.solve_batch`. Every array has one entry for each draw.

    Attributes
    ----------
    values : ndarray
        As :attr:`Result.value`; NaN for a draw that was refused.
    statuses : ndarray of str
        As :attr:`Result.status`, or ``"refused"`` where :func:`solve` would raise an error.
    stop_reasons : ndarray of str
        The same in words. For a refused draw this is the error's message.
    iterations, stationarity : ndarray
    plan : Plan
        Its reason says whether the draws were solved together or one by one.
    """

    values: Array
    statuses: Array
    stop_reasons: Array
    iterations: Array
    stationarity: Array
    plan: Plan
    _layout: Layout
    _points: Array

    def solution(self, variable: cp.Variable) -> Array:
        """The variable's values, of shape (draws, \\*variable.shape); NaN where there is none."""
        if variable not in self._layout:
            name = describe(variable) if isinstance(variable, cp.Expression) else repr(variable)
            raise OptionError(
                f"{name} is not a variable of this problem. To evaluate an expression, take the "
                "solutions of its variables."
            )
        entries = self._points[:, self._layout.span(variable)].copy()
        entries = entries.view(complex) if variable.is_complex() else entries
        backwards = entries.reshape(len(entries), *variable.shape[::-1])
        return backwards.transpose(0, *range(variable.ndim, 0, -1))

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        counts = ", ".join(f"{n} {status}" for status, n in Counter(self.statuses).most_common())
        finite = self.values[np.isfinite(self.values)]
        mean = f", mean value {finite.mean():.8g}" if finite.size else ""
        return f"BatchResult({counts or 'no draws'}{mean})"
