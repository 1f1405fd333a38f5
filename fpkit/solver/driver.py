"""One call of `solve`: its plan, its reporting, and what it leaves in the variables."""

from collections.abc import Hashable
from contextlib import nullcontext

import cvxpy as cp
import numpy as np

from fpkit.conic.nearest import Infeasible
from fpkit.cvxpy_private import record_outcome, record_stats
from fpkit.errors import FPError
from fpkit.linalg import Array
from fpkit.reading.model import read
from fpkit.reading.plateaus import plateaus_of
from fpkit.solver.climbs import Climbs
from fpkit.solver.duals import store_dual
from fpkit.solver.options import Options
from fpkit.solver.planning import as_it_ran, prepare
from fpkit.solver.result import Progress, Result
from fpkit.solver.run import Clock, Runs
from fpkit.solver.stopping import note_residuals, stop_reason
from fpkit.threads import block_parallelism

#: As `problem.solver_stats` has it.
SOLVER_NAME = "FPKIT"


class Solve:
    def __init__(self, problem: cp.Problem, options: Options) -> None:
        self.problem, self.options, self.clock = problem, options, Clock(options.time_limit)
        self.model = read(problem)
        self.layout, self.sense = self.model.layout, self.model.sense
        self.plan, self.method = prepare(self.model, options, self.clock)
        observe = self._observe if options.verbose or options.callback else None
        self.climbs = Climbs(self.method, plateaus_of(self.model), options, self.clock, observe)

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
                given = self.layout.current()
                self.climbs.run(given if self.options.warm_start else np.full(given.size, np.nan))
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

    def _observe(self, runs: Runs, point: Array) -> bool:
        iteration, callback = int(runs.iterations[0]), self.options.callback
        if self.options.verbose and iteration % 10 ** (len(str(iteration)) - 1) == 0:
            self._print(runs)
        if callback is None or not iteration:
            return False
        self._store(point)
        values, time, _ = runs.log[-1]
        answer = callback(
            Progress(iteration, self.sense * float(values[0]), time, len(self.climbs.climbed) - 1)
        )
        return answer is True or answer is np.True_

    def _store(self, point: Array) -> None:
        self.layout.store(self.method.answer(point[None]).points[0])

    def _print(self, runs: Runs) -> None:
        values, time, _ = runs.log[-1]
        print(f"{runs.iterations[0]:>9}  {self.sense * values[0]:>16.9g}  {time:>8.3f}", flush=True)

    def _keep_the_best(self) -> None:
        """Leave the best feasible point so far in the variables, if there is one."""
        found = [runs for _, runs in self.climbs.climbed]
        found += [Runs(self.climbs.starts.latest, 0.0)] if self.climbs.starts.latest else []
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
        if self.climbs.climbed:
            _, runs, member = self.climbs.best()
            iterations = int(runs.iterations[member])
        record_stats(self.problem, SOLVER_NAME, self.clock.elapsed(), iterations)

    def _report(self) -> Result:
        method, runs, member = self.climbs.best()
        status, value = runs.status(member), self.sense * float(runs.merits[member])
        own = np.array([member])
        note_residuals(method, runs, own)
        duals = None
        if status == cp.OPTIMAL and self.problem.constraints:
            multipliers = None if runs.multipliers is None else runs.multipliers[member]
            duals = method.duals(runs.best(own), multipliers)
        answer = method.answer(runs.points[own], duals)
        if status == cp.OPTIMAL:
            self.method.model.memory.remember(self.method.model.restrict(answer.points[0]))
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
            start_values=self.sense
            * np.concatenate([runs.merits for _, runs in self.climbs.climbed]),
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
