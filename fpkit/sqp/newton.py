"""The whole Hessian of a small problem, from one batch of gradients.

Links that limit each other can often change their powers together at no cost, and a surface can
turn if its beamformers follow. No bound's curvature shows such directions, and BFGS takes hundreds
of iterations to learn them.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dtrtri

from fpkit.linalg import EPS, Array, hermitian_part, lower_factor
from fpkit.sqp.chart import Chart
from fpkit.sqp.lbfgs import Map

#: The step of forward differences, and the width below which they are not accurate enough.
_STEP, _NARROW = 1e-7, 3e-3


@dataclass(frozen=True, eq=False)
class Newton:
    """The inverse of the Hessian in a chart, with its eigenvalues made positive and damped."""

    inverse: Array
    diagonal: Array  # of the curvature, in the point's own coordinates

    @classmethod
    def at(
        cls,
        gradients_at: Callable[[Array, Array], Array],
        chart: Chart,
        shift: Array,
        damping: Array,
        tangent: Map,
        normals: tuple[Array, Array],
        widths: Array,
    ) -> "Newton":
        """Of a function, plus the diagonal `shift`.

        `gradients_at` takes points, and for each the member of the batch that it belongs to.
        `normals` are those of the equalities, and those of the inequalities that bind.
        `widths` are the least moves, in the chart's units, over which the function changes much.
        """
        units, size = np.broadcast_to(chart.units, chart.points.shape), chart.points.shape[1]
        curvature = _curvature(gradients_at, chart, units, widths)
        damped = curvature + (shift * units**2)[..., None] * np.eye(size)
        for _ in range(2):
            damped = tangent(damped.swapaxes(0, 1)).transpose(1, 2, 0)
        damped = damped + damping[:, None, None] * np.eye(size)
        roots = map(_inverse_root, damped, damping, *(own * units[:, None] for own in normals))
        factor = units[..., None] * np.array(list(roots))
        diagonal = np.abs(curvature.diagonal(axis1=1, axis2=2)) / (units * chart.factors) ** 2
        return cls(factor @ factor.mT, diagonal)

    def __call__(self, gradients: Array) -> Array:
        return (gradients.swapaxes(0, 1) @ self.inverse).swapaxes(0, 1)

    def take(self, members: Array) -> "Newton":
        return Newton(self.inverse[members], self.diagonal[members])


def _curvature(
    gradients_at: Callable[[Array, Array], Array], chart: Chart, units: Array, widths: Array
) -> Array:
    """The negated Hessian in these units, by forward differences.

    Their error across a narrow ridge would swamp the curvature along it. There they are central,
    with the step that balances truncation against rounding.
    """
    batch, size = units.shape
    is_central = (widths < _NARROW).any()
    steps = np.cbrt(EPS * np.minimum(widths, 1) ** 2) if is_central else np.full(batch, _STEP)
    pattern = np.vstack([-np.eye(size) if is_central else np.zeros(size), np.eye(size)])
    members = np.arange(batch).repeat(len(pattern))
    moves = np.tile(pattern, (batch, 1)) * (steps[:, None] * units)[members]
    beside = chart.moved(moves, members)
    gradients = chart.pulled_back(gradients_at(beside, members), beside, members)
    gradients = np.nan_to_num(gradients, posinf=0, neginf=0).reshape(batch, -1, size)
    changes = (gradients[:, :-size] - gradients[:, -size:]) * units[:, None]
    return hermitian_part(changes) / ((1 + is_central) * steps[:, None, None])


def _inverse_root(damped: Array, damping: float, equalities: Array, inequalities: Array) -> Array:
    """R with R Rᵀ the inverse, given the normals of the constraints that bind.

    Only the curvature along the equalities shapes a move. So where the matrix is indefinite, that
    part is mended by itself, and the curvature across them is replaced.
    """
    with suppress(np.linalg.LinAlgError):
        return dtrtri(lower_factor(damped).T)[0]
    stiffness, inequalities = np.abs(damped).sum(axis=1).max(), _unit_rows(inequalities)
    if not (equalities := _unit_rows(equalities)).size:
        return _mended_root(damped, damping, 10 * stiffness * inequalities.T @ inequalities)
    _, values, vectors = np.linalg.svd(equalities)
    across, along = np.hsplit(vectors.T, [np.count_nonzero(values > 1e-8 * values[0])])
    if (root := along).size:
        normals = inequalities @ along
        root = along @ _mended_root(
            along.T @ damped @ along, damping, 10 * stiffness * normals.T @ normals
        )
    return np.hstack([root, (across - root @ (root.T @ damped @ across)) / np.sqrt(stiffness)])


def _mended_root(damped: Array, damping: float, stiffening: Array) -> Array:
    """More curvature across the inequalities does not change a move along them, and may be enough.

    If not, the eigenvalues lose their signs. That leaves the move free to let go of an inequality.
    """
    with suppress(np.linalg.LinAlgError):
        return dtrtri(lower_factor(damped + stiffening).T)[0]
    values, vectors = np.linalg.eigh(damped)
    return vectors / np.sqrt(np.abs(values - damping) + damping)


def _unit_rows(normals: Array) -> Array:
    """Without those that are zero or not finite."""
    lengths = np.linalg.norm(normals, axis=1)
    usable = (lengths > 0) & (lengths < np.inf)
    return normals[usable] / lengths[usable, None]
