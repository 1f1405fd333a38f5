import itertools

import cvxpy as cp
import numpy as np
import pytest

import fpkit as fp
from fpkit.reading.model import read
from fpkit.solver.sqp_phases import SqpPhase
from tests.support import (
    ALGORITHMS,
    ascending,
    broadcast,
    gaussian,
    power_control,
    sum_rate,
    user_rates,
    water_filling,
)


@pytest.fixture
def problem(rng):
    return broadcast(gaussian(rng, 4, 2, 4), noise=0.01, streams=2)[0]


def test_the_result_and_the_problem_agree(problem, capsys):
    result = fp.solve(problem)
    assert capsys.readouterr() == ("", "")
    assert (problem.status, problem.value) == ("optimal", result.value)
    assert type(result.value) is float
    assert result.value == pytest.approx(problem.objective.value, rel=1e-12)
    assert result.history.size == result.times.size == result.iterations + 1
    assert (np.diff(result.times) > 0).all()
    assert result.stationarity <= 1e-6
    assert result.plan.transforms == ("lagrangian_dual", "quadratic")
    assert np.array_equal(result.plot().lines[0].get_ydata(), result.history)


def test_minimising_the_negative_is_the_same(problem):
    mirrored = cp.Problem(cp.Minimize(-problem.objective.expr), problem.constraints)
    assert np.array_equal(fp.solve(mirrored).history, -fp.solve(problem, warm_start=False).history)


@pytest.mark.parametrize("seed", range(8))
def test_auto_never_lowers_the_objective(seed):
    rng = np.random.default_rng(seed)
    H, noise = gaussian(rng, 4, 2, 4), 10.0**-seed
    problem, W = broadcast(H, noise, streams=2)
    W.value = gaussian(rng, 4, 8) / 8
    first = sum_rate(H, np.hsplit(W.value, 4), noise)
    with ascending() as steps:
        result = fp.solve(problem, max_iters=80)
    layout, values = read(problem).layout, [first]
    for iterates in steps:
        layout.store(iterates.points[0])
        values.append(sum_rate(H, np.hsplit(W.value, 4), noise))
    assert np.diff(values).min() > -1e-7
    assert values == pytest.approx(result.history, rel=1e-7)


def test_an_iterate_that_loses_shows_in_the_history(problem, monkeypatch):
    step, count = SqpPhase.step, itertools.count()

    def spoilt(phase, moving, kept):
        step(phase, moving, kept)
        if next(count) == 2:
            phase.iterates = phase.iterates.moved_to(phase.iterates.points / 2)

    monkeypatch.setattr(SqpPhase, "step", spoilt)
    assert np.diff(fp.solve(problem, seed=1).history).min() < -0.1
    count = itertools.count()
    with pytest.raises(AssertionError, match="SQP"), ascending():
        fp.solve(problem, seed=1, warm_start=False)


def test_fast_returns_its_best_point_not_its_last(rng):
    problem, _ = broadcast(gaussian(rng, 4, 2, 4), noise=1.0)
    history = fp.solve(problem, "fast", max_iters=200, tol=0).history
    drop = np.flatnonzero(np.diff(history) < -1e-9)[0] + 1
    result = fp.solve(problem, "fast", max_iters=int(drop), tol=0, warm_start=False)
    assert problem.objective.value == pytest.approx(result.value, abs=1e-12)
    assert result.value == result.history.max() > result.history[-1]


@pytest.mark.parametrize(
    ("limit", "iterations"),
    [({"max_iters": 3}, 3), ({"time_limit": 0}, 0), ({"callback": lambda p: p.iteration == 2}, 2)],
)
def test_a_limit_keeps_the_point(problem, limit, iterations):
    result = fp.solve(problem, **limit)
    assert (result.status, result.iterations) == ("user_limit", iterations)
    assert next(iter(limit)) in result.stop_reason
    assert problem.objective.value == pytest.approx(result.value)


def test_zero_tolerance_runs_every_iteration(problem):
    assert fp.solve(problem, tol=0, max_iters=400).iterations == 400


def test_slow_progress_is_not_optimal(rng):
    problem, _ = broadcast(gaussian(rng, 1, 3, 3), noise=1e-12, streams=3)
    result = fp.solve(problem, "conventional", max_iters=200, seed=1)
    assert np.diff(result.history)[-1] < 1e-9
    assert result.status == "user_limit"
    assert result.stationarity > 1e-2


def test_ctrl_c_leaves_the_best_point(problem, monkeypatch):
    step, calls = fp.steps.exact.ExactStep.maximise, []

    def interrupted(*args):
        if len(calls.append(1) or calls) == 4:
            raise KeyboardInterrupt
        return step(*args)

    expected = fp.solve(problem, "conventional", max_iters=3).value
    monkeypatch.setattr(fp.steps.exact.ExactStep, "maximise", interrupted)
    problem.variables()[0].value = None
    with pytest.raises(KeyboardInterrupt):
        fp.solve(problem, "conventional")
    assert problem.objective.value == pytest.approx(expected)


def test_verbose_prints_the_plan_and_a_table(problem, capsys):
    result = fp.solve(problem, verbose=True)
    printed = capsys.readouterr().out
    assert str(result.plan) in printed
    assert f"{result.history[2]:.9g}" in printed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_iter": 3}, "Did you mean 'max_iters'"),
        ({"algorithm": "fats"}, "Did you mean 'fast'"),
        ({"curvature": "frobenious"}, "Did you mean 'frobenius'"),
        ({"solver": "CLARABELL"}, "Did you mean 'CLARABEL'"),
        ({"solver": "MOSEK"}, "not installed"),
        ({"solver": "OSQP", "step": "conic"}, "OSQP lacks a cone"),
        ({"max_iters": 2.5}, "whole number"),
        ({"tol": np.nan}, "at least 0"),
        ({"starts": 0}, "at least 1"),
        ({"algorithm": "fast", "step": "exact"}, "projected step only"),
    ],
)
def test_a_bad_option(problem, options, message):
    with pytest.raises(fp.OptionError, match=message):
        problem.solve(method="fp", **options)


def test_an_iteration_limit_may_be_written_as_a_float(problem):
    assert fp.solve(problem, max_iters=1e1, tol=0).iterations == 10


def test_an_algorithm_that_does_not_fit(rng):
    problem, W = broadcast(gaussian(rng, 2, 2, 2), extra=lambda W: [cp.real(cp.sum(W)) <= 0])
    with pytest.raises(fp.OptionError, match="no cheap projection"):
        fp.solve(problem, "fast")
    with pytest.raises(fp.OptionError, match="convex constraints"):
        fp.solve(cp.Problem(problem.objective, [cp.abs(W) == 1]), "conventional")


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize(("channel", "power"), [(1e-12, 1), (1e15, 1), (1e-6, 1e3), (1, 1e-20)])
def test_units_change_nothing(rng, algorithm, channel, power):
    H = gaussian(rng, 3, 2, 4)
    plain = fp.solve(broadcast(H, 0.5)[0], algorithm)
    scaled = fp.solve(broadcast(channel * H, 0.5 * channel**2 * power, power)[0], algorithm)
    assert scaled.status == "optimal"
    assert scaled.value == pytest.approx(plain.value, abs=1e-8)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
class TestDegenerateData:
    def solved(self, problem, algorithm):
        result = fp.solve(problem, algorithm)
        assert result.status == "optimal"
        assert problem.objective.value == pytest.approx(result.value)
        return pytest.approx(result.value, rel=1e-7)

    def test_a_dead_user(self, rng, algorithm):
        H = gaussian(rng, 2, 2, 3) * [[[1]], [[0]]]
        assert self.solved(broadcast(H, 1, streams=2)[0], algorithm) == water_filling(H[0], 1, 1)

    def test_two_identical_users(self, rng, algorithm):
        h = gaussian(rng, 1, 3)
        assert self.solved(broadcast([h, h], 1)[0], algorithm) == water_filling(h, 1, 1)

    @pytest.mark.parametrize("antennas", [1, 2])
    def test_more_streams_than_antennas(self, rng, algorithm, antennas):
        H = gaussian(rng, 1, 3, antennas)
        assert self.solved(broadcast(H, 1, streams=4)[0], algorithm) == water_filling(H[0], 1, 1)

    def test_a_zero_weight(self, rng, algorithm):
        H, W = gaussian(rng, 2, 2, 3), cp.Variable((3, 4), complex=True)
        objective = cp.Maximize(np.array([1, 0]) @ cp.hstack(user_rates(H, W, 1, 2)))
        problem = cp.Problem(objective, [cp.sum_squares(W) <= 1])
        assert self.solved(problem, algorithm) == water_filling(H[0], 1, 1)

    def test_a_zero_budget(self, rng, algorithm):
        assert self.solved(broadcast(gaussian(rng, 2, 2, 3), power=0)[0], algorithm) == 0

    def test_no_channel_at_all(self, algorithm):
        assert self.solved(broadcast(np.zeros((2, 2, 3)))[0], algorithm) == 0

    @pytest.mark.parametrize("start", [0, 1, 1e9, [[1, 0]], 1e-30])
    def test_a_start_that_is_zero_of_low_rank_or_infeasible(self, rng, algorithm, start):
        H = gaussian(rng, 1, 2, 3)
        problem, W = broadcast(H, 0.3, streams=2)
        W.value = np.ones((3, 2)) * start
        assert self.solved(problem, algorithm) == water_filling(H[0], 0.3, 1)

    @pytest.mark.parametrize("limit", ["shared", "own", "box", "none"])
    def test_a_variable_that_no_ratio_uses(self, rng, algorithm, limit):
        H, W, idle = gaussian(rng, 2, 3), cp.Variable((3, 2), complex=True), cp.Variable(2)
        ball = cp.sum_squares(W) + (limit == "shared") * cp.sum_squares(idle) <= 1
        own = {"own": [cp.norm(idle) <= 1], "box": [idle >= 1, idle <= 2]}.get(limit, [])
        problem = cp.Problem(cp.Maximize(fp.rate(H @ W, np.eye(2))), [ball, *own])
        assert self.solved(problem, algorithm) == water_filling(H, 1, 1)
        assert np.isfinite(idle.value).all()


@pytest.mark.parametrize(
    "limit", [lambda W: cp.sum_squares(W) <= -1, lambda W: cp.norm(W, "fro") <= -1e-20]
)
def test_a_negative_budget_is_infeasible(rng, limit):
    problem, W = broadcast(gaussian(rng, 2, 2, 2))
    result = fp.solve(cp.Problem(problem.objective, [limit(W)]))
    assert (result.status, result.value, W.value) == ("infeasible", -np.inf, None)


UNBOUNDED = [
    lambda x, p: (sum(user_rates(np.arange(8.0).reshape(2, 2, 2), x, 1, 1)), []),
    lambda x, p: (cp.trace(fp.ratio(x, np.eye(2))), []),
    lambda x, p: (fp.rate(x, np.eye(2)) + p[0], [cp.sum_squares(x) <= 1]),
    lambda x, p: (fp.rate(x, np.eye(2)), [x[0, 0] + x[1, 1] == 1]),
    lambda x, p: (cp.sum(power_control(np.array([[1, 0.1], [0.1, 1]]), 1, p)), []),
    lambda x, p: (cp.sum(p), [p[0] <= p[1]]),
    lambda x, p: (cp.log(p[0]), []),
    lambda x, p: (fp.rate(x[0, 0], fp.gram(x[1, 1] - x[1, 0])), [cp.sum_squares(x) <= 1]),
    lambda x, p: (1 / p[0], [p <= 1]),
    lambda x, p: (cp.sum(1 / p), [p <= 1]),
    lambda x, p: (cp.square(x[0, 0]) / cp.square(x[1, 1]), [cp.sum_squares(x) <= 1]),
    lambda x, p: (-cp.log(cp.log(1 + p[0] / (1 + p[1])) - 0.1), [p <= 1]),
]


@pytest.mark.parametrize("build", UNBOUNDED)
def test_growth_without_bound(build):
    objective, constraints = build(cp.Variable((2, 2)), cp.Variable(2, nonneg=True))
    problem = cp.Problem(cp.Maximize(objective), constraints)
    assert (problem.solve(method="fp"), problem.status) == (np.inf, "unbounded")


@pytest.mark.parametrize("start", [None, 1e-20, 1e9])
def test_a_distant_optimum_is_not_called_unbounded(start):
    x = cp.Variable(value=start)
    result = fp.solve(cp.Problem(cp.Maximize(fp.rate(x, 1) - 1e-10 * cp.square(x))))
    assert result.value == pytest.approx(np.log(1e10) - 1)


@pytest.mark.parametrize("budget", [lambda x: cp.norm(x) <= 1e8, lambda x: cp.norm(x, 1) <= 1e8])
def test_a_budget_far_too_large_does_not_end_the_solve_early(budget):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Maximize(fp.rate(x, np.eye(2)) - 0.1 * cp.sum_squares(x)), [budget(x)])
    assert fp.solve(problem).value == pytest.approx(np.log(10) - 0.9)


@pytest.mark.parametrize("step", ["auto", "conic"])
def test_an_optimum_at_zero(step):
    x = cp.Variable(2)
    result = fp.solve(
        cp.Problem(cp.Maximize(fp.rate(x, np.eye(2)) - 2 * cp.sum_squares(x))), step=step
    )
    assert (result.status, result.value) == ("optimal", pytest.approx(0, abs=1e-15))


def test_ratios_that_can_be_made_zero():
    x = cp.Variable(2, nonneg=True)
    result = fp.solve(cp.Problem(cp.Minimize(cp.sum(x / (x[::-1] + 1))), [x <= 1]))
    assert (result.status, result.value) == ("optimal", pytest.approx(0, abs=1e-12))


def test_null_steering_with_unit_modulus(rng):
    w = cp.Variable(12, complex=True)
    result = fp.solve(
        cp.Problem(cp.Minimize(cp.sum_squares(gaussian(rng, 2, 12) @ w)), [cp.abs(w) == 1])
    )
    assert (result.status, result.value) == ("optimal", pytest.approx(0, abs=1e-15))


def test_a_projection_onto_zero_is_no_trap():
    x = cp.Variable(2, nonneg=True, value=[1e11, 1e12])
    cost = 0.1 * cp.sum_squares(np.array([[1, 0.9], [0.9, 1]]) @ x)
    result = fp.solve(cp.Problem(cp.Maximize(fp.rate(x, np.eye(2)) - cost)))
    assert result.value == pytest.approx(-np.log(0.181) - 1 + 0.181)


def test_solving_again_from_a_solution_takes_one_iteration(problem):
    fp.solve(problem)
    assert fp.solve(problem).iterations == 1


def test_the_callback_sees_every_iteration_of_the_history(rng):
    p, seen = cp.Variable(5, nonneg=True), []
    rates = power_control(rng.uniform(size=(5, 5)), 0.01, p)
    problem = cp.Problem(cp.Maximize(cp.sum(rates) / (cp.sum(p) + 1)), [p <= 1])
    result = fp.solve(problem, callback=lambda progress: seen.append(progress.iteration))
    assert (result.status, seen) == ("optimal", list(range(1, result.iterations + 1)))


def test_a_limit_that_is_approached_for_ever_is_not_growth_without_bound():
    x = cp.Variable(pos=True)
    result = fp.solve(cp.Problem(cp.Minimize(1 / x)))
    assert result.status != "unbounded"
    assert 0 <= result.value < 1e-6
