"""All the climbs of one solve: from each start, and on from the best where that may be a trap."""

from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from fpkit import tuning
from fpkit.conic.nearest import Infeasible
from fpkit.errors import DomainError, FPError
from fpkit.linalg import Array
from fpkit.reading.model import Model, deflated, on_diagonals
from fpkit.reading.plateaus import Plateaus, plateaus_of
from fpkit.reductions.deflation import matrix_inequalities
from fpkit.solver.loop import Climb, Observer
from fpkit.solver.method import Iterates, Method
from fpkit.solver.options import Options
from fpkit.solver.planning import prepare
from fpkit.solver.run import AT_REST, Clock, Ending, Runs
from fpkit.solver.starts import Start, Starts

#: A climb out of a trap that stops short counts only if it gains this share of the scale.
_WORTH_KEEPING = 1e-7


class Climbed(NamedTuple):
    """A batch of starts, and the method that climbed from them."""

    method: Method
    runs: Runs


class Climbs:
    """`observe` sees each feasible start and each iteration, so the starts then go one by one."""

    def __init__(
        self,
        method: Method,
        plateaus: Plateaus,
        options: Options,
        clock: Clock,
        observe: Observer | None,
    ) -> None:
        self.method, self.plateaus, self.observe = method, plateaus, observe
        self.options, self.clock = options, clock
        self.starts = Starts(method, options, clock)
        self.climbed: list[Climbed] = []
        self.winner: Climbed | None = None  # the best, if it has gone on alone

    def run(self, given: Array) -> None:
        """`given` has the values of the user's variables, and NaN where there are none."""
        if self.method.region.is_empty:
            raise Infeasible
        if self.method.takes_batches and matrix_inequalities(self.method.model):
            self._under_matrix_inequalities(given)
        else:
            self._from_all_starts(self._first_start(given))
        self._go_on_from_the_best(given)
        method, runs, member = self.best()
        if runs.values[member] == -np.inf and not (method.convex or self.clock.is_up()):
            self.starts.convex.rule_out(runs.points[member])

    def best(self) -> tuple[Method, Runs, int]:
        method, runs = self.winner or max(
            self.climbed, key=lambda climbed: climbed.runs.merits.max()
        )
        return method, runs, int(runs.merits.argmax())

    def _from_all_starts(self, first: Start) -> None:
        """Together, as far as there is a method for batches."""
        further = self.options.starts - 1
        batched = self.method.batched() if further and not self.observe else None
        if batched is None or batched is not self.method:
            self._climb_alone(first)
        while further and batched is None and not self._must_stop():
            self._climb_alone(self.starts.drawn())
            further -= 1
        if batched is not None and not self._must_stop():
            points = self.starts.further(further)
            self._climb_together(batched, points, first if batched is self.method else None)

    def _under_matrix_inequalities(self, given: Array) -> None:
        """Their eigenvalues are poor guides both far from the solution and very near it.

        So the start solves for their diagonals, and the end is reached in the deflated problem.
        """
        options, model = self.options, self.method.model
        if np.isnan(given).all() and matrix_inequalities(model.stated):
            found = self._solution(on_diagonals(model), given)
            given = given if found is None else found
        self.options = replace(options, max_iters=min(options.max_iters, tuning.BEFORE_DEFLATION))
        self._from_all_starts(self._first_start(given))
        self.options, (method, runs, member) = options, self.best()
        if runs.endings[member] != Ending.MAX_ITERS or runs.iterations[member] >= options.max_iters:
            return
        alone = runs.alone(member) if len(runs) > 1 else runs
        rest = replace(options, step="weighted", max_iters=options.max_iters - alone.iterations[0])
        near = self._climbed(
            deflated(model, alone.points[0]), method.answer(alone.points).points[0], rest
        )
        level = alone.values[0] - _WORTH_KEEPING * alone.start.scales[0]
        if near and near.runs.status(0) == cp.OPTIMAL and near.runs.values[0] >= level:
            near.runs.follow(alone)
            self.winner = near
        else:
            self.winner = Climbed(method, alone)
            self._climb(method, alone, alone.best(np.zeros(1, int)))
        runs.values[member] = self.winner.runs.values[0]

    def _first_start(self, given: Array) -> Start:
        """A plateau may lie outside the domain, as that of log(pos(f)) does."""
        restrict = self.method.model.restrict
        try:
            return self.starts.first(restrict(given))
        except DomainError:
            if not (self.plateaus and np.isnan(given).all()):
                raise
            if (beyond := self._beyond_plateaus(given)) is None:
                raise
            return self.starts.first(restrict(beyond))

    def _go_on_from_the_best(self, given: Array) -> None:
        """It has more phases alone than in a batch, and may have come to rest too soon."""
        method, runs, member = self.best()
        if runs.endings[member] not in AT_REST or self.climbed[-1].runs.is_interrupted:
            return
        has_stalled = len(runs) > 1 and runs.endings[member] == Ending.STALLED
        is_lost = runs.endings[member] == Ending.SEARCH_STALLED
        is_flat = bool(self.plateaus) and (
            is_lost or self.plateaus.hold(method.answer(runs.points[[member]]).points[0])
        )
        if not (has_stalled or is_lost or is_flat):
            return
        self.winner = Climbed(method, alone := runs.alone(member) if len(runs) > 1 else runs)
        if has_stalled:
            self._climb(method, alone, alone.start)
        if is_flat and (beyond := self._beyond_plateaus(given)) is not None:
            point = method.region.project(method.model.restrict(beyond))
            if (launch := method.at(point[None])).are_defined[0]:
                self._climb_again(method, alone, launch)
        if is_flat and self.clock.is_up() and alone.endings[0] in AT_REST:
            alone.endings[0] = Ending.TIME_LIMIT
        is_lost = alone.endings[0] == Ending.SEARCH_STALLED
        if is_lost and (found := self.starts.searched()) is not None:
            alone = Runs(method.at(found[None]), self.clock.elapsed())
            self.winner = Climbed(method, alone)
            self._climb(method, alone, alone.start)
        runs.values[member], runs.endings[member] = alone.values[0], alone.endings[0]

    def _beyond_plateaus(self, given: Array) -> Array | None:
        """The solution of the opened problem, if it has one."""
        (model := self.plateaus.opened).tree.data.refresh()
        return self._solution(model, given)

    def _solution(self, model: Model, given: Array) -> Array | None:
        """That of a related problem, in the user's variables."""
        if (found := self._climbed(model, given, self.options)) is None:
            return None
        method, runs = found
        return method.answer(runs.points).points[0] if np.isfinite(runs.merits[0]) else None

    def _climbed(self, model: Model, given: Array, options: Options) -> Climbed | None:
        try:
            method = prepare(model, options, self.clock).method
            climbs = Climbs(
                method, plateaus_of(model), replace(options, starts=1), self.clock, None
            )
            climbs.run(given)
        except (FPError, Infeasible):
            return None
        return Climbed(*climbs.best()[:2])

    def _must_stop(self) -> bool:
        if not self.climbed:
            return False
        runs = self.climbed[-1].runs
        return runs.is_interrupted or runs.merits.max() == np.inf or self.clock.is_up()

    def _climb_together(self, method: Method, points: Array, first: Start | None) -> None:
        starts = launches = points
        if first is not None:
            starts, launches = (np.vstack([own.points, points]) for own in first[:2])
        for begin in range(0, len(starts), size := method.batch_size()):
            start = launch = method.at(starts[begin : begin + size])
            if not np.array_equal(start.points, launches[begin : begin + size]):
                launch = method.at(launches[begin : begin + size])
            self._climb(method, self._begin(method, start), launch)

    def _climb_alone(self, start: Start) -> None:
        method, runs = self.method, self._begin(self.method, start.iterates)
        if self.observe and runs.entries(0):
            self.observe(runs, runs.points[0])
        self._climb(method, runs, start.launch, start.chosen)
        if runs.status(0) == cp.OPTIMAL and not runs.is_interrupted:
            best = runs.best(np.zeros(1, int))
            if method.may_be_trapped(start.launch, best):
                launch = self.starts.freed(best)
                if launch is not best and not launch.violations[0]:
                    self._climb_again(method, runs, launch)

    def _climb_again(self, method: Method, runs: Runs, launch: Iterates) -> None:
        """From outside a trap: a plateau, or a numerator at zero, whose bound hides any gain."""
        level, ending, residuals = runs.values[0], runs.endings[0], runs.residuals.copy()
        multipliers = None if runs.multipliers is None else runs.multipliers.copy()
        best = runs.best(np.zeros(1, int))
        self._climb(method, runs, launch)
        is_no_better = -np.inf < runs.merits[0] <= level + _WORTH_KEEPING * launch.scales[0]
        if is_no_better and runs.status(0) != cp.OPTIMAL:
            runs.revalue(best)
            runs.note(np.zeros(1, int), residuals, multipliers)
            runs.endings[0] = ending

    def _begin(self, method: Method, start: Iterates) -> Runs:
        self.climbed.append(Climbed(method, Runs(start, self.clock.elapsed())))
        return self.climbed[-1].runs

    def _climb(self, method: Method, runs: Runs, launch: Iterates, chosen: bool = False) -> None:
        Climb(method, self.options, self.clock, runs, launch, self.observe).run(chosen)
