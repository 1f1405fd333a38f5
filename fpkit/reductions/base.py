"""A reduction, as in CVXPY: it `accepts` a problem, `apply` simplifies it, `invert` goes back."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import cvxpy as cp

from fpkit.expressions.layout import Layout
from fpkit.expressions.nodes import sides_of
from fpkit.expressions.rewriting import Change, on_sides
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

    @property
    def expressions(self) -> list[cp.Expression]:
        """The objective, and the sides of the constraints."""
        return [self.objective, *sides_of(self.constraints)]

    def rewritten(self, change: Change, layout: Layout | None = None) -> Self:
        """With all `expressions` changed. Variables that a new layout lacks lose their domains."""
        domain = self.domain
        if layout is not None:
            domain = tuple(c for c in domain if all(v in layout for v in c.variables()))
        return replace(
            self,
            layout=layout or self.layout,
            objective=change(self.objective),
            constraints=tuple(on_sides(change, self.constraints)),
            domain=domain,
        )

    def adding(self, constraints: Iterable[cp.Constraint]) -> Self:
        """They come last, so the others keep their positions."""
        return replace(self, constraints=(*self.constraints, *constraints))

    def replacing(self, constraints: Mapping[int, cp.Constraint]) -> Self:
        """With these in the places of those at their positions."""
        new = (constraints.get(position, old) for position, old in enumerate(self.constraints))
        return replace(self, constraints=tuple(new))

    def dropping(self, positions: Collection[int]) -> Self:
        """Without the constraints at these positions. `renumbered` is the way back."""
        kept = (c for position, c in enumerate(self.constraints) if position not in positions)
        return replace(self, constraints=tuple(kept))

    def renumbered(
        self, duals: dict[Hashable, Array], dropped: Collection[int]
    ) -> dict[Hashable, Array]:
        """By the positions that constraints have here. Those that were added are left out."""
        kept = (k for k in range(len(self.constraints)) if k not in dropped)
        found = {key: dual for key, dual in duals.items() if not isinstance(key, int)}
        return found | {old: duals[new] for new, old in enumerate(kept) if new in duals}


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
