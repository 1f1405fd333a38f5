"""The transforms: a bound on each part of a formula, from the side that is needed.

A part that no rule here knows stays as it is, which is a bound too.
"""

from collections.abc import Hashable

from fpkit.elementwise import SHARED_WITH_SYMPY
from fpkit.symbolic.deriving import algebra as al
from fpkit.symbolic.deriving.convexity import Convexity
from fpkit.symbolic.deriving.names import OVER, RING, UNDER, Names, marked
from fpkit.symbolic.deriving.nodes import Node, SymbolFamily, meaning_of, remembering
from fpkit.symbolic.deriving.patterns import Forms
from fpkit.symbolic.deriving.slopes import (
    bend_of,
    derivative,
    sign_of,
    slopes,
    square_bend,
    square_factor,
    tangent,
)
from fpkit.symbolic.deriving.terms import PrintedTerm, PrintedTerms

BELOW, ABOVE = 1, -1


def gamma(term: PrintedTerm) -> Node:
    return term.symbol("gamma", "Γ", "held", al.ratio(term.A, term.B))


def emphasis(term: PrintedTerm) -> Node:
    """I + Γ for a rate, which weights the ratio that the Lagrangian dual transform leaves."""
    if term.kind.name != "rate":
        return al.ONE
    return al.add(al.identity(term.A.shape[1]), gamma(term))


def total(term: PrintedTerm) -> Node:
    """The denominator of the ratio that the quadratic transform gets."""
    if term.kind.name != "rate":
        return term.B
    return term.symbol("total", "U", "defined", al.add(term.B, al.gram(term.A)))


def receiver(term: PrintedTerm) -> Node:
    return term.symbol("receiver", "Y", "held", al.product(al.inverse(total(term)), term.A))


def _with_dual_part(term: PrintedTerm, rest: Node) -> Node:
    return al.add(al.log_det(emphasis(term)), al.negative(al.trace(gamma(term))), rest)


def dual(term: PrintedTerm) -> Node:
    """The Lagrangian dual transform of a rate."""
    weighted = al.product(emphasis(term), al.ratio(term.A, total(term)))
    return _with_dual_part(term, al.real(al.trace(weighted)))


def _at(node: Node, argument: Node, point: Node) -> Node:
    return (
        point
        if node == argument
        else al.rebuilt(node, [_at(x, argument, point) for x in node.args])
    )


class Bounding:
    """Bounds for closed forms, or for subproblems in the `blocks`, given by their variables' ids.

    For a closed form, a term's bound is written out where the term stood. For a subproblem it
    gets a symbol, and shows its curvature: each quadratic is a sum of squares.
    """

    def __init__(
        self, terms: PrintedTerms, names: Names, blocks: list[frozenset[int]] | None
    ) -> None:
        self.terms, self.names, self.inline = terms, names, blocks is None
        self._convexities = [Convexity(block) for block in blocks or ()]
        self.families: dict[Hashable, SymbolFamily] = {}
        self.used: set[str] = set()  # the rules that call for a remark
        self._forms, self._done = Forms(), dict[tuple[Node, int], Node]()
        self._points: dict[Node, Node] = {}
        self.held = remembering(self._held)

    def of(self, node: Node, side: int) -> Node:
        if node.is_affine or not side:
            return node
        if (
            node.is_scalar
            and not self.inline
            and all(x.shows(node, -side) for x in self._convexities)
        ):
            return node
        if (node, side) not in self._done:
            self._done[node, side] = self._bound(node, side)
        return self._done[node, side]

    def _bound(self, node: Node, side: int) -> Node:
        if node in self.terms.of:
            bound = self._term(self.terms.of[node], side)
            return node if bound == meaning_of(node) else bound
        if node.role == "defined":
            return self._abbreviated(node, side)
        if bend := square_bend(node):
            return self._as_square(node, bend) if bend == -side else self._tangent(node, "square")
        if node.op == "table" and side == BELOW:
            return self._tangent(node, "Fisher")
        if node.op in ("log_det", "trace", "re") or not node.is_scalar:
            return self._of_matrices(node, side)
        if node.op in ("min", "max"):
            return al.rebuilt(node, [self.of(part, side) for part in node.args])
        if node.op == "call":
            pairs = zip(node.args, node.detail.directions, strict=True)
            return al.rebuilt(node, [self._entries(x, side * sign) for x, sign in pairs])
        if node.op == "mul" and not self.inline and (product := self._product(node, side)):
            return product
        if (record := SHARED_WITH_SYMPY.get(node.op)) and record.curvature:
            return self._by_curvature(node, record.curvature, side)
        if (found := slopes(node)) is None:
            return node
        parts = list(node.args)
        for position, direction, _ in found:
            parts[position] = self.of(parts[position], side * direction)
        if node.op == "mul" and len(found) > 1:
            changed = [k for k, part in enumerate(parts) if part != node.args[k]]
            for k in changed[1:] if side * found[0].direction == BELOW else ():
                parts[k] = al.function("max", parts[k], al.ZERO)
        if bend_of(node) != side:
            return al.rebuilt(node, parts)
        self.used.add("function")
        point, (_, direction, size) = self._point(node.args[0]), found[0]
        change = al.product(al.literal(float(direction)), _at(size, node.args[0], point))
        return al.add(al.rebuilt(node, [point]), al.product(change, al.subtract(parts[0], point)))

    def _as_square(self, node: Node, bend: int) -> Node:
        if self.inline or node.op in ("gram", "energy") or not (factor := square_factor(node)):
            return node
        square = al.energy(factor) if node.is_scalar else al.gram(factor)
        return square if bend > 0 else al.negative(square)

    def _product(self, node: Node, side: int) -> Node | None:
        """Of a constant and two real factors that hold the same variables."""
        sign, weight, rest = al.split(node)
        if len(pair := al.factors(rest)) != 2 or any(
            x.is_complex or al.is_reciprocal(x) for x in pair
        ):
            return None
        (u, v), side = pair, side * sign * sign_of(weight)
        if not side or u.variables.isdisjoint(v.variables):
            return None
        if side == BELOW and sign_of(u) > 0 and sign_of(v) > 0:  # the transform of u / (1 / v)
            self.used |= {"product", "quotient"}
            y = self._point(al.product(al.power(u, 0.5), v), "y")
            gain = al.product(al.TWO, y, al.power(self.of(u, BELOW), 0.5))
            bound = al.subtract(gain, al.product(al.energy(y), al.power(self.of(v, BELOW), -1)))
        elif u.is_affine and v.is_affine:  # ± Δu Δv ≥ −(Δu ∓ Δv)² / 4
            self.used.add("polarisation")
            first, second = self._point(u), self._point(v)
            across = al.product(al.literal(float(-side)), al.subtract(v, second))
            room = al.energy(al.add(al.subtract(u, first), across))
            bound = al.add(
                al.product(first, v),
                al.product(second, al.subtract(u, first)),
                al.product(al.literal(float(-side)), al.literal(0.25), room),
            )
        else:
            return None
        return al.product(al.literal(float(sign)), weight, bound)

    def _by_curvature(self, node: Node, curvature: float, side: int) -> Node:
        """If |f″| ≤ M, then f(a) lies within M (a − z)² / 2 of its tangent at z."""
        if not (argument := node.args[0]).is_affine:
            return node
        self.used.add("curvature")
        change = al.subtract(argument, point := self._point(argument))
        room = al.product(al.literal(float(-side)), al.literal(curvature / 2), al.energy(change))
        return al.add(
            al.rebuilt(node, [point]), al.product(derivative(node.op, point), change), room
        )

    def _squares(self, left: Node, matrix: Node) -> Node:
        """tr(S M Sᴴ), with a square for each gram in M."""
        if not matrix.is_affine:
            if (matrix := meaning_of(matrix)).op == "add":
                return al.add(*(self._squares(left, part) for part in matrix.args))
            sign, weight, rest = al.split(matrix)
            if rest != matrix:
                return al.product(al.literal(float(sign)), weight, self._squares(left, rest))
            if matrix.op == "gram" or (matrix.op == "energy" and left.is_scalar):
                return al.energy(al.product(left, matrix.args[0]))
        return al.real(al.trace(al.sandwich(left, matrix)))

    def _of_matrices(self, node: Node, side: int) -> Node:
        """These keep the semidefinite order, or turn it over."""
        if node.op in ("add", "trace", "re", "inverse"):
            side = -side if node.op == "inverse" else side
            return al.rebuilt(node, [self.of(part, side) for part in node.args])
        if node.op == "mul" and not any(part.variables for part in node.args[:-1]):
            *weights, matrix = node.args
            return al.product(*weights, self.of(matrix, side * sign_of(al.product(*weights))))
        if node.op != "log_det":
            return node
        matrix = self.of(node.args[0], side)
        if side == BELOW:
            return al.log_det(matrix)
        self.used.add("function")
        point = self._point(node.args[0])
        change = al.trace(al.product(al.inverse(point), al.subtract(matrix, point)))
        return al.add(al.log_det(point), al.real(change))

    def _entries(self, node: Node, side: int) -> Node:
        if node.op == "table":
            return al.rebuilt(node, [self.of(entry, side) for entry in node.args])
        return self.of(node, side) if node.is_scalar else node

    def _term(self, term: PrintedTerm, side: int) -> Node:
        if term.quotient is not None and term.is_signed:
            return al.product(self.of(term.quotient, side), al.power(term.B, -1))
        if not term.is_simple:
            self.used.add("quotient")
        if term.is_outer:
            return self._below(term) if side == BELOW else self._above(term)
        if side == ABOVE:
            return term.symbol("above", "t", "defined", self._above(term))
        if not self.inline and term.kind.name == "rate" and term.is_simple:
            term.symbol("dual", "r", "defined", dual(term))
        bound = self._below(term)
        return bound if self.inline else term.symbol("below", "Q", "defined", bound)

    def _below(self, term: PrintedTerm) -> Node:
        """The quadratic transform: Aᴴ U⁻¹ A ⪰ Yᴴ A + Aᴴ Y − Yᴴ U Y."""
        A = term.A if term.quotient is None else al.power(self.of(term.quotient, BELOW), 0.5)
        larger, weight, Y = self.of(total(term), ABOVE), emphasis(term), receiver(term)
        cross, cost = al.product(al.adjoint(Y), A), al.sandwich(al.adjoint(Y), larger)
        if term.kind.name == "matrix":
            return al.subtract(al.add(cross, al.adjoint(cross)), cost)
        if not self.inline and not cross.is_scalar:
            root = al.ONE if weight == al.ONE else al.power(weight, 0.5)
            reward = al.product(al.TWO, al.real(al.trace(al.product(weight, cross))))
            gain = al.subtract(reward, self._squares(al.product(root, al.adjoint(Y)), larger))
        elif cross.is_scalar:
            if not (self.inline or term.is_outer):
                cost = self._squares(al.adjoint(Y), larger)
            gain = al.product(weight, al.subtract(al.product(al.TWO, al.real(cross)), cost))
        else:
            inner = al.subtract(al.product(al.TWO, cross), cost)
            gain = al.real(al.trace(al.product(weight, inner)))
        return _with_dual_part(term, gain) if term.kind.name == "rate" else gain

    def _above(self, term: PrintedTerm) -> Node:
        """A smaller denominator makes a ratio larger, and a rate is concave in its ratio."""
        smaller = self.of(term.B, BELOW)
        if term.quotient is None:
            larger = al.ratio(term.A, smaller)
        else:  # the quadratic transform of b / a
            a, root = term.quotient, al.power(term.B, 0.5)
            above = self.of(a, ABOVE)
            y = term.symbol("reciprocal", "y", "held", al.product(root, al.power(a, -1)))
            gain = al.product(al.TWO, y, al.power(smaller, 0.5))
            larger = al.power(al.subtract(gain, al.product(al.energy(y), above)), -1)
        if term.kind.name != "rate":
            return larger if term.kind.name == "matrix" else al.trace(larger)
        if not larger.is_scalar:
            weighted = al.ratio(al.product(term.A, al.power(emphasis(term), -0.5)), smaller)
            level = al.real(al.trace(al.product(al.inverse(emphasis(term)), gamma(term))))
            return al.add(al.log_det(emphasis(term)), al.negative(level), al.trace(weighted))
        change = al.product(al.inverse(emphasis(term)), al.subtract(larger, gamma(term)))
        return al.add(al.log_det(emphasis(term)), al.real(al.trace(change)))

    def _abbreviated(self, symbol: Node, side: int) -> Node:
        """The bound on what a symbol stands for gets the same letter, with a bar."""
        own = symbol.detail
        if (bound := self.of(own.meaning, side)) == own.meaning:
            return symbol
        letter = marked(own.family.name, UNDER if side == BELOW else OVER)
        return self._family((own.family, side), letter, "defined").define(own.index, bound)

    def _tangent(self, node: Node, rule: str) -> Node:
        if (found := tangent(node, self.held)) is None:
            return node
        self.used.add(rule)
        return found

    def _held(self, node: Node) -> Node:
        """The node at the point where the bounds touch."""
        if not (node := meaning_of(node)).variables:
            return node
        if node.op != "symbol":
            return al.rebuilt(node, list(map(self.held, node.args)))
        own = node.detail.family
        key = own, RING
        if key not in self.families:
            self.families[key] = self.names.exactly(marked(own.name, RING), "held")
        return self.families[key].define(node.detail.index, node)

    def _point(self, node: Node, letter: str = "z") -> Node:
        """A symbol for the value of a function's argument there."""
        if node not in self._points:
            key = "point", self._forms.of(node)
            family = self._family(key, letter if node.is_scalar else "Z", "held")
            self._points[node] = family.define((len(family.members),), node)
        return self._points[node]

    def _family(self, key: Hashable, letter: str, role: str) -> SymbolFamily:
        if key not in self.families:
            self.families[key] = self.names.family(letter, role)
        return self.families[key]
