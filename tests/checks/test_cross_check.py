import sys
from functools import partial

import cvxpy as cp
import numpy as np
import pytest

import fpkit as fp
from fpkit import isac
from fpkit.checks import solution
from fpkit.steps import exact
from tests.support import broadcast, gaussian


@pytest.mark.parametrize(("channel", "noise"), [(1, 0.1), (1e-6, 1e-13), (1, 1e-4)])
def test_all_four_subproblems_pass_in_any_units(rng, channel, noise):
    problem, W = broadcast(channel * gaussian(rng, 3, 2, 4), noise, streams=2)
    report = fp.cross_check(problem)
    assert report.ok
    assert len(report.checks) == 4
    assert W.value is None


def test_a_wrong_multiplier_is_caught(rng, monkeypatch):
    true = exact._multiplier
    monkeypatch.setattr(exact, "_multiplier", lambda *arguments: 1.1 * true(*arguments))
    report = fp.cross_check(broadcast(gaussian(rng, 3, 2, 4))[0])
    assert [check.ok for check in report.checks] == [False, True, True, True]


def test_a_failed_reference_is_no_pass(rng, monkeypatch):
    monkeypatch.setattr(sys.modules["fpkit.checks.cross_check"], "run", lambda *_: "solver_error")
    report = fp.cross_check(broadcast(gaussian(rng, 2, 2, 2))[0])
    assert not any(check.ok for check in report.checks)
    assert "solver_error" in str(report)


def test_a_large_problem_says_what_it_can_check():
    report = fp.cross_check(isac.declare(isac.draw_network(cells=2, users=4, antennas=32)).problem)
    assert not report.ok
    assert [check.ok for check in report.checks] == [None, None, True, True]
    assert "too large" in str(report)


def fair(rng, antennas):
    H, W = gaussian(rng, 3, antennas), cp.Variable((antennas, 3), complex=True)
    rates = fp.rates(H @ W)
    limits = [cp.sum_squares(W) <= 4 / antennas, rates[0] >= rates[1] + 0.2]
    return cp.Problem(cp.Maximize(cp.sum(cp.log(rates))), limits)


@pytest.mark.parametrize("antennas", [3, 40])
def test_the_weighted_step_agrees_with_the_conic_one(rng, antennas):
    report = fp.cross_check(fair(rng, antennas))
    assert report.ok, report
    assert "weighted step against the conic step" in report.checks[0].name


@pytest.mark.parametrize("antennas", [3, 40])
def test_a_weighted_solve_that_stops_early_is_caught(rng, antennas, monkeypatch):
    monkeypatch.setattr(solution, "solve", partial(fp.solve, max_iters=1))
    assert "still gains" in fp.cross_check(fair(rng, antennas)).checks[0].remark


def test_a_wrong_weight_is_caught(rng, monkeypatch):
    def spoilt(problem, **options):
        result, budget = fp.solve(problem, **options), problem.constraints[0]
        budget.save_dual_value(1.02 * budget.dual_value)
        return result

    monkeypatch.setattr(solution, "solve", spoilt)
    assert fp.cross_check(fair(rng, 3)).checks[0].remark == "the dual values differ"


def test_multipliers_that_are_not_unique_are_no_fault():
    p = cp.Variable(2, nonneg=True)
    tied = cp.Maximize(cp.min(cp.log(1 + p / (0.1 + np.array([0.3, 1]) @ p))))
    assert fp.cross_check(cp.Problem(tied, [p <= 1])).ok
