"""Phases of minorisation-maximisation, whose bounds a closed-form step maximises."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fpkit import tuning
from fpkit.linalg import Array
from fpkit.program.evaluation import Evaluation
from fpkit.program.operations import Memo
from fpkit.program.sums.stage import FusedStage
from fpkit.sets.region import Region
from fpkit.sets.stationarity import Stationarity
from fpkit.solver.iterates import ProgramIterates
from fpkit.solver.method import Phase
from fpkit.steps.base import Step

#: The weights of a lone objective.
ALONE = np.ones(1)
#: Algorithm 3 extrapolates by max(1 − 3 / τ, 0) in iteration τ.
NESTEROV_DELAY = 3


def momentum(age: float | Array) -> Array:
    """The weight of the last move, `age` steps after a restart."""
    return np.asarray(age / (age + 1))


def maximised(step: Step, here: Evaluation, weights: Array = ALONE) -> Array:
    """The maximisers of the bounds that touch a fused stage's weighted sums."""
    return np.atleast_2d(step.maximise(_fused(here).bound(here.fused_memo, weights)))


def _fused(here: Evaluation) -> FusedStage:
    assert here.program.fused is not None
    return here.program.fused


class MmPhase(Phase[ProgramIterates]):
    def __init__(
        self, maximiser: Step, spans: list[slice], region: Region, start: ProgramIterates
    ) -> None:
        self.maximiser, self.region, self.iterates = maximiser, region, start
        self.measure = Stationarity(spans, region, len(start.points))
        self.previous, self.count = start.points, 0

    @property
    def name(self) -> str:
        return f"{self.maximiser.name} MM"

    def residuals(self) -> Array:
        iterates = self.iterates
        return self.measure.residual(iterates.points, iterates.gradients(), iterates.scales)

    def _arrive(self, there: Evaluation) -> None:
        self.iterates, self.count = ProgramIterates(there), self.count + 1
        if self.count == 1:  # the start itself may be of any size
            self.measure.note(there.points, self.iterates.scales)


class PaperSteps(MmPhase):
    """The paper's algorithms as printed, from one point: bound, maximise, repeat.

    Algorithms 2 and 3 have a curvature `rule` for bounds that need no large inverse. Algorithm 3
    `extrapolates`, and since it never restarts it is not monotone.
    """

    def __init__(self, *common: Any, rule: str | None, extrapolates: bool) -> None:
        super().__init__(*common)
        here = self.iterates.here
        inverse_free = _fused(here).inverse_free(here.fused_memo, rule) if rule else None
        self.bound_at: Callable[[Array, Memo], Any] = inverse_free or self._touching
        self.extrapolates, self.ascends = extrapolates, not rule

    def step(self, moving: Array, kept: Array | None) -> None:
        here, iteration = self.iterates.here, self.count + 1
        centre = here.fused_memo[0]
        if self.extrapolates and iteration > NESTEROV_DELAY:
            weight = (iteration - NESTEROV_DELAY) / iteration
            centre = _fused(here).extrapolate(centre, self.previous, weight)
        self.previous = here.points
        stepped = self.maximiser.maximise(self.bound_at(centre, here.fused_memo))
        self._arrive(here.at(np.atleast_2d(stepped)))

    def _touching(self, centre: Array, known: Memo) -> Any:
        here = self.iterates.here
        memo = known if centre is known[0] else here.at(centre).fused_memo
        return _fused(here).bound(memo, ALONE)


class RestartedSteps(MmPhase):
    """MM steps with extrapolation, for as long as they make long strides.

    The iterates are the extrapolated points themselves, projected, so that one evaluation serves
    both the test and the next bound. When one is worse than its predecessor, the plain step takes
    its place and the momentum starts again.
    """

    def __init__(self, *common: Any) -> None:
        super().__init__(*common)
        self.ages = np.zeros((len(self.previous), 1))

    def step(self, moving: Array, kept: Array | None) -> None:
        if kept is not None:
            self._keep(kept)
        here, levels = self.iterates.here, self.iterates.values[:, None]
        ahead = stepped = maximised(self.maximiser, here)
        if self.count:
            ahead = _fused(here).extrapolate(stepped, self.previous, momentum(self.ages))
            ahead = self.region.project(ahead)
        there = here.at(ahead)
        if (worse := ~(there.outputs >= levels)).any() and self.count:
            there = here.at(np.where(worse, stepped, ahead))
        if (lost := ~(there.outputs >= levels)).any():  # to rounding, or at a pole
            there = here.at(np.where(lost, here.points, there.points))
        self.previous, self.ages = stepped, np.where(worse, 1, self.ages + 1)
        self._arrive(there)

        gains = self.iterates.values - levels[:, 0]
        is_stiff = self.count >= tuning.STEPS_BEFORE_STIFF and _fused(there).is_stiff(
            there.fused_memo
        )
        is_late = is_stiff or self.count >= tuning.MOST_MM_STEPS
        self.is_spent = (gains <= tuning.LEAST_MM_GAIN * self.iterates.scales) | is_late

    def _keep(self, members: Array) -> None:
        self.iterates = ProgramIterates(self.iterates.here.take(members))
        self.previous, self.ages = self.previous[members], self.ages[members]
        self.measure.keep(members)
