"""Any problem that the general rules accept, ready to be evaluated and bounded."""

from contextlib import suppress
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import nonneg_wrap
from cvxpy.constraints import PSD

from fpkit.assembly.sums import matrix_objective
from fpkit.bounds.coefficients import BELOW, Bound
from fpkit.bounds.definitions import Definitions
from fpkit.bounds.entries import EntryGrouping
from fpkit.bounds.identities import with_matrix_fractions
from fpkit.bounds.walk import Sign, Walk
from fpkit.caching import cached
from fpkit.errors import DomainError, FormError
from fpkit.expressions.calculus import Values
from fpkit.expressions.describe import describe
from fpkit.expressions.linear import Linear
from fpkit.expressions.nodes import as_norm, is_equality, sides
from fpkit.expressions.rewriting import on_sides, replacing
from fpkit.linalg import Array
from fpkit.reading.feasible import FEASIBLE, Constraints, largest_share
from fpkit.reading.grouping import Grouping, TermSum
from fpkit.reading.model import Model, once_per_model
from fpkit.sets.region import Region


@dataclass(frozen=True, eq=False)
class GeneralForm:
    """Maximise `objective`, subject to the `convex` constraints and to `slacks` ≥ 0.

    Variables that equalities define are replaced by their `definitions` throughout.
    """

    model: Model
    leaves: list[TermSum]
    objective: cp.Expression
    convex: list[cp.Constraint]
    slacks: list[cp.Expression]
    #: Each slack before its terms were grouped, for checks that owe nothing to the grouping.
    stated: list[cp.Expression]
    definitions: Definitions
    #: Nonconvex equalities, such as a fixed modulus. Bounds hold on them, but no cone keeps them.
    unkept: list[cp.Constraint]

    @property
    def linear(self) -> Linear:
        return self.model.linear

    @cached
    def outline(self) -> Walk:
        """A walk without numbers, which shows the rules in use or raises a `FormError`."""
        walk = Walk(self.model, _placeholder)
        if walk.single_ratio(self.objective) is None:
            walk.bound(self.objective, BELOW)
        for slack in self.slacks:
            walk.bound(slack, BELOW)
        return walk

    def bind(self) -> None:
        """Give every leaf the parameters' present values, and judge the signs by them afresh."""
        if self.linear.tree.parameters:
            vars(self).pop("outline", None)
        for leaf in self.leaves:
            leaf.bind(matrix_objective(self.linear, [leaf.terms]))

    def feasibility(self, sizes: list[Array]) -> "GeneralForm":
        """The problem of making the least slack, relative to its size, positive."""
        relative = [cp.vec(s / size, order="F") for s, size in zip(self.slacks, sizes, strict=True)]
        return replace(
            self, objective=cp.min(cp.hstack([*relative, np.ones(1)])), slacks=[], stated=[]
        )


def _placeholder(leaf: TermSum, side: int) -> list[Bound]:
    rule = "matrix" if side == BELOW else "matrix above"
    return [Bound(rule, leaf.args[0][0], lambda values: {}, leaf)]


@once_per_model
def general_form(model: Model) -> GeneralForm:
    """Raises a `FormError` if some part of the objective or of an inequality has no bound."""
    definitions = Definitions(model.linear)
    kept, unkept, convex, stated = [], [], [], []
    for constraint in model.constraints + model.domain:
        if constraint.is_dcp() or not is_equality(constraint):
            kept.append(constraint)
        elif not definitions.take(constraint):
            unkept.append(constraint)
    for constraint in on_sides(definitions.apply, kept):
        if constraint.is_dcp():
            convex += on_sides(with_matrix_fractions, [constraint])
        elif (slack := _slack(constraint)) is None:
            unkept.append(constraint)
        else:
            stated.append(slack)

    def form_by(grouping: Grouping) -> GeneralForm:
        def grouped(root: cp.Expression) -> cp.Expression:
            return with_matrix_fractions(grouping.group(root))

        objective = grouped(definitions.apply(model.objective))
        objective = objective if model.sense > 0 else -objective
        slacks = [grouped(large) - grouped(small) for small, large in stated]
        written = [with_matrix_fractions(large - small) for small, large in stated]
        form = GeneralForm(
            model, grouping.leaves, objective, convex, slacks, written, definitions, unkept
        )
        if domains := form.outline.domains:
            form = replace(form, slacks=slacks + domains, stated=written + domains)
            _ = form.outline
        return form

    grouping = EntryGrouping(model, keeps_complements=True)
    try:
        return form_by(grouping)
    except FormError:
        if grouping.has_complements:
            with suppress(FormError):
                return form_by(EntryGrouping(model, keeps_complements=False))
        raise


def _slack(constraint: cp.Constraint) -> tuple[cp.Expression, cp.Expression] | None:
    """(small, large) if the constraint says small ≤ large."""
    if isinstance(constraint, PSD) and constraint.expr.ndim == 2:
        return cp.lambda_max(-(constraint.expr + constraint.expr.H) / 2), cp.Constant(0.0)
    parts = sides(as_norm(constraint))
    return None if parts is None or parts[2] else parts[:2]


def _refusal(constraint: cp.Constraint) -> FormError:
    reason = "it is not convex"
    if is_equality(constraint):
        reason += ", and does not just define a variable"
    return FormError(f"The conic step cannot keep the constraint {describe(constraint)}: {reason}.")


class GeneralObjective:
    """A `GeneralForm` with the parameters' present values."""

    def __init__(self, form: GeneralForm, region: Region, to_solve: bool = True) -> None:
        if form.unkept and to_solve:
            raise _refusal(form.unkept[0])
        self.form, self.layout, self.region = form, form.linear.layout, region
        self.convex = Constraints(self.layout, self.region, form.convex)
        self.evaluator = self.convex.evaluator
        self.signs = form.outline.signs
        tree = form.linear.tree
        nowhere = self.evaluator.at(np.zeros(self.layout.size))
        for sign in self.signs:
            if tree.is_constant(sign.expression):
                self.check_sign(sign, nowhere)

    @cached
    def is_nonpos(self) -> bool:
        """Whether the objective is nowhere positive, given that its denominators are."""
        positive = {id(s.expression): nonneg_wrap(s.expression) for s in self.signs if s.strict}
        return bool(replacing(positive)(self.form.objective).is_nonpos())

    def at(self, point: Array) -> "GeneralState":
        values = self.evaluator.at(self.form.definitions.complete(self.evaluator, point))
        for sign in self.signs:
            self.check_sign(sign, values)
        return GeneralState(self, values)

    def try_at(self, point: Array) -> "GeneralState | None":
        """The state at a speculative point, or None if the objective is not defined there."""
        try:
            state = self.at(point)
        except (DomainError, np.linalg.LinAlgError):
            return None
        return state if np.isfinite(state.value) else None

    def extrapolate(self, point: Array, previous: Array, momentum: float | Array) -> Array:
        """Only part of the way to a bound, where a numerator might be zero."""
        ahead = point + momentum * (point - previous)
        nearest = self.region.project(ahead)
        return np.where(nearest == 0, (point + nearest) / 2, nearest)

    def check_sign(self, sign: Sign, values: Values, rounding: float = 1e-9) -> None:
        found = sign.sign * values[sign.expression].real
        if not (found < 0).any():
            return
        if (
            found < -rounding * values.magnitude(sign.expression, self.layout.sizes(values.point))
        ).any():
            wanted = (
                "nonpositive" if sign.sign < 0 else "positive" if sign.strict else "nonnegative"
            )
            raise DomainError(
                f"Cannot bound {describe(sign.within)}: its {sign.role} "
                f"{describe(sign.expression)} must be {wanted}, "
                f"but is {sign.sign * np.nanmin(found):.4g}"
                f"{'' if sign.role == 'weight' else ' at a feasible point'}."
            )


class GeneralState:
    """A `GeneralObjective` at one point, by the independent evaluator."""

    def __init__(self, objective: GeneralObjective, values: Values) -> None:
        self.objective, self.values, self.point = objective, values, values.point
        self.value = values.number(objective.form.objective)

    @cached
    def slack_sizes(self) -> list[Array]:
        sizes = self.objective.layout.sizes(self.point)
        found = (_magnitude(self.values, slack, sizes) for slack in self.objective.form.slacks)
        return [np.where(size > 0, size, 1.0) for size in found]

    @cached
    def violation(self) -> float:
        """Zero if the point counts as feasible."""
        objective = self.objective
        worst = objective.convex.violation(self.values)
        for slack, size in zip(objective.form.slacks, self.slack_sizes, strict=True):
            worst = max(worst, largest_share(-self.values[slack].real, size))
        return worst if worst > FEASIBLE else 0.0

    @cached
    def scale(self) -> float:
        return self.values.sensitivity(self.objective.form.objective)

    @property
    def can_touch(self) -> bool:
        """Whether bounds can be built here: everything is finite, and no denominator is zero."""
        strict = (sign.expression for sign in self.objective.signs if sign.strict)
        return (
            bool(np.isfinite(self.value))
            and all(np.isfinite(self.values[slack]).all() for slack in self.objective.form.slacks)
            and all((self.values[denominator].real > 0).all() for denominator in strict)
        )

    @property
    def is_unbeatable(self) -> bool:
        """Whether the objective is nowhere positive, and is zero here but for its own rounding."""
        if not self.objective.is_nonpos or self.violation:
            return False
        return bool(-self.value <= 64 * self.values.rounding(self.objective.form.objective))

    def has_collapsed(self, first: "GeneralState") -> bool:
        """Whether a variable or a term that a pole may lie behind has all but vanished since."""
        return _is_infinite_at_zero(first, self) or _has_a_faded_signal(first, self)

    def signal_strengths(self) -> list[Array]:
        found = []
        for bound in self.objective.form.outline.bounds:
            if bound.rule == "matrix":
                found += bound.parts[0].state(self.point).signal_strengths()
            elif bound.rule in ("quadratic", "squared", "reciprocal", "tangent"):
                found.append(np.sqrt(np.abs(self.values[bound.parts[0]])).reshape(-1, 1))
        return found


def _magnitude(values: Values, slack: cp.Expression, sizes: Array) -> Array:
    """An eigenvalue that is near zero is so by cancellation; its matrix's diagonal gives a size."""
    size = values.magnitude(slack, sizes)
    for node in values.evaluator.order(slack):
        if type(node) is cp.lambda_max and slack.size == 1:
            size = size + values.magnitude(node.args[0], sizes).diagonal().min()
    return size


def _is_infinite_at_zero(first: GeneralState, state: GeneralState) -> bool:
    """Whether the objective is infinite once the coordinates that have faded are set to zero."""
    negligible = np.abs(state.point) < 1e-9 * np.abs(first.point)
    if not negligible.any():
        return False
    try:
        there = state.objective.at(
            state.objective.region.project(np.where(negligible, 0.0, state.point))
        )
    except DomainError:
        return False
    return bool(there.value == np.inf and not there.violation)


def _has_a_faded_signal(first: GeneralState, state: GeneralState) -> bool:
    """Whether a sum of terms has vanished, as a rate does at a null, while no other still rises.

    A rate of extreme SNR rises in every decade as its interference is nulled, but only up to the
    noise.
    """
    leaves = state.objective.form.leaves

    def terms(at: GeneralState) -> Array:
        return np.array([at.values.number(leaf) for leaf in leaves])

    if not (np.abs(terms(state)) < 1e-15 * terms(first)).any():
        return False
    nearby = state.objective.try_at(state.point + 1e-5 * (first.point - state.point))
    return nearby is not None and not (terms(state) > 1.01 * terms(nearby)).any()
