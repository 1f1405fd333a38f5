"""Power balls, per-antenna balls, bounds on a modulus, and their spheres."""

from collections.abc import Hashable

import numpy as np

from fpkit.linalg import Array, Index
from fpkit.sets.base import REACHED, Face, Segments


class Balls:
    """Disjoint sets ‖x‖² ≤ budget, or ‖x‖² = budget if `tight`."""

    def __init__(self, index: Index, sizes: Array, budgets: Array, tight: bool) -> None:
        self.index, self.segments, self.budgets, self.tight = index, Segments(sizes), budgets, tight
        self.name, self.is_convex = "spheres" if tight else "balls", not tight

    @property
    def is_empty(self) -> bool:
        return bool((self.budgets < 0).any())

    @property
    def extent(self) -> tuple[Array, ...]:
        return (self.budgets,)

    @property
    def form(self) -> Hashable:
        return self.name, self.segments.sizes.tobytes()

    def resized(self, *extent: Array) -> "Balls":
        return Balls(self.index, self.segments.sizes, extent[0], self.tight)

    def project(self, point: Array) -> Array:
        energies = self.segments.dots(point, point)
        if self.tight and not energies.all():  # every point of a sphere is nearest to its centre
            return self.project(np.where(self.segments.spread(energies) == 0, 1.0, point))
        moved = self.tight | (energies > self.budgets)
        shrink = np.divide(self.budgets, energies, out=np.ones_like(energies), where=moved)
        return self.segments.scaled(point, np.sqrt(shrink))

    def level(self, values: Array) -> Array:
        return self.segments.spread(self.segments.maxima(values))

    def face(self, point: Array, gradient: Array) -> Face:
        segments = self.segments
        energies, outward = segments.dots(point, point), segments.dots(point, gradient)
        held = self.tight | ((outward > 0) & (energies >= (1 - REACHED) * self.budgets))
        inverse = np.divide(1, energies, out=np.zeros_like(energies), where=held & (energies > 0))

        def tangent(direction: Array) -> Array:
            along = segments.scaled(point, -inverse * segments.dots(point, direction))
            along += direction
            return along

        # The multiplier alone would vanish a quarter turn from the best direction.
        squares = segments.dots(gradient, gradient) - np.minimum(outward, 0) ** 2 * inverse
        return Face(tangent, segments.spread(np.sqrt(np.maximum(squares, 0) * inverse)))

    def slacks(self, point: Array) -> Array:
        return self.budgets - self.segments.dots(point, point)

    def normals(self, point: Array) -> Array:
        return self.segments.apart(-2 * point)

    def draw(self, rng: np.random.Generator) -> Array:
        point = rng.standard_normal(self.segments.sizes.sum())
        return self.segments.scaled(point, np.sqrt(self.budgets / self.segments.dots(point, point)))
