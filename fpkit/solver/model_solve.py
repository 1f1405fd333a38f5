"""What every call of `solve` on a model does, whether it climbs or searches among choices."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping

import cvxpy as cp

from fpkit.cvxpy_private import record_outcome, record_stats
from fpkit.errors import FPError
from fpkit.linalg import Array
from fpkit.reading.model import Model
from fpkit.solver.duals import store_dual
from fpkit.solver.options import Options
from fpkit.solver.result import Result
from fpkit.solver.run import Clock

#: As `problem.solver_stats` has it.
SOLVER_NAME = "FPKIT"


class ModelSolve(ABC):
    """It fills the problem's variables, dual values, status and statistics."""

    def __init__(self, problem: cp.Problem, model: Model, options: Options, clock: Clock) -> None:
        self.problem, self.model, self.options, self.clock = problem, model, options, clock
        self.layout, self.sense = model.layout, model.sense

    def result(self) -> Result:
        try:
            return self._result()
        except FPError:
            raise
        except BaseException:  # Ctrl-C, or an error in the callback
            self._keep_the_best()
            raise

    @abstractmethod
    def _result(self) -> Result: ...

    @abstractmethod
    def _keep_the_best(self) -> None:
        """Leave the best feasible point so far in the variables, if there is one."""

    @property
    @abstractmethod
    def _iterations(self) -> int: ...

    def _leave(self, status: str, value: float, duals: Mapping[Hashable, Array | None]) -> None:
        """A point that is not stationary has no dual values, and those of an earlier solve go."""
        for position, constraint in enumerate(self.problem.constraints):
            store_dual(constraint, duals.get(position))
        record_outcome(self.problem, self.layout.variables, status, value)
        record_stats(self.problem, SOLVER_NAME, self.clock.elapsed(), self._iterations)
