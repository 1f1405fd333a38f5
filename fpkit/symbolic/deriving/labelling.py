"""Give symbols, with indices, to the numbers and matrices that have no name."""

from typing import NamedTuple

import numpy as np

from fpkit.linalg import Array
from fpkit.symbolic.deriving import algebra as al
from fpkit.symbolic.deriving.names import Names
from fpkit.symbolic.deriving.nodes import Index, Node, SymbolFamily
from fpkit.symbolic.deriving.patterns import Forms, Group, deciding

#: The customary letters for a number, by where it stands.
_LETTERS = {
    "weight": ("ω",),
    "price": ("β", "α", "κ"),
    "noise": ("σ²",),
    "budget": ("P",),
    "other": ("c", "g", "e", "d"),
}


def labelled(roots: list[Node], names: Names) -> list[Node]:
    """The objective and the constraints, in which every constant is a literal or a symbol."""
    labels = _Labels(names)
    found = labels.of(roots[:1], np.zeros((1, 0), int), "weight") + roots[1:]
    for rows in labels.forms.grouped(roots[1:]):
        nodes = [roots[1 + row] for row in rows]
        indices = labels.forms.indices(Group(np.zeros(len(rows), int), nodes)).values
        for row, node in zip(rows, labels.of(nodes, indices, "other"), strict=True):
            found[1 + row] = node
    symbols = labels.matrix_symbols()
    return list(map(al.rewriting(lambda node: symbols.get(node, node)), found))


class _Place(NamedTuple):
    """One place in a formula: the matrices that stand there, under their indices."""

    members: dict[Index, Node]

    @property
    def rank(self) -> int:
        return len(next(iter(self.members)))


class _Labels:
    def __init__(self, names: Names) -> None:
        self.names, self.forms = names, Forms()
        self._places: list[_Place] = []
        self._scalars: list[tuple[str, SymbolFamily]] = []

    def of(self, nodes: list[Node], indices: Array, role: str) -> list[Node]:
        """Nodes of one form, each with the values of the indices around it."""
        first = nodes[0]
        if any(node.op == "add" for node in nodes) or self.forms.repeats(first):
            return self._repeated(nodes, indices, role)
        if first.op in ("number", "data"):
            own = list(map(tuple, indices[:, deciding(indices, nodes)].tolist()))
            if first.op == "number":
                return self._numbers(own, nodes, role)
            self._places.append(_Place(dict(zip(own, nodes, strict=True))))
            return nodes
        parts = [
            self.of([node.args[k] for node in nodes], indices, _role_in(first, k, role))
            for k in range(len(first.args))
        ]
        return [al.rebuilt(node, [part[k] for part in parts]) for k, node in enumerate(nodes)]

    def _repeated(self, nodes: list[Node], indices: Array, role: str) -> list[Node]:
        is_sum = any(node.op == "add" for node in nodes)
        parts: list[list[Node]] = [[] for _ in nodes]
        for group in self.forms.members(nodes):
            inner = indices[group.owners]
            if nodes[0].op == "table" and not is_sum:
                places = np.tile(np.arange(len(nodes[0].args)), len(nodes))
                inner = np.column_stack([inner, *np.divmod(places, nodes[0].shape[0])[::-1]])
            elif not group.is_one_each(len(nodes)):
                inner = np.column_stack([inner, self.forms.indices(group).values])
            for owner, part in zip(group.owners, self.of(group.nodes, inner, role), strict=True):
                parts[owner].append(part)
        pairs = zip(nodes, parts, strict=True)
        return [al.add(*own) if is_sum else al.rebuilt(node, own) for node, own in pairs]

    def _numbers(self, indices: list[Index], nodes: list[Node], role: str) -> list[Node]:
        values = {index: node.detail for index, node in zip(indices, nodes, strict=True)}
        if indices[0] == () and al.is_short(value := values[()]):
            return [al.literal(value)] * len(nodes)

        def agrees(family: SymbolFamily) -> bool:
            known, shared = family.members, values.keys() & family.members.keys()
            enough = len(shared) >= min(len(values), 2)
            return enough and all(known[k].detail.meaning == values[k] for k in shared)

        family = next((x for place, x in self._scalars if place == role and agrees(x)), None)
        if family is None:
            family = self.names.family(_LETTERS[role], "data")
            self._scalars.append((role, family))
        pairs = zip(indices, nodes, strict=True)
        return [family.symbol(index, np.array(node.detail), node) for index, node in pairs]

    def matrix_symbols(self) -> dict[Node, Node]:
        """The places with most matrices name them, so that H[k, k] is seen as one of H[k, j]."""
        symbols: dict[Node, Node] = {}
        families: list[SymbolFamily] = []
        for place in sorted(self._places, key=lambda place: -len(set(place.members.values()))):
            new = {index: node for index, node in place.members.items() if node not in symbols}
            if not new:
                continue
            family, axis = _with_a_gap_for(place, families)
            if family is None:
                is_vector = 1 in next(iter(new.values())).shape
                families.append(
                    family := self.names.family(tuple("hgvz" if is_vector else "HGFEDCKN"), "data")
                )
            for index, node in new.items():
                index = index if axis is None else (*index, index[axis])
                if node not in symbols:
                    symbols[node] = family.symbol(index, node.detail.meaning, node)
        return symbols


def _with_a_gap_for(
    place: _Place, families: list[SymbolFamily]
) -> tuple[SymbolFamily | None, int | None]:
    """A family H[k, j] that lacks just the H[k, k], and the index that comes twice in those."""
    shapes = {node.shape for node in place.members.values()}
    for family in families:
        known = family.members
        if len(next(iter(known))) == place.rank + 1 and shapes & {x.shape for x in known.values()}:
            for axis in range(place.rank):
                is_vacant = all(index[axis] != index[-1] for index in known)
                if is_vacant and any(index[:-1] in place.members for index in known):
                    return family, axis
    return None, None


def _role_in(node: Node, position: int, role: str) -> str:
    """What a number stands for in an argument, given what it would in the node itself."""
    if node.op == "relation":
        other = al.split(al.summands(node.args[0])[0])[2]
        return "budget" if position == 1 and other.op == "energy" else "other"
    if node.op == "ratio" or (node.op == "power" and node.detail == -1 and node.variables):
        is_matrix = node.op == "ratio"
        return "noise" if position == is_matrix and _holds_squares(node.args[-1]) else "other"
    if node.op == "mul" and role == "noise":
        return "other" if node.variables else role
    if node.op == "mul" and role == "weight":
        return role if any(part.op in ("log", "log_det") for part in node.args) else "price"
    return role if node.op in ("mul", "re") else "other"


def _holds_squares(node: Node) -> bool:
    parts = (al.split(summand)[2] for summand in al.summands(node))
    return any(part.op in ("gram", "energy", "identity") for part in parts)
