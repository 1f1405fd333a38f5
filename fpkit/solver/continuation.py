"""Continuation in the noise, for starts that fpkit picks.

At high SNR a step can only cancel interference: it barely turns a signal or moves power between
streams. With more noise it does both, so the first iterations solve easier problems.
"""

from collections.abc import Callable, Iterator

import numpy as np

from fpkit import tuning
from fpkit.linalg import Array
from fpkit.program.evaluation import Evaluation
from fpkit.program.program import Program
from fpkit.program.sums.matrix import MatrixObjective
from fpkit.program.sums.matrix_stage import MatrixSums
from fpkit.solver.iterates import ProgramIterates
from fpkit.solver.method import Phase

_ONE = np.ones(1, bool)


def noise_factors(snr: float) -> list[float]:
    """What each stage multiplies the noise by, for this ratio of received power to noise."""
    if not tuning.CONTINUATION_SNR <= snr < np.inf:
        return []
    stages = int(np.ceil(np.log(snr / tuning.FIRST_SNR) / np.log(tuning.NOISE_FACTOR)))
    return np.geomspace(snr / tuning.FIRST_SNR, 1, stages, endpoint=False).tolist()


class Continuation(Phase[ProgramIterates]):
    """Runs the `phases` for a few iterations at each noise. Its iterates have the true values."""

    name, ascends = "continuation", False

    def __init__(
        self,
        sums: MatrixObjective,
        noises: list[float],
        phases: list[Callable[[ProgramIterates], Phase[ProgramIterates]]],
        start: ProgramIterates,
    ) -> None:
        self.sums, self.phases, self.iterates = sums, phases, start
        self.path = self._path(noises, start.points)

    def step(self, moving: Array, kept: Array | None) -> None:
        points, self.is_spent = next(self.path)
        self.iterates = self.iterates.moved_to(points)

    def residuals(self) -> Array:
        """It does not aim at a stationary point of the true problem."""
        return np.full(1, np.inf)

    def _path(self, noises: list[float], points: Array) -> Iterator[tuple[Array, bool]]:
        """Each iterate, and whether it is the last."""
        for noise in noises:
            program = Program.of_fused(MatrixSums(self.sums, noise), points.size)
            before = ProgramIterates(Evaluation(program.bind(), points))
            for count, after in enumerate(self._climb(before), start=1):
                gain, before, points = (after.values - before.values)[0], after, after.points
                ends = gain <= tuning.LEAST_STAGE_GAIN * after.scales[0]
                ends = ends or count == tuning.STEPS_PER_STAGE
                yield points, ends and noise == noises[-1]
                if ends:
                    break

    def _climb(self, iterates: ProgramIterates) -> Iterator[ProgramIterates]:
        for begin in self.phases:
            phase = begin(iterates)
            while not np.any(phase.is_spent):
                phase.step(_ONE, None)
                yield (iterates := phase.iterates)
