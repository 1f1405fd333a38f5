"""Matrices with orthonormal columns: the Stiefel manifold, and the unitary and symmetric ones."""

import numpy as np

from fpkit.linalg import Array, adjoint, compact, hermitian_part
from fpkit.sets.base import Face


class Orthonormal:
    """Xᴴ X = energy · I for each matrix of a stack, and X = Xᵀ too if `symmetric`.

    `coordinates` has the shape (matrices, rows, columns, 1 if real or 2 if complex).
    """

    name, is_convex, is_empty = "orthonormal columns", False, False

    def __init__(self, coordinates: Array, energy: float, symmetric: bool) -> None:
        self.index, self.energy, self.symmetric = compact(coordinates.ravel()), energy, symmetric
        self.shape, self.is_complex = coordinates.shape[:3], coordinates.shape[3] == 2

    def project(self, point: Array) -> Array:
        """The polar factor."""
        matrices = self._matrices(point)
        finite = np.isfinite(matrices).all(axis=(-2, -1), keepdims=True)
        left, _, right = np.linalg.svd(np.where(finite, matrices, 0), full_matrices=False)
        return self._point(np.where(finite, self.energy**0.5 * (left @ right), np.nan))

    def level(self, values: Array) -> Array:
        by_matrix = values.reshape(*values.shape[:-1], self.shape[0], -1)
        return by_matrix.max(axis=-1).repeat(by_matrix.shape[-1], axis=-1)

    def face(self, point: Array, gradient: Array) -> Face:
        here = self._matrices(point)
        inward = adjoint(here) / self.energy

        def tangent(direction: Array) -> Array:
            move = self._matrices(direction)
            return self._point(move - here @ hermitian_part(inward @ move))

        multipliers = np.linalg.norm(
            hermitian_part(inward @ self._matrices(gradient)), axis=(-2, -1)
        )
        typical = multipliers / self.shape[2] ** 0.5
        return Face(tangent, typical.repeat(point.shape[-1] // self.shape[0], axis=-1))

    def draw(self, rng: np.random.Generator) -> Array:
        return self.project(rng.standard_normal(np.prod(self.shape) * (1 + self.is_complex)))

    def _matrices(self, point: Array) -> Array:
        entries = np.ascontiguousarray(point).view(complex) if self.is_complex else point
        matrices = entries.reshape(*point.shape[:-1], *self.shape)
        return (matrices + matrices.mT) / 2 if self.symmetric else matrices

    def _point(self, matrices: Array) -> Array:
        entries = np.ascontiguousarray(matrices).reshape(*matrices.shape[:-3], -1)
        return entries.view(float) if self.is_complex else entries
