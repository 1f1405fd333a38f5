"""Plain steps, and steps with Nesterov's extrapolation."""

from collections.abc import Callable, Iterator
from itertools import count
from typing import Any

import numpy as np

from fpkit.errors import DomainError
from fpkit.linalg import Array
from fpkit.solver.protocols import Objective, Step

#: The bound around a point, given the latest state, which may be the state at that point.
BoundAt = Callable[[Array, Any], Any]


def momentum(age: Any) -> Any:
    """The weight of the last move, `age` steps after a restart."""
    return age / (age + 1)


def try_at(objective: Objective, point: Array) -> Any:
    """The state at a speculative point, or None if the objective is not defined there."""
    try:
        state = objective.at(point)
    except (DomainError, np.linalg.LinAlgError):
        return None
    return state if np.isfinite(state.value) else None


def plain(objective: Objective, step: Step, state: Any, bound_at: BoundAt) -> Iterator[Any]:
    """Bound, maximise, repeat: the paper's Algorithms 1 and 2."""
    while True:
        state = objective.at(step.maximise(bound_at(state.point, state)))
        yield state


def nesterov(objective: Objective, step: Step, state: Any, bound_at: BoundAt) -> Iterator[Any]:
    """The paper's Algorithm 3, which does not restart, and so is not monotone."""
    previous = state.point
    for iteration in count(1):
        ahead = state.point
        if iteration > 3:
            ahead = objective.extrapolate(ahead, previous, (iteration - 3) / iteration)
        previous, state = state.point, objective.at(step.maximise(bound_at(ahead, state)))
        yield state


def restarted(objective: Objective, step: Step, state: Any) -> Iterator[Any]:
    """Extrapolation that never lowers the objective.

    The iterates are the extrapolated points themselves, projected, so that one evaluation serves
    both the test and the next bound. When one is worse than its predecessor, the plain step takes
    its place and the momentum starts again.
    """
    previous, age = state.point, 0
    while True:
        stepped, ahead = step.maximise(state.surrogate), None
        if age:
            point = objective.extrapolate(stepped, previous, momentum(age))
            ahead = try_at(objective, step.region.project(point))
        if ahead is not None and ahead.value >= state.value:
            state, age = ahead, age + 1
        else:
            state, age = objective.at(stepped), 1
        previous = stepped
        yield state
