"""A weighted sum of rates, climbed in the receivers.

With spare receive antennas and a high SINR, the good beamformers lie on a narrow, curved ridge:
receivers and beamformers must turn together. The bound's maximum over the beamformers is a function
of its auxiliaries alone, and far better conditioned. With F = Y C and C Cᴴ = I + Γ it is

    Σ weight · (2 log |det C| + d − ‖F‖² − ‖Cᴴ − Fᴴ A‖² − ‖Fᴴ Z‖²)   at the best X,

for channels in units of the noise, a user's signal A and its interference Z. It never exceeds the
rates at that X, and its gradient is the bound's partial one.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from fpkit import tuning
from fpkit.linalg import Array, adjoint, energy, inner
from fpkit.program.sums.regression import Downlink

#: A budget's multiplier is at least this share of the curvature. It is found to this accuracy, in
#: at most so many steps.
_LEAST_MULTIPLIER, _ACCURACY, _MOST_STEPS = 1e-16, 1e-8, 30
#: Within this share of a multiplier, so many terms of the Neumann series are exact enough.
_NEAR, _TERMS = 0.05, 7


class InTheReceivers:
    """For one downlink, in which each transmitter has one budget."""

    def __init__(self, downlink: Downlink) -> None:
        self.downlink, (self.users, self.streams) = downlink, downlink.signals.shape
        self.channels = np.linalg.solve(downlink.noise_roots[0], downlink.channels[0])
        self.amplitudes = np.sqrt(downlink.weights[0])[:, None, None]
        self.budgets = downlink.constants[0, downlink.square_groups[:, :1, None]]
        senders, sent = np.divmod(downlink.signals, downlink.places.shape[2])
        self.own = senders, np.arange(self.users)[:, None], slice(None), sent
        self.multipliers = np.zeros(self.budgets.shape)

    @staticmethod
    def fits(downlink: Downlink) -> bool:
        """Whether it is a sum of rates with equally many streams, and with antennas to spare."""
        groups, weights = downlink.square_groups, downlink.square_weights[0]
        has_budgets = groups.size and ((groups == groups[:, :1]) | (weights == 0)).all()
        return bool(
            has_budgets
            and (weights.sum(axis=1) == (downlink.places[:, :, 0, 0] >= 0).sum(axis=1)).all()
            and sorted(groups[:, 0]) == list(range(1, 1 + len(groups)))
            and downlink.is_rate.all()
            and (downlink.signals >= 0).all()
            and downlink.channels.shape[-2] > downlink.signals.shape[1]
            and downlink.signals.size <= downlink.places.shape[1]
            and np.linalg.slogdet(downlink.noise_roots).sign.all()
            and downlink.constants[:, 1:].all()
        )

    def climbed(self, beams: Array, iterations: int, must_stop: Callable[[], bool]) -> Array:
        """X after a round of L-BFGS from the receivers that suit these beams. C moves as C₀ S."""
        _, filters, misses = self.downlink.receivers(beams[None])
        filters, first = (
            adjoint(self.downlink.noise_roots[0]) @ filters[0],
            np.linalg.inv(misses[0]),
        )

        def parts(unknowns: Array) -> tuple[Array, Array]:
            F, S = np.split(unknowns.view(complex), [filters.size])
            return F.reshape(filters.shape), S.reshape(first.shape)

        def loss(unknowns: Array) -> tuple[float, Array]:
            F, S = parts(unknowns)
            X, residuals = self._best_beams(F, first @ S)
            weights = self.amplitudes**2
            value = 2 * weights.ravel() @ np.linalg.slogdet(S)[1] - energy(residuals)
            value -= energy(self.amplitudes * F)
            by_user = self.amplitudes * residuals.reshape(len(X), self.users, self.streams, -1)
            in_f = (self.channels @ X[:, None] @ adjoint(by_user)).sum(axis=0) - weights * F
            in_s = adjoint(weights * np.linalg.inv(S) - by_user[self.own].mT @ first)
            return -value, -2 * np.concatenate([in_f.ravel(), in_s.ravel()]).view(float)

        def watch(_: Array) -> None:
            if must_stop():
                raise StopIteration

        start = np.concatenate([filters.ravel(), (0 * first + np.eye(self.streams)).ravel()])
        settings = {
            "maxiter": iterations,
            "maxcor": tuning.RECEIVER_PAIRS,
            "ftol": 0,
            "gtol": 0,
        }
        found = minimize(
            loss, start.view(float), jac=True, method="L-BFGS-B", callback=watch, options=settings
        )
        F, S = parts(found.x)
        return self._best_beams(F, first @ S)[0]

    def _best_beams(self, F: Array, C: Array) -> tuple[Array, Array]:
        """A ridge regression on each ball, and its weighted residuals."""
        transmitters, columns = len(self.channels), self.downlink.places.shape[2]
        rows = (self.amplitudes * adjoint(F) @ self.channels).reshape(
            transmitters, -1, self.channels.shape[-1]
        )
        targets = np.zeros((transmitters, self.users, self.streams, columns), complex)
        targets[self.own] = (self.amplitudes * adjoint(C)).mT
        solved, shifts = self._regularised(
            rows @ adjoint(rows), targets.reshape(transmitters, -1, columns)
        )
        return adjoint(rows) @ solved, shifts * solved

    def _regularised(self, gram: Array, targets: Array) -> tuple[Array, Array]:
        """Z = (G + η I)⁻¹ T, and the least η at which tr(Zᴴ G Z) is within the budget.

        Newton's method starts from the last η. While that changes little, one inverse serves for
        all steps, through its Neumann series.
        """
        least = _LEAST_MULTIPLIER * np.linalg.trace(gram).real[:, None, None] + 1e-300
        shifts = np.maximum(self.multipliers, least)
        centre, inverse = np.full(shifts.shape, np.inf), np.empty_like(gram)
        powers = np.empty((_TERMS, *targets.shape), complex)
        for _ in range(_MOST_STEPS):
            if (far := np.flatnonzero(np.abs(shifts - centre) > _NEAR * shifts)).size:
                centre[far] = shifts[far]
                inverse[far] = np.linalg.inv(gram[far] + shifts[far] * np.eye(gram.shape[-1]))
                for term in range(_TERMS):
                    np.matmul(inverse, powers[term - 1] if term else targets, out=powers[term])
            factors = (centre - shifts) ** np.arange(_TERMS)[:, None, None, None]
            solved = (factors * powers).sum(axis=0)
            sent = targets - shifts * solved  # G Z
            used, fall = (inner(sent, x)[:, None, None] for x in (solved, inverse @ solved))
            self.multipliers = shifts
            shifts = np.fmax(shifts + used * (np.sqrt(used / self.budgets) - 1) / fall, least)
            if (np.abs(shifts - self.multipliers) <= _ACCURACY * shifts).all():
                break
        return solved, self.multipliers
