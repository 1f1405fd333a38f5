import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg

import fpkit as fp
from tests.support import ALGORITHMS, broadcast, gaussian, water_filling, wmmse


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("curvature", ["eigenvalue", "frobenius", "trace"])
def test_water_filling(rng, algorithm, curvature):
    H = gaussian(rng, 1, 3, 4)
    result = fp.solve(broadcast(H, 1.0, streams=3)[0], algorithm, curvature=curvature)
    assert result.status == "optimal"
    assert result.value == pytest.approx(water_filling(H[0], 1, 1), rel=1e-8)


@pytest.mark.parametrize(("users", "antennas"), [(3, 4), (2, 9), (2, 40)])
def test_conventional_is_wmmse(rng, users, antennas):
    H, V = gaussian(rng, users, 2, antennas), gaussian(rng, users, antennas, 2) / antennas
    problem, W = broadcast(H, streams=2)
    W.value = np.hstack(V)
    history = fp.solve(problem, "conventional", max_iters=10, tol=0).history
    assert history == pytest.approx(wmmse(H, list(V), 0.1, 1, 10), rel=1e-7)


def test_the_exact_step_factorises_once_for_each_iteration(rng, monkeypatch):
    calls, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: calls.append(1) or eigh(matrix))
    fp.solve(broadcast(gaussian(rng, 4, 2, 6), streams=2)[0], "conventional", max_iters=7, tol=0)
    assert len(calls) == 7


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_the_first_example_of_the_paper_is_a_generalised_eigenvalue(rng, algorithm):
    """tr((A x)ᴴ (σ² I + B x xᴴ Bᴴ)⁻¹ A x), with one row."""
    a, B, x = gaussian(rng, 1, 4), gaussian(rng, 1, 4), cp.Variable(4, complex=True)
    objective = cp.Maximize(cp.trace(fp.ratio(a @ x, 0.5 * np.eye(1) + fp.gram(B @ x))))
    best = scipy.linalg.eigvalsh(a.conj().T @ a, 0.5 * np.eye(4) + B.conj().T @ B)[-1]
    assert fp.solve(cp.Problem(objective, [cp.norm(x) <= 1]), algorithm).value == pytest.approx(
        best
    )


def test_the_first_example_of_the_paper_with_matrices(rng):
    A, B, X = *gaussian(rng, 2, 3, 4), cp.Variable((4, 2), complex=True)
    objective = cp.Maximize(cp.matrix_frac(A @ X, np.eye(3) + fp.gram(B @ X)))
    problem = cp.Problem(objective, [cp.sum_squares(X) <= 1])
    values = [fp.solve(problem, name, warm_start=False).value for name in ALGORITHMS]
    assert values == pytest.approx([problem.objective.value.real] * 4)
    assert values[0] <= np.linalg.norm(A, 2) ** 2


def test_a_denominator_without_noise(rng):
    A, B, X = gaussian(rng, 2, 3), gaussian(rng, 5, 3), cp.Variable((3, 2), complex=True)
    problem = cp.Problem(
        cp.Maximize(cp.sum_squares(A @ X) / cp.sum_squares(B @ X)), [cp.sum_squares(X) <= 1]
    )
    best = scipy.linalg.eigvalsh(A.conj().T @ A, B.conj().T @ B)[-1]
    assert fp.solve(problem).value == pytest.approx(best)


def test_a_slack_budget_with_linear_and_quadratic_terms():
    x = cp.Variable(2)
    objective = fp.rate(x[0], 1) - 0.25 * cp.square(x[0]) + 2 * x[1] - cp.square(x[1] - 1) + 7
    result = fp.solve(cp.Problem(cp.Maximize(objective), [cp.sum_squares(x) <= 1e4]))
    assert (result.status, result.plan.step) == ("optimal", "exact")
    assert np.abs(x.value) == pytest.approx([np.sqrt(3), 2], abs=1e-5)


@pytest.mark.parametrize(
    "constraint",
    [lambda w: cp.abs(w) == 1, lambda w: cp.abs(w) <= 1, lambda w: cp.square(cp.abs(w)) <= 1],
)
def test_modulus_constraints_align_the_phases(rng, constraint):
    h, w = gaussian(rng, 6), cp.Variable(6, complex=True)
    problem = cp.Problem(cp.Maximize(fp.rate(h @ w + 0.5j, 1)), [constraint(w)])
    result = fp.solve(problem)
    assert result.plan.step == "projected"
    assert result.value == pytest.approx(np.log1p((np.abs(h).sum() + 0.5) ** 2))


def test_per_antenna_budgets_end_where_the_conic_step_does(rng):
    H, W = gaussian(rng, 2, 4), cp.Variable((4, 2), complex=True)
    problem = cp.Problem(
        cp.Maximize(fp.rate(H @ W, 0.1 * np.eye(2))), [cp.sum_squares(W, axis=1) <= 0.3]
    )
    Q = cp.Variable((4, 4), hermitian=True)
    capacity = cp.Maximize(cp.log_det(np.eye(2) + 10 * H @ Q @ H.conj().T))
    best = cp.Problem(capacity, [Q >> 0, cp.real(cp.diag(Q)) <= 0.3]).solve(cp.CLARABEL)
    for algorithm, step in (("auto", "projected"), ("conventional", "conic")):
        result = fp.solve(problem, algorithm, warm_start=False)
        assert (result.plan.step, result.value) == (step, pytest.approx(best, rel=1e-5))


def test_a_box_ends_at_the_best_corner():
    x = cp.Variable(3, bounds=[-1, 2])
    problem = cp.Problem(cp.Maximize(fp.rate(np.array([1, -2, 3]) @ x, 1)))
    assert fp.solve(problem, starts=8).value == pytest.approx(np.log(101))


def test_a_budget_for_each_user(rng):
    gains, W = np.array([1.0, 2.0]), cp.Variable((2, 2), complex=True)
    objective = cp.Maximize(fp.rate(np.diag(gains) @ W, np.eye(2)))
    result = fp.solve(cp.Problem(objective, [cp.sum_squares(W, axis=0) <= [1, 3]]), starts=4)
    assert (result.plan.step, result.value) == ("exact", pytest.approx(np.log(2 * 13)))
