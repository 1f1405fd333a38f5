"""Limited-memory BFGS along the constraints that hold, preconditioned by the surrogate.

The surrogate's curvature is right in the stiff directions and too large in the others, which is
why plain steps crawl. Taking its inverse as the first guess leaves BFGS only the others to learn.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from fpkit.linalg import EPS, Array
from fpkit.solver.accelerators.extrapolation import restarted, try_at
from fpkit.solver.protocols import Objective, State, Step

MEMORY = 8
#: Extrapolation hands over once an iteration gains less than this fraction of the scale.
HANDOVER = 3e-4


class _Pair(NamedTuple):
    move: Array
    change: Array  # the fall of the slope along the move
    product: float


def hybrid(objective: Objective, step: Step, state: Any) -> Iterator[State]:
    """Restarted extrapolation while it makes long strides, then the quasi-Newton method."""
    for count, new in enumerate(restarted(objective, step, state)):
        gain, state = new.value - state.value, new
        yield state
        if gain <= HANDOVER * state.scale or count >= 30:
            break
    yield from quasi_newton(objective, step, state)


def quasi_newton(objective: Objective, step: Step, state: Any) -> Iterator[State]:
    """Never lowers the objective beyond rounding: a failed search gives way to a plain step."""
    pairs: deque[_Pair] = deque(maxlen=MEMORY)
    last: tuple[Array, Array] | None = None
    stretch = 1.0
    while True:
        surrogate, point = state.surrogate, state.point
        face = step.region.face(point, surrogate.slope)
        slope = face.tangent(surrogate.slope)
        precondition = surrogate.preconditioner(face.curvature, step.floor)
        if last is not None:
            move, change = point - last[0], face.tangent(last[1] - slope)
            if (product := float(move @ change)) > 0:
                pairs.append(_Pair(move, change, product))
                stretch = product / (float(change @ precondition(change)) or product)
            else:  # the objective is convex along the move
                pairs.clear()
                stretch *= 4
        direction = _two_loop(slope, pairs, lambda v: stretch * precondition(face.tangent(v)))  # noqa: B023
        found = _search(objective, step, state, face.tangent(direction), slope)
        if found is None:
            pairs.clear()
            found, stretch = objective.at(step.maximise(surrogate)), 1.0
        state, last = found, (point, slope)
        yield state


def _two_loop(slope: Array, pairs: deque[_Pair], first_guess: Callable[[Array], Array]) -> Array:
    direction, shares = slope.copy(), []
    for move, change, product in reversed(pairs):
        shares.append(float(move @ direction) / product)
        direction -= shares[-1] * change
    direction = first_guess(direction)
    for (move, change, product), share in zip(pairs, reversed(shares), strict=True):
        direction += (share - float(change @ direction) / product) * move
    return direction


def _search(objective: Objective, step: Step, state: Any, direction: Array, slope: Array) -> Any:
    """The first point along the direction that gains a little of what its slope promises."""
    promise, length = 2 * float(direction @ slope), 1.0
    rounding = 8 * EPS * abs(state.value)
    for _ in range(6 if promise > 0 else 0):
        trial = try_at(objective, step.region.project(state.point + length * direction))
        if trial is None:
            length /= 10
            continue
        gain = trial.value - state.value
        if gain >= 1e-4 * length * promise - rounding:
            return trial
        length *= min(max(length * promise / (length * promise - gain) / 2, 0.05), 0.5)
    return None
