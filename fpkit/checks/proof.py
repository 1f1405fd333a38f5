"""Prove that a formula in a few real variables is nonnegative on a box, by interval arithmetic.

The box is halved until each piece is settled. Near a point of contact the formula's own enclosure
settles nothing, and Taylor's theorem with an enclosure of the Hessian takes over. mpmath rounds
every operation outwards; floating point only proposes the numbers to try.
"""

# mypy: disable-error-code="import-untyped"

from collections import deque
from collections.abc import Callable
from functools import reduce
from operator import add, mul
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import sympy as sp
from mpmath import iv
from mpmath.ctx_iv import ivmpf as Interval
from mpmath.libmp import ComplexResult

from fpkit.checks.formulas import NoFormula, Ramp, Spike, UnitStep, formulas
from fpkit.elementwise import SHARED_WITH_SYMPY
from fpkit.expressions.calculus import Values
from fpkit.linalg import Array

#: Squares are completed in formulas of at most this many operations.
_SHORT = 80

_EVERYTHING = iv.mpf(["-inf", "inf"])


class Outcome(NamedTuple):
    """Whether the proof succeeded, and if not, a point where the formula is negative, if seen."""

    is_proved: bool
    witness: Array | None = None


def prove(
    upper: cp.Expression,
    lower: cp.Expression,
    here: Values,
    box: Array,
    tolerance: float,
    budget: int,
) -> Outcome:
    """Try to show upper − lower ≥ −tolerance in each entry, between the two rows of `box`.

    The `budget` counts interval operations, of which some 60,000 take a second.
    """
    symbols = np.array(sp.symbols(f"x:{box.shape[1]}"), object)
    try:
        gaps = formulas(upper, here, symbols) - formulas(lower, here, symbols)
    except NoFormula:
        return Outcome(False)
    prover = _Prover(list(symbols), budget)
    for gap in np.ravel(gaps):
        if prover.is_nearly_a_square(formula := gap + sp.Rational(tolerance), box):
            continue
        if not (outcome := prover.settle(formula, box)).is_proved:
            return outcome
    return Outcome(True)


class _Prover:
    def __init__(self, symbols: list[sp.Symbol], budget: int) -> None:
        self.symbols, self.operations, self.budget = symbols, 0, budget
        self._constants: dict[sp.Expr, Interval] = {}

    def is_nearly_a_square(self, formula: sp.Expr, box: Array) -> bool:
        """a s² + b s + c ≥ c − b² / 4a for a > 0, where s is a variable or the root of one.

        The gap of a quadratic transform vanishes along a curve, which no halving would get past.
        """
        if len(formula.free_symbols) < 2 or sp.count_ops(formula) > _SHORT:
            return False
        s = sp.Dummy("s")
        for x in (x for x in self.symbols if formula.has(x)):
            roots = [p for p in formula.atoms(sp.Pow) if p.exp == sp.S.Half and p.has(x)]
            inverse: sp.Expr = s
            if len(roots) == 1 and (slope := roots[0].base.diff(x)).is_Rational and slope != 0:
                inverse = (s**2 - roots[0].base.subs(x, 0)) / slope
            quadratic = formula.xreplace({roots[0]: s} if inverse != s else {}).subs(x, inverse)
            if (a := quadratic.diff(s, 2) / 2).has(s) or a == 0:
                continue
            least = sp.cancel(quadratic.subs(s, 0) - quadratic.diff(s).subs(s, 0) ** 2 / (4 * a))
            if self._enclosing(box)(a).a > 0 and self.settle(least, box).is_proved:
                return True
        return False

    def settle(self, formula: sp.Expr, whole: Array) -> Outcome:
        gradient = [formula.diff(x) for x in self.symbols]
        hessian = [
            [slope.diff(x) for x in self.symbols[: i + 1]] for i, slope in enumerate(gradient)
        ]
        boxes, widths = deque([whole]), whole[1] - whole[0]
        while boxes and self.operations < self.budget:
            box = boxes.popleft()
            over, middle = self._enclosing(box), box.mean(axis=0)
            if (value := over(formula)).a >= 0:
                continue
            at = self._enclosing(np.array([middle, middle]))
            if (level := at(formula)).b < 0 or not _is_finite(level) or (box[0] == box[1]).all():
                return Outcome(False, middle)
            if _is_finite(value):  # so the box holds no pole, and no edge of a domain
                slopes = [over(slope) for slope in gradient]
                if not np.array_equal(face := _lowest_face(box, slopes), box):
                    boxes.append(face)
                    continue
                moves = [iv.mpf([a, b]) - m for a, b, m in zip(*box, middle, strict=True)]
                if reduce(add, map(mul, slopes, moves), level).a >= 0:
                    continue
                curvature = [[over(entry) for entry in row] for row in hessian]
                self.operations += 20 * len(moves) ** 2
                if _taylor_is_nonnegative(level, [*map(at, gradient)], curvature, moves):
                    continue
            axis = np.argmax((box[1] - box[0]) / np.where(widths > 0, widths, 1))
            for end in range(2):
                boxes.append(half := box.copy())
                half[end, axis] = middle[axis]
        return Outcome(not boxes)

    def _enclosing(self, box: Array) -> Callable[[sp.Expr], Interval]:
        """Encloses a formula's values on the box; all numbers, if it is undefined on a part."""
        known = {x: iv.mpf([a, b]) for x, a, b in zip(self.symbols, *box, strict=True)}

        def of(formula: sp.Expr) -> Interval:
            if formula.is_Rational:
                if formula not in self._constants:
                    self._constants[formula] = iv.mpf(formula.p) / formula.q
                return self._constants[formula]
            if formula not in known:
                self.operations += len(formula.args)
                if formula.is_Pow and formula.exp.is_Integer:
                    known[formula] = of(formula.base) ** int(formula.exp)
                else:
                    known[formula] = _RULES[formula.func](*map(of, formula.args))
            return known[formula]

        def guarded(formula: sp.Expr) -> Interval:
            try:
                return of(formula)
            except (ComplexResult, KeyError):
                return _EVERYTHING

        return guarded


def _is_finite(interval: Interval) -> bool:
    return bool(np.isfinite(float(interval.delta.b)))


def _lowest_face(box: Array, slopes: list[Interval]) -> Array:
    """Along an axis on which the formula is monotone, only its lower end matters."""
    face = box.copy()
    for axis, slope in enumerate(slopes):
        if slope.a >= 0 or slope.b <= 0:
            face[:, axis] = box[0 if slope.a >= 0 else 1, axis]
    return face


def _taylor_is_nonnegative(
    level: Interval, slopes: list[Interval], curvature: list[list[Interval]], moves: list[Interval]
) -> bool:
    """Whether level + g·Δ + Δᵀ H Δ / 2 ≥ 0 for all the moves Δ, and each H in the enclosure.

    Write Δ = r u with |uᵢ| ≤ 1. Adding μ Σ (uᵢ² − 1) / 2 only lowers the quadratic, which is then
    positive everywhere if the matrix [[H + μ I, g], [gᵀ, 2 level − n μ]] is positive definite.
    """
    axes = [i for i, move in enumerate(moves) if move.a < move.b]
    radii = {i: abs(moves[i]).b for i in axes}
    rows = [[curvature[i][j] * radii[i] * radii[j] for j in axes if j <= i] for i in axes]
    rows = [[*row[:-1], row[-1].a] for row in rows]  # a convex kink has no upper end there
    rows.append([*(slopes[i] * radii[i] for i in axes), 2 * level])
    if level.a <= 0 or not all(_is_finite(entry) for row in rows for entry in row):
        return False
    for share in (0, 0.1, 0.5, 0.9):
        shift = (share * 2 * level / len(axes)).a
        shifted = [[*row[:-1], row[-1] + shift] for row in rows]
        shifted[-1][-1] = 2 * level - len(axes) * shift
        if _is_definite(shifted):
            return True
    return False


def _is_definite(rows: list[list[Interval]]) -> bool:
    """Elimination on a lower triangle, whose pivots must all be positive."""
    for k, row in enumerate(rows):
        if not row[k].a > 0:
            return False
        for i in range(k + 1, len(rows)):
            for j in range(k + 1, i + 1):
                rows[i][j] -= (rows[i][k] ** 2 if i == j else rows[i][k] * rows[j][k]) / row[k]
    return True


def _power(base: Interval, exponent: Interval) -> Interval:
    if base.a < 0:
        raise ComplexResult
    return iv.sqrt(base) if exponent == 0.5 else iv.exp(exponent * iv.log(base))


def _step(x: Interval) -> Interval:
    return iv.mpf(1 if x.a >= 0 else 0 if x.b <= 0 else [0, 1])


_RULES: dict[type, Callable[..., Interval]] = {
    sp.Add: lambda *parts: reduce(add, parts),
    sp.Mul: lambda *parts: reduce(mul, parts),
    sp.Pow: _power,
    **{getattr(sp, name): getattr(iv, name) for name in SHARED_WITH_SYMPY if hasattr(iv, name)},
    type(sp.E): lambda: iv.exp(1),
    Ramp: lambda x: iv.mpf([max(x.a, 0), max(x.b, 0)]),
    UnitStep: _step,
    Spike: lambda x: iv.mpf([0, "inf"] if x.a < 0 < x.b else 0),
}
