"""Recognise a weighted sum of rates, traces of ratios and quadratics."""

from collections.abc import Callable
from dataclasses import replace

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.elementwise.power import Power, PowerApprox
from cvxpy.atoms.matrix_frac import MatrixFrac

from fpkit.atoms import Gram, Rates, Ratio, Sinrs, matrix_shape
from fpkit.errors import DataError, FormError
from fpkit.expressions import definite
from fpkit.expressions.data import Recipe
from fpkit.expressions.describe import as_factor, describe
from fpkit.expressions.jacobians import numbered
from fpkit.expressions.linear import Linear, Summand, scatter
from fpkit.expressions.nodes import unbroadcast
from fpkit.linalg import Array, hermitian_part
from fpkit.program.sums.terms import Kind
from fpkit.reading.affine import Affine, Heard
from fpkit.reading.scalars import Denominator, ScalarReader, Unmatched, as_ratio, sign_of
from fpkit.reading.terms import Part, PowerTerms, Term, Terms


class TermReader:
    """Reads sums into `Terms`.

    A sum of another shape raises `Unmatched`, and is left to the general rules. Numerators and the
    factors of grams must be affine, unless the reader takes `any_maps` of the variables.
    """

    def __init__(self, linear: Linear, any_maps: bool = False) -> None:
        self.any_maps = any_maps
        self.linear, self.tree, self.data = linear, linear.tree, linear.data
        self.scalars = ScalarReader(linear)
        self._heard: dict[int, Heard] = {}
        self._denominators: dict[int, tuple[cp.Expression, Denominator]] = {}

    def read(self, *sums: Summand) -> Terms:
        terms = Terms()
        for summand in (part for root in sums for part in self.linear.summands(root)):
            if self.tree.is_constant(summand.node):
                terms.constants.append(self.linear.constant_part(summand, 1))
            elif self.tree.is_affine(summand.node):
                terms.affine.append(summand)
            elif rule := RULES.get(type(summand.node)):
                rule(self, summand, terms)
            else:
                raise Unmatched
        terms.matrix = _merge_traces(terms.matrix)
        return terms

    def try_read(self, *sums: Summand) -> Terms | None:
        try:
            return self.read(*sums)
        except Unmatched:
            return None

    def _trace(self, summand: Summand, terms: Terms) -> None:
        node = summand.node
        quotient = node.args[0] if type(node) is Trace else node
        for _, weight in self._weighted(summand):
            terms.matrix.append(self.matrix_term(Kind.TRACE, weight, quotient))

    def _ratio_entries(self, summand: Summand, terms: Terms) -> None:
        """Weighted entries of a ratio M are tr(C M)."""
        if summand.node.size == 1:
            return self._trace(summand, terms)
        sign, right = self._coefficient_root(summand)
        if sign < 0:
            raise Unmatched
        terms.matrix.append(self.matrix_term(Kind.TRACE, self.data.one, summand.node, right))

    def _gram_entries(self, summand: Summand, terms: Terms) -> None:
        """tr(C X Xᴴ) = ‖Xᵀ conj(R)‖², where C = R Rᴴ."""
        factor = summand.node.args[0]
        if not self.tree.is_affine(factor):
            raise Unmatched
        sign, root = self._coefficient_root(summand)
        entries = numbered(matrix_shape(factor)).T
        squared = Affine(self.linear, factor, entries, self.data.apply(np.conj, root))
        terms.matrix.append(self._energy(sign, self.data.one, squared, summand.node))

    def _squares(self, summand: Summand, terms: Terms) -> None:
        node = summand.node
        if as_ratio(self.tree, node):
            return self._scalar_ratio(summand, terms)
        for sign, weight, squared in self.scalars.energies(summand):
            terms.matrix.append(self._energy(sign, weight, squared, node))

    def _log_det(self, summand: Summand, terms: Terms) -> None:
        node = summand.node
        parts = self._matrix_sum(node.args[0])
        if not any(type(self._core(part)) in (Ratio, Gram) for _, part in parts[1]):
            raise Unmatched
        for _, weight in self._weighted(summand):
            term, constant = self._matrix_rate(node, weight, *parts)
            terms.matrix.append(term)
            if constant is not None:
                offset = self.data.defer(definite.log_determinant, constant, node)
                terms.constants.append(self.data.defer(np.multiply, weight, offset))

    def _log(self, summand: Summand, terms: Terms) -> None:
        """log(c + gain · a / b) = log c + log(1 + (gain / c) · a / b)."""
        node, data = summand.node, self.data
        self._require_positive(summand)
        constant, moving = self.scalars.separate(node.args[0], summand.entries)
        if not moving or (not constant.varies and (constant.value.real <= 0).any()):
            raise Unmatched
        logarithms = data.defer(_positive_log, constant, node)
        terms.constants.append(data.defer(np.multiply, summand.weight, logarithms))
        inner = moving[0]
        if len(moving) == 1 and np.array_equal(inner.owners, np.arange(summand.entries.size)):
            gain = data.apply(np.divide, inner.weight, constant)
            if type(inner.node) is Ratio and inner.node.size == 1:
                self._require_positive(inner)
                for k, (_, weight) in enumerate(self._weighted(summand)):
                    term = self.matrix_term(Kind.RATE, weight, inner.node)
                    terms.matrix.append(self._amplified(term, data.take(gain, k)))
                return
            if type(inner.node) is Sinrs:
                self._require_positive(inner)
                for k, (_, weight) in enumerate(self._weighted(summand)):
                    term = self._user(Kind.RATE, weight, inner.node, inner.entries[k])
                    terms.matrix.append(self._amplified(term, data.take(gain, k)))
                return
            if as_ratio(self.tree, inner.node) or self.tree.is_affine(inner.node):
                self._require_positive(inner)
                return self._quotients(Kind.RATE, summand, inner, gain, terms)
        for k, (entry, weight) in enumerate(self._weighted(summand)):
            _, signal = self.scalars.sum_of_squares(node.args[0], entry, signed=False)
            noise = data.apply(np.reshape, data.take(constant, k), (1, 1))
            terms.matrix.append(Term(Kind.RATE, weight, signal, noise, (), node))

    def _users(self, summand: Summand, terms: Terms) -> None:
        node = summand.node
        kind = Kind.TRACE if type(node) is Sinrs else Kind.RATE
        terms.matrix += [self._user(kind, w, node, k) for k, w in self._weighted(summand)]

    def _user(self, kind: Kind, weight: Recipe, node: Rates, user: int) -> Term:
        data, (received, noise) = self.data, node.args
        self._require_map(received)
        if id(received) not in self._heard:
            self._heard[id(received)] = Heard(self.linear, received)
        rows, first = slice(user * node.antennas, (user + 1) * node.antennas), user * node.streams
        columns, own = np.arange(received.shape[1]), slice(first, first + node.streams)
        parts = columns[own], np.delete(columns, own)
        heard = [Part(data.one, self._heard[id(received)].part(rows, c)) for c in parts if c.size]
        level = data.product(data.take(data.of(noise), user), data.apply(np.eye, node.antennas))
        return Term(kind, weight, (heard[0],), level, tuple(heard[1:]), node)

    def _scalar_ratio(self, summand: Summand, terms: Terms) -> None:
        self._require_positive(summand)
        self._quotients(Kind.TRACE, summand, summand, self.data.one, terms)

    def _quotients(
        self, kind: Kind, outer: Summand, inner: Summand, gain: Recipe, terms: Terms
    ) -> None:
        numerator, denominator = as_ratio(self.tree, inner.node) or (inner.node, cp.Constant(1.0))
        if self.tree.is_affine(numerator) and self.tree.is_affine(denominator):
            terms.power.append(
                PowerTerms(kind, outer.weight, gain, numerator, denominator, inner.entries)
            )
            return
        for k, entry in enumerate(inner.entries):
            constant, signal = self.scalars.sum_of_squares(numerator, entry, signed=False)
            if constant.varies or constant.value.any() or not signal:
                raise Unmatched
            below = self.scalars.sum_of_squares(denominator, entry, signed=True)
            term = Term(kind, self.data.take(outer.weight, k), signal, *below, inner.node)
            terms.matrix.append(self._amplified(term, self.data.take(gain, k)))

    def _matrix_rate(
        self,
        node: cp.Expression,
        weight: Recipe,
        constant: Recipe,
        moving: list[tuple[Recipe, cp.Expression]],
    ) -> tuple[Term, Recipe | None]:
        """log det(D + L M R) = log det D + log det(I + C M), with C = R D⁻¹ L."""
        data, order = self.data, node.args[0].shape[0]
        if not constant.varies and definite.is_singular(constant.value):
            raise Unmatched  # no rate, but a Fisher matrix
        if all(type(part) is Gram for _, part in moving):
            noise, signal = self._denominator(node.args[0], node)
            if any(not part.weight.varies and part.weight.value.real < 0 for part in signal):
                raise Unmatched
            return Term(Kind.RATE, weight, signal, noise, (), node), noise
        gain, quotient = moving[0]
        left = right = identity = data.apply(np.eye, order)
        while type(quotient) is MulExpression and all(arg.ndim == 2 for arg in quotient.args):
            first, second = quotient.args
            if self.tree.is_constant(first):
                left, quotient = data.apply(np.matmul, left, data.of(first)), second
            elif self.tree.is_constant(second):
                right, quotient = data.apply(np.matmul, data.of(second), right), first
            else:
                break
        if len(moving) > 1 or type(quotient) is not Ratio:
            raise Unmatched
        plain = constant is left is right is identity
        root = None if plain else data.defer(_rate_root, constant, left, right, node)
        term = self._amplified(self.matrix_term(Kind.RATE, weight, quotient, root), gain)
        return term, None if plain else constant

    def matrix_term(
        self, kind: Kind, weight: Recipe, quotient: cp.Expression, right: Recipe | None = None
    ) -> Term:
        numerator, denominator = quotient.args
        below = self._denominator(denominator, quotient)
        signal = Part(self.data.one, self._affine(numerator, right))
        return Term(kind, weight, (signal,), *below, quotient)

    def _affine(self, node: cp.Expression, right: Recipe | None = None) -> Affine:
        self._require_map(node)
        return Affine(self.linear, node, None, right)

    def _require_map(self, node: cp.Expression) -> None:
        if not (self.any_maps or self.tree.is_affine(node)):
            raise Unmatched

    def _denominator(self, node: cp.Expression, within: cp.Expression) -> Denominator:
        if id(node) not in self._denominators:
            self._denominators[id(node)] = node, self._read_denominator(node, within)
        return self._denominators[id(node)][1]

    def _read_denominator(self, node: cp.Expression, within: cp.Expression) -> Denominator:
        constant, moving = self._matrix_sum(node, within)
        if all(type(part) is Gram for _, part in moving):
            return constant, tuple(Part(w, self._affine(part.args[0])) for w, part in moving)
        if node.size > 1:
            raise Unmatched
        return self.scalars.sum_of_squares(node, 0, signed=True)

    def _matrix_sum(
        self, root: cp.Expression, denominator_of: cp.Expression | None = None
    ) -> tuple[Recipe, list[tuple[Recipe, cp.Expression]]]:
        """A square matrix as a constant plus scalar multiples of other expressions."""
        data, shape = self.data, matrix_shape(root)
        constants, moving = [], []
        stack = [(data.one, root)]
        while stack:
            weight, node = stack.pop()
            if denominator_of is not None and root.size > 1:
                _refuse_scalar_noise(unbroadcast(node), shape[0], denominator_of)
            if self.tree.is_constant(node):
                constants.append(data.product(weight, data.of(node)))
            elif type(node) is AddExpression and all(
                a.shape == node.shape or a.size == node.size for a in node.args
            ):
                stack.extend([(weight, argument) for argument in reversed(node.args)])
            elif type(node) is not Gram and (scaled := self.linear.scalar_multiple(node)):
                stack.append((data.product(weight, scaled[1]), scaled[0]))
            else:
                moving.append((weight, node))
        total = data.total(constants) if constants else data.apply(np.zeros, shape)
        return total if root.ndim == 2 else data.apply(np.reshape, total, shape), moving

    def _core(self, part: cp.Expression) -> cp.Expression:
        """A matrix without its constant factors."""
        while type(part) is MulExpression and self.tree.is_linear_atom(part):
            part = part.args[int(self.tree.is_constant(part.args[0]))]
        return part

    def _coefficient_root(self, summand: Summand) -> tuple[int, Recipe]:
        """(sign, R) such that the weighted entries of M sum to sign · tr(R Rᴴ M)."""
        node = summand.node
        matrix = self.data.apply(_coefficient, summand.weight, summand.entries, node.shape[0])
        sign = summand.sign if matrix.varies else 1 if np.trace(matrix.value).real >= 0 else -1
        signed = self.data.apply(np.multiply, matrix, sign)
        return sign, self.data.defer(definite.root, signed, "coefficient matrix", node)

    def _energy(self, sign: int, weight: Recipe, squared: Affine, node: cp.Expression) -> Term:
        """± weight · ‖squared‖²; with a plus sign it is a ratio over the identity."""
        identity = self.data.apply(np.eye, squared.shape[0])
        kind = Kind.TRACE if sign > 0 else Kind.PENALTY
        return Term(kind, weight, (Part(self.data.one, squared),), identity, (), node)

    def _amplified(self, term: Term, gain: Recipe) -> Term:
        if gain is self.data.one:
            return term
        signal = tuple(Part(self.data.product(gain, w), factor) for w, factor in term.signal)
        return replace(term, signal=signal)

    def _weighted(self, summand: Summand) -> list[tuple[int, Recipe]]:
        self._require_positive(summand)
        return [(e, self.data.take(summand.weight, k)) for k, e in enumerate(summand.entries)]

    @staticmethod
    def _require_positive(summand: Summand) -> None:
        if sign_of(summand) <= 0:
            raise Unmatched


def _merge_traces(terms: list[Term]) -> list[Term]:
    """Traces with one weight and one denominator are one trace with the numerators side by side."""
    merged: dict[object, Term] = {}
    for term in terms:
        key: object = term
        if term.kind is Kind.TRACE:
            key = term.weight, term.noise, id(term.interference)
        first = merged.setdefault(key, term)
        if first is not term:
            merged[key] = replace(first, signal=first.signal + term.signal)
    return list(merged.values())


def _refuse_scalar_noise(noise: cp.Expression, order: int, within: cp.Expression) -> None:
    """CVXPY adds a scalar to every entry of a matrix, which is never what a noise term means."""
    if noise.size == 1 and not noise.is_zero():
        raise FormError(
            f"Cannot bound {describe(within)}: the scalar {describe(noise)} is added to every "
            f"entry of a {order}×{order} matrix. Write {as_factor(noise)} * np.eye({order})."
        )


def _coefficient(weight: Array, entries: Array, order: int) -> Array:
    return hermitian_part(scatter(weight, entries, order * order).reshape(order, order))


def _rate_root(constant: Array, left: Array, right: Array, node: cp.Expression) -> Array:
    definite.log_determinant(constant, node)
    return definite.root(right @ np.linalg.solve(constant, left), "coefficient matrix", node)


def _positive_log(constants: Array, node: cp.Expression) -> Array:
    if (constants.real <= 0).any():
        raise DataError(
            f"Cannot bound {describe(node)}: the constant beside the ratio must be positive."
        )
    return np.log(constants.real)


RULES: dict[type, Callable[[TermReader, Summand, Terms], None]] = {
    cp.log_det: TermReader._log_det,
    cp.log: TermReader._log,
    Rates: TermReader._users,
    Sinrs: TermReader._users,
    Trace: TermReader._trace,
    MatrixFrac: TermReader._trace,
    Ratio: TermReader._ratio_entries,
    Gram: TermReader._gram_entries,
    DivExpression: TermReader._scalar_ratio,
    cp.quad_over_lin: TermReader._squares,
    Power: TermReader._squares,
    PowerApprox: TermReader._squares,
}
