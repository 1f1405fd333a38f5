"""Rounds of L-BFGS in the auxiliary variables, for a sum of rates at a high SINR."""

from dataclasses import replace
from time import perf_counter

import numpy as np

from fpkit import tuning
from fpkit.linalg import Array
from fpkit.program.sums.regression import Downlink
from fpkit.sets.region import Region
from fpkit.solver.iterates import ProgramIterates
from fpkit.solver.method import Phase
from fpkit.steps.receivers import InTheReceivers


class ReceiverRounds(Phase[ProgramIterates]):
    """From one point. SQP takes over once a round gains next to nothing, and tests the point.

    The first rounds are short, and have the noise multiplied by each of the `noises` in turn.
    """

    def __init__(
        self,
        downlink: Downlink,
        region: Region,
        deadline: float,
        noises: list[float],
        start: ProgramIterates,
    ) -> None:
        self.downlink, self.region, self.deadline = downlink, region, deadline
        self.noises, self.iterates, self.ascends = list(noises), start, not noises

    @property
    def name(self) -> str:
        return "continuation" if self.noises else "L-BFGS in the receivers"

    def step(self, moving: Array, kept: Array | None) -> None:
        old, downlink, noise = (
            self.iterates,
            self.downlink,
            self.noises.pop(0) if self.noises else 1,
        )
        climber = InTheReceivers(replace(downlink, noise_roots=noise**0.5 * downlink.noise_roots))
        iterations = tuning.RECEIVER_ITERATIONS[noise > 1]
        try:
            beams = climber.climbed(
                downlink.read(old.points)[0], iterations, lambda: perf_counter() > self.deadline
            )
        except np.linalg.LinAlgError:
            self.is_spent = True
            return
        new = old.moved_to(self.region.project(downlink.written(beams[None], self.region.size)))
        self.iterates = new if new.values[0] >= old.values[0] or noise > 1 else old
        gains = self.iterates.values - old.values
        self.is_spent = (gains <= tuning.LEAST_ROUND_GAIN * old.scales) & (noise == 1)

    def residuals(self) -> Array:
        return np.full(1, np.inf)
