"""Many starts of a power-control problem at once, as rows of one array."""

import numpy as np

from fpkit.linalg import Array
from fpkit.solver.accelerators.extrapolation import momentum
from fpkit.solver.loop import Clock, Run
from fpkit.solver.protocols import Step
from fpkit.transforms.power import PowerObjective

MOST_ITERATIONS = 200


def race(
    objective: PowerObjective, step: Step, points: Array, limit: int, clock: Clock
) -> list[Run]:
    """Restarted extrapolation from every row, until it is clear where each is heading."""
    state, previous, ages = objective.at(points), points, np.zeros((len(points), 1))
    values, times = [state.value], [clock.elapsed()]
    while len(values) <= min(limit, MOST_ITERATIONS) and not clock.is_up():
        stepped = step.maximise(state.surrogate)
        ahead = step.region.project(objective.extrapolate(stepped, previous, momentum(ages)))
        state = objective.at(ahead)
        if (worse := (state.value < values[-1])[:, None]).any():
            state = objective.at(np.where(worse, stepped, ahead))
        previous, ages = stepped, np.where(worse, 1, ages + 1)
        values.append(np.maximum(state.value, values[-1]))
        times.append(clock.elapsed())
        if (values[-1] - values[-2] <= 1e-7 * (values[-1] - values[0])).all():
            break
    return [
        Run(objective.at(point), history.tolist(), list(times))
        for point, history in zip(state.point, np.transpose(values), strict=True)
    ]
