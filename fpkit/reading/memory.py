"""What a model keeps from one solve to the next."""

import cvxpy as cp
import numpy as np

from fpkit.linalg import Array, dense, energy


class Memory:
    def __init__(self, parameters: list[cp.Parameter]) -> None:
        self.parameters = parameters
        #: What later stages have derived from the model, by the function that derives it.
        self.derived: dict[object, object] = {}
        #: The seconds that solves must still take before an answer is checked again.
        self.audit_debt: float | None = None
        self._solution: Array | None = None
        self._values: list[Array] = []

    def remember(self, solution: Array) -> None:
        """Note a solution, and the parameters' values that it belongs to."""
        self._solution = solution.copy()
        self._values = [dense(parameter.value).copy() for parameter in self.parameters]

    def change_since_solved(self, point: Array) -> float | None:
        """If the point is the last solution, the largest relative change in a parameter since."""
        if self._solution is None or not np.array_equal(self._solution, point):
            return None
        pairs = zip(self._values, (dense(p.value) for p in self.parameters), strict=True)
        changes = (energy(new - old) / (energy(old) or energy(new) or 1.0) for old, new in pairs)
        return max(changes, default=0.0) ** 0.5
