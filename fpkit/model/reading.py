"""What fpkit knows of a problem's form. It is worked out once, and kept while the problem lives."""

from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp

from fpkit.caching import cached
from fpkit.cvxpy_private import own_domain
from fpkit.errors import FormError
from fpkit.model.constraints import assemble, difference, implied, read_rows
from fpkit.model.data import Datum
from fpkit.model.layout import Layout
from fpkit.model.linear import Linear, Summand
from fpkit.model.scalars import Unmatched
from fpkit.model.sets.region import Region
from fpkit.model.spellings import respell
from fpkit.model.term_reader import TermReader
from fpkit.model.terms import Terms
from fpkit.model.tree import Tree, with_arguments


class Reading:
    """A problem as: maximise `sense` times `objective`, subject to `constraints`.

    Expressions are in standard spelling, and the constraints include those that the variables'
    attributes imply. `terms` is what is maximised, if all of it has the closed-form transforms.
    """

    def __init__(self, objective: cp.Expression, sense: int, constraints: list[cp.Constraint]):
        self.tree = tree = Tree([objective, *(arg for c in constraints for arg in c.args)])
        if not tree.variables:
            raise FormError("The problem has no variables. Declare them with cp.Variable.")
        attributes = [constraint for variable in tree.variables for constraint in implied(variable)]
        tree.add([argument for constraint in attributes for argument in constraint.args])
        self.layout = Layout(sorted(tree.variables, key=lambda variable: variable.id))
        self.linear = Linear(tree, self.layout)
        self.reader = TermReader(self.linear)
        roots = iter(respell(tree))
        self.sense, self.written, self.objective = sense, objective, next(roots)
        self.constraints = [
            with_arguments(constraint, [next(roots) for _ in constraint.args])
            for constraint in constraints + attributes
        ]
        self._rows = [read_rows(self.linear, constraint) for constraint in self.constraints]
        self._region = tree.data.defer(assemble, self.layout.size, *self._rows)
        self.terms = self.try_terms(self.linear.whole(self.objective, sense))
        #: What later stages derive from the form, by their own keys.
        self.derived: dict[object, Any] = {}

    @property
    def region(self) -> Region:
        """The simple sets among the constraints, for the parameters' present values."""
        return self._region.value

    @property
    def other_constraints(self) -> list[cp.Constraint]:
        covered = self.region.covered
        return [c for position, c in enumerate(self.constraints) if position not in covered]

    def is_simple(self, position: int) -> bool:
        """Whether a constraint has the form of a simple set, whatever its numbers."""
        return self._rows[position] is not None

    @cached
    def domain(self) -> list[cp.Constraint]:
        """The convex constraints that atoms such as sqrt and log impose on their arguments."""
        return [
            constraint
            for atom in self.tree.nonlinear
            for constraint in own_domain(atom)
            if all(map(self.tree.is_affine, constraint.args))
            and not all(map(self.tree.is_constant, constraint.args))
        ]

    @property
    def region_within_domain(self) -> Region:
        return self._region_within_domain.value

    @cached
    def _region_within_domain(self) -> Datum:
        rows = (read_rows(self.linear, constraint) for constraint in self.domain)
        return self.tree.data.defer(assemble, self.layout.size, *self._rows, *rows)

    def try_terms(self, *sums: Summand) -> Terms | None:
        try:
            return self.reader.read(*sums)
        except Unmatched:
            return None

    def slack_terms(self, constraint: cp.Constraint) -> list[Terms] | None:
        """Each entry of an inequality as matrix terms whose sum must be nonnegative."""
        key = "slack", constraint.id
        if key not in self.derived:
            self.derived[key] = self._slack_terms(constraint)
        return self.derived[key]

    def _slack_terms(self, constraint: cp.Constraint) -> list[Terms] | None:
        try:
            sums, size, equality = difference(self.linear, constraint)
            if equality:
                return None
            rows = [
                self.reader.read(
                    *(
                        self.linear.whole(side.node, -side.sign)._replace(
                            entries=side.entries[[k]], owners=side.owners[:1]
                        )
                        for side in sums
                    )
                )
                for k in range(size)
            ]
        except Unmatched:
            return None
        return None if any(row.power for row in rows) else rows


_readings: WeakKeyDictionary[cp.Problem, Reading] = WeakKeyDictionary()


def read(problem: cp.Problem) -> Reading:
    """The problem's reading, with the data that depend on parameters brought up to date."""
    if not isinstance(problem, cp.Problem):
        raise FormError(
            f"Expected a cp.Problem, not {type(problem).__name__}. "
            "Write cp.Problem(cp.Maximize(objective), constraints)."
        )
    if problem not in _readings:
        sense = 1 if isinstance(problem.objective, cp.Maximize) else -1
        _readings[problem] = Reading(problem.objective.expr, sense, problem.constraints)
    _readings[problem].tree.data.refresh()
    return _readings[problem]
