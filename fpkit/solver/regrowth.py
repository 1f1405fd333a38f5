"""Stationarity in a covariance Q = V Vᴴ or a power p = q², and the way out where it fails.

The Lagrangian's gradient in V is 2 G V, where G is that in Q. So where V has lost rank it is
stationary whatever G does on its null space. Q is stationary only if G ⪯ 0, and −G is then the
multiplier of Q ⪰ 0. A power is a covariance of order one.
"""

from collections.abc import Callable, Iterator

import numpy as np

from fpkit import tuning
from fpkit.linalg import Array, adjoint, hermitian_part
from fpkit.program.evaluation import Evaluation
from fpkit.reductions.base import Formulation, Root
from fpkit.sets.region import Region
from fpkit.sqp.constraints import pressed_kinks

#: G is read off at a root whose singular values are at least this share of its size.
_WIDTH = 1e-8
#: A budget counts as spent if it would be with roots that are larger by this share.
_SPENT = 1e-6


class Regrowth:
    """At a batch of stationary points, where the outputs have these `weights` in the Lagrangian.

    A root's size is its norm there or at the `earlier` points, whichever is more.
    """

    def __init__(
        self, model: Formulation, region: Region, here: Evaluation, weights: Array, earlier: Array
    ) -> None:
        self.here, self.region, self.weights = here, here.region(region), weights
        self.places = {root: _places(model, root) for root in model.roots}
        both = np.maximum(np.abs(here.points), np.abs(earlier))
        self.sizes = {}
        for root, at in self.places.items():
            sizes = np.linalg.norm(both[:, at.ravel()], axis=1)
            self.sizes[root] = np.where(sizes > 0, sizes, both.max() or 1.0)[:, None, None]
        self.slopes = dict(self._slopes())

    def multipliers(self) -> dict[Root, Array]:
        """Those of the first member, in the roots' shapes."""
        return {
            root: _mapped(-slope[0], lambda x: np.maximum(x, 0)).reshape(
                root.variable.shape, order="F"
            )
            for root, slope in self.slopes.items()
        }

    def regrown(self, scales: Array, least_gain: float) -> tuple[Array, Array]:
        """The members whose Lagrangian gains that share of their scale along G₊, and the points."""
        rises = {root: _mapped(G, lambda x: np.maximum(x, 0)) for root, G in self.slopes.items()}
        powers = {root: size[..., None] ** 2 for root, size in self.sizes.items()}
        steepest = np.max([np.abs(rises[r] * powers[r]).max(axis=(1, 2, 3)) for r in rises], axis=0)
        members = np.flatnonzero(tuning.REGROWTH_SHARES[0] * steepest > least_gain * scales)
        best = self.here.points[members]
        gains = np.zeros(members.size)
        for share in tuning.REGROWTH_SHARES if members.size else ():
            points = self.here.points[members]
            for root, at in self.places.items():
                step = (share * powers[root] ** 2 / steepest[:, None, None, None])[members]
                square = (V := _read(points, at)) @ adjoint(V) + step * rises[root][members]
                _write(points, at, _mapped(square, lambda x: np.sqrt(np.maximum(x, 0))))
            points = self.region.take(members).project(points)
            change = self.here.at(points, members).outputs - self.here.outputs[members]
            gain = np.vecdot(self.weights[members], change)
            best[gain > gains], gains = points[gain > gains], np.fmax(gain, gains)
        pays = gains > least_gain * scales[members]
        return members[pays], best[pays]

    def _slopes(self) -> Iterator[tuple[Root, Array]]:
        """G, as the gradient in V times V⁻¹ / 2. V is turned so that its columns are orthogonal,
        and each column of that gradient then has the digits of its own size."""
        widened, larger, bases = self.here.points.copy(), self.here.points.copy(), {}
        for root, at in self.places.items():
            directions, values, _ = np.linalg.svd(_read(widened, at))
            directions = np.abs(directions) if at.shape[1] == 1 else directions
            values = np.maximum(values, _WIDTH * self.sizes[root])[..., None, :]
            _write(widened, at, directions * values)
            _write(larger, at, directions * values * (1 + _SPENT))
            bases[root] = adjoint(directions / (2 * values))
        there = self.here.at(widened)
        gradient = there.gradients(self.weights, pressed_kinks(self.here)[0]).point
        gradient = self.region.face(self.region.project(larger), gradient).tangent(gradient)
        for root, at in self.places.items():
            yield root, np.nan_to_num(hermitian_part(_read(gradient, at) @ bases[root]))


def _places(model: Formulation, root: Root) -> Array:
    """A root's coordinates as a stack of matrices: (count, rows, columns, real and imaginary)."""
    variable, order = root.variable, root.order
    at = model.layout.coordinates(variable, np.arange(variable.size))
    return at.reshape(-1, order, order, at.shape[-1]).swapaxes(1, 2)


def _read(points: Array, at: Array) -> Array:
    return points[:, at] @ np.array([1, 1j][: at.shape[-1]])


def _write(points: Array, at: Array, matrices: Array) -> None:
    points[:, at] = np.stack([matrices.real, matrices.imag][: at.shape[-1]], axis=-1)


def _mapped(matrices: Array, function: Callable[[Array], Array]) -> Array:
    """A function of Hermitian matrices, through their eigenvalues."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * function(values)[..., None, :]) @ adjoint(vectors)
