import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import approx_fprime

import fpkit as fp
from tests.support import gaussian


@pytest.mark.parametrize("amplitude", [1, 1e-8])
@pytest.mark.parametrize("start", [0, 1e-9])
def test_phases_that_start_at_zero_end_where_their_gradient_vanishes(rng, amplitude, start):
    H, G, Hr = gaussian(rng, 2, 3), gaussian(rng, 6, 3), gaussian(rng, 2, 6)
    W, phases = cp.Variable((3, 2), complex=True), cp.Variable(6, value=np.full(6, start))
    rates = fp.rates((H + Hr @ cp.diag(fp.phasor(phases)) @ G) @ W, noise=amplitude**2)
    problem = cp.Problem(cp.Maximize(cp.sum(rates)), [cp.sum_squares(W) <= amplitude**2])
    assert fp.solve(problem).status == "optimal"

    def sum_rate(angles):
        powers = np.abs((H + Hr * np.exp(1j * angles) @ G) @ W.value / amplitude) ** 2
        total = 1 + powers.sum(axis=1)
        return np.log(total / (total - powers.diagonal())).sum()

    assert np.abs(approx_fprime(phases.value, sum_rate)).max() < 1e-3


@pytest.mark.parametrize("start", [1e-12, 2.0])
def test_a_loose_bound_is_not_taken_for_a_variables_size(start):
    x = cp.Variable(value=start, bounds=[-1e12, 1e12])
    result = fp.solve(cp.Problem(cp.Maximize(cp.logistic(x) / (1 + cp.exp(x)))))
    assert result.status == "optimal" and x.value == pytest.approx(np.log(np.e - 1), abs=1e-4)


def test_the_conic_step_leaves_a_start_near_zero():
    x, y = cp.Variable(value=1e-12), cp.Variable(value=1.0, nonneg=True)
    goal = cp.Maximize(cp.log(2 + x) / (1 + cp.square(x)) + cp.sqrt(y) / (1 + y))
    fp.solve(cp.Problem(goal, [cp.abs(x) <= 1]), solver=cp.CLARABEL)
    grid = np.linspace(-1, 1, 20_001)
    assert x.value == pytest.approx(grid[np.argmax(np.log(2 + grid) / (1 + grid**2))], abs=1e-3)
