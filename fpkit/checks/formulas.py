"""A small real CVXPY expression as SymPy formulas, one for each entry."""

from collections.abc import Callable
from functools import partial, reduce

import cvxpy as cp
import numpy as np
import sympy as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm
from sympy.functions.elementary.hyperbolic import HyperbolicFunction, InverseHyperbolicFunction

from fpkit.atoms import Gram, Ratio
from fpkit.expressions.calculus import Values
from fpkit.expressions.jacobians import is_selection, reduced_entries, sources
from fpkit.expressions.nodes import is_power
from fpkit.expressions.vetted import SCALAR_ATOMS
from fpkit.linalg import Array, as_matrix


class NoFormula(Exception):
    """The expression is complex or large, or has an atom without a formula here."""


class Spike(sp.Function):
    """The derivative of `UnitStep`."""


class UnitStep(sp.Function):
    """The derivative of `Ramp`."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return Spike(self.args[0])


class Ramp(sp.Function):
    """max(x, 0), through which every kink is written."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return UnitStep(self.args[0])


#: The most entries in any part of an expression.
_MOST_ENTRIES = 100


def formulas(root: cp.Expression, values: Values, symbols: Array) -> Array:
    """An array of formulas in `symbols`, the point's coordinates. Constants are kept exactly."""
    found: dict[int, Array] = {}

    def of(node: cp.Expression) -> Array:
        if id(node) in found:
            return found[id(node)]
        if node.size > _MOST_ENTRIES or np.iscomplexobj(value := values[node]):
            raise NoFormula
        if not np.isfinite(value).all():
            raise NoFormula
        return _each(lambda number: sp.Rational(float(number)), value)

    for node in values.evaluator.order(root):
        if node.size > _MOST_ENTRIES or node.is_complex():
            raise NoFormula
        if not node.args:
            entries = values.layout.value(node, symbols)
        elif is_power(node, 2) and type(node.args[0]) is cp.abs:  # |x|² has no kink
            entries = of(node.args[0].args[0]) ** 2
        else:
            entries = _atom(node, [*map(of, node.args)])
        found[id(node)] = np.reshape(np.asarray(entries, object), node.shape)
    return of(root)


def _each(function: Callable[..., sp.Expr], *arrays: Array) -> Array:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def _enclosable(formula: sp.Expr) -> sp.Expr:
    """A hyperbolic function or its inverse in the terms that interval arithmetic has."""
    if isinstance(formula, HyperbolicFunction):
        return formula.rewrite(sp.exp, deep=False)
    return (
        formula.rewrite(sp.log, deep=False)
        if isinstance(formula, InverseHyperbolicFunction)
        else formula
    )


def _larger(*parts: sp.Expr) -> sp.Expr:
    return reduce(lambda a, b: b + Ramp(a - b), parts)


def _smaller(*parts: sp.Expr) -> sp.Expr:
    return -_larger(*(-part for part in parts))


def _modulus(x: sp.Expr) -> sp.Expr:
    return Ramp(x) + Ramp(-x)


def _atom(node: cp.Expression, arguments: list[Array]) -> Array:
    kind, first = type(node), arguments[0]
    if is_selection(node):
        entries = np.concatenate([*(a.ravel(order="F") for a in arguments), [sp.S.Zero]])
        return entries[sources(node)].reshape(node.shape, order="F")
    if kind in _ENTRYWISE:
        return _each(lambda *x: _enclosable(_ENTRYWISE[kind](*x)), *arguments)
    if isinstance(node, Power):
        return _each(lambda x: x ** sp.Rational(float(node.p.value)), first)
    if kind is MulExpression:
        return first @ arguments[1]
    if kind is QuadForm:
        return first.ravel() @ arguments[1] @ first.ravel()
    if kind is Gram:
        return as_matrix(first) @ as_matrix(first).T
    if kind is Ratio and arguments[1].size == 1:
        return as_matrix(first).T @ as_matrix(first) / arguments[1].item()
    if kind is cp.log_det and len(first) <= 2:
        return np.asarray(sp.log(sp.Matrix(first).det(method="berkowitz")))
    if kind is cp.quad_over_lin:
        return _reduced(node, first, lambda *x: sum(v**2 for v in x) / arguments[1].item())
    if isinstance(node, Pnorm) and node.p == 2:
        return _reduced(node, first, lambda *x: sp.sqrt(sum(v**2 for v in x)))
    if kind in _REDUCTIONS:
        return _reduced(node, first, _REDUCTIONS[kind])
    raise NoFormula


def _reduced(node: cp.Expression, argument: Array, function: Callable[..., sp.Expr]) -> Array:
    groups = argument.ravel(order="F")[reduced_entries(node)]
    return np.array([function(*group) for group in groups], object).reshape(node.shape, order="F")


_ENTRYWISE: dict[type, Callable[..., sp.Expr]] = {
    AddExpression: sp.Add,
    multiply: sp.Mul,
    DivExpression: lambda a, b: a / b,
    NegExpression: lambda x: -x,
    cp.real: lambda x: x,
    cp.conj: lambda x: x,
    cp.abs: _modulus,
    **{atom: partial(record.in_sympy, sp) for atom, record in SCALAR_ATOMS.items()},
    cp.rel_entr: lambda x, y: x * sp.log(x / y),
    cp.kl_div: lambda x, y: x * sp.log(x / y) - x + y,
    cp.maximum: _larger,
    cp.minimum: _smaller,
}

_REDUCTIONS: dict[type, Callable[..., sp.Expr]] = {
    Sum: sp.Add,
    Trace: sp.Add,
    cp.max: _larger,
    cp.min: _smaller,
    cp.norm1: lambda *x: sp.Add(*map(_modulus, x)),
    cp.norm_inf: lambda *x: _larger(*map(_modulus, x)),
    cp.log_sum_exp: lambda *x: sp.log(sp.Add(*map(sp.exp, x))),
}
