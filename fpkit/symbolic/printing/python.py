"""The SymPy expressions of a derivation, written as Python."""

import keyword
import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.matrices.expressions.applyfunc import ElementwiseApplyFunction
from sympy.matrices.expressions.matexpr import MatrixElement

from fpkit.errors import FormError
from fpkit.symbolic.families import (
    Least,
    Lone,
    MatrixSum,
    Maximum,
    Minimum,
    SideBySide,
    ranging,
    raw,
    squared,
)
from fpkit.symbolic.printing.characters import ACCENTS
from fpkit.symbolic.statements import Legend
from fpkit.symbolic.translating.bindings import indices_of, owner

#: How tightly Python holds an expression together.
SUM, PRODUCT, POWER, ATOM = range(4)
Written = tuple[str, int]
SYMBOLS = sp.Symbol | sp.Indexed | sp.MatrixSymbol | sp.IndexedBase


class Identifiers:
    """The page's letters as Python's names, none of which is `reserved`."""

    def __init__(self, reserved: Iterable[str]) -> None:
        self._taken, self._of = {*reserved, *keyword.kwlist}, dict[Any, str]()

    def __getitem__(self, symbol: sp.Basic) -> str:
        if (key := owner(symbol)) not in self._of:
            name = unicodedata.normalize("NFKD", key.name)
            name = "".join(
                f"_{ACCENTS[x].removeprefix('math').removesuffix('line')}" if x in ACCENTS else x
                for x in name
            )
            name = "".join(
                x if f"_{x}".isidentifier() else "_" for x in name.replace("′", "_prime")
            )
            name = re.sub("_+", "_", unicodedata.normalize("NFKC", name)).strip("_")
            name = name if name.isidentifier() else f"x_{name}"
            while name in self._taken:
                name += "_"
            self._taken.add(self._of.setdefault(key, name))
        return self._of[key]


def symbols_in(node: sp.Basic) -> set[sp.Basic]:
    """Each by its family."""
    if isinstance(node, SYMBOLS):
        return {owner(node)}.union(*map(symbols_in, indices_of(node)))
    return set().union(*map(symbols_in, node.args))


class NumPy:
    """For arrays and numbers. What holds one of the `moving` symbols must stay in its domain."""

    def __init__(self, names: Identifiers, legend: Legend, moving: Iterable[sp.Basic] = ()) -> None:
        self.names, self.legend, self.moving = names, legend, set(moving)
        #: What multiplies by an inverse.
        self.divide = "np.linalg.solve"

    def of(self, node: sp.Basic, level: int = SUM) -> str:
        """In brackets if it holds together less tightly than `level`."""
        text, own = self.written(node)
        return f"({text})" if own < level else text

    def written(self, node: sp.Basic) -> Written:
        return getattr(self, next(rule for kind, rule in _RULES if isinstance(node, kind)))(node)

    def moves(self, node: sp.Basic) -> bool:
        return bool(self.moving) and not self.moving.isdisjoint(symbols_in(node))

    def module(self, node: sp.Basic) -> str:
        """The one whose functions take this node."""
        return "np"

    def loops(self, letters: Iterable[sp.Basic], condition: sp.Basic) -> list[str]:
        """The clauses of a comprehension."""
        spans = ((self.names[x], self.legend.spans[x]) for x in letters)
        clauses = [
            f"for {x} in range({f'{own.start}, ' * bool(own.start)}{own.stop})" for x, own in spans
        ]
        return clauses if condition is sp.true else [*clauses, f"if {self.of(condition)}"]

    def each(self, node: sp.Basic, write: Callable[[sp.Basic], str]) -> str:
        """The inside of a comprehension, for a sum or the like."""
        body, limits, condition = ranging(node)
        if isinstance(body, sp.Piecewise):
            body, condition = body.args[0].args
        return " ".join([write(body), *self.loops([limit[0] for limit in limits], condition)])

    def listed(self, node: sp.Basic, write: Callable[[sp.Basic], str]) -> str:
        """The list of a sum's summands."""
        if isinstance(node, sp.Add):
            return " + ".join(self.listed(part, write) for part in node.args)
        if not isinstance(node, sp.Sum):
            return f"[{write(node)}]"
        if isinstance(_body(node), sp.Add | sp.Sum):
            return f"sum(({self.each(node, lambda body: self.listed(body, write))}), [])"
        return f"[{self.each(node, write)}]"

    def _all(self, nodes: Iterable[sp.Basic]) -> str:
        return ", ".join(map(self.of, nodes))

    def _symbol(self, node: sp.Basic) -> Written:
        indices = self._all(indices_of(node))
        return self.names[node] + f"[{indices}]" * bool(indices), ATOM

    def _number(self, node: sp.Basic) -> Written:
        if node is sp.I:
            return "1j", ATOM
        text = str(node).replace("/", " / ") if node.is_Rational else repr(float(node))
        return text, PRODUCT if node < 0 or "/" in text else ATOM

    def _condition(self, node: sp.Basic) -> Written:
        if isinstance(node, sp.Rel):
            return f"{self.of(node.lhs)} {node.rel_op} {self.of(node.rhs)}", PRODUCT
        word = " and " if isinstance(node, sp.And) else " or "
        return word.join(self.of(part, PRODUCT) for part in node.args), SUM

    def _add(self, node: sp.Add) -> Written:
        first, *rest = (self.of(term, PRODUCT) for term in node.args)
        return first + "".join(f" - {x[1:]}" if x[0] == "-" else f" + {x}" for x in rest), SUM

    def _multiply(self, node: sp.Mul) -> Written:
        first, *rest = node.args
        if first == -1 and rest:
            return "-" + self.of(raw(sp.Mul, *rest) if rest[1:] else rest[0], PRODUCT), PRODUCT
        below = [x for x in node.args if self._is_divisor(x)]
        above = [self.of(x, PRODUCT) for x in node.args if not (x.is_Matrix or x in below)]
        if matrices := [x for x in node.args if x.is_Matrix]:
            above.append(self._chain(matrices))
        divisors = "".join(f" / {self._denominator(x.base, POWER)}" for x in below)
        return (" * ".join(above) or "1") + divisors, PRODUCT

    def _is_divisor(self, node: sp.Basic) -> bool:
        return isinstance(node, sp.Pow) and node.exp == -1

    def _denominator(self, node: sp.Basic, level: int = SUM) -> str:
        return f"positive({self.of(node)})" if self.moves(node) else self.of(node, level)

    def _chain(self, links: list[sp.Basic]) -> str:
        first, *rest = links
        if not rest:
            return self.of(first, POWER)
        if isinstance(first, sp.Inverse) and self.module(sp.Tuple(*links)) == "np":
            return f"{self.divide}({self._denominator(first.args[0])}, {self._chain(rest)})"
        return f"{self.of(first, POWER)} @ {self._chain(rest)}"

    def _power(self, node: sp.Basic) -> Written:
        base, exponent = node.args
        if isinstance(node, sp.Inverse):
            return f"np.linalg.inv({self._denominator(base)})", ATOM
        if node.is_Matrix:
            return f"matrix_power({self._all(node.args)})", ATOM
        if exponent == -1:
            return f"1 / {self._denominator(base, POWER)}", PRODUCT
        if not (exponent.is_Integer or self.moves(base)):
            return f"power({self._all(node.args)})", ATOM
        text = self._denominator(base, ATOM) if exponent < 0 else self.of(base, ATOM)
        return f"{text} ** {self.of(exponent, ATOM)}", POWER

    def _flip(self, node: sp.Basic) -> Written:
        inside = node.args[0]
        if isinstance(node, sp.conjugate):
            return f"{self.module(node)}.conj({self.of(inside)})", ATOM
        if isinstance(node, sp.Adjoint) and isinstance(inside, sp.Transpose):
            return f"{self.of(inside.args[0], ATOM)}.conj()", ATOM
        return f"{self.of(inside, ATOM)}{'.conj()' * isinstance(node, sp.Adjoint)}.T", ATOM

    def _trace(self, node: sp.Trace) -> Written:
        if (inside := squared(node)) is not None:
            return f"squared_norm({self.of(inside)})", ATOM
        return f"np.trace({self.of(node.args[0])})", ATOM

    def _function(self, node: sp.Basic) -> Written:
        kind, arguments = type(node), node.args
        if isinstance(node, ElementwiseApplyFunction):
            kind, arguments = type(node.function.expr), node.args[1:]
        if isinstance(arguments[0], sp.Determinant):
            name = "log_det" if self.module(node) == "np" else "cp.log_det"
            return f"{name}({self.of(arguments[0].args[0])})", ATOM
        name = "real" if issubclass(kind, sp.re) else {sp.im: "imag"}.get(kind, kind.__name__)
        return f"{self.module(node)}.{name.lower()}({self._all(arguments)})", ATOM

    def _call(self, node: AppliedUndef) -> Written:
        if not (code := self.legend.calls[node.func]):
            raise FormError(f"{node.func} has settings that the derivation does not show.")
        is_value = code.startswith("cp.") and self.module(node) == "np"
        call = code.format(*map(self.of, node.args))
        return f"np.sum({call}.value)" if is_value else call, ATOM

    def _extreme(self, node: sp.Basic) -> Written:
        name = "min" if isinstance(node, sp.Min | Minimum) else "max"
        is_listed = isinstance(node, sp.Min | sp.Max)
        entries = f"[{self._all(node.args) if is_listed else self.each(node, self.of)}]"
        is_array = self.module(node) == "np"
        return f"np.{name}({entries})" if is_array else f"cp.{name}(cp.hstack({entries}))", ATOM

    def _sum(self, node: sp.Basic) -> Written:
        return f"sum({self.each(node, self.of)})", ATOM

    def _side_by_side(self, node: SideBySide) -> Written:
        return f"{self.module(node)}.hstack([{self.each(node, self.of)}])", ATOM

    def _least(self, node: Least) -> Written:
        pairs = self.listed(node.args[0], lambda spent: f"({self._all(spent.args)})")
        return f"multiplier({pairs}, {self.of(node.args[1])})", ATOM

    def _element(self, node: MatrixElement) -> Written:
        return f"{self.of(node.args[0], ATOM)}[{self._all(node.args[1:])}]", ATOM

    def _slice(self, node: sp.MatrixSlice) -> Written:
        spans = (
            ":" if (first, stop) == (0, length) else f"{self.of(first)} : {self.of(stop)}"
            for (first, stop, _), length in zip(node.args[1:], node.parent.shape, strict=True)
        )
        return f"{self.of(node.parent, ATOM)}[{', '.join(spans)}]", ATOM

    def _blocks(self, node: sp.Basic, rows: str) -> Written:
        return f"{'np.block' if self.module(node) == 'np' else 'cp.bmat'}([{rows}])", ATOM

    def _matrix(self, node: sp.Basic) -> Written:
        rows = (node.blocks if isinstance(node, sp.BlockMatrix) else node).tolist()
        return self._blocks(node, ", ".join(f"[{self._all(row)}]" for row in rows))

    def _tabulated(self, node: sp.FunctionMatrix) -> Written:
        letters, body = node.args[2].args
        down, across = (
            "".join(f" {x}" for x in self.loops([k] * (not k.is_Dummy), sp.true)) for k in letters
        )
        return self._blocks(node, f"[{self.of(body)}{across}]{down}")

    def _filled(self, node: sp.Basic) -> Written:
        if isinstance(node, sp.Identity):
            return f"np.eye({self.of(node.args[0])})", ATOM
        name = "zeros" if isinstance(node, sp.ZeroMatrix) else "ones"
        return f"np.{name}(({self._all(node.args)}))", ATOM

    def _diagonal(self, node: sp.Basic) -> Written:
        module, inside = self.module(node), node.args[0]
        if isinstance(node, sp.DiagMatrix):
            return f"{module}.diag({self.of(inside, ATOM)}[:, 0])", ATOM
        return f"{module}.diag({self.of(inside)})[:, None]", ATOM

    def _entrywise(self, node: sp.Basic) -> Written:
        name = "multiply" if isinstance(node, sp.HadamardProduct) else "kron"
        return f"{self.module(node)}.{name}({self._all(node.args)})", ATOM

    def _modulo(self, node: sp.Mod) -> Written:
        return f"({self.of(node.args[0], ATOM)} % {self.of(node.args[1], ATOM)})", ATOM


class Cvxpy(NumPy):
    """For a convex subproblem, in which the `moving` symbols are CVXPY's expressions."""

    def module(self, node: sp.Basic) -> str:
        return "cp" if self.moves(node) else "np"

    def _is_divisor(self, node: sp.Basic) -> bool:
        return super()._is_divisor(node) and not self.moves(node)

    def _multiply(self, node: sp.Mul) -> Written:
        moving = [x for x in node.args if self.moves(x)]
        is_quotient = len(moving) == 2 and NumPy._is_divisor(self, moving[1])
        if not is_quotient or _factor_of(moving[0]) is None:
            return super()._multiply(node)
        quotient = raw(_Quotient, _factor_of(moving[0]), moving[1].base)
        return super()._multiply(raw(sp.Mul, *(x for x in node.args if x not in moving), quotient))

    def _quotient(self, node: sp.Basic) -> Written:
        return "cp.quad_over_lin(cp.vec({}, order='F'), {})".format(*map(self.of, node.args)), ATOM

    def _power(self, node: sp.Basic) -> Written:
        base, exponent = node.args
        if not self.moves(node):
            return super()._power(node)
        if isinstance(base, sp.Abs) and exponent == 2:
            return f"cp.square({self.of(base)})", ATOM
        if exponent == sp.S.Half and _is_squares(base):
            parts = self.listed(base, lambda x: f"cp.vec({self.of(_factor_of(x))}, order='F')")
            return f"cp.norm(cp.hstack({parts}))", ATOM
        return f"{'convex_power' if exponent > 1 else 'cp.power'}({self._all(node.args)})", ATOM

    def _trace(self, node: sp.Trace) -> Written:
        if not self.moves(node):
            return super()._trace(node)
        if (inside := squared(node)) is not None:
            return f"cp.sum_squares({self.of(inside)})", ATOM
        return self._fraction(node.args[0]) or f"cp.trace({self.of(node.args[0])})", ATOM

    def _element(self, node: MatrixElement) -> Written:
        quotient = isinstance(node, Lone) and self._fraction(node.args[0])
        return (quotient, ATOM) if quotient else super()._element(node)

    def _fraction(self, matrix: sp.Basic) -> str | None:
        """The trace of B⁻¹ or of Aᴴ B⁻¹ A, unless it is affine."""
        links = list(matrix.args) if isinstance(matrix, sp.MatMul) else [matrix]
        at = next((k for k, link in enumerate(links) if isinstance(link, sp.Inverse)), None)
        if at is None or not (self.moves(links[at]) or sum(map(self.moves, links)) > 1):
            return None
        factors = [x for x in links[:at] if not x.is_Matrix] + links[at + 1 :]
        numerator = self.of(raw(sp.Mul, *factors)) if factors else "None"
        return f"fraction({numerator}, {self.of(links[at].args[0])})"


class _Quotient(sp.Expr):
    """‖a‖² / b."""


def _body(node: sp.Basic) -> sp.Basic:
    body = node.args[0]
    return body.args[0].args[0] if isinstance(body, sp.Piecewise) else body


def _factor_of(square: sp.Basic) -> sp.Basic | None:
    """X, if the node is ‖X‖², |X|² or X²."""
    if isinstance(square, sp.Pow) and square.exp == 2:
        return square.base.args[0] if isinstance(square.base, sp.Abs) else square.base
    return squared(square)


def _is_squares(node: sp.Basic) -> bool:
    if isinstance(node, sp.Add | sp.Sum):
        return all(map(_is_squares, node.args if isinstance(node, sp.Add) else [_body(node)]))
    return _factor_of(node) is not None


#: In the order in which they are tried.
_RULES: list[tuple[Any, str]] = [
    (SYMBOLS, "_symbol"),
    (sp.Rel | sp.And | sp.Or, "_condition"),
    (sp.AtomicExpr, "_number"),
    (sp.Identity | sp.ZeroMatrix | sp.OneMatrix, "_filled"),
    (sp.Add, "_add"),
    (sp.Mul, "_multiply"),
    (sp.Pow | sp.MatPow, "_power"),
    (sp.Adjoint | sp.Transpose | sp.conjugate, "_flip"),
    (sp.Sum | MatrixSum, "_sum"),
    (sp.Min | sp.Max | Minimum | Maximum, "_extreme"),
    (SideBySide, "_side_by_side"),
    (sp.Trace, "_trace"),
    (MatrixElement, "_element"),
    (sp.MatrixSlice, "_slice"),
    (sp.BlockMatrix | sp.MatrixBase, "_matrix"),
    (sp.FunctionMatrix, "_tabulated"),
    (sp.DiagMatrix | sp.DiagonalOf, "_diagonal"),
    (sp.HadamardProduct | sp.KroneckerProduct, "_entrywise"),
    (sp.Mod, "_modulo"),
    (Least, "_least"),
    (_Quotient, "_quotient"),
    (AppliedUndef, "_call"),
    (sp.Basic, "_function"),
]
