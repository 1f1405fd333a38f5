"""Names for symbols: the user's own, and others that clash with none of them."""

import re
import unicodedata
from collections import defaultdict
from itertools import chain, count

import cvxpy as cp

from fpkit.symbolic.deriving.nodes import Index, Node, SymbolFamily
from fpkit.symbolic.translating.bindings import given_name

#: Combining accents. The first three tell groups apart; the others mark bounds and held values.
TILDE, HAT, CHECK, UNDER, OVER, RING = "\u0303", "\u0302", "\u030c", "\u0332", "\u0304", "\u030a"


def marked(name: str, mark: str) -> str:
    """A name with an accent, which goes on the letter of σ² or W′, or with primes."""
    stem = name if mark.startswith("′") else name.rstrip("²′")
    return unicodedata.normalize("NFC", stem + mark + name[len(stem) :])


class Names:
    """Hands out families, and keeps them in the order in which they were made."""

    def __init__(self) -> None:
        self.families: list[SymbolFamily] = []
        self.taken = {"I"}

    def fresh(self, *letters: str) -> str:
        """The first letter that is free, or else one with an accent or primes."""
        marks = chain(("", TILDE, HAT, CHECK), ("′" * n for n in count(1)))
        names = (marked(letter, mark) for mark in marks for letter in letters)
        name = next(name for name in names if name not in self.taken)
        self.taken.add(name)
        return name

    def family(self, letters: str | tuple[str, ...], role: str, note: str = "") -> SymbolFamily:
        return self.exactly(
            self.fresh(*[letters] if isinstance(letters, str) else letters), role, note
        )

    def exactly(self, name: str, role: str, note: str = "") -> SymbolFamily:
        self.taken.add(name)
        self.families.append(SymbolFamily(name, role, note))
        return self.families[-1]

    def of_leaves(self, leaves: list[cp.Expression], turns: dict[int, int]) -> dict[int, Node]:
        """A symbol for each variable, parameter and named constant, under the leaf's id.

        Variables share a letter only if they move in the same one of the `turns`.
        """
        groups: dict[tuple, dict[object, list[cp.Expression]]] = defaultdict(dict)
        for leaf in sorted(leaves, key=lambda leaf: given_name(leaf) is None):
            name = given_name(leaf)
            stem, digits = _parsed(name) if name is not None else (None, (leaf.shape,))
            turn = (turns[leaf.id], leaf.is_complex()) if isinstance(leaf, cp.Variable) else None
            kind = _role(leaf), (leaf.size == 1, turn), stem, len(digits) if stem else digits
            key = (name, _bytes(leaf)) if isinstance(leaf, cp.Constant) else id(leaf)
            groups[kind].setdefault(key, []).append(leaf)
        self.taken |= {name for leaf in leaves if (name := given_name(leaf))}
        symbols, used = dict[int, Node](), {"I"}
        for (role, _, stem, _), members in groups.items():
            copies = sorted(members.values(), key=lambda same: getattr(same[0], "id", 0))
            name, indices = self._name_and_indices([same[0] for same in copies], stem, used)
            family = self.exactly(name, role)
            used.add(name)
            for index, same in zip(indices, copies, strict=True):
                symbols |= dict.fromkeys(map(id, same), leaf_symbol(family, index, same[0]))
        return symbols

    def _name_and_indices(
        self, leaves: list[cp.Expression], stem: str | None, used: set[str]
    ) -> tuple[str, list[Index]]:
        counted: list[Index] = [(k,) for k in range(len(leaves))]
        if stem is None:
            letters = "XVWF" if isinstance(leaves[0], cp.Variable) else "CDEM"
            return self.fresh(*letters if leaves[0].ndim > 1 else letters.lower()), counted
        names = [given_name(leaf) or "" for leaf in leaves]
        name = names[0] if len(leaves) == 1 else stem
        is_free = name and name not in used and (name in names or name not in self.taken)
        digits = [_parsed(name)[1] for name in names]
        if any(len(x) > 1 and x[0] == "0" for row in digits for x in row):
            digits = [tuple("".join(row)) for row in digits]  # H00, H01, H10
        indices = [tuple(map(int, row)) for row in digits]
        usable = len(set(indices)) == len(leaves) and len(set(map(len, indices))) == 1
        usable = usable and max(chain(*indices), default=0) < 10 * len(leaves) + 100
        return name if is_free else self.fresh(name or "X"), indices if usable else counted


def leaf_symbol(family: SymbolFamily, index: Index, leaf: cp.Expression) -> Node:
    """A symbol that stands for a CVXPY expression; a vector is a column."""
    rows = (*leaf.shape, 1)[0]
    like = Node("leaf", (), (rows, leaf.size // rows), is_complex=leaf.is_complex())
    like.variables = frozenset(variable.id for variable in leaf.variables())
    like.is_affine = leaf.is_affine()
    if leaf.ndim > 2:
        leaf = cp.reshape(leaf, like.shape, order="F")
    return family.symbol(index, leaf, like)


def _role(leaf: cp.Expression) -> str:
    if isinstance(leaf, cp.Constant):
        return "data"
    return "variable" if isinstance(leaf, cp.Variable) else "parameter"


def _bytes(constant: cp.Constant) -> tuple[tuple[int, ...], bytes]:
    value = constant.value
    return constant.shape, (value.toarray() if hasattr(value, "toarray") else value).tobytes()


def _parsed(name: str) -> tuple[str, tuple[str, ...]]:
    """W3, V_1 and H[0, 2] as a stem and numbers."""
    match = re.fullmatch(r"(.*?[^\d_,\[\](){} ])([_\[({]*[0-9][0-9_,\[\](){} ]*)", name, re.DOTALL)
    return (match[1], tuple(re.findall("[0-9]+", match[2]))) if match else (name, ())
