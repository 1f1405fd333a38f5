"""The move that a quadratic model asks for under linearised constraints, through its dual."""

from dataclasses import dataclass
from time import perf_counter
from typing import NamedTuple

import numpy as np

from fpkit import tuning
from fpkit.linalg import Array
from fpkit.sqp.lbfgs import Map
from fpkit.steps.box_qp import solve_box_qp

#: A kink has no curvature. It gets the inverse of this many times its gaps' own inverse curvature,
#: which keeps the dual problem a box and hardly holds the kink back.
_SOFTNESS = 1e3


class Move(NamedTuple):
    point: Array  # (batch, size)
    kinks: Array  # (batch, kinks)
    multipliers: Array  # (batch, constraints)
    slacks: Array  # (batch, constraints): as the linear model has them after the move


@dataclass
class Subproblem:
    """Maximise g · d + h · t − dᵀ H⁻¹ d / 2 subject to c + A d + K t ≥ 0.

    Here d moves the point and t the kinks. The maximiser is d = H (g + Aᵀ μ), the step for terms
    weighted by the objective and by μ. `gradients` stacks g and the rows of A, with the batch axis
    second, and `kinks` stacks h and the rows of K. A constraint that cannot be met gets the
    multiplier `upper`.
    """

    gradients: Array
    kinks: Array
    owners: Array  # for each constraint, the kink of which it is a gap; −1 if none
    spans: Array  # (batch, kinks): the inverse curvature that their own sizes suggest
    lower: Array
    upper: Array
    inverse: Map  # H
    sizes: Array  # of the constraints, in which their misses are compared
    deadline: float  # the reading of `perf_counter` at which an inexact move will do

    def __post_init__(self) -> None:
        self.chosen = np.zeros(0, int)
        self.moves = self.inverse(self.gradients[:1])
        self.gram: Array = np.zeros((self.gradients.shape[1], 0, 0))
        self.softness: Array | None = None

    def solve(self, constants: Array, last: Array) -> Move:
        """Of many constraints, those that the move misses most join the dual problem in turn."""
        rests = (self.owners >= 0) & (constants <= 0)
        wanted = ((last != 0) | rests | (self.lower < 0)).any(axis=0) | self._most_missed(constants)
        wanted |= last.shape[1] <= tuning.FEW_CONSTRAINTS
        wanted &= (self.upper > 0).any(axis=0)
        rows, kinks = self.gradients[1:].swapaxes(0, 1), self.kinks[1:].swapaxes(0, 1)
        while True:
            wanted[self.chosen] = False
            if wanted.any() or self.softness is None:
                self._admit(np.flatnonzero(wanted))
            at, multipliers = self.chosen, np.zeros(last.shape)
            if at.size:
                multipliers[:, at] = solve_box_qp(
                    self.gram,
                    constants[:, at] + self.linear,
                    self.lower[:, at],
                    self.upper[:, at],
                    last[:, at],
                )
            move = self.moves[0] + np.vecmat(multipliers[:, at], self.moves[1:].swapaxes(0, 1))
            shift = self.softness * (self.kinks[0] + np.vecmat(multipliers, kinks))
            slacks = constants + np.matvec(rows, move) + np.matvec(kinks, shift)
            wanted, last = self._most_missed(slacks), multipliers
            if not wanted.any() or perf_counter() > self.deadline:
                return Move(move, shift, multipliers, slacks)

    def _most_missed(self, slacks: Array) -> Array:
        """Of those that have not joined: for each member, as many again as have, or a few."""
        missed = (slacks < 0) & (self.upper > 0)
        missed[:, self.chosen] = False
        most = max(tuning.FEW_CONSTRAINTS, self.chosen.size)
        if np.count_nonzero(missed, axis=1).max() > most:
            depths = np.where(missed, slacks / self.sizes, 0.0)
            missed &= depths <= np.partition(depths, most)[:, [most]]
        return np.any(missed, axis=0)

    def _admit(self, new: Array) -> None:
        """Extend the dual problem by these constraints."""
        old, self.chosen = self.chosen.size, np.append(self.chosen, new)
        kinks = self.kinks[1 + self.chosen].swapaxes(0, 1)
        moves = self.inverse(self.gradients[1 + new]) if new.size else self.moves[:0]
        self.moves = np.concatenate([self.moves, moves])
        rows = self.gradients[1 + self.chosen].swapaxes(0, 1)
        fresh, gram = (
            rows @ moves.transpose(1, 2, 0),
            np.empty((len(rows), *[self.chosen.size] * 2)),
        )
        gram[:, :old, :old], gram[:, :, old:] = self.gram, fresh
        gram[:, old:, :old] = fresh[:, :old].mT
        gram[:, old:, old:] = (fresh[:, old:] + fresh[:, old:].mT) / 2
        if self.softness is None:
            self.softness, owners = self.spans.copy(), self.owners[self.chosen]
            diagonal = _SOFTNESS * gram.diagonal(axis1=1, axis2=2)
            np.maximum.at(self.softness.T, owners[owners >= 0], diagonal.T[owners >= 0])
        soft = kinks * self.softness[:, None]
        if kinks.size:
            gram[:, :, old:] += (joint := soft @ kinks[:, old:].mT)
            gram[:, old:, :old] += joint[:, :old].mT
        self.gram = gram
        self.linear = np.matvec(rows, self.moves[0]) + np.matvec(soft, self.kinks[0])
