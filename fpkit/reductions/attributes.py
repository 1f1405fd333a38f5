"""Write the attributes of a variable as constraints."""

import cvxpy as cp
import numpy as np

from fpkit.caching import cached
from fpkit.expressions.nodes import sides_of
from fpkit.linalg import Array
from fpkit.reductions.base import Formulation, Reduction


class Attributes(Reduction):
    def accepts(self) -> bool:
        return bool(self.constraints)

    def apply(self) -> Formulation:
        self.problem.tree.add(sides_of(self.constraints))
        return self.problem.adding(self.constraints)

    @cached
    def constraints(self) -> tuple[cp.Constraint, ...]:
        return tuple(c for variable in self.problem.layout.variables for c in implied(variable))


def implied(variable: cp.Variable) -> list[cp.Constraint]:
    """The constraints that a variable's attributes stand for, if whole numbers are relaxed."""
    attributes, constraints = variable.attributes, list(variable.domain)
    if attributes["symmetric"]:
        constraints.append(variable == cp.swapaxes(variable, -1, -2))
    if any(attributes[name] for name in ("hermitian", "PSD", "NSD")):
        mirror = cp.swapaxes(variable, -1, -2)
        constraints.append(variable == (cp.conj(mirror) if variable.is_complex() else mirror))
    if attributes["boolean"]:
        switches = whole_entries(variable, "boolean")
        entries = variable if switches.all() else variable[switches]
        constraints += [entries >= 0, entries <= 1]
    if attributes["imag"]:
        constraints.append(cp.real(variable) == 0)
    if not attributes["diag"] and variable.sparse_idx is None:
        return constraints
    zeros = np.zeros(variable.shape, bool)
    if attributes["diag"]:
        zeros |= ~np.eye(variable.shape[-1], dtype=bool)
    if variable.sparse_idx is not None:
        zeros[...] = True
        zeros[variable.sparse_idx] = False
    return [*constraints, variable[zeros] == 0] if zeros.any() else constraints


def whole_entries(variable: cp.Variable, kind: str) -> Array:
    """Which entries are "boolean", or "integer"."""
    found = np.full(variable.shape or 1, variable.attributes[kind] is True)
    if not isinstance(variable.attributes[kind], bool):
        found[getattr(variable, f"{kind}_idx")] = True
    return found.reshape(variable.shape)
