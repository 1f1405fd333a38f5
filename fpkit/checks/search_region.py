"""The feasible set as a check searches it: how far it reaches, and points from all over it."""

from collections.abc import Iterator
from itertools import product

import cvxpy as cp
import numpy as np

from fpkit.conic.nearest import Infeasible, nearest_feasible
from fpkit.errors import SolverError
from fpkit.linalg import Array
from fpkit.reading.feasible import FEASIBLE, Constraints
from fpkit.reading.model import Model

#: Distances run from this fraction of the point's size up to the size of the set.
NEAREST = 1e-5
#: An unbounded variable is followed to this many times its size, or times 1 if that is more.
FURTHEST = 1e6
#: A set that reaches past this many times the same counts as unbounded.
_ENDLESS = 1e15
#: Samples that a conic solver may project. Later ones are mixtures of those.
_MOST_PROJECTED = 40
_MOST_CORNERS = 64


class SearchRegion:
    """The points of a model's simple sets that also meet the `constraints`.

    `reach` is how far each coordinate can move from the `centre`, and `sizes` its natural unit.
    """

    def __init__(
        self,
        model: Model,
        centre: Array,
        constraints: list[cp.Constraint],
        rng: np.random.Generator,
    ) -> None:
        self.layout, self.region, self.rng = model.layout, model.region_within_domain, rng
        # A conic solver projects on what it can; the others are met by going part of the way.
        conic = {c.id for c in constraints if c.is_dcp() and self.region.is_convex}
        convex = [c for c in (*model.constraints, *model.domain) if c.is_dcp()]
        left_out = {c.id for c in model.other_constraints} - conic
        self.is_simple = not conic
        members = [c for c in convex if conic and c.id not in left_out]
        self.convex = Constraints(self.layout, self.region, members)
        others = [c for c in constraints if c.id not in conic]
        self.others = Constraints(self.layout, self.region, others)
        self._allowed = max(FEASIBLE, self.others.violation_at(centre))
        self.centre, self.lower, self.upper = centre, *self.region.bounds()
        own = self.layout.sizes(centre)
        self.reach, self.is_endless = self._measure(np.where(own > 0, own, own.max() or 1.0))
        self.sizes = np.where(own > 0, own, np.where(self.is_endless, own.max() or 1.0, self.reach))
        self.sizes = np.minimum(self.sizes, self.reach)
        self._base = self.nearest(centre)
        self._projected: list[Array] = []
        self._attempts = 0

    @property
    def is_box(self) -> bool:
        """Whether every coordinate lies between two finite bounds."""
        return bool(np.isfinite(self.upper - self.lower).all())

    def nearest(self, target: Array) -> Array | None:
        """The nearest point of the set, or one on the way to it; None if none is found."""
        return self._within_others(self._project(target))

    def miss(self, point: Array) -> float:
        """By what fraction of their terms the point misses the constraints."""
        return max(self.convex.violation_at(point), self.others.violation_at(point))

    def samples(self, count: int) -> Iterator[Array]:
        """Corners, the boundary, the inside, and every scale of distance."""
        size, rng = self.centre.size, self.rng
        corners = product((-1, 1), repeat=size) if 2**size <= min(count // 4, _MOST_CORNERS) else ()
        targets = [self.centre + 2 * self.reach * signs for signs in corners]
        kinds = self._far, self._around, self._inside, self._along_axes, self._near_ends
        for k in range(count):
            # The golden ratio's multiples spread evenly, however many of them are taken.
            share = (k // len(kinds) * (5**0.5 - 1) / 2 + rng.uniform(0, 5 / count)) % 1
            target = targets[k] if k < len(targets) else kinds[k % len(kinds)](share)
            if (point := self._within_others(self._placed(target, share))) is not None:
                yield point

    def describe(self, points: list[Array], is_cut_short: bool) -> str:
        """The region that a search of these points has covered."""
        extents = []
        for variable in self.layout.variables:
            span = self.layout.span(variable)
            low, high = self.lower[span].min(), self.upper[span].max()
            if self.is_endless[span].any():
                extent = f"is unbounded, and was followed to {self.reach[span].max():.0e}"
            elif self.is_simple and np.isfinite(high - low):
                extent = f"in [{low:.4g}, {high:.4g}]"
            else:
                far = max((np.linalg.norm(p[span] - self.centre[span]) for p in points), default=0)
                extent = f"to the edge of its set, up to {far:.2g} away"
            extents.append(f"{variable.name()} {extent}")
        if len(extents) > 4:
            extents[3:] = [f"and likewise {len(extents) - 3} more variables"]
        if is_cut_short:
            return f"{'; '.join(extents)}; but only until the bound failed"
        nearest = NEAREST * self.sizes.min()
        return (
            f"{'; '.join(extents)}. The {len(points):,} points lie inside, on the boundary and at "
            f"corners, and as near as {nearest:.0e}"
        )

    def _measure(self, sizes: Array) -> tuple[Array, Array]:
        """Push ever further out, until the projection stops following."""
        widths, reach = self.upper - self.lower, sizes
        boxed, unit = np.isfinite(widths) & self.is_simple, np.maximum(sizes, 1.0)
        while True:
            push = 1e3 * reach * self.rng.choice([-1, 1], reach.size)
            push *= self.rng.uniform(0.5, 1, reach.size)
            ends = [
                end for s in (1, -1) if (end := self._project(self.centre + s * push)) is not None
            ]
            moved = np.abs(np.reshape(ends, (-1, reach.size)) - self.centre).max(axis=0, initial=0)
            moved = self.layout.sizes(np.where(boxed, 0, moved))
            growing, reach = moved > 300 * reach, np.where(moved > 0, moved, reach)
            if not (growing & (reach < _ENDLESS * unit)).any():
                break
        endless = (growing | (reach >= _ENDLESS * unit)) & ~np.isfinite(widths)
        reach = np.where(endless, FURTHEST * unit, reach)
        return np.where(
            boxed & (widths > 0), widths, np.minimum(reach, np.where(widths > 0, widths, np.inf))
        ), endless

    def _radius(self, share: float | Array) -> Array:
        return (NEAREST * self.sizes) ** (1 - share) * self.reach**share

    def _direction(self) -> Array:
        return self.rng.standard_normal(self.centre.size)

    def _far(self, share: float) -> Array:
        return self.centre + 30**share * self.reach * self._direction()

    def _around(self, share: float) -> Array:
        return self.centre + self._radius(share) * self._direction()

    def _inside(self, share: float) -> Array:
        """Uniform in a box; in other sets, part of the way to the boundary."""
        span = np.where(self.is_endless, 10 * self.sizes, 2 * self.reach)
        end = self.region.project(self.centre + span * self._direction())
        point, widths = self.centre + share * (end - self.centre), self.upper - self.lower
        shares = np.append(share, self.rng.uniform(size=point.size - 1))
        return np.where(np.isfinite(widths), self.lower + shares * widths, point)

    def _along_axes(self, share: float) -> Array:
        """A move of one coordinate, or of a few."""
        size = self.centre.size
        moving = self.rng.permutation(size) < size ** self.rng.uniform(-0.5, 1)
        return self.centre + moving * self._radius(share) * size**0.5 * self._direction()

    def _near_ends(self, share: float) -> Array:
        """Each coordinate at its own scale of distance from zero, or from one of its bounds."""
        size = self.centre.size
        ends = np.choose(self.rng.integers(3, size=size), [self.lower, self.upper, np.zeros(size)])
        shares = share if self.rng.uniform() < 0.5 else self.rng.uniform(size=size)
        inwards = np.where(
            ends == self.lower, 1, np.where(ends == self.upper, -1, self._direction())
        )
        return np.nan_to_num(ends, posinf=0, neginf=0) + inwards * self._radius(shares)

    def _placed(self, target: Array, share: float) -> Array | None:
        """The projection, or a mixture of earlier ones once they have cost enough."""
        point = self.region.project(target)
        if self.convex.violation_at(point) <= FEASIBLE / 10:
            return point
        if self._attempts < _MOST_PROJECTED:
            found, self._attempts = self._project(target), self._attempts + 1
            self._projected += [] if found is None else [found]
            return found
        if self._base is None or not self._projected:
            return None
        ends = np.array(self._projected)[self.rng.choice(len(self._projected), 3)]
        end = self.rng.dirichlet([0.3] * 3) @ ends
        if self.rng.uniform() < 0.5:
            share = float((self._radius(share) / self.reach).min())
        point = self.region.project(self._base + share * (end - self._base))
        return point if self.convex.violation_at(point) <= FEASIBLE else None

    def _project(self, target: Array) -> Array | None:
        if self.is_simple:
            return self.region.project(target)
        sizes = self.layout.sizes(np.abs(self.centre) + np.abs(self.region.project(target)))
        try:
            return nearest_feasible(self.convex, target, np.where(sizes > 0, sizes, 1), cp.CLARABEL)
        except (Infeasible, SolverError):
            return None

    def _within_others(self, point: Array | None) -> Array | None:
        """The point, or else the last one on the way to it that meets the nonconvex constraints."""
        if point is None or self.others.violation_at(point) <= self._allowed:
            return point
        low, high, found = np.log(1e-12), 0.0, None
        for _ in range(14):
            middle = (low + high) / 2
            tried = self.region.project(self.centre + np.exp(middle) * (point - self.centre))
            if self.miss(tried) <= self._allowed:
                low, found = middle, tried
            else:
                high = middle
        return found
