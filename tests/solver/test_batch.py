from copy import deepcopy

import cvxpy as cp
import numpy as np
import pytest

import fpkit as fp
from tests.support import gaussian, power_control, user_rates, water_filling

H = cp.Parameter((3, 3), complex=True, name="H")
P, noise = cp.Parameter(nonneg=True, name="P", value=5), cp.Parameter(name="noise", value=1)


def declared(name):
    W, theta = cp.Variable((3, 3), complex=True), cp.Variable(3, complex=True)
    rates, budget = fp.rates(H @ W, noise), cp.sum_squares(W) <= P
    parts = {
        "sum": (cp.Maximize(np.arange(1, 4) @ rates), [budget]),
        "terms": (
            cp.Maximize(sum(user_rates([H[k : k + 1] for k in range(3)], W, noise, 1))),
            [budget],
        ),
        "max-min": (cp.Maximize(cp.min(rates)), [budget]),
        "least power": (cp.Minimize(cp.sum_squares(W)), [rates >= P / 10]),
        "surface": (
            cp.Maximize(cp.sum(fp.rates((H + H.T @ cp.diag(theta) @ H) @ W, noise))),
            [budget, cp.abs(theta) == 1],
        ),
        "convex": (cp.Minimize(cp.sum_squares(H @ W - noise * np.eye(3))), [budget]),
    }
    return cp.Problem(*parts[name]), W


@pytest.mark.parametrize("options", [{}, {"starts": 3}], ids=["one start", "three"])
@pytest.mark.parametrize("name", ["sum", "terms", "max-min", "least power", "surface", "convex"])
def test_each_draw_gets_the_answer_of_solve(rng, name, options):
    problem, W = declared(name)
    draws = {H: gaussian(rng, 6, 3, 3), P: [2, 2, 2, 9, 9, 9], noise: rng.uniform(0.5, 2, 6)}
    batch = fp.solve_batch(problem, draws, **options)
    assert ("6 draws one by one" if name == "convex" else "6 draws together") in batch.plan.reason
    assert (W.value, P.value, problem.status) == (None, 5, None)
    for k in range(6):
        with pytest.MonkeyPatch.context() as patch:
            for parameter, values in draws.items():
                patch.setattr(parameter, "value", values[k])
            single = fp.solve(problem, warm_start=False, **options)
            assert (batch.statuses[k], batch.values[k]) == (
                single.status,
                pytest.approx(single.value),
            )
            if name != "surface":
                W.value = batch.solution(W)[k]
                assert problem.objective.value == pytest.approx(batch.values[k])


def test_many_chunks_of_water_filling(rng):
    W, channels = cp.Variable((3, 3), complex=True), gaussian(rng, 700, 3, 3)
    problem = cp.Problem(cp.Maximize(fp.rate(H @ W, np.eye(3))), [cp.sum_squares(W) <= 2])
    batch = fp.solve_batch(problem, {H: channels})
    assert batch.values == pytest.approx([water_filling(h, 1, 2) for h in channels])
    assert (len(batch), batch.stationarity.max() <= 1e-3, batch.iterations.min() > 0) == (
        700,
        True,
        True,
    )


def test_power_control(rng):
    G, p = cp.Parameter((3, 3), nonneg=True), cp.Variable(3, nonneg=True)
    rates = cp.log(1 + cp.multiply(cp.diag(G), p) / (cp.multiply(G, 1 - np.eye(3)) @ p + 0.1))
    gains = rng.uniform(0, 0.3, (5, 3, 3)) + np.eye(3)
    batch = fp.solve_batch(cp.Problem(cp.Maximize(cp.min(rates)), [p <= 1]), {G: gains})
    assert "5 draws together" in batch.plan.reason
    for g, value in zip(gains, batch.values, strict=True):
        plain = cp.Problem(cp.Maximize(cp.min(power_control(g, 0.1, p))), [p <= 1])
        assert value == pytest.approx(
            fp.solve(plain, step="conic", warm_start=False).value, rel=1e-5
        )


def test_a_bad_draw_fails_alone_and_says_why(rng):
    problem, W = declared("least power")
    channels = gaussian(rng, 6, 3, 3)
    channels[0, 1, 1], channels[2, 1:] = np.nan, channels[2, 0]
    batch = fp.solve_batch(
        problem, {H: channels, noise: [1, 1, 1, -1, 1, 1], P: [9, 9, 9, 9, -1, 9]}
    )
    assert list(batch.statuses) == [
        "refused",
        "optimal",
        "infeasible_inaccurate",
        "refused",
        "refused",
        "optimal",
    ]
    for k, cause in {0: "H holds NaN", 2: "no point", 3: "noise", 4: "P does not fit"}.items():
        assert cause in batch.stop_reasons[k]
        assert np.isnan(batch.solution(W)[k]).all()


def test_an_unbounded_draw_is_seen(rng):
    w, price = cp.Variable(2), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Maximize(fp.rate(w, np.eye(2)) - price * cp.sum_squares(w)))
    batch = fp.solve_batch(problem, {price: [0.5, 0, 0.25]})
    assert list(batch.statuses) == ["optimal", "unbounded", "optimal"]
    assert batch.values == pytest.approx([np.log(2) - 0.5, np.inf, np.log(4) - 0.75])


def test_the_iteration_limit(rng):
    batch = fp.solve_batch(declared("sum")[0], {H: gaussian(rng, 4, 3, 3)}, max_iters=2)
    assert (set(batch.statuses), set(batch.iterations)) == ({"user_limit"}, {2})


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        ({H: np.ones((2, 3, 3)), P: np.ones(3)}, "2 of H, 3 of P"),
        ({H: np.ones((3, 3))}, r"H have the shape \(3, 3\); expected \(draws, 3, 3\)"),
        ({H: np.ones((2, 3, 3)), P: [1j, 1]}, "P are complex"),
        ({cp.Parameter(name="other"): [1]}, "other is not part"),
        ({"H": np.ones((2, 3, 3))}, "must be the problem's"),
        ({P: [1, 2]}, "H .* has no value"),
        ({}, "at least one"),
    ],
)
def test_wrong_draws_are_refused_by_name(draws, message):
    H.value = None
    with pytest.raises(fp.FPError, match=message):
        fp.solve_batch(declared("sum")[0], draws)


def test_inside_a_sweep():
    def mean_rate(seed):
        channels = np.random.default_rng(seed).standard_normal((4, 2, 2))
        h, w = cp.Parameter((2, 2)), cp.Variable((2, 2))
        problem = cp.Problem(cp.Maximize(cp.sum(fp.rates(h @ w))), [cp.sum_squares(w) <= 1])
        return fp.solve_batch(problem, {h: channels}).values.mean()

    records = fp.sweep(mean_rate, {}, seeds=2, n_jobs=2, progress=False)
    assert [record["value"] for record in records] == pytest.approx([mean_rate(0), mean_rate(1)])


def two_users(outer=cp.min):
    H, P = cp.Parameter((2, 2), complex=True), cp.Parameter(value=1.0)
    W = cp.Variable((2, 2), complex=True)
    return cp.Problem(cp.Maximize(outer(fp.rates(H @ W))), [cp.sum_squares(W) <= P]), H, P, W


def test_draws_with_different_budgets_run_together():
    problem, H, P, W = two_users()
    H.value, budgets = np.eye(2), np.array([0.1, 1, 10, 1e3, 1, -1])
    batch = fp.solve_batch(problem, {P: budgets})
    assert "5 draws together and 1 draws one by one" in batch.plan.reason
    assert batch.values[:5] == pytest.approx(np.log1p(budgets[:5] / 2))
    assert np.linalg.norm(batch.solution(W)[:5], axis=(1, 2)) ** 2 == pytest.approx(budgets[:5])
    assert batch.statuses[5] == "infeasible"


@pytest.mark.parametrize("starts", [1, 3])
@pytest.mark.parametrize("has_floors", [False, True])
def test_draws_with_different_bounds_get_what_solve_gives(rng, starts, has_floors):
    p, caps, total = cp.Variable(3, nonneg=True), cp.Parameter(3), cp.Parameter()
    rates = cp.log1p(p / (0.1 + 0.05 * (1 - np.eye(3)) @ p))
    constraints = [p <= caps, cp.sum(p) <= total, *[rates >= 1] * has_floors]
    problem = cp.Problem(cp.Maximize(np.array([3, 2, 0.2]) @ rates), constraints)
    draws = {caps: rng.uniform(0.5, 2, (6, 3)), total: rng.uniform(1, 4, 6)}
    batch = fp.solve_batch(problem, draws, starts=starts)
    assert "6 draws together" in batch.plan.reason
    for value, caps.value, total.value in zip(batch.values, *draws.values(), strict=True):
        assert fp.solve(problem, starts=starts, warm_start=False).value == pytest.approx(value)


@pytest.mark.parametrize("position", range(3))
def test_a_draw_with_a_blocked_user_harms_no_other(position):
    problem, H, _, _ = two_users()
    channels = np.roll([np.diag([1.0, 0]), np.eye(2), 3 * np.eye(2)], position, axis=0)
    expected = np.roll(np.log1p([0, 0.5, 4.5]), position)
    assert fp.solve_batch(problem, {H: channels}).values == pytest.approx(expected)


@pytest.mark.parametrize("position", range(3))
def test_a_refused_draw_fails_alone_wherever_it_stands(position):
    x, noise = cp.Variable((2, 1)), cp.Parameter()
    goal = cp.Maximize(fp.rate(x, np.eye(2) + noise * fp.gram(x[::-1])))
    problem = cp.Problem(goal, [cp.sum_squares(x) <= 1, x[1] == 0])
    batch = fp.solve_batch(problem, {noise: np.roll([-3.0, 1, 2], position)})
    assert list(np.roll(batch.statuses, -position)) == ["refused", "optimal", "optimal"]
    assert np.roll(batch.values, -position)[1:] == pytest.approx(np.log(2))


def test_a_draw_that_fails_the_last_check_fails_alone(monkeypatch):
    def audit(problem, model, point, value):
        if value < 0.5:
            raise fp.SolverError("The answer failed its last check.")

    monkeypatch.setattr("fpkit.solver.batch.driver.audit", audit)
    problem, H, _, _ = two_users()
    batch = fp.solve_batch(problem, {H: [np.eye(2), 3 * np.eye(2)]})
    assert list(batch.statuses) == ["refused", "optimal"]
    assert batch.values == pytest.approx([np.nan, np.log(5.5)], nan_ok=True)


@pytest.mark.parametrize("options", [{}, {"step": "exact"}])
def test_no_draw_is_begun_once_time_is_up(rng, options):
    problem, H, P, _ = two_users(cp.sum)
    draws = {H: gaussian(rng, 3000, 2, 2), P: np.linspace(1, 2, 3000)}
    batch = fp.solve_batch(problem, draws, time_limit=0, **options)
    assert set(batch.statuses) == {"user_limit"}
    assert 0 < np.isfinite(batch.values).sum() <= 512
    assert "before this draw's turn" in batch.stop_reasons[-1]


def test_a_batch_that_does_not_fit_in_memory_is_refused():
    x, c = cp.Variable(2_000_000, nonneg=True), cp.Parameter()
    problem = cp.Problem(cp.Maximize(cp.sum(x) / (c + cp.sum_squares(x))))
    with pytest.raises(fp.LimitError, match="several calls"):
        fp.solve_batch(problem, {c: np.ones(2_000_000)})


def test_a_copy_of_a_batch_knows_the_variables(rng):
    problem, H, _, W = two_users()
    batch = fp.solve_batch(problem, {H: gaussian(rng, 3, 2, 2)})
    assert np.array_equal(deepcopy(batch).solution(W), batch.solution(W))
