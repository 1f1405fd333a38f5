"""Test one inequality between two expressions that should touch at a point."""

from collections.abc import Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize

from fpkit.caching import cached
from fpkit.checks.report import Check, flaws_of
from fpkit.checks.search_region import SearchRegion
from fpkit.expressions.calculus import Values
from fpkit.linalg import Array, hermitian_part, wave

#: Margins are allowed to miss by this fraction of the values compared, or by measured rounding.
VALUE_TOLERANCE = 1e-9
SLOPE_TOLERANCE = 1e-5
#: Descents start from the closest call in each of this many ranges of distance.
_SHELLS = 4


class Visit(NamedTuple):
    """A point, its distance from the centre, and the gap's least entry or eigenvalue there."""

    point: Array
    distance: float
    least: float


class DirectionalDerivatives(NamedTuple):
    """The gap's slopes into the feasible set, relative to the scale."""

    largest: float
    falling: float  # the steepest descent, which no true bound has
    kink: float  # the largest on a line inside the set, along which the upper side is smooth


class Ray:
    """Feasible points along one direction from the centre, which several inequalities can share.

    Near zero a nonnegative coordinate moves in proportion to itself, since a square root has no
    slope there.
    """

    def __init__(self, search_region: SearchRegion, here: Values, direction: Array) -> None:
        self.search_region, self.here = search_region, here
        self.units = np.where(search_region.lower == 0, np.abs(here.point), search_region.sizes)
        self.move = direction * self.units / (np.abs(direction).max() or 1.0)
        self._known: dict[float, Values | None] = {}

    def at(self, step: float) -> Values | None:
        if step not in self._known:
            point = self.search_region.nearest(self.here.point + step * self.move)
            self._known[step] = None if point is None else self.here.evaluator.at(point)
        return self._known[step]


class Inequality:
    """upper ≥ lower: entry by entry, or in the semidefinite order if both are Hermitian."""

    def __init__(
        self,
        search_region: SearchRegion,
        here: Values,
        upper: cp.Expression,
        lower: cp.Expression,
        scale: float,
    ) -> None:
        self.search_region, self.here, self.upper, self.lower = search_region, here, upper, lower
        self.evaluator, self.point, self.rng = here.evaluator, here.point, search_region.rng
        self.scale = scale or here.sensitivity(lower) or 1.0
        self._difference, self._is_searched = upper - lower, False
        self.gap = self._gap(here)
        self.is_finite = bool(np.isfinite(self.gap).all())
        self.worst: tuple[float, Array] = np.inf, self.point
        self.visits: list[Visit] = []
        self.is_hermitian = False
        if self.gap.ndim == 2:
            direction = wave(self.point.size)
            beside = self.evaluator.at(self.point + 0.1 * search_region.sizes * direction)
            self.is_hermitian = all(_is_hermitian(beside[side]) for side in (upper, lower))

    @cached
    def rounding(self) -> float:
        return self._rounding(self.here)

    @property
    def holds(self) -> bool:
        return self.worst[0] >= -VALUE_TOLERANCE

    @property
    def tolerance(self) -> float:
        """By how much the sides may differ at the point."""
        return VALUE_TOLERANCE * self._size(self.here) + 30 * self.rounding

    def visit(self, values: Values) -> Visit | None:
        """Compare the sides at a feasible point; None outside either one's domain."""
        if not np.isfinite(gap := self._gap(values)).all():
            return None
        least, size = self._least(gap)[0], self._size(values)
        margin = least / size
        if margin < min(2 * self.worst[0], -VALUE_TOLERANCE) or self.holds:
            if margin < -VALUE_TOLERANCE:
                margin = min(least + self._doubt(values), 0) / size
            self.worst = min(self.worst, (margin, values.point), key=lambda pair: pair[0])
        distance = float(np.linalg.norm((values.point - self.point) / self.search_region.sizes))
        self.visits.append(Visit(values.point, distance, least))
        return self.visits[-1]

    def search(self, budget: int) -> Iterator[float]:
        """Look for worse points than the samples, in about so many gradients. Yields its progress.

        A bound that fails along one direction in a hundred is rarely caught by random samples.
        """
        self._is_searched = budget >= 4
        if not self._is_searched:
            yield 1.0
            return
        ranked = sorted((v for v in self.visits if v.distance > 0), key=lambda v: v.distance)
        search_region = self.search_region
        for reach in (
            0.02 * search_region.sizes,
            np.where(search_region.is_endless, search_region.sizes, search_region.reach / 2),
        ):
            if self.holds:
                self._least_bent(reach, budget // 3)
            yield 1 / 3
        for k in range(_SHELLS):
            shell = ranked[k * len(ranked) // _SHELLS : (k + 1) * len(ranked) // _SHELLS]
            if shell and self.holds and budget >= 12:
                self._descend(min(shell, key=lambda v: v.least / v.distance**2), budget // 12)
            yield 1 / 12

    def verdict(self, name: str, probe: Ray) -> Check:
        if not self.is_finite:
            return Check(name, False, {}, "one side is not finite at the point")
        touch, slopes = float(np.abs(self.gap).max()), self._slopes(probe)
        touches = touch <= VALUE_TOLERANCE * self._size(self.here) or touch <= self.tolerance
        touches = touches or (touch <= 1e-4 * self.scale and self._is_steep())
        allowed = SLOPE_TOLERANCE
        if slopes.largest > allowed:
            allowed = max(allowed, 10 * (self.rounding / self.scale) ** 0.5)
        differs = max(slopes.falling, slopes.kink) > allowed and not self._is_steep()
        flaws = flaws_of(
            {
                "it lies on the wrong side at the counterexample": not self.holds,
                "it does not touch": not touches,
                "its gradient differs": differs,
                "no feasible point was found to compare at": not self.visits,
            }
        )
        remark = flaws
        if not flaws and slopes.largest > allowed:
            remark = (
                "it falls away faster than its function at a kink or an edge, as at a zero "
                "numerator, so an iteration may stall here"
            )
        figures = {
            "worst margin": self.worst[0],
            "gap at the point": touch / self._size(self.here),
            "slope error": slopes.largest,
        }
        found = None if self.holds else self.evaluator.layout.by_variable(self.worst[1])
        return Check(name, not flaws, figures, remark, found)

    def _gap(self, values: Values) -> Array:
        return np.asarray(values[self._difference])

    def _size(self, values: Values) -> float:
        sides = np.abs(values[self.upper]).max() + np.abs(values[self.lower]).max()
        return self.scale + float(sides)

    def _is_steep(self) -> bool:
        """Whether the upper side has an infinite slope, which no tangent can follow."""
        return not np.isfinite(self.here.gradient(self.upper)).all()

    def _rounding(self, values: Values) -> float:
        """How much the gap changes when the point, or one part of a side, is rounded."""
        gap, found = self._gap(values), [values.rounding(self.upper), values.rounding(self.lower)]
        for _ in range(2):
            jittered = values.point * (1 + 1e-14 * self.rng.standard_normal(self.point.size))
            change = np.abs(self._gap(self.evaluator.at(jittered)) - gap)
            found.append(10 * float(np.nan_to_num(change, posinf=0.0).max()))
        return max(found) / 10

    def _doubt(self, values: Values) -> float:
        """How far rounding, and a solver's tolerance on the constraints, can move the gap."""
        doubt = 30 * max(self.rounding, self._rounding(values))
        if miss := self.search_region.miss(values.point):
            sizes = self.evaluator.layout.sizes(values.point)
            doubt += 10 * miss * float(np.abs(self._least_with_gradient(values)[1]) @ sizes)
        return doubt

    def _least(self, gap: Array) -> tuple[float, Array]:
        """The gap's least entry or eigenvalue, and its gradient with respect to the gap."""
        if self.is_hermitian:
            values, vectors = np.linalg.eigh(hermitian_part(gap))
            return float(values[0]), np.outer(vectors[:, 0], vectors[:, 0].conj())
        seed = np.zeros(gap.shape)
        seed.flat[gap.real.argmin()] = 1
        return float(gap.real.min()), seed

    def _least_with_gradient(self, values: Values) -> tuple[float, Array]:
        if not np.isfinite(gap := self._gap(values)).all():
            return np.nan, np.zeros(self.point.size)
        least, seed = self._least(gap)
        gradient = values.gradient(self._difference, seed)
        return least, np.nan_to_num(gradient, posinf=0.0, neginf=0.0)

    def _near(self, target: Array) -> Values | None:
        point = self.search_region.nearest(target)
        return None if point is None else self.evaluator.at(point)

    def _least_bent(self, reach: Array, budget: int) -> None:
        """Find the direction in which the gap is least at this distance, and go along it.

        Points are projected on the simple sets, so at an edge this is the curvature along it. A
        projection's Jacobian is symmetric, and one more projection applies it to the gradient.
        """
        project = self.search_region.region.project

        def bend(direction: Array) -> tuple[float, Array]:
            length = np.linalg.norm(direction)
            unit = direction / length
            values = self.evaluator.at(project(target := self.point + reach * unit))
            least, gradient = self._least_with_gradient(values)
            if np.isnan(least):
                return 1e9, gradient
            if gradient.any() and not np.array_equal(values.point, target):
                nudge = 1e-6 / np.abs(gradient / reach).max()
                gradient = (project(target + nudge * gradient) - values.point) / nudge
            gradient = gradient * reach / self.scale
            return least / self.scale, (gradient - unit * (unit @ gradient)) / length

        options = {"maxfun": budget, "maxiter": budget, "ftol": 0, "gtol": 0, "maxls": 5}
        start = self.rng.standard_normal(self.point.size)
        found = minimize(bend, start, jac=True, method="L-BFGS-B", options=options).x
        for factor in (0.1, -0.1, 1, -1):
            if values := self._near(self.point + factor * reach * found / np.linalg.norm(found)):
                self.visit(values)

    def _descend(self, start: Visit, budget: int) -> None:
        """Projected gradient steps on the gap, with Barzilai and Borwein's lengths."""
        point, least = start.point, start.least
        units = np.maximum(self.search_region.sizes, np.abs(point - self.point))
        slope = self._least_with_gradient(self.evaluator.at(point))[1] * units
        step = 0.1 * np.abs((point - self.point) / units).max() / (np.abs(slope).max() or np.inf)
        for _ in range(budget if self.search_region.is_simple else min(budget, 6)):
            values = self._near(point - step * slope * units)
            if not (step and self.holds and values) or np.array_equal(values.point, point):
                return
            if (found := self.visit(values)) is None or not found.least < least:
                step /= 4
                continue
            new = self._least_with_gradient(values)[1] * units
            move = (found.point - point) / units
            bend = move @ (new - slope)
            step = min(move @ move / bend, 100 * step) if bend > 0 else 4 * step
            point, least, slope = found.point, found.least, new

    def _slopes(self, probe: Ray) -> DirectionalDerivatives:
        """By one-sided differences, which are right at a kink too."""
        found = [self._slope(probe, 1)]
        if found[0].largest > SLOPE_TOLERANCE / 10:
            found.append(self._slope(probe, -1))
        if self._is_searched and (steepest := self._least_with_gradient(self.here)[1]).any():
            along = Ray(self.search_region, self.here, steepest * probe.units)
            found += [self._slope(along, sign) for sign in (1, -1)]
        return DirectionalDerivatives(*map(float, np.max(found, axis=0)))

    def _slope(self, probe: Ray, sign: int) -> DirectionalDerivatives:
        estimates = []
        for step in (1e-5, 1e-4, 1e-6, 1e-7):
            half, full = probe.at(sign * step / 2), probe.at(sign * step)
            if half is None or full is None:
                continue
            slope = (4 * self._gap(half) - self._gap(full) - 3 * self.gap) / step / self.scale
            if np.isfinite(slope).all():
                self.visit(full)
                estimates.append((np.abs(slope).max(), -self._least(slope)[0], full, step))
                if estimates[-1][0] < SLOPE_TOLERANCE / 10:
                    break
        if not estimates:
            return DirectionalDerivatives(0.0, 0.0, 0.0)
        largest, falling, full, step = min(estimates, key=lambda estimate: estimate[0])
        is_kink = largest > SLOPE_TOLERANCE and self._is_smooth_through(full, largest * step)
        return DirectionalDerivatives(largest, falling, largest * is_kink)

    def _is_smooth_through(self, ahead: Values, change: float) -> bool:
        """Whether the set goes on behind the point, and the upper side bends less than `change`."""
        behind = self._near(mirror := 2 * self.point - ahead.point)
        if behind is None or not np.array_equal(behind.point, mirror):
            return False
        bend = ahead[self.upper] + behind[self.upper] - 2 * self.here[self.upper]
        return bool(np.abs(bend).max() < 0.1 * change * self.scale)


def _is_hermitian(value: Array) -> bool:
    square = value.ndim == 2 and value.shape[0] == value.shape[1] > 1
    return square and bool(np.abs(value - value.conj().T).max() <= 1e-9 * np.abs(value).max())
