"""A fixed modulus with a bound on the distance from a reference, which leaves an arc."""

import numpy as np

from fpkit.linalg import Array, Index
from fpkit.sets.base import REACHED, Face


class Arcs:
    """Complex entries of modulus `radii`, with phases within `reach` of those of `centres`."""

    name, is_convex = "arcs", False

    def __init__(self, index: Index, radii: Array, centres: Array, reach: Array) -> None:
        self.index, self.radii, self.centres, self.reach = index, radii, centres, reach

    @property
    def is_empty(self) -> bool:
        return not (self.reach >= 0).all()

    def project(self, point: Array) -> Array:
        """The phase is clipped."""
        return self._at(np.minimum(np.maximum(self._phases(point), -self.reach), self.reach))

    def level(self, values: Array) -> Array:
        return np.maximum(values[..., ::2], values[..., 1::2]).repeat(2, axis=-1)

    def face(self, point: Array, gradient: Array) -> Face:
        outward, phases = np.sign(_entries(point)), self._phases(point)
        turned = _entries(gradient) * outward.conj()
        held = (np.abs(phases) >= self.reach - REACHED) & (turned.imag * phases >= 0)
        along = 1j * outward * ~(held & (self.reach < np.pi))

        def tangent(direction: Array) -> Array:
            return (along * (_entries(direction) * along.conj()).real).view(float)

        curvature = np.hypot(np.maximum(turned.real, 0), turned.imag) / self.radii  # as on a sphere
        return Face(tangent, curvature.repeat(2, axis=-1))

    def draw(self, rng: np.random.Generator) -> Array:
        return self._at(self.reach * rng.uniform(-1, 1, self.reach.size))

    def _phases(self, point: Array) -> Array:
        return np.angle(_entries(point) * self.centres.conj())

    def _at(self, phases: Array) -> Array:
        return (self.radii * self.centres * np.exp(1j * phases)).view(float)


def _entries(point: Array) -> Array:
    return np.ascontiguousarray(point).view(complex)
