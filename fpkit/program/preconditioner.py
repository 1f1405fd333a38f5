"""The inverse of the curvature of a program's weighted bound, as far as it is cheap to have."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fpkit.linalg import Array, modulus_squared
from fpkit.program.beamformers import BeamformerBlock, BlockInverse, block_inverse
from fpkit.program.evaluation import Evaluation, Gradients
from fpkit.program.joint import Correction, Signals, weighted_gradients
from fpkit.program.program import FIRST
from fpkit.program.sums.matrix_stage import MatrixSums


@dataclass(frozen=True, eq=False)
class Preconditioner:
    """Diagonal, but for the blocks and the joint signals. `diagonal` includes the blocks' own."""

    diagonal: Array
    inverses: list[tuple[BeamformerBlock, BlockInverse]]
    correction: Correction | None = None
    fused: Callable[[Array], Array] | None = (
        None  # the whole inverse, of a fused stage at one point
    )
    units: Array | None = None  # of the coordinates in which it takes gradients and gives moves

    @classmethod
    def at(
        cls,
        here: Evaluation,
        gradients: Gradients,
        parts: tuple[list[BeamformerBlock], list[Signals]],
        shift: Array,
        least: Array,
        tangent: Callable[[Array], Array],
    ) -> "Preconditioner":
        """Of the curvature plus `shift`, whose diagonal part is raised to `least`."""
        if isinstance(fused := here.program.fused, MatrixSums):
            memo, diagonal = here.fused_memo, np.fmax(shift, least)
            bound = fused.bound(memo, gradients.stages[FIRST][0])
            return cls(diagonal, [], fused=bound.preconditioner(diagonal[0], fused.is_stiff(memo)))
        blocks, signals = parts
        stops = {(block.stage, 1) for block in blocks} | {part[:2] for part in signals}
        diagonal, by_stage = here.curvatures(gradients, stops)
        diagonal = np.fmin(np.fmax(diagonal + shift, least), 1e300)
        inverses = []
        for block in blocks:
            if block.stage in by_stage:
                channels, received = here.memos[block.stage][0], np.fmax(by_stage[block.stage], 0)
                own = received.reshape(-1, *block.shape[:2], block.rows) @ modulus_squared(channels)
                weights, shifts = block.weights(here, gradients, received), block.by_entry(diagonal)
                inverses.append((block, block_inverse(weights, channels, shifts, own)))
                block.write(diagonal, (own + shifts) * (1 + 1j))
        found = cls(diagonal, inverses)
        if not signals:
            return found
        rows = tangent(weighted_gradients(here, gradients, signals, by_stage))
        return replace(found, correction=Correction.of(rows, found))

    def in_units(self, units: Array | float) -> "Preconditioner":
        return replace(self, units=units) if isinstance(units, np.ndarray) else self

    def __call__(self, gradients: Array) -> Array:
        if self.units is None:
            return self._solve(gradients)
        return self._solve(gradients / self.units) / self.units

    def _solve(self, gradients: Array) -> Array:
        if self.fused:
            return self.fused(gradients.ravel()).reshape(gradients.shape)
        moves = gradients / self.diagonal
        for block, inverse in self.inverses:
            block.write(moves, inverse(block.read(gradients)))
        return moves if self.correction is None else moves - self.correction(gradients)

    def take(self, members: Array) -> "Preconditioner":
        inverses = [(block, inverse.take(members)) for block, inverse in self.inverses]
        correction = None if self.correction is None else self.correction.take(members)
        units = None if self.units is None else self.units[members]
        return Preconditioner(self.diagonal[members], inverses, correction, self.fused, units)
