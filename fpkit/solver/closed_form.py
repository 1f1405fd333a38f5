"""Algorithms whose steps need no conic solver."""

from collections.abc import Callable, Iterator
from typing import Any

from fpkit.linalg import Array
from fpkit.model.layout import Layout
from fpkit.solver.accelerators.continuation import continuation
from fpkit.solver.accelerators.extrapolation import BoundAt, nesterov, plain
from fpkit.solver.accelerators.precision import RoughFirst
from fpkit.solver.accelerators.quasi_newton import hybrid
from fpkit.solver.gauge import Gauge
from fpkit.solver.protocols import Objective, State, Step
from fpkit.transforms.matrix import InverseFree, MatrixState


class ClosedForm:
    """An objective, a step and the accelerator that the algorithm names."""

    resolution = 0.0

    def __init__(
        self, objective: Objective, step: Step, layout: Layout, algorithm: str, rule: str
    ) -> None:
        self.objective, self.step, self.layout = objective, step, layout
        self.algorithm, self.rule = algorithm, rule
        self.monotone = algorithm == "auto"
        self.gauge = Gauge(layout, step.region)

    def iterate(self, start: Any, chosen: bool) -> Iterator[State]:
        self.gauge = Gauge(self.layout, self.step.region)
        states = ACCELERATORS[self.algorithm][1](self, start, chosen)
        first = next(states)
        self.gauge.note(first.point, first.scale)
        yield first
        yield from states

    def stationarity(self, state: Any) -> float:
        return self.gauge.residual(state.point, state.surrogate.slope, state.scale)

    def touching(self, point: Array, state: Any) -> Any:
        return (state if point is state.point else self.objective.at(point)).surrogate

    def inverse_free(self, start: Any) -> BoundAt:
        if isinstance(start, MatrixState):
            return InverseFree(start, self.rule).bound
        return self.touching


def _auto(method: ClosedForm, start: Any, chosen: bool) -> Iterator[State]:
    objective = method.objective
    if isinstance(start, MatrixState):
        if chosen:
            start = yield from continuation(method.step, start)
        objective = RoughFirst(start)
    yield from hybrid(objective, method.step, start)


#: For each algorithm, what its plan says and how it iterates.
ACCELERATORS: dict[str, tuple[str, Callable[[ClosedForm, Any, bool], Iterator[State]]]] = {
    "auto": ("restarted extrapolation, then quasi-Newton steps", _auto),
    "conventional": ("none", lambda m, start, _: plain(m.objective, m.step, start, m.touching)),
    "nonhomogeneous": (
        "none",
        lambda m, start, _: plain(m.objective, m.step, start, m.inverse_free(start)),
    ),
    "fast": (
        "Nesterov's extrapolation",
        lambda m, start, _: nesterov(m.objective, m.step, start, m.inverse_free(start)),
    ),
}
