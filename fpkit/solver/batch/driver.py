"""One call of `solve_batch`: chunks of draws on the cores, and one by one those that are left."""

from contextlib import suppress
from dataclasses import fields, replace

import cvxpy as cp
import numpy as np
from tqdm import tqdm

from fpkit.cvxpy_private import left_as_it_was
from fpkit.errors import DataError, FPError, MissingValueError
from fpkit.linalg import Array
from fpkit.solver.api import solve
from fpkit.solver.audit import audit
from fpkit.solver.batch.draws import Draws
from fpkit.solver.batch.result import BatchResult
from fpkit.solver.convex import goes_to_cvxpy
from fpkit.solver.loop import Climb
from fpkit.solver.options import Options
from fpkit.solver.planning import as_it_ran, prepare
from fpkit.solver.program_method import ProgramMethod
from fpkit.solver.result import Plan
from fpkit.solver.run import Clock, Ending, Runs
from fpkit.solver.starts import Starts
from fpkit.solver.stopping import note_residuals, stop_reason
from fpkit.threads import block_parallelism, each

REFUSED = "refused"
#: The data of this many chunks are gathered at a time, and then go to the threads.
_CHUNKS = 8
#: Up to this many draws are not worth a second thread.
_FEWEST_SPLIT = 256


class Batch:
    def __init__(self, problem: cp.Problem, draws: Draws, options: Options, progress: bool) -> None:
        self.problem, self.draws, self.options, self.model = problem, draws, options, draws.model
        self.clock, count = Clock(options.time_limit), draws.count
        self.bar = tqdm(total=count, unit="draw", delay=2, disable=not progress)
        self.values, self.residuals = np.full((2, count), np.nan)
        self.statuses, self.reasons = np.full((2, count), "", object)
        self.points = np.full((count, self.model.layout.size), np.nan)
        self.iterations = np.zeros(count, int)
        self.plan: Plan | None = None
        self.phases: dict[str, None] = {}  # that have run, in order

    def result(self) -> BatchResult:
        for draw, flaw in self.draws.flaws.items():
            self._end(draw, REFUSED, flaw)
        with self.bar, self.draws.borrowed():
            waiting = np.flatnonzero(self.statuses == "")
            if waiting.size and not (self.options.verbose or self.options.callback):
                _, kinds = self.draws.distinct(list(self.model.regions), waiting)
                with block_parallelism(_CHUNKS), np.errstate(all="ignore"):
                    for kind in np.flatnonzero(np.bincount(kinds) > 1):
                        self._together(waiting[kinds == kind])
            alone = np.flatnonzero(self.statuses == "").tolist()
            for draw in alone:
                self._alone(draw)
        plan = self.plan or Plan(self.options.algorithm, (), "none", "none", "no draw was solved")
        ways = {"together": waiting.size - len(alone), "one by one": len(alone)}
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

    def _alone(self, draw: int) -> None:
        self.draws.select(draw)
        given = {field.name: getattr(self.options, field.name) for field in fields(Options)}
        if self.clock.limit is not None:
            given["time_limit"] = max(self.clock.limit - self.clock.elapsed(), 0.0)
        with left_as_it_was(self.problem, self.model.layout.variables):
            try:
                result = solve(self.problem, **given)
            except MissingValueError:
                raise
            except FPError as refusal:
                if self.plan is None and not isinstance(refusal, DataError):
                    raise  # the form or an option, which no draw can mend
                return self._end(draw, REFUSED, str(refusal))
            if np.isfinite(result.value):
                self.points[draw] = self.model.layout.current()
        self.values[draw], self.residuals[draw] = result.value, result.stationarity
        self.iterations[draw], self.plan = result.iterations, self.plan or result.plan
        self.phases.update(dict.fromkeys(name for name, _ in result.phases))
        self._end(draw, result.status, result.stop_reason)

    def _together(self, draws: Array) -> None:
        """These draws share their sets. Those that do not end plainly are left for `_alone`."""
        for draw in draws[:16]:
            self.draws.select(draw)
            if goes_to_cvxpy(self.problem, self.options):
                return
            with suppress(DataError):
                plan, method = prepare(self.model, self.options)
                if not isinstance(method, ProgramMethod) or plan.kernel != "general":
                    return
                if not method.region.is_empty:
                    self.plan = plan
                    self._in_chunks(method, draws, *self._starts(method))
                return

    def _starts(self, method: ProgramMethod) -> tuple[Array, bool]:
        """The points that `solve` would draw, and whether the data must still turn the first."""
        starts = Starts(method, self.options, self.clock)
        given = method.model.restrict(self.model.layout.current())
        is_drawn = not self.options.warm_start or bool(np.isnan(given).all())
        is_drawn |= (
            method.model.memory.change_since_solved(given) is not None
        )  # it suits other data
        first = starts.drawn(spread=False) if is_drawn else starts.first(given)
        others = [starts.draw(spread=True) for _ in range(self.options.starts - 1)]
        return np.vstack([first.launch.points, *others]), is_drawn

    def _in_chunks(
        self, method: ProgramMethod, draws: Array, starts: Array, is_drawn: bool
    ) -> None:
        size = max(1, method.batch_size() // len(starts))
        pairs = -(-draws.size // (2 * size))  # an even number of chunks keeps two cores busy
        chunks = np.array_split(draws, 2 * pairs if draws.size > min(size, _FEWEST_SPLIT) else 1)

        def climb(chunk: tuple[Array, ProgramMethod]) -> None:
            members, own = chunk
            points = np.tile(starts, (members.size, 1, 1))
            if is_drawn:
                drawn = own.at(points[:, 0])
                points[:, 0] = Starts(own, self.options, self.clock).turned(drawn).points
            self._climb(own, members, points)

        for first in range(0, len(chunks), _CHUNKS):
            some = [chunk for chunk in chunks[first : first + _CHUNKS] if chunk.size]
            bound = [self._with_data(method, chunk) for chunk in some]
            each(climb, [chunk for chunk in bound if chunk[0].size])
        for draw in draws[self.statuses[draws] == cp.OPTIMAL][:1]:
            self.draws.select(draw)
            audit(self.problem, self.model, self.points[draw], self.values[draw])

    def _with_data(self, method: ProgramMethod, draws: Array) -> tuple[Array, ProgramMethod]:
        """The method with these draws' data, for those of them that meet the program's premises."""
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
        return draws[fit], replace(method, instance=instance, conic=None)

    def _climb(self, method: ProgramMethod, draws: Array, points: Array) -> None:
        """From points of shape (draws, starts, size). A draw that stalls or finds no feasible
        point is left for `_alone`, which has a conic solver at hand."""
        count, starts, size = points.shape
        instance = method.instance.take(np.arange(count).repeat(starts))
        method = replace(method, instance=instance)
        start = method.at(points.reshape(-1, size))
        runs = Climb(method, self.options, self.clock, Runs(start, 0.0), start).run()
        best = runs.merits.reshape(count, starts).argmax(axis=1) + starts * np.arange(count)
        is_done = (runs.values[best] > -np.inf) & (runs.endings[best] != Ending.STALLED)
        draws, best = draws[is_done], best[is_done]
        note_residuals(method, runs, best)
        merits, solutions = runs.merits[best], method.answer(runs.points).points[best]
        self.values[draws] = self.model.sense * merits
        self.iterations[draws] = runs.iterations[best]
        self.points[draws] = np.where(np.isfinite(merits)[:, None], solutions, np.nan)
        self.residuals[draws] = np.where(np.isfinite(merits), runs.residuals[best], np.nan)
        self.phases.update(dict.fromkeys(entry.phase for entry in runs.log[1:]))
        for draw, member in zip(draws.tolist(), best.tolist(), strict=True):
            self.statuses[draw] = runs.status(member)
            self.reasons[draw] = stop_reason(runs, member, self.options)
        self.bar.update(draws.size)
