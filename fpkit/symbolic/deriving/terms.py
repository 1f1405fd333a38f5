"""Find the rates and ratios in the solver's spelling, and give each kind its symbols."""

from dataclasses import dataclass, field
from typing import NamedTuple

from fpkit.symbolic.deriving import algebra as al
from fpkit.symbolic.deriving.names import Names
from fpkit.symbolic.deriving.nodes import (
    Index,
    Node,
    SymbolFamily,
    meaning_of,
    nodes_in,
    remembering,
)
from fpkit.symbolic.deriving.patterns import Forms
from fpkit.symbolic.deriving.slopes import sign_of, square_bend


@dataclass(eq=False)
class TermKind:
    """Terms of one form, with the families that were made for them, by purpose.

    The `name` is "rate" for log det(I + Aᴴ B⁻¹ A), "trace" for tr(Aᴴ B⁻¹ A), or "matrix" for
    Aᴴ B⁻¹ A itself. A quotient a / b of scalars is the trace with A = √a.
    """

    name: str
    names: Names
    families: dict[str, SymbolFamily] = field(default_factory=dict)

    def symbol(self, purpose: str, letter: str, role: str, index: Index, meaning: Node) -> Node:
        if purpose not in self.families:
            self.families[purpose] = self.names.family(letter, role)
        return self.families[purpose].define(index, meaning)


class PrintedTerm(NamedTuple):
    kind: TermKind
    place: Index
    A: Node
    B: Node

    @property
    def quotient(self) -> Node | None:
        """The a of a scalar a / b that is not a square."""
        return self.A.args[0] if self.A.op == "power" else None

    @property
    def is_signed(self) -> bool:
        """Whether the numerator may be negative, and so has no root."""
        return self.quotient is not None and sign_of(self.quotient) <= 0

    @property
    def is_simple(self) -> bool:
        """Whether the transforms bound it by a quadratic, rather than its parts in turn."""
        if self.quotient is not None:
            return self.quotient.is_affine and self.B.is_affine and not self.is_signed
        parts = map(al.split, al.summands(meaning_of(self.B)))
        return self.A.is_affine and all(
            sign * square_bend(rest) > 0 for sign, _, rest in parts if rest.variables
        )

    @property
    def is_outer(self) -> bool:
        """Whether it is a quotient of other functions, such as an efficiency."""
        return self.kind.name == "trace" and self.A.is_scalar and not self.is_simple

    def symbol(self, purpose: str, letter: str, role: str, meaning: Node) -> Node:
        """A symbol with this term's indices. Scalars get small letters."""
        letter = letter.lower() if meaning.is_scalar and letter not in "ND" else letter
        return self.kind.symbol(purpose, letter, role, self.place, meaning)


def grams_of(node: Node) -> list[tuple[Node, Node]] | None:
    """Pairs (w, Z) if the node is a constant plus Σ w Z Zᴴ."""
    pairs = []
    for sign, weight, rest in map(al.split, al.summands(meaning_of(node))):
        if rest.variables:
            if sign < 0 or rest.op not in ("gram", "energy") or not rest.args[0].is_affine:
                return None
            pairs.append((weight, rest.args[0]))
    return pairs


class PrintedTerms:
    """`roots` are the given ones with a symbol in place of each term."""

    def __init__(self, roots: list[Node], names: Names) -> None:
        self.names, self.kinds = names, list[TermKind]()
        self.of: dict[Node, PrintedTerm] = {}
        self._parts: dict[tuple[Node, ...], tuple[Node, Node]] = {}
        self._inner, self._maps = TermKind("map", names), dict[Node, Node]()
        marked = remembering(lambda node: self._recognised(node) or self._inside(node))
        self._marked = marked
        roots = list(map(marked, roots))
        self._places: dict[Node, tuple[TermKind, Index]] = {}
        found, forms = [node for node in nodes_in(roots) if node.op == "term"], Forms()
        for rows in forms.grouped(found):
            nodes = [found[row] for row in rows]
            self.kinds.append(kind := TermKind(nodes[0].detail, names))
            self._places |= {
                x: (kind, k) for x, k in zip(nodes, forms.indices_of(nodes), strict=True)
            }
        self._named = remembering(self._with_symbols)
        self.roots = list(map(self._named, roots))

    def _inside(self, node: Node) -> Node:
        return al.rebuilt(node, list(map(self._marked, node.args)))

    def _with_symbols(self, node: Node) -> Node:
        parts = list(map(self._named, node.args))
        if node.op == "table" and node.shape[0] == node.shape[1] and not node.is_affine:
            return self.names.family("J", "defined").define((), al.rebuilt(node, parts))
        if node.op in ("dot", "diag"):
            parts = list(map(self._with_inner_map, parts))
        if node.op != "term":
            return al.rebuilt(node, parts)
        term = PrintedTerm(*self._places[node], *parts)
        if node.args not in self._parts:  # a rate and an SINR may have the same
            letters = "ND" if term.is_outer else "AB"
            above = term.symbol("numerator", letters[0], "defined", term.quotient or term.A)
            above = above if term.quotient is None else al.power(above, 0.5)
            self._parts[node.args] = (
                above,
                term.symbol("denominator", letters[1], "defined", term.B),
            )
        term = PrintedTerm(term.kind, term.place, *self._parts[node.args])
        value = al.ratio(term.A, term.B)
        if node.detail == "rate":
            letter, value = "R", al.log_det(al.add(al.identity(value.shape[0]), value))
        elif node.detail == "trace":
            letter, value = "s" if term.A.is_scalar else "J", al.trace(value)
        else:
            letter = "M"
        if term.is_outer:
            symbol = Node("group", [value])
        else:
            symbol = term.kind.symbol("value", letter, "defined", term.place, value)
        self.of[symbol] = term
        return symbol

    def _with_inner_map(self, node: Node) -> Node:
        """A symbol for a factor whose entries are functions of the variables, as phasors are."""
        if node.op != "table" or node.is_affine:
            return node
        if node not in self._maps:
            self._maps[node] = self._inner.symbol("map", "z", "defined", (len(self._maps),), node)
        return self._maps[node]

    def _term(self, name: str, A: Node, B: Node) -> Node:
        shape = (A.shape[1],) * 2 if name == "matrix" else (1, 1)
        return Node("term", map(self._marked, (A, B)), shape, name, is_hermitian=True)

    def _recognised(self, node: Node) -> Node | None:
        if node.is_affine:
            return None
        if node.op in ("log", "log_det"):
            return self._rate(node.args[0])
        if node.op == "trace" and (parts := _fraction(node.args[0])) is not None:
            return self._term("trace", *parts)
        if node.op == "ratio":
            return self._term("trace" if node.is_scalar else "matrix", *node.args)
        if node.op == "mul" and node.is_scalar:
            sign, weight, rest = al.split(node)
            if (parts := _fraction(rest)) is not None:
                return al.product(al.literal(float(sign)), weight, self._term("trace", *parts))
        return None

    def _rate(self, argument: Node) -> Node | None:
        """log det(C + Aᴴ B⁻¹ A) and log det(C + A Aᴴ), as log det C and a rate."""
        constant = al.add(*(x for x in al.summands(argument) if not x.variables))
        moving = al.add(*(x for x in al.summands(argument) if x.variables))
        if al.is_zero(constant) or al.MINUS in al.factors(constant):
            return None
        offset, (sign, weight, rest) = al.log_det(constant), al.split(moving)
        if moving.is_scalar and moving.op == "mul":  # a last user's denominator is constant
            rest = al.product(rest, *(x for x in al.factors(weight) if al.is_reciprocal(x)))
            weight = al.product(*(x for x in al.factors(weight) if not al.is_reciprocal(x)))
        if sign > 0 and (parts := _fraction(rest, weight)) is not None:
            A, B = parts
            if A.op == "power" and not (A.args[0].is_affine and sign_of(A.args[0]) > 0):
                return None
            if constant.is_scalar:
                B = al.product(constant, B)
            elif al.links(rest)[0].op != "ratio" or len(al.links(rest)) > 1:
                if not al.is_zero(offset):
                    return None
            else:
                A = al.product(A, al.power(constant, -0.5))
            return al.add(offset, self._term("rate", A, B))
        if (signal := _root(moving)) is not None:
            return al.add(offset, self._term("rate", signal, constant))
        return None


def _fraction(node: Node, weight: Node = al.ONE) -> tuple[Node, Node] | None:
    """(A, B) such that Aᴴ B⁻¹ A has the eigenvalues of the weighted node."""
    gain = al.power(weight, 0.5)
    if weight.is_complex:
        return None
    if node.op == "ratio":
        return al.product(gain, node.args[0]), node.args[1]
    if node.op == "dot" and len(node.args) == 2:
        coefficient, quotient = sorted(node.args, key=lambda part: bool(part.variables))
        if quotient.op == "ratio" and not coefficient.variables:
            return al.product(gain, quotient.args[0], al.power(coefficient, 0.5)), quotient.args[1]
    below = [x.args[0] for x in al.factors(node) if al.is_reciprocal(x)]
    above = al.product(*(x for x in al.factors(node) if not al.is_reciprocal(x)))
    if not (below and above.variables and node.is_scalar) or node.is_complex:
        return None
    if (signal := _root(above)) is not None:
        return al.product(gain, signal), al.product(*below)
    return al.power(al.product(weight, above), 0.5), al.product(*below)


def _root(node: Node) -> Node | None:
    """A with A Aᴴ equal to the node, if that is a sum of grams."""
    if (pairs := grams_of(node)) is None or len(pairs) < len(al.summands(node)):
        return None
    parts = [al.product(al.power(weight, 0.5), factor) for weight, factor in pairs]
    if node.is_scalar:
        parts = [al.transpose(part) if part.shape[1] == 1 else part for part in parts]
    return al.stack(parts, axis=1) if all(x.shape[0] == node.shape[0] for x in parts) else None
