"""The product of all the simple sets of a problem."""

from collections.abc import Hashable, Sequence
from typing import cast

import numpy as np

from fpkit.caching import cached
from fpkit.linalg import Array, Index
from fpkit.sets.base import Face, FeasibleSet, Limited, Resizable
from fpkit.sets.box import Box


class Region:
    """Sets over disjoint coordinates of a point of length `size`; the other coordinates are free.

    `covered` holds the positions of the constraints that the sets stand for. A region with a
    `batch` has other budgets and bounds for each of so many members.

    Coordinates that are not `is_live` are held at zero, as those of an antenna that is switched
    off. ‖x‖² ≤ 0 has no gradient where it holds, so no linearisation could keep it.
    """

    def __init__(
        self,
        size: int,
        sets: list[FeasibleSet],
        covered: set[int],
        batch: int = 0,
        is_live: Array | None = None,
    ) -> None:
        self.size, self.sets, self.covered, self.batch = size, sets, covered, batch
        self.is_live = is_live
        first: Index | None = sets[0].index if len(sets) == 1 and is_live is None else None
        self._only = sets[0] if isinstance(first, slice) and first == slice(0, size) else None

    @classmethod
    def stacked(cls, regions: Sequence["Region"]) -> "Region":
        """Regions of one `form` as a batch."""
        first, sets = regions[0], []
        for parts in zip(*(region.sets for region in regions), strict=True):
            extents = zip(*(cast(Resizable, part).extent for part in parts), strict=True)
            sets.append(cast(Resizable, parts[0]).resized(*map(np.array, extents)))
        is_live = None if first.is_live is None else np.array([r.is_live for r in regions])
        return cls(first.size, sets, first.covered, len(regions), is_live)

    @property
    def form(self) -> Hashable:
        """All but its budgets and bounds. One with a set that has no `form` is like no other."""
        if not all(hasattr(part, "resized") for part in self.sets):
            return self
        forms = ((np.r_[part.index].tobytes(), cast(Resizable, part).form) for part in self.sets)
        return frozenset(self.covered), tuple(forms), self.is_live is None

    def take(self, members: Index) -> "Region":
        """Some members of the batch."""
        if not self.batch or isinstance(members, slice):
            return self
        parts = cast(list[Resizable], self.sets)
        sets = [part.resized(*(array[members] for array in part.extent)) for part in parts]
        is_live = None if self.is_live is None else self.is_live[members]
        return Region(self.size, sets, self.covered, len(members), is_live)

    @property
    def is_empty(self) -> bool:
        return any(part.is_empty for part in self.sets)

    @property
    def is_convex(self) -> bool:
        return all(part.is_convex for part in self.sets)

    @property
    def name(self) -> str:
        return " and ".join(part.name for part in self.sets) or "no constraints"

    def project(self, point: Array) -> Array:
        if self._only:
            return self._only.project(point)
        nearest = self._live(point)
        for part in self.sets:
            nearest[..., part.index] = part.project(nearest[..., part.index])
        return nearest

    def level(self, values: Array) -> Array:
        levelled = values.copy()
        for part in self.sets:
            levelled[..., part.index] = part.level(values[..., part.index])
        return levelled

    def face(self, point: Array, gradient: Array) -> Face:
        if self._only:
            return self._only.face(point, gradient)
        gradient = gradient if self.is_live is None else self._live(gradient)
        faces = [
            (part.index, part.face(point[..., part.index], gradient[..., part.index]))
            for part in self.sets
        ]
        curvature = np.zeros(point.shape)
        for index, face in faces:
            curvature[..., index] = face.curvature

        def tangent(direction: Array) -> Array:
            along = self._live(direction)
            for index, face in faces:
                along[..., index] = face.tangent(along[..., index])
            return along

        return Face(tangent, curvature)

    def _live(self, values: Array) -> Array:
        """A copy, with zeros where they are held."""
        return values.copy() if self.is_live is None else np.where(self.is_live, values, 0.0)

    @cached
    def manifolds(self) -> "Region":
        """The sets that are not convex. The others have limits."""
        curved = [part for part in self.sets if not part.is_convex]
        return Region(self.size, curved, set(), self.batch, self.is_live)

    @cached
    def _limited(self) -> list[tuple[Index, Limited]]:
        convex = [part for part in self.sets if part.is_convex]
        return [(part.index, part) for part in convex if isinstance(part, Limited)]

    @cached
    def limit_count(self) -> int:
        return self.slacks(np.zeros((self.batch or 1, self.size))).shape[1]

    def slacks(self, points: Array) -> Array:
        found = [part.slacks(points[:, index]) for index, part in self._limited]
        return np.hstack([np.zeros((len(points), 0)), *found])

    def normals(self, points: Array) -> Array:
        normals, start = np.zeros((self.limit_count, *points.shape)), 0
        for index, part in self._limited:
            own = part.normals(points[:, index])
            normals[start : (start := start + len(own)), :, index] = own
        return normals

    def draw(self, rng: np.random.Generator) -> Array:
        point = np.full(self.size, np.nan)
        for part in self.sets:
            point[part.index] = part.draw(rng)
        return point

    @cached
    def free(self) -> Array:
        """The coordinates that are unbounded in at least one direction."""
        lower, upper = self.bounds()
        free = np.isinf(upper - lower)
        for part in self.sets:
            if not isinstance(part, Box):
                free[part.index] = False
        return free

    def bounds(self) -> tuple[Array, Array]:
        """The lower and upper bound that boxes put on each coordinate."""
        return self._bounds

    @cached
    def _bounds(self) -> tuple[Array, Array]:
        shape = (self.batch, self.size) if self.batch else self.size
        lower, upper = np.full(shape, -np.inf), np.full(shape, np.inf)
        for part in self.sets:
            if isinstance(box := getattr(part, "box", part), Box):
                lower[..., part.index], upper[..., part.index] = box.lower, box.upper
        lower.flags.writeable = upper.flags.writeable = False
        return lower, upper
