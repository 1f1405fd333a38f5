"""Single precision for the early iterations of a large model, where it halves the time."""

from typing import Any

import numpy as np

from fpkit.linalg import Array
from fpkit.transforms.matrix import MatrixObjective, MatrixState

#: Single precision gives values to about 1e-7 of the scale, so it serves while gains exceed this.
LEAST_GAIN = 2e-6
#: It is not used above this ratio of received power to noise.
_STRONGEST = 3e3


class RoughFirst:
    """The objective in single precision until progress is too fine for it, then in double."""

    def __init__(self, start: MatrixState) -> None:
        self.exact, self.extrapolate = start.objective, start.objective.extrapolate
        self.level, self.misses = start.value, 0
        network = self.exact.network
        self.rough: MatrixObjective | None = None
        if network.is_large and network.suits_single(start.point, _STRONGEST):
            self.rough = MatrixObjective(network.single, self.exact.constants, self.exact.linear)

    def at(self, point: Array) -> Any:
        if self.rough is not None:
            try:
                state = self.rough.at(point)
                if abs(state.value - self.level) > LEAST_GAIN * state.scale:
                    self.level = max(self.level, state.value)
                    return state
            except np.linalg.LinAlgError:
                pass
            self.rough = None
        return self.exact.at(point)
