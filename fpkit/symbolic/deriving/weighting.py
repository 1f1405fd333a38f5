"""Outer functions and constraints as weights on the parts that they are functions of."""

from collections import defaultdict
from typing import NamedTuple

import cvxpy as cp

from fpkit.symbolic.deriving import algebra as al
from fpkit.symbolic.deriving.names import Names
from fpkit.symbolic.deriving.nodes import Node, SymbolFamily, meaning_of
from fpkit.symbolic.deriving.patterns import Forms
from fpkit.symbolic.deriving.slopes import slopes, square_bend
from fpkit.symbolic.deriving.terms import PrintedTerms


class WeightedPart(NamedTuple):
    """`side * weight * node` stands in the sum that is maximised. The weight has no variables."""

    node: Node
    side: int
    weight: Node


def free_symbol(family: SymbolFamily, index: tuple[int, ...], value: float) -> Node:
    """A number that the solver finds. It is bound to a parameter, which the user may set."""
    return family.symbol(index, cp.Parameter(value=value), al.ONE)


class Weighting:
    """Hands slopes down by the chain rule, as far as terms, squares and affine parts."""

    def __init__(self, terms: PrintedTerms, names: Names) -> None:
        self.terms, self.names, self.forms = terms, names, Forms()
        self.multipliers: list[SymbolFamily] = []
        self.weights: list[SymbolFamily] = []
        self._slopes: dict[tuple[Node, int], list[Node]] = defaultdict(list)

    def add(self, node: Node, side: int, weight: Node = al.ONE) -> None:
        term = self.terms.of.get(node)
        if not node.variables:
            return
        has_own_bound = term is not None and (term.is_simple or not term.B.is_scalar)
        if meaning_of(node) is not node and node.is_scalar and not has_own_bound:
            self.add(meaning_of(node, once=True), side, weight)
        elif node.op == ("min" if side > 0 else "max"):
            note = f"the shares of the {node.op}imum, which are not negative and sum to 1"
            shares = self._multipliers(list(node.args), "ρ", note, 1 / len(node.args))
            for part, share in zip(node.args, shares, strict=True):
                self.add(part, side, al.product(weight, share))
        elif square_bend(node) or node.is_affine or (found := slopes(node)) is None:
            self._slopes[node, side].append(weight)
        else:
            for position, direction, size in found:
                self.add(node.args[position], side * direction, al.product(weight, size))

    def add_constraints(self, relations: list[Node]) -> None:
        relations = [x for x in relations if x.detail in "≤≥=" and x.args[0].is_scalar]
        shares = self._multipliers(relations, "ν", "a constraint's multiplier", 0.0)
        for relation, multiplier in zip(relations, shares, strict=True):
            side = 1 if relation.detail == "≥" else -1
            self.add(relation.args[0], side, multiplier)
            self.add(relation.args[1], -side, multiplier)

    def parts(self) -> list[WeightedPart]:
        """Weights that change from point to point get a symbol."""
        found = []
        for side in (1, -1):
            nodes = [node for node, own in self._slopes if own == side]
            for rows in self.forms.grouped(nodes):
                group = [nodes[row] for row in rows]
                weights = [al.add(*self._slopes[node, side]) for node in group]
                if any(weight.variables or weight.op == "add" for weight in weights):
                    self.weights.append(family := self.names.family("μ", "held"))
                    is_shared = len(set(weights)) == 1
                    indices = [()] * len(group) if is_shared else self.forms.indices_of(group)
                    weights = list(map(family.define, indices, weights))
                found += [WeightedPart(x, side, w) for x, w in zip(group, weights, strict=True)]
        return found

    def _multipliers(self, nodes: list[Node], letter: str, note: str, value: float) -> list[Node]:
        symbols = {}
        for rows in self.forms.grouped(nodes):
            self.multipliers.append(family := self.names.family(letter, "free", note))
            for row, index in zip(
                rows, self.forms.indices_of([nodes[k] for k in rows]), strict=True
            ):
                symbols[row] = free_symbol(family, index, value)
        return [symbols[row] for row in range(len(nodes))]
