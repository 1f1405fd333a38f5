"""The product of all the simple sets of a problem."""

import numpy as np

from fpkit.caching import cached
from fpkit.linalg import Array, Index
from fpkit.sets.base import Face, FeasibleSet, Limited
from fpkit.sets.box import Box


class Region:
    """Sets over disjoint coordinates of a point of length `size`; the other coordinates are free.

    `covered` holds the positions of the constraints that the sets stand for.
    """

    def __init__(self, size: int, sets: list[FeasibleSet], covered: set[int]) -> None:
        self.size, self.sets, self.covered = size, sets, covered
        first: Index | None = sets[0].index if len(sets) == 1 else None
        self._only = sets[0] if isinstance(first, slice) and first == slice(0, size) else None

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
        nearest = point.copy()
        for part in self.sets:
            nearest[..., part.index] = part.project(point[..., part.index])
        return nearest

    def level(self, values: Array) -> Array:
        levelled = values.copy()
        for part in self.sets:
            levelled[..., part.index] = part.level(values[..., part.index])
        return levelled

    def face(self, point: Array, gradient: Array) -> Face:
        if self._only:
            return self._only.face(point, gradient)
        faces = [
            (part.index, part.face(point[..., part.index], gradient[..., part.index]))
            for part in self.sets
        ]
        curvature = np.zeros(point.shape)
        for index, face in faces:
            curvature[..., index] = face.curvature

        def tangent(direction: Array) -> Array:
            along = direction.copy()
            for index, face in faces:
                along[..., index] = face.tangent(direction[..., index])
            return along

        return Face(tangent, curvature)

    @cached
    def manifolds(self) -> "Region":
        """The sets that are not convex. The others have limits."""
        return Region(self.size, [part for part in self.sets if not part.is_convex], set())

    @cached
    def _limited(self) -> list[tuple[Index, Limited]]:
        convex = [part for part in self.sets if part.is_convex]
        return [(part.index, part) for part in convex if isinstance(part, Limited)]

    @cached
    def limit_count(self) -> int:
        return self.slacks(np.zeros((1, self.size))).shape[1]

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
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        for part in self.sets:
            if isinstance(box := getattr(part, "box", part), Box):
                lower[part.index], upper[part.index] = box.lower, box.upper
        lower.flags.writeable = upper.flags.writeable = False
        return lower, upper
