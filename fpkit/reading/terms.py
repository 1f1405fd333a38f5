"""The terms that the closed-form transforms handle."""

from dataclasses import dataclass, field
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from fpkit.atoms import gram
from fpkit.expressions.data import Recipe
from fpkit.expressions.describe import describe
from fpkit.expressions.linear import Summand
from fpkit.linalg import Array
from fpkit.program.sums.terms import Kind
from fpkit.reading.affine import Affine


class Part(NamedTuple):
    """`weight * gram(factor)`."""

    weight: Recipe
    factor: Affine


@dataclass(frozen=True, eq=False)
class Term:
    """A nonnegative weight times a function of A and B.

    A joins the columns √weight · factor of the `signal` parts. B is `noise` plus the
    `interference` parts, some of which may cancel others.
    """

    kind: Kind
    weight: Recipe
    signal: tuple[Part, ...]
    noise: Recipe
    interference: tuple[Part, ...]
    node: cp.Expression  # what the user wrote, for messages

    def __str__(self) -> str:
        return describe(self.node)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of A."""
        return self.signal[0].factor.shape[0], sum(p.factor.shape[1] for p in self.signal)

    def numerator(self) -> cp.Expression:
        """A, in CVXPY."""
        return cp.hstack(
            [np.sqrt(p.weight.value.real) * p.factor.expression() for p in self.signal]
        )

    def denominator(self) -> cp.Expression:
        """B, in CVXPY."""
        grams = (p.weight.value.real * gram(p.factor.expression()) for p in self.interference)
        return sum(grams, cp.Constant(self.noise.value))


@dataclass(frozen=True, eq=False)
class PowerTerms:
    """Rates log(1 + gain · a / b), or ratios a / b, of real affine a and b, entry by entry."""

    kind: Kind
    weight: Recipe
    gain: Recipe
    numerator: cp.Expression
    denominator: cp.Expression
    entries: Array


@dataclass
class Terms:
    """A sum of terms, of the real parts of affine summands, and of constants."""

    matrix: list[Term] = field(default_factory=list)
    power: list[PowerTerms] = field(default_factory=list)
    affine: list[Summand] = field(default_factory=list)
    constants: list[Recipe] = field(default_factory=list)

    @property
    def kinds(self) -> set[Kind]:
        return {term.kind for term in self.matrix} | {part.kind for part in self.power}

    @property
    def has_ratios(self) -> bool:
        return bool(self.kinds - {Kind.PENALTY})

    @property
    def constant(self) -> float:
        return float(sum(np.sum(part.value).real for part in self.constants))
