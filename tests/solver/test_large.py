"""The span, the MM step with dual weights, the receivers, many constraints, and deflation."""

import cvxpy as cp
import numpy as np
import pytest

import fpkit as fp
from fpkit import tuning
from tests.support import ascending, gaussian


def uplink_gains(H, powers):
    gram = H @ H.conj().T
    seen = np.linalg.solve(np.eye(len(H)) + gram * powers, gram).diagonal().real
    return seen / (1 - powers * seen)


def least_power(H, floors):
    """By uplink-downlink duality."""
    powers = np.zeros(len(H))
    for _ in range(2000):
        powers = floors / uplink_gains(H, powers)
    return powers.sum()


def best_worst_sinr(H, budget):
    powers = np.ones(len(H))
    for _ in range(500):
        powers = 1 / uplink_gains(H, powers)
        powers *= budget / powers.sum()
    return (powers * uplink_gains(H, powers)).min()


def written_out(H, W):
    gains = cp.square(cp.abs(H @ W))
    return cp.hstack([gains[k, k] / (cp.sum(gains[k]) - gains[k, k] + 1) for k in range(len(H))])


@pytest.mark.parametrize("antennas", [5, 300])
@pytest.mark.parametrize("budget", [1, 1e6])
@pytest.mark.parametrize("spelling", ["rates", "sinrs", "epigraph", "written out"])
def test_max_min_matches_duality(rng, antennas, budget, spelling):
    H, W, t = gaussian(rng, 4, antennas), cp.Variable((antennas, 4), complex=True), cp.Variable()
    each = {"rates": fp.rates, "written out": lambda _: written_out(H, W)}.get(spelling, fp.sinrs)(
        H @ W
    )
    limit, floors = cp.sum_squares(W) <= budget, [each >= t] * (spelling == "epigraph")
    with ascending():
        result = fp.solve(cp.Problem(cp.Maximize(t if floors else cp.min(each)), [limit, *floors]))
    scale = np.log1p if spelling == "rates" else float
    less, right, more = (scale(best_worst_sinr(H, f * budget)) for f in (0.999, 1, 1.001))
    assert (result.status, result.value) == ("optimal", pytest.approx(right, rel=1e-7))
    assert limit.dual_value == pytest.approx((more - less) / (0.002 * budget), rel=1e-3)
    assert spelling == "written out" or result.phases[0][0] == "weighted MM"
    assert all(floor.dual_value.sum() == pytest.approx(1) for floor in floors)
    assert bool(result.plan.changes) == (antennas == 300)


@pytest.mark.parametrize("level", [2, 1e7])
def test_least_power_matches_duality(rng, level):
    H, W = gaussian(rng, 4, 40), cp.Variable((40, 4), complex=True)
    floors = level * np.array([1, 2, 3, 4])
    served = fp.sinrs(H @ W) >= floors
    result = fp.solve(cp.Problem(cp.Minimize(cp.sum_squares(W)), [served]))
    right, more = (least_power(H, floors * [1, 1, 1, f]) for f in (1, 1.00001))
    assert (result.status, result.value) == ("optimal", pytest.approx(right, rel=1e-8))
    assert served.dual_value[3] == pytest.approx((more - right) / (1e-5 * floors[3]), rel=1e-3)
    assert (fp.sinrs(H @ W).value >= floors).all()


def network(rng, goal):
    """Two stations with a budget each, users of two antennas, and a cap on what a third hears."""
    H, G = gaussian(rng, 2, 8, 3), gaussian(rng, 1, 3)
    W = [cp.Variable((3, 2), complex=True, value=gaussian(rng, 3, 2) / 4) for _ in H]
    rates = fp.rates(cp.hstack([h @ w for h, w in zip(H, W, strict=True)]), antennas=2, streams=1)
    limits = [cp.sum_squares(w) <= 2 for w in W] + [cp.sum_squares(G @ W[0]) <= 1]
    if goal == "floors":
        return cp.Problem(cp.Maximize(cp.sum(rates)), [*limits, rates >= 0.01])
    return cp.Problem(cp.Maximize(cp.min(rates) + (goal == "both") * rates[0]), limits)


@pytest.mark.parametrize("goal", ["minimum", "floors", "both"])
def test_the_conventional_algorithm_takes_the_conic_steps_without_a_solver(goal):
    found, right = (
        fp.solve(network(np.random.default_rng(1), goal), "conventional", step=step, max_iters=4)
        for step in ("auto", "conic")
    )
    assert found.phases == (("weighted MM", 4),)
    assert found.history == pytest.approx(right.history, rel=1e-3)


def test_users_with_several_streams(rng, monkeypatch):
    H, W = gaussian(rng, 6, 6), cp.Variable((6, 6), complex=True)
    problem = cp.Problem(cp.Maximize(cp.min(fp.rates(H @ W, antennas=2))), [cp.sum_squares(W) <= 3])
    by_sqp = fp.solve(problem)
    monkeypatch.setattr(tuning, "HEAVY_JACOBIAN", 0)
    monkeypatch.setattr(tuning, "MM_ONLY_LOAD", 0)
    result = fp.solve(problem, warm_start=False)
    assert [name for name, _ in result.phases] == ["weighted MM"]
    assert (result.status, result.value) == ("optimal", pytest.approx(by_sqp.value))


@pytest.mark.parametrize("antennas", [4, 32])
def test_a_batch_of_draws_and_budgets(rng, antennas):
    H, P = cp.Parameter((3, antennas), complex=True), cp.Parameter(nonneg=True)
    W, draws, budgets = (
        cp.Variable((antennas, 3), complex=True),
        gaussian(rng, 5, 3, antennas),
        [1, 2, 3, 4, 50],
    )
    problem = cp.Problem(cp.Maximize(cp.min(fp.sinrs(H @ W))), [cp.sum_squares(W) <= P])
    batch = fp.solve_batch(problem, {H: draws, P: budgets})
    assert "5 draws together" in batch.plan.reason
    for G, budget, found in zip(draws, budgets, batch.solution(W), strict=True):
        assert fp.sinrs(G @ found).value == pytest.approx([best_worst_sinr(G, budget)] * 3)


USES = {
    "columns": lambda H, W: (
        sum(fp.rate(H @ W[:, k], np.eye(3) + fp.gram(H @ W[:, 1 - k])) for k in (0, 1)),
        [cp.norm(W, "fro") <= 1],
    ),
    "adjoint": lambda H, W: (
        cp.sqrt(cp.sum_squares(W.H @ H.conj().T) + 1),
        [cp.sum_squares(W, axis=0) <= [1, 2]],
    ),
    "conjugate": lambda H, W: (
        cp.log(cp.sum_squares(H @ cp.conj(W / 2))),
        [cp.sum(cp.square(cp.abs(W))) <= 1],
    ),
    "power to waste": lambda H, W: (
        -cp.square(cp.sum_squares(H @ W) - 1),
        [cp.sum_squares(W) == 9],
    ),
}


@pytest.mark.parametrize("use", USES)
def test_the_span_changes_no_value(rng, monkeypatch, use):
    H, W = gaussian(rng, 3, 50), cp.Variable((50, 2), complex=True)
    goal, limits = USES[use](H, W)
    result = fp.solve(cp.Problem(cp.Maximize(goal), limits))
    assert "span" in result.plan.changes[0]
    assert goal.value == pytest.approx(result.value, abs=1e-9)
    monkeypatch.setattr(tuning, "SPAN_ANTENNAS", 99)
    right = fp.solve(cp.Problem(cp.Maximize(goal), limits), warm_start=False)
    assert result.value == pytest.approx(right.value, abs=1e-9)


def test_a_budget_for_each_antenna_needs_them_all(rng):
    h, w = gaussian(rng, 1, 40), cp.Variable((40, 1), complex=True)
    result = fp.solve(cp.Problem(cp.Maximize(cp.sum(fp.sinrs(h @ w))), [cp.abs(w) <= 1]))
    assert (result.plan.changes, result.value) == ((), pytest.approx(np.abs(h).sum() ** 2))


def test_spare_receive_antennas_at_a_high_snr(rng):
    H, W = 300 * gaussian(rng, 3, 9, 4), [cp.Variable((4, 1), complex=True) for _ in range(3)]
    rates = fp.rates(cp.hstack([h @ w for h, w in zip(H, W, strict=True)]), antennas=3, streams=1)
    problem = cp.Problem(cp.Maximize(cp.sum(rates)), [cp.sum_squares(w) <= 1 for w in W])
    with ascending():
        result = fp.solve(problem)
    assert result.status == "optimal"
    assert "L-BFGS in the receivers" in dict(result.phases)
    assert fp.solve(problem, step="exact").value == pytest.approx(result.value, rel=1e-8)


def test_a_thousand_caps(rng):
    h, G, w = gaussian(rng, 6), gaussian(rng, 1000, 6), cp.Variable(6, complex=True)
    right = cp.Problem(cp.Maximize(cp.real(h @ w)), [cp.abs(G @ w) <= 1]).solve(cp.CLARABEL)
    problem = cp.Problem(cp.Maximize(cp.square(cp.abs(h @ w))), [cp.square(cp.abs(G @ w)) <= 1])
    result = fp.solve(problem, warm_start=False)
    assert (result.status, result.value) == ("optimal", pytest.approx(right**2))


def test_a_minimum_beside_a_thousand_bounds(rng):
    gains, p = rng.uniform(1, 2, (3, 300)), cp.Variable((3, 300), nonneg=True)
    each = cp.sum(cp.multiply(gains, cp.sqrt(p)), axis=1)
    result = fp.solve(cp.Problem(cp.Maximize(cp.min(cp.square(each))), [cp.sum(p) <= 1]))
    assert (result.status, result.plan.constraints) == ("optimal", "multipliers")
    assert result.value == pytest.approx(1 / np.sum(1 / np.sum(gains**2, axis=1)), rel=1e-5)


@pytest.mark.parametrize("deflates", [False, True])
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_s_lemma_reaches_its_tight_relaxation(seed, deflates, monkeypatch):
    if deflates:
        monkeypatch.setattr(tuning, "BEFORE_DEFLATION", 2)
    H, slack = np.random.default_rng(seed).standard_normal((2, 1, 4)), cp.Variable(2, nonneg=True)

    def robust(beams):
        for k, h in enumerate(H):
            M = beams[k] / 3 - beams[1 - k]
            corner = h @ M @ h.T - 1 - 0.04 * slack[k]
            yield cp.bmat([[M + slack[k] * np.eye(4), M @ h.T], [h @ M, corner]]) >> 0

    beams, W = [cp.Variable((4, 4), PSD=True) for _ in H], cp.Variable((4, 2))
    relaxed = [*robust(beams)]
    right = cp.Problem(cp.Minimize(cp.trace(sum(beams))), relaxed).solve(cp.CLARABEL)
    cones = [*robust([W[:, [k]] @ W[:, [k]].T for k in range(2)])]
    result = fp.solve(cp.Problem(cp.Minimize(cp.sum_squares(W)), cones), warm_start=False)
    assert (result.status, result.value) == ("optimal", pytest.approx(right, rel=1e-5))
    assert sum(count for _, count in result.phases) == result.iterations
    for cone, reference in zip(cones, relaxed, strict=True):
        assert cone.dual_value == pytest.approx(reference.dual_value, abs=1e-2 * right)
