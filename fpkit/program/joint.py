"""The curvature of a few received signals in all variables at once, and along a curved set.

A beamformer block's curvature knows nothing of other blocks, or of a fixed modulus. Where signals
are few, their Jacobian J can be had outright, and Jᵀ Ω J joins the rest by Woodbury's identity.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fpkit import tuning
from fpkit.linalg import Array, solved
from fpkit.program.evaluation import Evaluation, Gradients
from fpkit.program.operations import Square
from fpkit.program.program import COMPLEX, Program
from fpkit.program.ratios import Ratios


class Signals(NamedTuple):
    """The entries of one operand that move."""

    stage: int
    position: int
    entries: Array
    is_real: bool

    @property
    def reals(self) -> int:
        return self.entries.size * (2 - self.is_real)


def signals_of(program: Program) -> list[Signals]:
    """Those of as many stages of terms or squares as are affordable, the smallest first."""
    by_stage = []
    for number, stage in program.stages.items():
        if isinstance(stage.operation, Ratios | Square):
            by_stage.append(
                [
                    Signals(
                        number,
                        k,
                        np.unique(np.concatenate([f.gather.rows for f in o.feeds])),
                        o.is_real,
                    )
                    for k, o in enumerate(stage.operands)
                    if o.moves and any(feed.stage > COMPLEX for feed in o.feeds)
                ]
            )
    found: list[Signals] = []
    for own in sorted(by_stage, key=lambda own: sum(signals.reals for signals in own)):
        count = sum(signals.reals for signals in found + own)
        if count <= tuning.JOINT_SIGNALS and count * program.footprint <= tuning.JOINT_NUMBERS:
            found += own
    return found


def weighted_gradients(
    here: Evaluation, gradients: Gradients, signals: list[Signals], outer: dict[int, Array]
) -> Array:
    """Ω^½ J, of shape (signals, batch, size). `outer` holds the stages' curvatures."""
    total, start, seeds = sum(part.reals for part in signals), 0, {}
    for number, position, entries, is_real in signals:
        if number in gradients.stages:
            operand = here.program.stages[number].operands[position]
            roots = np.sqrt(
                np.nan_to_num(here.curvature(number, position, gradients, outer)[:, entries])
            )
            seeds[operand] = seed = np.zeros(
                (total, len(here.points), np.prod(operand.shape)), complex
            )
            for unit in (1,) if is_real else (1, 1j):
                seed[np.arange(start, start := start + entries.size), :, entries] = unit * roots.T
    return here.carried_back(seeds, (total, len(here.points))).point


@dataclass(frozen=True, eq=False)
class Correction:
    """(P⁻¹ + Fᵀ F)⁻¹ = P − Rᵀ K R, with the `right` factor R = F P and K = (I + F P Fᵀ)⁻¹."""

    core: Array
    right: Array

    @classmethod
    def of(cls, rows: Array, inverse: Callable[[Array], Array]) -> "Correction":
        moves, rows = inverse(rows).swapaxes(0, 1), rows.swapaxes(0, 1)
        gram = rows @ moves.mT
        floor = np.maximum(1, 1e-12 * np.linalg.trace(gram))[:, None, None]
        return cls(solved(gram + floor * np.eye(gram.shape[-1]), np.eye(gram.shape[-1])), moves)

    def __call__(self, gradients: Array) -> Array:
        rows = gradients.reshape(-1, *gradients.shape[-2:]).swapaxes(0, 1)
        return (
            (rows @ self.right.mT @ self.core @ self.right).swapaxes(0, 1).reshape(gradients.shape)
        )

    def take(self, members: Array) -> "Correction":
        return Correction(self.core[members], self.right[members])
