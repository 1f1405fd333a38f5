"""The record of the climbs from a batch of starts, and the clock of a solve."""

from dataclasses import dataclass, field
from enum import IntEnum, auto
from itertools import groupby
from time import perf_counter
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from fpkit.linalg import EPS, Array
from fpkit.solver.method import Iterates

#: A change in a value of up to this fraction of it may be rounding.
ROUNDING = 64 * EPS


@dataclass
class Clock:
    limit: float | None
    started: float = field(default_factory=perf_counter)

    def elapsed(self) -> float:
        return perf_counter() - self.started

    def is_up(self) -> bool:
        return self.limit is not None and self.elapsed() >= self.limit

    def left(self) -> float | None:
        """The limit for a solve within this one."""
        return None if self.limit is None else max(self.limit - self.elapsed(), 0.0)

    @property
    def deadline(self) -> float:
        """The reading of `perf_counter` at which time is up."""
        return np.inf if self.limit is None else self.started + self.limit


class Ending(IntEnum):
    """Why a climb ended."""

    RUNNING = 0
    RESTART = auto()  # it converged to a point worse than its best, and goes on from that
    CONVERGED = auto()
    SETTLED = auto()
    STALLED = auto()
    MAX_ITERS = auto()
    TIME_LIMIT = auto()
    CALLBACK = auto()
    UNDEFINED = auto()
    UNBOUNDED = auto()
    NEAR_A_POLE = auto()
    SOLVER_FAILED = auto()
    SEARCH_STALLED = auto()
    SEARCH_TOO_LONG = auto()


#: The endings of a climb that has gone as far as it could.
AT_REST = Ending.CONVERGED, Ending.SETTLED, Ending.STALLED, Ending.SEARCH_STALLED

_STATUSES = {
    Ending.CONVERGED: cp.OPTIMAL,
    Ending.SETTLED: cp.OPTIMAL,
    Ending.UNBOUNDED: cp.UNBOUNDED,
    Ending.SOLVER_FAILED: cp.SOLVER_ERROR,
}


class Entry(NamedTuple):
    """What one round of the loop adds to the histories: NaN for the members that get nothing."""

    values: Array
    time: float
    phase: str


class Runs:
    """For each member of a batch its best feasible point so far, and how its climb went.

    A member that has met no feasible point has the value −∞ and no history.
    """

    def __init__(self, start: Iterates, time: float) -> None:
        count, feasible = len(start.points), (start.violations == 0) & start.are_defined
        self.start, self.points = start, start.points.copy()
        self.values = np.where(feasible, start.values, -np.inf)
        self.levels = self.values.copy()  # the highest values, which may be more by rounding
        self.violations = start.violations.copy()  # the least so far
        self.residuals = np.full(count, np.nan)  # at the best points, where they are known
        self.multipliers: Array | None = None  # likewise
        self.iterations, self.endings = np.zeros((2, count), int)
        self.failure = ""  # the conic solver's
        self.is_interrupted = False  # by the callback
        self.log = [Entry(np.where(feasible, start.values, np.nan), time, "")]
        #: A lone member's best iterate, which spares evaluating it again.
        self.lone_best: Iterates | None = start if count == 1 else None

    def __len__(self) -> int:
        return len(self.values)

    def best(self, members: Array) -> Iterates:
        return self.lone_best or self.start.moved_to(self.points[members], members)

    def alone(self, member: int) -> "Runs":
        """One member's record, to be climbed on from."""
        own = Runs(self.best(np.array([member])), 0.0)
        own.iterations[:], own.endings[:] = self.iterations[member], self.endings[member]
        own.values[:], own.levels[:] = self.values[member], self.levels[member]
        own.log = [entry._replace(values=entry.values[[member]]) for entry in self.entries(member)]
        return own

    def follow(self, earlier: "Runs") -> None:
        """Put another lone climb's history before this one's, which then never falls below it."""
        level = min(earlier.values[0], self.values[0])
        own = [entry._replace(values=np.maximum(entry.values, level)) for entry in self.entries(0)]
        self.log = earlier.entries(0) + [entry for entry in own if entry.phase]
        self.iterations[:] = len(self.log) - 1
        self.log[-1].values[:] = self.values

    def improve(self, members: Array, iterates: Iterates, better: Array) -> None:
        """Take the iterates that are `better`, or as good to rounding."""
        own = members[better]
        self.points[own], self.residuals[own] = iterates.points[better], np.nan
        self.values[own] = values = iterates.values[better]
        self.levels[own] = np.maximum(self.levels[own], values)
        self.lone_best = self.lone_best and iterates

    def note(self, members: Array, residuals: Array, multipliers: Array | None) -> None:
        """What is known of these members' best points."""
        self.residuals[members] = residuals
        if multipliers is not None:
            if self.multipliers is None:
                self.multipliers = np.zeros((len(self), multipliers.shape[1]))
            self.multipliers[members] = multipliers

    def revalue(self, best: Iterates) -> None:
        """Replace a lone member's best iterate, and cut its history off at the new value."""
        self.lone_best, self.points[:], self.values[:] = best, best.points, best.values
        self.levels[:] = best.values
        for entry in self.log:
            np.minimum(entry.values, best.values, out=entry.values)

    @property
    def merits(self) -> Array:
        return np.where(self.endings == Ending.UNBOUNDED, np.inf, self.values)

    def status(self, member: int) -> str:
        if self.values[member] == -np.inf:
            return cp.INFEASIBLE_INACCURATE
        return _STATUSES.get(self.endings[member], cp.USER_LIMIT)

    def entries(self, member: int) -> list[Entry]:
        """Those of one member's history, from its first feasible point on."""
        return [entry for entry in self.log if not np.isnan(entry.values[member])]

    def history(self, member: int) -> Array:
        """It never lies above the value of the best point, as it might by rounding."""
        return np.minimum(
            [entry.values[member] for entry in self.entries(member)], self.values[member]
        )

    def phases(self, member: int) -> tuple[tuple[str, int], ...]:
        names = (entry.phase for entry in self.entries(member)[1:])
        return tuple((name, len(list(alike))) for name, alike in groupby(names))
