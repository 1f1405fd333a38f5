"""Relax each `FiniteSet` to the interval or the disc that holds its levels."""

from dataclasses import replace

import cvxpy as cp

from fpkit.reductions.base import Formulation, Reduction


class Hulls(Reduction):
    """Each keeps its position. `solver/discrete/` brings the entries back to their levels."""

    def accepts(self) -> bool:
        return any(isinstance(c, cp.FiniteSet) for c in self.problem.constraints)

    def apply(self) -> Formulation:
        constraints = (
            _hull(*c.args) if isinstance(c, cp.FiniteSet) else c for c in self.problem.constraints
        )
        return replace(self.problem, constraints=tuple(constraints))


def _hull(entries: cp.Expression, levels: cp.Expression) -> cp.Constraint:
    if entries.is_complex() or levels.is_complex():
        return cp.abs(entries) <= cp.max(cp.abs(levels))
    entries = cp.vec(entries, order="F")
    return cp.hstack([cp.min(levels) - entries, entries - cp.max(levels)]) <= 0
