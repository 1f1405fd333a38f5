"""The parts from which an algorithm is assembled."""

from collections.abc import Iterator
from typing import Any, Protocol

from fpkit.linalg import Array
from fpkit.model.sets.region import Region


class State(Protocol):
    """An objective at one point."""

    point: Array
    value: float

    @property
    def violation(self) -> float:
        """How far the point misses the constraints that no projection enforces; zero if not."""

    @property
    def scale(self) -> float:
        """The size of the objective's changes, against which progress is judged."""


class Objective(Protocol):
    """A function to maximise. The states of those with closed forms have a `surrogate`."""

    def at(self, point: Array) -> Any: ...

    def extrapolate(self, point: Array, previous: Array, momentum: float) -> Array: ...


class Step(Protocol):
    """A closed-form maximiser of surrogates."""

    name: str
    region: Region

    def maximise(self, surrogate: Any, /) -> Array: ...


class Method(Protocol):
    """An algorithm, as the loop sees it."""

    #: Whether the history records the best value so far, rather than that of the latest point.
    monotone: bool
    #: The least stationarity residual that the method can tell from zero.
    resolution: float

    def iterate(self, start: Any, chosen: bool) -> Iterator[Any]:
        """One state for each iteration, without end. `chosen` says that fpkit picked the start."""

    def stationarity(self, state: Any) -> float: ...
