"""The augmented Lagrangian, for constraints on a model that is too large for their Jacobian.

Its gradient is that of the objective plus Σ νⱼ cⱼ, a weighted sum of the same kinds of terms, so it
costs one backward pass. Every few iterations the multipliers take the values that the penalty
suggests (Nocedal and Wright, section 17.4).
"""

import numpy as np

from fpkit import tuning
from fpkit.linalg import Array

#: The range of the penalty weights, and the least margin.
_PENALTIES, _NARROWEST = (1e-4, 1e6), 1e-12
#: A constraint that is met and missed in turns has its stiffness divided by this.
_SOFTENING = 1.5


class AugmentedLagrangian:
    """worth · f(x) − Σ max(0, νⱼ − ρⱼ (cⱼ(x) / sizeⱼ − marginⱼ))² / 2ρⱼ, for one climb.

    Aiming a `margin` inside the constraints makes the iterates feasible long before they converge.
    The bound lacks the penalty's curvature, so each ρⱼ is only a few times its νⱼ: a cheap
    constraint under a stiff penalty would be met and missed in turns.
    """

    def __init__(self, sizes: Array, scale: float) -> None:
        self.sizes, self.worth = np.where(sizes > 0, sizes, 1.0), 1 / (scale or 1.0)
        self.multipliers = np.full(sizes.size, tuning.FIRST_MULTIPLIER)
        self.stiffness = np.full(sizes.size, tuning.SOFTEST_PENALTY)
        self.penalties = self.stiffness * self.multipliers
        self.margins = np.full(sizes.size, tuning.WIDEST_MARGIN)
        self.missed = np.zeros(sizes.size)  # at the last update, with a sign

    def values(self, outputs: Array) -> Array:
        estimates = self._estimates(outputs)
        return self.worth * outputs[:, 0] - np.vecdot(estimates, estimates / self.penalties) / 2

    def weights(self, outputs: Array) -> Array:
        """Its derivatives in the outputs."""
        worth = np.full((len(outputs), 1), self.worth)
        return np.hstack([worth, self._estimates(outputs) / self.sizes])

    def update(self, outputs: Array, objective_scale: float, loss: float) -> None:
        """Take the multipliers at a point. The margins may cost this `loss` of its own value."""
        estimates = self._estimates(outputs)[0]
        missed = (estimates - self.multipliers) / self.penalties
        persists = missed * self.missed > 0
        lags = (np.abs(missed) > np.maximum(np.abs(self.missed), self.margins) / 2) & (
            estimates > 0
        )
        stiffness = self.stiffness * np.where(persists, 1 + lags, 1 / _SOFTENING)
        self.stiffness = np.clip(stiffness, tuning.SOFTEST_PENALTY, _PENALTIES[1])
        self.missed = missed

        growth = max(objective_scale * self.worth, 1.0)  # past the scale of a poor start
        self.multipliers, self.worth = estimates / growth, self.worth / growth
        wanted = np.maximum(self.stiffness * self.multipliers, self.penalties / 2)
        self.penalties = np.clip(wanted, *_PENALTIES)
        share = loss / (np.count_nonzero(self.multipliers) or 1)
        margins = share / (self.multipliers + 1e-300)
        self.margins = np.clip(margins, _NARROWEST, tuning.WIDEST_MARGIN)

    def _estimates(self, outputs: Array) -> Array:
        """The multipliers that the penalty suggests."""
        pressure = self.penalties * (outputs[:, 1:] / self.sizes - self.margins)
        return np.maximum(self.multipliers - pressure, 0)
