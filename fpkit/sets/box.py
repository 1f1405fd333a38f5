"""Bounds on single real coordinates."""

from collections.abc import Hashable

import numpy as np

from fpkit.linalg import Array, Index
from fpkit.sets.base import Face


class Box:
    """lower ≤ x ≤ upper; either may be infinite."""

    name, is_convex = "a box", True

    def __init__(self, index: Index, lower: Array, upper: Array) -> None:
        self.index, self.lower, self.upper = index, lower, upper

    @property
    def is_empty(self) -> bool:
        return bool((self.lower > self.upper).any())

    @property
    def extent(self) -> tuple[Array, ...]:
        return self.lower, self.upper

    @property
    def form(self) -> Hashable:
        return np.isfinite(self.extent).tobytes(), np.sign(self.lower).tobytes()

    def resized(self, *extent: Array) -> "Box":
        return Box(self.index, *extent)

    def project(self, point: Array) -> Array:
        return np.minimum(np.maximum(point, self.lower), self.upper)

    def level(self, values: Array) -> Array:
        return values

    def loose(self, point: Array, gradient: Array) -> Array:
        """Where the gradient does not press the point against a bound."""
        return np.where(gradient > 0, point < self.upper, point > self.lower)

    def face(self, point: Array, gradient: Array) -> Face:
        loose = self.loose(point, gradient)
        return Face(lambda direction: direction * loose, 0.0)

    def draw(self, rng: np.random.Generator) -> Array:
        share = rng.uniform(size=self.lower.size)
        share = np.where(self.lower >= 0, (1 + share) / 2, share)  # well away from zero
        width = self.upper - self.lower
        return self.lower + share * np.where(np.isfinite(width), width, np.nan)
