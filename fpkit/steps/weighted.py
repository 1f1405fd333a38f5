"""The exact maximiser of bounds under a minimum, floors and budgets, through the dual problem.

    maximise q₀ + min of the qⱼ in the minimum,   subject to the other qⱼ ≥ 0.

For weights μ ≥ 0, with μ₀ = 1 and those in the minimum adding up to 1, the maximiser of Σ μⱼ qⱼ
is a ridge regression. Its value is convex in μ and has the gradient q. Newton's method
minimises it.
"""

from typing import NamedTuple

import numpy as np

from fpkit import tuning
from fpkit.linalg import Array, adjoint, modulus_squared, solved
from fpkit.program.sums.regression import Regression
from fpkit.steps.box_qp import solve_box_qp

#: The finest accuracy, as a share of the groups' sizes, and what rounding may do to the value.
FINEST = 1e-11
#: A move of the point's own size costs this share of the scale, which keeps the regression regular.
_PROXIMAL = 1e-10
#: A step divides a weight by at most this, since the value may be infinite where that is zero.
_MOST_FALL = 30.0
#: The sum of the minimum's weights is this much stiffer than any one of them.
_STIFFNESS = 1e3
_MOST_STEPS, _MOST_HALVINGS = 60, 12


class Fit(NamedTuple):
    """The regression at some weights. All have a batch axis first."""

    weights: Array
    moves: Array  # Δ
    bounds: Array  # q
    dual: Array
    residuals: Array  # after the move
    solutions: Array  # L⁻¹ Fᴴ
    lifts: Array  # σ: for a tight row f, a column's curvature has the inverse L⁻¹ + σ L⁻¹ fᴴ f L⁻¹


class DualProblem:
    """Of a batch of regressions, whose points X have these `energies` ‖X‖².

    Constraints are met to the `accuracy`, and are aimed at from twice as far inside.
    """

    def __init__(
        self, bound: Regression, in_minimum: Array, energies: Array, accuracy: Array
    ) -> None:
        self.bound, self.in_minimum, self.accuracy = bound, in_minimum, accuracy
        self.is_constraint = ~in_minimum & (np.arange(in_minimum.size) > 0)
        self.members = (bound.groups[:, None] == np.arange(in_minimum.size)[:, None]) * 1.0
        sizes = bound.sizes + np.abs(bound.values) * self.is_constraint
        self.scales = sizes[:, :1] + sizes @ in_minimum[:, None] / max(in_minimum.sum(), 1)
        self.scales = np.where(self.scales > 0, self.scales, 1.0)
        self.sizes = np.where(sizes > 0, sizes, self.scales)
        self.proximal = _PROXIMAL * self.scales / np.where(energies > 0, energies, 1.0)[:, None]
        self.margins = 2 * accuracy[:, None] * self.sizes * self.is_constraint
        self.largest = tuning.LARGEST_PENALTY * self.scales / self.sizes
        self.senders, self.columns = np.nonzero(bound.tight >= 0)
        self.own = bound.tight[self.senders, self.columns]

    def first_weights(self, is_budget: Array) -> Array:
        """Budgets share the scale among them, and so do the other groups."""
        shares = np.where(is_budget, is_budget.sum(), np.count_nonzero(~is_budget) - 1)
        return self._normalised(self.scales / self.sizes / np.maximum(shares, 1))

    def solve(self, weights: Array) -> tuple[Fit, Array]:
        """The fit, and where it is accurate. What cannot be met gets the largest weight."""
        fit = self.fit(np.minimum(weights, self.largest))
        errors = self._errors(fit)
        is_open = errors > self.accuracy
        for _ in range(_MOST_STEPS):
            if not is_open.any():
                break
            fit, errors, has_moved = self._searched(fit, errors, self._newton(fit), is_open)
            is_open = has_moved & (errors > self.accuracy)
        return fit, errors <= self.accuracy

    def fit(self, weights: Array) -> Fit:
        """Δ = L⁻¹ Fᴴ D R with L = Fᴴ D F, where D has the rows' weights; less the tight rows."""
        bound, (s, c, i) = self.bound, (self.senders, self.columns, self.own)
        costs, back = weights[:, bound.groups] * bound.weights, adjoint(bound.rows)
        curvature = back @ (costs[..., None] * bound.rows)
        curvature += self.proximal[..., None, None] * np.eye(curvature.shape[-1])
        solutions = solved(curvature, back)
        moves = solutions @ (costs[..., None] * bound.residuals)

        rows, toward = bound.rows[:, s, i], solutions.mT[:, s, i]
        lifts = np.zeros(moves[:, :, 0].shape)
        lifts[:, s, c] = costs[:, s, i] / (1 - costs[:, s, i] * (rows * toward).sum(axis=-1).real)
        moves.mT[:, s, c] += (
            toward * (lifts[:, s, c] * (rows * moves.mT[:, s, c]).sum(-1))[..., None]
        )

        heard = bound.rows @ moves
        residuals = bound.residuals - heard
        residuals[:, s, i, c] = bound.residuals[:, s, i, c]
        gains = bound.weights * np.vecdot(bound.residuals + residuals, heard).real
        bounds = bound.values + np.matvec(self.members, gains).sum(axis=1)
        cost = self.proximal[:, 0] * modulus_squared(moves).sum(axis=(1, 2, 3))
        dual = np.vecdot(weights, bounds - self.margins) - cost
        dual = np.where((lifts >= 0).all(axis=(1, 2)), dual, np.nan)
        return Fit(weights, moves, bounds, dual, residuals, solutions, lifts)

    def hessian(self, fit: Fit) -> Array:
        """Among the rows it is 2 Re[(F L⁻¹ Fᴴ) ∘ conj(R Rᴴ)], plus a product for the lifts."""
        bound = self.bound
        coupling, weighted = bound.rows @ fit.solutions, bound.weights[..., None] * fit.residuals
        among_rows = (coupling * (weighted.conj() @ weighted.mT)).real
        if self.own.size:
            tight = coupling.mT[:, np.arange(len(bound.tight))[:, None], bound.tight].mT
            lifted = np.ascontiguousarray(weighted.conj() * tight * np.sqrt(fit.lifts)[:, :, None])
            lifted = lifted.view(float)
            among_rows = among_rows + lifted @ lifted.mT
        return 2 * (self.members @ among_rows @ self.members.mT).sum(axis=1)

    def gradient(self, weights: Array) -> Array:
        """That of Σ μⱼ qⱼ in X, before the move."""
        costs = weights[:, self.bound.groups] * self.bound.weights
        return 2 * adjoint(self.bound.rows) @ (costs[..., None] * self.bound.residuals)

    def surpluses(self, bounds: Array) -> Array:
        """Over the minimum, or over zero. That of group 0 is zero."""
        least = np.where(self.in_minimum, bounds, np.inf).min(axis=1, keepdims=True)
        return np.where(self.in_minimum, bounds - least, bounds * self.is_constraint)

    def _errors(self, fit: Fit) -> Array:
        """The worst miss of a constraint, or the mean worth of what is left unused."""
        surpluses = self.surpluses(fit.bounds - self.margins)
        misses = np.where(fit.weights < self.largest, -surpluses / self.sizes, 0.0).max(axis=1)
        unused = np.vecdot(fit.weights, np.maximum(surpluses, 0)) / self.scales[:, 0]
        return np.where(np.isfinite(fit.dual), np.maximum(misses, unused), np.inf)

    def _newton(self, fit: Fit) -> Array:
        """The step in the weights, within their bounds."""
        hessian, weights = self.hessian(fit)[:, 1:, 1:], fit.weights[:, 1:]
        shared, bounds = self.in_minimum[1:], (fit.bounds - self.margins)[:, 1:]
        if not (is_sound := np.isfinite(fit.dual)).all():
            hessian[~is_sound], bounds[~is_sound] = np.eye(shared.size), 0
        stiffness = _STIFFNESS * (hessian.diagonal(axis1=1, axis2=2) * shared).max(axis=1)
        hessian += stiffness[:, None, None] * np.outer(shared, shared)
        slopes = bounds - shared * np.vecdot(weights * shared, bounds)[:, None]
        is_idle = weights * self.sizes[:, 1:] < FINEST * self.scales
        lower = np.where(is_idle, 0, weights / _MOST_FALL) - weights
        step = solve_box_qp(hessian, slopes, lower, self.largest[:, 1:] - weights, 0 * weights)
        return np.hstack([np.zeros((len(step), 1)), step])

    def _searched(
        self, fit: Fit, errors: Array, step: Array, is_open: Array
    ) -> tuple[Fit, Array, Array]:
        """Halve the step until the value falls, or the error where rounding hides that."""
        lengths, searching = 1.0 * is_open, is_open.copy()
        for _ in range(_MOST_HALVINGS):
            trial = self.fit(self._normalised(np.maximum(fit.weights + lengths[:, None] * step, 0)))
            found, rounding = self._errors(trial), FINEST * self.scales[:, 0]
            is_level = (trial.dual <= fit.dual + rounding) & (found < errors)
            searching &= ~((trial.dual < fit.dual - rounding) | is_level)
            if not searching.any():
                return trial, found, is_open
            lengths[searching] /= 2
        trial = self.fit(np.where(searching[:, None], fit.weights, trial.weights))
        return trial, self._errors(trial), is_open & ~searching

    def _normalised(self, weights: Array) -> Array:
        total = weights @ self.in_minimum[:, None]
        found = np.where(self.in_minimum, weights / np.where(total > 0, total, 1), weights)
        found[:, 0] = 1
        return found
