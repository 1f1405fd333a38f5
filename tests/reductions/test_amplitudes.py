import cvxpy as cp
import numpy as np
import pytest

import fpkit as fp
from tests.support import gaussian


def test_coherent_gain_under_a_linear_budget(rng):
    """Cauchy-Schwarz gives (Σ a √p)² ≤ P Σ a² / c."""
    (a, c), p = rng.uniform(0.1, 9, (2, 30)), cp.Variable(30, nonneg=True)
    budget = c @ p <= 2
    result = fp.solve(cp.Problem(cp.Maximize(cp.square(a @ cp.sqrt(p))), [budget]))
    assert (result.status, result.plan.constraints) == ("optimal", "projection")
    assert result.value == pytest.approx(2 * np.sum(a**2 / c))
    assert budget.dual_value == pytest.approx(np.sum(a**2 / c), rel=1e-5)
    assert p.value == pytest.approx(2 * (a / c) ** 2 / np.sum(a**2 / c), rel=1e-3)


@pytest.mark.parametrize("spelling", ["diagonal", "outer products"])
@pytest.mark.parametrize("limit", [cp.sum, cp.max])
def test_successive_decoding_reaches_the_sum_capacity(rng, spelling, limit):
    H, p = gaussian(rng, 2, 4) * [1, 1, 0.2, 2], cp.Variable(4)

    def heard(users):
        if spelling == "diagonal":
            return np.eye(2) + H[:, users] @ cp.diag(p[users]) @ H[:, users].conj().T
        return np.eye(2) + sum(p[j] * np.outer(H[:, j], H[:, j].conj()) for j in users)

    rates = [cp.log(1 + p[k] * cp.matrix_frac(H[:, k], heard([*range(k)]))) for k in range(1, 4)]
    constraints = [p >= 0, cp.sum(p) <= 3 if limit is cp.sum else p <= 3]
    right = cp.Problem(cp.Maximize(cp.log_det(heard([*range(4)]))), constraints)
    right.solve(cp.SCS, eps=1e-10)
    duals = [constraint.dual_value for constraint in constraints]
    goal = cp.Maximize(sum(rates) + cp.log(1 + p[0] * np.linalg.norm(H[:, 0]) ** 2))
    result = fp.solve(cp.Problem(goal, constraints), warm_start=False)
    assert result.plan.changes
    assert (result.status, result.value) == ("optimal", pytest.approx(right.value))
    for constraint, dual in zip(constraints, duals, strict=True):
        assert constraint.dual_value == pytest.approx(dual, abs=1e-5)


def test_a_power_at_zero_that_should_grow():
    p = cp.Variable(2, nonneg=True, value=[1.0, 0.0])
    goal = cp.Maximize(cp.sqrt(p[0]) + 3 * p[1] / (1 + 0 * p[0]))
    result = fp.solve(cp.Problem(goal, [cp.sum(p) <= 1]))
    assert result.value == pytest.approx(3 + 1 / 12)


def test_noise_that_grows_with_the_power():
    W = cp.Variable((2, 2), complex=True)
    noise = (1 + 0.1 * cp.sum_squares(W)) * np.eye(2)
    result = fp.solve(cp.Problem(cp.Maximize(fp.rate(W, noise)), [cp.sum_squares(W) <= 10]))
    assert result.value == pytest.approx(2 * np.log(3.5))


def test_an_indefinite_matrix_may_have_a_weight_too():
    x = cp.Variable(bounds=[-0.5, 0.5])
    goal = cp.Maximize(fp.rate(np.array([1.0, 0]), np.eye(2) + x * np.diag([1, -1])))
    assert fp.solve(cp.Problem(goal)).value == pytest.approx(np.log(3))
