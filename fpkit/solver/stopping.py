"""The stopping rule, and the words for why a climb ended."""

import numpy as np

from fpkit import tuning
from fpkit.linalg import Array
from fpkit.solver.method import Method, Phase
from fpkit.solver.options import Options
from fpkit.solver.run import ROUNDING, Ending, Runs

#: A point at which no step gains more is stationary up to this residual, whatever `tol` asked for.
SMALL_RESIDUAL = 1e-3
#: The scale counts as at least this fraction of that at the start.
_LEAST_SCALE = 1e-24
#: A conic solver's gains are looked at from this many times its noise down.
_NOISE_MARGIN = 10


class StoppingRule:
    """Ends a member's climb when its residual is within the tolerance, or when nothing changes.

    The residual may cost a gradient or a conic solve, so it waits until progress is slow. Until a
    member has met a feasible point, only its violation is watched.
    """

    def __init__(self, method: Method, options: Options, runs: Runs, first_scales: Array) -> None:
        self.method, self.runs, self.tol = method, runs, options.tol
        self.least_scales = _LEAST_SCALE * first_scales
        #: Iterations in a row without progress, and all those spent searching for a feasible point.
        self.idle, self.searched = np.zeros((2, len(runs)), int)
        #: The least residual and violation that counted as progress, and the value at a restart.
        self.least_residuals, self.least_violations = np.full((2, len(runs)), np.inf)
        self.restarted_at = np.full(len(runs), np.nan)

    def judge_search(self, phase: Phase, members: Array, searching: Array) -> None:
        """For the members that are still `searching` for a feasible point."""
        own, violations = members[searching], phase.iterates.violations[searching]
        self.runs.violations[own] = np.minimum(self.runs.violations[own], violations)
        progress = violations < tuning.VIOLATION_PROGRESS * self.least_violations[own]
        self.least_violations[own[progress]] = violations[progress]
        self.idle[own] = np.where(progress, 0, self.idle[own] + 1)
        self.searched[own] += 1
        is_near = self.least_violations[own] <= tuning.NEAR_FEASIBLE
        patience = np.where(
            is_near, tuning.FEASIBILITY_PATIENCE_IF_NEAR, tuning.FEASIBILITY_PATIENCE
        )
        stalled = (self.idle[own] >= patience) | (searching & phase.is_stuck)[searching]
        self.runs.endings[own[self.searched[own] >= tuning.FEASIBILITY_ITERATIONS]] = (
            Ending.SEARCH_TOO_LONG
        )
        self.runs.endings[own[stalled]] = Ending.SEARCH_STALLED

    def judge(
        self, phase: Phase, members: Array, climbing: Array, changes: Array, is_best: Array
    ) -> None:
        """For the members that are `climbing`, whose values have just moved by `changes`."""
        iterates = phase.iterates
        tolerance = max(self.tol, phase.resolution)
        noise = phase.resolution**2
        if not self.tol or (iterates.is_single and tolerance < SMALL_RESIDUAL):
            return
        slow_gain = (_NOISE_MARGIN * noise or tuning.SLOW_GAIN * tolerance) + tolerance**2
        scales = np.maximum(iterates.scales, self.least_scales[members])
        slow = climbing & ((changes <= slow_gain * scales) | phase.is_stuck)
        if phase.has_estimates:
            slow |= climbing & is_best & (phase.residuals() <= tolerance)
        self.idle[members[climbing & ~slow]] = 0
        if not slow.any():
            return

        residuals, feasible = np.full(members.size, np.inf), iterates.violations == 0
        if (slow & feasible).any():
            residuals = np.where(feasible, phase.residuals(), np.inf)
            note_estimates(self.runs, phase, members, slow & is_best, residuals)
        least_gains = np.maximum(noise, tuning.IDLE_GAIN * self.tol * (residuals <= SMALL_RESIDUAL))
        progress = changes > least_gains * scales + ROUNDING * np.abs(iterates.values)
        progress |= residuals < tuning.RESIDUAL_PROGRESS * self.least_residuals[members]
        own = members[slow]
        self.idle[own] = np.where(progress[slow], 0, self.idle[own] + 1)
        self.least_residuals[own] = np.fmin(self.least_residuals[own], residuals[slow])
        patience = tuning.CONIC_PATIENCE if noise else tuning.PATIENCE
        stalled = (self.idle[members] >= patience) | phase.is_stuck
        if (done := slow & ((residuals <= tolerance) | stalled)).any():
            self._end(members[done], is_best[done], tolerance)

    def _end(self, members: Array, is_best: Array, tolerance: float) -> None:
        """By the residual at the best point. If that lies behind, it gets one climb of its own."""
        runs = self.runs
        note_residuals(self.method, runs, members)
        residuals, values = runs.residuals[members], runs.values[members]
        runs.endings[members] = np.select(
            [
                residuals <= tolerance,
                residuals <= SMALL_RESIDUAL,
                ~is_best & (values != self.restarted_at[members]),
            ],
            [Ending.CONVERGED, Ending.SETTLED, Ending.RESTART],
            Ending.STALLED,
        )
        self.restarted_at[members], self.idle[members] = values, 0


def note_estimates(
    runs: Runs, phase: Phase, members: Array, are_best: Array, residuals: Array | None = None
) -> None:
    """The phase's, for those of its iterates that are their members' best."""
    residuals, multipliers = (
        phase.residuals() if residuals is None else residuals,
        phase.multipliers(),
    )
    own = None if multipliers is None else multipliers[are_best]
    runs.note(members[are_best], residuals[are_best], own)


def note_residuals(method: Method, runs: Runs, members: Array) -> None:
    """Find those of these members' residuals that are not known yet."""
    unknown = members[np.isnan(runs.residuals[members]) & np.isfinite(runs.merits[members])]
    if unknown.size:
        runs.note(unknown, *method.stationarity(runs.best(unknown)))


def stop_reason(runs: Runs, member: int, options: Options) -> str:
    ending = Ending(runs.endings[member])
    if runs.values[member] == -np.inf:
        obstacle = runs.failure or _OBSTACLES.get(ending, "it left the domain")
        return (
            f"the search found no point that meets the ratio constraints ({obstacle}); the best "
            f"missed them by {runs.violations[member]:.2g} of their size. This is no proof that "
            "there is none: try more starts, or a feasible one"
        )
    advice = "; try several starts" * (options.starts == 1)
    return _REASONS[ending].format(
        options=options,
        failure=runs.failure,
        residual=runs.residuals[member],
        advice=advice if options.algorithm == "auto" else "; try algorithm='auto'",
    )


_REASONS = {
    Ending.CONVERGED: "the stationarity residual is within the tolerance",
    Ending.SETTLED: "the stationarity residual is small, and no step gains more",
    Ending.STALLED: (
        "no step gains more than rounding, yet the stationarity residual is {residual:.1e}{advice}"
    ),
    Ending.MAX_ITERS: "reached max_iters = {options.max_iters}",
    Ending.TIME_LIMIT: "reached time_limit = {options.time_limit:g} s",
    Ending.CALLBACK: "the callback asked to stop",
    Ending.UNDEFINED: (
        "the next step overflows or has a singular denominator; the best point so far is kept"
    ),
    Ending.UNBOUNDED: "the objective grows without bound",
    Ending.NEAR_A_POLE: (
        "a denominator without noise has all but vanished, and rounding stops the gains; "
        "there may be no optimum"
    ),
    Ending.SOLVER_FAILED: "{failure}; the best point so far is kept",
}
_OBSTACLES = {
    Ending.SEARCH_STALLED: "it stopped at a local minimum",
    Ending.SEARCH_TOO_LONG: f"it took more than {tuning.FEASIBILITY_ITERATIONS} iterations",
    Ending.TIME_LIMIT: "time ran out",
}
