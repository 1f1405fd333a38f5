"""The two ways in which each piece of a formula is written, and where long lines break."""

import re
import unicodedata
from itertools import chain

from fpkit.symbolic.printing.characters import latex_name, latex_words

#: Marks a place where a line may break. Each pair of brackets around it adds 1 to its code.
BREAK = "\ue000"
_BREAKS = re.compile("[\ue000-\ue0ff]")


def unbroken(text: str) -> str:
    return _BREAKS.sub("", text)


def deeper(text: str) -> str:
    return _BREAKS.sub(lambda mark: chr(min(ord(mark[0]) + 1, 0xE0FF)), text)


class Text:
    """Plain Unicode."""

    width, space, indent = 96, " ", "    "
    signs: dict[str, str] = {}  # noqa: RUF012

    def sign(self, sign: str) -> str:
        return self.signs.get(sign, sign)

    def name(self, name: str, subscript: str = "", bold: bool = False) -> str:
        return self.below(name, subscript)

    def words(self, words: str) -> str:
        return words.replace("`", "")

    def number(self, value: float) -> str:
        return f"{value:.12g}"

    def below(self, base: str, script: str) -> str:
        script = unbroken(script)
        return base + (f"_{script}" if len(script) == 1 else f"_{{{script}}}" * bool(script))

    def above(self, base: str, script: str) -> str:
        small = {
            "2": "²",
            "3": "³",
            "−1": "⁻¹",
            "−2": "⁻²",
            "−3": "⁻³",
            "H": "ᴴ",
            "T": "ᵀ",
            "*": "*",
        }
        return base + small.get(script, f"^{script}" if len(script) == 1 else f"^({script})")

    def around(self, inside: str, pair: str = "()") -> str:
        return pair[0] + deeper(inside) + pair[1]

    def fraction(self, above: tuple[str, bool], below: tuple[str, bool]) -> str:
        """Each side comes with whether it needs brackets when it stands on one line."""
        return " / ".join(self.around(text) if loose else text for text, loose in (above, below))

    def root(self, inside: str, loose: bool) -> str:
        return "√" + (self.around(inside) if loose else inside)

    def operator(self, name: str) -> str:
        return name

    def matrix(self, rows: list[list[str]]) -> str:
        return self.around(f";{BREAK} ".join(f",{BREAK} ".join(row) for row in rows), "[]")

    def length(self, text: str) -> float:
        return sum(not unicodedata.combining(character) for character in unbroken(text))

    def lines(self, text: str, used: int = 0) -> list[str]:
        """Broken at the outermost places that make it fit."""
        room = self.width - used
        if self.length(text) <= room or not (marks := _BREAKS.findall(text)):
            return [unbroken(text)]
        lines: list[str] = []
        for piece in text.split(min(marks)):
            if lines and self.length(lines[-1] + piece) <= room:
                lines[-1] += unbroken(piece)
            else:
                lines += self.lines(piece, max(used, 4 * bool(lines)))
        return lines


class Latex(Text):
    """For amsmath alone. Brackets have fixed sizes, so that a line may break between them."""

    width, space, indent = 80, r"\,", r"\quad "
    signs = {  # noqa: RUF012
        "−": "-",
        "≤": r"\le ",
        "≥": r"\ge ",
        "≠": r"\ne ",
        "←": r"\leftarrow ",
        "∈": r"\in ",
        "⪰": r"\succeq ",
        "∘": r"\circ ",
        "⊗": r"\otimes ",
        "Σ": r"\sum",
        "·": r"\cdot ",
        "…": r"\dots ",
        "‖": r"\|",
        "{": r"\{",
        "}": r"\}",
        "∀": r"\forall ",
        "  ": r"\quad ",
        ":": "{:}",
    }

    def name(self, name: str, subscript: str = "", bold: bool = False) -> str:
        return latex_name(name, unbroken(subscript), bold)

    def words(self, words: str) -> str:
        return latex_words(words)

    def number(self, value: float) -> str:
        digits, _, exponent = super().number(value).partition("e")
        return (
            rf"{digits} \cdot " * (digits != "1") + f"10^{{{int(exponent)}}}"
            if exponent
            else digits
        )

    def below(self, base: str, script: str) -> str:
        return f"{base}_{{{unbroken(script)}}}"

    def above(self, base: str, script: str) -> str:
        script = rf"\mathsf{{{script}}}" if script in "HT" else unbroken(script)
        is_raised = re.search(r"\^\{[^{}]*\}(_\{.*\})?$", base) and not base.endswith((")", "|"))
        return f"{{{unbroken(base)}}}^{{{script}}}" if is_raised else f"{base}^{{{script}}}"

    def around(self, inside: str, pair: str = "()") -> str:
        size = "big" if "(" in inside or r"\mathsf" in inside else ""
        size = "Big" if re.search(r"\\(sum|frac|Bigl|bigl.*bigl.*bigl)", inside) else size
        left, right = (
            rf"\{size}{side}" * bool(size) + self.sign(x)
            for side, x in zip("lr", pair, strict=True)
        )
        return left + deeper(inside) + right

    def fraction(self, above: tuple[str, bool], below: tuple[str, bool]) -> str:
        if max(self.length(above[0]), self.length(below[0])) > 0.7 * self.width:
            return super().fraction(above, below)
        return unbroken(rf"\frac{{{above[0]}}}{{{below[0]}}}")

    def root(self, inside: str, loose: bool) -> str:
        return rf"\sqrt{{{unbroken(inside)}}}"

    def operator(self, name: str) -> str:
        if name in ("log", "exp", "min", "max", "log det", "arg max", "arg min"):
            return "".join(f"\\{word}" for word in name.split())
        if name.isascii() and len(name) > 1:
            return r"\operatorname{" + name.replace("_", r"\_") + "}"
        return latex_name(name)

    def matrix(self, rows: list[list[str]]) -> str:
        if len(rows) == 1 or len(rows[0]) > 10 or sum(map(self.length, chain(*rows))) > 120:
            return super().matrix(rows)
        body = r" \\ ".join(" & ".join("{}" + entry for entry in row) for row in rows)
        return unbroken(rf"\begin{{bmatrix}} {body} \end{{bmatrix}}")

    def length(self, text: str) -> float:
        """Roughly, in the widths of lower-case letters."""
        text = re.sub(
            r"\\(math..|[bB]ig[lr]|operatorname|text|boldsymbol|frac|(und|ov)erline)", "", text
        )
        text = re.sub(r"\^\{\{[HT]\}\}", "", re.sub(r"\\[a-zA-Z]+", "O", unbroken(text)))
        small = sum(len(x.replace(" ", "")) for x in re.findall(r"[_^]\{([^{}]*)\}", text))
        wide = len(re.findall(r"[A-Z]", text)) + 2 * len(re.findall(r"[-+=]", text))
        return len(re.sub(r"[{}_^\\ ]", "", text)) - 0.3 * small + 0.7 * wide
