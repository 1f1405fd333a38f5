"""Power balls, per-antenna balls, bounds on a modulus, and their spheres."""

import numpy as np

from fpkit.linalg import Array, Index
from fpkit.sets.base import REACHED, Face, Runs


class Balls:
    """Disjoint sets ‖x‖² ≤ budget, or ‖x‖² = budget if `tight`."""

    def __init__(self, index: Index, sizes: Array, budgets: Array, tight: bool) -> None:
        self.index, self.runs, self.budgets, self.tight = index, Runs(sizes), budgets, tight
        self.name, self.is_convex = "spheres" if tight else "balls", not tight

    @property
    def is_empty(self) -> bool:
        return bool((self.budgets < 0).any())

    def project(self, point: Array) -> Array:
        energies = self.runs.dots(point, point)
        if self.tight and not energies.all():  # every point of a sphere is nearest to its centre
            return self.project(np.where(self.runs.spread(energies) == 0, 1.0, point))
        moved = self.tight | (energies > self.budgets)
        shrink = np.divide(self.budgets, energies, out=np.ones_like(energies), where=moved)
        return self.runs.scaled(point, np.sqrt(shrink))

    def level(self, values: Array) -> Array:
        return self.runs.spread(self.runs.maxima(values))

    def face(self, point: Array, gradient: Array) -> Face:
        runs = self.runs
        energies, outward = runs.dots(point, point), runs.dots(point, gradient)
        held = self.tight | ((outward > 0) & (energies >= (1 - REACHED) * self.budgets))
        inverse = np.divide(1, energies, out=np.zeros_like(energies), where=held & (energies > 0))
        room = runs.spread(self.budgets > 0) if not self.budgets.all() else None

        def tangent(direction: Array) -> Array:
            along = runs.scaled(point, -inverse * runs.dots(point, direction))
            along += direction
            return along if room is None else along * room

        # The multiplier alone would vanish a quarter turn from the best direction.
        squares = runs.dots(gradient, gradient) - np.minimum(outward, 0) ** 2 * inverse
        return Face(tangent, runs.spread(np.sqrt(np.maximum(squares, 0) * inverse)))

    def slacks(self, point: Array) -> Array:
        return self.budgets - self.runs.dots(point, point)

    def normals(self, point: Array) -> Array:
        return self.runs.apart(-2 * point)

    def draw(self, rng: np.random.Generator) -> Array:
        point = rng.standard_normal(self.runs.sizes.sum())
        return self.runs.scaled(point, np.sqrt(self.budgets / self.runs.dots(point, point)))
