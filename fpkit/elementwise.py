"""Smooth real functions of one number. A record here is all that a new one needs.

The compiler, the vetting, the evaluator, the bounds, the proofs, `explain` and `from_sympy` all
read it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, ndtr, xlogy

from fpkit.linalg import Array

Map = Callable[[Array], Array]


@dataclass(frozen=True)
class ScalarFunction:
    """
    Attributes
    ----------
    atom
        Its name in CVXPY.
    value, first, second
        The function and its derivatives on arrays. The value is NaN outside the domain.
    sign, direction, bend
        1 or −1 if the value, the first and the second derivative keep that sign; 0 if not.
    keeps_sign
        Whether it is nonnegative wherever its argument is.
    curvature
        A bound on the modulus of the second derivative, for a function that has no `bend`.
    pole
        What vanishes where the function is infinite, if it is so anywhere.
    formula
        Takes the module sympy and an argument, unless SymPy has a function of the same name.
    """

    atom: str
    value: Map
    first: Map
    second: Map
    sign: int = 0
    direction: int = 0
    bend: int = 0
    keeps_sign: bool = False
    curvature: float | None = None
    pole: Map | None = None
    formula: Callable[[Any, Any], Any] | None = None

    @property
    def name(self) -> str:
        return self.atom.rpartition(".")[2]

    def in_sympy(self, sympy: Any, argument: Any) -> Any:
        return (
            self.formula(sympy, argument) if self.formula else getattr(sympy, self.name)(argument)
        )


def power(p: float) -> ScalarFunction:
    """x ** p for x ≥ 0."""
    return ScalarFunction(
        "power",
        lambda x: np.where(x >= 0, x, np.nan) ** p,
        lambda x: p * x ** (p - 1),
        lambda x: p * (p - 1) * x ** (p - 2),
        sign=1,
        bend=int(np.sign(p * (p - 1))),
        pole=np.asarray if p < 0 else None,
    )


def _density(x: Array) -> Array:
    return np.exp(-x * x / 2) / np.sqrt(2 * np.pi)


_RECORDS = (
    ScalarFunction("exp", np.exp, np.exp, np.exp, sign=1, direction=1, bend=1),
    ScalarFunction(
        "log", np.log, np.reciprocal, lambda x: -(x**-2.0), direction=1, bend=-1, pole=np.asarray
    ),
    ScalarFunction(
        "log1p",
        np.log1p,
        lambda x: 1 / (1 + x),
        lambda x: -((1 + x) ** -2.0),
        direction=1,
        bend=-1,
        keeps_sign=True,
        pole=lambda x: 1 + x,
        formula=lambda sp, x: sp.log(1 + x),
    ),
    ScalarFunction(
        "logistic",
        lambda x: np.logaddexp(0, x),
        expit,
        lambda x: expit(x) * expit(-x),
        sign=1,
        direction=1,
        bend=1,
        formula=lambda sp, x: sp.log(1 + sp.exp(x)),
    ),
    ScalarFunction(
        "entr",
        lambda x: -xlogy(x, x),
        lambda x: -1 - np.log(x),
        lambda x: -1 / x,
        bend=-1,
        formula=lambda sp, x: -x * sp.log(x),
    ),
    ScalarFunction(
        "xexp",
        lambda x: np.where(x >= 0, x * np.exp(x), np.nan),
        lambda x: (1 + x) * np.exp(x),
        lambda x: (2 + x) * np.exp(x),
        sign=1,
        direction=1,
        bend=1,
        formula=lambda sp, x: x * sp.exp(x),
    ),
    ScalarFunction("nlp.sin", np.sin, np.cos, lambda x: -np.sin(x), curvature=1),
    ScalarFunction("nlp.cos", np.cos, lambda x: -np.sin(x), lambda x: -np.cos(x), curvature=1),
    ScalarFunction(
        "nlp.tan",
        lambda x: np.where(np.abs(x) <= np.pi / 2, np.tan(x), np.nan),
        lambda x: np.cos(x) ** -2.0,
        lambda x: 2 * np.tan(x) / np.cos(x) ** 2,
        direction=1,
        keeps_sign=True,
        pole=np.cos,
    ),
    ScalarFunction("nlp.sinh", np.sinh, np.cosh, np.sinh, direction=1, keeps_sign=True),
    ScalarFunction(
        "nlp.tanh",
        np.tanh,
        lambda x: np.cosh(x) ** -2.0,
        lambda x: -2 * np.tanh(x) / np.cosh(x) ** 2,
        direction=1,
        keeps_sign=True,
        curvature=4 / 27**0.5,
    ),
    ScalarFunction(
        "nlp.asinh",
        np.arcsinh,
        lambda x: (1 + x * x) ** -0.5,
        lambda x: -x * (1 + x * x) ** -1.5,
        direction=1,
        keeps_sign=True,
        curvature=2 / 27**0.5,
    ),
    ScalarFunction(
        "nlp.atanh",
        np.arctanh,
        lambda x: 1 / (1 - x * x),
        lambda x: 2 * x / (1 - x * x) ** 2,
        direction=1,
        keeps_sign=True,
        pole=lambda x: 1 - x * x,
    ),
    ScalarFunction(
        "nlp.normcdf",
        ndtr,
        _density,
        lambda x: -x * _density(x),
        sign=1,
        direction=1,
        curvature=(2 * np.pi * np.e) ** -0.5,
        formula=lambda sp, x: sp.erfc(-x / sp.sqrt(2)) / 2,
    ),
)

#: By name.
FUNCTIONS = {record.name: record for record in _RECORDS}
#: Those that SymPy knows by the same name.
SHARED_WITH_SYMPY = {name: record for name, record in FUNCTIONS.items() if not record.formula}
