"""One call of `solve`: its plan, its reporting, and what it leaves in the variables."""

from contextlib import nullcontext

import cvxpy as cp
import numpy as np

from fpkit.conic.nearest import Infeasible
from fpkit.linalg import Array
from fpkit.reading.model import Model
from fpkit.reading.plateaus import plateaus_of
from fpkit.solver.climbs import Climbs
from fpkit.solver.model_solve import ModelSolve
from fpkit.solver.options import Options
from fpkit.solver.planning import as_it_ran, prepare
from fpkit.solver.result import Progress, Result
from fpkit.solver.run import Clock, Runs
from fpkit.solver.stopping import note_residuals, stop_reason
from fpkit.threads import block_parallelism


class Solve(ModelSolve):
    def __init__(self, problem: cp.Problem, model: Model, options: Options, clock: Clock) -> None:
        super().__init__(problem, model, options, clock)
        self.plan, self.method = prepare(model, options, clock)
        observe = self._observe if options.verbose or options.callback else None
        self.climbs = Climbs(self.method, plateaus_of(model), options, clock, observe)

    def _result(self) -> Result:
        if self.options.verbose:
            print(f"{'iteration':>9}  {'objective':>16}  {'seconds':>8}")
        given, threads = self.layout.current(), self.method.threads
        with block_parallelism(threads) if threads else nullcontext():
            try:
                self.climbs.run(given if self.options.warm_start else np.full(given.size, np.nan))
            except Infeasible:
                return self._report_infeasible()
            return self._report()

    def _observe(self, runs: Runs, point: Array) -> bool:
        iteration, (values, time, _) = int(runs.iterations[0]), runs.log[-1]
        value = self.sense * float(values[0])
        if self.options.verbose and iteration % 10 ** (len(str(iteration)) - 1) == 0:
            print(f"{iteration:>9}  {value:>16.9g}  {time:>8.3f}", flush=True)
        if self.options.callback is None or not iteration:
            return False
        self._store(point)
        start = len(self.climbs.climbed) - 1
        return self.options.is_told_to_stop(Progress(iteration, value, time, start))

    def _store(self, point: Array) -> None:
        self.layout.store(self.method.answer(point[None]).points[0])

    def _keep_the_best(self) -> None:
        found = [runs for _, runs in self.climbs.climbed]
        found += [Runs(self.climbs.starts.latest, 0.0)] if self.climbs.starts.latest else []
        runs = max(found, key=lambda runs: runs.values.max(), default=None)
        if runs is not None and runs.values.max() > -np.inf:
            self._store(runs.points[runs.values.argmax()])
            self._leave(cp.USER_LIMIT, self.sense * float(runs.values.max()), {})

    @property
    def _iterations(self) -> int:
        if not self.climbs.climbed:
            return 0
        _, runs, member = self.climbs.best()
        return int(runs.iterations[member])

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
        merits = np.concatenate([each.runs.merits for each in self.climbs.climbed])
        return Result(
            value=value,
            status=status,
            stop_reason=stop_reason(runs, member, self.options),
            history=self.sense * runs.history(member),
            times=np.array([entry.time for entry in entries]),
            stationarity=float(runs.residuals[member]) if np.isfinite(value) else np.nan,
            plan=as_it_ran(self.plan, dict(phases)),
            start_values=self.sense * merits,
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
