"""The augmented Lagrangian, for constraints that are too many or too large for their Jacobian.

Its gradient is that of the objective plus Σ νⱼ cⱼ, a weighted sum of the same kinds of terms, so it
costs one backward pass. Every few iterations the multipliers take the values that the penalty
suggests (Nocedal and Wright, section 17.4).
"""

import numpy as np

from fpkit import tuning
from fpkit.linalg import Array, Index
from fpkit.program.evaluation import Evaluation
from fpkit.sqp.constraints import pressed_kinks

#: The range of the penalty weights, and the least margin.
_PENALTIES, _NARROWEST = (1e-4, 1e6), 1e-12
#: A constraint that is met and missed in turns has its stiffness divided by this.
_SOFTENING = 1.5


class AugmentedLagrangian:
    """worth · f(x) − Σ max(0, νⱼ − ρⱼ (cⱼ(x) / sizeⱼ − marginⱼ))² / 2ρⱼ, for a batch.

    Aiming a `margin` inside the constraints makes the iterates feasible long before they converge.
    The bound lacks the penalty's curvature, so each ρⱼ is only a few times its νⱼ: a cheap
    constraint under a stiff penalty would be met and missed in turns.

    The last `gaps` constraints belong to one minimum in f. Their margin is the t that maximises the
    whole plus pressure · t, where the pressure is the derivative of f in the minimum.
    That must be constant, so f is the objective's logarithm if the program `is_exponential`.
    """

    def __init__(self, here: Evaluation, sizes: Array, scales: Array) -> None:
        self.is_exponential, gaps = here.program.is_exponential, here.program.kinks.size
        slopes = self._objective(here.outputs)[1]
        pressures = slopes * pressed_kinks(here)[1].sum(axis=1)
        self.sizes, self.worth = (
            np.where(sizes > 0, sizes, 1.0),
            1 / np.where(scales, scales * slopes, 1.0),
        )
        self.gaps = slice(sizes.shape[1] - gaps, None)
        self.sizes[:, self.gaps] = 1 / (self.worth * pressures)[:, None]  # which costs the scale
        self.multipliers = np.full(sizes.shape, tuning.FIRST_MULTIPLIER)
        self.pressures = np.full(len(sizes), 1.0 * bool(gaps))
        self.multipliers[:, self.gaps] = 1 / max(gaps, 1)
        self.stiffness = np.full(sizes.shape, tuning.SOFTEST_PENALTY)
        self.penalties = self.stiffness * self.multipliers
        self.margins = np.full(sizes.shape, tuning.WIDEST_MARGIN)
        self.missed = np.zeros(sizes.shape)  # at the last update, with a sign

    def keep(self, members: Array) -> None:
        for name, array in vars(self).items():
            setattr(self, name, array[members] if isinstance(array, np.ndarray) else array)

    def values(self, outputs: Array, members: Index = slice(None)) -> Array:
        estimates, shifts = self._estimates(outputs, members)
        penalty = np.vecdot(estimates, estimates / self.penalties[members]) / 2
        return (
            self.worth[members] * self._objective(outputs)[0]
            + self.pressures[members] * shifts
            - penalty
        )

    def weights(self, outputs: Array) -> Array:
        """Its derivatives in the outputs."""
        return np.hstack(
            [
                (self.worth * self._objective(outputs)[1])[:, None],
                self._estimates(outputs)[0] / self.sizes,
            ]
        )

    def update(self, outputs: Array, scales: Array, losses: Array) -> None:
        """Take the multipliers at some points. The margins may cost these `losses` of its value."""
        estimates = self._estimates(outputs)[0]
        missed = (estimates - self.multipliers) / self.penalties
        persists = missed * self.missed > 0
        lags = (np.abs(missed) > np.maximum(np.abs(self.missed), self.margins) / 2) & (
            estimates > 0
        )
        stiffness = self.stiffness * np.where(persists, 1 + lags, 1 / _SOFTENING)
        self.stiffness = np.clip(stiffness, tuning.SOFTEST_PENALTY, _PENALTIES[1])
        self.missed = missed

        growth = np.maximum(
            scales * self.worth * self._objective(outputs)[1], 1.0
        )  # past the scale of a poor start
        self.multipliers, self.worth = estimates / growth[:, None], self.worth / growth
        self.pressures = self.pressures / growth
        wanted = np.maximum(self.stiffness * self.multipliers, self.penalties / 2)
        self.penalties = np.clip(wanted, *_PENALTIES)
        shares = losses / np.maximum(np.count_nonzero(self.multipliers, axis=1), 1)
        margins = shares[:, None] / (self.multipliers + 1e-300)
        self.margins = np.clip(margins, _NARROWEST, tuning.WIDEST_MARGIN)

    def _objective(self, outputs: Array) -> tuple[Array, Array]:
        """f, and its derivative in the objective."""
        values = outputs[:, 0]
        return (
            (np.log(values), 1 / values) if self.is_exponential else (values, np.ones(len(values)))
        )

    def _estimates(self, outputs: Array, members: Index = slice(None)) -> tuple[Array, Array]:
        """The multipliers that the penalty suggests, and t."""
        penalties, relative = self.penalties[members], outputs[:, 1:] / self.sizes[members]
        found = self.multipliers[members] - penalties * (relative - self.margins[members])
        shifts = np.zeros(len(found))
        if (
            rates := penalties[:, self.gaps]
        ).size:  # water-filling, so that they add up to the pressure
            levels = relative[:, self.gaps] - self.multipliers[members][:, self.gaps] / rates
            order = np.argsort(levels, axis=1)
            lows, widths = (np.take_along_axis(x, order, axis=1) for x in (levels, rates))
            filled = self.pressures[members][:, None] + np.cumsum(lows * widths, axis=1)
            shifts = (filled / np.cumsum(widths, axis=1)).min(axis=1)
            found[:, self.gaps] = rates * (shifts[:, None] - levels)
        return np.maximum(found, 0), shifts
