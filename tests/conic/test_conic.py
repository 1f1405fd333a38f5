from functools import partial

import cvxpy as cp
import numpy as np
import pytest

import fpkit as fp
from fpkit.conic import step as conic
from tests.support import broadcast, gaussian, power_control, water_filling

solve = partial(fp.solve, step="conic")


def capped(H, G, channel=1.0, power=1.0, noise=0.1):
    W = cp.Variable((H.shape[1], len(H)), complex=True)
    objective = cp.Maximize(fp.rate(channel * H @ W, noise * channel**2 * power * np.eye(len(H))))
    cap = cp.sum_squares(channel * G @ W) <= 0.05 * channel**2 * power
    return cp.Problem(objective, [cp.sum_squares(W) <= power, cap]), W


def capacity(H, G, noise=0.1):
    Q = cp.Variable((H.shape[1],) * 2, hermitian=True)
    limits = [Q >> 0, cp.real(cp.trace(Q)) <= 1, cp.real(cp.trace(G @ Q @ G.conj().T)) <= 0.05]
    objective = cp.Maximize(cp.log_det(noise * np.eye(len(H)) + H @ Q @ H.conj().T))
    return cp.Problem(objective, limits).solve(cp.CLARABEL) - len(H) * np.log(noise)


@pytest.mark.parametrize(
    ("channel", "power"), [(1, 1), (1e-12, 1), (1e15, 1), (1e-6, 1e3), (1, 1e-9)]
)
def test_an_interference_cap_in_any_units(rng, channel, power):
    H, G = gaussian(rng, 2, 2, 4)
    result = solve(capped(H, G, channel, power)[0])
    assert (result.status, result.plan.step) == ("optimal", "conic")
    assert result.value == pytest.approx(capacity(H, G), rel=1e-6)
    assert result.value == pytest.approx(solve(capped(H, G)[0]).value, abs=1e-6)


@pytest.mark.parametrize("decibels", [-40, 40, 80, 120])
def test_the_conic_step_at_any_snr(rng, decibels):
    H, noise = gaussian(rng, 1, 2, 3), 10 ** (-decibels / 10)
    result = solve(broadcast(H, noise, streams=2)[0])
    assert result.status == "optimal"
    assert result.value == pytest.approx(water_filling(H[0], noise, 1), rel=1e-6)


@pytest.mark.parametrize(("gain", "power"), [(1e-24, 1), (1e30, 1), (1e-12, 1e3)])
def test_scalar_ratios_in_any_units(rng, gain, power):
    G = np.eye(3) + 0.2 * rng.uniform(size=(3, 3))

    def efficiency(gain, power):
        p = cp.Variable(3, nonneg=True)
        rates = power_control(gain * G, 0.1 * gain * power, p)
        objective = cp.Maximize(cp.sum(rates / (p / power + 0.3)))
        return solve(cp.Problem(objective, [p <= power, rates >= 1.2])).value

    assert efficiency(gain, power) == pytest.approx(efficiency(1, 1), abs=1e-6)


@pytest.mark.parametrize("size", [0, 1e9])
def test_an_infeasible_or_zero_start_is_repaired(rng, size):
    H, G = gaussian(rng, 2, 2, 4)
    problem, W = capped(H, G)
    W.value = size * gaussian(rng, 4, 2)
    assert solve(problem).value == pytest.approx(capacity(H, G), rel=1e-6)


def test_another_solver(rng):
    H, G = gaussian(rng, 2, 2, 3)
    assert capped(H, G)[0].solve(method="fp", step="conic", solver="SCS") == pytest.approx(
        capacity(H, G), rel=1e-5
    )


def test_an_empty_feasible_set(rng):
    problem, W = broadcast(gaussian(rng, 2, 2, 3), extra=lambda W: [cp.real(cp.sum(W)) >= 9])
    assert problem.solve(method="fp", step="conic") == -np.inf
    assert (problem.status, W.value) == ("infeasible", None)


def test_semidefinite_and_equality_constraints():
    X = cp.Variable((2, 2), PSD=True)
    problem = cp.Problem(
        cp.Maximize(fp.rate(X @ np.array([3.0, 4.0]), np.eye(2))), [cp.trace(X) == 1]
    )
    assert solve(problem).value == pytest.approx(np.log(26))
    assert X.value == pytest.approx(np.outer([3, 4], [3, 4]) / 25, abs=1e-4)


def test_a_concave_extra_term():
    x = cp.Variable(value=3.0)
    solve(cp.Problem(cp.Maximize(fp.rate(x, 1) - 0.6 * cp.abs(x))))
    assert x.value == pytest.approx(3, abs=1e-3)


CONVEX = [
    lambda x: (cp.Minimize(cp.norm(x - [1, 2, 3], 1) + cp.sum(cp.exp(x))), [cp.sum(x) == 1]),
    lambda x: (cp.Maximize(cp.sum(cp.entr(x))), [cp.sum(x) == 1, cp.SOC(x[0], x[1:])]),
    lambda x: (cp.Maximize(cp.geo_mean(x)), [np.arange(1, 4) @ x <= 1e6]),
    lambda x: (cp.Maximize(cp.log_det(cp.diag(x) + 0.1)), [cp.sum_squares(x) <= 2]),
    lambda x: (cp.Minimize(cp.quad_over_lin(x[:2] - 1, x[2]) + cp.sum(cp.huber(x))), []),
    lambda x: (cp.Minimize(cp.sum_squares(np.tri(3) @ x - 1)), []),
    lambda x: (cp.Minimize(0), [x >= 1, cp.sum(x) == 4]),
]


@pytest.mark.parametrize("build", CONVEX)
def test_a_convex_problem_is_simply_solved(build):
    result = solve(cp.Problem(*build(cp.Variable(3))))
    assert result.status == "optimal"
    assert result.iterations <= 4
    reference = cp.Problem(*build(cp.Variable(3))).solve(cp.CLARABEL)
    assert result.value == pytest.approx(reference, rel=1e-5, abs=1e-7)


def test_a_solver_that_fails_midway_leaves_the_best_point(rng, monkeypatch):
    problem, _ = capped(*gaussian(rng, 2, 2, 4))
    calls, run = [], conic.run
    monkeypatch.setattr(
        conic, "run", lambda *a: run(*a) if len(calls.append(1) or calls) < 3 else "lost"
    )
    result = solve(problem)
    assert (result.status, result.iterations) == ("solver_error", 2)
    assert "lost" in result.stop_reason
    assert problem.objective.value == pytest.approx(result.history[-1])


def test_the_subproblem_is_not_compiled_for_every_iteration(rng, monkeypatch):
    calls, compiled = [], conic._Parametrised
    monkeypatch.setattr(conic, "_Parametrised", lambda *a: calls.append(1) or compiled(*a))
    solve(capped(*gaussian(rng, 2, 2, 4))[0], "conventional", max_iters=15, tol=0)
    assert len(calls) <= 4


@pytest.mark.parametrize("unit", [1, 1e-12])
def test_a_hermitian_covariance(rng, unit):
    H, Q = gaussian(rng, 3, 4), cp.Variable((4, 4), hermitian=True)
    objective = cp.Maximize(cp.log_det(unit * np.eye(3) + unit * H @ Q @ H.conj().T))
    result = solve(cp.Problem(objective, [Q >> 0, cp.real(cp.trace(Q)) <= 1]))
    assert result.value - 3 * np.log(unit) == pytest.approx(water_filling(H, 1, 1))


def test_a_link_that_faded_early_comes_back():
    """The bound on a ratio with a vanishing numerator promises nothing, whatever the true slope."""
    p = cp.Variable(2, nonneg=True, value=[1, 1e-4])
    rates = power_control(np.array([[1, 0], [1e3, 1]]), 1e-3, p)
    result = solve(cp.Problem(cp.Maximize(rates[1] - 30 * p[0] - 10 * cp.norm(p)), [p <= 1]))
    assert result.value == pytest.approx(np.log(100) - 0.99, rel=1e-5)


@pytest.mark.parametrize("unit", [1, 1e-10, 1e10])
def test_a_complex_matrix_inequality_caps_each_mode(rng, unit):
    H, W = gaussian(rng, 2, 3), cp.Variable((3, 2), complex=True)
    objective = cp.Maximize(fp.rate(H @ W, unit * np.eye(2)))
    result = solve(cp.Problem(objective, [cp.bmat([[unit * np.eye(3), W], [W.H, np.eye(2)]]) >> 0]))
    assert result.value == pytest.approx(np.linalg.slogdet(np.eye(2) + H @ H.conj().T)[1])
    capped_gram = solve(cp.Problem(objective, [fp.gram(W) << unit * np.eye(3)]))
    assert capped_gram.value == pytest.approx(result.value)


def test_a_start_that_is_indefinite_in_its_imaginary_part_is_repaired():
    h = np.array([1, -1j])
    Q = cp.Variable((2, 2), hermitian=True, value=np.array([[0.5, 9j], [-9j, 0.5]]))
    objective = cp.Maximize(cp.log(1 + cp.real(h.conj() @ Q @ h)))
    result = solve(cp.Problem(objective, [Q >> 0, cp.real(cp.trace(Q)) <= 1]))
    assert result.value == pytest.approx(np.log(3))


def test_the_least_error_over_a_hermitian_covariance(rng):
    H, Q = gaussian(rng, 3, 4), cp.Variable((4, 4), hermitian=True)
    error = cp.matrix_frac(np.eye(3), np.eye(3) + H @ Q @ H.conj().T)
    result = solve(cp.Problem(cp.Minimize(error), [Q >> 0, cp.real(cp.trace(Q)) <= 20]))
    inverse = 1 / np.linalg.svd(H, compute_uv=False)
    assert result.value == pytest.approx(inverse.sum() ** 2 / (20 + inverse @ inverse))


def test_a_complex_second_order_cone(rng):
    h, w = gaussian(rng, 3), cp.Variable(3, complex=True)
    problem = cp.Problem(cp.Maximize(fp.rate(h @ w, 1)), [cp.SOC(cp.Constant(2), w)])
    assert solve(problem).value == pytest.approx(np.log1p(4 * np.vdot(h, h).real))
