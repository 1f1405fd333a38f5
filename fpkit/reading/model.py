"""What fpkit knows of a problem's form. It is worked out once, and kept while the problem lives."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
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
from fpkit.expressions.layout import Layout
from fpkit.expressions.linear import Linear
from fpkit.expressions.nodes import real_part
from fpkit.expressions.rewriting import on_sides, substitution
from fpkit.expressions.tree import AFFINE, Tree
from fpkit.linalg import Array
from fpkit.reading.constraints import assemble, read_rows
from fpkit.reading.memory import Memory
from fpkit.reading.term_reader import TermReader
from fpkit.reading.terms import Terms
from fpkit.reductions.amplitudes import Amplitudes
from fpkit.reductions.angles import Angles
from fpkit.reductions.attributes import Attributes
from fpkit.reductions.base import Answer, Formulation, Reduction, reduce
from fpkit.reductions.covariances import Covariances
from fpkit.reductions.deflation import Deflation, matrix_inequalities
from fpkit.reductions.epigraphs import Epigraphs
from fpkit.reductions.extrema import Extrema
from fpkit.reductions.grams import Grams
from fpkit.reductions.hulls import Hulls, is_discrete
from fpkit.reductions.scale import FreeScale
from fpkit.reductions.schur import SchurComplements
from fpkit.reductions.span import Span
from fpkit.reductions.spellings import Spellings
from fpkit.sets.region import Region

Derived = TypeVar("Derived")


#: The reductions that keep the variables. What they give is what is solved, checked and printed.
READING = Attributes, Hulls, Spellings, SchurComplements
#: Those that put square roots in the place of covariances and powers, for a program.
ROOTS = Covariances, Amplitudes, Grams, SchurComplements
#: Those that change the variables or the dual values, for a program of general stages.
ELIMINATIONS = Angles, Extrema, FreeScale, Epigraphs


@dataclass(frozen=True, eq=False)
class Model(Formulation):
    """A formulation that has been read.

    Expressions are in standard spelling. The user's constraints come first, and then those that
    the variables' attributes imply.
    """

    linear: Linear
    stated: Formulation  # by the user
    chain: tuple[Reduction, ...]  # that leads from there to here
    #: For each constraint, a recipe for its `SetConstraint` if it has the form of a simple set.
    rows: tuple[Recipe | None, ...]
    #: What is maximised, if all of it is a weighted sum of terms.
    terms: Terms | None
    regions: tuple[Recipe, Recipe]  # without the domain, and with it
    memory: Memory

    @property
    def written(self) -> cp.Expression:
        """The objective, in the user's spelling."""
        return self.stated.objective

    @property
    def is_discrete(self) -> bool:
        """Whether it is the relaxation of a problem with discrete variables."""
        return is_discrete(self.stated.layout.variables, self.stated.constraints)

    @property
    def varies(self) -> bool:
        """Whether the way to and from the user's variables depends on the parameters."""
        return any(reduction.varies for reduction in self.chain)

    def restrict(self, point: Array) -> Array:
        """A start from the values of the user's variables."""
        for reduction in self.chain:
            point = reduction.restrict(point)
        return point

    def invert(self, answer: Answer) -> Answer:
        """An answer in terms of the user's variables and constraints."""
        for reduction in reversed(self.chain):
            answer = reduction.invert(answer)
        return answer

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
    layout = Layout(sorted(tree.variables, key=lambda variable: variable.id))
    stated = Formulation(tree, layout, sense, objective, tuple(constraints), _domain(tree))
    return _read(stated, *reduce(stated, READING))


def _read(stated: Formulation, problem: Formulation, chain: tuple[Reduction, ...]) -> Model:
    """Recognise the problem's simple sets and terms."""
    tree, size, linear = problem.tree, problem.layout.size, Linear(problem.tree, problem.layout)
    rows = tuple(read_rows(linear, constraint) for constraint in problem.constraints)
    region = within = tree.data.defer(assemble, size, *rows)
    if problem.domain:
        within = tree.data.defer(
            assemble, size, *rows, *(read_rows(linear, c) for c in problem.domain)
        )
    return Model(
        **{field.name: getattr(problem, field.name) for field in fields(Formulation)},
        linear=linear,
        stated=stated,
        chain=chain,
        rows=rows,
        terms=TermReader(linear).try_read(linear.whole(problem.objective, problem.sense)),
        regions=(region, within),
        memory=Memory(tree.parameters),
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
        _models[problem] = model_of(problem.objective.expr, _sense(problem), problem.constraints)
    _models[problem].tree.data.refresh()
    return _models[problem]


@contextmanager
def parameters_as_constants(problem: cp.Problem) -> Iterator[None]:
    """Within this context, `read` gives the model of the parameters' present values alone."""

    def constant(node: cp.Expression) -> cp.Expression | None:
        return cp.Constant(node.value) if isinstance(node, cp.Parameter) else None

    fixed = substitution(constant)
    model = model_of(
        fixed(problem.objective.expr), _sense(problem), on_sides(fixed, problem.constraints)
    )
    general, _models[problem] = _models.get(problem), model
    try:
        yield
    finally:
        del _models[problem]
        if general is not None:
            _models[problem] = general


def _sense(problem: cp.Problem) -> int:
    return 1 if isinstance(problem.objective, cp.Maximize) else -1


def once_per_model(derive: Callable[[Model], Derived]) -> Callable[[Model], Derived]:
    """Keep what a later stage derives for as long as its model lives."""

    @wraps(derive)
    def remembered(model: Model) -> Derived:
        if derive not in model.memory.derived:
            model.memory.derived[derive] = derive(model)
        return cast(Derived, model.memory.derived[derive])

    return remembered


@once_per_model
def eliminated(model: Model) -> Model:
    """The model after the reductions that change its variables."""
    problem, chain = reduce(model, ELIMINATIONS)
    return _read(model.stated, problem, model.chain + chain) if chain else model


@once_per_model
def in_roots(model: Model) -> Model:
    """The model in the square roots of its covariances and powers; itself if it has none."""
    if model.terms is not None and None not in model.rows:
        return model
    is_bordered = bool(model.chain) and type(model.chain[-1]) is SchurComplements
    earlier = model.chain[:-1] if is_bordered else model.chain
    problem, chain = reduce(model.chain[-1].problem if is_bordered else model, ROOTS)
    has_changed = any(type(step) is not SchurComplements for step in chain)
    return _read(model.stated, problem, earlier + chain) if has_changed else model


@once_per_model
def in_span(model: Model) -> Model:
    """The model in the span of its channels; itself if that is not much smaller."""
    problem, chain = reduce(model, [Span])
    return _read(model.stated, problem, model.chain + chain) if chain else model


def deflated(model: Model, point: Array) -> Model:
    """The model near a point, with matrix inequalities that are smooth there."""
    deflation = Deflation(model, point)
    return _read(model.stated, deflation.apply(), (*model.chain, deflation))


def on_diagonals(model: Model) -> Model:
    """The user's problem with only the diagonals of its nonlinear matrix inequalities."""
    stated, constraints = model.stated, list(model.stated.constraints)
    for position in matrix_inequalities(stated):
        constraints[position] = real_part(cp.diag(constraints[position].expr)) >= 0
    return model_of(stated.objective, stated.sense, constraints)
