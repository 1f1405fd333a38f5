"""A reduction, as in CVXPY: it `accepts` a problem, `apply` simplifies it, `invert` goes back."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field

import cvxpy as cp

from fpkit.expressions.layout import Layout
from fpkit.expressions.tree import Tree
from fpkit.linalg import Array


@dataclass(frozen=True, eq=False)
class Root:
    """A `variable` that stands in for the user's `square`, which is `image` in terms of it."""

    square: cp.Variable
    variable: cp.Variable
    image: cp.Expression
    wording: str  # the same in a formula
    inverse: cp.Expression | None = None  # the variable in terms of the square, if CVXPY can say it

    @property
    def order(self) -> int:
        """That of a covariance. Powers are covariances of order one."""
        return 1 if self.variable.is_nonneg() else self.variable.shape[0]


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
    #: The variables that are square roots of the user's.
    roots: tuple[Root, ...] = field(default=(), kw_only=True)


@dataclass(frozen=True, eq=False)
class Answer:
    """Points of one formulation, of shape (batch, size), and what is known at them.

    `probed` has the values of each `Probe` by its key, of shape (batch, entries). `duals` belong to
    the first point. They have the constraints' dual values by position, the Lagrangian's
    derivatives in the probes by key, and for each `Root` the multiplier of its square's sign.
    Entries are in column-major order.
    """

    points: Array
    probed: dict[Hashable, Array] = field(default_factory=dict)
    duals: dict[Hashable, Array] = field(default_factory=dict)
    is_stationary: bool = False  # the first point, which only then has dual values


class Reduction(ABC):
    """One rewrite of one problem. By default, points and dual values stay the same."""

    def __init__(self, problem: Formulation) -> None:
        self.problem = problem

    @abstractmethod
    def accepts(self) -> bool:
        """Whether it has anything to do."""

    @abstractmethod
    def apply(self) -> Formulation: ...

    @property
    def changes(self) -> tuple[str, ...]:
        """Those of variables, in words for the plan."""
        return ()

    @property
    def varies(self) -> bool:
        """Whether the way back depends on the parameters' values."""
        return False

    def restrict(self, point: Array) -> Array:
        """A start for the new problem from one for the old, with NaN where a value is missing."""
        return point

    def invert(self, answer: Answer) -> Answer:
        """The old problem's answer from the new one's."""
        return answer


def renumbered(duals: dict[Hashable, Array], positions: list[int]) -> dict[Hashable, Array]:
    """By the old positions of the constraints that stayed. Those that were added are left out."""
    kept = {positions[k]: duals[k] for k in range(len(positions)) if k in duals}
    return {key: dual for key, dual in duals.items() if not isinstance(key, int)} | {**kept}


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
