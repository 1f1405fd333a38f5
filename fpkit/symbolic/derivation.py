"""A derivation, and how it is shown."""

import re
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import sympy as sp

from fpkit.errors import FormError
from fpkit.symbolic.printing.formulas import Printer
from fpkit.symbolic.printing.module import Module
from fpkit.symbolic.printing.styles import Latex, Text
from fpkit.symbolic.statements import Legend, Statement
from fpkit.symbolic.translating.bindings import owner

_PREAMBLE = r"""\documentclass{article}
\usepackage{amsmath}
\addtolength{\textwidth}{4cm}\addtolength{\hoffset}{-2cm}
\addtolength{\textheight}{4cm}\addtolength{\voffset}{-2cm}
\allowdisplaybreaks
"""


@dataclass(frozen=True)
class Section:
    """A heading, its SymPy formulas, and a remark on them, in which backquotes mark symbols."""

    title: str
    formulas: list[Statement]
    remark: str = ""

    def rows(self, style: Text) -> list[str]:
        printer = Printer(style)
        rows = [style.indent + row for line in self.formulas for row in printer.lines(line)]
        return rows + list(map(style.words, textwrap.wrap(self.remark, style.width + 2)))


@dataclass(frozen=True, repr=False)
class Derivation:
    """What :func:`explain` returns: text in a terminal, and mathematics in a notebook.

    ``derivation["f_q"]`` is the SymPy expression that defines or updates the symbol of that name.
    Indices may be left off the name. All that is shown is printed from these expressions.

    Attributes
    ----------
    sections : list
        Each has a `title`, a list of SymPy `formulas` and a `remark`.
    objective : sympy expression
        The objective. ``from_sympy(objective, bindings)`` is equal to the problem's own.
    bindings : dict
        What each symbol stands for: a variable, data, or the formula that defines it. Auxiliary
        variables take their updates at the values that the variables have when
        :func:`from_sympy` is called, so a bound comes out as the one that touches there.
    """

    sections: list[Section]
    objective: Any = field(default=None, compare=False)
    bindings: dict[Any, Any] = field(default_factory=dict, compare=False)
    _legend: Legend | None = field(default=None, compare=False)

    def __getitem__(self, name: str) -> sp.Basic:
        for wanted in (name, re.sub(r"_(\{.*\}|\w+)$", "", name) if name[:2] != "f_" else name):
            cases = [x.args[2:] for x in self._definitions() if _name_of(x.args[1]) == wanted]
            if cases:
                return cases[0][0] if len(cases) == 1 else sp.Piecewise(*cases, evaluate=False)
        raise KeyError(name)

    def _definitions(self) -> Iterator[Statement]:
        for line in (line for section in self.sections for line in section.formulas):
            for statement in line.args[3:] if line.name == "step" else [line]:
                if statement.name in ("=", "←", "maximise", "minimise"):
                    yield statement

    def __repr__(self) -> str:
        return "\n\n".join("\n".join([x.title, *x.rows(Text())]) for x in self.sections)

    def latex(self, standalone: bool = False) -> str:
        """The derivation as an ``align*`` environment, which needs amsmath only.

        Parameters
        ----------
        standalone : bool
            Give a whole document instead.
        """
        rows = []
        for section in self.sections:
            rows += [rf"\rule{{0pt}}{{1.6em}}\textbf{{{section.title}}}", *section.rows(Latex())]
        body = "\\begin{align*}\n& " + " \\\\\n& ".join(rows) + "\n\\end{align*}"
        return (
            f"{_PREAMBLE}\\begin{{document}}\n{body}\n\\end{{document}}\n" if standalone else body
        )

    def code(self) -> str:
        """The printed algorithm as the source of a Python module that does not import fpkit.

        Its function ``solve(data, start, iterations)`` takes :attr:`data`, and a feasible value for
        each variable under its ``name()``. It returns the last values in the same form, and the
        objective at the start and after each iteration. The module needs NumPy, and CVXPY or
        SciPy where the page states a subproblem.

        Raises
        ------
        FormError
            If the page has no algorithm.
        """
        legend, algorithm = self._legend, self.sections[-1]
        if legend is None or not algorithm.formulas:
            raise FormError(algorithm.remark if legend else "Only what explain returns has code.")
        if legend.obstacle:
            raise FormError(f"No code can be printed. {legend.obstacle}")
        lines = [line for section in self.sections for line in section.formulas]
        return Module(lines, legend).source()

    @property
    def data(self) -> dict[str, Any]:
        """The arrays that :meth:`code` needs, by their printed names.

        Parameters have their present values. A family whose members differ in shape is a
        dictionary by index.
        """
        pairs = self._legend.data.values() if self._legend else ()
        return {name: present_value() for name, present_value in pairs}

    def _repr_latex_(self) -> str:
        return self.latex()


def _name_of(symbol: sp.Basic) -> str:
    """Without its indices, of which an entry of a vector has one too."""
    return owner(getattr(symbol, "parent", symbol)).name
