"""One call of `solve`: its starts, its reporting, and what it leaves in the variables."""

from contextlib import nullcontext
from typing import Any

import cvxpy as cp
import numpy as np

from fpkit.cvxpy_private import record_outcome
from fpkit.errors import FPError
from fpkit.linalg import Array
from fpkit.model.reading import read
from fpkit.solver.batch import race
from fpkit.solver.feasibility import rule_out, seek_feasible
from fpkit.solver.loop import Climb, Clock, Run
from fpkit.solver.options import Options
from fpkit.solver.planning import prepare
from fpkit.solver.result import Progress, Result
from fpkit.solver.starting import Start, Starts, remember
from fpkit.steps.nearest import Infeasible
from fpkit.threads import block_parallelism
from fpkit.transforms.power import PowerObjective

#: After a batch of starts, this many of the best are taken on to convergence.
_FINALISTS = 3


class Solve:
    def __init__(self, problem: cp.Problem, options: Options) -> None:
        self.problem, self.options, self.clock = problem, options, Clock(options.time_limit)
        self.reading = read(problem)
        self.layout, self.sense = self.reading.layout, self.reading.sense
        self.setup = prepare(self.reading, options)
        self.watched = options.verbose or options.callback is not None
        self.is_power_control = isinstance(self.setup.objective, PowerObjective)
        self.climb = Climb(self.setup, options, self.clock, self._observe if self.watched else None)
        self.starts = Starts(self.reading, self.setup, options)
        self.runs: list[Run] = []

    def result(self) -> Result:
        if self.options.verbose:
            print(f"{self.setup.plan}\n\n{'iteration':>9}  {'objective':>16}  {'seconds':>8}")
        before = [variable.value for variable in self.layout.variables]
        blocks = self.setup.parallel_blocks
        try:
            with block_parallelism(blocks) if blocks else nullcontext(), np.errstate(all="ignore"):
                self._run_starts()
                return self._report()
        except Infeasible:
            self.runs = [Run(None, [], [], cp.INFEASIBLE, "no point meets the constraints")]
            return self._report()
        except FPError:
            for variable, value in zip(self.layout.variables, before, strict=True):
                variable.save_value(value)
            raise
        except BaseException:  # Ctrl-C, or an error in the callback
            if feasible := [run for run in self.runs if run.history]:
                best = max(feasible, key=_merit).best
                value = self.sense * float(best.value)
                self.layout.store(best.point)
                record_outcome(self.problem, self.layout.variables, cp.USER_LIMIT, value)
            raise

    def _run_starts(self) -> None:
        if self.setup.region.is_empty:
            raise Infeasible
        options, starts = self.options, self.starts
        given = self.layout.current() if options.warm_start else np.full(self.layout.size, np.nan)
        first = starts.first(given)
        batched = self.is_power_control and options.algorithm == "auto"
        if batched and options.starts > 1 and not self.watched:
            others = [starts.draw(spread=True) for _ in range(options.starts - 1)]
            return self._race(first, np.array([first.launch.point, *others]))
        self._climb(first)
        while len(self.runs) < options.starts and not self._must_stop():
            self._climb(starts.drawn())

    def _must_stop(self) -> bool:
        last = self.runs[-1]
        return last.interrupted or last.status == cp.UNBOUNDED or self.clock.is_up()

    def _climb(self, start: Start) -> None:
        if start.launch.violation:
            state, obstacle = seek_feasible(self.setup, start.launch, self.clock.is_up)
            if obstacle and start.state.violation:
                if not self.clock.is_up():
                    rule_out(self.reading, state.point, self.options.conic_solver)
                reason = (
                    f"the search found no point that meets the ratio constraints ({obstacle}); the "
                    f"best missed them by {state.violation:.2g} of their size. This is no proof "
                    "that there is none: try more starts, or a feasible one"
                )
                self.runs.append(Run(None, [], [], cp.INFEASIBLE_INACCURATE, reason))
                return
            kept = state if start.state.violation else start.state
            start = Start(kept, kept if obstacle else state, start.chosen)
        elif start.state.violation:
            start = Start(start.launch, start.launch, start.chosen)
        run = Run.begun(start.state, self.clock.elapsed())
        self.runs.append(run)
        if self.options.verbose:
            self._print(run)
        self.climb(run, start)
        if run.status == cp.OPTIMAL and not run.interrupted and not self.is_power_control:
            self._leave_trap(run, start)

    def _leave_trap(self, run: Run, start: Start) -> None:
        """Climb once more if a numerator ended at zero, where its bound hides any gain.

        The closed-form steps shrink a numerator only while that pays, so there it takes a
        projection, and an exact zero, to fall in by accident.
        """
        if self.setup.plan.step != "conic":
            pairs = zip(start.launch.signal_strengths(), run.best.signal_strengths(), strict=True)
            if not any((old.any(axis=1) & ~new.any(axis=1)).any() for old, new in pairs):
                return
        if (launch := self.starts.freed(run.best)) is run.best or launch.violation:
            return
        settled, level = (run.best, run.residual, run.status, run.reason), _merit(run)
        self.climb(run, Start(run.best, launch, chosen=False))
        if run.status != cp.OPTIMAL and _merit(run) <= level + 1e-7 * launch.scale:
            run.best, run.residual, run.status, run.reason = settled
            run.history[:] = np.minimum(run.history, level).tolist()

    def _race(self, first: Start, points: Array) -> None:
        setup, options = self.setup, self.options
        begun = Run.begun(first.state, self.clock.elapsed())
        self.runs = [begun]  # all that Ctrl-C would leave
        self.runs = race(
            setup.objective, setup.method.step, points, options.max_iters // 2, self.clock
        )
        if first.state.value > self.runs[0].best.value:
            self.runs[0] = begun
        for run in sorted(self.runs, key=_merit)[-_FINALISTS:]:
            self.climb(run, Start(run.best, run.best, False))

    def _observe(self, run: Run, state: Any) -> bool:
        iteration, callback = len(run.history) - 1, self.options.callback
        if self.options.verbose and iteration % 10 ** (len(str(iteration)) - 1) == 0:
            self._print(run)
        if callback is None:
            return False
        self.layout.store(state.point)
        value = self.sense * float(run.history[-1])
        answer = callback(Progress(iteration, value, run.times[-1], len(self.runs) - 1))
        return answer is True or answer is np.True_

    def _print(self, run: Run) -> None:
        value = self.sense * run.history[-1]
        print(f"{len(run.history) - 1:>9}  {value:>16.9g}  {run.times[-1]:>8.3f}", flush=True)

    def _report(self) -> Result:
        run = max((run for run in self.runs if run.reason), key=_merit)
        value, residual = self.sense * _merit(run), np.nan
        if np.isfinite(value):
            residual = (
                self.setup.method.stationarity(run.best) if run.residual is None else run.residual
            )
        if run.status != cp.INFEASIBLE_INACCURATE:
            self.layout.store(run.best.point if np.isfinite(value) else None)
        record_outcome(self.problem, self.layout.variables, run.status, value)
        if run.status == cp.OPTIMAL:
            remember(self.reading, run.best.point)
        result = Result(
            value=value,
            status=run.status,
            stop_reason=run.reason,
            history=self.sense * np.array(run.history),
            times=np.array(run.times),
            stationarity=float(residual),
            plan=self.setup.plan,
            start_values=self.sense * np.array([_merit(run) for run in self.runs]),
        )
        if self.options.verbose:
            print(f"\n{result}\n{result.stop_reason}")
        return result


def _merit(run: Run) -> float:
    return np.inf if run.status == cp.UNBOUNDED else float(max(run.history, default=-np.inf))
