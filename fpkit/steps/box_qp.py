"""The small convex problem that gives constraints and minima their multipliers.

    minimise μᵀ G μ / 2 + bᵀ μ   over   lower ≤ μ ≤ upper,   with G ⪰ 0.

Arrays have a batch axis first. The last multipliers usually show which bounds hold, and then one or
two Newton steps end the search.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from fpkit.linalg import Array, Definite, solved

#: G has a unit diagonal after scaling. This much more keeps dependent ones near their last μ.
_PROXIMAL = 1e-12
_NEWTON_STEPS = 8
#: Above this order, LAPACK's Cholesky factors one by one cost less than NumPy's batched LU.
_LARGE = 64


def solve_box_qp(gram: Array, linear: Array, lower: Array, upper: Array, last: Array) -> Array:
    diagonal = gram.diagonal(axis1=-2, axis2=-1)
    if linear.shape[-1] == 1:
        return np.fmin(np.fmax(-linear / diagonal, lower), upper)
    units = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    gram = gram / units[..., None]
    gram /= units[..., None, :]
    np.einsum("bii->bi", gram)[...] += _PROXIMAL
    lower, upper = lower * units, upper * units
    multipliers = np.minimum(np.maximum(last * units, lower), upper)
    linear = linear / units - _PROXIMAL * multipliers
    multipliers, is_solved = _active_set(gram, linear, lower, upper, multipliers)
    if not is_solved.all():
        hard = gram[~is_solved], linear[~is_solved], lower[~is_solved], upper[~is_solved]
        inside = _interior(*hard)
        exact, confirmed = _active_set(*hard, inside)
        multipliers[~is_solved] = np.where(confirmed[:, None], exact, inside)
    return multipliers / units


def _active_set(
    gram: Array, linear: Array, lower: Array, upper: Array, multipliers: Array
) -> tuple[Array, Array]:
    """Newton's method on the projection that defines the solution. It may cycle, and says so."""
    is_solved = np.zeros(len(linear), bool)
    gradient = np.matvec(gram, multipliers) + linear
    low, high = (multipliers <= lower) & (gradient >= 0), (multipliers >= upper) & (gradient <= 0)
    low |= multipliers - lower < 1e-3 * gradient
    for _ in range(_NEWTON_STEPS):
        free, bound = ~(low | high), np.where(low, lower, np.where(high, upper, 0.0))
        right, used = -(linear + np.matvec(gram, bound)) * free, free.any(axis=0)
        multipliers = bound
        if used.any():
            system = gram if used.all() else gram.take(at := np.flatnonzero(used), 1).take(at, 2)
            if not (own := free[:, used]).all():
                system = np.where(own[..., None] & own[..., None, :], system, np.eye(own.shape[1]))
            multipliers[:, used] += _solver(system)(right[:, used, None])[..., 0]
        gradient = np.matvec(gram, multipliers) + linear
        rounding = 1e-14 * (np.abs(linear) + np.abs(multipliers).max(axis=-1, keepdims=True))
        now_low = np.where(low, gradient >= -rounding, free & (multipliers < lower)) | (
            lower == upper
        )
        now_high = np.where(high, gradient <= rounding, free & (multipliers > upper)) & ~now_low
        is_solved = ((now_low == low) & (now_high == high)).all(axis=-1)
        if is_solved.all():
            break
        low, high = now_low, now_high
    return multipliers, is_solved


def _interior(gram: Array, linear: Array, lower: Array, upper: Array) -> Array:
    """Mehrotra's interior-point method, which cannot cycle."""
    unit = np.abs(linear).max(axis=-1, keepdims=True) + 1e-300
    linear, lower, upper = (
        linear / unit,
        lower / unit,
        np.maximum(upper / unit, lower / unit + 1e-30),
    )
    inset = np.minimum((upper - lower) / 2, 1.0)
    multipliers = np.clip(0.0, lower + inset, upper - inset)
    slacks = np.array([multipliers - lower, upper - multipliers])
    signs = np.array([1.0, -1.0])[:, None, None]
    duals, identity = 1 / np.maximum(slacks, 1.0), np.eye(linear.shape[-1])
    for _ in range(60):
        gap = (slacks * duals).mean(axis=(0, 2))[:, None]
        if not (gap > 1e-17).any():
            break
        gradient = np.matvec(gram, multipliers) + linear
        solve = _solver(gram + identity * (duals / slacks).sum(axis=0)[..., None])
        target = np.zeros_like(slacks)
        for share in (1.0, 0.99):
            right = (signs * target / slacks).sum(axis=0) - gradient
            move = solve(right[..., None])[..., 0]
            widening = signs * move
            rise = (target - duals * widening) / slacks - duals
            steepest = np.maximum(-widening / slacks, -rise / duals).max(axis=(0, 2))[:, None]
            length = np.where(gap > 1e-17, share / np.maximum(steepest, share), 0.0)
            reached = ((slacks + length * widening) * (duals + length * rise)).mean(axis=(0, 2))
            target = gap * (reached[:, None] / gap) ** 3 - widening * rise
        multipliers = multipliers + length * move
        slacks = slacks + length * widening
        duals = duals + length * rise
    return multipliers * unit


def _solver(systems: Array) -> Callable[[Array], Array]:
    """Large ones are factorised once, unless rounding has left them indefinite."""
    if systems.shape[-1] > _LARGE:
        with suppress(np.linalg.LinAlgError):
            return Definite.factorised(systems).solve
    return partial(solved, systems)
