"""What the solver needs of a closed-form step."""

from typing import Protocol, TypeVar

from fpkit.linalg import Array

Maximised = TypeVar("Maximised", contravariant=True)


class Step(Protocol[Maximised]):
    """A closed-form maximiser of one kind of bound over a region."""

    name: str

    def maximise(self, bound: Maximised, /) -> Array: ...
