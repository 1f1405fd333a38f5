"""A derivation, and how it is shown."""

import textwrap
from dataclasses import dataclass
from typing import Any

from fpkit.symbolic.printing import as_latex, as_text, latex_words
from fpkit.symbolic.sketch import Call


@dataclass(frozen=True)
class Section:
    """A heading, its SymPy formulas, and a remark on them. Heading and remark are plain words."""

    title: str
    formulas: list[Any]
    remark: str = ""


@dataclass(frozen=True, repr=False)
class Derivation:
    """What :func:`explain` returns: text in a terminal, and mathematics in a notebook.

    ``derivation["f_q"]`` is the SymPy expression that defines or updates the symbol of that name.

    Attributes
    ----------
    sections : list
        Each has a `title`, a list of SymPy `formulas` and a `remark`.
    """

    sections: list[Section]

    def __getitem__(self, name: str) -> Any:
        for formula in (formula for section in self.sections for formula in section.formulas):
            defines = isinstance(formula, Call) and formula.name in "=←"
            if defines and getattr(formula.args[1], "name", None) == name:
                return formula.args[2]
        raise KeyError(name)

    def __repr__(self) -> str:
        lines = []
        for section in self.sections:
            lines += ["", section.title]
            for formula in section.formulas:
                lines += textwrap.wrap(
                    as_text(formula), 100, initial_indent="    ", subsequent_indent=" " * 8
                )
            lines += textwrap.wrap(section.remark, 100, initial_indent="  ", subsequent_indent="  ")
        return "\n".join(lines[1:])

    def latex(self, standalone: bool = False) -> str:
        """The derivation as an ``align*`` environment, which needs amsmath only.

        Parameters
        ----------
        standalone : bool
            Give a whole document instead.
        """
        rows = []
        for section in self.sections:
            rows.append(rf"\rule{{0pt}}{{1.6em}}\textbf{{{section.title}}}")
            rows += [r"\quad " + row for formula in section.formulas for row in _rows(formula)]
            rows += map(latex_words, textwrap.wrap(section.remark, 80))
        body = "\\begin{align*}\n& " + " \\\\\n& ".join(rows) + "\n\\end{align*}"
        preamble = "\\documentclass{article}\n\\usepackage{amsmath}\n\\allowdisplaybreaks\n"
        return f"{preamble}\\begin{{document}}\n{body}\n\\end{{document}}\n" if standalone else body

    def _repr_latex_(self) -> str:
        return self.latex()


def _rows(formula: Any) -> list[str]:
    """One row, or one for each summand of a long sum."""
    whole = formula.args[-1] if isinstance(formula, Call) else None
    if not (isinstance(whole, Call) and whole.name == "+" and len(as_text(formula)) > 80):
        return [as_latex(formula)]
    first, *others = whole.args[1:]
    rest = [as_latex(part) for part in others]
    head = as_latex(Call(*formula.args[:-1], first))
    return [head, *(r"\qquad {}" + (row if row.startswith("-") else "+ " + row) for row in rest)]
