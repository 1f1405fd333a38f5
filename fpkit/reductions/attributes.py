"""Write the attributes of a variable as constraints."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from fpkit.caching import cached
from fpkit.reductions.base import Formulation, Reduction


class Attributes(Reduction):
    """Their constraints come last, so the others keep their positions."""

    def accepts(self) -> bool:
        return bool(self.constraints)

    def apply(self) -> Formulation:
        self.problem.tree.add([side for constraint in self.constraints for side in constraint.args])
        return replace(self.problem, constraints=self.problem.constraints + self.constraints)

    @cached
    def constraints(self) -> tuple[cp.Constraint, ...]:
        return tuple(c for variable in self.problem.layout.variables for c in implied(variable))


def implied(variable: cp.Variable) -> list[cp.Constraint]:
    """The constraints that a variable's attributes stand for. The last two axes are a matrix's."""
    attributes, constraints = variable.attributes, list(variable.domain)
    if attributes["symmetric"]:
        constraints.append(variable == cp.swapaxes(variable, -1, -2))
    if any(attributes[name] for name in ("hermitian", "PSD", "NSD")):
        mirror = cp.swapaxes(variable, -1, -2)
        constraints.append(variable == (cp.conj(mirror) if variable.is_complex() else mirror))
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
