"""What fpkit knows of a problem's form. It is worked out once, and kept while the problem lives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import TypeVar, cast
from weakref import WeakKeyDictionary

import cvxpy as cp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.unary_operators import NegExpression

from fpkit.atoms import Gram, Ratio
from fpkit.cvxpy_private import own_domain
from fpkit.errors import FormError
from fpkit.expressions.data import Recipe
from fpkit.expressions.identities import schur_complement
from fpkit.expressions.layout import Layout
from fpkit.expressions.linear import Linear
from fpkit.expressions.spellings import respell
from fpkit.expressions.tree import AFFINE, Tree, with_arguments
from fpkit.reading.attributes import implied
from fpkit.reading.constraints import assemble, read_rows
from fpkit.reading.memory import Memory
from fpkit.reading.term_reader import TermReader
from fpkit.reading.terms import Terms
from fpkit.sets.region import Region

Derived = TypeVar("Derived")


@dataclass(frozen=True, eq=False)
class Model:
    """A problem as: maximise `sense` times `objective`, subject to `constraints`.

    Expressions are in standard spelling. The user's constraints come first, and then those that
    the variables' attributes imply.
    """

    linear: Linear
    sense: int
    written: cp.Expression  # the objective, in the user's spelling
    objective: cp.Expression
    constraints: tuple[cp.Constraint, ...]
    #: The convex constraints that atoms such as sqrt and log impose on their arguments.
    domain: tuple[cp.Constraint, ...]
    #: For each constraint, a recipe for its `SetConstraint` if it has the form of a simple set.
    rows: tuple[Recipe | None, ...]
    #: What is maximised, if all of it is a weighted sum of terms.
    terms: Terms | None
    regions: tuple[Recipe, Recipe]  # without the domain, and with it
    memory: Memory

    @property
    def tree(self) -> Tree:
        return self.linear.tree

    @property
    def layout(self) -> Layout:
        return self.linear.layout

    @property
    def region(self) -> Region:
        """The simple sets among the constraints, for the parameters' present values."""
        return self.regions[0].value

    @property
    def region_within_domain(self) -> Region:
        return self.regions[1].value

    @property
    def other_constraints(self) -> list[cp.Constraint]:
        covered = self.region.covered
        return [c for position, c in enumerate(self.constraints) if position not in covered]

    @property
    def is_plain_sum(self) -> bool:
        """Whether it is a weighted sum of terms over simple sets."""
        return self.terms is not None and not self.other_constraints


def model_of(objective: cp.Expression, sense: int, constraints: list[cp.Constraint]) -> Model:
    tree = Tree.of(objective, constraints)
    if not tree.variables:
        raise FormError("The problem has no variables. Declare them with cp.Variable.")
    attributes = [constraint for variable in tree.variables for constraint in implied(variable)]
    tree.add([argument for constraint in attributes for argument in constraint.args])
    linear = Linear(tree, Layout(sorted(tree.variables, key=lambda variable: variable.id)))
    roots = iter(respell(tree))
    respelt = next(roots)
    kept = tuple(with_arguments(c, [next(roots) for _ in c.args]) for c in constraints + attributes)
    kept = tuple(schur_complement(tree, constraint) for constraint in kept)
    domain = _domain(tree)
    rows, limits = (tuple(read_rows(linear, c) for c in group) for group in (kept, domain))
    region = tree.data.defer(assemble, linear.layout.size, *rows)
    within = tree.data.defer(assemble, linear.layout.size, *rows, *limits) if domain else region
    terms = TermReader(linear).try_read(linear.whole(respelt, sense))
    return Model(
        linear,
        sense,
        objective,
        respelt,
        kept,
        domain,
        rows,
        terms,
        (region, within),
        Memory(tree.parameters),
    )


def _domain(tree: Tree) -> tuple[cp.Constraint, ...]:
    return tuple(
        constraint
        for atom in tree.nonlinear
        if type(atom) not in (AddExpression, NegExpression, Gram, Ratio)
        and AFFINE in map(tree.degree, atom.args)
        for constraint in own_domain(atom)
        if all(map(tree.is_affine, constraint.args))
        and not all(map(tree.is_constant, constraint.args))
    )


_models: WeakKeyDictionary[cp.Problem, Model] = WeakKeyDictionary()


def read(problem: cp.Problem) -> Model:
    """The problem's model, with the data that depend on parameters brought up to date."""
    if not isinstance(problem, cp.Problem):
        raise FormError(
            f"Expected a cp.Problem, not {type(problem).__name__}. "
            "Write cp.Problem(cp.Maximize(objective), constraints)."
        )
    if problem not in _models:
        sense = 1 if isinstance(problem.objective, cp.Maximize) else -1
        _models[problem] = model_of(problem.objective.expr, sense, problem.constraints)
    _models[problem].tree.data.refresh()
    return _models[problem]


def once_per_model(derive: Callable[[Model], Derived]) -> Callable[[Model], Derived]:
    """Keep what a later stage derives for as long as its model lives."""

    @wraps(derive)
    def remembered(model: Model) -> Derived:
        if derive not in model.memory.derived:
            model.memory.derived[derive] = derive(model)
        return cast(Derived, model.memory.derived[derive])

    return remembered
