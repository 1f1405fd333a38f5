"""No false optimum, no false "unbounded" and no false "infeasible", against known answers."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import eigvalsh
from scipy.optimize import linprog

import fpkit as fp
from tests.support import gaussian, jittered, max_min_sinr, power_control


def optimum(goal, constraints=(), **options):
    result = fp.solve(cp.Problem(goal, list(constraints)), **options)
    assert result.status == "optimal", result.stop_reason
    return result.value


def wiretap(seed, power=4):
    """An eavesdropper who hears more than the user at most beamformers; and the best gap."""
    rng = np.random.default_rng(seed)
    h, G, w = gaussian(rng, 1, 3), 3 * gaussian(rng, 2, 3), cp.Variable(3, complex=True)
    gap = cp.log1p(cp.sum_squares(h @ w)) - cp.log1p(cp.sum_squares(G @ w))
    best = np.log(eigvalsh(*(np.eye(3) + power * M.conj().T @ M for M in (h, G)))[-1])
    return w, gap, best


PLATEAUS = {
    "pos": (cp.pos, float),
    "maximum": (lambda gap: cp.maximum(0, gap), float),
    "negated minimum": (lambda gap: -cp.minimum(-gap, 0), float),
    "max of a stack": (lambda gap: cp.max(cp.hstack([gap, 0])), float),
    "clipped": (lambda gap: cp.minimum(cp.pos(gap), 50), float),
    "squared": (lambda gap: cp.square(cp.pos(gap)), np.square),
    "logarithm": (lambda gap: cp.log(cp.pos(gap)), np.log),
}


@pytest.mark.parametrize("name", PLATEAUS)
@pytest.mark.parametrize("seed", range(3))
def test_a_start_on_a_plateau_looks_beyond_it(name, seed):
    (outer, number), (w, gap, best) = PLATEAUS[name], wiretap(seed)
    assert optimum(cp.Maximize(outer(gap)), [cp.sum_squares(w) <= 4]) == pytest.approx(number(best))


@pytest.mark.parametrize("options", [{"starts": 4}, {"step": "conic"}])
def test_every_method_looks_beyond_a_plateau(options):
    w, gap, best = wiretap(0)
    w.value = np.ones(3)
    assert gap.value < 0
    found = optimum(cp.Maximize(cp.pos(gap)), [cp.sum_squares(w) <= 4], **options)
    assert found == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("has_plateau", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_the_least_power_for_a_secrecy_rate(seed, has_plateau):
    w, gap, best = wiretap(seed)
    floor = (cp.pos(gap) if has_plateau else gap) >= best
    assert optimum(cp.Minimize(cp.sum_squares(w)), [floor]) == pytest.approx(4, rel=1e-5)


def test_a_plateau_that_nothing_rises_above_is_the_optimum():
    x = cp.Variable(bounds=[0, 3])
    assert optimum(cp.Maximize(cp.pos(x / (1 + x**2) - 0.6))) == 0


def test_the_draws_of_a_batch_look_beyond_their_plateaus():
    x, level = cp.Variable(bounds=[0, 30]), cp.Parameter()
    problem = cp.Problem(cp.Maximize(cp.pos(x / (1 + x**2) - level)))
    batch = fp.solve_batch(problem, {level: [0.01, 0.3, 0.45, 0.7]})
    assert batch.values == pytest.approx([0.49, 0.2, 0.05, 0])


@pytest.mark.parametrize("decibels", [60, 90, 120])
@pytest.mark.parametrize("copy", range(3))
def test_power_control_over_a_noise_floor_is_bounded(decibels, copy):
    p, noise = cp.Variable(2, bounds=[0, 1]), cp.Parameter(value=10 ** (-decibels / 10))
    rates = power_control(jittered(np.array([[1, 0.4], [0.3, 1]]), copy), noise, p)
    assert optimum(cp.Maximize(cp.sum(rates))) == pytest.approx(np.log1p(1 / noise.value))


@pytest.mark.parametrize("outer", [cp.sum, cp.min, cp.geo_mean, lambda rates: -cp.sum(1 / rates)])
@pytest.mark.parametrize("streams", [1, 2])
@pytest.mark.parametrize("seed", range(4))
def test_users_who_can_be_nulled_without_noise_have_no_optimum(outer, streams, seed):
    H = gaussian(np.random.default_rng(seed), 2 * streams, 4)
    W = cp.Variable((4, 2 * streams), complex=True)
    if streams == 2:
        rates = fp.rates(H @ W, noise=0, antennas=2, streams=2)
    else:
        rates = cp.log1p(fp.sinrs(H @ W, noise=0))
    result = fp.solve(cp.Problem(cp.Maximize(outer(rates)), [cp.sum_squares(W) <= 1]))
    assert result.status in ("unbounded", "user_limit")


FLOORS = {
    "each": lambda rates, c: rates >= c,
    "min": lambda rates, c: cp.min(rates) >= c,
    "max": lambda rates, c: cp.max(c - rates) <= 0,
    "delay": lambda rates, c: 1 / rates <= 1 / c,
    "worst delay": lambda rates, c: cp.max(1 / rates) <= 1 / c,
    "abs": lambda rates, c: cp.abs(rates - 50) <= 50 - c,
    "shifted min": lambda rates, c: 2 * cp.min(rates) - c >= c,
    "shortfall": lambda rates, c: cp.sum(cp.pos(c - rates)) <= 0,
}


@pytest.mark.parametrize("name", FLOORS)
@pytest.mark.parametrize("antennas", [4, 100])
def test_every_spelling_of_a_floor_has_one_answer_and_one_price(name, antennas):
    """The weak user gets just the power for its floor, and the strong one the rest."""
    W, budget = cp.Variable((antennas, 2), complex=True), cp.Parameter(value=1.0)
    rates = fp.rates(np.diag([4.0, 1.0]) @ W[:2])
    constraints = [FLOORS[name](rates, 0.5), cp.sum_squares(W) <= budget]
    strong = 1 + 16 * (1 - np.expm1(0.5))
    assert optimum(cp.Maximize(cp.sum(rates)), constraints) == pytest.approx(0.5 + np.log(strong))
    assert constraints[1].dual_value == pytest.approx(16 / strong, rel=1e-4)
    if name in ("each", "min", "max"):
        price = 16 * np.exp(0.5) / strong - 1
        assert np.sum(constraints[0].dual_value) == pytest.approx(price, rel=1e-4)


def test_a_peak_power_as_a_maximum():
    w, gains = cp.Variable((120, 1), complex=True), np.linspace(1, 2, 120)
    peak = cp.max(cp.sum_squares(w, axis=1)) <= 1e-4
    found = optimum(cp.Maximize(cp.sum(fp.rates(gains[None] @ w))), [peak])
    assert found == pytest.approx(np.log1p(1e-4 * gains.sum() ** 2))


@pytest.mark.parametrize("gain", [1e2, 1e4, 1e6])
def test_the_least_power_at_any_snr_is_that_of_the_cone_program(rng, gain):
    h = gaussian(rng, 3, 5)
    W, V = cp.Variable((5, 3), complex=True), cp.Variable((5, 3), complex=True)
    heard = h @ V
    leaks = cp.hstack([cp.multiply(1 - np.eye(3), heard), np.full((3, 1), gain**-0.5)])
    cones = [cp.norm(leaks[k]) * gain**0.5 <= cp.real(heard[k, k]) for k in range(3)]
    right = cp.Problem(cp.Minimize(cp.sum_squares(V)), cones).solve(cp.CLARABEL)
    floors = cp.log1p(fp.sinrs(h @ W, noise=1 / gain)) >= np.log1p(gain)
    assert optimum(cp.Minimize(cp.sum_squares(W)), [floors]) == pytest.approx(right, rel=1e-5)


def test_a_blocked_user_makes_the_worst_rate_zero(rng):
    h, W = gaussian(rng, 3, 4), cp.Variable((4, 3), complex=True)
    budget = [cp.sum_squares(W) <= 1]
    right = np.log1p(max_min_sinr(h, 1, lambda V: [cp.sum_squares(V) <= 1]))
    assert optimum(cp.Maximize(cp.min(fp.rates(h @ W))), budget) == pytest.approx(right, rel=1e-5)
    assert optimum(cp.Maximize(cp.min(fp.rates(h * [[1], [0], [1]] @ W))), budget) == 0


RISKS = {
    "losses": lambda returns: cp.sum(cp.neg(returns)),
    "downside deviation": lambda returns: cp.norm(cp.neg(returns)),
    "the same by squares": lambda returns: cp.sqrt(cp.sum_squares(cp.minimum(returns, 0))),
}


@pytest.mark.parametrize("name", [*RISKS, "omega"])
@pytest.mark.parametrize("seed", range(2))
def test_a_quotient_with_many_kinks_takes_few_iterations(name, seed):
    """The reference fixes the scale, which leaves a convex problem."""
    rng, w, y = np.random.default_rng(seed), cp.Variable(5), cp.Variable(5, nonneg=True)
    R = rng.standard_normal((80, 5)) + rng.standard_normal((80, 1))
    R += rng.uniform(0.05, 0.2, 5) - R.mean(axis=0)
    convex = RISKS["losses" if name in ("losses", "omega") else "downside deviation"]
    right = 1 / cp.Problem(cp.Minimize(convex(R @ y)), [cp.sum(R @ y) == 1]).solve(cp.CLARABEL)
    if name == "omega":
        goal, right = cp.sum(cp.pos(R @ w)) / convex(R @ w), 1 + right
    else:
        goal = cp.sum(R @ w) / RISKS[name](R @ w)
    found = optimum(cp.Maximize(goal), [cp.sum(w) == 1, w >= 0], max_iters=100)
    assert found == pytest.approx(right, rel=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_a_free_scale_does_not_drift(seed):
    """Data envelopment analysis, against Charnes and Cooper's linear program."""
    rng, u, v = (
        np.random.default_rng(seed),
        cp.Variable(2, nonneg=True),
        cp.Variable(3, nonneg=True),
    )
    inputs, outputs = rng.uniform(1, 1000, (25, 3)), rng.uniform(1, 50, (25, 2))
    cost, scale = np.append(-outputs[0], np.zeros(3)), np.append(np.zeros(2), inputs[0])
    right = -linprog(cost, np.hstack([outputs, -inputs]), np.zeros(25), [scale], [1]).fun
    scores = (outputs @ u) / (inputs @ v)
    assert optimum(cp.Maximize(scores[0]), [scores <= 1]) == pytest.approx(right, rel=1e-5)
    assert 1e-6 < v.value.max() < 1e6


def test_a_difference_of_rates_with_many_streams():
    W, identity = cp.Variable((20, 20), complex=True), np.eye(3)
    heard, leaked = (cp.log_det(identity + fp.gram(W[k : k + 3])) for k in (0, 3))
    found = optimum(cp.Maximize(heard - leaked), [cp.sum_squares(W) <= 6])
    assert found == pytest.approx(3 * np.log(3))


def test_uplink_amplitudes_reach_the_best_corner():
    H, q = np.array([[2.0, 0, 1], [0, 1, 1]]), cp.Variable(3, bounds=[0, 1])
    total = 0
    for k, others in enumerate(([1, 2], [0, 2], [0, 1])):
        rest = np.eye(2) + fp.gram(H[:, others] @ cp.diag(q[others]))
        total += cp.log1p(q[k] ** 2 * cp.matrix_frac(H[:, k], rest))
    found, reached = optimum(cp.Maximize(total)), q.value
    assert found == pytest.approx(total.value)
    for step in np.vstack([np.eye(3), -np.eye(3)]):
        q.value = np.clip(reached + 1e-3 * step, 0, 1)
        assert total.value <= found + 1e-9
