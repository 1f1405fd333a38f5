import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import eigh

import fpkit as fp
from tests.support import gaussian, water_filling


def covariance(order):
    return cp.Variable((order, order), hermitian=True)


def power(Q):
    return cp.real(cp.trace(Q))


def capacity(H, Q):
    return cp.log_det(np.eye(len(H)) + H @ Q @ H.conj().T)


def solved(objective, constraints, **options):
    result = fp.solve(cp.Problem(objective, constraints), **options)
    assert result.status == "optimal", result.stop_reason
    assert result.plan.changes
    return result


@pytest.mark.parametrize("budget", [0.1, 10, 1e6])
def test_water_filling_through_a_covariance(rng, budget):
    H, Q = gaussian(rng, 3, 5), covariance(5)
    result = solved(cp.Maximize(cp.exp(capacity(H, Q) / 9)), [Q >> 0, power(Q) <= budget])
    assert 9 * np.log(result.value) == pytest.approx(water_filling(H, 1, budget), rel=1e-7)
    assert np.linalg.eigvalsh(Q.value)[0] >= -1e-12 * budget


def test_a_convex_problem_still_goes_to_cvxpy(rng):
    H, Q = gaussian(rng, 2, 3), covariance(3)
    result = fp.solve(cp.Problem(cp.Maximize(capacity(H, Q)), [Q >> 0, power(Q) <= 1]))
    assert (result.phases, result.plan.changes) == ((("CVXPY", 1),), ())


def test_the_wiretap_channel_reaches_its_eigenvalue(rng):
    h, G, Q = gaussian(rng, 1, 4), gaussian(rng, 3, 4), covariance(4)
    result = solved(cp.Maximize(capacity(h, Q) - capacity(G, Q)), [Q >> 0, power(Q) <= 5])
    pencil = (np.eye(4) + 5 * X.conj().T @ X for X in (h, G))
    assert result.value == pytest.approx(np.log(eigh(*pencil, eigvals_only=True)[-1]))


@pytest.mark.parametrize("rank", [0, 1])
@pytest.mark.parametrize("floors", [False, True])
def test_a_start_that_is_stationary_only_in_the_factor(rng, rank, floors):
    """The weighted trace has no signal whose lost rank would show."""
    A, Q, x = np.diag([1.0, 2, 3]), cp.Variable((3, 3), PSD=True), cp.Variable(bounds=[1, 2])
    Q.value, x.value = np.diag([1.0 * rank, 0, 0]), 1.0
    constraints = [cp.trace(Q) <= 1, *[x * (1 + Q[2, 2]) <= 3] * floors]
    assert solved(cp.Maximize(cp.trace(A @ Q) / x), constraints).value == pytest.approx(3)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("limit", ["trace", "fixed trace", "diagonal", "interference"])
def test_all_dual_values_are_those_of_cvxpy(rng, is_complex, limit):
    H, g = (X if is_complex else X.real for X in (gaussian(rng, 2, 4), gaussian(rng, 4)))
    Q = cp.Variable((4, 4), **{"hermitian" if is_complex else "symmetric": True})
    real = cp.real if is_complex else lambda x: x
    limits = {
        "trace": [real(cp.trace(Q)) <= 2],
        "fixed trace": [real(cp.trace(Q)) == 2],
        "diagonal": [real(cp.diag(Q)) <= [1, 2, 1, 3]],
        "interference": [real(cp.trace(Q)) <= 2, real(g @ Q @ g.conj()) <= 0.05],
    }
    problem = cp.Problem(cp.Maximize(capacity(H, Q)), [Q >> 0, *limits[limit]])
    right = problem.solve(cp.SCS, eps=1e-10)
    duals = [constraint.dual_value for constraint in problem.constraints]
    result = fp.solve(problem, step="weighted", warm_start=False, tol=1e-8)
    assert result.plan.changes
    assert result.value == pytest.approx(right)
    for constraint, dual in zip(problem.constraints, duals, strict=True):
        assert constraint.dual_value == pytest.approx(dual, abs=1e-5)


def interference_channel(H, signals):
    total = 0
    for k, row in enumerate(H):
        heard = [signal(channel) for signal, channel in zip(signals, row, strict=True)]
        rest = np.eye(2) + heard[1 - k]
        total += cp.log_det(rest + heard[k]) - cp.log_det(rest)
    return cp.Maximize(total)


def test_an_interference_channel_is_a_sum_of_rates_in_its_factors(rng):
    H = gaussian(rng, 2, 2, 2, 6)
    Q, V = [covariance(6) for _ in H], [cp.Variable((6, 2), complex=True) for _ in H]
    goal = interference_channel(H, [lambda G, q=q: G @ q @ G.conj().T for q in Q])
    result = solved(goal, [power(q) <= 10 for q in Q] + [q >> 0 for q in Q])
    by_hand = interference_channel(H, [lambda G, v=v: fp.gram(G @ v) for v in V])
    right = fp.solve(cp.Problem(by_hand, [cp.sum_squares(v) <= 10 for v in V]))
    assert result.plan.step == "exact"
    assert result.value == pytest.approx(right.value)


@pytest.mark.parametrize("spelling", ["sum", "above"])
def test_a_sensing_covariance_reaches_the_semidefinite_relaxation(rng, spelling):
    """Which is tight for a bound on an extended target under SINR floors."""
    H, W, S = 3 * gaussian(rng, 2, 4).real, cp.Variable((4, 2)), cp.Variable((4, 4), symmetric=True)
    R, cone = (W @ W.T + S, S >> 0) if spelling == "sum" else (S, S >> W @ W.T)
    own = [cp.square(H[k] @ W[:, k]) for k in range(2)]
    floors = [own[k] / (H[k] @ R @ H[k] - own[k] + 1) >= 6 for k in range(2)]
    result = solved(cp.Minimize(cp.tr_inv(R)), [cone, cp.trace(R) <= 12, *floors])

    beams = [cp.Variable((4, 4), PSD=True) for _ in range(3)]
    total = sum(beams)
    floors = [h @ B @ h >= 6 * (h @ (total - B) @ h + 1) for h, B in zip(H, beams, strict=False)]
    relaxed = cp.Problem(cp.Minimize(cp.tr_inv(total)), [cp.trace(total) <= 12, *floors])
    assert result.value == pytest.approx(relaxed.solve(cp.CLARABEL), rel=1e-5)


def test_a_covariance_through_a_surface(rng):
    """With one antenna at each end, all paths add up in phase."""
    onward, feed, Q = gaussian(rng, 1, 6), gaussian(rng, 6, 1), covariance(1)
    theta = cp.Variable(6, complex=True)
    H = 0.5 + onward @ cp.diag(theta) @ feed
    constraints = [Q >> 0, power(Q) <= 3, cp.abs(theta) == 1]
    result = solved(cp.Maximize(cp.log_det(np.eye(1) + H @ Q @ H.H)), constraints)
    assert result.value == pytest.approx(np.log1p(3 * (0.5 + np.abs(onward * feed.T).sum()) ** 2))


def test_a_covariance_in_a_matrix_denominator():
    Q, I = covariance(2), np.eye(2)
    result = solved(cp.Minimize(cp.log_det(I + fp.ratio(I, I + Q))), [Q >> 0, power(Q) <= 2])
    assert result.value == pytest.approx(2 * np.log(1.5))
    assert np.allclose(Q.value, I, atol=1e-5)


def test_a_cap_on_a_covariance_is_left_to_the_conic_step(rng):
    H, Q = gaussian(rng, 2, 2), covariance(2)
    goal = cp.Maximize(capacity(H, Q) - capacity(H / 2, Q))
    result = fp.solve(cp.Problem(goal, [Q >> 0, Q << np.eye(2)]))
    gains = np.linalg.svd(H, compute_uv=False) ** 2
    assert result.plan.step == "conic"
    assert result.value == pytest.approx(np.log((1 + gains) / (1 + gains / 4)).sum(), rel=1e-5)


def test_a_batch_gives_covariances_back(rng):
    H, Q, draws = cp.Parameter((2, 3), complex=True), covariance(3), gaussian(rng, 6, 2, 3)
    rate = cp.log_det(np.eye(2) + H @ Q @ H.H)
    problem = cp.Problem(cp.Maximize(cp.exp(rate)), [Q >> 0, power(Q) <= 2])
    batch = fp.solve_batch(problem, {H: draws})
    assert "together" in batch.plan.reason
    for G, found, value in zip(draws, batch.solution(Q), batch.values, strict=True):
        assert np.log(value) == pytest.approx(water_filling(G, 1, 2))
        assert np.linalg.det(np.eye(2) + G @ found @ G.conj().T) == pytest.approx(value)


def test_a_second_solve_starts_at_the_solution(rng):
    h, G, Q = gaussian(rng, 2, 4), gaussian(rng, 2, 4), covariance(4)
    problem = cp.Problem(cp.Maximize(capacity(h, Q) - capacity(G, Q)), [Q >> 0, power(Q) <= 5])
    first, second = fp.solve(problem), fp.solve(problem)
    assert second.history[0] == pytest.approx(first.value, rel=1e-12)
    assert second.iterations <= 2
