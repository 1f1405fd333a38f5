"""One call of `solve_batch`: chunks of draws on the cores, and one by one those that are left."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import cvxpy as cp
import numpy as np
from tqdm import tqdm

from fpkit.conic.memory import require_memory
from fpkit.cvxpy_private import left_as_it_was
from fpkit.errors import (
    DataError,
    FormError,
    FPError,
    LimitError,
    MissingValueError,
    OptionError,
    SolverError,
)
from fpkit.linalg import Array
from fpkit.program.sums.regression import Downlink
from fpkit.reading.model import Model, eliminated
from fpkit.reading.plateaus import plateaus_of
from fpkit.reductions.base import Answer
from fpkit.sets.region import Region
from fpkit.solver.audit import audit
from fpkit.solver.batch.draws import Draws
from fpkit.solver.batch.groups import DrawGroup, GroupStarts, groups
from fpkit.solver.batch.result import BatchResult
from fpkit.solver.convex import goes_to_cvxpy
from fpkit.solver.hopping import positions_of
from fpkit.solver.loop import Climb
from fpkit.solver.options import Options
from fpkit.solver.planning import as_it_ran, for_programs, prepare
from fpkit.solver.program_method import ProgramMethod
from fpkit.solver.result import Plan, Result
from fpkit.solver.run import Clock, Ending, Runs
from fpkit.solver.stopping import note_residuals, stop_reason
from fpkit.threads import block_parallelism, each

Solver = Callable[[cp.Problem, Options], Result]

REFUSED = "refused"
#: The data of this many chunks are gathered at a time, and then go to the threads.
_CHUNKS = 8
#: Up to this many draws are not worth a second thread.
_FEWEST_SPLIT = 256
#: If every draw is refused by one of these, the fault lies in the call and not in the draws.
_OF_THE_FORM = [FormError], [OptionError], [LimitError]


class Batch:
    """`solve` takes the draws that go one by one."""

    #: Whether those too go to it that stall in the batch, or find no feasible point there.
    persists = True

    def __init__(
        self,
        problem: cp.Problem,
        draws: Draws,
        options: Options,
        solve: Solver,
        progress: bool = False,
    ) -> None:
        self.solve = solve
        self.problem, self.draws, self.options, self.model = problem, draws, options, draws.model
        self.clock, count = Clock(options.time_limit), draws.count
        needed = 8.0 * count * self.model.layout.size
        require_memory(needed, f"The solutions of {count:,} draws", "Solve them in several calls.")
        self.bar = tqdm(total=count, unit="draw", delay=2, disable=not progress)
        self.values, self.residuals = np.full((2, count), np.nan)
        self.statuses, self.reasons = np.full((2, count), "", object)
        self.points = np.full((count, self.model.layout.size), np.nan)
        self.iterations = np.zeros(count, int)
        self.plan: Plan | None = None
        self.phases: dict[str, None] = {}  # that have run, in order
        self.refusals: list[FPError] = []  # the first of each class

    def result(self) -> BatchResult:
        for draw, flaw in self.draws.flaws.items():
            self._end(draw, REFUSED, flaw)
        with self.bar, self.draws.borrowed():
            ways = {"together": self._all_together(), "one by one": self._one_by_one()}
            reason = f"reached time_limit = {self.clock.limit} s before this draw's turn"
            self._end(np.flatnonzero(self.statuses == ""), cp.USER_LIMIT, reason)
        if self.plan is None and [type(refusal) for refusal in self.refusals] in _OF_THE_FORM:
            raise self.refusals[0]
        plan = self.plan or Plan(self.options.algorithm, (), "none", "none", "no draw was solved")
        how = " and ".join(f"{n:,} draws {way}" for way, n in ways.items() if n) or "no draws"
        outcomes = (
            self.values,
            self.statuses.astype(str),
            self.reasons,
            self.iterations,
            self.residuals,
        )
        plan = as_it_ran(plan, self.phases)
        plan = replace(plan, reason=f"{plan.reason}; solved {how}")
        return BatchResult(*outcomes, plan, self.model.layout, self.points)

    def _end(self, draws: Array | int, status: str, reason: str) -> None:
        self.statuses[draws], self.reasons[draws] = status, reason
        self.bar.update(np.size(draws))

    def _is_late(self) -> bool:
        """However short the time limit, the first draws get their starts."""
        return self.clock.is_up() and bool(self.refusals or not np.isnan(self.values).all())

    def _one_by_one(self) -> int:
        waiting = np.flatnonzero(self.statuses == "").tolist()
        for count, draw in enumerate(waiting):
            if self._is_late():
                return count
            self._alone(draw)
        return len(waiting)

    def _alone(self, draw: int) -> None:
        self.draws.select(draw)
        options = replace(self.options, time_limit=self.clock.left())
        with left_as_it_was(self.problem, self.model.layout.variables):
            try:
                result = self.solve(self.problem, options)
            except MissingValueError:
                raise
            except FPError as refusal:
                if type(refusal) not in map(type, self.refusals):
                    self.refusals.append(refusal)
                return self._end(draw, REFUSED, str(refusal))
            if np.isfinite(result.value):
                self.points[draw] = self.model.layout.current()
        self.values[draw], self.residuals[draw] = result.value, result.stationarity
        self.iterations[draw], self.plan = result.iterations, self.plan or result.plan
        self.phases.update(dict.fromkeys(name for name, _ in result.phases))
        self._end(draw, result.status, result.stop_reason)

    def _all_together(self) -> int:
        """Gives the number of draws that have ended. The others are left for `_alone`."""
        waiting = np.flatnonzero(self.statuses == "")
        is_watched = self.options.verbose or self.options.callback
        if is_watched or waiting.size < 2 or self.model.is_discrete:
            return 0
        model = eliminated(for_programs(self.model, self.options))
        with block_parallelism(_CHUNKS), np.errstate(all="ignore"):
            for group in groups(model, self.draws, waiting, self._is_late):
                method = self._method(group.draws) if group.draws.size > 1 else None
                if method and method.model is model and not positions_of(model).size:
                    self._in_chunks(method, group)
        return int(np.count_nonzero(self.statuses[waiting] != ""))

    def _method(self, draws: Array) -> ProgramMethod | None:
        """That of the first of these draws that is not refused, if it takes batches of data."""
        for draw in draws:
            self.draws.select(draw)
            if self._is_late() or goes_to_cvxpy(self.problem, self.options):
                break
            with suppress(DataError, FormError):
                plan, method = prepare(self.model, self.options, self.clock)
                if not isinstance(method, ProgramMethod) or plan.kernel != "general":
                    break
                if not method.takes_batches:
                    break
                self.plan = plan
                return method
        return None

    def _in_chunks(self, method: ProgramMethod, group: DrawGroup) -> None:
        starts, count = GroupStarts(method, group, self.options, self.clock), group.draws.size
        size = max(1, method.batch_size() // self.options.starts)
        pairs = -(-count // (2 * size))  # an even number of chunks keeps two cores busy
        parts = 2 * pairs if count > min(size, _FEWEST_SPLIT) else 1
        chunks = [chunk for chunk in np.array_split(np.arange(count), parts) if chunk.size]

        def climb(chunk: tuple[Array, ProgramMethod, Array]) -> tuple[Array, Answer] | None:
            draws, own, points = chunk
            return None if self._is_late() else self._climb(own, draws, starts.turned(own, points))

        if method.model.varies and not starts.is_drawn:  # each draw has the start in its own terms
            return

        for first in range(0, len(chunks), _CHUNKS):
            bound: list[tuple[Array, ProgramMethod, Array]] = []
            for chunk in chunks[first : first + _CHUNKS]:
                if self._is_late() or (bound and self.clock.is_up()):
                    break
                fit, own = self._with_data(method, group.draws[chunk])
                if (rows := chunk[fit]).size:
                    region = group.region(rows)
                    own.instance = own.instance._replace(
                        region=region, members=np.arange(rows.size)
                    )
                    own.downlink = self._downlink(own, region, group.draws[rows])
                    bound.append((group.draws[rows], own, starts.drawn(rows)))
            for draws, answer in filter(None, each(climb, bound)):
                self._keep(method.model, draws, answer)
        if plateaus_of(self.model):
            self._reopen(group.draws[self.statuses[group.draws] == cp.OPTIMAL])
        self._audit(group.draws[self.statuses[group.draws] == cp.OPTIMAL])

    def _reopen(self, draws: Array) -> None:
        """Those that have ended on a plateau are left for `_alone`, which looks beyond it."""
        for draw in draws:
            self.draws.select(draw)
            if plateaus_of(self.model).hold(self.points[draw]):
                self.statuses[draw] = ""
                self.bar.update(-1)

    def _audit(self, draws: Array) -> None:
        """Check these in turn, until one passes. One that does not is refused."""
        for draw in draws:
            self.draws.select(draw)
            try:
                return audit(self.problem, self.model, self.points[draw], self.values[draw])
            except SolverError as failure:
                self.statuses[draw], self.reasons[draw] = REFUSED, str(failure)
                self.values[draw] = self.residuals[draw] = self.points[draw] = np.nan

    def _with_data(self, method: ProgramMethod, draws: Array) -> tuple[Array, ProgramMethod]:
        """Which of these draws meet the program's premises, and the method with their data."""
        program = method.compiled
        assert program is not None
        values = {
            recipe: self.draws.values(recipe, shape, draws)
            for recipe, shape in program.shapes.items()
        }
        fit = np.ones(draws.size, bool)
        for recipe, batch in values.items():
            flat = batch.reshape(len(batch), -1)
            fit &= np.isfinite(flat).all(axis=1) & (
                recipe not in program.nonneg or flat.real.min(axis=1) >= 0
            )
        instance = program.instance(
            lambda r: values[r][fit] if len(values[r]) > 1 and fit.any() else values[r]
        )
        return fit, replace(method, instance=instance, conic=None)

    def _downlink(
        self, method: ProgramMethod, region: Region | None, draws: Array
    ) -> Downlink | None:
        if method.form is None:
            return None
        values = self.draws.all_values(method.form.recipes, draws)
        return method.form.filled(region or method.region, values.__getitem__)

    def _climb(self, method: ProgramMethod, draws: Array, points: Array) -> tuple[Array, Answer]:
        """From points of shape (draws, starts, size). A draw that stalls or finds no feasible
        point is left for `_alone`, which has a conic solver at hand."""
        count, starts, size = points.shape
        instance = method.instance.take(np.arange(count).repeat(starts))
        method = replace(method, instance=instance)
        start = method.at(points.reshape(-1, size))
        runs = Climb(method, self.options, self.clock, Runs(start, 0.0), start).run()
        best = runs.merits.reshape(count, starts).argmax(axis=1) + starts * np.arange(count)
        is_done = (runs.values[best] > -np.inf) & (runs.endings[best] != Ending.STALLED)
        if self.persists:
            draws, best = draws[is_done], best[is_done]
        note_residuals(method, runs, best)
        merits = runs.merits[best]
        self.values[draws] = self.model.sense * merits
        self.iterations[draws] = runs.iterations[best]
        self.residuals[draws] = np.where(np.isfinite(merits), runs.residuals[best], np.nan)
        self.phases.update(dict.fromkeys(entry.phase for entry in runs.log[1:]))
        for draw, member in zip(draws.tolist(), best.tolist(), strict=True):
            self.statuses[draw] = runs.status(member)
            self.reasons[draw] = stop_reason(runs, member, self.options)
        self.bar.update(draws.size)
        draws, best = draws[np.isfinite(merits)], best[np.isfinite(merits)]
        probed = {key: values[best] for key, values in method.probed(runs.points).items()}
        return draws, Answer(runs.points[best], probed)

    def _keep(self, model: Model, draws: Array, answer: Answer) -> None:
        """The solutions, in the user's variables."""
        if not model.varies:
            self.points[draws] = model.invert(answer).points
        for row, draw in enumerate(draws if model.varies else ()):
            self.draws.select(draw)
            probed = {key: values[[row]] for key, values in answer.probed.items()}
            self.points[draw] = model.invert(Answer(answer.points[[row]], probed)).points[0]
