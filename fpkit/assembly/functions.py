"""The compiler's rules for outer functions."""

from functools import partial

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.power import Power, PowerApprox
from cvxpy.atoms.geo_mean import GeoMean, GeoMeanApprox
from cvxpy.atoms.pnorm import Pnorm, PnormApprox

from fpkit.assembly.compiler import Compiler, Rule, Unsupported
from fpkit.assembly.forms import Form, joined, total
from fpkit.expressions.jacobians import numbered, reduced_entries
from fpkit.expressions.nodes import is_zero
from fpkit.expressions.vetted import SCALAR_ATOMS
from fpkit.linalg import Array
from fpkit.program.operations import (
    Antilogarithm,
    Eigenvalues,
    Extremum,
    Function,
    Norm,
    PositivePart,
    SoftMaximum,
)


def _function(compiler: Compiler, name: str | float, form: Form) -> Form:
    return compiler.builder.entrywise(Function(name), form)


def _scalar_function(compiler: Compiler, node: cp.Expression) -> Form:
    record, (argument,) = SCALAR_ATOMS[type(node)], node.args
    if argument.is_complex():
        raise Unsupported(node)
    if record.bend and not record.direction:
        compiler.require_smooth(argument)
    return _function(compiler, record.name, compiler.of(argument))


def _log(compiler: Compiler, node: cp.Expression) -> Form:
    """log(c + x) is taken as log c + log1p(x / c), which keeps the digits of a small x."""
    form = compiler.of(node.args[0]).real()
    if (
        form.constant is None
        or form.constant.real.min() <= 0
        or not compiler.builder.is_nonneg(form)
    ):
        return _function(compiler, "log", form)
    level = form.constant.real
    share = total([form, Form.known(-level)]).times(1 / level)
    return total([_function(compiler, "log1p", share), Form.known(np.log(level))])


def even(compiler: Compiler, node: cp.Expression) -> Form:
    """The argument of a square or a norm."""
    if node.is_complex():
        compiler.require_smooth(node)
    return compiler.of(node)


def _squared(compiler: Compiler, node: cp.Expression) -> Form:
    """|node|², entry by entry."""
    return compiler.builder.square(_one_sided(compiler, node) or even(compiler, node))


def _one_sided(compiler: Compiler, node: cp.Expression) -> Form | None:
    """The modulus of a positive or a negative part, for a function that is smooth at its zero."""
    while type(node) is NegExpression:
        node = node.args[0]
    if type(node) not in (cp.maximum, cp.minimum) or len(node.args) != 2:
        return None
    for zero, other in (node.args, node.args[::-1]):
        if is_zero(zero):
            sign = 1.0 if type(node) is cp.maximum else -1.0
            return compiler.builder.entrywise(
                PositivePart(), compiler.spread(other, node).real().times(sign)
            )
    return None


def _power(compiler: Compiler, node: cp.Expression) -> Form:
    base, exponent = node.args[0], float(node.p.value)
    if exponent in (0, 1):
        return compiler.of(base) if exponent else Form.known(np.ones(node.size))
    if exponent > 0 and exponent % 2 == 0:
        is_modulus = type(base) is cp.abs
        if base.is_complex() or not (is_modulus or base.is_nonneg() or np.log2(exponent) % 1 == 0):
            raise Unsupported(node)
        square = _squared(compiler, base.args[0] if is_modulus else base)
        return square if exponent == 2 else _function(compiler, exponent / 2, square)
    if base.is_complex():
        raise Unsupported(node)
    if exponent > 1 and base.is_nonneg() and (part := _one_sided(compiler, base)):
        return _function(compiler, exponent, part)
    if exponent < 0 or (exponent > 1 and not compiler.tree.is_affine(base)):
        compiler.require_nonneg(base)
    return _function(compiler, exponent, compiler.of(base))


def _squares(compiler: Compiler, node: cp.Expression) -> Form:
    (base, divisor), groups = node.args, reduced_entries(node)
    base = base.args[0] if type(base) is cp.abs else base
    squares = _squared(compiler, base).take(groups).summed(groups.shape[1])
    if not compiler.tree.is_constant(divisor):
        compiler.require_nonneg(divisor)
    return compiler.divide(squares, compiler.of(divisor))


def _norms(compiler: Compiler, node: cp.Expression, groups: Array) -> Form:
    """The Euclidean norms of these groups of entries. That of one real entry is a kink.

    A kink adds constraints. In a problem that has none, variables are held at zero more cheaply.
    """
    form = ((groups.shape[1] > 1 and _one_sided(compiler, node)) or even(compiler, node)).take(
        groups
    )
    if (
        groups.shape[1] > 1
        or not form.is_real
        or (_is_variable(form) and not compiler.has_constraints)
    ):
        return compiler.builder.apply(Norm(), (), (form, groups.shape))
    both = joined([form, form.times(-1.0)])
    return extremum(compiler, -1, both, numbered((form.size, 2)))


def _is_variable(form: Form) -> bool:
    return len(form.addresses) == 1 and form.constant is None and not form.depth


def _moduli(compiler: Compiler, node: cp.Expression) -> Form:
    return _norms(compiler, node.args[0], numbered((node.args[0].size, 1)))


def _norm(compiler: Compiler, node: cp.Expression) -> Form:
    groups, p = reduced_entries(node), float(node.p)
    if p == 2:
        return _norms(compiler, node.args[0], groups)
    if p > 1:
        powers = _function(compiler, p / 2, _squared(compiler, node.args[0]))
    elif node.args[0].is_complex():
        raise Unsupported(node)
    else:
        powers = _function(compiler, p, compiler.of(node.args[0]))
    return _function(compiler, 1 / p, powers.take(groups).summed(groups.shape[1]))


def _norm1(compiler: Compiler, node: cp.Expression) -> Form:
    groups = reduced_entries(node)
    return _moduli(compiler, node).take(groups).summed(groups.shape[1])


def _norm_inf(compiler: Compiler, node: cp.Expression) -> Form:
    form, groups = even(compiler, node.args[0]), reduced_entries(node)
    if form.is_real:
        both = joined([form, form.times(-1.0)])
        return extremum(compiler, -1, both, np.hstack([groups, groups + form.size]))
    return _function(compiler, 0.5, extremum(compiler, -1, compiler.builder.square(form), groups))


def extremum(compiler: Compiler, sense: int, form: Form, groups: Array) -> Form:
    if groups.shape[1] == 1:
        return form.take(groups)
    entries, builder = form.take(groups).real(), compiler.builder
    if sense < 0 or not (form.depth and builder.is_nonneg(entries)) or has_zeros(entries):
        return builder.apply(Extremum(sense), (), (entries, groups.shape))
    least = builder.apply(Extremum(1), (), (compiler.logarithm(entries), groups.shape))
    return builder.entrywise(Antilogarithm(), least)


def has_zeros(form: Form) -> bool:
    return not (form.factors.any(axis=0) | (form.constant is not None and form.constant != 0)).all()


def _reduced(sense: int, compiler: Compiler, node: cp.Expression) -> Form:
    return extremum(compiler, sense, compiler.of(node.args[0]), reduced_entries(node))


def _entrywise(sense: int, compiler: Compiler, node: cp.Expression) -> Form:
    arguments = joined([compiler.spread(argument, node) for argument in node.args])
    return extremum(compiler, sense, arguments, numbered((node.size, len(node.args))))


def _log_sum_exp(compiler: Compiler, node: cp.Expression) -> Form:
    groups = reduced_entries(node)
    return compiler.builder.apply(
        SoftMaximum(), (), (compiler.of(node.args[0]).take(groups), groups.shape)
    )


def _geometric_mean(compiler: Compiler, node: cp.Expression) -> Form:
    weights = np.array(node.w, float)
    if weights.size != node.args[0].size or node.size > 1 or not weights.all():
        raise Unsupported(node)
    logarithms = _function(compiler, "log", compiler.of(node.args[0]))
    return _function(compiler, "exp", logarithms.times(weights).summed(weights.size))


def _divergence(compiler: Compiler, node: cp.Expression) -> Form:
    """x log(x / y), as a rate over a variable bandwidth has it."""
    x, y = (compiler.spread(argument, node) for argument in node.args)
    compiler.require_smooth(node if type(node) is cp.kl_div else node.args[0])
    compiler.require_nonneg(node.args[1])
    entropy = compiler.multiply(x, _function(compiler, "log", compiler.divide(x, y)))
    return total([entropy, x.times(-1.0), y]) if type(node) is cp.kl_div else entropy


def eigenvalues(compiler: Compiler, matrix: cp.Expression) -> Form:
    return compiler.builder.apply(Eigenvalues(), matrix.shape[:1], compiler.square_matrix(matrix))


def _extreme_eigenvalue(sense: int, compiler: Compiler, node: cp.Expression) -> Form:
    values = eigenvalues(compiler, node.args[0])
    return extremum(compiler, sense, values, numbered((1, values.size)))


RULES: dict[type, Rule] = {
    **dict.fromkeys(SCALAR_ATOMS, _scalar_function),
    cp.log: _log,
    Power: _power,
    PowerApprox: _power,
    cp.quad_over_lin: _squares,
    cp.abs: _moduli,
    Pnorm: _norm,
    PnormApprox: _norm,
    cp.norm1: _norm1,
    cp.norm_inf: _norm_inf,
    cp.min: partial(_reduced, 1),
    cp.max: partial(_reduced, -1),
    cp.minimum: partial(_entrywise, 1),
    cp.maximum: partial(_entrywise, -1),
    cp.log_sum_exp: _log_sum_exp,
    GeoMean: _geometric_mean,
    GeoMeanApprox: _geometric_mean,
    cp.rel_entr: _divergence,
    cp.kl_div: _divergence,
    cp.lambda_max: partial(_extreme_eigenvalue, -1),
}
