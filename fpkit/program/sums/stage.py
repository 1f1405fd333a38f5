"""What a fused stage offers beyond the other operations of a program."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Generic, TypeVar

from fpkit.linalg import EPS, Array
from fpkit.program.operations import Memo, Operation

Bound = TypeVar("Bound")


class FusedStage(Operation, Generic[Bound]):
    """Weighted sums of terms as one stage, from the whole point to the program's outputs.

    The memo begins with the points. `weights` have one entry for each sum.
    """

    #: The number of sums: the objective, and then the slack of each constraint.
    count = 1
    #: Whether a batch of points costs little more than one. If not, a bound is that of the first.
    is_batched = True
    #: How many threads an evaluation can use; zero if it is so small that BLAS can be left alone.
    threads = 0
    #: What an evaluation at one point costs, in numbers of a general stage.
    cost = 0

    @abstractmethod
    def bound(self, memo: Memo, weights: Array) -> Bound:
        """The concave bound that touches the weighted sums."""

    @abstractmethod
    def scales(self, memo: Memo) -> Array:
        """Each sum's first-order change when the power of every signal doubles: (batch, count)."""

    def precision(self, memo: Memo) -> float:
        """The machine epsilon of the values."""
        return EPS

    def is_stiff(self, memo: Memo) -> bool:
        """Whether the bound is far more curved than the objective."""
        return False

    def extrapolate(self, points: Array, previous: Array, momentum: Array | float) -> Array:
        """Along a line in the coordinates in which the bound is quadratic."""
        ahead = points - previous
        ahead *= momentum
        ahead += points
        return ahead

    def inverse_free(self, memo: Memo, rule: str) -> Callable[[Array, Memo], Bound] | None:
        """Bounds around later points that need no large factorisation, if the usual ones do."""
        return None
