"""The coordinates in which an ascent moves: logarithms for powers, and polar ones if asked for."""

import numpy as np

from fpkit.linalg import Array, Index
from fpkit.sets.region import Region
from fpkit.sqp.polar import Polar

#: A power is shifted by this fraction of its variable's size, so that it can reach and leave zero.
_SHIFT = 1e-14
#: One move changes a power's logarithm by at most this much.
_STRIDE = 4.0


class Chart:
    """Around a batch of points. A gradient times `factors` is the gradient in the chart.

    `units` says how far each coordinate might reasonably move. `turning` has the real
    parts of the complex entries that move in polar coordinates.
    """

    def __init__(self, points: Array, powers: Array, units: Array, turning: Array | None) -> None:
        self.points, self.powers, self.units = points, powers, units
        self.polar = None if turning is None else Polar(points, turning, units)
        self.factors: Array | float = 1.0
        if powers.size:
            self.units = np.broadcast_to(units, points.shape).copy()
            self.shifts, self.units[:, powers] = _SHIFT * self.units[:, powers], 1.0
            self.factors = self._factors_at(points, slice(None))
            self.shifted = self.factors[:, powers]

    def pulled_back(self, gradients: Array, points: Array, members: Index) -> Array:
        """Gradients at other points of these members, in this chart."""
        found = gradients * self._factors_at(points, members)
        return self.polar.pulled_back(found, points, members) if self.polar else found

    def _factors_at(self, points: Array, members: Index) -> Array:
        factors = np.ones(points.shape)
        if self.powers.size:
            factors[:, self.powers] = points[:, self.powers] + self.shifts[members]
        return factors

    def reach(self, moves: Array, variables: int) -> Array:
        """The moves' lengths, of which 1 is the most that is trusted."""
        stretched = (self.polar.radial(moves) if self.polar else moves) / self.units
        strides, stretched[:, self.powers] = np.abs(stretched[:, self.powers]), 0
        reach = np.sqrt(np.vecdot(stretched, stretched) / variables)
        return np.maximum(reach, strides.max(axis=1) / _STRIDE) if self.powers.size else reach

    def moved(self, moves: Array, members: Index) -> Array:
        points = self.points[members] + moves
        if self.powers.size:
            change = self.shifted[members] * np.expm1(moves[:, self.powers])
            points[:, self.powers] = np.maximum(self.points[members][:, self.powers] + change, 0)
        return self.polar.moved(points, moves, members) if self.polar else points

    def move_to(self, points: Array, intended: Array | None = None) -> Array:
        """The inverse of `moved`. If there are several, that which is nearest to `intended`."""
        moves = self._straight_to(points)
        return self.polar.move_to(moves, intended) if self.polar else moves

    def _straight_to(self, points: Array) -> Array:
        moves = points - self.points
        if self.powers.size:
            moves[:, self.powers] = np.log((points[..., self.powers] + self.shifts) / self.shifted)
        return moves

    def bounds(self, region: Region) -> tuple[Array, Array]:
        """How far each bounded coordinate may fall or rise, and those bounds' gradients."""
        lower, upper = region.bounds()
        slacks = np.hstack([-self._straight_to(lower), self._straight_to(upper)])
        sides, at = np.divmod(kept := bounded(region, self.powers), region.size)
        normals = np.zeros((at.size, *self.points.shape))
        normals[np.arange(at.size), :, at] = (1 - 2 * sides)[:, None]
        return slacks[:, kept], normals


def bounded(region: Region, powers: Array) -> Array:
    """Of all lower and then all upper bounds, those that constrain. A logarithm keeps its own."""
    lower, upper = (np.atleast_2d(bounds)[0] for bounds in region.bounds())
    finite = np.isfinite([lower, upper])
    finite[0, powers] = lower[powers] > 0
    return np.flatnonzero(finite)
