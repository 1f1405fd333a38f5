"""The bound after each transform, as a CVXPY expression in the user's variables."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.constraints import Equality

from fpkit.assembly.sums import matrix_sum, power_sum
from fpkit.atoms import rate, ratio
from fpkit.bounds import matrix_bounds
from fpkit.bounds.coefficients import BELOW, Bound, Coefficient, frozen
from fpkit.bounds.general import GeneralObjective, general_form
from fpkit.bounds.walk import Sign, Walk
from fpkit.checks.chosen import Chosen, Loose, Pair, loosened
from fpkit.errors import DomainError, FormError
from fpkit.expressions.calculus import Evaluator
from fpkit.expressions.rewriting import substitution
from fpkit.expressions.tree import post_order
from fpkit.linalg import Array
from fpkit.program.sums.matrix import MatrixObjective, MatrixState
from fpkit.program.sums.power import PowerSum, Separable
from fpkit.program.sums.terms import Kind
from fpkit.reading.blocks import blocks_of
from fpkit.reading.feasible import FEASIBLE
from fpkit.reading.grouping import TermSum
from fpkit.reading.model import Model
from fpkit.reading.terms import Term
from fpkit.solver.options import check_choice
from fpkit.steps.projected import ProjectedStep
from fpkit.transforms import lagrangian_dual
from fpkit.transforms.nonhomogeneous import CURVATURES

_RULE_NAMES = {"squared": "quadratic", "reciprocal": "quadratic", "matrix above": "tangent"}


class Transformed(NamedTuple):
    expression: cp.Expression
    auxiliaries: dict[str, Any]


class Live(NamedTuple):
    """The quadratic bound and those on the slacks, with coefficients that `touch` sets."""

    bound: cp.Expression
    slacks: list[cp.Expression]
    touch: Callable[[Array], object]


def has_joint_bound(model: Model) -> bool:
    """False if the model has several blocks, and can be bounded only in one at a time."""
    if len(blocks_of(model)) > 1:
        try:
            general_form(model)
        except FormError:
            return False
    return True


def bounds_at(model: Model, point: Array, rule: str) -> "MatrixBounds | PowerBounds":
    """The bounds on what is maximised."""
    check_choice("curvature", rule, CURVATURES)
    model.tree.check_parameters()
    objective = power_sum(model) or matrix_sum(model)
    if isinstance(objective, PowerSum) and not model.other_constraints:
        return PowerBounds(model, objective, point, rule)
    return MatrixBounds(
        model, objective if isinstance(objective, MatrixObjective) else None, point, rule
    )


class Update(NamedTuple):
    """The auxiliary variables of one term, with its numerator and denominator."""

    numerator: Array
    denominator: Array
    gamma: Array | None
    auxiliary: Array


class MatrixBounds:
    """Bounds by the general rules. A closed-form objective is one leaf under them."""

    def __init__(
        self, model: Model, objective: MatrixObjective | None, point: Array, rule: str
    ) -> None:
        self.model, self.point, self.objective = model, point, objective
        self.step = ProjectedStep(model.region, rule)
        self.form = None if objective else general_form(model)
        #: The conditions on which the bounds that have been built rest.
        self.signs: list[Sign] = []

        if self.form is None:
            assert model.terms is not None and objective is not None
            self.root = TermSum(model.layout.expression(), model.terms, model.objective)
            self.root.bind(objective)
            self.leaves, self.other_leaves, self._nested = [self.root], [], set()
            self.root.state(point)
            self.values = Evaluator(model.layout).at(point)
            return
        self.form.bind()
        state = GeneralObjective(self.form, model.region_within_domain, to_solve=False).at(point)
        if not state.can_touch:
            raise DomainError("The objective is not finite at the variables' values.")
        self.root, self.values, outline = self.form.objective, state.values, self.form.outline
        self.point, self.signs = state.point, outline.signs
        nodes = list(post_order([self.root], set()))
        curved = (n for n in nodes if n.args and not model.tree.is_linear_atom(n))
        self._nested = {id(n) for n in post_order([a for n in curved for a in n.args], set())}
        inside = set(map(id, nodes))
        below, above = (
            {id(b.parts[0]): b.parts[0] for b in outline.bounds if b.rule == rule_name}
            for rule_name in ("matrix", "matrix above")
        )
        self.other_leaves = [leaf for key, leaf in below.items() if key not in inside]
        self.leaves = [leaf for key, leaf in below.items() if key in inside and key not in above]

    def after(self, transform: str, chosen: Chosen | None = None) -> Transformed:
        chosen = chosen or Chosen({})
        best = (pair for leaf in self.leaves for pair in _by_term(leaf, self.point))
        pairs = {term: chosen.pair(*pair) for term, pair in best}
        auxiliaries: dict[str, Any] = {"Gamma": [g for g, _ in pairs.values() if g is not None]}
        if transform == "lagrangian_dual":
            return Transformed(substitution(partial(self._dual, pairs))(self.root), auxiliaries)
        loose = {
            id(leaf): loosened(leaf.state(self.point), pairs, self.values)
            for leaf in (self.leaves if chosen else ())
        }
        ceilings, rule = np.zeros(self.point.size), partial(self._leaf, loose=loose)
        if transform == "nonhomogeneous":
            rule = partial(self._flattened, loose=loose, chosen=chosen, ceilings=ceilings)
        bound = self._walked(walk := Walk(self.model, rule))
        auxiliaries["Y"] = [y for _, y in pairs.values()]
        auxiliaries |= walk.touch(self.values, chosen.set_scalars)
        if transform == "nonhomogeneous":
            centre = chosen.by_variable("Z", self.model.layout, self.point)
            auxiliaries |= _nonhomogeneous(self.model, centre, ceilings)
        return Transformed(frozen(bound), auxiliaries)

    def live(self) -> Live:
        form, walk = general_form(self.model), Walk(self.model, self._leaf)
        form.bind()
        bound, slacks = self._walked(walk), [walk.bound(slack, BELOW) for slack in form.slacks]
        evaluator = Evaluator(self.model.layout)
        walk.touch(self.values)
        return Live(bound, slacks, lambda point: walk.touch(evaluator.at(point)))

    def applied(self) -> dict[str, str]:
        """The transforms that change the objective, each with a name for its bound."""
        kinds = {kind for leaf in self.leaves for kind in leaf.terms.kinds}
        self._walked(walk := Walk(self.model, self._leaf))
        rules = {_RULE_NAMES.get(bound.rule, bound.rule) for bound in walk.bounds} - {"matrix"}
        is_quadratic = "quadratic" in rules or kinds - {Kind.PENALTY}
        found = {
            "lagrangian_dual": "Lagrangian dual" * (Kind.RATE in kinds),
            "quadratic": "quadratic" if is_quadratic else " and ".join(sorted(rules)),
            "nonhomogeneous": "nonhomogeneous" * bool(kinds),
        }
        return {transform: name for transform, name in found.items() if name}

    def defined(self, root: cp.Expression) -> cp.Expression:
        """The expression with the variables that equalities define replaced, as in the bounds."""
        return root if self.form is None else self.form.definitions.apply(root)

    def slack_bounds(self) -> list[tuple[cp.Expression, cp.Expression]]:
        """For each ratio constraint, its slack as the user wrote it, and the bound on that."""
        others = self.model.other_constraints
        if self.form is None and all(c.is_dcp() or isinstance(c, Equality) for c in others):
            return []
        form = general_form(self.model)
        form.bind()
        walk = Walk(self.model, self._leaf)
        bounds = [walk.bound(slack, BELOW) for slack in form.slacks]
        walk.touch(self.values)
        self.signs = form.outline.signs
        return list(zip(form.stated, map(frozen, bounds), strict=True))

    def updates(self, most: int) -> tuple[list[Update], int]:
        """Some terms' updates, with A and B as CVXPY evaluates them, and the number of all."""
        terms = [
            pair for leaf in self.leaves + self.other_leaves for pair in _by_term(leaf, self.point)
        ]
        found = [
            Update(self.values[term.numerator()], self.values[term.denominator()], *auxiliaries)
            for term, auxiliaries in _some(terms, most)
        ]
        walk = Walk(self.model, self._leaf)
        if self.form is not None:
            self._walked(walk)
        scalars = []
        for bound in walk.bounds:
            if bound.rule in ("quadratic", "squared", "reciprocal"):
                y = bound.update(self.values)["y"]
                a, b = (np.maximum(self.values[part].real, 0) for part in bound.parts)
                a, b = (b, a) if bound.rule == "reciprocal" else (a, b)
                triples = np.broadcast(np.sqrt(a), b, y)
                scalars += [_scalar_update(a, b, None, y) for a, b, y in triples if 0 < b < np.inf]
        return found + _some(scalars, most), len(terms) + len(scalars)

    def _walked(self, walk: Walk) -> cp.Expression:
        lone = None if self.form is None else self.form.outline.lone_ratio
        if lone is None:
            return walk.bound(self.root, BELOW)
        return walk.bound_lone_ratio(self.root, lone, self.values.number(lone) < 0)

    def _leaf(self, leaf: TermSum, side: int, loose: dict[int, Loose] | None = None) -> list[Bound]:
        """`loose` has, by a leaf's id, the bound that the user's auxiliaries give it."""
        if side != BELOW:
            return matrix_bounds.above(leaf)
        return [matrix_bounds.below(leaf, self.point, fixed=(loose or {}).get(id(leaf)))]

    def _flattened(
        self, leaf: TermSum, side: int, loose: dict[int, Loose], chosen: Chosen, ceilings: Array
    ) -> list[Bound]:
        if side != BELOW:
            return matrix_bounds.above(leaf)
        state, layout = loose.get(id(leaf)) or leaf.state(self.point), self.model.layout
        value, quadratic, own = state.value, state.minoriser, self.step.ceilings(state.minoriser)
        if chosen:
            own = chosen.ceilings(layout, quadratic.ceilings("eigenvalue"), own)
            (below,) = self._leaf(leaf, side, loose)
            below.update(self.values)
            there = Evaluator(layout).at(chosen.by_variable("Z", layout, self.point))
            value, slope = there.number(bound := frozen(below.expression)), there.gradient(bound)
            quadratic = replace(quadratic, point=there.point, half_gradient=slope / 2)
        np.maximum(ceilings, own, out=ceilings)
        bound = matrix_bounds.flattened(leaf.args[0], value, quadratic, own)
        return [Bound("matrix", bound, lambda values: {})]

    def _dual(self, pairs: dict[Term, Pair], leaf: cp.Expression) -> cp.Expression | None:
        if not isinstance(leaf, TermSum):
            return None
        bounded = any(leaf is other for other in self.leaves)
        gammas = {term: gamma for term, (gamma, _) in pairs.items() if bounded}
        parts = [cp.Constant(leaf.objective.constants[0])]
        if leaf.objective.linear is not None:
            parts.append(leaf.objective.linear[0] @ leaf.args[0])
        for term in leaf.terms.matrix:
            if weight := float(term.weight.value.real):
                parts.append(weight * _term_expression(term, gammas.get(term)))
        if bounded and id(leaf) in self._nested and leaf.objective.linear is None:
            # A dual may fall below the terms' least value, where an outer function turns round.
            return cp.maximum(AddExpression(parts), parts[0])
        return AddExpression(parts)


def _term_expression(term: Term, gamma: Array | None) -> cp.Expression:
    if term.kind is Kind.PENALTY:
        return -cp.sum_squares(term.numerator())
    parts = term.numerator(), term.denominator()
    if term.kind is Kind.TRACE:
        return cp.real(cp.trace(ratio(*parts)))
    return rate(*parts) if gamma is None else matrix_bounds.dual(*parts, gamma)


def _by_term(leaf: TermSum, point: Array) -> list[tuple[Term, tuple[Array | None, Array]]]:
    """Γ and Y of each rate and trace, from the solver's state, in the order of writing."""
    state: MatrixState = leaf.state(point)
    found: dict[object, tuple[Array | None, Array]] = {}
    for family, part in zip(state.families, state.evaluated, strict=True):
        if family.kind is Kind.PENALTY:
            continue
        gammas: Any = [None] * len(family.terms)
        if family.kind is Kind.RATE:
            gammas = lagrangian_dual.multiplier(part.numerator, part.denominator)
        found.update(zip(family.terms, zip(gammas, part.auxiliary, strict=True), strict=True))
    return [(term, found[term]) for term in leaf.terms.matrix if term in found]


class PowerBounds:
    """The bounds of power control, in the powers."""

    def __init__(self, model: Model, objective: PowerSum, point: Array, rule: str) -> None:
        if point.min() < -FEASIBLE * point.max():
            raise DomainError(
                "A power is negative at the variables' values; no bound touches there."
            )
        point = np.maximum(point, 0)
        self.model, self.objective, self.point, self.rule = model, objective, point, rule
        values, self.memo = objective.evaluate(point[None])
        self.value, self.scale = values.item(), objective.scales(self.memo).item()
        batch = objective.bound(self.memo, np.ones(1))
        self.bound = Separable(point, batch.reward[0], batch.curvature[0])
        self.signs: list[Sign] = []

    def after(self, transform: str, chosen: Chosen | None = None) -> Transformed:
        chosen, layout, stage = chosen or Chosen({}), self.model.layout, self.objective
        pairs = [chosen.pair(u.gamma, u.auxiliary) for u in self.updates(None)[0]]
        auxiliaries: dict[str, Any] = {"Gamma": [g for g, _ in pairs if g is not None]}
        gamma = np.array([0.0 if g is None else g.item() for g, _ in pairs])
        powers, roots = layout.expression(), np.sqrt(self.point)
        if transform == "lagrangian_dual":
            return Transformed(self._dual(powers, gamma), auxiliaries)
        auxiliaries["Y"], y = [y for _, y in pairs], np.array([y.item() for _, y in pairs])
        level, reward, curvature = self._coefficients(self.bound, self.value)
        if chosen:
            weights = stage.weights * (1 + gamma)
            reward = np.bincount(stage.senders, weights * y * np.sqrt(stage.gains), roots.size)
            own = np.bincount(
                stage.senders, stage.is_rate * weights * y**2 * stage.gains, roots.size
            )
            curvature = stage.prices + (weights * y**2) @ stage.coupling + own
            level = stage.constant + stage.weights @ (np.log1p(gamma) - gamma)
            level -= np.sum(weights * y**2 * stage.noise)
        if transform == "nonhomogeneous":
            flat = Separable(self.point, reward, curvature).flattened(self.rule).curvature
            flat, centre = (
                chosen.ceilings(layout, curvature, flat),
                chosen.by_variable("Z", layout, roots),
            )
            auxiliaries |= _nonhomogeneous(self.model, centre, flat)
            level -= (flat - curvature) @ centre**2
            reward, curvature = reward + (flat - curvature) * centre, flat
        return Transformed(level + 2 * reward @ cp.sqrt(powers) - curvature @ powers, auxiliaries)

    def live(self) -> Live:
        powers = self.model.layout.expression()
        parts = Coefficient(), Coefficient(powers.shape, nonneg=True), Coefficient(powers.shape)

        def touch(point: Array) -> None:
            there = PowerBounds(self.model, self.objective, point, self.rule)
            for part, value in zip(
                parts, self._coefficients(there.bound, there.value), strict=True
            ):
                part.set(value)

        touch(self.point)
        return Live(parts[0] + 2 * parts[1] @ cp.sqrt(powers) - parts[2] @ powers, [], touch)

    @staticmethod
    def _coefficients(bound: Separable, value: float) -> tuple[Any, Array, Array]:
        """Those of level + 2 reward · √p − curvature · p."""
        level = value - 2 * bound.reward @ np.sqrt(bound.point) + bound.curvature @ bound.point
        return level, bound.reward, bound.curvature

    def defined(self, root: cp.Expression) -> cp.Expression:
        return root

    def applied(self) -> dict[str, str]:
        dual = {"lagrangian_dual": "Lagrangian dual"} if self.objective.is_rate.any() else {}
        return dual | {"quadratic": "quadratic", "nonhomogeneous": "nonhomogeneous"}

    def slack_bounds(self) -> list[tuple[cp.Expression, cp.Expression]]:
        return []

    def updates(self, most: int | None) -> tuple[list[Update], int]:
        terms = zip(self.objective.is_rate, *(part[0] for part in self.memo[1:]), strict=True)
        found = [
            _scalar_update(np.sqrt(a), b, a / b if is_rate else None, np.sqrt(a) / total)
            for is_rate, a, b, total in terms
        ]
        return _some(found, most or len(found)), len(found)

    def _dual(self, powers: cp.Expression, gamma: Array) -> cp.Expression:
        """A rate becomes log(1 + γ) + 1 − (1 + γ) b / (a + b), and a ratio stays a / b."""
        stage, is_rate = self.objective, self.objective.is_rate
        a = cp.multiply(stage.gains, powers[stage.senders])
        b = stage.coupling @ powers + stage.noise
        above = cp.multiply(~is_rate * 1.0, a) - cp.multiply(is_rate * (1 + gamma), b)
        terms = np.log1p(gamma) + is_rate + above / (b + cp.multiply(is_rate * 1.0, a))
        return stage.constant - stage.prices @ powers + stage.weights @ terms


def _scalar_update(numerator: float, denominator: float, gamma: float | None, y: float) -> Update:
    a, b, auxiliary = (np.array([[number]]) for number in (numerator, denominator, y))
    return Update(a, b, None if gamma is None else np.array([[gamma]]), auxiliary)


def _some(items: list[Any], most: int) -> list[Any]:
    """At most so many, evenly spaced."""
    return [items[k] for k in np.linspace(0, len(items) - 1, min(most, len(items))).astype(int)]


def _nonhomogeneous(model: Model, centre: Array, ceilings: Array) -> dict[str, Any]:
    """Z and λ by variable; λ is one number wherever it is the same for all entries."""
    layout, lambdas = model.layout, {}
    for variable in layout.variables:
        own = layout.value(variable, ceilings).real
        lambdas[variable] = float(own.max()) if np.ptp(own) == 0 else own.copy()
    return {"Z": layout.by_variable(centre), "lambda": lambdas}
