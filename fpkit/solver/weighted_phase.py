"""MM steps whose bounds are maximised under a minimum, floors and budgets, by dual weights."""

import numpy as np

from fpkit import tuning
from fpkit.linalg import Array, modulus_squared
from fpkit.program.sums.regression import Downlink
from fpkit.sets.region import Region
from fpkit.sets.stationarity import Stationarity
from fpkit.solver.iterates import ProgramIterates
from fpkit.solver.method import Phase
from fpkit.solver.mm_phases import momentum
from fpkit.sqp.constraints import COMPLEMENTARITY, pressed_kinks
from fpkit.sqp.structure import Structure
from fpkit.steps.weighted import FINEST, DualProblem, Fit

#: A group whose surplus exceeds this share of its size reports no multiplier.
_SLACK = 1e-4
#: Unless it must be exact, a step's accuracy is this share of the square of the last one's gain.
_SHARE, _ROUGHEST = 1e-3, 1e-5


class WeightedSteps(Phase[ProgramIterates]):
    """The program judges the iterates, and the downlink's bounds find them.

    A member is spent once a step fails, or after `patience` steps. `logarithms` has, for each of
    the program's slacks, the probe of its large side if it compares logarithms, and otherwise −1.
    """

    name = "weighted MM"

    def __init__(
        self,
        structure: Structure,
        region: Region,
        downlink: Downlink,
        logarithms: Array,
        start: ProgramIterates,
        *,
        extrapolates: bool,
        patience: float,
        is_exact: bool,
    ) -> None:
        self.structure, self.region, self.logarithms = structure, region, logarithms
        members = start.here.instance.members
        self.downlink = downlink if members is None else downlink.take(members)
        self.extrapolates, self.patience, self.count = extrapolates, patience, 0
        self.roughest = FINEST if is_exact else _ROUGHEST
        self.ascends = not start.violations.any()
        self.iterates, self.previous, self.ages = start, start.points, np.zeros(len(start.points))
        self.measure = Stationarity(structure.spans, region, len(start.points))
        self.is_budget = np.arange(downlink.in_minimum.size) > structure.constraint_count
        self.weights: Array | None = None
        self.accuracy = np.full(len(start.points), self.roughest)
        self._here: tuple[DualProblem, Fit] | None = None

    def step(self, moving: Array, kept: Array | None) -> None:
        if kept is not None:
            self._keep(kept)
            moving = moving[kept]
        old, self.count = self.iterates, self.count + 1
        new, has_gained = old, ~moving
        if self.extrapolates and self.ages.any():
            ahead = old.points + momentum(self.ages)[:, None] * (old.points - self.previous)
            new = self._stepped(ahead, self._solved(ahead)[1])
            has_gained |= _is_better(new, old)
        self.ages = np.where(has_gained, self.ages + 1, 1)
        if not has_gained.all():
            plain = self._stepped(old.points, self._at_the_iterates()[1])
            new = _merged(new, plain, has_gained & moving)
        has_gained = moving & _is_better(new, old)
        self.iterates, self.previous = _merged(new, old, has_gained), old.points
        self.is_stuck = ~has_gained & (old.violations == 0) & (self.accuracy == FINEST)
        gains = np.abs(self.iterates.values - old.values) / self.iterates.scales
        self.accuracy = np.fmax(np.fmin(_SHARE * gains**2, self.roughest), FINEST)
        self._here = self._here if self.is_stuck.all() else None
        is_slow = self.iterates.violations > tuning.MM_VIOLATION_PROGRESS * old.violations
        self.is_spent = (is_slow & (old.violations > 0)) | (self.count >= self.patience)

    def residuals(self) -> Array:
        """Of the Lagrangian's stationarity, or of complementarity if that is more."""
        (problem, fit), iterates = self._at_the_iterates(), self.iterates
        gradient = problem.gradient(fit.weights * ~self.is_budget)
        self.measure.region = iterates.region(self.region)
        gradient = self.downlink.written(gradient, self.region.size)
        residuals = self.measure.residual(iterates.points, gradient, iterates.scales)
        surpluses = problem.surpluses(problem.bound.values) * ~self.is_budget
        unused = COMPLEMENTARITY * np.vecdot(fit.weights, np.abs(surpluses))
        return np.maximum(residuals, unused / np.where(iterates.scales > 0, iterates.scales, 1))

    def multipliers(self) -> Array:
        """As SQP has them: for the program's slacks, then its gaps, and then the sets."""
        (problem, fit), here = self._at_the_iterates(), self.iterates.here
        weights = fit.weights * (problem.surpluses(fit.bounds) <= _SLACK * problem.sizes)
        slacks = weights[:, problem.is_constraint & ~self.is_budget]
        slacks = slacks * np.where(self.logarithms >= 0, here.probed()[:, self.logarithms], 1)
        gaps = weights[:, problem.in_minimum] * pressed_kinks(here)[1].sum(axis=1, keepdims=True)
        sets = np.zeros((len(weights), self.structure.set_constraints(self.region)))
        return np.hstack([slacks, gaps, sets])

    def _at_the_iterates(self) -> tuple[DualProblem, Fit]:
        self._here = self._here or self._solved(self.iterates.points)
        return self._here

    def _solved(self, points: Array) -> tuple[DualProblem, Fit]:
        beams = self.downlink.read(points)
        energies = modulus_squared(beams).sum(axis=(1, 2, 3))
        bounds = self.downlink.bounds(beams)
        problem = DualProblem(bounds, self.downlink.in_minimum, energies, self.accuracy)
        weights = problem.first_weights(self.is_budget)
        if self.weights is not None:
            weights = np.where(np.isfinite(self.weights), self.weights, weights)
        fit, is_accurate = problem.solve(weights)
        self.weights = np.where(is_accurate[:, None], fit.weights, np.nan)
        return problem, fit

    def _stepped(self, points: Array, fit: Fit) -> ProgramIterates:
        moved = points + self.downlink.written(fit.moves, self.region.size)
        return self.iterates.moved_to(self.iterates.region(self.region).project(moved))

    def _keep(self, members: Array) -> None:
        self.iterates, self._here = ProgramIterates(self.iterates.here.take(members)), None
        self.previous, self.ages = self.previous[members], self.ages[members]
        self.downlink = self.downlink.take(members)
        self.accuracy = self.accuracy[members]
        self.weights = None if self.weights is None else self.weights[members]
        self.measure.keep(members)


def _is_better(new: ProgramIterates, old: ProgramIterates) -> Array:
    gains = (new.violations == 0) & (new.values >= old.values) & (new.points != old.points).any(1)
    return new.are_defined & np.where(old.violations > 0, new.violations < old.violations, gains)


def _merged(one: ProgramIterates, other: ProgramIterates, takes_one: Array) -> ProgramIterates:
    if takes_one.all() or not takes_one.any():
        return one if takes_one.all() else other
    return one.moved_to(np.where(takes_one[:, None], one.points, other.points))
