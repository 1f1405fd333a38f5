"""Products of matrices, with the grams, ratios and rates in them written as fpkit's atoms."""

import operator
from collections import Counter
from collections.abc import Iterator
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import sympy as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import multiply

from fpkit.atoms import Gram, Ratio, gram, rate, ratio
from fpkit.errors import DataError, FormError, ShapeError
from fpkit.expressions import definite
from fpkit.expressions.nodes import real_part, reshaped, unbroadcast
from fpkit.linalg import dense
from fpkit.symbolic.families import Lone, is_matrix, raw
from fpkit.symbolic.translating.points import Points, groups
from fpkit.symbolic.translating.sampler import Sampler
from fpkit.symbolic.translating.translators import MatrixTranslator

#: From this many summands on, grams that share a channel are joined.
_MANY_GRAMS = 32


class ChainLink(NamedTuple):
    """One factor of a product."""

    node: sp.Basic
    transposed: bool = False
    conjugated: bool = False
    inverted: bool = False


def is_fixed(node: cp.Expression) -> bool:
    return node.is_constant() and not node.parameters()


def links_of(node: sp.Basic) -> tuple[list[sp.Basic], list[ChainLink]]:
    """A product's scalar factors, and its matrices from left to right."""
    if not is_matrix(node):
        return [node], []
    if (modulus := _modulus(node)) is not None:
        return modulus, [ChainLink(sp.Identity(1))]
    if isinstance(node, sp.Mul):
        parts = [links_of(factor) for factor in node.args]
        links = [x for part in parts for x in part[1]]
        return [x for part in parts for x in part[0]], _with_grams_inverted(links)
    if isinstance(node, sp.Adjoint | sp.Transpose | sp.adjoint | sp.transpose):
        conjugates = isinstance(node, sp.Adjoint | sp.adjoint)
        scalars, links = links_of(node.args[0])
        flipped = [
            x._replace(transposed=not x.transposed, conjugated=x.conjugated != conjugates)
            for x in reversed(links)
        ]
        return [sp.conjugate(x) if conjugates else x for x in scalars], flipped
    if isinstance(node, sp.MatPow) and node.exp.is_Integer and node.exp != 0:
        scalars, links = (
            links_of(node.base) if node.exp > 0 else ([], [ChainLink(node.base, inverted=True)])
        )
        return scalars * abs(node.exp), links * abs(node.exp)
    return [], [ChainLink(node)]


def _modulus(node: sp.Basic) -> list[sp.Basic] | None:
    """The scalar factors of |X Y|, or of its power, which SymPy writes as √(X X*) √(Y Y*)."""
    product, exponent = node.args if isinstance(node, sp.MatPow) else (node, sp.S.One)
    if not isinstance(product, sp.MatMul):
        return None
    factors = []
    for root in (x for x in product.args if x.is_Matrix):
        is_root = isinstance(root, sp.MatPow) and root.exp == sp.S.Half and root.base.is_MatMul
        if not is_root or root.base.args[1:] != (root.base.args[0].conjugate(),):
            return None
        factors.append(root.base.args[0])
    if not factors[0].rows == factors[-1].cols == 1:
        return None
    modulus = raw(sp.Abs, raw(Lone, raw(sp.MatMul, *factors), sp.S.Zero, sp.S.Zero))
    scalars = [x**exponent for x in product.args if not x.is_Matrix]
    return [*scalars, modulus if exponent == 1 else raw(sp.Pow, modulus, exponent)]


def _with_grams_inverted(links: list[ChainLink]) -> list[ChainLink]:
    """SymPy writes (X Xᴴ)⁻¹ as X⁻ᴴ X⁻¹ if X is square, and likewise for a product X."""

    def inverted(link: ChainLink) -> sp.Basic:
        flip = sp.Adjoint if link.conjugated else sp.Transpose
        return raw(flip, link.node) if link.transposed else link.node

    def are_mirrored(left: ChainLink, right: ChainLink) -> bool:
        if not (left.inverted and right.inverted) or inverted(left) == inverted(right):
            return False
        ours, theirs = (links_of(inverted(link))[1] for link in (left, right))
        return [x.node for x in ours] == [x.node for x in reversed(theirs)]

    for stop in range(1, len(links)):
        pairs = zip(reversed(links[:stop]), links[stop:], strict=False)
        if reach := [*(are_mirrored(*pair) for pair in pairs), False].index(False):
            factors = map(inverted, reversed(links[stop - reach : stop + reach]))
            gram = ChainLink(raw(sp.MatMul, *factors), inverted=True)
            return [*links[: stop - reach], gram, *_with_grams_inverted(links[stop + reach :])]
    return links


class Chains:
    def __init__(self, matrices: MatrixTranslator) -> None:
        self.matrices, self.sampler = matrices, Sampler(trusting=True)
        self._done: dict[tuple[object, ...], cp.Expression] = {}

    def product(self, node: sp.Basic, at: Points) -> cp.Expression:
        scalars, links = links_of(node)
        if links == [ChainLink(node)]:
            return self._fractional_power(node, at)
        return self._scaled(scalars, self._chain(links, at), at)

    def trace(self, node: sp.Basic, at: Points) -> cp.Expression:
        """Under a trace the factors may stand in any cyclic order."""
        scalars, links = links_of(node)
        if len(links) == 1 and links[0].inverted and not links[0].conjugated:
            total = self._trace_of_inverse(links[0].node, at)
        elif (parts := self._fraction(links, at, factorise=False)) is None:
            turn = max(_turns(links), key=lambda turn: len(self._ratio_in(turn, at)))
            matrix = self._chain(turn, at)
            total = reshaped(matrix, ()) if matrix.size == 1 else cp.trace(matrix)
            total = _real_trace(matrix) if total.is_real() and matrix.is_complex() else total
        else:
            total = cp.sum_squares(parts[0]) if parts[1] is None else _real_trace(ratio(*parts))
        return self._scaled(scalars, total, at)

    def log_det(self, node: sp.Basic, at: Points) -> cp.Expression:
        """det(I + P Q) = det(I + Q P), so here too the factors may turn."""
        summands = node.args if isinstance(node, sp.Add) else ()
        others = [part for part in summands if not isinstance(part, sp.Identity)]
        if len(summands) == len(others) + 1 == 2:
            scalars, links = links_of(others[0])
            if (parts := self._fraction(links, at, factorise=True)) is not None:
                inner = gram(parts[0]) if parts[1] is None else ratio(*parts)
                if not is_fixed(inner):
                    return cp.log_det(np.eye(inner.shape[0]) + self._scaled(scalars, inner, at))
            for *signal, last in _turns(links):
                if last.inverted and signal:
                    below = self._link(last._replace(inverted=False), at)
                    total = below + self._scaled(scalars, self._chain(signal, at), at)
                    if not is_fixed(total) and all(map(self.sampler.is_hermitian, (total, below))):
                        return cp.log_det(total) - cp.log_det(below)
        matrix = self.matrices.of(node, at)
        if is_fixed(matrix):
            sign, logarithm = np.linalg.slogdet(dense(matrix.value))
            return cp.Constant(logarithm + (0 if abs(sign - 1) < 1e-9 else np.log(sign + 0j)))
        return cp.log_det(self.hermitian(matrix, node, "log det"))

    def log_det_ratio(self, above: sp.Basic, below: sp.Basic, at: Points) -> cp.Expression | None:
        """log det(B + S) − log det(B) as a rate, if S is a sum of grams."""
        total, disturbance = (self.matrices.of(side, at) for side in (above, below))
        parts = {id(part): part for part in _summands(total)}
        left = Counter(map(id, _summands(total)))
        left.subtract(map(id, _summands(disturbance)))
        if min(left.values()) < 0 or not left.total() or is_fixed(total):
            return None
        signal = self._root_of(reduce(operator.add, map(parts.get, left.elements())), False)
        return (
            None if signal is None else rate(signal, self.hermitian(disturbance, below, "log det"))
        )

    def joined_grams(self, node: sp.Basic, points: Points) -> list[cp.Expression] | None:
        """Σ_j H X_j X_jᴴ Hᴴ as one gram of H [X_1 X_2 …] for each H; None if it is no such sum."""
        scalars, links = links_of(node)
        half, symbols = len(links) // 2, self.matrices.scope.symbols
        if points.size < _MANY_GRAMS or half < 2 or any(link.inverted for link in links):
            return None
        if 2 * self._mirrored(links, next(points.each())) != len(links):
            return None
        *left, inner = links[:half]
        outer = frozenset().union(*map(symbols, [*scalars, *(link.node for link in left)]))
        (shared, which), found = points.distinct(outer), []
        for at, rows in zip(shared.each(), groups(which), strict=True):
            own, members = points.take(rows).distinct(symbols(inner.node))
            if (key := ("joined", inner, own.key(), members.tobytes())) not in self._done:
                blocks = [self._chain([inner], point) for point in own.each()]
                self._done[key] = cp.hstack([blocks[member] for member in members])
            found.append(self._scaled(scalars, gram(self._chain(left, at) @ self._done[key]), at))
        return found

    def _chain(self, links: list[ChainLink], at: Points) -> cp.Expression:
        """The product, in which Aᴴ B⁻¹ A is a ratio, and which is a gram if it is X Xᴴ."""
        symbols = frozenset().union(*(self.matrices.scope.symbols(x.node) for x in links))
        at, _ = at.distinct(symbols)
        if (key := (*links, at.key())) not in self._done:
            self._done[key] = self._new_chain(links, at)
        return self._done[key]

    def _new_chain(self, links: list[ChainLink], at: Points) -> cp.Expression:
        if len(links) == 1:
            return self._link(links[0], at)
        if stretch := self._ratio_in(links, at):
            middle = stretch[len(stretch) // 2]
            numerator = self._chain(links[middle + 1 : stretch.stop], at)
            core = ratio(numerator, self._link(links[middle]._replace(inverted=False), at))
            before, after = links[: stretch.start], links[stretch.stop :]
            factors = [self._chain(before, at)] if before else []
            factors += [core, self._chain(after, at)] if after else [core]
        elif 2 * self._mirrored(links, at) == len(links):
            return gram(self._chain(links[: len(links) // 2], at))
        else:
            factors = [self._link(link, at) for link in links]
        if any(a.shape[1] != b.shape[0] for a, b in pairwise(factors)):
            shapes = ", ".join(str(factor.shape) for factor in factors)
            names = ", ".join(str(link.node) for link in links)
            raise ShapeError(f"Cannot multiply {names}: they are bound to the shapes {shapes}.")
        return reduce(operator.matmul, factors)

    def _link(self, link: ChainLink, at: Points) -> cp.Expression:
        value = self.matrices.of(link.node, at)
        if link.inverted and is_fixed(value):
            try:
                value = cp.Constant(np.linalg.inv(dense(value.value)))
            except np.linalg.LinAlgError:
                raise DataError(f"Cannot invert {link.node}: it is singular.") from None
        elif link.inverted:
            value = ratio(np.eye(value.shape[0]), self.hermitian(value, link.node, "the inverse"))
        value = cp.conj(value) if link.conjugated and value.is_complex() else value
        return value.T if link.transposed else value

    def _mirrored(self, links: list[ChainLink], at: Points) -> int:
        """How many factors at the left end are the adjoints of those at the right end."""
        pairs = zip(links[: len(links) // 2], reversed(links), strict=False)
        odd_one = (k for k, (a, b) in enumerate(pairs) if not self._are_adjoint(a, b, at))
        return next(odd_one, len(links) // 2)

    def _are_adjoint(self, left: ChainLink, right: ChainLink, at: Points) -> bool:
        if left.inverted != right.inverted:
            return False
        if left.node == right.node:
            is_real = self.matrices.of(left.node, at).is_real()
            conjugate = is_real or left.conjugated != right.conjugated
            return conjugate and left.transposed != right.transposed
        if left[1:] != right[1:] or not all(x.node.is_MatAdd for x in (left, right)):
            return False
        flip = sp.Transpose if self.matrices.of(left.node, at).is_real() else sp.Adjoint
        ours = Counter(str(links_of(part)) for part in left.node.args)  # SymPy flips term by term
        return ours == Counter(str(links_of(raw(flip, part))) for part in right.node.args)

    def _ratio_in(self, links: list[ChainLink], at: Points) -> range:
        """The widest stretch Aᴴ B⁻¹ A with a Hermitian B."""
        widest = range(0)
        for middle in (k for k, link in enumerate(links) if link.inverted):
            pairs = zip(reversed(links[:middle]), links[middle + 1 :], strict=False)
            matches = [*(self._are_adjoint(a, b, at) for a, b in pairs), False]
            if (reach := matches.index(False)) and self._is_denominator(links[middle], at):
                widest = max(widest, range(middle - reach, middle + reach + 1), key=len)
        return widest

    def _is_denominator(self, link: ChainLink, at: Points) -> bool:
        return link.inverted and self.sampler.is_hermitian(self.matrices.of(link.node, at))

    def _fraction(
        self, links: list[ChainLink], at: Points, factorise: bool
    ) -> tuple[cp.Expression, cp.Expression | None] | None:
        """(A, B) if some turn of the product is A Aᴴ B⁻¹, or (A, None) if one is A Aᴴ."""
        turns = sorted(_turns(links), key=lambda x: sum(k.transposed for k in x[: len(x) // 2]))
        for *signal, last in turns:
            is_fraction = signal and self._is_denominator(last, at)
            if is_fraction and (root := self._root(signal, at, factorise)) is not None:
                return root, self._link(last._replace(inverted=False), at)
        roots = (self._root(turn, at, factorise) for turn in turns)
        return next(((root, None) for root in roots if root is not None), None)

    def _root(self, links: list[ChainLink], at: Points, factorise: bool) -> cp.Expression | None:
        """R with R Rᴴ equal to the product. Constants are factorised only if that is asked for."""
        reach = self._mirrored(links, at)
        outer, middle = links[:reach], links[reach : len(links) - reach]
        if not middle:
            return self._chain(outer, at)
        if any(x.inverted and not self.matrices.of(x.node, at).is_constant() for x in middle):
            return None
        root = self._root_of(self._chain(middle, at), factorise)
        return root if root is None or not outer else self._chain(outer, at) @ root

    def _root_of(self, matrix: cp.Expression, factorise: bool) -> cp.Expression | None:
        if type(matrix) is Gram:
            return matrix.args[0]
        if type(matrix) is AddExpression:
            roots = [self._root_of(part, factorise) for part in matrix.args]
            return None if any(root is None for root in roots) else cp.hstack(roots)
        if type(matrix) is multiply and (weight := unbroadcast(matrix.args[0])).size == 1:
            usable = weight.is_constant() and weight.is_nonneg()
            root = self._root_of(matrix.args[1], factorise) if usable else None
            return None if root is None else cp.multiply(cp.sqrt(weight), root)
        if not (factorise and matrix.is_constant() and self.sampler.is_hermitian(matrix)):
            return None

        def factor() -> np.ndarray:
            return definite.root(dense(matrix.value), "coefficient matrix", matrix)

        if matrix.parameters():
            return cp.CallbackParam(factor, matrix.shape, complex=matrix.is_complex())
        try:
            return cp.Constant(factor())
        except DataError:
            return None

    def _trace_of_inverse(self, node: sp.Basic, at: Points) -> cp.Expression:
        """tr (I + Aᴴ B⁻¹ A)⁻¹ = d − tr Aᴴ (B + A Aᴴ)⁻¹ A. CVXPY's `tr_inv` is for real matrices."""
        matrix = self.matrices.of(node, at)
        if is_fixed(matrix):
            return cp.trace(self._link(ChainLink(node, inverted=True), at))
        identity = np.eye(matrix.shape[0])
        rest = [x for x in _summands(matrix) if type(x) is not Ratio]
        if len(rest) == 1 == len(_summands(matrix)) - 1 and is_fixed(rest[0]):
            (A, B), *_ = (x.args for x in matrix.args if type(x) is Ratio)
            if np.array_equal(dense(rest[0].value), identity):
                return len(identity) - _real_trace(ratio(A, B + gram(A)))
        matrix = self.hermitian(matrix, node, "the inverse")
        if matrix.is_real():
            return cp.tr_inv(matrix)
        return _real_trace(ratio(identity, matrix))

    def _fractional_power(self, node: sp.MatPow, at: Points) -> cp.Expression:
        base, exponent = self.matrices.of(node.base, at), self.matrices.scalars.one(node.exp, at)
        if not (base.is_constant() and is_fixed(exponent)):
            raise FormError(
                f"Cannot translate {node}: a variable's exponent must be a whole number."
            )

        def power() -> np.ndarray:
            checked = definite.semidefinite(dense(base.value), "base", base)
            values, vectors = np.linalg.eigh(checked.matrix)
            return vectors * np.maximum(values, 0) ** float(exponent.value) @ vectors.conj().T

        if is_fixed(base):
            return cp.Constant(power())
        return cp.CallbackParam(power, base.shape, complex=base.is_complex())

    def hermitian(self, matrix: cp.Expression, node: sp.Basic, what: str) -> cp.Expression:
        if not self.sampler.is_hermitian(matrix):
            raise FormError(
                f"Cannot translate {what} of {node}, which is not Hermitian for all values. Check "
                "the adjoints, or declare its variables with hermitian=True or symmetric=True. "
                "For A⁻¹ b with any other A, declare a variable y and the equation A y = b."
            )
        return matrix

    def _scaled(self, scalars: list[sp.Basic], value: cp.Expression, at: Points) -> cp.Expression:
        if not scalars:
            return value
        if scalars == [-1]:
            return -value
        factor = scalars[0] if len(scalars) == 1 else raw(sp.Mul, *scalars)
        return reshaped(cp.multiply(self.matrices.scalars.one(factor, at), value), value.shape)


def _real_trace(hermitian: cp.Expression) -> cp.Expression:
    """CVXPY knows that this trace is real, but would give its value as a complex number."""
    return real_part(cp.trace(hermitian))


def _turns(links: list[ChainLink]) -> Iterator[list[ChainLink]]:
    return (links[k:] + links[:k] for k in range(len(links)))


def _summands(matrix: cp.Expression) -> list[cp.Expression]:
    return matrix.args if type(matrix) is AddExpression else [matrix]
