from contextlib import nullcontext
from itertools import combinations, permutations, product

import cvxpy as cp
import numpy as np
import pytest

import fpkit as fp
from fpkit import tuning
from tests.support import gaussian, water_filling


@pytest.fixture(params=["all", "not all"])
def tried(request, monkeypatch):
    """Each problem is enumerated, and then searched as a large one would be."""
    if request.param == "not all":
        monkeypatch.setattr(tuning, "ENUMERATED_POINTS", 0)
        monkeypatch.setattr(tuning, "ENUMERATED_SOLVES", 0)
    return request.param


def best(objective, constraints, tried, **options):
    problem = cp.Problem(objective, constraints)
    result = fp.solve(problem, **options)
    assert result.status == "optimal", result.stop_reason
    assert result.plan.choices.startswith(tried)
    assert problem.objective.value == pytest.approx(result.value)
    assert all(np.max(constraint.violation()) <= 1e-12 for constraint in constraints)
    for variable in problem.variables():
        if variable.attributes["boolean"] is True or variable.attributes["integer"] is True:
            assert np.array_equal(variable.value, np.round(variable.value))
    assert sum(count for _, count in result.phases) == result.iterations
    assert result.history[-1] == result.value
    return result.value


def test_an_assignment_with_a_ratio(rng, tried):
    (A, B), x = rng.uniform(size=(2, 5, 5)), cp.Variable((5, 5), boolean=True)
    goal = cp.Maximize(cp.sum(cp.multiply(A, x)) / cp.sum(cp.multiply(B, x)))
    right = max(A[range(5), p].sum() / B[range(5), p].sum() for p in permutations(range(5)))
    constraints = [cp.sum(x, axis=0) == 1, cp.sum(x, axis=1) == 1]
    assert best(goal, constraints, tried) == pytest.approx(right)


def test_subcarriers_and_their_powers(rng, tried):
    gains, x = rng.exponential(size=(2, 5)), cp.Variable((2, 5), boolean=True)
    p = cp.Variable((2, 5), nonneg=True)
    goal = cp.Maximize(cp.sum(cp.multiply(x, cp.log(1 + cp.multiply(gains, p)))))
    budget = cp.sum(cp.multiply(x, p)) <= 9
    right, more = (water_filling(np.diag(gains.max(axis=0) ** 0.5), 1, P) for P in (9, 9 + 1e-6))
    assert best(goal, [cp.sum(x, axis=0) <= 1, budget], tried) == pytest.approx(right)
    assert budget.dual_value == pytest.approx((more - right) / 1e-6, rel=1e-4)


@pytest.mark.parametrize("spelling", ["product", "cap"])
def test_antenna_selection(rng, tried, spelling):
    H, on, W = gaussian(rng, 2, 6), cp.Variable(6, boolean=True), cp.Variable((6, 2), complex=True)
    constraints = [cp.sum_squares(W) <= 4, cp.sum(on) <= 2]
    constraints += [cp.sum_squares(W, axis=1) <= 4 * on] * (spelling == "cap")
    signal = H @ W if spelling == "cap" else H @ cp.diag(on) @ W
    right = max(water_filling(H[:, pair], 1, 4) for pair in combinations(range(6), 2))
    found = best(cp.Maximize(fp.rate(signal, np.eye(2))), constraints, tried)
    assert found == pytest.approx(right)


@pytest.mark.parametrize("spelling", ["complex", "angles", "integers", "one-hot"])
def test_phases_of_two_bits(rng, tried, spelling):
    h, turns = gaussian(rng, 5), np.pi / 2 * np.arange(4)
    if spelling == "complex":
        theta = cp.Variable(5, complex=True)
        constraints = [cp.FiniteSet(theta, np.exp(1j * turns))]
    elif spelling == "angles":
        theta = fp.phasor(angles := cp.Variable(5))
        constraints = [cp.FiniteSet(angles, turns)]
    elif spelling == "integers":
        theta, constraints = fp.phasor(np.pi / 2 * cp.Variable(5, integer=True, bounds=[0, 3])), []
    else:
        theta = (rows := cp.Variable((5, 4), boolean=True)) @ np.exp(1j * turns)
        constraints = [cp.sum(rows, axis=1) == 1]
    right = np.abs(2 + np.exp(1j * np.array([*product(turns, repeat=5)])) @ h).max() ** 2
    goal = cp.Maximize(cp.square(cp.abs(2 + h @ theta)))
    assert best(goal, constraints, tried, starts=4) == pytest.approx(right)


def test_powers_from_a_list_under_a_minimum(tried):
    G, levels = np.array([[0, 0.9, 0.1], [0.8, 0, 0.2], [0.1, 0.3, 0]]), [0.5, 1, 4]
    p, t, grid = cp.Variable(3), cp.Variable(), np.array([*product(levels, repeat=3)])
    constraints = [cp.FiniteSet(2 * p, 2 * np.array(levels)), p / (0.5 + G @ p) >= t]
    right = (grid / (0.5 + grid @ G.T)).min(axis=1).max()
    assert best(cp.Maximize(t), constraints, tried) == pytest.approx(right)


def test_a_linear_problem_gets_its_optimum(rng):
    (worth, weight), x = rng.uniform(1, 9, (2, 40)), cp.Variable(40, boolean=True)
    right = cp.Problem(cp.Maximize(worth @ x), [weight @ x <= 60]).solve(cp.HIGHS, mip_rel_gap=0)
    found = best(cp.Maximize(worth @ x), [weight @ x <= 60], "not all", warm_start=False)
    assert found == pytest.approx(right)


def test_an_integer_without_an_upper_bound():
    n, counts = cp.Variable(integer=True), np.arange(1, 5000)
    found = best(cp.Maximize(cp.log(1 + n) / (500 + n)), [n >= 1], "not all")
    assert found == pytest.approx((np.log1p(counts) / (500 + counts)).max(), rel=1e-12)


def test_a_variable_with_some_whole_entries(tried):
    x = cp.Variable(2, integer=[(0,)], bounds=[0, 3])
    best(cp.Minimize(cp.sum_squares(x - [1.4, 1.4]) / (1 + x[0])), [], tried)
    assert x.value == pytest.approx([1, 1.4], abs=1e-5)


def test_no_choice_meets_the_constraints(tried):
    x = cp.Variable(3, boolean=True)
    result = fp.solve(cp.Problem(cp.Maximize(x[0] / (1 + x[1])), [cp.sum(x) == 1.5]))
    assert (result.status, result.value, x.value) == ("infeasible", -np.inf, None)


def test_a_floor_that_only_some_choices_meet(rng, tried):
    gains, on, p = np.array([1, 2, 4, 8.0]), cp.Variable(4, boolean=True), cp.Variable(4)
    served = cp.sum(cp.log(1 + cp.multiply(gains, p))) >= 3
    found = best(cp.Minimize(cp.sum(p) + cp.sum(on)), [p >= 0, p <= 2 * on, served], tried)
    assert found == pytest.approx(2 + 2 * np.sqrt(np.exp(3) / 32) - 1 / 4 - 1 / 8)


def test_the_search_can_be_stopped_and_keeps_a_start(rng):
    h, theta, seen = gaussian(rng, 3, 60), cp.Variable(60), []
    goal = cp.Maximize(cp.sum_squares(h @ theta))
    problem = cp.Problem(goal, [cp.FiniteSet(theta, [-1, 1])])
    theta.value = np.ones(60)
    assert fp.solve(problem, max_iters=0).value == pytest.approx(np.linalg.norm(h.sum(1)) ** 2)
    result = fp.solve(problem, callback=lambda now: not seen.append((now.value, goal.value)))
    assert (result.status, result.iterations) == ("user_limit", 1)
    assert seen[0][0] == pytest.approx(seen[0][1])
    assert fp.solve(problem, time_limit=0).value >= result.value


def test_a_batch_of_draws(rng):
    gains, on, draws = (
        cp.Parameter(5, nonneg=True),
        cp.Variable(5, boolean=True),
        rng.random((3, 5)),
    )
    problem = cp.Problem(cp.Maximize(cp.log(1 + gains @ on) / cp.sum(on)), [cp.sum(on) == 2])
    batch = fp.solve_batch(problem, {gains: draws})
    assert batch.values == pytest.approx(np.log1p(np.sort(draws)[:, -2:].sum(axis=1)) / 2)
    assert (batch.solution(on).sum(axis=1) == 2).all()


def test_a_finite_set_on_a_sum_is_refused():
    x = cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Maximize(x[0] / (1 + x[1])), [cp.FiniteSet(cp.sum(x), [1, 2])])
    assert not fp.is_fp(problem)
    with pytest.raises(fp.FormError, match="a variable of their own"):
        fp.solve(problem)


def selection(rng):
    """Its relaxation ends far from every choice, so the search takes several rounds."""
    on, A = cp.Variable(30, boolean=True), rng.standard_normal((10, 30))
    return cp.Problem(cp.Maximize(1 / (1 + cp.sum_squares(A @ (on - 0.5))))), on


def test_limits_end_a_search_with_a_choice(rng):
    problem, on = selection(rng)
    whole = fp.solve(problem, warm_start=False, starts=8)
    for options in {"max_iters": 0}, {"time_limit": 0}:
        result = fp.solve(problem, warm_start=False, **options)
        assert result.status == "user_limit" and next(iter(options)) in result.stop_reason
        assert set(on.value) <= {0, 1}
        assert problem.objective.value == pytest.approx(result.value)
        assert result.value <= whole.value * (1 + 1e-12)


@pytest.mark.parametrize("way", ["callback", "interrupt"])
def test_a_search_that_is_stopped_keeps_its_best_choice(rng, way):
    (problem, on), seen = selection(rng), []

    def stop(progress):
        seen.append(progress.value)
        if way == "interrupt":
            raise KeyboardInterrupt
        return True

    on.value = np.ones(30)
    with pytest.raises(KeyboardInterrupt) if way == "interrupt" else nullcontext():
        fp.solve(problem, callback=stop, starts=8)
    assert problem.status == "user_limit" and set(on.value) <= {0, 1}
    assert [problem.objective.value, problem.value] == pytest.approx(seen * 2)


def test_choices_are_judged_where_no_program_computes_the_objective(rng, tried):
    gains, on = rng.exponential(size=(4, 5)), cp.Variable(5, boolean=True)
    goal = cp.Maximize(cp.sum_smallest(gains @ on, 2) / (1 + cp.sum(on)))
    choices = np.array(list(product([0, 1], repeat=5)))
    right = (np.sort(choices @ gains.T)[:, :2].sum(axis=1) / (1 + choices.sum(axis=1))).max()
    assert best(goal, [], tried) == pytest.approx(right)
