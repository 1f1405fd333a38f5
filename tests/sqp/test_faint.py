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
