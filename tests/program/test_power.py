import cvxpy as cp
import numpy as np
import pytest

import fpkit as fp
from tests.support import ALGORITHMS, ascending, case, power_control, water_filling


@pytest.mark.parametrize("links", [4, 10, 20])
def test_32_starts_find_the_published_global_optima(links):
    known, found = np.load(case("power_control.npz")), 0
    for gains, optimum in zip(known["gains"], known[f"optimum_{links}"], strict=True):
        p = cp.Variable(links)
        bits = cp.sum(power_control(gains[:links, :links], 0.01, p)) / np.log(2)
        result = fp.solve(cp.Problem(cp.Maximize(bits), [p >= 0, p <= 1]), starts=32)
        assert result.value <= optimum + 0.0101
        found += result.value >= optimum - 0.01
    assert found >= 48


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("start", [None, np.zeros(4), np.array([1.0, 0, 0, 0])])
def test_a_total_budget_is_water_filling(algorithm, start):
    gains, p = np.array([3, 2, 1, 0.1]), cp.Variable(4, nonneg=True, value=start)
    problem = cp.Problem(cp.Maximize(cp.sum(power_control(np.diag(gains), 1, p))), [cp.sum(p) <= 2])
    result = fp.solve(problem, algorithm)
    assert (result.status, result.plan.step != "conic") == ("optimal", True)
    assert result.value == pytest.approx(water_filling(np.diag(gains**0.5), 1, 2), rel=1e-7)
    assert p.value.min() >= 0


@pytest.mark.parametrize("budget", ["box", "total", "price"])
def test_the_closed_form_ends_where_the_conic_step_does(rng, budget):
    G, p = np.eye(5) + 0.1 * rng.uniform(size=(5, 5)), cp.Variable(5, nonneg=True)
    rates = [cp.log(1 + G[i, i] * p[i] / (G[i] @ p - G[i, i] * p[i] + 0.3)) for i in range(5)]
    limits = {"box": [p <= 1], "total": [np.arange(1, 6) @ p <= 4, p <= 0.5], "price": []}[budget]
    problem = cp.Problem(cp.Maximize(sum(rates) - 0.4 * (budget == "price") * cp.sum(p)), limits)
    closed = fp.solve(problem)
    assert closed.plan.step == "exact"
    assert closed.value == pytest.approx(fp.solve(problem, step="conic", warm_start=False).value)
    assert fp.cross_check(problem).ok


def test_a_thousand_links_meet_the_optimality_conditions(rng):
    G = np.diag(rng.uniform(0.1, 1, 1000)) + rng.uniform(size=(1000, 1000)) ** 400
    p = cp.Variable(1000)
    result = fp.solve(cp.Problem(cp.Maximize(cp.sum(power_control(G, 0.01, p))), [p >= 0, p <= 1]))
    total, F = G @ p.value + 0.01, G - np.diag(np.diag(G))
    gradient = (1 / total) @ G - (1 / (F @ p.value + 0.01)) @ F
    assert result.status == "optimal"
    assert np.clip(p.value + gradient, 0, 1) == pytest.approx(p.value, abs=1e-4)


def test_starts_report_their_spread_batched_or_not():
    G, p = np.array([[1, 0.9], [0.9, 0.5]]), cp.Variable(2, value=[0.001, 1])
    problem = cp.Problem(cp.Maximize(cp.sum(power_control(G, 0.01, p))), [p >= 0, p <= 1])
    for callback in (None, lambda progress: None):
        p.value = [0.001, 1]
        with ascending():
            result = fp.solve(problem, starts=8, callback=callback)
        assert result.start_values.size == 8
        assert result.value == pytest.approx(np.log(101))
        assert result.spread == pytest.approx(np.log(101 / 51), rel=1e-3)


def test_a_total_less_the_signal_with_rounding_is_still_power_control(rng):
    G, p = np.eye(20) + rng.uniform(size=(20, 20)) / 30, cp.Variable(20, nonneg=True)
    signal = cp.multiply(np.diag(G), p) * (0.1 * 3)
    problem = cp.Problem(
        cp.Maximize(cp.sum(cp.log1p(signal / (0.3 * G @ p - signal + 0.1)))), [p <= 1]
    )
    result = fp.solve(problem)
    assert (result.plan.step, result.value) == ("exact", pytest.approx(problem.objective.value))
