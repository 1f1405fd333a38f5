"""The search for the best choice: among all of them if they are few, and otherwise locally."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from fpkit import tuning
from fpkit.caching import cached
from fpkit.conic.nearest import Infeasible
from fpkit.errors import DataError, DomainError
from fpkit.linalg import Array
from fpkit.reading.choices import Choices
from fpkit.reading.feasible import FEASIBLE, Constraints
from fpkit.reading.model import Model
from fpkit.solver.batch.driver import Solver
from fpkit.solver.discrete.candidates import Neighbours, distinct, enumerated, together
from fpkit.solver.discrete.held import HeldProblem
from fpkit.solver.discrete.promise import Promise
from fpkit.solver.discrete.relaxation import Relaxation
from fpkit.solver.discrete.rounding import roundings
from fpkit.solver.options import Options
from fpkit.solver.run import ROUNDING, Clock

#: The statuses after which nothing is left to try with a choice.
_SETTLED = cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED


class Incumbent(NamedTuple):
    """A point, in the user's variables. Until one is feasible, that which misses least is best."""

    value: float  # of what is maximised; −∞ if it is not feasible
    violation: float  # or, with continuous variables, the penalty
    point: Array


class Search:
    """A choice's value is that of the best point found with it held."""

    def __init__(self, model: Model, options: Options, clock: Clock, solve: Solver) -> None:
        self.model, self.options, self.clock = model, options, clock
        self.relaxation, self.choices = Relaxation(model, options, clock), Choices(model)
        own = self.relaxation.method.model.layout.size
        #: The continuous unknowns, without those that only stand for a minimum.
        self.continuous = own - int(self.choices.is_chosen.sum())
        self.held = HeldProblem(self.choices, solve) if self.continuous > 0 else None
        self.rng, self.tried = np.random.default_rng(options.seed), set[bytes]()
        self.relaxed = np.full(model.layout.size, np.nan)
        #: The best of all, and that of the local search which is under way.
        self.best = self.present = Incumbent(-np.inf, np.inf, self.relaxed)
        #: Whether all choices are tried, and how many of those were left without a sure verdict.
        self.is_exhaustive, self.unsettled = False, 0

    def rounds(self, given: Array) -> Iterator[None]:
        """Yields after the first choices, and after each round that gains."""
        if self.choices.is_empty:
            raise Infeasible
        if self.held:
            most = min(tuning.ENUMERATED_SOLVES, tuning.ENUMERATED_UNKNOWNS // self.continuous)
        else:
            most = min(tuning.ENUMERATED_POINTS, tuning.JUDGED_NUMBERS // self.relaxation.cost)
        self._try_given(given)
        if self.options.max_iters == 0 and self.best.value > -np.inf:
            yield
        elif (everything := enumerated(self.choices, most)) is not None:
            self.is_exhaustive = True
            self._try(everything, self.options.starts)
            if self.best.value == -np.inf:
                if not self.unsettled:
                    raise Infeasible
                self.relaxation.solutions(given)  # which may prove it
            yield
        else:
            solutions = distinct(self.relaxation.solutions(given))
            for self.relaxed in solutions:
                yield from self._searched_locally()
                self.present = Incumbent(-np.inf, np.inf, given * np.nan)
                if self.clock.is_up() or self.best.value == np.inf:
                    return

    def _searched_locally(self) -> Iterator[None]:
        """From the roundings of the relaxation's solution, unless they have all been tried."""
        promises = [self._promises({}), *[self._promises(None)] * bool(self.promise.terms)]
        found = self._untried(roundings(self.choices, self.relaxed, promises, self.clock))
        for point in self.choices.written(found[:1], self.relaxed):
            self._try_from(point)
        self._try(found)
        has_improved = not np.isnan(self.present.point).any()
        while has_improved:
            if self.best is self.present:
                yield
            has_improved = self.present.value < np.inf and self._has_improved()

    def _try_given(self, given: Array) -> None:
        choice = self.choices.read(given)
        is_listed = (self.choices.levels(choice) == choice[:, None]).any(axis=1).all()
        if is_listed and (self.choices.slacks(choice) >= 0).all():
            self._try_from(given)

    def _has_improved(self) -> bool:
        before = self.present
        for found in self._shortlists(self.choices.read(before.point)):
            self._try(found)
            if self.present.value == -np.inf and self.present.violation < before.violation:
                return True
            least = (self.options.tol if self.held else ROUNDING) * abs(self.present.value)
            if self.present.value - least > before.value:
                return True
            if self.clock.is_up():
                break
        return False

    def _shortlists(self, choice: Array) -> Iterator[Array]:
        """For single changes and then for swaps: the promising ones at once, and one by one.

        Those that are near the relaxation's solution have their turn too.
        """
        neighbours, rank = Neighbours(self.choices, choice, self.rng), self._ranking(choice)
        most = max(self.choices.at.size, tuning.JUDGED_NUMBERS // self.relaxation.cost)
        count = np.clip(tuning.SHORTLIST_UNKNOWNS // max(self.continuous, 1), *tuning.SHORTLIST)
        for kind in neighbours.changes, neighbours.swaps:
            if not len(found := self._untried(kind())[:most]):
                continue
            order = rank(np.vstack([choice, found])) - 1
            promising, order = order[: order.argmin()], order[order >= 0]
            distances = np.linalg.norm(found - self.choices.read(self.relaxed), axis=1)
            in_turn = dict.fromkeys(chain(*zip(order, np.argsort(distances), strict=True)))
            joint, single = (
                together(self.choices, choice, found[promising]),
                found[list(in_turn)[:count]],
            )
            is_large = self.held and count < tuning.SHORTLIST[1]
            yield from (joint[-2:], single) if is_large else [np.vstack([joint, single])]

    def _ranking(self, choice: Array) -> Callable[[Array], Array]:
        """Orders choices, the best first, without solving for them.

        A continuous entry that this choice switches off has no meaningful value or price. So they
        are found for a choice that is softened a little towards the middle of its levels.
        """

        def by_value(found: Array) -> Array:
            judged = self.relaxation.judge(self.choices.written(found, self.present.point))
            return np.lexsort([-judged.values, judged.violations])

        if self.held is None:
            return by_value
        middle = np.where(self.choices.is_wide, choice, np.nanmean(self.choices.levels(choice), 1))
        softened = choice + tuning.SOFTENING * (middle - choice)
        soft = self.choices.written(softened[None], self.present.point)[0]
        promise = self._promises({} if self.present.value > -np.inf else None)
        if self.present.value > -np.inf and self._solved_from(soft) is not None:
            promise = self._promises(self.held.duals(), self.held.solution(soft))
        return lambda found: np.argsort(-promise(found), kind="stable")

    def _promises(self, duals: dict | None, point: Array | None = None) -> Callable[[Array], Array]:
        """Those of some choices at a point, by default the relaxation's."""
        centre = np.nan_to_num(self.relaxed) if point is None else point
        return lambda found: self.promise.of(self.choices.written(found, centre), centre, duals)

    @cached
    def promise(self) -> Promise:
        return Promise(self.model, list(self.held.constraints) if self.held else [])

    def _untried(self, found: Array) -> Array:
        return found[[(choice + 0.0).tobytes() not in self.tried for choice in found]]

    def _try(self, found: Array, starts: int = 1) -> None:
        if not len(found := self._untried(distinct(found))):
            return
        self.tried.update((choice + 0.0).tobytes() for choice in found)
        points = self.choices.written(found, np.nan_to_num(self.relaxed))
        if self.held is None:
            values, violations = self.relaxation.judge(points)
            values = np.where(violations > 0, -np.inf, values)
        else:
            values, points = self._solved(points, starts)
            has_hope = self.is_exhaustive or values.max() > -np.inf
            violations = np.zeros(len(found)) if has_hope else -self._promises(None)(found)
        best = np.lexsort([violations, -values])[0]
        self._offer(Incumbent(values[best], violations[best], points[best]))

    def _solved(self, points: Array, starts: int) -> tuple[Array, Array]:
        """The values of these points' choices, and the solutions where there are any."""
        values = np.full(len(points), -np.inf)
        if self.held and (fits := np.flatnonzero([*map(self._meets_its_own, points)])).size:
            options = replace(self._effort(), starts=starts)
            solved, statuses, solutions = self.held.each(points[fits], options)
            self.unsettled += sum(status not in _SETTLED for status in statuses)
            values[fits] = np.fmax(self.model.sense * solved, -np.inf)
            points[fits] = np.where(np.isnan(solutions), points[fits], solutions)
        return values, points

    def _try_from(self, point: Array) -> None:
        """Its choice, with the continuous entries starting where they are."""
        if self.held is None:
            self._try(self.choices.read(point)[None])
        elif (
            self._meets_its_own(np.nan_to_num(point))
            and (value := self._solved_from(point)) is not None
        ):
            self._offer(Incumbent(value, 0.0, self.held.solution(point)))

    def _solved_from(self, point: Array) -> float | None:
        """The value, if there is one."""
        assert self.held is not None
        with suppress(DomainError, DataError):
            result = self.held.solve_from(point, self._effort())
            return self.model.sense * result.value if np.isfinite(result.value) else None
        return None

    def _effort(self) -> Options:
        """A local search only compares choices, so it solves them roughly."""
        options = replace(self.options, time_limit=self.clock.left())
        if self.is_exhaustive:
            return options
        most, tol = min(options.max_iters, tuning.TRIAL_ITERATIONS), max(options.tol, tuning.ROUGH)
        return replace(options, max_iters=most, tol=tol)

    def _meets_its_own(self, point: Array) -> bool:
        """Whether the point's choice meets the nonlinear constraints that hold nothing else."""
        assert self.held is not None
        constraints = Constraints(self.model.layout, self.model.region, self.held.left_out)
        return constraints.violation_at(point) <= FEASIBLE

    def _offer(self, other: Incumbent) -> None:
        self.present, self.best = _better(self.present, other), _better(self.best, other)


def _better(one: Incumbent, other: Incumbent) -> Incumbent:
    is_nearer = one.value == -np.inf and other.violation <= one.violation
    return other if other.value > one.value or is_nearer else one
