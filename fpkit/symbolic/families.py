"""What papers write and SymPy lacks: families of matrices, and more that runs over an index."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import sympy as sp
from sympy.logic.boolalg import Boolean, BooleanAtom
from sympy.matrices.expressions.matexpr import MatrixElement

#: (index, first, last), with both ends included.
Limit = tuple[sp.Basic, sp.Basic, sp.Basic]


def raw(kind: type, *arguments: Any) -> sp.Basic:
    """A SymPy node exactly as given: not sorted, not simplified and not checked."""
    node = sp.Basic.__new__(kind, *arguments)
    if kind in (sp.Add, sp.Mul, sp.Pow, sp.Sum, ScalarSum, sp.Product):  # as their constructors do
        node.is_commutative = True
    return node


class Lone(MatrixElement):
    """The one entry of a 1×1 matrix, which is printed as the matrix itself."""


class RealValued(sp.re):
    """A formula of complex numbers whose value is real, which is printed as the formula itself."""


class Spent(sp.Expr):
    """‖(L + η I)⁻¹ Λ‖², of L and Λ, where η is what the `Least` around it looks for."""


class Least(sp.Expr):
    """The least η ≥ 0 for which a sum of `Spent` is at most a budget."""


def squared(node: sp.Basic) -> sp.Basic | None:
    """X, if the node is tr(X Xᴴ) with X as one factor."""
    if isinstance(node, sp.Trace) and isinstance(product := node.args[0], sp.MatMul):
        left, right, *others = product.args
        if not others and isinstance(right, sp.Adjoint | sp.Transpose) and right.args[0] is left:
            return left
    return None


class ScalarSum(sp.Sum):
    """SymPy's own sum rebuilds its body to find the free symbols, which evaluates `raw` nodes."""

    @property
    def free_symbols(self) -> set[sp.Basic]:
        inside = set().union(*(argument.free_symbols for argument in self.args))
        return inside - {limit[0] for limit in self.args[1:]}


class Member(sp.MatrixSymbol):
    """One matrix of a family. Unlike a plain symbol, it is known to depend on its indices."""

    @property
    def free_symbols(self) -> set[sp.Basic]:
        return {self}.union(*(index.free_symbols for index in self.args[0].indices))


@dataclass(frozen=True)
class MatrixFamily:
    """Matrices with indices: ``H = MatrixFamily("H", m, n)``, and then ``H[k, j]``.

    Parameters
    ----------
    name : str
    rows, columns : int or sympy expression
        The shape of each member.
    """

    name: str
    rows: Any
    columns: Any

    def __getitem__(self, indices: Any) -> Member:
        return Member(sp.IndexedBase(self.name)[indices], self.rows, self.columns)


class Over(sp.Basic):
    """A body, for all values of some indices that meet a condition."""

    def __new__(cls, body: Any, *limits: Any, where: Any = True) -> "Over":
        if limits and isinstance(limits[0], sp.Rel | Boolean | BooleanAtom):  # SymPy rebuilds so
            where, limits = limits[0], limits[1:]
        if not limits or any(not isinstance(x, tuple | sp.Tuple) or len(x) != 3 for x in limits):
            raise ValueError(f"{cls.__name__} needs limits of the form (index, first, last).")
        return raw(cls, sp.sympify(body), sp.sympify(where), *(sp.Tuple(*x) for x in limits))

    @property
    def free_symbols(self) -> set[sp.Basic]:
        inside = set().union(*(argument.free_symbols for argument in self.args))
        return inside - {limit[0] for limit in self.args[2:]}

    def _eval_subs(self, old: sp.Basic, new: sp.Basic) -> "Over | None":
        return self if any(old == limit[0] for limit in self.args[2:]) else None

    def _latex(self, printer: Any) -> str:
        sign = {"MatrixSum": r"\sum", "Minimum": r"\min", "Maximum": r"\max"}
        body, where, *limits = self.args
        below = [r"{} \le {} \le {}".format(*map(printer._print, (a, k, b))) for k, a, b in limits]
        below += [printer._print(where)] * (where is not sp.true)
        name = sign.get(type(self).__name__, rf"\operatorname*{{{type(self).__name__}}}")
        return rf"{name}_{{{', '.join(below)}}} \left({printer._print(body)}\right)"


class MatrixSum(Over, sp.MatrixExpr):
    """A sum of matrices that is a matrix: ``MatrixSum(body, (j, 0, K - 1), where=sp.Ne(j, k))``.

    SymPy's own ``Sum`` counts as a scalar, and so cannot be added to a matrix or inverted.
    """

    @property
    def shape(self) -> tuple[sp.Basic, sp.Basic]:
        return self.args[0].shape

    def _entry(self, i: Any, j: Any, **_: Any) -> sp.Basic:
        return raw(MatrixElement, self, *sp.Tuple(i, j))


class SideBySide(Over, sp.MatrixExpr):
    """Matrices of one shape, joined from left to right."""

    @property
    def shape(self) -> tuple[sp.Basic, sp.Basic]:
        body, where, *limits = self.args
        return body.rows, sp.Sum(sp.Piecewise((body.cols, where), (0, True)), *limits).doit()

    _entry = MatrixSum._entry


class Minimum(Over, sp.Expr):
    """The least value over an index: ``Minimum(body, (k, 0, K - 1))``."""

    is_commutative = True


class Maximum(Over, sp.Expr):
    """The greatest value over an index: ``Maximum(body, (k, 0, K - 1))``."""

    is_commutative = True


class ForAll(Over, Boolean):
    """A relation for each value of an index: ``ForAll(rate >= 1, (k, 0, K - 1))``."""


class Held(NamedTuple):
    """In bindings, the number that a formula has at the variables' present values."""

    formula: sp.Basic


def ranging(node: sp.Basic) -> tuple[sp.Basic, list[Limit], sp.Basic]:
    """The body, the limits from the outermost inwards, and the condition of a sum or the like."""
    if isinstance(node, Over):
        return node.args[0], [tuple(limit) for limit in node.args[2:]], node.args[1]
    return node.args[0], [tuple(limit) for limit in node.args[:0:-1]], sp.true


def is_matrix(node: sp.Basic) -> bool:
    """SymPy's answer, but for sums and cases of matrices, which it takes for scalars."""
    if isinstance(node, sp.Piecewise):
        return any(is_matrix(case.args[0]) for case in node.args)
    if isinstance(node, sp.Add | sp.Sum | sp.adjoint | sp.transpose) and not node.is_Matrix:
        return is_matrix(node.args[0])
    if isinstance(node, sp.Mul) and not node.is_Matrix:
        return is_matrix(node.args[-1])  # factors that do not commute stand last
    return bool(node.is_Matrix)
