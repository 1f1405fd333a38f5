"""The search for the best choice: among all of them if they are few, and otherwise locally."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from fpkit import tuning
from fpkit.conic.nearest import Infeasible
from fpkit.errors import DataError, DomainError
from fpkit.linalg import Array
from fpkit.reading.choices import Choices
from fpkit.reading.feasible import FEASIBLE, Constraints
from fpkit.reading.model import Model
from fpkit.solver.discrete.candidates import Neighbours, distinct, enumerated, together
from fpkit.solver.discrete.held import Held, Solver
from fpkit.solver.discrete.relaxation import Relaxation
from fpkit.solver.discrete.rounding import roundings
from fpkit.solver.options import Options
from fpkit.solver.run import ROUNDING, Clock


class Incumbent(NamedTuple):
    """A point, in the user's variables. Until one is feasible, that which misses least is best."""

    value: float  # of what is maximised; −∞ if it is not feasible
    violation: float
    point: Array


class Search:
    """A choice's value is that of the best point found with it held."""

    def __init__(self, model: Model, options: Options, clock: Clock, solve: Solver) -> None:
        self.model, self.options, self.clock = model, options, clock
        self.relaxation, self.choices = Relaxation(model, options, clock), Choices(model)
        own = self.relaxation.method.model.layout.size
        #: The continuous unknowns, without those that only stand for a minimum.
        self.continuous = own - np.count_nonzero(self.choices.is_chosen)
        self.held = Held(self.choices, solve) if self.continuous > 0 else None
        self.rng, self.tried = np.random.default_rng(options.seed), set[bytes]()
        self.relaxed = np.full(model.layout.size, np.nan)
        self.best = Incumbent(-np.inf, np.inf, self.relaxed)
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
            if self.best.value == -np.inf and not self.unsettled:
                raise Infeasible
            yield
        else:
            self._round(given)
            yield
            has_a_choice = not np.isnan(self.best.point).any()
            while has_a_choice and self.best.value < np.inf and self._has_improved():
                yield

    def _try_given(self, given: Array) -> None:
        choice = self.choices.read(given)
        is_listed = (self.choices.levels(choice) == choice[:, None]).any(axis=1).all()
        if is_listed and (self.choices.slacks(choice) >= 0).all():
            self._try_from(given)

    def _round(self, given: Array) -> None:
        solutions = self.relaxation.solutions(given)
        self.relaxed = solutions[0]
        found = [roundings(self.choices, point, self.clock) for point in distinct(solutions)]
        for point in self.choices.written(found[0][:1], self.relaxed):
            self._try_from(point)
        self._try(np.concatenate(found))

    def _has_improved(self) -> bool:
        """By single changes, or else by swaps."""
        before, choice = self.best, self.choices.read(self.best.point)
        neighbours = Neighbours(self.choices, choice, self.rng)
        for kind in neighbours.changes, neighbours.swaps:
            if not self.clock.is_up():
                self._try(self._shortlist(choice, self._untried(kind())))
            if self.best.value == -np.inf and self.best.violation < before.violation:
                return True
            least = (self.options.tol if self.held else ROUNDING) * abs(self.best.value)
            if self.best.value - least > before.value:
                return True
        return False

    def _shortlist(self, choice: Array, found: Array) -> Array:
        """The neighbours that promise most, and the changes of several of them at once.

        A promise is the Lagrangian's gain while the continuous entries stay, either where they are
        or as in the relaxation, which also has values for those that this choice does not use.
        """
        if not len(found):
            return found
        found = found[: max(self.choices.at.size, tuning.JUDGED_NUMBERS // self.relaxation.cost)]
        rankings, joint = [], []
        for point in (self.relaxed, self.best.point) if self.held else (self.best.point,):
            judged = self.relaxation.judge(self.choices.written(np.vstack([choice, found]), point))
            merits = judged.lagrangians if self.held else judged.values
            misses = judged.violations * (not self.held or self.best.value == -np.inf)
            order = np.lexsort([-merits[1:], misses[1:]])
            gains = (misses[1:] < misses[0]) | (
                (misses[1:] == misses[0]) & (merits[1:] > merits[0])
            )
            joint.append(together(self.choices, choice, found[order[gains[order]]]))
            rankings.append(order)
        distances = np.linalg.norm(found - self.choices.read(self.relaxed), axis=1)
        in_turn = dict.fromkeys(chain(*zip(*rankings, np.argsort(distances), strict=True)))
        count = np.clip(tuning.SHORTLIST_UNKNOWNS // max(self.continuous, 1), *tuning.SHORTLIST)
        return np.vstack([*joint, found[list(in_turn)[:count]]])

    def _untried(self, found: Array) -> Array:
        return found[[(choice + 0.0).tobytes() not in self.tried for choice in found]]

    def _try(self, found: Array, starts: int = 1) -> None:
        if not len(found := self._untried(distinct(found))):
            return
        self.tried.update((choice + 0.0).tobytes() for choice in found)
        points = self.choices.written(found, np.nan_to_num(self.relaxed))
        judged = self.relaxation.judge(points)
        values = np.where(judged.violations > 0, -np.inf, judged.values)
        if self.held and (fits := np.flatnonzero([*map(self._meets_its_own, points)])).size:
            options = replace(self.options, starts=starts, time_limit=self.clock.left())
            solved, statuses, solutions = self.held.each(points[fits], options)
            self.unsettled += np.count_nonzero(~np.isin(statuses, _SETTLED))
            values[:], values[fits] = -np.inf, np.fmax(self.model.sense * solved, -np.inf)
            points[fits] = np.where(np.isnan(solutions), points[fits], solutions)
        best = np.lexsort([judged.violations, -values])[0]
        self._offer(Incumbent(values[best], judged.violations[best], points[best]))

    def _try_from(self, point: Array) -> None:
        """Its choice, with the continuous entries starting where they are."""
        if self.held is None:
            self._try(self.choices.read(point)[None])
        elif self._meets_its_own(np.nan_to_num(point)):
            quiet = {"starts": 1, "callback": None, "verbose": False}
            options = replace(self.options, time_limit=self.clock.left(), **quiet)
            with suppress(DomainError, DataError):
                value = self.model.sense * self.held.solve_from(point, options).value
                if np.isfinite(value):
                    self._offer(Incumbent(value, 0.0, self.held.solution(point)))

    def _meets_its_own(self, point: Array) -> bool:
        """Whether the point's choice meets the nonlinear constraints that hold nothing else."""
        assert self.held is not None
        constraints = Constraints(self.model.layout, self.model.region, self.held.left_out)
        return constraints.violation_at(point) <= FEASIBLE

    def _offer(self, other: Incumbent) -> None:
        is_nearer = self.best.value == -np.inf and other.violation <= self.best.violation
        if other.value > self.best.value or is_nearer:
            self.best = other


#: The statuses after which nothing is left to try with a choice.
_SETTLED = cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED
