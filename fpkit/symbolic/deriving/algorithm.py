"""The numbered steps of a complete minorisation-maximisation algorithm."""

from collections.abc import Iterator
from typing import NamedTuple

import sympy as sp

from fpkit.symbolic.deriving import wording
from fpkit.symbolic.deriving.carried import Carried, Contents
from fpkit.symbolic.deriving.convexity import Convexity
from fpkit.symbolic.deriving.moves import Moves
from fpkit.symbolic.deriving.nodes import Node, SymbolFamily, meaning_of, nodes_in
from fpkit.symbolic.deriving.rolling import Rolling
from fpkit.symbolic.families import ForAll
from fpkit.symbolic.statements import Statement
from fpkit.symbolic.translating.bindings import owner


class Turn(NamedTuple):
    """Variables that move together."""

    families: list[SymbolFamily]

    @property
    def ids(self) -> frozenset[int]:
        members = (x for family in self.families for x in family.members.values())
        return frozenset().union(*(member.variables for member in members))

    def own(self, relations: list[Node]) -> list[Node]:
        ids = self.ids
        return [relation for relation in relations if relation.variables & ids]


class StatedSubproblem(NamedTuple):
    """Make `sense * objective` large in one block."""

    block: Turn
    objective: Node
    sense: int
    relations: list[Node]

    @property
    def is_convex(self) -> bool:
        convexity = Convexity(self.block.ids)
        is_concave = convexity.shows(self.objective, -self.sense)
        return is_concave and all(map(convexity.is_convex_set, self.relations))


class NumberedStep(NamedTuple):
    words: str
    contents: Contents | StatedSubproblem


def closed_form(moves: Moves, rule: str | None, block: Turn, own: list[Node]) -> list[NumberedStep]:
    """The exact step, or with a curvature `rule` the projected one."""
    symbols = (symbol for quadratic in moves.quadratics for symbol in quadratic[1:])
    collected: Contents = list(dict.fromkeys(symbol.detail.family for symbol in symbols))
    if rule is None:
        return [
            NumberedStep(wording.COLLECT, collected),
            NumberedStep(wording.EXACT, list(moves.exact())),
        ]
    ahead = moves.ahead(rule)
    steps = [NumberedStep(wording.COLLECT, [*collected, *moves.families.values()])]
    if not moves.sets.is_complete:
        return [
            *steps,
            NumberedStep(wording.FLAT, StatedSubproblem(block, moves.flattened(rule), 1, own)),
        ]
    pairs = zip(moves.quadratics, ahead, strict=True)
    steps.append(NumberedStep(wording.GRADIENT, [moves.move(x.target, best) for x, best in pairs]))
    projections: Contents = list(moves.projections())
    return steps + [NumberedStep(wording.PROJECT, projections)] * bool(projections)


def subproblems(
    blocks: list[Turn], bound: Node, sense: int, relations: list[Node]
) -> list[NumberedStep]:
    """Block by block, unless that would stall: where a constraint or a kink ties blocks."""
    ids = [block.ids for block in blocks]
    if any(
        sum(not own.isdisjoint(x.variables) for own in ids) > 1 for x in _ties(bound, relations)
    ):
        blocks = [Turn([family for block in blocks for family in block.families])]
    found = [StatedSubproblem(block, bound, sense, block.own(relations)) for block in blocks]
    return [NumberedStep(wording.CONVEX if x.is_convex else wording.LOCAL, x) for x in found]


def _ties(bound: Node, relations: list[Node]) -> Iterator[Node]:
    yield from relations
    yield from (node for node in nodes_in([meaning_of(bound)]) if node.op in ("min", "max"))


class Numbering:
    """Writes the steps down. `first_repeated` is the number of the loop's first."""

    def __init__(self, rolling: Rolling) -> None:
        self.rolling, self.lines, self.first_repeated = rolling, list[Statement](), 1

    def write(
        self,
        auxiliaries: list[SymbolFamily],
        by_block: list[list[NumberedStep]],
        carried: Carried,
        momentum: Carried,
    ) -> list[Statement]:
        if start := [*carried.start, *momentum.start]:
            self._add("start", NumberedStep(wording.START, start))
            self.first_repeated = 2
        for family in carried.replaced:  # in the bindings they keep their exact values
            self.rolling.definitions(family)
        if momentum.updates:
            self._add("step", NumberedStep(wording.EXTRAPOLATE, momentum.updates))
        updates = [*(x for x in auxiliaries if x not in carried.replaced), *carried.updates]
        touching = len(self.lines) + 1
        for number, steps in enumerate(by_block):
            if updates and number:
                words = wording.again(touching)
                self.lines.append(Statement("again", len(self.lines) + 1, words, touching))
            elif updates:
                self._add("step", NumberedStep(wording.auxiliaries(bool(carried.updates)), updates))
            for step in steps:
                self._add("step", step)
        return self.lines

    def _add(self, name: str, step: NumberedStep) -> None:
        own = step.contents
        lines = self._subproblem(own) if isinstance(own, StatedSubproblem) else self._updates(own)
        self.lines.append(Statement(name, len(self.lines) + 1, step.words, *lines))

    def _updates(self, contents: Contents) -> list[Statement]:
        lines, run = list[Statement](), list[Node]()
        for item in [*contents, None]:
            if isinstance(item, Node):
                run.append(item)
                continue
            lines += map(_as_update, self.rolling.each(run))
            lines += self.rolling.definitions(item) if item else []
            run = []
        return lines

    def _subproblem(self, problem: StatedSubproblem) -> list[Statement]:
        rolling, name = self.rolling, "arg max" if problem.sense > 0 else "arg min"
        objective = rolling.one(problem.objective)
        constraints = [Statement("subject to", x) for x in rolling.each(problem.relations)]
        written = (rolling.one(next(iter(x.members.values()))) for x in problem.block.families)
        return [Statement(name, objective, problem.is_convex, *map(owner, written)), *constraints]


def _as_update(line: sp.Basic) -> Statement:
    """An update holds for all its indices without saying so."""
    if isinstance(line, ForAll):
        return Statement("←", *line.args[0].args[1:], line.args[1])
    return Statement("←", *line.args[1:], True)
