"""The stationarity residual: the length of a projected gradient step."""

import numpy as np

from fpkit.linalg import Array
from fpkit.sets.region import Region

#: A variable has faded below this fraction of its largest norm, and counts as at least the second.
_FADED, LEAST_NORM = 1e-6, 1e-3
#: Once all have faded, the scale counts as at least this fraction of the largest that it has been.
_LEAST_SCALE = 1e-24
#: A variable may move by this share of its largest norm, but not grow by more than this factor.
_REGROWTH, _MOST_GROWTH = 0.3, 1e3


class Stationarity:
    """How far a projected gradient step moves the point, with both measured in natural units.

    A variable's unit is its norm and the objective's is its scale, so the residual is the same
    in watts and in milliwatts. A norm has a floor in the largest that it has been, which makes the
    test stricter. A floor on the scale makes it more lenient, so there is one only if the whole
    point has faded, as it does where the optimum is zero. Leading axes are a batch.
    """

    def __init__(self, spans: list[slice], region: Region, batch: int) -> None:
        self.region = region
        self.starts = np.array([span.start for span in spans])
        self.counts = np.array([span.stop - span.start for span in spans])
        self.norms, self.scale = np.zeros((batch, len(spans))), np.zeros(batch)

    def keep(self, members: Array) -> None:
        self.norms, self.scale = self.norms[members], self.scale[members]

    def norms_of(self, point: Array) -> Array:
        return np.asarray(np.sqrt(np.add.reduceat(point * point, self.starts, axis=-1)))

    def note(self, point: Array, scale: Array | float = 0.0) -> Array:
        """The variables' norms at this point, which are remembered with the scale."""
        norms = self.norms_of(point)
        self.norms, self.scale = np.maximum(self.norms, norms), np.maximum(self.scale, scale)
        return norms

    def units(self, point: Array, scale: Array | float = 0.0) -> Array:
        """For each coordinate, how far it might reasonably move."""
        norms = self.note(point, scale)
        regrown = np.minimum(_REGROWTH * self.norms, _MOST_GROWTH * norms + _FADED * self.norms)
        return self._spread(np.maximum(norms, regrown))

    def residual(self, point: Array, gradient: Array, scale: Array) -> Array:
        """‖P(x + u² g / 2s) − x‖ / u, for the units u, the gradient g and the scale s."""
        norms = self.note(point, scale)
        faded = (norms <= _FADED * self.norms).all(axis=-1)
        scale = np.maximum(scale, _LEAST_SCALE * self.scale * faded)[..., None]
        units = self._spread(np.maximum(norms, LEAST_NORM * self.norms))
        if not self.region.is_convex:  # a long step through the centre would land on the far side
            gradient = self.region.manifolds.face(point, gradient).tangent(gradient)
        lengths = units * units / np.where(scale, 2 * scale, 1)
        moved = self.region.project(point + lengths * gradient) - point
        moved /= units
        residual = np.sqrt(np.vecdot(moved, moved))
        return np.where((scale[..., 0] == 0) & (residual > 0), np.inf, residual)

    def _spread(self, norms: Array) -> Array:
        largest = norms.max(axis=-1, keepdims=True)
        largest = np.where(largest, largest, 1.0)
        if self.counts.size == 1:
            return largest
        return self.region.level(np.where(norms, norms, largest).repeat(self.counts, axis=-1))
