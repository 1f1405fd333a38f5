"""The constraints that a formula can keep: budgets on disjoint entries, and bounds on others."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from fpkit.linalg import Array
from fpkit.symbolic.deriving import algebra as al
from fpkit.symbolic.deriving.nodes import Node

#: In the place of a budget's number, for an entry that is in none.
FREE = -1


class Budget(NamedTuple):
    """The squared norms of the `pieces`, or for powers the pieces themselves, are what is spent."""

    relation: Node
    pieces: list[Node]
    limit: Node

    @property
    def is_tight(self) -> bool:
        return self.relation.detail == "="


class SimpleSets:
    """`is_complete` if all the relations are `budgets` or `bounds`, and none overlap."""

    def __init__(self, relations: list[Node], is_power: bool) -> None:
        self.bounds = [x for x in relations if _is_bound(x)]
        found = [_budget(x, is_power) for x in relations if not _is_bound(x)]
        self.budgets = [budget for budget in found if budget is not None]
        self.is_complete = len(self.budgets) == len(found)
        self._owners: dict[Node, Array] = {}
        for number, budget in enumerate(self.budgets):
            for piece in budget.pieces:
                self.is_complete &= self.budgets_on(piece) == {FREE}
                self._owners_of(piece)[...] = number
        for entry, limit in (bound.args for bound in self.bounds):
            is_sign = is_power and al.is_zero(limit)
            self.is_complete &= is_sign or self.budgets_on(entry) == {FREE}

    def budgets_on(self, piece: Node) -> set[int]:
        """The numbers of the budgets that hold its entries."""
        return set(np.unique(self._owners_of(piece)).tolist())

    def coupled(self, targets: list[Node]) -> list[list[int]]:
        """The positions of the targets, in groups that budgets tie together."""
        groups, sharing = list(range(len(targets))), defaultdict(list)
        for position, target in enumerate(targets):
            for number in self.budgets_on(target) - {FREE}:
                sharing[number].append(position)
        for positions in sharing.values():
            joined = {groups[position] for position in positions}
            groups = [min(joined) if group in joined else group for group in groups]
        return [[k for k, own in enumerate(groups) if own == x] for x in dict.fromkeys(groups)]

    def _owners_of(self, piece: Node) -> Array:
        """A view of its variable's table."""
        if piece.role == "variable":
            return self._owners.setdefault(piece, np.full(piece.shape, FREE))
        if piece.role == "block":
            return self._owners_of(piece.detail.meaning)
        spans = [range(x, x + 1) if piece.op == "entry" else x for x in piece.detail]
        return self._owners_of(piece.args[0])[tuple(slice(x.start, x.stop) for x in spans)]


def _is_piece(node: Node) -> bool:
    return _is_piece(node.args[0]) if node.op in ("slice", "entry") else node.role in _UNKNOWN


_UNKNOWN = ("variable", "block")


def _is_bound(relation: Node) -> bool:
    entry, limit = relation.args
    return relation.detail in "≤≥" and entry.is_scalar and _is_piece(entry) and not limit.variables


def _budget(relation: Node, is_power: bool) -> Budget | None:
    spent, limit = relation.args
    if relation.detail not in "≤=" or limit.variables or not spent.is_scalar:
        return None
    if not is_power and (spent.op == "abs" or (spent.op == "power" and spent.detail == 0.5)):
        spent, limit = al.energy(spent), limit if limit == al.ONE else al.power(limit, 2)
    signs, weights, parts = zip(*map(al.split, al.summands(spent)), strict=True)
    if min(signs) < 0 or len(set(weights)) > 1:
        return None
    if not is_power and any(part.op != "energy" for part in parts):
        return None
    pieces = [part if is_power else part.args[0] for part in parts]
    limit = limit if weights[0] == al.ONE else al.product(limit, al.power(weights[0], -1))
    return Budget(relation, pieces, limit) if all(map(_is_piece, pieces)) else None
