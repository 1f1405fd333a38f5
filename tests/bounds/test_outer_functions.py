"""Monotone functions of rates, on two users whose channels are orthogonal."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import fpkit as fp
from tests.support import gaussian, jittered, sinrs

GAINS, BUDGET = np.array([1.0, 6.0]), 4
H = np.sqrt(GAINS)[:, None] * np.array([[1, 1j], [1j, 1]]) / np.sqrt(2)


def declared(outer, H=H):
    W = cp.Variable((2, 2), complex=True)
    rates = cp.hstack([cp.log1p(sinr) for sinr in sinrs(H, W, 1)])
    return cp.Problem(cp.Maximize(outer(rates)), [cp.sum_squares(W) <= BUDGET])


BOUNDED = {
    "harmonic mean": cp.harmonic_mean,
    "concave norm": lambda r: cp.pnorm(r, 0.5),
    "delay": lambda r: -cp.sum(1 / r),
    "soft minimum": lambda r: -cp.log_sum_exp(-r),
    "shortfall, all made up": lambda r: -cp.sum(cp.pos(1.3 - r)),
}


@pytest.mark.parametrize("name", BOUNDED)
def test_the_optimum_is_the_best_split_of_the_power(name):
    def loss(power):
        return -BOUNDED[name](cp.Constant(np.log1p(GAINS * [power, BUDGET - power]))).value

    problem = declared(BOUNDED[name])
    result, best = fp.solve(problem), minimize_scalar(loss, bounds=(0, BUDGET))
    assert result.status == "optimal"
    assert result.value == pytest.approx(-best.fun, rel=1e-6)
    assert fp.verify(problem).ok


def test_a_cube_of_rates_verifies_where_the_dual_is_negative():
    problem = declared(lambda r: cp.sum(r**3))
    fp.solve(problem, max_iters=5)
    assert fp.verify(problem).ok


@pytest.mark.parametrize(
    "outer", [lambda r: cp.sum(1 / r), lambda r: -cp.sum(cp.log(r)), lambda r: r[0] / r[1]]
)
def test_a_pole_where_a_signal_is_nulled_is_unbounded(outer):
    statuses = {fp.solve(declared(outer, jittered(H, copy))).status for copy in range(10)}
    assert statuses == {"unbounded"}


def test_a_small_constant_takes_the_pole_away():
    result = fp.solve(declared(lambda r: cp.sum(1 / (r + 1e-12))))
    assert result.value == pytest.approx(2e12, rel=1e-3)


def test_the_mean_squared_error_as_the_manual_writes_it(rng):
    channel, W = gaussian(rng, 2, 3), cp.Variable((3, 2), complex=True)
    error = 2 - cp.real(cp.trace(fp.ratio(channel @ W, np.eye(2) + fp.gram(channel @ W))))
    result = fp.solve(cp.Problem(cp.Minimize(error), [cp.sum_squares(W) <= 20]))
    inverse = 1 / np.linalg.svd(channel, compute_uv=False)
    assert result.value == pytest.approx(inverse.sum() ** 2 / (20 + inverse @ inverse))
