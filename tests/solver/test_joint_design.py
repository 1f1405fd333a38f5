"""Products of variables, curved sets and Fisher matrices, against closed forms."""

import cvxpy as cp
import numpy as np
import pytest

import fpkit as fp
from tests.support import gaussian, water_filling


def solved(goal, constraints):
    result = fp.solve(cp.Problem(goal, constraints), warm_start=False)
    assert result.status == "optimal"
    assert result.plan.step != "conic"
    return result


def test_a_surface_aligns_its_phases_for_one_antenna(rng):
    direct, after, before = gaussian(rng, 1, 1), gaussian(rng, 1, 30), gaussian(rng, 30, 1)
    w, theta = cp.Variable((1, 1), complex=True, name="w"), cp.Variable(30, complex=True, name="θ")
    rate = fp.rates((direct + after @ cp.diag(theta) @ before) @ w)[0]
    gain = (np.abs(direct) + np.abs(after) @ np.abs(before)).item() ** 2
    result = solved(cp.Maximize(rate), [cp.abs(theta) == 1, cp.sum_squares(w) <= 2])
    assert result.value == pytest.approx(np.log1p(2 * gain))
    assert result.plan.blocks == (("w",), ("θ",))
    least = solved(cp.Minimize(cp.sum_squares(w)), [cp.abs(theta) == 1, rate >= np.log(5)])
    assert least.value == pytest.approx(4 / gain)


def test_a_rank_one_product_finds_the_singular_values(rng):
    A = gaussian(rng, 5, 4)
    u = cp.Variable((5, 1), complex=True)
    v = cp.Variable((1, 4), complex=True)
    values = np.linalg.svd(A, compute_uv=False)
    assert solved(cp.Minimize(cp.sum_squares(u @ v - A)), []).value == pytest.approx(
        values[1:] @ values[1:]
    )
    gain = cp.sum_squares(u.H @ A @ v.H)
    top = solved(cp.Maximize(gain), [cp.sum_squares(u) <= 1, cp.sum_squares(v) <= 1])
    assert top.value == pytest.approx(values[0] ** 2)


def test_a_budget_that_couples_the_blocks_does_not_stall_them(rng):
    """Twice as many chains as streams can form any beamformer."""
    H = gaussian(rng, 2, 8)
    F = cp.Variable((8, 4), complex=True)
    D = cp.Variable((4, 2), complex=True)
    goal = cp.Maximize(fp.rate(H @ F @ D, np.eye(2)))
    found = solved(goal, [cp.abs(F) == 1, cp.sum_squares(F @ D) <= 3])
    assert found.value == pytest.approx(water_filling(H, 1, 3))


def test_bandwidth_times_a_rate_as_it_is_printed():
    gains, b, p = np.array([9.0, 4, 1]), cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True)
    limits = [cp.sum(b) == 1, cp.sum(p) <= 1]
    concave = -cp.rel_entr(b, b + cp.multiply(gains, p))
    best = cp.Problem(cp.Maximize(cp.min(concave)), limits).solve(cp.CLARABEL)
    rates = cp.multiply(b, cp.log(1 + cp.multiply(gains, p) / b))
    assert solved(cp.Maximize(cp.min(rates)), limits).value == pytest.approx(best)


@pytest.mark.parametrize("is_complex", [False, True])
def test_ky_fan_sums(rng, is_complex):
    A = gaussian(rng, 7, 7) if is_complex else rng.standard_normal((7, 7))
    W, values = cp.Variable((7, 3), complex=is_complex), np.linalg.svd(A, compute_uv=False) ** 2
    for goal, part in ((cp.Maximize, values[:3]), (cp.Minimize, values[-3:])):
        found = solved(goal(cp.sum_squares(A @ W)), [np.eye(3) == W.H @ W])
        assert found.value == pytest.approx(part.sum())


def test_the_trace_ratio_equals_its_eigenvalue_iteration(rng):
    between, within = (M.T @ M for M in rng.standard_normal((2, 20, 8)))
    ratio, W = 0, cp.Variable((8, 3))
    for _ in range(40):
        V = np.linalg.eigh(between - ratio * within)[1][:, -3:]
        ratio = np.trace(V.T @ between @ V) / np.trace(V.T @ within @ V)
    goal = cp.Maximize(cp.trace(W.T @ between @ W) / cp.trace(W.T @ within @ W))
    assert solved(goal, [np.eye(3) == W.T @ W]).value == pytest.approx(ratio)


@pytest.mark.parametrize("symmetric", [False, True])
def test_a_unitary_surface_joins_the_channels_norms(rng, symmetric):
    (a, b), T = gaussian(rng, 2, 5), cp.Variable((5, 5), complex=True)
    limits = [np.eye(5) == T.H @ T, *[T == T.T] * symmetric]
    found = solved(cp.Maximize(cp.log(1 + cp.square(cp.abs(a @ T @ b)))), limits)
    assert found.value == pytest.approx(np.log1p((np.linalg.norm(a) * np.linalg.norm(b)) ** 2))


def test_a_similarity_bound_clips_the_phases(rng):
    a = gaussian(rng, 12)
    reference = np.exp(6j * rng.uniform(size=12))
    s = cp.Variable(12, complex=True)
    turns = np.clip(np.angle(a / reference), -0.5, 0.5)
    goal = cp.Maximize(cp.real(cp.vdot(a, s)) / cp.sum_squares(s))
    solved(goal, [cp.abs(s) == 1, cp.norm(s - reference, "inf") <= 2 * np.sin(0.25)])
    assert s.value == pytest.approx(reference * np.exp(1j * turns), abs=1e-5)


def test_the_simplex(rng):
    returns, risks, x = rng.uniform(1, 2, 6), rng.uniform(1, 2, 6), cp.Variable(6, nonneg=True)
    solved(cp.Maximize(returns @ x / cp.norm(cp.multiply(risks, x))), [cp.sum(x) == 1])
    assert x.value == pytest.approx(returns / risks**2 / (returns / risks**2).sum(), abs=1e-5)


FISHER = {
    "trace": lambda J: cp.Minimize(cp.tr_inv(J)),
    "determinant": lambda J: cp.Maximize(cp.log_det(J)),
    "entry": lambda J: cp.Minimize(cp.matrix_frac(np.eye(3)[0], J)),
    "Schur": lambda J: cp.Maximize(J[0, 0] - cp.matrix_frac(J[1:, 0], J[1:, 1:])),
}


@pytest.mark.parametrize("spelling", ["entries", "gram"])
@pytest.mark.parametrize("name", FISHER)
def test_a_fisher_matrix_equals_its_covariance_program(rng, name, spelling):
    D = gaussian(rng, 3, 2, 3)
    W = cp.Variable((3, 3), complex=True)
    Q = cp.Variable((3, 3), hermitian=True)
    linear = cp.bmat([[cp.real(cp.trace(a.conj().T @ b @ Q)) for b in D] for a in D])
    convex = cp.Problem(FISHER[name]((linear + linear.T) / 2), [Q >> 0, cp.real(cp.trace(Q)) <= 2])
    J = cp.real(fp.gram(cp.vstack([cp.vec(a @ W, order="F") for a in D])))
    if spelling == "entries":
        J = cp.bmat([[cp.real(cp.trace(W.H @ a.conj().T @ b @ W)) for b in D] for a in D])
    found = solved(FISHER[name](J), [cp.sum_squares(W) <= 2])
    assert found.value == pytest.approx(convex.solve(cp.CLARABEL), rel=1e-5)


def test_a_schur_complement_under_interference_in_three_spellings(rng):
    (D, G), w = (gaussian(rng, 2, 3, 4), gaussian(rng, 3, 4)), cp.Variable(4, complex=True)
    J = 2 * cp.real(fp.ratio(cp.vstack([d @ w for d in D]).T, np.eye(3) + fp.gram(G @ w)))
    t, budget = cp.Variable((1, 1)), [cp.sum_squares(w) <= 1]
    bound = solved(cp.Minimize(cp.matrix_frac(np.eye(2)[0], J)), budget).value
    assert bound == pytest.approx(np.linalg.inv(J.value)[0, 0])
    entries = solved(cp.Maximize(J[0, 0] - cp.square(J[0, 1]) / J[1, 1]), budget)
    inequality = solved(cp.Maximize(cp.sum(t)), [*budget, J - t[0, 0] * np.diag([1, 0]) >> 0])
    assert [entries.value, inequality.value] == pytest.approx([1 / bound] * 2)


def test_a_surface_too_large_for_its_diagonal_matrix(rng):
    onward, feed = gaussian(rng, 2, 8000)
    theta = cp.Variable(8000, complex=True)
    gain = cp.square(cp.abs(onward @ cp.diag(theta).H @ feed))
    result = fp.solve(cp.Problem(cp.Maximize(cp.sqrt(gain)), [cp.abs(theta) == 1]))
    assert result.value == pytest.approx(np.abs(onward * feed).sum())
