import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize

import fpkit as fp
from tests.support import gaussian


@pytest.mark.parametrize("starts_at_zero", [False, True])
def test_a_surface_with_mutual_coupling_reaches_a_peak_of_the_explicit_formula(rng, starts_at_zero):
    """Across the equalities the Hessian is far from definite, and along them it is nearly flat."""
    apart = np.subtract.outer(range(8), range(8))
    Z, v, h = 70 * np.sinc(apart / 2) + (1 + 40j) * np.eye(8), gaussian(rng, 8), gaussian(rng, 8)
    x, i = cp.Variable(8, bounds=[-300, 300]), cp.Variable(8, complex=True)
    if starts_at_zero:
        x.value, i.value = np.zeros(8), np.linalg.solve(Z, v)
    goal = cp.Maximize(cp.log(1 + 1e4 * cp.abs(h @ i) ** 2))
    result = fp.solve(cp.Problem(goal, [(Z + 1j * cp.diag(x)) @ i == v]), max_iters=300)

    def loss(reactances):
        return -np.log1p(1e4 * abs(h @ np.linalg.solve(Z + 1j * np.diag(reactances), v)) ** 2)

    polished = minimize(loss, x.value, method="SLSQP", bounds=[(-300, 300)] * 8)
    assert result.status == "optimal"
    assert [result.value] * 2 == pytest.approx([-loss(x.value), -polished.fun], rel=1e-5)
