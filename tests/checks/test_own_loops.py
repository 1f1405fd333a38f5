"""Bounds on single terms, with auxiliaries of one's own, and subproblems for a loop."""

import cvxpy as cp
import numpy as np
import pytest

import fpkit as fp
from tests.support import gaussian, power_control


def beams(rng, *shape):
    return cp.Variable(shape, complex=True, value=gaussian(rng, *shape) / 3)


@pytest.mark.parametrize("shape", [(2, 2), (3, 1), (1, 1), (5, 2)])
def test_a_rate_with_any_auxiliaries_has_the_papers_bound(rng, shape):
    (m, d), W, (H, G) = shape, beams(rng, 3, shape[1]), gaussian(rng, 2, shape[0], 3)
    term = 2 * fp.rate(H @ W, np.eye(m) + fp.gram(G @ W))
    Y, gamma = gaussian(rng, m, d), fp.gram(gaussian(rng, d, d)).value.reshape(d, d)
    given = {"Gamma": [gamma], "Y": [Y]}
    bound = fp.surrogate(term, auxiliaries=given).expression
    dual = fp.surrogate(term, "lagrangian_dual", auxiliaries={"Gamma": [gamma]}).expression
    Z = {"Z": {W: gaussian(rng, 3, d)}, "lambda": {W: 1e4}}
    flat = fp.surrogate(term, "nonhomogeneous", auxiliaries=given | Z).expression
    W.value = gaussian(rng, 3, d)
    A, C = H @ W.value, np.eye(d) + gamma
    U = np.eye(m) + (G @ W.value) @ (G @ W.value).conj().T + A @ A.conj().T
    level = np.linalg.slogdet(C)[1] - np.trace(gamma).real
    inner = 2 * Y.conj().T @ A - Y.conj().T @ U @ Y
    assert bound.is_concave()
    assert bound.value == pytest.approx(2 * (level + np.trace(C @ inner).real))
    assert flat.value < bound.value < dual.value < term.value
    W.value = Z["Z"][W]
    assert flat.value == pytest.approx(bound.value)


def test_powers_and_scalar_ratios_take_auxiliaries_too(rng):
    p, gains = cp.Variable(2, nonneg=True, value=[1.0, 2.0]), np.array([[2, 0.5], [0.3, 1]])
    gamma, y = np.array([0.5, 2]), np.array([0.3, 0.7])
    total = cp.sum(power_control(gains, 0.1, p))
    bound = fp.surrogate(total, auxiliaries={"Gamma": list(gamma), "Y": list(y)}).expression
    quotient = fp.surrogate(cp.log(1 + p[0]) / (1 + p[1]), auxiliaries={"y": [0.4]}).expression
    p.value = x = np.array([0.4, 3.0])
    inner = 2 * y * np.sqrt(gains.diagonal() * x) - y**2 * (gains @ x + 0.1)
    assert bound.value == pytest.approx(np.sum(np.log1p(gamma) - gamma + (1 + gamma) * inner))
    assert quotient.value == pytest.approx(0.8 * np.log(1.4) ** 0.5 - 0.16 * 4)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"Gamma": [1.0]}, "1 values, for 2 terms"),
        ({"Gamma": [1.0, -2.0]}, "positive definite"),
        ({"Y": [np.ones(3), 1.0]}, "shape"),
        ({"gamma": [1.0, 1.0]}, "no 'gamma'"),
    ],
)
def test_auxiliaries_that_do_not_fit_are_refused(rng, given, words):
    with pytest.raises(fp.FPError, match=words):
        fp.surrogate(cp.sum(fp.rates(beams(rng, 2, 2))), auxiliaries=given)


def test_an_array_is_bounded_entry_by_entry(rng):
    rates = fp.rates(gaussian(rng, 3, 4) @ (W := beams(rng, 4, 3)))
    bound = fp.surrogate(rates)
    W.value = W.value + gaussian(rng, 4, 3) / 9
    assert (bound.expression.value < rates.value).all()
    bound.update()
    assert bound.expression.value == pytest.approx(rates.value)


def floors(rng):
    rates = fp.rates(gaussian(rng, 2, 3) @ (W := beams(rng, 3, 2)))
    constraints = [cp.sum_squares(W, axis=0) <= 1, rates >= 0.4]
    return cp.Problem(cp.Maximize(np.array([3, 1]) @ rates), constraints)


def least_power(rng):
    sinrs = fp.sinrs(gaussian(rng, 2, 3) @ (W := beams(rng, 3, 2)))
    return cp.Problem(cp.Minimize(cp.sum_squares(W)), [sinrs >= 1])


def efficiency(rng):
    rates = fp.rates(gaussian(rng, 2, 3) @ (W := beams(rng, 3, 2)))
    return cp.Problem(cp.Maximize(cp.sum(rates) / (1 + cp.sum_squares(W))), [rates >= 0.1])


def powers(rng):
    p = cp.Variable(3, nonneg=True)
    rates = power_control(np.eye(3) + rng.uniform(size=(3, 3)) / 3, 0.5, p)
    return cp.Problem(cp.Maximize(cp.sum(rates)), [cp.sum(p) <= 2])


@pytest.mark.parametrize("build", [floors, least_power, efficiency, powers])
def test_a_loop_of_ones_own_reaches_the_solvers_value(rng, build):
    fp.solve(problem := build(rng), max_iters=0)
    bound = fp.surrogate(problem)
    subproblem = bound.problem
    assert subproblem.is_dcp(dpp=True) and subproblem.parameters()
    for _ in range(60):
        bound.problem.solve(cp.CLARABEL)
        assert max(np.max(c.violation()) for c in problem.constraints) < 1e-6
        bound.update()
    assert bound.problem is subproblem
    assert bound.expression.value == pytest.approx(value := problem.objective.value)
    assert fp.solve(problem).value == pytest.approx(value, rel=1e-3)


def test_a_subproblem_follows_the_block_that_it_holds(rng):
    W, theta = beams(rng, 2, 2), cp.Variable(3, complex=True, value=np.ones(3))
    rates = fp.rates(gaussian(rng, 2, 3) @ cp.diag(theta) @ gaussian(rng, 3, 2) @ W)
    problem = cp.Problem(cp.Maximize(cp.sum(rates)), [cp.sum_squares(W) <= 1, cp.abs(theta) == 1])
    bound = fp.surrogate(problem, block=W)
    bound.problem.solve(cp.CLARABEL)
    theta.value = np.array([1, 1j, -1])
    bound.update()
    assert bound.problem.solve(cp.CLARABEL) <= problem.objective.value + 1e-7
    assert fp.verify_bound(problem, fp.surrogate(problem, block=W), samples=9).ok
    with pytest.raises(fp.FormError, match="No convex constraint implies"):
        _ = fp.surrogate(problem, block=theta).constraints


@pytest.mark.parametrize(("share", "holds"), [(0.97, False), (1.5, True)])
def test_too_little_curvature_along_a_circle_is_found(rng, share, holds):
    A, start = gaussian(rng, 64, 64), np.exp(2j * np.pi * rng.uniform(size=64))
    x, L = cp.Variable(64, complex=True, value=start), A.conj().T @ A
    needed = np.linalg.eigvalsh(L if holds else (start.conj()[:, None] * L * start).real)[-1]
    cost = cp.sum_squares(A @ x)
    bound = cost.value + 2 * cp.real((L @ start).conj() @ (x - start))
    bound += share * needed * cp.sum_squares(x - start)
    assert fp.verify_bound(cp.Minimize(cost), bound, [cp.abs(x) == 1]).ok == holds


@pytest.mark.parametrize("arguments", [("x", 1.0), (1.0, None), (1.0, 1.0, ["x >= 0"])])
def test_what_is_no_bound_is_refused(arguments):
    with pytest.raises(fp.FormError):
        fp.verify_bound(*arguments)


def test_a_loop_in_watts_stays_feasible_and_reaches_the_solvers_value(rng):
    gains = 1e-11 * rng.exponential(size=(3, 3)) * (1 - np.eye(3))
    p = cp.Variable(3, nonneg=True)
    sinrs = 1e-9 * p / (gains @ p + 1e-12)
    similarity = 1 / (1 + cp.exp(0.8 - cp.log(sinrs)))
    goal = cp.Maximize(2e5 * cp.sum(similarity) / (cp.sum(p) + 0.1))
    fp.solve(problem := cp.Problem(goal, [p <= 0.1, similarity >= 0.7]), max_iters=0)
    bound = fp.surrogate(problem)
    for _ in range(30):
        bound.problem.solve(cp.CLARABEL)
        assert similarity.value.min() > 0.7 - 1e-6
        bound.update()
    assert problem.objective.value == pytest.approx(fp.solve(problem).value, rel=1e-4)


def test_stacked_phases_are_bounded_in_their_phasors(rng):
    theta = cp.Variable((2, 3), "theta", value=rng.uniform(0, 6, (2, 3)))
    channel = gaussian(rng, 3, 2)
    for layer in theta:
        channel = gaussian(rng, 3, 3) @ cp.diag(fp.phasor(layer)) @ channel
    powers = cp.square(cp.abs(channel[0]))
    problem = cp.Problem(cp.Maximize(cp.log(1 + powers[0] / (1 + powers[1]))))
    report = fp.verify(problem, samples=10, progress=False)
    assert report.ok and "cos(theta" in report.region
    with pytest.raises(fp.FormError, match="no convex subproblem"):
        _ = fp.surrogate(problem).problem


def test_samples_outside_a_bounds_domain_are_drawn_in():
    x = cp.Variable(4, value=np.ones(4))
    wrong = cp.sqrt(1e-3 - cp.sum_squares(x - 1)) + 20 * cp.sum_squares(x - 1)
    report = fp.verify_bound(cp.Constant(1e-3**0.5), wrong, [cp.abs(x) <= 2], samples=1)
    assert report.counterexample is not None


@pytest.mark.parametrize("form", ["squared", "reciprocal"])
def test_a_scalar_ratio_with_any_y_has_its_transform(form):
    x = cp.Variable(2, nonneg=True, value=[1.0, 2.0])
    if form == "squared":
        term, right = cp.square(x[0]) / cp.exp(x[1]), 2 * 0.4 * 0.5 - 0.16 * np.exp(1.5)
    else:
        term, right = -cp.exp(x[0]) / (1 + x[1]), -1 / (0.8 * 2.5**0.5 - 0.16 * np.exp(0.5))
    bound = fp.surrogate(term, auxiliaries={"y": [0.4]}).expression
    x.value = np.array([0.5, 1.5])
    assert bound.value == pytest.approx(right)


def test_a_loop_in_hertz_reaches_the_closed_form():
    cycles, rates = np.array([1e9, 4e9]), cp.Variable(2, nonneg=True, value=[5e9, 5e9])
    latency = cp.sum(cp.multiply(cycles, cp.inv_pos(rates)))
    share = cp.Variable(nonneg=True, value=0.5)
    goal = cp.Minimize(latency + share / (1 + share))
    bound = fp.surrogate(cp.Problem(goal, [cp.sum(rates) <= 12e9, share >= 0.25]))
    for _ in range(5):
        bound.problem.solve(cp.CLARABEL)
        bound.update()
    assert rates.value == pytest.approx([4e9, 8e9], rel=1e-3)


def test_delays_beside_phase_shifters_pass_the_cross_check(rng):
    """Bounds on each of their products would make a problem too stiff for the reference solver."""
    H, frequencies = gaussian(rng, 3, 4), [99e9, 100e9, 101e9]
    shifts, delays = cp.Variable(4, complex=True), cp.Variable(4, bounds=[0, 3e-10])
    beams = [cp.multiply(shifts, fp.phasor(-2 * np.pi * f * delays)) for f in frequencies]
    rates = [cp.log(1 + cp.abs(h @ beam) ** 2) for h, beam in zip(H, beams, strict=True)]
    assert fp.cross_check(cp.Problem(cp.Maximize(sum(rates)), [cp.abs(shifts) == 1])).ok
