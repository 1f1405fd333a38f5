"""A reduction, as in CVXPY: it `accepts` a problem, `apply` simplifies it, `invert` goes back."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field

import cvxpy as cp

from fpkit.expressions.layout import Layout
from fpkit.expressions.tree import Tree
from fpkit.linalg import Array


@dataclass(frozen=True, eq=False)
class Formulation:
    """Maximise `sense` times `objective` over the layout's variables, subject to `constraints`."""

    tree: Tree
    layout: Layout
    sense: int
    objective: cp.Expression
    constraints: tuple[cp.Constraint, ...]
    #: The convex constraints that atoms such as sqrt and log impose on their arguments.
    domain: tuple[cp.Constraint, ...]


@dataclass(frozen=True, eq=False)
class Answer:
    """Points of one formulation, of shape (batch, size), and what is known at them.

    `probed` has the values of each `Probe` by its key, of shape (batch, entries). `duals` belong to
    the first point. They have the constraints' dual values by position, and the Lagrangian's
    derivatives in the probes by key. Entries are in column-major order.
    """

    points: Array
    probed: dict[Hashable, Array] = field(default_factory=dict)
    duals: dict[Hashable, Array] = field(default_factory=dict)


class Reduction(ABC):
    """One rewrite of one problem. By default, points and dual values stay the same."""

    def __init__(self, problem: Formulation) -> None:
        self.problem = problem

    @abstractmethod
    def accepts(self) -> bool:
        """Whether it has anything to do."""

    @abstractmethod
    def apply(self) -> Formulation: ...

    def restrict(self, point: Array) -> Array:
        """A start for the new problem from one for the old, with NaN where a value is missing."""
        return point

    def invert(self, answer: Answer) -> Answer:
        """The old problem's answer from the new one's."""
        return answer


def reduce(
    problem: Formulation, kinds: Iterable[type[Reduction]]
) -> tuple[Formulation, tuple[Reduction, ...]]:
    """The problem after each kind that accepts it in turn, and the chain of those that did."""
    chain = []
    for kind in kinds:
        if (reduction := kind(problem)).accepts():
            problem = reduction.apply()
            chain.append(reduction)
    return problem, tuple(chain)
