"""Phases of sequential quadratic programming."""

import numpy as np

from fpkit import tuning
from fpkit.linalg import Array
from fpkit.sets.region import Region
from fpkit.solver.iterates import ProgramIterates
from fpkit.solver.method import Phase
from fpkit.sqp.iteration import Maximiser, Sqp
from fpkit.sqp.lagrangian import AugmentedLagrangian
from fpkit.sqp.structure import Structure

#: The margins of the augmented Lagrangian may cost these shares of tol, or of the residual.
_LOSS_OF_TOL, _LOSS_OF_RESIDUAL = 1 / 8, 1 / 100


class SqpPhase(Phase[ProgramIterates]):
    """SQP on the objective, with any constraints linearised. Its iterates may miss those."""

    def __init__(
        self,
        structure: Structure,
        region: Region,
        maximiser: Maximiser | None,
        start: ProgramIterates,
        lagrangian: AugmentedLagrangian | None = None,
    ) -> None:
        self.sqp = Sqp(structure, region, start.here, maximiser, lagrangian)
        self.ascends = not structure.program.equalities.size
        self.has_estimates = structure.program.outputs.shape[0] > 1
        self._residuals: Array | None = None
        self._publish()

    @property
    def name(self) -> str:
        return "Newton SQP" if self.sqp.is_newton else "L-BFGS SQP"

    def step(self, moving: Array, kept: Array | None) -> None:
        there = self.sqp.search(moving)
        if kept is not None:
            there = there.take(kept)
            self.sqp.keep(kept)
        self.sqp.direction = self.sqp.direction_at(there)
        self._publish()

    def residuals(self) -> Array:
        if self._residuals is None:
            self._residuals = self.sqp.model.residuals(self.sqp.direction)
        return self._residuals

    def _publish(self) -> None:
        direction = self.sqp.direction
        self.iterates = ProgramIterates(direction.here)
        self.is_stuck = self.sqp.failures >= tuning.MOST_FAILURES
        self._residuals = None
        if self.sqp.lagrangian is None:
            self.iterates.scales = direction.scales
        if direction.constrained:
            self.iterates.violations = direction.constrained.linear.violations(direction.here)

    def multipliers(self) -> Array | None:
        return self.sqp.model.multipliers if self.sqp.direction.constrained else None


class MultiplierPhase(SqpPhase):
    """SQP on the augmented Lagrangian."""

    def __init__(
        self,
        structure: Structure,
        region: Region,
        maximiser: Maximiser | None,
        tol: float,
        sizes: Array,
        start: ProgramIterates,
    ) -> None:
        """A constraint whose size is given as zero has that of its terms at the start."""
        sizes = np.where(sizes != 0, sizes, start.here.magnitudes()[:, 1:])
        self.lagrangian, self.tol = AugmentedLagrangian(start.here, sizes, start.scales), tol
        super().__init__(structure, region, maximiser, start, self.lagrangian)

    @property
    def name(self) -> str:
        return "augmented Lagrangian"

    def step(self, moving: Array, kept: Array | None) -> None:
        sqp = self.sqp
        if sqp.model.iteration and sqp.model.iteration % tuning.MULTIPLIER_PERIOD == 0:
            here, scales = sqp.direction.here, sqp.direction.scales
            shares = np.maximum(_LOSS_OF_TOL * self.tol, _LOSS_OF_RESIDUAL * super().residuals())
            self.lagrangian.update(here.outputs, self.iterates.scales, shares * scales)
            sqp.model.secant, sqp.failures[:] = None, 0  # they speak of another function
            sqp.direction = sqp.direction_at(here)
        super().step(moving, kept)

    def residuals(self) -> Array:
        """The Lagrangian's, or the objective that unused slack is worth, if that is more."""
        direction = self.sqp.direction
        outputs = direction.here.outputs
        unused = np.vecdot(self.lagrangian.weights(outputs)[:, 1:], np.abs(outputs[:, 1:]))
        return np.maximum(
            super().residuals(), unused / np.where(direction.scales, direction.scales, 1.0)
        )

    def multipliers(self) -> Array:
        weights = self.lagrangian.weights(self.iterates.here.outputs)
        return weights[:, 1:] / weights[:, :1]

    def _publish(self) -> None:
        super()._publish()
        self.is_stuck = False
