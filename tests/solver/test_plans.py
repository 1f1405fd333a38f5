"""`plan` and `phases` say what ran."""

import cvxpy as cp
import numpy as np
import pytest

import fpkit as fp
from fpkit.program.ratios import Ratios
from fpkit.sqp.newton import Newton
from fpkit.steps.exact import ExactStep
from tests.support import broadcast, gaussian, power_control


def counted(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(None) or function(*a, **k))
    return calls


def test_the_phases_of_a_sum_rate_are_mm_and_then_sqp(rng):
    result = fp.solve(broadcast(gaussian(rng, 3, 2, 4))[0])
    assert [name for name, _ in result.phases] == ["exact MM", "L-BFGS SQP"]
    assert sum(count for _, count in result.phases) == result.iterations
    assert (result.plan.kernel, result.plan.constraints) == ("fused", "projection")


def test_each_iteration_of_algorithm_1_is_one_exact_step(rng, monkeypatch):
    steps = counted(monkeypatch, ExactStep, "maximise")
    result = fp.solve(broadcast(gaussian(rng, 3, 2, 4))[0], "conventional", max_iters=7, tol=0)
    assert result.phases == (("exact MM", len(steps)),)
    assert result.plan.acceleration == "none"


def test_newtons_method_is_called_by_its_name(rng, monkeypatch):
    hessians, p = counted(monkeypatch, Newton, "at"), cp.Variable(4, nonneg=True)
    rates = power_control(np.eye(4) + rng.uniform(0, 0.1, (4, 4)), 0.1, p)
    result = fp.solve(cp.Problem(cp.Maximize(cp.sum(rates)), [p <= 1, rates >= 0.5]))
    assert result.phases == (("Newton SQP", result.iterations),)
    assert len(hessians) >= result.iterations > 0
    assert result.plan.acceleration == "Newton steps"
    assert (result.plan.kernel, result.plan.constraints) == ("general", "linearisation")


@pytest.mark.parametrize("has_ratio_of_squares", [False, True])
def test_a_transform_is_listed_only_if_it_is_called(rng, monkeypatch, has_ratio_of_squares):
    calls, W = counted(monkeypatch, Ratios, "evaluate"), cp.Variable((3, 2), complex=True)
    x = cp.Variable(2, bounds=[0, 2])
    plain = cp.sum(cp.exp(-x) / (1 + cp.square(x - 1)))
    goal = cp.min(fp.rates(gaussian(rng, 2, 3) @ W)) if has_ratio_of_squares else plain
    plan = fp.solve(cp.Problem(cp.Maximize(goal), [cp.sum_squares(W) <= 1])).plan
    assert bool(plan.transforms) == bool(calls) == has_ratio_of_squares


def test_a_solve_of_no_iterations_claims_no_acceleration(rng):
    result = fp.solve(broadcast(gaussian(rng, 3, 2, 8))[0], max_iters=0)
    assert (result.phases, result.plan.acceleration) == ((), "none")


def test_a_convex_problem_has_cvxpy_as_its_phase():
    x = cp.Variable()
    result = fp.solve(cp.Problem(cp.Minimize(cp.exp(x) - x)))
    assert ([name for name, _ in result.phases], result.plan.kernel) == (["CVXPY"], "cvxpy")
    assert result.value == pytest.approx(np.exp(0))
