"""Balls within a box of nonnegative coordinates: linear budgets on powers, seen in amplitudes."""

from collections.abc import Hashable

import numpy as np

from fpkit.linalg import EPS, Array
from fpkit.sets.balls import Balls
from fpkit.sets.base import REACHED, Face
from fpkit.sets.box import Box
from fpkit.sets.budgets import Budgets

#: On a sphere, a coordinate at or below zero is taken for this share of the radius if it must grow.
_SEED = 1e-8


class Loads:
    """Disjoint sets ‖x‖² ≤ budget, or ‖x‖² = budget if `tight`, with 0 ≤ lower ≤ x ≤ upper."""

    name = "balls of nonnegative amplitudes"

    def __init__(self, box: Box, sizes: Array, budgets: Array, tight: bool) -> None:
        self.index, self.box, self.tight, self.is_convex = box.index, box, tight, not tight
        self.balls = Balls(box.index, sizes, budgets, tight)
        squared = Box(box.index, box.lower**2, np.sign(box.upper) * box.upper**2)
        self.powers = Budgets(squared, sizes, np.ones(sizes.sum()), budgets, tight)
        self.level, self.slacks, self.normals = (
            self.balls.level,
            self.balls.slacks,
            self.balls.normals,
        )

    @property
    def is_empty(self) -> bool:
        return self.powers.is_empty

    @property
    def extent(self) -> tuple[Array, ...]:
        return self.balls.budgets, *self.box.extent

    @property
    def form(self) -> Hashable:
        return self.box.form, self.balls.form

    def resized(self, *extent: Array) -> "Loads":
        return Loads(
            self.box.resized(*extent[1:]), self.balls.segments.sizes, extent[0], self.tight
        )

    def project(self, point: Array) -> Array:
        """The nearest point is the clipped t · point, for the t that just spends the budget."""
        segments, budgets = self.balls.segments, self.balls.budgets
        point = np.maximum(point, 0)
        scaled = self.balls.project(point)
        if np.array_equal(self.box.project(scaled), scaled):
            return scaled
        powers = point**2
        if self.tight:  # so much that any budget is overspent
            floor = _SEED**2 * segments.spread(np.maximum(budgets, segments.maxima(powers)))
            powers = np.maximum(powers, floor) / _SEED**2
        ceiling = segments.sums(powers) / np.maximum(self.powers.room, EPS * budgets + 1e-300)
        return np.sqrt(self.powers.afford(lambda price: powers / (1 + price), ceiling))

    def face(self, point: Array, gradient: Array) -> Face:
        """The ball's multiplier comes from the coordinates that are at no bound."""
        segments, box = self.balls.segments, self.box
        is_spent = self.tight | (self.slacks(point) <= REACHED * self.balls.budgets)

        def held_back(normal: Array) -> tuple[Array, Array]:
            lengths, outward = segments.dots(normal, normal), segments.dots(normal, gradient)
            held = is_spent & (self.tight | (outward > 0)) & (lengths > 0)
            inverse = np.divide(1, lengths, out=np.zeros_like(lengths), where=held)
            return inverse, segments.spread(inverse * outward)

        multiplier = held_back(point * (point > box.lower) * (point < box.upper))[1]
        free = box.loose(point, gradient - multiplier * point)
        inverse, multiplier = held_back(normal := point * free)

        def tangent(direction: Array) -> Array:
            along = segments.scaled(normal, -inverse * segments.dots(normal, direction))
            return along + direction * free

        return Face(tangent, np.abs(multiplier))

    def draw(self, rng: np.random.Generator) -> Array:
        return np.sqrt(self.powers.draw(rng))
