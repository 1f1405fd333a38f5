"""Relax each `FiniteSet` to the interval or the disc that holds its levels."""

from collections.abc import Iterable
from dataclasses import replace

import cvxpy as cp
import numpy as np

from fpkit.reductions.angles import phases_among
from fpkit.reductions.base import Formulation, Reduction


class Hulls(Reduction):
    """Upper bounds come last. `solver/discrete/` brings the entries back to their levels."""

    def accepts(self) -> bool:
        return any(isinstance(c, cp.FiniteSet) for c in self.problem.constraints)

    def apply(self) -> Formulation:
        constraints, further = list(self.problem.constraints), list[cp.Constraint]()
        others = [c for c in constraints if not isinstance(c, cp.FiniteSet)]
        phases = phases_among(self.problem, others)
        for position, constraint in enumerate(constraints):
            if isinstance(constraint, cp.FiniteSet):
                constraints[position], *rest = _hull(constraint.expre, constraint.vec, phases)
                further += rest
        return replace(self.problem, constraints=(*constraints, *further))


def _hull(
    entries: cp.Expression, levels: cp.Expression, phases: list[cp.Variable]
) -> list[cp.Constraint]:
    """That of a phase goes all the way round, since its last level lies next to its first."""
    if entries.is_complex() or levels.is_complex():
        return [cp.abs(entries) <= cp.max(cp.abs(levels))]
    low, high = cp.min(levels), cp.max(levels)
    if any(entries is phase for phase in phases):
        spare = cp.pos(np.pi - (high - low) / 2)
        low, high = low - spare, high + spare
    return [entries >= low, entries <= high]


def is_discrete(variables: list[cp.Variable], constraints: Iterable[cp.Constraint]) -> bool:
    """Whether some entries must be whole numbers, or lie in a finite set."""
    has_integers = any(v.attributes["boolean"] or v.attributes["integer"] for v in variables)
    return has_integers or any(isinstance(c, cp.FiniteSet) for c in constraints)
