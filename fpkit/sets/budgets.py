"""Linear budgets, such as a total transmit power, and the simplex."""

from collections.abc import Callable, Hashable

import numpy as np

from fpkit.linalg import EPS, Array
from fpkit.sets.base import REACHED, Face, Segments
from fpkit.sets.box import Box

_ROUNDS = 12


class Budgets:
    """Disjoint sets prices · x ≤ limit within a box; prices positive, lower bounds finite.

    If they are `tight`, the limits are spent in full.
    """

    name, is_convex = "linear budgets", True

    def __init__(
        self, box: Box, sizes: Array, prices: Array, limits: Array, tight: bool = False
    ) -> None:
        self.index, self.box, self.tight = box.index, box, tight
        self.segments, self.prices, self.limits = Segments(sizes), prices, limits
        self.room = limits - self.segments.sums(prices * box.lower)

    @property
    def is_empty(self) -> bool:
        unspent = self.tight * np.maximum(
            self.limits - self.segments.sums(self.prices * self.box.upper), 0
        )
        missed = np.maximum(-self.room, unspent) > 4 * EPS * np.abs(self.limits)
        return self.box.is_empty or bool(missed.any())

    @property
    def extent(self) -> tuple[Array, ...]:
        return self.limits, *self.box.extent

    @property
    def form(self) -> Hashable:
        return self.box.form, self.segments.sizes.tobytes(), self.prices.tobytes(), self.tight

    def resized(self, *extent: Array) -> "Budgets":
        box = self.box.resized(*extent[1:])
        return Budgets(box, self.segments.sizes, self.prices, extent[0], self.tight)

    def project(self, point: Array) -> Array:
        if self.tight:  # a move along the prices changes nothing, and this one overspends
            enough = self.box.lower + self.segments.spread(self.room) / self.prices
            point = point + self.prices * self.segments.spread(
                self.segments.maxima((enough - point) / self.prices)
            )
        multiplier, segments = np.zeros((*point.shape[:-1], self.limits.shape[-1])), self.segments
        for _ in range(_ROUNDS):  # Newton's method, which only upper bounds can lead astray
            wanted = point - segments.spread(multiplier) * self.prices
            bought = self.box.project(wanted)
            excess = segments.sums(self.prices * bought) - self.limits
            excess[(excess < 0) & (multiplier == 0)] = 0
            if (np.abs(excess) <= 16 * EPS * self.room).all():
                return bought
            derivatives = segments.sums(
                self.prices**2 * (wanted > self.box.lower) * (wanted <= bought)
            )
            if not derivatives[excess != 0].all():
                break
            multiplier = np.maximum(multiplier + excess / np.where(derivatives, derivatives, 1), 0)
        ceiling = self.segments.maxima((point - self.box.lower) / self.prices)
        return self.afford(lambda price: point - price, np.maximum(ceiling, 0))

    def afford(self, demand: Callable[[Array], Array], ceiling: Array) -> Array:
        """The clipped `demand(η · prices)` at the least η ≥ 0 at which it fits each budget.

        Demand must fall as η rises, and fit at `ceiling`. The search is the Illinois variant of
        false position, run on all budgets at once, and ends on the feasible side.
        """

        def bought(multiplier: Array) -> Array:
            return self.box.project(demand(self.segments.spread(multiplier) * self.prices))

        def excess(multiplier: Array) -> Array:
            return self.segments.sums(self.prices * bought(multiplier)) - self.limits

        low = np.zeros_like(ceiling)
        over = excess(low)
        high = np.where(over > 0, ceiling, 0.0)
        under = slack = excess(high)
        raised = np.zeros(low.shape, bool)
        for count in range(200):
            open_ = (slack < -8 * EPS * self.room) & (high - low > 4 * EPS * high)
            if not open_.any():
                break
            with np.errstate(invalid="ignore", divide="ignore"):
                guess = high - under * (high - low) / (under - over)
            halfway = np.where(low > 0, np.sqrt(low * high), high / 16)
            guess = np.where((guess > low) & (guess < high) & (count % 3 < 2), guess, halfway)
            miss = excess(guess)
            up, down = open_ & (miss > 0), open_ & (miss <= 0)
            over = np.where(up, miss, np.where(down & ~raised, over / 2, over))
            under = np.where(down, miss, np.where(up & raised, under / 2, under))
            low, high = np.where(up, guess, low), np.where(down, guess, high)
            slack, raised = np.where(down, miss, slack), up
        return bought(high)

    def level(self, values: Array) -> Array:
        return self.segments.spread(self.segments.maxima(values))

    def face(self, point: Array, gradient: Array) -> Face:
        segments = self.segments
        spent = segments.sums(self.prices * point) >= self.limits - REACHED * self.room
        near = REACHED * segments.spread(self.room) / self.prices  # projections leave such crumbs
        point = np.where(point <= self.box.lower + near, self.box.lower, point)
        point = np.where(point >= self.box.upper - near, self.box.upper, point)
        loose = (point > self.box.lower) & (point < self.box.upper)
        for _ in range(_ROUNDS):  # the multiplier says which bounds hold, and they refine it
            normal = self.prices * loose
            lengths = segments.sums(normal * normal)
            held = (lengths > 0) if self.tight else spent & (segments.sums(normal * gradient) > 0)
            inverse = np.divide(1, lengths, out=np.zeros_like(lengths), where=held)
            price = segments.spread(inverse * segments.sums(normal * gradient)) * self.prices
            free, loose = loose, self.box.loose(point, gradient - price)
            if (free == loose).all():
                break

        def tangent(direction: Array) -> Array:
            return direction * free - normal * segments.spread(
                inverse * segments.sums(normal * direction)
            )

        return Face(tangent, 0.0)

    def slacks(self, point: Array) -> Array:
        left = self.limits - self.segments.sums(self.prices * point)
        return np.hstack([left, *[-left] * self.tight])

    def normals(self, point: Array) -> Array:
        spent = self.segments.apart(np.broadcast_to(self.prices, point.shape))
        return np.concatenate([-spent, *[spent] * self.tight])

    def draw(self, rng: np.random.Generator) -> Array:
        shares = rng.uniform(0.5, 1, self.prices.size)
        spending = shares * self.segments.spread(self.room / self.segments.sums(shares))
        return (self if self.tight else self.box).project(self.box.lower + spending / self.prices)
