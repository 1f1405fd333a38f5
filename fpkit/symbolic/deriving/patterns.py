"""Find the nodes that differ only in their indices, and the indices that tell them apart."""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from fpkit.linalg import Array
from fpkit.symbolic.deriving.algebra import summands
from fpkit.symbolic.deriving.nodes import Node


class Group(NamedTuple):
    """Nodes of one form, each with the number of the sum that it stands in."""

    owners: Array
    nodes: list[Node]

    def is_one_each(self, sums: int) -> bool:
        return len(self.nodes) == sums and bool((self.owners == np.arange(sums)).all())


class Indices(NamedTuple):
    """A row of indices for each node, and for each column where it was read off."""

    values: Array
    origins: list[Hashable]

    def tuples(self) -> list[tuple[int, ...]]:
        return list(map(tuple, self.values.tolist()))


class Forms:
    """A node's form is what is left of it without its indices, its numbers and its repetitions."""

    def __init__(self) -> None:
        self._of: dict[Node, int] = {}
        self._numbers: dict[tuple[Hashable, tuple[int, ...]], int] = {}
        self._forms: list[tuple[tuple[Hashable, ...], tuple[int, ...]]] = []
        self._sizes: list[int] = []
        self._moving: set[int] = set()  # the forms that are more than data

    def of(self, node: Node) -> int:
        if node not in self._of:
            parts = tuple(map(self.of, node.args))
            repeats = node.op in ("add", "min", "max") or self._is_uniform(node, parts)
            parts = tuple(sorted(set(parts))) if repeats else parts
            form = (node.op, node.is_scalar, repeats, _detail(node)), parts
            if form not in self._numbers:
                self._numbers[form] = len(self._forms)
                self._forms.append(form)
                self._sizes.append(1 + sum(self._sizes[part] for part in parts))
            self._of[node] = self._numbers[form]
            if node.variables or node.role == "held" or not self._moving.isdisjoint(parts):
                self._moving.add(self._of[node])
        return self._of[node]

    def repeats(self, node: Node) -> bool:
        """Whether the node's arguments may go under an index."""
        return bool(self._forms[self.of(node)][0][2])

    def grouped(self, nodes: Sequence[Node]) -> list[list[int]]:
        """The positions of the nodes of each form. A Σ inside may be empty in some of them."""
        forms = list(map(self.of, nodes))
        leaders: dict[int, int] = {}
        for form in sorted(dict.fromkeys(forms), key=lambda form: -self._sizes[form]):
            leaders[form] = next((x for x in set(leaders.values()) if self._covers(x, form)), form)
        groups: dict[int, list[int]] = {}
        for position, form in enumerate(forms):
            groups.setdefault(leaders[form], []).append(position)
        return list(groups.values())

    def members(self, sums: list[Node]) -> list[Group]:
        """The arguments of sums, or of minima or the like, by form."""
        is_sum = any(node.op == "add" for node in sums)
        parts = [summands(node) if is_sum else node.args for node in sums]
        flat = [part for own in parts for part in own]
        owners = np.repeat(np.arange(len(sums)), list(map(len, parts)))
        return [Group(owners[rows], [flat[k] for k in rows]) for rows in self.grouped(flat)]

    def indices(self, group: Group) -> Indices:
        """As few of the nodes' own indices as tell them apart, and a count where those do not."""
        found = list(self.features(group.nodes, False))
        if _distinct([group.owners, *(feature[2] for feature in found)]) < len(group.nodes):
            found = list(self.features(group.nodes, True))
        found.sort(key=lambda feature: -feature[0])
        for _, origin, column in found:
            if _distinct([group.owners, column]) == len(column) and np.ptp(column):
                return Indices(column[:, None], [origin])
        columns, origins = [group.owners], list[Hashable]()
        for _, origin, column in found:
            if _distinct([*columns, column]) > _distinct(columns):
                columns, origins = [*columns, column], [*origins, origin]
        if not origins or _distinct(columns) < len(group.nodes):
            columns.insert(1, counted(columns))
            origins.insert(0, None)
        return Indices(np.stack(columns[1:], axis=1), origins)

    def indices_of(self, nodes: list[Node]) -> list[tuple[int, ...]]:
        return self.indices(Group(np.zeros(len(nodes), int), nodes)).tuples()

    def features(self, nodes: list[Node], deep: bool) -> Iterator[tuple[int, Hashable, Array]]:
        """The nodes' indices, each with how many stand together, and where.

        If `deep`, those count too that stand in an inner sum and stay the same throughout it.
        """
        first = nodes[0]
        if any(node.op in ("add", "min", "max") for node in nodes):
            for group in self.members(nodes):
                if group.is_one_each(len(nodes)):
                    yield from self.features(group.nodes, deep)
                elif deep and len(firsts := np.unique(group.owners, True)[1]) == len(nodes):
                    for _, origin, column in self.features(group.nodes, deep):
                        if (column[firsts][group.owners] == column).all():
                            yield -1, origin, column[firsts]
            return
        if first.op == "symbol":
            for axis, column in enumerate(np.array([x.detail.index for x in nodes], int).T):
                yield len(first.detail.index), (first.detail.family, axis), column
        elif first.op == "entry":
            together = 2 - (1 in first.args[0].shape)
            for axis, column in enumerate(np.array([x.detail for x in nodes]).T):
                yield together, (self.of(first.args[0]), axis), column
        elif first.op == "slice":
            for axis in range(2):
                starts = [node.detail[axis].start for node in nodes]
                yield 0, None, np.unique(starts, return_inverse=True)[1]
        if not self.repeats(first):
            for position in range(len(first.args)):
                yield from self.features([node.args[position] for node in nodes], deep)

    def _covers(self, large: int, small: int) -> bool:
        (head, parts), (other, others) = self._forms[large], self._forms[small]
        if large == small:
            return True
        if head[0] == "add":
            needed = others if other[0] == "add" else (small,)
            found = [next((part for part in parts if self._covers(part, x)), None) for x in needed]
            return None not in found and all(x in found or x in self._moving for x in parts)
        return (
            head == other
            and not head[2]
            and len(parts) == len(others)
            and all(map(self._covers, parts, others))
        )

    @staticmethod
    def _is_uniform(node: Node, parts: tuple[int, ...]) -> bool:
        alike = len(set(parts)) == 1 and len({part.shape for part in node.args}) == 1
        return alike and node.op in ("hstack", "table")


def _detail(node: Node) -> Hashable:
    """What nodes must share to be written as one."""
    if node.op == "symbol":
        return node.detail.family
    if node.op == "slice":
        return tuple(
            own == whole for own, whole in zip(node.shape, node.args[0].shape, strict=True)
        )
    if node.op in ("table", "hstack"):
        return node.shape
    if node.op in ("gram", "ratio", "energy"):
        return node.args[0].is_complex
    return None if node.op in ("number", "data", "identity", "entry") else node.detail


def _distinct(columns: list[Array]) -> int:
    return len(set(zip(*(column.tolist() for column in columns), strict=True)))


def counted(columns: list[Array]) -> Array:
    """For each row of a table, how many equal rows stand above it."""
    seen: Counter[tuple[int, ...]] = Counter()
    counts = []
    for row in zip(*(column.tolist() for column in columns), strict=True):
        counts.append(seen[row])
        seen[row] += 1
    return np.array(counts)


def deciding(indices: Array, values: Sequence[Hashable]) -> list[int]:
    """The fewest columns of `indices` that determine the value in each row."""
    rows, width = indices.tolist(), indices.shape[1]
    for chosen in (x for size in range(width) for x in combinations(range(width), size)):
        seen: dict[tuple[int, ...], Hashable] = {}
        pairs = zip(rows, values, strict=True)
        if all(seen.setdefault(tuple(row[k] for k in chosen), x) == x for row, x in pairs):
            return list(chosen)
    return list(range(width))
