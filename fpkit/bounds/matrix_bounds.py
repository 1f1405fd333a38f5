"""CVXPY bounds on a sum of matrix terms, from the numbers that the closed-form steps use."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from fpkit.atoms import gram, matrix_shape, ratio
from fpkit.bounds.coefficients import Bound, Coefficient, ComplexCoefficient
from fpkit.expressions.calculus import Values
from fpkit.linalg import Array, adjoint, as_matrix, inner, upper_factor
from fpkit.program.sums.block import Block
from fpkit.program.sums.quadratic_bound import Quadratic
from fpkit.program.sums.terms import Kind
from fpkit.reading.grouping import TermSum
from fpkit.reading.terms import Term


def real_matrix(matrix: Array, block: Block) -> Array:
    """The real matrix that acts on a block's interleaved coordinates as `matrix` acts on it."""
    if not block.is_complex:
        return matrix
    return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])


def block_expression(point: cp.Expression, block: Block) -> cp.Expression:
    """The block's real coordinates, one column to a column."""
    return cp.reshape(point[block.index], (-1, block.columns), order="F")


def below(
    leaf: TermSum,
    start: Array,
    curvature_fraction: Callable[[], float] | None = None,
    fixed: Any = None,
) -> Bound:
    """The quadratic bound, or the one that a `fixed` state has.

    With a `curvature_fraction` below 1 it is no bound: its curvature then moves from the bound's
    own towards the closer one, which allows long steps at high SINR.
    """
    point = leaf.args[0]
    offset, gradient, unit = Coefficient(), Coefficient(point.shape), Coefficient(nonneg=True)
    pieces, residuals = [], []
    for block, root in _roots((fixed or leaf.state(start)).minoriser, curvature_fraction):
        matrix = Coefficient(real_matrix(root, block).shape)
        pieces.append((matrix, target := Coefficient((matrix.shape[0], block.columns))))
        residuals.append(cp.vec(matrix @ block_expression(point, block) - target, order="F"))

    def update(values: Values) -> dict[str, Any]:
        state = fixed or leaf.state(values.point)
        quadratic, scale = state.minoriser, state.scale or 1.0
        offset.set(state.value - 2 * quadratic.half_gradient @ state.point)
        gradient.set(2 * quadratic.half_gradient)
        unit.set(scale)
        for (block, root), (matrix, target) in zip(
            _roots(quadratic, curvature_fraction), pieces, strict=True
        ):
            matrix.set(real_matrix(root, block) / scale**0.5)
            target.set(matrix.value @ block.grid(state.point))
        return {}

    bound = offset + gradient @ point
    if residuals:
        bound = bound - unit * cp.sum_squares(cp.hstack(residuals))
    return Bound("matrix", bound, update, leaf)


def _roots(
    quadratic: Quadratic, curvature_fraction: Callable[[], float] | None
) -> list[tuple[Block, Array]]:
    """Each curvature's columns and its root, whose shape does not change from point to point."""
    if curvature_fraction is None:
        return [(piece.block, piece.root()) for piece in quadratic.curvatures]
    owners = np.zeros(quadratic.point.size, int)
    for number, piece in enumerate(quadratic.curvatures):
        owners[piece.block.index] = number
    found = []
    for piece in quadratic.closer():
        own = quadratic.curvatures[owners[piece.block.index][0]]
        rows = np.concatenate(
            [
                curvature_fraction() ** 0.5 * own.root(),
                (1 - curvature_fraction()) ** 0.5 * piece.root(),
            ]
        )
        found.append((piece.block, upper_factor(rows)))
    return found


def flattened(
    point: cp.Expression, value: float, quadratic: Quadratic, ceilings: Array
) -> cp.Expression:
    """The nonhomogeneous bound with these λ, around Z = the quadratic's point."""
    move = point - quadratic.point
    return (
        value
        + 2 * quadratic.half_gradient @ move
        - cp.sum_squares(cp.multiply(np.sqrt(ceilings), move))
    )


def above(leaf: TermSum) -> list[Bound]:
    """Bounds whose sum lies above the leaf's terms."""
    constant = Bound("constant", cp.Constant(leaf.terms.constant), lambda values: {})
    return [constant, *(_above(term) for term in leaf.terms.matrix if term.weight.value > 0)]


def _above(term: Term) -> Bound:
    """Each gram Z Zᴴ lies above its tangent, so B ⪰ B̃, the tangent of B, which is affine.

    Then tr(Aᴴ B⁻¹ A) ≤ tr(Aᴴ B̃⁻¹ A), which is convex. A rate is concave in M = Aᴴ B⁻¹ A, so it
    lies below its tangent in M: a constant plus tr((I + Γ)⁻¹ M), and that is bounded likewise.
    """
    numerator, denominator = term.numerator(), term.denominator()
    factors = [(part.weight.value.real, part.factor.expression()) for part in term.interference]
    parts = numerator, denominator, *(z for _, z in factors)  # a 1×1 gram is real, whatever its Z
    (m, d), is_complex = term.shape, any(part.is_complex() for part in parts)
    anchors = [ComplexCoefficient(matrix_shape(z)[::-1], is_complex) for _, z in factors]
    rest, right = ComplexCoefficient((m, m), is_complex), ComplexCoefficient((d, d), is_complex)
    offset = Coefficient()
    weighted = numerator @ right.expression
    if factors:
        half: cp.Expression = sum(
            w * (z @ a.expression) for (w, z), a in zip(factors, anchors, strict=True)
        )
        quotient = fraction(weighted, rest.expression + half + half.H)
    else:
        whitening = np.linalg.inv(np.linalg.cholesky(term.noise.value))
        quotient = cp.sum_squares(whitening @ weighted)

    def update(values: Values) -> dict[str, Any]:
        for (_, factor), anchor in zip(factors, anchors, strict=True):
            anchor.set(adjoint(as_matrix(values[factor])))
        signal, disturbance = values[numerator], values[denominator]
        rest.set(2 * term.noise.value - disturbance)
        gamma = adjoint(signal) @ np.linalg.solve(disturbance, signal)
        root, level = np.eye(d), 0.0
        if term.kind is Kind.RATE:
            root = adjoint(np.linalg.inv(np.linalg.cholesky(np.eye(d) + gamma)))
            level = np.linalg.slogdet(np.eye(d) + gamma)[1] - inner(root, gamma @ root)
        right.set(root)
        offset.set(level)
        return {}

    rule = "rate above" if term.kind is Kind.RATE else "trace above"
    bound = float(term.weight.value.real) * (offset + quotient)
    return Bound(rule, bound, update, numerator, denominator)


def fraction(numerator: cp.Expression, denominator: cp.Expression) -> cp.Expression:
    """tr(Aᴴ B⁻¹ A) for affine A and B, in real arithmetic."""
    if denominator.is_complex() or numerator.is_complex():
        numerator = cp.vstack([cp.real(numerator), cp.imag(numerator)])
        real, imag = cp.real(denominator), cp.imag(denominator)
        denominator = real if real.size == 1 else cp.bmat([[real, -imag], [imag, real]])
    if denominator.size == 1:
        return cp.quad_over_lin(numerator, cp.sum(denominator))
    return cp.matrix_frac(numerator, denominator)


def dual(numerator: cp.Expression, denominator: cp.Expression, gamma: Array) -> cp.Expression:
    """The bound on one rate for a fixed Γ, before the quadratic transform."""
    weight = np.eye(len(gamma)) + gamma
    weighted = ratio(numerator @ np.linalg.cholesky(weight), denominator + gram(numerator))
    return np.linalg.slogdet(weight)[1] - np.trace(gamma).real + cp.real(cp.trace(weighted))
