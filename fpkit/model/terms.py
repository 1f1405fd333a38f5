"""The terms that the closed-form transforms handle."""

from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from fpkit.atoms import gram
from fpkit.linalg import Array
from fpkit.model.affine import Affine
from fpkit.model.data import Datum
from fpkit.model.linear import Summand


class Kind(Enum):
    RATE = "log det(I + Aᴴ B⁻¹ A)"
    TRACE = "tr(Aᴴ B⁻¹ A)"
    PENALTY = "−‖A‖²"


class Part(NamedTuple):
    """`weight * gram(factor)`."""

    weight: Datum
    factor: Affine


@dataclass(frozen=True, eq=False)
class Term:
    """A nonnegative weight times a function of A and B.

    A joins the columns √weight · factor of the `signal` parts. B is `noise` plus the
    `interference` parts, some of which may cancel others.
    """

    kind: Kind
    weight: Datum
    signal: tuple[Part, ...]
    noise: Datum
    interference: tuple[Part, ...]
    node: cp.Expression  # what the user wrote, for messages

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
    weight: Datum
    gain: Datum
    numerator: cp.Expression
    denominator: cp.Expression
    entries: Array


@dataclass
class Terms:
    """A sum of terms, of the real parts of affine summands, and of constants."""

    matrix: list[Term] = field(default_factory=list)
    power: list[PowerTerms] = field(default_factory=list)
    affine: list[Summand] = field(default_factory=list)
    constants: list[Datum] = field(default_factory=list)

    @property
    def has_ratios(self) -> bool:
        return bool(self.power) or any(term.kind is not Kind.PENALTY for term in self.matrix)

    @property
    def constant(self) -> float:
        return float(sum(np.sum(part.value).real for part in self.constants))
