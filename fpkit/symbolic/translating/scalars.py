"""SymPy's scalar expressions in CVXPY, for all values of their indices at once."""

import operator
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse
import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.matrices.expressions.matexpr import MatrixElement

from fpkit.caching import cached
from fpkit.errors import DataError, ShapeError
from fpkit.expressions.nodes import reshaped
from fpkit.symbolic.families import Maximum, Minimum, is_matrix, ranging, raw
from fpkit.symbolic.translating.bindings import Definition, check_range
from fpkit.symbolic.translating.elementwise import Elementwise
from fpkit.symbolic.translating.folding import Contractions
from fpkit.symbolic.translating.matrices import Matrices
from fpkit.symbolic.translating.points import (
    Entries,
    Points,
    balanced,
    gathered,
    groups,
    without_reshape,
)
from fpkit.symbolic.translating.scope import Scope, present_value


class Scalars:
    """Translates a scalar into one vector, with an entry for each value of its own indices.

    If `is_holding`, every result is the constant that it is at the variables' present values.
    """

    def __init__(self, scope: Scope, is_holding: bool = False) -> None:
        self.scope, self.is_holding = scope, is_holding
        self.matrices: Matrices = Matrices(self)
        self.elementwise: Elementwise = Elementwise()
        self.contractions = Contractions(self.matrices.length)
        self._done: dict[Hashable, Entries] = {}
        self._open: list[Definition] = []

    def of(self, node: sp.Basic, points: Points) -> Entries:
        own, which = points.distinct(self.scope.symbols(node))
        if (key := (node, own.key())) not in self._done:
            found = self._translate(node, own)
            found = found if isinstance(found, Entries) else Entries.of(found, own.size)
            if self.is_holding:
                found = Entries(present_value(found.source), found.places)
            self._done[key] = found
        return self._done[key].take(which)

    def one(self, node: sp.Basic, at: Points) -> cp.Expression:
        return self.of(node, at).scalar()

    def compact(self, node: sp.Basic, points: Points) -> cp.Expression:
        return self.of(node, points).compact()

    def applied(
        self, body: sp.Basic, argument: sp.Symbol, matrix: cp.Expression, at: Points
    ) -> cp.Expression:
        """A function of one symbol, on each entry of a matrix."""
        if body == argument:
            return matrix
        if not body.has(argument):
            return self.one(body, at)
        parts = [self.applied(part, argument, matrix, at) for part in body.args]
        return self.elementwise.apply(body, parts)

    @contextmanager
    def defining(self, symbol: sp.Basic, definition: Definition) -> Iterator["Scalars"]:
        """The translator for a defined symbol's formula."""
        scalars = self._holding if definition.is_held and not self.is_holding else self
        if any(definition is other for other in scalars._open):
            raise DataError(f"{symbol} is defined by a formula that holds {symbol} itself.")
        scalars._open.append(definition)
        yield scalars
        scalars._open.pop()

    @cached
    def _holding(self) -> "Scalars":
        return Scalars(self.scope, is_holding=True)

    def _translate(self, node: sp.Basic, points: Points) -> Entries | cp.Expression:
        if is_matrix(node):
            return self._lone_entry(node, points)
        for kind, rule in _RULES:
            if isinstance(node, kind):
                return rule(self, node, points)
        return self.elementwise.apply(node, [self.compact(part, points) for part in node.args])

    def _lone_entry(self, node: sp.Basic, points: Points) -> Entries:
        """A matrix where a scalar belongs, which will do if it is 1×1."""
        if (shape := self.matrices.of(node, next(points.each())).shape) != (1, 1):
            raise ShapeError(f"{node} stands where a scalar belongs, but has the shape {shape}.")
        return self._element(raw(MatrixElement, node, sp.S.Zero, sp.S.Zero), points)

    def _symbol(self, node: sp.Basic, points: Points) -> Entries | cp.Expression:
        if node in points.values or node in self.scope.bindings.dimensions:
            return self._numbers(node, points)
        if isinstance(found := self.scope.bindings[node], Definition):
            with self.defining(node, found) as scalars:
                return scalars.of(found.formula, self.scope.inside(node, found, points))
        return self.scope.entries(node, points)

    def _numbers(self, node: sp.Basic, points: Points) -> cp.Expression:
        return cp.Constant(self.scope.numbers(node, points).astype(float))

    def _element(self, node: MatrixElement, points: Points) -> Entries:
        parent, *place = node.args
        i, j = (self.scope.whole(index, points) for index in place)
        own, which = points.distinct(self.scope.symbols(parent))
        parts = []
        for at, rows in zip(own.each(), groups(which), strict=True):
            matrix = self.matrices.of(parent, at)
            for index, length in zip((i, j), matrix.shape, strict=True):
                check_range(parent if parent.is_symbol else "a product", index[rows], length)
            parts.append((rows, Entries(matrix, i[rows] + matrix.shape[0] * j[rows])))
        found = gathered(parts, points.size)
        if found.source.is_complex() and not found.source.is_affine():
            return Entries.of(self.elementwise.real_if_it_is(found.compact()), points.size)
        return found

    def _each(self, function: Callable[[Points], cp.Expression], points: Points) -> cp.Expression:
        parts = [reshaped(function(at), ()) for at in points.each()]
        return parts[0] if len(parts) == 1 else cp.hstack(parts)

    def _trace(self, node: sp.Trace, points: Points) -> cp.Expression:
        if isinstance(matrix := node.args[0], sp.Add):
            return self._add(raw(sp.Add, *(raw(sp.Trace, part) for part in matrix.args)), points)
        real, trace = self.elementwise.real_if_it_is, self.matrices.chains.trace
        return self._each(lambda at: real(trace(matrix, at)), points)

    def _call(self, node: AppliedUndef, points: Points) -> cp.Expression:
        if not callable(function := self.scope.bindings[node]):
            raise DataError(f"{node.func} is a function, so bind it to one, such as cp.huber.")

        def value(at: Points) -> cp.Expression:
            parts = (
                self.matrices.of(x, at) if is_matrix(x) else self.one(x, at) for x in node.args
            )
            return cp.Expression.cast_to_const(function(*parts))

        return self._each(value, points)

    def _add(self, node: sp.Add, points: Points) -> Entries | cp.Expression:
        summands = _rates_joined(self.contractions.in_add(node))
        if len(summands) == 1:
            return self.of(summands[0], points)
        return self.elementwise.apply(node, [self.compact(part, points) for part in summands])

    def _multiply(self, node: sp.Mul, points: Points) -> cp.Expression:
        above, below = [], []
        for factor in _moduli_joined(list(node.args)):
            base, exponent = factor.args if isinstance(factor, sp.Pow) else (factor, sp.S.One)
            if exponent.is_Number and exponent < 0:
                below.append(base if exponent == -1 else raw(sp.Pow, base, -exponent))
            else:
                above.append(factor)
        top, bottom = ([self.compact(x, points) for x in side] for side in (above, below))
        return self.elementwise.quotient(top, bottom)

    def _power(self, node: sp.Pow, points: Points) -> cp.Expression:
        base, exponent = node.args
        if exponent == sp.S.Half and (norms := self._norms(base, points)) is not None:
            return norms
        return self.elementwise.apply(node, [self.compact(part, points) for part in node.args])

    def _norms(self, squares: sp.Basic, points: Points) -> cp.Expression | None:
        """√(Σ |z|²) as a norm, which CVXPY knows to be convex."""
        if isinstance(squares, sp.Trace):
            parts = [self.one(squares, at) for at in points.each()]
            if all(type(part) is cp.quad_over_lin for part in parts):
                norms = [cp.norm(part.args[0], "fro") for part in parts]
                return norms[0] if len(norms) == 1 else cp.hstack(norms)
        if not isinstance(squares, sp.Sum) or not isinstance(body := squares.args[0], sp.Pow):
            return None
        inner, origins = self.scope.expanded(*ranging(squares)[1:], points)
        counts = np.bincount(origins, minlength=points.size)
        if body.exp != 2 or not counts[0] or (counts != counts[0]).any():
            return None
        is_modulus = isinstance(body.base, sp.Abs)
        entries = self.of(body.base.args[0] if is_modulus else body.base, inner).vector()
        if entries.is_complex() and not is_modulus:
            return None
        return cp.norm(reshaped(entries, (int(counts[0]), points.size)), 2, axis=0)

    def _logarithm(self, node: sp.log, points: Points) -> Entries | cp.Expression:
        (argument,), chains = node.args, self.matrices.chains
        if isinstance(argument, sp.Abs) and isinstance(argument.args[0], sp.Determinant):
            argument = argument.args[0]  # a log det is of a positive definite matrix anyway
        if isinstance(argument, sp.Determinant):
            return self._each(lambda at: chains.log_det(argument.args[0], at), points)
        if isinstance(argument, sp.Product) and self.of(argument, points).source.is_nonneg():
            inner, origins = self.scope.expanded(*ranging(argument)[1:], points)
            if origins.size and self.of(argument.args[0], inner).source.is_nonneg():
                return self.of(raw(sp.Sum, raw(sp.log, argument.args[0]), *argument.limits), points)
        powers = [factor.as_base_exp() for factor in sp.Mul.make_args(argument)]
        if any(isinstance(base, sp.Determinant) for base, _ in powers):
            parts = [raw(sp.Mul, exponent, raw(sp.log, base)) for base, exponent in powers]
            return self._add(raw(sp.Add, *parts), points)
        return self.elementwise.apply(node, [self.compact(argument, points)])

    def _rate(self, node: "_LogDetRatio", points: Points) -> cp.Expression:
        chains, (above, below) = self.matrices.chains, node.args

        def value(at: Points) -> cp.Expression:
            found = chains.log_det_ratio(above, below, at)
            return chains.log_det(above, at) - chains.log_det(below, at) if found is None else found

        return self._each(value, points)

    def _cases(self, node: sp.Piecewise, points: Points) -> Entries:
        cases = self.scope.cases(node, points)
        return gathered([(rows, self.of(x, points.take(rows))) for x, rows in cases], points.size)

    def _sum(self, node: sp.Sum, points: Points) -> Entries | cp.Expression:
        if (shorter := self._contracted(node)) is not None:
            return self.of(shorter, points)
        body, limits, condition = ranging(node)
        inner, origins = self.scope.expanded(limits, condition, points)
        parts = [
            _totals(self.of(branch, inner.take(rows)), origins[rows], points.size)
            for branch, rows in self.scope.nonzero(body, inner)
        ]
        total = reduce(operator.add, parts) if parts else cp.Constant(0.0)
        return total if total.is_affine() else self.elementwise.real_if_it_is(total)

    def _contracted(self, node: sp.Basic) -> sp.Basic | None:
        """The sum with one index fewer, if the sum over that is an entry of a matrix product."""
        if not isinstance(node, sp.Sum):
            return None
        (body, *limits), outside, scope = node.args, Points({}), self.scope
        factors = list(sp.Mul.make_args(body))
        for position, factor in enumerate(factors):
            while (shorter := self._contracted(factor)) is not None:
                factors[position] = factor = shorter
        for limit in limits:
            index, *ends = limit
            others = [other for other in limits if other is not limit]
            fixed = all(scope.is_known(x, outside) for x in scope.symbols(sp.Tuple(*ends)))
            if len(ends) != 2 or not fixed or any(index in scope.symbols(x) for x in others):
                continue
            first, last = (scope.one(end, outside) for end in ends)
            pair = [factor for factor in factors if index in scope.symbols(factor)]
            if first == 0 and (entry := self.contractions.in_sum(pair, index, last + 1)):
                rest = [factor for factor in factors if index not in scope.symbols(factor)]
                body = raw(sp.Mul, *rest, entry) if rest else entry
                return raw(sp.Sum, body, *others) if others else body
        return None

    def _reduce(self, node: sp.Basic, points: Points) -> cp.Expression:
        """A product, a minimum or a maximum over indices."""
        body, limits, condition = ranging(node)
        inner, origins = self.scope.expanded(limits, condition, points)
        counts = np.bincount(origins, minlength=points.size)
        if isinstance(node, sp.Product):
            if not origins.size:
                return cp.Constant(1.0)
            entries, starts = self.of(body, inner), np.cumsum(counts) - counts
            ones, factors = Entries.of(cp.Constant(1.0), points.size), []
            for turn in range(counts.max()):
                more, done = np.flatnonzero(counts > turn), np.flatnonzero(counts <= turn)
                parts = [(more, entries.take(starts[more] + turn)), (done, ones.take(done))]
                factors.append(gathered(parts[: 1 + bool(done.size)], points.size).compact())
            return self.elementwise.real_if_it_is(balanced(cp.multiply, factors))
        if not counts.all():
            raise ShapeError(f"{node} runs over no index at all.")
        entries, extreme = self.of(body, inner), cp.min if isinstance(node, Minimum) else cp.max
        vectors = (self.elementwise.real(entries.take(x).vector(), node) for x in groups(origins))
        parts = [extreme(vector) for vector in vectors]
        return parts[0] if len(parts) == 1 else cp.hstack(parts)


class _LogDetRatio(sp.Expr):
    """log det of one matrix, less log det of another."""


def _totals(entries: Entries, owners: np.ndarray, count: int) -> cp.Expression:
    """For each owner, the sum of its entries."""
    source = without_reshape(entries.source)
    if count == 1:
        whole = np.array_equal(np.sort(entries.places), np.arange(source.size))
        return cp.sum(source if whole else entries.vector())
    adds = sparse.csc_array((np.ones(owners.size), (owners, entries.places)), (count, source.size))
    return cp.Constant(adds) @ reshaped(source, (source.size,))


def _moduli_joined(factors: list[sp.Basic]) -> list[sp.Basic]:
    """z conj(z) as |z|²."""
    for factor in factors:
        if isinstance(factor, sp.conjugate | sp.Add) and len(factors) > 1:
            twin = factor.args[0] if isinstance(factor, sp.conjugate) else None
            if twin is None and factor.has(sp.conjugate):
                twin = sp.conjugate(factor)
            if twin != factor and twin in factors:
                rest = list(factors)
                rest.remove(factor)
                rest.remove(twin)
                return [*_moduli_joined(rest), raw(sp.Pow, raw(sp.Abs, twin), sp.Integer(2))]
    return factors


def _rates_joined(summands: list[sp.Basic]) -> list[sp.Basic]:
    """c log det(B + S) and −c log det(B) as one summand."""
    found = []
    for summand in summands:
        factors = sp.Mul.make_args(summand)
        logs = [x for x in factors if isinstance(x, sp.log) and type(x.args[0]) is sp.Determinant]
        if len(logs) == 1:
            weight = sp.Mul(*(factor for factor in factors if factor is not logs[0]))
            found.append((summand, weight, logs[0].args[0].args[0]))
    for first, weight, above in found:
        for second, other, below in found:
            if weight == -other and set(sp.Add.make_args(below)) < set(sp.Add.make_args(above)):
                rate, rest = raw(_LogDetRatio, above, below), list(summands)
                rest.remove(first)
                rest.remove(second)
                return [rate if weight == 1 else raw(sp.Mul, weight, rate), *_rates_joined(rest)]
    return summands


def _number(node: sp.Basic) -> cp.Constant:
    value = complex(node)
    if not np.isfinite(value):
        raise DataError(f"The formula holds {node}. All its numbers must be finite.")
    return cp.Constant(value if value.imag else value.real)


#: In the order in which they are tried. What is not here acts on its arguments entry by entry.
_RULES: list[tuple[Any, Callable[[Scalars, Any, Points], Entries | cp.Expression]]] = [
    (sp.Symbol | sp.Idx | sp.Indexed, Scalars._symbol),
    (sp.AtomicExpr, lambda self, node, points: _number(node)),
    (MatrixElement, Scalars._element),
    (sp.Add, Scalars._add),
    (sp.Mul, Scalars._multiply),
    (sp.Pow, Scalars._power),
    (sp.log, Scalars._logarithm),
    (sp.Trace, Scalars._trace),
    (sp.Sum, Scalars._sum),
    (sp.Product | Minimum | Maximum, Scalars._reduce),
    (sp.Piecewise, Scalars._cases),
    (sp.KroneckerDelta, Scalars._numbers),
    (_LogDetRatio, Scalars._rate),
    (AppliedUndef, Scalars._call),
    (
        sp.Determinant,
        lambda self, node, points: self._each(
            lambda at: self.elementwise.determinant(node, self.matrices.of(node.args[0], at)),
            points,
        ),
    ),
]
