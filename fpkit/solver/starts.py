"""Starting points: the user's, made feasible, or seeded draws that the data turn."""

from typing import NamedTuple

import numpy as np

from fpkit import tuning
from fpkit.caching import cached
from fpkit.errors import DomainError
from fpkit.linalg import Array
from fpkit.solver import screening
from fpkit.solver.convex_starts import ConvexStarts, undefined
from fpkit.solver.hopping import Hopping, positions_of
from fpkit.solver.method import Iterates, Method
from fpkit.solver.options import Options
from fpkit.solver.run import Clock
from fpkit.solver.sizes import drawn_sizes
from fpkit.solver.turning import Turning

#: Draws that are tried within the region, and then within all convex constraints.
_DRAWS, _PROJECTED_DRAWS = 12, 24
#: Of the latter, this many are passed over if they leave a numerator at zero.
_PICKY_DRAWS = 6
#: A spread draw may grow by this many decades, so that some coordinates land on their bounds.
_OVERSHOOT = 0.3
#: A numerator is suspect below this share of the largest. A start that has one moves by the second
#: towards a draw, and is left there if the numerator was below that share of its new size.
_SUSPECT, _NUDGE = 1e-6, 1e-3


class Start(NamedTuple):
    iterates: Iterates
    launch: Iterates  # where the climb begins: the same point, unless that is a trap
    chosen: bool  # by fpkit


class Starts:
    """The one source of starts for a method."""

    def __init__(self, method: Method, options: Options, clock: Clock) -> None:
        self.method, self.options, self.clock = method, options, clock
        self.model, self.region = method.model, method.region
        #: The latest start that was at hand, for when a solve is interrupted before it climbs.
        self.latest: Iterates | None = None

    def first(self, given: Array) -> Start:
        """From the variables' values, where they are not NaN."""
        if (unset := np.isnan(given)).all():
            return self.chosen()
        point = np.where(unset, self.draw(spread=False), given) if unset.any() else given
        point = self.convex.nearest(point) if self.method.convex else self.region.project(point)
        self.latest = start = self.method.at(point[None])
        if not start.are_defined[0]:
            if np.array_equal(point, given):
                raise undefined(self.model, point, "the start")
            return self.drawn(spread=False)  # the repair ended on the edge of the domain
        change = self.model.memory.change_since_solved(given)
        if change is not None and change > tuning.STALE_SOLUTION:
            fresh = self.chosen()
            if _rank(fresh.iterates) > _rank(start):
                return fresh
        # The last solution's streams that are off have been tried, so it is no trap.
        return Start(start, start if change == 0 else self.freed(start), chosen=not point.any())

    def chosen(self) -> Start:
        """fpkit's own first start: with the default seed, a draw that the data have turned."""
        if (natural := natural_starts(self.method, self.options)) and natural[1].all():
            self.latest = natural[0]
            return Start(natural[0], natural[0], chosen=True)
        drawn = self.drawn(spread=False).iterates
        start = Turning(self.method, self.options, self.clock).turned(drawn)
        if (points := self.hopping.hopped(start.points)) is not start.points:
            start = start.moved_to(points)
        return Start(start, start, chosen=True)

    def further(self, count: int) -> Array:
        """Points for a batch, after the first."""
        return self.hopping.hopped(np.array([self.draw(spread=True) for _ in range(count)]))

    def drawn(self, spread: bool = True) -> Start:
        """A random start in the domain: if need be nearer to zero, with one sign, or projected."""
        for attempt in range(0 if self.method.convex else _DRAWS):
            point = self.draw(spread, signed=attempt % 3 == 0) * 0.1 ** (attempt // 3)
            if (start := self.method.at(self.region.project(point)[None])).are_defined[0]:
                break
        else:
            start = self._projected(spread)
        self.latest = start
        return Start(start, start, chosen=True)

    def _projected(self, spread: bool) -> Iterates:
        """A projection ends on the boundary of the convex constraints; a mixture lies inside."""
        points: list[Array] = []
        refusal = None
        for attempt in range(_PROJECTED_DRAWS):
            target = self.draw(spread or attempt > 1, signed=spread or attempt % 3 == 2)
            points.append(self.convex.nearest(target * (0.1 if attempt % 2 else 1)))
            if attempt == 0 and not np.array_equal(points[0], target):
                continue
            point = (3 * points[0 if attempt == 1 else -1] + np.mean(points, axis=0)) / 4
            try:
                start = self.method.at(self.region.project(point)[None])
            except DomainError as error:
                refusal = error
                continue
            if start.are_defined[0] and (attempt >= _PICKY_DRAWS or _has_all_signals(start)):
                return start
        if (centre := self.convex.centre()) is not None:
            start = self.method.at(self.region.project(centre)[None])
            if start.are_defined[0]:
                return start
        raise refusal or undefined(self.model, point, "any start that was tried")

    def draw(self, spread: bool, signed: bool = True) -> Array:
        """A random point of the region."""
        point, (lower, upper) = self.region.draw(self.rng), self.region.bounds()
        if (at := positions_of(self.model)).size:  # no end of a position's range is special
            even = lower[at] + self.rng.uniform(size=at.size) * (upper - lower)[at]
            point[at] = np.where(np.isfinite(even), even, point[at])
        if not spread and self.options.seed == 0:  # near the middle of a box around zero
            around = (lower < 0) & (upper > 0) & np.isfinite(upper - lower)
            around[at] = False
            point[around] = (point + 3 * (lower + upper))[around] / 7
        if (unknown := np.isnan(point)).any():
            shares = self.rng.uniform(0.5, 1, point.size)
            free = self.rng.standard_normal(point.size) if signed else shares
            guess = np.where(np.isfinite(upper), upper - self.sizes * shares, self.sizes * free)
            guess = np.where(np.isfinite(lower), lower + self.sizes * shares, guess)
            point[unknown] = guess[unknown]
        if spread:
            floor = np.where(lower >= 0, lower, point)
            floor[at] = point[at]
            decades = self.rng.uniform(-tuning.START_DECADES, _OVERSHOOT, point.size)
            point = floor + (point - floor) * 10**decades
        return self.region.project(point)

    def searched(self) -> Array | None:
        """A feasible point from a batch of draws of many sizes, if the method takes batches."""
        method, count = self.method, min(self.method.batch_size(), tuning.SEARCHES)
        if not method.takes_batches or count < 2:
            return None
        points = np.array([self.draw(spread=True) for _ in range(count)])
        points[:, self.region.free] *= np.logspace(*tuning.SEARCH_DECADES, count)[:, None]
        return screening.first_feasible(method, method.at(self.region.project(points)), self.clock)

    def freed(self, start: Iterates) -> Iterates:
        """A nearby point, if this one has a numerator that is zero or needlessly low in rank.

        The bounds keep such a numerator as it is, so the iterates could never leave.
        """
        strengths = start.signal_strengths()
        if all((s > _SUSPECT * s.max()).all() for s in strengths):
            return start
        other = self.drawn(spread=False).iterates
        self.latest = start
        if not start.points.any():
            return other
        nudged = start.points + _NUDGE * (other.points - start.points)
        if not (nearby := start.moved_to(self.region.project(nudged))).are_defined[0]:
            return start
        for before, after in zip(strengths, nearby.signal_strengths(), strict=True):
            is_real = after > _SUSPECT * _NUDGE * after.max(axis=1, keepdims=True)
            if ((before < _NUDGE * after) & is_real).any():
                return nearby
        return start

    @cached
    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.options.seed)

    @cached
    def hopping(self) -> Hopping:
        return Hopping(self.method, self.options, self.clock, self.rng)

    @cached
    def sizes(self) -> Array:
        return drawn_sizes(self.model, self.region)

    @cached
    def convex(self) -> ConvexStarts:
        return ConvexStarts(self.method, self.options.conic_solver, self.clock, lambda: self.sizes)


def natural_starts(method: Method, options: Options) -> tuple[Iterates, Array] | None:
    """The method's own, and which of them are feasible."""
    if options.seed != 0 or (points := method.natural_starts()) is None:
        return None
    found = method.at(points)
    return found, found.are_defined & (found.violations == 0) & points.any(axis=1)


def _rank(start: Iterates) -> tuple[float, float]:
    return -start.violations[0], start.values[0]


def _has_all_signals(start: Iterates) -> bool:
    return all(strengths.any(axis=1).all() for strengths in start.signal_strengths())
