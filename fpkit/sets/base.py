"""What the solver needs of a feasible set."""

from collections.abc import Callable, Hashable
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from fpkit.linalg import Array, Index

#: A constraint within this fraction of its limit counts as reached.
REACHED = 1e-9


class Face(NamedTuple):
    """The constraints that hold a point back, given the objective's gradient there."""

    tangent: Callable[[Array], Array]  # removes the components that would leave them
    curvature: Array | float  # what their multipliers add to the objective's curvature


class FeasibleSet(Protocol):
    """A set over the coordinates `index` of the point. Methods see those coordinates alone.

    Leading axes of their arguments are a batch.
    """

    index: Index
    name: str
    is_convex: bool

    @property
    def is_empty(self) -> bool: ...

    def project(self, point: Array) -> Array:
        """The nearest point of the set."""

    def level(self, values: Array) -> Array:
        """Each value raised to the largest among the coordinates that the set couples."""

    def face(self, point: Array, gradient: Array) -> Face: ...

    def draw(self, rng: np.random.Generator) -> Array:
        """A random point that uses much of the room, with NaN where the set suggests no size."""


@runtime_checkable
class Limited(Protocol):
    """A convex set that can enter a subproblem as inequalities, beside its bounds."""

    def slacks(self, point: Array) -> Array:
        """What must be nonnegative, of shape (batch, limits)."""

    def normals(self, point: Array) -> Array:
        """Their gradients, of shape (limits, batch, coordinates)."""


class Resizable(Protocol):
    """A set that may have another size for each member of a batch."""

    @property
    def extent(self) -> tuple[Array, ...]:
        """The budgets and bounds. Each may have a batch axis first."""

    @property
    def form(self) -> Hashable:
        """All else about it. Sets of one form differ in their extent alone."""

    def resized(self, *extent: Array) -> FeasibleSet: ...


class Segments:
    """Consecutive segments of coordinates, one for each ball or budget."""

    def __init__(self, sizes: Array) -> None:
        self.sizes = sizes
        self.starts = np.cumsum(sizes) - sizes
        self._grid = (sizes.size, int(sizes[0])) if (sizes == sizes[0]).all() else None

    def sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts, axis=-1)

    def dots(self, left: Array, right: Array) -> Array:
        if self._grid is None:
            return self.sums(left * right)
        return np.vecdot(self._by_segment(left), self._by_segment(right))

    def scaled(self, values: Array, factors: Array) -> Array:
        """Each segment times its factor."""
        if self._grid is None:
            return values * self.spread(factors)
        return (self._by_segment(values) * factors[..., None]).reshape(*factors.shape[:-1], -1)

    def maxima(self, values: Array) -> Array:
        return np.maximum.reduceat(values, self.starts, axis=-1)

    def spread(self, values: Array) -> Array:
        """One value for each segment, repeated along it."""
        return values.repeat(self.sizes, axis=-1)

    def apart(self, values: Array) -> Array:
        """Each segment by itself among zeros, along a new first axis."""
        owners = self.spread(np.arange(self.sizes.size))
        return (owners == np.arange(self.sizes.size)[:, None, None]) * values

    def _by_segment(self, values: Array) -> Array:
        return values.reshape(*values.shape[:-1], self.sizes.size, -1)
