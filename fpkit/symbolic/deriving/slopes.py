"""How a node moves with its arguments: signs, slopes, curvature and tangents."""

from collections.abc import Callable
from math import prod
from typing import NamedTuple

import numpy as np
import sympy as sp

from fpkit.elementwise import SHARED_WITH_SYMPY
from fpkit.expressions.definite import is_hermitian
from fpkit.symbolic.deriving import algebra as al
from fpkit.symbolic.deriving.nodes import Node, meaning_of

_X = sp.Dummy("x")


class Slope(NamedTuple):
    """The derivative in one argument, as its sign and its size."""

    position: int
    direction: int
    size: Node


def sign_of(node: Node) -> int:
    """+1 or −1 if a scalar keeps that sign, and 0 if that is not known.

    A parameter without a value counts as positive, as it does when it weights a term.
    """
    node = meaning_of(node)
    if node.is_complex:
        return 0
    if node.is_scalar and (bend := square_bend(node)):
        return bend
    if node.op not in ("mul", "add", "power") and (value := al.value_of(node)) is not None:
        return 1 if (value >= 0).all() else -1 if (value <= 0).all() else 0
    if rule := _SIGNS.get(node.op):
        return rule(node)
    return SHARED_WITH_SYMPY[node.op].sign if node.op in SHARED_WITH_SYMPY else _sign_of_leaf(node)


def _sign_of_sum(node: Node) -> int:
    signs = set(map(sign_of, node.args))
    return signs.pop() if len(signs) == 1 else 0


def _sign_of_power(node: Node) -> int:
    """An odd power keeps its base's sign. A denominator is positive, as the solver asks."""
    is_denominator = node.detail < 0 and (node.variables or node.args[0].role == "held")
    return sign_of(node.args[0]) if node.detail % 2 == 1 and not is_denominator else 1


def _sign_of_logarithm(node: Node) -> int:
    """That of a number, or +1 for 1 or I plus nonnegative parts."""
    if node.op == "log" and not node.variables and (value := al.value_of(node.args[0])) is not None:
        return 1 if value.item() >= 1 else -1
    first, *rest = al.summands(node.args[0])
    is_unit = first == al.ONE or first.op == "identity"
    return int(is_unit and all(sign_of(part) > 0 for part in rest))


def _sign_of_leaf(node: Node) -> int:
    if node.role in ("variable", "opaque"):
        own = node.detail
        return int(own.meaning.is_nonneg() or own.index in own.family.nonnegative)
    if node.role in ("block", "held"):
        return sign_of(node.detail.meaning)
    return int(node.role == "parameter")


def _positive_if_its_parts_are(node: Node) -> int:
    return int(all(sign_of(part) > 0 for part in node.args))


_SIGNS: dict[str, Callable[[Node], int]] = {
    "add": _sign_of_sum,
    "mul": lambda node: prod(map(sign_of, node.args)),
    "power": _sign_of_power,
    "term": lambda node: sign_of(node.args[0].args[0]) if node.args[0].op == "power" else 1,
    "trace": lambda node: int(meaning_of(node.args[0]).op == "ratio"),
    **dict.fromkeys(("log", "log_det"), _sign_of_logarithm),
    **dict.fromkeys(
        ("entry", "slice", "flip", "dot", "min", "hadamard"), _positive_if_its_parts_are
    ),
    "max": lambda node: int(any(sign_of(part) > 0 for part in node.args)),
    **dict.fromkeys(("energy", "abs", "ratio"), lambda node: 1),
}


def slopes(node: Node) -> list[Slope] | None:
    """For each argument with variables; None unless the node is a monotone function of scalars.

    Denominators are taken to be positive, as the solver asks of them.
    """
    if not node.is_scalar or node.is_complex or any(x.is_complex for x in node.args):
        return None
    moving = [k for k, argument in enumerate(node.args) if argument.variables]
    if node.op == "add":
        return [Slope(k, 1, al.ONE) for k in moving]
    if node.op == "mul":
        if not (sign := sign_of(al.product(*(x for x in node.args if not x.variables)))):
            return None
        factors = [node.args[k] for k in moving if not al.is_reciprocal(node.args[k])]
        if len(factors) > 1 and not all(sign_of(factor) > 0 for factor in factors):
            return None
        rests = {k: [x for j, x in enumerate(node.args) if j != k] for k in moving}
        return [Slope(k, sign, al.product(al.literal(float(sign)), *rests[k])) for k in moving]
    if (record := SHARED_WITH_SYMPY.get(node.op)) and record.direction:
        return [Slope(0, record.direction, derivative(node.op, node.args[0], record.direction))]
    if node.op == "power" and (node.detail % 2 or node.detail < 0 or sign_of(node.args[0]) > 0):
        size = al.product(al.literal(abs(node.detail)), al.power(node.args[0], node.detail - 1))
        return [Slope(0, 1 if node.detail > 0 else -1, size)]
    return None


def derivative(name: str, argument: Node, sign: int = 1) -> Node:
    """That of one of `SHARED_WITH_SYMPY`, times a sign."""
    return _applied(sign * SHARED_WITH_SYMPY[name].in_sympy(sp, _X).diff(_X), argument)


def _applied(formula: sp.Expr, argument: Node) -> Node:
    """A formula in `_X`, at the argument."""
    if formula == _X or formula.is_number:
        return argument if formula == _X else al.literal(float(formula))
    if isinstance(formula, sp.Pow):
        exponent = int(formula.exp) if formula.exp.is_Integer else float(formula.exp)
        return al.power(_applied(formula.base, argument), exponent)
    parts = [_applied(part, argument) for part in formula.args]
    if isinstance(formula, sp.Add | sp.Mul):
        return al.add(*parts) if formula.is_Add else al.product(*parts)
    if isinstance(formula, sp.cosh):  # which CVXPY lacks
        return al.power(al.add(al.ONE, al.power(al.function("sinh", *parts), 2)), 0.5)
    return al.function(type(formula).__name__, *parts)


def bend_of(node: Node) -> int:
    """+1 for a convex function of one scalar, −1 for a concave one, and 0 for anything else."""
    if node.op == "power":
        return -1 if 0 < node.detail < 1 else 1
    return SHARED_WITH_SYMPY[node.op].bend if node.op in SHARED_WITH_SYMPY else 0


def square_bend(node: Node) -> int:
    """+1 for X Xᴴ, ‖X‖², and X M Xᴴ or its trace with M ⪰ 0; −1 with M ⪯ 0; otherwise 0."""
    if node.op in ("gram", "energy"):
        return int(node.args[0].is_affine)
    return found[0] if (found := _sandwich(node)) else 0


def square_factor(node: Node) -> Node | None:
    """Z, if a node that has a `square_bend` is that sign times Z Zᴴ, or times ‖Z‖²."""
    if node.op in ("gram", "energy"):
        return node.args[0]
    if (found := _sandwich(node)) is None:
        return None
    sign, outer, middle = found
    return al.product(outer, al.power(middle if sign > 0 else al.negative(middle), 0.5))


def _sandwich(node: Node) -> tuple[int, Node, Node] | None:
    """The sign of M, X and M, for X M Xᴴ or its trace with a semidefinite M."""
    if node.op == "re":
        return _sandwich(node.args[0])
    chain = node.args[0] if node.op == "trace" else node
    if chain.op != "dot" or len(chain.args) % 2 == 0:
        return None
    links, half = list(chain.args), len(chain.args) // 2
    for turn in range(len(links) if node.op == "trace" else 1):
        turned = links[turn:] + links[:turn]
        if al.is_mirrored(turned) and (outer := al.product(*turned[:half])).is_affine:
            if (value := al.value_of(middle := turned[half])) is None:
                return (1, outer, middle) if middle.role == "parameter" else None
            if is_hermitian(value):
                low, *_, high = np.linalg.eigvalsh(value)
                rounding = 1e-12 * max(high, -low)
                sign = 1 if low >= -rounding else -1 if high <= rounding else 0
                return (sign, outer, middle) if sign else None
    return None


def tangent(node: Node, held: Callable[[Node], Node]) -> Node | None:
    """The tangent of a quadratic form q(X, X), which is q(X̊, X) + q(X, X̊) − q(X̊, X̊)."""
    if node.is_affine:
        return node
    if node.op in ("gram", "energy") and node.args[0].is_affine:
        now, then = node.args[0], held(node.args[0])
        if node.op == "energy":
            cross = al.real(al.trace(al.product(al.adjoint(then), now)))
            return al.subtract(al.product(al.TWO, cross), held(node))
        cross = al.product(then, al.adjoint(now))
        return al.subtract(al.add(cross, al.adjoint(cross)), held(node))
    if node.op == "dot":
        moving = [k for k, link in enumerate(node.args) if link.variables]
        middle = moving[len(moving) // 2]
        left, right = al.product(*node.args[:middle]), al.product(*node.args[middle:])
        if not (left.is_affine and right.is_affine):
            return None
        crosses = al.product(held(left), right), al.product(left, held(right))
        return al.subtract(al.add(*crosses), held(node))
    lone = sum(bool(part.variables) for part in node.args) == 1
    if node.op in ("add", "re", "im", "trace", "table", "hstack", "vstack") or (
        node.op == "mul" and lone
    ):
        parts = [tangent(part, held) for part in node.args]
        return None if None in parts else al.rebuilt(node, [part for part in parts if part])
    return None
