"""Put a derivation together, section by section."""

from collections.abc import Iterator
from math import inf
from typing import NamedTuple

import cvxpy as cp
import sympy as sp

from fpkit.solver.result import Plan
from fpkit.symbolic.derivation import Derivation, Section
from fpkit.symbolic.deriving import algebra as al
from fpkit.symbolic.deriving import wording
from fpkit.symbolic.deriving.algorithm import Moves, collected
from fpkit.symbolic.deriving.bounding import ABOVE, BELOW, Bounding, dual
from fpkit.symbolic.deriving.collecting import Collecting
from fpkit.symbolic.deriving.names import Names
from fpkit.symbolic.deriving.nodes import Node, SymbolFamily, nodes_in
from fpkit.symbolic.deriving.notation import described, notation
from fpkit.symbolic.deriving.problem import written
from fpkit.symbolic.deriving.rolling import Rolling
from fpkit.symbolic.deriving.slopes import sign_of
from fpkit.symbolic.deriving.weighting import WeightedPart, Weighting
from fpkit.symbolic.families import ForAll
from fpkit.symbolic.statements import Statement


class Approach(NamedTuple):
    """What the solver will do. There is no plan while parameters lack their values."""

    plan: Plan | None
    curvature: str
    simple: set[int]  # the positions of the constraints that it projects on
    blocks: list[list[cp.Variable]]


class _Draft(NamedTuple):
    """A section before its indices have letters. A family stands for its definition."""

    title: str
    contents: list[SymbolFamily | Node]
    remark: str = ""


class Author:
    """First derives everything, so that all symbols have their names, and then writes it down."""

    def __init__(self, problem: cp.Problem, method: Approach) -> None:
        self.method, self.names = method, Names()
        self.sense = 1 if isinstance(problem.objective, cp.Maximize) else -1
        self.problem = written(problem, method.simple, self.names)
        self.terms = self.problem.terms
        self.f = self._named("f", self.problem.objective)
        self.is_sum = self._is_sum()
        self.step = method.plan.step if method.plan else "exact" if self.is_sum else "weighted"
        self.bounding = Bounding(self.terms, self.names, inline=self.is_sum)
        self.rolling = Rolling(self.names)
        self._shown: set[SymbolFamily] = {self.f.detail.family}
        self.weighting = Weighting(self.terms, self.names)
        self._unprinted: list[SymbolFamily] = []
        self._first_collected = inf
        self._moves: list[Node] = []
        self._implicit: list[str] = []

    def derivation(self) -> Derivation:
        drafts = [_Draft("Terms", self._new_families()), *self._transforms()]
        if self.step != "conic":
            drafts += self._in_the_variables()
        problem = self._problem()
        body = [self._section(draft) for draft in drafts if draft.contents or draft.remark]
        algorithm = self._algorithm()
        sections = [
            problem,
            Section(
                "Notation", notation(self.rolling), wording.conventions(self.rolling.has_slices)
            ),
            *body,
            algorithm,
        ]
        return Derivation(sections, problem.formulas[0].args[2], self.rolling.all_bindings())

    def _named(self, name: str, meaning: Node) -> Node:
        return self.names.family(name, "defined").define((), meaning)

    def _is_sum(self) -> bool:
        """Whether there are only simple sets, and terms that are made large with fixed weights."""
        terms = self.terms.of
        return not self.problem.hard and all(
            side > 0 and terms[part].is_simple
            if part in terms
            else terms.keys().isdisjoint(nodes_in([part]))
            for part, side in _signed_parts(self.problem.objective, self.sense)
        )

    def _new_families(self) -> list[SymbolFamily | Node]:
        """The abbreviations that were made since this was last asked."""
        new = [x for x in self.names.families if x.role == "defined" and x not in self._shown]
        self._shown.update(new)
        return list(new)

    def _transforms(self) -> list[_Draft]:
        drafts, objective = [], self.problem.objective
        if self.is_sum and any(kind.name == "rate" for kind in self.terms.kinds):
            rates = {x: term for x, term in self.terms.of.items() if term.kind.name == "rate"}
            f_r = al.rewriting(lambda x: dual(rates[x]) if x in rates else x)(objective)
            lines = [self._named("f_r", f_r).detail.family, *self._new_families()[:-1]]
            drafts.append(_Draft("Lagrangian dual transform", lines, wording.dual(self.sense)))
        parts = self._lone_ratio()
        if parts is None:
            bound = self.bounding.of(objective, self.sense)
        else:
            bound = self._dinkelbach(*parts)
        kept = [self._bounded(relation) for relation in self.problem.hard]
        kept = [new for new, old in zip(kept, self.problem.hard, strict=True) if new != old]
        if not self.is_sum:
            drafts += self._bounds_on_terms()
        self.f_q = self.f if bound == objective else self._named("g" if parts else "f_q", bound)
        title = "Quadratic transform" if self.is_sum and self.terms.of else "The bound"
        remark = wording.bound(self.f_q, self.f, self.sense, bool(kept), self.bounding.used)
        if parts:
            title, remark = "Dinkelbach's method", wording.dinkelbach(self.f_q, self.sense)
        return [*drafts, _Draft(title, [*self._new_families(), *kept], remark)]

    def _bounds_on_terms(self) -> list[_Draft]:
        new, drafts = self._new_families(), []
        for title, purposes in wording.TRANSFORMS.items():
            kinds = [kind for kind in self.terms.kinds if purposes[0] in kind.families]
            own = [kind.families[x] for kind in kinds for x in purposes if x in kind.families]
            lines = [family for family in new if family in own]
            new = [family for family in new if family not in own]
            if lines:
                drafts.append(_Draft(title, lines, wording.on_terms(purposes[0], kinds)))
        self._shown -= set(new)
        if drafts and new:  # bounds on the terms' parts, which the lines above speak of
            drafts[-1].contents.extend(self._new_families())
        return drafts

    def _lone_ratio(self) -> tuple[Node, Node, int] | None:
        """(a, b, side) if the conic step gets an objective that is one ratio, and a constant."""
        moving = [x for x in al.summands(self.problem.objective) if x.variables]
        if self.step != "conic" or len(moving) != 1:
            return None
        sign, weight, rest = al.split(moving[0])
        if (term := self.terms.of.get(rest)) is None or term.quotient is None:
            return None
        if term.kind.name == "rate" or not (side := self.sense * sign * sign_of(weight)):
            return None
        return (term.quotient, term.B, side) if not term.is_signed or term.B.is_affine else None

    def _dinkelbach(self, a: Node, b: Node, side: int) -> Node:
        level = self.names.family("r", "held").define((), al.product(a, al.power(b, -1)))
        gap = al.subtract(self.bounding.of(a, side), al.product(level, self.bounding.of(b, -side)))
        return gap if side == self.sense else al.negative(gap)

    def _bounded(self, relation: Node) -> Node:
        if relation.detail not in "≤≥⪰":
            return relation
        side = ABOVE if relation.detail == "≤" else BELOW
        left, right = relation.args
        return al.rebuilt(relation, [self.bounding.of(left, side), self.bounding.of(right, -side)])

    def _weighted(self) -> tuple[list[WeightedPart], Node, list[_Draft]]:
        """The parts with their weights, and the bound that the step climbs."""
        self.weighting.add(self.problem.objective, self.sense)
        self.weighting.add_constraints(self.problem.hard)
        parts = self.weighting.parts()
        if not (self.weighting.weights or self.weighting.multipliers):
            return parts, self.f_q, []
        shares = [
            al.product(al.literal(float(side)), weight, self.bounding.of(node, side))
            for node, side, weight in parts
        ]
        f_mu = self._named("f_μ", al.add(*shares))
        remark = wording.weights(f_mu, self.sense, bool(self.problem.hard))
        return parts, f_mu, [_Draft("Weights", self._new_families(), remark)]

    def _in_the_variables(self) -> list[_Draft]:
        parts, climbed, drafts = self._weighted()
        sign = al.literal(float(self.sense if climbed is self.f_q else 1))
        self._first_collected = len(self.names.families)
        collecting = Collecting(parts, self.bounding, self.names)
        quadratics, is_power = collecting.quadratics(), collecting.is_power
        explicit = {variable for x in quadratics for variable in x.target.variables}
        letters, rule = self.problem.letters, self.method.curvature
        self._implicit = list(dict.fromkeys(x for k, x in letters.items() if k not in explicit))
        is_whole = not self._implicit and len(self.method.blocks) == 1
        lines: list[SymbolFamily | Node] = []
        if is_whole:
            form = al.product(sign, al.add(*(collected(x, is_power) for x in quadratics)))
            rest = self.names.family("const", "held").define((), al.subtract(climbed, form))
            lines = [Node("relation", [climbed, al.add(form, rest)], detail="≡")]
            self._unprinted.append(rest.detail.family)
        blocks = [sorted({letters[x.id] for x in block}) for block in self.method.blocks]
        remark = wording.in_the_variables(climbed, is_whole, blocks, self._implicit)
        drafts.append(_Draft("The bound in the variables", lines, remark))
        sets = [
            relation for relation in self.problem.relations if relation not in self.problem.hard
        ]
        moves = Moves(quadratics, sets, self.names, is_power)
        is_projected = self.step == "projected"
        if is_whole and self.is_sum and climbed is self.f_q and (is_projected or not is_power):
            f_n = self._named("f_n", al.subtract(climbed, al.product(sign, moves.loss(rule))))
            lines = self._new_families() + ([] if is_projected else [*moves.families.values()])
            drafts.append(
                _Draft("Nonhomogeneous transform", lines, wording.flat(f_n, is_projected))
            )
        self._moves = moves.projected(rule) if is_projected else moves.exact()
        return drafts

    def _problem(self) -> Section:
        (line,) = self.rolling.definitions(self.f.detail.family)
        lines = [Statement("maximise" if self.sense > 0 else "minimise", *line.args[1:3])]
        lines += self._relations(self.problem.relations)
        cones = (described(cone, self.names.families) for cone in self.problem.cones)
        return Section("Problem", lines + [Statement("subject to", cone) for cone in cones])

    def _relations(self, nodes: list[Node]) -> list[Statement]:
        is_constraint = nodes and nodes[0].detail != "≡"
        return [
            Statement("subject to", x) if is_constraint else x for x in self.rolling.each(nodes)
        ]

    def _section(self, draft: _Draft) -> Section:
        families = [x for x in draft.contents if isinstance(x, SymbolFamily)]
        self._shown.update(families)
        lines = [line for family in families for line in self.rolling.definitions(family)]
        lines += self._relations([x for x in draft.contents if isinstance(x, Node)])
        return Section(draft.title, lines, draft.remark)

    def _algorithm(self) -> Section:
        """Held symbols are made after those that they rest on, which is the order to update in."""
        stages: dict[str, list[Statement]] = {"auxiliaries": [], "weights": [], "collected": []}
        for position, family in enumerate(self.names.families):
            if family.role == "held" and family not in self._shown:
                stage = "collected" if position >= self._first_collected else "auxiliaries"
                lines = self.rolling.definitions(family)
                if family not in self._unprinted:
                    stages["weights" if family in self.weighting.weights else stage] += lines
        moves = [_as_update(line) for line in self.rolling.each(self._moves)]
        course = wording.Course(
            self.step,
            self.method.plan,
            self._implicit,
            self.weighting.multipliers,
            len(self.method.blocks),
        )
        steps = wording.steps(course, **stages, moves=moves)
        lines = [Statement("step", k, words, *own) for k, (words, own) in enumerate(steps, 1)]
        return Section("Algorithm", lines, wording.closing(course, len(lines)))


def _as_update(line: sp.Basic) -> Statement:
    """An update holds for all its indices without saying so."""
    return (
        Statement("←", *line.args[0].args[1:], line.args[1]) if isinstance(line, ForAll) else line
    )


def _signed_parts(node: Node, side: int) -> Iterator[tuple[Node, int]]:
    """What a weighted sum is a sum of, brackets undone, with the signs of the weights."""
    for sign, weight, rest in map(al.split, al.summands(node)):
        own = side * sign * sign_of(weight)
        yield from _signed_parts(rest, own) if rest.op == "add" else [(rest, own)]
