"""One call of `solve`: its starts, its reporting, and what it leaves in the variables."""

from collections.abc import Hashable
from contextlib import nullcontext
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from fpkit.conic.nearest import Infeasible
from fpkit.cvxpy_private import record_outcome, record_stats
from fpkit.errors import DomainError, FPError
from fpkit.linalg import Array
from fpkit.reading.model import read
from fpkit.reading.plateaus import plateaus_of
from fpkit.solver.duals import store_dual
from fpkit.solver.loop import Climb
from fpkit.solver.method import Iterates, Method
from fpkit.solver.options import Options
from fpkit.solver.planning import as_it_ran, prepare
from fpkit.solver.result import Progress, Result
from fpkit.solver.run import AT_REST, Clock, Ending, Runs
from fpkit.solver.starts import Start, Starts
from fpkit.solver.stopping import note_residuals, stop_reason
from fpkit.threads import block_parallelism

#: As `problem.solver_stats` has it.
SOLVER_NAME = "FPKIT"
#: A climb out of a trap that stops short counts only if it gains this share of the scale.
_WORTH_KEEPING = 1e-7


class Climbed(NamedTuple):
    """A batch of starts, and the method that climbed from them."""

    method: Method
    runs: Runs


class Solve:
    def __init__(self, problem: cp.Problem, options: Options) -> None:
        self.problem, self.options, self.clock = problem, options, Clock(options.time_limit)
        self.model = read(problem)
        self.layout, self.sense = self.model.layout, self.model.sense
        self.plan, self.method = prepare(self.model, options, self.clock)
        self.starts = Starts(self.method, options, self.clock)
        self.plateaus = plateaus_of(self.model)
        self.watched = options.verbose or options.callback is not None
        self.climbed: list[Climbed] = []
        self.winner: Climbed | None = None  # the best of a batch, if it has gone on alone

    def result(self) -> Result:
        if self.options.verbose:
            print(f"{'iteration':>9}  {'objective':>16}  {'seconds':>8}")
        before = [variable.value for variable in self.layout.variables]
        threads = self.method.threads
        try:
            with (
                block_parallelism(threads) if threads else nullcontext(),
                np.errstate(all="ignore"),
            ):
                self._climb_from_all_starts()
                result = self._report()
        except Infeasible:
            result = self._report_infeasible()
        except FPError:
            for variable, value in zip(self.layout.variables, before, strict=True):
                variable.save_value(value)
            raise
        except BaseException:  # Ctrl-C, or an error in the callback
            self._keep_the_best()
            raise
        if self.options.verbose:
            print(f"\n{result.plan}\n\n{result}\n{result.stop_reason}")
        return result

    def _climb_from_all_starts(self) -> None:
        """Together, as far as there is a method for batches and nobody watches them one by one."""
        if self.method.region.is_empty:
            raise Infeasible
        given = self.layout.current()
        given = given if self.options.warm_start else np.full(given.size, np.nan)
        first = self._first_start(given)
        further = self.options.starts - 1
        batched = self.method.batched() if further and not self.watched else None
        if batched is None or batched is not self.method:
            self._climb_alone(first)
        while further and batched is None and not self._must_stop():
            self._climb_alone(self.starts.drawn())
            further -= 1
        if batched is not None and not self._must_stop():
            points = np.array([self.starts.draw(spread=True) for _ in range(further)])
            self._climb_together(batched, points, first if batched is self.method else None)
        self._go_on_from_the_best(given)
        self._search_elsewhere()
        method, runs, member = self._best()
        if runs.values[member] == -np.inf and not (method.convex or self.clock.is_up()):
            self.starts.convex.rule_out(runs.points[member])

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
        """If it has stalled in a batch, since it has more phases alone, or ended on a plateau."""
        method, runs, member = self._best()
        has_stalled = len(runs) > 1 and runs.endings[member] == Ending.STALLED
        is_at_rest = runs.endings[member] in AT_REST and not self._must_stop()
        is_flat = bool(self.plateaus and is_at_rest) and (
            runs.endings[member] == Ending.SEARCH_STALLED
            or self.plateaus.hold(method.answer(runs.points[[member]]).points[0])
        )
        if not (has_stalled or is_flat):
            return
        self.winner = Climbed(method, alone := runs.alone(member) if len(runs) > 1 else runs)
        if has_stalled:
            self._climb(method, alone, alone.start)
        if is_flat and (beyond := self._beyond_plateaus(given)) is not None:
            point = method.region.project(method.model.restrict(beyond))
            if (launch := alone.start.moved_to(point[None])).are_defined[0]:
                self._climb_again(method, alone, launch)
        runs.values[member], runs.endings[member] = alone.values[0], alone.endings[0]

    def _search_elsewhere(self) -> None:
        """If the search for a feasible point has ended at a local minimum of the violation."""
        method, runs, member = self._best()
        if runs.endings[member] != Ending.SEARCH_STALLED or self._must_stop():
            return
        if (point := self.starts.searched()) is not None:
            self.winner = Climbed(method, alone := runs.alone(member))
            self._climb(method, alone, method.at(point[None]))
            runs.values[member], runs.endings[member] = alone.values[0], alone.endings[0]

    def _beyond_plateaus(self, given: Array) -> Array | None:
        """The solution of the opened problem, if it has one."""
        try:
            (model := self.plateaus.opened).tree.data.refresh()
            method = prepare(model, self.options, self.clock).method
            starts = Starts(method, self.options, self.clock)
            start = starts.first(method.model.restrict(given))
            runs = Runs(start.iterates, 0.0)
            Climb(method, self.options, self.clock, runs, start.launch).run(start.chosen)
            point = (
                starts.searched() if runs.endings[0] == Ending.SEARCH_STALLED else runs.points[0]
            )
        except (FPError, Infeasible):
            return None
        return None if point is None else method.answer(point[None]).points[0]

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
        if self.options.verbose and runs.entries(0):
            self._print(runs)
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
        observe = self._observe if self.watched else None
        Climb(method, self.options, self.clock, runs, launch, observe).run(chosen)

    def _best(self) -> tuple[Method, Runs, int]:
        method, runs = self.winner or max(
            self.climbed, key=lambda climbed: climbed.runs.merits.max()
        )
        return method, runs, int(runs.merits.argmax())

    def _observe(self, runs: Runs, point: Array) -> bool:
        iteration, callback = int(runs.iterations[0]), self.options.callback
        if self.options.verbose and iteration % 10 ** (len(str(iteration)) - 1) == 0:
            self._print(runs)
        if callback is None:
            return False
        self._store(point)
        values, time, _ = runs.log[-1]
        answer = callback(
            Progress(iteration, self.sense * float(values[0]), time, len(self.climbed) - 1)
        )
        return answer is True or answer is np.True_

    def _store(self, point: Array) -> None:
        self.layout.store(self.method.answer(point[None]).points[0])

    def _print(self, runs: Runs) -> None:
        values, time, _ = runs.log[-1]
        print(f"{runs.iterations[0]:>9}  {self.sense * values[0]:>16.9g}  {time:>8.3f}", flush=True)

    def _keep_the_best(self) -> None:
        """Leave the best feasible point so far in the variables, if there is one."""
        found = [runs for _, runs in self.climbed]
        found += [Runs(self.starts.latest, 0.0)] if self.starts.latest else []
        if (
            found
            and (runs := max(found, key=lambda runs: runs.values.max())).values.max() > -np.inf
        ):
            self._store(runs.points[runs.values.argmax()])
            self._leave(cp.USER_LIMIT, self.sense * float(runs.values.max()), {})

    def _leave(self, status: str, value: float, duals: dict[Hashable, Array]) -> None:
        """A point that is not stationary has no dual values, and those of an earlier solve go."""
        for position, constraint in enumerate(self.problem.constraints):
            store_dual(constraint, duals.get(position))
        record_outcome(self.problem, self.layout.variables, status, value)
        iterations = 0
        if self.climbed:
            _, runs, member = self._best()
            iterations = int(runs.iterations[member])
        record_stats(self.problem, SOLVER_NAME, self.clock.elapsed(), iterations)

    def _report(self) -> Result:
        method, runs, member = self._best()
        status, value = runs.status(member), self.sense * float(runs.merits[member])
        own = np.array([member])
        note_residuals(method, runs, own)
        duals = {}
        if status == cp.OPTIMAL:
            method.model.memory.remember(runs.points[member])
            if self.problem.constraints:
                multipliers = None if runs.multipliers is None else runs.multipliers[member]
                duals = method.duals(runs.best(own), multipliers)
        answer = method.answer(runs.points[own], duals)
        if status != cp.INFEASIBLE_INACCURATE:
            self.layout.store(answer.points[0] if np.isfinite(value) else None)
        self._leave(status, value, answer.duals)
        entries, phases = runs.entries(member), runs.phases(member)
        return Result(
            value=value,
            status=status,
            stop_reason=stop_reason(runs, member, self.options),
            history=self.sense * runs.history(member),
            times=np.array([entry.time for entry in entries]),
            stationarity=float(runs.residuals[member]) if np.isfinite(value) else np.nan,
            plan=as_it_ran(self.plan, dict(phases)),
            start_values=self.sense * np.concatenate([runs.merits for _, runs in self.climbed]),
            phases=phases,
        )

    def _report_infeasible(self) -> Result:
        value, nothing = -self.sense * np.inf, np.zeros(0)
        self.layout.store(None)
        self._leave(cp.INFEASIBLE, value, {})
        reason, plan = "no point meets the constraints", as_it_ran(self.plan, ())
        return Result(
            value, cp.INFEASIBLE, reason, nothing, nothing, np.nan, plan, np.array([value])
        )
