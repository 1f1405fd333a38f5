"""Sums of matrix terms as a fused stage."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fpkit import tuning
from fpkit.errors import DomainError
from fpkit.linalg import EPS, SINGLE_EPS, Array
from fpkit.program.operations import Memo
from fpkit.program.sums.matrix import InverseFree, MatrixObjective, MatrixState
from fpkit.program.sums.quadratic_bound import Quadratic
from fpkit.program.sums.stage import FusedStage
from fpkit.program.sums.terms import Kind


@dataclass(eq=False)
class MatrixSums(FusedStage[Quadratic]):
    """The sums, with the noise in all rates multiplied by `noise`.

    The memo holds the points, and an array of their states: None where a denominator is singular.
    """

    sums: MatrixObjective
    noise: float = 1.0

    def __post_init__(self) -> None:
        stack, self.is_batched = self.sums.stack, False
        self.count, self.cost = self.sums.constants.size, tuning.FUSED_OVERHEAD + stack.work
        if stack.work >= tuning.TINY_WORK:
            blocks = len(stack.sources)
            self.threads = blocks if stack.work >= tuning.THREAD_WORK * blocks else 1

    def evaluate(self, *operands: Array) -> tuple[Array, Memo]:
        (points,) = operands
        values, states = np.empty((len(points), self.count)), np.empty(len(points), object)
        for member, point in enumerate(points):
            try:
                states[member] = state = self._state(point)
                values[member] = state.totals
            except (DomainError, np.linalg.LinAlgError):
                values[member] = np.nan
        return values, (points, states)

    def gradient(self, memo: Memo, position: int, gradient: Array) -> Array:
        points, states = memo
        found = np.empty((*gradient.shape[:-1], points.shape[-1]))
        for index in np.ndindex(gradient.shape[:-1]):
            state: MatrixState | None = states.item(index[-1])
            half = np.nan if state is None else state.weighted(gradient[index]).half_gradient
            np.multiply(2, half, out=found[index])
        return found

    def curvature(self, memo: Memo, position: int, gradient: Array, curvature: Array) -> Array:
        """None is diagonal: the bound's `preconditioner` inverts all of it."""
        return np.zeros(memo[0].shape)

    def bound(self, memo: Memo, weights: Array) -> Quadratic:
        return self.state(memo).weighted(weights)

    def scales(self, memo: Memo) -> Array:
        undefined = np.full(self.count, np.nan)
        return np.array([undefined if state is None else state.scales for state in memo[1]])

    def precision(self, memo: Memo) -> float:
        is_single = any(state and state.objective.stack.is_single for state in memo[1])
        return SINGLE_EPS if is_single else EPS

    def is_stiff(self, memo: Memo) -> bool:
        return self.state(memo).is_stiff

    def signals(self, memo: Memo) -> list[Array]:
        return self.state(memo).signal_strengths()

    @property
    def has_poles(self) -> bool:
        ratios = (family for family in self.sums.stack.families if family.kind is not Kind.PENALTY)
        return not all(family.noise_floors.all() for family in ratios)

    def denominators(self, memo: Memo) -> Array:
        found = [state and state.noiseless_denominators() for state in memo[1]]
        return np.array(np.broadcast_arrays(*(np.nan if own is None else own for own in found)))

    def inverse_free(self, memo: Memo, rule: str) -> Callable[[Array, Memo], Quadratic]:
        bounds = InverseFree(self.state(memo), rule)
        return lambda points, known: bounds.bound(points[0], self.state(known), points is known[0])

    @staticmethod
    def state(memo: Memo) -> MatrixState:
        """That of the first member."""
        return memo[1][0]

    def _state(self, point: Array) -> MatrixState:
        return self.sums.at(point, self.noise)


class SingleFirst(MatrixSums):
    """For one climb of a large model: single precision, which halves the time, while it serves.

    From the first value that lies too near the one before, it stays in double.
    """

    def __init__(self, sums: MatrixObjective, single: MatrixObjective, level: float) -> None:
        super().__init__(sums)
        self.single: MatrixObjective | None = single
        self.level = level

    def _state(self, point: Array) -> MatrixState:
        if self.single is not None:
            try:
                state = self.single.at(point)
                if abs(state.value - self.level) > tuning.LEAST_SINGLE_GAIN * state.scale:
                    self.level = state.value
                    return state
            except np.linalg.LinAlgError:
                pass
            self.single = None
        return self.sums.at(point)
