"""Put a derivation together, section by section."""

from collections.abc import Iterator
from typing import NamedTuple

from fpkit.reading.model import Model
from fpkit.solver.options import Options
from fpkit.solver.result import Plan
from fpkit.symbolic.derivation import Derivation, Section
from fpkit.symbolic.deriving import algebra as al
from fpkit.symbolic.deriving import wording
from fpkit.symbolic.deriving.algorithm import (
    NumberedStep,
    Numbering,
    StatedSubproblem,
    closed_form,
    subproblems,
)
from fpkit.symbolic.deriving.bounding import ABOVE, BELOW, Bounding, dual
from fpkit.symbolic.deriving.carried import Carried, Contents, extrapolation, inverse_free
from fpkit.symbolic.deriving.collecting import Collecting, WeightedPart
from fpkit.symbolic.deriving.moves import Moves
from fpkit.symbolic.deriving.names import Names
from fpkit.symbolic.deriving.nodes import Node, SymbolFamily, nodes_in
from fpkit.symbolic.deriving.notation import described, in_our_letters, legend, notation
from fpkit.symbolic.deriving.problem import written
from fpkit.symbolic.deriving.rolling import Rolling
from fpkit.symbolic.deriving.slopes import sign_of
from fpkit.symbolic.statements import Statement


class Approach(NamedTuple):
    """What the solver will do. There is no plan while parameters lack their values."""

    options: Options
    plan: Plan | None

    def takes(self, step: str) -> bool:
        return self.plan is not None and self.plan.step == step


class _Draft(NamedTuple):
    """A section before its indices have letters."""

    title: str
    contents: Contents
    remark: str = ""


def derive(model: Model, method: Approach) -> Derivation:
    """With closed forms if all variables have them, and otherwise with subproblems."""
    author = Author(model, method)
    if author.is_sum():
        if (derivation := author.with_closed_forms()) is not None:
            return derivation
        author = Author(model, method)
    return author.with_subproblems()


class Author:
    """First derives everything, so that all symbols have their names, and then writes it down."""

    def __init__(self, model: Model, method: Approach) -> None:
        self.method, self.sense, self.names = method, model.sense, Names()
        self.problem = written(model, self.names)
        self.terms = self.problem.terms
        self.f = self._named("f", self.problem.objective)
        self.rolling = Rolling(self.names)
        self._shown: set[SymbolFamily] = {self.f.detail.family}
        self._drafts = [_Draft("Terms", self._new_families())]
        self._carried = self._momentum = Carried([], [], [])

    def is_sum(self) -> bool:
        """Whether terms are made large with fixed weights, and stand in no constraint."""
        terms = self.terms.of
        others = [x for x in self._parts() if not (x.node in terms and x.side > 0)]
        return (
            not self.problem.cones
            and all(term.is_simple for term in terms.values())
            and terms.keys().isdisjoint(nodes_in([x.node for x in others] + self.problem.relations))
        )

    def with_closed_forms(self) -> Derivation | None:
        """None if some variable has no closed form."""
        options, bounding = self.method.options, Bounding(self.terms, self.names, None)
        f_q = self._transformed_sum(bounding)
        auxiliaries = self._held()
        collecting = Collecting(list(self._parts()), bounding, self.names)
        quadratics = collecting.quadratics()
        explicit = {variable for x in quadratics for variable in x.target.variables}
        if any(not block.ids <= explicit for block in self.problem.blocks):
            return None
        by_block = []
        for block in self.problem.blocks:
            own, ids = block.own(self.problem.relations), block.ids
            inside = [x for x in quadratics if x.target.variables <= ids]
            moves = Moves(inside, own, self.names, collecting.is_power)
            is_exact = moves.has_exact_step and not self._is_projected
            is_free = all(relation.variables <= ids for relation in own)
            if not (is_free and (is_exact or self._projects(moves))):
                return None
            if len(self.problem.blocks) == 1:
                self._in_the_variables(f_q, moves, is_exact)
            by_block.append(closed_form(moves, None if is_exact else options.curvature, block, own))
        if options.is_inverse_free and len(by_block) == 1:
            self._carried = inverse_free(self.terms, self.names, options.curvature)
            if options.algorithm == "fast":
                self._momentum = extrapolation(moves, self.names)
        return self._derivation(auxiliaries, by_block)

    def with_subproblems(self) -> Derivation:
        problem = self.problem
        bounding = Bounding(self.terms, self.names, [block.ids for block in problem.blocks])
        parts = self._lone_ratio()
        if parts is None:
            bound = bounding.of(problem.objective, self.sense)
        else:
            bound = self._dinkelbach(bounding, *parts)
        kept = [_bounded(bounding, relation) for relation in problem.relations]
        new = [x for x, old in zip(kept, problem.relations, strict=True) if x != old]
        self._bounds_on_terms()
        f_q = self.f if bound == problem.objective else self._named("g" if parts else "f_q", bound)
        title, remark = (
            "The bound",
            wording.bound(f_q, self.f, self.sense, bool(new), bounding.used),
        )
        if parts:
            title, remark = "Dinkelbach's method", wording.dinkelbach(f_q, self.sense)
        self._drafts.append(_Draft(title, [*self._new_families(), *new], remark))
        steps = subproblems(problem.blocks, f_q, self.sense, kept)
        return self._derivation(self._held(), [[step] for step in steps])

    @property
    def _is_projected(self) -> bool:
        return self.method.options.is_inverse_free or self.method.takes("projected")

    def _projects(self, moves: Moves) -> bool:
        """Left to choose, one block over a convex set maximises the tighter bound by a solver."""
        needs_it = len(self.problem.blocks) > 1 or any(x.is_tight for x in moves.sets.budgets)
        return moves.is_curved and (self._is_projected or (needs_it and moves.sets.is_complete))

    def _parts(self) -> Iterator[WeightedPart]:
        return _weighted_parts(WeightedPart(self.problem.objective, self.sense, al.ONE))

    def _named(self, name: str, meaning: Node) -> Node:
        return self.names.family(name, "defined").define((), meaning)

    def _held(self) -> list[SymbolFamily]:
        """They were made after those that they rest on, which is the order to update in."""
        return [family for family in self.names.families if family.role == "held"]

    def _new_families(self) -> Contents:
        """The abbreviations that were made since this was last asked."""
        new = [x for x in self.names.families if x.role == "defined" and x not in self._shown]
        self._shown.update(new)
        return list(new)

    def _transformed_sum(self, bounding: Bounding) -> Node:
        objective = self.problem.objective
        if rates := {x: term for x, term in self.terms.of.items() if term.kind.name == "rate"}:
            f_r = al.rewriting(lambda x: dual(rates[x]) if x in rates else x)(objective)
            lines = [self._named("f_r", f_r).detail.family, *self._new_families()[:-1]]
            self._drafts.append(
                _Draft("Lagrangian dual transform", lines, wording.dual(self.sense))
            )
        bound = bounding.of(objective, self.sense)
        f_q = self.f if bound == objective else self._named("f_q", bound)
        title = "Quadratic transform" if self.terms.of else "The bound"
        remark = wording.bound(f_q, self.f, self.sense, False, bounding.used)
        self._drafts.append(_Draft(title, self._new_families(), remark))
        return f_q

    def _in_the_variables(self, f_q: Node, moves: Moves, is_exact: bool) -> None:
        sign = al.literal(float(self.sense))
        form = al.product(sign, moves.collected())
        rest = self.names.family("const", "held").define((), al.subtract(f_q, form))
        line = Node("relation", [f_q, al.add(form, rest)], detail="≡")
        self._drafts.append(_Draft("The bound in the variables", [line], wording.COLLECTED))
        if moves.is_curved and not (is_exact and moves.is_power):
            loss = al.product(sign, moves.loss(self.method.options.curvature))
            f_n = self._named("f_n", al.subtract(f_q, loss))
            lines = self._new_families() + [*moves.families.values()] * is_exact
            remark = wording.flat(f_n, not is_exact)
            self._drafts.append(_Draft("Nonhomogeneous transform", lines, remark))

    def _bounds_on_terms(self) -> None:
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
        self._drafts += drafts

    def _lone_ratio(self) -> tuple[Node, Node, int] | None:
        """(a, b, side) if the objective is one ratio and a constant, and gets Dinkelbach's method.

        It does in the conic step, and wherever the numerator has no root.
        """
        parts = list(self._parts())
        term = self.terms.of.get(parts[0].node) if len(parts) == 1 else None
        if term is None or term.quotient is None or term.kind.name == "rate" or not parts[0].side:
            return None
        is_wanted = term.is_signed or self.method.takes("conic")
        return (term.quotient, term.B, parts[0].side) if is_wanted else None

    def _dinkelbach(self, bounding: Bounding, a: Node, b: Node, side: int) -> Node:
        """a − r b. Which bound b needs depends on the sign of r."""
        level = self.names.family("r", "held").define((), al.product(a, al.power(b, -1)))
        above = bounding.of(a, side)
        if sign_of(a) > 0 or b.is_affine:
            gap = al.subtract(above, al.product(level, bounding.of(b, -side)))
        else:
            cost = al.product(al.function("max", level, al.ZERO), bounding.of(b, -side))
            bonus = al.product(
                al.function("max", al.negative(level), al.ZERO), bounding.of(b, side)
            )
            gap = al.add(al.subtract(above, cost), bonus)
        return gap if side == self.sense else al.negative(gap)

    def _derivation(
        self, auxiliaries: list[SymbolFamily], by_block: list[list[NumberedStep]]
    ) -> Derivation:
        problem = self._problem()
        body = [self._section(draft) for draft in self._drafts if draft.contents or draft.remark]
        algorithm = self._algorithm(auxiliaries, by_block)
        for family in self._held():  # those that the page leaves out have a binding all the same
            if family in self.rolling.written and family not in self.rolling.defined:
                self.rolling.definitions(family)
        conventions = wording.conventions(self.rolling.has_slices)
        sections = [problem, Section("Notation", notation(self.rolling), conventions), *body]
        objective, bindings = problem.formulas[0].args[2], self.rolling.all_bindings()
        return Derivation([*sections, algorithm], objective, bindings, legend(self.rolling))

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
        lines = [line for family in families for line in self.rolling.definitions(family)]
        lines += self._relations([x for x in draft.contents if isinstance(x, Node)])
        return Section(draft.title, lines, draft.remark)

    def _algorithm(
        self, auxiliaries: list[SymbolFamily], by_block: list[list[NumberedStep]]
    ) -> Section:
        added = wording.added(self.method.options.algorithm, self.method.plan)
        added = in_our_letters(added, self.names.families)
        if obstacle := self._obstacle(auxiliaries, by_block):
            return Section("Algorithm", [], obstacle)
        numbering = Numbering(self.rolling)
        lines = numbering.write(auxiliaries, by_block, self._carried, self._momentum)
        closing = wording.closing(numbering.first_repeated, bool(self._momentum.updates))
        return Section("Algorithm", lines, f"{closing} {added}")

    def _obstacle(self, auxiliaries: list[SymbolFamily], by_block: list[list[NumberedStep]]) -> str:
        """Why there is no algorithm to print, if there is none."""
        if self.problem.is_discrete:
            return wording.DISCRETE
        if self.problem.cones:
            return wording.NO_FORMULA
        own = (step.contents for steps in by_block for step in steps)
        is_hard = any(isinstance(x, StatedSubproblem) and not x.is_convex for x in own)
        return wording.NO_BOUND * (is_hard and not auxiliaries)


def _bounded(bounding: Bounding, relation: Node) -> Node:
    if relation.detail not in "≤≥⪰":
        return relation
    side = ABOVE if relation.detail == "≤" else BELOW
    left, right = relation.args
    return al.rebuilt(relation, [bounding.of(left, side), bounding.of(right, -side)])


def _weighted_parts(whole: WeightedPart) -> Iterator[WeightedPart]:
    """What a weighted sum is a sum of, with its brackets undone and without its constants."""
    for sign, weight, rest in map(al.split, al.summands(whole.node)):
        own = sign_of(weight)
        size = al.product(whole.weight, al.negative(weight) if own < 0 else weight)
        part = WeightedPart(rest, whole.side * sign * own, size)
        if rest.variables:
            yield from _weighted_parts(part) if rest.op == "add" else [part]
