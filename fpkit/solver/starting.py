"""Starting points: the user's, made feasible, or seeded draws."""

from typing import Any, NamedTuple

import numpy as np

from fpkit.caching import cached
from fpkit.errors import DomainError
from fpkit.linalg import Array, dense
from fpkit.model.describe import describe
from fpkit.model.reading import Reading
from fpkit.model.tree import post_order
from fpkit.solver.accelerators.extrapolation import try_at
from fpkit.solver.options import Options
from fpkit.solver.planning import Setup
from fpkit.solver.sizes import natural_sizes
from fpkit.steps.nearest import nearest_feasible
from fpkit.transforms.general import GeneralObjective

#: Further starts spread nonnegative coordinates evenly over this many decades below their size.
#: In power control that finds the global optimum far more often than uniform draws do.
DECADES = 4


class Start(NamedTuple):
    state: Any
    launch: Any  # where the climb begins: the same state, unless that is a trap
    chosen: bool  # by fpkit


def _situation(reading: Reading, point: Array) -> list[Array]:
    return [point, *(dense(parameter.value) for parameter in reading.tree.parameters)]


def remember(reading: Reading, point: Array) -> None:
    """Note a solution. Its streams that are off have been tried, so as a start it is no trap."""
    reading.derived[Start] = [array.copy() for array in _situation(reading, point)]


def _is_remembered(reading: Reading, point: Array) -> bool:
    known = reading.derived.get(Start)
    return known is not None and all(map(np.array_equal, known, _situation(reading, point)))


class Starts:
    def __init__(self, reading: Reading, setup: Setup, options: Options) -> None:
        self.reading, self.options = reading, options
        self.objective, self.region = setup.objective, setup.region
        self.is_general = isinstance(self.objective, GeneralObjective)

    @cached
    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.options.seed)

    @cached
    def sizes(self) -> Array:
        known = self.region.draw(np.random.default_rng(0))
        sizes = natural_sizes(self.reading, known) if np.isnan(known).any() else np.ones(known.size)
        return np.where(np.isnan(known), sizes, np.abs(known))

    def first(self, given: Array) -> Start:
        """From the variables' values, where they are not NaN."""
        unset = np.isnan(given)
        if unset.all():
            return self.drawn(spread=False)
        point = self._feasible(np.where(unset, self.draw(False), given) if unset.any() else given)
        state = self.objective.at(point)
        if self.is_general and not state.can_touch:
            if np.array_equal(point, given):
                raise self._undefined(point, "the start")
            return self.drawn(spread=False)  # the repair ended on the edge of the domain
        launch = state if _is_remembered(self.reading, given) else self.freed(state)
        return Start(state, launch, chosen=not point.any())

    def drawn(self, spread: bool = True) -> Start:
        if not self.is_general:
            state = self.objective.at(self.draw(spread))
            return Start(state, state, chosen=True)
        points: list[Array] = []
        refusal = None
        for attempt in range(24):
            target = self.draw(spread or attempt > 1, signed=spread or attempt % 3 == 2)
            points.append(self._feasible(target * (1 if attempt % 2 == 0 else 0.1)))
            if attempt == 0 and not np.array_equal(points[0], target):
                continue  # a projection ends on the boundary; a mixture of several lies inside
            point = (3 * points[0 if attempt == 1 else -1] + np.mean(points, axis=0)) / 4
            try:
                state = self.objective.at(point)
            except DomainError as error:
                refusal = error
                continue
            if state.can_touch and (
                attempt > 5 or all(s.any(1).all() for s in state.signal_strengths())
            ):
                return Start(state, state, chosen=True)
        raise refusal or self._undefined(point, "any start that was tried")

    def draw(self, spread: bool, signed: bool = True) -> Array:
        """A random point of the region."""
        point = self.region.draw(self.rng)
        if not (spread or np.isnan(point).any()):
            return self.region.project(point)
        lower, upper = self.region.bounds()
        if (unknown := np.isnan(point)).any():
            shares = self.rng.uniform(0.5, 1, point.size)
            free = self.rng.standard_normal(point.size) if signed or not self.is_general else shares
            guess = np.where(np.isfinite(upper), upper - self.sizes * shares, self.sizes * free)
            guess = np.where(np.isfinite(lower), lower + self.sizes * shares, guess)
            point[unknown] = guess[unknown]
        if spread:
            floor = np.where(lower >= 0, lower, point)
            point = floor + (point - floor) * 10 ** self.rng.uniform(-DECADES, 0.3, point.size)
        return self.region.project(point)

    def _feasible(self, point: Array) -> Array:
        if not self.is_general:
            return self.region.project(point)
        sizes = self.reading.layout.sizes(self.region.project(point))
        if not sizes.all():
            sizes = np.where(sizes > 0, sizes, self.reading.layout.sizes(self.sizes))
        sizes = np.where(sizes > 0, sizes, 1.0)
        return nearest_feasible(self.objective.convex, point, sizes, self.options.conic_solver)

    def freed(self, state: Any) -> Any:
        """A nearby state, if the start has a numerator that is zero or needlessly low in rank.

        The bounds keep such a numerator as it is, so the iterates could never leave.
        """
        strengths = state.signal_strengths()
        if all((s > 1e-6 * s.max()).all() for s in strengths):
            return state
        other = self.drawn(spread=False).state
        if not state.point.any():
            return other
        nearby = try_at(
            self.objective, self.region.project(state.point + 1e-3 * (other.point - state.point))
        )
        if nearby is None or (self.is_general and not nearby.can_touch):
            return state
        freed = any(
            ((before < 1e-3 * after) & (after > 1e-9 * after.max(axis=1, keepdims=True))).any()
            for before, after in zip(strengths, nearby.signal_strengths(), strict=True)
        )
        return nearby if freed else state

    def _undefined(self, point: Array, where: str) -> DomainError:
        values, form = self.objective.evaluator.at(point), self.objective.form
        for node in post_order([form.objective, *form.slacks], set()):
            if not np.isfinite(values[node]).all():
                if hasattr(node, "source"):
                    node.state(point)  # names the singular denominator
                break
        return DomainError(
            f"{describe(node)} is not finite at {where}: a denominator is zero, or an argument is "
            "outside its domain. Give the variables a start at which it is."
        )
