"""Short names for expressions, for use in messages."""

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import BinaryOperator
from cvxpy.atoms.affine.broadcast_to import broadcast_to
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.quad_over_lin import quad_over_lin
from cvxpy.constraints import PSD, Equality, Inequality

from fpkit.cvxpy_private import constant_name
from fpkit.expressions.nodes import is_one

_NAMES = {"MatrixFrac": "matrix_frac", "QuadForm": "quad_form", "PnormApprox": "norm"}
_POWERS = {2.0: "square", 0.5: "sqrt", -1.0: "inv_pos"}


def function_name(node: cp.Expression) -> str:
    """The name under which users call an atom."""
    if isinstance(node, Power):
        return _POWERS.get(float(node.p.value or 0), "power")
    if isinstance(node, quad_over_lin) and is_one(node.args[1]):
        return "sum_squares"
    name = type(node).__name__
    return _NAMES.get(name, name.lower().removesuffix("approx"))


def describe(node: cp.Expression | cp.Constraint, depth: int = 7) -> str:
    """The expression much as it was written, with arrays, long sums and deep parts cut short."""
    if isinstance(node, cp.Constant):
        if name := constant_name(node):
            return name
        if node.shape == ():
            return f"{np.asarray(node.value).item():.4g}"
        return f"<{'×'.join(map(str, node.shape))} array>"
    if not node.args or hasattr(node, "source"):
        return str(node.name())
    if (seen := _as_written(node)) is not node:
        return describe(seen, depth)
    if depth == 0:
        return "…"
    shown = node.args if len(node.args) <= 4 else [*node.args[:2], None, node.args[-1]]
    parts = ["…" if arg is None else describe(arg, depth - 1) for arg in shown]
    if isinstance(node, AddExpression):
        return " + ".join(parts).replace("+ -", "- ")
    if isinstance(node, Inequality | Equality):
        return f" {'<=' if isinstance(node, Inequality) else '=='} ".join(parts)
    if isinstance(node, BinaryOperator):
        right = _bracket(node.args[1], parts[1], AddExpression | BinaryOperator)
        return f"{_bracket(node.args[0], parts[0], AddExpression)} {node.OP_NAME} {right}"
    if isinstance(node, NegExpression):
        return f"-{_bracket(node.args[0], parts[0], AddExpression)}"
    if isinstance(node, PSD):
        return f"{parts[0]} >> 0"
    operand = _bracket(node.args[0], parts[0], AddExpression | BinaryOperator | NegExpression)
    if isinstance(node, index | special_index):
        key = node.get_data()[-1]
        return f"{operand}[{', '.join(map(_subscript, key if type(key) is tuple else [key]))}]"
    name = function_name(node)
    if name == "transpose":
        return f"{operand}.T"
    if name == "power":
        parts.append(describe(node.p))
    return f"{name}({', '.join(parts[:1] if name == 'sum_squares' else parts)})"


def as_factor(node: cp.Expression) -> str:
    """The expression, in brackets if a product would need them."""
    return _bracket(node, describe(node), AddExpression)


def _as_written(node: cp.Expression) -> cp.Expression:
    """Without the broadcasts and reshapes that CVXPY puts around a scalar."""
    while isinstance(node, Promote | broadcast_to) or (type(node) is cp.reshape and node.size == 1):
        node = node.args[0]
    return node


def _bracket(node: cp.Expression, text: str, loose: type) -> str:
    return f"({text})" if isinstance(_as_written(node), loose) else text


def _subscript(key: object) -> str:
    if isinstance(key, slice):
        ends = [key.start, key.stop] + ([] if key.step is None else [key.step])
        return ":".join("" if end is None else str(end) for end in ends)
    return str(key) if isinstance(key, int | np.integer) else "…"
