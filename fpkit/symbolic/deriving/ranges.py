"""Letters for indices, and formulas for the values that they take. Each is checked on all rows."""

import operator
from collections.abc import Hashable, Iterator
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np
import sympy as sp

from fpkit.linalg import Array
from fpkit.symbolic.deriving.names import Names
from fpkit.symbolic.deriving.nodes import SymbolFamily
from fpkit.symbolic.deriving.patterns import Indices, deciding
from fpkit.symbolic.families import Limit
from fpkit.symbolic.translating.bindings import given_indices

#: Letters that papers use together, for one range.
_PAIRS = ("kj", "ℓi", "nm", "pq", "tu", "rs", "vw")
_PARTNERS = {pair[side]: pair[1 - side] for pair in _PAIRS for side in (0, 1)}
_COMPARISONS = {sp.Ne: operator.ne, sp.Lt: operator.lt, sp.Gt: operator.gt}
_COMPARISONS |= {sp.Le: operator.le, sp.Ge: operator.ge}
#: Stands for an index until it has its letter.
_NEW = sp.Dummy("new", integer=True)


class Context(NamedTuple):
    """The indices around a place in a formula, with a row for each of their values."""

    letters: tuple[sp.Symbol, ...] = ()
    values: Array = np.zeros((1, 0), int)

    def take(self, rows: Array | list[int]) -> "Context":
        return Context(self.letters, self.values[rows])


class IndexRanges:
    def __init__(self, names: Names) -> None:
        self.names = names
        self.spans: dict[sp.Symbol, range] = {}
        self.sets: dict[sp.IndexedBase, Array] = {}  # of truth values; the last axis is the member
        self.tables: dict[sp.IndexedBase, Array] = {}
        self.sizes: dict[sp.IndexedBase, Array] = {}  # tables that are never printed
        self.written: dict[sp.IndexedBase, sp.Basic] = {}  # each set and table, with indices
        self.habits: dict[Hashable, sp.Symbol] = {}
        self._adopted: list[sp.Symbol] = []

    def adopt(self, family: SymbolFamily) -> None:
        """Reserve for their ranges the letters that a variable's indices had in SymPy.

        Papers use j, i and m for the others of k, ℓ and n, so those come last.
        """
        members = np.array(list(family.members))
        variable = next(iter(family.members.values())).detail.meaning.variables()[0]
        spans = [range(x.min(), x.max() + 1) for x in members.T] * (len(members) > 1)
        spans += map(range, variable.shape)
        for letters in sorted(given_indices(variable), key=lambda x: [(y in "jim", y) for y in x]):
            for axis, (name, span) in enumerate(zip(letters, spans, strict=False)):
                letter = sp.Symbol("ℓ" if name in ("l", "ell") else name, integer=True)
                if letter.name not in self.names.taken:
                    self.names.taken.add(letter.name)
                    self.spans[letter] = span
                    self.habits.setdefault((family, axis), letter)
                    self._adopted.append(letter)

    def over(
        self, outer: Context, owners: Array, indices: Indices
    ) -> tuple[Context, list[Limit], sp.Basic]:
        """Limits and a condition under which new indices take just these values for each owner."""
        parents, rows, limits, conditions = outer, owners, [], []
        for axis, column in enumerate(indices.values.T):
            member = np.zeros((len(parents.values), column.max() + 1), bool)
            member[rows, column] = True
            span, condition = self._described(parents, member)
            related = [x for x in parents.letters[::-1] if condition.has(x)][:1]
            habit = self.habits.get(indices.origins[axis])
            adopted = sorted(self._adopted, key=lambda x: x != habit)
            wishes = [x.name for x in adopted if self.spans[x] == span]
            wishes += [_PARTNERS.get(x.name) for x in related if not condition.has(sp.Indexed)]
            if habit is not None:
                wishes += next((list(pair) for pair in _PAIRS if habit.name in pair), [habit.name])
            is_cell = axis < len(indices.origins) - 1 and span not in self.spans.values()
            wishes += ["ℓ"] if is_cell else ["k"] * (axis > 0 and not outer.letters)
            letter = self.letter(span, parents.letters, [x for x in wishes if x])
            limits.append((letter, sp.Integer(span[0]), sp.Integer(span[-1])))
            conditions.append(condition.xreplace({_NEW: letter}))
            pairs, rows = np.unique(np.stack([rows, column]), axis=1, return_inverse=True)
            values = np.column_stack([parents.values[pairs[0]], pairs[1]])
            parents, rows = Context((*parents.letters, letter), values), rows.ravel()
        return parents.take(rows), limits, sp.And(*conditions)

    def letter(self, span: range, around: tuple[sp.Symbol, ...], wishes: list[str]) -> sp.Symbol:
        """A letter keeps its range throughout, so that sums need not repeat it."""
        same = [x.name for x, own in self.spans.items() if own == span]
        others = [pair[side] for side in (0, 1) for pair in _PAIRS]
        for name in [*wishes, *same, *(_PARTNERS.get(x, x) for x in same), *others, None]:
            letter = sp.Symbol(name or self.names.fresh("k"), integer=True)
            is_free = name not in self.names.taken
            if letter not in around and (self.spans.get(letter) == span or is_free):
                break
        self.names.taken.add(letter.name)
        self.spans[letter] = span
        return letter

    def among(self, context: Context, rows: list[int]) -> sp.Basic:
        """A condition that holds in just these rows."""
        chosen = np.isin(np.arange(len(context.values)), rows)
        axes = deciding(context.values, chosen.tolist())
        if len(axes) == 1 and np.ptp(own := context.values[rows, axes[0]]) == 0:
            return sp.Eq(context.letters[axes[0]], int(own[0]))
        return sp.Eq(self._table(self.sets, "𝒮", context, axes, chosen), 1)

    def fitted(self, column: Array, context: Context, is_size: bool = False) -> sp.Basic:
        """A formula for a whole number that depends on the indices."""
        if not np.ptp(column):
            return sp.Integer(int(column[0]))
        inward = range(len(context.letters) - 1, -1, -1)
        for axis in inward:
            if np.array_equal(column, context.values[:, axis]):
                return context.letters[axis]
        for axes in (list(x) for size in (1, 2) for x in combinations(inward, size)):
            basis = np.column_stack([context.values[:, axes], np.ones(len(column), int)])
            steps = np.rint(np.linalg.lstsq(basis, column)[0]).astype(int)
            if np.array_equal(basis @ steps, column):
                letters = [*(context.letters[axis] for axis in axes), 1]
                return sp.Add(*(int(a) * x for a, x in zip(steps, letters, strict=True)))
        for axis in inward:
            period = int(column.max()) + 1
            if not np.ptp(shift := (column - context.values[:, axis]) % period):
                return sp.Mod(context.letters[axis] + int(shift[0]), period, evaluate=False)
        axes = deciding(context.values, column.tolist())
        return self._table(self.sizes if is_size else self.tables, "π", context, axes, column)

    def _described(self, parents: Context, member: Array) -> tuple[range, sp.Basic]:
        """A range and a condition on `_NEW`, given which values each parent has."""
        own = range(int(member.any(axis=0).argmax()), member.shape[1])
        if member[:, own.start :].all():
            return own, sp.true
        wider = [self.spans[x] for x in parents.letters[::-1]]
        for span in [*(x for x in wider if x.start <= own.start and own.stop <= x.stop), own]:
            values = np.arange(span.start, span.stop)
            wanted = np.pad(member, [(0, 0), (0, span.stop - own.stop)])[:, span.start :]
            for inside, first in self._known_sets(parents, values):
                for holds, second in self._comparisons(parents, values):
                    if (wanted == (inside & holds)).all():
                        return span, sp.And(first, second)
        axes = deciding(parents.values, [row.tobytes() for row in member])
        found = self._table(self.sets, "𝒦", parents, axes, member)
        return own, sp.Eq(found, 1)

    def _known_sets(self, parents: Context, values: Array) -> Iterator[tuple[Array, sp.Basic]]:
        yield np.array(True), sp.true
        for base, table in self.sets.items():
            for axes in permutations(range(len(parents.letters)), table.ndim - 1):
                letters = [parents.letters[axis] for axis in axes]
                ends = [*(self.spans[letter][-1] for letter in letters), values[-1]]
                if all(end < length for end, length in zip(ends, table.shape, strict=True)):
                    key = [*(parents.values[:, [axis]] for axis in axes), values]
                    yield table[tuple(key)], sp.Eq(base[[*letters, _NEW]], 1)

    def _comparisons(self, parents: Context, values: Array) -> Iterator[tuple[Array, sp.Basic]]:
        yield np.array(True), sp.true
        outer = [(x, parents.values[:, [axis]]) for axis, x in enumerate(parents.letters)]
        for relation, compare in _COMPARISONS.items():
            for letter, column in reversed(outer):
                yield compare(values, column), relation(_NEW, letter)
        for (cell, cells), (user, users) in permutations(outer[:-1], 2):
            holds = (outer[-1][1] != cells) | (values != users)
            yield holds, sp.Or(sp.Ne(outer[-1][0], cell), sp.Ne(_NEW, user))

    def _table(
        self,
        kept: dict[sp.IndexedBase, Array],
        name: str,
        context: Context,
        axes: list[int],
        entries: Array,
    ) -> sp.Indexed:
        """An array of these entries over some of the indices. A row of entries ends in `_NEW`."""
        key = context.values[:, axes]
        lengths = [self.spans[context.letters[axis]].stop for axis in axes]
        table = np.zeros((*lengths, *entries.shape[1:]), entries.dtype)
        table[tuple(key.T)] = entries if axes else entries[0]
        base = next((x for x, known in kept.items() if np.array_equal(known, table)), None)
        if base is None:
            label = sp.Dummy("size") if kept is self.sizes else self.names.fresh(name)
            kept[base := sp.IndexedBase(label)] = table
        letters = [context.letters[axis] for axis in axes]
        self.written.setdefault(base, base[letters] if letters and name != "𝒮" else base.label)
        return base[[*letters, *[_NEW] * (entries.ndim - 1)]]
