"""The one loop: run a method's phases on a batch of starts, and record each iterate."""

from collections.abc import Callable

import numpy as np

from fpkit import tuning
from fpkit.errors import SolverError
from fpkit.linalg import Array
from fpkit.solver.method import Iterates, Method, Phase
from fpkit.solver.options import Options
from fpkit.solver.run import AT_REST, ROUNDING, Clock, Ending, Entry, Runs
from fpkit.solver.stopping import StoppingRule, note_estimates, note_residuals
from fpkit.solver.unbounded import Growth

#: Sees a lone member's record after each iteration, with the point of the history's last entry.
#: It returns true to stop the climb.
Observer = Callable[[Runs, Array], bool]


class Climb:
    """One pass of the loop, from `launch`: the starts of `runs`, or points beside them.

    Members finish one by one, and none depends on the others in its batch. Arrays named `members`
    give, for each row of the present iterates, its member of `runs`.
    """

    def __init__(
        self,
        method: Method,
        options: Options,
        clock: Clock,
        runs: Runs,
        launch: Iterates,
        observe: Observer | None = None,
    ) -> None:
        self.method, self.options, self.clock = method, options, clock
        self.runs, self.launch, self.observe = runs, launch, observe
        self.rule = StoppingRule(method, options, runs, launch.scales)
        self.growth = Growth(method, runs, launch)
        self.regrown_at = np.full(len(runs), -np.inf)  # the values

    def run(self, chosen: bool = False) -> Runs:
        """`chosen` says that fpkit picked the starts."""
        runs, members, iterates = self.runs, np.arange(len(self.runs)), self.launch
        runs.endings[:] = Ending.RUNNING
        if self.options.max_iters:
            self.growth.judge_start()
        try:
            self._run_phases(members, iterates, chosen)
            while (again := self._restarted() or self._regrown()) is not None:
                runs.endings[again[0]] = Ending.RUNNING
                self._run_phases(*again, chosen=False)
        except SolverError as failure:
            runs.endings[:], runs.failure = Ending.SOLVER_FAILED, str(failure)
        finally:
            self._refine()
        self.growth.judge_ends()
        if runs.iterations[0] and runs.endings[0] not in _UNCONFIRMED and not self.clock.is_up():
            self.method.confirm(runs.best(np.zeros(1, int)))
        return runs

    def _restarted(self) -> tuple[Array, Iterates] | None:
        members = np.flatnonzero(self.runs.endings == Ending.RESTART)
        return (members, self.runs.best(members)) if members.size else None

    def _regrown(self) -> tuple[Array, Iterates] | None:
        """The members that a lost rank has trapped, if they have gained since it last did."""
        runs, tol = self.runs, self.options.tol
        if not self.method.model.roots or runs.is_interrupted:
            return None
        has_gained = runs.values > self.regrown_at + tol * self.launch.scales
        if not (members := np.flatnonzero(np.isin(runs.endings, AT_REST) & has_gained)).size:
            return None
        self.regrown_at[members] = runs.values[members]
        note_residuals(self.method, runs, members)
        multipliers = None if runs.multipliers is None else runs.multipliers[members]
        starts = self.launch.points[members]
        trapped, points = self.method.regrown(runs.best(members), multipliers, starts, tol)
        members = members[trapped]
        return (members, runs.start.moved_to(points, members)) if members.size else None

    def _run_phases(self, members: Array, iterates: Iterates, chosen: bool) -> None:
        """Members go on to the next phase when they are spent; a lone one also when it stalls."""
        runs = self.runs
        for begin in self.method.phases(iterates, chosen):
            if len(runs) == 1 and runs.endings[0] == Ending.STALLED:
                self.growth.probe(members)
                if runs.endings[0] != Ending.STALLED or runs.is_interrupted:
                    return
                if (phase := begin(runs.best(members))) is None:
                    return
                runs.endings[0] = Ending.RUNNING
            elif not self._within_limits(members).any():
                return
            elif (phase := begin(iterates)) is None:
                continue
            if waiting := self._run_phase(phase, members):
                members, points = map(np.concatenate, zip(*waiting, strict=True))
                is_alone = len(runs) == 1
                iterates = phase.iterates if is_alone else runs.start.moved_to(points, members)

    def _run_phase(self, phase: Phase, members: Array) -> list[tuple[Array, Array]]:
        """Until each member has ended or is spent. Gives the latter, and their points."""
        waiting, moving = [], np.ones(members.size, bool)
        while (moving := moving & self._within_limits(members)).any():
            name, previous = phase.name, phase.iterates
            levels, kept = previous.values, None
            if np.count_nonzero(moving) <= (1 - tuning.IDLE_SHARE) * moving.size:
                kept = np.flatnonzero(moving)
            phase.step(moving, kept)
            if kept is not None:
                members, moving, levels = members[kept], moving[kept], levels[kept]
            if previous.is_single and not phase.iterates.is_single:
                self._refine()
                levels = np.minimum(levels, phase.iterates.values)
            self._take_in(phase, name, members, moving, phase.iterates.values - levels)
            spent = moving & phase.is_spent & (self.runs.endings[members] == Ending.RUNNING)
            if spent.any():
                waiting.append((members[spent], phase.iterates.points[spent]))
                moving &= ~spent
        return waiting

    def _within_limits(self, members: Array) -> Array:
        """Which of these members are still running, once those at a limit have been ended."""
        runs = self.runs
        running = runs.endings[members] == Ending.RUNNING
        spent = (runs.iterations[members] >= self.options.max_iters) & (
            runs.values[members] > -np.inf
        )
        is_late = self.clock.is_up()
        if is_late or spent.any():
            ended = running & (spent | is_late)
            runs.endings[members[ended]] = np.where(
                spent[ended], Ending.MAX_ITERS, Ending.TIME_LIMIT
            )
            running &= ~ended
        return running

    def _take_in(self, phase: Phase, name: str, members: Array, moved: Array, gains: Array) -> None:
        """Record the new iterates of the members that have `moved`, and judge them."""
        runs, iterates = self.runs, phase.iterates
        if not (finite := np.isfinite(iterates.values)).all():
            is_endless = (iterates.values == np.inf) & (iterates.violations == 0)
            endings = np.where(is_endless, Ending.UNBOUNDED, Ending.UNDEFINED)
            runs.endings[members[moved & ~finite]] = endings[moved & ~finite]
            moved = moved & finite
        levels = runs.levels[members]
        climbing = moved & (levels > -np.inf)
        rounding = ROUNDING * np.abs(iterates.values)
        is_best = moved & (iterates.violations == 0) & (iterates.values >= levels - rounding)
        if is_best.any():
            runs.improve(members, iterates, is_best)
            if phase.has_estimates:
                note_estimates(runs, phase, members, is_best)

        # A worse iterate is passed over only where that is by design. Any other loss is shown.
        has_lost = phase.ascends and not iterates.is_single and gains < -rounding
        shown = ~is_best & (has_lost | (not self.method.keeps_incumbent))
        values, recorded = np.full(len(runs), np.nan), climbing | is_best
        values[members[recorded]] = np.where(shown, iterates.values, runs.levels[members])[recorded]
        runs.log.append(Entry(values, self.clock.elapsed(), name))
        runs.iterations[members] += climbing

        if (searching := moved & ~recorded).any():
            self.rule.judge_search(phase, members, searching)
        self.rule.judge(phase, members, climbing, np.abs(gains), is_best)
        self.growth.judge(members, iterates, climbing, is_best)
        if self.observe and climbing[0]:
            point = iterates.points[0] if shown[0] else runs.points[0]
            runs.is_interrupted = self.observe(runs, point)
            if runs.is_interrupted and runs.endings[0] in (Ending.RUNNING, Ending.RESTART):
                runs.endings[0] = Ending.CALLBACK

    def _refine(self) -> None:
        """Evaluate the best point again if that was done in single precision."""
        runs = self.runs
        if runs.lone_best and runs.lone_best.is_single:
            runs.revalue(self.method.at(runs.points))
            runs.entries(0)[-1].values[:] = runs.values


_UNCONFIRMED = Ending.UNBOUNDED, Ending.CALLBACK
