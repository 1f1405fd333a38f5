"""The weighted step, against closed forms and independent solvers."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import eigh, null_space
from scipy.optimize import minimize_scalar

import fpkit as fp
from tests.support import ascending, gaussian, power_control, sinrs, user_rates, water_filling


def solved(goal, constraints=(), **options):
    problem = cp.Problem(goal, list(constraints))
    with ascending():
        result = fp.solve(problem, **options)
    assert (result.status, result.plan.step) == ("optimal", "weighted")
    return result.value


def balanced_sinr(H, power):
    """The largest SINR that all users can have, by uplink-downlink duality."""
    uplink = np.ones(len(H))
    for _ in range(2000):
        covariance = np.eye(H.shape[1]) + H.conj().T * uplink @ H
        gains = np.einsum("kn,nk->k", H, np.linalg.solve(covariance, H.conj().T)).real
        needed = 1 / gains - uplink
        uplink = needed * (level := power / needed.sum())
    return level


@pytest.mark.parametrize("unit", [1, 1e-12])
@pytest.mark.parametrize(("users", "antennas", "power"), [(4, 12, 10), (5, 5, 1e3), (5, 3, 30)])
def test_max_min_and_least_power_are_global(rng, users, antennas, power, unit):
    H = gaussian(rng, users, antennas) * 10 ** -rng.uniform(0, 1, (users, 1))
    W, t = cp.Variable((antennas, users), complex=True), cp.Variable()
    level, budget = balanced_sinr(H, power), cp.sum_squares(W) <= power * unit
    options = {"warm_start": False}
    for found in (fp.sinrs(H @ W, unit), cp.hstack(sinrs(H, W, unit))):
        assert solved(cp.Maximize(cp.min(found)), [budget], **options) == pytest.approx(level)
        least = solved(cp.Minimize(cp.sum_squares(W)), [found >= level], **options)
        assert least / unit == pytest.approx(power)
    epigraph = solved(cp.Maximize(t), [budget, fp.rates(H @ W, unit) >= t], **options)
    assert epigraph == t.value == pytest.approx(np.log1p(level))


def test_power_control_equals_its_geometric_programs(rng):
    G, p = 10 ** rng.uniform(-3, -1, (12, 12)) + np.eye(12), cp.Variable(12, nonneg=True)
    q, cross = cp.Variable(12, pos=True), G - np.diag(np.diag(G))
    inverse = cp.hstack(
        [
            (0.01 + sum(g * q[j] for j, g in enumerate(row) if g)) / (G[k, k] * q[k])
            for k, row in enumerate(cross)
        ]
    )
    rates = power_control(G, 0.01, p)
    worst = cp.Problem(cp.Minimize(cp.max(inverse)), [q <= 1]).solve(gp=True)
    assert solved(cp.Maximize(cp.min(rates)), [p <= 1]) == pytest.approx(np.log1p(1 / worst))
    least = np.linalg.solve(np.diag(np.diag(G)) / 2 - cross, np.full(12, 0.01))
    assert solved(cp.Minimize(cp.sum(p)), [rates >= np.log(3)]) == pytest.approx(least.sum())


def test_energy_efficiency_is_the_best_water_filling(rng):
    H, W = gaussian(rng, 3, 5), cp.Variable((5, 3), complex=True)
    best = minimize_scalar(lambda P: -water_filling(H, 1, P) / (P + 2), bounds=(0, 50))
    goal = cp.Maximize(fp.rate(H @ W, np.eye(3)) / (cp.sum_squares(W) + 2))
    assert solved(goal, [cp.sum_squares(W) <= 50]) == pytest.approx(-best.fun)


def test_secrecy_is_a_generalised_eigenvalue(rng):
    h, E, w = gaussian(rng, 1, 5), gaussian(rng, 3, 5), cp.Variable(5, complex=True)
    goal = cp.Maximize(fp.rate(h @ w, np.eye(1)) - fp.rate(E @ w, np.eye(3)))
    top = eigh(*(np.eye(5) + 4 * M.conj().T @ M for M in (h, E)))[0][-1]
    assert solved(goal, [cp.sum_squares(w) <= 4]) == pytest.approx(np.log(top))


def test_a_rayleigh_quotient_under_a_linear_equality(rng):
    (A, B), a, x = rng.standard_normal((2, 12, 8)), rng.standard_normal((1, 8)), cp.Variable(8)
    basis = null_space(a)
    least = eigh(*(basis.T @ M.T @ M @ basis for M in (A, B)))[0][0]
    goal = cp.Minimize(cp.sum_squares(A @ x) / cp.sum_squares(B @ x))
    assert solved(goal, [a @ x == 0]) == pytest.approx(least)


def test_a_cap_and_two_sets_on_the_same_entries_equal_the_covariance_program(rng):
    H, g = gaussian(rng, 2, 4), gaussian(rng, 1, 4)
    W, Q = cp.Variable((4, 4), complex=True), cp.Variable((4, 4), hermitian=True)
    limits = [
        cp.sum_squares(W) <= 2,
        cp.sum_squares(W, axis=1) <= 0.6,
        cp.sum_squares(g @ W) <= 0.1,
    ]
    same = [cp.trace(Q), cp.diag(Q), g @ Q @ g.conj().T]
    convex = [Q >> 0, *(cp.real(e) <= c.args[1] for e, c in zip(same, limits, strict=True))]
    best = cp.Problem(cp.Maximize(cp.log_det(np.eye(2) + H @ Q @ H.conj().T)), convex)
    found = solved(cp.Maximize(fp.rate(H @ W, np.eye(2))), limits)
    assert found == pytest.approx(best.solve(cp.CLARABEL))
    for ours, theirs in zip(limits, convex[1:], strict=True):
        assert np.ravel(ours.dual_value) == pytest.approx(np.ravel(theirs.dual_value), abs=2e-4)


def test_a_norm_penalty_leaves_exact_zeros():
    """With parallel channels each antenna has its own problem: log(1 + g r²) − λ r."""
    gains, W = np.array([30, 10, 0.2, 0.1]), cp.Variable((4, 4), complex=True)
    rate = fp.rate(np.diag(gains**0.5) @ W, np.eye(4))
    W.value = np.eye(4)
    solved(cp.Maximize(rate - cp.sum(cp.norm(W, 2, axis=1))), [cp.sum_squares(W) <= 100])
    norms = np.linalg.norm(W.value, axis=1)
    assert norms[:2] == pytest.approx(1 + np.sqrt(1 - 1 / gains[:2]), rel=1e-5)
    assert not norms[2:].any()


def floors(H, W, limit):
    rates = fp.rates(H @ W)
    return cp.Maximize(cp.sum(rates)), [cp.sum_squares(W) <= 3, rates[2] >= limit]


DUALS = {
    "budget": lambda H, W, b: (
        cp.Maximize(sum(user_rates(H[:, None], W, 1, 1))),
        [cp.norm(W, "fro") <= b],
    ),
    "antennas": lambda H, W, b: (
        cp.Maximize(cp.min(fp.rates(H @ W))),
        [cp.sum_squares(W, axis=1) <= b],
    ),
    "floor": floors,
    "least power": lambda H, W, b: (cp.Minimize(cp.sum_squares(W)), [fp.sinrs(H @ W) >= b]),
    "equality": lambda H, W, b: (
        cp.Minimize(cp.sum(cp.inv_pos(fp.rates(H @ W)))),
        [cp.sum_squares(W) <= 4, cp.real(W[0, 0]) == b],
    ),
    "sphere": lambda H, W, b: (
        cp.Maximize(cp.sum(cp.log(fp.rates(H @ W)))),
        [cp.sum_squares(W) == b],
    ),
    "orthonormal": lambda H, W, b: (
        cp.Maximize(cp.sum(fp.rates(H @ W))),
        [cp.diag(b * np.ones(3)) == W.H @ W],
    ),
}


@pytest.mark.parametrize("name", DUALS)
def test_a_dual_value_is_the_optimum_s_slope(rng, name):
    H, W = gaussian(rng, 3, 4) * [[1], [1], [0.5]], cp.Variable((4, 3), complex=True)
    limit = cp.Parameter(value=1.0)
    problem = cp.Problem(*DUALS[name](H, W, limit))
    fp.solve(problem, tol=1e-8)
    dual, values = np.real(problem.constraints[-1].dual_value), []
    for limit.value in (1 - 1e-4, 1 + 1e-4):
        values.append(fp.solve(problem, tol=1e-8).value)
    relaxes = -1 if name in ("floor", "least power", "orthonormal") else 1
    gain = (
        relaxes
        * (values[1] - values[0])
        / 2e-4
        * (1 if problem.objective.NAME == "maximize" else -1)
    )
    assert abs(gain) > 1e-2
    assert (np.trace(dual) if dual.ndim == 2 else dual.sum()) == pytest.approx(gain, rel=1e-3)


def test_an_epigraph_s_dual_values_are_the_users_weights(rng):
    H, W, t = gaussian(rng, 3, 4), cp.Variable((4, 3), complex=True), cp.Variable(nonneg=True)
    shift = cp.Parameter(3, nonneg=True, value=np.zeros(3))
    problem = cp.Problem(cp.Maximize(2 * t), [t <= fp.rates(H @ W) + shift, cp.sum_squares(W) <= 1])
    value, weights = fp.solve(problem).value, problem.constraints[0].dual_value
    shift.value = [1e-5, 0, 0]
    assert weights.sum() == pytest.approx(2)
    assert weights[0] == pytest.approx((fp.solve(problem).value - value) / 1e-5, rel=1e-3)


def test_the_dual_values_of_power_control(rng):
    gains, p = np.array([4, 2, 1, 0.1]), cp.Variable(4)
    limits = [cp.sum(p) <= 1, p >= 0, p <= 0.5]
    cp.Problem(cp.Maximize(cp.sum(cp.log(1 + cp.multiply(gains, p)))), limits).solve(cp.CLARABEL)
    truth = [limit.dual_value for limit in limits]
    rates = power_control(np.diag(gains) + 1e-12, 1, p)
    assert (
        fp.solve(cp.Problem(cp.Maximize(cp.sum(rates)), limits), warm_start=False).plan.step
        == "exact"
    )
    for limit, dual in zip(limits, truth, strict=True):
        assert limit.dual_value == pytest.approx(dual, abs=2e-3)


def test_floors_out_of_reach_leave_no_point_and_no_duals(rng):
    W = cp.Variable((2, 3), complex=True)
    problem = cp.Problem(*floors(gaussian(rng, 3, 2), W, 50))
    assert (fp.solve(problem).status, W.value) == ("infeasible_inaccurate", None)
    assert problem.constraints[0].dual_value is None


@pytest.mark.parametrize("order", [5, 20])
def test_top_eigenvalues(order):
    for seed in range(15):
        A, x = np.random.default_rng(seed).standard_normal((order, order)), cp.Variable(order)
        result = fp.solve(
            cp.Problem(cp.Maximize(cp.sum_squares(A @ x)), [cp.norm(x) <= 1]), seed=seed
        )
        assert (result.status, result.value) == (
            "optimal",
            pytest.approx(np.linalg.norm(A, 2) ** 2),
        )


def test_other_spellings_of_a_rate_and_an_error_are_closed_form(rng):
    H, W = gaussian(rng, 2, 2, 4), cp.Variable((4, 4), complex=True)
    budget, rates, errors = [cp.sum_squares(W) <= 3], 0, 0
    for k in range(2):
        signal, other = H[k] @ W[:, 2 * k : 2 * k + 2], H[k] @ W[:, 2 - 2 * k : 4 - 2 * k]
        B = np.eye(2) + other @ other.H
        rates += (cp.log_det(B + signal @ signal.H) - cp.log_det(B)) / np.log(2)
        errors += cp.tr_inv(np.eye(2) + fp.ratio(signal, B))
    results = [
        fp.solve(cp.Problem(goal, budget), warm_start=False)
        for goal in (
            cp.Maximize(sum(user_rates(H, W, 1, 2))),
            cp.Maximize(rates),
            cp.Minimize(errors),
        )
    ]
    assert {result.plan.step for result in results} == {"exact"}
    assert results[1].value * np.log(2) == pytest.approx(results[0].value)
    received = [h @ W.value for h in H]
    inverses = [np.linalg.inv(np.eye(4) + Y.conj().T @ Y) for Y in received]
    assert results[2].value == pytest.approx(
        (inverses[0][:2, :2] + inverses[1][2:, 2:]).trace().real
    )
