"""One call of `solve` with discrete variables: its reporting, and what it leaves in them."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from fpkit.conic.nearest import Infeasible
from fpkit.linalg import Array
from fpkit.reading.model import Model
from fpkit.solver.batch.driver import Solver
from fpkit.solver.discrete.search import Search
from fpkit.solver.model_solve import ModelSolve
from fpkit.solver.options import Options
from fpkit.solver.result import Progress, Result
from fpkit.solver.run import Clock


class DiscreteSolve(ModelSolve):
    """An iteration is a round of the search that gains. `solve` takes the held problems."""

    def __init__(
        self, problem: cp.Problem, model: Model, options: Options, clock: Clock, solve: Solver
    ) -> None:
        super().__init__(problem, model, options, clock)
        self.search = Search(model, options, clock, solve)
        self.history: list[tuple[float, float]] = []  # values and times

    def _result(self) -> Result:
        try:
            status, reason = self._searched()
        except Infeasible:
            status, reason = cp.INFEASIBLE, "no choice meets the constraints"
        return self._report(status, reason)

    def _keep_the_best(self) -> None:
        if np.isfinite(self.search.best.value):
            self.layout.store(self._point())
            self._leave(cp.USER_LIMIT, self.sense * self.search.best.value, {})

    @property
    def _iterations(self) -> int:
        return max(len(self.history) - 1, 0)

    def _searched(self) -> tuple[str, str]:
        """The status, and the same in words."""
        search, options, given = self.search, self.options, self.layout.current()
        for count, _ in enumerate(search.rounds(given if options.warm_start else given * np.nan)):
            if np.isfinite(search.best.value) and self._is_asked_to_stop():
                return cp.USER_LIMIT, "the callback asked to stop"
            if (
                count >= options.max_iters
                and search.best.value > -np.inf
                and not search.is_exhaustive
            ):
                return cp.USER_LIMIT, f"reached max_iters = {options.max_iters}"
        if search.best.value == np.inf:
            return cp.UNBOUNDED, "the objective grows without bound"
        if search.best.value == -np.inf:
            return cp.INFEASIBLE_INACCURATE, (
                "no choice that was tried meets the constraints. This is no proof that there is "
                "none: try more starts, or a feasible one"
            )
        if self.clock.is_up() and (search.unsettled or not search.is_exhaustive):
            return cp.USER_LIMIT, f"reached time_limit = {options.time_limit:g} s"
        if search.is_exhaustive:
            return cp.OPTIMAL, "no other choice did better"
        return cp.OPTIMAL, "no single change or swap that was tried gains"

    def _is_asked_to_stop(self) -> bool:
        """Note the best value, and show it to the callback."""
        value, time = self.sense * self.search.best.value, self.clock.elapsed()
        self.history.append((value, time))
        if self.options.callback is None or len(self.history) == 1:
            return False
        self.layout.store(self._point())
        return self.options.is_told_to_stop(Progress(self._iterations, value, time, 0))

    def _point(self) -> Array:
        search = self.search
        if search.held:
            return search.best.point
        completed = search.relaxation.completed(search.best.point)
        return np.where(search.choices.is_chosen, search.best.point, completed)

    def _report(self, status: str, reason: str) -> Result:
        """The best choice is solved once more, for its dual values."""
        search, plan = self.search, self.search.relaxation.plan
        value, residual, duals = self.sense * search.best.value, np.nan, {}
        point = self._point() if np.isfinite(value) else None
        if point is not None and search.held:
            most = self.options.max_iters * (status == cp.OPTIMAL)
            options = replace(self.options, max_iters=most, time_limit=self.clock.left())
            last = search.held.solve_from(point, options)
            plan, residual = last.plan, last.stationarity
            if np.isfinite(last.value):
                point, value = search.held.solution(point), last.value
            if status == cp.OPTIMAL != last.status:
                status, reason = cp.USER_LIMIT, f"with the best choice, {last.stop_reason}"
            duals = search.held.duals() if status == cp.OPTIMAL else {}
        elif point is not None:
            residual = 0.0
        if point is not None:
            self.history[-1] = value, self.clock.elapsed()
        self.layout.store(point)
        self._leave(status, value, duals)
        values, times = np.reshape(self.history, (-1, 2)).T
        return Result(
            value,
            status,
            reason,
            values,
            times,
            residual,
            replace(plan, reason="the discrete variables are held", choices=self._how()),
            np.full(self.options.starts, value),
            (("local search", len(values) - 1),) * (len(values) > 1),
        )

    def _how(self) -> str:
        search, count = self.search, len(self.search.tried)
        if not search.is_exhaustive:
            return "not all were tried: the relaxation was rounded, and then searched locally"
        doubts = (
            f"; {search.unsettled:,} of them ended in neither a solution nor a proof of none"
            * bool(search.unsettled)
        )
        return f"all {count:,} were tried{doubts}"
