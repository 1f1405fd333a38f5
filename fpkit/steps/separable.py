"""The maximiser of a separable power-control surrogate over a box and linear budgets."""

import numpy as np

from fpkit.linalg import Array
from fpkit.program.sums.power import Separable
from fpkit.sets.base import FeasibleSet
from fpkit.sets.box import Box
from fpkit.sets.budgets import Budgets
from fpkit.sets.region import Region
from fpkit.steps.projected import FAR


class SeparableStep:
    """p = (Λ / (L + η))², clipped, where η prices a budget.

    With a curvature `rule` it maximises the nonhomogeneous bound instead.
    """

    def __init__(self, region: Region, rule: str | None = None) -> None:
        self.region, self.rule = region, rule
        self.name = "exact" if rule is None else "projected"
        self.lower, self.upper = region.bounds()

    @staticmethod
    def fits(part: FeasibleSet) -> bool:
        return isinstance(part, Box) or (isinstance(part, Budgets) and not part.tight)

    def maximise(self, surrogate: Separable) -> Array:
        if self.rule is not None:
            surrogate = surrogate.flattened(self.rule)
        point, reward, curvature = surrogate.point, surrogate.reward, surrogate.curvature
        unpriced = _demand(reward, curvature, point)
        powers = np.where(np.isinf(unpriced) & np.isinf(self.upper), FAR * point, unpriced)
        powers = np.minimum(np.maximum(powers, self.lower), self.upper)
        for part in self.region.sets:
            if isinstance(part, Budgets):
                own = (array[..., part.index] for array in (reward, curvature, point))
                powers[..., part.index] = _within(part, *own)
        return powers


def _demand(reward: Array, price: Array, idle: Array) -> Array:
    """argmax 2 reward √p − price p; `idle` where both are zero."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where((reward > 0) | (price > 0), (reward / price) ** 2, idle)


def _within(budgets: Budgets, reward: Array, curvature: Array, point: Array) -> Array:
    wanted = budgets.segments.sums(reward * reward / budgets.prices)
    ceiling = np.sqrt(wanted / np.where(budgets.room > 0, budgets.room, np.inf))
    lower = budgets.box.lower
    powers = budgets.afford(lambda price: _demand(reward, curvature + price, lower), ceiling)
    return np.where(budgets.segments.spread(budgets.room > 0), powers, lower)
