"""Tangents: below a convex function, and above a concave one."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.axis_atom import AxisAtom

from fpkit.bounds.coefficients import Bound, Coefficient, ComplexCoefficient
from fpkit.expressions.calculus import Values
from fpkit.expressions.derivatives import pull_back, value_of
from fpkit.expressions.nodes import reshaped
from fpkit.linalg import Array, adjoint, hermitian_part

#: How far inside its domain an argument is moved, as a fraction of the largest that it has been.
_INSIDE = 1e-12
_SPECTRAL = (cp.lambda_max, cp.lambda_sum_largest, cp.sigma_max, cp.normNuc)


class StandIn(NamedTuple):
    """What takes the place of an argument where the atom's slope in it has this sign.

    The sign is 0 for an affine argument, which stands for itself whatever the slope.
    """

    position: int
    expression: cp.Expression
    sign: int


def tangent(node: cp.Expression, stand_ins: list[StandIn]) -> Bound:
    """The atom's tangent as a function of its arguments."""
    offset, total = Coefficient(node.shape), cp.Constant(np.zeros(node.shape))
    slopes: list[Coefficient | ComplexCoefficient] = []
    constants: list[list[cp.Expression]] = []
    for _, whole, sign in stand_ins:
        stand_in, fixed = _without_constants(whole) if sign else (whole, [])
        constants.append(fixed)
        slopes.append(
            slope := Coefficient(stand_in.shape, nonneg=True)
            if sign
            else ComplexCoefficient(stand_in.shape, stand_in.is_complex())
        )
        if isinstance(slope, Coefficient):
            change = sign * cp.multiply(slope, stand_in)
        elif slope.imag is None:
            change = cp.multiply(slope.real, stand_in)
        else:
            change = cp.multiply(slope.real, cp.real(stand_in))
            change += cp.multiply(slope.imag, cp.imag(stand_in))
        if change.size != node.size:
            change = cp.sum(change, axis=_axis(node))
        total = total + reshaped(change, node.shape)
    positions = sorted({stand_in.position for stand_in in stand_ins})
    largest = {position: np.zeros(()) for position in positions}

    def update(values: Values) -> dict[str, Array]:
        arguments = [values[argument] for argument in node.args]
        for position in positions:
            np.fmax(largest[position], np.abs(arguments[position]).max(), out=largest[position])
        arguments = _off_the_edge(node, arguments, largest)
        level, gradients = value_of(node, arguments).real, _gradients(node, arguments, positions)
        changes = [(gradients[k].conj() * arguments[k]).real for k in positions]
        for (position, _, sign), slope, fixed in zip(stand_ins, slopes, constants, strict=True):
            own = np.maximum(sign * gradients[position], 0) if sign else gradients[position]
            slope.set(own)
            changes += [-sign * own * values[constant].real for constant in fixed]
        for change in changes:
            if change.size != node.size:
                change = change.sum(axis=_axis(node))
            level = level - change.reshape(node.shape)
        offset.set(level)
        return {}

    return Bound("tangent", offset + total, update, node)


def _without_constants(node: cp.Expression) -> tuple[cp.Expression, list[cp.Expression]]:
    """The constants of a sum go to the offset: a solver would lose a tiny x in 1 + x."""
    if type(node) is not AddExpression or any(part.shape != node.shape for part in node.args):
        return node, []
    moving, fixed = list[cp.Expression](), list[cp.Expression]()
    for part in node.args:
        is_fixed = part.is_constant() and Coefficient not in map(type, part.parameters())
        (fixed if is_fixed else moving).append(part)
    return (AddExpression(moving), fixed) if moving and fixed else (node, [])


def _off_the_edge(
    node: cp.Expression, arguments: list[Array], sizes: dict[int, Array]
) -> list[Array]:
    """Where an atom is finite but infinitely steep, as √x is at 0, a tangent nearby stands in."""
    edge, inside = list(arguments), list(arguments)
    for position, size in sizes.items():
        near = np.abs(arguments[position]) < (floor := _INSIDE * (size or 1.0))
        if near.any():
            edge[position] = np.where(near, 0.0, arguments[position])
            inside[position] = np.where(near, floor, arguments[position])
    if all(new is old for new, old in zip(edge, arguments, strict=True)):
        return arguments
    with np.errstate(all="ignore"):
        is_finite = np.isfinite(value_of(node, edge)).all()
    slopes = _gradients(node, edge, list(sizes)).values()
    return inside if is_finite and not all(np.isfinite(s).all() for s in slopes) else arguments


def _gradients(
    node: cp.Expression, arguments: list[Array], positions: list[int]
) -> dict[int, Array]:
    if node.size == 1 and type(node) in _SPECTRAL:
        return {0: _spectral_slope(node, arguments[0])}
    with np.errstate(all="ignore"):
        return {k: pull_back(node, arguments, k, np.ones(node.shape)) for k in positions}


def _spectral_slope(node: cp.Expression, matrix: Array) -> Array:
    """A subgradient of a sum of the largest eigenvalues or singular values.

    Where those are tied, as in the identity, differences in each entry would give none.
    """
    if type(node) in (cp.sigma_max, cp.normNuc):
        left, _, right = np.linalg.svd(matrix, full_matrices=False)
        count = 1 if type(node) is cp.sigma_max else len(right)
    else:
        left = np.linalg.eigh(hermitian_part(matrix))[1][:, ::-1]
        right, count = adjoint(left), getattr(node, "k", 1)
    return left * np.clip(count - np.arange(len(right)), 0, 1) @ right


def has_tangent(node: cp.Expression, positions: list[int]) -> bool:
    """Whether each entry of these arguments acts on one entry of the atom only."""
    same = all(node.args[position].shape == node.shape for position in positions)
    reduces = isinstance(node, AxisAtom) and positions == [0] and type(node) is not cp.cummax
    return node.size == 1 or reduces or (same and not isinstance(node, AxisAtom))


def _axis(node: cp.Expression) -> int | tuple[int, ...] | None:
    return getattr(node, "axis", None) if node.size > 1 else None
