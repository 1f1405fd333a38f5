"""The compiler's rules for terms and for functions of matrices."""

from collections import defaultdict
from collections.abc import Callable

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.matrix_frac import MatrixFrac

from fpkit.assembly.compiler import Compiler, Rule, summed
from fpkit.assembly.forms import Form, joined, total
from fpkit.assembly.stacking import checked_weight
from fpkit.atoms import Gram, Rates, Ratio, Sinrs, matrix_shape
from fpkit.errors import DataError, FormError
from fpkit.expressions.data import Recipe
from fpkit.expressions.definite import root
from fpkit.expressions.describe import describe
from fpkit.expressions.jacobians import numbered
from fpkit.expressions.linear import Linear
from fpkit.expressions.nodes import reshaped
from fpkit.linalg import Array, has_imaginary_part
from fpkit.program.operations import Inverse, LogDet
from fpkit.program.ratios import RatioMatrices, Ratios
from fpkit.program.sums.terms import Kind
from fpkit.reading.affine import Affine
from fpkit.reading.scalars import Unmatched
from fpkit.reading.term_reader import TermReader
from fpkit.reading.terms import Part, Term, Terms


class TermCompiler(Compiler):
    """Reads each rate or trace as the stacks do, and makes it a request for a `Ratios` stage."""

    def __init__(self, linear: Linear, rules: dict[type, Rule], nonneg: Array) -> None:
        super().__init__(linear, rules, nonneg)
        self.reader = TermReader(self.linear, any_maps=True)
        #: The ratios whose denominators are no sums of grams, and so may not be Hermitian.
        self.inverted: list[cp.Expression] = []
        self._roots: dict[object, Form] = {}

    def sum_of(self, terms: Terms) -> Form:
        """A sum of matrix terms that is read already."""
        parts = [self.multiply(self._weight(term), self.term(term)) for term in terms.matrix]
        for summand in terms.affine:
            entries = self.of(summand.node).take(summand.entries)
            parts.append(
                self.multiply(entries, self.recipe(summand.weight)).summed(entries.size).real()
            )
        for constant in map(self.recipe, terms.constants):
            parts.append(constant.summed(constant.size).real())
        return total(parts)

    def term(self, term: Term, operation: Ratios | None = None) -> Form:
        (m, d), data = term.shape, self.tree.data
        signal = joined(
            [self._scaled(self._affine(p.factor), (p.weight,), term) for p in term.signal]
        )
        is_energy = not term.interference and term.kind is not Kind.RATE and operation is None
        if is_energy and term.noise is data.apply(np.eye, m):
            energy = self.builder.square(signal).summed(signal.size)
            return energy.times(-1.0) if term.kind is Kind.PENALTY else energy
        if term.noise not in self._roots:
            noise = data.defer(root, term.noise, "noise matrix", term.node)
            self._roots[term.noise] = self.recipe(noise, noise.varies and m > 1)
        factor = joined([self._roots[term.noise], *self._interference(term, m)])
        operands = (signal, (1, d, m)), (factor, (1, factor.size // m, m))
        return self.builder.apply(
            operation or Ratios(term.kind), (d, d) if operation else (), *operands
        )

    def _weight(self, term: Term) -> Form:
        if term.weight not in self._roots:
            checked = self.tree.data.defer(checked_weight, term.weight, term.node)
            self._roots[term.weight] = self.recipe(checked)
        return self._roots[term.weight]

    def _affine(self, matrix: Affine) -> Form:
        self.require_smooth(matrix.node)
        form = self.of(matrix.node)
        form = form if matrix.entries is None else form.take(matrix.entries.T)
        if matrix.right is None:
            return form
        return self.matmul(form, self.recipe(matrix.right, matrix.right.varies), matrix.shape[1])

    def _scaled(self, form: Form, weights: tuple[Recipe, ...], term: Term) -> Form:
        """The form times the root of the weights' sum."""
        if weights == (self.tree.data.one,):
            return form
        return self.multiply(form, self._amplitude(weights, term))

    def _amplitude(self, weights: tuple[Recipe, ...], term: Term) -> Form:
        if weights not in self._roots:
            self._roots[weights] = self.recipe(
                self.tree.data.defer(_amplitude, term.node, *weights)
            )
        return self._roots[weights]

    def _interference(self, term: Term, height: int) -> list[Form]:
        """The grams' columns. One that is subtracted takes its weight from its equals."""
        parts = [(part, self._affine(part.factor)) for part in term.interference]
        if not any(map(_may_subtract, term.interference)):
            return [self._scaled(form, (part.weight,), term) for part, form in parts]
        weights: dict[bytes, tuple[Recipe, ...]] = defaultdict(tuple)
        keys = [form.keys(height) for _, form in parts]
        for (part, _), own in zip(parts, keys, strict=True):
            for key in own:
                weights[key] += (part.weight,)
        found = []
        for (_, form), own in zip(parts, keys, strict=True):
            alike = defaultdict(list)
            for column, key in enumerate(own):
                if key in weights:
                    alike[weights.pop(key)].append(column)
            for shared, columns in alike.items():
                amplitude = self._amplitude(shared, term)
                if not amplitude.is_known or amplitude.constant:
                    kept = form.take(numbered((height, len(own))).T[columns])
                    found.append(self._scaled(kept, shared, term))
        return found


def _may_subtract(part: Part) -> bool:
    return part.weight.varies or part.weight.value.real < 0


def _amplitude(node: cp.Expression, *weights: Array) -> Array:
    weight, size = np.sum(weights), np.abs(weights).sum()
    if (is_complex := has_imaginary_part(weight, size)) or weight.real < -1e-12 * size:
        raise (FormError if len(weights) == 1 and not is_complex else DataError)(
            f"Cannot bound {describe(node)}: a gram is left with the weight {weight:.4g}, "
            "so it may not be positive definite. Write it as a constant plus grams."
        )
    return np.sqrt(np.array(weight.real if weight.real > 1e-12 * size else 0.0))


def _terms(compiler: TermCompiler, node: cp.Expression) -> Form | None:
    terms = compiler.reader.try_read(compiler.linear.whole(node))
    return None if terms is None else compiler.sum_of(terms)


def _inverse(compiler: Compiler, node: cp.Expression) -> Form:
    inverse = compiler.builder.apply(Inverse(), node.shape, compiler.square_matrix(node))
    return inverse.take(numbered(node.shape))


def _diagonal_sum(form: Form) -> Form:
    order = round(form.size**0.5)
    return form.take(np.arange(order) * (order + 1)).summed(order).real()


def _log_det(compiler: TermCompiler, node: cp.Expression) -> Form:
    return _terms(compiler, node) or compiler.builder.apply(
        LogDet(), (), compiler.square_matrix(node.args[0])
    )


def _trace(compiler: TermCompiler, node: cp.Expression) -> Form:
    if type(node.args[0]) is Ratio and (form := _terms(compiler, node)):
        return form
    return summed(compiler, node)


def _ratio(compiler: TermCompiler, node: cp.Expression) -> Form:
    """Aᴴ B⁻¹ A as a term, or else with any matrix for B, as in a Cramér-Rao bound."""
    (numerator, denominator), is_trace = node.args, node.size == 1
    try:
        term = compiler.reader.matrix_term(Kind.TRACE, compiler.tree.data.one, node)
    except Unmatched:
        pass
    else:
        form = compiler.term(term, None if is_trace else RatioMatrices())
        return form if is_trace else form.take(numbered(node.shape))
    m, columns = matrix_shape(numerator)[0], compiler.of(numerator)
    compiler.inverted.append(node)
    solved = compiler.matmul(_inverse(compiler, reshaped(denominator, (m, m))), columns, m)
    quotient = compiler.builder.product(columns.conjugate(), solved, m)
    return _diagonal_sum(quotient) if is_trace else quotient


def _gram(compiler: Compiler, node: cp.Expression) -> Form:
    factor = node.args[0]
    compiler.require_smooth(factor)
    if node.size == 1:
        return compiler.builder.square(compiler.of(factor)).summed(factor.size)
    rows = compiler.of(factor).take(numbered(matrix_shape(factor)))
    return compiler.builder.product(rows, rows.conjugate(), matrix_shape(factor)[1])


def _users(compiler: TermCompiler, node: Rates) -> Form:
    (received, noise), users, m = node.args, node.size, node.antennas
    compiler.require_smooth(received)
    form, width = compiler.of(received), received.shape[1]
    entries = numbered(received.shape).reshape(users, m, width).mT  # user, column, antenna
    is_own = np.zeros((users, width), bool)
    np.put_along_axis(is_own, node.own_columns, True, axis=1)
    data = compiler.tree.data
    levels = compiler.recipe(data.defer(_noise_roots, data.of(noise), users, m, node))
    others = entries[~is_own].reshape(users, -1) + levels.size
    order = np.hstack([np.arange(levels.size).reshape(users, -1), others])
    operands = (
        (form.take(entries[is_own]), (users, node.streams, m)),
        (joined([levels, form]).take(order), (users, order.shape[1] // m, m)),
    )
    kind = Kind.TRACE if type(node) is Sinrs else Kind.RATE
    return compiler.builder.apply(Ratios(kind), (), *operands)


def _noise_roots(noise: Array, users: int, antennas: int, node: cp.Expression) -> Array:
    if noise.min() < 0:
        raise DataError(
            f"The noise of {describe(node)} is {noise.min():.4g}; it must not be negative."
        )
    return (np.sqrt(np.broadcast_to(noise, users))[:, None, None] * np.eye(antennas)).ravel()


RULES: dict[type, Callable[[TermCompiler, cp.Expression], Form]] = {
    cp.log_det: _log_det,
    cp.tr_inv: lambda c, node: _diagonal_sum(_inverse(c, node.args[0])),
    Trace: _trace,
    Ratio: _ratio,
    MatrixFrac: _ratio,
    Gram: _gram,
    Rates: _users,
    Sinrs: _users,
}
