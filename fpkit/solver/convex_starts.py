"""What a conic solver can do for a start: meet the convex constraints, or show that none can."""

from collections.abc import Callable
from contextlib import suppress
from time import perf_counter

import numpy as np

from fpkit.assembly.sums import matrix_sum
from fpkit.conic.nearest import central_point, nearest_feasible
from fpkit.conic.step import CONIC_LIMIT
from fpkit.errors import DomainError, LimitError, SolverError
from fpkit.expressions.calculus import Evaluator
from fpkit.expressions.describe import describe
from fpkit.expressions.tree import post_order
from fpkit.linalg import Array
from fpkit.reading.feasible import Constraints
from fpkit.reading.model import Model
from fpkit.solver.method import Method
from fpkit.solver.run import Clock

#: Without a start there is nothing to return, so its search may overrun the time limit by this.
_GRACE = 2.0


class ConvexStarts:
    """Points in the convex constraints and domains. `sizes` gives those of the coordinates."""

    def __init__(
        self, method: Method, solver: str, clock: Clock, sizes: Callable[[], Array]
    ) -> None:
        model, self.solver, self.sizes = method.model, solver, sizes
        convex = [c for c in model.constraints + model.domain if c.is_dcp()]
        self.convex = method.convex or Constraints(model.layout, method.region, convex)
        self.deadline = clock.deadline + _GRACE
        self._last: Array | None = None  # the feasible point that stands in for one not found

    def nearest(self, point: Array) -> Array:
        """Raises `Infeasible` if the solver proves that there is none."""
        layout = self.convex.layout
        sizes = layout.sizes(self.convex.region.project(point))
        if not sizes.all():
            sizes = np.where(sizes > 0, sizes, layout.sizes(self.sizes()))
        if self._last is not None and perf_counter() >= self.deadline:
            return self._last
        try:
            sizes = np.where(sizes > 0, sizes, 1.0)
            self._last = nearest_feasible(self.convex, point, sizes, self.solver, self.deadline)
        except SolverError:
            if self._last is None:
                raise
        return self._last

    def centre(self) -> Array | None:
        """A point well inside, for when all projections end on the edge of the domain."""
        return (
            central_point(self.convex, self.solver, self.deadline) if self.convex.members else None
        )

    def rule_out(self, point: Array) -> None:
        """Raise `Infeasible` if that can be proved at a moderate cost."""
        if point.size <= CONIC_LIMIT:
            with suppress(SolverError, LimitError):
                self.nearest(point)


def undefined(model: Model, point: Array, where: str) -> DomainError:
    """The refusal of a start, which names the smallest part that is not finite there."""
    if (sums := matrix_sum(model)) is not None:
        try:
            sums.at(point)
        except DomainError as singular:
            return singular
    values = Evaluator(model.layout).at(point)
    nodes = post_order(model.expressions, set())
    culprit = next((describe(x) for x in nodes if not np.isfinite(values[x]).all()), "The problem")
    return DomainError(
        f"{culprit} is not finite at {where}: a denominator is zero, or an argument is outside its "
        "domain. Give the variables a start at which it is."
    )
