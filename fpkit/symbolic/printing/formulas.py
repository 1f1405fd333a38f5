"""The SymPy expressions of a derivation, written as papers write them."""

import re
import textwrap
from typing import Any

import sympy as sp
from sympy.matrices.expressions.applyfunc import ElementwiseApplyFunction
from sympy.matrices.expressions.matexpr import MatrixElement

from fpkit.symbolic.families import (
    ForAll,
    Least,
    Lone,
    MatrixSum,
    Maximum,
    Minimum,
    RealValued,
    SideBySide,
    Spent,
    ranging,
    raw,
    squared,
)
from fpkit.symbolic.printing.styles import BREAK, Text, deeper
from fpkit.symbolic.statements import Statement

#: How tightly a formula holds together: a sum, a Σ or a sign, a quotient, a product, a power.
SUM, SIGMA, QUOTIENT, PRODUCT, POWER, WHOLE = range(6)
Written = tuple[str, int]

_SIGNS = {"==": "=", "!=": "≠", "<=": "≤", ">=": "≥", "≡": "="}
_NAMES = {sp.re: "Re", sp.im: "Im", sp.Min: "min", sp.Max: "max", sp.Trace: "tr"}
_NAMES |= {sp.DiagMatrix: "diag", sp.DiagonalOf: "diag", Minimum: "min", Maximum: "max"}


class Printer:
    def __init__(self, style: Text) -> None:
        self.style = style

    def lines(self, statement: Statement) -> list[str]:
        """The rows that a statement takes."""
        style, (_, *parts) = self.style, statement.args
        if statement.name in ("start", "step", "again"):
            number, words, *inner = parts[:2] if statement.name == "again" else parts
            first, *rest = textwrap.wrap(f"{number}. {words.name}".strip(), style.width)
            rows = [style.words(first), *(style.indent + style.words(row) for row in rest)]
            return rows + [style.indent + row for part in inner for row in self.lines(part)]
        if statement.name == ":":
            head = self.of(parts[0])
            first, *rest = textwrap.wrap(
                f": {parts[1].name}", int(style.width - style.length(head))
            )
            return [head + style.words(first), *(style.indent + style.words(row) for row in rest)]
        first, *rest = style.lines(self.of(statement), used=4)
        return [first, *(2 * style.indent + "{}" * (style.space != " ") + x.strip() for x in rest)]

    def of(self, node: sp.Basic, level: int = SUM) -> str:
        """In brackets if it holds together less tightly than `level`."""
        text, own = self._written(node)
        return self.style.around(text) if own < level else text

    def _written(self, node: sp.Basic) -> Written:
        return next(rule for kind, rule in _RULES if isinstance(node, kind))(self, node)

    def _statement(self, node: Statement) -> Written:
        style, (_, *parts) = self.style, node.args
        if node.name in ("maximise", "minimise", "subject to"):
            lead = style.words(node.name) + style.sign("  ")
            return lead + " = ".join(map(self.of, parts)), SUM
        if node.name in ("arg max", "arg min"):
            lead = f"{', '.join(map(self.of, parts[2:]))} {style.sign('←')} "
            return f"{lead}{style.operator(node.name)} {self.of(parts[0])}", SUM
        text = f" {style.sign(_SIGNS.get(node.name, node.name))} ".join(map(self.of, parts[:2]))
        if parts[2:] and parts[2] is not sp.true:
            text += BREAK + style.sign("  ") + style.words(" for ") + self._range([], parts[2])
        return text, SUM

    def _words(self, node: Any) -> Written:
        return self.style.words(node.name), WHOLE

    def _relation(self, node: sp.Rel) -> Written:
        return (
            f"{self.of(node.lhs)} {self.style.sign(_SIGNS[node.rel_op])} {self.of(node.rhs)}",
            SUM,
        )

    def _for_all(self, node: ForAll) -> Written:
        body, limits, condition = ranging(node)
        each = self._range([limit[0] for limit in limits], condition)
        return self.of(body) + self.style.sign("  ") + self.style.words("for all ") + each, SUM

    def _subscript(self, indices: Any) -> str:
        parts = [self.of(index) for index in indices]
        if all(isinstance(index, sp.Symbol) for index in indices):
            return "".join(part + " " * part.startswith("\\") for part in parts)
        return ",".join(re.sub(r" ([-−+]) |(?<=\d) (?!mod)", r"\1", part) for part in parts)

    def _symbol(self, node: sp.Basic, more: tuple[sp.Basic, ...] = ()) -> Written:
        label = node.args[0] if isinstance(node, sp.MatrixSymbol) else node
        is_indexed = isinstance(label, sp.Indexed)
        name = label.base.name if is_indexed else label.name
        subscript = self._subscript((*(label.indices if is_indexed else ()), *more))
        text = self.style.name(name, subscript, bold=node.is_Matrix and not more)
        return text, POWER if name.endswith("²") else WHOLE

    def _number(self, node: sp.Basic) -> Written:
        if node is sp.I:
            return self.style.operator("i") if self.style.space == " " else r"\mathrm{i}", WHOLE
        size = f"{abs(node)}" if node.is_Rational else self.style.number(abs(float(node)))
        if node < 0:
            return self.style.sign("−") + size, SIGMA
        return size, PRODUCT if (node.is_Rational and not node.is_Integer) or "^" in size else WHOLE

    def _add(self, node: sp.Add) -> Written:
        minus = self.style.sign("−")
        terms = node.args
        if all(x.is_integer for x in node.free_symbols) and not node.is_Matrix:
            terms = sorted(terms, key=lambda x: (x.could_extract_minus_sign(), x.is_Number))
        first, *rest = (deeper(self.of(term, SIGMA)) for term in terms)
        rest = [f" {minus} {x[len(minus) :]}" if x.startswith(minus) else f" + {x}" for x in rest]
        return BREAK.join([first, *rest]), SUM

    def _multiply(self, node: sp.Mul) -> Written:
        factors = list(node.args)
        if factors[0].is_Number and factors[0] < 0:
            factors = [-factors[0]] * (factors[0] != -1) + factors[1:]
            text, level = self._multiply(raw(sp.Mul, *factors))
            return self.style.sign("−") + (self.style.around(text) if level == SUM else text), SIGMA
        if factors[0].is_Rational and factors[0].q > 1 and len(factors) > 1:
            top, bottom = map(sp.Integer, (factors[0].p, factors[0].q))
            factors[:1] = [top] * (top != 1) + [raw(sp.Pow, bottom, sp.S.NegativeOne)]
        matrices = [factor for factor in factors if factor.is_Matrix]
        below = [x for x in factors if _is_reciprocal(x)]
        above = [x for x in factors if not (x.is_Matrix or _is_reciprocal(x))]
        if not below:
            return self._side_by_side(above + matrices)
        divisors = [x.base if x.exp == -1 else raw(sp.Pow, x.base, -x.exp) for x in below]
        top, bottom = self._side_by_side(above or [sp.S.One]), self._side_by_side(divisors)
        text = self.style.fraction((top[0], top[1] < QUOTIENT), (bottom[0], bottom[1] < POWER))
        level = PRODUCT if text.startswith(r"\frac") else QUOTIENT
        if not matrices:
            return text, level
        text = text if level == PRODUCT else self.style.around(text)
        return text + self.style.space + self._side_by_side(matrices, alone=False)[0], PRODUCT

    def _side_by_side(self, factors: list[sp.Basic], alone: bool = True) -> Written:
        if len(factors) == 1 and alone:
            return self._written(factors[0])
        is_open = isinstance(factors[-1], sp.Sum | MatrixSum | Minimum | Maximum)
        parts = [self.of(factor, PRODUCT) for factor in factors[:-1]]
        parts.append(self.of(factors[-1], SIGMA if is_open else PRODUCT))
        text = parts[0]
        for part in parts[1:]:
            gap = f" {self.style.sign('·')} " if part[0].isdigit() else self.style.space
            text += gap + part
        return text, SIGMA if is_open else PRODUCT

    def _power(self, node: sp.Basic) -> Written:
        base, exponent = node.args
        if _is_reciprocal(node):
            return self._multiply(raw(sp.Mul, node))
        if exponent == sp.S.Half and (inside := squared(base)) is not None:
            return self.style.around(self.of(inside), "‖‖"), WHOLE
        if exponent == sp.S.Half and not node.is_Matrix:
            text, level = self._written(base)
            return self.style.root(text, level < WHOLE), POWER
        return self.style.above(self.of(base, WHOLE), self.of(exponent)), POWER

    def _flip(self, node: sp.Basic) -> Written:
        inside, mark = node.args[0], {sp.Adjoint: "H", sp.Transpose: "T"}.get(type(node), "*")
        if mark == "H" and isinstance(inside, sp.Transpose):
            inside, mark = inside.args[0], "*"
        return self.style.above(self.of(inside, WHOLE), mark), POWER

    def _function(self, node: sp.Basic) -> Written:
        style, arguments = self.style, node.args
        name = _NAMES.get(type(node), type(node).__name__)
        if isinstance(node, sp.Abs):
            return style.around(self.of(arguments[0]), "||"), WHOLE
        if (inside := squared(node)) is not None:
            return style.above(style.around(self.of(inside), "‖‖"), "2"), POWER
        if isinstance(node, ElementwiseApplyFunction):
            name, arguments = _NAMES[type(node.function.expr)], node.args[1:]
        if isinstance(node, sp.log) and isinstance(arguments[0], sp.Determinant):
            name, arguments = "log det", arguments[0].args
        if name == "Re" and isinstance(arguments[0], sp.Trace):
            return f"{style.operator(name)} {self.of(arguments[0])}", POWER
        return style.operator(name) + style.around(
            f",{BREAK} ".join(map(self.of, arguments))
        ), POWER

    def _least(self, node: Least) -> Written:
        style, (spent, budget) = self.style, map(self.of, node.args)
        condition = (
            f"{style.name('η')} {style.sign('≥')} 0 :{BREAK} {spent} {style.sign('≤')} {budget}"
        )
        return style.operator("min") + style.around(condition, "{}"), POWER

    def _spent(self, node: Spent) -> Written:
        style, (curvature, linear) = self.style, node.args
        unit = style.space + style.name("I", bold=True) if curvature.is_Matrix else ""
        inverse = style.above(
            style.around(f"{self.of(curvature)} + {style.name('η')}{unit}"), style.sign("−") + "1"
        )
        return style.above(style.around(inverse + style.space + self.of(linear), "‖‖"), "2"), POWER

    def _over(self, node: sp.Basic) -> Written:
        body, limits, condition = ranging(node)
        if isinstance(body, sp.Piecewise):
            body, condition = body.args[0].args
        style, each = self.style, self._range([limit[0] for limit in limits], condition)
        if isinstance(node, SideBySide):
            return style.below(style.around(self.of(body), "[]"), each), POWER
        sign = style.operator(_NAMES[type(node)]) if type(node) in _NAMES else style.sign("Σ")
        is_negative = isinstance(body, sp.Mul) and body.args[0] == -1 and type(node) not in _NAMES
        if is_negative:
            body = raw(sp.Mul, *body.args[1:])
        text = f"{style.below(sign, each)} {self.of(body, SIGMA)}"
        return style.sign("−") * is_negative + text, SIGMA

    def _range(self, letters: list[sp.Symbol], condition: sp.Basic) -> str:
        """Such as "ℓ,k" or "j≠k". The letters' ranges are stated once, in the notation."""
        style, parts, told = self.style, [], set()
        atoms = () if condition is sp.true else sp.And.make_args(condition)
        for atom in sorted(
            atoms, key=lambda x: (type(x) is not sp.Eq, len(x.atoms(sp.Symbol)), str(x))
        ):
            if isinstance(atom, sp.Or):
                pairs = sorted((_facing(x, letters).args for x in atom.args), key=str)
                left, right = (
                    style.around(",".join(map(self.of, side))) for side in zip(*pairs, strict=True)
                )
                parts.append(left + style.sign("≠") + right)
                told |= {pair[0] for pair in pairs}
            elif atom.has(sp.Indexed):
                (table,) = atom.atoms(sp.Indexed)
                cut = len(table.indices) - 1 if table.base.name.startswith("𝒦") else 0
                member = ",".join(map(self.of, table.indices[cut:]))
                name = style.name(table.base.name, self._subscript(table.indices[:cut]))
                parts.append(
                    (style.around(member) if "," in member else member) + style.sign("∈") + name
                )
                told |= set(table.indices[cut:])
            else:
                atom = _facing(atom, letters)
                sign = style.sign(_SIGNS.get(atom.rel_op, atom.rel_op))
                parts.append(self.of(atom.lhs) + sign + self.of(atom.rhs))
                told.add(atom.lhs)
        return ",".join([self.of(letter) for letter in letters if letter not in told] + parts)

    def _element(self, node: MatrixElement) -> Written:
        parent, *place = node.args
        if isinstance(node, Lone):
            return self._written(parent)
        if isinstance(parent, sp.MatrixSymbol):
            place = [x for x, length in zip(place, parent.shape, strict=True) if length != 1]
            return self._symbol(parent, tuple(place))
        return self.style.below(
            self.style.around(self.of(parent), "[]"), self._subscript(place)
        ), POWER

    def _slice(self, node: sp.MatrixSlice) -> Written:
        """As in Python, where the end is left out."""
        spans = []
        for axis, (first, stop, _) in enumerate(node.args[1:]):
            is_whole = first == 0 and stop == node.parent.shape[axis]
            ends = [first] if stop == first + 1 else [first, stop]
            colon = self.style.sign(":")
            spans.append(colon if is_whole else colon.join(self._subscript([end]) for end in ends))
        return self.of(node.parent, WHOLE) + self.style.around(", ".join(spans), "[]"), WHOLE

    def _matrix(self, node: sp.Basic) -> Written:
        rows = (node.blocks if isinstance(node, sp.BlockMatrix) else node).tolist()
        if len(rows) == len(rows[0]) == 1:
            return self._written(rows[0][0])
        return self.style.matrix([list(map(self.of, row)) for row in rows]), WHOLE

    def _tabulated(self, node: sp.FunctionMatrix) -> Written:
        letters, body = node.args[2].args
        each = self._subscript([letter for letter in letters if not letter.is_Dummy])
        text = self.style.below(self.style.around(self.of(body), "[]"), each)
        return (self.style.above(text, "T") if letters[0].is_Dummy else text), POWER

    def _between(self, node: sp.Basic, sign: str) -> Written:
        return f" {sign} ".join(self.of(part, POWER) for part in node.args), SIGMA


def _is_reciprocal(node: sp.Basic) -> bool:
    return isinstance(node, sp.Pow) and bool(node.exp < 0)


def _facing(relation: sp.Rel, letters: list[sp.Symbol]) -> sp.Rel:
    """With the innermost of the letters on the left."""
    places = [letters.index(side) if side in letters else -1 for side in relation.args]
    return relation.reversed if places[1] > places[0] else relation


_RULES: list[tuple[Any, Any]] = [
    (Statement, Printer._statement),
    (sp.core.symbol.Str, Printer._words),
    (sp.Rel, Printer._relation),
    (ForAll, Printer._for_all),
    (sp.Symbol | sp.Indexed | sp.IndexedBase | sp.MatrixSymbol, Printer._symbol),
    (RealValued, lambda self, node: self._written(node.args[0])),
    (Least, Printer._least),
    (Spent, Printer._spent),
    (sp.AtomicExpr, Printer._number),
    (sp.Identity, lambda self, node: (self.style.name("I", bold=True), WHOLE)),
    (sp.ZeroMatrix, lambda self, node: (self.style.name("0", bold=True), WHOLE)),
    (sp.OneMatrix, lambda self, node: (self.style.name("1", bold=True), WHOLE)),
    (sp.Add, Printer._add),
    (sp.Mul, Printer._multiply),
    (sp.Pow | sp.MatPow, Printer._power),
    (sp.Adjoint | sp.Transpose | sp.conjugate, Printer._flip),
    (sp.Sum | MatrixSum | Minimum | Maximum | SideBySide, Printer._over),
    (MatrixElement, Printer._element),
    (sp.MatrixSlice, Printer._slice),
    (sp.BlockMatrix | sp.MatrixBase, Printer._matrix),
    (sp.FunctionMatrix, Printer._tabulated),
    (sp.HadamardProduct, lambda self, node: self._between(node, self.style.sign("∘"))),
    (sp.KroneckerProduct, lambda self, node: self._between(node, self.style.sign("⊗"))),
    (sp.Mod, lambda self, node: self._between(node, self.style.operator("mod"))),
    (sp.Basic, Printer._function),
]
