"""Which formulas are convex by the rules of disciplined convex programming.

These are the forms that `printing/python.py` can hand to CVXPY.
"""

from collections.abc import Iterable

from fpkit.elementwise import SHARED_WITH_SYMPY
from fpkit.symbolic.deriving import algebra as al
from fpkit.symbolic.deriving.nodes import LINEAR, PRODUCTS, Node, meaning_of
from fpkit.symbolic.deriving.slopes import sign_of

AFFINE, CONVEX, CONCAVE = 0, 1, -1


class Convexity:
    """In the variables whose ids are `moving`, with the others held."""

    def __init__(self, moving: frozenset[int]) -> None:
        self.moving = moving
        self._known: dict[Node, int | None] = {}

    def of(self, node: Node) -> int | None:
        """None if the rules show neither curvature."""
        if node not in self._known:
            self._known[node] = self._of(meaning_of(node)) if self._moves(node) else AFFINE
        return self._known[node]

    def shows(self, node: Node, bend: int) -> bool:
        return self.of(node) in (AFFINE, bend)

    def is_convex_set(self, relation: Node) -> bool:
        bend = {"≤": CONVEX, "≥": CONCAVE}.get(relation.detail, AFFINE)
        return self.shows(relation.args[0], bend) and self.shows(relation.args[1], -bend)

    def _moves(self, node: Node) -> bool:
        return not self.moving.isdisjoint(node.variables)

    def _of(self, node: Node) -> int | None:
        if node.op == "symbol":
            return AFFINE if node.is_affine else None
        if node.op in PRODUCTS:
            return self._product(node)
        inner = node.args[0]
        if node.op == "trace" and inner.op in ("inverse", "ratio"):
            return self._composed(CONVEX, inner.args)
        if node.op in ("add", "re", "table", "hstack", "vstack"):
            bends = set(map(self.of, node.args)) - {AFFINE} or {AFFINE}
            return bends.pop() if len(bends) == 1 else None
        if node.op in LINEAR:
            return self._composed(AFFINE, node.args)
        if node.op in ("energy", "abs") or (node.op == "ratio" and node.is_scalar):
            return self._composed(CONVEX, node.args)
        if node.op == "log_det":
            return self._composed(CONCAVE, node.args)
        if node.op in ("min", "max"):
            bend = CONCAVE if node.op == "min" else CONVEX
            return self._composed(bend, node.args, [1] * len(node.args))
        if node.op == "power" and node.is_scalar and not node.is_complex:
            return self._power(inner, node.detail)
        if node.op == "call" and node.detail.bend:
            return self._composed(node.detail.bend, node.args, node.detail.directions)
        if (record := SHARED_WITH_SYMPY.get(node.op)) and record.bend:
            return self._composed(record.bend, node.args, [record.direction])
        return None

    def _composed(
        self, bend: int, arguments: tuple[Node, ...], directions: Iterable[int] = ()
    ) -> int | None:
        """A function with this curvature, which rises or falls in the arguments as given."""
        pairs = zip(arguments, tuple(directions) or [0] * len(arguments), strict=True)
        return bend if all(self.shows(x, bend * direction) for x, direction in pairs) else None

    def _power(self, base: Node, exponent: float) -> int | None:
        if exponent == 0.5 and all(x.op == "energy" for x in al.summands(base)):  # a norm
            return self._composed(CONVEX, tuple(x.args[0] for x in al.summands(base)))
        if 0 < exponent < 1:
            return self._composed(CONCAVE, (base,), [1])
        return self._composed(CONVEX, (base,), [-1 if exponent < 0 else max(sign_of(base), 0)])

    def _product(self, node: Node) -> int | None:
        first, *more = filter(self._moves, node.args)
        if not more and self.of(first) == AFFINE:
            return AFFINE
        if node.op != "mul" or not node.is_scalar:
            return None
        bend = None if more else self.of(first)
        if first.op == "energy" and len(more) == 1 and al.is_reciprocal(more[0]):
            bend = self._composed(CONVEX, (first.args[0], more[0].args[0]), [0, -1])
        sign = sign_of(al.product(*(x for x in node.args if not self._moves(x))))
        return bend * sign if bend and sign else None
