"""SymPy formulas as CVXPY expressions and constraints."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import sympy as sp
from sympy.logic.boolalg import BooleanAtom

from fpkit.errors import FormError, ShapeError
from fpkit.expressions.nodes import reshaped
from fpkit.symbolic.families import ForAll, is_matrix, ranging
from fpkit.symbolic.translating.bindings import Bindings
from fpkit.symbolic.translating.points import Points
from fpkit.symbolic.translating.scalars import Scalars
from fpkit.symbolic.translating.scope import Scope


def from_sympy(expression: Any, bindings: Mapping[Any, Any]) -> Any:
    """A SymPy formula as a CVXPY expression, or a relation as a constraint.

    Sums over indices become operations on arrays. Products Aᴴ B⁻¹ A become :func:`ratio` and
    X Xᴴ becomes :func:`gram`. Under a trace, or in log det(I + ·), the factors may stand in any
    cyclic order. What is real for all values, such as a Hermitian form, comes out real.

    Parameters
    ----------
    expression : sympy expression or relation, or a list of them
        Scalars, matrices and indexed families of both; sums, products, minima and maxima over
        indices; adjoints, inverses, slices, blocks, traces, log-determinants and the usual scalar
        functions. Indices start at 0. Dimensions and limits may be symbols. An index that no sum
        binds runs over the whole axis at which it stands.
    bindings : mapping
        From each symbol, or its name, to a CVXPY expression, an array or a number. A family takes
        an array, a list or a mapping of them. A SymPy formula as the value defines the symbol, as
        in ``{A[k]: H[k] * W[k]}``.

    Returns
    -------
    cvxpy.Expression, cvxpy.Constraint or list
        An expression has an axis for each free index, in alphabetical order. A list, an ``And``
        and a family of matrix equations give one flat list.
    """
    formulas = list(expression) if isinstance(expression, list | tuple) else [expression]
    for formula in formulas:
        if isinstance(formula, bool | BooleanAtom):
            raise FormError(
                f"SymPy has already decided that a relation is {formula}, from what it assumes of "
                "the symbols. Write it with evaluate=False, as in sp.Ge(p, 0, evaluate=False)."
            )
        if not isinstance(formula, sp.Basic | sp.MatrixBase):
            raise FormError(f"Expected a SymPy expression, not {type(formula).__name__}.")
    formulas = [sp.sympify(formula) for formula in formulas]
    scalars = Scalars(Scope(Bindings(bindings, formulas)))
    found = [item for formula in formulas for item in _translated(scalars, formula)]
    return found if isinstance(expression, list | tuple | sp.And) or len(found) != 1 else found[0]


def _translated(scalars: Scalars, formula: sp.Basic) -> list[Any]:
    if isinstance(formula, sp.And):
        return [item for part in formula.args for item in _translated(scalars, part)]
    limits = scalars.scope.free_ranges(formula)
    points, _ = scalars.scope.expanded(limits, sp.true, Points({}))
    if isinstance(formula, sp.Rel | ForAll | sp.AppliedPredicate):
        return _constraints(scalars, formula, points)
    if is_matrix(formula):
        return [scalars.matrices.of(formula, at) for at in points.each()]
    entries, real = scalars.of(formula, points), scalars.elementwise.real_if_it_is
    if not limits:
        return [real(entries.scalar())]
    shape = tuple(np.unique(points.values[index]).size for index, *_ in limits)
    order = np.arange(points.size).reshape(shape).ravel(order="F")
    return [reshaped(real(entries.take(order).vector()), shape)]


def _constraints(scalars: Scalars, relation: sp.Basic, points: Points) -> list[cp.Constraint]:
    if isinstance(relation, ForAll):
        body, limits, condition = ranging(relation)
        inner, _ = scalars.scope.expanded(limits, condition, points)
        return _constraints(scalars, body, inner) if inner.size else []
    if isinstance(relation, sp.And):
        return [item for part in relation.args for item in _constraints(scalars, part, points)]
    if (matrix := _semidefinite(relation)) is not None:
        matrices = [scalars.matrices.of(matrix, at) for at in points.each()]
        if matrices[0].size > 1 or not isinstance(relation, sp.Rel):
            return [scalars.matrices.chains.hermitian(x, matrix, "the sign") >> 0 for x in matrices]
    if not isinstance(relation, sp.Rel) or isinstance(relation, sp.Ne):
        raise FormError(f"{relation} is no constraint. Write it with <=, >= or Eq.")
    sides = relation.args[:: -1 if isinstance(relation, sp.Ge | sp.Gt) else 1]
    if all(map(is_matrix, sides)):
        pairs = [[scalars.matrices.of(side, at) for side in sides] for at in points.each()]
    else:
        real = scalars.elementwise.real_if_it_is
        pairs = [[real(scalars.compact(side, points)) for side in sides]]
    for small, large in pairs:
        if small.ndim == 2 and small.shape != large.shape:
            raise ShapeError(f"{relation} compares the shapes {small.shape} and {large.shape}.")
    if isinstance(relation, sp.Eq):
        return [small == large for small, large in pairs]
    checked = scalars.elementwise.real
    return [checked(small, relation) <= checked(large, relation) for small, large in pairs]


def _semidefinite(relation: sp.Basic) -> sp.Basic | None:
    """Q, if the relation is Q >= 0 with the number 0, or says that Q is positive definite."""
    if isinstance(relation, sp.AppliedPredicate) and relation.function == sp.Q.positive_definite:
        return relation.arguments[0]
    if isinstance(relation, sp.Ge | sp.Gt | sp.Le | sp.Lt) and relation.lts is sp.S.Zero:
        return relation.gts if is_matrix(relation.gts) else None
    return None
