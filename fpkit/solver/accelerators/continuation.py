"""Continuation in the noise, for starts that fpkit picks.

At high SNR a step can only cancel interference: it barely turns a signal or moves power between
streams. With more noise it does both, so the first iterations solve easier problems.
"""

from collections.abc import Generator

import numpy as np

from fpkit.solver.accelerators.extrapolation import restarted
from fpkit.solver.protocols import Step
from fpkit.transforms.matrix import MatrixObjective, MatrixState

#: Continuation is used above this ratio of received power to noise, and starts from the second.
THRESHOLD, FIRST = 100.0, 1.0
STAGES_PER_DECADE, STEPS_PER_STAGE = 2, 5


class _Noisier:
    def __init__(self, objective: MatrixObjective, noise: float) -> None:
        self.at = lambda point: objective.at(point, noise)
        self.extrapolate = objective.extrapolate


def continuation(
    objective: MatrixObjective, step: Step, state: MatrixState
) -> Generator[MatrixState, None, MatrixState]:
    """Yields the true objective along the path, and returns its end."""
    strength = state.signal_to_noise()
    if strength < THRESHOLD:
        return state
    stages = int(np.ceil(STAGES_PER_DECADE * np.log10(strength / FIRST)))
    for noise in np.geomspace(strength / FIRST, 1, stages, endpoint=False):
        easier = restarted(_Noisier(objective, noise), step, state.with_noise(noise))
        for _ in range(STEPS_PER_STAGE):
            state = next(easier).with_noise(1.0)
            yield state
    return state
