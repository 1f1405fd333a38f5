"""Formulas as plain text and as LaTeX."""

import re
import unicodedata
from typing import Any

import sympy as sp
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from fpkit.symbolic.sketch import Call

#: How tightly operators bind. Whatever is not listed needs no brackets.
_BINDING = {"+": 1, "Σ": 2, "-": 2, "*": 3, "/": 3, "@": 4}
_POSTFIX = ("H", "transpose", "square", "[]")

#: Each call as (text, LaTeX). `{all}` stands for the arguments, separated by commas.
_CALLS = {
    "-": ("−{0}", "-{0}"),
    "*": ("{0} · {1}", r"{0} \cdot {1}"),
    "@": ("{0} {1}", r"{0} \, {1}"),
    "/": ("{0} / {1}", r"\frac{{{0}}}{{{1}}}"),
    "Σ": ("Σ_{{{1}=1..{2}}} {0}", r"\sum_{{{1}=1}}^{{{2}}} {0}"),
    "each": ("{0} for {1} = 1..{2}", r"{0} \text{{ for }} {1} = 1, \dots, {2}"),
    "[]": ("{0}[{1}]", "{0}[{1}]"),
    "H": ("{0}ᴴ", r"{{{0}}}^{{\mathsf{{H}}}}"),
    "transpose": ("{0}ᵀ", r"{{{0}}}^{{\mathsf{{T}}}}"),
    "square": ("{0}²", "{{{0}}}^2"),
    "sum_squares": ("‖{0}‖²", r"\left\| {0} \right\|^2"),
    "abs": ("|{0}|", r"\left| {0} \right|"),
    "sqrt": ("√({0})", r"\sqrt{{{0}}}"),
    "log_det": ("log det({0})", r"\log \det \left( {0} \right)"),
    "trace": ("tr({0})", r"\operatorname{{tr}} \left( {0} \right)"),
    "hstack": ("[{all}]", r"\left[ {all} \right]"),
    "≤": ("{0} ≤ {1}", r"{0} \le {1}"),
    "=": ("{0} = {1}", "{0} = {1}"),
    "←": ("{0} ← {1}", r"{0} \leftarrow {1}"),
    "maximise": ("maximise {0}", r"\text{{maximise }} {0}"),
    "minimise": ("minimise {0}", r"\text{{minimise }} {0}"),
}

_ESCAPES = {
    **{character: "\\" + character for character in "#$%&_{}"},
    "\\": r"\backslash ",
    "^": r"\wedge ",
    "~": r"\sim ",
    " ": r"\ ",
    "…": r"\dots ",
    "'": r"\prime ",
    '"': r"\prime\prime ",
    "`": r"\prime ",
}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau"
_GREEK += " upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"


def _character(character: str) -> str:
    if character in _ESCAPES:
        return _ESCAPES[character]
    if character.isascii() and character.isprintable():
        return character
    *kind, letter = unicodedata.name(character, "? ?").replace("LAMDA", "LAMBDA").split()
    letter = letter.title() if "CAPITAL" in kind else letter.lower()
    if "GREEK" in kind and letter in _GREEK.split():
        return f"\\{letter} "
    return rf"\langle {ord(character):04X} \rangle "


def latex_name(name: str) -> str:
    """Any name, in characters that LaTeX accepts in mathematics."""

    def word(text: str) -> str:
        if text in _GREEK.split():
            return f"\\{text} "
        letters = "".join(map(_character, text))
        return letters if len(text) == 1 else rf"\mathrm{{{letters}}}"

    if match := re.fullmatch(r"(.+)_([a-z0-9]{1,3})|([^\W\d_]+)([0-9]+)", name, re.DOTALL):
        stem, subscript = filter(None, match.groups())
        return f"{{{word(stem)}}}_{{{subscript}}}"
    return f"{{{word(name)}}}"


def latex_words(text: str) -> str:
    """A line of prose, in which Greek letters stand for symbols."""
    return rf"\text{{{re.sub('[Α-ω]', _in_prose, text)}}}"


def _in_prose(letter: re.Match[str]) -> str:
    return f"${_character(letter[0]).strip()}$"


def _call(printer: Any, call: Call, latex: bool) -> str:
    name, arguments = call.name, call.args[1:]
    opening, closing = (r"\left(", r"\right)") if latex else "()"
    parts = [printer._print(argument) for argument in arguments]
    for k, argument in enumerate(arguments):
        inner = _BINDING.get(argument.name, 9) if isinstance(argument, Call) else 9
        inner = 1 if isinstance(argument, sp.Add) else inner
        outer = (
            9 if name in _POSTFIX and k == 0 else _BINDING.get(name, 0) + (name == "/" and k == 1)
        )
        if inner < outer and not (latex and name == "/"):
            parts[k] = opening + parts[k] + closing
    if name == "+":
        return " + ".join(parts).replace("+ −", "− ").replace("+ -", "- ")
    if name == "∈":
        members = ", ".join(parts[1:])
        return rf"{parts[0]} \in \{{{members}\}}" if latex else f"{parts[0]} ∈ {{{members}}}"
    if name == "constant":
        shape = (r" \times " if latex else "×").join(parts[1:]) or "1"
        return (
            rf"{parts[0]} \text{{: data of size }} {shape}"
            if latex
            else f"{parts[0]}: data of size {shape}"
        )
    if name in _CALLS:
        return _CALLS[name][latex].format(*parts, all=", ".join(parts))
    name = r"\operatorname{" + name.replace("_", r"\_") + "}" if latex else name
    return name + opening + ", ".join(parts) + closing


class _Text(StrPrinter):
    def _print_Call(self, call: Call) -> str:
        return _call(self, call, latex=False)

    def _factor(self, node: Any) -> str:
        text = self._print(node)
        return f"({text})" if isinstance(node, sp.Add | sp.Mul) else text

    def _print_MatMul(self, node: Any) -> str:
        coefficient, matrices = node.as_coeff_matrices()
        prefix = {1: "", -1: "-"}.get(coefficient, f"{self._factor(coefficient)} ")
        return prefix + " ".join(map(self._factor, matrices))

    def _print_Add(self, node: Any, order: Any = None) -> str:
        terms = sorted(map(self._print, node.args), key=lambda text: text.startswith("-"))
        return " + ".join(terms).replace("+ -", "− ")

    _print_MatAdd = _print_Add

    def _print_Adjoint(self, node: Any) -> str:
        return self._factor(node.arg) + "ᴴ"

    def _print_Inverse(self, node: Any) -> str:
        return self._factor(node.arg) + "⁻¹"

    def _print_Trace(self, node: Any) -> str:
        return f"tr({self._print(node.arg)})"

    def _print_log(self, node: Any) -> str:
        if isinstance(argument := node.args[0], sp.Determinant):
            return f"log det({self._print(argument.arg)})"
        return f"log({self._print(argument)})"

    def _print_Abs(self, node: Any) -> str:
        return f"|{self._print(node.args[0])}|"

    def _print_Float(self, node: Any) -> str:
        return f"{float(node):.4g}"

    def _print_Sum(self, node: Any) -> str:
        letter, first, last = node.limits[0]
        return self._print(Call("Σ", node.function, letter, last - first + 1))

    def _print_Relational(self, node: Any) -> str:
        sign = {"==": "=", ">=": "≥", "<=": "≤"}[node.rel_op]
        return f"{self._print(node.lhs)} {sign} {self._print(node.rhs)}"

    def _print_Mul(self, node: Any) -> str:
        return super()._print_Mul(node).replace("**2", "²").replace("**", "^").replace("*", " ")

    def _print_Pow(self, node: Any, rational: bool = False) -> str:
        return super()._print_Pow(node).replace("**2", "²").replace("**", "^").replace("sqrt", "√")


class _Latex(LatexPrinter):
    def _print_Call(self, call: Call) -> str:
        return _call(self, call, latex=True)

    def _print_Symbol(self, symbol: Any, style: str = "plain") -> str:
        return latex_name(symbol.name)

    _print_MatrixSymbol = _print_Symbol

    def _print_Identity(self, node: Any) -> str:
        return "I"

    def _print_Float(self, node: Any) -> str:
        digits, _, exponent = as_text(node).partition("e")
        if not exponent:
            return digits
        return rf"{digits} \cdot " * (digits != "1") + f"10^{{{int(exponent)}}}"

    def _print_MatAdd(self, node: Any) -> str:
        return " + ".join(map(self._print, node.args)).replace("+ -", "-")

    def _print_Determinant(self, node: Any) -> str:
        return rf"\det\left({self._print(node.arg)}\right)"

    def _print_log(self, node: Any, exp: Any = None) -> str:
        if isinstance(node.args[0], sp.Determinant):
            return rf"\log {self._print(node.args[0])}"
        return super()._print_log(node, exp)


def as_text(formula: Any) -> str:
    return _Text().doprint(formula)


def as_latex(formula: Any) -> str:
    return _Latex({"adjoint_style": "hermitian", "order": "none"}).doprint(formula)
