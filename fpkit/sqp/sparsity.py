"""Norms of groups of variables that are made small, and so hold their groups at exactly zero."""

from dataclasses import dataclass

import numpy as np

from fpkit.linalg import Array, Index
from fpkit.program.evaluation import Gradients
from fpkit.program.operations import Norm
from fpkit.program.program import COMPLEX, Program


@dataclass(frozen=True, eq=False)
class Groups:
    """A stage that holds factors · ‖x‖ for groups of coordinates x."""

    stage: int
    coordinates: Array  # (groups, size)
    factors: Array


def groups_of(program: Program) -> list[Groups]:
    found = []
    for number, stage in program.stages.items():
        selected = stage.operands[0].selected if type(stage.operation) is Norm else None
        if selected is not None and selected[0] <= COMPLEX:
            factors = np.abs(selected[2])
            if (factors == factors[:, :1]).all():
                coordinates = program.coordinates(*selected[:2]).reshape(len(factors), -1)
                found.append(Groups(number, coordinates, factors[:, 0]))
    return found


class Zeros:
    """The groups at one batch of points, where a penalty λ ‖x‖ meets the gradient g of the rest.

    A group at zero stays while ‖g‖ ≤ λ. Otherwise it leaves along g. `subgradient` is the
    penalties' own at the groups that are zero.
    """

    def __init__(self, groups: list[Groups], points: Array, gradients: Gradients) -> None:
        self.points, self.gradient = points, gradients.point
        self.subgradient, self.free = np.zeros(points.shape), np.ones(points.shape, bool)
        #: Each group itself, or if it is zero the way in which it leaves.
        self.headings = points.copy()
        self.leaving: list[tuple[Array, Array]] = []
        self.weighted = [
            (
                part.coordinates,
                np.maximum(-gradients.stages[part.stage] * part.factors, 0)[..., None],
            )
            for part in groups
            if part.stage in gradients.stages
        ]
        for at, weight in sorted(self.weighted, key=lambda pair: pair[0].shape[1]):
            is_zero = ~points[:, at].any(axis=-1, keepdims=True)
            rest = (self.gradient + self.subgradient)[:, at]
            share = np.fmin(weight / _norms(rest), 1) * is_zero
            np.subtract.at(self.subgradient.T, at, np.moveaxis(share * rest, 0, -1))
            self.free[:, at] &= ~((share == 1) & (weight > 0))
            if (leaves := is_zero & (share < 1) & (weight > 0)).any():
                self.leaving.append((at, np.where(leaves, rest / _norms(rest), 0)))
                self.headings[:, at] += self.leaving[-1][1]

    def along(self, moves: Array) -> Array:
        """Without the parts for which a penalty has no gradient."""
        moves = moves * self.free
        for at, way in self.leaving:
            part = moves[..., at]
            straight = way * np.vecdot(way, part)[..., None]
            moves[..., at] = np.where(way.any(axis=-1, keepdims=True), straight, part)
        return moves

    def hold_back(self, moves: Array) -> bool:
        """Keep at zero the groups that these moves take the wrong way; true if there are any."""
        found = False
        for at, way in self.leaving:
            back = np.vecdot(way, moves[:, at])[..., None] < 0
            self.free[:, at] &= ~back
            way *= ~back
            found = found or bool(back.any())
        return found

    def snapped(self, trials: Array, members: Index, diagonal: Array | None) -> Array:
        """With the groups at zero that have crossed it, or that a proximal step would put there."""
        for at, weights in self.weighted:
            here, weight = self.points[members][:, at], weights[members]
            gone = np.vecdot(self.headings[members][:, at], trials[:, at])[..., None] < 0
            if diagonal is not None:  # it holds the curvature λ / ‖x‖ of the penalty's bound too
                gone |= (
                    _norms(self.gradient[members][:, at] + diagonal[members][:, at] * here) < weight
                )
                gone &= here.any(axis=-1, keepdims=True)
            trials[:, at] *= ~(gone & (weight > 0))
        return trials


def _norms(groups: Array) -> Array:
    return np.sqrt(np.vecdot(groups, groups))[..., None]
