"""One line of a derivation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import sympy as sp
from sympy.core.symbol import Str

from fpkit.symbolic.families import raw


class Statement(sp.Basic):
    """A sign or a word, and the SymPy expressions that it joins. It is never evaluated.

    ===========================  ==========================================================
    `name`                       further arguments
    ===========================  ==========================================================
    "=", "←"                     a symbol, its definition or update, and the condition on
                                 its indices
    "≡", "⪰"                     two sides, which are equal or in the semidefinite order
    "maximise", "minimise"       the symbol f, and the objective
    "subject to"                 a constraint
    ":"                          a symbol, and words that say what it is
    "start", "step"              its number, words, and statements. A start is not repeated
    "again"                      its number, words, and the number of the step to take again
    "arg max", "arg min"         an objective, whether the subproblem is convex, and its
                                 variables. Its constraints follow within the step
    ===========================  ==========================================================
    """

    def __new__(cls, name: str | Str, *arguments: Any) -> "Statement":
        return raw(
            cls, *(Str(x) if isinstance(x, str) else sp.sympify(x) for x in (name, *arguments))
        )

    @property
    def name(self) -> str:
        return self.args[0].name


class Legend(NamedTuple):
    """What the notation says in words, for the printer of code."""

    spans: dict[sp.Basic, range]
    #: CVXPY's name for a variable, or those for a family's members by index, and Python's type.
    variables: dict[sp.Basic, tuple[str | dict[Any, str], str]]
    #: The printed name, and what gives the present value.
    data: dict[sp.Basic, tuple[str, Callable[[], Any]]]
    #: The families that are columns of a variable.
    blocks: set[sp.Basic]
    #: For each function that is shown by its name, its call with {0}, {1}, … as the arguments.
    calls: dict[Any, str]
    #: Why no code can be printed, if none can.
    obstacle: str = ""


def quoted(*names: str) -> str:
    """Names of symbols for use among words, as in "`A`, `B` and `C`"."""
    *others, last = (f"`{name.replace('`', '′').replace(' ', chr(0xA0))}`" for name in names)
    return f"{', '.join(others)} and {last}" if others else last
