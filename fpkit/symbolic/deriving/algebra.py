"""Operations on nodes. Each gives the simplest form, so one formula serves scalars and matrices."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from math import prod

import numpy as np

from fpkit.elementwise import SHARED_WITH_SYMPY
from fpkit.linalg import Array
from fpkit.symbolic.deriving.nodes import SCALAR, Node, remembering


@dataclass(frozen=True)
class Numbers:
    """A matrix of the user's that has no name yet. Equal values are one matrix."""

    key: bytes
    meaning: Array = field(compare=False)


def literal(value: complex) -> Node:
    """A number that is printed as it is. There is one node for 1, and one for −1."""
    return _UNITS.get(value) or Node("literal", detail=value, is_complex=isinstance(value, complex))


def is_short(value: complex) -> bool:
    """Whether it can be printed exactly, and briefly."""
    if isinstance(value, complex):
        return value == 1j
    return value in (0, np.log(2)) or (1e-3 <= value < 1e4 and float(f"{value:.3g}") == value)


ZERO, ONE, MINUS, TWO = (Node("literal", detail=value) for value in (0.0, 1.0, -1.0, 2.0))
_UNITS: dict[complex, Node] = {1: ONE, -1: MINUS}


def data(value: Array) -> Node:
    """A matrix of the user's. A 1×1 one is a "number", which may differ from term to term."""
    value = np.ascontiguousarray(value if value.imag.any() else value.real) + 0.0
    first = value[0, 0].item()
    if value.size == 1:
        if isinstance(first, float) and first < 0:
            return negative(Node("number", detail=-first))
        return Node("number", detail=first, is_complex=isinstance(first, complex))
    order = len(value)
    if first and value.shape == (order, order) and np.array_equal(value, first * np.eye(order)):
        return product(data(value[:1, :1]), identity(order))
    return Node("data", (), value.shape, Numbers(value.tobytes(), value), np.iscomplexobj(value))


def value_of(node: Node) -> Array | None:
    """The present value of a number, or of one symbol that stands for numbers."""
    if node.op in ("literal", "number"):
        return np.array([[node.detail]])
    if node.op == "entry" and (whole := value_of(node.args[0])) is not None:
        return whole[node.detail].reshape(SCALAR)
    if node.op == "data" or node.role in ("data", "parameter"):
        value = getattr(node.detail.meaning, "value", node.detail.meaning)
        value = value.toarray() if hasattr(value, "toarray") else value
        return None if value is None else np.reshape(value, node.shape, order="F")
    return None


def identity(order: int) -> Node:
    return ONE if order == 1 else Node("identity", (), (order, order), order, is_hermitian=True)


def zeros(shape: tuple[int, int]) -> Node:
    return ZERO if shape == SCALAR else Node("zeros", (), shape)


def summands(node: Node) -> tuple[Node, ...]:
    return node.args if node.op == "add" else (node,)


def factors(node: Node) -> tuple[Node, ...]:
    return node.args if node.op == "mul" else (node,)


def is_zero(node: Node) -> bool:
    return node.op == "zeros" or (node.op in ("literal", "number") and node.detail == 0)


def is_reciprocal(node: Node) -> bool:
    return node.op == "power" and node.detail == -1


def add(*parts: Node) -> Node:
    kept = [summand for part in parts for summand in summands(part) if not is_zero(summand)]
    if len(kept) < 2:
        return kept[0] if kept else zeros(parts[0].shape) if parts else ZERO
    return Node("add", kept, kept[0].shape, is_hermitian=all(x.is_hermitian for x in kept))


def negative(node: Node) -> Node:
    return add(*(product(MINUS, summand) for summand in summands(node)))


def subtract(left: Node, right: Node) -> Node:
    return add(left, negative(right))


def product(*parts: Node) -> Node:
    """A "mul": a sign, scalars with constants first and divisors last, and one matrix at most."""
    flat = [factor for part in parts for factor in factors(part) if factor is not ONE]
    scalars = [x for x in flat if x.is_scalar]
    if len(flat) > len(scalars):
        *more, last = factors(_chain([x for x in flat if not x.is_scalar]))
        scalars, matrix = (
            ([*scalars, *more, last], []) if last.is_scalar else (scalars + more, [last])
        )
    else:
        matrix = []
    if any(map(is_zero, flat)):
        return zeros(matrix[0].shape) if matrix else ZERO
    kept = (_in_order(scalars) if len(scalars) > 1 else scalars) + matrix
    if len(kept) < 2:
        return kept[0] if kept else ONE
    return Node("mul", kept, kept[-1].shape, is_hermitian=all(x.is_hermitian for x in kept))


def _in_order(scalars: list[Node]) -> list[Node]:
    signs = [MINUS] * (sum(x is MINUS for x in scalars) % 2)
    numbers = [x for x in scalars if x.op == "literal" and x is not MINUS]
    if len(numbers) > 1 and is_short(folded := prod(x.detail for x in numbers)):
        numbers = [literal(folded)]
    others = [x for x in scalars if x.op != "literal"]
    others.sort(key=lambda x: (is_reciprocal(x), bool(x.variables)))
    return signs + [x for x in numbers if x is not ONE] + others


def split(node: Node) -> tuple[int, Node, Node]:
    """(sign, weight, rest), where the weight is the product of the constant scalar factors."""
    if node.op != "mul" and node.variables:
        return 1, ONE, node
    parts = [x for x in factors(node) if x is not MINUS]
    weights = [x for x in parts if x.is_scalar and not x.variables]
    rest = [x for x in parts if x.variables or not x.is_scalar]
    return -1 if MINUS in factors(node) else 1, product(*weights), product(*rest)


def links(node: Node) -> tuple[Node, ...]:
    """The matrices of a product, from left to right."""
    if node.op == "gram":
        return *links(node.args[0]), *links(adjoint(node.args[0]))
    return node.args if node.op == "dot" else (node,)


def _chain(matrices: list[Node]) -> Node:
    matrices = [x for x in matrices if x.op != "identity"] or matrices[:1]
    if len(matrices) == 1:
        return matrices[0]
    chain = [link for matrix in matrices for link in links(matrix)]
    shape, half = (chain[0].shape[0], chain[-1].shape[1]), len(chain) // 2
    if not is_mirrored(chain):
        return Node("dot", chain, shape)
    if len(chain) % 2 == 0:
        return gram(product(*chain[:half]))
    middle, right = chain[half], product(*chain[half + 1 :])
    if middle.op == "inverse":
        return ratio(right, middle.args[0])
    if middle.op == "ratio":
        return ratio(product(middle.args[0], right), middle.args[1])
    if middle.variables and chain[0].op == "data":  # the user conjugated it in NumPy
        chain[half + 1 :] = map(adjoint, reversed(chain[:half]))
    return Node("dot", chain, shape, is_hermitian=middle.is_hermitian)


def is_mirrored(chain: list[Node] | tuple[Node, ...]) -> bool:
    """Whether the links, but for a middle one, are each other's adjoints from both ends."""

    def are_adjoint(left: Node, right: Node) -> bool:
        if left.shape != right.shape[::-1] or left.variables != right.variables:
            return False
        if left.op == right.op == "data":
            return np.array_equal(left.detail.meaning, right.detail.meaning.conj().T)
        return adjoint(left) == right or left == adjoint(right)

    return all(are_adjoint(chain[k], chain[-1 - k]) for k in range(len(chain) // 2))


def flip(node: Node, transposed: bool, conjugated: bool) -> Node:
    transposed, conjugated = transposed and not node.is_scalar, conjugated and node.is_complex
    if not (transposed or conjugated):
        return node
    if node.is_hermitian and transposed and conjugated == node.is_complex:
        return node
    if node.op == "flip":
        return flip(node.args[0], transposed != node.detail[0], conjugated != node.detail[1])
    if node.op == "mul" or (node.op == "dot" and not node.is_scalar):
        parts = node.args[:: -1 if transposed and node.op == "dot" else 1]
        return product(*(flip(part, transposed, conjugated) for part in parts))
    if node.op == "table" and not conjugated:
        return table(list(_grid(node).ravel()), (node.shape[1], node.shape[0]))
    if node.op == "data" and not conjugated:
        return data(node.detail.meaning.T)
    shape = (node.shape[1], node.shape[0]) if transposed else node.shape
    return Node("flip", [node], shape, (transposed, conjugated))


adjoint = partial(flip, transposed=True, conjugated=True)
transpose = partial(flip, transposed=True, conjugated=False)
conjugate = partial(flip, transposed=False, conjugated=True)


def gram(node: Node) -> Node:
    """X Xᴴ."""
    if node.op == "dot" and node.args[-1].op == "hstack":
        return add(*(gram(product(*node.args[:-1], part)) for part in node.args[-1].args))
    if node.shape[0] == 1:
        return energy(node)
    if node.op == "identity":
        return node
    if node.op == "hstack":
        return add(*map(gram, node.args))
    if node.op == "mul":
        return product(*(x if x == ONE else gram(x) for x in node.args if x != MINUS))
    return Node("gram", [node], (node.shape[0],) * 2, is_hermitian=True)


def energy(node: Node) -> Node:
    """The sum of the squared moduli of the entries."""
    if node.op in ("hstack", "vstack", "table"):
        return add(*map(energy, node.args))
    if node.op == "power" and node.detail == 0.5:
        return node.args[0]
    if node.op == "abs":
        return energy(node.args[0])
    if node.op == "flip":
        return energy(node.args[0])
    flips = [x for x in links(node) if x.variables]
    if flips and all(x.op == "flip" and x.detail == flips[0].detail for x in flips):
        node = flip(node, *flips[0].detail)
    return node if node == ONE or is_zero(node) else Node("energy", [node], is_complex=False)


def sandwich(outer: Node, middle: Node) -> Node:
    """X M Xᴴ."""
    if middle.is_scalar:
        return product(middle, gram(outer))
    return product(outer, middle, adjoint(outer))


def ratio(numerator: Node, denominator: Node) -> Node:
    """Aᴴ B⁻¹ A."""
    if numerator.is_scalar:
        return product(energy(numerator), power(denominator, -1))
    order = numerator.shape[1]
    return Node("ratio", [numerator, denominator], (order, order), is_hermitian=True)


def inverse(node: Node) -> Node:
    if node.is_scalar:
        return power(node, -1)
    if node.op == "identity":
        return node
    return Node("inverse", [node], node.shape, is_hermitian=node.is_hermitian)


def power(node: Node, exponent: float) -> Node:
    """Of a scalar, or of a constant positive semidefinite matrix."""
    if exponent == 0:
        return ONE
    if exponent == 1 or node.op == "identity" or (node == ONE and exponent > 0):
        return node
    is_modulus = node.op == "abs" or (node.op == "power" and node.detail == 0.5)
    if (
        exponent == 2
        and not node.is_complex
        and (is_modulus or (node.variables and node.is_affine))
    ):
        return energy(node)
    return Node("power", [node], node.shape, float(exponent), is_hermitian=not node.is_scalar)


def trace(node: Node) -> Node:
    if node.is_scalar:
        return node
    if node.op == "gram":
        return energy(node.args[0])
    if node.op == "mul":
        return product(*node.args[:-1], trace(node.args[-1]))
    return Node("trace", [node], is_hermitian=node.is_hermitian)


def log_det(node: Node) -> Node:
    if node == ONE or node.op == "identity":
        return ZERO
    return Node("log" if node.is_scalar else "log_det", [node], is_complex=False)


def real(node: Node) -> Node:
    if not node.is_complex:
        return node
    return Node("re", [node], node.shape, is_complex=False, is_hermitian=node.is_hermitian)


def function(op: str, *parts: Node) -> Node:
    """A real function, such as "abs", "im", "min", "max" or one of `SHARED_WITH_SYMPY`."""
    if op in ("min", "max"):
        parts = tuple(x for part in parts for x in (part.args if part.op == op else [part]))
        if len(parts) == 1:
            return parts[0]
    return Node(op, parts, parts[0].shape, is_complex=False)


def entrywise(left: Node, right: Node) -> Node:
    return product(left, right) if left.is_scalar else Node("hadamard", [left, right], left.shape)


def diagonal(node: Node) -> Node:
    """A square matrix's diagonal, as a column."""
    return node if node.is_scalar else Node("diagonal", [node], (node.shape[0], 1))


def stack(parts: Iterable[Node], axis: int) -> Node:
    op = ("vstack", "hstack")[axis]
    flat = [x for part in parts for x in (part.args if part.op == op else [part])]
    shape = list(flat[0].shape)
    shape[axis] = sum(part.shape[axis] for part in flat)
    if all(part.is_scalar or part.op == "table" for part in flat):
        entries = np.concatenate(list(map(_grid, flat)), axis).ravel(order="F")
        return table(list(entries), (shape[0], shape[1]))
    return flat[0] if len(flat) == 1 else Node(op, flat, (shape[0], shape[1]))


def table(entries: list[Node], shape: tuple[int, int]) -> Node:
    """A matrix given entry by entry, column by column."""
    return entries[0] if shape == SCALAR else Node("table", entries, shape)


def _grid(node: Node) -> Array:
    return np.array(node.args if node.op == "table" else [node]).reshape(node.shape, order="F")


_BUILDERS: dict[str, Callable[..., Node]] = {
    **{op: partial(function, op) for op in (*SHARED_WITH_SYMPY, "abs", "im", "min", "max")},
    "add": add,
    "mul": product,
    "dot": product,
    "gram": gram,
    "energy": energy,
    "ratio": ratio,
    "inverse": inverse,
    "trace": trace,
    "re": real,
    "log": log_det,
    "log_det": log_det,
}


def rebuilt(node: Node, parts: list[Node]) -> Node:
    """The same operation on other arguments."""
    if tuple(parts) == node.args:
        return node
    if node.op in _BUILDERS:
        return _BUILDERS[node.op](*parts)
    if node.op == "flip":
        return flip(parts[0], *node.detail)
    if node.op == "power":
        return power(parts[0], node.detail)
    is_complex = None if node.is_complex else False
    return Node(node.op, parts, node.shape, node.detail, is_complex, node.is_hermitian)


def rewriting(change: Callable[[Node], Node]) -> Callable[[Node], Node]:
    """A function that applies `change` to each node of a formula, from the leaves up."""

    @remembering
    def rewritten(node: Node) -> Node:
        return change(rebuilt(node, [rewritten(argument) for argument in node.args]))

    return rewritten
