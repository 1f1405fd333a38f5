"""An algorithm, as the loop sees it: a batch of points, and the phases that move them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Generic, Self, TypeVar

import numpy as np

from fpkit.linalg import Array, Index
from fpkit.reading.feasible import Constraints
from fpkit.reading.model import Model
from fpkit.reductions.base import Answer
from fpkit.sets.region import Region


class Iterates(ABC):
    """A problem at a batch of points. Values are those of the function that is maximised."""

    points: Array  # (batch, size)
    values: Array  # NaN outside the domain
    #: Whether the values are good to single precision only.
    is_single = False

    @property
    @abstractmethod
    def scales(self) -> Array:
        """The sizes of the objective's changes, against which progress is judged."""

    @property
    @abstractmethod
    def violations(self) -> Array:
        """How far each point misses the constraints that no projection enforces; zero if not."""

    @property
    @abstractmethod
    def are_defined(self) -> Array:
        """Where everything is finite, so that a step can be taken."""

    @abstractmethod
    def moved_to(self, points: Array, members: Index = slice(None)) -> Self:
        """The problems of these members at other points, which may lie outside the domain."""

    def region(self, shared: Region) -> Region:
        """The members' sets: their own, or else those that they all share."""
        return shared

    @abstractmethod
    def signal_strengths(self) -> list[Array]:
        """Of the first member: a row for each numerator, whose zeros a bound would keep."""

    @abstractmethod
    def have_collapsed(self, earlier: Self) -> Array:
        """Where a denominator that nothing keeps from zero has all but vanished since."""


Points = TypeVar("Points", bound=Iterates)


class Phase(ABC, Generic[Points]):
    """One kind of iteration, from the iterates that it is made with."""

    iterates: Points
    #: Whether no iterate is worse than the one before.
    ascends = True
    #: The least stationarity residual that it can tell from zero.
    resolution = 0.0
    #: Whether its residuals and multipliers cost nothing more, so that each iterate's are noted.
    has_estimates = False
    #: The members that should go on to the next phase, and those that can move no further.
    is_spent: Array | bool = False
    is_stuck: Array | bool = False

    @property
    @abstractmethod
    def name(self) -> str:
        """Of the next iteration, as `Result.phases` reports it."""

    @abstractmethod
    def step(self, moving: Array, kept: Array | None) -> None:
        """Move these members, and then drop all but the `kept` ones."""

    @abstractmethod
    def residuals(self) -> Array:
        """How far the iterates are from stationary."""

    def multipliers(self) -> Array | None:
        """Those of the constraints that no projection enforces, if it estimates them."""
        return None


#: Makes a phase from its first iterates; None if it turns out not to apply.
Begin = Callable[[Points], Phase[Points] | None]


class Method(ABC, Generic[Points]):
    """The phases that climb a model within `region`. The loop decides when to stop."""

    model: Model
    region: Region
    #: Whether the history holds the best value so far where an iterate is worse by design.
    keeps_incumbent = True
    #: How many threads an iteration can use; zero if it is so small that BLAS can be left alone.
    threads = 0
    #: Convex constraints beyond the region that every start must meet.
    convex: Constraints | None = None
    #: Whether some denominator has nothing to keep it from zero.
    has_poles = True
    #: Whether the objective is bounded by its form, as a cost that cannot be negative is.
    has_ceiling = False

    @abstractmethod
    def at(self, points: Array) -> Points: ...

    @abstractmethod
    def phases(self, start: Points, chosen: bool) -> list[Begin[Points]]:
        """In the order in which they run. `chosen` says that fpkit picked the start."""

    @abstractmethod
    def stationarity(self, iterates: Points) -> tuple[Array, Array | None]:
        """The residuals and the multipliers at points where no phase has been."""

    @abstractmethod
    def duals(self, solution: Points, multipliers: Array | None) -> dict[Hashable, Array]:
        """The dual values at one stationary point, by the constraints' positions."""

    def regrown(
        self, solutions: Points, multipliers: Array | None, starts: Array, tol: float
    ) -> tuple[Array, Array]:
        """Those that are stationary in the roots but not in their squares, and new starts."""
        return np.zeros(0, int), solutions.points[:0]

    def answer(self, points: Array, duals: dict[Hashable, Array] | None = None) -> Answer:
        """Points, and the first one's dual values, in terms of the user's problem."""
        return self.model.invert(
            Answer(points, self.probed(points), duals or {}, duals is not None)
        )

    def probed(self, points: Array) -> dict[Hashable, Array]:
        """The values that the model's reductions have asked for."""
        return {}

    @property
    def takes_batches(self) -> bool:
        return False

    def batched(self) -> "Method | None":
        """A method for this problem that climbs many starts at little more than the cost of one."""
        return None

    def batch_size(self) -> int:
        """The most points that should climb together."""
        return 1

    def may_be_trapped(self, first: Points, last: Points) -> bool:
        """Whether a numerator may have fallen to zero, where its bound hides any gain."""
        return True

    def confirm(self, solution: Points) -> None:
        """Raise a `DomainError` if a condition of the bounds fails near the result."""

    def natural_starts(self) -> Array | None:
        """Starts that are as good as any if they are feasible, since there is only one peak."""
        return None

    def beam_stacks(self) -> list[Array]:
        """The coordinates of the beamformers, each stack of shape (transmitters, beams, ·)."""
        return []

    def mixers(self) -> list[Array]:
        """The beam stacks that feed another, as a digital precoder feeds phase shifters."""
        return []

    def matched_filter(self, points: Array, first: bool) -> Array:
        """The direction in which all signals grow, whatever they disturb."""
        return np.zeros(points.shape)

    def zero_forcing(self, points: Array) -> Array | None:
        """The direction in which they grow and leak least, if there are rates."""
        return None
