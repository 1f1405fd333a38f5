"""Dual values: those of simple sets, from the gradient that they hold back, and storing them."""

from collections.abc import Hashable

import cvxpy as cp
import numpy as np

from fpkit.expressions.calculus import Evaluator
from fpkit.linalg import Array, adjoint, hermitian_part
from fpkit.reading.constraints import SetConstraint
from fpkit.reading.manifolds import Frame
from fpkit.reading.model import Model
from fpkit.sets.region import Region
from fpkit.solver.stopping import SMALL_RESIDUAL

#: A coordinate within this fraction of its bound is at it.
_ACTIVE = 1e-7
#: Eigenvalues within this fraction of the largest are the same but for rounding.
_TIED = 1e-12


def set_duals(model: Model, region: Region, point: Array, gradient: Array) -> dict[int, Array]:
    """By position, with entries in column-major order. `gradient` is that of what is maximised.

    Budgets take their multipliers from the coordinates that are at no bound, or without any from
    the best one that could still rise. The bounds take the rest. A coordinate counts as much as it
    spends, since one that has all but reached its bound need not be stationary.
    """
    lower, upper = region.bounds()
    near = _ACTIVE * region.level(np.abs(point))
    at_lower, at_upper = point <= lower + near, point >= upper - near
    loose, left, found = ~(at_lower | at_upper), gradient.copy(), {}
    records = {k: rows.value for k, rows in enumerate(model.rows) if rows and k in region.covered}
    sums = {k: rows for k, rows in records.items() if isinstance(rows, SetConstraint)}
    for position, rows in sorted(sums.items(), key=lambda pair: _is_bound(pair[1])):
        at, count = rows.coordinates, rows.limits.size
        normal = rows.degree * rows.weights * point[at] ** (rows.degree - 1)
        used, size = (
            np.bincount(rows.owners, f(normal * point[at]), count) for f in (np.real, np.abs)
        )
        counted = normal if _is_bound(rows) else normal * loose[at]
        if rows.degree == 1 and not _is_bound(rows):
            counted = counted * (point - lower)[at]
        lengths = np.bincount(rows.owners, counted * normal, count)
        duals = np.bincount(rows.owners, counted * left[at], count) / np.where(lengths, lengths, 1)
        unspent = (lengths == 0)[rows.owners] & ~at_upper[at] & (normal > 0)
        duals[rows.owners[unspent]] = -np.inf
        np.maximum.at(duals, rows.owners[unspent], left[at][unspent] / normal[unspent])
        if not rows.equality:
            # An optimal point may leave as much unused as its residual allows.
            is_near = used / rows.degree >= rows.limits - SMALL_RESIDUAL * size
            duals = np.maximum(duals, 0) * is_near
        np.subtract.at(left, at, duals[rows.owners] * normal)
        found[position] = duals * 2 * np.sqrt(np.abs(rows.limits)) if rows.is_norm else duals
    for position, frame in records.items():
        if isinstance(frame, Frame):
            here, held_back = (
                x[frame.coordinates] @ [1, 1j][: frame.coordinates.shape[-1]] for x in (point, left)
            )
            dual = hermitian_part(adjoint(here) @ held_back) / (2 * frame.target.flat[0].real)
            found[position] = frame.sign * (dual.conj() if frame.conjugated else dual).ravel(
                order="F"
            )
    return found


def with_matrix_duals(
    model: Model, point: Array, duals: dict[Hashable, Array]
) -> dict[Hashable, Array]:
    """A program has multipliers μ for the eigenvalues of a matrix ⪰ 0. Its own is V diag(μ) Vᴴ.

    It gets none if unequal μ share an eigenvalue, since rounding then decides V.
    """
    found, values = dict(duals), Evaluator(model.layout).at(point)
    for position, constraint in enumerate(model.constraints):
        if isinstance(constraint, cp.PSD) and (weights := found.pop(position, None)) is not None:
            spectrum, vectors = np.linalg.eigh(hermitian_part(values[constraint.expr]))
            is_tied = np.diff(spectrum) <= _TIED * np.abs(spectrum).max()
            if not np.diff(weights)[is_tied].any():
                found[position] = vectors * weights @ adjoint(vectors)
    return found


def _is_bound(rows: SetConstraint) -> bool:
    return rows.coordinates.size == rows.limits.size


def store_dual(constraint: cp.Constraint, dual: Array | list[Array] | None) -> None:
    """From entries in column-major order, of which a complex equality lists the real parts first.

    A cone with several dual variables takes a list.
    """
    parts = dual if isinstance(dual, list) else [dual] * len(constraint.dual_variables)
    for variable, part in zip(constraint.dual_variables, parts, strict=True):
        if part is not None and np.ndim(part) == 1 and part.size == 2 * variable.size:
            part = part[: variable.size] + 1j * part[variable.size :]
        fits = part is not None and np.size(part) == variable.size
        variable.save_value(
            np.reshape(part, variable.shape, order="F") if fits and part is not None else None
        )
