"""A formula that is written out in full: no index is a letter, and a 1×1 matrix is a scalar."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

Shape = tuple[int, int]
Index = tuple[int, ...]
SCALAR = (1, 1)

_NONE = frozenset[int]()
LINEAR = {"add", "flip", "re", "im", "trace", "entry", "slice", "diag", "diagonal"}
LINEAR |= {"hstack", "vstack", "table"}
PRODUCTS = {"mul", "dot", "hadamard", "kron"}


class Node:
    """An operation on other nodes. Nodes of equal structure are equal.

    `variables` holds the ids of the CVXPY variables that it moves with, and it `is_affine` if it
    is so in each of them by itself. A matrix `is_hermitian` if its form shows that.
    """

    __slots__ = (
        *("_hash", "args", "detail", "is_affine", "is_complex"),
        *("is_hermitian", "is_scalar", "op", "shape", "variables"),
    )

    def __init__(
        self,
        op: str,
        args: Iterable["Node"] = (),
        shape: Shape = SCALAR,
        detail: Any = None,
        is_complex: bool | None = None,
        is_hermitian: bool = False,
    ) -> None:
        self.op, self.args, self.shape, self.detail = op, tuple(args), shape, detail
        variables, is_affine, any_complex = _NONE, op in LINEAR or op in PRODUCTS, False
        for part in self.args:
            any_complex |= part.is_complex
            if part.variables:
                repeats = op in PRODUCTS and not variables.isdisjoint(part.variables)
                is_affine = is_affine and part.is_affine and not repeats
                variables = variables | part.variables if variables else part.variables
        is_complex = any_complex if is_complex is None else is_complex
        self.variables: frozenset[int] = variables
        self.is_affine: bool = is_affine or not variables
        self.is_scalar = shape == SCALAR
        self.is_complex: bool = is_complex and not (is_hermitian and self.is_scalar)
        self.is_hermitian: bool = is_hermitian or (self.is_scalar and not is_complex)
        self._hash = hash((op, self.args, shape, detail))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Node)
            and self._hash == other._hash
            and (self.op, self.detail, self.args) == (other.op, other.detail, other.args)
        )

    @property
    def role(self) -> str:
        return self.detail.family.role if self.op == "symbol" else ""


@dataclass(eq=False)
class SymbolFamily:
    """Symbols that share a letter.

    The `role` says what a member's meaning is. For "variable", "parameter", "data", "opaque" and
    "free" it is a CVXPY expression or an array. For "block" and "defined" it is the node that the
    symbol abbreviates. For "held" it is the node whose present value the symbol keeps.
    """

    name: str
    role: str
    note: str = ""
    members: dict[Index, Node] = field(default_factory=dict)
    nonnegative: set[Index] = field(default_factory=set)  # the variables that are kept so

    def symbol(self, index: Index, meaning: Any, like: Node) -> Node:
        """The member at this index. It is made if it is new, with the shape and kind of `like`."""
        if index not in self.members:
            detail = FamilyMember(self, index, meaning)
            node = Node("symbol", (), like.shape, detail, like.is_complex, like.is_hermitian)
            if self.role != "held":
                node.variables, node.is_affine = like.variables, like.is_affine
            self.members[index] = node
        return self.members[index]

    def define(self, index: Index, meaning: Node) -> Node:
        return self.symbol(index, meaning, meaning)


@dataclass(frozen=True, eq=False)
class FamilyMember:
    family: SymbolFamily
    index: Index
    meaning: Any


def meaning_of(node: Node, once: bool = False) -> Node:
    """What is inside an abbreviation, or a "group", which keeps a term's factors together."""
    while node.role == "defined" or node.op == "group":
        node = node.args[0] if node.args else node.detail.meaning
        if once:
            break
    return node


def nodes_in(roots: Iterable[Node]) -> Iterator[Node]:
    """Each different node once, in the order in which they are read."""
    seen, stack = set(), list(roots)[::-1]
    while stack:
        if (node := stack.pop()) not in seen:
            seen.add(node)
            yield node
            stack.extend(reversed(node.args))


def remembering(function: Callable[[Node], Node]) -> Callable[[Node], Node]:
    known: dict[Node, Node] = {}

    def remembered(node: Node) -> Node:
        if node not in known:
            known[node] = function(node)
        return known[node]

    return remembered
